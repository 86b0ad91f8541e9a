//! The multi-output GP.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Cholesky, Frame, Kernel};
use crate::Matrix;

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Input,
    Space,
    Time,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trend {
    #[default]
    Constant,
    Linear,
    Given,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Approximation {
    #[default]
    Auto,
    Exact,
    Kronecker,
    Fsa,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct GridAxis {
    pub role: Role,
    pub frame: Frame,
    pub points: Matrix,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    pub frame: Frame,
    pub axes: Vec<GridAxis>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Gneiting {
    pub decay: f64,
    pub power: f64,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct ThreeWay {
    pub decays: [f64; 4],
}

#[derive(PartialEq, Serialize, Deserialize)]
pub enum Form {
    Product(Kernel),
    Gneiting(Gneiting),
    ThreeWay(ThreeWay),
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Family {
    pub form: Form,
    pub spans: [Range<usize>; 3],
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Factor {
    pub columns: Range<usize>,
    pub family: Family,
    pub points: Matrix,
    pub order: Vec<usize>,
    pub blocks: Vec<Range<usize>>,
    pub knots: Matrix,
    pub tree: Matrix,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Regression {
    pub columns: Matrix,
    pub combinations: Matrix,
    pub ordinary: Matrix,
    pub residuals: Matrix,
    pub loadings: Matrix,
    pub offset: f64,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Free {
    pub index: usize,
    pub bounds: (f64, f64),
    pub started: bool,
    pub logarithmic: bool,
    pub centre: Option<f64>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Parameters {
    pub names: Vec<(String, usize)>,
    pub start: Vec<f64>,
    pub free: Vec<Free>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub domain: Domain,
    pub trend: Trend,
    pub approximation: Approximation,
    pub factors: Vec<Factor>,
    pub regression: Regression,
    pub parameters: Parameters,
}

#[derive(Serialize, Deserialize)]
pub struct Block {
    pub residual: Cholesky,
    pub basis: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Solver {
    pub knots: Cholesky,
    pub blocks: Vec<Block>,
    pub capacitance: Cholesky,
}

#[derive(Serialize, Deserialize)]
pub struct View {
    pub cells: Matrix,
    pub weights: Vec<Matrix>,
    pub explained: Vec<f64>,
    pub total: f64,
    pub shapes: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Posterior {
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    pub correction: Matrix,
    pub coefficients: Matrix,
    pub root: Matrix,
    pub solvers: Vec<Solver>,
    pub view: View,
}

#[derive(Serialize, Deserialize)]
pub struct Chain {
    pub theta: Matrix,
    pub coefficients: Matrix,
    pub roots: Matrix,
    pub acceptance: f64,
}

#[derive(Serialize, Deserialize)]
pub struct MultiOutputGp {
    pub problem: Problem,
    pub estimate: Posterior,
    pub averaged: Vec<Posterior>,
    pub chains: Vec<Chain>,
}
