//! Version 2. Beyond version 1, a model holds its whole output map, and the constants that shape its predictions.

pub mod emulator;
pub mod fields;
pub mod gp;

use serde::{Deserialize, Serialize};

pub use super::v1::{Channels, Cholesky, Fitted, Kernel, Parameter, Replicates};
use crate::Matrix;

/// Two rows, the low and the high ends. A matrix keeps its infinities in any serde format.
#[derive(Serialize, Deserialize)]
pub struct Bounds {
    pub ends: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Mask {
    pub kept: Vec<usize>,
    pub fill: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Power {
    pub power: f64,
    pub shift: Vec<f64>,
    pub noise: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Compression {
    pub centre: Vec<f64>,
    pub scale: Vec<f64>,
    pub directions: Matrix,
    pub residual: Vec<f64>,
    pub variance: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Scaling {
    pub centre: Vec<f64>,
    pub scale: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Root {
    pub square_roots: u32,
    pub margin: f64,
    pub sign: f64,
    pub floor: Vec<f64>,
    pub centre: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Bounds(Bounds),
    Mask(Mask),
    Compression(Compression),
    Power(Power),
    Scaling(Scaling),
    Root(Root),
}

#[derive(Serialize, Deserialize)]
pub struct OutputMap {
    pub links: Vec<Link>,
}

#[derive(Serialize, Deserialize)]
pub struct Level {
    pub below: f64,
    pub code: f64,
    pub above: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Axis {
    pub column: usize,
    pub low: f64,
    pub span: f64,
    pub level: Option<Level>,
}

#[derive(Serialize, Deserialize)]
pub struct Frame {
    pub inputs: usize,
    pub axes: Vec<Axis>,
    pub map: OutputMap,
}

#[derive(Serialize, Deserialize)]
pub struct Runs {
    pub frame: Frame,
    pub x: Matrix,
    pub y: Matrix,
    pub origin: Vec<usize>,
    pub given: usize,
    pub replicates: Vec<Replicates>,
    pub scatter: Vec<f64>,
    pub gaps: Vec<Vec<usize>>,
}
