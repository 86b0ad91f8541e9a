//! The default model.

use serde::{Deserialize, Serialize};

use super::gp::{Hyper, Neighborhood, Posterior};
use super::{OutputMap, Runs};
use crate::Matrix;
pub use crate::format::v1::emulator::{Candidate, EmulatorOptions, EmulatorReport, Networks, Pilot};

#[derive(Serialize, Deserialize)]
pub struct Training {
    pub options: EmulatorOptions,
    pub runs: Runs,
    pub noise: Vec<f64>,
    pub known_noise: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Exact {
    pub fits: Vec<Posterior>,
    pub curves: Matrix,
    pub map: OutputMap,
}

#[derive(Serialize, Deserialize)]
pub struct LowRank {
    pub fit: Posterior,
}

#[derive(Serialize, Deserialize)]
pub struct Correction {
    pub trend: Matrix,
    pub points: Matrix,
    pub hyper: Hyper,
    pub sizes: Neighborhood,
}

#[derive(Serialize, Deserialize)]
pub struct Corrected<T> {
    pub trend: T,
    pub curves: Matrix,
    pub correction: Option<Correction>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Member {
    Exact(Exact),
    LowRank(Corrected<LowRank>),
    Networks(Corrected<Networks>),
}

#[derive(Serialize, Deserialize)]
pub struct Rule {
    pub neighbors: usize,
    pub rounding: f64,
    pub outside: (f64, f64),
}

#[derive(Serialize, Deserialize)]
pub struct Spread {
    pub checked: Vec<usize>,
    pub points: Matrix,
    pub sizes: Matrix,
    pub typical: Vec<f64>,
    pub prior: Vec<f64>,
    pub scatter: Vec<f64>,
    pub hyper: Hyper,
    pub coefficients: [f64; 5],
    pub freedom: Option<f64>,
    pub patterns: Matrix,
    pub alone: Vec<f64>,
    pub rule: Rule,
}

#[derive(Serialize, Deserialize)]
pub struct Emulator {
    pub training: Training,
    pub pilot: Pilot,
    pub members: Vec<(f64, Member)>,
    pub spread: Spread,
    pub report: EmulatorReport,
}
