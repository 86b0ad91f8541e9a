//! Equation 11, its gradient, and the search for its mode.

use super::problem::Problem;
use super::solver::{Solver, singular};
use crate::numeric::cholesky::Cholesky;
use crate::numeric::dense::gram;
use crate::numeric::lanes::add_scaled;
use crate::numeric::newton::{Objective, Stop, minimize};
use crate::{Error, Job, Matrix, MatrixRef, Result};

/// The same values as a matrix of `rows` rows.
pub(super) fn unfolded(tensor: &Matrix, rows: usize) -> Result<MatrixRef<'_>> {
    Matrix::new(rows, tensor.values().len() / rows, tensor.values())
}

/// The likelihood with B and Σ integrated out, and the factorisations behind its last value.
pub(super) struct Likelihood<'a> {
    pub problem: &'a Problem,
    pub solvers: Vec<Solver>,
    /// The factor `C` of `ZᵀR⁻¹Z`, for `Z = [H Y]`. Its corners factor `HᵀR⁻¹H` and the sum of squares `S`.
    pub moments: Cholesky,
    pub job: &'a Job,
    theta: Vec<f64>,
    whitened: Matrix,
}

impl<'a> Likelihood<'a> {
    pub fn new(problem: &'a Problem, job: &'a Job) -> Self {
        let solvers = vec![Solver::default(); problem.factors.len()];
        Self {
            problem,
            solvers,
            moments: Cholesky::default(),
            job,
            theta: Vec::new(),
            whitened: Matrix::default(),
        }
    }

    /// `(W·data)ᵀ` for data of shape (n, c), where `WᵀW = R⁻¹`.
    ///
    /// The data is a tensor with an axis for each factor, and then its columns. Each factor whitens the leading
    /// axis, and a transposition moves that axis to the end.
    pub fn whiten(&self, data: &Matrix) -> Result<Matrix> {
        let mut tensor = None;
        for (factor, solver) in self.problem.factors.iter().zip(&self.solvers) {
            let unfolded = unfolded(tensor.as_ref().unwrap_or(data), factor.len())?;
            tensor = Some(solver.whiten(factor, unfolded, self.job)?.transposed());
        }
        let values = tensor.unwrap_or_default().into_values();
        Matrix::new(data.cols(), values.len() / data.cols(), values)
    }

    /// The logarithm of equation 11 without the prior, on the orthonormal columns of the regression.
    pub fn value(&mut self, theta: &[f64]) -> Result<f64> {
        let (regression, job) = (&self.problem.regression, self.job);
        self.theta = theta.to_vec();
        let mut log_determinant = 0.0;
        for (index, (factor, solver)) in self.problem.factors.iter().zip(&mut self.solvers).enumerate() {
            solver.decompose(factor, &self.problem.correlation(index, theta), job)?;
            log_determinant += (regression.columns.rows() / factor.len()) as f64 * solver.log_determinant();
        }
        self.whitened = self.whiten(&regression.columns)?;
        self.moments =
            Cholesky::of(gram(self.whitened.faer().transpose(), job)?, job)?.ok_or_else(singular)?;
        let pivots: f64 = (0..self.moments.order()).map(|j| self.power(j) * self.moments.row(j).1.ln()).sum();
        let value = pivots - 0.5 * regression.rank() as f64 * log_determinant;
        if value.is_finite() { Ok(value) } else { Err(singular()) }
    }

    /// The power of `1/Cⱼⱼ` in equation 11.
    fn power(&self, j: usize) -> f64 {
        let regression = &self.problem.regression;
        if j < regression.terms() { regression.rank() as f64 } else { regression.freedom() }
    }

