//! Version 1, which release 0.1.0 wrote. It is frozen: no name, type or order here may change.
//!
//! Later versions use these records for the parts that they did not change.

pub mod emulator;
pub mod fields;
pub mod gp;

use serde::{Deserialize, Serialize};

use crate::Matrix;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kernel {
    #[default]
    Gaussian,
    Matern32,
    Matern52,
    PowerExponential(f64),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Channels {
    #[default]
    Single,
    Auto,
    Labels(Vec<usize>),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Parameter<T = f64> {
    Fixed(T),
    Fitted(Fitted),
}

impl<T: Default> Default for Parameter<T> {
    fn default() -> Self {
        Self::Fixed(T::default())
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Fitted {
    pub start: Option<f64>,
    pub low: Option<f64>,
    pub high: Option<f64>,
    pub prior: bool,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Axis {
    pub column: usize,
    pub low: f64,
    pub span: f64,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    pub inputs: usize,
    pub axes: Vec<Axis>,
    pub centre: Vec<f64>,
    pub scale: Vec<f64>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Replicates {
    pub count: f64,
    pub squares: f64,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Runs {
    pub frame: Frame,
    pub x: Matrix,
    pub y: Matrix,
    pub origin: Vec<usize>,
    pub given: usize,
    pub replicates: Vec<Replicates>,
    pub scatter: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Cholesky {
    pub storage: Matrix,
    pub inverse_diagonal: Vec<f64>,
}
