"""Predictions with their bands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, as_floats
from dynagp._data._labels import matched
from dynagp._data._prediction import Prediction
from dynagp._data._time import checked_axis, checked_grid, find_axis
from dynagp.plot._abscissa import Abscissa
from dynagp.plot._maps import check_prediction, check_truth, map_of
from dynagp.plot._style import BAND_ALPHA, BLUE, COLOURS, INK, axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curves(
    prediction: Prediction,
    truth: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    time_axis: int | None = None,
    rows: Sequence[int] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Predicted curves with their bands, and the true ones dashed. One output is drawn as points with bars.

    Of a map, the first of the `rows` is drawn; `maps` shows more.

    Parameters
    ----------
    prediction : Prediction of shape (M, ...)
        From `predict_dist`.
    truth : array of shape (M, ...), optional
        Its outputs are matched by label if it has the prediction's labels, and otherwise by position.
    time : array of shape (L,), optional
        The grid of the outputs. Without it they are drawn against their positions.
    time_axis : int, optional
        The axis of one run that is time; by default the model's.
    rows : sequence of int, optional
        Which of the M to draw; by default the first six.
    level : float, default 0.95
        The probability inside a band.
    ax : matplotlib axes, optional

    Examples
    --------
    >>> from dynagp.simulators import spill
    >>> X, X_new = spill.design(60), spill.design(3, random_state=1)
    >>> prediction = dynagp.SvdGP().fit(X, spill(X)).predict_dist(X_new)
    >>> curves(prediction, spill(X_new), time=spill.time).get_xlabel()
    'time'
    """
    check_prediction(prediction, "curves")
    mean = np.asarray(prediction.mean)
    actual = None if truth is None else _in_order(truth, prediction)
    check_truth(actual, prediction)
    chosen = np.arange(len(mean))[slice(len(COLOURS)) if rows is None else list(rows)]
    low, high = (np.asarray(end)[chosen] for end in prediction.interval(level))
    shape, axis = mean.shape[1:], prediction._time_axis
    if time_axis is not None:
        axis = checked_axis(time_axis, shape)
    if time is not None:
        labels = prediction._output_labels if axis is None else None
        axis = find_axis(shape, checked_grid(time, shape), time_axis, labels, axis)
    if len(chosen) and (layout := map_of(prediction, axis)) is not None:
        return layout.draw(ax, layout.on_plane(mean[chosen[0]]), f"row {chosen[0]}, predicted")
    along = Abscissa(shape, time, axis, prediction._output_labels)
    actual = None if actual is None else actual[chosen]
    return draw_runs(ax, "row", list(map(str, chosen)), mean[chosen], low, high, actual, along, level)


def _in_order(truth: ArrayLike, prediction: Prediction) -> Array:
    try:
        return matched(truth, "truth", prediction._output_labels)
    except ValueError:
        return as_floats(truth, "truth")


def draw_runs(
    ax: Axes | None,
    noun: str,
    ids: list[str],
    mean: Array,
    low: Array,
    high: Array,
    truth: Array | None,
    along: Abscissa,
    level: float = 0.95,
    output_names: Sequence[str] | None = None,
) -> Axes:
    """Draw runs of shape (m, ...), named by `noun` and their `ids`."""
    ax, names, key = axes(ax), list(map(literal, ids)), f"predicted, {100 * level:g}% interval"
    if math.prod(mean.shape[1:]) == 1:
        places = np.arange(len(names))
        reach = (mean - low).ravel(), (high - mean).ravel()
        ax.errorbar(places, mean.ravel(), reach, fmt="o", color=BLUE, markersize=4, capsize=3, label=key)
        if truth is not None:
            ax.plot(places, truth.ravel(), "x", color=INK, label="true", zorder=3)
        ax.set_xticks(places, names)
        ax.set(xlabel=noun, ylabel="output")
        legend_above(ax)
        return ax
    for i, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
        ax.fill_between(along.x, along(low[i]), along(high[i]), color=colour, alpha=BAND_ALPHA, linewidth=0)
        ax.plot(along.x, along(mean[i]), color=colour, label=f"{noun} {name}" if i < len(COLOURS) else None)
        if truth is not None:
            ax.plot(along.x, along(truth[i]), "--", color=colour, linewidth=1.1)
    if truth is not None:
        ax.plot([], [], "--", color=INK, linewidth=1.1, label="true")
    ax.set(xlabel=along.label, ylabel=key)
    along.name_outputs(ax, output_names)
    if names:
        legend_above(ax, 4)
    return ax
