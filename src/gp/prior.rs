//! Fixed and fitted parameters, with the default starts, bounds and priors of Gramacy (2016, appendix A).

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::numeric::matrix::Matrix;
use crate::numeric::vectors::{quantile, squared_gap};

/// A parameter is either fixed or fitted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Parameter<T = f64> {
    /// Held at this value.
    Fixed(T),
    /// Set to its posterior mode.
    Fitted(Fitted),
}

/// How to search for a parameter. What is `None` is taken from the data.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fitted {
    /// Where the search starts.
    pub start: Option<f64>,
    /// The lower bound.
    pub low: Option<f64>,
    /// The upper bound.
    pub high: Option<f64>,
    /// Whether the default prior applies. Without it the fit is by maximum likelihood.
    pub prior: bool,
}

impl Default for Fitted {
    fn default() -> Self {
        Self { start: None, low: None, high: None, prior: true }
    }
}

impl Fitted {
    pub(crate) fn validate(&self, name: &str) -> Result<()> {
        let given = [self.low, self.start, self.high].into_iter().flatten();
        ensure!(
            given.clone().all(|v| v > 1e-150 && v < 1e150),
            "the start and bounds of {name} must be positive"
        );
        ensure!(given.is_sorted(), "{name} needs low <= start <= high");
        Ok(())
    }
}

impl Parameter {
    pub(crate) fn validate_nugget(&self) -> Result<()> {
        match self {
            Self::Fixed(nugget) => {
                ensure!(
                    *nugget >= 0.0 && *nugget < 1e30,
                    "nugget must be finite and not negative, not {nugget}"
                );
                Ok(())
            }
            Self::Fitted(fitted) => fitted.validate("nugget"),
        }
    }

    /// The starting value and, if the nugget is fitted, its range. `default` is called only then.
    pub(crate) fn resolve(&self, default: impl FnOnce() -> Range) -> (f64, Option<Range>) {
        match self {
            Self::Fixed(value) => (*value, None),
            Self::Fitted(fitted) => {
                let range = default().overridden(fitted, 1);
                (range.start, Some(range))
            }
        }
    }
}

/// The prior `IG(α/2, β/2)` on a variance. The default, α = β = 0, is the scale-invariant one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct InverseGamma {
    /// Prior degrees of freedom.
    pub alpha: f64,
    /// Prior sum of squares.
    pub beta: f64,
}

/// The 95% quantile of a Gamma distribution of shape 3/2 and rate 1.
const GAMMA_95: f64 = 3.907_363_951_625_589_6;
/// The most runs whose distances set a range, since all their pairs are held.
const MOST_RUNS: usize = 1000;

/// The search range of a positive parameter, and the rate of its Gamma(3/2) prior if it has one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Range {
    pub start: f64,
    pub low: f64,
    pub high: f64,
    pub rate: Option<f64>,
}

impl Range {
    /// For a squared lengthscale, from the squared distances between an even sample of the runs: the start is
    /// their 10% quantile, and the largest is both the upper bound and the prior's 95% quantile.
    pub fn of_distances(x: &Matrix) -> Self {
        let count = x.rows().min(MOST_RUNS);
        let sample: Vec<&[f64]> = (0..count).map(|k| x.row(k * x.rows() / count)).collect();
        let mut distances = Vec::with_capacity(sample.len().pow(2) / 2);
        for (i, a) in sample.iter().enumerate() {
            distances.extend(sample[..i].iter().map(|b| squared_gap(a, b)));
        }
        // Runs that nearly coincide would set a start at which no others are correlated, and no search moves.
        let least = 1e-12 * distances.iter().copied().fold(1e-188, f64::max);
        distances.retain(|&distance| distance > least);
        if distances.is_empty() {
            distances.push(1.0);
        }
        let (least, most) =
            distances.iter().fold((f64::MAX, 0.0), |(low, high), &d| (d.min(low), d.max(high)));
        Self {
            start: quantile(&mut distances, 0.1),
            low: 0.5 * least,
            high: most,
            rate: Some(GAMMA_95 / most),
        }
    }

    /// For a nugget, from the squared deviations of `y` from its mean.
    pub fn of_deviations(y: &[f64]) -> Self {
        let (count, low) = (y.len() as f64, f64::EPSILON.sqrt());
        let mean = y.iter().sum::<f64>() / count;
        let mut squares: Vec<f64> = y.iter().map(|y| (y - mean).powi(2).max(low)).collect();
        let (high, average) =
            (squares.iter().copied().fold(low, f64::max), squares.iter().sum::<f64>() / count);
        Self { start: quantile(&mut squares, 0.025), low, high, rate: Some(GAMMA_95 / average) }
    }

    /// This range with its upper bound and its prior scaled by `factor`.
    pub fn stretched(self, factor: f64) -> Self {
        Self { high: factor * self.high, rate: self.rate.map(|rate| rate / factor), ..self }
    }

    /// This range with what the user chose, raised to `power`: 2 turns lengthscales into their squares.
    pub fn overridden(self, fitted: &Fitted, power: i32) -> Self {
        let [low, start, high] = [fitted.low, fitted.start, fitted.high].map(|v| v.map(|v| v.powi(power)));
        let given = [low, start, high].into_iter().flatten();
        let (low, high) = (
            low.unwrap_or(given.clone().fold(self.low, f64::min)),
            high.unwrap_or(given.fold(self.high, f64::max)),
        );
        let start = start.unwrap_or(self.start).max(low).min(high);
        Self { start, low, high, rate: self.rate.filter(|_| fitted.prior) }
    }

    /// Minus the log prior density at `exp(log)`, up to a constant, and its two derivatives in `log`.
    pub fn penalty(&self, log: f64) -> [f64; 3] {
        self.rate.map_or([0.0; 3], |rate| {
            let pull = rate * log.exp();
            [pull - 0.5 * log, pull - 0.5, pull]
        })
    }
}
