//! Interval widths from held-out errors.
//!
//! The errors at a set of training runs, the checked runs, show where the emulator is wrong. The log scale of the
//! error at a target and an output is linear in five [`Covariates`], with coefficients fitted to held-out errors.
//! A Student-t then makes both the 50% and the 95% interval hold. Outputs are correlated as the scaled errors are.
//!
//! Held-out runs speak only for targets that are no further from the runs than they were. Beyond that, the
//! variance grows into that of a plain GP.

mod fit;
mod held_out;
mod patterns;
mod untested;
mod white;
mod widths;

pub(super) use self::fit::{CheckedErrors, Diagnostics};
pub(crate) use self::held_out::HeldOut;
use self::untested::Beyond;
pub(crate) use self::untested::Untested;
use self::widths::Covariates;
use super::design::reference::{self, Reference};
use super::prepare::Training;
use super::prepare::levels::on_levels;
use crate::data::Slots;
use crate::neighbors::Nearest;
use crate::numeric::TINY;
use crate::numeric::elementary::{exp, ln};
use crate::numeric::lanes::{Strip, add_scaled};
use crate::numeric::simd::dispatch;
use crate::{Covariance, Job, Matrix, MatrixRef, Result};

/// The constants of the rule, which a model keeps.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rule {
    /// Errors below this are rounding.
    pub rounding: f64,
    /// Outside the design, an input counts by its inverse squared lengthscale, held within this range.
    pub outside: (f64, f64),
}

#[derive(Debug, Clone)]
pub(crate) struct Spread {
    pub checked: Vec<usize>,
    /// The GP on the checked runs whose variance measures how far a target is from them.
    pub reference: Reference,
    /// The size of each checked run's errors: (runs, L).
    pub sizes: Matrix,
    /// The standard deviation of each value of theirs that was filled in, and zero at the others; or no rows.
    pub filled: Matrix,
    /// Each row's mean over all outputs, in a model that has kept only some; else empty.
    pub mean_sizes: Vec<f64>,
    /// For each output: the mean of `sizes`, the variance between runs, and the noise that averaging removed.
    /// Where the noise varies, the last is a multiple of that.
    pub typical: Vec<f64>,
    pub prior: Vec<f64>,
    pub scatter: Vec<f64>,
    /// How the widths grow where no run was held out, if they do.
    pub untested: Option<Untested>,
    /// The noise in a held-out run, in units of the reference variance; and at each output, if that differs.
    pub noise: f64,
    pub noises: Vec<f64>,
    pub coefficients: Covariates,
    /// Of the Student-t. Outputs that never vary have none.
    pub freedom: Option<f64>,
    /// The correlation between outputs: patterns (r, L), and the share that each output has alone.
    pub patterns: Matrix,
    pub alone: Vec<f64>,
    pub rule: Rule,
    pub held_out: HeldOut,
}

/// What a variance is of.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Of {
    /// A new run, with its noise.
    Run,
    /// The simulator's mean response.
    Response,
}

#[derive(Default)]
pub(crate) struct Scratch {
    /// The mean of `values` over all outputs, if they hold only some.
    overall: Option<f64>,
    reference: reference::Scratch,
    values: Vec<f64>,
    strips: [Vec<Strip>; 2],
}

/// Adds to `variances` the error that the `filled` values of the `runs` hand on to a target at these squared distances.
///
/// Neighbouring fills err alike, so their deviations are interpolated, by Shepard's weights.
pub(crate) fn add_filled(variances: &mut [f64], filled: &Matrix, runs: impl Iterator<Item = (usize, f64)>) {
    let (mut sums, mut total) = (vec![0.0; variances.len()], TINY);
    for (row, distance) in runs {
        let weight = (distance + 1e-50).min(1e50).powi(-2);
        add_scaled(&mut sums, weight, filled.row(row));
        total += weight;
    }
    variances.iter_mut().zip(sums).for_each(|(variance, sum)| *variance += (sum / total).powi(2));
}

