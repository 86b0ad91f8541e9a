//! Field networks: small networks of (inputs, the place of an output) to its value.
//!
//! A basis of fixed curves cannot follow a peak or a front that moves. Such a network learns the shape once, from
//! every value of every run. Each network leaves out one fold, so together they give held-out errors and an ensemble.

mod layout;
mod network;
mod search;

use std::sync::Arc;

use rayon::prelude::*;

pub(crate) use self::layout::Layout;
pub(crate) use self::network::FieldNetwork;
use self::network::Setting;
pub(super) use self::search::recipe;
use super::exact::{Exact, Lesson, Outputs};
use super::{Growth, Known, Member, Predictor, Query, Trial, Workspace, sum_of_norms};
use crate::data::inputs;
use crate::emulator::held_out::Groups;
use crate::emulator::training::{Stream, Training};
use crate::gp::posterior::Hyper;
use crate::kernel::Correlation;
use crate::numeric::lanes::add_scaled;
use crate::numeric::vectors::{quantile, squared_gap, squares};
use crate::{Job, Kernel, Matrix, Result};

/// The runs on which the residual's GP is tuned.
const TUNING_RUNS: usize = 300;
/// That GP also makes the mean pass through the runs, so it is kept unless it raises the error by this factor.
const HARMLESS: f64 = 1.02;
/// The mean of the networks is never credited with less than this share of one's squared error.
const LEAST_SHARE: f64 = 0.35;
/// Points between runs at which the networks are compared.
const PROBES: usize = 96;

#[derive(Debug, Clone)]
pub(crate) struct Field {
    pub centred: bool,
    pub warp: Vec<f64>,
    pub layout: Layout,
    pub networks: Vec<FieldNetwork>,
    /// A GP on what their mean leaves.
    pub residual: Option<Exact>,
}

/// The errors of networks at the runs that they have not seen: (N, L), and zero at the others.
struct Unseen {
    alone: Matrix,
    /// With a GP on each network's residual, if that was asked for.
    mended: Option<Matrix>,
    /// The mean of what the networks leave of every run, likewise.
    residual: Option<Matrix>,
}

impl Field {
    fn setting<'a>(&'a self, training: &'a Training) -> Setting<'a> {
        Setting { training, layout: &self.layout, warp: &self.warp, centred: self.centred }
    }

    /// Each run's errors, averaged over the networks that have not seen it.
    fn unseen(&self, known: Known<'_>, groups: Option<&Groups>, job: &Job) -> Result<Unseen> {
        let training = known.training;
        let (n, all) = (training.len(), (0..training.len()).collect::<Vec<_>>());
        let judge = |network: &FieldNetwork| {
            let rows = if groups.is_some() { &all } else { &network.unseen };
            let mut errors = network.evaluate(&training.runs.x.select(rows), self.setting(training), job)?;
            training.subtract_from_runs(rows, &mut errors);
            let Some(groups) = groups else { return Ok((errors, None)) };
            let mended = residual_gp(known, &errors, &network.unseen, groups, job)?.map(|found| found.1);
            let alone = errors.select(&network.unseen);
            Ok((alone.clone(), Some((mended.unwrap_or(alone), errors))))
        };
        let judged: Vec<_> = self.networks.par_iter().with_max_len(1).map(judge).collect::<Result<_>>()?;

        let mut times = vec![0.0; n];
        self.networks.iter().flat_map(|network| &network.unseen).for_each(|&run| times[run] += 1.0);
        let zeros = || Matrix::zeros(n, training.runs.y.cols());
        let (mut alone, mut both) = (zeros(), groups.map(|_| (zeros(), zeros())));
        for (network, (errors, more)) in self.networks.iter().zip(judged) {
            let add = |sum: &mut Matrix, errors: &Matrix| {
                network
                    .unseen
                    .iter()
                    .zip(errors.iter())
                    .for_each(|(&run, row)| add_scaled(sum.row_mut(run), 1.0 / times[run], row));
            };
            add(&mut alone, &errors);
            if let Some(((mended, residual), (its_mended, its_residual))) = both.as_mut().zip(more) {
                add(mended, &its_mended);
                add_scaled(residual.values_mut(), 1.0 / self.networks.len() as f64, its_residual.values());
            }
        }
        let (mended, residual) = both.unzip();
        Ok(Unseen { alone, mended, residual })
    }

