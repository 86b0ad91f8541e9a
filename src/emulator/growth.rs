//! More runs for a fitted emulator.

use super::candidates::field::Layout;
use super::candidates::{Growth, Known};
use super::failures::{self, Failures};
use super::held_out::{Design, MOST_HELD, checked_count};
use super::spread::{CheckedErrors, Spread};
use super::training::Training;
use super::{Emulator, fidelity, select, transform};
use crate::data::check_shapes;
use crate::numeric::lanes::add_scaled;
use crate::{Dataset, Job, Matrix, MatrixRef, Result};

impl Emulator {
    /// Conditions on more runs, keeping the scales, the networks and the blend. The report stays as it was.
    ///
    /// `noise_sd` is as in [`Self::fit_with_noise`].
    ///
    /// # Errors
    ///
    /// As [`Self::with_data`].
    pub fn with_runs(&self, x: MatrixRef<'_>, y: MatrixRef<'_>, noise_sd: &[f64], job: &Job) -> Result<Self> {
        self.with_data(&Dataset::of_matrices(x, y).with_noise(noise_sd)?, job)
    }

    /// As [`Self::with_runs`], for runs that may have gaps or fidelities. Without a fidelity they are of the finest.
    /// If any run, old or new, has gaps, the model is fitted afresh.
    ///
    /// # Errors
    ///
    /// If the runs do not have the shapes of the first, or are of a level that the model does not use.
    pub fn with_data(&self, data: &Dataset<'_>, job: &Job) -> Result<Self> {
        check_shapes(data.x(), data.y())?;
        self.frame().check_runs(data.x(), data.y())?;
        job.run(|| {
            let data = data.without_failures();
            let mut grown = fidelity::extend(self, &data, job)?;
            let failed = failures::outcomes(&data.reduced_by(&self.frame().map));
            let x = failures::attempts(&data, self.frame());
            let (earlier, mut all) = match &self.failures {
                Some(known) => (known.x.clone(), known.failed.clone()),
                None => (self.points(), Vec::new()),
            };
            all.resize(earlier.rows(), false);
            all.extend(failed);
            grown.failures = Failures::fit(Matrix::stack(vec![earlier, x]), all, job)?;
            Ok(grown)
        })
    }

    /// This model with more runs of its own level, and without its refinements.
    pub(super) fn with_own_runs(&self, data: &Dataset<'_>, job: &Job) -> Result<Self> {
        let afresh = |training: Training| {
            let layout = self.layout.clone().unwrap_or_else(|| Layout::unordered(training.runs.y.cols()));
            select::fit(training, layout, job).map(|model| Self { level: self.level, ..model })
        };
        if let Some(plain) = transform::undone_for(&self.training, data, job)? {
            return afresh(plain.with_runs(data, job)?);
        }
        let training = self.training.with_runs(data, job)?;
        if self.members.is_empty() || !training.runs.gaps.is_empty() || !self.training.runs.gaps.is_empty() {
            return afresh(training);
        }
        self.conditioned(training, job)
    }

    /// This model conditioned on `training`, which holds its runs and then some more.
    fn conditioned(&self, training: Training, job: &Job) -> Result<Self> {
        let (pilot, mut checked, earlier) =
            (self.pilot.clone(), self.spread.checked.clone(), self.training.len());
        checked.extend((earlier..training.len()).take(checked_count(&training)));
        let (mut errors, mut members) = (Matrix::zeros(checked.len(), training.runs.y.cols()), Vec::new());
        let known = Known { training: &training, pilot: &pilot };
        // A model from release 0.1.0 goes on by the rule that it was fitted with, which knew no uneven design.
        let is_current = self.report.likely_range.is_some();
        let design = if is_current {
            Design::find(known, job)?
        } else {
            Design::even(training.len(), training.runs.x.cols())
        };
        let groups = &design.groups;
        let mut growth = Growth { known, earlier, checked: &checked, groups, job, outputs: Vec::new() };
        for (weight, member) in &self.members {
            let trial = member.with_runs(&mut growth)?;
            add_scaled(errors.values_mut(), *weight, trial.errors.values());
            members.push((*weight, trial.member));
        }
        drop(growth);
        if is_current {
            self.spread.correct_optimism(&mut errors, earlier as f64 / training.len() as f64);
        }
        let held = checked.len().min(MOST_HELD);
        let straying =
            self.members.iter().filter(|(_, member)| member.strays()).map(|(weight, _)| weight).sum();
        let checked_errors =
            CheckedErrors { known, design: &design, checked: &checked, errors: &errors, held, straying };
        // The coefficients belong to one reference GP, and an uneven design fits that anew.
        let has_same_reference =
            design.is_even && (!is_current || self.spread.reference.scales == *pilot.best());
        let spread = if has_same_reference {
            self.spread.with_errors(&checked_errors, job)?.0
        } else {
            Spread::fit(&checked_errors, job)?.0
        };
        let (report, layout) = (self.report.clone(), self.layout.clone());
        Ok(Self { level: self.level, ..Self::new(training, pilot, members, spread, report, layout) })
    }
}
