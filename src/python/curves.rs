//! Bindings for the SVD-based models.

use pyo3::prelude::*;

use super::bridge::{Control, Input, borrow, from_python, model_class, to_python};

model_class!(SvdGp {
    #[staticmethod]
    fn fit(py: Python<'_>, x: Input<'_>, y: Input<'_>, options: &Bound<'_, PyAny>, control: Control) -> PyResult<Self> {
        let (x, y, options) = (borrow(&x)?, borrow(&y)?, from_python(options)?);
        control.run(py, |job| crate::SvdGp::fit(x, y, options, job).map(Self))
    }

    fn components<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.0.components())
    }
});

model_class!(LocalSvdGp {
    /// `options` is the triple (sizes, refit_every, curve options).
    #[staticmethod]
    fn fit(py: Python<'_>, x: Input<'_>, y: Input<'_>, options: &Bound<'_, PyAny>, control: Control) -> PyResult<Self> {
        let (x, y, (sizes, refit_every, options)) = (borrow(&x)?, borrow(&y)?, from_python(options)?);
        control.run(py, |job| crate::LocalSvdGp::fit(x, y, sizes, refit_every, options, job).map(Self))
    }

    fn explain<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Bound<'py, PyAny>> {
        let x = borrow(&x)?;
        to_python(py, &control.run(py, |job| self.0.explain(x, job))?)
    }
});
