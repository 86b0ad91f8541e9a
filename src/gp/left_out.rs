//! Predictions of runs that are left out of a conditioned GP, with no new factorisation.
//!
//! With `P = K⁻¹`, leaving out a set G turns the weights α into `α − P[:, G]·e`, where `e = P[G, G]⁻¹·α[G]` are the
//! errors at G. Their covariance, as a share of the process variance, is `P[G, G]⁻¹`.

use super::posterior::Posterior;
use crate::numeric::cholesky::Cholesky;
use crate::numeric::lanes::{Strip, WIDE, add_scaled, dot};
use crate::{Job, Matrix, Result};

pub(crate) struct LeftOut<'a> {
    posterior: &'a Posterior,
    inverse: Vec<Vec<Strip>>,
}

impl<'a> LeftOut<'a> {
    pub fn new(posterior: &'a Posterior, job: &Job) -> Result<Self> {
        let mut inverse = Vec::new();
        posterior.factor.invert(&mut inverse, job)?;
        Ok(Self { posterior, inverse })
    }

    fn precision(&self, a: usize, b: usize) -> f64 {
        let (row, column) = (a.max(b), a.min(b));
        self.inverse[column / WIDE][row - column / WIDE * WIDE][column % WIDE]
    }

    /// The factor of `P[G, G]`. Rounding may leave that indefinite, and then its diagonal is raised.
    fn block(&self, group: &[usize], job: &Job) -> Result<Cholesky> {
        let entry = |a: usize, b: usize| self.precision(group[a], group[b]);
        for raise in [0.0, 1e-12, 1e-9, 1e-6, 1e-3, 1.0] {
            let raised = |a, b| entry(a, b) * if a == b { 1.0 + raise } else { 1.0 };
            if let Some(factor) = Cholesky::of(Matrix::from_fn(group.len(), group.len(), raised), job)? {
                return Ok(factor);
            }
        }
        Err(crate::Error::Failed("the correlation matrix cannot be inverted; rescale X and Y".into()))
    }

    /// Each value of the runs in `group`, less its prediction from all the other runs: (group, r).
    pub fn errors(&self, group: &[usize], job: &Job) -> Result<Matrix> {
        let alpha = &self.posterior.alpha;
        if let [run] = *group {
            return Ok(Matrix::from_fn(1, alpha.rows(), |_, c| alpha[(c, run)] / self.precision(run, run)));
        }
        let mut errors = Matrix::from_fn(alpha.rows(), group.len(), |c, k| alpha[(c, group[k])]);
        self.block(group, job)?.solve_rows(&mut errors, job)?;
        Ok(errors.transposed())
    }

    /// The variance of each of those errors, as a share of the process variance.
    pub fn variances(&self, group: &[usize], job: &Job) -> Result<Vec<f64>> {
        self.block(group, job)?.precision_diagonal(job)
    }

    /// The means, without `group`, at a point that has these `correlations` with the runs.
    pub fn means(&self, group: &[usize], errors: &Matrix, correlations: &[f64]) -> Vec<f64> {
        let mut means: Vec<f64> = self.posterior.alpha.iter().map(|alpha| dot(alpha, correlations)).collect();
        for (&run, error) in group.iter().zip(errors.iter()) {
            let weight: f64 = correlations.iter().enumerate().map(|(i, k)| k * self.precision(i, run)).sum();
            add_scaled(&mut means, -weight, error);
        }
        means
    }
}
