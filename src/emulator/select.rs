//! The fit: try the candidates that could win, and blend them by their errors on held-out runs.

use std::borrow::Cow;

use rayon::prelude::*;

use super::blend::Blend;
use super::candidates::field::Layout;
use super::candidates::{Known, RECIPES, Stage, Trial, WithoutFold, exact, trend};
use super::held_out::{Design, Groups, Scheme};
use super::pilot::{Pilot, even_warps};
use super::spread::{CheckedErrors, Spread};
use super::training::Training;
use super::{Candidate, Emulator, report};
use crate::numeric::lanes::add_scaled;
use crate::{Job, Matrix, Result};

/// The runs on which hyperparameters are fitted: with an exact GP to come, and without. Each step costs their cube.
const TUNING_RUNS: [usize; 2] = [1000, 800];
/// Up to this many runs, hyperparameters can overfit, so they are fitted again without each fold.
const FEW_RUNS: usize = 300;

pub(super) fn fit(mut training: Training, layout: Layout, job: &Job) -> Result<Emulator> {
    let (mut basis, mut pilot, design) = pilot_and_design(&training, job)?;
    let (scheme, has_gaps) = (Scheme::new(&training, design.groups.clone()), !training.runs.gaps.is_empty());
    let tuning = tuning_runs(&training, &scheme);
    let mut fillers = Vec::new();
    if has_gaps {
        fillers = training.fillers(&pilot, tuning, job)?;
        training.complete(&fillers, scheme.rest(), job)?;
        basis = training.basis(&training.runs.y, job)?;
        pilot = Pilot::fit(&training, &basis, tuning, &pilot.even_warp, job)?;
        fillers[0] = pilot.best().clone();
    }
    // A filled value carries the runs that it was filled from, so with gaps no fold may share them.
    let refits_folds =
        basis.rows() > 0 && (training.len() <= FEW_RUNS || (has_gaps && scheme.holds_out_all()));
    let per_fold: Vec<WithoutFold<'_>> = (scheme.folds.par_iter().filter(|_| refits_folds))
        .map(|fold| {
            let (mut training, mut basis) = (Cow::Borrowed(&training), Cow::Borrowed(&basis));
            if has_gaps {
                training.to_mut().complete(&fillers, &fold.train, job)?;
                basis = Cow::Owned(training.basis(&training.runs.y, job)?);
            }
            let own =
                exact::Outputs::plain(&training, &basis, job)?.seen_from(&fold.train, job)?.basis(job)?;
            let pilot = Pilot::fit(&training, &own, &fold.train, &pilot.even_warp, job)?;
            Ok(WithoutFold { training, basis, pilot })
        })
        .collect::<Result<_>>()?;

    let known = Known { training: &training, pilot: &pilot };
    let stage = Stage {
        known,
        design: &design,
        scheme: &scheme,
        per_fold: &per_fold,
        basis: &basis,
        layout: &layout,
        tuning,
        job,
    };
    let mut trials = Vec::new();
    for recipe in RECIPES.iter().filter(|_| basis.rows() > 0) {
        trials.extend(recipe(&stage, &trials)?);
    }
    let Blend { weights, errors } = stage.blend(&trials);
    let describe = |(trial, &weight): (&Trial, &f64)| Candidate {
        name: trial.member.name(),
        relative_rmse: scheme.size(&training.with_borrowed(scheme.checked(), trial.errors.clone())),
        weight,
    };
    let candidates = trials.iter().zip(&weights).map(describe).collect();
    trials =
        trials.into_iter().zip(&weights).filter(|chosen| *chosen.1 > 0.0).map(|chosen| chosen.0).collect();
    let chosen: Vec<(f64, Trial)> = weights.into_iter().filter(|&weight| weight > 0.0).zip(trials).collect();
    let errors = Matrix::stack(vec![errors, errors_beyond(&chosen, &stage)?]);
    let errors = training.with_borrowed(scheme.checked(), errors);

    let straying = chosen.iter().filter(|(_, trial)| trial.member.strays()).map(|(weight, _)| weight).sum();
    let checked_errors = CheckedErrors {
        known,
        design: &design,
        checked: scheme.checked(),
        errors: &errors,
        held: scheme.held,
        straying,
    };
    let (spread, diagnostics) = Spread::fit(&checked_errors, job)?;
    let members: Vec<_> = chosen.into_iter().map(|(weight, trial)| (weight, trial.member)).collect();
    let report = report::write(&stage, candidates, &members, &errors, &diagnostics)?;
    drop(per_fold);
    Ok(Emulator::new(training, pilot, members, spread, report, Some(layout)))
}

/// The basis of the outputs, the pilot, and what the design lets the runs test.
pub(super) fn pilot_and_design(training: &Training, job: &Job) -> Result<(Matrix, Pilot, Design)> {
    // A copy, so that this scheme's lists of all the runs are gone before the design makes its own.
    let tuning = tuning_runs(training, &Scheme::new(training, Groups::singles(training.len()))).to_vec();
    let basis = training.basis(&training.runs.y, job)?;
    let pilot = Pilot::fit(training, &basis, &tuning, &even_warps(&training.runs.x, &tuning), job)?;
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
