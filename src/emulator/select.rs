//! The fit: try the candidates that could win, and blend them by their errors on held-out runs.

use super::correction::{self, Correction};
use super::exact::Outputs;
use super::member::{Member, Trend, sum_of_norms};
use super::network::Networks;
use super::pilot::Pilot;
use super::root::{self, Root};
use super::spread::Spread;
use super::training::{Stream, Training};
use super::{Candidate, Emulator, EmulatorReport, exact, low_rank};
use crate::gp::posterior::Hyper;
use crate::numeric::lanes::{add_scaled, dot};
use crate::numeric::vectors::squares;
use crate::{Job, Matrix, Result};

/// Up to this many runs, every run is held out in turn, and no trend is trained.
const SMALL: usize = 1200;
/// The most runs for an exact GP, and the runs on which hyperparameters are fitted.
const EXACT_RUNS: usize = 2500;
const TUNING_RUNS: usize = 800;
/// The most runs and components that a trend is trained on. The local GP sees them all.
const TREND_RUNS: usize = 200_000;
const TREND_COMPONENTS: usize = 64;
const KNOTS: usize = 1000;
/// Networks trained in single precision do not get below this error, so they cannot win from here.
const NETWORK_FLOOR: f64 = 2e-4;
/// Roots are tried on outputs of up to this many values, since they take another copy.
const ROOT_VALUES: usize = 20_000_000;
/// The most runs, and values, whose errors tell where the emulator is wrong.
const WITNESSES: usize = 10_000;
const WITNESS_VALUES: usize = 20_000_000;

/// A candidate, and its errors at the held-out runs. An exact GP has them at all the witnesses.
type Trial = (Member, Matrix);

pub(super) fn fit(training: Training, job: &Job) -> Result<Emulator> {
    let n = training.len();
    let order = training.random(Stream::Order, 0).subset(n, n);
    let held = if n <= SMALL { n } else { (n / 20).clamp(200, 2000) };
    let (held_out, rest) = (&order[..held], if held == n { &order } else { &order[held..] });
    let witnesses = &order[..witness_count(&training).max(held)];
    let tuning =
        &rest[..rest.len().min(training.budget(if n <= EXACT_RUNS { 1000 } else { TUNING_RUNS }, 0.33))];

    let basis = training.basis(job)?;
    let pilot = Pilot::fit(&training, &basis, tuning, job)?;
    let stage = Stage { training: &training, basis: &basis, pilot: &pilot, held_out, job };
    let mut trials = Vec::new();
    if basis.rows() > 0 {
        if n <= EXACT_RUNS {
            stage.try_exact(tuning, witnesses, &mut trials)?;
            stage.try_roots(tuning, witnesses, &mut trials)?;
        }
        if n > SMALL {
            stage.try_trends(&rest[..rest.len().min(TREND_RUNS)], &mut trials)?;
        }
    }

    let weights = blend(&trials.iter().map(|trial| trial.1.slice(0..held)).collect::<Vec<_>>());
    let describe = |((member, errors), &weight): (&Trial, &f64)| Candidate {
        name: member.name(),
        relative_rmse: stage.size(errors),
        weight,
    };
    let candidates = trials.iter().zip(&weights).map(describe).collect();
    let (mut errors, mut members) = (Matrix::zeros(witnesses.len(), training.runs.y.cols()), Vec::new());
    // A held-out run's error would show in the errors of its neighbours, and so seem easy to foresee.
    let mut barred = held_out.to_vec();
    barred.sort_unstable();
    for ((member, known), weight) in trials.into_iter().zip(weights).filter(|chosen| chosen.1 > 0.0) {
        let (head, tail) = errors.values_mut().split_at_mut(known.values().len());
        add_scaled(head, weight, known.values());
        add_scaled(
            tail,
            weight,
            member.errors(&training, &pilot, &witnesses[known.rows()..], &barred, job)?.values(),
        );
        members.push((weight, member));
    }
    let error = stage.size(&errors);
    let (spread, [coverage_50, coverage]) = Spread::fit(&training, &pilot, witnesses, &errors, held, job)?;
    let jitter = members.iter().map(|(_, member)| member.jitter()).fold(0.0, f64::max);
    let scatter = training.runs.scatter.iter().sum::<f64>() / training.runs.y.cols() as f64;
    let noise = pilot.noise_share.min(error * error).max(scatter).sqrt();
    let report = EmulatorReport {
        candidates,
        held_out: held,
        relative_rmse: error,
        coverage,
        coverage_50,
        noise,
        jitter,
    };
    Ok(Emulator { training, pilot, members, spread, report })
}

