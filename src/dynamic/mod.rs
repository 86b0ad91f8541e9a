//! Simulators that are driven by a series: `yₜ = f(x, wₜ, yₜ₋₁)` (Lin, Zhang and Ranjan, 2017, equation 1).
//! `docs/driven.md` explains the design.

mod tuning;

mod regression;
pub(crate) mod spells;

pub(crate) mod drive;
pub(crate) mod heads;

mod folds;

pub(crate) mod polynomial;

pub(crate) mod member;

mod search;
pub(crate) mod spread;
mod widths;

// The methods of `DynamicEmulator` itself.
mod fit;
mod predict;

use serde::{Deserialize, Serialize};

pub use self::predict::Given;
use crate::data::Frame;
use crate::{Candidate, Matrix};

/// An emulator of a simulator that is driven by a series, such as rain or a current. It has nothing to tune.
///
/// It predicts for any forcing and any number of steps, and no step depends on a later one.
///
/// ```
/// use dynagp::{Dataset, Detail, DynamicEmulator, Job, Matrix, Predict};
/// use ndarray::{Array2, Array3};
///
/// // One record of a store that keeps 80% of its level at each step. It has no other inputs.
/// let inflow = Array3::from_shape_fn((1, 100, 1), |(_, step, _)| (step * step % 7) as f64);
/// let mut level = Array2::zeros((1, 100));
/// (0..100).fold(0.0, |before, step| {
///     level[[0, step]] = 0.8 * before + inflow[[0, step, 0]];
///     level[[0, step]]
/// });
/// let (x, job) = (Array2::zeros((1, 0)), Job::default());
/// let model = DynamicEmulator::fit(&Dataset::new(x.view(), level.view())?, inflow.view(), &Default::default(), &job)?;
///
/// let pulse = Matrix::new(3, 1, vec![5.0, 0.0, 0.0])?;
/// let prediction = model.given(pulse.view())?.predict_array(x.view(), Detail::Mean, &job)?;
///
/// // The same, one step at a time.
/// let (mut state, mut output) = (vec![0.0; model.state_size()], [0.0]);
/// model.start(&[], &mut state)?;
/// for (step, forcing) in pulse.iter().enumerate() {
///     model.step(forcing, &mut state, &mut output)?;
///     assert_eq!(output[0], prediction.mean[[0, step]]);
/// }
/// assert!((output[0] - 3.2).abs() < 1e-6);
/// # Ok::<(), dynagp::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct DynamicEmulator {
    /// The inputs, and the outputs of one step. Its map is a scaling alone.
    pub(crate) frame: Frame,
    /// What an input spans as the members see it, and the inputs of the runs on the unit cube.
    pub(crate) input_span: f64,
    pub(crate) design: Matrix,
    /// The outputs of a step that no run has, and those that never vary.
    pub(crate) absent: Vec<usize>,
    pub(crate) constant: Vec<usize>,
    pub(crate) drive: drive::Drive,
    pub(crate) heads: heads::Heads,
    pub(crate) members: Vec<member::Member>,
    pub(crate) spread: spread::Spread,
    pub(crate) report: DynamicReport,
}

/// What a [`DynamicEmulator`] tried and chose, and how it did where it was held out.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DynamicReport {
    /// The best candidate of each kind. That with a weight of one was chosen.
    pub candidates: Vec<Candidate>,
    /// The steps on which the figures were taken.
    pub held_out: usize,
    /// Whether those were stretches of time, because the runs have too few different forcings.
    pub by_time: bool,
    /// The root mean square error there, running free, as a share of each output's standard deviation.
    pub relative_rmse: f64,
    /// The part of that which is new at each step.
    pub noise: f64,
    /// The steps of the longest run.
    pub longest: usize,
}

impl DynamicEmulator {
    /// What was tried and chosen.
    pub fn report(&self) -> &DynamicReport {
        &self.report
    }

    /// The number of forcings.
    pub fn forcings(&self) -> usize {
        self.drive.forcings()
    }

    /// The number of outputs of one step.
    pub fn outputs(&self) -> usize {
        self.frame.outputs()
    }

    pub(crate) fn frame(&self) -> &Frame {
        &self.frame
    }

    #[cfg(feature = "python")]
    pub(crate) fn points(&self) -> Matrix {
        self.design.clone()
    }
}
