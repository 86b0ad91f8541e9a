//! A jet is a vector with its derivatives by each input: a matrix of the values above one row for each input.
//!
//! A linear map acts on all its rows alike, and a constant is added to the first alone.

use super::lanes::add_scaled;
use super::matrix::Matrix;

/// The jet of `f(g(x))`, from that of `f` by its own arguments and that of `g`.
pub(crate) fn chain(outer: &Matrix, inner: &Matrix) -> Matrix {
    let mut jet = Matrix::zeros(inner.rows(), outer.cols());
    jet.row_mut(0).copy_from_slice(outer.row(0));
    for i in 1..inner.rows() {
        for (j, &slope) in inner.row(i).iter().enumerate().filter(|(_, slope)| **slope != 0.0) {
            add_scaled(jet.row_mut(i), slope, outer.row(1 + j));
        }
    }
    jet
}

/// Applies to each column j a function that gives its value and its slope.
pub(crate) fn map(jet: &Matrix, function: impl Fn(usize, f64) -> (f64, f64)) -> Matrix {
    let mut mapped = jet.clone();
    for j in 0..jet.cols() {
        let (value, slope) = function(j, jet[(0, j)]);
        mapped[(0, j)] = value;
        (1..jet.rows()).for_each(|i| mapped[(i, j)] *= slope);
    }
    mapped
}
