//! Local designs that another device chooses, a piece of the batch at a time.
//!
//! The tree finds each target's candidates here, while the device searches the piece before.

use rayon::prelude::*;

use super::LocalGp;
use crate::error::ensure;
use crate::gp::posterior::Hyper;
use crate::neighbors::Nearest;
use crate::{Job, Matrix, MatrixRef, Neighborhood, Result};

/// The most targets in one piece, which fill a large GPU, and the most candidates.
const TARGETS: usize = 2048;
const CANDIDATES: usize = 1 << 23;

/// Stands for each run of a design that the device leaves to the core.
const LEFT: u32 = u32::MAX;

/// Some targets, with all that their searches need beside the runs.
#[cfg_attr(not(feature = "python"), expect(dead_code))]
pub(crate) struct Piece {
    /// For each target: its scaled inputs, the weights of its correlation, and its nugget.
    pub terms: Matrix,
    /// For each target, the rows of its candidates, nearest first.
    pub candidates: Vec<u32>,
}

/// Gives the rows of each target's design, in the order chosen.
pub(crate) type Device<'a> = &'a (dyn Fn(Piece) -> Result<Vec<u32>> + Sync);

/// The designs of a batch, or of none of it.
#[derive(Default)]
pub(super) struct Designs {
    rows: Vec<u32>,
    size: usize,
}

impl Designs {
    /// Has `device` search under each target's start, or under the model's if there are none.
    pub fn search(
        model: &LocalGp,
        x: MatrixRef<'_>,
        starts: &[Hyper],
        device: Device<'_>,
        job: &Job,
    ) -> Result<Self> {
        let (frame, Neighborhood { n_neighbors: size, n_candidates, .. }) =
            (model.frame(), model.options.sizes);
        frame.check_inputs(x)?;
        crate::memory::reserve(
            0.5 * x.rows() as f64 * size as f64,
            "these designs",
            "predict in smaller batches",
        )?;
        let count = CANDIDATES.div_ceil(n_candidates).min(TARGETS);
        let piece = |first: usize| {
            let targets = frame.scale_inputs(x.chunk(first, count));
            let mut candidates = vec![0; targets.rows() * n_candidates];
            candidates.par_chunks_mut(n_candidates).enumerate().for_each_init(
                Nearest::default,
                |nearest, (i, rows)| {
                    model.tree.search_in(&model.runs.x, targets.row(i), n_candidates, nearest);
                    rows.iter_mut().zip(nearest.rows()).for_each(|(slot, row)| *slot = row as u32);
                },
            );
            let mut terms = Matrix::zeros(0, 2 * targets.cols() + 1);
            for (i, target) in targets.iter().enumerate() {
                let hyper = starts.get(first + i).unwrap_or(&model.plan.start);
                terms.push(&[target, &hyper.correlation.weights, &[hyper.nugget]].concat());
            }
            Piece { terms, candidates }
        };
        job.announce(x.rows());
        let mut rows = Vec::with_capacity(x.rows() * size);
        job.run(|| {
            let piece_at = |first: usize| (first < x.rows()).then(|| piece(first));
            let mut next = piece_at(0);
            while let Some(present) = next.take() {
                let (done, targets) = (rows.len() / size, present.terms.rows());
                let found = rayon::join(|| device(present), || next = piece_at(done + targets)).0?;
                let is_design = |rows: &[u32]| {
                    rows[0] == LEFT || rows.iter().all(|&row| (row as usize) < model.runs.len())
                };
                ensure!(
                    found.len() == targets * size && found.chunks(size).all(is_design),
                    "the GPU gave designs that are not valid; update its driver, or use device='cpu'"
                );
                rows.extend(found);
                job.advance(targets)?;
            }
            Ok(())
        })?;
        Ok(Self { rows, size })
    }

    pub fn get(&self, target: usize) -> Option<&[u32]> {
        self.rows
            .get(target * self.size..(target + 1) * self.size)
            .filter(|rows| rows.first().is_some_and(|&row| row != LEFT))
    }
}
