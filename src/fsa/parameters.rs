//! The vector θ: the lengthscales, the nuggets and the shape parameters, with their bounds and priors.

use super::{FieldKernel, FieldOptions};
use crate::error::ensure;
use crate::{Parameter, Result};

/// The standard deviation of the normal prior on the logarithm of a lengthscale or scale.
const PRIOR_SPREAD: f64 = 1.5;

/// What all parameters of one name share.
#[derive(Clone, Copy)]
struct Kind {
    name: &'static str,
    /// Searched in its logarithm; otherwise it lies within [0, 1].
    logarithmic: bool,
    start: f64,
    bounds: (f64, f64),
    /// Whether the prior is log-normal about the start. Otherwise it is flat in the coordinate of the search.
    centred: bool,
}

/// A fitted parameter. Its bounds and prior are in the coordinate of the search.
#[derive(Debug, Clone)]
pub(crate) struct Free {
    pub index: usize,
    pub bounds: (f64, f64),
    /// Whether the user chose the start.
    pub started: bool,
    pub logarithmic: bool,
    pub centre: Option<f64>,
}

impl Free {
    pub fn coordinate(&self, value: f64) -> f64 {
        if self.logarithmic { value.ln() } else { value }.clamp(self.bounds.0, self.bounds.1)
    }

    pub fn value(&self, coordinate: f64) -> f64 {
        if self.logarithmic { coordinate.exp() } else { coordinate }
    }

    /// The log prior density up to a constant, and its slope.
    pub fn log_prior(&self, coordinate: f64) -> (f64, f64) {
        let gap = self.centre.map_or(0.0, |centre| (coordinate - centre) / PRIOR_SPREAD);
        (-0.5 * gap * gap, -gap / PRIOR_SPREAD)
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Parameters {
    /// The name of each entry, and its place among the user's parameters of that name.
    pub names: Vec<(String, usize)>,
    /// The fixed values, and the starts of the others.
    pub start: Vec<f64>,
    pub free: Vec<Free>,
}

impl Parameters {
    /// `columns` lists those of the user's `width` columns that vary. `approximated` has an entry for each factor.
    pub fn new(
        options: &FieldOptions,
        columns: &[usize],
        width: usize,
        approximated: &[bool],
    ) -> Result<Self> {
        let positive = |name, start, bounds| Kind { name, logarithmic: true, start, bounds, centred: true };
        let unit =
            |name, start, low| Kind { name, logarithmic: false, start, bounds: (low, 1.0), centred: false };
        let mut parameters = Self::default();
        // Distances grow with the root of the dimension.
        let lengthscale = positive("lengthscale", 0.4 * (columns.len() as f64).sqrt(), (1e-3, 1e3));
        for &column in columns {
            parameters.push(lengthscale, &options.lengthscale, column, width)?;
        }
        for (index, &is_approximated) in approximated.iter().enumerate() {
            // The residual of FSA-Block is a difference, so it carries more rounding error.
            let bounds = (if is_approximated { 1e-8 } else { 1e-10 }, 1e2);
            let nugget = Kind { centred: false, ..positive("nugget", 1e-3, bounds) };
            parameters.push(nugget, &options.nugget, index, approximated.len())?;
        }
        let counts = match options.kernel {
            FieldKernel::Separable(_) => [0; 4],
            FieldKernel::ThreeWay => [4, 4, 3, 4],
            _ => [1, 1, 0, 0],
        };
        let shapes = [
            (unit("alpha", 0.8, 0.01), &options.alpha),
            (unit("beta", 0.5, 0.0), &options.beta),
            (unit("gamma", 0.8, 0.01), &options.gamma),
            (positive("scale", 1.0, (1e-4, 1e4)), &options.scale),
        ];
        for ((kind, given), count) in shapes.into_iter().zip(counts) {
            (0..count).try_for_each(|index| parameters.push(kind, given, index, count))?;
        }
        Ok(parameters)
    }

    /// Appends entry `index` of the `count` parameters of one kind.
    fn push(&mut self, kind: Kind, given: &[Parameter], index: usize, count: usize) -> Result<()> {
        let name = kind.name;
        ensure!(
            given.len() == 1 || given.len() == count,
            "{name} has {} entries, but this model has {count}; give one for all, or one for each",
            given.len()
        );
        let start = match given[index % given.len()] {
            Parameter::Fixed(value) => check(name, value)?,
            Parameter::Fitted(fitted) => {
                for value in [fitted.low, fitted.high, fitted.start].into_iter().flatten() {
                    check(name, value)?;
                    ensure!(
                        value > 0.0 || !kind.logarithmic,
                        "the start and bounds of {name} must be above 0"
                    );
                }
                let low = fitted.low.unwrap_or(kind.bounds.0.min(0.1 * fitted.high.unwrap_or(f64::INFINITY)));
                let high =
                    fitted.high.unwrap_or(if kind.logarithmic { kind.bounds.1.max(10.0 * low) } else { 1.0 });
                ensure!(low < high, "the bounds of {name} must have low below high, not {low} and {high}");
                self.free.push(Free {
                    index: self.start.len(),
                    bounds: if kind.logarithmic { (low.ln(), high.ln()) } else { (low, high) },
                    started: fitted.start.is_some(),
                    logarithmic: kind.logarithmic,
                    centre: (kind.centred && fitted.prior).then(|| kind.start.ln()),
                });
                fitted.start.unwrap_or(kind.start).clamp(low, high)
            }
        };
        self.names.push((name.into(), index));
        self.start.push(start);
        Ok(())
    }

    /// Fails unless every entry of θ is in its range.
    pub fn check(&self, theta: &[f64]) -> Result<()> {
        self.names.iter().zip(theta).try_for_each(|((name, _), &value)| check(name, value).map(drop))
    }

    /// θ at the given coordinates of the fitted parameters.
    pub fn values(&self, coordinates: &[f64]) -> Vec<f64> {
        let mut values = self.start.clone();
        self.free.iter().zip(coordinates).for_each(|(free, &x)| values[free.index] = free.value(x));
        values
    }

    /// Points to start the search from: longer and shorter lengthscales, with and without noise.
    pub fn starts(&self) -> Vec<Vec<f64>> {
        let start = |(stretch, noise): (f64, f64)| {
            let coordinate = |free: &Free| {
                let factor = match self.names[free.index].0.as_str() {
                    "lengthscale" if !free.started => stretch,
                    "nugget" if !free.started => noise,
                    _ => 1.0,
                };
                free.coordinate(factor * self.start[free.index])
            };
            self.free.iter().map(coordinate).collect()
        };
        let trials = [(1.0, 1.0), (0.3, 1.0), (0.1, 1.0), (3.0, 0.01), (1.0, 100.0), (0.3, 100.0)];
        let mut starts = Vec::new();
        for start in trials.map(start) {
            if !starts.contains(&start) {
                starts.push(start);
            }
        }
        starts
    }
}

fn check(name: &str, value: f64) -> Result<f64> {
    let (inside, range) = match name {
        "beta" => ((0.0..=1.0).contains(&value), "lie in [0, 1]"),
        "alpha" | "gamma" => (value > 0.0 && value <= 1.0, "lie in (0, 1]"),
        "nugget" => ((0.0..=1e30).contains(&value), "be finite and not negative"),
        _ => ((1e-30..=1e30).contains(&value), "be finite and above 0"),
    };
    ensure!(inside, "{name} must {range}, not {value}");
    Ok(value)
}
