//! The default model: a blend of whichever candidates predict held-out runs best, with intervals set from
//! its own held-out errors. `docs/emulator.md` explains the design.

mod blend;
pub(crate) mod candidates;
pub(crate) mod held_out;
mod network;
pub(crate) mod pilot;
pub(crate) mod reference;
mod report;
mod select;
pub(crate) mod spread;
pub(crate) mod training;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use self::candidates::field::Layout;
use self::candidates::{Known, Member, Query, Workspace};
use self::pilot::Pilot;
pub use self::report::{Candidate, EmulatorReport};
use self::spread::{Of, Spread};
use self::training::Training;
use crate::data::outputs::Bounds;
use crate::data::{Frame, check_pair};
use crate::error::ensure;
use crate::kernel::warp;
use crate::neighbors::{Nearest, Tree};
use crate::numeric::lanes::{WIDE, add_scaled};
use crate::numeric::random::Random;
use crate::numeric::vectors::squared_gap;
use crate::{Channels, Dataset, Detail, Fit, Job, Matrix, MatrixRef, Predict, Prediction, Result};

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
}

/// The half-width of a central difference, as a share of an input's warped range.
const STEP: f64 = 2e-4;
/// Pairs of runs behind each input's importance.
const PAIRS: usize = 256;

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
        job.run(|| {
            let training = Training::new(data, options.clone(), job)?;
            let layout = Layout::new(data, &training.runs.y);
            select::fit(training, &layout, job)
        })
    }
}

impl Emulator {
    /// Fits to inputs (N, q) and outputs (N, L). If the runs are noisy, one noise level is estimated.
    pub fn fit(x: MatrixRef<'_>, y: MatrixRef<'_>, options: &EmulatorOptions, job: &Job) -> Result<Self> {
        Self::fit_to(&Dataset::of_matrices(x, y), options, job)
    }

    pub(crate) fn frame(&self) -> &Frame {
        &self.training.runs.frame
    }

    /// As [`Self::fit`], given the standard deviation of each run's noise. Empty means that it is not known.
    pub fn fit_with_noise(
        x: MatrixRef<'_>,
        y: MatrixRef<'_>,
        noise_sd: &[f64],
        options: &EmulatorOptions,
        job: &Job,
    ) -> Result<Self> {
        Self::fit_to(&Dataset::of_matrices(x, y).with_noise(noise_sd)?, options, job)
    }

    /// The group of each row of `data`, numbered from zero. Rows of one group must be held out together for a
    /// cross-validation, of any model, to be as hard as new targets in the box are.
    #[cfg_attr(not(feature = "python"), expect(dead_code))]
    pub(crate) fn held_out_groups(data: &Dataset<'_>, job: &Job) -> Result<Vec<usize>> {
        job.run(|| {
            let training = Training::new(data, EmulatorOptions::default(), job)?;
            let (design, runs) = (select::survey(&training, job)?.2, &training.runs);
            let (tree, mut nearest) = (Tree::new(&runs.x), Nearest::default());
            // Rows with equal inputs became one run.
            let group = |row: &[f64]| {
                tree.search(row, 1, &mut nearest);
                design.groups.labels()[nearest.rows().next().unwrap_or(0)]
            };
            Ok(runs.frame.scale_inputs(data.x()).iter().map(group).collect())
        })
    }

    /// What was tried and chosen.
    pub fn report(&self) -> &EmulatorReport {
        &self.report
    }

    /// Conditions on more runs, keeping the scales, the networks and the blend. The report stays as it was.
    ///
    /// `noise_sd` is as in [`Self::fit_with_noise`].
    pub fn with_runs(&self, x: MatrixRef<'_>, y: MatrixRef<'_>, noise_sd: &[f64], job: &Job) -> Result<Self> {
        check_pair(x, y)?;
        self.training.runs.frame.check_runs(x, y)?;
        let data = Dataset::of_matrices(x, y).with_noise(noise_sd)?;
        job.run(|| select::extend(self, self.training.with_runs(&data)?, job))
    }

