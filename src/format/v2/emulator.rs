//! The default model.

use serde::{Deserialize, Serialize};

use super::gp::{Hyper, Neighborhood, Posterior};
use super::{OutputMap, Runs};
use crate::Matrix;
pub use crate::format::v1::emulator::{Candidate, EmulatorOptions, Networks};

#[derive(Serialize, Deserialize)]
pub struct Training {
    pub options: EmulatorOptions,
    pub runs: Runs,
    pub noise: Vec<f64>,
    pub known_noise: Option<f64>,
    pub scatter: Option<Scatter>,
}

#[derive(Serialize, Deserialize)]
pub struct Scatter {
    pub centre: Vec<f64>,
    pub departures: Option<Exact>,
    pub most: Vec<f64>,
    pub reach: [f64; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Pilot {
    pub fits: Vec<(Hyper, f64)>,
    pub even_warp: Vec<f64>,
    pub noise_share: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Extra {
    pub directions: Matrix,
    pub leading: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Part {
    pub fit: Posterior,
    pub extra: Extra,
}

#[derive(Serialize, Deserialize)]
pub struct Layout {
    pub places: Matrix,
    pub cells: Vec<Option<usize>>,
}

#[derive(Serialize, Deserialize)]
pub struct FieldNetwork {
    pub gain: Vec<f64>,
    pub layers: Vec<Matrix>,
    pub heads: Matrix,
    pub offset: Vec<f64>,
    pub unseen: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub struct Field {
    pub centred: bool,
    pub warp: Vec<f64>,
    pub layout: Layout,
    pub networks: Vec<FieldNetwork>,
    pub residual: Option<Exact>,
}

#[derive(Serialize, Deserialize)]
pub struct Exact {
    pub parts: Vec<Part>,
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
    Field(Field),
    LowRank(Corrected<LowRank>),
    Networks(Corrected<Networks>),
}

#[derive(Serialize, Deserialize)]
pub struct Rule {
    pub rounding: f64,
    pub outside: (f64, f64),
}

#[derive(Serialize, Deserialize)]
pub struct Untested {
    pub tested: f64,
    pub amplitude: Vec<f64>,
    pub skill: f64,
    pub between: f64,
    pub far: (f64, f64),
    pub levels: Vec<Vec<f64>>,
    pub star: Star,
}

#[derive(Serialize, Deserialize)]
pub struct Star {
    pub centre: Vec<f64>,
    pub pairs: Vec<Pair>,
}

#[derive(Serialize, Deserialize)]
pub struct Pair {
    pub inputs: [usize; 2],
    pub weight: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Reference {
    pub scales: Hyper,
    pub points: Matrix,
    pub hyper: Hyper,
    pub noise: Vec<f64>,
    pub neighbors: usize,
    pub exact: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Spread {
    pub checked: Vec<usize>,
    pub reference: Reference,
    pub sizes: Matrix,
    pub typical: Vec<f64>,
    pub prior: Vec<f64>,
    pub scatter: Vec<f64>,
    pub untested: Option<Untested>,
    pub noise: f64,
    pub coefficients: [f64; 5],
    pub freedom: Option<f64>,
    pub patterns: Matrix,
    pub alone: Vec<f64>,
    pub rule: Rule,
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
    pub likely_range: Option<(f64, f64)>,
    pub groups: Option<usize>,
    pub untested: f64,
    pub unseen_pairs: Vec<[usize; 2]>,
}

#[derive(Serialize, Deserialize)]
pub struct Refinement {
    pub level: i64,
    pub runs: Runs,
    pub ratio: f64,
    pub offset: Vec<f64>,
    pub fit: Posterior,
    pub amplitude: Vec<f64>,
    pub noise: Vec<f64>,
    pub report: EmulatorReport,
}

#[derive(Serialize, Deserialize)]
pub struct Classifier {
    pub fit: Posterior,
    pub mean: f64,
    pub odds: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Failures {
    pub x: Matrix,
    pub failed: Vec<bool>,
    pub classifier: Option<Classifier>,
}

#[derive(Serialize, Deserialize)]
pub struct Emulator {
    pub training: Training,
    pub pilot: Pilot,
    pub members: Vec<(f64, Member)>,
    pub spread: Spread,
    pub report: EmulatorReport,
    pub layout: Option<Layout>,
    pub level: Option<i64>,
    pub refinements: Vec<Refinement>,
    pub failures: Option<Failures>,
}
