//! The exact GP for one output, as in Gramacy (2016, section 1.1).

use serde::Serialize;

use super::fit::{Fitter, reserve_exact};
use super::likelihood;
use super::posterior::{Posterior, Sample};
use super::{GpOptions, plan::Plan};
use crate::data::{Frame, Runs, check_pair};
use crate::kernel::Points;
use crate::numeric::dense::product;
use crate::numeric::lanes::{WIDE, deinterleave};
use crate::{Dataset, Detail, Fit, Job, Matrix, MatrixRef, Predict, Prediction, Result, memory};

/// An exact GP for one output, with Student-t predictions.
#[derive(Debug, Clone)]
pub struct Gp {
    pub(crate) runs: Runs,
    pub(crate) plan: Plan,
    pub(crate) posterior: Posterior,
}

/// The fitted parameters of a GP for one output, global or local.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GpSummary {
    /// One for each input: a share of its range, or in its units without scaling. Infinite for a constant input.
    pub lengthscales: Vec<f64>,
    /// The nugget.
    pub nugget: f64,
    /// What was needed on top of the nugget for the matrix to factor.
    pub jitter: f64,
    /// `−(n·ln(ψ/2) + ln|K|)/2`, with ψ in the squared units of the output.
    pub log_likelihood: f64,
}

impl GpSummary {
    pub(crate) fn new(runs: &Runs, posterior: &Posterior, sample: &Sample<'_>) -> Self {
        Self {
            lengthscales: runs.frame.by_column(&posterior.hyper.correlation.lengthscales(), f64::INFINITY),
            nugget: posterior.hyper.nugget,
            jitter: posterior.jitter,
            log_likelihood: -likelihood::value(posterior, sample)
                - posterior.freedom * runs.frame.scaling().scale[0].ln(),
        }
    }
}

impl Fit for Gp {
    type Options = GpOptions;

    fn fit_to(data: &Dataset<'_>, options: &GpOptions, job: &Job) -> Result<Self> {
        data.check_plain()?;
        job.run(|| {
            let runs = options.runs(data, job)?;
            reserve_exact(runs.len(), 1, 0, "use LocalGP or Emulator")?;
            let plan = Plan::new(options, &runs)?;
            let mut fitter = Fitter::default();
            fitter.fast_search = true;
            let fitted = plan.gather(&runs, 0..runs.len());
            fitter.fit(&fitted.sample(), &plan.start, &plan.search(), job)?;
            Ok(Self { runs, plan, posterior: fitter.posterior })
        })
    }
}

impl Gp {
    /// Fits to inputs (N, q) and outputs (N, 1).
    ///
    /// # Errors
    ///
    /// As [`Fit::fit_to`].
    pub fn fit(x: MatrixRef<'_>, y: MatrixRef<'_>, options: &GpOptions, job: &Job) -> Result<Self> {
        Self::fit_to(&Dataset::of_matrices(x, y), options, job)
    }

    #[cfg(feature = "python")]
    pub(crate) fn points(&self) -> Matrix {
        self.runs.x.clone()
    }

    pub(crate) fn frame(&self) -> &Frame {
        &self.runs.frame
    }

    /// The fitted parameters and the log likelihood.
    pub fn summary(&self) -> GpSummary {
        GpSummary::new(
            &self.runs,
            &self.posterior,
            &self.plan.gather(&self.runs, 0..self.runs.len()).sample(),
        )
    }

    /// The derivatives of the mean: for each target, a row of outputs for each input.
    ///
    /// # Errors
    ///
    /// If `x` has the wrong width or is not finite, or the result does not fit in memory.
    pub fn gradient(&self, x: MatrixRef<'_>, job: &Job) -> Result<Matrix> {
        self.runs.frame.gradient(x, job, |(): &mut (), target| self.posterior.jet(target))
    }

