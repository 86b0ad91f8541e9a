//! The model conditioned on the data at one value of θ, B and Σ (equations 12 and 13).

use rayon::prelude::*;

use super::domain::{cells, pairs};
use super::kriging::Kriging;
use super::likelihood::{Likelihood, unfolded};
use super::problem::{Problem, built_in_basis};
use super::regression::principal_rows;
use super::solver::{Solver, singular};
use super::{Approximation, Grid};
use crate::neighbors::Nearest;
use crate::numeric::cholesky::Cholesky;
use crate::numeric::dense::{add_product, gram, product};
use crate::numeric::lanes::add_scaled;
use crate::numeric::random::Random;
use crate::{Job, Matrix, MatrixRef, Result, memory};

#[derive(Debug, Clone)]
pub(crate) struct Posterior {
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    /// (p, k): B for the residuals of the regression, on its orthonormal basis.
    pub correction: Matrix,
    /// (raw terms, k): B for the scaled fields.
    pub coefficients: Matrix,
    /// (rank, k): `Σ = rootᵀ·root`.
    pub root: Matrix,
    pub solvers: Vec<Solver>,
    /// For the training grid.
    pub view: View,
}

/// What predictions on one grid of G cells share.
#[derive(Debug, Clone, Default)]
pub(crate) struct View {
    /// (G, coordinates).
    pub cells: Matrix,
    /// The kriging weights of the first factor.
    pub weights: Vec<Matrix>,
    /// For each cell, the variance that the other factors explain; and their prior variance.
    pub explained: Vec<f64>,
    pub total: f64,
    /// (s, G): a partial Cholesky factor of the prior correlation between the cells of one run.
    pub shapes: Matrix,
}

impl Posterior {
    /// Conditions on the posterior means of B and Σ at θ; or, given `random`, on a draw of B. The posterior is
    /// one of `members` that are averaged.
    pub fn new(
        problem: &Problem,
        theta: Vec<f64>,
        random: Option<&mut Random>,
        members: usize,
        job: &Job,
    ) -> Result<Self> {
        let (regression, mut likelihood) = (&problem.regression, Likelihood::new(problem, job));
        let log_likelihood = likelihood.value(&theta)?;
        let (n, p) = (regression.columns.rows(), regression.terms());
        let basis = likelihood.whiten(&Matrix::from_fn(n, p, |i, j| regression.columns[(i, j)]))?;
        let mut residuals = likelihood.whiten(&regression.residuals)?.transposed();
        let precision = Cholesky::of(gram(basis.faer().transpose(), job)?, job)?.ok_or_else(singular)?;
        let mut correction = product(basis.faer(), residuals.faer(), job)?;
        precision.forward_columns(correction.faer_mut(), job)?;
        precision.backward_columns(correction.faer_mut(), job)?;
        add_product(residuals.faer_mut(), -1.0, basis.faer().transpose(), correction.faer());

        // The mean of the inverse Wishart, where it has one.
        let divisor = (regression.freedom() - regression.rank() as f64 - 1.0).max(1.0).sqrt();
        let mut root = principal_rows(&residuals, job)?;
        root.values_mut().iter_mut().for_each(|value| *value /= divisor);
        if let Some(random) = random {
            let mut noise = Matrix::from_fn(p, root.rows(), |_, _| random.normal());
            precision.backward_columns(noise.faer_mut(), job)?;
            add_product(correction.faer_mut(), 1.0, noise.faer(), root.faer());
        }
        let (coefficients, solvers) = (regression.coefficients(&correction), likelihood.solvers);
        let mut posterior =
            Self { theta, log_likelihood, correction, coefficients, root, solvers, view: View::default() };
        posterior.view = posterior.view_of(problem, &Grid::default(), members, job)?;
        Ok(posterior)
    }

