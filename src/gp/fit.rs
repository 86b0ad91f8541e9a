//! The MAP fit of a GP's hyperparameters.

use super::likelihood::{self, Derivatives, Layout};
use super::posterior::{Geometry, Hyper, Posterior, Sample};
use super::prior::Range;
use crate::kernel::Correlation;
use crate::numeric::matrix::Matrix;
use crate::numeric::newton::{Objective, Stop, minimize};
use crate::{Job, Result, memory};

/// Which hyperparameters to fit. The others keep their starting values.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Search<'a> {
    /// The range of each squared lengthscale.
    pub lengthscale: Option<Range>,
    /// Whether the inputs share one lengthscale.
    pub isotropic: bool,
    /// A lower bound on each input's squared lengthscale, or none. An input with one above zero keeps its warp.
    pub shortest: &'a [f64],
    pub nugget: Option<Range>,
    /// The centre of the normal prior on each input's warp. Empty leaves the warps alone.
    pub warp: &'a [f64],
    pub stop: Stop,
}

/// The prior standard deviation of a warp, and how many of them it may move.
const WARP_SPREAD: f64 = 1.5;
const WARP_REACH: f64 = 8.0;
/// The prior standard deviation of a share's logit, and its range: from additive to rounding, to a full product.
const SHARE_SPREAD: f64 = 4.0;
const SHARE_RANGE: (f64, f64) = (-14.0, 8.0);

/// With more runs than this, the exact gradient costs most of a step. A fast search then follows an estimate,
/// until the gains in log density are as small as that estimate's errors.
const ESTIMATED_ABOVE: usize = 256;
const ESTIMATED_TO: f64 = 0.3;

/// Minus the log density of a normal prior, and its two derivatives.
fn normal_penalty(gap: f64, spread: f64) -> [f64; 3] {
    let precision = spread.powi(-2);
    [0.5 * precision * gap * gap, precision * gap, precision]
}

impl Search<'_> {
    /// Fits nothing.
    pub const FIXED: Self = Self {
        lengthscale: None,
        isotropic: false,
        shortest: &[],
        nugget: None,
        warp: &[],
        stop: Stop { tolerance: 0.0, iterations: 0 },
    };

    /// The shares of a product move with the lengthscales.
    fn layout(&self, start: &Correlation) -> Layout {
        let (inputs, shares) = (start.weights.len(), self.lengthscale.map_or(0, |_| start.shares.len()));
        let lengthscales = self.lengthscale.map_or(0, |_| if self.isotropic { 1 } else { inputs });
        Layout { lengthscales, warps: self.warp.len(), shares, nugget: self.nugget.is_some() }
    }
}

/// Fails unless `fits` simultaneous fits and `kept` finished factors of order `n` fit in memory.
pub(crate) fn reserve_exact(n: usize, fits: usize, kept: usize, advice: &str) -> Result<()> {
    // A fit holds the factor, the slopes of the correlations and half of the inverse.
    let values = (2.5 * fits as f64 + kept as f64) * (n as f64).powi(2);
    memory::reserve(values, &format!("an exact GP on {n} runs"), advice)
}

/// A posterior and the scratch space to fit it. One serves any number of fits without allocating again.
#[derive(Debug, Default)]
pub(crate) struct Fitter {
    pub posterior: Posterior,
    pub geometry: Geometry,
    derivatives: Derivatives,
    /// Whether the search takes longer steps, and ends where rounding hides its gains. A local model fits anew at
    /// each target, so a stored one would predict otherwise with this.
    pub fast_search: bool,
}

impl Fitter {
    /// Leaves `self.posterior` at the posterior mode nearest `start`, and returns minus its log density.
    pub fn fit(&mut self, sample: &Sample<'_>, start: &Hyper, search: &Search<'_>, job: &Job) -> Result<f64> {
        let layout = search.layout(&start.correlation);
        let logs = |range: Option<Range>| range.map_or((0.0, 0.0), |range| (range.low.ln(), range.high.ln()));
        let ((low, high), shortest) = (logs(search.lengthscale), |j: usize| {
            search.shortest.get(j).copied().filter(|&least| least > 0.0)
        });
        let scales = (0..layout.lengthscales).map(|j| {
            (-start.correlation.weights[j].ln(), (shortest(j).map_or(low, f64::ln).min(high), high))
        });
        let warps = search.warp.iter().enumerate().map(|(j, centre)| {
            let reach = if shortest(j).is_some() { 0.0 } else { WARP_REACH * WARP_SPREAD };
            (start.warp[j], (centre - reach, centre + reach))
        });
        let shares =
            start.correlation.shares[..layout.shares].iter().map(|a| ((a / (1.0 - a)).ln(), SHARE_RANGE));
        let nugget = search.nugget.map(|_| (start.nugget.ln(), logs(search.nugget)));
        let (mut at, bounds): (Vec<f64>, Vec<_>) = scales.chain(warps).chain(shares).chain(nugget).unzip();

        self.posterior.hyper.clone_from(start);
        self.posterior.jitter = 0.0;
        let mut problem = Problem { fitter: self, sample, search, layout, job, penalties: Vec::new() };
        if problem.fitter.fast_search && sample.x.rows() > ESTIMATED_ABOVE {
            let stop = Stop { tolerance: search.stop.tolerance.max(ESTIMATED_TO), ..search.stop };
            problem.fitter.derivatives.estimated = true;
            minimize(&mut problem, &mut at, &bounds, stop, job)?;
        }
        problem.fitter.derivatives.estimated = false;
        loop {
            match minimize(&mut problem, &mut at, &bounds, search.stop, job)? {
                Some(value) => return Ok(value),
                None => problem.fitter.posterior.raise_jitter()?,
            }
        }
    }
}

