//! The regression of error sizes on their clues, and the Student-t that makes its intervals hold.

use crate::numeric::lanes::dot;
use crate::numeric::newton::{Objective, Stop, minimize};
use crate::numeric::vectors::quantile;
use crate::{Job, Matrix, Result};

pub(super) const CLUES: usize = 5;

/// One; then the logs of the neighbours' error at this output over the typical error there, of that typical
/// error, of the neighbours' error over all outputs, and of a GP's variance at the target.
pub(super) type Clues = [f64; CLUES];

/// The prior mean and the range of each coefficient. No clue may work the wrong way, and the spread must
/// shrink towards a training run.
const PRIOR: Clues = [0.0, 0.7, 1.0, 0.0, 0.3];
const BOUNDS: [(f64, f64); CLUES] = [(-60.0, 60.0), (0.0, 1.3), (0.3, 1.3), (-0.7, 1.0), (0.1, 0.75)];
/// The prior counts as this many runs.
const PRIOR_RUNS: f64 = 10.0;
/// The fit assumes these degrees of freedom, which makes it robust.
const ROBUST: f64 = 4.0;

/// Degrees of freedom, and the half-widths of the 50% and 95% intervals of a Student-t of scale one.
const STUDENT: [[f64; 3]; 10] = [
    [2.3, 0.7958, 3.8072],
    [2.6, 0.7803, 3.4782],
    [3.0, 0.7649, 3.1824],
    [3.5, 0.7509, 2.9401],
    [4.0, 0.7407, 2.7764],
    [5.0, 0.7267, 2.5706],
    [7.0, 0.7111, 2.3646],
    [10.0, 0.6998, 2.2281],
    [20.0, 0.6870, 2.0860],
    [100.0, 0.6770, 1.9840],
];

pub(super) struct Widths {
    /// Of the log standard deviation.
    pub coefficients: Clues,
    pub freedom: f64,
    pub coverage: [f64; 2],
}

/// Fits to `(clues, size of the error)` from this many held-out `runs`.
pub(super) fn fit(cases: &[(Clues, f64)], runs: usize, job: &Job) -> Result<Widths> {
    let ratios =
        |at: &Clues| cases.iter().map(|(clues, size)| size / dot(clues, at).exp()).collect::<Vec<_>>();
    let mut at = PRIOR;
    at[0] = quantile(&mut ratios(&at), 0.5).ln();
    let mut regression = Regression { cases, pull: PRIOR_RUNS / runs as f64, at };
    minimize(&mut regression, &mut at, &BOUNDS, Stop { tolerance: 1e-6, iterations: 50 }, job)?;

    // Few runs are likely to have missed the worst cases, so aim a little higher, as conformal prediction does.
    let mut ratios = ratios(&at);
    let [half, most] = [0.5, 0.95 + 0.5 / (runs as f64 + 10.0)].map(|level| quantile(&mut ratios, level));
    let misfit = |row: &&[f64; 3]| (row[2] / row[1] * half / most).ln().abs();
    let [freedom, narrow, wide] =
        *STUDENT.iter().min_by(|a, b| misfit(a).total_cmp(&misfit(b))).unwrap_or(&STUDENT[0]);
    // Where even the heaviest tail is too light, lean towards the 95% interval.
    let scale = (half / narrow).powf(0.3) * (most / wide).powf(0.7);
    let coverage = [narrow, wide].map(|reach| {
        ratios.iter().filter(|&&ratio| ratio <= scale * reach).count() as f64 / cases.len() as f64
    });
    at[0] += scale.ln() + 0.5 * (freedom / (freedom - 2.0)).ln();
    Ok(Widths { coefficients: at, freedom, coverage })
}

/// Minus the mean log density of the errors under a Student-t, which is convex in the coefficients.
struct Regression<'a> {
    cases: &'a [(Clues, f64)],
    pull: f64,
    at: Clues,
}

impl Objective for Regression<'_> {
    fn value(&mut self, at: &[f64]) -> Result<Option<f64>> {
        self.at.copy_from_slice(at);
        let density = |(clues, size): &(Clues, f64)| {
            let log_scale = dot(clues, at);
            log_scale + 0.5 * (ROBUST + 1.0) * ((size / log_scale.exp()).powi(2) / ROBUST).ln_1p()
        };
        let prior: f64 = (1..CLUES).map(|k| 0.5 * self.pull * (at[k] - PRIOR[k]).powi(2)).sum();
        let value = self.cases.iter().map(density).sum::<f64>() / self.cases.len() as f64 + prior;
        Ok(value.is_finite().then_some(value))
    }

    fn derivatives(&mut self, gradient: &mut [f64], curvature: &mut Matrix) -> Result<bool> {
        *curvature = Matrix::from_fn(CLUES, CLUES, |a, b| f64::from(a == b && a > 0) * self.pull);
        (0..CLUES).for_each(|k| gradient[k] = curvature[(k, k)] * (self.at[k] - PRIOR[k]));
        let weight = 1.0 / self.cases.len() as f64;
        for (clues, size) in self.cases {
            let square = (size / dot(clues, &self.at).exp()).powi(2);
            let share = square / (ROBUST + square);
            for a in 0..CLUES {
                gradient[a] += weight * (1.0 - (ROBUST + 1.0) * share) * clues[a];
                let bend = weight * 2.0 * (ROBUST + 1.0) * share * (1.0 - share) * clues[a];
                (0..CLUES).for_each(|b| curvature[(a, b)] += bend * clues[b]);
            }
        }
        Ok(true)
    }
}
