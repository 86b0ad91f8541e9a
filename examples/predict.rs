//! Predicts with a saved model: `cargo run --release --example predict -- model.dynagp targets.csv`.
//!
//! The targets are rows of comma-separated inputs, with no header. Each gives one row of means. A driven model needs
//! a third file, with a row of forcings for each step; and a model of meshes one with a row of coordinates for each place.

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use dynagp::ndarray::{Array2, ArrayView1};
use dynagp::{AnyModel, Detail, Job, Matrix, Model, Predict};

fn read_rows(path: &str, width: usize) -> Result<Array2<f64>, Box<dyn Error>> {
    let text = std::fs::read_to_string(path).map_err(|why| format!("{path}: {why}"))?;
    let mut rows = Array2::zeros((0, width));
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    for (number, line) in lines.filter(|(_, line)| !line.trim().is_empty()) {
        let wrong = || format!("line {number} of {path} must be {width} numbers with commas between them");
        let row: Result<Vec<f64>, _> = line.split(',').map(|cell| cell.trim().parse()).collect();
        rows.push_row(ArrayView1::from(&row.map_err(|_| wrong())?)).map_err(|_| wrong())?;
    }
    Ok(rows)
}

fn run() -> Result<(), Box<dyn Error>> {
    const USAGE: &str = "usage: predict MODEL TARGETS.csv, and then FORCING.csv for a driven model or PLACES.csv for one of meshes";
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [model, targets, given @ ..] = &arguments[..] else { return Err(USAGE.into()) };

    let model = Model::load(model)?;
    let targets = match model.input_bounds().len() {
        0 => Array2::zeros((1, 0)),
        inputs => read_rows(targets, inputs)?,
    };
    let predict = |model: &dyn Predict| model.predict_array(targets.view(), Detail::Mean, &Job::default());
    let prediction = match (model.fitted(), given) {
        (AnyModel::DynamicEmulator(driven), [path]) => {
            let forcing = Matrix::from(read_rows(path, driven.forcings())?.view());
            predict(&driven.given(forcing.view())?)?
        }
        (AnyModel::MeshEmulator(meshed), [path]) => {
            let places = Matrix::from(read_rows(path, meshed.coordinates())?.view());
            predict(&meshed.at(places.view())?)?
        }
        (AnyModel::DynamicEmulator(_) | AnyModel::MeshEmulator(_), _) | (_, [_, ..]) => {
            return Err(USAGE.into());
        }
        (_, []) => predict(&model)?,
    };

    let mut out = BufWriter::new(io::stdout().lock());
    for row in prediction.mean.rows() {
        writeln!(out, "{}", row.iter().map(|mean| format!("{mean:?}")).collect::<Vec<_>>().join(","))?;
    }
    Ok(out.flush()?)
}

fn main() -> ExitCode {
    run().map_or_else(
        |why| {
            eprintln!("{why}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
