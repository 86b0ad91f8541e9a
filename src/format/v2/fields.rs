//! The multi-output GP.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Frame;
use crate::Matrix;
pub use crate::format::v1::fields::{
    Approximation, Block, Chain, Family, Form, Free, Gneiting, Parameters, Posterior, Regression, Role,
    Solver, ThreeWay, Trend, View,
};

#[derive(Serialize, Deserialize)]
pub struct GridAxis {
    pub role: Role,
    pub frame: Frame,
    pub points: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Domain {
    pub frame: Frame,
    pub axes: Vec<GridAxis>,
}

#[derive(Serialize, Deserialize)]
pub struct Factor {
    pub columns: Range<usize>,
    pub family: Family,
    pub points: Matrix,
    pub order: Vec<usize>,
    pub blocks: Vec<Range<usize>>,
    pub knots: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Problem {
    pub domain: Domain,
    pub trend: Trend,
    pub approximation: Approximation,
    pub factors: Vec<Factor>,
    pub regression: Regression,
    pub parameters: Parameters,
    pub most_sources: usize,
}

#[derive(Serialize, Deserialize)]
pub struct MultiOutputGp {
    pub problem: Problem,
    pub estimate: Posterior,
    pub averaged: Vec<Posterior>,
    pub chains: Vec<Chain>,
    pub masked: Option<Masked>,
}

#[derive(Serialize, Deserialize)]
pub struct Masked {
    pub space: Option<Matrix>,
    pub time: Option<Matrix>,
    pub mask: super::Mask,
}
