//! The derivatives of minus the log marginal likelihood,
//! `f = (r/2)·ln|K| + (ν/2)·ln ψ + (extra/2)·ln g`, for r outputs and ν degrees of freedom.
//!
//! With `Dₐ = ∂K/∂pₐ` and `uₐ = Dₐα`, the gradient is `(r/2)·tr(K⁻¹Dₐ) − (ν/2ψ)·αᵀuₐ`. The curvature is the
//! average information `(ν/2ψ)·(uₐᵀK⁻¹u_b − αᵀuₐ·αᵀu_b/ψ)`: the mean of the observed and the expected Hessian.
//! It is positive semi-definite and costs O(n²) a parameter, where the Hessian costs O(n³).

use super::posterior::{Geometry, Posterior, Sample};
use crate::kernel::{Points, warp};
use crate::numeric::lanes::{Lanes, NARROW, Strip, WIDE, add_scaled, dot};
use crate::numeric::matrix::Matrix;
use crate::numeric::simd::dispatch;
use crate::{Job, Result};

/// Which parameters move, in this order: log squared lengthscales, warps, logits of shares, the log nugget.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layout {
    /// Zero, one for all inputs, or one for each.
    pub lengthscales: usize,
    /// Zero, or one for each input.
    pub warps: usize,
    pub shares: usize,
    pub nugget: bool,
}

impl Layout {
    pub fn len(&self) -> usize {
        self.lengthscales + self.warps + self.shares + usize::from(self.nugget)
    }
}

pub(crate) fn value(posterior: &Posterior, sample: &Sample<'_>) -> f64 {
    let copies = if sample.within.0 > 0.0 { sample.within.0 * posterior.hyper.nugget.ln() } else { 0.0 };
    let determinant = sample.y.rows() as f64 * posterior.factor.log_determinant();
    0.5 * (determinant + posterior.freedom * (0.5 * posterior.squares).ln() + copies)
}

/// Scratch space for [`Derivatives::compute`].
#[derive(Debug, Default)]
pub(crate) struct Derivatives {
    /// Whether the traces are estimated, as in Stein, Chen and Anitescu (2013). That moves the mode by a sixth of
    /// each parameter's standard error, and spares the only part that costs O(n³).
    pub estimated: bool,
    inverse: Vec<Vec<Strip>>,
    /// `tr(K⁻¹Dₐ)`.
    traces: Vec<f64>,
    /// `uₐ` for each parameter and output: (parameters·r, padded n).
    pushed: Matrix,
    /// For one panel of columns: `Dₐ`, and what multiplies it in the trace.
    direction: Vec<Lanes<NARROW>>,
    multiplier: Vec<Lanes<NARROW>>,
    /// For a product, `−dk/ds` along one input.
    along: Vec<Lanes<NARROW>>,
    strips: Vec<Strip>,
}

