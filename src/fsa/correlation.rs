//! Correlation matrices over input, space and time, and weighted sums of their derivatives.

use std::ops::Range;

use rayon::prelude::*;

use super::FieldKernel;
use super::formulas::{Gneiting, ThreeWay};
use crate::kernel::{Points, SMALLEST, weighted_distance};
use crate::numeric::elementary::exp_rows;
use crate::numeric::lanes::{Lanes, Strip};
use crate::numeric::simd::{dispatch, fma};
use crate::{Job, Kernel, Matrix, MatrixRef, Result};

/// Columns evaluated together: as many as fit in the registers beside the constants of `exp`.
const PANEL: usize = 16;
/// Rows in one piece of parallel work.
const BAND: usize = 512;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Form {
    Product(Kernel),
    Gneiting(Gneiting),
    ThreeWay(ThreeWay),
}

/// A correlation without its parameters.
#[derive(Debug, Clone)]
pub(crate) struct Family {
    pub form: Form,
    /// The columns behind each of the three distances. A Gneiting form has its driver first.
    pub spans: [Range<usize>; 3],
}

impl Family {
    /// `sizes` counts the columns of input, space and time.
    pub fn new(kernel: FieldKernel, mut sizes: [usize; 3]) -> Self {
        let columns: usize = sizes.iter().sum();
        let sole = sizes[..2].iter().position(|&size| size == columns && size > 1);
        match (kernel, sole) {
            (FieldKernel::Separable(Kernel::Gaussian), _) => sizes = [columns, 0, 0],
            (FieldKernel::Separable(_), _) | (_, None) => {}
            // An interaction needs two roles, so the last column stands for time.
            (_, Some(role)) => (sizes[role], sizes[2]) = (columns - 1, 1),
        }
        let mut spans = [0..sizes[0], sizes[0]..columns - sizes[2], columns - sizes[2]..columns];
        let mut gneiting = |driver: Option<usize>, least_decay: f64, power| {
            spans.swap(0, driver.unwrap_or(0));
            let decay = least_decay.max(0.5 * (columns - spans[0].len()) as f64);
            Form::Gneiting(Gneiting { decay, power })
        };
        let (first, last) = (sizes.iter().position(|&n| n > 0), sizes.iter().rposition(|&n| n > 0));
        let form = match kernel {
            FieldKernel::Separable(kernel) => Form::Product(kernel),
            FieldKernel::Gneiting => gneiting(last, 0.5, 0.5),
            FieldKernel::GneitingGaussian => gneiting(last, 1.0, 1.0),
            FieldKernel::GneitingInput => gneiting(first, 1.0, 0.5),
            FieldKernel::ThreeWay => {
                Form::ThreeWay(ThreeWay { decays: [0, 1, 2, 1].map(|role| 0.5 * sizes[role] as f64) })
            }
        };
        Self { form, spans }
    }

    /// The family between points that differ in `columns` alone, which are numbered from zero.
    pub fn restricted(&self, columns: &Range<usize>) -> Self {
        let inside = |column: usize| column.clamp(columns.start, columns.end) - columns.start;
        Self { form: self.form, spans: self.spans.clone().map(|span| inside(span.start)..inside(span.end)) }
    }

    /// Consecutive rows that agree in these columns share most of their work.
    pub fn shared_columns(&self) -> Range<usize> {
        if matches!(self.form, Form::Gneiting(_)) { self.spans[0].clone() } else { 0..0 }
    }
}

/// A family with its parameters.
pub(crate) struct Correlation {
    pub family: Family,
    /// `1/ℓ²` for each column.
    pub weights: Vec<f64>,
    pub shape: Vec<f64>,
    pub nugget: f64,
}

impl Correlation {
    #[inline(always)]
    fn distance<const F: bool, const W: usize>(
        &self,
        role: usize,
        point: &[f64],
        panel: &[Lanes<W>],
    ) -> Lanes<W> {
        let Range { start, end } = self.family.spans[role];
        weighted_distance::<F, W>(&point[start..end], &panel[start..end], &self.weights[start..end])
    }

    #[inline(always)]
    fn distances<const F: bool, const W: usize>(&self, point: &[f64], panel: &[Lanes<W>]) -> [Lanes<W>; 3] {
        [
            self.distance::<F, W>(0, point, panel),
            self.distance::<F, W>(1, point, panel),
            self.distance::<F, W>(2, point, panel),
        ]
    }

