//! Interval widths from held-out errors.
//!
//! The errors at a set of training runs, the checked runs, show where the emulator is wrong. The log scale of the
//! error at a target and an output is linear in five [`Clues`], with coefficients fitted to held-out errors.
//! A Student-t then makes both the 50% and the 95% interval hold. Outputs are correlated as the scaled errors are.

use super::pilot::Pilot;
use super::training::{Stream, Training};
use super::widths::{self, CLUES, Clues};
use crate::basis::principal_curves;
use crate::data::Slots;
use crate::gp::posterior::Hyper;
use crate::kernel::Correlation;
use crate::local::greedy::Greedy;
use crate::neighbors::{Nearest, Tree};
use crate::numeric::dense::product;
use crate::numeric::elementary::{exp, ln};
use crate::numeric::lanes::add_scaled;
use crate::numeric::simd::dispatch;
use crate::numeric::vectors::{squared_gap, squares};
use crate::{Covariance, Job, Kernel, Matrix, Result};

/// The most held-out values that the coefficients are fitted to.
const VALUES: usize = 40_000;
/// The most patterns of correlated error.
const PATTERNS: usize = 32;

/// The constants of the rule, which a model keeps.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rule {
    /// Checked runs around a target.
    pub neighbors: usize,
    /// Errors below this are rounding.
    pub rounding: f64,
    /// Outside the design, an input counts by its inverse squared lengthscale, held within this range.
    pub outside: (f64, f64),
}

const RULE: Rule = Rule { neighbors: 32, rounding: 1e-13, outside: (0.1, 4.0) };

#[derive(Debug, Clone)]
pub(crate) struct Spread {
    pub checked: Vec<usize>,
    pub points: Matrix,
    pub tree: Tree,
    /// The size of each checked run's errors: (runs, L).
    pub sizes: Matrix,
    /// For each output: the mean of `sizes`, the variance between runs, and the noise that averaging removed.
    pub typical: Vec<f64>,
    pub prior: Vec<f64>,
    pub scatter: Vec<f64>,
    /// The GP whose variance measures how far a target is from the checked runs.
    pub hyper: Hyper,
    pub coefficients: Clues,
    /// Of the Student-t. Outputs that never vary have none.
    pub freedom: Option<f64>,
    /// The correlation between outputs: patterns (r, L), and the share that each output has alone.
    pub patterns: Matrix,
    pub alone: Vec<f64>,
    pub rule: Rule,
}

#[derive(Default)]
pub(crate) struct Scratch {
    nearest: Nearest,
    greedy: Greedy,
    values: Vec<f64>,
}

impl Spread {
    /// Fits to the `errors` at `checked`, of which the first `held` were held out from all training.
    /// Also returns the coverage of the 50% and the 95% interval there.
    pub fn fit(
        training: &Training,
        pilot: &Pilot,
        checked: &[usize],
        errors: &Matrix,
        held: usize,
        job: &Job,
    ) -> Result<(Self, [f64; 2])> {
        let (runs, length) = (&training.runs, errors.cols());
        let mut prior = vec![0.0; length];
        checked.iter().for_each(|&run| {
            prior.iter_mut().zip(runs.y.row(run)).for_each(|(sum, y)| *sum += y * y / checked.len() as f64)
        });
        let averaged = (0..runs.len())
            .map(|run| runs.replicates.get(run).map_or(0.0, |copies| 1.0 - 1.0 / copies.count));
        let averaged = averaged.sum::<f64>() / runs.len() as f64;
        let correlation = Correlation::isotropic(Kernel::Matern52, 1.0, runs.x.cols());
        let mut spread = Self {
            checked: Vec::new(),
            points: Matrix::default(),
            tree: Tree::new(&Matrix::default()),
            sizes: Matrix::default(),
            typical: Vec::new(),
            prior,
            scatter: runs.scatter.iter().map(|scatter| averaged * scatter).collect(),
            hyper: Hyper { correlation, nugget: pilot.best().nugget.max(1e-10), warp: Vec::new() },
            coefficients: [0.0; CLUES],
            freedom: None,
            patterns: Matrix::zeros(0, length),
            alone: vec![1.0; length],
            rule: RULE,
        }
        .with_errors(training, pilot, checked, errors);

        let varying: Vec<usize> = (0..length).filter(|&l| spread.typical[l] > 0.0).collect();
        if varying.is_empty() {
            return Ok((spread, [1.0; 2]));
        }
        let (mut scratch, mut random, mut cases) =
            (Scratch::default(), training.random(Stream::Spread, 0), Vec::new());
        for i in 0..held {
            job.check()?;
            let shared = spread.survey(spread.points.row(i), Some(i), &mut scratch);
            let (count, offset) = (varying.len().min(VALUES / held + 1), random.uniform());
            for l in (0..count)
                .map(|k| varying[((k as f64 + offset) * varying.len() as f64 / count as f64) as usize])
            {
                cases.push((
                    spread.clues(shared, scratch.values[l], l),
                    errors[(i, l)].abs().max(RULE.rounding),
                ));
            }
        }
        let fitted = widths::fit(&cases, held, job)?;
        (spread.coefficients, spread.freedom) = (fitted.coefficients, Some(fitted.freedom));

        // Each run counts alike, however large its errors, or the worst few would be the only patterns.
        let mut scaled = Matrix::zeros(held.min(1000), length);
        for i in 0..scaled.rows() {
            job.check()?;
            let (row, deviations) =
                (scaled.row_mut(i), spread.deviations(spread.points.row(i), Some(i), &mut scratch));
            varying.iter().for_each(|&l| row[l] = (errors[(i, l)] / deviations[l]).clamp(-1e6, 1e6));
            let size = squares(row).sqrt().max(1e-300);
            row.iter_mut().for_each(|value| *value /= size);
        }
        (spread.patterns, spread.alone) = correlate(&scaled, job)?;
        Ok((spread, fitted.coverage))
    }

