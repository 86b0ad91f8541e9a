//! Global lengthscales from separable fits to subsets of the runs (Gramacy, 2016, section 3.2).

use rayon::prelude::*;

use crate::data::Runs;
use crate::gp::fit::Fitter;
use crate::gp::plan::Plan;
use crate::numeric::random::Random;
use crate::numeric::vectors::quantile;
use crate::{Fitted, GpOptions, Job, Parameter, Result};

/// An exact fit to this many runs takes about a second, and a few such fits even out the choice of runs.
const SUBSETS: u64 = 3;
const SUBSET_SIZE: usize = 1000;

/// Divides each input by the median of its fitted lengthscales, so that one local lengthscale suits them all.
pub(super) fn prescale(runs: &mut Runs, options: &GpOptions, seed: u64, job: &Job) -> Result<()> {
    let lengthscale = Parameter::Fitted(Fitted::default());
    // The scales need only be rough, so the nugget may be safely large and the tolerance loose.
    let nugget = match options.nugget {
        Parameter::Fixed(nugget) => Parameter::Fixed(nugget.max(1e-6)),
        ref fitted => fitted.clone(),
    };
    let plan = Plan::new(
        &GpOptions {
            lengthscale,
            nugget,
            isotropic: false,
            normalize: true,
            tolerance: 0.1,
            ..options.clone()
        },
        runs,
    )?;
    let subsets = if runs.len() > SUBSET_SIZE { SUBSETS } else { 1 };
    job.announce(subsets as usize);
    let fit_subset = |subset: u64| {
        let (rows, mut fitter) =
            (Random::new(seed, 1 + subset).subset(runs.len(), SUBSET_SIZE), Fitter::default());
        fitter.fit(&plan.gather(runs, rows.into_iter()).sample(), &plan.start, &plan.search(), job)?;
        job.advance(1).map(|()| fitter.posterior.hyper.correlation.lengthscales())
    };
    let fits: Vec<Vec<f64>> = (0..subsets).into_par_iter().map(fit_subset).collect::<Result<_>>()?;
    for j in 0..runs.x.cols() {
        let median = quantile(&mut fits.iter().map(|fit| fit[j]).collect::<Vec<_>>(), 0.5);
        runs.frame.axes[j].span *= median;
        (0..runs.len()).for_each(|i| runs.x[(i, j)] /= median);
    }
    Ok(())
}
