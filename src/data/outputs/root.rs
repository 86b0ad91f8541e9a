//! The fourth root of each output's height above its floor.
//!
//! Concentrations, counts and flows are products of their inputs' effects, so they are skewed, and their roots are
//! far smoother. The floor is taken from the runs, so that adding a constant to an output changes nothing.

use crate::Matrix;

/// How far the floor lies below an output's least value, as a share of the way from that to its mean. A
/// close floor straightens more and a far one is safer, so both are tried.
pub(crate) const MARGINS: [f64; 2] = [0.02, 0.4];
/// Outputs that are less skewed than this gain nothing.
const LEAST_SKEW: f64 = 0.3;

/// Two square roots make the fourth root.
const SQUARE_ROOTS: u32 = 2;

/// `z = (sign·y − floor)^(1/p) − centre` for each output, where `p = 2^square_roots`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Root {
    pub square_roots: u32,
    pub margin: f64,
    /// One if the long tail points up, and minus one if down.
    pub sign: f64,
    pub floor: Vec<f64>,
    pub centre: Vec<f64>,
}

/// The side of the long tail of centred outputs, if they have one. Each output counts by its variance.
pub(crate) fn tail(y: &Matrix) -> Option<f64> {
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
        let uncentred = Self { square_roots: SQUARE_ROOTS, margin, sign, floor, centre: vec![0.0; y.cols()] };
        let mut roots = y.clone();
        roots.iter_mut().for_each(|row| uncentred.apply(row));
        Self { centre: (0..y.cols()).map(|l| mean(&roots, l)).collect(), ..uncentred }
    }

    /// This map, or a new one if the runs reach below its floor.
    pub fn covering(&self, y: &Matrix) -> Self {
        let is_below =
            |row: &[f64]| row.iter().zip(&self.floor).any(|(value, floor)| self.sign * value < *floor);
        if y.iter().any(is_below) { Self::fit(y, self.sign, self.margin) } else { self.clone() }
    }

    /// Turns a run into its roots. What lies below the floor counts as on it.
    pub(super) fn apply(&self, row: &mut [f64]) {
        for (l, value) in row.iter_mut().enumerate() {
            let height = (self.sign * *value - self.floor[l]).max(0.0);
            *value = (0..self.square_roots).fold(height, |root, _| root.sqrt()) - self.centre[l];
        }
    }

    pub(super) fn restore(&self, row: &mut [f64]) {
        row.iter_mut().zip(&self.centre).for_each(|(value, centre)| *value = (*value + centre).max(0.0));
        (0..self.square_roots).for_each(|_| row.iter_mut().for_each(|value| *value *= *value));
        row.iter_mut().zip(&self.floor).for_each(|(value, floor)| *value = self.sign * (floor + *value));
    }

    /// `dy/dz` at the roots `at`.
    pub(super) fn slopes(&self, at: &[f64]) -> Vec<f64> {
        let power = 1 << self.square_roots;
        let slope = |(z, centre): (&f64, &f64)| f64::from(power) * (z + centre).max(0.0).powi(power - 1);
        at.iter().zip(&self.centre).map(|pair| self.sign * slope(pair)).collect()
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
            let mut values = y.clone();
            values.iter_mut().for_each(|row| root.apply(row));
            assert_eq!(root.covering(&y), root);
            assert_ne!(root.covering(&Matrix::from_fn(101, 2, |i, l| y[(i, l)] - sign)), root);
            assert_eq!(tail(&values), None);
            values.iter_mut().for_each(|row| root.restore(row));
            assert!((values.faer() - y.faer()).norm_max() < 1e-14);
        }
    }
}
