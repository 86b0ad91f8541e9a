//! Arithmetic that knows nothing of Gaussian processes.

pub(crate) mod cholesky;
pub(crate) mod dense;
pub(crate) mod elementary;
pub(crate) mod jet;
pub(crate) mod lanes;
pub(crate) mod matrix;
pub(crate) mod newton;
pub(crate) mod random;
pub(crate) mod simd;
pub(crate) mod vectors;
