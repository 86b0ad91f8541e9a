"""The checks on training and prediction data that every model shares."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dynagp._arrays import Array, Indices, as_floats, flatten_runs, listing, nonfinite_rows
from dynagp.exceptions import ExtrapolationWarning, warn

# A target further outside the design than this share of an input's range draws a warning.
_FAR = 0.25


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its training data, apart from the values."""

    input_names: tuple[str, ...] | None
    bounds: Array  # (q, 2)
    output_shape: tuple[int, ...]
    time: Array | None = None
    n_rows: int = 0  # rows given so far, dropped ones included
    dropped: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each input: its own, or x0, x1 and so on."""
        return self.input_names or tuple(f"x{j}" for j in range(len(self.bounds)))

    def original_rows(self, rows: ArrayLike) -> Indices:
        """Rows of the data as the core saw it, numbered as the user gave them."""
        kept = np.asarray(rows, np.intp)
        return kept + np.searchsorted(self.dropped - np.arange(len(self.dropped)), kept, side="right")

    def validate(self) -> None:
        """Fail unless the fields agree with each other, as those of a schema read from a file might not."""
        low, high = self.bounds.T
        if self.bounds.dtype != float or low.ndim != 1 or not (np.isfinite(low + high) & (low <= high)).all():
            raise ValueError("the bounds of the inputs are not valid")
        if self.input_names is not None and [*map(type, self.input_names)] != [str] * len(low):
            raise ValueError("the names do not match the inputs")
        if type(self.output_shape) is not tuple or not all(
            type(n) is int and n > 0 for n in self.output_shape
        ):
            raise ValueError("the shape of the outputs is not valid")
        if self.time is not None and not isinstance(self.time, np.ndarray):
            raise ValueError("the grid is not an array")
        _grid(self.time, self.output_shape)
        rows = np.diff(self.dropped, prepend=-1, append=np.intp(operator.index(self.n_rows)))
        if self.dropped.dtype.kind != "i" or rows.ndim != 1 or (rows <= 0).any():
            raise ValueError("the dropped rows are not valid")

    def inputs(self, X: ArrayLike) -> Array:
        """`X` as an (M, q) array whose columns are in the training order."""
        q, names = len(self.bounds), _column_names(X)
        x = as_floats(X, "X")
        if x.ndim == 1 and q == 1:
            x = x[:, None]
        if x.ndim != 2:
            raise ValueError(
                f"X has shape {x.shape}, but must be (M, {q}). Reshape your data: one point is [x]"
            )
        if names and self.input_names and names != self.input_names:
            absent = [name for name in self.input_names if name not in names]
            if absent:
                raise ValueError(f"X lacks the columns {listing(absent)}; it has {listing(names)}")
            x = np.ascontiguousarray(x[:, [names.index(name) for name in self.input_names]])
        if x.shape[1] != q:
            hint = "; runs are rows, so pass its transpose" if len(x) == q else ""
            raise ValueError(f"X has shape {x.shape}, but the model was fitted on {q} inputs{hint}")
        return x

    def targets(self, X: ArrayLike) -> Array:
        """Checked inputs for a prediction, with a warning if they lie far from the design."""
        x = self.inputs(X)
        if len(bad := nonfinite_rows(x)):
            raise ValueError(f"X holds NaN or infinity in rows {listing(bad)}; remove those rows")
        if len(x):
            low, high = self.bounds.T
            margin = _FAR * (high - low)
            for j in np.flatnonzero((x.min(axis=0) < low - margin) | (x.max(axis=0) > high + margin)):
                if margin[j] == 0:
                    fact = f"was {low[j]:g} in every run, so the model ignores its other values"
                else:
                    fact = (
                        f"goes far outside the {low[j]:g} to {high[j]:g} of the runs; this is extrapolation"
                    )
                warn(f"input {self.labels[j]} {fact}", ExtrapolationWarning)
        return x

    def more_runs(self, X: ArrayLike, Y: ArrayLike, missing: str) -> tuple[Schema, Array, Array]:
        """Like `training_runs`, for runs that follow those already seen."""
        added, x, y = training_runs(self.inputs(X), Y, None, missing)
        if added.output_shape != self.output_shape:
            raise ValueError(
                f"each run of Y has shape {added.output_shape}, but {self.output_shape} was fitted"
            )
        both = np.hstack([self.bounds, added.bounds])
        bounds = np.column_stack([both.min(axis=1), both.max(axis=1)])
        dropped = np.concatenate([self.dropped, self.n_rows + added.dropped])
        return replace(self, bounds=bounds, n_rows=self.n_rows + added.n_rows, dropped=dropped), x, y


def training_runs(
    X: ArrayLike, Y: ArrayLike, time: ArrayLike | None, missing: str
) -> tuple[Schema, Array, Array]:
    """Check the runs. Returns their schema, inputs (N, q) and outputs (N, L)."""
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}")
    x, y = as_floats(X, "X"), as_floats(Y, "Y")
    if x.ndim == 1:
        x = x[:, None]
    _check_shapes(x, y)
    shape, n_rows, y = y.shape[1:], len(x), flatten_runs(y)
    dropped = np.union1d(nonfinite_rows(x), nonfinite_rows(y))
    if len(dropped):
        where = f"{len(dropped)} of {n_rows} runs hold NaN or infinity in X or Y (rows {listing(dropped)})"
        if len(dropped) == n_rows:
            raise ValueError(
                f"{where}, so none is left; remove the inputs or outputs that are always missing"
            )
        if missing == "raise":
            raise ValueError(f"{where}; pass missing='drop' to the model to leave them out")
        warn(f"{where} and were dropped")
        x, y = np.delete(x, dropped, axis=0), np.delete(y, dropped, axis=0)
    bounds = np.column_stack([x.min(axis=0), x.max(axis=0)])
    return Schema(_column_names(X), bounds, shape, _grid(time, shape), n_rows, dropped), x, y


def _check_shapes(x: Array, y: Array) -> None:
    if x.ndim != 2 or y.ndim == 0:
        raise ValueError(f"X has shape {x.shape} and Y {y.shape}, but they must be (N, q) and (N, ...)")
    if len(x) != len(y):
        if y.ndim > 1 and y.shape[-1] == len(x):
            hint = "transpose Y: pass Y.T"
        elif x.shape[1] == len(y):
            hint = "transpose X: pass X.T"
        else:
            hint = "give both the same number of rows"
        raise ValueError(f"X has shape {x.shape} and Y has shape {y.shape}; runs are rows, so {hint}")
    if x.size == 0 or y.size == 0:
        raise ValueError(
            f"X has shape {x.shape} and Y {y.shape}; a model needs at least 2 runs, 1 input and 1 output"
        )


def _grid(time: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if time is None:
        return None
    grid = as_floats(time, "time").copy()
    if grid.ndim != 1 or len(grid) not in shape:
        raise ValueError(
            f"time has shape {grid.shape}, but a run of Y has {shape}; give one time for each step"
        )
    if not (np.isfinite(grid).all() and (np.diff(grid) > 0).all()):
        raise ValueError("time must be finite and increasing; sort it, and the columns of Y with it")
    return grid


def _column_names(table: object) -> tuple[str, ...] | None:
    """The column names of a DataFrame, unless they are just the positions."""
    columns = list(getattr(table, "columns", ()))
    if columns == list(range(len(columns))):
        return None
    names = tuple(str(column) for column in columns)
    if len(set(names)) < len(names):
        raise ValueError(f"X has columns of the same name ({listing(names)}); rename them")
    return names
