//! The basis of the mean and the fields, each reduced to orthonormal columns.
//!
//! Equation 11 changes only by a constant under such a change of basis. Without it, a constant field or two equal
//! ones would make a determinant zero, and with as many fields as points the density would not depend on θ.

use crate::error::ensure;
use crate::numeric::TINY;
use crate::numeric::dense::{add_product, eigen, gram, product};
use crate::numeric::lanes::dot;
use crate::{Job, Matrix, Result};

/// A direction whose sum of squares is below this share of the largest is taken for rounding error.
const NEGLIGIBLE: f64 = 1e-12;
/// Beyond this many independent fields, only the leading principal components inform θ.
const MOST_FIELDS: usize = 16;
/// The share of the variance that those components reach.
const EXPLAINED: f64 = 0.999;

#[derive(Debug, Clone)]
pub(crate) struct Regression {
    /// (n, p + r): the orthonormal basis `H`, then r orthonormal components of the fields.
    pub columns: Matrix,
    /// (p, raw terms): each row combines the caller's basis into a column of `H`.
    pub combinations: Matrix,
    /// (p, k): the least-squares coefficients of the fields on `H`.
    pub ordinary: Matrix,
    /// (n, k): what those leave.
    pub residuals: Matrix,
    /// (r, k): the residuals are the components times this.
    pub loadings: Matrix,
    /// Added to equation 11 on `columns`, this gives it on the basis and fields as they came.
    pub offset: f64,
}

/// Orthogonal rows `F`, longest first, with `FᵀF = aᵀa`. The longer side of `a` is never squared.
pub(super) fn principal_rows(a: &Matrix, job: &Job) -> Result<Matrix> {
    let tall = a.rows() >= a.cols();
    let (values, mut vectors) = eigen(&gram(if tall { a.faer() } else { a.faer().transpose() }, job)?)?;
    let rank = values.iter().take_while(|&&value| value > 1e-15 * values[0]).count();
    vectors = vectors.slice(0..rank).copied();
    if !tall {
        return product(vectors.faer(), a.faer(), job);
    }
    Ok(Matrix::from_fn(rank, a.cols(), |i, j| values[i].sqrt() * vectors[(i, j)]))
}

/// The squared lengths of the leading rows that are more than rounding error.
fn significant(rows: &Matrix, floor: f64) -> Vec<f64> {
    let squares: Vec<f64> = rows.iter().map(|row| dot(row, row)).collect();
    squares.iter().copied().take_while(|&square| square > floor.max(NEGLIGIBLE * squares[0])).collect()
}

impl Regression {
    /// `basis` is (n, raw terms), and `fields` is (n, k) and of size one.
    pub fn new(mut basis: Matrix, fields: Matrix, job: &Job) -> Result<Self> {
        let (n, terms) = (basis.rows(), basis.cols());
        let sizes: Vec<f64> =
            (0..terms).map(|j| basis.column(j).fold(TINY, |most, h| h.abs().max(most))).collect();
        (0..n).for_each(|i| basis.row_mut(i).iter_mut().zip(&sizes).for_each(|(h, size)| *h /= size));
        let directions = principal_rows(&basis, job)?;
        let basis_squares = significant(&directions, 0.0);
        let p = basis_squares.len();
        ensure!(p > 0, "the basis of the mean is zero everywhere; give it a column of ones");
        ensure!(
            n > p,
            "the mean has {terms} terms, so the model needs more points than that, not {n}; add runs or use a constant mean"
        );
        let mut combinations = Matrix::from_fn(p, terms, |i, j| directions[(i, j)] / basis_squares[i]);
        let basis = product(basis.faer(), combinations.faer().transpose(), job)?;
        (0..p).for_each(|i| combinations.row_mut(i).iter_mut().zip(&sizes).for_each(|(c, size)| *c /= size));

        let (ordinary, mut residuals) = (product(basis.faer().transpose(), fields.faer(), job)?, fields);
        add_product(residuals.faer_mut(), -1.0, basis.faer(), ordinary.faer());
        let directions = principal_rows(&residuals, job)?;
        let mut squares = significant(&directions, 1e-24 * n as f64);
        let most = MOST_FIELDS.min((n - p).div_ceil(2));
        if squares.len() > most {
            let wanted = EXPLAINED * squares.iter().sum::<f64>();
            squares.truncate((1..most).find(|&r| squares[..r].iter().sum::<f64>() >= wanted).unwrap_or(most));
        }
        let r = squares.len();
        let loadings = directions.slice(0..r).copied();
        let components = product(residuals.faer(), loadings.faer().transpose(), job)?;
        let columns = Matrix::from_fn(n, p + r, |i, j| {
            if j < p { basis[(i, j)] } else { components[(i, j - p)] / squares[j - p] }
        });
        let log_product = |values: &[f64]| values.iter().map(|value| value.ln()).sum::<f64>();
        let basis_volume =
            0.5 * log_product(&basis_squares) + if p == terms { log_product(&sizes) } else { 0.0 };
        let offset = -(r as f64) * basis_volume - 0.5 * (n - p) as f64 * log_product(&squares);
        Ok(Self { columns, combinations, ordinary, residuals, loadings, offset })
    }

    /// p.
    pub fn terms(&self) -> usize {
        self.combinations.rows()
    }

    /// r.
    pub fn rank(&self) -> usize {
        self.loadings.rows()
    }

    /// n − p.
    pub fn freedom(&self) -> f64 {
        (self.columns.rows() - self.terms()) as f64
    }

    /// The coefficients of the fields on the caller's basis, from those of the residuals on `H`.
    pub fn coefficients(&self, of_residuals: &Matrix) -> Matrix {
        let mut out = Matrix::zeros(self.combinations.cols(), self.ordinary.cols());
        for part in [&self.ordinary, of_residuals] {
            add_product(out.faer_mut(), 1.0, self.combinations.faer().transpose(), part.faer());
        }
        out
    }
}
