//! A zero-mean GP conditioned on data at given hyperparameters, with its process variance integrated out.
//!
//! `K = k(X, X) + g·diag(noise)`, `α = K⁻¹y` and `ψ = yᵀα`. Several outputs may share one `K`.

use std::sync::OnceLock;

use super::InverseGamma;
use crate::kernel::{Correlation, Points, warp, weighted_distance};
use crate::numeric::cholesky::Cholesky;
use crate::numeric::jet;
use crate::numeric::lanes::{
    FEW, Lanes, NARROW, Strip, WIDE, deinterleave, dot, multiply, multiply_one, squared_norms,
};
use crate::numeric::matrix::{Matrix, MatrixRef};
use crate::numeric::simd::dispatch;
use crate::{Error, Job, Result};

/// Everything that determines `K`, beside the inputs.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Hyper {
    pub correlation: Correlation,
    pub nugget: f64,
    /// A [`warp`] parameter for each input, or none.
    pub warp: Vec<f64>,
}

impl Hyper {
    /// Inputs warped and divided by their lengthscales, so that plain distance measures similarity.
    pub fn coordinates(&self, x: MatrixRef<'_>) -> Matrix {
        let (mut warped, weights) = (warp::apply(x, &self.warp), &self.correlation.weights);
        warped
            .iter_mut()
            .for_each(|row| row.iter_mut().zip(weights).for_each(|(value, w)| *value *= w.sqrt()));
        warped
    }
}

/// The data of one GP.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample<'a> {
    /// (n, q).
    pub x: MatrixRef<'a>,
    /// (r, n): outputs that share a correlation and a process variance.
    pub y: MatrixRef<'a>,
    /// What multiplies the nugget for each run. Empty means ones.
    pub noise: &'a [f64],
    /// The degrees of freedom and sum of squares among copies that were averaged into `y`.
    pub within: (f64, f64),
    pub variance_prior: InverseGamma,
}

impl<'a> Sample<'a> {
    pub fn new(x: MatrixRef<'a>, y: MatrixRef<'a>, noise: &'a [f64]) -> Self {
        Self { x, y, noise, within: (0.0, 0.0), variance_prior: InverseGamma::default() }
    }

