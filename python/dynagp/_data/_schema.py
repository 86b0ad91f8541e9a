"""The checks on training and prediction data that every model shares."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, Indices, as_floats, nonfinite_rows
from dynagp._data._box import numbered
from dynagp._data._compression import Compression
from dynagp._data._labels import Labels, RunIndex, split_inputs, split_outputs, unnamed
from dynagp._data._rows import Rows
from dynagp._data._streaming import Compressor
from dynagp._data._time import checked_axis, checked_grid, find_axis, unrecorded_axis
from dynagp._support import _options
from dynagp._support._text import listing
from dynagp.exceptions import ExtrapolationWarning, warn

MISSING = ("raise", "drop")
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
    output_labels: Labels | None = None
    compression: Compression | None = None  # if there is one, the core's outputs are its scores
    time_axis: int | None = None  # the axis of one run that `time` lies along

    def __post_init__(self) -> None:
        if self.time_axis is None and isinstance(self.time, np.ndarray):
            object.__setattr__(self, "time_axis", unrecorded_axis(self.output_shape, self.time.size))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def with_time_axis(self, given: int | None, known: int | None = None) -> Schema:
        """With the axis that `find_axis` settles on. Without a grid, the labels of the `given` one are it."""
        shape, time, labels = self.output_shape, self.time, self.output_labels
        if time is None and given is not None and labels is not None:
            time = labels.grid(checked_axis(given, shape))
        return replace(self, time=time, time_axis=find_axis(shape, time, given, labels, known))

    @property
    def n_runs(self) -> int:
        return self.n_rows - len(self.dropped)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each input: its own, or x0, x1 and so on."""
        return self.input_names or numbered(len(self.bounds))

    @property
    def output_names(self) -> list[str] | None:
        return None if self.output_labels is None else self.output_labels.names(self.output_shape)

    @property
    def axes(self) -> Labels:
        """Labels for the outputs: their own, or else the grid."""
        return self.output_labels or unnamed(self.output_shape, self.time, self.time_axis)

    def original_rows(self, rows: ArrayLike) -> Indices:
        """Rows of the data as the core saw it, numbered as the user gave them."""
        kept = np.asarray(rows, np.intp)
        return kept + np.searchsorted(self.dropped - np.arange(len(self.dropped)), kept, side="right")

    def validate(self) -> None:
        """Fail unless the fields agree with each other, as those of a schema read from a file might not."""
        low, high = self.bounds.T
        if (
            self.bounds.dtype != float
            or low.ndim != 1
            or not (np.isfinite(self.bounds.T) & (low <= high)).all()
        ):
            raise ValueError("the bounds of the inputs are not valid")
        if self.input_names is not None and [*map(type, self.input_names)] != [str] * len(low):
            raise ValueError("the names do not match the inputs")
        shape = self.output_shape
        if type(shape) is not tuple or not all(type(size) is int and size > 0 for size in shape):
            raise ValueError("the shape of the outputs is not valid")
        if self.time is not None and not isinstance(self.time, np.ndarray):
            raise ValueError("the grid is not an array")
        if find_axis(shape, checked_grid(self.time, shape), self.time_axis) != self.time_axis:
            raise ValueError("the time axis is not valid")
        gaps = np.diff(self.dropped, prepend=-1, append=np.intp(operator.index(self.n_rows)))
        if self.dropped.dtype.kind != "i" or gaps.ndim != 1 or (gaps <= 0).any():
            raise ValueError("the dropped rows are not valid")
        axes = zip(shape, self.axes.dims, self.axes.ticks, strict=True)
        if any(ticks is not None and len(ticks) != size for size, _, ticks in axes):
            raise ValueError("the labels do not match the outputs")
        if (basis := self.compression) is not None:
            parts = (basis.centre, basis.scale, basis.residual, basis.directions[0])
            if any(part.shape != (math.prod(shape),) for part in parts) or not basis.error >= 0:
                raise ValueError("the compression does not match the outputs")

    def in_order(self, x: Any, names: tuple[str, ...] | None) -> Any:
        """Inputs whose columns are called `names`, as (M, q) in the training order. `x` may be lazy."""
        q = len(self.bounds)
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
            x = x[:, [names.index(name) for name in self.input_names]]
        if x.shape[1] != q:
            hint = "; runs are rows, so pass its transpose" if len(x) == q else ""
            raise ValueError(
                f"X has {x.shape[1]} features, but dynagp is expecting {q} features as input: "
                f"X has shape {x.shape}, and the model was fitted on {q} inputs{hint}"
            )
        return x

    def inputs(self, X: ArrayLike) -> Array:
        """`X` as an (M, q) array whose columns are in the training order."""
        values, names, _ = split_inputs(X)
        # Columns are chosen first, so that one which the model does not use may hold text.
        return as_floats(
            self.in_order(np.asanyarray(values) if names else as_floats(values, "X"), names), "X"
        )

    def targets(self, X: ArrayLike) -> Array:
        """Checked inputs for a prediction, with a warning if they lie far from the design."""
        x = self.inputs(X)
        self.check_finite(x)
        self.check_range(x)
        return x

    def check_finite(self, x: Array, first_row: int = 0) -> None:
        if len(bad := nonfinite_rows(x)):
            raise ValueError(f"X holds NaN or infinity in rows {listing(first_row + bad)}; remove those rows")

    def check_range(self, x: Array) -> None:
        if not len(x):
            return
        low, high = self.bounds.T
        margin = _FAR * (high - low)
        for j in np.flatnonzero((x.min(axis=0) < low - margin) | (x.max(axis=0) > high + margin)):
            if margin[j] == 0:
                fact = f"was {low[j]:g} in every run, so the model ignores its other values"
            else:
                fact = f"goes far outside the {low[j]:g} to {high[j]:g} of the runs; this is extrapolation"
            warn(f"input {self.labels[j]} {fact}", ExtrapolationWarning)

    def outputs(self, Y: ArrayLike, index: RunIndex | None) -> Array:
        """More outputs as an array, matched to the training outputs by their labels if both have some."""
        values, labels = split_outputs(Y, index)
        y = as_floats(values, "Y")
        return y if self.output_labels is None else self.output_labels.arrange(y, labels)

    def more_runs(self, X: ArrayLike, Y: ArrayLike, missing: str) -> tuple[Schema, Array, Array]:
        """Like `training_runs`, for runs that follow those already seen."""
        added, x, y = training_runs(self.inputs(X), self.outputs(Y, split_inputs(X)[2]), None, missing)
        if added.output_shape != self.output_shape:
            raise ValueError(
                f"each run of Y has shape {added.output_shape}, but {self.output_shape} was fitted"
            )
        both = np.hstack([self.bounds, added.bounds])
        bounds = np.column_stack([both.min(axis=1), both.max(axis=1)])
        dropped = np.concatenate([self.dropped, self.n_rows + added.dropped])
        grown = replace(self, bounds=bounds, n_rows=self.n_rows + added.n_rows, dropped=dropped)
        if self.compression is not None:
            compression, y = self.compression.with_runs(y, self.n_runs)
            grown = replace(grown, compression=compression)
        return grown, x, y


