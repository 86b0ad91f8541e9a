//! Correlation functions, evaluated between one point and many.
//!
//! Every family is a function of `s = Σⱼ (Δⱼ/ℓⱼ)²`, with a lengthscale `ℓⱼ` for each input.

mod family;
mod points;
pub(crate) mod warp;

pub use family::Kernel;
pub(crate) use points::{Points, squared_distance, weighted_distance};

use crate::numeric::lanes::{Lanes, NARROW, Strip};
use crate::numeric::matrix::Matrix;
use crate::numeric::simd::dispatch;

/// A family together with its lengthscales, held as `weights[j] = 1/ℓⱼ²`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Correlation {
    pub kernel: Kernel,
    pub weights: Vec<f64>,
}

impl Correlation {
    pub fn isotropic(kernel: Kernel, squared_lengthscale: f64, inputs: usize) -> Self {
        Self { kernel, weights: vec![1.0 / squared_lengthscale; inputs] }
    }

    pub fn lengthscales(&self) -> Vec<f64> {
        self.weights.iter().map(|weight| weight.sqrt().recip()).collect()
    }

    /// The correlation of `point` with each point of `panel`.
    #[inline(always)]
    pub fn lanes<const F: bool, const W: usize>(&self, point: &[f64], panel: &[Lanes<W>]) -> Lanes<W> {
        self.kernel.evaluate::<F, W>(weighted_distance::<F, W>(point, panel, &self.weights)).0
    }

    /// The correlation of `point` with each of `points`.
    pub fn row(&self, point: &[f64], points: &Points<NARROW>, out: &mut Vec<f64>) {
        out.clear();
        dispatch!(F => for panel in 0..points.panels() {
            out.extend_from_slice(&*self.lanes::<F, NARROW>(point, points.panel(panel)));
        });
        out.truncate(points.len());
    }

    /// One strip for each row of `points`: its correlation with each point of `panel`.
    pub fn strips(&self, points: &Matrix, panel: &[Strip], out: &mut Vec<Strip>) {
        out.resize(points.rows(), Strip::ZERO);
        dispatch!(F => for (i, strip) in out.iter_mut().enumerate() {
            *strip = self.lanes::<F, _>(points.row(i), panel);
        });
    }
}
