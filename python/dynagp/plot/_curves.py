"""Plots along the outputs of a run."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dynagp._arrays import Array, as_floats, flatten_runs
from dynagp.plot._style import BAND_ALPHA, COLOURS, axes
from dynagp.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curves(
    prediction: Prediction,
    truth: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Predicted curves with their 95% bands, and the true curves dashed."""
    ax = axes(ax)
    mean, low, high = (flatten_runs(a) for a in (prediction.mean, *prediction.interval()))
    grid: Array = np.arange(mean.shape[1], dtype=float) if time is None else as_floats(time, "time")
    for row, colour in zip(range(min(len(mean), 6)), cycle(COLOURS)):
        ax.fill_between(grid, low[row], high[row], color=colour, alpha=BAND_ALPHA, linewidth=0)
        ax.plot(grid, mean[row], color=colour)
        if truth is not None:
            ax.plot(grid, flatten_runs(as_floats(truth, "truth"))[row], "--", color=colour)
    return ax
