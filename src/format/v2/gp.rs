//! The exact and the local GPs.

use serde::{Deserialize, Serialize};

use super::{Frame, Runs};
use crate::Matrix;
pub use crate::format::v1::gp::{
    Correlation, CurveOptions, DesignMethod, GpOptions, Hyper, InverseGamma, LocalOptions, Neighborhood,
    Posterior, Range,
};

#[derive(Serialize, Deserialize)]
pub struct Stop {
    pub tolerance: f64,
    pub iterations: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub start: Hyper,
    pub lengthscale: Option<Range>,
    pub isotropic: bool,
    pub nugget: Option<Range>,
    pub stop: Stop,
}

#[derive(Serialize, Deserialize)]
pub struct Gp {
    pub runs: Runs,
    pub plan: Plan,
    pub posterior: Posterior,
}

#[derive(Serialize, Deserialize)]
pub struct SvdGp {
    pub options: CurveOptions,
    pub frame: Frame,
    pub singular_values: Vec<f64>,
    pub curves: Matrix,
    pub white_variance: Vec<f64>,
    pub fits: Vec<Posterior>,
}

#[derive(Serialize, Deserialize)]
pub struct Tuning {
    pub start: f64,
    pub reach: f64,
    pub nugget: Range,
    pub iterations: usize,
    pub interim_slack: f64,
}

#[derive(Serialize, Deserialize)]
pub struct LocalSvdGp {
    pub options: CurveOptions,
    pub sizes: Neighborhood,
    pub refit_every: usize,
    pub runs: Runs,
    pub tuning: Tuning,
}

#[derive(Serialize, Deserialize)]
pub struct Probing {
    pub probes: usize,
    pub snaps: usize,
    pub share: f64,
}

#[derive(Serialize, Deserialize)]
pub struct LocalGp {
    pub options: LocalOptions,
    pub runs: Runs,
    pub plan: Plan,
    pub directions: Matrix,
    pub bounds: Vec<(f64, f64)>,
    pub probing: Probing,
}
