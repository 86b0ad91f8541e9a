//! Trains one network by SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariances.
//!
//! On regression without noise this reaches errors that plain Adam needs many times the steps for.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use crate::numeric::dense::eigen;
use crate::numeric::random::Random;
use crate::numeric::simd::dispatch;
use crate::{Job, Matrix, Result};

pub(super) const REPORT_EVERY: usize = 500;
const REFRESH_EVERY: usize = 50;
const BATCH: usize = 256;
const RATE: f32 = 0.012;
const WEIGHT_DECAY: f32 = 0.01;
/// How slowly the mean and the mean square of the gradient forget.
const MEMORY: [f32; 2] = [0.95, 0.99];

/// The training set in single precision, a run in each column.
pub(super) struct Data {
    inputs: Mat<f32>,
    outputs: Mat<f32>,
    weights: Vec<f32>,
}

impl Data {
    pub fn new(inputs: &Matrix, outputs: &Matrix, output_scale: f64, weights: &[f64]) -> Self {
        Self {
            inputs: Mat::from_fn(inputs.cols(), inputs.rows(), |j, i| inputs[(i, j)] as f32),
            outputs: Mat::from_fn(outputs.cols(), outputs.rows(), |c, i| {
                (output_scale * outputs[(i, c)]) as f32
            }),
            weights: weights.iter().map(|&weight| weight as f32).collect(),
        }
    }
}

/// One layer and its optimiser. Activations have a run in each row, and a last column of ones for the bias.
struct Layer {
    /// (outputs, inputs + 1), as are the gradient, its two moments and the scratch.
    weights: Mat<f32>,
    gradient: Mat<f32>,
    moments: [Mat<f32>; 2],
    scratch: Mat<f32>,
    /// Running sums of `G·Gᵀ` and `Gᵀ·G`, and their eigenvectors. The moments are held in that basis.
    covariances: [Mat<f32>; 2],
    bases: [Mat<f32>; 2],
    input: Mat<f32>,
    /// The layer's output before the activation, and later the loss's gradient in it.
    error: Mat<f32>,
    /// The activation's derivative.
    slope: Mat<f32>,
}

fn set_product(out: &mut Mat<f32>, a: MatRef<'_, f32>, b: MatRef<'_, f32>) {
    matmul(out.as_mut(), Accum::Replace, a, b, 1.0, Par::Seq);
}

impl Layer {
    fn new(inputs: usize, outputs: usize, spread: f64, random: &mut Random) -> Self {
        let (zeros, sides) = (Mat::zeros(outputs, inputs + 1), [outputs, inputs + 1]);
        let spread = spread * (2.0 / inputs as f64).sqrt();
        Self {
            weights: Mat::from_fn(outputs, inputs + 1, |_, j| {
                if j < inputs { (spread * random.normal()) as f32 } else { 0.0 }
            }),
            gradient: zeros.clone(),
            moments: [zeros.clone(), zeros.clone()],
            scratch: zeros,
            covariances: sides.map(|n| Mat::zeros(n, n)),
            bases: sides.map(|n| Mat::identity(n, n)),
            input: Mat::ones(BATCH, inputs + 1),
            error: Mat::zeros(BATCH, outputs),
            slope: Mat::zeros(BATCH, outputs),
        }
    }

    /// Turns the bases to the present eigenvectors, and the mean gradient with them.
    fn refresh_bases(&mut self) -> Result<()> {
        set_product(&mut self.scratch, self.bases[0].as_ref(), self.moments[0].as_ref());
        set_product(&mut self.moments[0], self.scratch.as_ref(), self.bases[1].transpose());
        for (basis, covariance) in self.bases.iter_mut().zip(&mut self.covariances) {
            let n = basis.nrows();
            let vectors = eigen(&Matrix::from_fn(n, n, |i, j| f64::from(covariance[(i, j)])))?.1;
            *basis = Mat::from_fn(n, n, |i, j| vectors[(j, i)] as f32);
            *covariance *= faer::Scale(0.6);
        }
        set_product(&mut self.scratch, self.bases[0].transpose(), self.moments[0].as_ref());
        set_product(&mut self.moments[0], self.scratch.as_ref(), self.bases[1].as_ref());
        Ok(())
    }

