//! The derivative of the likelihood through one factor, in the notation of [`super::solver`].

use super::correlation::Correlation;
use super::factor::Factor;
use super::solver::{Solver, sum_over};
use crate::numeric::dense::{add_gram, add_product, gram};
use crate::numeric::lanes::{WIDE, add_scaled};
use crate::{Job, Matrix, MatrixRef, Result};

impl Solver {
    /// `½ tr(A·∂R)` for `A = T·Tᵀ − copies·R⁻¹` and `T = R⁻¹Z`, given the whitened `Z`. The derivatives are in
    /// the logarithms of the lengthscales, in the shape parameters, and last in the logarithm of the nugget.
    ///
    /// `R` equals `K` within the blocks and `Q = K_n*·K**⁻¹·K_*n` between them. So with `A°` for `A` without its
    /// blocks, `∂K` has the weights `A` within a block, `2·A°P·L*⁻¹` to the knots, and `−L*⁻ᵀ·PᵀA°P·L*⁻¹` among them.
    pub fn gradient(
        &self,
        factor: &Factor,
        correlation: &Correlation,
        whitened: MatrixRef<'_>,
        copies: f64,
        job: &Job,
    ) -> Result<Vec<f64>> {
        let (n, m) = (factor.len(), self.knots.order());
        let count = correlation.weights.len() + correlation.shape.len() + 1;
        // PᵀT.
        let at_knots = whitened.slice(n..n + m);
        let mut blocks: Vec<_> = self.blocks.iter().enumerate().collect();
        // Each block gives one row: its derivatives, then its share of PᵀA°P.
        let sums = sum_over(&mut blocks, &|&mut (index, block)| {
            let points = factor.block(index);
            let mut solved = Matrix::default();
            solved.assign(whitened.slice(factor.blocks[index].clone()));
            block.residual.backward_columns(solved.faer_mut(), job)?;

            // The block of R⁻¹ is D⁻¹ − E·Eᵀ, with E = L⁻ᵀU·L_M⁻ᵀ.
            let mut low_rank = block.basis.clone();
            block.residual.backward_columns(low_rank.faer_mut(), job)?;
            self.capacitance.forward_columns(low_rank.faer_mut().transpose_mut(), job)?;
            let (mut within, mut inverse) = (gram(solved.faer().transpose(), job)?, Vec::new());
            add_gram(within.faer_mut().transpose_mut(), copies, low_rank.faer().transpose());
            block.residual.invert(&mut inverse, job)?;
            for (panel, strips) in inverse.iter().enumerate() {
                let first = panel * WIDE;
                for (j, strip) in (first..).zip(strips) {
                    (first..(j + 1).min(first + WIDE))
                        .for_each(|i| within[(i, j)] -= copies * strip[i - first]);
                }
                job.check()?;
            }
            let mut out = Matrix::zeros(1, count + m * m);
            let (slopes, among_knots) = out.values_mut().split_at_mut(count);
            add_scaled(slopes, 1.0, &correlation.contract(points, None, &within, job)?);
            slopes[count - 1] =
                0.5 * correlation.nugget * (0..points.rows()).map(|i| within[(i, i)]).sum::<f64>();
            if m == 0 {
                return Ok(out);
            }

            // A°P = T·TᵀP − copies·R⁻¹P − A_block·P, and R⁻¹P = E·L_M⁻¹.
            (0..points.rows()).for_each(|i| (0..i).for_each(|j| within[(i, j)] = within[(j, i)]));
            let (mut projected, mut across) = (Matrix::zeros(points.rows(), m), low_rank);
            correlation.fill(points, Some(factor.knots.view()), &mut projected, job)?;
            self.knots.forward_columns(projected.faer_mut().transpose_mut(), job)?;
            self.capacitance.backward_columns(across.faer_mut().transpose_mut(), job)?;
            across.values_mut().iter_mut().for_each(|value| *value *= -copies);
            add_product(across.faer_mut(), 1.0, solved.faer(), at_knots.faer().transpose());
            add_product(across.faer_mut(), -1.0, within.faer(), projected.faer());
            let among_knots = faer::MatMut::from_row_major_slice_mut(among_knots, m, m);
            add_product(among_knots, 1.0, projected.faer().transpose(), across.faer());
            self.knots.backward_columns(across.faer_mut().transpose_mut(), job)?;
            add_scaled(slopes, 1.0, &correlation.contract(points, Some(factor.knots.view()), &across, job)?);
            Ok(out)
        })?;

        let mut slopes = sums.into_values();
        let mut among_knots = Matrix::new(m, m, slopes.split_off(count))?;
        self.knots.backward_columns(among_knots.faer_mut(), job)?;
        self.knots.backward_columns(among_knots.faer_mut().transpose_mut(), job)?;
        // Rounding leaves the sum unsymmetric, and L*⁻¹ magnifies that; it cancels only between the two halves.
        let symmetric = Matrix::from_fn(m, m, |i, j| 0.5 * (among_knots[(i, j)] + among_knots[(j, i)]));
        add_scaled(&mut slopes, -1.0, &correlation.contract(factor.knots.view(), None, &symmetric, job)?);
        Ok(slopes)
    }
}
