//! Predictions, and the one parallel loop over targets that fills them.

use rayon::prelude::*;

use super::Frame;
use crate::numeric::matrix::{Matrix, MatrixRef};
use crate::{Job, Result, memory};

/// How much of the predictive distribution to compute. Each level includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Detail {
    /// The mean alone.
    Mean,
    /// The variance of each output.
    Variance,
    /// The covariance between the outputs at each target.
    Covariance,
}

/// The covariance of L outputs at one target: `loadingsᵀ·loadings + diag(diagonal)`.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Covariance {
    /// (r, L): what each of r independent, unit-variance sources adds to the outputs.
    pub loadings: Matrix,
    /// (L): variance that no two outputs share.
    pub diagonal: Vec<f64>,
}

/// Predicted outputs at M targets, in the units of the training outputs.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Prediction {
    /// (M, L).
    pub mean: Matrix,
    /// (M, L) from [`Detail::Variance`] on, and otherwise without rows.
    pub variance: Matrix,
    /// One for each target with [`Detail::Covariance`], and otherwise empty.
    pub covariance: Vec<Covariance>,
}

/// What every fitted model does.
pub trait Predict {
    /// Predicts at the rows of `x`, which are in the units of the training inputs.
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction>;

    /// The predictive distribution is Student-t with this many degrees of freedom; infinity means normal.
    fn degrees_of_freedom(&self) -> f64 {
        f64::INFINITY
    }
}

/// The part of a [`Prediction`] that belongs to one group of targets. What is not wanted is empty.
pub(crate) struct Slots<'a> {
    pub mean: &'a mut [f64],
    pub variance: &'a mut [f64],
    pub covariance: &'a mut [Covariance],
}

impl Slots<'_> {
    pub fn wants_variance(&self) -> bool {
        !self.variance.is_empty()
    }

    /// Records the spread at one target: sources of variance `variances[i]` along `curves[i]`, plus `diagonal`.
    pub fn set_spread(&mut self, target: usize, curves: &Matrix, variances: &[f64], diagonal: &[f64]) {
        let total = &mut self.variance[target * diagonal.len()..][..diagonal.len()];
        total.copy_from_slice(diagonal);
        for (curve, variance) in curves.iter().zip(variances) {
            total.iter_mut().zip(curve).for_each(|(total, b)| *total += variance * b * b);
        }
        if let Some(slot) = self.covariance.get_mut(target) {
            let deviations: Vec<f64> = variances.iter().map(|variance| variance.sqrt()).collect();
            let loadings =
                Matrix::from_fn(curves.rows(), curves.cols(), |i, l| deviations[i] * curves[(i, l)]);
            *slot = Covariance { loadings, diagonal: diagonal.to_vec() };
        }
    }

    /// Records the variance of a model with one output.
    pub fn set_variance(&mut self, target: usize, variance: f64) {
        self.set_spread(target, &Matrix::zeros(0, 1), &[], &[variance]);
    }

    fn restore_units(&mut self, frame: &Frame) {
        let times_scale = |values: &mut [f64], power: i32| {
            for row in values.chunks_mut(frame.outputs()) {
                row.iter_mut().zip(&frame.scale).for_each(|(v, s)| *v *= if power == 2 { s * s } else { *s });
            }
        };
        times_scale(self.mean, 1);
        for row in self.mean.chunks_mut(frame.outputs()) {
            row.iter_mut().zip(&frame.centre).for_each(|(value, centre)| *value += centre);
        }
        times_scale(self.variance, 2);
        for covariance in self.covariance.iter_mut() {
            times_scale(covariance.loadings.values_mut(), 1);
            times_scale(&mut covariance.diagonal, 2);
        }
    }
}

impl Frame {
    /// Calls `fill(workspace, first row, scaled targets, slots)` on each `group` of targets, in parallel.
    /// `fill` works in the model's units.
    pub fn predict<W: Default>(
        &self,
        x: MatrixRef<'_>,
        detail: Detail,
        group: usize,
        job: &Job,
        fill: impl Fn(&mut W, usize, &Matrix, &mut Slots<'_>) -> Result<()> + Sync,
    ) -> Result<Prediction> {
        self.check_inputs(x)?;
        let (m, length) = (x.rows(), self.outputs());
        let rows_from = |level: Detail| if detail >= level { m } else { 0 };
        let values =
            (m + rows_from(Detail::Variance) + 2 * rows_from(Detail::Covariance)) as f64 * length as f64;
        memory::reserve(values, "this prediction", "predict in smaller batches")?;
        let mut prediction = Prediction {
            mean: Matrix::zeros(m, length),
            variance: Matrix::zeros(rows_from(Detail::Variance), length),
            covariance: vec![Covariance::default(); rows_from(Detail::Covariance)],
        };
        let mut variances = prediction.variance.values_mut().chunks_mut(group * length);
        let mut covariances = prediction.covariance.chunks_mut(group);
        let groups: Vec<Slots<'_>> = (prediction.mean.values_mut().chunks_mut(group * length))
            .map(|mean| Slots {
                mean,
                variance: variances.next().unwrap_or_default(),
                covariance: covariances.next().unwrap_or_default(),
            })
            .collect();
        job.announce(m);
        job.run(|| {
            // Short pieces keep every thread busy to the end; each still reuses its workspace many times.
            let groups = groups.into_par_iter().enumerate().with_max_len(64);
            groups.try_for_each_init(W::default, |workspace, (index, mut slots)| {
                let rows = index * group..m.min((index + 1) * group);
                fill(workspace, rows.start, &self.scale_inputs(x.slice(rows.clone())), &mut slots)?;
                slots.restore_units(self);
                job.advance(rows.len())
            })
        })?;
        Ok(prediction)
    }

    /// Calls `work(workspace, scaled target)` on each row of `x`, in parallel.
    pub fn map_targets<W: Default, T: Send>(
        &self,
        x: MatrixRef<'_>,
        job: &Job,
        work: impl Fn(&mut W, usize, &[f64]) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.check_inputs(x)?;
        job.announce(x.rows());
        job.run(|| {
            let one = |workspace: &mut W, i: usize| {
                let result = work(workspace, i, self.scale_inputs(x.slice(i..i + 1)).values())?;
                job.advance(1).map(|()| result)
            };
            (0..x.rows()).into_par_iter().with_max_len(64).map_init(W::default, one).collect()
        })
    }
}
