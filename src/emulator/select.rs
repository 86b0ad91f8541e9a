//! The fit: try the candidates that could win, and blend them by their errors on held-out runs.

use rayon::prelude::*;

use super::blend::Blend;
use super::candidates::field::Layout;
use super::candidates::{Growth, Known, RECIPES, Stage, Trial, exact, trend};
use super::held_out::{Design, Groups, Scheme, checked_count};
use super::pilot::{Pilot, even_warps};
use super::spread::{Evidence, Spread};
use super::training::Training;
use super::{Candidate, Emulator, report};
use crate::numeric::lanes::add_scaled;
use crate::{Job, Matrix, Result};

/// The runs on which hyperparameters are fitted: with an exact GP to come, and without.
const TUNING_RUNS: [usize; 2] = [1000, 800];
/// Up to this many runs, hyperparameters are fitted again without each fold.
const FEW_RUNS: usize = 300;

pub(super) fn fit(training: Training, layout: &Layout, job: &Job) -> Result<Emulator> {
    let (basis, pilot, design) = survey(&training, job)?;
    let (n, even_warp, scheme) =
        (training.len(), &pilot.even_warp, Scheme::new(&training, design.groups.clone()));
    let tuning = tuning_runs(&training, &scheme);
    let blind: Vec<Pilot> = (scheme.folds.par_iter().filter(|_| n <= FEW_RUNS && basis.rows() > 0))
        .map(|fold| {
            let own = exact::Outputs::plain(&training, &basis, job)?.seen_from(&fold.train, job)?;
            Pilot::fit(&training, &own.basis(job)?, &fold.train, even_warp, job)
        })
        .collect::<Result<_>>()?;

    let known = Known { training: &training, pilot: &pilot };
    let stage =
        Stage { known, design: &design, scheme: &scheme, blind: &blind, basis: &basis, layout, tuning, job };
    let mut trials = Vec::new();
    for recipe in RECIPES.iter().filter(|_| basis.rows() > 0) {
        trials.extend(recipe(&stage, &trials)?);
    }
    let Blend { weights, errors } = stage.blend(&trials);
    let describe = |(trial, &weight): (&Trial, &f64)| Candidate {
        name: trial.member.name(),
        relative_rmse: scheme.size(&trial.errors),
        weight,
    };
    let candidates = trials.iter().zip(&weights).map(describe).collect();
    trials =
        trials.into_iter().zip(&weights).filter(|chosen| *chosen.1 > 0.0).map(|chosen| chosen.0).collect();
    let chosen: Vec<(f64, Trial)> = weights.into_iter().filter(|&weight| weight > 0.0).zip(trials).collect();
    let errors = Matrix::stack(vec![errors, errors_beyond(&chosen, &stage)?]);

    let evidence =
        Evidence { known, design: &design, checked: scheme.checked(), errors: &errors, held: scheme.held };
    let (spread, findings) = Spread::fit(&evidence, job)?;
    let members: Vec<_> = chosen.into_iter().map(|(weight, trial)| (weight, trial.member)).collect();
    let report = report::write(&stage, candidates, &members, &errors, &findings);
    Ok(Emulator { training, pilot, members, spread, report })
}

/// The basis of the outputs, the pilot, and what the design lets the runs test.
pub(super) fn survey(training: &Training, job: &Job) -> Result<(Matrix, Pilot, Design)> {
    let singly = Scheme::new(training, Groups::singles(training.len()));
    let (basis, tuning) = (training.basis(&training.runs.y, job)?, tuning_runs(training, &singly));
    let pilot = Pilot::fit(training, &basis, tuning, &even_warps(&training.runs.x, tuning), job)?;
    let design = if basis.rows() > 0 {
        Design::find(Known { training, pilot: &pilot }, job)?
    } else {
        Design::even(training.len(), training.runs.x.cols())
    };
    Ok((basis, pilot, design))
}

fn tuning_runs<'a>(training: &Training, scheme: &'a Scheme) -> &'a [usize] {
    let most = training.budget(TUNING_RUNS[usize::from(training.len() > exact::MOST_RUNS)], 0.33);
    &scheme.rest()[..scheme.rest().len().min(most)]
}

/// The blend's errors at the checked runs that were not held out.
fn errors_beyond(chosen: &[(f64, Trial)], stage: &Stage<'_>) -> Result<Matrix> {
    let (checked, held) = (stage.scheme.checked(), stage.scheme.held);
    let mut errors = Matrix::zeros(checked.len() - held, stage.known.training.runs.y.cols());
    // A held-out run's error would show in the errors of its neighbours, and so seem easy to foresee.
    let mut barred = stage.scheme.held_out().to_vec();
    barred.sort_unstable();
    for (weight, Trial { member, errors: known }) in chosen {
        let (others, known) = (&checked[known.rows()..], known.slice(held..known.rows()));
        let (head, tail) = errors.values_mut().split_at_mut(known.values().len());
        add_scaled(head, *weight, known.values());
        add_scaled(
            tail,
            *weight,
            trend::errors(&**member, stage.known, others, &barred, stage.job)?.values(),
        );
    }
    Ok(errors)
}

/// `model` conditioned on `training`, which holds its runs and then some more.
pub(super) fn extend(model: &Emulator, training: Training, job: &Job) -> Result<Emulator> {
    if model.members.is_empty() {
        let layout = Layout::unordered(training.runs.y.cols());
        return fit(training, &layout, job);
    }
    let (pilot, mut checked, earlier) =
        (model.pilot.clone(), model.spread.checked.clone(), model.training.len());
    checked.extend((earlier..training.len()).take(checked_count(&training)));
    let (mut errors, mut members) = (Matrix::zeros(checked.len(), training.runs.y.cols()), Vec::new());
    let known = Known { training: &training, pilot: &pilot };
    // A model from release 0.1.0 goes on by the rule that it was fitted with, which knew no uneven design.
    let is_current = model.report.likely_range.is_some();
    let design = if is_current {
        Design::find(known, job)?
    } else {
        Design::even(training.len(), training.runs.x.cols())
    };
    let groups = &design.groups;
    let mut growth = Growth { known, earlier, checked: &checked, groups, job, outputs: Vec::new() };
    for (weight, member) in &model.members {
        let trial = member.with_runs(&mut growth)?;
        add_scaled(errors.values_mut(), *weight, trial.errors.values());
        members.push((*weight, trial.member));
    }
    drop(growth);
    if is_current {
        model.spread.unflatter(&mut errors, earlier as f64 / training.len() as f64);
    }
    let evidence = Evidence {
        known,
        design: &design,
        checked: &checked,
        errors: &errors,
        held: checked.len().min(2000),
    };
    // The coefficients belong to one reference GP, and an uneven design fits that anew.
    let has_same_reference =
        design.is_even && (!is_current || model.spread.reference.scales == *pilot.best());
    let spread = if has_same_reference {
        model.spread.with_evidence(&evidence, job)?.0
    } else {
        Spread::fit(&evidence, job)?.0
    };
    Ok(Emulator { training, pilot, members, spread, report: model.report.clone() })
}
