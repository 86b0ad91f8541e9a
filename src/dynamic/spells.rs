//! A forcing of ordinary size can still be new, if it stays high or low for longer than any run's did. That shows in
//! its running mean, over about as many steps as the simulator remembers.

use super::tuning::TUNING;
use crate::{Matrix, MatrixRef};

/// For one forcing, in its own units.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Spell {
    /// The running mean is `m ← m + (w − m) / steps`, from `start`.
    pub steps: usize,
    pub start: f64,
    /// Its least and greatest value in the runs.
    pub low: f64,
    pub high: f64,
}

impl Spell {
    /// For column `j` of the `forcings`, whose mean is `start`. The steps are twice those of the running mean that
    /// is most correlated with one of the leading `outputs`, since a store that fills responds ever more slowly.
    pub fn new(forcings: &[MatrixRef<'_>], j: usize, start: f64, outputs: &[Matrix]) -> Self {
        let over = |steps: usize| Self { steps, start, low: start, high: start };
        let means = |spell: Self| -> Vec<f64> {
            forcings.iter().flat_map(|forcing| spell.running_mean(forcing.column(j))).collect()
        };
        let likeness = |steps: usize| {
            let (means, leading) = (means(over(steps)), outputs[0].cols().min(TUNING.patterns));
            let with = |c: usize| squared_correlation(&means, outputs.iter().flat_map(|y| y.column(c)));
            (0..leading).map(with).fold(0.0, f64::max)
        };
        // The runs must hold some dozens of spells, or their range says nothing.
        let lengths = forcings.iter().map(|forcing| forcing.rows());
        let most = (lengths.clone().max().unwrap_or(0) / 2).min(lengths.sum::<usize>() / 64).max(1);
        let tried = (0..=most.ilog2()).rev().map(|power| (likeness(1 << power), 1 << power));
        let spell = over(2 * tried.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(1, |best| best.1));
        let widened = |own: Self, mean: f64| Self { low: own.low.min(mean), high: own.high.max(mean), ..own };
        means(spell).into_iter().fold(spell, widened)
    }

    pub fn running_mean(self, values: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
        values.scan(self.start, move |mean, value| {
            *mean += (value - *mean) / self.steps as f64;
            Some(*mean)
        })
    }

    /// How far a running `mean` lies beyond those of the runs, as a share of their range.
    pub fn novelty(self, mean: f64) -> f64 {
        let beyond = (self.low - mean).max(mean - self.high).max(0.0);
        if self.high > self.low { (beyond / (self.high - self.low)).min(1e6) } else { 0.0 }
    }
}

/// Over the pairs in which `y` is no gap; zero if either is constant there.
fn squared_correlation(x: &[f64], y: impl Iterator<Item = f64>) -> f64 {
    let pairs: Vec<[f64; 2]> = x.iter().zip(y).filter(|(_, y)| !y.is_nan()).map(|(&x, y)| [x, y]).collect();
    let means = [0, 1].map(|side| pairs.iter().map(|pair| pair[side]).sum::<f64>() / pairs.len() as f64);
    let [xx, xy, yy] = [(0, 0), (0, 1), (1, 1)]
        .map(|(a, b)| pairs.iter().map(|pair| (pair[a] - means[a]) * (pair[b] - means[b])).sum::<f64>());
    if xx > 0.0 && yy > 0.0 { xy / xx * xy / yy } else { 0.0 }
}
