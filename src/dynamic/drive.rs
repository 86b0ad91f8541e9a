//! The forcing as the candidates see it: scaled, and with the delayed values that matter beside the present ones.

use super::regression::least_squares;
use super::spells::Spell;
use super::tuning::TUNING;
use crate::committee::standardising;
use crate::data::outputs::Scaling;
use crate::numeric::vectors::squares;
use crate::{Job, Matrix, MatrixRef, Result};

#[derive(Debug, Clone)]
pub(crate) struct Drive {
    pub scaling: Scaling,
    /// For each forcing, in its own units: its least and greatest value in the runs, and its largest change in a step.
    pub reach: Matrix,
    /// Pairs of a forcing and its delay. One that never varied has none, so it cannot affect a prediction.
    pub taps: Vec<(usize, usize)>,
    /// One for each forcing, or none if the model is exact.
    pub spells: Vec<Spell>,
}

impl Drive {
    /// From the `forcings` (T, k) of the runs. It has no delays or spells until [`Self::learn`].
    pub fn new(forcings: &[MatrixRef<'_>]) -> Self {
        let k = forcings[0].cols();
        let mut scaling = standardising(forcings);
        scaling.scale.iter_mut().for_each(|scale| *scale /= TUNING.drive_size);
        let mut reach = Matrix::from_fn(k, 3, |_, end| [f64::INFINITY, f64::NEG_INFINITY, 0.0][end]);
        for (j, own) in reach.iter_mut().enumerate() {
            for forcing in forcings {
                let ((low, high), values) = (forcing.range(j), forcing.column(j));
                let fastest =
                    values.clone().zip(values.skip(1)).map(|(a, b)| (b - a).abs()).fold(own[2], f64::max);
                own.copy_from_slice(&[own[0].min(low), own[1].max(high), fastest]);
            }
        }
        let taps = (0..k).filter(|&j| reach[(j, 1)] > reach[(j, 0)]).map(|j| (j, 0)).collect();
        Self { scaling, reach, taps, spells: Vec::new() }
    }

    pub fn forcings(&self) -> usize {
        self.reach.rows()
    }

    /// The values that are kept between steps: a row of the forcings for each delay, the latest first.
    pub fn state_size(&self) -> usize {
        self.forcings() * (1 + self.taps.iter().map(|tap| tap.1).max().unwrap_or(0))
    }

    /// Before a run begins, a forcing is as near to zero as any run had it.
    pub fn start(&self, state: &mut [f64]) {
        for row in state.chunks_exact_mut(self.forcings()) {
            row.iter_mut()
                .zip(self.reach.iter())
                .for_each(|(value, own)| *value = own[0].max(0.0).min(own[1]));
            self.scaling.apply(row);
        }
    }

    pub fn step(&self, forcing: &[f64], state: &mut [f64], drive: &mut [f64]) {
        let k = self.forcings();
        state.copy_within(..state.len() - k, k);
        state[..k].copy_from_slice(forcing);
        self.scaling.apply(&mut state[..k]);
        // Far beyond the runs a network only continues straight lines, so stop before they overflow.
        drive
            .iter_mut()
            .zip(&self.taps)
            .for_each(|(value, (j, delay))| *value = state[delay * k + j].clamp(-1e9, 1e9));
    }

    /// (T, taps), for a `forcing` (T, k).
    pub fn of(&self, forcing: MatrixRef<'_>) -> Matrix {
        let (mut state, mut drive) =
            (vec![0.0; self.state_size()], Matrix::zeros(forcing.rows(), self.taps.len()));
        self.start(&mut state);
        (0..forcing.rows()).for_each(|t| self.step(forcing.row(t), &mut state, drive.row_mut(t)));
        drive
    }

    /// At each step: how far the forcing is larger, faster or more lasting than any in the runs, as a share of what
    /// those had. A spell counts twice, since the state has taken in all of it.
    pub fn novelty(&self, forcing: MatrixRef<'_>) -> Vec<f64> {
        let of_step = |t: usize| self.novelty_of_step(forcing.row(t.saturating_sub(1)), forcing.row(t));
        let mut novelty: Vec<f64> = (0..forcing.rows()).map(of_step).collect();
        for (j, spell) in self.spells.iter().enumerate() {
            for (own, mean) in novelty.iter_mut().zip(spell.running_mean(forcing.column(j))) {
                *own = own.max(2.0 * spell.novelty(mean));
            }
        }
        novelty
    }

    fn novelty_of_step(&self, before: &[f64], now: &[f64]) -> f64 {
        let beyond = |(j, own): (usize, &[f64])| {
            let size = if own[1] > own[0] { own[1] - own[0] } else { self.scaling.scale[j] };
            let larger = (own[0] - now[j]).max(now[j] - own[1]) / size;
            larger.max(((now[j] - before[j]).abs() - own[2]) / own[2].max(0.1 * size))
        };
        self.reach.iter().enumerate().map(beyond).fold(0.0, f64::max).min(1e6)
    }

    /// Finds what the `outputs` (T, heads) of the runs show of their memory.
    pub fn learn(&mut self, forcings: &[MatrixRef<'_>], outputs: &[Matrix], job: &Job) -> Result<()> {
        let spell = |(j, &mean): (usize, &f64)| Spell::new(forcings, j, mean, outputs);
        self.spells = self.scaling.centre.iter().enumerate().map(spell).collect();
        self.find_delays(forcings, outputs, job)
    }

    /// Adds the delays that a linear model of the next output needs. A state would have to hold a rough forcing for
    /// all that time, and could not.
    fn find_delays(&mut self, forcings: &[MatrixRef<'_>], outputs: &[Matrix], job: &Job) -> Result<()> {
        const RECENT: usize = 3;
        // Each run loses its first steps, and every delay needs some of those that are left.
        let (lengths, runs) = (outputs.iter().map(Matrix::rows), outputs.len());
        let affordable = lengths.clone().sum::<usize>() / (5 + runs);
        let longest = TUNING.longest_delay.min(lengths.max().unwrap_or(0) / 3).min(affordable);
        let (present, heads) = (self.taps.clone(), outputs[0].cols().min(TUNING.patterns));
        let is_known =
            |y: &Matrix, t: usize| y.slice(t - RECENT..t + 1).values().iter().all(|value| value.is_finite());
        let steps = outputs
            .iter()
            .enumerate()
            .flat_map(|(run, y)| (longest.max(RECENT)..y.rows()).map(move |t| (run, t)));
        let steps: Vec<_> = steps.filter(|&(run, t)| is_known(&outputs[run], t)).collect();
        let steps: Vec<_> = steps.iter().step_by(steps.len().div_ceil(TUNING.sample).max(1)).collect();
        if steps.len() < 2 * longest || longest <= RECENT {
            return Ok(());
        }
        let scaling = self.scaling.clone();
        let value = |i: usize, (j, delay): (usize, usize)| {
            (forcings[steps[i].0][(steps[i].1 - delay, j)] - scaling.centre[j]) / scaling.scale[j]
        };
        let taps = |delays: std::ops::Range<usize>| {
            present.iter().flat_map(move |tap| delays.clone().map(|delay| (tap.0, delay)))
        };
        let (mut used, offered): (Vec<_>, Vec<_>) =
            (taps(0..RECENT).collect(), taps(RECENT..longest + 1).collect());
        let wanted = Matrix::from_fn(steps.len(), heads + offered.len(), |i, c| match c.checked_sub(heads) {
            None => outputs[steps[i].0][(steps[i].1, c)],
            Some(k) => value(i, offered[k]),
        });
        for _ in 0..RECENT {
            let terms = Matrix::from_fn(steps.len(), 1 + RECENT * heads + used.len(), |i, c| {
                match c.checked_sub(RECENT * heads) {
                    None => outputs[steps[i].0][(steps[i].1 - 1 - c / heads, c % heads)],
                    Some(k) => used.get(k).map_or(1.0, |&tap| value(i, tap)),
                }
            });
            let Some(left) =
                least_squares(&terms, &wanted, job)?.residuals(TUNING.ridges[0], &terms, &wanted, job)?
            else {
                break;
            };
            // The share of an output's error that an offered tap would remove is their squared correlation.
            let left = left.transposed();
            let share = |k: usize, c: usize| {
                let (tap, error) = (left.row(heads + k), left.row(c));
                crate::numeric::lanes::dot(tap, error).powi(2)
                    / ((squares(tap) + 1e-6) * (squares(error) + 1e-6))
            };
            let gains = (0..offered.len()).map(|k| ((0..heads).map(|c| share(k, c)).fold(0.0, f64::max), k));
            let Some((_, best)) =
                gains.filter(|gain| gain.0 > TUNING.delay_gain).max_by(|a, b| a.0.total_cmp(&b.0))
            else {
                break;
            };
            used.push(offered[best]);
            self.taps.push(offered[best]);
        }
        Ok(())
    }
}
