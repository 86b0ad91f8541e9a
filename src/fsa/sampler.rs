//! Section 3.2: Metropolis-Hastings on θ, with B and Σ drawn from their conditional distributions.

use rayon::prelude::*;

use super::Sampling;
use super::likelihood::Energy;
use super::parameters::Free;
use super::problem::Problem;
use super::solver::singular;
use crate::numeric::cholesky::Cholesky;
use crate::numeric::dense::{add_product, eigen};
use crate::numeric::lanes::{add_scaled, dot};
use crate::numeric::newton::{Objective, Stop, minimize};
use crate::numeric::random::Random;
use crate::{Job, Matrix, Result, memory};

/// The share of proposals that burn-in aims to have accepted.
const ACCEPTANCE: f64 = 0.3;
/// The chains of a factor with more points than this take turns, and the threads share each evaluation.
const SMALL: usize = 1000;
/// The logits are searched within this reach; beyond it they are at their bounds for all purposes.
const REACH: f64 = 20.0;

/// The kept steps of one chain, a row each.
#[derive(Debug, Clone)]
pub(crate) struct Chain {
    pub theta: Matrix,
    /// B, (p, r), and a root `F` of `Σ = FᵀF`, (r, r): both for the columns of the regression, and flattened.
    pub coefficients: Matrix,
    pub roots: Matrix,
    pub acceptance: f64,
}

/// The energy in the logit of each coordinate between its bounds, where a random walk meets no wall.
struct Unbounded<'a> {
    energy: Energy<'a>,
    free: &'a [Free],
    shares: Vec<f64>,
}

impl<'a> Unbounded<'a> {
    fn new(problem: &'a Problem, job: &'a Job) -> Self {
        Self { energy: Energy::new(problem, job), free: &problem.parameters.free, shares: Vec::new() }
    }

    /// The coordinates at the last value.
    fn coordinates(&self) -> Vec<f64> {
        let within = |(free, share): (&Free, &f64)| free.bounds.0 + share * (free.bounds.1 - free.bounds.0);
        self.free.iter().zip(&self.shares).map(within).collect()
    }

    /// The mode in the logits, and rows whose Gram matrix is the covariance of Laplace's approximation there.
    fn laplace(&mut self, mode: &[f64], job: &Job) -> Result<(Vec<f64>, Matrix)> {
        // Of a forward difference of the gradient. The curvature only shapes proposals, so it may be rough.
        const STEP: f64 = 1e-3;
        let logit = |(free, x): (&Free, &f64)| {
            let share = ((x - free.bounds.0) / (free.bounds.1 - free.bounds.0)).clamp(1e-4, 1.0 - 1e-4);
            (share / (1.0 - share)).ln()
        };
        let mut centre: Vec<f64> = self.free.iter().zip(mode).map(logit).collect();
        let d = centre.len();
        let stop = Stop { tolerance: 0.01, iterations: 50 };
        minimize(self, &mut centre, &vec![(-REACH, REACH); d], stop, job)?.ok_or_else(singular)?;
        if d == 0 {
            return Ok((centre, Matrix::default()));
        }
        let mut slopes = Matrix::zeros(d + 1, d);
        for i in 0..=d {
            let moved: Vec<f64> = (0..d).map(|j| centre[j] + if i == j { STEP } else { 0.0 }).collect();
            self.value(&moved)?.ok_or_else(singular)?;
            self.derivatives(slopes.row_mut(i), &mut Matrix::default())?;
        }
        let change = |i, j| (slopes[(i, j)] - slopes[(d, j)]) / STEP;
        let (values, vectors) = eigen(&Matrix::from_fn(d, d, |i, j| 0.5 * (change(i, j) + change(j, i))))?;
        // A flat density has a curvature of a half in its logit.
        Ok((centre, Matrix::from_fn(d, d, |i, j| vectors[(i, j)] / values[i].abs().max(0.3).sqrt())))
    }
}

impl Objective for Unbounded<'_> {
    fn value(&mut self, logits: &[f64]) -> Result<Option<f64>> {
        self.shares = logits.iter().map(|z| 1.0 / (1.0 + (-z).exp())).collect();
        let log_jacobian: f64 = self.shares.iter().map(|share| (share * (1.0 - share)).ln()).sum();
        Ok(self.energy.value(&self.coordinates())?.map(|value| value - log_jacobian))
    }

    fn derivatives(&mut self, gradient: &mut [f64], curvature: &mut Matrix) -> Result<bool> {
        self.energy.derivatives(gradient, curvature)?;
        for ((slope, free), share) in gradient.iter_mut().zip(self.free).zip(&self.shares) {
            *slope = *slope * (free.bounds.1 - free.bounds.0) * share * (1.0 - share) + 2.0 * share - 1.0;
        }
        Ok(false)
    }
}

/// Runs the chains from around the `mode`.
pub(super) fn sample(
    problem: &Problem,
    mode: &[f64],
    sampling: Sampling,
    seed: u64,
    job: &Job,
) -> Result<Vec<Chain>> {
    let regression = &problem.regression;
    let width = problem.parameters.start.len() + regression.columns.cols() * regression.rank();
    memory::reserve(
        sampling.n_chains as f64 * sampling.n_draws as f64 * width as f64,
        "the sampler",
        "ask for fewer draws",
    )?;
    job.announce(sampling.n_chains.saturating_mul(sampling.n_burn + sampling.n_draws));
    let (centre, spread) = Unbounded::new(problem, job).laplace(mode, job)?;
    let run = |chain: usize| {
        walk(problem, &centre, spread.clone(), sampling, Random::new(seed, 1 + chain as u64), job)
    };
    if problem.factors.iter().all(|factor| factor.len() <= SMALL) {
        (0..sampling.n_chains).into_par_iter().with_max_len(1).map(run).collect()
    } else {
        (0..sampling.n_chains).map(run).collect()
    }
}

