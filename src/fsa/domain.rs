//! Where the fields live: inputs, places and times, and their map to the unit cube.

use super::Role;
use crate::data::outputs::Scaling;
use crate::data::{Frame, OutputMap, check_finite};
use crate::error::ensure;
use crate::{Matrix, MatrixRef, Result};

/// The places and times at which every run gives its fields. Its cells are ordered by place, then by time.
///
/// The default has neither: each row of X is then one scattered point.
#[derive(Debug, Clone, Copy, Default)]
pub struct Grid<'a> {
    /// (places, coordinates).
    pub space: Option<MatrixRef<'a>>,
    /// The times.
    pub time: Option<&'a [f64]>,
}

impl<'a> Grid<'a> {
    /// The axes that are present, checked.
    pub(super) fn axes(&self) -> Result<Vec<(Role, MatrixRef<'a>)>> {
        let time = self.time.map(|time| Matrix::new(time.len(), 1, time)).transpose()?;
        let mut axes = Vec::new();
        for (role, name, points) in [(Role::Space, "space", self.space), (Role::Time, "time", time)] {
            if let Some(points) = points {
                ensure!(
                    !points.values().is_empty(),
                    "{name} is empty; give at least one point, or leave it out"
                );
                check_finite(points, name)?;
                axes.push((role, points));
            }
        }
        Ok(axes)
    }
}

/// Where fields are given or predicted: at each of M inputs, on each of the G cells of a grid.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Sites<'a> {
    /// (M, q).
    pub x: MatrixRef<'a>,
    /// In a prediction, what it leaves out is that of the training grid.
    pub grid: Grid<'a>,
    /// (M·G, terms), if the mean is [`Trend::Given`](crate::Trend::Given).
    pub basis: Option<MatrixRef<'a>>,
}

impl<'a> Sites<'a> {
    /// These inputs, with no grid and no basis.
    pub fn new(x: MatrixRef<'a>) -> Self {
        Self { x, grid: Grid::default(), basis: None }
    }

    /// The same inputs at these times.
    pub fn at_times(self, time: &'a [f64]) -> Self {
        Self { grid: Grid { time: Some(time), ..self.grid }, ..self }
    }

    /// The same inputs at these places: (places, coordinates).
    pub fn at_places(self, space: MatrixRef<'a>) -> Self {
        Self { grid: Grid { space: Some(space), ..self.grid }, ..self }
    }
}

/// One axis of the training grid.
#[derive(Debug, Clone)]
pub(crate) struct GridAxis {
    pub role: Role,
    pub frame: Frame,
    /// In the user's units.
    pub points: Matrix,
}

#[derive(Debug, Clone)]
pub(crate) struct Domain {
    /// The inputs, in the order of their roles, and the centre and scale of each field.
    pub frame: Frame,
    pub axes: Vec<GridAxis>,
}

/// One column of a scaled point: `(user's column − low)/span`.
pub(crate) struct Column {
    pub index: usize,
    pub low: f64,
    pub span: f64,
}

impl Domain {
    pub fn new(frame: Frame, axes: &[(Role, MatrixRef<'_>)]) -> Result<Self> {
        let own = |&(role, points): &(Role, MatrixRef<'_>)| {
            let frame = Frame::new(points, OutputMap::default(), Scaling::identity(0))?;
            Ok(GridAxis { role, frame, points: points.copied() })
        };
        Ok(Self { frame, axes: axes.iter().map(own).collect::<Result<_>>()? })
    }

    fn frames(&self) -> impl Iterator<Item = &Frame> {
        std::iter::once(&self.frame).chain(self.axes.iter().map(|axis| &axis.frame))
    }

    /// The columns of a whole point in the user's units, constant ones included.
    pub fn width(&self) -> usize {
        self.frames().map(|frame| frame.inputs).sum()
    }

    /// The columns that vary.
    pub fn columns(&self) -> Vec<Column> {
        let (mut first, mut columns) = (0, Vec::new());
        for frame in self.frames() {
            columns.extend(frame.axes.iter().map(|axis| Column {
                index: first + axis.column,
                low: axis.low,
                span: axis.span,
            }));
            first += frame.inputs;
        }
        columns
    }

    /// The scaled points of each axis: those of `grid` where it has them, and otherwise those of the training grid.
    pub fn scale_grid(&self, grid: &Grid<'_>) -> Result<Vec<Matrix>> {
        let mut scaled: Vec<_> =
            self.axes.iter().map(|axis| axis.frame.scale_inputs(axis.points.view())).collect();
        for (role, points) in grid.axes()? {
            let name = if role == Role::Space { "space" } else { "time" };
            let position = self.axes.iter().position(|axis| axis.role == role);
            ensure!(
                position.is_some(),
                "the model was fitted without {name}; give it to fit, or leave it out here"
            );
            let index = position.unwrap_or(0);
            let frame = &self.axes[index].frame;
            ensure!(
                points.cols() == frame.inputs,
                "{name} has {} coordinates, but {} were fitted",
                points.cols(),
                frame.inputs
            );
            scaled[index] = frame.scale_inputs(points);
        }
        Ok(scaled)
    }
}

/// Each row of `left` joined with each row of `right`, the latter varying faster.
pub(super) fn pairs(left: &Matrix, right: &Matrix) -> Matrix {
    Matrix::from_fn(left.rows() * right.rows(), left.cols() + right.cols(), |i, j| {
        match j.checked_sub(left.cols()) {
            None => left[(i / right.rows(), j)],
            Some(j) => right[(i % right.rows(), j)],
        }
    })
}

/// The coordinates of each cell of a grid. With no axes there is one cell.
pub(super) fn cells(axes: &[Matrix]) -> Matrix {
    axes.iter().fold(Matrix::zeros(1, 0), |cells, axis| pairs(&cells, axis))
}
