//! The fit: try the candidates that could win, and blend them by their errors on held-out runs.

use super::candidates::{Growth, Known, RECIPES, Stage, Trial, exact, trend};
use super::pilot::Pilot;
use super::spread::Spread;
use super::training::{Stream, Training};
use super::{Candidate, Emulator, EmulatorReport};
use crate::numeric::lanes::{add_scaled, dot};
use crate::{Job, Matrix, MatrixRef, Result};

/// The runs on which hyperparameters are fitted: with an exact GP to come, and without.
const TUNING_RUNS: [usize; 2] = [1000, 800];
/// The most runs, and values, whose errors tell where the emulator is wrong.
const CHECKED_RUNS: usize = 10_000;
const CHECKED_VALUES: usize = 20_000_000;

pub(super) fn fit(training: Training, job: &Job) -> Result<Emulator> {
    let n = training.len();
    let order = training.random(Stream::Order, 0).subset(n, n);
    let held = if n <= trend::LEAST_RUNS { n } else { (n / 20).clamp(200, 2000) };
    let rest = if held == n { &order } else { &order[held..] };
    let checked = &order[..checked_count(&training).max(held)];
    let tuning = training.budget(TUNING_RUNS[usize::from(n > exact::MOST_RUNS)], 0.33);
    let tuning = &rest[..rest.len().min(tuning)];

    let basis = training.basis(job)?;
    let pilot = Pilot::fit(&training, &basis, tuning, job)?;
    let known = Known { training: &training, pilot: &pilot };
    let stage = Stage { known, basis: &basis, checked, held, rest, tuning, job };
    let mut trials = Vec::new();
    for recipe in RECIPES.iter().filter(|_| basis.rows() > 0) {
        trials.extend(recipe(&stage, &trials)?);
    }

    let weights = blend(&trials.iter().map(|trial| trial.errors.slice(0..held)).collect::<Vec<_>>());
    let describe = |(trial, &weight): (&Trial, &f64)| Candidate {
        name: trial.member.name(),
        relative_rmse: stage.size(&trial.errors),
        weight,
    };
    let candidates = trials.iter().zip(&weights).map(describe).collect();
    let (mut errors, mut members) = (Matrix::zeros(checked.len(), training.runs.y.cols()), Vec::new());
    // A held-out run's error would show in the errors of its neighbours, and so seem easy to foresee.
    let mut barred = stage.held_out().to_vec();
    barred.sort_unstable();
    for (trial, weight) in trials.into_iter().zip(weights).filter(|chosen| chosen.1 > 0.0) {
        let (head, tail) = errors.values_mut().split_at_mut(trial.errors.values().len());
        let others = &checked[trial.errors.rows()..];
        add_scaled(head, weight, trial.errors.values());
        add_scaled(tail, weight, trend::errors(&*trial.member, known, others, &barred, job)?.values());
        members.push((weight, trial.member));
    }
    let error = stage.size(&errors);
    let (spread, [coverage_50, coverage]) = Spread::fit(&training, &pilot, checked, &errors, held, job)?;
    let jitter = members.iter().map(|(_, member)| member.jitter()).fold(0.0, f64::max);
    let scatter = training.runs.scatter.iter().sum::<f64>() / training.runs.y.cols() as f64;
    let noise = pilot.noise_share.min(error * error).max(scatter).sqrt();
    let relative_rmse = training.runs.frame.map.compression().map_or(error, |cut| cut.total_error(error));
    let report =
        EmulatorReport { candidates, held_out: held, relative_rmse, coverage, coverage_50, noise, jitter };
    Ok(Emulator { training, pilot, members, spread, report })
}

fn checked_count(training: &Training) -> usize {
    training.len().min(CHECKED_RUNS).min((CHECKED_VALUES / training.runs.y.cols()).max(trend::LEAST_RUNS))
}

/// `model` conditioned on `training`, which holds its runs and then some more.
pub(super) fn extend(model: &Emulator, training: Training, job: &Job) -> Result<Emulator> {
    if model.members.is_empty() {
        return fit(training, job);
    }
    let (pilot, mut checked) = (model.pilot.clone(), model.spread.checked.clone());
    checked.extend((model.training.len()..training.len()).take(checked_count(&training)));
    let (mut errors, mut members) = (Matrix::zeros(checked.len(), training.runs.y.cols()), Vec::new());
    let mut growth = Growth::new(Known { training: &training, pilot: &pilot }, &checked, job);
    for (weight, member) in &model.members {
        let trial = member.with_runs(&mut growth)?;
        add_scaled(errors.values_mut(), *weight, trial.errors.values());
        members.push((*weight, trial.member));
    }
    let spread = model.spread.with_errors(&training, &pilot, &checked, &errors);
    Ok(Emulator { training, pilot, members, spread, report: model.report.clone() })
}

/// Weights in tenths that minimise the squared error of the blend, by adding one tenth at a time.
/// Coarse weights cannot overfit, and a candidate that earns none costs no time later.
fn blend(errors: &[MatrixRef<'_>]) -> Vec<f64> {
    let count = errors.len();
    let gram = Matrix::from_fn(count, count, |a, b| dot(errors[a].values(), errors[b].values()));
    let mut weights = vec![0.0; count];
    for _ in 0..10 {
        let added = |k: usize| 2.0 * dot(gram.row(k), &weights) + gram[(k, k)];
        if let Some(best) = (0..count).min_by(|&a, &b| added(a).total_cmp(&added(b))) {
            weights[best] += 1.0;
        }
    }
    weights.iter().map(|tenths| tenths / 10.0).collect()
}