struct Problem<'a> {
    fitter: &'a mut Fitter,
    sample: &'a Sample<'a>,
    search: &'a Search<'a>,
    layout: Layout,
    job: &'a Job,
    /// Each parameter's prior term and its two derivatives, at the last point.
    penalties: Vec<[f64; 3]>,
}

impl Objective for Problem<'_> {
    /// Each pivot is what is left of 1, so it is known to about ε, and its logarithm to ε over its size.
    fn rounding(&self) -> f64 {
        let pivots = self.fitter.posterior.factor.inverse_diagonal.iter().take(self.sample.x.rows());
        if self.fitter.fast_search { f64::EPSILON * pivots.map(|r| r * r).sum::<f64>() } else { 0.0 }
    }

    /// For smooth outputs without noise, the average information is up to three times the Hessian.
    fn least_scale(&self) -> f64 {
        if self.fitter.fast_search { 0.3 } else { 1.0 }
    }

    fn value(&mut self, at: &[f64]) -> Result<Option<f64>> {
        let Fitter { posterior, geometry, .. } = self.fitter;
        let (scales, rest) = at.split_at(self.layout.lengthscales);
        let (warps, rest) = rest.split_at(self.layout.warps);
        let (logits, nugget) = rest.split_at(self.layout.shares);
        self.penalties.clear();
        if let Some(range) = self.search.lengthscale {
            let weights = posterior.hyper.correlation.weights.iter_mut();
            weights.zip(scales.iter().cycle()).for_each(|(weight, log)| *weight = (-log).exp());
            self.penalties.extend(scales.iter().map(|&log| range.penalty(log)));
        }
        for (j, (&kappa, centre)) in warps.iter().zip(self.search.warp).enumerate() {
            posterior.hyper.warp[j] = kappa;
            self.penalties.push(normal_penalty(kappa - centre, WARP_SPREAD));
        }
        for (share, &logit) in posterior.hyper.correlation.shares.iter_mut().zip(logits) {
            *share = 1.0 / (1.0 + (-logit).exp());
            self.penalties.push(normal_penalty(logit, SHARE_SPREAD));
        }
        if let Some(range) = self.search.nugget {
            posterior.hyper.nugget = nugget[0].exp();
            self.penalties.push(range.penalty(nugget[0]));
        }
        let factored = posterior.condition(self.sample, geometry, self.job)?;
        let penalty: f64 = self.penalties.iter().map(|terms| terms[0]).sum();
        Ok(factored.then(|| likelihood::value(posterior, self.sample) + penalty))
    }

    fn derivatives(&mut self, gradient: &mut [f64], curvature: &mut Matrix) -> Result<bool> {
        let Fitter { posterior, geometry, derivatives, .. } = self.fitter;
        derivatives.compute(
            (posterior, geometry),
            self.sample,
            self.layout,
            (gradient, curvature),
            self.job,
        )?;
        for (a, terms) in self.penalties.iter().enumerate() {
            gradient[a] += terms[1];
            curvature[(a, a)] += terms[2];
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::Random;
    use crate::{InverseGamma, Kernel};

    #[test]
    fn the_gradient_agrees_with_central_differences() {
        let (mut random, job) = (Random::new(3, 0), Job::new(1));
        let kernels = [Kernel::Gaussian, Kernel::Matern32, Kernel::Matern52, Kernel::PowerExponential(1.5)];
        let cases = [5, 8, 19, 33, 47, 64, 70, 130].into_iter().enumerate();
        for ((case, n), shares) in cases.flat_map(|case| [(case, 0), (case, 3)]) {
            let x = Matrix::from_fn(n, 3, |_, _| random.uniform());
            let y = Matrix::from_fn(1 + case % 3, n, |c, i| (3.0 * x[(i, c)]).sin() + x[(i, 2)]);
            let noise: Vec<f64> = (0..n).map(|_| 0.5 + random.uniform()).collect();
            let variance_prior = InverseGamma { alpha: 1.5, beta: 0.2 };
            let sample =
                Sample { within: (4.0, 0.05), variance_prior, ..Sample::new(x.view(), y.view(), &noise) };
            let range = Some(Range::of_distances(&x));
            let warp = [0.0, 1.0, -1.0];
            let search = Search {
                lengthscale: range,
                isotropic: case % 2 == 0,
                nugget: range,
                warp: &warp,
                ..Search::FIXED
            };
            let correlation = Correlation {
                shares: vec![0.5; shares],
                ..Correlation::isotropic(kernels[case / 2], 1.0, 3)
            };
            let (mut fitter, layout) = (Fitter::default(), search.layout(&correlation));
            fitter.posterior.hyper = Hyper { correlation, nugget: 0.0, warp: warp.to_vec() };
            let mut problem = Problem {
                fitter: &mut fitter,
                sample: &sample,
                search: &search,
                layout,
                job: &job,
                penalties: vec![],
            };

            let at: Vec<f64> = (0..layout.len()).map(|_| random.normal() - 1.0).collect();
            let mut gradient = at.clone();
            problem.value(&at).unwrap().unwrap();
            problem.derivatives(&mut gradient, &mut Matrix::zeros(at.len(), at.len())).unwrap();
            for a in 0..at.len() {
                let [below, above] = [-1e-5, 1e-5].map(|step| {
                    let mut moved = at.clone();
                    moved[a] += step;
                    problem.value(&moved).unwrap().unwrap()
                });
                let numeric = (above - below) / 2e-5;
                assert!(
                    (gradient[a] - numeric).abs() < 1e-6 * (1.0 + numeric.abs()),
                    "n = {n}, parameter {a}"
                );
            }
        }
    }
}
