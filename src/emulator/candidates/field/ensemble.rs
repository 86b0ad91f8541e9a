//! The networks' errors. Each has a fold that it never saw, but the one that predicts has none, so its error is
//! inferred: what it leaves of the runs, and what unseen runs add to that for the others.

use rayon::prelude::*;

use super::pupil::probes;
use super::{Field, FieldNetwork, residual_gp};
use crate::emulator::design::Groups;
use crate::emulator::judge::losses;
use crate::emulator::prepare::{Known, Layout, Stream, Training};
use crate::emulator::tuning::TUNING;
use crate::numeric::TINY;
use crate::numeric::lanes::add_scaled;
use crate::numeric::vectors::{quantile, squared_gap, squares};
use crate::{Job, Matrix, Result};

/// How single networks do at the runs that one of them has not seen.
pub(super) struct Unseen {
    /// In rising order.
    pub runs: Vec<usize>,
    /// (runs, L), with the mean where several have not seen a run.
    pub errors: Matrix,
    /// The squared error at each run, of the networks that have seen it. If none has, that at a typical run.
    seen: Vec<f64>,
}

/// How a pupil has learnt.
#[derive(Clone, Copy)]
pub(super) struct Schooling {
    /// The share of its examples that were the networks' mean. The others were the runs.
    pub of_mean: f64,
    /// Its squared errors at the runs that it had seen and at a fold that it had not, as shares of a network's.
    pub trial: Option<[f64; 2]>,
    /// The share of a network's squared error that a GP on the residual has removed since.
    pub corrected: f64,
}

impl Field {
    /// That of the networks alone; and, given the `groups` of all runs, that with a GP on each one's residual.
    pub(super) fn unseen(
        &self,
        known: Known<'_>,
        groups: Option<&Groups>,
        job: &Job,
    ) -> Result<(Unseen, Option<Unseen>)> {
        let training = known.training;
        let step = if groups.is_some() { 1 } else { training.len().div_ceil(TUNING.sample) };
        let unseen = self.networks.iter().flat_map(|network| network.unseen.iter().copied());
        let mut rows: Vec<usize> = (0..training.len()).step_by(step).chain(unseen).collect();
        rows.sort_unstable();
        rows.dedup();
        let leaves = |network: &FieldNetwork| {
            let mut errors = network.evaluate(&training.runs.x.select(&rows), self.setting(training), job)?;
            training.subtract_from_runs(&rows, &mut errors);
            Ok(errors)
        };
        let mut left: Vec<Matrix> =
            self.networks.par_iter().with_max_len(1).map(leaves).collect::<Result<_>>()?;
        let alone = self.gathered(&rows, &left);
        let Some(groups) = groups else { return Ok((alone, None)) };
        self.networks.par_iter().zip(&mut left).with_max_len(1).try_for_each(|(network, left)| {
            let found = residual_gp(known, left, (&network.unseen, TUNING.sample), groups, job)?;
            found.into_iter().for_each(|(_, errors)| *left = errors);
            Ok::<(), crate::Error>(())
        })?;
        Ok((alone, Some(self.gathered(&rows, &left))))
    }

    /// From what each network has `left` of these `rows`.
    fn gathered(&self, rows: &[usize], left: &[Matrix]) -> Unseen {
        let (mut runs, mut errors, mut seen) = (Vec::new(), Matrix::zeros(0, left[0].cols()), Vec::new());
        // A GP may mend some networks far better than others, so each is compared at the size of its own errors.
        let (sizes, mut others): (Vec<f64>, _) = (left.iter().map(typical_square).collect(), Vec::new());
        for (i, run) in rows.iter().enumerate() {
            let (blind, taught): (Vec<usize>, Vec<usize>) =
                (0..left.len()).partition(|&k| self.networks[k].unseen.binary_search(run).is_ok());
            let size = sizes[blind.first().copied().unwrap_or(0)] / taught.len() as f64;
            let scaled = taught.iter().map(|&k| size * squares(left[k].row(i)) / sizes[k]);
            let square = (!taught.is_empty()).then(|| scaled.sum::<f64>());
            others.extend(square);
            if !blind.is_empty() {
                let mut mean = vec![0.0; errors.cols()];
                blind.iter().for_each(|&k| add_scaled(&mut mean, 1.0 / blind.len() as f64, left[k].row(i)));
                errors.push(&mean);
                runs.push(*run);
                seen.push(square);
            }
        }
        let typical = if others.is_empty() { 0.0 } else { quantile(&mut others, 0.5) };
        Unseen { runs, errors, seen: seen.into_iter().map(|own| own.unwrap_or(typical)).collect() }
    }

    /// The error of the mean of `count` networks like these, as a share of that of one, whose `errors` are given.
    ///
    /// One network's squared error is that of the mean, plus its squared distance from the mean (Krogh and
    /// Vedelsby, 1995). The last needs no runs, so it is measured at points between them.
    pub(super) fn ensemble_gain(
        &self,
        training: &Training,
        errors: &Matrix,
        count: usize,
        job: &Job,
    ) -> Result<f64> {
        let probes = probes(training, TUNING.sample / 4, &mut training.random(Stream::Field, 0));
        let evaluate = |network: &FieldNetwork| network.evaluate(&probes, self.setting(training), job);
        let each = self.networks.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
        let mut mean = Matrix::zeros(probes.rows(), errors.cols());
        each.iter().for_each(|one| add_scaled(mean.values_mut(), 1.0 / each.len() as f64, one.values()));
        // Medians, since a few large errors would decide either mean.
        let mut distances: Vec<f64> =
            each.iter().flat_map(|one| one.iter().zip(mean.iter()).map(|(a, b)| squared_gap(a, b))).collect();
        let to_count = (1.0 - 1.0 / count as f64) / (1.0 - 1.0 / each.len() as f64).max(0.5);
        Ok((1.0 - to_count * quantile(&mut distances, 0.5) / typical_square(errors))
            .max(TUNING.least_share)
            .sqrt())
    }

