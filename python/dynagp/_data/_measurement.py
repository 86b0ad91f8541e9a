"""What was observed, and how to read the same values off a model's outputs."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, Indices, as_floats
from dynagp._data._gauges import Gauges, Readings
from dynagp._data._labels import Labels, last_axes, matched
from dynagp._data._mask import Cells
from dynagp._data._observed import Observed, by_dates, in_terms_of
from dynagp._data._surrogate import Completed, Surrogate
from dynagp._data._time import find_axis
from dynagp._support._control import VARIANCE
from dynagp._support._text import listing
from dynagp.pickles import stored

# A value counts as constant if it is the same at this many inputs, spread over the box.
_PROBES = 16
# Each measurement's last gauges, after their model and its core. Kept here, they are not pickled.
_GAUGES: WeakKeyDictionary[Measurement, tuple[Any, Any, Gauges]] = WeakKeyDictionary()


@stored
class Measurement:
    """The n finite values of an observation, each a linear interpolation between two of a run's L outputs.

    Outputs with a time axis and further axes are split into channels, one curve each. Without a grid, a run
    is one curve whose times are the positions of its outputs.
    """

    run_labels: Labels | None = None  # those of a run; `labels` are those that `observed` is matched to
    # If some values are a gauge's limit: −1 at a lower one, 1 at an upper one, and 0 at the other values.
    sides: Array | None = None
    _with_constants: Measurement | None = None  # what `without_constants` made this one from

    def __init__(
        self,
        observed: ArrayLike,
        time: ArrayLike | None,
        shape: tuple[int, ...],
        grid: Array | None,
        labels: Labels | None = None,
        time_axis: int | None = None,
        time_first: bool = False,
        mask: Cells | None = None,
    ) -> None:
        """With `time_first`, `observed` has time as its first axis, wherever a run has it.

        What was observed at the cells of `mask`, which no run has, is left out.
        """
        self.run_labels = labels
        self.time_axis = axis = find_axis(shape, grid, time_axis)
        self.shape, self.has_time, self.labels = shape, grid is not None, labels
        outputs = np.arange(math.prod(shape)).reshape(shape)
        if grid is None or axis is None:
            if time is not None:
                raise ValueError(
                    "time was given for the observations, but the runs have no grid to match it to; "
                    "give them one, as in model.fit(X, Y, time=grid)"
                )
            self.grid, self.outputs = np.arange(outputs.size, dtype=float), outputs.reshape(1, -1)
            left = right = outputs
            weight, times, channels = np.zeros(shape), outputs.astype(float), np.zeros(shape, np.intp)
        else:
            self.grid, self.outputs = grid, np.moveaxis(outputs, axis, -1).reshape(-1, len(grid))
            wanted = grid if time is None else _checked_times(time, grid)
            position = np.interp(wanted, grid, np.arange(len(grid)))
            left, right = (outputs.take(f(position).astype(np.intp), axis) for f in (np.floor, np.ceil))
            along = [-1 if j == axis else 1 for j in range(len(shape))]
            weight, times = (position % 1).reshape(along), wanted.reshape(along)
            channels = np.argsort(self.outputs.ravel())[left] // len(grid)
            if time_first:
                parts: list[Any] = [left, right, weight, times, channels]
                left, right, weight, times, channels = (np.moveaxis(part, axis, 0) for part in parts)
                self.labels = labels = None
        values = _checked_values(matched(observed, "observed", labels), np.shape(left), time is None)
        # Shaped like `observed`: which of its entries are the n values.
        self._seen = ~np.isnan(values)
        if mask is not None:
            self._seen &= ~(mask.ravel()[left] | mask.ravel()[right])
            if not self._seen.any():
                raise ValueError("every observed value lies at an output that is masked in the runs")
        self.values: Array = values[self._seen]
        self.times: Array = self._pick(times)
        self.channels: Indices = self._pick(channels)
        self.read = Readings(self._pick(left), self._pick(right), self._pick(weight), outputs.size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Releases up to 0.2.0 held the parts of the readings themselves.
        if "read" not in state:
            left, right, weight = (vars(self).pop(name) for name in ("_left", "_right", "_weight"))
            self.read = Readings(left, right, weight, self.outputs.size)

    @classmethod
    def of(cls, model: Surrogate, observed: Any, time: ArrayLike | None) -> Measurement:
        """For a model's outputs. Labels on `observed` give its times, and the order of its other axes."""
        schema, values, time_first = Completed(model).schema, observed, False
        if isinstance(observed, str | os.PathLike):
            raise ValueError(f"observed is a path; read it with dynagp.io.read_observed({str(observed)!r})")
        if time is None:
            schema, time = by_dates(schema, observed)
        if isinstance(observed, Observed):
            observed = in_terms_of(schema, observed)
            values, time = observed.values, observed.time if time is None else time
            # A file's rows are its times.
            is_timed = time is not None and np.shape(values)[:1] == (np.size(time),)
            time_first = is_timed and bool(schema.time_axis) and np.ndim(values) == len(schema.output_shape)
        given, labels = last_axes(values, len(schema.output_shape)), schema.output_labels
        if schema.time is not None and (axis := schema.time_axis) is not None:
            own = None if given is None else given.time()
            if time is None and own is not None and not np.array_equal(own, schema.time):
                time = own
            if time is not None and labels is not None:
                labels = replace(labels, ticks=(*labels.ticks[:axis], None, *labels.ticks[axis + 1 :]))
        shape, mask = schema.output_shape, Completed(model).mask
        return cls(values, time, shape, schema.time, labels, schema.time_axis, time_first, mask)

    def without_constants(self, model: Surrogate) -> Measurement:
        """Without the values that are the same at any input, and were observed as just that.

        Dry cells and initial conditions are such. They say nothing of the inputs, and were not measured with
        noise, but would pass for proof that there is none.
        """
        mean, variance = self.moments(model, Completed(model).probes(_PROBES), VARIANCE)
        kept = (mean != self.values).any(axis=0) | variance.any(axis=0)
        if kept.all() or not kept.any():
            return self
        fewer = self._keeping(kept)
        fewer._with_constants = self
        return fewer

    def without_cells(self, masked: Cells) -> Measurement:
        """Without the values that read a `masked` output (L,), unless that leaves none."""
        kept = ~(masked[self.read.left] | masked[self.read.right])
        return self if kept.all() or not kept.any() else self._keeping(kept)

    def _keeping(self, kept: Cells) -> Measurement:
        fewer, read = copy.copy(self), self.read
        fewer._seen = self._seen.copy()
        fewer._seen[self._seen] = kept
        fewer.values, fewer.times, fewer.channels = self.values[kept], self.times[kept], self.channels[kept]
        fewer.read = Readings(read.left[kept], read.right[kept], read.weight[kept], read.length)
        fewer.sides = None if self.sides is None else self.sides[kept]
        return fewer

    def with_bounds(self, sides: Array, values: Array) -> Measurement:
        bounded = copy.copy(self)
        bounded.sides, bounded.values = sides, values
        return bounded

    @property
    def is_bound(self) -> Cells:
        return np.zeros(len(self), bool) if self.sides is None else np.asarray(self.sides != 0)

    def as_recorded(self, readings: Array) -> Array:
        """Readings (..., n), held at the limit where both they and the gauge went beyond it."""
        if self.sides is None:
            return readings
        return np.where(self.sides * (readings - self.values) > 0, self.values, readings)

    def unmet(self, residuals: Array) -> Array:
        """The same for the values less the readings: zero where a bound is met."""
        return residuals if self.sides is None else np.where(self.sides * residuals < 0, 0.0, residuals)

    @property
    def whole(self) -> Measurement:
        """With every value that was observed."""
        return self._with_constants or self

    def __len__(self) -> int:
        return len(self.values)

    @property
    def cells(self) -> Indices:
        """The output nearest to each value."""
        return np.asarray(np.where(self.read.weight > 0.5, self.read.right, self.read.left))

    @property
    def replicates(self) -> Indices:
        """The row of replicates that each value is from."""
        has_rows = self._seen.ndim > len(self.shape)
        return np.nonzero(self._seen)[0] if has_rows else np.zeros(len(self), np.intp)

    def on_outputs(self, values: Array) -> Array:
        """Values (n,) at their nearest outputs (L,): the mean of several, and NaN for none."""
        counts, sums = (np.bincount(self.cells, each, self.outputs.size) for each in (None, values))
        return np.asarray(sums / np.where(counts, counts, np.nan))

    def covariance(self, value: ArrayLike, name: str) -> Array:
        """That of the n values, from a matrix over them, over all of `observed`, or over one replicate."""
        given, size = as_floats(value, name), self._seen.size
        each = size // len(self._seen) if self._seen.ndim > len(self.shape) else size
        place = np.flatnonzero(self._seen)
        if given.shape == (len(self), len(self)) != (each, each):
            matrix = given
        elif given.shape == (size, size):
            matrix = given[np.ix_(place, place)]
        elif given.shape == (each, each):
            same = self.replicates[:, None] == self.replicates
            matrix = np.where(same, given[np.ix_(place % each, place % each)], 0.0)
        else:
            raise ValueError(
                f"{name} has shape {given.shape}, but must be ({each}, {each}): a row and a column for each "
                "value of the flattened observation"
            )
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} must be finite wherever something was observed")
        if (matrix.diagonal() <= 0).any():
            raise ValueError(f"{name} must have a positive variance on its diagonal for every observed value")
        return matrix

    def _pick(self, values: ArrayLike) -> Any:
        return np.broadcast_to(values, self._seen.shape)[self._seen]

    def each(self, value: ArrayLike, name: str) -> Array:
        """An option for each of the n values, from one number or an array like `observed`."""
        given = matched(value, name, self.labels)
        try:
            return np.asarray(self._pick(given))
        except ValueError:
            raise ValueError(
                f"{name} has shape {given.shape}; give one number, or an array that broadcasts to the shape "
                f"of observed, {self._seen.shape}"
            ) from None

    def sd(self, value: ArrayLike, name: str) -> Array:
        sd = self.each(value, name)
        if not (np.isfinite(sd) & (sd >= 0)).all():
            raise ValueError(f"{name} must be finite and not negative wherever something was observed")
        return sd

    def curves(self) -> list[Indices]:
        """For each channel that was observed, which of the n values are its own, in order of time."""
        order = np.lexsort((self.times, self.channels))
        return np.split(order, np.flatnonzero(np.diff(self.channels[order])) + 1)

    def moments(self, model: Surrogate, x: Array, detail: int) -> tuple[Array, Array]:
        """The model's means and, if `detail` asks for them, variances of the observed values: (m, n) each."""
        return self._gauges(model).moments(x, detail)

    def factors(self, model: Surrogate, x: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Batch by batch: the rows of `x`, the residuals (m, n), the loadings (m, r, n) and the diagonal."""
        for rows, mean, loadings, diagonal in self._gauges(model).factors(x):
            yield rows, self.values - mean, loadings, diagonal

    def slopes(self, model: Surrogate, x: Array) -> Array | None:
        """The derivatives (m, q, n) of the means by the inputs, if the model has analytic ones."""
        return self._gauges(model).slopes(x)

    def _gauges(self, model: Surrogate) -> Gauges:
        if (whole := Completed(model)).shortcuts is None:
            return Gauges(whole, self.read)
        last = _GAUGES.get(self)
        if last is None or last[0] is not model or last[1] is not whole.shortcuts._core:
            last = _GAUGES[self] = model, whole.shortcuts._core, Gauges(whole, self.read)
        return last[2]


def _checked_times(time: ArrayLike, grid: Array) -> Array:
    times = np.atleast_1d(as_floats(time, "time"))
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError("time must be a list of finite numbers, one for each observed step")
    # An end of the grid may have been written in single precision.
    rounding = 1e-6 * (grid[-1] - grid[0])
    if len(outside := times[(times < grid[0] - rounding) | (times > grid[-1] + rounding)]):
        raise ValueError(
            f"time holds {listing(f'{t:g}' for t in outside)}, outside the runs' {grid[0]:g} to "
            f"{grid[-1]:g}; check its units, or leave those observations out"
        )
    return times


def _checked_values(values: Array, shape: tuple[int, ...], on_grid: bool) -> Array:
    """The observed values in the given shape, or with a leading axis of replicates."""
    if values.shape == (*shape, 1) or values.size == math.prod(shape) == 1:
        values = values.reshape(shape)
    if shape not in (values.shape, values.shape[1:]):
        hint = "pass time= if it was measured at other times" if on_grid else "give one value for each time"
        if values.ndim > 1 and shape in (values.T.shape, values.T.shape[1:]):
            is_timed = values.shape[1] == 2 and (np.diff(values[:, 0]) > 0).all()
            hint = "if its first column is time, pass that as time=" if is_timed else "pass its transpose"
        raise ValueError(f"observed has shape {values.shape}, but must be {shape}, or rows of that; {hint}")
    if np.isinf(values).any():
        raise ValueError("observed holds infinity; mark what was not measured with NaN")
    if np.isnan(values).all():
        raise ValueError("nothing was observed: observed is empty, or all NaN or masked; give it a value")
    return values
