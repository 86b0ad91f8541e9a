//! Products and decompositions, by faer. Each call uses one thread, so its bits never depend on the pool.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, ColMut, MatMut, MatRef, Par};
use rayon::prelude::*;

use super::matrix::Matrix;
use crate::{Error, Job, Result};

/// Multiply-adds in one piece of a long product: small enough to cancel promptly.
const PIECE: usize = 1 << 29;

/// `out += factor·a·b`.
pub(crate) fn add_product(out: MatMut<'_, f64>, factor: f64, a: MatRef<'_, f64>, b: MatRef<'_, f64>) {
    faer::linalg::matmul::matmul(out, Accum::Add, a, b, factor, Par::Seq);
}

/// `out += factor·aᵀa`, on and below the diagonal only.
pub(crate) fn add_gram(out: MatMut<'_, f64>, factor: f64, a: MatRef<'_, f64>) {
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    triangular::matmul(out, lower, Accum::Add, a.transpose(), full, a, full, factor, Par::Seq);
}

/// `a·b`, in parallel over fixed groups of rows.
pub(crate) fn product(a: MatRef<'_, f64>, b: MatRef<'_, f64>, job: &Job) -> Result<Matrix> {
    let mut out = Matrix::zeros(a.nrows(), b.ncols());
    let group = (PIECE / (b.nrows() * b.ncols()).max(1)).max(32);
    if a.nrows() <= group {
        add_product(out.faer_mut(), 1.0, a, b);
        return Ok(out);
    }
    out.values_mut().par_chunks_mut(group * b.ncols().max(1)).enumerate().try_for_each(
        |(index, values)| {
            let rows = values.len() / b.ncols();
            let out = MatMut::from_row_major_slice_mut(values, rows, b.ncols());
            add_product(out, 1.0, a.subrows(index * group, rows), b);
            job.check()
        },
    )?;
    Ok(out)
}

/// `aᵀa`, filled on and above the diagonal, which is the half that the decompositions read.
pub(crate) fn gram(a: MatRef<'_, f64>, job: &Job) -> Result<Matrix> {
    let mut out = Matrix::zeros(a.ncols(), a.ncols());
    let group = (PIECE / a.ncols().pow(2).max(1)).max(64);
    for start in (0..a.nrows()).step_by(group) {
        add_gram(out.faer_mut().transpose_mut(), 1.0, a.subrows(start, group.min(a.nrows() - start)));
        job.check()?;
    }
    Ok(out)
}

/// The eigenvalues of a symmetric matrix, largest first, and its eigenvectors as rows. Reads the upper half.
pub(crate) fn eigen(symmetric: &Matrix) -> Result<(Vec<f64>, Matrix)> {
    let n = symmetric.rows();
    let (mut values, mut vectors) = (vec![0.0; n], Matrix::zeros(n, n));
    let scratch = self_adjoint_evd_scratch::<f64>(n, ComputeEigenvectors::Yes, Par::Seq, Default::default());
    self_adjoint_evd(
        symmetric.faer().transpose(),
        ColMut::from_slice_mut(&mut values).as_diagonal_mut(),
        Some(vectors.faer_mut().transpose_mut()),
        Par::Seq,
        MemStack::new(&mut MemBuffer::new(scratch)),
        Default::default(),
    )
    .map_err(|_| no_convergence())?;
    values.reverse();
    Ok((values, vectors.select(&(0..n).rev().collect::<Vec<_>>())))
}

/// The singular values of `a`, largest first, and its right singular vectors as rows.
pub(crate) fn singular(a: MatRef<'_, f64>) -> Result<(Vec<f64>, Matrix)> {
    let svd = a.thin_svd().map_err(|_| no_convergence())?;
    let values: Vec<f64> = svd.S().column_vector().iter().copied().collect();
    let vectors = Matrix::from_fn(values.len(), a.ncols(), |i, j| svd.V()[(j, i)]);
    Ok((values, vectors))
}

fn no_convergence() -> Error {
    Error::Failed("a matrix decomposition did not converge; check the data for extreme values".into())
}
