//! The multi-output GP.

use super::{Check, check_frame, has_order, is_finite, require, shape};
use crate::Result;
use crate::format::v2::fields::{
    Approximation, Factor, Form, MultiOutputGp, Posterior, Problem, Role, Solver, Trend,
};

/// The sizes that the parts of a model must share.
struct Sizes {
    fields: usize,
    /// The cells of the grid, and their coordinates.
    cells: (usize, usize),
    parameters: usize,
}

impl Check for MultiOutputGp {
    fn check(&self) -> Result<()> {
        let sizes = check_problem(&self.problem)?;
        for posterior in std::iter::once(&self.estimate).chain(&self.averaged) {
            check_posterior(posterior, &self.problem, &sizes)?;
        }
        if let Some(crate::format::v2::fields::Masked { space, time, mask }) = &self.masked {
            let cells = [space, time]
                .into_iter()
                .flatten()
                .fold(1usize, |cells, axis| cells.saturating_mul(axis.rows()));
            let has = |role| self.problem.domain.axes.iter().any(|axis| axis.role == role);
            require!("the mask":
                [space.is_some(), time.is_some()] == [Role::Space, Role::Time].map(has),
                time.as_ref().is_none_or(|time| time.cols() == 1),
                mask.fill.cols() == cells.saturating_mul(check_frame(&self.problem.domain.frame)?.1),
            );
            super::check_mask(mask)?;
        }
        let (terms, rank) =
            (self.problem.regression.combinations.rows(), self.problem.regression.loadings.rows());
        for chain in &self.chains {
            let draws = self.chains[0].theta.rows();
            require!("a chain":
                draws > 0 && shape(&chain.theta) == (draws, sizes.parameters),
                shape(&chain.coefficients) == (draws, terms * rank) && shape(&chain.roots) == (draws, rank * rank),
            );
        }
        Ok(())
    }
}

fn check_problem(problem: &Problem) -> Result<Sizes> {
    let Problem { domain, factors, regression, parameters, .. } = problem;
    let (inputs, fields) = check_frame(&domain.frame)?;
    let roles: Vec<_> = domain.axes.iter().map(|axis| &axis.role).collect();
    require!("the grid":
        fields > 0 && domain.frame.map.links.len() == 1,
        matches!(roles[..], [] | [Role::Space] | [Role::Time] | [Role::Space, Role::Time]),
    );
    // The rows and columns of the runs, and then of each axis.
    let mut parts = vec![(0, inputs)];
    for axis in &domain.axes {
        parts.push((axis.points.rows(), check_frame(&axis.frame)?.0));
        require!("the grid":
            axis.points.rows() > 0 && axis.points.cols() == axis.frame.inputs && is_finite(&axis.points),
            axis.role == Role::Space || axis.points.cols() == 1,
        );
    }
    let cells =
        parts[1..].iter().fold((1usize, 0), |all, part| (all.0.saturating_mul(part.0), all.1 + part.1));
    let (n, dimension) = (regression.residuals.rows(), inputs + cells.1);
    require!("the grid": n > 0 && n.is_multiple_of(cells.0));
    parts[0].0 = n / cells.0;
    if problem.approximation != Approximation::Kronecker {
        parts = vec![(n, dimension)];
    }

    require!("the factors": factors.len() == parts.len());
    let mut first = 0;
    for (factor, (rows, columns)) in factors.iter().zip(parts) {
        require!("a factor": factor.columns == (first..first + columns), shape(&factor.points) == (rows, columns));
        check_factor(factor)?;
        first += columns;
    }

    let (terms, rank, count) =
        (regression.combinations.rows(), regression.loadings.rows(), parameters.start.len());
    let raw_terms = match problem.trend {
        Trend::Constant => 1,
        Trend::Linear => 1 + dimension,
        Trend::Given => regression.combinations.cols().max(1),
    };
    require!("the regression":
        (1..n).contains(&terms) && regression.combinations.cols() == raw_terms,
        shape(&regression.columns) == (n, terms + rank) && shape(&regression.ordinary) == (terms, fields),
        regression.residuals.cols() == fields && regression.loadings.cols() == fields,
    );
    require!("the parameters":
        parameters.names.len() == count,
        parameters.names.iter().map(|(name, index)| (name.as_str(), *index)).eq(parameter_names(problem)),
        parameters.free.iter().all(|free| free.index < count && free.bounds.0 <= free.bounds.1),
        (1..=1 << 16).contains(&problem.most_sources),
    );
    Ok(Sizes { fields, cells, parameters: count })
}