    /// The share of their squared errors that more steps can mend: what they miss at their own runs too, but for noise.
    pub(super) fn unlearnt(&self, unseen: &Unseen, Known { pilot, .. }: Known<'_>) -> f64 {
        let length = unseen.errors.cols() as f64;
        let mut rough = Vec::new();
        for errors in
            unseen.errors.iter().step_by(unseen.errors.values().len().div_ceil(TUNING.sampled_values))
        {
            for line in self.layout.lines() {
                rough.extend(Layout::white_variances(&line.map(|l| errors[l]).collect::<Vec<_>>()));
            }
        }
        // The median of a normal square is 0.455 of its mean.
        let white = if rough.is_empty() { 0.0 } else { quantile(&mut rough, 0.5) / 0.455 };
        // A pilot that misses far more than it calls noise may have found only that a little of it smooths its fit.
        let is_noisy = rough.is_empty() || TUNING.luck.powi(2) * pilot.noise_share > pilot.fits[0].1.powi(2);
        // And noise that is far above the networks' errors at unseen runs was none.
        let is_possible = length * pilot.noise_share < TUNING.luck.powi(2) * typical_square(&unseen.errors);
        let noise = if is_noisy && is_possible { white.max(pilot.noise_share) } else { white };
        (unseen.seen_share() - length * noise / typical_square(&unseen.errors)).max(0.0)
    }
}

impl Unseen {
    /// The typical squared error at a run that was seen, as a share of that at one that was not.
    fn seen_share(&self) -> f64 {
        (quantile(&mut self.seen.clone(), 0.5) / typical_square(&self.errors)).min(1.0)
    }

    /// Errors that stand for those of a pupil at new runs, from its own `in_sample` at the same runs as these.
    ///
    /// They are those, and what a network misses only at unseen runs, but for the `gain` of a mean. A run at which that
    /// is far more than usual, such as one in a corner, keeps its own share. Noise that was fitted would flatter the
    /// first part, so as far as the errors are noise, they are simply those of the networks' mean.
    pub fn of_pupil(
        &self,
        mut in_sample: Matrix,
        gain: f64,
        Schooling { of_mean, trial, corrected }: Schooling,
    ) -> Matrix {
        // It has the runs of one more fold. What unseen runs add falls about as one over the runs, if runs teach at all.
        let learnt = 1.0 - (typical_square(&self.errors) / self.errors.cols() as f64).sqrt().min(1.0);
        let (usual, fewer) = (self.seen_share(), (1.0 - 1.0 / TUNING.folds as f64).powf(2.0 * learnt));
        // The networks may be far worse than the pupil, so noise counts only once it is half of what they leave of the runs.
        let of_noise = (1.0 - 2.0 * (1.0 - of_mean.sqrt()) / usual.max(TINY)).clamp(0.0, 1.0);
        let as_mean = gain * gain * fewer.powf((1.0 - usual).powi(2));
        // A better fit adds less, but its ratio of unseen to seen errors may be the square of a measured one.
        let own_share = typical_square(&in_sample) / typical_square(&self.errors);
        let limited = |added: f64, ratio: f64| added.min(own_share * (ratio * ratio - 1.0)).clamp(0.0, 1.0);
        let of_networks = limited(gain * gain * (1.0 - usual), 1.0 / usual.max(TINY));
        // The fold that the pupil met last measures the addition too, as far as no teacher has told it of that fold.
        // But that was before the GP, whose errors look small wherever the networks have taken in a run.
        let measured = trial.map(|[seen, unseen]| limited(unseen - seen, unseen / seen.max(TINY)));
        let typical =
            measured.map_or(of_networks, |own| own.max(of_mean * of_networks + (1.0 - of_mean) * own));
        let typical = (fewer * typical).max(corrected * of_networks);
        // Where the GP does nearly all, the networks have learnt no run by heart, and its errors show the corners.
        let by_heart = fewer * (1.0 - corrected * corrected);
        // A rare spike keeps all that being unseen adds to its error, with no allowance for luck.
        let spike = TUNING.luck.powi(6) * typical_square(&self.errors);
        for ((own, unseen), seen) in in_sample.iter_mut().zip(self.errors.iter()).zip(&self.seen) {
            let in_corner = 1.0 - TUNING.luck.powi(2) * seen / squares(unseen).max(TINY);
            let added = if in_corner > 1.0 - usual { typical.max(by_heart * in_corner) } else { typical };
            let of_spike =
                if squares(unseen) > spike { by_heart * (1.0 - seen / squares(unseen)) } else { 0.0 };
            let added = added.max(of_spike);
            let share = of_noise * as_mean + (1.0 - of_noise) * added;
            let square = (1.0 - of_noise) * squares(own) + share * squares(unseen);
            own.iter_mut().for_each(|error| *error *= (1.0 - of_noise).sqrt());
            add_scaled(own, share.sqrt(), unseen);
            // The two parts add as squares, however alike their shapes are.
            let factor = (square / squares(own).max(TINY)).sqrt().min(TUNING.luck);
            own.iter_mut().for_each(|error| *error *= factor);
        }
        in_sample
    }
}

/// The median over the runs of their squared errors, above zero.
pub(super) fn typical_square(errors: &Matrix) -> f64 {
    quantile(&mut losses(errors.view()), 0.5).powi(2).max(TINY)
}
