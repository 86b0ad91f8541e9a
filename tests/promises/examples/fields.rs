//! Fits FSA-Block with a nonseparable correlation to two travelling waves, and predicts between the time steps.
//!
//! Run with `cargo run --release --example fields`.

use dynagp::{Approximation, Detail, FieldKernel, FieldOptions, Job, Matrix, MultiOutputGp, Sites};

/// Two fields at one time, for a given speed.
fn waves(speed: f64, time: f64) -> [f64; 2] {
    [(speed * time).sin(), (speed * time).cos() * (-0.2 * time).exp()]
}

fn main() -> dynagp::Result<()> {
    let time: Vec<f64> = (0..20).map(|step| 0.25 * f64::from(step)).collect();
    let x = Matrix::from_fn(15, 1, |run, _| 1.0 + run as f64 / 14.0);
    // A run holds its fields cell after cell.
    let y = Matrix::from_fn(15, 2 * time.len(), |run, l| waves(x[(run, 0)], time[l / 2])[l % 2]);

    let job = Job::default();
    let mut options = FieldOptions::default();
    options.kernel = FieldKernel::GneitingGaussian;
    options.approximation = Approximation::Fsa;
    options.n_knots = 30;
    options.block_size = Some(80);
    let model = MultiOutputGp::fit_at(Sites::new(x.view()).at_times(&time), y.view(), &options, &job)?;

    let (speed, between) = ([1.234], [2.1]);
    let targets = Sites::new(Matrix::new(1, 1, &speed[..])?).at_times(&between);
    let prediction = model.predict_at(targets, Detail::Variance, &job)?;
    for (field, truth) in waves(speed[0], between[0]).into_iter().enumerate() {
        let (mean, spread) = (prediction.mean[(0, field)], prediction.variance[(0, field)].sqrt());
        println!("field {field}: {mean:.5} ± {spread:.5}, truly {truth:.5}");
        assert!((mean - truth).abs() < 0.01);
    }
    Ok(())
}
