//! A monotone map of the unit interval with one parameter: `w(u) = ln(1 + (e^κ − 1)·u) / κ`.
//!
//! κ = 0 is the identity. κ > 0 stretches the low end, and for an input that spans a ratio of e^κ it is
//! exactly the logarithm. κ < 0 stretches the high end. Outside [0, 1] the map goes on in a straight line.

use crate::numeric::matrix::{Matrix, MatrixRef};

/// Below this |κ| the closed forms cancel, and a series serves.
const NEARLY_STRAIGHT: f64 = 1e-5;

/// `w(u)` and `dw/du`.
pub(crate) fn map(u: f64, kappa: f64) -> (f64, f64) {
    if kappa < 0.0 {
        let (mirrored, slope) = map(1.0 - u, -kappa);
        return (1.0 - mirrored, slope);
    }
    if kappa == 0.0 {
        return (u, 1.0);
    }
    let (inside, growth) = (u.clamp(0.0, 1.0), kappa.exp_m1());
    let slope = growth / (kappa * (1.0 + growth * inside));
    ((growth * inside).ln_1p() / kappa + slope * (u - inside), slope)
}

/// The `u` in [0, 1] that maps to `w`.
pub(crate) fn unmap(w: f64, kappa: f64) -> f64 {
    match kappa {
        0.0 => w,
        ..0.0 => 1.0 - unmap(1.0 - w, -kappa),
        _ => (kappa * w).exp_m1() / kappa.exp_m1(),
    }
}

/// `dw/dκ`, for `u` in [0, 1].
pub(crate) fn sensitivity(u: f64, kappa: f64) -> f64 {
    if kappa.abs() < NEARLY_STRAIGHT {
        return 0.5 * u * (1.0 - u);
    }
    if kappa < 0.0 {
        return sensitivity(1.0 - u, -kappa);
    }
    (kappa.exp() * u / (1.0 + kappa.exp_m1() * u) - map(u, kappa).0) / kappa
}

/// Warps each column by its own κ. No parameters at all means no warp.
pub(crate) fn apply(x: MatrixRef<'_>, kappas: &[f64]) -> Matrix {
    Matrix::from_fn(x.rows(), x.cols(), |i, j| {
        kappas.get(j).map_or(x[(i, j)], |&kappa| map(x[(i, j)], kappa).0)
    })
}

/// [`apply`] for the jet of one point.
pub(crate) fn jet(point: &Matrix, kappas: &[f64]) -> Matrix {
    crate::numeric::jet::map(point, |j, u| map(u, kappas.get(j).copied().unwrap_or(0.0)))
}
