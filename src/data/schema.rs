//! What a model remembers of its runs, apart from their values.

use crate::Result;
use crate::error::ensure;

/// The names and shapes of the runs.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Schema {
    pub input_names: Option<Vec<String>>,
    /// The least and the greatest value of each input.
    pub bounds: Vec<(f64, f64)>,
    /// What values each input takes. Empty if all are real numbers.
    pub kinds: Vec<Kind>,
    /// Whether Python returns masked cells in a masked array.
    pub is_masked_array: bool,
    /// The last id in the design, if it was read from files. New runs count on from it.
    pub last_id: Option<String>,
    /// The shape of one run's outputs. Empty for a single number.
    pub output_shape: Vec<usize>,
    pub time: Option<Time>,
    /// The rows given so far, and those among them that were left out, in order.
    pub n_rows: usize,
    pub dropped: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Kind {
    Real,
    Whole,
    /// A category of these levels.
    Codes(Vec<f64>),
    /// A category whose codes are the positions of its words.
    Words(Vec<String>),
}

/// The axis of a run that is time, and the time of each step along it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Time {
    pub axis: usize,
    pub steps: Vec<f64>,
}

impl Time {
    pub fn check(&self, shape: &[usize]) -> Result<()> {
        let Self { axis, steps } = self;
        ensure!(
            shape.get(*axis) == Some(&steps.len()),
            "there are {} times for axis {axis} of a run of shape {shape:?}; give one time for each step",
            steps.len()
        );
        ensure!(
            steps.iter().all(|time| time.is_finite()) && steps.is_sorted_by(|a, b| a < b),
            "time must be finite and increasing; sort it, and the outputs with it"
        );
        Ok(())
    }
}

impl Schema {
    /// Fails unless the fields agree with each other, and with a model of so many inputs and outputs.
    pub fn check(&self, inputs: usize, outputs: usize) -> Result<()> {
        let is_range = |(low, high): &(f64, f64)| low.is_finite() && high.is_finite() && low <= high;
        ensure!(
            self.bounds.len() == inputs && self.bounds.iter().all(is_range),
            "the bounds do not match the inputs"
        );
        ensure!(
            self.input_names.as_ref().is_none_or(|names| names.len() == inputs),
            "the names do not match the inputs"
        );
        let is_sound = |kind: &Kind| match kind {
            Kind::Codes(codes) => !codes.is_empty() && codes.is_sorted_by(|a, b| a < b),
            Kind::Words(words) => !words.is_empty(),
            Kind::Real | Kind::Whole => true,
        };
        ensure!(
            [0, inputs].contains(&self.kinds.len()) && self.kinds.iter().all(is_sound),
            "the kinds do not match the inputs"
        );
        ensure!(size(&self.output_shape) == Some(outputs), "the shape of a run does not match the outputs");
        ensure!(
            self.dropped.is_sorted_by(|a, b| a < b)
                && self.dropped.last().is_none_or(|&last| last < self.n_rows)
                && i64::try_from(self.n_rows).is_ok(),
            "the dropped rows are not valid"
        );
        self.time.as_ref().map_or(Ok(()), |time| time.check(&self.output_shape))
    }
}

/// The values in an array of this shape, unless that overflows.
fn size(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |size, &side| size.checked_mul(side))
}
