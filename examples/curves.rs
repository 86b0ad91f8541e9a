//! Emulates damped oscillations from Rust alone: `cargo run --release --example curves`.

use dynagp::{
    CurveOptions, Detail, Emulator, EmulatorOptions, Job, LocalSvdGp, Matrix, Neighborhood, Predict,
};

const STEPS: usize = 100;

/// An even spread of (damping, frequency) pairs, from an additive recurrence.
fn design(first: usize, runs: usize) -> Matrix {
    let (low, span, stride) = ([0.5, 4.0], [2.5, 8.0], [0.754_877_666, 0.569_840_291]);
    Matrix::from_fn(runs, 2, |run, j| low[j] + span[j] * ((first + run) as f64 * stride[j]).fract())
}

fn simulate(x: &Matrix) -> Matrix {
    Matrix::from_fn(x.rows(), STEPS, |run, step| {
        let time = step as f64 / STEPS as f64;
        (-x[(run, 0)] * time).exp() * (x[(run, 1)] * time).cos()
    })
}

fn main() -> dynagp::Result<()> {
    let (x, targets, job) = (design(0, 400), design(400, 200), Job::default());
    let (y, truth) = (simulate(&x), simulate(&targets));

    let local =
        LocalSvdGp::fit(x.view(), y.view(), Neighborhood::greedy(30), 5, CurveOptions::default(), &job)?;
    let default = Emulator::fit(x.view(), y.view(), &[], EmulatorOptions::default(), &job)?;
    for (name, model) in [("lasvdGP", &local as &dyn Predict), ("Emulator", &default)] {
        let prediction = model.predict(targets.view(), Detail::Variance, &job)?;
        let mean_of = |sum: f64| (sum / truth.values().len() as f64).sqrt();
        let error =
            mean_of(prediction.mean.values().iter().zip(truth.values()).map(|(a, b)| (a - b).powi(2)).sum());
        println!(
            "{name}: error {error:.1e}, predicted {:.1e}",
            mean_of(prediction.variance.values().iter().sum())
        );
    }
    Ok(())
}