    fn three_way_shape(&self) -> [f64; 15] {
        std::array::from_fn(|i| self.shape[i])
    }

    /// `out[i]` becomes the correlation of row `i` with each point of `panel`.
    fn sweep<const W: usize>(&self, rows: MatrixRef<'_>, panel: &[Lanes<W>], out: &mut [Lanes<W>]) {
        let spans = &self.family.spans;
        match self.family.form {
            Form::Product(kernel) => dispatch!(F => for (i, out) in out.iter_mut().enumerate() {
                *out = Lanes([1.0; W]);
                for role in 0..3 {
                    if !spans[role].is_empty() {
                        let value = kernel.evaluate::<F, W>(self.distance::<F, W>(role, rows.row(i), panel)).0;
                        for l in 0..W {
                            let product = out[l] * value[l];
                            out[l] = if product > SMALLEST { product } else { SMALLEST };
                        }
                    }
                }
            }),
            Form::Gneiting(form) => dispatch!(F => {
                let shape = [self.shape[0], self.shape[1]];
                let (mut level, mut shrink) = (Lanes::<W>::ZERO, Lanes::<W>::ZERO);
                for (i, out) in out.iter_mut().enumerate() {
                    let point = rows.row(i);
                    if i == 0 || point[spans[0].clone()] != rows.row(i - 1)[spans[0].clone()] {
                        let s = self.distance::<F, W>(0, point, panel);
                        for l in 0..W {
                            (level[l], shrink[l]) = form.stretch::<F>(s[l], shape);
                        }
                    }
                    *out = level;
                    for role in 1..3 {
                        if !spans[role].is_empty() {
                            let mut s = self.distance::<F, W>(role, point, panel);
                            if form.power < 1.0 {
                                for l in 0..W {
                                    s[l] = s[l].sqrt();
                                }
                            }
                            *out = out.minus_product::<F>(&s, &shrink);
                        }
                    }
                }
                exp_rows::<F, W, 8>(out);
            }),
            Form::ThreeWay(form) => {
                let shape = self.three_way_shape();
                dispatch!(F => for (i, out) in out.iter_mut().enumerate() {
                    let s = self.distances::<F, W>(rows.row(i), panel);
                    for l in 0..W {
                        out[l] = form.slopes::<F>([s[0][l], s[1][l], s[2][l]], &shape).value;
                    }
                });
            }
        }
    }

    /// One strip for each row of `points`: its correlation with each point of `panel`.
    pub fn strips(&self, points: MatrixRef<'_>, panel: &[Strip], out: &mut [Strip]) {
        self.sweep(points, panel, out);
    }

    /// Writes the correlations of `rows` with `columns` into the top left of `out`, without the nugget. With no
    /// `columns`, the rows are correlated with themselves, and only the upper half is sure to be written.
    pub fn fill(
        &self,
        rows: MatrixRef<'_>,
        columns: Option<MatrixRef<'_>>,
        out: &mut Matrix,
        job: &Job,
    ) -> Result<()> {
        let points = Points::<PANEL>::from_rows(rows.cols(), columns.unwrap_or(rows).iter());
        let stride = out.cols();
        if points.len() == 0 {
            return Ok(());
        }
        let bands = out.values_mut()[..rows.rows() * stride].par_chunks_mut(BAND * stride);
        bands.enumerate().try_for_each(|(band, values)| {
            let mut lanes = vec![Lanes::ZERO; values.len() / stride];
            for panel in 0..points.panels() {
                let (first, left) = (band * BAND, panel * PANEL);
                let right = points.len().min(left + PANEL);
                let count = if columns.is_some() {
                    lanes.len()
                } else {
                    lanes.len().min(right.saturating_sub(first))
                };
                self.sweep(rows.slice(first..first + count), points.panel(panel), &mut lanes[..count]);
                for (row, lanes) in values.chunks_exact_mut(stride).zip(&lanes[..count]) {
                    match row[left..right].first_chunk_mut() {
                        Some(whole) => *whole = lanes.0,
                        None => row[left..right].copy_from_slice(&lanes[..right - left]),
                    }
                }
            }
            job.check()
        })
    }