impl Spread {
    /// Leaves the neighbours' mean error at each output in the scratch. Returns the reference variance at `point`,
    /// which is `known` if it is exact.
    fn local_errors(
        &self,
        point: &[f64],
        barred: &[usize],
        known: Option<f64>,
        scratch: &mut Scratch,
    ) -> f64 {
        let Scratch { reference: near, values, overall, .. } = scratch;
        let (found, reach) = self.reference.nearest(point, barred, &mut near.nearest);
        // Weights fall to zero at the farthest neighbour, so that widths vary smoothly with the inputs.
        let reach = reach * (1.0 + 1e-9) + TINY;
        let weight = |rank: usize| (1.0 - near.nearest.squared_distance(rank) / reach).powi(2);
        let total: f64 = found.iter().map(|&(rank, _)| weight(rank)).sum();
        values.clear();
        values.resize(self.typical.len(), 0.0);
        found.iter().for_each(|&(rank, row)| add_scaled(values, weight(rank) / total, self.sizes.row(row)));
        let mean = || found.iter().map(|&(rank, row)| weight(rank) / total * self.mean_sizes[row]).sum();
        *overall = (!self.mean_sizes.is_empty()).then(mean);
        known.unwrap_or_else(|| self.reference.local_variance(point, &found, near))
    }

    /// The covariates that all outputs share, from the neighbours' `local` errors and the reference `variance`.
    fn shared(&self, local: &[f64], variance: f64) -> [f64; 2] {
        let overall = local.iter().sum::<f64>() / local.len() as f64;
        [(overall + self.rule.rounding).ln(), (variance + self.reference.hyper.nugget).ln()]
    }

    #[inline(always)]
    fn covariates(&self, [overall, variance]: [f64; 2], local: f64, output: usize) -> Covariates {
        let typical = ln::<false>(self.typical[output] + self.rule.rounding);
        [1.0, ln::<false>(local + self.rule.rounding) - typical, typical, overall, variance]
    }

    /// Turns the neighbours' errors, as [`Self::local_errors`] leaves them, into standard deviations.
    fn deviations(&self, Scratch { values, overall, .. }: &mut Scratch, variance: f64) {
        let shared = self.shared(overall.as_ref().map_or(values, std::slice::from_ref), variance);
        dispatch!(F => for (l, value) in values.iter_mut().enumerate() {
            let covariates = self.covariates(shared, *value, l);
            let log: f64 = (0..covariates.len()).fold(0.0, |sum, k| sum + self.coefficients[k] * covariates[k]);
            *value = if self.typical[l] > 0.0 { exp::<F>(log) } else { 0.0 };
        });
    }

    /// For up to [`WIDE`](crate::numeric::lanes::WIDE) targets, calls `each(row, standard deviations by the
    /// held-out errors, reference variance, the variance that those errors do not speak for)`.
    fn parts(
        &self,
        targets: &Matrix,
        scratch: &mut Scratch,
        job: &Job,
        mut each: impl FnMut(usize, &mut [f64], f64, Beyond),
    ) -> Result<()> {
        // Held-out runs lie on the levels, so they speak for the nearest point that does.
        let levels = self
            .untested
            .as_ref()
            .map(|untested| &untested.levels)
            .filter(|levels| levels.iter().any(|some| !some.is_empty()));
        let whole = levels.map(|_| self.reference.at(targets, job)).transpose()?;
        let points = self
            .reference
            .coordinates(&levels.map_or_else(|| targets.clone(), |levels| on_levels(targets, levels)));
        let exact = self.reference.exact_variances(points.view(), &mut scratch.reference, job)?;
        for (t, point) in points.iter().enumerate() {
            let variance = self.local_errors(point, &[], exact.map(|exact| exact[t]), scratch);
            let whole = whole.as_ref().map_or(variance, |whole| whole[t].max(variance));
            let split = |untested: &Untested| {
                (variance.min(untested.tested), untested.at(targets.row(t), variance, whole))
            };
            let (spoken_for, beyond) = self.untested.as_ref().map_or((variance, Beyond::default()), split);
            self.deviations(scratch, spoken_for);
            each(t, &mut scratch.values, variance, beyond);
        }
        Ok(())
    }