/// The entries of θ that the columns and the factors call for.
fn parameter_names(Problem { domain, factors, .. }: &Problem) -> Vec<(&'static str, usize)> {
    let (mut names, mut first) = (Vec::new(), 0);
    for frame in std::iter::once(&domain.frame).chain(domain.axes.iter().map(|axis| &axis.frame)) {
        names.extend(frame.axes.iter().map(|axis| ("lengthscale", first + axis.column)));
        first += frame.inputs;
    }
    names.extend((0..factors.len()).map(|index| ("nugget", index)));
    let shapes = factors.iter().map(|factor| match factor.family.form {
        Form::Product(_) => [0; 4],
        Form::Gneiting(_) => [1, 1, 0, 0],
        Form::ThreeWay(_) => [4, 4, 3, 4],
    });
    for (name, count) in ["alpha", "beta", "gamma", "scale"].into_iter().zip(shapes.max().unwrap_or_default())
    {
        names.extend((0..count).map(|index| (name, index)));
    }
    names
}

fn check_factor(factor: &Factor) -> Result<()> {
    let ((n, columns), blocks) = (shape(&factor.points), &factor.blocks);
    let mut order = factor.order.clone();
    order.sort_unstable();
    require!("a factor":
        order.into_iter().eq(0..n) && is_finite(&factor.points),
        factor.knots.cols() == columns,
        factor.family.spans.iter().all(|span| span.start <= span.end && span.end <= columns),
        blocks.iter().try_fold(0, |end, block| (block.start == end && !block.is_empty()).then_some(block.end)) == Some(n),
    );
    Ok(())
}

fn check_solver(solver: &Solver, factor: &Factor) -> Result<()> {
    let knots = factor.knots.rows();
    require!("a solver":
        has_order(&solver.knots, knots) && has_order(&solver.capacitance, knots),
        solver.blocks.len() == factor.blocks.len(),
        solver.blocks.iter().zip(&factor.blocks).all(|(block, rows)| {
            has_order(&block.residual, rows.len()) && shape(&block.basis) == (rows.len(), knots)
        }),
    );
    Ok(())
}

fn check_posterior(posterior: &Posterior, problem: &Problem, sizes: &Sizes) -> Result<()> {
    let (view, first, (terms, raw_terms)) =
        (&posterior.view, &problem.factors[0], shape(&problem.regression.combinations));
    // The cells that one kriging weight serves.
    let served = if problem.approximation == Approximation::Kronecker { sizes.cells.0 } else { 1 };
    require!("a posterior":
        posterior.theta.len() == sizes.parameters && posterior.solvers.len() == problem.factors.len(),
        shape(&posterior.correction) == (terms, sizes.fields),
        shape(&posterior.coefficients) == (raw_terms, sizes.fields) && posterior.root.cols() == sizes.fields,
        shape(&view.cells) == sizes.cells && view.shapes.cols() == sizes.cells.0 && view.explained.len() == served,
        view.weights.len() == first.blocks.len(),
        view.weights.iter().zip(&first.blocks).all(|(weights, rows)| {
            shape(weights) == (served * sizes.fields, rows.len() + first.knots.rows())
        }),
    );
    posterior
        .solvers
        .iter()
        .zip(&problem.factors)
        .try_for_each(|(solver, factor)| check_solver(solver, factor))
}
