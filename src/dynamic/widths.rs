//! The fit of a [`Spread`] to held-out errors.

use std::ops::Range;

use rayon::prelude::*;

use super::spread::{Course, SIGNS, Spread};
use super::tuning::TUNING;
use crate::basis::principal_curves;
use crate::committee::{left_when_finished, likeliest, student, weighted};
use crate::numeric::vectors::quantile;
use crate::{Job, Matrix, Result};

/// A held-out stretch of one run.
pub(super) struct Tested<'a> {
    pub course: Course,
    /// The mean of the finished model, which has seen it, if that model is a better one.
    pub finished: Option<Matrix>,
    pub truth: &'a Matrix,
    pub steps: Range<usize>,
}

/// What the held-out errors show, in scaled units.
pub(super) struct Checked {
    pub error: f64,
    pub noise: f64,
}

/// `runs` has the scaled outputs (T, C) of all the runs.
pub(super) fn fit(tested: &[Tested<'_>], runs: &[Matrix], job: &Job) -> Result<(Spread, Checked)> {
    let (outputs, count) = (runs[0].cols(), tested.iter().map(|own| own.steps.len()).sum::<usize>());
    let every = count.div_ceil(TUNING.sample.min(TUNING.sampled_values / outputs).max(100)).max(1);
    let usual: Vec<f64> = (0..outputs)
        .map(|c| {
            let mut values: Vec<f64> =
                tested.iter().flat_map(|own| own.course.mean.column(c)).step_by(every).collect();
            if values.is_empty() { 0.0 } else { quantile(&mut values, 0.5) }
        })
        .collect();
    // For each output: squared errors, with their signs.
    let mut samples = vec![Vec::new(); outputs];
    for (run, own) in tested.iter().enumerate() {
        own.each_error(&usual, |t, c, error, signs| {
            if (t + run) % every == 0 {
                samples[c].push((error * error, signs));
            }
        });
    }
    let mut weights = Matrix::zeros(0, SIGNS);
    samples.par_iter().map(|own| likeliest(own)).collect::<Vec<_>>().iter().for_each(|own| weights.push(own));

    let standardised: Vec<Matrix> = tested.iter().map(|own| own.standardised(&usual, &weights)).collect();
    let (freedom, factor) = student(standardised.iter().flat_map(|own| own.values()));
    for (c, own) in weights.iter_mut().enumerate() {
        let factor = factor * left_of(tested, c);
        own.iter_mut().for_each(|weight| *weight *= factor);
    }

    let correlation = |lag: usize, columns: Range<usize>| autocorrelation(&standardised, lag, columns);
    // A smooth error's correlation falls with the square of the lag, so what it lacks at no lag is white.
    let white_of =
        |c: usize| (1.0 - (4.0 * correlation(1, c..c + 1) - correlation(2, c..c + 1)) / 3.0).clamp(0.0, 1.0);
    let white: Vec<f64> = (0..outputs).map(white_of).collect();
    let longest = standardised.iter().map(Matrix::rows).max().unwrap_or(1);
    let lags =
        std::iter::successors(Some(1), |lag| Some(lag + 1 + lag / 3)).take_while(|lag| 2 * lag < longest);
    let smooth = 1.0 - white.iter().sum::<f64>() / outputs as f64;
    let memory =
        lags.clone().find(|&lag| correlation(lag, 0..outputs) < 0.5 * smooth).or(lags.last()).unwrap_or(1);

    let mean_square =
        |own: &Vec<(f64, _)>| own.iter().map(|sample| sample.0).sum::<f64>() / own.len().max(1) as f64;
    let rms = |shares: &dyn Fn(usize) -> f64| {
        let known = samples.iter().filter(|own| !own.is_empty()).count().max(1) as f64;
        (samples.iter().enumerate().map(|(c, own)| shares(c) * mean_square(own)).sum::<f64>() / known).sqrt()
    };
    let checked = Checked { error: rms(&|_| 1.0), noise: rms(&|c| white[c]) };
    let patterns = patterns(&standardised, outputs, job)?;
    Ok((
        Spread {
            weights,
            usual,
            extremes: extremes(runs),
            smoothing: TUNING.smoothing,
            freedom,
            white,
            patterns,
            memory,
            bumps: TUNING.bumps,
        },
        checked,
    ))
}

impl Tested<'_> {
    fn each_error(&self, usual: &[f64], mut take: impl FnMut(usize, usize, f64, [f64; SIGNS])) {
        self.course.signs(usual, TUNING.smoothing, |t, c, signs| {
            if self.steps.contains(&t) && !self.truth[(t, c)].is_nan() {
                take(t, c, self.course.mean[(t, c)] - self.truth[(t, c)], signs);
            }
        });
    }

    /// The errors over their widths, and NaN at a gap.
    fn standardised(&self, usual: &[f64], weights: &Matrix) -> Matrix {
        let mut scores = Matrix::from_fn(self.steps.len(), usual.len(), |_, _| f64::NAN);
        self.each_error(usual, |t, c, error, signs| {
            scores[(t - self.steps.start, c)] = error / weighted(weights.row(c), &signs).sqrt();
        });
        scores
    }
}

