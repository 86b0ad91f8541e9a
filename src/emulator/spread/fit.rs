//! The fit of the widths to held-out errors, and what they then say of the whole box.

use super::widths::{self, Student};
use super::{HeldOut, Rule, Scratch, Spread, Untested, patterns, white};
use crate::emulator::design::reference::Reference;
use crate::emulator::design::{self, Design};
use crate::emulator::prepare::{Known, Layout, Stream};
use crate::emulator::tuning::TUNING;
use crate::numeric::TINY;
use crate::numeric::lanes::{WIDE, add_scaled};
use crate::numeric::vectors::squares;
use crate::{Job, Kernel, Matrix, Result};

/// The errors at the checked runs, and how they were taken.
pub(crate) struct CheckedErrors<'a> {
    pub known: Known<'a>,
    pub checked: &'a [usize],
    /// (checked, L). The first `held` runs were held out from all training.
    pub errors: &'a Matrix,
    pub held: usize,
    pub design: &'a Design,
    /// The share of the blend that strays away from the runs.
    pub straying: f64,
    pub layout: Option<&'a Layout>,
    /// For each output, whether a GP of its own predicts it.
    pub is_patched: &'a [bool],
}

/// What the widths say of themselves, and of the box.
pub(crate) struct Diagnostics {
    /// Of the 50% and the 95% interval, at the held-out runs.
    pub coverage: [f64; 2],
    /// The mean squared error over the box, in two parts: as a multiple of that at the held-out runs, and what those
    /// do not speak for.
    pub relative: f64,
    pub untested: f64,
}

