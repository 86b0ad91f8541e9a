//! How the errors at different outputs go together.

use crate::basis::principal_curves;
use crate::numeric::TINY;
use crate::numeric::dense::product;
use crate::numeric::vectors::squares;
use crate::{Job, Matrix, Result};

/// The most patterns of correlated error. Each adds a whole run of values to every covariance.
const PATTERNS: usize = 32;

/// A correlation matrix of low rank plus a diagonal, from rows of scaled errors.
pub(super) fn correlate(scaled: &Matrix, job: &Job) -> Result<(Matrix, Vec<f64>)> {
    let leading = |rows: &Matrix| principal_curves(rows, job).map(|all| all.chunk(0, PATTERNS).copied());
    // Patterns explain the runs that they came from too well, so measure what they miss on other runs.
    let split = scaled.rows() - scaled.rows().div_ceil(5);
    let (seen, unseen) = (scaled.slice(0..split).copied(), scaled.slice(split..scaled.rows()));
    let caught = squares(product(unseen.faer(), leading(&seen)?.faer().transpose(), job)?.values());
    let missed = (1.0 - caught / squares(unseen.values()).max(TINY)).clamp(1e-3, 1.0);

    let mut patterns = leading(scaled)?;
    let scores = product(patterns.faer(), scaled.faer().transpose(), job)?;
    for (k, scores) in scores.iter().enumerate() {
        let size = squares(scores).sqrt();
        patterns.row_mut(k).iter_mut().for_each(|value| *value *= size);
    }
    let alone = (0..scaled.cols()).map(|l| {
        let [shared, total] = [&patterns, scaled].map(|matrix| matrix.column(l).map(|v| v * v).sum::<f64>());
        let share = if shared > 0.0 { (shared / total).min(1.0 - missed) } else { 0.0 };
        (0..patterns.rows()).for_each(|k| patterns[(k, l)] *= (share / shared.max(TINY)).sqrt());
        1.0 - share
    });
    let alone = alone.collect();
    Ok((patterns, alone))
}
