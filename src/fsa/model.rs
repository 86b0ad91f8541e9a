//! The fitted model, and what it reports.

use serde::Serialize;

use super::likelihood::{Energy, Likelihood};
use super::masked::Masked;
use super::posterior::Posterior;
use super::problem::Problem;
use super::sampler::{Chain, sample};
use super::{Approximation, FieldOptions, Grid, Role, Sites, Trend};
use crate::data::Frame;
use crate::error::ensure;
use crate::numeric::dense::product;
use crate::numeric::random::Random;
use crate::{Dataset, Fit, Job, Matrix, MatrixRef, Result, memory};

/// A Gaussian process for several fields over input, space and time (Zhang, Konomi, Sang, Karagiannis and Lin, 2015).
#[derive(Debug, Clone)]
pub struct MultiOutputGp {
    pub(crate) problem: Problem,
    /// At the posterior mode, or after sampling at the posterior means.
    pub(crate) estimate: Posterior,
    /// The draws that predictions are averaged over, if they are.
    pub(crate) averaged: Vec<Posterior>,
    pub(crate) chains: Vec<Chain>,
    pub(crate) masked: Option<Masked>,
}

/// The structure and parameters of a fitted [`MultiOutputGp`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FieldSummary {
    /// The solver in use.
    pub approximation: Approximation,
    /// The mean.
    pub trend: Trend,
    /// The number of fields, k.
    pub fields: usize,
    /// For each entry of θ, its name and its place among the parameters of that name.
    pub names: Vec<(String, usize)>,
    /// θ. A constant column has no lengthscale.
    pub theta: Vec<f64>,
    /// The entries of θ that were fitted.
    pub fitted: Vec<usize>,
    /// The logarithm of equation 11 at θ, without the prior.
    pub log_likelihood: f64,
    /// For each chain, the share of its proposals that were accepted after burn-in.
    pub acceptance: Vec<f64>,
}

/// The sampler's draws of B and Σ: a row for each, chain after chain.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct FieldDraws {
    /// B, (terms, k), flattened.
    pub coefficients: Matrix,
    /// Σ, (k, k), flattened.
    pub covariance: Matrix,
}

impl Fit for MultiOutputGp {
    type Options = FieldOptions;

    /// A run is its fields, after the axis of time if it has one. For places, use [`MultiOutputGp::fit_at`].
    fn fit_to(data: &Dataset<'_>, options: &FieldOptions, job: &Job) -> Result<Self> {
        data.check_plain()?;
        ensure!(data.map.links.is_empty(), "this model takes no output bounds; use Emulator");
        ensure!(
            data.time.as_ref().is_none_or(|time| time.axis == 0),
            "time must be the first axis of a run; order the axes of Y as runs, times, fields"
        );
        let grid = Grid { space: None, time: data.time.as_ref().map(|time| &time.steps[..]) };
        Self::fit_at(Sites { grid, ..Sites::new(data.x()) }, data.y(), options, job)
    }
}

impl MultiOutputGp {
    /// Fits to scattered points (N, q) and their k fields (N, k).
    ///
    /// # Errors
    ///
    /// As [`Fit::fit_to`].
    pub fn fit(x: MatrixRef<'_>, y: MatrixRef<'_>, options: &FieldOptions, job: &Job) -> Result<Self> {
        Self::fit_at(Sites::new(x), y, options, job)
    }

    /// Fits to outputs (N, G·k): for each of the G cells of the grid of `sites`, its k fields.
    ///
    /// # Errors
    ///
    /// As [`Fit::fit_to`], and if the grid or the basis of `sites` does not suit `y` or the options.
    pub fn fit_at(sites: Sites<'_>, y: MatrixRef<'_>, options: &FieldOptions, job: &Job) -> Result<Self> {
        job.run(|| {
            let (masked, rest) = Masked::find(sites, y)?.unzip();
            let (sites, y) = rest.as_ref().map_or((sites, y), |rest| (rest.sites(sites.x), rest.y.view()));
            let problem = Problem::new(sites, y, options, job)?;
            let mode = Energy::new(&problem, job).mode(options.tolerance)?;
            let mut theta = problem.parameters.values(&mode);
            let (mut chains, mut averaged) = (Vec::new(), Vec::new());
            if let Some(sampling) = options.sampling {
                chains = sample(&problem, &mode, sampling, options.seed, job)?;
                let draws: Vec<&[f64]> = chains.iter().flat_map(|chain| chain.theta.iter()).collect();
                for free in &problem.parameters.free {
                    theta[free.index] =
                        draws.iter().map(|draw| draw[free.index]).sum::<f64>() / draws.len() as f64;
                }
                let (count, mut random) =
                    (sampling.n_averaged.min(draws.len()), Random::new(options.seed, u64::MAX));
                for i in 0..count {
                    let draw = draws[(2 * i + 1) * draws.len() / (2 * count)].to_vec();
                    averaged.push(Posterior::new(&problem, draw, Some(&mut random), count, job)?);
                }
            }
            let estimate = Posterior::new(&problem, theta, None, 1, job)?;
            Ok(Self { problem, estimate, averaged, chains, masked })
        })
    }

