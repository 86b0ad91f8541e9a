//! Local models: a small GP for each target, on runs chosen for that target.

mod curves;
pub(crate) mod greedy;
mod mspe;
mod prescale;
mod rays;
mod scalar;

pub use curves::{LocalCurveFit, LocalSvdGp, Neighborhood};
pub use scalar::{LocalFit, LocalGp, LocalOptions, Method};
