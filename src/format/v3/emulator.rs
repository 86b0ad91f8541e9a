//! The default model.

use serde::{Deserialize, Serialize};

use super::Encoding;
use crate::Matrix;
use crate::format::v2::emulator::{Exact, FieldNetwork};

#[derive(Serialize, Deserialize)]
pub struct Patch {
    pub outputs: Vec<usize>,
    pub gp: Exact,
}

#[derive(Default, Serialize, Deserialize)]
pub struct HeldOut {
    pub points: Matrix,
    pub errors: Matrix,
    pub deviations: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Emulator {
    /// One for each axis of its frame, or none if all are linear.
    pub encodings: Vec<Encoding>,
    /// Of its untested variance.
    pub pooling: f64,
    /// Of its spread.
    pub noises: Vec<f64>,
    /// One for each member, or none at all.
    pub pupils: Vec<Option<FieldNetwork>>,
    pub patches: Vec<Patch>,
    /// For each fidelity from the coarsest, the standard deviations of the values that were filled in; or no rows.
    pub filled: Vec<Matrix>,
    /// Of its spread; it may have no rows.
    #[serde(default)]
    pub held_out: HeldOut,
}

/// What the earlier versions mean.
impl Default for Emulator {
    fn default() -> Self {
        Self {
            encodings: Vec::new(),
            pooling: 0.2,
            noises: Vec::new(),
            pupils: Vec::new(),
            patches: Vec::new(),
            filled: Vec::new(),
            held_out: HeldOut::default(),
        }
    }
}