    /// The distinct inputs, unless the runs are kept together with their places and times.
    #[cfg(feature = "python")]
    pub(crate) fn points(&self) -> Matrix {
        let (points, inputs) = (&self.problem.factors[0].points, self.frame().axes.len());
        if points.cols() == inputs { points.clone() } else { Matrix::zeros(0, inputs) }
    }

    pub(crate) fn frame(&self) -> &Frame {
        &self.problem.domain.frame
    }

    /// The structure and the fitted parameters.
    pub fn summary(&self) -> FieldSummary {
        let Problem { approximation, trend, ref parameters, .. } = self.problem;
        FieldSummary {
            approximation,
            trend,
            fields: self.estimate.root.cols(),
            names: parameters.names.clone(),
            theta: self.estimate.theta.clone(),
            fitted: parameters.free.iter().map(|free| free.index).collect(),
            log_likelihood: self.estimate.log_likelihood + self.offset(),
            acceptance: self.chains.iter().map(|chain| chain.acceptance).collect(),
        }
    }

    /// The training grid.
    pub fn grid(&self) -> Grid<'_> {
        if let Some(masked) = &self.masked {
            return masked.grid();
        }
        let axis =
            |role| self.problem.domain.axes.iter().find(|axis| axis.role == role).map(|axis| &axis.points);
        Grid { space: axis(Role::Space).map(Matrix::view), time: axis(Role::Time).map(Matrix::values) }
    }

    /// For each factor, the block of each of its distinct points, and its knots in those columns that vary.
    pub fn partitions(&self) -> Vec<(Vec<usize>, Matrix)> {
        let columns = self.problem.domain.columns();
        let factors = self.problem.factors.iter();
        factors
            .map(|factor| {
                let mut labels = vec![0; factor.len()];
                for (label, block) in factor.blocks.iter().enumerate() {
                    factor.order[block.clone()].iter().for_each(|&row| labels[row] = label);
                }
                let mut own: Vec<_> = columns[factor.columns.clone()].iter().enumerate().collect();
                own.sort_by_key(|(_, column)| column.index);
                let restore = |i, j: usize| own[j].1.low + own[j].1.span * factor.knots[(i, own[j].0)];
                (labels, Matrix::from_fn(factor.knots.rows(), own.len(), restore))
            })
            .collect()
    }

    /// B, (terms, k), in the user's units. A linear mean has its constant first, and then a slope for each column.
    pub fn coefficients(&self) -> Matrix {
        self.restore_coefficients(&self.estimate.coefficients)
    }

    /// Σ, (k, k), in the user's units.
    ///
    /// # Errors
    ///
    /// If the result would not fit in memory, or if the job is cancelled.
    pub fn covariance(&self, job: &Job) -> Result<Matrix> {
        self.reserve_covariances(1)?;
        job.run(|| self.restore_covariance(&self.estimate.root, job))
    }

    /// The sampler's draws of θ: a row for each, chain after chain. There are none after a fit of the mode.
    pub fn parameter_draws(&self) -> Matrix {
        let mut draws = Matrix::zeros(0, self.estimate.theta.len());
        self.chains.iter().flat_map(|chain| chain.theta.iter()).for_each(|theta| draws.push(theta));
        draws
    }

    /// The draws of B and Σ that go with those, in the user's units.
    ///
    /// # Errors
    ///
    /// If the result would not fit in memory, or if the job is cancelled.
    pub fn draws(&self, job: &Job) -> Result<FieldDraws> {
        let regression = &self.problem.regression;
        let (p, r, k) = (regression.terms(), regression.rank(), regression.loadings.cols());
        self.reserve_covariances(self.chains.iter().map(|chain| chain.theta.rows()).sum())?;
        let widths = [self.coefficients().values().len(), k * k];
        let [mut coefficients, mut covariance] = widths.map(|cols| Matrix::zeros(0, cols));
        let of_fields =
            |rows, values| product(MatrixRef::new(rows, r, values)?.faer(), regression.loadings.faer(), job);
        job.run(|| {
            for chain in &self.chains {
                for i in 0..chain.theta.rows() {
                    let scaled = regression.coefficients(&of_fields(p, chain.coefficients.row(i))?);
                    coefficients.push(self.restore_coefficients(&scaled).values());
                    covariance
                        .push(self.restore_covariance(&of_fields(r, chain.roots.row(i))?, job)?.values());
                    job.check()?;
                }
            }
            Ok(FieldDraws { coefficients, covariance })
        })
    }

    /// The logarithm of equation 11, without the prior, at each row of `theta`.
    ///
    /// With `with_gradient`, each value is followed in its row by its derivatives: in α, β and γ, and in the
    /// logarithms of the other parameters.
    ///
    /// # Errors
    ///
    /// If a row has the wrong length or a value out of its range, if the correlation matrix does not factor
    /// there, or if the job is cancelled.
    pub fn log_likelihood(&self, theta: MatrixRef<'_>, with_gradient: bool, job: &Job) -> Result<Matrix> {
        ensure!(
            theta.cols() == self.estimate.theta.len(),
            "this model has {} parameters, not {}",
            self.estimate.theta.len(),
            theta.cols()
        );
        theta.iter().try_for_each(|theta| self.problem.parameters.check(theta))?;
        job.run(|| {
            let mut likelihood = Likelihood::new(&self.problem, job);
            let mut out = Matrix::zeros(0, if with_gradient { 1 + theta.cols() } else { 1 });
            for theta in theta.iter() {
                let value = vec![likelihood.value(theta)? + self.offset()];
                out.push(&if with_gradient { [value, likelihood.gradient()?].concat() } else { value });
            }
            Ok(out)
        })
    }

    /// What the change to the user's units adds to the logarithm of equation 11.
    fn offset(&self) -> f64 {
        let Problem { regression, domain, trend, .. } = &self.problem;
        let mut offset = regression.offset;
        if regression.rank() == domain.frame.outputs() {
            offset -= regression.freedom()
                * domain.frame.scaling().scale.iter().map(|scale| scale.ln()).sum::<f64>();
        }
        if *trend == Trend::Linear {
            offset -= regression.rank() as f64
                * domain.columns().iter().map(|column| column.span.ln()).sum::<f64>();
        }
        offset
    }

    pub(super) fn reserve_covariances(&self, count: usize) -> Result<()> {
        let floats = count as f64 * (self.estimate.root.cols() as f64).powi(2);
        memory::reserve(floats, "the covariance between these fields", "use fewer fields or fewer points")
    }

    pub(super) fn restore_covariance(&self, root: &Matrix, job: &Job) -> Result<Matrix> {
        let scale = &self.problem.domain.frame.scaling().scale;
        let root = Matrix::from_fn(root.rows(), root.cols(), |i, j| root[(i, j)] * scale[j]);
        product(root.faer().transpose(), root.faer(), job)
    }

    fn restore_coefficients(&self, scaled: &Matrix) -> Matrix {
        let (domain, scaling) = (&self.problem.domain, self.problem.domain.frame.scaling());
        let linear = self.problem.trend == Trend::Linear;
        let columns = if linear { domain.columns() } else { Vec::new() };
        let mut out = Matrix::zeros(if linear { 1 + domain.width() } else { scaled.rows() }, scaled.cols());
        for (j, (centre, scale)) in scaling.centre.iter().zip(&scaling.scale).enumerate() {
            (0..scaled.rows() - columns.len()).for_each(|i| out[(i, j)] = scale * scaled[(i, j)]);
            out[(0, j)] += centre;
            for (i, column) in columns.iter().enumerate() {
                let slope = scale * scaled[(1 + i, j)] / column.span;
                out[(1 + column.index, j)] = slope;
                out[(0, j)] -= slope * column.low;
            }
        }
        out
    }
}
