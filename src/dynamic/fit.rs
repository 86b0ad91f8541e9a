//! From the runs to a model.

use std::ops::Range;

use ndarray::ArrayView3;
use rayon::prelude::*;

use super::drive::Drive;
use super::folds::Fold;
use super::heads::Heads;
use super::member::Member;
use super::search::{Found, Search};
use super::spread::Course;
use super::tuning::TUNING;
use super::widths::{self, Tested};
use super::{DynamicEmulator, DynamicReport};
use crate::committee::{centred, standardising};
use crate::data::outputs::Link;
use crate::data::{Frame, OutputMap, check_finite, inputs};
use crate::error::ensure;
use crate::network::Record;
use crate::numeric::random::Random;
use crate::{Dataset, EmulatorOptions, Job, Matrix, MatrixRef, Result, memory};

/// Fewer steps with a value leave nothing to judge by.
const LEAST_STEPS: usize = 16;

impl DynamicEmulator {
    /// Fits to runs whose outputs have the shape (N, T, ...), and to their `forcing` (N, T, k). There may be no inputs.
    ///
    /// Outputs may be NaN. A run ends with its last value, and its forcing is not read beyond that. Of the `options`,
    /// the channels do not apply: each output has its own scale.
    ///
    /// # Errors
    ///
    /// [`Invalid`](crate::Error::Invalid) if the shapes disagree, the forcing is not finite, or there are too few values.
    pub fn fit(
        data: &Dataset<'_>,
        forcing: ArrayView3<'_, f64>,
        options: &EmulatorOptions,
        job: &Job,
    ) -> Result<Self> {
        options.validate()?;
        let ((runs, steps, k), forcing) = (forcing.dim(), Matrix::of_runs(forcing));
        ensure!(
            [data.x().rows(), data.y().rows()] == [runs; 2]
                && data.output_shape.first() == Some(&steps)
                && k > 0,
            "there are {} rows of inputs and {} runs of shape {:?}, but the forcing has shape ({runs}, {steps}, {k}); \
             give each run one forcing, with a row for each step",
            data.x().rows(),
            data.y().rows(),
            data.output_shape
        );
        ensure!(
            data.y().values().iter().any(|value| value.is_finite()),
            "Y holds no finite value; check the runs"
        );
        ensure!(
            data.noise_sd.is_empty() && data.fidelity.is_empty() && data.map.links.is_empty(),
            "a driven model takes no noise level, fidelity or output bounds; leave them out"
        );
        check_finite(data.x(), "X")?;
        memory::reserve(
            8.0 * data.y().values().len() as f64,
            "a fit to these runs",
            "use fewer steps or outputs",
        )?;
        let outputs = data.y().cols() / steps;
        let (mut kept, mut forcings, mut ys) = (Vec::new(), Vec::new(), Vec::new());
        for run in 0..runs {
            let Some(last) = data.run(run).iter().rposition(|value| value.is_finite()) else { continue };
            let length = last / outputs + 1;
            let own = MatrixRef::new(length, k, &forcing.row(run)[..length * k])?;
            check_finite(own, &format!("the forcing of run {run}"))?;
            kept.push(run);
            forcings.push(own);
            ys.push(MatrixRef::new(length, outputs, &data.run(run)[..length * outputs])?);
        }
        let known = ys
            .iter()
            .flat_map(|y| y.iter())
            .filter(|step| step.iter().any(|value| value.is_finite()))
            .count();
        ensure!(
            known >= LEAST_STEPS,
            "the runs have values at {known} steps, but {LEAST_STEPS} are needed; add runs"
        );
        let x = data.x().select(&kept);
        let axes = inputs::find_axes(x.view(), &data.declared, x.slice(0..0))?;
        let frame = Frame {
            inputs: x.cols(),
            axes,
            map: OutputMap::default().then(Link::Scaling(standardising(&ys))),
        };
        job.run(|| Self::of_runs(frame.scale_inputs(x.view()), frame, &forcings, &ys, options, job))
    }

