//! A first, small GP that learns how to scale the inputs and how smooth and noisy the outputs are.

use rayon::prelude::*;

use super::training::Training;
use crate::gp::fit::{Fitter, Search};
use crate::gp::posterior::{Hyper, Sample};
use crate::gp::prior::Range;
use crate::kernel::{Correlation, warp};
use crate::numeric::newton::Stop;
use crate::numeric::vectors::{quantile, squares};
use crate::{Job, Kernel, Matrix, MatrixRef, Result};

const KERNELS: [Kernel; 3] = [Kernel::Gaussian, Kernel::Matern52, Kernel::Matern32];
/// The most components that one fit of hyperparameters looks at.
pub(super) const POOLED: usize = 8;
/// The search starts on this many runs, where a step is cheap.
const ROUGH_RUNS: usize = 250;

#[derive(Debug, Clone)]
pub(crate) struct Pilot {
    /// The fit with each kernel and its leave-one-out error relative to the spread, the best first.
    pub fits: Vec<(Hyper, f64)>,
    /// The warps that would spread the design evenly, on which their priors centre.
    pub even_warp: Vec<f64>,
    /// The variance that the best fit puts down to noise, as a share of the whole.
    pub noise_share: f64,
}

impl Pilot {
    /// Fits to `rows`, which are in random order.
    pub fn fit(training: &Training, basis: &Matrix, rows: &[usize], job: &Job) -> Result<Self> {
        let x = &training.runs.x;
        let even_warp: Vec<f64> =
            (0..x.cols()).map(|j| even_warp(rows.iter().map(|&i| x[(i, j)]).collect())).collect();
        let start = |kernel, squared_lengthscale: f64| Hyper {
            correlation: Correlation::isotropic(kernel, squared_lengthscale * x.cols() as f64, x.cols()),
            nugget: 1e-3,
            warp: even_warp.clone(),
        };
        let mut pilot = Self {
            fits: vec![(start(Kernel::Matern52, 1.0), 0.0)],
            even_warp: even_warp.clone(),
            noise_share: 0.0,
        };
        let pooled = 0..basis.rows().min(POOLED);
        if pooled.is_empty() {
            return Ok(pilot);
        }
        let rough = training.subset(&rows[..rows.len().min(ROUGH_RUNS)], basis.slice(pooled.clone()), job)?;
        let whole = training.subset(rows, basis.slice(pooled.clone()), job)?;
        let (rough, whole) = (rough.sample(pooled.clone()), whole.sample(pooled));
        job.announce(KERNELS.len());
        let fit_kernel = |kernel: Kernel| {
            // A long lengthscale with much noise and a short one with none can both be local optima.
            let (mut fitter, mut best) = (Fitter::default(), (f64::INFINITY, Hyper::default()));
            for squared_lengthscale in [0.02, 0.5] {
                let value = fitter.fit(
                    &rough,
                    &start(kernel, squared_lengthscale),
                    &pilot.search(&rough, true),
                    job,
                )?;
                if value < best.0 || best.0.is_infinite() {
                    best = (value, fitter.posterior.hyper.clone());
                }
            }
            fitter.fit(&whole, &best.1, &pilot.search(&whole, true), job)?;
            let (posterior, total) = (&fitter.posterior, squares(whole.y.values()).max(1e-300));
            let error = (squares(posterior.leave_one_out_errors(job)?.values()) / total).sqrt();
            let noise =
                posterior.process_variance() * posterior.hyper.nugget * whole.y.values().len() as f64 / total;
            job.advance(1).map(|()| (fitter.posterior.hyper, error, noise))
        };
        let mut fits: Vec<_> = KERNELS.into_par_iter().map(fit_kernel).collect::<Result<_>>()?;
        fits.sort_by(|a, b| a.1.total_cmp(&b.1));
        pilot.noise_share = fits.iter().map(|fit| fit.2).fold(1.0, f64::min);
        pilot.fits = fits.into_iter().map(|(hyper, error, _)| (hyper, error)).collect();
        Ok(pilot)
    }

    /// The search that every GP of the emulator makes. The prior on lengthscales is weak, and lets an input
    /// without effect drop out.
    pub fn search(&self, sample: &Sample<'_>, warps: bool) -> Search<'_> {
        let (inputs, values) = (sample.x.cols() as f64, sample.y.values().len() as f64);
        Search {
            lengthscale: Some(Range { start: 1.0, low: 1e-6, high: 1e7, rate: Some(0.01 / inputs) }),
            isotropic: false,
            nugget: Some(Range { start: 1e-3, low: 1e-11, high: 1e3, rate: None }),
            warp: if warps { &self.even_warp } else { &[] },
            stop: Stop { tolerance: 0.02 + 3e-4 * values, iterations: 30 },
        }
    }

    pub fn best(&self) -> &Hyper {
        &self.fits[0].0
    }

    pub fn warp(&self, input: usize) -> f64 {
        self.best().warp[input]
    }

    /// Inputs warped and divided by their lengthscales, so that plain distance measures similarity.
    pub fn coordinates(&self, x: MatrixRef<'_>) -> Matrix {
        let (mut warped, weights) = (warp::apply(x, &self.best().warp), &self.best().correlation.weights);
        warped
            .values_mut()
            .iter_mut()
            .zip(weights.iter().cycle())
            .for_each(|(value, weight)| *value *= weight.sqrt());
        warped
    }
}

/// The warp that brings the median of an input to one half, if it lies far to one side, as it does for an
/// input sampled over several decades.
fn even_warp(mut values: Vec<f64>) -> f64 {
    let median = quantile(&mut values, 0.5);
    let kappa = 2.0 * (1.0 / median - 1.0).ln();
    if kappa.is_finite() && kappa.abs() > 3.0 { kappa.clamp(-60.0, 60.0) } else { 0.0 }
}