    /// The finished candidate, with its errors at `runs`. A GP mends the residual if there are `groups` to judge it
    /// by, and it does no harm.
    fn trial(
        mut self,
        known: Known<'_>,
        runs: &[usize],
        groups: Option<&Groups>,
        job: &Job,
    ) -> Result<Trial> {
        let Unseen { alone, mended, residual } = self.unseen(known, groups, job)?;
        let mut errors = alone.select(runs);
        let mut gain = if groups.is_some() {
            self.ensemble_gain(known.training, &errors, self.networks.len(), job)?
        } else {
            1.0
        };
        if let (Some(mended), Some(residual), Some(groups)) = (mended, residual, groups)
            && sum_of_norms(mended.view()) < HARMLESS * sum_of_norms(alone.view())
        {
            self.residual = residual_gp(known, &residual, &[], groups, job)?.map(|found| found.0);
            // The GP mends much of what sets one network apart from the others, and that gain counts only once.
            let before = typical_square(&errors);
            errors = mended.select(runs);
            gain = (gain * (before / typical_square(&errors)).max(1.0).powf(0.25)).min(1.0);
        }
        errors.values_mut().iter_mut().for_each(|error| *error *= gain);
        Ok(Trial { member: Member::Field(self), errors })
    }

    /// The error of the mean of `count` networks like these, as a share of that of one, whose `errors` are given.
    ///
    /// One network's squared error is that of the mean, plus its squared distance from the mean (Krogh and
    /// Vedelsby, 1995). The last needs no runs, so it is measured at points between them.
    fn ensemble_gain(&self, training: &Training, errors: &Matrix, count: usize, job: &Job) -> Result<f64> {
        let (x, mut random) = (&training.runs.x, training.random(Stream::Field, 0));
        let pairs: Vec<[usize; 2]> = (0..PROBES).map(|_| [(); 2].map(|()| random.below(x.rows()))).collect();
        let mut probes = Matrix::zeros(PROBES, x.cols());
        for (probe, pair) in probes.iter_mut().zip(pairs) {
            for own in inputs::by_input(&training.runs.frame.axes) {
                probe[own.clone()].copy_from_slice(&x.row(pair[usize::from(random.uniform() < 0.5)])[own]);
            }
        }
        let evaluate = |network: &FieldNetwork| network.evaluate(&probes, self.setting(training), job);
        let each = self.networks.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
        let mut mean = Matrix::zeros(PROBES, errors.cols());
        each.iter().for_each(|one| add_scaled(mean.values_mut(), 1.0 / each.len() as f64, one.values()));
        // Medians, since a few large errors would decide either mean.
        let mut distances: Vec<f64> =
            each.iter().flat_map(|one| one.iter().zip(mean.iter()).map(|(a, b)| squared_gap(a, b))).collect();
        let to_count = (1.0 - 1.0 / count as f64) / (1.0 - 1.0 / each.len() as f64).max(0.5);
        Ok((1.0 - to_count * quantile(&mut distances, 0.5) / typical_square(errors)).max(LEAST_SHARE).sqrt())
    }
}

/// The median over the runs of their squared errors, above zero.
fn typical_square(errors: &Matrix) -> f64 {
    quantile(&mut errors.iter().map(squares).collect::<Vec<_>>(), 0.5).max(1e-300)
}