    fn of_runs(
        design: Matrix,
        frame: Frame,
        forcings: &[MatrixRef<'_>],
        ys: &[MatrixRef<'_>],
        options: &EmulatorOptions,
        job: &Job,
    ) -> Result<Self> {
        let (outputs, scaling, mut drive) = (frame.outputs(), frame.scaling(), Drive::new(forcings));
        let sizes = [scaling, &drive.scaling].into_iter().flat_map(|own| own.centre.iter().chain(&own.scale));
        ensure!(
            sizes.copied().all(f64::is_finite),
            "the squares of Y or of the forcing overflow; rescale them"
        );
        let scaled = |y: &MatrixRef<'_>| {
            let mut y = y.copied();
            y.iter_mut().for_each(|step| scaling.apply(step));
            y.values_mut().iter_mut().filter(|value| value.is_infinite()).for_each(|value| *value = f64::NAN);
            y
        };
        let mut ys: Vec<Matrix> = ys.iter().map(scaled).collect();
        let all = |holds: fn(f64) -> bool| {
            (0..outputs).filter(|&c| ys.iter().all(|y| y.column(c).all(holds))).collect::<Vec<_>>()
        };
        let (absent, constant) = (all(f64::is_nan), all(|value| value == 0.0 || value.is_nan()));
        ys.iter_mut()
            .flat_map(Matrix::iter_mut)
            .for_each(|step| constant.iter().for_each(|&c| step[c] = 0.0));

        let heads = Heads::new(&ys, job)?;
        let scores = ys.par_iter().map(|y| heads.of(y, job)).collect::<Result<Vec<_>>>()?;
        ensure!(
            scores.iter().any(|own| own.values().iter().any(|value| !value.is_nan())),
            "no step has values at enough of its {outputs} outputs to show the whole field; fit to fewer outputs"
        );
        drive.learn(forcings, &scores, job)?;
        let record = |(run, y)| Record {
            x: centred(design.row(run), TUNING.input_span),
            drive: drive.of(forcings[run]),
            y,
        };
        let records: Vec<Record> = scores.into_iter().enumerate().map(record).collect();
        let folds = Fold::pair(&records, &mut Random::new(options.seed, 0));
        let search = Search {
            records: &records,
            head_weight: heads.weight(),
            folds,
            effort: options.effort,
            seed: options.seed,
            job,
        };
        let Found { trial, members, candidates } = search.run()?;

        let held = search.folds.iter().zip(&trial.per_fold);
        let held: Vec<_> = held
            .flat_map(|(fold, members)| fold.tested(&records).into_iter().map(move |own| (own, members)))
            .collect();
        let held_out: usize = held.iter().map(|own| own.0.1.len()).sum();
        let test = |((run, steps), own): &((usize, Range<usize>), &Vec<Member>)| {
            let Record { x, drive, y } = &records[*run];
            let course = |members: &[Member], with_departures: bool| {
                let one = |member: &Member| member.run(x, drive.slice(0..steps.end), y.cols());
                Course::new(&members.iter().map(one).collect::<Vec<_>>(), &heads, outputs, with_departures)
            };
            let finished = (members.len() > 1).then(|| course(&members, false).mean);
            Tested { course: course(own, true), finished, truth: &ys[*run], steps: steps.clone() }
        };
        let every = (held_out * outputs).div_ceil(TUNING.sampled_values).min(held.len() / 16).max(1);
        let (spread, checked) =
            widths::fit(&held.par_iter().step_by(every).map(test).collect::<Vec<_>>(), &ys, job)?;
        // A polynomial that is this close has found the simulator's equation, which holds however long a forcing lasts.
        if checked.error < TUNING.network_floor {
            drive.spells.clear();
        }
        let report = DynamicReport {
            candidates,
            held_out,
            by_time: search.folds[0].is_by_time(),
            relative_rmse: checked.error,
            noise: checked.noise,
            longest: ys.iter().map(Matrix::rows).max().unwrap_or(0),
        };
        Ok(Self {
            frame,
            input_span: TUNING.input_span,
            design,
            absent,
            constant,
            drive,
            heads,
            members,
            spread,
            report,
        })
    }
}