    /// The gradient of the mean: row `i·q + j` holds the derivatives at target `i` in input `j`.
    ///
    /// These are central differences with each target's neighbours held fixed, so that no change of
    /// neighbours, which makes a tiny step in the mean, shows as a slope.
    pub fn gradient(&self, x: MatrixRef<'_>, job: &Job) -> Result<Matrix> {
        let frame = &self.training.runs.frame;
        let (length, fitted) = (frame.outputs(), frame.fitted_outputs());
        crate::memory::reserve(
            2.0 * (x.rows() * frame.inputs) as f64 * length as f64,
            "the gradient",
            "ask at fewer points",
        )?;
        let blocks = frame.map_targets(x, job, |workspace: &mut Workspace, _, target| {
            let (mut block, mut centre) = (Matrix::zeros(frame.inputs, fitted), Matrix::zeros(1, fitted));
            for (j, axis) in frame.axes.iter().enumerate() {
                let step = STEP / warp::map(target[j], self.pilot.warp(j)).1;
                let points = Matrix::from_fn(3, target.len(), |i, k| {
                    target[k] + f64::from(k == j) * [0.0, step, -step][i]
                });
                let mut mean = Matrix::zeros(3, fitted);
                self.blend(&points, Query::Anchored, workspace, mean.values_mut());
                for (l, slope) in block.row_mut(axis.column).iter_mut().enumerate() {
                    *slope = (mean[(1, l)] - mean[(2, l)]) / (2.0 * step * axis.span);
                }
                centre.assign(mean.slice(0..1));
            }
            Ok(frame.map.restore_gradient(centre, block))
        })?;
        Matrix::new(x.rows() * frame.inputs, length, Matrix::stack(blocks).into_values())
    }

    /// For each input, the share of the outputs' variance that goes with it, alone or with other inputs.
    ///
    /// This is Jansen's estimate of the total Sobol index, from swapping that input between training runs.
    pub fn importance(&self, job: &Job) -> Result<Vec<f64>> {
        let (runs, mut random) = (&self.training.runs, Random::new(self.training.options.seed, 1));
        let [base, other] = [(); 2]
            .map(|()| runs.x.select(&(0..PAIRS).map(|_| random.below(runs.len())).collect::<Vec<_>>()));
        let (mut workspace, mut shares) = (Workspace::default(), vec![0.0; runs.x.cols()]);
        for first in (0..PAIRS).step_by(WIDE) {
            let mut mean_with = |swapped: usize| {
                let pick = |i: usize, j: usize| {
                    if j == swapped { other[(first + i, j)] } else { base[(first + i, j)] }
                };
                let mut mean = vec![0.0; WIDE * runs.y.cols()];
                self.blend(&Matrix::from_fn(WIDE, base.cols(), pick), Query::New, &mut workspace, &mut mean);
                job.check().map(|()| mean)
            };
            let unchanged = mean_with(usize::MAX)?;
            for (j, share) in shares.iter_mut().enumerate() {
                *share += 0.5 * squared_gap(&mean_with(j)?, &unchanged) / (PAIRS * runs.y.cols()) as f64;
            }
        }
        Ok(runs.frame.by_column(&shares, 0.0))
    }

    /// Picks `count` rows of `candidates` where runs would help most: each has the largest predicted
    /// variance, given the runs so far and the rows picked before it.
    pub fn suggest(&self, candidates: MatrixRef<'_>, count: usize, job: &Job) -> Result<Vec<usize>> {
        ensure!(count <= candidates.rows(), "cannot pick {count} runs from {} candidates", candidates.rows());
        let frame = &self.training.runs.frame;
        frame.check_inputs(candidates)?;
        job.announce(candidates.rows());
        let totals = |scratch: &mut spread::Scratch, first: usize| {
            let (targets, mut totals) = (
                frame.scale_inputs(candidates.slice(first..candidates.rows().min(first + WIDE))),
                Vec::new(),
            );
            self.spread.variances(&targets, Of::Run, scratch, job, |_, variances| {
                totals.push(variances.iter().sum::<f64>())
            })?;
            job.advance(totals.len()).map(|()| totals)
        };
        let firsts = (0..candidates.rows()).into_par_iter().step_by(WIDE);
        let variances =
            job.run(|| firsts.map_init(Default::default, totals).collect::<Result<Vec<_>>>())?.concat();
        let points = self.spread.reference.coordinates(&frame.scale_inputs(candidates));
        self.spread.pick(&points, variances, count, job)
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
                self.blend(targets, Query::New, workspace, slots.mean);
                if !slots.wants_variance() {
                    return Ok(());
                }
                self.spread.variances(targets, of, scratch, job, |t, variances| {
                    self.spread.fill(t, variances, slots)
                })
            },
        )
    }

    pub(crate) fn set_bounds(&mut self, bounds: Option<Bounds>) {
        self.training.runs.frame.map.set_bounds(bounds);
    }

    /// Adds the mean at up to [`WIDE`] targets to `out`.
    fn blend(&self, targets: &Matrix, query: Query<'_>, workspace: &mut Workspace, out: &mut [f64]) {
        let known = Known { training: &self.training, pilot: &self.pilot };
        for (weight, member) in &self.members {
            add_scaled(out, *weight, member.predict(known, targets, query, workspace).values());
        }
    }
}

impl Predict for Emulator {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.predict_of(Of::Run, x, detail, job)
    }

    fn degrees_of_freedom(&self) -> f64 {
        self.spread.freedom.unwrap_or(f64::INFINITY)
    }
}
