//! All that a fit keeps fixed: the checked data, the choice of solver, and the layout of θ.

use super::correlation::{Correlation, Family};
use super::domain::{Domain, cells, pairs};
use super::factor::{Factor, Given};
use super::parameters::Parameters;
use super::regression::Regression;
use super::{Approximation, FieldKernel, FieldOptions, Grid, Role, Sites, Trend};
use crate::data::inputs::FARTHEST;
use crate::data::outputs::Scaling;
use crate::data::{Frame, OutputMap, check_finite, check_pair, group_copies};
use crate::error::ensure;
use crate::{Channels, Job, Matrix, MatrixRef, Result, memory};

/// Unless told otherwise, a matrix of more points than this is approximated.
const MOST_EXACT: usize = 2000;
/// See [`Problem::most_sources`]. Each source adds a whole run of values to a covariance.
const MOST_SOURCES: usize = 128;

#[derive(Debug, Clone)]
pub(crate) struct Problem {
    pub domain: Domain,
    pub trend: Trend,
    /// Never `Auto`.
    pub approximation: Approximation,
    /// With Kronecker, the runs and then each axis of the grid. Otherwise one, of whole points.
    pub factors: Vec<Factor>,
    pub regression: Regression,
    pub parameters: Parameters,
    /// The most independent sources in the covariance of a whole run. What they leave goes on its diagonal.
    pub most_sources: usize,
}

impl Problem {
    pub fn new(
        Sites { x, grid, basis }: Sites<'_>,
        y: MatrixRef<'_>,
        options: &FieldOptions,
        job: &Job,
    ) -> Result<Self> {
        check_pair(x, y)?;
        let axes = grid.axes()?;
        validate(options, x.cols(), !axes.is_empty())?;
        let count = axes.iter().fold(1usize, |count, (_, points)| count.saturating_mul(points.rows()));
        ensure!(
            y.cols().is_multiple_of(count),
            "a run of Y has {} values, which do not fill the {count} cells of the grid",
            y.cols()
        );
        let k = y.cols() / count;
        check_basis(options.trend, basis, x.rows() * count)?;

        // Copies that never disagree count once. Otherwise they all stay, and the nugget explains them.
        let copies = group_copies(x, y, false, 2)?;
        let mut runs: Vec<usize> = copies.into_iter().map(|copy| copy.1).collect();
        runs.sort_unstable();
        let copied = (runs.len() * count) as f64 * (6 * k + 4 * (x.cols() + 4)) as f64;
        memory::reserve(copied, "this fit", "use fewer runs or a coarser grid")?;
        let rows: Vec<usize> = runs.iter().flat_map(|run| run * count..(run + 1) * count).collect();

        let y = Matrix::new(x.rows() * count, k, y.values())?;
        let mut scaling = Scaling::fit(y, &rows, &Channels::Labels((0..k).collect()))?;
        if options.trend == Trend::Given {
            // The caller's basis need not hold a constant.
            scaling.centre.fill(0.0);
        }
        let mut frame = Frame::new(x, OutputMap::default(), scaling)?;
        let role = |column: usize| options.roles.get(column).copied().unwrap_or(Role::Input);
        frame.axes.sort_by_key(|axis| role(axis.column));
        let domain = Domain::new(frame, &axes)?;
        let mut sizes = [0; 3];
        domain.frame.axes.iter().for_each(|axis| sizes[role(axis.column) as usize] += 1);
        domain.axes.iter().for_each(|axis| sizes[axis.role as usize] += axis.frame.axes.len());
        job.check()?;

        let (inputs, axes) =
            (domain.frame.scale_inputs(x.select(&runs).view()), domain.scale_grid(&Grid::default())?);
        let approximation = choose(options, rows.len(), !axes.is_empty())?;
        let points = pairs(&inputs, &cells(&axes));
        let basis = match basis {
            Some(basis) => basis.select(&rows),
            None => built_in_basis(options.trend, &points),
        };
        let parts = if approximation == Approximation::Kronecker {
            let mut parts = vec![Part { role: Role::Input, points: inputs, kept: runs, given: x.rows() }];
            for (axis, points) in domain.axes.iter().zip(axes) {
                parts.push(Part {
                    role: axis.role,
                    kept: (0..points.rows()).collect(),
                    given: points.rows(),
                    points,
                });
            }
            parts
        } else {
            vec![Part { role: Role::Input, points, kept: rows.clone(), given: y.rows() }]
        };
        let approximated: Vec<bool> =
            parts.iter().map(|part| part.is_approximated(approximation, options)).collect();
        let varying: Vec<usize> = domain.columns().iter().map(|column| column.index).collect();
        let parameters = Parameters::new(options, &varying, domain.width(), &approximated)?;
        let factors =
            factors(&parts, &approximated, &domain, &Family::new(options.kernel, sizes), options, job)?;
        reserve(&factors, options)?;

        let regression = Regression::new(basis, domain.frame.map.apply(y.select(&rows)), job)?;
        Ok(Self {
            domain,
            trend: options.trend,
            approximation,
            factors,
            regression,
            parameters,
            most_sources: MOST_SOURCES,
        })
    }

    /// The number of lengthscales, which come first in θ.
    pub fn dimension(&self) -> usize {
        self.factors.last().map_or(0, |factor| factor.columns.end)
    }

