//! Bindings for the multi-output GP.

use pyo3::prelude::*;

use super::bridge::{Control, Input, Output, borrow, from_python, model_class, predict, to_array, to_python};
use super::data::Dataset;
use crate::{Detail, Grid, Job, MatrixRef, Predict, Prediction, Result, Sites};

/// The triple `(space, time, basis)`, each a matrix or `None`.
#[derive(FromPyObject)]
struct Setting<'py>(Option<Input<'py>>, Option<Input<'py>>, Option<Input<'py>>);

impl Setting<'_> {
    fn targets<'a>(&'a self, x: &'a Input<'_>) -> PyResult<Sites<'a>> {
        let optional = |array: &'a Option<Input<'_>>| array.as_ref().map(borrow).transpose();
        let time = self.1.as_ref().map(Input::as_slice).transpose()?;
        Ok(Sites { x: borrow(x)?, grid: Grid { space: optional(&self.0)?, time }, basis: optional(&self.2)? })
    }
}

/// A model that predicts on a chosen grid.
struct OnGrid<'a>(&'a crate::MultiOutputGp, Sites<'a>);

impl Predict for OnGrid<'_> {
    fn predict(&self, x: MatrixRef<'_>, detail: Detail, job: &Job) -> Result<Prediction> {
        self.0.predict_at(Sites { x, ..self.1 }, detail, job)
    }
}

model_class!(MultiOutputGp {
    /// `options` is the pair (options, setting).
    #[staticmethod]
    fn fit<'py>(data: Dataset<'py>, options: (Bound<'py, PyAny>, Setting<'py>), control: Control) -> PyResult<Self> {
        let (py, at, y) = (data.x.py(), options.1.targets(&data.x)?, borrow(&data.y)?);
        let options = from_python(&options.0)?;
        control.run(py, |job| crate::MultiOutputGp::fit_at(at, y, &options, job).map(Self))
    }

    fn predict_at<'py>(&self, x: Input<'py>, setting: Setting<'py>, detail: usize, control: Control) -> PyResult<[Output<'py>; 5]> {
        predict(&OnGrid(&self.0, setting.targets(&x)?), &x, detail, &control)
    }

    fn field_covariance<'py>(&self, x: Input<'py>, setting: Setting<'py>, control: Control) -> PyResult<Output<'py>> {
        let targets = setting.targets(&x)?;
        to_array(x.py(), control.run(x.py(), |job| self.0.field_covariance(targets, job))?)
    }

    fn average_variance<'py>(&self, x: Input<'py>, setting: Setting<'py>, control: Control) -> PyResult<Output<'py>> {
        let targets = setting.targets(&x)?;
        to_array(x.py(), control.run(x.py(), |job| self.0.average_variance(targets, job))?)
    }

    fn log_likelihood<'py>(&self, theta: Input<'py>, with_gradient: bool, control: Control) -> PyResult<Output<'py>> {
        let (py, theta) = (theta.py(), borrow(&theta)?);
        to_array(py, control.run(py, |job| self.0.log_likelihood(theta, with_gradient, job))?)
    }

    fn summary<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.0.summary())
    }

    fn space<'py>(&self, py: Python<'py>) -> PyResult<Option<Output<'py>>> {
        self.0.grid().space.map(|space| to_array(py, space.copied())).transpose()
    }

    fn partitions<'py>(&self, py: Python<'py>) -> PyResult<Vec<(Vec<usize>, Output<'py>)>> {
        self.0.partitions().into_iter().map(|(labels, knots)| Ok((labels, to_array(py, knots)?))).collect()
    }

    fn coefficients<'py>(&self, py: Python<'py>) -> PyResult<Output<'py>> {
        to_array(py, self.0.coefficients())
    }

    fn covariance<'py>(&self, py: Python<'py>, control: Control) -> PyResult<Output<'py>> {
        to_array(py, control.run(py, |job| self.0.covariance(job))?)
    }

    fn parameter_draws<'py>(&self, py: Python<'py>) -> PyResult<Output<'py>> {
        to_array(py, self.0.parameter_draws())
    }

    fn draws<'py>(&self, py: Python<'py>, control: Control) -> PyResult<[Output<'py>; 2]> {
        let draws = control.run(py, |job| self.0.draws(job))?;
        Ok([to_array(py, draws.coefficients)?, to_array(py, draws.covariance)?])
    }
});
