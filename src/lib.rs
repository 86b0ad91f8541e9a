//! Gaussian-process emulators for simulators whose runs return curves or fields.
//!
//! Every model has `fit(x, y, &options, &job)`, with inputs of shape (N, q) and outputs of shape (N, L), one row for
//! each run and in physical units, and then implements [`Predict`].
//!
//! | Model | For | Options |
//! |---|---|---|
//! | [`Emulator`] | anyone: it tries several models and blends the best | [`EmulatorOptions`] |
//! | [`SvdGp`] | curves, a few thousand runs | [`CurveOptions`] |
//! | [`LocalSvdGp`] | curves, any number of runs | [`LocalCurveOptions`] |
//! | [`Gp`] | one output, exact | [`GpOptions`] |
//! | [`LocalGp`] | one output, any number of runs | [`LocalOptions`] |
//! | [`MultiOutputGp`] | several fields over input, space and time | [`FieldOptions`] |
//!
//! ```
//! use dynagp::{Detail, Emulator, EmulatorOptions, Job, Matrix, Predict};
//!
//! let decay = |rate: f64, step: usize| (-rate * step as f64 / 20.0).exp();
//! let x = Matrix::from_fn(20, 1, |run, _| 1.0 + run as f64 / 10.0);
//! let y = Matrix::from_fn(20, 30, |run, step| decay(x[(run, 0)], step));
//!
//! // Options may gain fields, so start from the default and change what you need.
//! let mut options = EmulatorOptions::default();
//! options.seed = 7;
//!
//! let job = Job::default();
//! let model = Emulator::fit(x.view(), y.view(), &options, &job)?;
//! let prediction = model.predict(Matrix::new(1, 1, &[1.234][..])?, Detail::Variance, &job)?;
//! assert!((prediction.mean[(0, 10)] - decay(1.234, 10)).abs() < 1e-4);
//! # Ok::<(), dynagp::Error>(())
//! ```
//!
//! A [`Job`] sets the number of threads, reports progress and can be cancelled. No result depends on it. Fitted
//! models implement serde's `Serialize` and `Deserialize`. The `python` feature serves the Python package alone.

// Each layer uses only those listed before it.
mod error;
mod memory;
mod parallel;

mod numeric;

mod data;
mod kernel;

mod basis;
mod neighbors;

mod gp;

mod fsa;
mod local;

mod emulator;

#[cfg(feature = "python")]
mod python;

pub use data::{Channels, Covariance, Detail, Predict, Prediction};
pub use emulator::{Candidate, Emulator, EmulatorOptions, EmulatorReport};
pub use error::{Error, Result};
pub use fsa::{
    Approximation, FieldDraws, FieldKernel, FieldOptions, FieldSummary, Grid, MultiOutputGp, Role, Sampling,
    Sites, Trend,
};
pub use gp::{Components, CurveOptions, Fitted, Gp, GpOptions, GpSummary, InverseGamma, Parameter, SvdGp};
pub use kernel::Kernel;
pub use local::{
    DesignMethod, LocalCurveFit, LocalCurveOptions, LocalFit, LocalGp, LocalOptions, LocalSvdGp, Neighborhood,
};
pub use numeric::matrix::{Matrix, MatrixRef};
pub use parallel::Job;
