//! Predicts with a saved model: `cargo run --release --example predict -- model.dynagp targets.csv`.
//!
//! The targets are rows of comma-separated inputs, with no header. Each gives one row of means.

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use dynagp::ndarray::{Array2, ArrayView1};
use dynagp::{Detail, Job, Model, Predict};

fn read_targets(path: &str, inputs: usize) -> Result<Array2<f64>, Box<dyn Error>> {
    let text = std::fs::read_to_string(path).map_err(|why| format!("{path}: {why}"))?;
    let mut targets = Array2::zeros((0, inputs));
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    for (number, line) in lines.filter(|(_, line)| !line.trim().is_empty()) {
        let wrong = || format!("line {number} of {path} must be {inputs} numbers with commas between them");
        let row: Result<Vec<f64>, _> = line.split(',').map(|cell| cell.trim().parse()).collect();
        targets.push_row(ArrayView1::from(&row.map_err(|_| wrong())?)).map_err(|_| wrong())?;
    }
    Ok(targets)
}

fn run() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [model, targets] = &arguments[..] else { return Err("usage: predict MODEL TARGETS.csv".into()) };

    let model = Model::load(model)?;
    let targets = read_targets(targets, model.input_bounds().len())?;
    let prediction = model.predict_array(targets.view(), Detail::Mean, &Job::default())?;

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
