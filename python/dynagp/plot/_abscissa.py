"""Where each output of a run goes along the horizontal axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array
from dynagp._data._labels import Labels
from dynagp._data._time import checked_grid, find_axis
from dynagp.plot._style import mark_dates, mark_outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Abscissa:
    """A curve lies along its grid. The curves of a field lie side by side, with a gap between them."""

    def __init__(
        self, shape: tuple[int, ...], time: ArrayLike | None, axis: int | None, labels: Labels | None = None
    ) -> None:
        self._is_dated = labels is not None and labels.is_dated
        grid, self._shape = checked_grid(time, shape), shape or (1,)
        axis = axis if grid is None else find_axis(shape, grid, known=axis)
        # With no time at all, the curves run along the longest axis.
        self._axis = int(np.argmax(self._shape)) if axis is None else axis
        length = self._shape[self._axis]
        n_curves = math.prod(shape) // length
        if n_curves == 1:
            self.x = np.arange(length, dtype=float) if grid is None else grid
            self.label = "output" if grid is None else "time"
        else:
            self.x = np.arange(n_curves * (length + 1) - 1) / (length + 1)
            self.label = f"{n_curves} curves, side by side"

    def name_outputs(self, ax: Axes, names: Sequence[str] | None) -> None:
        if self.label == "output":
            mark_outputs(ax, names)
        elif self.label == "time" and self._is_dated:
            mark_dates(ax)

    def __call__(self, run: ArrayLike) -> Array:
        """One run's values, to be drawn against `x`."""
        length = self._shape[self._axis]
        curves = np.moveaxis(np.reshape(run, self._shape), self._axis, -1).reshape(-1, length)
        # NaN lifts the pen between curves.
        return np.column_stack([curves, np.full(len(curves), np.nan)]).ravel()[:-1]
