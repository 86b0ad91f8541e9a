//! A model's own copy of the training runs: checked, scaled, and with repeated inputs merged.

use std::collections::HashMap;

use super::outputs::Scaling;
use super::{Channels, Dataset, Frame};
use crate::error::ensure;
use crate::numeric::matrix::{Matrix, MatrixRef};
use crate::numeric::vectors::compare;
use crate::{Job, Result, memory};

/// Runs at distinct inputs. Equal copies of a run count once; copies that disagree are averaged, and their
/// scatter is kept as a measure of noise.
#[derive(Debug, Clone)]
pub(crate) struct Runs {
    pub frame: Frame,
    /// (N, q) and (N, L), in the model's units.
    pub x: Matrix,
    pub y: Matrix,
    /// The user's row for each run: the first, if there were copies.
    pub origin: Vec<usize>,
    /// The rows given so far, copies included.
    pub given: usize,
    /// Empty unless some copies disagree.
    pub replicates: Vec<Replicates>,
    /// The pooled variance between copies, for each output.
    pub scatter: Vec<f64>,
}

/// The disagreeing copies behind one run.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Replicates {
    pub count: f64,
    /// Their sum of squares about the average, over all outputs.
    pub squares: f64,
}

impl Replicates {
    pub const SINGLE: Self = Self { count: 1.0, squares: 0.0 };
}

/// Fails, naming the first few rows, unless every value is finite.
pub(crate) fn check_finite(values: MatrixRef<'_>, name: &str) -> Result<()> {
    let is_bad = |&i: &usize| !values.row(i).iter().fold(true, |all, value| all & value.is_finite());
    let bad: Vec<usize> = (0..values.rows()).filter(is_bad).take(10).collect();
    ensure!(bad.is_empty(), "{name} holds NaN or infinity, first in rows {bad:?}; remove those rows");
    Ok(())
}

/// Fails unless `x` and `y` are finite and hold the same runs.
pub(crate) fn check_pair(x: MatrixRef<'_>, y: MatrixRef<'_>) -> Result<()> {
    ensure!(
        x.rows() == y.rows(),
        "X has {} rows and Y has {}; both need one row for each run",
        x.rows(),
        y.rows()
    );
    ensure!(x.cols() > 0 && y.cols() > 0, "X and Y each need at least one column");
    ensure!(u32::try_from(x.rows()).is_ok(), "X has more than {} rows; use fewer", u32::MAX);
    check_finite(x, "X")?;
    check_finite(y, "Y")
}

impl Runs {
    /// Copies the data. `scaling` of `None` leaves it in the user's units. Needs `minimum` distinct inputs.
    pub fn new(data: &Dataset<'_>, scaling: Option<&Channels>, minimum: usize, job: &Job) -> Result<Self> {
        let (x, y, map) = (data.x(), data.y(), data.map.clone());
        check_pair(x, y)?;
        let (copies, distinct) = group_copies(x, y, minimum)?;
        job.check()?;
        let frame = match scaling {
            Some(channels) => {
                let rows: Vec<usize> = copies.iter().map(|copy| copy.1).collect();
                Frame::new(x, map, Scaling::fit(y, &rows, channels)?)?
            }
            None => Frame::identity(x.cols(), y.cols(), map),
        };
        memory::reserve((distinct * y.cols()) as f64, "a copy of Y", "use fewer runs or fewer outputs")?;

        let mut scaled = Matrix::zeros(distinct, y.cols());
        let (mut origin, mut replicates) = (Vec::with_capacity(distinct), Vec::new());
        let [mut scatter, mut copy] = [(); 2].map(|()| vec![0.0; y.cols()]);
        for (i, group) in copies.chunk_by(|a, b| a.0 == b.0).enumerate() {
            job.check()?;
            origin.push(group[0].0);
            let mean = scaled.row_mut(i);
            mean.copy_from_slice(y.row(group[0].1));
            frame.scaling().apply(mean);
            let mut squares = 0.0;
            // Welford's update of the mean and the sum of squares.
            for (seen, &(_, row)) in group.iter().enumerate().skip(1) {
                copy.copy_from_slice(y.row(row));
                frame.scaling().apply(&mut copy);
                for l in 0..y.cols() {
                    let gap = copy[l] - mean[l];
                    mean[l] += gap / (seen + 1) as f64;
                    let added = gap * (copy[l] - mean[l]);
                    scatter[l] += added / (copies.len() - distinct) as f64;
                    squares += added;
                }
            }
            if copies.len() > distinct {
                replicates.push(Replicates { count: group.len() as f64, squares });
            }
        }
        let (given, x) = (x.rows(), frame.scale_inputs(x.select(&origin).view()));
        Ok(Self { frame, x, y: scaled, origin, given, replicates, scatter })
    }

