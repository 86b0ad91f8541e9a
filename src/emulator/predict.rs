//! The emulator's means, spreads and gradients.

use super::Emulator;
use super::candidates::{Known, Query, Workspace};
use super::spread::{Of, Scratch};
use crate::data::outputs::Mask;
use crate::numeric::lanes::{WIDE, add_scaled};
use crate::{Detail, Job, Matrix, MatrixRef, Predict, Prediction, Result, Skew};

impl Emulator {
    /// The derivatives of the mean: for each target, a row of outputs for each input.
    ///
    /// A local correction keeps its neighbours, so the small steps where they change do not count.
    ///
    /// # Errors
    ///
    /// If `x` has the wrong width or is not finite, or the result does not fit in memory.
    pub fn gradient(&self, x: MatrixRef<'_>, job: &Job) -> Result<Matrix> {
        let known = Known { training: &self.training, pilot: &self.pilot };
        self.frame().gradient(x, job, |workspace: &mut Workspace, target| {
            let mut jet = Matrix::zeros(target.rows(), self.training.runs.y.cols());
            for (weight, member) in &self.members {
                add_scaled(jet.values_mut(), *weight, member.jet(known, target, workspace).values());
            }
            self.refinements.iter().fold(jet, |coarse, level| level.jet(target, &coarse))
        })
    }

    /// As [`Predict::predict`], but the spread is that of the simulator's mean response, without the noise of one run.
    ///
    /// # Errors
    ///
    /// As [`Predict::predict`].
    pub fn predict_response(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.predict_of(Of::Response, x, detail, job)
    }

    fn predict_of(&self, of: Of, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        if detail > Detail::Mean {
            // Once, and not by each thread.
            self.spread.reference.posterior(job)?;
        }
        self.frame().predict(
            x,
            detail,
            WIDE,
            job,
            |(workspace, scratch): &mut (Workspace, _), _, targets, slots| {
                slots.mean.copy_from_slice(self.mean(targets, Query::New, workspace).values());
                if slots.wants_variance() {
                    let variances = self.variances(targets, of, scratch, job)?;
                    variances
                        .iter()
                        .enumerate()
                        .for_each(|(t, variances)| self.spread.fill(t, variances, slots));
                }
                Ok(())
            },
        )
    }

    /// The mean of the finest level at up to [`WIDE`] targets, in the model's units.
    pub(super) fn mean(&self, targets: &Matrix, query: Query<'_>, workspace: &mut Workspace) -> Matrix {
        let known = Known { training: &self.training, pilot: &self.pilot };
        let mut mean = Matrix::zeros(targets.rows(), self.training.runs.y.cols());
        for (weight, member) in &self.members {
            add_scaled(mean.values_mut(), *weight, member.predict(known, targets, query, workspace).values());
        }
        self.refinements.iter().for_each(|level| level.refine(targets, &mut mean, &mut workspace.strips));
        mean
    }

    /// The variances that go with [`Self::mean`].
    pub(super) fn variances(
        &self,
        targets: &Matrix,
        of: Of,
        scratch: &mut Scratch,
        job: &Job,
    ) -> Result<Matrix> {
        // The noise of a coarse run is not that of a fine one.
        let coarse = if self.refinements.is_empty() { of } else { Of::Response };
        let mut variances = self.spread.variances(&self.training, targets, coarse, scratch, job)?;
        for (k, level) in self.refinements.iter().enumerate() {
            level.widen(
                targets,
                &mut variances,
                if k + 1 == self.refinements.len() { of } else { Of::Response },
            );
        }
        Ok(variances)
    }
}

impl Predict for Emulator {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.predict_of(Of::Run, x, detail, job)
    }

    fn degrees_of_freedom(&self) -> f64 {
        let coarse = self.spread.freedom.unwrap_or(f64::INFINITY);
        self.refinements.iter().fold(coarse, |freedom, level| freedom.min(level.freedom()))
    }

    fn mask(&self) -> Option<Vec<bool>> {
        self.frame().map.mask().map(Mask::cells)
    }

    fn skew(&self) -> Option<Skew> {
        self.frame().map.skew()
    }
}