    /// The gradient of the last value: in α, β and γ, and in the logarithms of the other parameters.
    pub fn gradient(&self) -> Result<Vec<f64>> {
        let problem = self.problem;
        // The differential is ½ Σⱼ powerⱼ·tⱼᵀ∂R·tⱼ − ½ r·tr(R⁻¹∂R), with tⱼ the columns of R⁻¹Z·C⁻ᵀ.
        let mut tensor = self.whitened.clone();
        self.moments.forward_columns(tensor.faer_mut(), self.job)?;
        for j in 0..tensor.rows() {
            let root = self.power(j).sqrt();
            tensor.row_mut(j).iter_mut().for_each(|value| *value *= root);
        }
        let (mut gradient, mut leading) = (vec![0.0; self.theta.len()], tensor.rows());
        for (index, (factor, solver)) in problem.factors.iter().zip(&self.solvers).enumerate() {
            tensor = unfolded(&tensor, leading)?.transposed();
            leading = factor.len() + factor.knots.rows();
            let copies =
                (problem.regression.rank() * problem.regression.columns.rows() / factor.len()) as f64;
            let correlation = problem.correlation(index, &self.theta);
            let slopes =
                solver.gradient(factor, &correlation, unfolded(&tensor, leading)?, copies, self.job)?;
            add_scaled(&mut gradient[factor.columns.clone()], 1.0, &slopes);
            add_scaled(
                &mut gradient[problem.dimension() + problem.factors.len()..],
                1.0,
                &slopes[factor.columns.len()..],
            );
            gradient[problem.dimension() + index] = slopes[slopes.len() - 1];
        }
        Ok(gradient)
    }
}

/// Minus the log posterior density of the fitted parameters.
pub(super) struct Energy<'a> {
    pub likelihood: Likelihood<'a>,
    coordinates: Vec<f64>,
}

impl<'a> Energy<'a> {
    pub fn new(problem: &'a Problem, job: &'a Job) -> Self {
        Self { likelihood: Likelihood::new(problem, job), coordinates: Vec::new() }
    }

    /// The coordinates of the posterior mode, searched from the best of a few starts.
    pub fn mode(&mut self, tolerance: f64) -> Result<Vec<f64>> {
        let (parameters, job) = (&self.likelihood.problem.parameters, self.likelihood.job);
        if parameters.free.is_empty() {
            return Ok(Vec::new());
        }
        let (mut least, mut best) = (f64::INFINITY, None);
        for start in parameters.starts() {
            if let Some(value) = self.value(&start)?.filter(|&value| value < least - tolerance) {
                (least, best) = (value, Some(start));
            }
        }
        let mut best = best.ok_or_else(singular)?;
        let bounds: Vec<_> = parameters.free.iter().map(|free| free.bounds).collect();
        // Curvature learnt far from the mode can stall the search, so it starts afresh while that pays.
        for _ in 0..4 {
            let value = minimize(self, &mut best, &bounds, Stop { tolerance, iterations: 100 }, job)?
                .ok_or_else(singular)?;
            if std::mem::replace(&mut least, value) - value < 50.0 * tolerance {
                break;
            }
        }
        Ok(best)
    }
}

impl Objective for Energy<'_> {
    fn value(&mut self, x: &[f64]) -> Result<Option<f64>> {
        let parameters = &self.likelihood.problem.parameters;
        self.coordinates = x.to_vec();
        let prior: f64 = parameters.free.iter().zip(x).map(|(free, &x)| free.log_prior(x).0).sum();
        match self.likelihood.value(&parameters.values(x)) {
            Err(Error::Failed(_)) => Ok(None),
            value => Ok(Some(-value? - prior)),
        }
    }

    fn derivatives(&mut self, gradient: &mut [f64], _: &mut Matrix) -> Result<bool> {
        let (slopes, job) = (self.likelihood.gradient()?, self.likelihood.job);
        for (i, free) in self.likelihood.problem.parameters.free.iter().enumerate() {
            gradient[i] = -slopes[free.index] - free.log_prior(self.coordinates[i]).1;
        }
        // The number of steps is not known ahead.
        job.announce(1);
        job.advance(1).map(|()| false)
    }
}