    /// The variance of each output at up to [`WIDE`](crate::numeric::lanes::WIDE) targets, on the unit cube or beyond.
    pub fn variances(
        &self,
        training: &Training,
        targets: &Matrix,
        of: Of,
        scratch: &mut Scratch,
        job: &Job,
    ) -> Result<Matrix> {
        let scatter = training.scatter.as_ref().filter(|_| of == Of::Run);
        let local = scatter.map(|scatter| scatter.at(targets, &mut scratch.strips));
        let mut variances = Matrix::zeros(0, self.typical.len());
        self.parts(targets, scratch, job, |t, values, variance, beyond| {
            self.widen_near_gaps(training, targets.slice(t..t + 1), values);
            // No held-out run speaks for places outside the design, so there the spread grows past that of the runs.
            let (low, high) = self.rule.outside;
            let gaps = targets.row(t).iter().zip(&self.reference.scales.correlation.weights);
            let gap = gaps
                .map(|(u, w)| w.clamp(low, high) * (u - u.clamp(0.0, 1.0)).powi(2))
                .sum::<f64>()
                .min(1e12);
            // Flat at the edge of the design, and far from it as the squared distance.
            let outside = gap.powi(3) / (1.0 + gap * gap);
            // The reference GP tells which share of a run's error is noise.
            let scatter = f64::from(of == Of::Run);
            for (l, value) in values.iter_mut().enumerate() {
                let unseen = (1.0 - scatter) * self.noises.get(l).unwrap_or(&self.noise);
                let share = if unseen > 0.0 { variance / (variance + unseen) } else { 1.0 };
                let noise = scatter * self.scatter[l] * local.as_ref().map_or(1.0, |local| local[(t, l)]);
                *value = share * *value * *value + noise + outside * self.prior[l];
            }
            self.untested.iter().for_each(|untested| untested.add_to(values, beyond, &self.prior));
            if self.filled.rows() > 0 {
                let (point, mut near) =
                    (self.reference.scales.coordinates(targets.slice(t..t + 1)), Nearest::default());
                let found = self.reference.nearest(point.values(), &[], &mut near).0;
                add_filled(
                    values,
                    &self.filled,
                    found.iter().map(|&(rank, row)| (row, near.squared_distance(rank))),
                );
            }
            variances.push(values);
        })?;
        Ok(variances)
    }

    /// Next to a run the `deviations` shrink, but not at the outputs that it lacks.
    fn widen_near_gaps(&self, training: &Training, target: MatrixRef<'_>, deviations: &mut [f64]) {
        if training.runs.gaps.is_empty() {
            return;
        }
        let mut nearest = Nearest::default();
        self.reference.tree.search(self.reference.scales.coordinates(target).values(), 2, &mut nearest);
        let reach = nearest.squared_distance(nearest.rows().len() - 1).max(TINY);
        // The mean size of a normal error is 0.8 of its standard deviation.
        let share = (1.0 - nearest.squared_distance(0) / reach).sqrt() / 0.8;
        for &l in nearest.rows().take(1).flat_map(|row| training.runs.gaps(self.checked[row])) {
            deviations[l] = deviations[l].max(share * self.typical[l]);
        }
    }

    /// Records the `variances` of one target, and their covariance if that is wanted.
    pub fn fill(&self, index: usize, variances: &[f64], slots: &mut Slots<'_>) {
        slots.variance[index * variances.len()..][..variances.len()].copy_from_slice(variances);
        if let Some(slot) = slots.covariance.get_mut(index) {
            let (mut loadings, mut diagonal) = (self.patterns.clone(), variances.to_vec());
            let deviations: Vec<f64> = variances.iter().map(|variance| variance.sqrt()).collect();
            loadings.iter_mut().for_each(|row| row.iter_mut().zip(&deviations).for_each(|(v, sd)| *v *= sd));
            diagonal.iter_mut().zip(&self.alone).for_each(|(variance, share)| *variance *= share);
            *slot = Covariance { loadings, diagonal };
        }
    }
}
