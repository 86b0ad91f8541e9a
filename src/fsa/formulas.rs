//! The nonseparable correlations and their derivatives, for one pair of points.
//!
//! `s` holds the squared scaled distances in input, space and time. Nothing here branches, so that a loop over
//! lanes vectorises.

use crate::numeric::TINY;
use crate::numeric::elementary::{exp, ln};

/// A correlation `ρ`, and the derivatives of `ln ρ` in each `s` and in `N` shape parameters.
pub(crate) struct Slopes<const N: usize> {
    pub value: f64,
    pub distance: [f64; 3],
    pub shape: [f64; N],
}

/// `exp(logarithm)`, where that is the logarithm of a power of `s`, which may be zero.
#[inline(always)]
fn power_of<const F: bool>(s: f64, logarithm: f64) -> f64 {
    let power = exp::<F>(logarithm);
    if s > 0.0 { power } else { 0.0 }
}

/// Equations 3, 16 and 17: `ρ = ψ^−δ · Π exp(−(s/ψ^β)^γ)` with `ψ = 1 + s_driver^α`. The product is over the
/// other roles. It is positive semi-definite if 2δ is at least their dimension (Gneiting, 2002).
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gneiting {
    /// δ.
    pub decay: f64,
    /// γ: a half or one.
    pub power: f64,
}

impl Gneiting {
    /// `−δ ln ψ` and `ψ^−βγ`: all that depends on the driver.
    #[inline(always)]
    pub fn stretch<const F: bool>(&self, s: f64, [alpha, beta]: [f64; 2]) -> (f64, f64) {
        let log_psi = ln::<F>(1.0 + power_of::<F>(s, alpha * ln::<F>(s)));
        (-self.decay * log_psi, exp::<F>(-beta * self.power * log_psi))
    }

    /// Here `s` and the slopes hold the driver first. The shape is α, β.
    #[inline(always)]
    pub fn slopes<const F: bool>(&self, s: [f64; 3], [alpha, beta]: [f64; 2]) -> Slopes<2> {
        let log_s = ln::<F>(s[0]);
        let term = power_of::<F>(s[0], alpha * log_s);
        let log_psi = ln::<F>(1.0 + term);
        let shrink = exp::<F>(-beta * self.power * log_psi);
        let first = shrink * if self.power < 1.0 { s[1].sqrt() } else { s[1] };
        let second = shrink * if self.power < 1.0 { s[2].sqrt() } else { s[2] };
        let by_log_term = (beta * self.power * (first + second) - self.decay) * term / (1.0 + term);
        Slopes {
            value: exp::<F>(-self.decay * log_psi - first - second),
            distance: [
                alpha * by_log_term / (s[0] + TINY),
                -self.power * first / (s[1] + TINY),
                -self.power * second / (s[2] + TINY),
            ],
            shape: [log_s * by_log_term, self.power * log_psi * (first + second)],
        }
    }
}

/// Equation 4: `ρ = Πⱼ ψⱼ^(−βⱼ·dⱼ/2) · Πᵢ exp(−(sᵢ/ψᵢ^βᵢ)^γᵢ)` with `ψⱼ = 1 + aⱼ·xⱼ^αⱼ`, where
/// `x = (s_space/ψ₄^β₄, s_time, s_input, s_time)` and `dⱼ` is the dimension of the role that `ψⱼ` stretches.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ThreeWay {
    /// `dⱼ/2`.
    pub decays: [f64; 4],
}

impl ThreeWay {
    /// The shape is four α, four β, three γ and four a. The slopes of the last are in `ln a`.
    #[inline(always)]
    pub fn slopes<const F: bool>(&self, s: [f64; 3], shape: &[f64; 15]) -> Slopes<15> {
        // The role whose distance each ψ takes.
        const ARGUMENT: [usize; 4] = [1, 2, 0, 2];
        let (alpha, beta, gamma, scale) = (&shape[..4], &shape[4..8], &shape[8..11], &shape[11..]);
        let log_s = [ln::<F>(s[0]), ln::<F>(s[1]), ln::<F>(s[2])];
        let (mut log_x, mut term, mut log_psi) = ([0.0; 4], [0.0; 4], [0.0; 4]);
        let mut exponent = 0.0;
        for j in (0..4).rev() {
            log_x[j] = log_s[ARGUMENT[j]] - if j == 0 { beta[3] * log_psi[3] } else { 0.0 };
            term[j] = scale[j] * power_of::<F>(s[ARGUMENT[j]], alpha[j] * log_x[j]);
            log_psi[j] = ln::<F>(1.0 + term[j]);
            exponent -= self.decays[j] * beta[j] * log_psi[j];
        }
        // Reverse differentiation; `by_stretch[j]` is the slope in βⱼ·ln ψⱼ.
        let (mut by_log_s, mut by_stretch, mut by_shape) = ([0.0; 3], [0.0; 4], [0.0; 15]);
        for i in 0..3 {
            let log_stretched = log_s[i] - beta[i] * log_psi[i];
            let power = power_of::<F>(s[i], gamma[i] * log_stretched);
            exponent -= power;
            (by_log_s[i], by_stretch[i]) = (-gamma[i] * power, gamma[i] * power);
            by_shape[8 + i] = -power * log_stretched;
        }
        for j in 0..4 {
            let slope = by_stretch[j] - self.decays[j];
            let by_log_term = slope * beta[j] * term[j] / (1.0 + term[j]);
            by_shape[j] = by_log_term * log_x[j];
            by_shape[4 + j] = slope * log_psi[j];
            by_shape[11 + j] = by_log_term;
            by_log_s[ARGUMENT[j]] += alpha[j] * by_log_term;
            if j == 0 {
                by_stretch[3] = -alpha[0] * by_log_term;
            }
        }
        let distance =
            [by_log_s[0] / (s[0] + TINY), by_log_s[1] / (s[1] + TINY), by_log_s[2] / (s[2] + TINY)];
        Slopes { value: exp::<F>(exponent), distance, shape: by_shape }
    }
}
