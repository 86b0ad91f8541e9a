//! Exact GPs on the principal components: one correlation for all, or one for each group of them.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::{Growth, Known, Member, Predictor, Query, Stage, Trial, Workspace, sum_of_norms};
use crate::data::OutputMap;
use crate::data::outputs::{Link, Root, root};
use crate::emulator::pilot::{POOLED, Pilot};
use crate::emulator::training::{Subset, Training};
use crate::gp::fit::{Fitter, Search, reserve_exact};
use crate::gp::posterior::{Hyper, Posterior};
use crate::numeric::dense::product;
use crate::numeric::lanes::combine;
use crate::{Job, Matrix, Result};

/// The most runs for an exact GP.
pub(crate) const MOST_RUNS: usize = 2500;
/// Roots are tried on outputs of up to this many values, since they take another copy.
const ROOT_VALUES: usize = 20_000_000;
/// Up to this many runs, hyperparameters are fitted again without each fold. With more they overfit little.
const FEW_RUNS: usize = 300;
const FOLDS: usize = 5;
const GROUPS: usize = 10;
const RETUNING_RUNS: usize = 1000;

#[derive(Debug, Clone)]
pub(crate) struct Exact {
    /// One GP for each group of components.
    pub fits: Vec<Posterior>,
    /// The curve of each component, as columns: (L, r).
    pub curves: Matrix,
    /// From the outputs to what the curves add up to.
    pub map: OutputMap,
}

/// Consecutive components that share hyperparameters.
type Group = (Range<usize>, Hyper);

