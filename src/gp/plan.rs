//! The options of a GP for one output, and the starts, bounds and priors that they give on a data set.

use serde::{Deserialize, Serialize};

use super::fit::Search;
use super::posterior::{Hyper, Posterior, Sample};
use super::prior::Range;
use super::{Fitted, Parameter};
use crate::data::Runs;
use crate::error::ensure;
use crate::kernel::Correlation;
use crate::numeric::newton::Stop;
use crate::{Channels, Dataset, Job, Kernel, Matrix, Result};

/// The options of a GP for one output, global or local.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GpOptions {
    /// The correlation family.
    pub kernel: Kernel,
    /// Fixed at one value or one for each input, or fitted.
    pub lengthscale: Parameter<Vec<f64>>,
    /// Whether a fit gives all inputs one lengthscale.
    pub isotropic: bool,
    /// The noise variance as a share of the process variance.
    pub nugget: Parameter,
    /// Whether inputs go to the unit cube, and the output is centred and scaled.
    pub normalize: bool,
    /// A fit stops when a step is expected to gain less than this in log posterior density.
    pub tolerance: f64,
}

impl Default for GpOptions {
    fn default() -> Self {
        Self {
            kernel: Kernel::Gaussian,
            lengthscale: Parameter::Fitted(Fitted::default()),
            isotropic: false,
            nugget: Parameter::Fixed(1e-12),
            normalize: true,
            tolerance: 1e-11,
        }
    }
}

impl GpOptions {
    /// Checks the options and copies the data. A Student-t variance needs three runs.
    pub(crate) fn runs(&self, data: &Dataset<'_>, job: &Job) -> Result<Runs> {
        self.kernel.validate()?;
        self.nugget.validate_nugget()?;
        ensure!(self.tolerance > 0.0, "tol must be positive, not {}", self.tolerance);
        let y = data.y();
        ensure!(
            y.cols() == 1,
            "this model takes one output, but Y has {}; use Emulator or LaSvdGP",
            y.cols()
        );
        Runs::new(data, self.normalize.then_some(&Channels::Single), 3, job)
    }
}

/// An input of little effect needs a lengthscale far beyond the design's size, where appendix A stops. So a
/// separable fit's upper bound and prior reach this many times further in the squared lengthscale.
const SEPARABLE_STRETCH: f64 = 1e4;

/// Where a fit starts and what it may move.
#[derive(Debug, Clone)]
pub(crate) struct Plan {
    pub start: Hyper,
    pub lengthscale: Option<Range>,
    pub isotropic: bool,
    pub nugget: Option<Range>,
    pub stop: Stop,
}

/// Some of the runs, copied into the shapes that a fit takes.
pub(crate) struct Gathered {
    x: Matrix,
    y: Matrix,
    noise: Vec<f64>,
    within: (f64, f64),
}

impl Gathered {
    pub fn sample(&self) -> Sample<'_> {
        Sample { within: self.within, ..Sample::new(self.x.view(), self.y.view(), &self.noise) }
    }
}

impl Plan {
    pub fn new(options: &GpOptions, runs: &Runs) -> Result<Self> {
        let (frame, kernel) = (&runs.frame, options.kernel);
        let (correlation, lengthscale) = match &options.lengthscale {
            Parameter::Fixed(values) => {
                let (count, positive) = (values.len(), values.iter().all(|&value| value > 1e-100));
                ensure!(
                    count == 1 || count == frame.inputs,
                    "lengthscale needs 1 or {} values, not {count}",
                    frame.inputs
                );
                ensure!(positive, "lengthscale must be positive, not {values:?}");
                let weights = frame.axes.iter().map(|axis| values[axis.column % count].powi(-2)).collect();
                (Correlation { kernel, weights, shares: Vec::new() }, None)
            }
            Parameter::Fitted(fitted) => {
                fitted.validate("lengthscale")?;
                let stretch = if options.normalize && !options.isotropic { SEPARABLE_STRETCH } else { 1.0 };
                let range = Range::of_distances(&runs.x).stretched(stretch).overridden(fitted, 2);
                (Correlation::isotropic(kernel, range.start, runs.x.cols()), Some(range))
            }
        };
        let (nugget, nugget_range) = options.nugget.resolve(|| Range::of_deviations(runs.y.values()));
        let start = Hyper { correlation, nugget, warp: Vec::new() };
        Ok(Self {
            start,
            lengthscale,
            isotropic: options.isotropic,
            nugget: nugget_range,
            stop: Stop { tolerance: options.tolerance, iterations: 100 },
        })
    }

    pub fn search(&self) -> Search<'static> {
        Search {
            lengthscale: self.lengthscale,
            isotropic: self.isotropic,
            nugget: self.nugget,
            warp: &[],
            shortest: &[],
            stop: self.stop,
        }
    }

    /// A fitted nugget learns from the scatter among copies. A fixed one could not account for it.
    pub fn gather(&self, runs: &Runs, rows: impl Iterator<Item = usize>) -> Gathered {
        let rows: Vec<usize> = rows.collect();
        Gathered {
            x: runs.x.select(&rows),
            y: Matrix::from_fn(1, rows.len(), |_, i| runs.y[(rows[i], 0)]),
            noise: runs.noise_weights(rows.iter().copied()),
            within: if self.nugget.is_some() { runs.within(rows.iter().copied()) } else { (0.0, 0.0) },
        }
    }

    /// `ψ/(ν − 2)`: the process variance, widened from a Student-t's squared scale to its variance.
    pub fn student_variance(posterior: &Posterior) -> f64 {
        posterior.squares / (posterior.freedom - 2.0)
    }

    /// The variance of a new run, from `1 − kᵀK⁻¹k`.
    pub fn variance(&self, runs: &Runs, posterior: &Posterior, unexplained: f64) -> f64 {
        let scatter = if self.nugget.is_some() { 0.0 } else { runs.scatter[0] };
        Self::student_variance(posterior) * (unexplained + posterior.diagonal_term()) + scatter
    }
}
