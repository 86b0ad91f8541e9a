//! A safeguarded Newton method inside a box.
//!
//! The objective supplies a positive semi-definite curvature where it has one; a secant update corrects it
//! along the last step. Without one, the updates accumulate and this is projected BFGS. Steps are capped in
//! length, projected on the box and shortened until the value falls.

use super::cholesky::Cholesky;
use super::lanes::dot;
use super::matrix::Matrix;
use crate::{Job, Result};

/// A function to minimise. Derivatives are asked for only at the point whose value was asked for last.
pub(crate) trait Objective {
    /// The value at `x`, or `None` where it does not exist.
    fn value(&mut self, x: &[f64]) -> Result<Option<f64>>;

    /// Writes the gradient. Returns true if it also wrote a curvature, and otherwise leaves that alone.
    fn derivatives(&mut self, gradient: &mut [f64], curvature: &mut Matrix) -> Result<bool>;

    /// How far rounding may have moved the last value. Smaller gains are not worth a step.
    fn rounding(&self) -> f64 {
        0.0
    }

    /// The least that a supplied curvature is multiplied by, where the last step showed it to be too large.
    fn least_scale(&self) -> f64 {
        1.0
    }
}

/// When to stop.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stop {
    /// Stop once a step is expected to lower the value by less than this.
    pub tolerance: f64,
    pub iterations: usize,
}

/// No coordinate moves further in one step. Callers use logarithms, for which this is a factor of 7.
const LONGEST_STEP: f64 = 2.0;
/// A step must gain this share of what its slope promises: the customary value in Armijo's rule.
const SUFFICIENT: f64 = 1e-4;
/// One that does not is shortened by this factor, until it is about a five-thousandth of what it was.
const BACKTRACK: f64 = 0.3;
const MOST_TRIALS: usize = 8;

/// Moves `x` to a local minimum within `bounds` and returns the value there, which is also where the
/// objective was last evaluated. `None` if the objective does not exist at the start.
pub(crate) fn minimize(
    objective: &mut impl Objective,
    x: &mut [f64],
    bounds: &[(f64, f64)],
    stop: Stop,
    job: &Job,
) -> Result<Option<f64>> {
    let n = x.len();
    x.iter_mut().zip(bounds).for_each(|(x, &(low, high))| *x = x.max(low).min(high));
    let Some(mut value) = objective.value(x)? else { return Ok(None) };
    let [mut gradient, mut change, mut moved, mut step, mut trial] = [(); 5].map(|()| vec![0.0; n]);
    let mut curvature = Matrix::from_fn(n, n, |i, j| f64::from(i == j));
    let mut factor = Cholesky::default();

    for iteration in 0..if n == 0 { 0 } else { stop.iterations } {
        job.check()?;
        change.copy_from_slice(&gradient);
        let supplied = objective.derivatives(&mut gradient, &mut curvature)?;
        if iteration > 0 {
            (0..n).for_each(|i| change[i] = gradient[i] - change[i]);
            if !supplied && iteration == 1 && dot(&moved, &change) > 0.0 {
                let scale = dot(&moved, &change) / dot(&moved, &moved);
                (0..n).for_each(|i| curvature[(i, i)] = scale);
            }
            secant_update(&mut curvature, &moved, &change, objective.least_scale(), &mut step);
        }
        let pinned =
            |i: usize| x[i] <= bounds[i].0 && gradient[i] > 0.0 || x[i] >= bounds[i].1 && gradient[i] < 0.0;
        if !newton_step(&curvature, &gradient, pinned, &mut factor, &mut step, job)? {
            break;
        }
        let stop = Stop { tolerance: stop.tolerance.max(objective.rounding()), ..stop };
        if -0.5 * dot(&gradient, &step) < stop.tolerance {
            break;
        }

        let (mut length, mut accepted) = (1.0, None);
        for _ in 0..MOST_TRIALS {
            for i in 0..n {
                trial[i] = (x[i] + length * step[i]).max(bounds[i].0).min(bounds[i].1);
                moved[i] = trial[i] - x[i];
            }
            let expected = dot(&gradient, &moved).min(0.0);
            accepted = objective.value(&trial)?.filter(|&new| new < value + SUFFICIENT * expected);
            length *= BACKTRACK;
            if accepted.is_some() || -length * dot(&gradient, &step) < stop.tolerance {
                break;
            }
        }
        let Some(lower) = accepted else { return objective.value(x) };
        x.copy_from_slice(&trial);
        let gain = std::mem::replace(&mut value, lower) - lower;
        // Newton gains shrink fast, so after a small one the next is not worth its derivatives.
        if supplied && gain < 3.0 * stop.tolerance {
            break;
        }
    }
    Ok(Some(value))
}

