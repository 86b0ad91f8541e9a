//! Every number that shapes a fit and that no run decides. A number that shapes a prediction is copied into the model.
//!
//! With the feature `ablation`, the JSON object in the variable `DYNAGP_TUNING` replaces any of them.

use crate::Neighborhood;
use crate::network::Schedule;
use crate::tuning::tuning;

tuning! {
    "DYNAGP_TUNING";

    // Budgets, which bound time and memory. What exceeds one is done on a subset.

    /// Fewer runs, or groups of them, leave nothing to judge by.
    least_runs: usize = 5,
    /// The points behind a mean, a median or a rough fit. A multiple of the lanes of a strip.
    sample: usize = 256,
    /// The runs of a matrix that is factored many times, as in a fit of hyperparameters.
    tuning_runs: usize = 800,
    /// The runs of a matrix that is decomposed or solved at every target; and the most that are held out.
    dense_runs: usize = 1200,
    /// The runs of an exact GP.
    exact_runs: usize = 2500,
    /// The runs behind a basis, and those whose errors a model keeps.
    many_runs: usize = 10_000,
    /// The runs that a trend is trained on. The local GP sees them all.
    trend_runs: usize = 200_000,
    /// The values behind a regression or a quantile, those that are worked on at once, and those that are kept.
    sampled_values: usize = 40_000,
    piece_values: usize = 5_000_000,
    kept_values: usize = 20_000_000,
    /// The components that a fit of hyperparameters looks at. Later ones are small.
    leading: usize = 8,
    /// The nearest runs that speak for a point, and the nearest outputs that speak for a gap.
    neighbors: usize = 32,
    /// A smaller share of a range or of a variance than this is rounding, which forgives single precision.
    negligible: f64 = 1e-6,

    // Preparation.

    /// Squared lengthscales to start from: a short one with no noise and a long one with much can both be optima.
    short_scale: f64 = 0.02,
    long_scale: f64 = 0.5,
    /// An input with fewer levels, or an axis of a run with fewer steps, does not show what lies between them.
    few_steps: usize = crate::data::outputs::FEW_STEPS,
    /// From three levels to this many, they show that an input bends, but hardly how.
    coarse_levels: usize = 4,
    /// Below this ratio of squared errors, the Gaussian kernel to a Matérn one, a simulator counts as smooth.
    smooth: f64 = 0.25,
    /// Then its lengthscale is at least this many coarse levels, where a GP is close to the polynomial through them.
    stiff: f64 = 5.0,
    /// Neighbours along an ordered axis differ by less than this share of what any two steps do, in mean square.
    ordered: f64 = 0.5,
    /// An estimated noise variance counts within this factor of the usual one.
    noise_range: f64 = 30.0,

    // The design.

    /// The spaces between levels matter if they raise the mean variance over the box by this factor.
    level_excess: f64 = 1.1,
    /// Runs are as hard as targets if the log of their variance is lower by less than this. A hypercube has 0.1.
    easier: f64 = 0.5,
    /// Among n random runs, chance alone makes that difference up to about this over √n.
    chance: f64 = 4.0,
    /// A test that is too hard counts this much as one that is too easy, since it errs on the safe side.
    harder: f64 = 0.5,
    /// No group may hold more than this share of the runs, so that some are left to learn from.
    largest_group: f64 = 0.7,
    /// Of groups that are balls, as multiples of a typical target's distance to a run. The first gathers near copies.
    radii: [f64; 7] = [0.03, 0.25, 0.5, 0.8, 1.2, 1.8, 2.7],
    /// An input has a resting value if this share of the runs have it.
    resting: f64 = 0.3,
    /// An unseen interaction's variance, as a share of that of the product of its two effects.
    interaction: f64 = 0.4,

    // The judge.

    /// Each fold costs a network, and six of them share two or three cores evenly.
    folds: usize = 6,
    /// A gain is clear if it exceeds this many of its standard errors.
    standard_errors: f64 = 1.0,
    /// The share of the score, or of the blend, for which a model may be slower or harder to explain.
    worth: f64 = 0.05,
    /// Bootstrap samples of the held-out groups. Ten then lie beyond either end of a 90% range.
    resamples: usize = 200,
    /// Errors within this factor of each other may differ by luck alone.
    luck: f64 = 2.0,

    // The candidates.

    /// Below this error an exact GP has nothing to gain but rounding; and on a coarse grid, nothing that runs can judge.
    rounding: f64 = 1e-5,
    between_levels: f64 = 3e-3,
    /// The most groups of components with scales of their own, and the directions that serve as extra inputs.
    groups: usize = 10,
    directions: usize = 2,
    /// Of a low-rank GP on 100,000 runs.
    knots: usize = 1000,
    /// Of a local GP on a residual, unless one of `neighbors` runs does as well.
    correction: Neighborhood = Neighborhood { n_neighbors: 48, n_start: 8, n_candidates: 192 },
    /// Networks are trained in single precision, and do not get below this error.
    network_floor: f64 = 2e-4,
    /// The networks of a trend, whose mean evens out the luck of their starts; and the most patches.
    copies: usize = 3,
    /// The principal components that stand for a hidden layer in a search for neighbours, or for many channels.
    features: usize = 16,
    /// Networks of the inputs alone. A trend has as many components as their last layer can span.
    trend_depth: usize = 4,
    trend_width: usize = 64,
    trend_schedule: Schedule =
        Schedule { steps: 10_000, batch: 256, rate: 0.015, weight_decay: 0.01, betas: [0.95, 0.99], refresh: 20 },
    /// Field networks are deep and narrow: for the same time, depth gains more than width.
    field_depth: usize = 6,
    field_width: usize = 32,
    /// The steps are those of all the networks of a field together.
    field_schedule: Schedule =
        Schedule { steps: 40_000, batch: 128, rate: 0.017, weight_decay: 0.002, betas: [0.97, 0.97], refresh: 8 },
    /// The steps of one network in a trial, and the fewest in which it learns anything that a GP lacks.
    trial_steps: usize = 2500,
    fewest_steps: usize = 300,
    /// A network that has learnt already goes on at this share of the rate. All of it would shake out what it knows.
    later_rate: f32 = 0.3,
    /// Places span ± this, for the runs and for their departures from the mean run, which are sharper.
    place_spans: [f64; 2] = [1.2, 3.0],
    /// An input spans this much. A network that starts smooth in the inputs stays so between the runs.
    input_span: f64 = 0.6,
    /// Hidden layers start this far below the size that keeps the signal, and so nearly linear.
    smooth_start: f64 = 0.6,
    /// The mean of networks is never credited with less than this share of one's squared error.
    least_share: f64 = 0.35,

    // The spread. The figures for untested places were set on the designs of `benches/designs.py`.

    /// The prior mean and the range of each covariate's coefficient. None may work the wrong way.
    coefficients: [f64; 5] = [0.0, 0.7, 1.0, 0.0, 0.3],
    coefficient_ranges: [(f64, f64); 5] = [(-60.0, 60.0), (0.0, 1.3), (0.3, 1.3), (-0.7, 1.0), (0.1, 0.75)],
    /// That prior counts as this many runs, so it matters only to the smallest designs.
    prior_runs: f64 = 10.0,
    /// The degrees of freedom of a robust fit, and the fewest where few runs or a GP's variance make the width.
    robust: f64 = 4.0,
    /// The most patterns of correlated error. Each adds a whole run of values to every covariance.
    patterns: usize = 32,
    /// The fewest and the most held-out runs that a model keeps, and between those the most values of theirs.
    held_out_runs: (usize, usize) = (16, 96),
    held_out_values: usize = 1 << 18,
    /// Outside the design an input counts by its inverse squared lengthscale, held within this range.
    outside: (f64, f64) = (0.1, 4.0),
    /// The longest squared lengthscale of the reference GP on an uneven design.
    cautious_scale: f64 = 4.0,
    /// What few runs stand behind errs on the wide side: a variance by this factor, a likely range by this power.
    margin: f64 = 1.5,
    /// An estimate for one output or one run leans towards the mean of all by this share.
    pooling: f64 = 0.2,
    /// On an uneven design, held-out runs beyond this quantile of hardness are too few to speak for their like.
    tested: f64 = 0.75,
    /// Far from the runs the variance is this multiple of the reference's.
    far: f64 = 2.0,
    /// How far that is, as the log of the growth in the reference's variance. Candidates that stray have half of it,
    far_reach: f64 = 8.0,
    /// and beyond an uneven design they are never credited with a smaller multiple than this.
    straying_skill: f64 = 1e-2,
    /// The multiple between levels for a rough simulator. It falls to one for a very smooth one.
    between: f64 = 4.0,
    /// The factor by which a GP's own estimate of an error may be wrong, either way.
    untested_doubt: f64 = 3.0,

    // The wrappers.

    /// Outputs span decades if the largest tenth of the runs are this many times the smallest tenth.
    decades: f64 = 30.0,
    /// Slopes with less of a ridge than this magnify the errors of values that were filled before, which compounds
    /// over more than so many patterns of gaps.
    safe_penalty: f64 = 1e-5,
    few_patterns: usize = 16,
    /// A filled value stays within one range of the known ones, and up to so many more if its own run lies outside.
    stretch: f64 = 3.0,
    /// The prior standard deviation of the ratio between two fidelities about one.
    ratio_spread: f64 = 0.5,
    /// What a fidelity of one run is taken to differ by, as a share of the spread between runs.
    unseen_difference: f64 = 0.3,
    /// The classifier of failures: its fits of the scales, and the share of an update that a site takes.
    classifier_fits: usize = 11,
    damping: f64 = 0.6,
    /// The range of its latent variance: from a chance that hardly varies to a sharp edge.
    latent_variance: (f64, f64) = (0.05, 1000.0),
}
