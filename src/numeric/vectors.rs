//! Sums and orders of plain slices.

use std::cmp::Ordering;

use super::lanes::dot;

/// `Σ aᵢ²`.
pub(crate) fn squares(values: &[f64]) -> f64 {
    dot(values, values)
}

/// `Σ (aᵢ − bᵢ)²` for one pair. Many points at once go through the lanes of `kernel::Points`.
#[inline]
pub(crate) fn squared_gap(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// The lexicographic order of finite points, in which the two zeros are equal.
pub(crate) fn compare(a: &[f64], b: &[f64]) -> Ordering {
    a.partial_cmp(b).unwrap_or(Ordering::Equal)
}

/// The quantile with linear interpolation between order statistics. Reorders `values`.
pub(crate) fn quantile(values: &mut [f64], level: f64) -> f64 {
    let position = level * (values.len() - 1) as f64;
    let (_, &mut below, rest) = values.select_nth_unstable_by(position as usize, f64::total_cmp);
    let above = rest.iter().copied().reduce(f64::min).unwrap_or(below);
    below + position.fract() * (above - below)
}
