//! The FSA-Block factorisation of one factor's correlation matrix (equations 6 and 7).
//!
//! With `K** = L*·L*ᵀ` between the m knots and `P = K_n*·L*⁻ᵀ`, the matrix is `R = P·Pᵀ + D`, where `D = L·Lᵀ`
//! holds the blocks of `K − P·Pᵀ` and the nugget. With `U = L⁻¹P` and `M = I + UᵀU`,
//! `R⁻¹ = L⁻ᵀ(I − U·M⁻¹·Uᵀ)L⁻¹` and `|R| = |D|·|M|`.

use faer::MatMut;
use rayon::prelude::*;

use super::correlation::Correlation;
use super::factor::Factor;
use super::panels::{solve_columns, solve_rows};
use crate::numeric::cholesky::Cholesky;
use crate::numeric::dense::add_product;
use crate::numeric::lanes::add_scaled;
use crate::{Error, Job, Matrix, MatrixRef, Result};

/// Added to the diagonal of `K**`, which a smooth correlation makes singular to rounding.
const KNOT_JITTER: f64 = 1e-11;

#[derive(Debug, Clone, Default)]
pub(crate) struct Block {
    /// `L`, of order b.
    pub residual: Cholesky,
    /// `U`, (b, m).
    pub basis: Matrix,
}

/// Keeps its allocations from one factorisation to the next.
#[derive(Debug, Clone, Default)]
pub(crate) struct Solver {
    pub knots: Cholesky,
    pub blocks: Vec<Block>,
    /// The factor of `M`.
    pub capacitance: Cholesky,
}

pub(super) fn singular() -> Error {
    Error::Failed("the correlation matrix is singular to rounding; raise the nugget, or fit it".into())
}

/// The sum of `work` over one or more items, in parallel. The order of the additions is fixed.
pub(super) fn sum_over<T: Send>(
    items: &mut [T],
    work: &(impl Fn(&mut T) -> Result<Matrix> + Sync),
) -> Result<Matrix> {
    if let [item] = items {
        return work(item);
    }
    let (left, right) = items.split_at_mut(items.len() / 2);
    let (left, right) = rayon::join(|| sum_over(left, work), || sum_over(right, work));
    let mut sum = left?;
    add_scaled(sum.values_mut(), 1.0, right?.values());
    Ok(sum)
}

/// Adds `term` to the diagonal of a prepared matrix, and factors it.
fn decompose(factor: &mut Cholesky, order: usize, term: f64, job: &Job) -> Result<()> {
    let matrix = factor.prepare(order);
    (0..order).for_each(|i| matrix[(i, i)] += term);
    if factor.decompose(job)? { Ok(()) } else { Err(singular()) }
}

impl Solver {
    /// Fails with [`singular`] if the matrix does not factor.
    pub fn decompose(&mut self, factor: &Factor, correlation: &Correlation, job: &Job) -> Result<()> {
        let m = factor.knots.rows();
        correlation.fill(factor.knots.view(), None, self.knots.prepare(m), job)?;
        decompose(&mut self.knots, m, KNOT_JITTER, job)?;

        self.blocks.resize_with(factor.blocks.len(), Block::default);
        let mut blocks: Vec<_> = self.blocks.iter_mut().enumerate().collect();
        let gram = sum_over(&mut blocks, &|(index, Block { residual, basis })| {
            let points = factor.block(*index);
            let size = points.rows();
            basis.reshape(size, m);
            correlation.fill(points, Some(factor.knots.view()), basis, job)?;
            let matrix = residual.prepare(size);
            correlation.fill(points, None, matrix, job)?;
            solve_rows(&self.knots, basis, matrix, job)?;
            decompose(residual, size, correlation.nugget, job)?;
            solve_columns(residual, basis, job)
        })?;
        let matrix = self.capacitance.prepare(m);
        (0..m).for_each(|i| matrix.row_mut(i)[..m].copy_from_slice(&gram.row(i)[..m]));
        decompose(&mut self.capacitance, m, 1.0, job)
    }

    /// `ln |R|`.
    pub fn log_determinant(&self) -> f64 {
        let blocks: f64 = self.blocks.iter().map(|block| block.residual.log_determinant()).sum();
        blocks + self.capacitance.log_determinant()
    }

    /// `W·Z` for data `Z` of n rows, where `WᵀW = R⁻¹`.
    ///
    /// The n + m rows are `L⁻¹Z − U·w` in the order of the blocks, and then `w = M⁻¹UᵀL⁻¹Z`. Quadratic forms in
    /// `R⁻¹` thus become sums of squares, free of the cancellation in equation 6.
    pub fn whiten(&self, factor: &Factor, data: MatrixRef<'_>, job: &Job) -> Result<Matrix> {
        let (n, m, width) = (factor.len(), self.knots.order(), data.cols());
        let mut out = Matrix::zeros(n + m, width);
        let (mut rest, mut parts) = (out.values_mut(), Vec::with_capacity(self.blocks.len()));
        for (block, span) in self.blocks.iter().zip(&factor.blocks) {
            let (part, later) = rest.split_at_mut(span.len() * width);
            parts.push((block, &factor.order[span.clone()], part));
            rest = later;
        }
        let mut at_knots = sum_over(&mut parts, &|(block, rows, part)| {
            rows.iter().zip(part.chunks_mut(width)).for_each(|(&row, to)| to.copy_from_slice(data.row(row)));
            let mut part = MatMut::from_row_major_slice_mut(part, rows.len(), width);
            block.residual.forward_columns(part.as_mut(), job)?;
            let mut sum = Matrix::zeros(m, width);
            add_product(sum.faer_mut(), 1.0, block.basis.faer().transpose(), part.as_ref());
            Ok(sum)
        })?;
        self.capacitance.forward_columns(at_knots.faer_mut(), job)?;
        self.capacitance.backward_columns(at_knots.faer_mut(), job)?;
        rest.copy_from_slice(at_knots.values());
        parts.into_par_iter().try_for_each(|(block, rows, part)| {
            let part = MatMut::from_row_major_slice_mut(part, rows.len(), width);
            add_product(part, -1.0, block.basis.faer(), at_knots.faer());
            job.check()
        })?;
        Ok(out)
    }
}
