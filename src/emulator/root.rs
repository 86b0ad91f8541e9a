//! The fourth root of each output's height above its floor.
//!
//! Concentrations, counts and flows are products of their inputs' effects, so they are skewed, and their roots are
//! far smoother. The floor is taken from the runs, so that adding a constant to an output changes nothing.

use serde::{Deserialize, Serialize};

use crate::Matrix;

/// How far the floor lies below an output's least value, as a share of the way from that to its mean.
pub(super) const MARGINS: [f64; 2] = [0.02, 0.4];
/// Outputs that are less skewed than this gain nothing.
const LEAST_SKEW: f64 = 0.3;

/// `z = (sign·y − floor)^¼ − centre`, for each output.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Root {
    margin: f64,
    /// One if the long tail points up, and minus one if down.
    sign: f64,
    floor: Vec<f64>,
    centre: Vec<f64>,
}

/// The side of the long tail of centred outputs, if they have one. Each output counts by its variance.
pub(super) fn tail(y: &Matrix) -> Option<f64> {
    let [mut squares, mut cubes] = [(); 2].map(|()| vec![0.0; y.cols()]);
    for row in y.iter() {
        for (l, value) in row.iter().enumerate() {
            squares[l] += value * value / y.rows() as f64;
            cubes[l] += value * value * value / y.rows() as f64;
        }
    }
    let weighted: f64 =
        cubes.iter().zip(&squares).map(|(cube, square)| cube / square.sqrt().max(1e-100)).sum();
    (weighted.abs() > LEAST_SKEW * squares.iter().sum::<f64>()).then(|| weighted.signum())
}

impl Root {
    /// The map for these runs.
    pub fn fit(y: &Matrix, sign: f64, margin: f64) -> Self {
        let mean = |values: &Matrix, l: usize| values.column(l).sum::<f64>() / y.rows() as f64;
        let floor_of = |l: usize| {
            let least = y.column(l).map(|value| sign * value).fold(f64::INFINITY, f64::min);
            least - margin * (sign * mean(y, l) - least).max(0.0)
        };
        let floor = (0..y.cols()).map(floor_of).collect();
        let uncentred = Self { margin, sign, floor, centre: vec![0.0; y.cols()] };
        let roots = uncentred.apply(y);
        Self { centre: (0..y.cols()).map(|l| mean(&roots, l)).collect(), ..uncentred }
    }

    /// This map, or a new one if the runs reach below its floor.
    pub fn covering(&self, y: &Matrix) -> Self {
        let is_below =
            |row: &[f64]| row.iter().zip(&self.floor).any(|(value, floor)| self.sign * value < *floor);
        if y.iter().any(is_below) { Self::fit(y, self.sign, self.margin) } else { self.clone() }
    }

    /// The roots of runs that lie above the floor.
    pub fn apply(&self, y: &Matrix) -> Matrix {
        Matrix::from_fn(y.rows(), y.cols(), |i, l| {
            (self.sign * y[(i, l)] - self.floor[l]).sqrt().sqrt() - self.centre[l]
        })
    }

    /// Turns rows of roots back into outputs.
    pub fn undo(&self, values: &mut [f64]) {
        for (value, (floor, centre)) in values.iter_mut().zip(self.floor.iter().zip(&self.centre).cycle()) {
            *value = self.sign * (floor + (*value + centre).max(0.0).powi(4));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roots_of_either_tail_are_symmetric_and_come_back() {
        for sign in [1.0, -1.0] {
            // The second output is constant, and the first has a mean of zero.
            let y = Matrix::from_fn(101, 2, |i, l| {
                if l == 0 { sign * ((i as f64 / 100.0).powi(4) - 0.203) } else { 0.0 }
            });
            assert_eq!(tail(&y), Some(sign));
            let root = Root::fit(&y, sign, 0.0);
            let mut values = root.apply(&y);
            assert_eq!(root.covering(&y), root);
            assert_ne!(root.covering(&Matrix::from_fn(101, 2, |i, l| y[(i, l)] - sign)), root);
            assert_eq!(tail(&values), None);
            root.undo(values.values_mut());
            assert!((values.faer() - y.faer()).norm_max() < 1e-14);
        }
    }
}