impl Derivatives {
    /// Writes the gradient and the curvature at the point where `posterior` was last conditioned.
    pub fn compute(
        &mut self,
        (posterior, geometry): (&Posterior, &mut Geometry),
        sample: &Sample<'_>,
        layout: Layout,
        (gradient, curvature): (&mut [f64], &mut Matrix),
        job: &Job,
    ) -> Result<()> {
        let (n, outputs, count) = (sample.x.rows(), sample.y.rows(), layout.len());
        if self.estimated {
            posterior.factor.estimate_inverse(&mut self.inverse);
        } else {
            posterior.factor.invert(&mut self.inverse, job)?;
        }
        self.traces.clear();
        self.traces.resize(count, 0.0);
        self.pushed.reshape(count * outputs, n.next_multiple_of(NARROW));
        self.pushed.values_mut().fill(0.0);
        if layout.lengthscales + layout.warps > 0 {
            self.push_correlation(posterior, geometry, sample, layout, job)?;
        }
        if layout.nugget {
            for i in 0..n {
                let entry = posterior.hyper.nugget * sample.noise(i);
                self.traces[count - 1] += entry * self.inverse[i / WIDE][i % WIDE][i % WIDE];
                (0..outputs).for_each(|c| {
                    self.pushed[((count - 1) * outputs + c, i)] = entry * posterior.alpha[(c, i)]
                });
            }
        }

        // `gradient` first holds −∂ψ/∂pₐ. The scatter among copies acts as more runs, of variance g alone.
        let (extra, scatter) = sample.within;
        let copies = if layout.nugget && extra > 0.0 { scatter / posterior.hyper.nugget } else { 0.0 };
        for a in 0..count {
            gradient[a] =
                (0..outputs).map(|c| dot(self.pushed.row(a * outputs + c), posterior.alpha.row(c))).sum();
        }
        gradient[count - 1] += copies;
        posterior.factor.forward_rows(&mut self.pushed, &mut self.strips, job)?;
        let (weight, whitened) = (0.5 * posterior.freedom / posterior.squares, self.pushed.values());
        let stride = outputs * self.pushed.cols();
        for (a, b) in (0..count).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let inner = dot(&whitened[a * stride..][..stride], &whitened[b * stride..][..stride]);
            let inner = inner + if b == count - 1 { copies } else { 0.0 };
            curvature[(a, b)] = weight * (inner - gradient[a] * gradient[b] / posterior.squares);
            curvature[(b, a)] = curvature[(a, b)];
        }
        (0..count).for_each(|a| gradient[a] = 0.5 * outputs as f64 * self.traces[a] - weight * gradient[a]);
        gradient[count - 1] += if layout.nugget { 0.5 * extra } else { 0.0 };
        Ok(())
    }

    /// Adds the traces and the `uₐ` of the lengthscales, the warps and the shares.
    ///
    /// The first two have `Dₐ = factor·slope∘Δx∘Δz` for one input x: `z = x` for a lengthscale, `z = ∂x/∂κ` for a warp.
    fn push_correlation(
        &mut self,
        posterior: &Posterior,
        geometry: &mut Geometry,
        sample: &Sample<'_>,
        layout: Layout,
        job: &Job,
    ) -> Result<()> {
        let (n, inputs) = (sample.x.rows(), sample.x.cols());
        let (padded, hyper) = (self.pushed.cols(), &posterior.hyper);
        mirror(&mut geometry.slopes, n);
        let shifts =
            Matrix::from_fn(n, layout.warps, |i, j| warp::sensitivity(sample.x[(i, j)], hyper.warp[j]));
        let shift_points = Points::<NARROW>::from_rows(layout.warps, shifts.iter());
        self.direction.resize(n, Lanes::ZERO);
        self.along.resize(n, Lanes::ZERO);
        for panel in 0..geometry.points.panels() {
            job.check()?;
            let (first, slopes) = (panel * NARROW, &geometry.slopes[panel * padded..][..n]);
            // Entries below the diagonal block stand for their mirror images too.
            self.multiplier.clear();
            self.multiplier.extend(self.inverse[first / WIDE][first % WIDE..].iter().enumerate().map(
                |(i, strip)| {
                    Lanes(strip.as_chunks().0[first % WIDE / NARROW]).scaled(if i < NARROW {
                        1.0
                    } else {
                        2.0
                    })
                },
            ));
            for j in 0..inputs {
                let (x_lanes, weight) = (geometry.points.panel(panel)[j], hyper.correlation.weights[j]);
                if let Some(&share) = hyper.correlation.shares.get(j) {
                    // With the factor `f = 1 − a + aκ`, ∂k/∂s is k·a·κ′/f, and ∂k/∂a is k·(κ − 1)/f.
                    dispatch!(F => for i in 0..n {
                        let (mut value, mut slope) = hyper.correlation.along::<F, NARROW>(j, posterior.x[(i, j)], &x_lanes);
                        for l in 0..NARROW {
                            let others = share * slopes[i][l] / (1.0 - share + share * value[l]);
                            (value[l], slope[l]) = (others * (value[l] - 1.0), others * slope[l]);
                        }
                        (self.direction[i], self.along[i]) = (value, slope);
                    });
                    if layout.shares > 0 {
                        self.push_direction(
                            layout.lengthscales + layout.warps + j,
                            1.0 - share,
                            first,
                            &posterior.alpha,
                        );
                    }
                }
                let scale = (layout.lengthscales > 0)
                    .then(|| (j.min(layout.lengthscales - 1), weight, &posterior.x, &geometry.points));
                let warp = (layout.warps > 0).then_some((
                    layout.lengthscales + j,
                    -2.0 * weight,
                    &shifts,
                    &shift_points,
                ));
                for (a, factor, z, z_points) in scale.into_iter().chain(warp) {
                    let slopes = if hyper.correlation.shares.is_empty() { slopes } else { &self.along };
                    let z_lanes = z_points.panel(panel)[j];
                    let rows = posterior.x.values().chunks_exact(inputs).zip(z.values().chunks_exact(inputs));
                    dispatch!(F => for ((entry, slope), (x, z)) in self.direction.iter_mut().zip(slopes).zip(rows) {
                        let (x, z, mut product) = (x[j], z[j], *slope);
                        for l in 0..NARROW {
                            product[l] *= (x_lanes[l] - x) * (z_lanes[l] - z);
                        }
                        *entry = product;
                    });
                    self.push_direction(a, factor, first, &posterior.alpha);
                }
            }
        }
        Ok(())
    }

    /// Takes `factor·direction` as the panel of `Dₐ` that begins at column `first`.
    fn push_direction(&mut self, a: usize, factor: f64, first: usize, alpha: &Matrix) {
        let live = (alpha.cols() - first).min(NARROW);
        dispatch!(F => {
            let mut trace = Lanes::<NARROW>::ZERO;
            for (entry, multiplier) in self.direction[first..].iter().zip(&self.multiplier) {
                trace = trace.plus_product::<F>(entry, multiplier);
            }
            self.traces[a] += factor * trace[..live].iter().sum::<f64>();
        });
        for (c, weights) in alpha.iter().enumerate() {
            let sum = dispatch!(F => Lanes::ZERO.plus_sum::<F>(weights, &self.direction));
            add_scaled(&mut self.pushed.row_mut(a * alpha.rows() + c)[first..], factor, &sum[..live]);
        }
    }
}

/// Fills the blocks of [`Geometry::slopes`] below the diagonal from those above.
fn mirror(slopes: &mut [Lanes<NARROW>], n: usize) {
    let padded = n.next_multiple_of(NARROW);
    for later in 1..padded / NARROW {
        let (earlier, source) = slopes.split_at_mut(later * padded);
        for (panel, block) in source[..later * NARROW].as_chunks::<NARROW>().0.iter().enumerate() {
            for (l, row) in earlier[panel * padded + later * NARROW..][..NARROW].iter_mut().enumerate() {
                *row = Lanes(std::array::from_fn(|k| block[k][l]));
            }
        }
    }
}
