//! What goes into every model and what comes out: checked runs, the maps to the model's units, and predictions.

mod dataset;
pub(crate) mod frame;
pub(crate) mod outputs;
mod prediction;
pub(crate) mod runs;
mod schema;

pub use dataset::{Dataset, Fit};
pub(crate) use frame::Frame;
pub use outputs::Channels;
pub(crate) use outputs::OutputMap;
pub(crate) use prediction::Slots;
pub use prediction::{Covariance, Detail, Predict, Prediction};
pub(crate) use runs::{Runs, check_finite, check_pair, group_copies};
pub(crate) use schema::{Schema, Time};