/// (C, 2). The outputs are centred, so zero lies between the two; and `min` and `max` pass over gaps.
fn extremes(runs: &[Matrix]) -> Matrix {
    let mut extremes = Matrix::zeros(runs[0].cols(), 2);
    for step in runs.iter().flat_map(Matrix::iter) {
        for (own, &value) in extremes.iter_mut().zip(step) {
            (own[0], own[1]) = (own[0].min(value), own[1].max(value));
        }
    }
    extremes
}

/// See [`left_when_finished`].
fn left_of(tested: &[Tested<'_>], output: usize) -> f64 {
    let mut sums = [0.0; 2];
    for Tested { course, finished, truth, steps } in tested {
        for t in steps.clone().filter(|&t| !truth[(t, output)].is_nan()) {
            let means = [finished.as_ref().unwrap_or(&course.mean), &course.mean];
            sums.iter_mut()
                .zip(means)
                .for_each(|(sum, mean)| *sum += (mean[(t, output)] - truth[(t, output)]).abs());
        }
    }
    left_when_finished(sums[0] / sums[1], TUNING.left_by_last_part)
}

/// Of scores that are capped, so that a few wild ones do not decide.
fn autocorrelation(scores: &[Matrix], lag: usize, columns: Range<usize>) -> f64 {
    let mut sums = [0.0; 2];
    for own in scores {
        for (earlier, later) in own.iter().zip(own.iter().skip(lag)) {
            for (a, b) in columns.clone().map(|c| (earlier[c].clamp(-4.0, 4.0), later[c].clamp(-4.0, 4.0))) {
                if !(a + b).is_nan() {
                    sums = [sums[0] + a * b, sums[1] + (a * a + b * b) / 2.0];
                }
            }
        }
    }
    if sums[1] > 0.0 { sums[0] / sums[1] } else { 1.0 }
}

/// The leading patterns of the scores over the outputs of a step, with squares that add up to one at each output.
fn patterns(scores: &[Matrix], outputs: usize, job: &Job) -> Result<Matrix> {
    let count: usize = scores.iter().map(Matrix::rows).sum();
    let rows: Vec<&[f64]> =
        scores.iter().flat_map(Matrix::iter).step_by(count.div_ceil(TUNING.sample / 8).max(1)).collect();
    let sample = Matrix::from_fn(rows.len(), outputs, |i, c| {
        if rows[i][c].is_nan() { 0.0 } else { rows[i][c].clamp(-4.0, 4.0) }
    });
    let curves = if rows.is_empty() { sample.clone() } else { principal_curves(&sample, job)? };
    let size = |curve: &[f64]| {
        sample.iter().map(|row| crate::numeric::lanes::dot(row, curve).powi(2)).sum::<f64>().sqrt()
    };
    let sizes: Vec<f64> = curves.iter().take(TUNING.patterns).map(size).collect();
    let lengths: Vec<f64> = (0..outputs)
        .map(|c| curves.column(c).zip(&sizes).map(|(v, size)| (v * size).powi(2)).sum::<f64>().sqrt())
        .collect();
    let entry = |k: usize, c: usize| {
        if lengths[c] > 0.0 { sizes[k] * curves[(k, c)] / lengths[c] } else { f64::from(k == 0) }
    };
    Ok(Matrix::from_fn(sizes.len().max(1), outputs, entry))
}
