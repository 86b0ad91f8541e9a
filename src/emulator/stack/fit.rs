//! The fit: try the candidates that could win, and blend them by their errors on held-out runs.

use std::borrow::Cow;

use rayon::prelude::*;

use super::{Candidate, EmulatorReport, Stack, patched, patches, straying};
use crate::emulator::candidates::{self, Stage, Trial, WithoutFold, exact, trend};
use crate::emulator::design::{Design, Groups};
use crate::emulator::judge::{Blend, Judge};
use crate::emulator::prepare::{Known, Layout, Pilot, Training, even_warps};
use crate::emulator::spread::{CheckedErrors, Diagnostics, Spread};
use crate::numeric::lanes::add_scaled;
use crate::{Job, Matrix, Result};

/// What is learnt of the runs before any candidate is tried.
pub(crate) struct Survey {
    /// Orthonormal curves that span the outputs: (r, L).
    basis: Matrix,
    pub pilot: Pilot,
    design: Design,
    pub judge: Judge,
}

/// A new stack, and what its report rests on.
pub(crate) struct Fitted {
    pub stack: Stack,
    pub judge: Judge,
    /// The blend's errors at the checked runs.
    pub errors: Matrix,
    pub(super) diagnostics: Diagnostics,
}

impl Survey {
    pub fn new(training: &Training, job: &Job) -> Result<Self> {
        // A copy, so that this judge's lists of all the runs are gone before the design makes its own.
        let tuning = Judge::new(training, Groups::singles(training.len())).tuning(training).to_vec();
        let basis = training.basis(&training.runs.y, job)?;
        let pilot = Pilot::fit(training, &basis, &tuning, &even_warps(&training.runs.x, &tuning), job)?;
        let design = if basis.rows() > 0 {
            Design::find(Known { training, pilot: &pilot }, job)?
        } else {
            Design::even(training.len(), training.runs.x.cols())
        };
        Ok(Self { basis, pilot, judge: Judge::new(training, design.groups.clone()), design })
    }

    /// The same design and folds, for runs whose outputs have changed.
    pub fn renewed(self, training: &Training, job: &Job) -> Result<Self> {
        let basis = training.basis(&training.runs.y, job)?;
        let pilot = Pilot::fit(training, &basis, self.judge.tuning(training), &self.pilot.even_warp, job)?;
        Ok(Self { basis, pilot, ..self })
    }

    /// Tries the candidates, and blends them. `of_folds` has the runs as each fold may see them, or is empty if all
    /// may see `training`.
    pub fn fit(self, training: Training, of_folds: &[Training], layout: Layout, job: &Job) -> Result<Fitted> {
        let Self { basis, pilot, design, judge } = &self;
        let per_fold = self.without_folds(&training, of_folds, job)?;
        let (known, tuning) = (Known { training: &training, pilot }, judge.tuning(&training));
        let stage = Stage { known, design, judge, per_fold: &per_fold, basis, layout: &layout, tuning, job };
        let trials = candidates::try_all(&stage)?;
        let Blend { weights, errors } = stage.blend(&trials);
        let describe = |(trial, &weight): (&Trial, &f64)| Candidate {
            name: trial.member.name(),
            relative_rmse: judge.size(&judge.with_borrowed(&training, trial.errors.clone())),
            weight,
        };
        let mut candidates: Vec<_> = trials.iter().zip(&weights).map(describe).collect();
        let chosen: Vec<(f64, Trial)> = weights.into_iter().zip(trials).filter(|own| own.0 > 0.0).collect();
        let mut errors = Matrix::stack(vec![errors, errors_beyond(&chosen, &stage)?]);
        let patches = patches::fit(known, judge.checked(), &judge.groups, &mut errors, job)?;
        let (errors, is_patched) =
            (judge.with_borrowed(&training, errors), patched(&patches, training.runs.y.cols()));
        if !patches.is_empty() {
            let count = is_patched.iter().filter(|is| **is).count();
            let which = if count == 1 {
                "a GP of its own for 1 output".into()
            } else {
                format!("GPs of their own for {count} outputs")
            };
            let name = format!("the blend, with {which} that it predicts poorly");
            candidates.push(Candidate { name, relative_rmse: judge.size(&errors), weight: 0.0 });
        }
        let members: Vec<_> = chosen.into_iter().map(|(weight, trial)| (weight, trial.member)).collect();

        let (checked, held, straying) = (judge.checked(), judge.held, straying(&members));
        let checked_errors = CheckedErrors {
            known,
            design,
            checked,
            errors: &errors,
            held,
            straying,
            layout: Some(&layout),
            is_patched: &is_patched,
        };
        let (spread, diagnostics) = Spread::fit(&checked_errors, job)?;
        let report = EmulatorReport::new(&stage, candidates, &members, &errors, &diagnostics);
        drop(per_fold);
        let (pilot, layout) = (self.pilot, Some(layout));
        let stack =
            Stack { training, pilot, members, patches, spread, report, layout, assumes_even_design: false };
        let mut fitted = Fitted { stack, judge: self.judge, errors, diagnostics };
        fitted.stack.report = fitted.report_of(&fitted.errors);
        Ok(fitted)
    }

    /// A pilot without each fold that the judge can afford, or that has runs of its own.
    fn without_folds<'a>(
        &'a self,
        training: &'a Training,
        of_folds: &'a [Training],
        job: &Job,
    ) -> Result<Vec<WithoutFold<'a>>> {
        let refits = if of_folds.is_empty() { self.judge.refitted_folds(training) } else { of_folds.len() };
        let without = |index: usize| {
            let (training, basis) = match of_folds.get(index) {
                Some(own) => (own, Cow::Owned(own.basis(&own.runs.y, job)?)),
                None => (training, Cow::Borrowed(&self.basis)),
            };
            let rows = &self.judge.folds[index].train;
            let own = exact::Outputs::plain(training, &basis, job)?.seen_from(rows, job)?.basis(job)?;
            let pilot = Pilot::fit(training, &own, rows, &self.pilot.even_warp, job)?;
            Ok(WithoutFold { training, basis, pilot })
        };
        (0..if self.basis.rows() > 0 { refits } else { 0 }).into_par_iter().map(without).collect()
    }
}

/// The blend's errors at the checked runs that were not held out.
fn errors_beyond(chosen: &[(f64, Trial)], stage: &Stage<'_>) -> Result<Matrix> {
    let (checked, held) = (stage.judge.checked(), stage.judge.held);
    let mut errors = Matrix::zeros(checked.len() - held, stage.known.training.runs.y.cols());
    // A held-out run's error would show in the errors of its neighbours, and so seem easy to foresee.
    let mut barred = stage.judge.held_out().to_vec();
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
