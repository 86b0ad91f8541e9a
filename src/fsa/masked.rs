//! Places and times that are masked in every run. The model is fitted on the rest of the grid.

use super::{Grid, Role, Sites};
use crate::data::outputs::Mask;
use crate::error::ensure;
use crate::{Matrix, MatrixRef, Result};

#[derive(Debug, Clone)]
pub(crate) struct Masked {
    /// The whole grid: its places, and its times as one column.
    pub space: Option<Matrix>,
    pub time: Option<Matrix>,
    /// Over a whole run.
    pub mask: Mask,
}

/// The runs without what is masked.
pub(super) struct Unmasked {
    space: Option<Matrix>,
    time: Option<Matrix>,
    basis: Option<Matrix>,
    pub y: Matrix,
}

impl Masked {
    /// None unless whole places or whole times are masked. Fill values in any other pattern are fitted as they are.
    pub(super) fn find(sites: Sites<'_>, y: MatrixRef<'_>) -> Result<Option<(Self, Unmasked)>> {
        let axes = sites.grid.axes()?;
        let [space, time] = [Role::Space, Role::Time]
            .map(|role| axes.iter().find(|axis| axis.0 == role).map(|axis| axis.1.copied()));
        let [places, steps] = [&space, &time].map(|axis| axis.as_ref().map_or(1, Matrix::rows));
        let cells = places.saturating_mul(steps);
        // Shapes that do not agree are reported by the fit.
        let agree = y.cols().is_multiple_of(cells)
            && sites.basis.is_none_or(|basis| basis.rows() == y.rows() * cells);
        let Some(mask) = Mask::find(y).filter(|_| agree) else { return Ok(None) };
        let fields = y.cols() / cells;
        let used = |of: &dyn Fn(usize) -> usize| -> Vec<usize> {
            mask.kept
                .iter()
                .map(|&l| of(l / fields))
                .collect::<std::collections::BTreeSet<_>>()
                .into_iter()
                .collect()
        };
        let (own_places, own_steps) = (used(&|cell| cell / steps), used(&|cell| cell % steps));
        if own_places.len() * own_steps.len() * fields != mask.kept.len() {
            ensure!(
                mask.fill
                    .values()
                    .iter()
                    .zip(mask.cells())
                    .all(|(fill, is_masked)| !is_masked || fill.is_finite()),
                "this model can leave out only whole places and whole times, and Y has other cells that are NaN in every run; use Emulator"
            );
            return Ok(None);
        }
        let rows: Vec<usize> = (0..y.rows()).flat_map(|run| used(&|cell| run * cells + cell)).collect();
        let unmasked = Unmasked {
            space: space.as_ref().map(|space| space.select(&own_places)),
            time: time.as_ref().map(|time| time.select(&own_steps)),
            basis: sites.basis.map(|basis| basis.select(&rows)),
            y: mask.apply(y),
        };
        Ok(Some((Self { space, time, mask }, unmasked)))
    }

    pub(super) fn grid(&self) -> Grid<'_> {
        Grid { space: self.space.as_ref().map(Matrix::view), time: self.time.as_ref().map(Matrix::values) }
    }
}

impl Unmasked {
    pub fn sites<'a>(&'a self, x: MatrixRef<'a>) -> Sites<'a> {
        let grid = Grid {
            space: self.space.as_ref().map(Matrix::view),
            time: self.time.as_ref().map(Matrix::values),
        };
        Sites { x, grid, basis: self.basis.as_ref().map(Matrix::view) }
    }
}
