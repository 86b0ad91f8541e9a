//! Exact GPs on the principal components: one correlation for all, or one for each group of them.

mod outputs;
mod search;
mod spec;

use std::sync::Arc;

pub(crate) use self::outputs::Outputs;
pub(super) use self::search::recipe;
pub(crate) use self::spec::Spec;
use super::{Growth, Known, Member, Predictor, Query, Trial, Workspace};
use crate::data::OutputMap;
use crate::data::outputs::Link;
use crate::gp::posterior::Posterior;
use crate::kernel::warp;
use crate::numeric::lanes::{combine, dot};
use crate::{Matrix, MatrixRef, Result};

/// The most runs for an exact GP. Its cost grows as their cube, and the search conditions dozens.
pub(crate) const MOST_RUNS: usize = 2500;
/// The latest runs, on which scales are fitted again when added runs change the roots.
const RETUNING_RUNS: usize = 1000;

#[derive(Debug, Clone)]
pub(crate) struct Exact {
    /// In the order of their components.
    pub parts: Vec<Part>,
    /// The curve of each component, as columns: (L, r).
    pub curves: Matrix,
    /// From the outputs to what the curves add up to.
    pub map: OutputMap,
}

/// The GP of some consecutive components.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub fit: Posterior,
    pub extra: Extra,
}

/// What a GP takes as inputs after the simulator's own.
#[derive(Debug, Clone, Default)]
pub(crate) struct Extra {
    /// (k, q): the warped inputs are projected on each of these.
    pub directions: Matrix,
    /// What multiplies the score of each of the first few components.
    pub leading: Vec<f64>,
}

impl Extra {
    fn width(&self) -> usize {
        self.directions.rows() + self.leading.len()
    }

    fn add_directions(&mut self, more: &Matrix) {
        let earlier = Some(std::mem::take(&mut self.directions)).filter(|earlier| earlier.rows() > 0);
        self.directions = Matrix::stack(earlier.into_iter().chain([more.clone()]).collect());
    }

    /// `x`, and then the extra inputs. `score(i, c)` is that of row `i` on an earlier component.
    fn inputs(&self, x: MatrixRef<'_>, warps: &[f64], score: impl Fn(usize, usize) -> f64) -> Matrix {
        let warped = if self.directions.rows() > 0 { warp::apply(x, warps) } else { Matrix::default() };
        self.beside(x, &warped, score)
    }

    fn beside(&self, x: MatrixRef<'_>, warped: &Matrix, score: impl Fn(usize, usize) -> f64) -> Matrix {
        let (q, k) = (x.cols(), self.directions.rows());
        Matrix::from_fn(x.rows(), q + self.width(), |i, j| match j.checked_sub(q) {
            None => x[(i, j)],
            Some(j) if j < k => dot(warped.row(i), self.directions.row(j)),
            Some(j) => self.leading[j - k] * score(i, j - k),
        })
    }
}

impl Exact {
    /// The mean at up to [`WIDE`](crate::numeric::lanes::WIDE) targets.
    pub fn mean(&self, targets: &Matrix, workspace: &mut Workspace) -> Matrix {
        let (mut scores, mut done) = (Matrix::zeros(targets.rows(), self.curves.cols()), 0);
        for Part { fit, extra } in &self.parts {
            let inputs = extra.inputs(targets.view(), &fit.hyper.warp, |t, c| scores[(t, c)]);
            let means = fit.means(inputs.view(), &mut workspace.strips);
            scores
                .iter_mut()
                .zip(means.iter())
                .for_each(|(to, from)| to[done..][..from.len()].copy_from_slice(from));
            done += means.cols();
        }
        self.map.restore(combine(&self.curves, &scores, &mut workspace.strips))
    }

    /// The jet of [`mean`](Self::mean). The extra inputs are linear in the warped ones and in earlier scores.
    pub fn mean_jet(&self, target: &Matrix, workspace: &mut Workspace) -> Matrix {
        let (mut scores, mut done) = (Matrix::zeros(target.rows(), self.curves.cols()), 0);
        for Part { fit, extra } in &self.parts {
            let warped = warp::jet(target, &fit.hyper.warp);
            let own = fit.jet(&extra.beside(target.view(), &warped, |i, c| scores[(i, c)]));
            for (to, from) in scores.iter_mut().zip(own.iter()) {
                to[done..][..from.len()].copy_from_slice(from);
            }
            done += own.cols();
        }
        let jet = combine(&self.curves, &scores, &mut workspace.strips);
        let (mean, slopes) = (jet.slice(0..1).copied(), jet.slice(1..jet.rows()).copied());
        Matrix::stack(vec![self.map.restore(mean.clone()), self.map.restore_gradient(mean, slopes)])
    }
}

impl Predictor for Exact {
    fn name(&self) -> String {
        let hyper = &self.parts[0].fit.hyper;
        let any = |has: fn(&Part) -> bool| self.parts.iter().any(has);
        let traits = [
            (true, hyper.correlation.kernel.name()),
            (!hyper.correlation.shares.is_empty(), "inputs alone and in combination"),
            (self.parts.len() == 1, "one set of scales"),
            (self.parts.len() > 1, "scales for each component"),
            (any(|part| part.extra.directions.rows() > 0), "along the steepest directions"),
            (any(|part| !part.extra.leading.is_empty()), "later components from the leading ones"),
            (hyper.warp.iter().any(|&kappa| kappa != 0.0), "warped inputs"),
            (self.map.root().is_some(), "fourth root of the outputs"),
        ];
        let words: Vec<&str> =
            traits.into_iter().filter_map(|(holds, words)| holds.then_some(words)).collect();
        format!("exact GP ({})", words.join(", "))
    }

    fn predict(&self, _: Known<'_>, targets: &Matrix, _: Query<'_>, workspace: &mut Workspace) -> Matrix {
        self.mean(targets, workspace)
    }

    fn jet(&self, _: Known<'_>, target: &Matrix, workspace: &mut Workspace) -> Matrix {
        self.mean_jet(target, workspace)
    }

    fn with_runs(&self, growth: &mut Growth<'_>) -> Result<Trial> {
        let Growth { known: Known { training, pilot }, checked, groups, job, outputs: ref mut found, .. } =
            *growth;
        let covering = self.map.root().map(|root| Link::Root(root.covering(&training.runs.y)));
        let map = OutputMap { links: covering.into_iter().collect() };
        let index = found.iter().position(|outputs| outputs.map == map).unwrap_or(found.len());
        if index == found.len() {
            found.push(Arc::new(Outputs::mapped(training, map, job)?));
        }
        let latest: Vec<usize> = (training.len().saturating_sub(RETUNING_RUNS)..training.len()).collect();
        let mut spec = Spec::of(self, found[index].clone(), &latest, pilot);
        if found[index].map != self.map {
            // The roots above another floor are another function, with scales of its own.
            spec = spec.tuned(job)?;
        }
        let (exact, errors) = spec.condition(checked, groups, job)?;
        Ok(Trial { member: Member::Exact(exact), errors })
    }

    fn jitter(&self) -> f64 {
        self.parts.iter().map(|part| part.fit.jitter).fold(0.0, f64::max)
    }
}