/// Makes `B·s = y` by a BFGS update, with Powell's damping to keep `B` positive definite.
/// First `B` shrinks as a whole towards the curvature along `s` (Oren and Luenberger, 1974).
fn secant_update(b: &mut Matrix, s: &[f64], y: &[f64], least_scale: f64, bs: &mut [f64]) {
    (0..s.len()).for_each(|i| bs[i] = dot(b.row(i), s));
    let (sbs, sy) = (dot(s, bs), dot(s, y));
    if !(sbs > 0.0 && sy.is_finite()) {
        return;
    }
    let scale = if sy > 0.0 { (sy / sbs).max(least_scale).min(1.0) } else { 1.0 };
    b.values_mut().iter_mut().chain(&mut *bs).for_each(|value| *value *= scale);
    let sbs = scale * sbs;
    // Powell's rule: the curvature along the step keeps at least a fifth of what it was.
    let share = if sy < 0.2 * sbs { 0.8 * sbs / (sbs - sy) } else { 1.0 };
    let damped = |i: usize| share * y[i] + (1.0 - share) * bs[i];
    for i in 0..s.len() {
        for j in 0..s.len() {
            b[(i, j)] += damped(i) * damped(j) / sy.max(0.2 * sbs) - bs[i] * bs[j] / sbs;
        }
    }
}

/// Solves `(B + λI)·step = −gradient` over the free coordinates, raising λ until the step is short enough.
fn newton_step(
    curvature: &Matrix,
    gradient: &[f64],
    pinned: impl Fn(usize) -> bool,
    factor: &mut Cholesky,
    step: &mut [f64],
    job: &Job,
) -> Result<bool> {
    let n = gradient.len();
    let steepest = (0..n).filter(|&i| !pinned(i)).fold(0.0, |most, i| gradient[i].abs().max(most));
    // λ starts negligible, and forty fourfold rises take it past any gradient.
    let mut ridge = 1e-10;
    for _ in 0..40 {
        let system = factor.prepare(n);
        for i in 0..n {
            for j in i..n {
                system[(i, j)] = if pinned(i) || pinned(j) { f64::from(i == j) } else { curvature[(i, j)] };
            }
            system[(i, i)] += ridge;
            step[i] = if pinned(i) { 0.0 } else { -gradient[i] };
        }
        if factor.decompose(job)? {
            factor.solve(step);
            if step.iter().all(|length| length.abs() <= LONGEST_STEP) {
                return Ok(true);
            }
        }
        ridge = (4.0 * ridge).max(0.01 * steepest);
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Rosenbrock([f64; 2]);

    impl Objective for Rosenbrock {
        fn value(&mut self, x: &[f64]) -> Result<Option<f64>> {
            self.0.copy_from_slice(x);
            Ok(Some((1.0 - x[0]).powi(2) + 100.0 * (x[1] - x[0] * x[0]).powi(2)))
        }

        fn derivatives(&mut self, gradient: &mut [f64], _: &mut Matrix) -> Result<bool> {
            let [a, b] = self.0;
            gradient.copy_from_slice(&[2.0 * (a - 1.0) - 400.0 * a * (b - a * a), 200.0 * (b - a * a)]);
            Ok(false)
        }
    }

    #[test]
    fn finds_free_and_bounded_minima() {
        for (high, expected) in [(5.0, [1.0, 1.0]), (0.5, [0.5, 0.25])] {
            let (mut x, stop) = ([-1.2, 1.0], Stop { tolerance: 1e-16, iterations: 200 });
            minimize(&mut Rosenbrock([0.0; 2]), &mut x, &[(-5.0, high), (-5.0, 5.0)], stop, &Job::new(1))
                .unwrap();
            assert!((x[0] - expected[0]).abs() + (x[1] - expected[1]).abs() < 1e-5, "{x:?}");
        }
    }
}
