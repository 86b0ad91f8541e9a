//! Bindings for the models of one output.

use pyo3::prelude::*;

use super::bridge::{Control, Input, Output, borrow, model_class, to_array, to_python};

model_class!(Gp with fit {
    fn gradient<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Output<'py>> {
        let x = borrow(&x)?;
        to_array(py, control.run_targets(py, x.rows(), |job| self.0.gradient(x, job))?)
    }

    fn summary<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.0.summary())
    }

    fn joint_covariance<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Output<'py>> {
        let x = borrow(&x)?;
        to_array(py, control.run(py, |job| self.0.joint_covariance(x, job))?)
    }

    fn leave_one_out<'py>(&self, py: Python<'py>, control: Control) -> PyResult<(Vec<usize>, Output<'py>, Output<'py>)> {
        let (rows, prediction) = control.run(py, |job| self.0.leave_one_out(job))?;
        Ok((rows, to_array(py, prediction.mean)?, to_array(py, prediction.variance)?))
    }

    fn with_runs(&self, py: Python<'_>, x: Input<'_>, y: Input<'_>, control: Control) -> PyResult<Self> {
        let (x, y) = (borrow(&x)?, borrow(&y)?);
        control.run(py, |job| self.0.with_runs(x, y, job).map(Self))
    }
});

model_class!(LocalGp with fit {
    fn explain<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Bound<'py, PyAny>> {
        let x = borrow(&x)?;
        to_python(py, &control.run(py, |job| self.0.explain(x, job))?)
    }
});