    /// `Σᵢⱼ weights[i, j]·∂ρ(rowᵢ, columnⱼ)`, in the logarithm of each lengthscale and then in each shape
    /// parameter. With no `columns`, the sum is over the pairs `i < j` of rows.
    pub fn contract(
        &self,
        rows: MatrixRef<'_>,
        columns: Option<MatrixRef<'_>>,
        weights: &Matrix,
        job: &Job,
    ) -> Result<Vec<f64>> {
        let points = Points::<PANEL>::from_rows(rows.cols(), columns.unwrap_or(rows).iter());
        let count = self.weights.len() + self.shape.len();
        let contract_panel = |panel: usize| {
            let (left, right) = (panel * PANEL, points.len().min((panel + 1) * PANEL));
            let mut sums = vec![Lanes::ZERO; count];
            for i in 0..if columns.is_some() { rows.rows() } else { right } {
                let from = if columns.is_some() { left } else { left.max(i + 1) };
                let mut weight = Lanes::ZERO;
                weight[from - left..right - left].copy_from_slice(&weights.row(i)[from..right]);
                self.add_slopes(rows.row(i), points.panel(panel), &weight, &mut sums);
            }
            job.check().map(|()| sums.iter().map(|lanes| lanes.iter().sum()).collect())
        };
        let panels = (0..points.panels()).into_par_iter().with_min_len(BAND / PANEL / 2);
        let parts: Vec<Vec<f64>> = panels.map(contract_panel).collect::<Result<_>>()?;
        // ∂s/∂ln ℓ = −2Δ²/ℓ².
        let chain = |j: usize| self.weights.get(j).map_or(1.0, |weight| -2.0 * weight);
        Ok((0..count).map(|j| chain(j) * parts.iter().map(|part| part[j]).sum::<f64>()).collect())
    }

    /// Adds `weight·∂ρ/∂s·Δ²` to the sum of each column, and `weight·∂ρ` to that of each shape parameter.
    fn add_slopes(
        &self,
        point: &[f64],
        panel: &[Lanes<PANEL>],
        weight: &Lanes<PANEL>,
        sums: &mut [Lanes<PANEL>],
    ) {
        let (by_column, by_shape) = sums.split_at_mut(self.weights.len());
        let spans = &self.family.spans;
        dispatch!(F => {
            let s = self.distances::<F, PANEL>(point, panel);
            let mut by_distance = [*weight; 3];
            // Spreads what a formula gives for each lane over the sums.
            macro_rules! gather {
                ($count:literal, $form:expr, $shape:expr) => {{
                    let mut added = [Lanes::<PANEL>::ZERO; $count];
                    for l in 0..PANEL {
                        let slopes = $form.slopes::<F>([s[0][l], s[1][l], s[2][l]], $shape);
                        for role in 0..3 {
                            by_distance[role][l] = weight[l] * slopes.value * slopes.distance[role];
                        }
                        for j in 0..$count {
                            added[j][l] = slopes.value * slopes.shape[j];
                        }
                    }
                    for j in 0..$count {
                        by_shape[j] = by_shape[j].plus_product::<F>(weight, &added[j]);
                    }
                }};
            }
            match self.family.form {
                Form::Product(kernel) => for role in 0..3 {
                    if !spans[role].is_empty() {
                        let (value, fall) = kernel.evaluate::<F, PANEL>(s[role]);
                        for other in 0..3 {
                            let factor = if other == role { fall.scaled(-1.0) } else { value };
                            by_distance[other] = Lanes::ZERO.plus_product::<F>(&by_distance[other], &factor);
                        }
                    }
                },
                Form::Gneiting(form) => {
                    let shape = [self.shape[0], self.shape[1]];
                    gather!(2, form, shape);
                }
                Form::ThreeWay(form) => {
                    let shape = self.three_way_shape();
                    gather!(15, form, &shape);
                }
            }
            for role in 0..3 {
                for j in spans[role].clone() {
                    let (gap, mut sum) = (panel[j].shifted(-point[j]), by_column[j]);
                    for l in 0..PANEL {
                        sum[l] = fma::<F>(gap[l] * gap[l], by_distance[role][l], sum[l]);
                    }
                    by_column[j] = sum;
                }
            }
        });
    }
}
