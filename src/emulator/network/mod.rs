//! Small networks of SiLU units, `z/(1 + e⁻ᶻ)`: trained in single precision, and evaluated in double.
//!
//! A network is its layers, each (outputs, inputs + 1) with the bias in the last column.

mod soap;
mod train;

pub(super) use train::{Examples, REPORT_EVERY, Schedule, train};

use crate::numeric::elementary::exp;
use crate::numeric::lanes::{Lanes, Strip, WIDE, multiply};
use crate::numeric::random::Random;
use crate::numeric::simd::dispatch;
use crate::{Matrix, MatrixRef};

/// A layer before training. A `spread` of one keeps the size of the signal (He et al., 2015).
pub(super) fn layer(inputs: usize, outputs: usize, spread: f64, random: &mut Random) -> Matrix {
    let spread = spread * (2.0 / inputs as f64).sqrt();
    Matrix::from_fn(inputs + 1, outputs, |j, _| if j < inputs { spread * random.normal() } else { 0.0 })
        .transposed()
}

/// Inputs on the unit cube as a network takes them: warped, centred, and multiplied by a gain.
pub(super) fn encode(x: MatrixRef<'_>, warp: &[f64], gain: &[f64]) -> Matrix {
    // Far outside the design a network only continues straight lines, so stop before they overflow.
    let centred =
        |i: usize, j: usize| (crate::kernel::warp::map(x[(i, j)], warp[j]).0 - 0.5).clamp(-1e6, 1e6);
    Matrix::from_fn(x.rows(), x.cols(), |i, j| gain[j] * centred(i, j))
}

/// Takes the inputs in `values`, a case in each lane. Leaves the outputs there, and the last hidden layer in
/// `hidden`.
pub(super) fn forward(layers: &[Matrix], [hidden, values]: &mut [Vec<Strip>; 2]) {
    for (index, layer) in layers.iter().enumerate() {
        std::mem::swap(hidden, values);
        hidden.push(Lanes([1.0; WIDE]));
        multiply(layer, hidden, values);
        hidden.pop();
        if index + 1 < layers.len() {
            dispatch!(F => for strip in values.iter_mut() {
                for z in strip.iter_mut() {
                    *z /= 1.0 + exp::<F>(if *z > -300.0 { -*z } else { 300.0 });
                }
            });
        }
    }
}
