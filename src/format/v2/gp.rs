//! The exact and the local GPs.

use serde::{Deserialize, Serialize};

use super::{Cholesky, Frame, Kernel, Runs};
use crate::Matrix;
pub use crate::format::v1::gp::{
    CurveOptions, DesignMethod, GpOptions, InverseGamma, LocalOptions, Neighborhood, Range,
};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Correlation {
    pub kernel: Kernel,
    pub weights: Vec<f64>,
    pub shares: Vec<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Hyper {
    pub correlation: Correlation,
    pub nugget: f64,
    pub warp: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Posterior {
    pub hyper: Hyper,
    pub jitter: f64,
    pub x: Matrix,
    pub factor: Cholesky,
    pub alpha: Matrix,
    pub squares: f64,
    pub freedom: f64,
}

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
