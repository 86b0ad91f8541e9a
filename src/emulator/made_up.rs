//! The held-out runs that an emulator keeps, in the user's units.

use super::Emulator;
use super::spread::HeldOut;
use crate::data::Slots;
use crate::numeric::lanes::{WIDE, add_scaled};
use crate::{Detail, Job, Matrix, MatrixRef, Prediction, Result};

impl Emulator {
    /// None with several fidelities: the runs are of the coarsest, and say nothing of the errors of the finest.
    pub(crate) fn held_out(&self) -> Option<&HeldOut> {
        let kept = &self.levels.coarsest.spread.held_out;
        (kept.points.rows() > 0 && self.levels.refinements.is_empty()).then_some(kept)
    }

    /// At the inputs `x` of the `kept` runs: the mean as it is now, moved by each one's held-out error, and the variance
    /// that was stated for that error.
    pub(crate) fn predict_held_out(&self, kept: &HeldOut, x: MatrixRef<'_>, job: &Job) -> Result<Prediction> {
        let fill = |workspace: &mut _, first: usize, targets: &Matrix, slots: &mut Slots<'_>| {
            let rows = first..first + targets.rows();
            slots.mean.copy_from_slice(self.levels.mean(targets, workspace).values());
            add_scaled(slots.mean, -1.0, kept.errors.slice(rows.clone()).values());
            for (t, row) in rows.enumerate() {
                let variances: Vec<f64> = kept.deviations.row(row).iter().map(|sd| sd * sd).collect();
                self.levels.coarsest.spread.fill(t, &variances, slots);
            }
            Ok(())
        };
        self.frame().predict(x, Detail::Variance, WIDE, job, fill)
    }
}
