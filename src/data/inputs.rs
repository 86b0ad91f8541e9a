//! The user's inputs as a model's: each number on the unit interval, and each category as one indicator a level.

use crate::Result;
use crate::error::ensure;
use crate::numeric::matrix::{Matrix, MatrixRef};

/// A scaled input stops here, which keeps squared distances finite. Every correlation has vanished long before.
pub(crate) const FARTHEST: f64 = 1e100;
/// The indicator of a level that only failed runs have reaches this value, which is far outside the design.
const UNTRIED: f64 = 4.0;

/// One coordinate of a model: `(x[column] − low) / span`, or the same of a level's indicator.
#[derive(Debug, Clone)]
pub(crate) struct Axis {
    pub column: usize,
    pub low: f64,
    pub span: f64,
    pub level: Option<Level>,
}

/// A level of a category, and its neighbours. The first and the last level are their own.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Level {
    pub below: f64,
    pub code: f64,
    pub above: f64,
}

impl Level {
    /// One at this level, and falling straight to zero at its neighbours.
    fn indicator(&self, value: f64) -> f64 {
        let gap = if value < self.code { self.code - self.below } else { self.above - self.code };
        if gap > 0.0 { (1.0 - (value - self.code).abs() / gap).max(0.0) } else { 1.0 }
    }
}

/// The axes of the runs `x`. A constant input has none, so it cannot affect a fit. The `categories` also have the
/// levels of the runs that `failed`.
pub(crate) fn find_axes(x: MatrixRef<'_>, categories: &[usize], failed: MatrixRef<'_>) -> Result<Vec<Axis>> {
    let mut axes = Vec::new();
    for column in 0..x.cols() {
        let (low, high) = x.range(column);
        ensure!(x.rows() == 0 || (high - low).is_finite(), "the range of X overflows; rescale X");
        if !categories.contains(&column) {
            axes.extend((high > low).then_some(Axis { column, low, span: high - low, level: None }));
            continue;
        }
        let codes = codes(x.column(column).chain(failed.column(column)));
        for (k, &code) in codes.iter().enumerate().filter(|_| codes.len() > 1) {
            let level =
                Level { below: codes[k.saturating_sub(1)], code, above: codes[(k + 1).min(codes.len() - 1)] };
            let span = if x.column(column).any(|value| value == code) { 1.0 } else { 1.0 / UNTRIED };
            axes.push(Axis { column, low: 0.0, span, level: Some(level) });
        }
    }
    Ok(axes)
}

/// The distinct `values`, in order.
pub(crate) fn codes(values: impl Iterator<Item = f64>) -> Vec<f64> {
    // Adding zero turns −0 into 0.
    let mut codes: Vec<f64> = values.map(|value| value + 0.0).collect();
    codes.sort_by(f64::total_cmp);
    codes.dedup();
    codes
}

/// The rows of `x` along the `axes`.
pub(crate) fn scale(axes: &[Axis], x: MatrixRef<'_>) -> Matrix {
    Matrix::from_fn(x.rows(), axes.len(), |i, j| {
        let (axis, value) = (&axes[j], x[(i, axes[j].column)]);
        let value = axis.level.map_or(value, |level| level.indicator(value));
        ((value - axis.low) / axis.span).clamp(-FARTHEST, FARTHEST)
    })
}

/// The runs `scaled` in the user's units again, to rounding. Inputs without an axis are `constant`.
pub(crate) fn unscale(axes: &[Axis], scaled: &Matrix, constant: &[f64]) -> Matrix {
    let mut x = Matrix::from_fn(scaled.rows(), constant.len(), |_, column| constant[column]);
    for (run, scaled) in x.iter_mut().zip(scaled.iter()) {
        for (axis, value) in axes.iter().zip(scaled) {
            match axis.level {
                None => run[axis.column] = axis.low + axis.span * value,
                Some(level) if *value > 0.5 => run[axis.column] = level.code,
                Some(_) => {}
            }
        }
    }
    x
}

/// The axes of each input that has any, in order.
pub(crate) fn by_input(axes: &[Axis]) -> impl Iterator<Item = std::ops::Range<usize>> + Clone {
    axes.chunk_by(|a, b| a.column == b.column).scan(0, |first, own| {
        *first += own.len();
        Some(*first - own.len()..*first)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn levels_become_indicators_and_values_between_them_are_shared() {
        let x = Matrix::new(3, 2, vec![1.0, 10.0, 5.0, 30.0, 2.0, 20.0]).unwrap();
        let axes = find_axes(x.view(), &[0], Matrix::zeros(0, 2).view()).unwrap();
        assert_eq!(by_input(&axes).collect::<Vec<_>>(), [0..3, 3..4]);
        assert_eq!(unscale(&axes, &scale(&axes, x.view()), &[0.0; 2]), x);
        let between = Matrix::new(2, 2, vec![2.75, 15.0, -7.0, 10.0]).unwrap();
        assert_eq!(scale(&axes, between.view()).values(), [0.0, 0.75, 0.25, 0.25, 1.0, 0.0, 0.0, 0.0]);
    }
}
