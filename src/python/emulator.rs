//! Bindings for the default model.

use pyo3::prelude::*;

use super::bridge::{Control, Input, Output, borrow, model_class, predict, to_array, to_python};
use super::data::{Dataset, Ends, Power};
use crate::data::outputs::Bounds;
use crate::emulator::wrappers::afresh::Joined;
use crate::emulator::wrappers::failures::Failures;
use crate::emulator::wrappers::power;
use crate::{Detail, Job, MatrixRef, Predict, Prediction, Result};

/// An emulator whose spread leaves out the noise of one run.
struct Response<'a>(&'a crate::Emulator);

impl Predict for Response<'_> {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.0.predict_response(x, detail, job)
    }
}

/// The fields of [`Joined`], in order.
type Runs<'py> = (Output<'py>, Output<'py>, Vec<f64>, Vec<i64>, Output<'py>);

model_class!(Emulator with fit {
    fn with_output_bounds(&self, ends: Option<Ends<'_>>) -> PyResult<Self> {
        let (mut model, outputs) = (self.0.clone(), self.0.frame().outputs());
        let bounds = |(low, high): Ends<'_>| PyResult::Ok(Bounds::new(low.as_slice()?, high.as_slice()?, outputs)?);
        model.set_bounds(ends.map(bounds).transpose()?);
        Ok(Self(model))
    }

    #[staticmethod]
    fn held_out_groups(py: Python<'_>, data: Dataset<'_>, control: Control) -> PyResult<Vec<usize>> {
        let data = data.borrow()?;
        control.run(py, |job| crate::Emulator::held_out_groups(&data, job))
    }

    fn predict_response<'py>(&self, x: Input<'py>, detail: usize, control: Control) -> PyResult<[Output<'py>; 5]> {
        predict(&Response(&self.0), &x, detail, &control)
    }

    /// The inputs of some held-out runs, and the means and variances without them. Inputs that never vary are `constant`.
    fn held_out<'py>(&self, py: Python<'py>, constant: Vec<f64>, control: Control) -> PyResult<Option<[Output<'py>; 3]>> {
        let (Some(kept), frame) = (self.0.held_out(), self.0.frame()) else { return Ok(None) };
        let constant: Vec<f64> = constant.into_iter().chain(std::iter::repeat(0.0)).take(frame.inputs).collect();
        let x = crate::data::inputs::unscale(&frame.axes, &kept.points, &constant);
        let found = control.run(py, |job| self.0.predict_held_out(kept, x.view(), job))?;
        Ok(Some([to_array(py, x)?, to_array(py, found.mean)?, to_array(py, found.variance)?]))
    }

    fn report<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, self.0.report())
    }

    fn with_data(&self, py: Python<'_>, data: Dataset<'_>, control: Control) -> PyResult<Self> {
        let data = data.borrow()?;
        control.run(py, |job| self.0.with_data(&data, job).map(Self))
    }

    /// The power for a sample of outputs that are to be compressed.
    #[staticmethod]
    fn choose_power(py: Python<'_>, data: Dataset<'_>, seed: u64, control: Control) -> PyResult<Option<Power>> {
        let (data, options) = (data.borrow()?, crate::EmulatorOptions { seed, ..Default::default() });
        let all: Vec<usize> = (0..data.x().rows()).collect();
        let found = control.run(py, |job| job.run(|| power::choose(&data.select(&all)?, &options, job)))?;
        Ok(found.map(|own| (own.power, own.shift, own.noise)))
    }

    /// The channels that the axes of a run show, for outputs that are to be compressed.
    #[staticmethod]
    fn find_channels(py: Python<'_>, shape: Vec<usize>, time_axis: Option<usize>, centre: Vec<f64>, spread: Vec<f64>) -> PyResult<Bound<'_, PyAny>> {
        to_python(py, &crate::Channels::of_shape(&shape, &[time_axis], &centre, &spread))
    }

    fn outgrown_by<'py>(&self, py: Python<'py>, data: Dataset<'py>, control: Control) -> PyResult<Option<Runs<'py>>> {
        let data = data.borrow()?;
        let Some(Joined { x, y, noise_sd, fidelity, failed }) = control.run(py, |_| self.0.outgrown_by(&data))? else { return Ok(None) };
        Ok(Some((to_array(py, x)?, to_array(py, y)?, noise_sd, fidelity, to_array(py, failed)?)))
    }

    /// Some of the outputs that [`Self::outgrown_by`] gave, as the user's.
    fn expanded<'py>(&self, py: Python<'py>, scores: Input<'py>) -> PyResult<Output<'py>> {
        to_array(py, self.0.frame().map.expanded(borrow(&scores)?.copied()))
    }

    /// The variance that the compression leaves at each output that is not masked, after any power.
    #[getter]
    fn left_by_compression(&self) -> Vec<f64> {
        let each = self.0.frame().map.compression().into_iter().flat_map(|own| own.residual.iter().zip(&own.scale));
        each.map(|(mean, scale)| mean * scale * scale).collect()
    }

    fn failure_probability(&self, py: Python<'_>, x: Input<'_>, control: Control) -> PyResult<Vec<f64>> {
        let x = borrow(&x)?;
        control.run(py, |job| self.0.failure_probability(x, job))
    }

    /// The runs that failed, those that lack values, and the fidelities in use.
    #[getter]
    fn census(&self) -> (usize, usize, Vec<i64>) {
        let crate::Emulator { levels, failures } = &self.0;
        let failed = failures.iter().flat_map(|failures| &failures.failed).filter(|&&failed| failed).count();
        let partial = levels.runs().flat_map(|runs| &runs.gaps).filter(|gaps| !gaps.is_empty()).count();
        (failed, partial, levels.level.into_iter().chain(levels.refinements.iter().map(|finer| finer.level)).collect())
    }

    fn gradient<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Output<'py>> {
        let x = borrow(&x)?;
        to_array(py, control.run_targets(py, x.rows(), |job| self.0.gradient(x, job))?)
    }

    fn at_outputs(&self, py: Python<'_>, cells: Vec<usize>, control: Control) -> PyResult<Self> {
        control.run(py, |_| self.0.at_outputs(&cells).map(Self))
    }

    fn importance(&self, py: Python<'_>, control: Control) -> PyResult<Vec<f64>> {
        control.run(py, |job| self.0.importance(job))
    }

    fn suggest(&self, py: Python<'_>, candidates: Input<'_>, count: usize, control: Control) -> PyResult<Vec<usize>> {
        let candidates = borrow(&candidates)?;
        control.run(py, |job| self.0.suggest(candidates, count, job))
    }
});

/// The chance of failing at `targets`, given which of the runs `x` `failed`. All are on the unit cube.
#[pyfunction]
pub(super) fn failure_probability(
    x: Input<'_>,
    failed: Vec<bool>,
    targets: Input<'_>,
    control: Control,
) -> PyResult<Vec<f64>> {
    let (py, x, targets) = (x.py(), borrow(&x)?.copied(), borrow(&targets)?.copied());
    control.run(py, |job| {
        crate::error::ensure!(
            x.rows() == failed.len() && x.cols() == targets.cols(),
            "the runs and targets differ in shape"
        );
        Failures::fit(x, failed, job)?
            .map_or_else(|| Ok(vec![0.0; targets.rows()]), |fit| fit.probability(&targets, job))
    })
}