    /// The correlation of one factor at θ.
    pub fn correlation(&self, index: usize, theta: &[f64]) -> Correlation {
        let factor = &self.factors[index];
        let (nuggets, shape) = theta[self.dimension()..].split_at(self.factors.len());
        let weights = theta[factor.columns.clone()].iter().map(|length| length.powi(-2)).collect();
        Correlation { family: factor.family.clone(), weights, shape: shape.to_vec(), nugget: nuggets[index] }
    }
}

/// The constant or linear basis at scaled points.
pub(super) fn built_in_basis(trend: Trend, points: &Matrix) -> Matrix {
    let terms = if trend == Trend::Linear { 1 + points.cols() } else { 1 };
    Matrix::from_fn(points.rows(), terms, |i, j| if j == 0 { 1.0 } else { points[(i, j - 1)] })
}

pub(super) fn check_basis(trend: Trend, basis: Option<MatrixRef<'_>>, points: usize) -> Result<()> {
    ensure!(
        basis.is_some() == (trend == Trend::Given),
        "the values of the mean's basis must be given exactly when the mean is user-given"
    );
    let Some(basis) = basis else { return Ok(()) };
    ensure!(
        basis.rows() == points && basis.cols() > 0,
        "mean gave {} rows of {} terms for {points} points; it must give one row for each",
        basis.rows(),
        basis.cols()
    );
    check_finite(basis, "what mean returned")
}

fn validate(options: &FieldOptions, inputs: usize, gridded: bool) -> Result<()> {
    if let FieldKernel::Separable(kernel) = options.kernel {
        kernel.validate()?;
    }
    if !options.roles.is_empty() {
        ensure!(!gridded, "roles is for scattered points; with time or space, every column of X is an input");
        ensure!(
            options.roles.len() == inputs,
            "roles has {} entries, but X has {inputs} columns",
            options.roles.len()
        );
    }
    ensure!(
        options.n_blocks != Some(0) && options.block_size != Some(0),
        "n_blocks and block_size must be at least 1"
    );
    ensure!(options.tolerance > 0.0, "tol must be above 0, not {}", options.tolerance);
    if let Some(sampling) = options.sampling {
        ensure!(
            sampling.n_chains > 0 && sampling.n_draws > 0,
            "the sampler needs at least one chain and one draw"
        );
    }
    Ok(())
}

fn choose(options: &FieldOptions, points: usize, gridded: bool) -> Result<Approximation> {
    if options.approximation == Approximation::Kronecker {
        ensure!(
            gridded,
            "approximation='kronecker' needs a full grid: give fit time or space, or for scattered points and grids with holes use 'exact' or 'fsa'"
        );
        ensure!(
            options.is_separable(),
            "approximation='kronecker' needs a separable correlation; set beta=0, or use 'exact' or 'fsa'"
        );
    }
    Ok(match options.approximation {
        Approximation::Auto if gridded && options.is_separable() => Approximation::Kronecker,
        Approximation::Auto if points <= MOST_EXACT => Approximation::Exact,
        Approximation::Auto => Approximation::Fsa,
        chosen => chosen,
    })
}

/// The points of one factor, and which of the `given` rows of the user they are.
struct Part {
    role: Role,
    points: Matrix,
    kept: Vec<usize>,
    given: usize,
}

impl Part {
    fn is_approximated(&self, approximation: Approximation, options: &FieldOptions) -> bool {
        match (approximation, &options.fsa_factors) {
            (Approximation::Kronecker, Some(roles)) => roles.contains(&self.role),
            (Approximation::Kronecker, None) => self.points.rows() > MOST_EXACT,
            _ => approximation == Approximation::Fsa,
        }
    }
}

fn factors(
    parts: &[Part],
    approximated: &[bool],
    domain: &Domain,
    family: &Family,
    options: &FieldOptions,
    job: &Job,
) -> Result<Vec<Factor>> {
    let (columns, width) = (domain.columns(), domain.width());
    for knot in options.knots.iter().flatten() {
        ensure!(
            knot.len() == width,
            "knots has {} columns, but a point has {width}: its inputs, then its place, then its time",
            knot.len()
        );
        ensure!(knot.iter().all(|value| value.is_finite()), "knots holds NaN or infinity; remove those rows");
    }
    let mut first = 0;
    let factor = |(part, &approximated): (&Part, &bool)| {
        let span = first..first + part.points.cols();
        first = span.end;
        if !approximated {
            return Factor::new(&part.points, span, family, None, options, job);
        }
        let own = &columns[span.clone()];
        let scaled = |knots: &Vec<Vec<f64>>| {
            Matrix::from_fn(knots.len(), own.len(), |i, j| {
                ((knots[i][own[j].index] - own[j].low) / own[j].span).clamp(-FARTHEST, FARTHEST)
            })
        };
        if let Some(labels) = &options.blocks {
            ensure!(
                labels.len() == part.given,
                "blocks has {} labels, but there are {} points to divide",
                labels.len(),
                part.given
            );
        }
        let labels = options.blocks.as_ref().map(|labels| part.kept.iter().map(|&row| labels[row]).collect());
        let given = Given { knots: options.knots.as_ref().map(scaled), labels };
        Factor::new(&part.points, span, family, Some(given), options, job)
    };
    parts.iter().zip(approximated).map(factor).collect()
}

fn reserve(factors: &[Factor], options: &FieldOptions) -> Result<()> {
    let solvers = options.sampling.map_or(1, |sampling| sampling.n_averaged + 1) as f64;
    let floats = factors.iter().map(Factor::storage).map(|(kept, passing)| solvers * kept + passing).sum();
    memory::reserve(
        floats,
        "this fit",
        "use approximation='fsa' with a smaller block_size and fewer knots, or Emulator",
    )
}