impl Spread {
    pub fn fit(checked_errors: &CheckedErrors<'_>, job: &Job) -> Result<(Self, Diagnostics)> {
        let CheckedErrors { known: known @ Known { training, .. }, checked, errors, held, design, .. } =
            *checked_errors;
        let (runs, length, groups) = (&training.runs, errors.cols(), design.groups.among(checked));
        let mut prior = vec![0.0; length];
        for &run in checked {
            prior.iter_mut().zip(runs.y.row(run)).for_each(|(sum, y)| *sum += y * y / checked.len() as f64);
        }
        let averaged =
            runs.replicates.iter().map(|copies| 1.0 - 1.0 / copies.count).sum::<f64>() / runs.len() as f64;
        let blank = Self {
            mean_sizes: Vec::new(),
            filled: Matrix::default(),
            checked: Vec::new(),
            reference: Reference::new(known.pilot.best().clone(), training, &[]),
            sizes: Matrix::default(),
            typical: Vec::new(),
            prior,
            scatter: runs.scatter.iter().map(|scatter| averaged * scatter).collect(),
            untested: None,
            noise: 0.0,
            noises: Vec::new(),
            coefficients: Default::default(),
            freedom: None,
            patterns: Matrix::zeros(0, length),
            alone: vec![1.0; length],
            // The outputs have a spread of one, which sets their rounding.
            rule: Rule { rounding: 1e-13, outside: TUNING.outside },
            held_out: HeldOut::empty(runs.x.cols(), length),
        };
        let (mut spread, variances) = blank.with_errors(checked_errors, job)?;
        let varying: Vec<usize> = (0..length).filter(|&l| spread.typical[l] > 0.0).collect();
        if varying.is_empty() {
            if training.scatter.is_some() {
                spread.scatter.fill(averaged);
            }
            return Ok((spread, Diagnostics { coverage: [1.0; 2], relative: 1.0, untested: 0.0 }));
        }

        let (mut scratch, mut random, mut cases) =
            (Scratch::default(), training.random(Stream::Spread, 0), Vec::new());
        let local_errors = |spread: &Self, i: usize, scratch: &mut Scratch| {
            job.check().map(|()| {
                spread.local_errors(
                    spread.reference.points.row(i),
                    groups.with(i),
                    Some(variances[i]),
                    scratch,
                )
            })
        };
        for i in 0..held {
            let variance = local_errors(&spread, i, &mut scratch)?;
            let shared = spread.shared(&scratch.values, variance);
            let (count, offset) = (varying.len().min(TUNING.sampled_values / held + 1), random.uniform());
            for l in (0..count)
                .map(|k| varying[((k as f64 + offset) * varying.len() as f64 / count as f64) as usize])
            {
                let (covariates, size) =
                    (spread.covariates(shared, scratch.values[l], l), errors[(i, l)].abs());
                cases.push(widths::Case {
                    covariates,
                    size: size.max(spread.rule.rounding),
                    weight: groups.weight(i),
                });
            }
        }
        let held_groups: f64 = (0..held).map(|i| groups.weight(i)).sum();
        let fitted = widths::fit(&cases, held_groups, design.is_even, job)?;
        (spread.coefficients, spread.freedom) = (fitted.coefficients, Some(fitted.student.freedom));
        if let Some(scatter) = &training.scatter {
            spread.take_scatter(scatter.reach, averaged, fitted.student);
        }

        // Each run counts alike, however large its errors, or the worst few would be the only patterns.
        let (mut scaled, mut at_runs, mut total) =
            (Matrix::zeros(held.min(TUNING.dense_runs), length), 0.0, 0.0);
        for (i, row) in scaled.iter_mut().enumerate() {
            let variance = local_errors(&spread, i, &mut scratch)?;
            spread.deviations(&mut scratch, variance);
            let place = (i, held.min(TUNING.dense_runs));
            spread.held_out.offer(place, runs.x.row(checked[i]), errors.row(i), &scratch.values);
            varying.iter().for_each(|&l| row[l] = (errors[(i, l)] / scratch.values[l]).clamp(-1e6, 1e6));
            let size = squares(row).sqrt().max(TINY);
            row.iter_mut().for_each(|value| *value /= size);
            at_runs += groups.weight(i) * squares(&scratch.values);
            total += groups.weight(i);
        }
        (spread.patterns, spread.alone) = patterns::correlate(&scaled, job)?;

        let mut diagnostics = Diagnostics { coverage: fitted.coverage, relative: 1.0, untested: 0.0 };
        if let (false, Some(untested)) = (design.is_even, &spread.untested) {
            let (targets, mut in_box) = (design::targets(known), 0.0);
            let (mut beyond_runs, share) = (vec![0.0; length], 1.0 / targets.rows() as f64);
            for first in (0..targets.rows()).step_by(WIDE) {
                let some = targets.chunk(first, WIDE).copied();
                spread.parts(&some, &mut scratch, job, |_, deviations, _, beyond| {
                    in_box += share * squares(deviations);
                    untested.add_to(&mut beyond_runs, beyond, &spread.prior);
                })?;
            }
            // The report is a best guess, and states its doubt apart.
            diagnostics.untested = share * beyond_runs.iter().sum::<f64>() / (TUNING.margin * length as f64);
            diagnostics.relative = in_box / (at_runs / total).max(TINY);
        }
        Ok((spread, diagnostics))
    }

    /// Sets the multiple of a varying noise of this `reach`, of which averaging removed a share. Where the noise is most
    /// of the spread, its tails count, and not those of the `student` of the held-out errors.
    fn take_scatter(&mut self, reach: [f64; 2], averaged: f64, student: Student) {
        let is_most = self.scatter.iter().sum::<f64>() > squares(&self.typical);
        let chosen = if is_most { Student::fit(reach, |_| true) } else { student };
        // The 95% interval of the held-out errors stays as it is.
        let wide = |student: Student| student.wide / student.deviation();
        self.coefficients[0] += (wide(student) / wide(chosen)).ln();
        self.freedom = Some(chosen.freedom);
        self.scatter.fill(averaged * (chosen.scale(reach) * chosen.deviation()).powi(2));
    }

