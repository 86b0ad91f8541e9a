//! The correlation families and their derivatives.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::numeric::TINY;
use crate::numeric::elementary::{Decay, exp, pow};
use crate::numeric::lanes::{Lanes, WIDE};

/// A family of correlations, as a function of the scaled distance `r = √Σⱼ (Δⱼ/ℓⱼ)²`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kernel {
    /// `exp(−r²)`.
    #[default]
    Gaussian,
    /// `(1 + √3 r)·exp(−√3 r)`.
    Matern32,
    /// `(1 + √5 r + 5r²/3)·exp(−√5 r)`.
    Matern52,
    /// `exp(−rᵖ)`, with the power in (0, 2].
    PowerExponential(f64),
}

impl Kernel {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gaussian => "Gaussian",
            Self::Matern32 => "Matérn 3/2",
            Self::Matern52 => "Matérn 5/2",
            Self::PowerExponential(_) => "power-exponential",
        }
    }

    pub(crate) fn validate(self) -> Result<()> {
        if let Self::PowerExponential(power) = self {
            ensure!(power > 0.0 && power <= 2.0, "power must lie in (0, 2], not {power}");
        }
        Ok(())
    }

    /// Every family is a polynomial times `exp(t)`. This is t, at `s = r²`.
    #[inline(always)]
    fn exponent<const F: bool, const W: usize, T: Decay>(self, mut s: Lanes<W, T>) -> Lanes<W, T> {
        match self {
            Self::Gaussian => {}
            Self::Matern32 | Self::Matern52 => {
                let factor = T::rounded(if self == Self::Matern32 { 3.0 } else { 5.0 });
                for l in 0..W {
                    s[l] = capped(factor * s[l]).sqrt();
                }
            }
            Self::PowerExponential(power) => {
                for l in 0..W {
                    s[l] = T::rounded(pow::<F>(s[l].widened(), 0.5 * power));
                }
            }
        }
        s.scaled(T::rounded(-1.0))
    }

    /// The correlation, from s, its [`Self::exponent`] t, and `exp(t)`.
    #[inline(always)]
    fn value<const F: bool, const W: usize, T: Decay>(self, [s, t, decay]: [&Lanes<W, T>; 3]) -> Lanes<W, T> {
        let mut value = *decay;
        match self {
            Self::Gaussian | Self::PowerExponential(_) => {}
            Self::Matern32 => value = value.minus_product::<F>(t, decay),
            Self::Matern52 => {
                let (five, third, one) = (T::rounded(5.0), T::rounded(1.0 / 3.0), T::rounded(1.0));
                for l in 0..W {
                    value[l] = T::fma::<F>(capped(five * s[l]), third, one - t[l]) * decay[l];
                }
            }
        }
        value
    }

    /// Its slope, from the same.
    #[inline(always)]
    fn slope<const W: usize>(self, [s, t, decay]: [&Lanes<W>; 3]) -> Lanes<W> {
        let mut slope = *decay;
        match self {
            Self::Gaussian => {}
            Self::Matern32 => slope = slope.scaled(1.5),
            Self::Matern52 => {
                for l in 0..W {
                    slope[l] = 5.0 / 6.0 * (1.0 - t[l]) * decay[l];
                }
            }
            Self::PowerExponential(power) => {
                for l in 0..W {
                    slope[l] = 0.5 * power * -t[l] * decay[l] / (s[l] + TINY);
                }
            }
        }
        slope
    }

    /// The correlation `k` and its slope `−dk/ds` at `s = r²`.
    #[inline(always)]
    pub(crate) fn evaluate<const F: bool, const W: usize>(self, s: Lanes<W>) -> (Lanes<W>, Lanes<W>) {
        let t = self.exponent::<F, W, f64>(s);
        let mut decay = t;
        for l in 0..W {
            decay[l] = exp::<F>(t[l]);
        }
        (self.value::<F, W, f64>([&s, &t, &decay]), self.slope([&s, &t, &decay]))
    }

    /// [`Self::evaluate`] at each of the `squared` distances.
    #[cfg(feature = "python")]
    pub(crate) fn at_each(self, squared: crate::MatrixRef<'_>) -> [crate::Matrix; 2] {
        let (mut values, mut slopes) = (squared.copied(), squared.copied());
        let both = values.values_mut().chunks_mut(WIDE).zip(slopes.values_mut().chunks_mut(WIDE));
        crate::numeric::simd::dispatch!(F => for (values, slopes) in both {
            let (count, mut s) = (values.len(), Lanes([0.0; WIDE]));
            s.0[..count].copy_from_slice(values);
            let (value, slope) = self.evaluate::<F, WIDE>(s);
            values.copy_from_slice(&value.0[..count]);
            slopes.copy_from_slice(&slope.0[..count]);
        });
        [values, slopes]
    }

    /// Replaces each `s` by its correlation, with the bits of [`Self::evaluate`] but sooner.
    #[inline(always)]
    pub(crate) fn apply<const F: bool, T: Decay>(self, rows: &mut [Lanes<WIDE, T>]) {
        if self == Self::Gaussian {
            for s in rows.iter_mut() {
                *s = s.scaled(T::rounded(-1.0));
            }
            return T::decay::<F, WIDE, 2>(rows);
        }
        for s in rows {
            let t = self.exponent::<F, WIDE, T>(*s);
            let mut decay = [t];
            T::decay::<F, WIDE, 1>(&mut decay);
            *s = self.value::<F, WIDE, T>([s, &t, &decay[0]]);
        }
    }

    /// `k(s/d)` and its first two derivatives in `d`, at `d = 1`.
    pub(crate) fn stretch_derivatives(self, s: f64) -> [f64; 3] {
        let (Lanes([value]), Lanes([slope])) = self.evaluate::<false, 1>(Lanes([s]));
        // s²·d²k/ds², as a multiple of s·slope.
        let bend = match self {
            Self::Gaussian => s,
            Self::Matern32 => 0.5 * (3.0 * s).sqrt(),
            Self::Matern52 => 2.5 * s / (1.0 + (5.0 * s).sqrt()),
            Self::PowerExponential(power) => 1.0 + 0.5 * power * (s.powf(0.5 * power) - 1.0),
        };
        [value, s * slope, s * slope * (bend - 2.0)]
    }
}

/// `exp` stops falling at [`Decay::LEAST_EXPONENT`], so the polynomial beside it must stop growing.
#[inline(always)]
fn capped<T: Decay>(square: T) -> T {
    let most = T::rounded(T::LEAST_EXPONENT * T::LEAST_EXPONENT);
    let square = if square > T::ZERO { square } else { T::ZERO };
    if square < most { square } else { most }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_agree_with_central_differences() {
        for kernel in [Kernel::Gaussian, Kernel::Matern32, Kernel::Matern52, Kernel::PowerExponential(1.3)] {
            assert_eq!(kernel.stretch_derivatives(0.0), [1.0, 0.0, 0.0]);
            for s in [1e-3, 0.2, 1.0, 7.0] {
                let h = 1e-4;
                let [below, at, above] =
                    [1.0 - h, 1.0, 1.0 + h].map(|d| kernel.stretch_derivatives(s / d)[0]);
                let [_, first, second] = kernel.stretch_derivatives(s);
                assert!((first - (above - below) / (2.0 * h)).abs() < 1e-8, "{kernel:?} at {s}");
                assert!((second - (above - 2.0 * at + below) / (h * h)).abs() < 1e-6, "{kernel:?} at {s}");
            }
        }
    }
}
