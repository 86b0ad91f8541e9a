//! Bindings for the emulator of a driven simulator.

use numpy::PyReadonlyArray3;
use pyo3::prelude::*;

use super::bridge::{self, Control, Input, Output, borrow, from_python, stored_class, to_array, to_python};
use super::data::Dataset;
use crate::dynamic::spells::Spell;

type Ends = [f64; 2];

stored_class!(DynamicEmulator {
    #[staticmethod]
    fn fit(data: Dataset<'_>, forcing: PyReadonlyArray3<'_, f64>, options: &Bound<'_, PyAny>, control: Control) -> PyResult<Self> {
        let (py, data, forcing, options) = (options.py(), data.borrow()?, forcing.as_array(), from_python(options)?);
        control.run(py, |job| crate::DynamicEmulator::fit(&data, forcing, &options, job).map(Self))
    }

    /// `forcings` has a flattened forcing in each row: one for all targets, or one for each.
    fn predict<'py>(&self, forcings: Input<'py>, x: Input<'py>, detail: usize, control: Control) -> PyResult<[Output<'py>; 5]> {
        bridge::predict(&self.0.given_each(borrow(&forcings)?)?, &x, detail, &control)
    }

    #[getter]
    fn degrees_of_freedom(&self) -> f64 {
        self.0.spread.freedom
    }

    /// The outputs of a step that no run has.
    #[getter]
    fn absent(&self) -> Vec<usize> {
        self.0.absent.clone()
    }

    /// For each forcing: its least and greatest value in the runs, and its largest change in a step.
    #[getter]
    fn reach<'py>(&self, py: Python<'py>) -> PyResult<Output<'py>> {
        to_array(py, self.0.drive.reach.clone())
    }

    /// For each column of a `forcing` (T, k): the steps of its running mean, the least and the greatest value of that in
    /// the runs, and the same here.
    fn spells(&self, forcing: Input<'_>) -> PyResult<Vec<(usize, Ends, Ends)>> {
        let forcing = borrow(&forcing)?;
        let compared = |(spell, j): (&Spell, usize)| {
            let widened = |[low, high]: [f64; 2], mean: f64| [low.min(mean), high.max(mean)];
            (spell.steps, [spell.low, spell.high], spell.running_mean(forcing.column(j)).fold([spell.start; 2], widened))
        };
        Ok(self.0.drive.spells.iter().zip(0..forcing.cols()).map(compared).collect())
    }

    /// (2, outputs): the least and the greatest value of each output in the runs.
    #[getter]
    fn extremes<'py>(&self, py: Python<'py>) -> PyResult<Output<'py>> {
        let mut extremes = self.0.spread.extremes.transposed();
        extremes.iter_mut().for_each(|end| self.0.frame.scaling().restore(end));
        to_array(py, extremes)
    }

    /// Pairs of a forcing and its delay.
    #[getter]
    fn taps(&self) -> Vec<(usize, usize)> {
        self.0.drive.taps.clone()
    }

    fn report<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, self.0.report())
    }
});
