//! Bindings for the default model.

use pyo3::prelude::*;

use super::bridge::{Control, Input, Output, borrow, from_python, model_class, to_array, to_python};

model_class!(Emulator {
    /// `options` is the pair (each run's noise level or an empty list, emulator options).
    #[staticmethod]
    fn fit(py: Python<'_>, x: Input<'_>, y: Input<'_>, options: &Bound<'_, PyAny>, control: Control) -> PyResult<Self> {
        let (x, y, (noise_sd, options)): (_, _, (Vec<f64>, _)) = (borrow(&x)?, borrow(&y)?, from_python(options)?);
        control.run(py, |job| crate::Emulator::fit_with_noise(x, y, &noise_sd, &options, job).map(Self))
    }

    fn report<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, self.0.report())
    }

    fn with_runs(&self, py: Python<'_>, x: Input<'_>, y: Input<'_>, noise_sd: Vec<f64>, control: Control) -> PyResult<Self> {
        let (x, y) = (borrow(&x)?, borrow(&y)?);
        control.run(py, |job| self.0.with_runs(x, y, &noise_sd, job).map(Self))
    }

    fn gradient<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Output<'py>> {
        let x = borrow(&x)?;
        to_array(py, control.run(py, |job| self.0.gradient(x, job))?)
    }

    fn importance(&self, py: Python<'_>, control: Control) -> PyResult<Vec<f64>> {
        control.run(py, |job| self.0.importance(job))
    }

    fn suggest(&self, py: Python<'_>, candidates: Input<'_>, count: usize, control: Control) -> PyResult<Vec<usize>> {
        let candidates = borrow(&candidates)?;
        control.run(py, |job| self.0.suggest(candidates, count, job))
    }
});