    /// Raises the `errors` at the runs that were checked before, of which the hyperparameters now know too much.
    ///
    /// Those runs are this `share` of the present ones, and their errors cannot well have fallen faster than that.
    pub fn correct_optimism(&self, errors: &mut Matrix, share: f64) {
        let again = &mut errors.values_mut()[..self.sizes.values().len()];
        let [before, now] =
            [self.sizes.values(), again].map(|some| some.iter().map(|e| e.abs()).sum::<f64>());
        let factor = (share * before / now.max(TINY)).clamp(1.0, TUNING.luck);
        again.iter_mut().for_each(|error| *error *= factor);
    }

    /// The same rule, with the errors at other runs; and the reference variance at each held-out run.
    pub fn with_errors(&self, checked_errors: &CheckedErrors<'_>, job: &Job) -> Result<(Self, Vec<f64>)> {
        let CheckedErrors { known: Known { training, pilot }, checked, errors, held, design, .. } =
            *checked_errors;
        let groups = design.groups.among(checked);
        let scales =
            if design.is_even { pilot.best().clone() } else { pilot.cautious(training, checked, job)? };
        let mut reference = Reference::new(scales, training, checked);
        // Added runs do not change how the variance is taken, until it gets too dear.
        reference.exact = self.reference.exact && checked.len() <= 2 * TUNING.dense_runs;
        if !reference.exact && design.is_even {
            // A few neighbours leave a smoother GP too little variance to tell places apart.
            reference.hyper.correlation.kernel = Kernel::Matern52;
        }
        let variances = reference.left_out(job)?(&(0..held).collect::<Vec<_>>(), &groups)?;
        let weight = (0..training.len()).map(|run| training.noise(run)).sum::<f64>() / training.len() as f64;
        let noise =
            if pilot.noise_share > TUNING.negligible { reference.scales.nugget * weight } else { 0.0 };

        let sizes = Matrix::from_fn(errors.rows(), errors.cols(), |i, l| errors[(i, l)].abs());
        let mut typical = vec![0.0; errors.cols()];
        sizes
            .iter()
            .enumerate()
            .for_each(|(i, row)| add_scaled(&mut typical, groups.weight(i) / groups.count() as f64, row));
        // Few neighbours exaggerate the variance, so with many runs it serves only where nothing else can.
        let untested = (reference.exact || !design.is_even)
            .then(|| Untested::fit(checked_errors, &reference, &groups, &variances, job))
            .transpose()?;
        // If the emulator beats the reference by far, then much of what that took for noise was none.
        let noise = noise * untested.as_ref().map_or(1.0, |untested| untested.skill.min(1.0).powi(2));
        // Nor is it noise if another kernel does without. The pilot sees only that in the leading components.
        let most = TUNING.luck * pilot.noise_share * (errors.cols() as f64 / TUNING.leading as f64).max(1.0);
        let (square, variance) = (
            squares(errors.values()) / errors.values().len() as f64,
            variances.iter().sum::<f64>() / held as f64,
        );
        let noise = if most < square { noise.min(variance * most / (square - most)) } else { noise };
        let noises = noises(checked_errors, noise, variance);
        Ok((
            Self {
                checked: checked.to_vec(),
                reference,
                sizes,
                typical,
                untested,
                noise,
                noises,
                ..self.clone()
            },
            variances,
        ))
    }
}

/// The noise at each output, where that is not the reference's `noise`, whose mean variance is `variance`.
fn noises(checked_errors: &CheckedErrors<'_>, noise: f64, variance: f64) -> Vec<f64> {
    let CheckedErrors { layout, is_patched, .. } = *checked_errors;
    let shares =
        layout.map(|layout| white::response_shares(checked_errors, layout, is_patched)).unwrap_or_default();
    let own = |l: usize| {
        // What a patch predicts far better than the reference does was not the noise that it found.
        let usual = if is_patched[l] { 0.0 } else { noise };
        shares.get(l).copied().flatten().map_or(usual, |share| usual.max(variance * (1.0 / share - 1.0)))
    };
    Some((0..is_patched.len()).map(own).collect::<Vec<_>>())
        .filter(|all| all.iter().any(|own| *own != noise))
        .unwrap_or_default()
}
