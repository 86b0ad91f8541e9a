//! The default model: a blend of whichever candidates predict held-out runs best, with intervals set from
//! its own held-out errors. `docs/emulator.md` explains the design.

// The stages, of which each uses only those listed before it.
mod tuning;

pub(crate) mod prepare;

pub(crate) mod design;

mod judge;

pub(crate) mod candidates;

pub(crate) mod spread;

pub(crate) mod stack;

pub(crate) mod wrappers;

// The methods of `Emulator` itself.
mod advice;
#[cfg(feature = "python")]
mod made_up;
mod predict;
#[cfg(feature = "python")]
mod subset;

pub(crate) use self::judge::Gain;
pub use self::prepare::EmulatorOptions;
use self::stack::Survey;
pub use self::stack::{Candidate, EmulatorReport};
use self::wrappers::afresh::{self, Joined};
use self::wrappers::failures::{self, Failures};
use self::wrappers::fidelity::{self, Levels};
use self::wrappers::{gaps, room};
use crate::data::outputs::Bounds;
use crate::data::{Frame, Runs, check_shapes};
use crate::error::ensure;
use crate::neighbors::{Nearest, Tree};
use crate::{Dataset, Fit, Job, Matrix, MatrixRef, Result};

/// An emulator with nothing to tune.
#[derive(Debug, Clone)]
pub struct Emulator {
    pub(crate) levels: Levels,
    /// Where runs fail, if any did.
    pub(crate) failures: Option<Failures>,
}

impl Fit for Emulator {
    type Options = EmulatorOptions;

    fn fit_to(data: &Dataset<'_>, options: &EmulatorOptions, job: &Job) -> Result<Self> {
        options.validate()?;
        check_shapes(data.x(), data.y())?;
        job.run(|| {
            room::for_copies(2 + usize::from(data.has_gaps) + 2 * data.fidelity.len().min(1), data.y())?;
            let finished = data.without_failures();
            ensure!(finished.x().rows() > 0 || data.x().rows() == 0, "no run has a value; check Y");
            let options = &EmulatorOptions { channels: options.channels.along_axes(&finished)?, ..*options };
            let data = finished.unmasked();
            let mut model = Self { levels: fidelity::fit(&data, options, job)?, failures: None };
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
    /// The model is fitted afresh if any run has gaps, or if the new ones leave the range of the inputs, bring a new
    /// level, or vary an output that was constant or masked.
    ///
    /// # Errors
    ///
    /// If the runs do not have the shapes of the first, or are of a level that the model does not use, or vary an
    /// input that was constant.
    pub fn with_data(&self, data: &Dataset<'_>, job: &Job) -> Result<Self> {
        job.run(|| {
            let data = data.without_failures();
            if let Some(Joined { x, y, noise_sd, fidelity, failed }) = self.outgrown_by(&data)? {
                let map = &self.frame().map;
                // Only Python compresses. Without it, the basis stays, and what that leaves widens the intervals.
                if map.compression().is_none() {
                    let y = Matrix::stack(vec![map.expanded(y), data.y().copied()]);
                    let mut all = data.of_others(x, y, self.frame());
                    (all.noise_sd, all.fidelity, all.failed) = (noise_sd, fidelity, failed);
                    return Self::fit_to(&all, &self.levels.coarsest.training.options, job);
                }
            }
            let levels = fidelity::extend(&self.levels, &data, job)?;
            let failed = failures::outcomes(&data.reduced_by(&self.frame().map));
            let x = failures::attempts(&data, self.frame());
            let (earlier, mut all) = match &self.failures {
                Some(known) => (known.x.clone(), known.failed.clone()),
                None => (self.points(), Vec::new()),
            };
            all.resize(earlier.rows(), false);
            all.extend(failed);
            Ok(Self { levels, failures: Failures::fit(Matrix::stack(vec![earlier, x]), all, job)? })
        })
    }

    /// All the runs, if the further ones `data` call for a new fit.
    pub(crate) fn outgrown_by(&self, data: &Dataset<'_>) -> Result<Option<Joined>> {
        check_shapes(data.x(), data.y())?;
        self.frame().check_runs(data.x(), data.y())?;
        let (levels, known_noise) = (&self.levels, self.levels.coarsest.training.known_noise);
        ensure!(
            data.fidelity.is_empty() || levels.level.is_some(),
            "fidelity was not given to fit; fit again with it"
        );
        ensure!(
            data.noise_sd.is_empty() || known_noise.is_some(),
            "noise_sd was not given to fit; fit again with it"
        );
        // The added runs are copied on their way in, and so are the model's own and its errors at those.
        room::for_copies(4, data.y())?;
        levels.runs().try_for_each(|runs| room::for_copies(3, runs.y.view()))?;
        let is_needed = data.x().rows() > 0 && afresh::is_needed(levels, data)?;
        Ok(is_needed.then(|| Joined::new(levels, self.failures.as_ref(), data)))
    }

    /// What was tried and chosen.
    pub fn report(&self) -> &EmulatorReport {
        self.levels.report()
    }

    pub(crate) fn frame(&self) -> &Frame {
        self.levels.frame()
    }

    pub(crate) fn set_bounds(&mut self, bounds: Option<Bounds>) {
        self.levels.coarsest.training.runs.frame.map.set_bounds(bounds);
    }

    /// The distinct runs of every level, on the unit cube.
    pub(crate) fn points(&self) -> Matrix {
        Matrix::stack(self.levels.runs().map(Runs::points).collect())
    }

    /// The group of each row of `data`, numbered from zero. Rows of one group must be held out together for a
    /// cross-validation, of any model, to be as hard as new targets in the box are.
    #[cfg_attr(not(feature = "python"), expect(dead_code))]
    pub(crate) fn held_out_groups(data: &Dataset<'_>, job: &Job) -> Result<Vec<usize>> {
        job.run(|| {
            let training = gaps::prepare(data, EmulatorOptions::default(), job)?;
            let (judge, runs) = (Survey::new(&training, job)?.judge, &training.runs);
            let (tree, mut nearest) = (Tree::new(&runs.x), Nearest::default());
            // Rows with equal inputs became one run.
            let group = |row: &[f64]| {
                tree.search(row, 1, &mut nearest);
                judge.groups.labels()[nearest.rows().next().unwrap_or(0)]
            };
            Ok(runs.frame.scale_inputs(data.x()).iter().map(group).collect())
        })
    }
}
