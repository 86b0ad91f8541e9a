"""Plots of a cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dynagp._data._arrays import flatten_runs
from dynagp._support._options import generator
from dynagp.plot._abscissa import Abscissa
from dynagp.plot._curves import draw_runs
from dynagp.plot._results import Validation
from dynagp.plot._style import BLUE, GREY, ORANGE, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000


def predicted_against_true(result: Validation, *, ax: Axes | None = None) -> Axes:
    """Held-out predictions against the truth. Of very many values, a random sample and the largest errors."""
    ax, truth, mean = axes(ax), result.truth.ravel(), result.mean.ravel()
    shown = np.arange(len(truth))
    if len(truth) > _MOST_POINTS:
        largest = np.argpartition(np.abs(mean - truth), -20)[-20:]
        shown = np.union1d(generator(0).choice(len(truth), _MOST_POINTS, replace=False), largest)
    size, alpha = (5, 0.3) if len(shown) > 500 else (16, 0.7)
    ax.scatter(
        truth[shown],
        mean[shown],
        size,
        BLUE,
        alpha=alpha,
        linewidths=0,
        rasterized=True,
    )
    ends = [min(truth.min(), mean.min()), max(truth.max(), mean.max())]
    ax.plot(ends, ends, color=GREY, linewidth=1, label="perfect", zorder=0)
    ax.set(xlabel="true", ylabel="predicted")
    ax.locator_params(nbins=6)
    legend_above(ax)
    return ax


def error_over_time(result: Validation, *, ax: Axes | None = None) -> Axes:
    """The RMSE of each output, beside the error that the model expected and the spread between the runs.

    With one output, each run's error against its prediction.
    """
    ax, std = axes(ax), flatten_runs(result.std)
    if std.shape[1] == 1:
        mean = result.mean.ravel()
        ax.axhline(0, color=GREY, linewidth=1)
        ax.scatter(mean, mean - result.truth.ravel(), 16, BLUE, alpha=0.7, linewidths=0, rasterized=True)
        ax.set(xlabel="predicted", ylabel="predicted − true")
        return ax
    along = Abscissa(result.mean.shape[1:], result.time, result.time_axis)
    error, spread = result.rmse_over_time, result._spread
    ax.plot(along.x, along(error), color=BLUE, label="error", zorder=3)
    ax.plot(along.x, along(np.sqrt((std**2).mean(axis=0))), "--", color=ORANGE, label="expected error")
    ax.plot(along.x, along(spread), color=GREY, label="spread of the runs")
    # On a linear scale a small error would lie flat on the axis.
    if 0 < result.relative_rmse < 0.1:
        ax.set_yscale("log", nonpositive="mask")
        floor = min(result.rmse, float(np.quantile(spread[spread > 0], 0.4)) * result.relative_rmse) / 100
        ax.set_ylim(max(ax.get_ylim()[0], floor, result.rmse * 1e-8), 2 * max(spread.max(), error.max()))
    else:
        ax.set_ylim(bottom=0)
    ax.set(xlabel=along.label, ylabel="root mean square")
    along.name_outputs(ax, result.output_names)
    legend_above(ax)
    return ax


def coverage(result: Validation, *, ax: Axes | None = None) -> Axes:
    """The share of held-out values inside their intervals, against the share that the intervals claim."""
    ax = axes(ax)
    ax.plot(
        100 * result.levels, 100 * result.coverages, "o-", color=BLUE, markersize=4, label="held-out values"
    )
    ax.plot([0, 100], [0, 100], color=GREY, linewidth=1, label="perfect", zorder=1)
    ax.text(3, 97, "too wide", color=GREY, va="top")
    ax.text(97, 3, "too narrow", color=GREY, ha="right")
    ax.set(xlabel="level of the interval (%)", ylabel="values inside (%)", xlim=(0, 102), ylim=(-2, 102))
    legend_above(ax)
    return ax


def worst_runs(result: Validation, *, ax: Axes | None = None) -> Axes:
    """The three runs with the largest error (ten, with one output), and their 95% bands."""
    shape = result.mean.shape[1:]
    worst = result._worst[: 3 if result.rmse_over_time.size > 1 else None]
    low, high = np.swapaxes(result._worst_bands[: len(worst)], 0, 1).reshape(2, len(worst), *shape)
    return draw_runs(
        ax,
        result.rows[worst],
        result.mean[worst],
        low,
        high,
        result.truth[worst],
        result.time,
        result.time_axis,
        output_names=result.output_names,
    )