def training_runs(
    X: ArrayLike, Y: ArrayLike, time: ArrayLike | None, missing: str, compressor: Compressor | None = None
) -> tuple[Schema, Array, Array]:
    """Check the runs. Returns their schema, inputs (N, q), and outputs (N, L) or, if compressed, scores.

    A caller that keeps the schema settles its time axis with `Schema.with_time_axis`.
    """
    _options.choice(missing, "missing", MISSING)
    if Y is None:
        raise ValueError("fit requires y to be passed, but the target y is None; pass the outputs as Y")
    inputs, names, index = split_inputs(X)
    outputs, labels = split_outputs(Y, index)
    x, rows = as_floats(inputs, "X"), Rows(outputs, "Y")
    if x.ndim == 1:
        x = x[:, None]
    _check_shapes(x.shape, rows.shape)
    shape, compression = rows.shape[1:], None
    grid = checked_grid(labels.time() if time is None and labels else time, shape)
    if compressor is not None and compressor.applies(rows):
        survey = compressor.survey(rows, nonfinite_rows(x))
        dropped = _allowed(survey.failed, len(x), missing)
        compression, y = compressor.run(rows, survey)
    else:
        y = rows.read()
        dropped = _allowed(np.union1d(nonfinite_rows(x), nonfinite_rows(y)), len(x), missing)
        y = np.delete(y, dropped, axis=0) if len(dropped) else y
    x = np.delete(x, dropped, axis=0) if len(dropped) else x
    bounds = np.column_stack([x.min(axis=0), x.max(axis=0)])
    return Schema(names, bounds, shape, grid, rows.shape[0], dropped, labels, compression), x, y


def _allowed(failed: Indices, n_rows: int, missing: str) -> Indices:
    """The rows of failed runs, if they may be dropped."""
    if len(failed):
        where = f"{len(failed)} of {n_rows} runs hold NaN or infinity in X or Y (rows {listing(failed)})"
        if len(failed) == n_rows:
            raise ValueError(
                f"{where}, so none is left; remove the inputs or outputs that are always missing"
            )
        if missing == "raise":
            raise ValueError(f"{where}; pass missing='drop' to the model to leave them out")
        warn(f"{where} and were dropped")
    return failed


def _check_shapes(x: tuple[int, ...], y: tuple[int, ...]) -> None:
    if len(x) != 2 or not y:
        raise ValueError(f"X has shape {x} and Y {y}, but they must be (N, q) and (N, ...)")
    if x[0] != y[0]:
        if len(y) > 1 and y[-1] == x[0]:
            hint = "transpose Y: pass Y.T"
        elif x[1] == y[0]:
            hint = "transpose X: pass X.T"
        else:
            hint = "give both the same number of rows"
        raise ValueError(f"X has shape {x} and Y has shape {y}; runs are rows, so {hint}")
    if x[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={x}) while a minimum of 1 is required; give it an input")
    if 0 in x + y:
        raise ValueError(f"X has shape {x} and Y {y}; a model needs at least 2 runs, 1 input and 1 output")


def noise_levels(noise_sd: ArrayLike | None, rows: int, dropped: ArrayLike) -> list[float]:
    """The known noise of each run that was kept; empty if it is not known."""
    if noise_sd is None:
        return []
    levels = as_floats(noise_sd, "noise_sd")
    if levels.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"noise_sd has shape {levels.shape}; give one number, or one for each of the {rows} runs"
        )
    kept: list[float] = np.delete(np.broadcast_to(levels, rows), np.asarray(dropped, np.intp)).tolist()
    return kept