    fn kriging<'a>(&'a self, problem: &'a Problem, index: usize) -> Kriging<'a> {
        let correlation = problem.correlation(index, &self.theta);
        Kriging { factor: &problem.factors[index], correlation, solver: &self.solvers[index] }
    }

    /// Prepares predictions on `grid`. With Kronecker, the residuals are first carried to it an axis at a time.
    pub fn view_of(&self, problem: &Problem, grid: &Grid<'_>, members: usize, job: &Job) -> Result<View> {
        let (regression, axes) = (&problem.regression, problem.domain.scale_grid(grid)?);
        let (runs, k) = (problem.factors[0].len(), regression.residuals.cols());
        let count: f64 = axes.iter().map(|axis| axis.rows() as f64).product();
        let carried = if problem.approximation == Approximation::Kronecker { 4 * runs * k } else { k };
        memory::reserve(
            count * (carried + problem.most_sources) as f64,
            "this grid",
            "predict on a part of it at a time",
        )?;

        let mut tensor = regression.residuals.clone();
        let basis = regression.columns.faer().subcols(0, regression.terms());
        add_product(tensor.faer_mut(), -1.0, basis, self.correction.faer());
        let (mut explained, mut total) = (vec![1.0], 1.0);
        if problem.approximation == Approximation::Kronecker {
            tensor = unfolded(&tensor, runs)?.transposed();
            for (index, axis) in (1..).zip(&axes) {
                let kriging = self.kriging(problem, index);
                let (carried, unexplained) =
                    carry(&kriging, unfolded(&tensor, kriging.factor.len())?, axis, job)?;
                let prior = 1.0 + kriging.correlation.nugget;
                explained = explained
                    .iter()
                    .flat_map(|before| unexplained.iter().map(move |e| before * (prior - e)))
                    .collect();
                total *= prior;
                tensor = carried.transposed();
            }
            tensor = unfolded(&tensor, k)?.transposed();
        }
        let weights = self.kriging(problem, 0).weights(unfolded(&tensor, runs)?, job)?;
        let sources = (problem.most_sources / (members * self.root.rows()).max(1)).max(1);
        Ok(View {
            cells: cells(&axes),
            weights,
            explained,
            total,
            shapes: self.shapes(problem, &axes, sources, job)?,
        })
    }

    /// At most `sources` rows of the pivoted Cholesky factor of the correlation between the cells of one run.
    fn shapes(&self, problem: &Problem, axes: &[Matrix], sources: usize, job: &Job) -> Result<Matrix> {
        let whole = [pairs(&Matrix::zeros(1, problem.domain.frame.axes.len()), &cells(axes))];
        let kronecker = problem.approximation == Approximation::Kronecker;
        let parts = if kronecker { axes } else { &whole };
        let count = whole[0].rows();
        let (mut shapes, mut left) = (Matrix::zeros(0, count), vec![1.0f64; count]);
        while shapes.rows() < sources {
            let pivot = (0..count).fold(0, |best, cell| if left[cell] > left[best] { cell } else { best });
            if left[pivot] < 1e-12 {
                break;
            }
            let (mut row, mut stride) = (vec![1.0], count);
            for (index, points) in (usize::from(kronecker)..).zip(parts) {
                stride /= points.rows();
                let (own, correlation) =
                    (pivot / stride % points.rows(), problem.correlation(index, &self.theta));
                let mut part = Matrix::zeros(1, points.rows());
                correlation.fill(points.slice(own..own + 1), Some(points.view()), &mut part, job)?;
                let share = if kronecker { 1.0 / (1.0 + correlation.nugget) } else { 1.0 };
                part[(0, own)] = 1.0 / share;
                row = row
                    .iter()
                    .flat_map(|before| part.values().iter().map(move |value| before * share * value))
                    .collect();
            }
            shapes.iter().for_each(|earlier| add_scaled(&mut row, -earlier[pivot], earlier));
            let root = left[pivot].sqrt();
            for (value, left) in row.iter_mut().zip(&mut left) {
                *value /= root;
                *left -= *value * *value;
            }
            shapes.push(&row);
        }
        Ok(shapes)
    }

