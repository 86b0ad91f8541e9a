//! Conditioning at new points within one factor, in the notation of [`super::solver`].
//!
//! A new point joins a block. Its correlation with that block is exact, and with the others goes through the knots.

use rayon::prelude::*;

use super::correlation::Correlation;
use super::factor::Factor;
use super::solver::Solver;
use crate::kernel::Points;
use crate::neighbors::Nearest;
use crate::numeric::dense::add_product;
use crate::numeric::lanes::{Strip, WIDE, multiply, squared_norms};
use crate::numeric::simd::dispatch;
use crate::numeric::vectors::squares;
use crate::{Job, Matrix, MatrixRef, Result};

/// A factor, its correlation and its factorisation.
pub(super) struct Kriging<'a> {
    pub factor: &'a Factor,
    pub correlation: Correlation,
    pub solver: &'a Solver,
}

impl Kriging<'_> {
    /// For data of shape (n, w), a (w, b + m) matrix for each block. It turns the correlations of a point with
    /// that block and with the knots into `rᵀR⁻¹·data`.
    pub fn weights(&self, data: MatrixRef<'_>, job: &Job) -> Result<Vec<Matrix>> {
        let whitened = self.solver.whiten(self.factor, data, job)?;
        let at_knots = whitened.slice(self.factor.len()..whitened.rows());
        let blocks = self.solver.blocks.par_iter().zip(&self.factor.blocks);
        blocks
            .map(|(block, span)| {
                let own = whitened.slice(span.clone());
                let stacked = [own.values(), at_knots.values()].concat();
                let mut weights = Matrix::new(span.len() + at_knots.rows(), data.cols(), stacked)?;
                let (near, mut far) = weights.faer_mut().split_at_row_mut(span.len());
                block.residual.backward_columns(near, job)?;
                add_product(far.as_mut(), -1.0, block.basis.faer().transpose(), own.faer());
                self.solver.knots.backward_columns(far, job)?;
                Ok(weights.transposed())
            })
            .collect()
    }

    /// `(block, row)` for each point, sorted.
    fn route(&self, points: &Matrix, job: &Job) -> Result<Vec<(usize, usize)>> {
        let join = |found: &mut Nearest, row| {
            job.check().map(|()| (self.factor.block_of(points.row(row), found), row))
        };
        let rows = (0..points.rows()).into_par_iter().with_min_len(1024);
        let mut routes: Vec<_> = rows.map_init(Nearest::default, join).collect::<Result<_>>()?;
        routes.sort_unstable();
        Ok(routes)
    }

    fn panel(points: &Matrix, routes: &[(usize, usize)]) -> Points<WIDE> {
        Points::from_rows(points.cols(), routes.iter().map(|&(_, row)| points.row(row)))
    }

    /// The correlations of a panel with the points of a block, and then with the knots.
    fn correlate(&self, block: usize, panel: &[Strip]) -> Vec<Strip> {
        let own = self.factor.block(block);
        let mut strips = vec![Strip::ZERO; own.rows() + self.factor.knots.rows()];
        let (near, far) = strips.split_at_mut(own.rows());
        self.correlation.strips(own, panel, near);
        self.correlation.strips(self.factor.knots.view(), panel, far);
        strips
    }

    /// From the correlations `(k, k*)`, with `v = L*⁻¹k*` and `d = L⁻¹k − U·v`: the variance `|v|² + |d|²` that
    /// the block and known values at the knots would explain, and `L_M⁻¹(v − Uᵀd)`, whose square is the
    /// variance that returns because those values are not known.
    fn explain<'a>(&self, block: usize, strips: &'a mut [Strip]) -> (Strip, &'a [Strip]) {
        let block = &self.solver.blocks[block];
        let (near, far) = strips.split_at_mut(block.residual.order());
        block.residual.forward_strips(near);
        self.solver.knots.forward_strips(far);
        let mut explained = squared_norms(far);
        dispatch!(F => {
            for (i, strip) in near.iter_mut().enumerate() {
                *strip = strip.minus_sum::<F>(block.basis.row(i), far);
                explained = explained.plus_product::<F>(strip, strip);
            }
            for (j, strip) in far.iter_mut().enumerate() {
                let mut rest = *strip;
                for (i, near) in near.iter().enumerate() {
                    rest = rest.plus_scaled::<F>(-block.basis[(i, j)], near);
                }
                *strip = rest;
            }
        });
        self.solver.capacitance.forward_strips(far);
        (explained, far)
    }

    /// `rᵀR⁻¹·data` at each point, (M, w); and `1 + τ² − rᵀR⁻¹r`, or zeros unless `with_variance`.
    pub fn predict(
        &self,
        weights: &[Matrix],
        points: &Matrix,
        with_variance: bool,
        job: &Job,
    ) -> Result<(Matrix, Vec<f64>)> {
        let routes = self.route(points, job)?;
        let panels: Vec<_> =
            routes.chunk_by(|a, b| a.0 == b.0).flat_map(|routes| routes.chunks(WIDE)).collect();
        let solve = |routes: &&[(usize, usize)]| {
            let (block, mut means, mut variance) = (routes[0].0, Vec::new(), Strip::ZERO);
            let mut strips = self.correlate(block, Self::panel(points, routes).panel(0));
            multiply(&weights[block], &strips, &mut means);
            if with_variance {
                let (explained, returned) = self.explain(block, &mut strips);
                variance = squared_norms(returned);
                (0..WIDE)
                    .for_each(|l| variance[l] += (1.0 - explained[l]).max(0.0) + self.correlation.nugget);
            }
            job.check().map(|()| (means, variance))
        };
        let solved: Vec<_> = panels.par_iter().map(solve).collect::<Result<_>>()?;
        let (mut mean, mut unexplained) =
            (Matrix::zeros(points.rows(), weights[0].rows()), vec![0.0; points.rows()]);
        for (routes, (means, variance)) in panels.iter().zip(&solved) {
            for (lane, &(_, row)) in routes.iter().enumerate() {
                mean.row_mut(row).iter_mut().zip(means).for_each(|(value, strip)| *value = strip[lane]);
                unexplained[row] = variance[lane];
            }
        }
        Ok((mean, unexplained))
    }

    /// The variance of the average over `points`, before and after conditioning.
    pub fn average_variance(&self, points: &Matrix, job: &Job) -> Result<(f64, f64)> {
        let (share, m) = (1.0 / points.rows() as f64, self.factor.knots.rows());
        let mut prior = share * self.correlation.nugget;
        let (mut posterior, mut projected, mut returned) = (prior, vec![0.0; m], vec![0.0; m]);
        for routes in self.route(points, job)?.chunk_by(|a, b| a.0 == b.0) {
            let block = routes[0].0;
            let members = points.select(&routes.iter().map(|route| route.1).collect::<Vec<_>>());
            // All is linear in the correlations, so their weighted sum is conditioned once, in the first lane.
            let mut sums = vec![Strip::ZERO; self.factor.blocks[block].len() + m];
            let (mut among, mut own) = (vec![Strip::ZERO; routes.len()], 0.0);
            for routes in routes.chunks(WIDE) {
                let panel = Self::panel(points, routes);
                let total = |strip: &Strip| share * strip[..routes.len()].iter().sum::<f64>();
                let strips = self.correlate(block, panel.panel(0));
                sums.iter_mut().zip(&strips).for_each(|(sum, strip)| sum[0] += total(strip));
                self.correlation.strips(members.view(), panel.panel(0), &mut among);
                own += share * among.iter().map(total).sum::<f64>();
                job.check()?;
            }
            let mut far: Vec<f64> = sums[sums.len() - m..].iter().map(|strip| strip[0]).collect();
            self.solver.knots.forward(&mut far);
            let (explained, back) = self.explain(block, &mut sums);
            prior += own - squares(&far);
            posterior += (own - explained[0]).max(0.0);
            (0..m).for_each(|j| {
                (projected[j], returned[j]) = (projected[j] + far[j], returned[j] + back[j][0])
            });
        }
        Ok((prior + squares(&projected), posterior + squares(&returned)))
    }
}