/// A GP on the `residual` at every run, tuned without the sorted `unseen` runs; and its errors at those.
fn residual_gp(
    known: Known<'_>,
    residual: &Matrix,
    unseen: &[usize],
    groups: &Groups,
    job: &Job,
) -> Result<Option<(Exact, Matrix)>> {
    let Known { training, pilot } = known;
    let mut rows = training.random(Stream::Order, 0).subset(training.len(), training.len());
    rows.retain(|run| unseen.binary_search(run).is_err());
    rows.truncate(TUNING_RUNS);
    let mut outputs = Outputs::residual(training, residual, job)?;
    if outputs.rank() == 0 {
        return Ok(None);
    }
    if !unseen.is_empty() {
        outputs = outputs.seen_from(&rows, job)?;
    }
    let q = pilot.even_warp.len();
    let correlation = Correlation::isotropic(Kernel::Matern52, 0.1 * q as f64, q);
    let start = Hyper { correlation, nugget: 1e-3, warp: pilot.even_warp.clone() };
    Lesson::new(Arc::new(outputs), &rows, pilot, start).tuned(job)?.condition(unseen, groups, job).map(Some)
}

impl Predictor for Field {
    fn jet(&self, known: Known<'_>, target: &Matrix, workspace: &mut Workspace) -> Matrix {
        let zeros = || Matrix::zeros(target.rows(), known.training.runs.y.cols());
        let mut jet =
            self.residual.as_ref().map_or_else(zeros, |residual| residual.mean_jet(target, workspace));
        let (setting, share) = (self.setting(known.training), 1.0 / self.networks.len() as f64);
        for network in &self.networks {
            network.add_jet_to(&mut jet, share, target, setting, &mut workspace.strips);
        }
        jet
    }

    fn strays(&self) -> bool {
        true
    }

    fn name(&self) -> String {
        let of = match self.layout.places.cols() {
            0 => "the inputs",
            _ if self.centred => "the inputs and each output's place, about the mean run",
            _ => "the inputs and each output's place",
        };
        let mended = if self.residual.is_some() { ", with a GP on the residual" } else { "" };
        format!("field networks (of {of}{mended})")
    }

    fn predict(&self, known: Known<'_>, targets: &Matrix, _: Query<'_>, workspace: &mut Workspace) -> Matrix {
        let zeros = || Matrix::zeros(targets.rows(), known.training.runs.y.cols());
        let mut mean =
            self.residual.as_ref().map_or_else(zeros, |residual| residual.mean(targets, workspace));
        let (setting, share) = (self.setting(known.training), 1.0 / self.networks.len() as f64);
        for network in &self.networks {
            network.add_to(&mut mean, share, targets.view(), setting, &mut workspace.strips);
        }
        mean
    }

    /// The networks go on training, with the new runs dealt among their folds.
    fn with_runs(&self, growth: &mut Growth<'_>) -> Result<Trial> {
        let Growth { known, earlier, checked, groups, job, .. } = *growth;
        let (training, count) = (known.training, self.networks.len());
        let is_folded = self.networks.iter().map(|network| network.unseen.len()).sum::<usize>() == earlier;
        let mut schedule = search::schedule(training, self, search::Length::Trial);
        // A full rate would shake out what they have learnt.
        schedule.rate /= 3.0;
        // A new run joins the fold of its group.
        let fold_of = |run: usize| {
            let first = groups.with(run)[0];
            self.networks
                .iter()
                .position(|network| network.unseen.binary_search(&first).is_ok())
                .unwrap_or(first % count)
        };
        let train = |(index, network): (usize, &FieldNetwork)| {
            let mut network = network.clone();
            network
                .unseen
                .extend((earlier..training.len()).filter(|&run| is_folded && fold_of(run) == index));
            network.trained(self.setting(training), &schedule, training.random(Stream::Field, 1 + index), job)
        };
        let networks =
            self.networks.par_iter().enumerate().with_max_len(1).map(train).collect::<Result<_>>()?;
        let grown = Self { networks, residual: None, ..self.clone() };
        if is_folded && training.len() <= super::exact::MOST_RUNS {
            return grown.trial(known, checked, Some(groups), job);
        }
        Ok(Trial {
            errors: super::trend::errors(&grown, known, checked, &[], job)?,
            member: Member::Field(grown),
        })
    }

    fn jitter(&self) -> f64 {
        self.residual.as_ref().map_or(0.0, Exact::jitter)
    }
}
