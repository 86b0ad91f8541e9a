//! The geometry of one Kronecker factor: its points, grouped into blocks, and its knots.

use std::ops::Range;

use super::correlation::Family;
use super::{FieldOptions, partition};
use crate::neighbors::{Nearest, Tree};
use crate::numeric::random::Random;
use crate::numeric::vectors::compare;
use crate::{Job, Matrix, MatrixRef, Result};

/// A block's matrices then fit in the second-level cache.
const BLOCK_SIZE: usize = 256;

/// What the caller fixed of an approximated factor, in the factor's own rows, columns and units.
pub(crate) struct Given {
    pub knots: Option<Matrix>,
    pub labels: Option<Vec<usize>>,
}

#[derive(Debug, Clone)]
pub(crate) struct Factor {
    /// The columns of a whole point that this factor covers, and the correlation over them.
    pub columns: Range<usize>,
    pub family: Family,
    /// The points, block after block, and the row that each came from.
    pub points: Matrix,
    pub order: Vec<usize>,
    pub blocks: Vec<Range<usize>>,
    pub knots: Matrix,
    pub tree: Tree,
}

impl Factor {
    /// An FSA-Block factor; or, with `given` of `None`, an exact one.
    pub fn new(
        x: &Matrix,
        columns: Range<usize>,
        family: &Family,
        given: Option<Given>,
        options: &FieldOptions,
        job: &Job,
    ) -> Result<Self> {
        let (family, all) = (family.restricted(&columns), (0..x.rows()).collect::<Vec<_>>());
        let (knots, mut members) = match given {
            None => (Matrix::zeros(0, x.cols()), vec![all]),
            Some(Given { knots, labels }) => {
                let knots = match knots {
                    Some(knots) => distinct(&knots),
                    None => partition::centres(
                        x,
                        &all,
                        options.n_knots.min(x.rows()),
                        &mut Random::new(options.seed, 0),
                        job,
                    )?,
                };
                (knots, divide(x, all, labels, options, job)?)
            }
        };
        let shared = family.shared_columns();
        for rows in &mut members {
            rows.sort_by(|&a, &b| compare(&x.row(a)[shared.clone()], &x.row(b)[shared.clone()]));
        }
        let mut end = 0;
        let span = |rows: &Vec<usize>| {
            end += rows.len();
            end - rows.len()..end
        };
        let (blocks, order) = (members.iter().map(span).collect(), members.concat());
        let points = x.select(&order);
        job.check()?;
        Ok(Self { columns, family, tree: Tree::new(&points), points, order, blocks, knots })
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn block(&self, index: usize) -> MatrixRef<'_> {
        self.points.slice(self.blocks[index].clone())
    }

    fn nearest(&self, point: &[f64], found: &mut Nearest) -> usize {
        self.tree.search(point, 1, found);
        found.rows().next().unwrap_or(0)
    }

    /// The block that a new point joins: that of the nearest training point.
    pub fn block_of(&self, point: &[f64], found: &mut Nearest) -> usize {
        if self.blocks.len() == 1 {
            return 0;
        }
        let position = self.nearest(point, found);
        self.blocks.partition_point(|block| block.end <= position)
    }

    /// The row of the training point that equals `point`, if one does.
    pub fn row_of(&self, point: &[f64], found: &mut Nearest) -> Option<usize> {
        let position = self.nearest(point, found);
        // The tolerance forgives a grid that was computed in another way.
        let same = self.points.row(position).iter().zip(point).all(|(a, b)| (a - b).abs() < 1e-12);
        same.then(|| self.order[position])
    }

    /// The floats that a solver keeps, and those that a gradient needs besides.
    pub fn storage(&self) -> (f64, f64) {
        let knots = self.knots.rows() as f64;
        let sizes = self.blocks.iter().map(|block| block.len() as f64);
        let kept = sizes.clone().map(|size| (size + 8.0) * (size + knots)).sum::<f64>() + 2.0 * knots * knots;
        (kept, 1.5 * (sizes.fold(0.0, f64::max) + 2.0 * knots).powi(2))
    }
}

/// Knots that coincide span no more than one of them.
fn distinct(knots: &Matrix) -> Matrix {
    let mut rows: Vec<usize> = (0..knots.rows()).collect();
    rows.sort_by(|&a, &b| compare(knots.row(a), knots.row(b)));
    rows.dedup_by(|a, b| knots.row(*a) == knots.row(*b));
    knots.select(&rows)
}

/// The rows of each block.
fn divide(
    x: &Matrix,
    mut all: Vec<usize>,
    labels: Option<Vec<usize>>,
    options: &FieldOptions,
    job: &Job,
) -> Result<Vec<Vec<usize>>> {
    let Some(labels) = labels else {
        let counted = options.n_blocks.map(|count| BLOCK_SIZE.max(2 * x.rows().div_ceil(count)));
        let cap = options.block_size.or(counted).unwrap_or(BLOCK_SIZE);
        return partition::blocks(x, all, options.n_blocks.unwrap_or(1), cap, options.seed, job);
    };
    all.sort_by_key(|&row| labels[row]);
    let (cap, mut blocks) = (options.block_size.unwrap_or(x.rows()), Vec::new());
    for rows in all.chunk_by(|&a, &b| labels[a] == labels[b]) {
        blocks.extend(partition::blocks(x, rows.to_vec(), 1, cap, options.seed, job)?);
    }
    Ok(blocks)
}
