//! The default model: a blend of whichever candidates predict held-out runs best, with intervals set from
//! its own held-out errors. `docs/emulator.md` explains the design.

mod advice;
mod blend;
pub(crate) mod candidates;
pub(crate) mod failures;
pub(crate) mod fidelity;
mod gaps;
mod growth;
pub(crate) mod held_out;
mod network;
pub(crate) mod pilot;
mod predict;
pub(crate) mod reference;
mod report;
pub(crate) mod scatter;
mod select;
pub(crate) mod spread;
#[cfg(feature = "python")]
mod subset;
pub(crate) mod training;
mod transform;

use serde::{Deserialize, Serialize};

use self::candidates::Member;
use self::candidates::field::Layout;
use self::failures::Failures;
use self::fidelity::Refinement;
use self::pilot::Pilot;
pub use self::report::{Candidate, EmulatorReport};
use self::spread::Spread;
use self::training::Training;
use crate::data::outputs::Bounds;
use crate::data::{Frame, check_shapes};
use crate::error::ensure;
use crate::neighbors::{Nearest, Tree};
use crate::{Channels, Dataset, Fit, Job, Matrix, MatrixRef, Result};

/// The options of an [`Emulator`]. The defaults suit nearly every use.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EmulatorOptions {
    /// Trades time for accuracy: the time of a large fit is roughly proportional to it.
    pub effort: f64,
    /// Which outputs share a scale.
    pub channels: Channels,
    /// Seeds the held-out runs, the subsets and the networks.
    pub seed: u64,
}

impl Default for EmulatorOptions {
    fn default() -> Self {
        Self { effort: 1.0, channels: Channels::Auto, seed: 0 }
    }
}

/// An emulator with nothing to tune.
#[derive(Debug, Clone)]
pub struct Emulator {
    pub(crate) training: Training,
    pub(crate) pilot: Pilot,
    pub(crate) members: Vec<(f64, Member)>,
    pub(crate) spread: Spread,
    pub(crate) report: EmulatorReport,
    /// Where each output lies, for a new fit. Release 0.1.0 did not keep that.
    pub(crate) layout: Option<Layout>,
    /// The fidelity of `training`, if the runs had one, and what each finer level adds to it.
    pub(crate) level: Option<i64>,
    pub(crate) refinements: Vec<Refinement>,
    /// Where runs fail, if any did.
    pub(crate) failures: Option<Failures>,
}

impl EmulatorOptions {
    pub(crate) fn validate(&self) -> Result<()> {
        let effort = self.effort;
        ensure!((0.01..=100.0).contains(&effort), "effort must lie between 0.01 and 100, not {effort}");
        Ok(())
    }
}

impl Fit for Emulator {
    type Options = EmulatorOptions;

    fn fit_to(data: &Dataset<'_>, options: &EmulatorOptions, job: &Job) -> Result<Self> {
        options.validate()?;
        check_shapes(data.x(), data.y())?;
        job.run(|| {
            let finished = data.without_failures();
            ensure!(finished.x().rows() > 0 || data.x().rows() == 0, "no run has a value; check Y");
            let data = finished.unmasked();
            let mut model = fidelity::fit(&data, options, job)?;
            let failed = failures::outcomes(&data);
            // Otherwise the inputs are not worth another copy.
            if failed.contains(&true) {
                model.failures = Failures::fit(failures::attempts(&data, model.frame()), failed, job)?;
            }
            Ok(model)
        })
    }
}

impl Emulator {
    /// Fits to inputs (N, q) and outputs (N, L). If the runs are noisy, the noise is estimated.
    ///
    /// # Errors
    ///
    /// As [`Fit::fit_to`].
    pub fn fit(x: MatrixRef<'_>, y: MatrixRef<'_>, options: &EmulatorOptions, job: &Job) -> Result<Self> {
        Self::fit_to(&Dataset::of_matrices(x, y), options, job)
    }

    /// As [`Self::fit`], given the standard deviation of each run's noise. Empty means that it is not known.
    ///
    /// # Errors
    ///
    /// As [`Fit::fit_to`].
    pub fn fit_with_noise(
        x: MatrixRef<'_>,
        y: MatrixRef<'_>,
        noise_sd: &[f64],
        options: &EmulatorOptions,
        job: &Job,
    ) -> Result<Self> {
        Self::fit_to(&Dataset::of_matrices(x, y).with_noise(noise_sd)?, options, job)
    }

    /// What was tried and chosen.
    pub fn report(&self) -> &EmulatorReport {
        self.refinements.last().map_or(&self.report, |finest| &finest.report)
    }

    /// A model of one fidelity, none of whose runs failed.
    fn new(
        training: Training,
        pilot: Pilot,
        members: Vec<(f64, Member)>,
        spread: Spread,
        report: EmulatorReport,
        layout: Option<Layout>,
    ) -> Self {
        let (level, refinements, failures) = (None, Vec::new(), None);
        Self { training, pilot, members, spread, report, layout, level, refinements, failures }
    }

    pub(crate) fn frame(&self) -> &Frame {
        &self.training.runs.frame
    }

    pub(crate) fn set_bounds(&mut self, bounds: Option<Bounds>) {
        self.training.runs.frame.map.set_bounds(bounds);
    }

    /// The distinct runs of every level, on the unit cube.
    pub(crate) fn points(&self) -> Matrix {
        let finer = self.refinements.iter().map(|level| level.runs.x.clone());
        Matrix::stack(std::iter::once(self.training.runs.x.clone()).chain(finer).collect())
    }

    /// The group of each row of `data`, numbered from zero. Rows of one group must be held out together for a
    /// cross-validation, of any model, to be as hard as new targets in the box are.
    #[cfg_attr(not(feature = "python"), expect(dead_code))]
    pub(crate) fn held_out_groups(data: &Dataset<'_>, job: &Job) -> Result<Vec<usize>> {
        job.run(|| {
            let training = Training::new(data, EmulatorOptions::default(), job)?;
            let (design, runs) = (select::pilot_and_design(&training, job)?.2, &training.runs);
            let (tree, mut nearest) = (Tree::new(&runs.x), Nearest::default());
            // Rows with equal inputs became one run.
            let group = |row: &[f64]| {
                tree.search(row, 1, &mut nearest);
                design.groups.labels()[nearest.rows().next().unwrap_or(0)]
            };
            Ok(runs.frame.scale_inputs(data.x()).iter().map(group).collect())
        })
    }
}