    #[inline(always)]
    pub fn noise(&self, run: usize) -> f64 {
        self.noise.get(run).copied().unwrap_or(1.0)
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Posterior {
    pub hyper: Hyper,
    /// What had to be added to the nugget for `K` to factor.
    pub jitter: f64,
    /// (n, q), after the warp.
    pub x: Matrix,
    pub factor: Cholesky,
    /// (r, n).
    pub alpha: Matrix,
    /// ψ summed over the outputs, plus what the prior and the copies add.
    pub squares: f64,
    /// The degrees of freedom of the process variance.
    pub freedom: f64,
    /// `x` along the lanes, for a target alone. Whatever changes `x` takes it away.
    pub columns: OnceLock<Points<NARROW>>,
}

/// What [`Posterior::condition`] leaves behind for the derivatives of the likelihood.
#[derive(Debug, Default)]
pub(crate) struct Geometry {
    pub points: Points<NARROW>,
    /// `−dk/ds`, or for a product `k` itself: entry `(i, 8p + l)` is `slopes[p·padded + i][l]`. Filled on and
    /// above the diagonal blocks.
    pub slopes: Vec<Lanes<NARROW>>,
}

impl Posterior {
    /// Conditions on `sample` at `self.hyper`. False if `K` is not positive definite.
    pub fn condition(&mut self, sample: &Sample<'_>, geometry: &mut Geometry, job: &Job) -> Result<bool> {
        let n = sample.x.rows();
        self.columns.take();
        if self.hyper.warp.is_empty() {
            self.x.assign(sample.x);
        } else {
            self.x = warp::apply(sample.x, &self.hyper.warp);
        }
        geometry.points.assign(self.x.cols(), self.x.iter());
        let (k, correlation) = (self.factor.prepare(n), &self.hyper.correlation);
        let padded = k.rows();
        for panel in 0..geometry.points.panels() {
            job.check()?;
            geometry.slopes.resize(geometry.slopes.len().max((panel + 1) * padded), Lanes::ZERO);
            let (columns, slopes) = (geometry.points.panel(panel), &mut geometry.slopes[panel * padded..]);
            let slopes = &mut slopes[..n.min((panel + 1) * NARROW)];
            if !correlation.shares.is_empty() {
                dispatch!(F => for (i, value) in slopes.iter_mut().enumerate() {
                    *value = correlation.lanes::<F, NARROW>(self.x.row(i), columns);
                    k.row_mut(i)[panel * NARROW..][..NARROW].copy_from_slice(&**value);
                });
                continue;
            }
            // Two passes: short loop bodies let the processor overlap the long chains of `exp`.
            dispatch!(F => {
                for (i, s) in slopes.iter_mut().enumerate() {
                    *s = weighted_distance::<F, NARROW>(self.x.row(i), columns, &correlation.weights);
                }
                for (i, s) in slopes.iter_mut().enumerate() {
                    let (value, slope) = correlation.kernel.evaluate::<F, NARROW>(*s);
                    k.row_mut(i)[panel * NARROW..][..NARROW].copy_from_slice(&*value);
                    *s = slope;
                }
            });
        }
        (0..n).for_each(|i| k[(i, i)] += self.hyper.nugget * sample.noise(i) + self.jitter);
        if !self.factor.decompose(job)? {
            return Ok(false);
        }
        self.solve(sample, job)?;
        Ok(self.squares.is_finite())
    }

    /// Recomputes what depends on the outputs, given the factor.
    pub fn solve(&mut self, sample: &Sample<'_>, job: &Job) -> Result<()> {
        self.alpha.assign(sample.y);
        self.factor.solve_rows(&mut self.alpha, job)?;
        let ((extra, scatter), prior) = (sample.within, sample.variance_prior);
        let copies = if extra > 0.0 { scatter / self.hyper.nugget } else { 0.0 };
        // Above zero even for outputs that are all zero, since its logarithm is taken and it divides.
        self.squares = (prior.beta + dot(self.alpha.values(), sample.y.values()) + copies).max(1e-290);
        self.freedom = prior.alpha + self.alpha.values().len() as f64 + extra;
        Ok(())
    }

    /// Raises the jitter tenfold after a failed factorisation.
    pub fn raise_jitter(&mut self) -> Result<()> {
        // It starts just above the rounding error of a factorisation, and one is as large as the signal.
        self.jitter = (10.0 * self.jitter).max(1e-13).max(self.hyper.nugget);
        if self.jitter > 1.0 {
            return Err(Error::Failed("the correlation matrix cannot be factored; rescale X and Y".into()));
        }
        Ok(())
    }

    /// The estimate `(β + ψ)/(α + n)` of the process variance.
    pub fn process_variance(&self) -> f64 {
        self.squares / self.freedom
    }

    /// The nugget as it stands on the diagonal for a single run.
    pub fn diagonal_term(&self) -> f64 {
        self.hyper.nugget + self.jitter
    }

    /// The first output's mean at one unwarped target, and `1 − kᵀK⁻¹k`. Leaves `L⁻¹k` in `whitened`.
    pub fn predict_one(
        &self,
        target: &[f64],
        points: &Points<NARROW>,
        whitened: &mut Vec<f64>,
    ) -> (f64, f64) {
        self.hyper.correlation.row(target, points, whitened);
        let mean = dot(whitened, self.alpha.row(0));
        self.factor.forward(whitened);
        (mean, (1.0 - dot(whitened, whitened)).max(0.0))
    }

    /// Each value less its prediction from all the other runs: (r, n).
    pub fn leave_one_out_errors(&self, job: &Job) -> Result<Matrix> {
        let precision = self.factor.precision_diagonal(job)?;
        Ok(Matrix::from_fn(self.alpha.rows(), self.alpha.cols(), |c, i| self.alpha[(c, i)] / precision[i]))
    }

    /// Drops the factor, which only variances need.
    pub fn mean_only(self) -> Self {
        Self { factor: Cholesky::default(), ..self }
    }

    /// The correlation of every run with up to [`WIDE`] targets: n strips.
    pub fn correlate(&self, targets: MatrixRef<'_>, out: &mut Vec<Strip>) {
        let targets =
            Points::<WIDE>::from_rows(targets.cols(), warp::apply(targets, &self.hyper.warp).iter());
        self.hyper.correlation.strips(&self.x, targets.panel(0), out);
    }

    /// The mean of each output at up to [`WIDE`] targets: (targets, r).
    pub fn means(&self, targets: MatrixRef<'_>, [correlations, sums]: &mut [Vec<Strip>; 2]) -> Matrix {
        let mut means = Matrix::zeros(targets.rows(), self.alpha.rows());
        if targets.rows() <= FEW {
            let mut row = Vec::with_capacity(self.x.rows() + NARROW);
            for (target, means) in warp::apply(targets, &self.hyper.warp).iter().zip(means.iter_mut()) {
                self.hyper.correlation.row(target, self.columns(), &mut row);
                multiply_one(&self.alpha, &row, means);
            }
            return means;
        }
        self.correlate(targets, correlations);
        multiply(&self.alpha, correlations, sums);
        deinterleave(sums, means.values_mut());
        means
    }

    /// The means, and the share of each target's variance that the runs leave unexplained.
    pub fn moments(&self, targets: MatrixRef<'_>, strips: &mut [Vec<Strip>; 2]) -> (Matrix, Strip) {
        let means = self.means(targets, strips);
        if targets.rows() <= FEW {
            self.correlate(targets, &mut strips[0]);
        }
        (means, self.unexplained(&mut strips[0]))
    }

    /// The jet of the means, from that of a target.
    pub fn jet(&self, target: &Matrix) -> Matrix {
        let warped = warp::jet(target, &self.hyper.warp);
        let correlations = self.hyper.correlation.jet(warped.row(0), self.columns());
        let own = Matrix::from_fn(correlations.rows(), self.alpha.rows(), |i, c| {
            dot(correlations.row(i), self.alpha.row(c))
        });
        jet::chain(&own, &warped)
    }

    fn columns(&self) -> &Points<NARROW> {
        self.columns.get_or_init(|| Points::from_rows(self.x.cols(), self.x.iter()))
    }

    /// [`Self::unexplained`] at up to [`WIDE`] targets. Leaves `L⁻¹k` in `whitened`.
    pub fn unexplained_at(&self, targets: MatrixRef<'_>, whitened: &mut Vec<Strip>) -> Strip {
        self.correlate(targets, whitened);
        self.unexplained(whitened)
    }

    /// `1 − kᵀK⁻¹k` for the strips `k` of [`Self::correlate`], which become `L⁻¹k`.
    pub fn unexplained(&self, correlations: &mut [Strip]) -> Strip {
        self.factor.forward_strips(correlations);
        Lanes(squared_norms(correlations).map(|explained| (1.0 - explained).max(0.0)))
    }
}