/// One chain. In burn-in the proposal adapts by the robust rule of Vihola (2012); after it, the proposal is fixed.
fn walk(
    problem: &Problem,
    centre: &[f64],
    mut spread: Matrix,
    sampling: Sampling,
    mut random: Random,
    job: &Job,
) -> Result<Chain> {
    let (d, p, r) = (centre.len(), problem.regression.terms(), problem.regression.rank());
    let mut target = Unbounded::new(problem, job);
    let [theta, coefficients, roots] =
        [problem.parameters.start.len(), p * r, r * r].map(|cols| Matrix::zeros(0, cols));
    let mut chain = Chain { theta, coefficients, roots, acceptance: 0.0 };
    let propose = |from: &[f64], spread: &Matrix, length: f64, random: &mut Random| {
        let (noise, mut step): (Vec<f64>, _) = ((0..d).map(|_| random.normal()).collect(), vec![0.0; d]);
        spread.iter().zip(&noise).for_each(|(row, &z)| add_scaled(&mut step, z, row));
        let to: Vec<f64> = from.iter().zip(&step).map(|(x, step)| x + length * step).collect();
        (to, noise, step)
    };

    // Starts wider than the posterior give R-hat something to find.
    let mut position = propose(centre, &spread, 1.5, &mut random).0;
    let mut energy = match target.value(&position)? {
        Some(energy) => energy,
        None => {
            position = centre.to_vec();
            target.value(centre)?.ok_or_else(singular)?
        }
    };
    let state = |target: &Unbounded<'_>| {
        (problem.parameters.values(&target.coordinates()), target.energy.likelihood.moments.clone())
    };
    let (mut theta, mut moments) = state(&target);
    for index in 0..sampling.n_burn + sampling.n_draws {
        // 2.38/√d is the classic step of a random walk on a normal density.
        let (trial, noise, step) = propose(&position, &spread, 2.38 / (d as f64).sqrt(), &mut random);
        let proposed = if d == 0 { energy } else { target.value(&trial)?.unwrap_or(f64::INFINITY) };
        let chance = (energy - proposed).min(0.0).exp();
        let accepted = random.uniform() < chance;
        if accepted {
            (position, energy, (theta, moments)) = (trial, proposed, state(&target));
        }
        if index < sampling.n_burn {
            // The variance along the step grows or shrinks by a factor that tends to one.
            let rate = (d as f64 * (index as f64 + 10.0).powf(-2.0 / 3.0)).min(1.0);
            let growth = ((1.0 + rate * (chance - ACCEPTANCE)).sqrt() - 1.0) / dot(&noise, &noise);
            (0..d).for_each(|i| add_scaled(spread.row_mut(i), growth * noise[i], &step));
        } else {
            let (coefficients, root) =
                draw_conditionals(&moments, p, problem.regression.freedom(), &mut random, job)?;
            chain.theta.push(&theta);
            chain.coefficients.push(coefficients.values());
            chain.roots.push(root.values());
            chain.acceptance += f64::from(accepted) / sampling.n_draws as f64;
        }
        job.advance(1)?;
    }
    Ok(chain)
}

/// `Σ = FᵀF ~ IW(n − p, S)` by Bartlett's decomposition, and then B by equation 9. Returns B and F.
fn draw_conditionals(
    moments: &Cholesky,
    p: usize,
    freedom: f64,
    random: &mut Random,
    job: &Job,
) -> Result<(Matrix, Matrix)> {
    let (lower, r) = (moments.lower(), moments.order() - p);
    let mut bartlett = Cholesky::default();
    for i in 0..r {
        let row: Vec<f64> = (0..i).map(|_| random.normal()).collect();
        bartlett.push(&row, chi_squared(freedom - i as f64, random).sqrt());
    }
    let mut root = Matrix::from_fn(r, r, |i, j| if i <= j { lower[(p + j, p + i)] } else { 0.0 });
    bartlett.forward_columns(root.faer_mut(), job)?;
    let mut coefficients = Matrix::from_fn(p, r, |i, j| lower[(p + j, i)]);
    add_product(
        coefficients.faer_mut(),
        1.0,
        Matrix::from_fn(p, r, |_, _| random.normal()).faer(),
        root.faer(),
    );
    let mut columns = coefficients.transposed();
    (0..r).for_each(|j| moments.backward(columns.row_mut(j)));
    Ok((columns.transposed(), root))
}

/// The method of Marsaglia and Tsang (2000).
fn chi_squared(freedom: f64, random: &mut Random) -> f64 {
    if freedom < 2.0 {
        return chi_squared(freedom + 2.0, random) * random.uniform().powf(2.0 / freedom);
    }
    let d = 0.5 * freedom - 1.0 / 3.0;
    loop {
        let z = random.normal();
        let v = (1.0 + z / (9.0 * d).sqrt()).powi(3);
        if v > 0.0 && random.uniform().ln() < 0.5 * z * z + d * (1.0 - v + v.ln()) {
            return 2.0 * d * v;
        }
    }
}
