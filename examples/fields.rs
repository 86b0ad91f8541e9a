//! Fits FSA-Block with a nonseparable correlation to two travelling waves, and predicts between the time steps.
//!
//! Run with `cargo run --release --example fields`.

use dynagp::{Approximation, Detail, FieldKernel, FieldOptions, Grid, Job, Matrix, MultiOutputGp, Targets};

/// Two fields at one time, for a given speed.
fn waves(speed: f64, time: f64) -> [f64; 2] {
    [(speed * time).sin(), (speed * time).cos() * (-0.2 * time).exp()]
}

fn main() -> dynagp::Result<()> {
    let time: Vec<f64> = (0..20).map(|step| 0.25 * f64::from(step)).collect();
    let x = Matrix::from_fn(40, 1, |run, _| 1.0 + run as f64 / 39.0);
    // A run holds its fields cell after cell.
    let y = Matrix::from_fn(40, 2 * time.len(), |run, l| waves(x[(run, 0)], time[l / 2])[l % 2]);

    let job = Job::default();
    let options = FieldOptions {
        kernel: FieldKernel::GneitingGaussian,
        approximation: Approximation::Fsa,
        n_knots: 60,
        block_size: Some(150),
        ..FieldOptions::default()
    };
    let grid = Grid { space: None, time: Some(&time) };
    let model = MultiOutputGp::fit(x.view(), y.view(), grid, None, &options, &job)?;

    let (speed, between) = ([1.234], [2.1]);
    let targets = Targets {
        x: Matrix::new(1, 1, &speed[..])?,
        grid: Grid { time: Some(&between), ..grid },
        basis: None,
    };
    let prediction = model.predict_at(targets, Detail::Variance, &job)?;
    for (field, truth) in waves(speed[0], between[0]).into_iter().enumerate() {
        let (mean, spread) = (prediction.mean[(0, field)], prediction.variance[(0, field)].sqrt());
        println!("field {field}: {mean:.5} ± {spread:.5}, truly {truth:.5}");
        assert!((mean - truth).abs() < 0.01);
    }
    Ok(())
}
