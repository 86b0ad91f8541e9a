//! Field networks get training in proportion to what a short trial of two of them promises.

use rayon::prelude::*;

use super::{Field, FieldNetwork};
use crate::emulator::candidates::{Stage, Trial};
use crate::emulator::judge::Gain;
use crate::emulator::prepare::Stream;
use crate::emulator::tuning::TUNING;
use crate::numeric::TINY;
use crate::numeric::lanes::dot;
use crate::numeric::vectors::squares;
use crate::{Matrix, Result};

pub(crate) fn recipe(stage: &Stage<'_>, earlier: &[Trial]) -> Result<Vec<Trial>> {
    let Stage { known, judge, layout, .. } = *stage;
    let (rival, places) = (stage.blend(earlier).errors, layout.places.rows());
    // A network is evaluated at every place, of each held-out run and later of each target.
    // Those who give a mesh ask for these networks, and wait longer.
    let is_affordable = judge.held.max(TUNING.sample) * places <= TUNING.piece_values
        || layout.is_mesh && known.training.len().max(TUNING.sample / 4) * places <= 2 * TUNING.piece_values;
    // With many runs and no places, the networks of the principal components have done this already.
    let is_new = places > 1 || judge.holds_out_all();
    if !is_affordable || !is_new || judge.size(&rival) < TUNING.network_floor {
        return Ok(Vec::new());
    }
    let untrained = |centred: bool| {
        let (mut layout, span) = (layout.clone(), TUNING.place_spans[usize::from(centred)]);
        layout.places.values_mut().iter_mut().for_each(|place| *place *= span);
        Field {
            centred,
            warp: known.pilot.even_warp.clone(),
            layout,
            networks: Vec::new(),
            pupil: None,
            residual: None,
        }
    };
    // At one place the two styles are the same.
    let mut fields: Vec<Field> =
        [false, true].into_iter().filter(|&centred| centred || places > 1).map(untrained).collect();
    fields.retain(|field| field.schedule(known.training, TUNING.trial_steps).steps >= TUNING.fewest_steps);
    let tried = fields.into_par_iter().map(|field| Tried::new(field, stage)).collect::<Result<Vec<_>>>()?;
    let mut tried: Vec<_> = tried.into_iter().map(|tried| (tried.outlook(&rival, stage), tried)).collect();
    // A trial has few runs, so one that a style happens to miss by far must not put it last.
    tried.sort_by(|a, b| b.0.gain.at_best().total_cmp(&a.0.gain.at_best()));

    let mut trials: Vec<Trial> = Vec::new();
    for (outlook, tried) in tried {
        // The better style has the benefit of the doubt. The other doubles the time of a prediction, and has none.
        let outlook = if trials.is_empty() {
            Some(outlook).filter(|outlook| outlook.gain.may_pay())
        } else {
            let so_far =
                judge.blend(known.training, earlier.iter().chain(&trials).map(|trial| &trial.errors));
            Some(tried.outlook(&so_far.errors, stage))
                .filter(|outlook| outlook.gain.exceeds(1.0 + TUNING.worth))
        };
        trials.extend(outlook.map(|outlook| tried.finished(outlook.share, stage)).transpose()?);
    }
    Ok(trials)
}

/// What finished networks may be expected to do in the best blend with a rival.
struct Outlook {
    gain: Gain,
    /// Of the rival's squared error, which they would remove: in sum, or by the judge's score if that is more.
    share: f64,
}

/// Networks for the first two folds, which are the fewest whose scatter shows what a mean of more would gain.
struct Tried {
    field: Field,
    /// The runs that they have not seen, and the errors there that all the training and all the folds promise.
    runs: Vec<usize>,
    errors: Matrix,
    /// The share of their squared errors that more steps can mend.
    unlearnt: f64,
    /// The factor in those errors that comes of taking a mean.
    of_mean: f64,
}

impl Tried {
    fn new(field: Field, stage: &Stage<'_>) -> Result<Self> {
        let Stage { known, judge, job, .. } = *stage;
        let field = with_folds(field, members(stage).min(2), TUNING.trial_steps, stage)?;
        let (alone, corrected) = field.unseen(known, judge.holds_out_all().then_some(&judge.groups), job)?;
        // What is unlearnt falls faster than one over the steps, but the GP may have mended it already. The trial's
        // few runs leave that share unsure, and the doubt is the networks'.
        let unlearnt = field.unlearnt(&alone, known);
        let hoped = (unlearnt * (1.0 + 3.0 / (alone.runs.len() as f64).sqrt())).min(1.0);
        let longer = TUNING.field_schedule.steps as f64
            / (TUNING.trial_steps * members(stage).min(TUNING.copies)) as f64;
        let of_mean = field.ensemble_gain(known.training, &alone.errors, members(stage), job)?;
        let promised = |mut errors: Matrix| {
            let after_gp =
                (squares(errors.values()) / squares(alone.errors.values()).max(TINY)).min(1.0).sqrt();
            let promise = of_mean * (1.0 - hoped * after_gp * (1.0 - longer.powf(-1.5))).sqrt();
            errors.values_mut().iter_mut().for_each(|error| *error *= promise);
            errors
        };
        // The better way counts. Else a GP that happens to help would make the networks look worse.
        let without_gp = promised(alone.errors.clone());
        let errors = corrected
            .map(|corrected| promised(corrected.errors))
            .filter(|with_gp| judge.gain_at(&alone.runs, &without_gp, with_gp).log_ratio > 0.0)
            .unwrap_or(without_gp);
        Ok(Self { field, runs: alone.runs, errors, unlearnt, of_mean })
    }

