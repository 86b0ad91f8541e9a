//! What goes into every model and what comes out: checked runs, their scaling, and predictions.

mod channels;
mod frame;
mod prediction;
mod runs;

pub use channels::Channels;
pub(crate) use frame::Frame;
pub(crate) use prediction::Slots;
pub use prediction::{Covariance, Detail, Predict, Prediction};
pub(crate) use runs::{Runs, check_finite, check_pair, group_copies};
