//! What a user chooses.

use serde::{Deserialize, Serialize};

use crate::{Fitted, Kernel, Parameter};

/// The three kinds of coordinate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// An input of the simulator.
    Input,
    /// A coordinate of a place.
    Space,
    /// Time.
    Time,
}

/// A correlation over input, space and time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FieldKernel {
    /// The product of one correlation of this family for each role.
    Separable(Kernel),
    /// Equation 3: exponential, with ranges that stretch with the distance in time.
    Gneiting,
    /// Equation 16: the same, but Gaussian.
    GneitingGaussian,
    /// Equation 17: exponential, with ranges that stretch with the distance between inputs.
    GneitingInput,
    /// Equation 4: input, space and time all interact.
    ThreeWay,
}

/// The basis `h(x)` of the mean `h(x)ᵀB`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trend {
    /// One.
    Constant,
    /// One, and every coordinate.
    Linear,
    /// Values that the caller gives, to the fit and to each prediction.
    Given,
}

/// How the correlation matrix is solved.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Approximation {
    /// Kronecker where it applies; otherwise exact up to 2,000 points, and FSA-Block beyond.
    Auto,
    /// One Cholesky factor of the whole matrix.
    Exact,
    /// A factor for each of input, space and time. Needs a grid and a separable correlation.
    Kronecker,
    /// Low rank through the knots, plus the exact residual within each block.
    Fsa,
}

/// The Metropolis-Hastings sampler of section 3.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sampling {
    /// Independent chains.
    pub n_chains: usize,
    /// Steps of each chain that tune its proposal and are then discarded.
    pub n_burn: usize,
    /// Steps of each chain that are kept.
    pub n_draws: usize,
    /// Predictions are averaged over this many draws. With zero they use the posterior means.
    pub n_averaged: usize,
}

impl Default for Sampling {
    fn default() -> Self {
        Self { n_chains: 4, n_burn: 1000, n_draws: 1500, n_averaged: 0 }
    }
}

/// The options of a [`MultiOutputGp`](crate::MultiOutputGp).
///
/// A list of parameters holds one entry for all, or one for each. The columns of a point are its inputs, then
/// its place, then its time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FieldOptions {
    /// The correlation.
    pub kernel: FieldKernel,
    /// The mean.
    pub trend: Trend,
    /// For scattered points, the role of each column. Empty if all are inputs.
    pub roles: Vec<Role>,
    /// For each column, as a share of its range.
    pub lengthscale: Vec<Parameter>,
    /// For each Kronecker factor; other solvers have one.
    pub nugget: Vec<Parameter>,
    /// The smoothness α in (0, 1] of a nonseparable correlation. Equation 4 has four.
    pub alpha: Vec<Parameter>,
    /// The interaction β in [0, 1]. Equation 4 has four.
    pub beta: Vec<Parameter>,
    /// The three powers γ in (0, 1] of equation 4.
    pub gamma: Vec<Parameter>,
    /// The four scales a of equation 4.
    pub scale: Vec<Parameter>,
    /// The solver.
    pub approximation: Approximation,
    /// The Kronecker factors that use FSA-Block. By default, those of more than 2,000 points.
    pub fsa_factors: Option<Vec<Role>>,
    /// The number of knots that k-means places.
    pub n_knots: usize,
    /// Knots to use in place of those, as points in the user's units.
    pub knots: Option<Vec<Vec<f64>>>,
    /// The number of blocks that k-means makes, before any is split for its size.
    pub n_blocks: Option<usize>,
    /// The most points in a block. By default 256, or twice the average of `n_blocks`; given blocks have no cap.
    pub block_size: Option<usize>,
    /// Blocks to use in place of k-means: a label for each point of the approximated factor.
    pub blocks: Option<Vec<usize>>,
    /// `None` for the posterior mode.
    pub sampling: Option<Sampling>,
    /// The search for the mode stops when a step is expected to gain less than this in log density.
    pub tolerance: f64,
    /// The seed of k-means and of the sampler.
    pub seed: u64,
}

impl Default for FieldOptions {
    fn default() -> Self {
        let fitted = || vec![Parameter::Fitted(Fitted::default())];
        Self {
            kernel: FieldKernel::Separable(Kernel::Gaussian),
            trend: Trend::Constant,
            roles: Vec::new(),
            lengthscale: fitted(),
            nugget: fitted(),
            alpha: fitted(),
            beta: fitted(),
            gamma: fitted(),
            scale: fitted(),
            approximation: Approximation::Auto,
            fsa_factors: None,
            n_knots: 200,
            knots: None,
            n_blocks: None,
            block_size: None,
            blocks: None,
            sampling: None,
            tolerance: 0.002,
            seed: 0,
        }
    }
}

impl FieldOptions {
    pub(super) fn is_separable(&self) -> bool {
        matches!(self.kernel, FieldKernel::Separable(_))
            || self.beta.iter().all(|beta| *beta == Parameter::Fixed(0.0))
    }
}
