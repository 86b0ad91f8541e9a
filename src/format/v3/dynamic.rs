//! The emulator of a driven simulator, which is new in this version.

use serde::{Deserialize, Serialize};

use crate::Matrix;
use crate::format::v2;

#[derive(Serialize, Deserialize)]
pub struct DynamicEmulator {
    pub frame: v2::Frame,
    pub input_span: f64,
    pub design: Matrix,
    pub absent: Vec<usize>,
    pub constant: Vec<usize>,
    pub drive: Drive,
    pub heads: Heads,
    pub members: Vec<Stepped>,
    pub spread: DynamicSpread,
    pub report: DynamicReport,
}

#[derive(Serialize, Deserialize)]
pub struct Drive {
    pub scaling: v2::Scaling,
    pub reach: Matrix,
    pub taps: Vec<(usize, usize)>,
    pub spells: Vec<Spell>,
}

#[derive(Serialize, Deserialize)]
pub struct Spell {
    pub steps: usize,
    pub start: f64,
    pub low: f64,
    pub high: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Heads {
    pub patterns: Matrix,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stepped {
    Network(StateNetwork),
    Polynomial(Polynomial),
}

#[derive(Serialize, Deserialize)]
pub struct StateNetwork {
    pub setup: Matrix,
    pub push: Matrix,
    pub bend: Vec<Matrix>,
    pub reach: f64,
    pub read: Vec<Matrix>,
    pub direct: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Polynomial {
    pub inputs: usize,
    pub drives: usize,
    pub lags: usize,
    pub products: Vec<(usize, usize)>,
    pub weights: Matrix,
    pub limit: f64,
}

#[derive(Serialize, Deserialize)]
pub struct DynamicSpread {
    pub weights: Matrix,
    pub usual: Vec<f64>,
    pub extremes: Matrix,
    pub smoothing: f64,
    pub freedom: f64,
    pub white: Vec<f64>,
    pub patterns: Matrix,
    pub memory: usize,
    pub bumps: usize,
}

#[derive(Serialize, Deserialize)]
pub struct DynamicReport {
    pub candidates: Vec<v2::emulator::Candidate>,
    pub held_out: usize,
    pub by_time: bool,
    pub relative_rmse: f64,
    pub noise: f64,
    pub longest: usize,
}