    /// Moves the weights along `self.gradient`, at step number `step`, counted from one.
    fn update(&mut self, step: usize, rate: f32) -> Result<()> {
        if step % 2 == 1 {
            let g = self.gradient.as_ref();
            matmul(self.covariances[0].as_mut(), Accum::Add, g, g.transpose(), 1.0, Par::Seq);
            matmul(self.covariances[1].as_mut(), Accum::Add, g.transpose(), g, 1.0, Par::Seq);
        }
        if step % REFRESH_EVERY == 1 {
            self.refresh_bases()?;
        }
        set_product(&mut self.scratch, self.bases[0].transpose(), self.gradient.as_ref());
        set_product(&mut self.gradient, self.scratch.as_ref(), self.bases[1].as_ref());
        let [first, second] = &mut self.moments;
        dispatch!(F => for j in 0..self.gradient.ncols() {
            let moments = first.col_as_slice_mut(j).iter_mut().zip(second.col_as_slice_mut(j));
            for (g, (mean, square)) in self.gradient.col_as_slice_mut(j).iter_mut().zip(moments) {
                *mean += (1.0 - MEMORY[0]) * (*g - *mean);
                *square += (1.0 - MEMORY[1]) * (*g * *g + 1e-24 - *square);
                *g = *mean / square.sqrt();
            }
        });
        set_product(&mut self.scratch, self.bases[0].as_ref(), self.gradient.as_ref());
        let unbias = (1.0 - MEMORY[1].powi(step as i32)).sqrt() / (1.0 - MEMORY[0].powi(step as i32));
        self.weights *= faer::Scale(1.0 - rate * WEIGHT_DECAY);
        matmul(
            self.weights.as_mut(),
            Accum::Add,
            &self.scratch,
            self.bases[1].transpose(),
            -rate * unbias,
            Par::Seq,
        );
        Ok(())
    }
}

/// Trains a network whose layers have these `sizes`, and returns each layer's (outputs, inputs + 1) weights.
pub(super) fn train(
    data: &Data,
    sizes: &[usize],
    steps: usize,
    mut random: Random,
    job: &Job,
) -> Result<Vec<Matrix>> {
    let last = sizes.len() - 2;
    let mut layers: Vec<Layer> = (0..=last)
        .map(|k| Layer::new(sizes[k], sizes[k + 1], if k == last { 0.1 } else { 1.0 }, &mut random))
        .collect();
    let mut batch = [0; BATCH];
    for step in 1..=steps {
        job.advance(usize::from(step % REPORT_EVERY == 0))?;
        for (b, run) in batch.iter_mut().enumerate() {
            *run = random.below(data.weights.len());
            data.inputs
                .col_as_slice(*run)
                .iter()
                .enumerate()
                .for_each(|(j, &value)| layers[0].input[(b, j)] = value);
        }
        for k in 0..=last {
            let (layer, later) = layers[k..].split_at_mut(1);
            let Layer { error, input, weights, slope, .. } = &mut layer[0];
            set_product(error, input.as_ref(), weights.transpose());
            if let Some(next) = later.first_mut() {
                activate(error, &mut next.input, slope);
            }
        }
        for c in 0..sizes[last + 1] {
            for (error, &run) in layers[last].error.col_as_slice_mut(c).iter_mut().zip(&batch) {
                *error = data.weights[run] * (*error - data.outputs[(c, run)]);
            }
        }
        // A short warm-up, then a straight fall to zero.
        let rate = RATE * (step as f32 / 100.0).min(1.0) * (1.0 - step as f32 / steps as f32);
        for k in (0..=last).rev() {
            let (earlier, layer) = layers.split_at_mut(k);
            let layer = &mut layer[0];
            set_product(&mut layer.gradient, layer.error.transpose(), layer.input.as_ref());
            if let Some(Layer { error, slope, .. }) = earlier.last_mut() {
                set_product(error, layer.error.as_ref(), layer.weights.subcols(0, sizes[k]));
                dispatch!(F => for j in 0..sizes[k] {
                    error.col_as_slice_mut(j).iter_mut().zip(slope.col_as_slice(j)).for_each(|(e, slope)| *e *= slope);
                });
            }
            layer.update(step, rate)?;
        }
    }
    let widen = |Layer { weights, .. }: &Layer| {
        Matrix::from_fn(weights.nrows(), weights.ncols(), |i, j| weights[(i, j)].into())
    };
    Ok(layers.iter().map(widen).collect())
}

/// `z·σ(z)` and its derivative, with the logistic function σ.
fn activate(z: &Mat<f32>, values: &mut Mat<f32>, slopes: &mut Mat<f32>) {
    dispatch!(F => for j in 0..z.ncols() {
        let outputs = values.col_as_slice_mut(j).iter_mut().zip(slopes.col_as_slice_mut(j));
        for (&z, (value, slope)) in z.col_as_slice(j).iter().zip(outputs) {
            let gate = 1.0 / (1.0 + crate::numeric::elementary::exp_single::<F>(-z));
            *value = z * gate;
            *slope = gate + z * gate * (1.0 - gate);
        }
    });
}
