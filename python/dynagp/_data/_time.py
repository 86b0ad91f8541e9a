"""The grid of a run, and which of its axes that lies along."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, as_floats
from dynagp._data._labels import Labels
from dynagp._support._text import listing
from dynagp.exceptions import warn


def checked_grid(time: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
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


def checked_axis(axis: object, shape: tuple[int, ...]) -> int:
    """The option `time_axis`, counted from the front."""
    if isinstance(axis, bool) or not isinstance(axis, Integral) or not -len(shape) <= int(axis) < len(shape):
        raise ValueError(
            f"time_axis must be an axis of one run, whose shape is {shape}, not {axis!r}; count from 0, "
            "without the axis of the runs"
        )
    return int(axis) % len(shape)


def find_axis(
    shape: tuple[int, ...],
    grid: Array | None,
    given: int | None = None,
    labels: Labels | None = None,
    known: int | None = None,
    option: str = "time_axis",
) -> int | None:
    """The axis of one run that `grid` lies along.

    It is the one `given` by the user, or shown by the `labels`, or `known` from an earlier fit, or the only
    one of the grid's length. Failing all that it is the first of that length, with a warning.
    """
    if grid is None:
        if given is not None:
            raise ValueError(f"{option} was given, but there is no grid to lie along it; pass the times too")
        return None
    if given is not None:
        if shape[axis := checked_axis(given, shape)] != len(grid):
            raise ValueError(
                f"{option} is {given}, but a run has shape {shape} and there are {len(grid)} times; name an "
                "axis of that length, counting from 0 without the axis of the runs"
            )
        return axis
    axes = possible_axes(shape, grid, labels)
    if known in axes:
        return known
    if len(axes) > 1 and len(grid) > 1:
        warn(
            f"a run has shape {shape}, so its {len(grid)} times may lie along any of the axes "
            f"{listing(axes)}; axis {axes[0]} is taken. Say which with `{option}=AXIS`"
        )
    return axes[0]


def possible_axes(shape: tuple[int, ...], grid: Array, labels: Labels | None) -> list[int]:
    """The axes of the grid's length, less those that the labels speak against."""
    axes = [axis for axis, size in enumerate(shape) if size == len(grid)]
    if labels is None or len(labels.dims) != len(shape):
        return axes
    kinds = ["U" if isinstance(t, list) else "" if t is None else t.dtype.kind for t in labels.ticks]
    named = [axis for axis in axes if str(labels.dims[axis]).lower() in ("time", "t")]
    axes = named or axes
    # Whole numbers may be mere positions, so only floats identify the grid.
    same = [axis for axis in axes if kinds[axis] == "f" and np.array_equal(labels.ticks[axis], grid)]
    return same or [axis for axis in axes if kinds[axis] != "U"] or axes


def unrecorded_axis(shape: tuple[int, ...], steps: int) -> int | None:
    """The axis for what release 0.1.0 saved, which records none: it took the first of the right length."""
    return shape.index(steps) if steps in shape else None
