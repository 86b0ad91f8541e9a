//! One candidate of the blend: a global trend, and perhaps a local GP on what it leaves.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::correction::{self, Correction};
use super::network::Networks;
use super::pilot::Pilot;
use super::root::Root;
use super::training::Training;
use crate::gp::posterior::Posterior;
use crate::numeric::lanes::{Strip, WIDE, add_scaled, deinterleave, interleave, multiply};
use crate::numeric::vectors::squares;
use crate::{Job, Matrix, MatrixRef, Result};

/// A global map from the inputs to principal components.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Trend {
    /// One GP for each group of components.
    Exact(Vec<Posterior>),
    LowRank(Posterior),
    Networks(Networks),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Member {
    pub trend: Trend,
    /// The curve of each component, as columns: (L, r).
    curves: Matrix,
    pub correction: Option<Correction>,
    /// If there is one, the curves add up to the roots of the outputs. Only an exact GP has one.
    pub root: Option<Root>,
}

/// What a group of targets is.
#[derive(Clone, Copy)]
pub(super) enum Query<'a> {
    New,
    /// Points next to the first one, which share its neighbours.
    Anchored,
    /// These training runs, each predicted without itself and without the sorted runs that follow.
    Runs(&'a [usize], &'a [usize]),
}

#[derive(Default)]
pub(super) struct Workspace {
    strips: [Vec<Strip>; 2],
    local: correction::Scratch,
}

impl Member {
    pub fn new(trend: Trend, basis: MatrixRef<'_>) -> Self {
        Self { trend, curves: basis.transposed(), correction: None, root: None }
    }

    pub fn name(&self) -> String {
        let trend = match &self.trend {
            Trend::Exact(fits) => {
                let scales = if fits.len() > 1 { "scales for each component" } else { "one set of scales" };
                let warped =
                    if fits[0].hyper.warp.iter().all(|&kappa| kappa != 0.0) { ", warped inputs" } else { "" };
                let rooted = if self.root.is_some() { ", fourth root of the outputs" } else { "" };
                format!("exact GP ({}, {scales}{warped}{rooted})", fits[0].hyper.correlation.kernel.name())
            }
            Trend::LowRank(fit) => format!("low-rank GP on {} knots", fit.x.rows()),
            Trend::Networks(_) => "neural networks".into(),
        };
        if self.correction.is_some() { trend + " with a local GP on the residual" } else { trend }
    }

    pub fn jitter(&self) -> f64 {
        match &self.trend {
            Trend::Exact(fits) => fits.iter().map(|fit| fit.jitter).fold(0.0, f64::max),
            _ => 0.0,
        }
    }

    /// At up to [`WIDE`] targets: the trend's components, and the coordinates in which to seek neighbours.
    fn trend_at(
        &self,
        pilot: &Pilot,
        targets: &Matrix,
        [first, second]: &mut [Vec<Strip>; 2],
    ) -> (Matrix, Matrix) {
        let mut scores = Matrix::zeros(targets.rows(), self.curves.cols());
        let fits = match &self.trend {
            Trend::Exact(fits) => fits.as_slice(),
            Trend::LowRank(fit) => std::slice::from_ref(fit),
            Trend::Networks(networks) => return networks.evaluate(targets),
        };
        let mut done = 0;
        for fit in fits {
            fit.correlate(targets.view(), first);
            multiply(&fit.alpha, first, second);
            for t in 0..targets.rows() {
                scores.row_mut(t)[done..]
                    .iter_mut()
                    .zip(&*second)
                    .for_each(|(score, strip)| *score = strip[t]);
            }
            done += second.len();
        }
        (scores, pilot.coordinates(targets.view()))
    }

    /// [`Self::trend_at`] for every run.
    pub fn trend_at_runs(&self, training: &Training, pilot: &Pilot, job: &Job) -> Result<(Matrix, Matrix)> {
        let (x, all) = (&training.runs.x, (0..training.len()).collect::<Vec<_>>());
        let evaluate = |strips: &mut _, rows: &[usize]| {
            job.check().map(|()| self.trend_at(pilot, &x.select(rows), strips))
        };
        let (scores, points): (Vec<_>, Vec<_>) =
            all.par_chunks(WIDE).map_init(Default::default, evaluate).collect::<Result<_>>()?;
        Ok((Matrix::stack(scores), Matrix::stack(points)))
    }

    /// The mean at up to [`WIDE`] targets: (targets, L).
    pub fn predict(
        &self,
        training: &Training,
        pilot: &Pilot,
        targets: &Matrix,
        query: Query<'_>,
        workspace: &mut Workspace,
    ) -> Matrix {
        let (mut scores, points) = self.trend_at(pilot, targets, &mut workspace.strips);
        let mut mean = Matrix::zeros(targets.rows(), self.curves.rows());
        if let Some(correction) = &self.correction {
            for (t, point) in points.iter().enumerate() {
                let weights = correction.weights(training, point, query, t, &mut workspace.local);
                // Σ weight·(run − trend at the run), with the second part still in components.
                for (run, weight) in weights {
                    add_scaled(mean.row_mut(t), weight, training.runs.y.row(run));
                    add_scaled(scores.row_mut(t), -weight, correction.trend.row(run));
                }
            }
        }
        let [components, curves] = &mut workspace.strips;
        interleave(scores.iter(), scores.cols(), components);
        multiply(&self.curves, components, curves);
        let mut trend = vec![0.0; mean.values().len()];
        deinterleave(curves, &mut trend);
        if let Some(root) = &self.root {
            root.undo(&mut trend);
        }
        add_scaled(mean.values_mut(), 1.0, &trend);
        mean
    }

    /// The errors at training runs, each corrected without itself or the sorted `barred` runs: (rows, L).
    /// Not for an exact GP.
    pub fn errors(
        &self,
        training: &Training,
        pilot: &Pilot,
        rows: &[usize],
        barred: &[usize],
        job: &Job,
    ) -> Result<Matrix> {
        let predict = |workspace: &mut Workspace, rows: &[usize]| {
            job.check().map(|()| {
                self.predict(
                    training,
                    pilot,
                    &training.runs.x.select(rows),
                    Query::Runs(rows, barred),
                    workspace,
                )
            })
        };
        let mut errors = Matrix::stack(
            rows.par_chunks(WIDE).map_init(Workspace::default, predict).collect::<Result<_>>()?,
        );
        training.subtract_from_runs(rows, &mut errors);
        Ok(errors)
    }
}

/// The size of the errors at several runs. A sum of squares would be decided by one or two of them.
pub(super) fn sum_of_norms(errors: MatrixRef<'_>) -> f64 {
    errors.iter().map(|error| squares(error).sqrt()).sum()
}
