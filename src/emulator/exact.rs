//! Exact GPs on the principal components: one correlation for all, or one for each group of them.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::member::{Member, Trend};
use super::pilot::{POOLED, Pilot};
use super::root::Root;
use super::training::{Subset, Training};
use crate::gp::fit::{Fitter, Search, reserve_exact};
use crate::gp::posterior::{Hyper, Posterior};
use crate::numeric::dense::product;
use crate::{Job, Matrix, Result};

/// Up to this many runs, hyperparameters are fitted again without each fold. With more they overfit little.
pub(super) const FEW_RUNS: usize = 300;
const FOLDS: usize = 5;
const GROUPS: usize = 10;
const RETUNING_RUNS: usize = 1000;

/// Consecutive components that share hyperparameters.
pub(super) type Group = (Range<usize>, Hyper);

/// Each leading component alone, then ever larger groups of those that matter less, then all the rest.
pub(super) fn split(rank: usize, start: &Hyper, training: &Training) -> Vec<Group> {
    let most = training.budget(GROUPS, 0.5);
    let (mut groups, mut first) = (Vec::new(), 0);
    while first < rank {
        let size = if groups.len() + 1 == most { rank } else { (first / 3).max(1) };
        groups.push((first..rank.min(first + size), start.clone()));
        first += size;
    }
    groups
}

/// Fits each group's hyperparameters to `data`, starting from those it has.
///
/// Warps that were never fitted stay as they are. With few runs, groups keep the warps that they share, since
/// their own would overfit.
pub(super) fn tune(groups: &[Group], data: &Subset, pilot: &Pilot, job: &Job) -> Result<Vec<Group>> {
    job.announce(groups.len());
    let own_warps = groups.len() == 1 || data.x.rows() > FEW_RUNS;
    let tune_group = |(components, start): &Group| {
        let sample = data.sample(components.start..components.end.min(components.start + POOLED));
        let (mut fitter, warps) = (Fitter::default(), own_warps && start.warp != pilot.even_warp);
        fitter.fit(&sample, start, &pilot.search(&sample, warps), job)?;
        job.advance(1).map(|()| (components.clone(), fitter.posterior.hyper))
    };
    groups.par_iter().with_max_len(1).map(tune_group).collect()
}

/// Conditions each group on `data`. Returns the GPs without their factors, and leave-one-out errors (r, n).
fn condition(groups: &[Group], data: &Subset, job: &Job) -> Result<(Vec<Posterior>, Matrix)> {
    reserve_exact(
        data.x.rows(),
        rayon::current_num_threads().min(groups.len()),
        0,
        "fit again on all the runs",
    )?;
    let condition_group = |(components, hyper): &Group| {
        let mut fitter = Fitter::default();
        fitter.fit(&data.sample(components.clone()), hyper, &Search::FIXED, job)?;
        let errors = fitter.posterior.leave_one_out_errors(job)?;
        Ok((fitter.posterior.mean_only(), errors.into_values()))
    };
    let (fits, errors): (_, Vec<_>) =
        groups.par_iter().with_max_len(1).map(condition_group).collect::<Result<_>>()?;
    Ok((fits, Matrix::new(data.scores.rows(), data.x.rows(), errors.concat())?))
}

/// What exact GPs are fitted to: the outputs or their roots, and the basis of those.
pub(super) struct Outputs<'a> {
    original: &'a Training,
    root: Option<Root>,
    training: Cow<'a, Training>,
    pub basis: Cow<'a, Matrix>,
}

impl<'a> Outputs<'a> {
    pub fn plain(training: &'a Training, basis: &'a Matrix) -> Self {
        Self {
            original: training,
            root: None,
            training: Cow::Borrowed(training),
            basis: Cow::Borrowed(basis),
        }
    }

    /// The roots, or with no `root` the outputs, and a new basis for them.
    pub fn new(original: &'a Training, root: Option<Root>, job: &Job) -> Result<Self> {
        let training = root.as_ref().map_or(Cow::Borrowed(original), |root| {
            Cow::Owned(original.with_outputs(root.apply(&original.runs.y)))
        });
        Ok(Self { original, root, basis: Cow::Owned(training.basis(job)?), training })
    }

    pub fn subset(&self, rows: &[usize], job: &Job) -> Result<Subset> {
        self.training.subset(rows, self.basis.view(), job)
    }
}

/// The exact GP on all the runs, and its errors at `rows`, each predicted without itself: (rows, L).
///
/// With `refit`, a small ensemble's errors also come from hyperparameters that have not seen the run.
pub(super) fn member(
    groups: &[Group],
    outputs: &Outputs<'_>,
    rows: &[usize],
    refit: Option<&Pilot>,
    job: &Job,
) -> Result<(Member, Matrix)> {
    let (training, basis) = (outputs.original, &outputs.basis);
    let all = outputs.subset(&(0..training.len()).collect::<Vec<_>>(), job)?;
    let (fits, mut errors) = condition(groups, &all, job)?;
    if let Some(pilot) = refit.filter(|_| training.len() <= FEW_RUNS) {
        for fold in 0..FOLDS {
            let others: Vec<usize> =
                rows.iter().enumerate().filter(|(k, _)| k % FOLDS != fold).map(|(_, &row)| row).collect();
            let blind = tune(groups, &outputs.subset(&others, job)?, pilot, job)?;
            let blind_errors = condition(&blind, &all, job)?.1;
            for &row in rows.iter().skip(fold).step_by(FOLDS) {
                (0..errors.rows()).for_each(|c| errors[(c, row)] = blind_errors[(c, row)]);
            }
        }
    }
    // What lies outside the basis is an error too, so go through the predictions.
    let predicted =
        Matrix::from_fn(rows.len(), errors.rows(), |i, c| all.scores[(c, rows[i])] - errors[(c, rows[i])]);
    let mut curves = product(predicted.faer(), basis.faer(), job)?;
    outputs.root.iter().for_each(|root| root.undo(curves.values_mut()));
    training.subtract_from_runs(rows, &mut curves);
    let mut member = Member::new(Trend::Exact(fits), basis.view());
    member.root.clone_from(&outputs.root);
    Ok((member, curves))
}

/// The groups of a fitted exact GP, for a basis that now has `rank` components.
fn regroup(fits: &[Posterior], rank: usize) -> Vec<Group> {
    let (mut groups, mut first) = (Vec::new(), 0);
    for (index, fit) in fits.iter().enumerate() {
        let end = if index + 1 == fits.len() { rank } else { rank.min(first + fit.alpha.rows()) };
        groups.extend((first < end).then(|| (first..end, fit.hyper.clone())));
        first = end;
    }
    groups
}

/// An exact GP that was fitted with `root`, on `outputs`, which hold its runs and then some more; and its errors
/// at `rows`.
pub(super) fn extend(
    fits: &[Posterior],
    root: Option<&Root>,
    outputs: &Outputs<'_>,
    pilot: &Pilot,
    rows: &[usize],
    job: &Job,
) -> Result<(Member, Matrix)> {
    let mut groups = regroup(fits, outputs.basis.rows());
    if outputs.root.as_ref() != root {
        // The roots above another floor are another function, with scales of its own.
        let runs = outputs.original.len();
        let latest: Vec<usize> = (runs.saturating_sub(RETUNING_RUNS)..runs).collect();
        groups = tune(&groups, &outputs.subset(&latest, job)?, pilot, job)?;
    }
    member(&groups, outputs, rows, None, job)
}
