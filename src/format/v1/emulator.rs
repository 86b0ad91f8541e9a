//! The default model.

use serde::{Deserialize, Serialize};

use super::gp::{Hyper, Posterior};
use super::{Channels, Runs};
use crate::Matrix;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EmulatorOptions {
    pub effort: f64,
    pub channels: Channels,
    pub seed: u64,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Training {
    pub options: EmulatorOptions,
    pub runs: Runs,
    pub noise: Vec<f64>,
    pub known_noise: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Pilot {
    pub fits: Vec<(Hyper, f64)>,
    pub even_warp: Vec<f64>,
    pub noise_share: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Networks {
    pub warp: Vec<f64>,
    pub gain: Vec<f64>,
    pub layers: Vec<Vec<Matrix>>,
    pub projection: Matrix,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trend {
    Exact(Vec<Posterior>),
    LowRank(Posterior),
    Networks(Networks),
}

#[derive(Serialize, Deserialize)]
pub struct Correction {
    pub trend: Matrix,
    pub points: Matrix,
    pub tree: Matrix,
    pub hyper: Hyper,
}

#[derive(Serialize, Deserialize)]
pub struct Root {
    pub margin: f64,
    pub sign: f64,
    pub floor: Vec<f64>,
    pub centre: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub trend: Trend,
    pub curves: Matrix,
    pub correction: Option<Correction>,
    pub root: Option<Root>,
}

#[derive(Serialize, Deserialize)]
pub struct Spread {
    pub witnesses: Vec<usize>,
    pub points: Matrix,
    pub tree: Matrix,
    pub sizes: Matrix,
    pub typical: Vec<f64>,
    pub prior: Vec<f64>,
    pub scatter: Vec<f64>,
    pub hyper: Hyper,
    pub coefficients: [f64; 5],
    pub freedom: f64,
    pub patterns: Matrix,
    pub alone: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Candidate {
    pub name: String,
    pub relative_rmse: f64,
    pub weight: f64,
}

#[derive(Serialize, Deserialize)]
pub struct EmulatorReport {
    pub candidates: Vec<Candidate>,
    pub held_out: usize,
    pub relative_rmse: f64,
    pub coverage: f64,
    pub coverage_50: f64,
    pub noise: f64,
    pub jitter: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Emulator {
    pub training: Training,
    pub pilot: Pilot,
    pub members: Vec<(f64, Member)>,
    pub spread: Spread,
    pub report: EmulatorReport,
}
