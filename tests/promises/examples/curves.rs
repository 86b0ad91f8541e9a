//! Emulates damped oscillations from Rust alone: `cargo run --release --example curves`.

use dynagp::{
    Detail, Emulator, EmulatorOptions, Job, LocalCurveOptions, LocalSvdGp, Matrix, Neighborhood, Predict,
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

fn root_mean(squares: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = squares.len() as f64;
    (squares.sum::<f64>() / count).sqrt()
}

fn main() -> dynagp::Result<()> {
    let (x, targets, job) = (design(0, 120), design(120, 50), Job::default());
    let (y, truth) = (simulate(&x), simulate(&targets));

    let mut options = LocalCurveOptions::default();
    options.sizes = Neighborhood::greedy(20);
    let local = LocalSvdGp::fit(x.view(), y.view(), &options, &job)?;
    let default = Emulator::fit(x.view(), y.view(), &EmulatorOptions::default(), &job)?;
    for (name, model) in [("lasvdGP", &local as &dyn Predict), ("Emulator", &default)] {
        let prediction = model.predict(targets.view(), Detail::Variance, &job)?;
        let error =
            root_mean(prediction.mean.values().iter().zip(truth.values()).map(|(a, b)| (a - b).powi(2)));
        let expected = root_mean(prediction.variance.values().iter().copied());
        println!("{name}: error {error:.1e}, expected {expected:.1e}");
        assert!(error < 0.01);
    }
    Ok(())
}
