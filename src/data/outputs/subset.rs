//! A model of some of its outputs alone, so that a few gauges do not cost a whole field.

use super::{Link, OutputMap};
use crate::error::ensure;
use crate::{Error, Matrix, Result};

/// The outputs to keep, in rising order.
pub(crate) struct Cells(Vec<usize>);

impl Cells {
    /// Of a value for each output, or of none.
    pub fn values(&self, values: &mut Vec<f64>) {
        if !values.is_empty() {
            *values = self.0.iter().map(|&l| values[l]).collect();
        }
    }

    /// Of a column for each output.
    pub fn columns(&self, matrix: &mut Matrix) {
        *matrix = Matrix::from_fn(matrix.rows(), self.0.len(), |i, k| matrix[(i, self.0[k])]);
    }

    /// Of a row for each output.
    pub fn rows(&self, matrix: &mut Matrix) {
        *matrix = matrix.select(&self.0);
    }

    /// What an output is now called, if it is kept.
    pub fn place(&self, output: usize) -> Option<usize> {
        self.0.binary_search(&output).ok()
    }

    pub fn list(&self) -> &[usize] {
        &self.0
    }
}

impl OutputMap {
    /// Keeps these outputs, none of them masked. Returns the fitted ones that they need, or `None` for all.
    pub fn keep_outputs(&mut self, outputs: &[usize]) -> Result<Option<Cells>> {
        ensure!(outputs.is_sorted_by(|a, b| a < b), "the outputs to keep must be in rising order");
        let mut cells = Some(Cells(outputs.to_vec()));
        for link in &mut self.links {
            let Some(own) = &mut cells else { break };
            let vectors = match link {
                Link::Bounds(bounds) => vec![&mut bounds.low, &mut bounds.high],
                Link::Power(power) => vec![&mut power.shift, &mut power.noise],
                Link::Scaling(scaling) => vec![&mut scaling.centre, &mut scaling.scale],
                Link::Root(root) => vec![&mut root.floor, &mut root.centre],
                Link::Mask(mask) => {
                    let places: Option<_> = own.0.iter().map(|l| mask.kept.binary_search(l).ok()).collect();
                    own.0 = places.ok_or_else(|| Error::Invalid("an output to keep is masked".into()))?;
                    vec![]
                }
                Link::Compression(compression) => {
                    own.columns(&mut compression.directions);
                    own.values(&mut compression.centre);
                    own.values(&mut compression.scale);
                    own.values(&mut compression.residual);
                    cells = None;
                    continue;
                }
            };
            vectors.into_iter().for_each(|values| own.values(values));
        }
        self.links.retain(|link| !matches!(link, Link::Mask(_)));
        Ok(cells)
    }
}
