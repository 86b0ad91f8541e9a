//! Predictions in the user's units: from one posterior, or from the mixture of several.

use std::borrow::Cow;

use super::masked::Masked;
use super::posterior::{Posterior, View};
use super::problem::check_basis;
use super::{Approximation, Grid, MultiOutputGp, Sites};
use crate::data::outputs::{Link, Scaling};
use crate::data::{Frame, OutputMap, Slots};
use crate::error::ensure;
use crate::numeric::lanes::{WIDE, add_scaled};
use crate::{Covariance, Detail, Job, Matrix, MatrixRef, Predict, Prediction, Result, memory};

/// About this many outputs are predicted in one piece of work.
const PIECE: usize = 1 << 18;

/// The posteriors that are averaged, ready for one set of targets.
struct Mixture<'a> {
    model: &'a MultiOutputGp,
    members: Vec<(&'a Posterior, Cow<'a, View>)>,
    basis: Option<MatrixRef<'a>>,
    cells: usize,
    fields: usize,
}

/// What one member says of some targets, in the model's units.
struct Moments {
    /// (targets·G, k): its mean less that of the mixture.
    deviation: Matrix,
    /// (targets·G): the factor of its Σ.
    spread: Vec<f64>,
}

impl<'a> Mixture<'a> {
    fn new(model: &'a MultiOutputGp, targets: &Sites<'a>, job: &Job) -> Result<Self> {
        model.problem.domain.frame.check_inputs(targets.x)?;
        let posteriors =
            if model.averaged.is_empty() { std::slice::from_ref(&model.estimate) } else { &model.averaged };
        let whole = model.masked.as_ref().map(Masked::grid).unwrap_or_default();
        let grid = Grid { space: targets.grid.space.or(whole.space), time: targets.grid.time.or(whole.time) };
        let member = |posterior: &'a Posterior| match grid {
            Grid { space: None, time: None } => Ok((posterior, Cow::Borrowed(&posterior.view))),
            grid => {
                Ok((posterior, Cow::Owned(posterior.view_of(&model.problem, &grid, posteriors.len(), job)?)))
            }
        };
        let members = posteriors.iter().map(member).collect::<Result<Vec<_>>>()?;
        let (cells, terms) = (members[0].1.cells.rows(), model.estimate.coefficients.rows());
        check_basis(model.problem.trend, targets.basis, targets.x.rows() * cells)?;
        let given = targets.basis.map_or(terms, |basis| basis.cols());
        ensure!(given == terms, "mean gave {given} terms, but {terms} in the fit");
        Ok(Self { model, members, basis: targets.basis, cells, fields: model.estimate.root.cols() })
    }

    fn share(&self) -> f64 {
        1.0 / self.members.len() as f64
    }

    /// How many inputs to take at once: enough to fill the lanes of each block.
    fn group(&self) -> usize {
        let problem = &self.model.problem;
        let points = if problem.approximation == Approximation::Kronecker { 1 } else { self.cells };
        let filling = ((4 * problem.factors[0].blocks.len() - 3) * WIDE).div_ceil(points);
        filling.max((PIECE / (self.cells * self.fields * self.members.len())).min(4 * WIDE))
    }

    /// The mean at the scaled `inputs`, which begin at row `first` of the targets, and each member's moments.
    fn moments(
        &self,
        first: usize,
        inputs: &Matrix,
        with_variance: bool,
        job: &Job,
    ) -> Result<(Matrix, Vec<Moments>)> {
        let basis = self
            .basis
            .as_ref()
            .map(|basis| basis.slice(first * self.cells..(first + inputs.rows()) * self.cells));
        let (mut mean, mut each) = (Matrix::zeros(inputs.rows() * self.cells, self.fields), Vec::new());
        for (posterior, view) in &self.members {
            let (deviation, spread) =
                posterior.moments(&self.model.problem, view, inputs, basis, with_variance, job)?;
            add_scaled(mean.values_mut(), self.share(), deviation.values());
            each.push(Moments { deviation, spread });
        }
        each.iter_mut().for_each(|moments| add_scaled(moments.deviation.values_mut(), -1.0, mean.values()));
        Ok((mean, each))
    }

    /// Adds the variance of the mixture to `variance`, which is shaped like a deviation.
    fn add_variance(&self, each: &[Moments], variance: &mut [f64]) {
        for ((posterior, _), moments) in self.members.iter().zip(each) {
            let diagonal = field_variances(posterior);
            for (i, variance) in variance.chunks_mut(self.fields).enumerate() {
                for (j, gap) in moments.deviation.row(i).iter().enumerate() {
                    variance[j] += self.share() * (moments.spread[i] * diagonal[j] + gap * gap);
                }
            }
        }
    }

    /// The covariance of one whole run. Its cells have their posterior variances and their prior correlation.
    fn covariance(&self, each: &[Moments], target: usize) -> Covariance {
        let (length, rows) = (self.cells * self.fields, target * self.cells..(target + 1) * self.cells);
        let (mut loadings, mut diagonal, mut source) =
            (Matrix::zeros(0, length), vec![0.0; length], vec![0.0; length]);
        for ((posterior, view), moments) in self.members.iter().zip(each) {
            let nugget = posterior.nugget_variance(&self.model.problem, view);
            let spread = &moments.spread[rows.clone()];
            let smooth: Vec<f64> =
                spread.iter().map(|total| (self.share() * (total - nugget).max(0.0)).sqrt()).collect();
            let mut left: Vec<f64> = spread.iter().map(|total| self.share() * total).collect();
            let mut add_sources = |over_cells: &[f64]| {
                for over_fields in posterior.root.iter() {
                    for (source, size) in source.chunks_mut(self.fields).zip(over_cells) {
                        source.iter_mut().zip(over_fields).for_each(|(value, f)| *value = size * f);
                    }
                    loadings.push(&source);
                }
            };
            for shape in view.shapes.iter() {
                let over_cells: Vec<f64> = shape.iter().zip(&smooth).map(|(a, b)| a * b).collect();
                left.iter_mut()
                    .zip(&over_cells)
                    .for_each(|(left, size)| *left = (*left - size * size).max(0.0));
                add_sources(&over_cells);
            }
            if nugget > 0.0
                && self.fields > 1
                && length * self.members.len() <= self.model.problem.most_sources
            {
                // There is room to keep the correlation between the fields in the nugget too.
                for cell in 0..self.cells {
                    let mut alone = vec![0.0; self.cells];
                    alone[cell] = std::mem::take(&mut left[cell]).sqrt();
                    add_sources(&alone);
                }
            }
            let variances = field_variances(posterior);
            diagonal
                .iter_mut()
                .enumerate()
                .for_each(|(l, value)| *value += left[l / self.fields] * variances[l % self.fields]);
            if self.members.len() > 1 {
                let deviation = moments.deviation.slice(rows.clone());
                loadings.push(
                    &deviation.values().iter().map(|gap| self.share().sqrt() * gap).collect::<Vec<_>>(),
                );
            }
        }
        Covariance { loadings, diagonal }
    }

    fn fill(&self, first: usize, inputs: &Matrix, slots: &mut Slots<'_>, job: &Job) -> Result<()> {
        let (mean, each) = self.moments(first, inputs, slots.wants_variance(), job)?;
        slots.mean.copy_from_slice(mean.values());
        self.add_variance(&each, slots.variance);
        for (target, slot) in slots.covariance.iter_mut().enumerate() {
            *slot = self.covariance(&each, target);
            job.check()?;
        }
        Ok(())
    }

    /// Calls `visit(each)` on each group of the inputs `x`, in order.
    fn for_each_group(
        &self,
        x: MatrixRef<'_>,
        with_variance: bool,
        job: &Job,
        mut visit: impl FnMut(&[Moments]),
    ) -> Result<()> {
        job.announce(x.rows());
        (0..x.rows()).step_by(self.group()).try_for_each(|first| {
            let inputs = self.model.problem.domain.frame.scale_inputs(x.chunk(first, self.group()));
            visit(&self.moments(first, &inputs, with_variance, job)?.1);
            job.advance(inputs.rows())
        })
    }
}