    /// The part of a cell's variance that no other cell of the run shares.
    pub fn nugget_variance(&self, problem: &Problem, view: &View) -> f64 {
        let shared = problem.approximation == Approximation::Kronecker || view.cells.rows() == 1;
        if shared { 0.0 } else { self.theta[problem.dimension()] }
    }

    /// For each scaled input and each cell: the mean of the fields, (M·G, k), and the factor of Σ in their
    /// covariance, which is meaningless unless `with_variance`.
    pub fn moments(
        &self,
        problem: &Problem,
        view: &View,
        inputs: &Matrix,
        basis: Option<MatrixRef<'_>>,
        with_variance: bool,
        job: &Job,
    ) -> Result<(Matrix, Vec<f64>)> {
        let (kriging, points) = (self.kriging(problem, 0), pairs(inputs, &view.cells));
        let own = if problem.approximation == Approximation::Kronecker { inputs } else { &points };
        let (mean, unexplained) = kriging.predict(&view.weights, own, with_variance, job)?;
        let mut mean = Matrix::new(points.rows(), self.root.cols(), mean.into_values())?;
        let built_in = built_in_basis(problem.trend, &points);
        for (i, terms) in basis.unwrap_or(built_in.view()).iter().enumerate() {
            for (term, coefficients) in terms.iter().zip(self.coefficients.iter()) {
                mean.row_mut(i).iter_mut().zip(coefficients).for_each(|(value, b)| *value += term * b);
            }
        }
        let prior = 1.0 + kriging.correlation.nugget;
        Ok((mean, unexplained.iter().flat_map(|&posterior| view.spread(prior, posterior)).collect()))
    }

    /// For each cell, the factor of Σ in the covariance of the fields' average over the scaled `inputs`.
    pub fn average_variance(
        &self,
        problem: &Problem,
        view: &View,
        inputs: &Matrix,
        job: &Job,
    ) -> Result<Vec<f64>> {
        let kriging = self.kriging(problem, 0);
        if problem.approximation == Approximation::Kronecker {
            let (prior, posterior) = kriging.average_variance(inputs, job)?;
            return Ok(view.spread(prior, posterior).collect());
        }
        let at_cell =
            |cell| Ok(kriging.average_variance(&pairs(inputs, &view.cells.select(&[cell])), job)?.1);
        (0..view.cells.rows()).into_par_iter().map(at_cell).collect()
    }
}

impl View {
    /// The posterior variance over all factors, from the variances in the first before and after conditioning.
    fn spread(&self, prior: f64, posterior: f64) -> impl Iterator<Item = f64> {
        self.explained
            .iter()
            .map(move |explained| posterior * explained + prior * (self.total - explained).max(0.0))
    }
}

/// Carries data along one axis of the grid to new `points`, with the variance that stays unexplained there.
///
/// The nugget of such a factor belongs to the place or time, not to the run. So on the training grid the data
/// stays as it is.
fn carry(
    kriging: &Kriging<'_>,
    data: MatrixRef<'_>,
    points: &Matrix,
    job: &Job,
) -> Result<(Matrix, Vec<f64>)> {
    let mut found = Nearest::default();
    let known: Vec<_> = points.iter().map(|point| kriging.factor.row_of(point, &mut found)).collect();
    let (mut carried, mut unexplained) = if known.contains(&None) {
        kriging.predict(&kriging.weights(data, job)?, points, true, job)?
    } else {
        (Matrix::zeros(points.rows(), data.cols()), vec![0.0; points.rows()])
    };
    for (i, row) in known.iter().enumerate() {
        if let &Some(row) = row {
            carried.row_mut(i).copy_from_slice(data.row(row));
            unexplained[i] = 0.0;
        }
    }
    Ok((carried, unexplained))
}
