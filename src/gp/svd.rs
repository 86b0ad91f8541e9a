//! svdGP: one basis for all the runs, and an exact GP for each component.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::components::Decomposed;
use super::fit::{Fitter, reserve_exact};
use super::posterior::Posterior;
use super::{Components, CurveOptions};
use crate::data::{Frame, Runs, Slots};
use crate::numeric::lanes::{Strip, WIDE, add_scaled, multiply};
use crate::{Detail, Job, Matrix, MatrixRef, Predict, Prediction, Result};

/// The SVD-based GP of Zhang, Lin and Ranjan (2018, algorithm 1), for up to a few thousand curves.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SvdGp {
    options: CurveOptions,
    frame: Frame,
    singular_values: Vec<f64>,
    /// (p, L).
    curves: Matrix,
    white_variance: Vec<f64>,
    fits: Vec<Posterior>,
}

impl SvdGp {
    /// Fits to inputs (N, q) and curves (N, L).
    pub fn fit(x: MatrixRef<'_>, y: MatrixRef<'_>, options: &CurveOptions, job: &Job) -> Result<Self> {
        options.validate()?;
        job.run(|| {
            let runs = Runs::new(x, y, Some(&options.channels), 2, job)?;
            let reserve = |fits, kept| reserve_exact(runs.len(), fits, kept, "use LaSvdGP or Emulator");
            reserve(1, 0)?;
            let data =
                Decomposed::new(runs.x.clone(), &runs.y, runs.noise_weights(0..runs.len()), options, job)?;
            let rank = data.basis.rank();
            reserve(rank.min(rayon::current_num_threads()), rank)?;
            job.announce(rank);
            let fit_component = |component| {
                let mut fitter = Fitter::default();
                data.fit(component, None, options, 1.0, &mut fitter, job)?;
                job.advance(1).map(|()| fitter.posterior)
            };
            let fits = (0..rank).into_par_iter().with_max_len(1).map(fit_component).collect::<Result<_>>()?;
            let (curves, white_variance) =
                (data.basis.curves(&runs.y, job)?, data.white_variance(&runs, options));
            let singular_values = data.basis.singular_values;
            Ok(Self {
                options: options.clone(),
                frame: runs.frame,
                singular_values,
                curves,
                white_variance,
                fits,
            })
        })
    }

    /// The fitted parameters.
    pub fn components(&self) -> Components {
        Components::new(&self.frame, &self.singular_values, self.fits.iter())
    }

    /// Equation 9 at up to [`WIDE`] targets.
    fn fill(
        &self,
        (correlations, mean): &mut (Vec<Strip>, Vec<Strip>),
        targets: &Matrix,
        slots: &mut Slots<'_>,
    ) {
        let mut variances = Matrix::zeros(targets.rows(), self.fits.len());
        for (i, fit) in self.fits.iter().enumerate() {
            fit.correlate(targets.view(), correlations);
            multiply(&fit.alpha, correlations, mean);
            for (target, curve) in slots.mean.chunks_mut(self.curves.cols()).enumerate() {
                add_scaled(curve, mean[0][target], self.curves.row(i));
            }
            if slots.wants_variance() {
                let unexplained = fit.unexplained(correlations);
                (0..targets.rows())
                    .for_each(|t| variances[(t, i)] = self.options.coefficient_variance(fit, unexplained[t]));
            }
        }
        if slots.wants_variance() {
            (0..targets.rows())
                .for_each(|t| slots.set_spread(t, &self.curves, variances.row(t), &self.white_variance));
        }
    }
}

impl Predict for SvdGp {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.frame.predict(x, detail, WIDE, job, |workspace, _, targets, slots| {
            self.fill(workspace, targets, slots);
            Ok(())
        })
    }
}
