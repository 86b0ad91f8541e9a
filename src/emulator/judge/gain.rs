//! Whether a step improves on what there is.
//!
//! Both are scored on the same runs. The jackknife over groups of runs gives the standard error of their ratio, so a
//! gain that rests on one or two runs is seen to be luck.

use crate::emulator::design::Groups;
use crate::emulator::tuning::TUNING;
use crate::numeric::TINY;

/// The logarithm of the score before a step over that after it, and its standard error.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gain {
    pub log_ratio: f64,
    error: f64,
}

impl Gain {
    /// From each run's loss `before` and `after`. Each of the `groups` counts once.
    pub fn between(before: &[f64], after: &[f64], groups: &Groups) -> Self {
        let mut sums = vec![[0.0; 2]; groups.count()];
        for (run, &group) in groups.labels().iter().enumerate() {
            sums[group][0] += groups.weight(run) * before[run];
            sums[group][1] += groups.weight(run) * after[run];
        }
        let totals = [0, 1].map(|side| sums.iter().map(|sum| sum[side]).sum::<f64>());
        Self::of(groups.count(), |without| {
            let [before, after] =
                [0, 1].map(|side| totals[side] - without.map_or(0.0, |group| sums[group][side]));
            before.max(TINY).ln() - after.max(TINY).ln()
        })
    }

    /// The same for runs that are independent.
    pub fn by_run(before: &[f64], after: &[f64]) -> Self {
        Self::between(before, after, &Groups::singles(before.len()))
    }

    /// From the `log_ratio` over `count` groups, or over all but one.
    pub fn of(count: usize, log_ratio: impl Fn(Option<usize>) -> f64) -> Self {
        let (each, n): (Vec<f64>, _) =
            ((0..count).map(|group| log_ratio(Some(group))).collect(), count as f64);
        let mean = each.iter().sum::<f64>() / n;
        let variance = (n - 1.0) / n * each.iter().map(|one| (one - mean).powi(2)).sum::<f64>();
        Self { log_ratio: log_ratio(None), error: variance.sqrt() }
    }

    /// The step is better beyond doubt.
    pub fn is_clear(self) -> bool {
        self.log_ratio > TUNING.standard_errors * self.error
    }

    /// And by enough for a step that has a price.
    pub fn pays(self) -> bool {
        self.is_clear() && self.log_ratio > TUNING.worth
    }

    /// And by more than this `factor`.
    pub fn exceeds(self, factor: f64) -> bool {
        self.log_ratio - TUNING.standard_errors * self.error > factor.ln()
    }

    /// The runs do not rule out that it pays, so the step deserves more work.
    pub fn may_pay(self) -> bool {
        self.at_best() > TUNING.worth
    }

    /// The largest `log_ratio` that the runs do not rule out.
    pub fn at_best(self) -> f64 {
        self.log_ratio + TUNING.standard_errors * self.error
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::Random;

    #[test]
    fn a_gain_at_one_run_is_not_clear_and_a_smaller_one_at_all_runs_is() {
        let (mut before, after) = (vec![1.0; 20], vec![1.02; 20]);
        before[7] = 6.0;
        let lucky = Gain::by_run(&before, &after);
        assert!(lucky.log_ratio > 0.2 && !lucky.is_clear() && lucky.may_pay());
        let steady = Gain::by_run(&before, &before.iter().map(|loss| 0.98 * loss).collect::<Vec<_>>());
        assert!(steady.is_clear() && !steady.pays() && !steady.may_pay());
    }

    #[test]
    fn one_bad_run_lowers_a_gain_but_not_what_it_is_at_best() {
        let (before, mut after) = (vec![1.0; 100], vec![0.1; 100]);
        after[7] = 15.0;
        let (unlucky, steady) = (Gain::by_run(&before, &after), Gain::by_run(&before, &[0.2; 100]));
        assert!(unlucky.log_ratio < steady.log_ratio && unlucky.at_best() > steady.at_best());
    }

    #[test]
    fn the_standard_error_is_the_scatter_of_the_gain_over_repeats() {
        let mut random = Random::new(0, 0);
        let mut losses = || (0..50).map(|_| random.normal().abs()).collect::<Vec<_>>();
        let gains: Vec<Gain> = (0..400).map(|_| Gain::by_run(&losses(), &losses())).collect();
        let rms =
            |of: fn(&Gain) -> f64| (gains.iter().map(|gain| of(gain).powi(2)).sum::<f64>() / 400.0).sqrt();
        assert!((rms(|gain| gain.error) / rms(|gain| gain.log_ratio) - 1.0).abs() < 0.1);
    }
}