    /// Against the `rival`'s held-out errors.
    fn outlook(&self, rival: &Matrix, Stage { judge, .. }: &Stage<'_>) -> Outlook {
        let rival = rival.select(&self.runs.iter().map(|&run| judge.place[run]).collect::<Vec<_>>());
        // A mean removes what sets networks apart, and never what they share with the rival, such as noise.
        let (size, total) = (squares(rival.values()).max(TINY), squares(self.errors.values()));
        let along = dot(rival.values(), self.errors.values()) / size;
        let shared = (along / self.of_mean).min((total / size).sqrt());
        let rest =
            ((total - shared * shared * size).max(0.0) / (total - along * along * size).max(TINY)).sqrt();
        let change = Matrix::from_fn(rival.rows(), rival.cols(), |i, l| {
            (1.0 - shared) * rival[(i, l)] - rest * (self.errors[(i, l)] - along * rival[(i, l)])
        });
        let weight =
            (dot(rival.values(), change.values()) / squares(change.values()).max(TINY)).clamp(0.0, 1.0);
        let blended = |weight: f64| {
            Matrix::from_fn(rival.rows(), rival.cols(), |i, l| rival[(i, l)] - weight * change[(i, l)])
        };
        // One run in a corner can decide a weight by least squares, though not the judge's.
        let [in_blend, alone] =
            [weight, 1.0].map(|weight| judge.gain_at(&self.runs, &rival, &blended(weight)));
        let left = (-2.0 * alone.log_ratio.max(in_blend.log_ratio)).exp();
        Outlook {
            gain: if alone.at_best() > in_blend.at_best() { alone } else { in_blend },
            share: 1.0 - left.min(squares(blended(weight).values()) / size),
        }
    }

    /// With a network for every fold, and this `share` of the most training.
    fn finished(self, share: f64, stage: &Stage<'_>) -> Result<Trial> {
        let (Self { mut field, unlearnt, .. }, Stage { known, judge, job, .. }) = (self, *stage);
        let all = TUNING.field_schedule.steps as f64;
        if judge.holds_out_all() {
            // What lacks only steps needs them in the one network that predicts.
            let (all, of_pupil) = (share * all, 0.12 + 0.4 * unlearnt);
            let mut steps = (all * (1.0 - of_pupil)) as usize / judge.folds.len();
            // The networks of the trial serve as they are, unless the others would be trained for much longer.
            if 2 * steps < 3 * TUNING.trial_steps {
                steps = TUNING.trial_steps;
            } else {
                field.networks.clear();
            }
            let lessons = ((all * of_pupil) as usize).max(TUNING.trial_steps);
            let field = with_folds(field, judge.folds.len(), steps, stage)?;
            return field.trial_by_folds(known, lessons, judge.held_out(), &judge.groups, job);
        }
        // The network of the trial goes on. Steps limit its error now, so they grow as the root of the runs: without
        // that, more runs would bring only other luck.
        let growth =
            (2.0 * known.training.len() as f64 / TUNING.dense_runs as f64).sqrt().min(TUNING.copies as f64);
        let schedule = field.later_schedule(known.training, (growth * share.sqrt() * all) as usize);
        let random = known.training.random(Stream::Field, 2);
        field.networks =
            vec![field.networks[0].trained(field.setting(known.training), &schedule, random, job)?];
        let some = &judge.checked()[..judge.checked().len().min(TUNING.exact_runs)];
        let (field, errors) =
            field.corrected(known, judge.first_runs(TUNING.exact_runs), &judge.groups, job)?;
        Ok(Trial { member: super::Member::Field(field), errors: errors.slice(0..some.len()).copied() })
    }
}

/// One for each fold. Runs that are too many for folds hardly let a network overfit, so its steps pay more than others'.
fn members(stage: &Stage<'_>) -> usize {
    if stage.judge.holds_out_all() { stage.judge.folds.len() } else { 1 }
}

/// `field` with a network for each of the first `folds`.
fn with_folds(mut field: Field, folds: usize, steps: usize, stage: &Stage<'_>) -> Result<Field> {
    let (training, job) = (stage.known.training, stage.job);
    let train = |fold: usize| {
        let (setting, mut random) = (field.setting(training), training.random(Stream::Field, 1 + fold));
        let pilot = stage.per_fold.get(fold).map_or(stage.known.pilot, |per_fold| &per_fold.pilot);
        let start = FieldNetwork::new(setting, pilot, &stage.judge.folds[fold].test, &mut random, job)?;
        start.trained(setting, &field.schedule(training, steps), random, job)
    };
    let more = (field.networks.len()..folds).into_par_iter().with_max_len(1).map(train);
    let more = more.collect::<Result<Vec<_>>>()?;
    field.networks.extend(more);
    Ok(field)
}
