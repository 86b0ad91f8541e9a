//! Limits that the outputs obey. Runs pass as they are, and predictions are clipped.

use crate::Result;
use crate::error::ensure;

/// The least and the greatest value of each output. Either may be infinite.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Bounds {
    pub low: Vec<f64>,
    pub high: Vec<f64>,
}

impl Bounds {
    /// Each end is one value for all the `outputs`, or one for each.
    pub fn new(low: &[f64], high: &[f64], outputs: usize) -> Result<Self> {
        let [low, high] =
            [low, high].map(|end| if end.len() == 1 { end.repeat(outputs) } else { end.to_vec() });
        let bounds = Self { low, high };
        bounds.check(outputs).map(|()| bounds)
    }

    pub fn check(&self, outputs: usize) -> Result<()> {
        ensure!(
            self.low.len() == outputs && self.high.len() == outputs,
            "each end of output_bounds needs one value, or one for each of the {outputs} outputs"
        );
        ensure!(
            self.low.iter().zip(&self.high).all(|(low, high)| low <= high),
            "output_bounds must have low <= high, and no NaN"
        );
        Ok(())
    }

    pub(super) fn clip(&self, row: &mut [f64]) {
        for (l, value) in row.iter_mut().enumerate() {
            *value = value.clamp(self.low[l], self.high[l]);
        }
    }

    /// One where the value `at` lies strictly inside, and otherwise zero.
    pub(super) fn slopes(&self, at: &[f64]) -> Vec<f64> {
        at.iter()
            .enumerate()
            .map(|(l, &value)| f64::from(self.low[l] < value && value < self.high[l]))
            .collect()
    }
}
