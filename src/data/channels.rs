//! Outputs in different units, and the size by which each is divided.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;

/// Which outputs share a scale. Each group is brought to the same size, so that each counts alike in a fit.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Channels {
    /// All outputs are in the same units.
    #[default]
    Single,
    /// A new group starts wherever the outputs' sorted spreads jump by a factor of 30.
    Auto,
    /// The group of each output, as a number below the count of outputs.
    Labels(Vec<usize>),
}

/// The jump in spread that [`Channels::Auto`] takes for a change of units.
const CHANNEL_GAP: f64 = 30.0;

impl Channels {
    /// For each output, the root mean square `spread` of its channel; one where the whole channel is constant.
    pub(crate) fn scales(&self, centre: &[f64], spread: &[f64]) -> Result<Vec<f64>> {
        let length = spread.len();
        let labels = match self {
            Self::Single => vec![0; length],
            Self::Auto => find_channels(centre, spread),
            Self::Labels(labels) => labels.clone(),
        };
        ensure!(
            labels.len() == length && labels.iter().all(|&label| label < length),
            "channels must give each of the {length} outputs a number below {length}"
        );
        let mut groups = vec![(0.0f64, 0.0f64); length];
        labels.iter().zip(spread).for_each(|(&k, &s)| groups[k] = (groups[k].0.hypot(s), groups[k].1 + 1.0));
        let size = |k: usize| if groups[k].0 > 0.0 { groups[k].0 / groups[k].1.sqrt() } else { 1.0 };
        Ok(labels.into_iter().map(size).collect())
    }
}

/// Labels the outputs by the gaps in their sorted spreads.
///
/// A channel holds at least a twentieth of the outputs and varies by more than rounding error. The rest, such
/// as the quiet start of a signal, join the channel above them.
fn find_channels(centre: &[f64], spread: &[f64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..spread.len()).filter(|&l| spread[l] > 1e-12 * centre[l].abs()).collect();
    order.sort_by(|&a, &b| spread[b].total_cmp(&spread[a]));
    let (mut labels, mut label) = (vec![0; spread.len()], 0);
    for (index, group) in order.chunk_by(|&a, &b| spread[a] < CHANNEL_GAP * spread[b]).enumerate() {
        label += usize::from(index > 0 && 20 * group.len() >= spread.len());
        group.iter().for_each(|&l| labels[l] = label);
    }
    labels
}
