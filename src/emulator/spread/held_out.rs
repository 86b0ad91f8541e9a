//! Some held-out runs that a model keeps. As made-up measurements, they show how far to trust a calibration.

use crate::Matrix;
use crate::emulator::tuning::TUNING;

/// A row for each run, in the model's units. Releases before 0.3.0 kept none.
#[derive(Debug, Clone, Default)]
pub(crate) struct HeldOut {
    pub points: Matrix,
    pub errors: Matrix,
    /// The standard deviations that the widths gave those errors.
    pub deviations: Matrix,
}

impl HeldOut {
    pub fn empty(inputs: usize, outputs: usize) -> Self {
        let [points, errors, deviations] = [inputs, outputs, outputs].map(|cols| Matrix::zeros(0, cols));
        Self { points, errors, deviations }
    }

    /// Keeps the run `index` of `count`, if it is one of an evenly spaced few.
    pub fn offer(
        &mut self,
        (index, count): (usize, usize),
        point: &[f64],
        errors: &[f64],
        deviations: &[f64],
    ) {
        let (fewest, most) = TUNING.held_out_runs;
        let wanted = (TUNING.held_out_values / errors.len()).clamp(fewest, most);
        if index * wanted >= self.points.rows() * count {
            self.points.push(point);
            self.errors.push(errors);
            self.deviations.push(deviations);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_runs_are_all_kept_and_many_are_thinned_evenly() {
        let most = TUNING.held_out_runs.1;
        for (count, kept, step) in [(10, 10, 1), (3 * most, most, 3)] {
            let mut held = HeldOut::empty(1, 1);
            (0..count).for_each(|i| held.offer((i, count), &[i as f64], &[0.0], &[1.0]));
            assert_eq!(held.points.values(), (0..kept).map(|k| (k * step) as f64).collect::<Vec<_>>());
        }
    }
}
