//! The map between the user's units and the model's: inputs on the unit cube, outputs centred and of size one.

use serde::{Deserialize, Serialize};

use super::{Channels, check_finite};
use crate::Result;
use crate::error::ensure;
use crate::numeric::matrix::{Matrix, MatrixRef};

/// Beyond this size, variances overflow.
const LARGEST: f64 = 1e150;

/// One input that varies: `(x[column] − low) / span`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Axis {
    pub column: usize,
    pub low: f64,
    pub span: f64,
}

/// The units of a model. A constant input has no axis, so it cannot affect the fit.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Frame {
    pub inputs: usize,
    pub axes: Vec<Axis>,
    pub centre: Vec<f64>,
    pub scale: Vec<f64>,
}

impl Frame {
    /// The frame that leaves the data as it is.
    pub fn identity(inputs: usize, outputs: usize) -> Self {
        let axes = (0..inputs).map(|column| Axis { column, low: 0.0, span: 1.0 }).collect();
        Self { inputs, axes, centre: vec![0.0; outputs], scale: vec![1.0; outputs] }
    }

    /// The frame of the given rows of the data.
    pub fn new(x: MatrixRef<'_>, y: MatrixRef<'_>, rows: &[usize], channels: &Channels) -> Result<Self> {
        let axes: Vec<Axis> = (0..x.cols())
            .map(|column| {
                let low = x.column(column).fold(f64::INFINITY, f64::min);
                Axis { column, low, span: x.column(column).fold(low, f64::max) - low }
            })
            .filter(|axis| axis.span > 0.0)
            .collect();
        ensure!(axes.iter().all(|axis| axis.span.is_finite()), "the range of X overflows; rescale X");
        let (centre, spread) = moments(y, rows)?;
        Ok(Self { inputs: x.cols(), axes, scale: channels.scales(&centre, &spread)?, centre })
    }

    pub fn outputs(&self) -> usize {
        self.centre.len()
    }

    /// Fails unless `x` holds finite inputs of the right width.
    pub fn check_inputs(&self, x: MatrixRef<'_>) -> Result<()> {
        ensure!(
            x.cols() == self.inputs,
            "X has {} columns, but the model was fitted on {}",
            x.cols(),
            self.inputs
        );
        check_finite(x, "X")
    }

    /// Fails unless further runs have the shapes of the first.
    pub fn check_runs(&self, x: MatrixRef<'_>, y: MatrixRef<'_>) -> Result<()> {
        ensure!(
            y.cols() == self.outputs(),
            "Y has {} outputs, but the model was fitted on {}",
            y.cols(),
            self.outputs()
        );
        self.check_inputs(x)
    }

    pub fn scale_inputs(&self, x: MatrixRef<'_>) -> Matrix {
        Matrix::from_fn(x.rows(), self.axes.len(), |i, j| {
            let axis = &self.axes[j];
            // The cap keeps squared distances finite; every correlation has vanished long before it.
            ((x[(i, axis.column)] - axis.low) / axis.span).clamp(-1e100, 1e100)
        })
    }

    pub fn scale_output(&self, y: &[f64], out: &mut [f64]) {
        for (l, out) in out.iter_mut().enumerate() {
            *out = (y[l] - self.centre[l]) / self.scale[l];
        }
    }

    /// Spreads one value for each axis over the user's columns, with `absent` for the constant ones.
    pub fn by_column(&self, values: &[f64], absent: f64) -> Vec<f64> {
        let mut spread = vec![absent; self.inputs];
        self.axes.iter().zip(values).for_each(|(axis, &value)| spread[axis.column] = value);
        spread
    }
}

/// The mean and standard deviation of each output. A constant output gives its value and zero exactly.
fn moments(y: MatrixRef<'_>, rows: &[usize]) -> Result<(Vec<f64>, Vec<f64>)> {
    let (first, count) = (y.row(rows[0]), rows.len() as f64);
    let [mut centre, mut reach, mut squares] = [(); 3].map(|()| vec![0.0f64; y.cols()]);
    for &i in rows {
        for (l, (value, first)) in y.row(i).iter().zip(first).enumerate() {
            centre[l] += value - first;
            reach[l] = reach[l].max((value - first).abs());
        }
    }
    ensure!(reach.iter().all(|&reach| reach < LARGEST), "Y varies by more than {LARGEST:e}; rescale Y");
    centre.iter_mut().zip(first).for_each(|(centre, first)| *centre = first + *centre / count);
    let shrink: Vec<f64> = reach.iter().map(|reach| 1.0 / reach.max(1e-300)).collect();
    for &i in rows {
        for (l, value) in y.row(i).iter().enumerate() {
            squares[l] += ((value - centre[l]) * shrink[l]).powi(2);
        }
    }
    Ok((centre, squares.iter().zip(&reach).map(|(sum, reach)| reach * (sum / count).sqrt()).collect()))
}
