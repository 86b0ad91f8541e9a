//! Knots and blocks by k-means.

use rayon::prelude::*;

use crate::kernel::{Points, squared_distance};
use crate::numeric::lanes::{NARROW, add_scaled};
use crate::numeric::random::Random;
use crate::numeric::simd::dispatch;
use crate::numeric::vectors::squared_gap;
use crate::{Job, Matrix, Result};

/// The most clusters made at once. More come from clustering each again, which keeps the cost at n log n.
const BRANCHES: usize = 32;
/// The centres are found from a sample of at most this many points.
const SAMPLE: usize = 8192;
/// Of Lloyd's iteration. Knots and blocks need only be well spread, so it need not converge.
const ITERATIONS: usize = 20;

/// The index of the centre nearest to each of `rows`.
fn assign(x: &Matrix, rows: &[usize], centres: &Matrix) -> Vec<usize> {
    let points = Points::<NARROW>::from_rows(x.cols(), centres.iter());
    let mut labels = vec![0; rows.len()];
    dispatch!(F => for (label, &row) in labels.iter_mut().zip(rows) {
        let mut least = f64::INFINITY;
        for panel in 0..points.panels() {
            let distances = squared_distance::<F, NARROW>(x.row(row), points.panel(panel));
            for l in 0..NARROW.min(points.len() - panel * NARROW) {
                (least, *label) = if distances[l] < least { (distances[l], panel * NARROW + l) } else { (least, *label) };
            }
        }
    });
    labels
}

/// At most `count` centres for `rows` of `x`: Lloyd's iteration from a k-means++ start.
pub(super) fn centres(
    x: &Matrix,
    rows: &[usize],
    count: usize,
    random: &mut Random,
    job: &Job,
) -> Result<Matrix> {
    let sample: Vec<usize> =
        random.subset(rows.len(), SAMPLE.max(4 * count)).iter().map(|&i| rows[i]).collect();
    let (mut centres, mut gaps) = (Matrix::zeros(0, x.cols()), vec![f64::INFINITY; sample.len()]);
    let mut next = Some(0);
    while let Some(chosen) = next.filter(|_| centres.rows() < count) {
        job.check()?;
        let centre = x.row(sample[chosen]);
        centres.push(centre);
        for (gap, &row) in gaps.iter_mut().zip(&sample) {
            *gap = gap.min(squared_gap(x.row(row), centre));
        }
        let mut left = random.uniform() * gaps.iter().sum::<f64>();
        next = gaps.iter().position(|gap| {
            left -= gap;
            left < 0.0
        });
    }
    let mut labels = Vec::new();
    for _ in 0..if count == 0 { 0 } else { ITERATIONS } {
        job.check()?;
        let before = std::mem::replace(&mut labels, assign(x, &sample, &centres));
        if before == labels {
            break;
        }
        let mut members = vec![0.0; centres.rows()];
        labels.iter().for_each(|&label| members[label] += 1.0);
        (0..centres.rows()).filter(|&i| members[i] > 0.0).for_each(|i| centres.row_mut(i).fill(0.0));
        for (&label, &row) in labels.iter().zip(&sample) {
            add_scaled(centres.row_mut(label), 1.0 / members[label], x.row(row));
        }
    }
    Ok(centres)
}

/// Divides `rows` into about `count` blocks, and further until none holds more than `cap`. None is empty.
pub(super) fn blocks(
    x: &Matrix,
    rows: Vec<usize>,
    count: usize,
    cap: usize,
    seed: u64,
    job: &Job,
) -> Result<Vec<Vec<usize>>> {
    let size = rows.len();
    if count.min(size) <= 1 && size <= cap {
        return Ok(vec![rows]);
    }
    // Clusters differ in size, so those that aim at the cap would mostly have to be split again.
    let count = if count > 1 { count } else { (4 * size).div_ceil(3 * cap) }.min(size);
    let branches = if count <= BRANCHES { count } else { (count / 8).min(BRANCHES) };
    let centres =
        centres(x, &rows, branches, &mut Random::new(seed, (size as u64) << 32 | rows[0] as u64), job)?;
    let mut parts = vec![Vec::new(); centres.rows()];
    assign(x, &rows, &centres).into_iter().zip(&rows).for_each(|(label, &row)| parts[label].push(row));
    parts.retain(|part| !part.is_empty());
    let largest = parts.iter().max_by_key(|part| part.len()).unwrap_or(&rows);
    if largest.len() as f64 > size as f64 * (0.5 + 0.8 / parts.len().max(2) as f64) {
        // Outliers or copies defeat k-means. Halving keeps the blocks full and the recursion shallow.
        let extent = |j: usize| {
            let values = largest.iter().map(|&row| x[(row, j)]);
            values.clone().fold(f64::MIN, f64::max) - values.fold(f64::MAX, f64::min)
        };
        let (widest, mut ordered) = ((0..x.cols()).max_by(|&a, &b| extent(a).total_cmp(&extent(b))), rows);
        if let Some(j) = widest {
            ordered.sort_by(|&a, &b| x[(a, j)].total_cmp(&x[(b, j)]));
        }
        parts = vec![ordered.split_off(size / 2), ordered];
    }
    // Each part gets one block, and a share of the rest by its size.
    let (spare, mut seen) = (count.saturating_sub(parts.len()), 0);
    let with_share = |part: Vec<usize>| {
        let before = spare * seen / size;
        seen += part.len();
        (part, 1 + spare * seen / size - before)
    };
    let parts: Vec<_> = parts.into_iter().map(with_share).collect();
    let divide = |(part, share)| blocks(x, part, share, cap, seed, job);
    Ok(parts.into_par_iter().map(divide).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
}