    /// The same rule, with the errors at other runs.
    pub fn with_errors(
        &self,
        training: &Training,
        pilot: &Pilot,
        checked: &[usize],
        errors: &Matrix,
    ) -> Self {
        let points = pilot.coordinates(training.runs.x.select(checked).view());
        let sizes = Matrix::from_fn(errors.rows(), errors.cols(), |i, l| errors[(i, l)].abs());
        let mut typical = vec![0.0; errors.cols()];
        sizes.iter().for_each(|row| add_scaled(&mut typical, 1.0 / checked.len() as f64, row));
        Self { checked: checked.to_vec(), tree: Tree::new(&points), points, sizes, typical, ..self.clone() }
    }

    /// Leaves the neighbours' mean error at each output in the scratch. Returns the logs of its mean over the
    /// outputs, and of the GP variance at `point`.
    fn survey(
        &self,
        point: &[f64],
        own: Option<usize>,
        Scratch { nearest, greedy, values }: &mut Scratch,
    ) -> [f64; 2] {
        self.tree.search(point, self.rule.neighbors + usize::from(own.is_some()), nearest);
        let others =
            || nearest.rows().enumerate().filter(|&(_, row)| Some(row) != own).take(self.rule.neighbors);
        // Weights fall to zero at the farthest neighbour, so that widths vary smoothly with the inputs.
        let reach = nearest.squared_distance(nearest.rows().len() - 1) * (1.0 + 1e-9) + 1e-300;
        let weight = |rank: usize| (1.0 - nearest.squared_distance(rank) / reach).powi(2);
        let total: f64 = others().map(|(rank, _)| weight(rank)).sum();
        values.clear();
        values.resize(self.typical.len(), 0.0);
        others().for_each(|(rank, row)| add_scaled(values, weight(rank) / total, self.sizes.row(row)));

        let count = others().count();
        greedy.start(point, count);
        greedy.offer(&self.points, others().map(|(_, row)| row));
        greedy.track_prior(&self.hyper);
        greedy.fill(count);
        [
            (values.iter().sum::<f64>() / values.len() as f64 + self.rule.rounding).ln(),
            (greedy.unexplained() + self.hyper.nugget).ln(),
        ]
    }

    #[inline(always)]
    fn clues(&self, [overall, variance]: [f64; 2], local: f64, output: usize) -> Clues {
        let typical = ln::<false>(self.typical[output] + self.rule.rounding);
        [1.0, ln::<false>(local + self.rule.rounding) - typical, typical, overall, variance]
    }

