//! The extension module `dynagp._core`: conversions only.
//!
//! Options arrive, and small reports leave, as nested dictionaries in the shape of the crate's own
//! types. Arrays must be C-ordered `float64`; the Python layer sees to that.

mod bridge;
mod curves;
mod data;
mod dynamic;
mod emulator;
mod fields;
mod files;
mod mesh;
mod scalar;

use pyo3::prelude::*;

use crate::numeric::simd::Isa;

/// The vector instruction sets that this CPU offers, and the one in use.
#[pyfunction]
fn instruction_sets() -> (Vec<&'static str>, &'static str) {
    (Isa::available().into_iter().map(Isa::name).collect(), Isa::current().name())
}

/// The number of threads that `n_jobs=None` gives.
#[pyfunction]
fn default_threads() -> usize {
    crate::parallel::default_threads()
}

/// For each output, the size of its channel, from every output's mean and standard deviation.
#[pyfunction]
fn channel_scales(channels: &Bound<'_, PyAny>, centre: Vec<f64>, spread: Vec<f64>) -> PyResult<Vec<f64>> {
    if centre.len() != spread.len() {
        return Err(crate::Error::Invalid("each output needs a mean and a spread".into()).into());
    }
    Ok(bridge::from_python::<crate::Channels>(channels)?.scales(&centre, &spread)?)
}

/// The correlations of a `kernel` at the `squared` distances s, and their slopes −dk/ds.
#[pyfunction]
fn correlations<'py>(
    kernel: &Bound<'py, PyAny>,
    squared: bridge::Input<'py>,
) -> PyResult<[bridge::Output<'py>; 2]> {
    let (py, kernel) = (kernel.py(), bridge::from_python::<crate::Kernel>(kernel)?);
    let [values, slopes] = kernel.at_each(bridge::borrow(&squared)?);
    Ok([bridge::to_array(py, values)?, bridge::to_array(py, slopes)?])
}

#[pymodule]
mod _core {
    #[pymodule_export]
    use super::curves::{LocalSvdGp, SvdGp};
    #[pymodule_export]
    use super::data::find_mask;
    #[pymodule_export]
    use super::dynamic::DynamicEmulator;
    #[pymodule_export]
    use super::emulator::{Emulator, failure_probability};
    #[pymodule_export]
    use super::fields::MultiOutputGp;
    #[pymodule_export]
    use super::files::load;
    #[pymodule_export]
    use super::mesh::MeshEmulator;
    #[pymodule_export]
    use super::scalar::{Gp, LocalGp};
    #[pymodule_export]
    use super::{channel_scales, correlations, default_threads, instruction_sets};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_init]
    fn init(_module: &pyo3::Bound<'_, pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        // `Control::run` reports a panic as an exception, so it is not printed as well.
        if std::env::var_os("RUST_BACKTRACE").is_none() {
            std::panic::set_hook(Box::new(|_| {}));
        }
        Ok(())
    }
}
