//! The two triangular solves of a block, each fused with the Gram matrix of its result.
//!
//! They are nine tenths of the arithmetic of a likelihood. At orders of a few hundred, faer's recursive routines
//! reach half the rate of a matrix product, because they end in small pieces. Here one panel of right-hand sides
//! stays in the first-level cache through the solve and the product, while tiles of rows stream past it.

use crate::numeric::cholesky::Cholesky;
use crate::numeric::lanes::{Lanes, NARROW};
use crate::numeric::simd::dispatch;
use crate::{Job, Matrix, Result};

type Line = Lanes<NARROW>;

/// Rows in a tile. Their sums take twelve of the sixteen AVX2 registers.
const TILE: usize = 6;

/// `rows[r]·panel` for each row of a tile.
#[inline(always)]
fn products<const F: bool>(rows: [&[f64]; TILE], panel: &[Line]) -> [Line; TILE] {
    let n = panel.len();
    let rows = [&rows[0][..n], &rows[1][..n], &rows[2][..n], &rows[3][..n], &rows[4][..n], &rows[5][..n]];
    let mut sums = [Line::ZERO; TILE];
    for k in 0..n {
        for r in 0..TILE {
            sums[r] = sums[r].plus_scaled::<F>(rows[r][k], &panel[k]);
        }
    }
    sums
}

/// `panel ← L⁻¹·panel`.
#[inline(never)]
fn forward(factor: &Cholesky, panel: &mut [Line]) {
    let n = panel.len();
    dispatch!(F => {
        // The rows that do not fill a tile come first, where they are shortest.
        for i in 0..n % TILE {
            let (row, inverse) = factor.row(i);
            panel[i] = panel[i].minus_sum::<F>(row, panel).scaled(inverse);
        }
        for first in (n % TILE..n).step_by(TILE) {
            let (solved, rest) = panel.split_at_mut(first);
            let mut rows: [&[f64]; TILE] = [&[]; TILE];
            for r in 0..TILE {
                rows[r] = factor.row(first + r).0;
            }
            let sums = products::<F>(rows, solved);
            for r in 0..TILE {
                let line = rest[r].plus_scaled::<F>(-1.0, &sums[r]);
                rest[r] = line.minus_sum::<F>(&rows[r][first..], &rest[..r]).scaled(factor.row(first + r).1);
            }
        }
    });
}

/// Adds `sign·vectors·panel` to the columns of `gram` from `left`, down to the diagonal. The panel holds the
/// rows of `vectors` from `left`.
#[inline(never)]
fn add_gram(gram: &mut Matrix, sign: f64, vectors: &Matrix, left: usize, panel: &[Line]) {
    let end = vectors.rows().min(left + NARROW);
    dispatch!(F => for first in (0..end).step_by(TILE) {
        let mut rows: [&[f64]; TILE] = [&[]; TILE];
        for r in 0..TILE {
            rows[r] = vectors.row((first + r).min(end - 1));
        }
        let sums = products::<F>(rows, panel);
        for r in 0..TILE {
            if first + r < end {
                let out = &mut gram.row_mut(first + r).as_chunks_mut::<NARROW>().0[left / NARROW];
                *out = Lanes(*out).plus_scaled::<F>(sign, &sums[r]).0;
            }
        }
    });
}

/// Writes each lane of the panel to a row of `vectors`, from row `first` until they end.
fn store_rows(panel: &[Line], vectors: &mut Matrix, first: usize) {
    for lane in 0..NARROW.min(vectors.rows() - first) {
        vectors.row_mut(first + lane).iter_mut().zip(panel).for_each(|(value, line)| *value = line[lane]);
    }
}

/// `P ← P·L⁻ᵀ`, and then `gram −= P·Pᵀ` in the upper half. The rows of `gram` are padded to whole lanes.
pub(super) fn solve_rows(factor: &Cholesky, p: &mut Matrix, gram: &mut Matrix, job: &Job) -> Result<()> {
    let mut panel = vec![Line::ZERO; p.cols()];
    for first in (0..if p.cols() == 0 { 0 } else { p.rows() }).step_by(NARROW) {
        for lane in 0..NARROW {
            let row = p.row((first + lane).min(p.rows() - 1));
            panel.iter_mut().zip(row).for_each(|(line, &value)| line[lane] = value);
        }
        forward(factor, &mut panel);
        store_rows(&panel, p, first);
        add_gram(gram, -1.0, p, first, &panel);
        job.check()?;
    }
    Ok(())
}

/// `U ← L⁻¹U`. Returns the upper half of `UᵀU`, its rows padded to whole lanes.
pub(super) fn solve_columns(factor: &Cholesky, u: &mut Matrix, job: &Job) -> Result<Matrix> {
    let (n, m) = (u.rows(), u.cols());
    let (mut gram, mut columns) = (Matrix::zeros(m, m.next_multiple_of(NARROW)), Matrix::zeros(m, n));
    let mut panel = vec![Line::ZERO; n];
    for left in (0..m).step_by(NARROW) {
        for (line, row) in panel.iter_mut().zip(u.iter()) {
            let part = &row[left..];
            line.0 =
                part.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|l| part[l % part.len()]));
        }
        forward(factor, &mut panel);
        for (line, row) in panel.iter().zip(u.values_mut().chunks_exact_mut(m)) {
            match row[left..].first_chunk_mut() {
                Some(whole) => *whole = line.0,
                None => row[left..].copy_from_slice(&line[..m - left]),
            }
        }
        store_rows(&panel, &mut columns, left);
        add_gram(&mut gram, 1.0, &columns, left, &panel);
        job.check()?;
    }
    Ok(gram)
}