    /// The standard deviation of the error at each output.
    fn deviations<'a>(&self, point: &[f64], own: Option<usize>, scratch: &'a mut Scratch) -> &'a mut [f64] {
        let shared = self.survey(point, own, scratch);
        dispatch!(F => for (l, value) in scratch.values.iter_mut().enumerate() {
            let clues = self.clues(shared, *value, l);
            let log: f64 = (0..CLUES).fold(0.0, |sum, k| sum + self.coefficients[k] * clues[k]);
            *value = if self.typical[l] > 0.0 { exp::<F>(log) } else { 0.0 };
        });
        &mut scratch.values
    }

    /// The variance at each output, for a target on the unit cube or beyond it.
    pub fn variances<'a>(&self, pilot: &Pilot, target: &[f64], scratch: &'a mut Scratch) -> &'a [f64] {
        let point = pilot.coordinates(Matrix::single_row(target));
        // No held-out run speaks for places outside the design, so there the spread grows past that of the runs.
        let beyond = target.iter().zip(&pilot.best().correlation.weights).map(|(u, w)| {
            w.clamp(self.rule.outside.0, self.rule.outside.1) * (u - u.clamp(0.0, 1.0)).powi(2)
        });
        let beyond = beyond.sum::<f64>().min(1e12);
        let values = self.deviations(point.values(), None, scratch);
        for (l, value) in values.iter_mut().enumerate() {
            *value =
                *value * *value + self.scatter[l] + self.prior[l] * beyond.powi(3) / (1.0 + beyond * beyond);
        }
        values
    }

    pub fn fill(
        &self,
        pilot: &Pilot,
        target: &[f64],
        scratch: &mut Scratch,
        index: usize,
        slots: &mut Slots<'_>,
    ) {
        let variances = self.variances(pilot, target, scratch);
        slots.variance[index * variances.len()..][..variances.len()].copy_from_slice(variances);
        if let Some(slot) = slots.covariance.get_mut(index) {
            let (mut loadings, mut diagonal) = (self.patterns.clone(), variances.to_vec());
            let deviations: Vec<f64> = variances.iter().map(|variance| variance.sqrt()).collect();
            (0..loadings.rows())
                .for_each(|k| loadings.row_mut(k).iter_mut().zip(&deviations).for_each(|(v, sd)| *v *= sd));
            diagonal.iter_mut().zip(&self.alone).for_each(|(variance, share)| *variance *= share);
            *slot = Covariance { loadings, diagonal };
        }
    }

    /// Picks `count` of `points` by their `variances`. Each pick lowers the variance around it, out to about
    /// the distance of the nearest run, as a run there would.
    pub fn pick(
        &self,
        points: &Matrix,
        mut variances: Vec<f64>,
        count: usize,
        job: &Job,
    ) -> Result<Vec<usize>> {
        let mut nearest = Nearest::default();
        let mut gap_to_runs = |point: &[f64]| {
            self.tree.search(point, 1, &mut nearest);
            nearest.squared_distance(0)
        };
        let mut gaps: Vec<f64> = points.iter().map(&mut gap_to_runs).collect();
        let pick_next = |_| {
            let best =
                (0..variances.len()).max_by(|&a, &b| variances[a].total_cmp(&variances[b])).unwrap_or(0);
            for (i, point) in points.iter().enumerate() {
                let gap = squared_gap(point, points.row(best));
                if gap < 4.0 * gaps[i] && variances[i] > 0.0 {
                    variances[i] *= (gap / (4.0 * gaps[i])).powi(2);
                    gaps[i] = gaps[i].min(gap);
                }
            }
            variances[best] = -1.0;
            job.check().map(|()| best)
        };
        (0..count).map(pick_next).collect()
    }
}

/// A correlation matrix of low rank plus a diagonal, from rows of scaled errors.
fn correlate(scaled: &Matrix, job: &Job) -> Result<(Matrix, Vec<f64>)> {
    let leading = |rows: &Matrix| {
        principal_curves(rows, job).map(|all| all.select(&(0..all.rows().min(PATTERNS)).collect::<Vec<_>>()))
    };
    // Patterns explain the runs that they came from too well, so measure what they miss on other runs.
    let split = scaled.rows() - scaled.rows().div_ceil(5);
    let (seen, unseen) = (scaled.select(&(0..split).collect::<Vec<_>>()), scaled.slice(split..scaled.rows()));
    let caught = squares(product(unseen.faer(), leading(&seen)?.faer().transpose(), job)?.values());
    let missed = (1.0 - caught / squares(unseen.values()).max(1e-300)).clamp(1e-3, 1.0);

    let mut patterns = leading(scaled)?;
    let scores = product(patterns.faer(), scaled.faer().transpose(), job)?;
    for (k, scores) in scores.iter().enumerate() {
        let size = squares(scores).sqrt();
        patterns.row_mut(k).iter_mut().for_each(|value| *value *= size);
    }
    let alone = (0..scaled.cols()).map(|l| {
        let [shared, total] = [&patterns, scaled].map(|matrix| matrix.column(l).map(|v| v * v).sum::<f64>());
        let share = if shared > 0.0 { (shared / total).min(1.0 - missed) } else { 0.0 };
        (0..patterns.rows()).for_each(|k| patterns[(k, l)] *= (share / shared.max(1e-300)).sqrt());
        1.0 - share
    });
    let alone = alone.collect();
    Ok((patterns, alone))
}
