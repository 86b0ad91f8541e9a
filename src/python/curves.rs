//! Bindings for the SVD-based models.

use pyo3::prelude::*;

use super::bridge::{Control, Input, borrow, model_class, to_python};

model_class!(SvdGp with fit {
    fn components<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.0.components())
    }
});

model_class!(LocalSvdGp with fit {
    fn explain<'py>(&self, py: Python<'py>, x: Input<'py>, control: Control) -> PyResult<Bound<'py, PyAny>> {
        let x = borrow(&x)?;
        to_python(py, &control.run(py, |job| self.0.explain(x, job))?)
    }
});
