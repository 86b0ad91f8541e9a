//! The error bars: a variance that is a weighted sum of some signs of trouble, with weights from held-out errors.
//!
//! Every sign depends on the steps so far alone, so the variance is as causal as the mean.

use super::drive::Drive;
use super::heads::Heads;
use super::member;
use crate::data::Covariance;
use crate::numeric::TINY;
use crate::{Matrix, MatrixRef};

/// One; the members' variance, and its running mean; that of the mean's squared change; and the mean's squared distance
/// from its usual level.
pub(crate) const SIGNS: usize = 5;

#[derive(Debug, Clone)]
pub(crate) struct Spread {
    /// (outputs, [`SIGNS`]), and each output's usual level, in scaled units.
    pub weights: Matrix,
    pub usual: Vec<f64>,
    /// (outputs, 2): the least and the greatest scaled value in the runs.
    pub extremes: Matrix,
    /// The share of a running mean that a step keeps.
    pub smoothing: f64,
    pub freedom: f64,
    /// Of the variance that the members' own runs do not stand for: the share that is new at each step, for each
    /// output; and the patterns (patterns, outputs) and the steps over which the rest is correlated.
    pub white: Vec<f64>,
    pub patterns: Matrix,
    pub memory: usize,
    /// Errors further apart than so many memories share their random numbers, which bounds the rank.
    pub bumps: usize,
}

/// What the members make of one run, in scaled outputs.
pub(super) struct Course {
    /// (T, C) each.
    pub mean: Matrix,
    departures: Vec<Matrix>,
}

impl Course {
    /// From each member's `runs` (T, heads).
    pub fn new(runs: &[Matrix], heads: &Heads, outputs: usize, with_departures: bool) -> Self {
        let expanded = |own: &Matrix| {
            let mut y = Matrix::zeros(own.rows(), outputs);
            (0..own.rows()).for_each(|t| heads.expand(own.row(t), y.row_mut(t)));
            y
        };
        let (mean, share) = (member::mean(runs), ((runs.len() - 1) as f64).sqrt().recip());
        let departure = |run: &Matrix| {
            expanded(&Matrix::from_fn(run.rows(), run.cols(), |t, h| share * (run[(t, h)] - mean[(t, h)])))
        };
        let departures = runs.iter().filter(|_| with_departures && runs.len() > 1).map(departure).collect();
        Self { mean: expanded(&mean), departures }
    }

    /// Calls `take(step, output, signs)`, in order.
    pub fn signs(&self, usual: &[f64], smoothing: f64, mut take: impl FnMut(usize, usize, [f64; SIGNS])) {
        let mut running = vec![[0.0; 2]; usual.len()];
        for t in 0..self.mean.rows() {
            let kept = smoothing.min(t as f64 / (t + 1) as f64);
            for (c, running) in running.iter_mut().enumerate() {
                let variance: f64 = self.departures.iter().map(|own| own[(t, c)].powi(2)).sum();
                let change = self.mean[(t, c)] - self.mean[(t.saturating_sub(1), c)];
                *running = [
                    kept * running[0] + (1.0 - kept) * variance,
                    kept * running[1] + (1.0 - kept) * change * change,
                ];
                take(t, c, [1.0, variance, running[0], running[1], (self.mean[(t, c)] - usual[c]).powi(2)]);
            }
        }
    }
}

impl Spread {
    /// (T, C), for a run whose inputs lie this far `outside` those of the runs, as a share of their range.
    pub(super) fn variance(
        &self,
        course: &Course,
        drive: &Drive,
        forcing: MatrixRef<'_>,
        outside: f64,
    ) -> Matrix {
        let mut variance = Matrix::zeros(course.mean.rows(), course.mean.cols());
        let (of_forcing, mut novelty, mut beyond) =
            (drive.novelty(forcing), 0.0f64, vec![0.0f64; variance.cols()]);
        // What a new forcing does to the state lasts as long as the errors do, or longer.
        let lasting = 1.0 - 0.1 / self.memory as f64;
        course.signs(&self.usual, self.smoothing, |t, c, signs| {
            if c == 0 {
                novelty = (lasting * novelty).max(of_forcing[t]);
            }
            // Past the outputs of the runs a network flattens out and a polynomial may diverge. So the spread is at
            // least the distance by which they are passed.
            let (mean, ends) = (course.mean[(t, c)], self.extremes.row(c));
            beyond[c] = (lasting * beyond[c]).max(ends[0] - mean).max(mean - ends[1]);
            let tested: f64 = signs.iter().zip(self.weights.row(c)).map(|(sign, weight)| sign * weight).sum();
            variance[(t, c)] =
                tested + 0.1 * (novelty + outside).powi(2) * (1.0 + signs[SIGNS - 1]) + beyond[c].powi(2);
        });
        variance
    }

    /// Over the flattened run, with the diagonal `variance`. Its sources are whole runs: the members' own departures
    /// from their mean, and smooth bumps in time.
    pub(super) fn covariance(&self, course: &Course, variance: &Matrix) -> Covariance {
        let (steps, outputs, members) = (variance.rows(), variance.cols(), course.departures.len());
        let bumps = self.bumps.min(steps.div_ceil(self.memory) + 1);
        let mut loadings = Matrix::zeros(members + bumps * self.patterns.rows(), steps * outputs);
        let mut diagonal = vec![0.0; steps * outputs];
        for t in 0..steps {
            // Each step lies in two bumps, whose squares add up to one.
            let (first, angle) = (
                t / self.memory,
                (t % self.memory) as f64 / self.memory as f64 * std::f64::consts::FRAC_PI_2,
            );
            let heights = [(first, libm::cos(angle)), (first + 1, libm::sin(angle))].map(|(bump, height)| {
                let is_flipped = (bump / bumps).count_ones() % 2 == 1 && (bump % bumps).is_multiple_of(2);
                (bump % bumps, if is_flipped { -height } else { height })
            });
            for c in 0..outputs {
                let (cell, mut rest) = (t * outputs + c, variance[(t, c)]);
                let own: f64 = course.departures.iter().map(|own| own[(t, c)].powi(2)).sum();
                let factor = (self.weights[(c, 1)] + self.weights[(c, 2)]).min(rest / own.max(TINY));
                course
                    .departures
                    .iter()
                    .enumerate()
                    .for_each(|(k, own)| loadings[(k, cell)] = factor.sqrt() * own[(t, c)]);
                rest = (rest - factor * own).max(0.0);
                diagonal[cell] = self.white[c] * rest;
                for (k, pattern) in self.patterns.iter().enumerate() {
                    for (bump, height) in heights {
                        loadings[(members + k * bumps + bump, cell)] =
                            (rest - diagonal[cell]).sqrt() * height * pattern[c];
                    }
                }
            }
        }
        Covariance { loadings, diagonal }
    }
}