fn witness_count(training: &Training) -> usize {
    training.len().min(WITNESSES).min((WITNESS_VALUES / training.runs.y.cols()).max(SMALL))
}

/// `model` conditioned on `training`, which holds its runs and then some more.
pub(super) fn extend(model: &Emulator, training: Training, job: &Job) -> Result<Emulator> {
    if model.members.is_empty() {
        return fit(training, job);
    }
    let (pilot, old) = (&model.pilot, model.training.len());
    let mut witnesses = model.spread.witnesses.clone();
    witnesses.extend((old..training.len()).take(witness_count(&training)));
    let (mut errors, mut members) = (Matrix::zeros(witnesses.len(), training.runs.y.cols()), Vec::new());
    // Exact members share one basis for the outputs, and one for their roots.
    let mut shared = [None, None];
    for (weight, member) in &model.members {
        let (member, its_errors) = if let Trend::Exact(fits) = &member.trend {
            let root = member.root.as_ref();
            let outputs = match &mut shared[usize::from(root.is_some())] {
                Some(outputs) => outputs,
                empty => empty.insert(Outputs::new(
                    &training,
                    root.map(|root| root.covering(&training.runs.y)),
                    job,
                )?),
            };
            exact::extend(fits, root, outputs, pilot, &witnesses, job)?
        } else {
            let renew = |old: &Correction| Correction::new(member, &training, pilot, old.hyper.clone(), job);
            let mut member = member.clone();
            member.correction = member.correction.as_ref().map(renew).transpose()?;
            let errors = member.errors(&training, pilot, &witnesses, &[], job)?;
            (member, errors)
        };
        add_scaled(errors.values_mut(), *weight, its_errors.values());
        members.push((*weight, member));
    }
    let spread = model.spread.with_witnesses(&training, pilot, &witnesses, &errors);
    Ok(Emulator { training, pilot: pilot.clone(), members, spread, report: model.report.clone() })
}

struct Stage<'a> {
    training: &'a Training,
    basis: &'a Matrix,
    pilot: &'a Pilot,
    held_out: &'a [usize],
    job: &'a Job,
}

