//! The runs as the emulator's candidates see them: with noise levels, and as principal components.

use super::EmulatorOptions;
use crate::basis::principal_curves;
use crate::data::Runs;
use crate::error::ensure;
use crate::gp::posterior::Sample;
use crate::numeric::dense::product;
use crate::numeric::random::Random;
use crate::{Dataset, Job, Matrix, MatrixRef, Result};

/// Fewer runs leave nothing to judge the error by.
const LEAST_RUNS: usize = 5;
/// The basis comes from a subset, since its cost grows as the square of the shorter side of Y.
const BASIS_SIDE: usize = 1200;
const BASIS_RUNS: usize = 20_000;

#[derive(Debug, Clone)]
pub(crate) struct Training {
    pub options: EmulatorOptions,
    pub runs: Runs,
    /// Each run's noise variance relative to the typical one's. Empty if they are all alike.
    pub noise: Vec<f64>,
    /// The typical noise variance in the user's units, if it was given.
    pub known_noise: Option<f64>,
}

/// The random streams of a fit.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Order = 2,
    Basis,
    Spread,
    /// And those after it, one for each network.
    Network,
    Blend = 64,
    Targets,
    Groups,
    /// And those after it.
    Field,
}

/// A known noise variance relative to the typical one. Even an exact run keeps a little, for stability.
fn relative(sd: f64, typical: f64) -> f64 {
    (sd * sd / typical).max(1e-6)
}

impl Training {
    pub fn new(data: &Dataset<'_>, options: EmulatorOptions, job: &Job) -> Result<Self> {
        let (runs, noise_sd) = (Runs::new(data, Some(&options.channels), LEAST_RUNS, job)?, &data.noise_sd);
        let mut noise = runs.noise_weights(0..runs.len());
        let typical = noise_sd.iter().map(|sd| sd * sd).sum::<f64>() / data.x().rows() as f64;
        let known_noise = (typical > 0.0).then_some(typical);
        if known_noise.is_some() {
            noise.resize(runs.len(), 1.0);
            noise
                .iter_mut()
                .zip(&runs.origin)
                .for_each(|(weight, &row)| *weight *= relative(noise_sd[row], typical));
        }
        Ok(Self { options, runs, noise, known_noise })
    }

    pub fn with_runs(&self, data: &Dataset<'_>) -> Result<Self> {
        let noise_sd = &data.noise_sd;
        ensure!(
            noise_sd.is_empty() || self.known_noise.is_some(),
            "noise_sd was not given to fit; fit again with it"
        );
        let mut grown = self.clone();
        for row in grown.runs.extend(data.x(), data.y()) {
            if !grown.noise.is_empty() {
                grown.noise.push(
                    noise_sd
                        .get(row)
                        .zip(self.known_noise)
                        .map_or(1.0, |(&sd, typical)| relative(sd, typical)),
                );
            }
        }
        Ok(grown)
    }

    pub fn len(&self) -> usize {
        self.runs.len()
    }

    pub fn noise(&self, run: usize) -> f64 {
        self.noise.get(run).copied().unwrap_or(1.0)
    }

    /// The weight of each of `rows` in a network's loss, taking half of its error to be noise.
    pub fn precisions(&self, rows: &[usize]) -> Vec<f64> {
        rows.iter().map(|&run| 1.0 / (0.5 + 0.5 * self.noise(run))).collect()
    }

    pub fn random(&self, stream: Stream, offset: usize) -> Random {
        Random::new(self.options.seed, stream as u64 + offset as u64)
    }

    /// `base` scaled by the effort to the given power.
    pub fn budget(&self, base: usize, power: f64) -> usize {
        (base as f64 * self.options.effort.powf(power)).ceil() as usize
    }

    /// Orthonormal curves that span `y`, which has a row for each run, most important first: (r, L).
    pub fn basis(&self, y: &Matrix, job: &Job) -> Result<Matrix> {
        let most = if y.cols() <= BASIS_SIDE { BASIS_RUNS } else { BASIS_SIDE };
        if self.len() <= most {
            return principal_curves(y, job);
        }
        principal_curves(&y.select(&self.random(Stream::Basis, 0).subset(self.len(), most)), job)
    }

    /// The coefficients of `rows` on `curves`: (rows, r).
    pub fn scores(&self, rows: &[usize], curves: MatrixRef<'_>, job: &Job) -> Result<Matrix> {
        let mut scores = Matrix::zeros(0, curves.rows());
        for piece in rows.chunks((1 << 22) / self.runs.y.cols() + 32) {
            product(self.runs.y.select(piece).faer(), curves.faer().transpose(), job)?
                .iter()
                .for_each(|row| scores.push(row));
            job.check()?;
        }
        Ok(scores)
    }

    /// Turns predictions of `rows` into their errors.
    pub fn subtract_from_runs(&self, rows: &[usize], predictions: &mut Matrix) {
        for (i, &run) in rows.iter().enumerate() {
            predictions
                .row_mut(i)
                .iter_mut()
                .zip(self.runs.y.row(run))
                .for_each(|(value, y)| *value = y - *value);
        }
    }

    /// The runs `rows`, with their scores on `curves`.
    pub fn subset(&self, rows: &[usize], curves: MatrixRef<'_>, job: &Job) -> Result<Subset> {
        Ok(self.subset_of(rows, self.runs.x.select(rows), self.scores(rows, curves, job)?.transposed()))
    }

    /// The noise of the runs `rows`, with other inputs (n, any) and scores (r, n) in place of theirs.
    pub fn subset_of(&self, rows: &[usize], x: Matrix, scores: Matrix) -> Subset {
        let scale = &self.runs.frame.scaling().scale;
        let in_model_units = scale.iter().map(|scale| scale.powi(-2)).sum::<f64>() / scale.len() as f64;
        Subset {
            x,
            scores,
            noise: rows.iter().filter_map(|&row| self.noise.get(row).copied()).collect(),
            known_noise: self.known_noise.map(|variance| variance * in_model_units),
        }
    }
}

/// Some runs, in the shapes that an exact GP takes.
pub(crate) struct Subset {
    pub x: Matrix,
    /// (r, n).
    pub scores: Matrix,
    noise: Vec<f64>,
    known_noise: Option<f64>,
}

impl Subset {
    /// At most `count` of the runs.
    pub fn first(&self, count: usize) -> Self {
        let count = count.min(self.x.rows());
        Self {
            x: self.x.slice(0..count).copied(),
            scores: Matrix::from_fn(self.scores.rows(), count, |c, i| self.scores[(c, i)]),
            noise: self.noise.iter().copied().take(count).collect(),
            known_noise: self.known_noise,
        }
    }

    /// The data of one GP for these components.
    pub fn sample(&self, components: std::ops::Range<usize>) -> Sample<'_> {
        // A known noise level enters as many copies with that scatter, which pins the nugget to it.
        let copies = (20 * self.x.rows() * components.len()) as f64;
        let within = self.known_noise.map_or((0.0, 0.0), |variance| (copies, copies * variance));
        Sample { within, ..Sample::new(self.x.view(), self.scores.slice(components), &self.noise) }
    }
}
