//! A use of every public item that 0.3.0 added. Compiling is the test, so nothing here is called.
#![allow(dead_code)]

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};

use dynagp::ndarray::{ArrayView2, ArrayView3};
use dynagp::{
    AnyModel, AtPlaces, Candidate, Dataset, DynamicEmulator, DynamicReport, EmulatorOptions, Given, Job,
    MatrixRef, MeshEmulator, MeshReport, Predict, Result,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

implement!([Clone + Serialize + DeserializeOwned + Into<AnyModel>] DynamicEmulator, MeshEmulator);
implement!([Clone + Default + PartialEq + Serialize + DeserializeOwned] DynamicReport, MeshReport);
implement!([Copy + Predict] AtPlaces<'_>, Given<'_>);

fields! {
    DynamicReport {
        candidates: Vec<Candidate>, held_out: usize, by_time: bool, relative_rmse: f64, noise: f64, longest: usize
    }
    MeshReport { candidates: Vec<Candidate>, held_out: usize, relative_rmse: f64 }
}

fn variants(model: AnyModel) {
    match model {
        AnyModel::DynamicEmulator(model) => drop::<Box<DynamicEmulator>>(model),
        AnyModel::MeshEmulator(model) => drop::<Box<MeshEmulator>>(model),
        _ => {}
    }
}

fn datasets<'a>(data: Dataset<'a>, points: ArrayView2<'_, f64>) -> Result<Dataset<'a>> {
    data.with_points(0_usize, points)?
        .with_log_inputs(&[0_usize])?
        .with_periodic_input(1_usize, 0.0_f64, 1.0_f64)
}

fn driven(
    data: &Dataset<'_>,
    forcings: ArrayView3<'_, f64>,
    forcing: MatrixRef<'_>,
    job: &Job,
) -> Result<()> {
    let model: &DynamicEmulator = &DynamicEmulator::fit(data, forcings, &EmulatorOptions::default(), job)?;
    let _: &DynamicReport = model.report();
    let _: [usize; 3] = [model.forcings(), model.outputs(), model.state_size()];
    let _: Given<'_> = model.given(forcing)?;
    model.start(&[0.0_f64], &mut [0.0_f64])?;
    model.step(&[0.0_f64], &mut [0.0_f64], &mut [0.0_f64])
}

fn meshed<'a>(model: &'a MeshEmulator, places: MatrixRef<'a>) -> Result<AtPlaces<'a>> {
    let _: &MeshReport = model.report();
    let _: [usize; 2] = [model.coordinates(), model.outputs()];
    model.at(places)
}
