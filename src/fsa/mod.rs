//! The multi-output GP of Zhang, Konomi, Sang, Karagiannis and Lin (2015): k fields over input, space and time.
//!
//! The fields are matrix normal, `Y ~ N(HB, R, Σ)`. One form of `R` serves all three solvers: it is a Kronecker
//! product of factors, and each factor is an FSA-Block matrix. The exact model is one factor with one block and
//! no knots. Equation numbers are the paper's.

pub(crate) mod correlation;
pub(crate) mod domain;
pub(crate) mod factor;
pub(crate) mod formulas;
mod gradient;
mod kriging;
mod likelihood;
pub(crate) mod masked;
mod model;
mod options;
mod panels;
pub(crate) mod parameters;
mod partition;
pub(crate) mod posterior;
mod predict;
pub(crate) mod problem;
pub(crate) mod regression;
pub(crate) mod sampler;
pub(crate) mod solver;

pub use domain::{Grid, Sites};
pub use model::{FieldDraws, FieldSummary, MultiOutputGp};
pub use options::{Approximation, FieldKernel, FieldOptions, Role, Sampling, Trend};