    pub fn len(&self) -> usize {
        self.x.rows()
    }

    /// Appends runs in the user's units, in the present scaling. Exact copies are skipped. Returns the rows of
    /// `x` that were taken.
    pub fn extend(&mut self, x: MatrixRef<'_>, y: MatrixRef<'_>) -> Vec<usize> {
        if let Some(compression) = self.frame.map.compression() {
            self.frame.map.set_compression(compression.with_runs(y, self.given));
        }
        let (x, y) = (self.frame.scale_inputs(x), self.frame.map.apply(y.copied()));
        let key = |point: &[f64]| point.iter().map(|value| (value + 0.0).to_bits()).collect::<Vec<_>>();
        let mut seen: HashMap<Vec<u64>, Vec<usize>> =
            x.iter().map(|point| (key(point), Vec::new())).collect();
        for (run, point) in self.x.iter().enumerate() {
            seen.get_mut(&key(point)).into_iter().for_each(|runs| runs.push(run));
        }
        let mut taken = Vec::new();
        for (row, point) in x.iter().enumerate() {
            let same_input = seen.entry(key(point)).or_default();
            if same_input.iter().all(|&run| self.y.row(run) != y.row(row)) {
                same_input.push(self.len());
                self.x.push(point);
                self.y.push(y.row(row));
                self.origin.push(self.given + row);
                self.replicates.extend((!self.replicates.is_empty()).then_some(Replicates::SINGLE));
                taken.push(row);
            }
        }
        self.given += x.rows();
        taken
    }

    /// The noise variance of each of `rows` relative to a single run's. Empty if they are all alike.
    pub fn noise_weights(&self, rows: impl Iterator<Item = usize>) -> Vec<f64> {
        if self.replicates.is_empty() {
            Vec::new()
        } else {
            rows.map(|i| 1.0 / self.replicates[i].count).collect()
        }
    }

    /// The degrees of freedom and the sum of squares within the copies of `rows`.
    pub fn within(&self, rows: impl Iterator<Item = usize>) -> (f64, f64) {
        let copies = rows.filter_map(|i| self.replicates.get(i));
        copies.fold((0.0, 0.0), |(freedom, squares), r| (freedom + r.count - 1.0, squares + r.squares))
    }

    /// The curve that all of `rows` share, if they do. A GP would return it only approximately.
    pub fn common_curve(&self, rows: &[usize]) -> Option<&[f64]> {
        let first = self.y.row(rows[0]);
        rows.iter().all(|&i| self.y.row(i) == first).then_some(first)
    }
}

/// `(first row with this input, row)` for each row that is not an exact copy of an earlier one, sorted; and the
/// number of distinct inputs, which must reach `minimum`.
pub(crate) fn group_copies(
    x: MatrixRef<'_>,
    y: MatrixRef<'_>,
    minimum: usize,
) -> Result<(Vec<(usize, usize)>, usize)> {
    let mut order: Vec<usize> = (0..x.rows()).collect();
    order.sort_unstable_by(|&a, &b| {
        compare(x.row(a), x.row(b)).then_with(|| compare(y.row(a), y.row(b))).then(a.cmp(&b))
    });
    order.dedup_by(|later, kept| x.row(*later) == x.row(*kept) && y.row(*later) == y.row(*kept));
    let mut copies = Vec::with_capacity(order.len());
    for group in order.chunk_by(|&a, &b| x.row(a) == x.row(b)) {
        let first = group.iter().copied().fold(usize::MAX, usize::min);
        copies.extend(group.iter().map(|&row| (first, row)));
    }
    copies.sort_unstable();
    let distinct = copies.chunk_by(|a, b| a.0 == b.0).count();
    ensure!(
        distinct >= minimum,
        "this model needs at least {minimum} runs at distinct inputs, but X has {distinct}; add runs"
    );
    Ok((copies, distinct))
}