/// The diagonal of Σ.
fn field_variances(posterior: &Posterior) -> Vec<f64> {
    (0..posterior.root.cols()).map(|j| posterior.root.column(j).map(|value| value * value).sum()).collect()
}

impl MultiOutputGp {
    /// Equations 12 and 13: G·k outputs for each input.
    ///
    /// # Errors
    ///
    /// As [`Predict::predict`], and if the grid or the basis of `targets` does not suit the model.
    pub fn predict_at(&self, targets: Sites<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        job.run(|| {
            let (mixture, frame) = (Mixture::new(self, &targets, job)?, &self.problem.domain.frame);
            let length = mixture.cells as f64 * mixture.fields as f64;
            if detail == Detail::Covariance {
                let members = mixture.members.iter();
                let sources: usize =
                    members.map(|(posterior, view)| 1 + posterior.root.rows() * view.shapes.rows()).sum();
                let floats = 2.0 * targets.x.rows() as f64 * sources as f64 * length;
                memory::reserve(floats, "this covariance", "ask for fewer inputs at a time")?;
            }
            let Scaling { centre, scale } = frame.scaling();
            let on_grid =
                Scaling { centre: centre.repeat(mixture.cells), scale: scale.repeat(mixture.cells) };
            let frame = Frame { map: OutputMap::default().then(Link::Scaling(on_grid)), ..frame.clone() };
            let prediction =
                frame.predict(targets.x, detail, mixture.group(), job, |(), first, inputs, slots| {
                    mixture.fill(first, inputs, slots, job)
                })?;
            // On any other grid, the model interpolates wherever it is asked.
            Ok(match (&self.masked, targets.grid) {
                (Some(masked), Grid { space: None, time: None }) => masked.mask.blank(prediction),
                _ => prediction,
            })
        })
    }

