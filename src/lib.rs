//! Gaussian-process emulators for simulators whose runs return curves or fields.
//!
//! Every model is fitted to inputs `X` of shape (N, q) and outputs `Y` of shape (N, L), one row for each run and
//! in physical units, and then implements [`Predict`].
//!
//! ```
//! use dynagp::{CurveOptions, Detail, Job, LocalSvdGp, Matrix, Neighborhood, Predict};
//!
//! let decay = |rate: f64, step: usize| (-rate * step as f64 / 20.0).exp();
//! let x = Matrix::from_fn(200, 1, |run, _| 1.0 + run as f64 / 100.0);
//! let y = Matrix::from_fn(200, 30, |run, step| decay(x[(run, 0)], step));
//!
//! let job = Job::default();
//! let options = CurveOptions { explained: 0.999, ..CurveOptions::default() };
//! let model = LocalSvdGp::fit(x.view(), y.view(), Neighborhood::greedy(20), 5, options, &job)?;
//! let prediction = model.predict(Matrix::new(1, 1, &[1.234][..])?, Detail::Variance, &job)?;
//! assert!((prediction.mean[(0, 10)] - decay(1.234, 10)).abs() < 1e-3);
//! # Ok::<(), dynagp::Error>(())
//! ```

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
pub use emulator::{Candidate, Emulator, EmulatorOptions, Report};
pub use error::{Error, Result};
pub use fsa::{
    Approximation, FieldDraws, FieldKernel, FieldOptions, FieldSummary, Grid, MultiOutputGp, Role, Sampling,
    Targets, Trend,
};
pub use gp::{Components, CurveOptions, Fitted, Gp, GpOptions, GpSummary, InverseGamma, Parameter, SvdGp};
pub use kernel::Kernel;
pub use local::{LocalCurveFit, LocalFit, LocalGp, LocalOptions, LocalSvdGp, Method, Neighborhood};
pub use numeric::matrix::{Matrix, MatrixRef};
pub use parallel::Job;
