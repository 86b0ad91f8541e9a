//! The exact and the local GPs.

use serde::{Deserialize, Serialize};

use super::{Channels, Cholesky, Frame, Kernel, Parameter, Runs};
use crate::Matrix;

#[derive(Serialize, Deserialize)]
pub struct Correlation {
    pub kernel: Kernel,
    pub weights: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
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
pub struct Range {
    pub start: f64,
    pub low: f64,
    pub high: f64,
    pub rate: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub start: Hyper,
    pub lengthscale: Option<Range>,
    pub isotropic: bool,
    pub nugget: Option<Range>,
    pub tolerance: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Gp {
    pub runs: Runs,
    pub plan: Plan,
    pub posterior: Posterior,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct InverseGamma {
    pub alpha: f64,
    pub beta: f64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CurveOptions {
    pub explained: f64,
    pub kernel: Kernel,
    pub nugget: Parameter,
    pub variance_prior: InverseGamma,
    pub noise_prior: InverseGamma,
    pub channels: Channels,
    pub tolerance: f64,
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

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Neighborhood {
    pub n_neighbors: usize,
    pub n_start: usize,
    pub n_candidates: usize,
}

#[derive(Serialize, Deserialize)]
pub struct LocalSvdGp {
    pub options: CurveOptions,
    pub sizes: Neighborhood,
    pub refit_every: usize,
    pub runs: Runs,
    pub tree: Matrix,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct GpOptions {
    pub kernel: Kernel,
    pub lengthscale: Parameter<Vec<f64>>,
    pub isotropic: bool,
    pub nugget: Parameter,
    pub normalize: bool,
    pub tolerance: f64,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DesignMethod {
    #[default]
    Nn,
    Alc,
    Mspe,
    Alcray(usize),
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct LocalOptions {
    pub gp: GpOptions,
    pub method: DesignMethod,
    pub sizes: Neighborhood,
    pub n_stages: usize,
    pub smoothing: usize,
    pub prescale: bool,
    pub seed: u64,
}

#[derive(Serialize, Deserialize)]
pub struct LocalGp {
    pub options: LocalOptions,
    pub runs: Runs,
    pub plan: Plan,
    pub tree: Matrix,
    pub directions: Matrix,
    pub bounds: Vec<(f64, f64)>,
}