    /// Equation 13 in full: for each input and cell, a row that holds the (k, k) covariance between the fields.
    ///
    /// # Errors
    ///
    /// As [`Self::predict_at`].
    pub fn field_covariance(&self, targets: Sites<'_>, job: &Job) -> Result<Matrix> {
        job.run(|| {
            let mixture = Mixture::new(self, &targets, job)?;
            let (k, scale) = (mixture.fields, &self.problem.domain.frame.scaling().scale);
            self.reserve_covariances(targets.x.rows().saturating_mul(mixture.cells) + mixture.members.len())?;
            let sigmas =
                mixture.members.iter().map(|(posterior, _)| self.restore_covariance(&posterior.root, job));
            let sigmas = sigmas.collect::<Result<Vec<_>>>()?;
            let (mut out, mut done) = (Matrix::zeros(targets.x.rows() * mixture.cells, k * k), 0);
            mixture.for_each_group(targets.x, true, job, |each| {
                for (moments, sigma) in each.iter().zip(&sigmas) {
                    for (i, gap) in moments.deviation.iter().enumerate() {
                        for (l, value) in out.row_mut(done + i).iter_mut().enumerate() {
                            let between = gap[l / k] * scale[l / k] * gap[l % k] * scale[l % k];
                            *value += mixture.share() * (moments.spread[i] * sigma.values()[l] + between);
                        }
                    }
                }
                done += each[0].spread.len();
            })?;
            Ok(out)
        })
    }

    /// The posterior variance, (G, k), of the fields' average over the inputs: the error bar of equation 14.
    ///
    /// # Errors
    ///
    /// As [`Self::predict_at`], and if there are no inputs.
    pub fn average_variance(&self, targets: Sites<'_>, job: &Job) -> Result<Matrix> {
        ensure!(targets.x.rows() > 0, "X has no rows to average over");
        job.run(|| {
            let (mixture, frame) = (Mixture::new(self, &targets, job)?, &self.problem.domain.frame);
            let (inputs, mut variance) =
                (frame.scale_inputs(targets.x), Matrix::zeros(mixture.cells, mixture.fields));
            let mut averages = Vec::new();
            for (posterior, view) in &mixture.members {
                let spread = posterior.average_variance(&self.problem, view, &inputs, job)?;
                averages.push(Moments { deviation: variance.clone(), spread });
            }
            if averages.len() > 1 {
                mixture.for_each_group(targets.x, false, job, |each| {
                    for (average, moments) in averages.iter_mut().zip(each) {
                        for run in moments.deviation.values().chunks(mixture.cells * mixture.fields) {
                            add_scaled(average.deviation.values_mut(), 1.0 / inputs.rows() as f64, run);
                        }
                    }
                })?;
            }
            mixture.add_variance(&averages, variance.values_mut());
            Ok(Matrix::from_fn(mixture.cells, mixture.fields, |i, j| {
                variance[(i, j)] * frame.scaling().scale[j].powi(2)
            }))
        })
    }
}

impl Predict for MultiOutputGp {
    /// Predicts on the training grid.
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.predict_at(Sites::new(x), detail, job)
    }

    fn mask(&self) -> Option<Vec<bool>> {
        self.masked.as_ref().map(|masked| masked.mask.cells())
    }
}