/// Each leading component alone, then ever larger groups of those that matter less, then all the rest.
fn split(rank: usize, start: &Hyper, training: &Training) -> Vec<Group> {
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
fn tune(groups: &[Group], data: &Subset, pilot: &Pilot, job: &Job) -> Result<Vec<Group>> {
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

/// What exact GPs are fitted to: the outputs after a map, and the basis of those.
pub(super) struct Outputs<'a> {
    original: &'a Training,
    map: OutputMap,
    training: Cow<'a, Training>,
    basis: Cow<'a, Matrix>,
}

impl<'a> Outputs<'a> {
    fn plain(training: &'a Training, basis: &'a Matrix) -> Self {
        let map = OutputMap::default();
        Self { original: training, map, training: Cow::Borrowed(training), basis: Cow::Borrowed(basis) }
    }

    fn new(original: &'a Training, map: OutputMap, job: &Job) -> Result<Self> {
        let training = if map.links.is_empty() {
            Cow::Borrowed(original)
        } else {
            Cow::Owned(original.with_outputs(map.apply(original.runs.y.clone())))
        };
        Ok(Self { original, map, basis: Cow::Owned(training.basis(job)?), training })
    }

    fn subset(&self, rows: &[usize], job: &Job) -> Result<Subset> {
        self.training.subset(rows, self.basis.view(), job)
    }
}

/// The exact GP on all the runs, and its errors at `rows`, each predicted without itself: (rows, L).
///
/// With `refit`, a small ensemble's errors also come from hyperparameters that have not seen the run.
fn trial(
    groups: &[Group],
    outputs: &Outputs<'_>,
    rows: &[usize],
    refit: Option<&Pilot>,
    job: &Job,
) -> Result<Trial> {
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
    let mut errors = outputs.map.restore(product(predicted.faer(), basis.faer(), job)?);
    training.subtract_from_runs(rows, &mut errors);
    let exact = Exact { fits, curves: basis.transposed(), map: outputs.map.clone() };
    Ok(Trial { member: Member::Exact(exact), errors })
}

/// Exact GPs with each kernel that did nearly as well in the pilot as the best.
pub(super) fn on_outputs(stage: &Stage<'_>, _: &[Trial]) -> Result<Vec<Trial>> {
    let Stage { known: Known { training, pilot }, basis, job, .. } = *stage;
    let (outputs, mut trials) = (Outputs::plain(training, basis), Vec::new());
    if training.len() > MOST_RUNS {
        return Ok(trials);
    }
    let data = outputs.subset(stage.tuning, job)?;
    let close = pilot.fits.iter().filter(|fit| fit.1 <= 1.3 * pilot.fits[0].1);
    let mut starts: Vec<_> = close.enumerate().map(|(rank, fit)| (fit.0.clone(), rank == 0)).collect();
    if training.len() <= FEW_RUNS {
        // Few runs may not support warps, so let the held-out errors decide.
        let straight = [(0..basis.rows(), Hyper { warp: pilot.even_warp.clone(), ..pilot.best().clone() })];
        starts.extend(tune(&straight, &data, pilot, job)?.into_iter().map(|group| (group.1, true)));
    }
    for (hyper, also_split) in starts {
        let mut plans = vec![vec![(0..basis.rows(), hyper.clone())]];
        if basis.rows() > 1 && also_split {
            plans.push(tune(&split(basis.rows(), &hyper, training), &data, pilot, job)?);
        }
        for groups in plans {
            trials.push(trial(&groups, &outputs, stage.checked, Some(pilot), job)?);
        }
    }
    Ok(trials)
}

/// Exact GPs on the roots of skewed outputs. A known noise level says nothing of the noise in a root.
pub(super) fn on_roots(stage: &Stage<'_>, earlier: &[Trial]) -> Result<Vec<Trial>> {
    let Stage { known: Known { training, pilot }, job, .. } = *stage;
    let (y, mut trials) = (&training.runs.y, Vec::new());
    if training.len() > MOST_RUNS || training.known_noise.is_some() || y.values().len() > ROOT_VALUES {
        return Ok(trials);
    }
    let Some(sign) = root::tail(y) else { return Ok(trials) };
    let loss = |trial: &Trial| sum_of_norms(trial.errors.slice(0..stage.held));
    // The first trial is the same GP on the outputs themselves.
    let (mut least, mut best) = (loss(&earlier[0]), None);
    for margin in root::MARGINS {
        let map = OutputMap::default().then(Link::Root(Root::fit(y, sign, margin)));
        let outputs = Outputs::new(training, map, job)?;
        let data = outputs.subset(stage.tuning, job)?;
        let groups = tune(&[(0..outputs.basis.rows(), pilot.best().clone())], &data, pilot, job)?;
        let shared = trial(&groups, &outputs, stage.checked, Some(pilot), job)?;
        if loss(&shared) < least {
            (least, best) = (loss(&shared), Some((outputs, data, groups, shared)));
        }
    }
    if let Some((outputs, data, groups, shared)) = best {
        trials.push(shared);
        if outputs.basis.rows() > 1 {
            let groups = tune(&split(outputs.basis.rows(), &groups[0].1, training), &data, pilot, job)?;
            trials.push(trial(&groups, &outputs, stage.checked, Some(pilot), job)?);
        }
    }
    Ok(trials)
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

impl Predictor for Exact {
    fn name(&self) -> String {
        let hyper = &self.fits[0].hyper;
        let scales = if self.fits.len() > 1 { "scales for each component" } else { "one set of scales" };
        let warped = if hyper.warp.iter().all(|&kappa| kappa != 0.0) { ", warped inputs" } else { "" };
        let rooted = if self.map.root().is_some() { ", fourth root of the outputs" } else { "" };
        format!("exact GP ({}, {scales}{warped}{rooted})", hyper.correlation.kernel.name())
    }

    fn predict(&self, _: Known<'_>, targets: &Matrix, _: Query<'_>, workspace: &mut Workspace) -> Matrix {
        let groups =
            self.fits.iter().map(|fit| fit.means(targets.view(), &mut workspace.strips).transposed());
        let scores = Matrix::stack(groups.collect()).transposed();
        self.map.restore(combine(&self.curves, &scores, &mut workspace.strips))
    }

    fn with_runs(&self, growth: &mut Growth<'_>) -> Result<Trial> {
        let Growth { known: Known { training, pilot }, checked, job, outputs: ref mut found } = *growth;
        let covering = self.map.root().map(|root| Link::Root(root.covering(&training.runs.y)));
        let map = OutputMap { links: covering.into_iter().collect() };
        let index = found.iter().position(|outputs| outputs.map == map).unwrap_or(found.len());
        if index == found.len() {
            found.push(Outputs::new(training, map, job)?);
        }
        let outputs = &found[index];
        let mut groups = regroup(&self.fits, outputs.basis.rows());
        if outputs.map != self.map {
            // The roots above another floor are another function, with scales of its own.
            let latest: Vec<usize> = (training.len().saturating_sub(RETUNING_RUNS)..training.len()).collect();
            groups = tune(&groups, &outputs.subset(&latest, job)?, pilot, job)?;
        }
        trial(&groups, outputs, checked, None, job)
    }

    fn jitter(&self) -> f64 {
        self.fits.iter().map(|fit| fit.jitter).fold(0.0, f64::max)
    }
}