    /// The covariance between the predictions at all rows of `x`: (M, M).
    ///
    /// # Errors
    ///
    /// As [`Predict::predict`].
    pub fn joint_covariance(&self, x: MatrixRef<'_>, job: &Job) -> Result<Matrix> {
        let (frame, m, n) = (&self.runs.frame, x.rows(), self.runs.len());
        frame.check_inputs(x)?;
        memory::reserve(m as f64 * (m + n) as f64, "the joint covariance", "ask for it at fewer points")?;
        let (targets, mut whitened, mut strips) = (frame.scale_inputs(x), Matrix::zeros(m, n), Vec::new());
        for (index, rows) in whitened.values_mut().chunks_mut(WIDE * n).enumerate() {
            job.check()?;
            self.posterior.correlate(targets.chunk(index * WIDE, WIDE), &mut strips);
            self.posterior.factor.forward_strips(&mut strips);
            deinterleave(&strips, rows);
        }
        let mut covariance = job.run(|| product(whitened.faer(), whitened.faer().transpose(), job))?;
        let (points, mut prior) = (Points::from_rows(targets.cols(), targets.iter()), Vec::new());
        let (units, noise) =
            (frame.scaling().scale[0].powi(2), self.plan.variance(&self.runs, &self.posterior, 0.0));
        let spread = Plan::student_variance(&self.posterior);
        for i in 0..m {
            self.posterior.hyper.correlation.row(targets.row(i), &points, &mut prior);
            let row = covariance.row_mut(i);
            row.iter_mut().zip(&prior).for_each(|(entry, prior)| *entry = units * spread * (prior - *entry));
            row[i] = row[i].max(0.0) + units * noise;
        }
        Ok(covariance)
    }

    /// Each run's row in the training data, and its mean and variance given all the other runs.
    ///
    /// # Errors
    ///
    /// If the job is cancelled.
    pub fn leave_one_out(&self, job: &Job) -> Result<(Vec<usize>, Prediction)> {
        let (posterior, frame, n) = (&self.posterior, &self.runs.frame, self.runs.len());
        let precision = job.run(|| posterior.factor.precision_diagonal(job))?;
        let error = |i: usize| posterior.alpha[(0, i)] / precision[i];
        let mean = Matrix::from_fn(n, 1, |i, _| {
            frame.scaling().centre[0] + frame.scaling().scale[0] * (self.runs.y[(i, 0)] - error(i))
        });
        let variance = Matrix::from_fn(n, 1, |i, _| {
            let squares = (posterior.squares - error(i) * posterior.alpha[(0, i)]).max(0.0);
            frame.scaling().scale[0].powi(2) * squares / (posterior.freedom - 3.0).max(0.5) / precision[i]
        });
        Ok((self.runs.origin.clone(), Prediction::of(mean, variance)))
    }

    /// This model conditioned on more runs, at O(n²) each, with the same parameters and scaling. The new runs
    /// are numbered after the others.
    ///
    /// # Errors
    ///
    /// If the runs are not finite or not shaped like the first, if the model would not fit in memory, or if the
    /// job is cancelled.
    pub fn with_runs(&self, x: MatrixRef<'_>, y: MatrixRef<'_>, job: &Job) -> Result<Self> {
        check_pair(x, y)?;
        self.runs.frame.check_runs(x, y)?;
        reserve_exact(self.runs.len() + x.rows(), 0, 2, "use LocalGP or Emulator")?;
        let Self { mut runs, plan, mut posterior } = self.clone();
        let (mut points, mut whitened) = (Points::from_rows(runs.x.cols(), runs.x.iter()), Vec::new());
        runs.extend(x, y);
        for point in runs.x.iter().skip(self.runs.len()) {
            job.check()?;
            let (_, unexplained) = posterior.predict_one(point, &points, &mut whitened);
            // A run that repeats an earlier one leaves a pivot that is all rounding.
            posterior.factor.push(&whitened, (unexplained + posterior.diagonal_term()).max(1e-13).sqrt());
            posterior.x.push(point);
            posterior.columns.take();
            points.push(point);
        }
        posterior.solve(&plan.gather(&runs, 0..runs.len()).sample(), job)?;
        Ok(Self { runs, plan, posterior })
    }
}

impl Predict for Gp {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.runs.frame.predict(x, detail, WIDE, job, |strips, _, targets, slots| {
            if !slots.wants_variance() {
                slots.mean.copy_from_slice(self.posterior.means(targets.view(), strips).values());
            } else {
                let (means, unexplained) = self.posterior.moments(targets.view(), strips);
                slots.mean.copy_from_slice(means.values());
                for t in 0..targets.rows() {
                    slots.set_variance(t, self.plan.variance(&self.runs, &self.posterior, unexplained[t]));
                }
            }
            Ok(())
        })
    }

    fn degrees_of_freedom(&self) -> f64 {
        self.posterior.freedom
    }
}