impl Stage<'_> {
    /// The root mean square of the held-out errors. The outputs have been scaled to a spread of one.
    fn size(&self, errors: &Matrix) -> f64 {
        let held = errors.slice(0..self.held_out.len());
        (squares(held.values()) / held.values().len() as f64).sqrt()
    }

    /// Exact GPs with each kernel that did nearly as well in the pilot as the best.
    fn try_exact(&self, tuning: &[usize], witnesses: &[usize], trials: &mut Vec<Trial>) -> Result<()> {
        let Self { training, basis, pilot, job, .. } = *self;
        let outputs = Outputs::plain(training, basis);
        let data = outputs.subset(tuning, job)?;
        let close = pilot.fits.iter().filter(|fit| fit.1 <= 1.3 * pilot.fits[0].1);
        let mut starts: Vec<_> = close.enumerate().map(|(rank, fit)| (fit.0.clone(), rank == 0)).collect();
        if training.len() <= exact::FEW_RUNS {
            // Few runs may not support warps, so let the held-out errors decide.
            let straight =
                [(0..basis.rows(), Hyper { warp: pilot.even_warp.clone(), ..pilot.best().clone() })];
            starts
                .extend(exact::tune(&straight, &data, pilot, job)?.into_iter().map(|group| (group.1, true)));
        }
        for (hyper, also_split) in starts {
            let mut plans = vec![vec![(0..basis.rows(), hyper.clone())]];
            if basis.rows() > 1 && also_split {
                plans.push(exact::tune(&exact::split(basis.rows(), &hyper, training), &data, pilot, job)?);
            }
            for groups in plans {
                trials.push(exact::member(&groups, &outputs, witnesses, Some(pilot), job)?);
            }
        }
        Ok(())
    }

    /// Exact GPs on the roots of skewed outputs. A known noise level says nothing of the noise in a root.
    fn try_roots(&self, tuning: &[usize], witnesses: &[usize], trials: &mut Vec<Trial>) -> Result<()> {
        let Self { training, pilot, job, .. } = *self;
        if training.known_noise.is_some() || training.runs.y.values().len() > ROOT_VALUES {
            return Ok(());
        }
        let Some(sign) = root::tail(&training.runs.y) else { return Ok(()) };
        let loss = |trial: &Trial| sum_of_norms(trial.1.slice(0..self.held_out.len()));
        // The first trial is the same GP on the outputs themselves.
        let (mut least, mut best) = (loss(&trials[0]), None);
        for margin in root::MARGINS {
            let outputs = Outputs::new(training, Some(Root::fit(&training.runs.y, sign, margin)), job)?;
            let data = outputs.subset(tuning, job)?;
            let groups = exact::tune(&[(0..outputs.basis.rows(), pilot.best().clone())], &data, pilot, job)?;
            let trial = exact::member(&groups, &outputs, witnesses, Some(pilot), job)?;
            if loss(&trial) < least {
                (least, best) = (loss(&trial), Some((outputs, data, groups, trial)));
            }
        }
        if let Some((outputs, data, groups, trial)) = best {
            trials.push(trial);
            if outputs.basis.rows() > 1 {
                let start = exact::split(outputs.basis.rows(), &groups[0].1, training);
                let groups = exact::tune(&start, &data, pilot, job)?;
                trials.push(exact::member(&groups, &outputs, witnesses, Some(pilot), job)?);
            }
        }
        Ok(())
    }

    /// A low-rank GP where an exact one is too dear, then networks unless the error is already beyond them.
    fn try_trends(&self, rows: &[usize], trials: &mut Vec<Trial>) -> Result<()> {
        let Self { training, pilot, job, .. } = *self;
        let rank = self.basis.rows().min(TREND_COMPONENTS);
        let curves = self.basis.slice(0..rank);
        if training.len() > EXACT_RUNS {
            // Its cost is runs × knots², so fewer runs afford more knots.
            let knots =
                training.budget(KNOTS, 0.33) as f64 * (100_000.0 / rows.len() as f64).powf(0.3).max(1.0);
            let fit =
                low_rank::fit(training, curves, (rows, (knots as usize).min(rows.len())), pilot.best(), job)?;
            trials.push(self.corrected(Trend::LowRank(fit), rank)?);
        }
        let least = trials.iter().map(|trial| self.size(&trial.1)).fold(f64::INFINITY, f64::min);
        if least > NETWORK_FLOOR {
            trials.push(
                self.corrected(Trend::Networks(Networks::fit(training, pilot, curves, rows, job)?), rank)?,
            );
        }
        Ok(())
    }

    fn corrected(&self, trend: Trend, rank: usize) -> Result<Trial> {
        let mut member = Member::new(trend, self.basis.slice(0..rank));
        correction::attach(&mut member, self.training, self.pilot, self.held_out, self.job)?;
        let errors = member.errors(self.training, self.pilot, self.held_out, &[], self.job)?;
        Ok((member, errors))
    }
}

/// Weights in tenths that minimise the squared error of the blend, by adding one tenth at a time.
/// Coarse weights cannot overfit, and a candidate that earns none costs no time later.
fn blend(errors: &[crate::MatrixRef<'_>]) -> Vec<f64> {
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
