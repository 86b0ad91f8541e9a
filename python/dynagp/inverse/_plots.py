"""The pictures that several results share."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynagp._data._arrays import Array
from dynagp._data._inputs import Inputs
from dynagp._data._measurement import Measurement
from dynagp._data._variables import Category
from dynagp.inverse import _cube
from dynagp.plot._map_layout import MapLayout
from dynagp.plot._style import (
    BAND_ALPHA,
    BLUE,
    COLOURS,
    FEW_OUTPUTS,
    GREY,
    INK,
    axes,
    literal,
    mark_dates,
    mark_outputs,
    quantity,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More would only cover each other.
_MOST_DOTS = 1500
# The share of its slot that a level's bar or cloud of dots fills.
_LEVEL_WIDTH = 0.6


def map_of(measurement: Measurement) -> MapLayout | None:
    """The map to draw it on, if any. A few gauges get none, since their curves over time say more."""
    if measurement.has_time and len(measurement.grid) > 1 and len(measurement.curves()) <= len(COLOURS):
        return None
    return MapLayout.of(measurement.shape, measurement.time_axis, measurement.run_labels)


def observed(measurement: Measurement, ax: Axes | None) -> Axes:
    """The observed values on their map. The measurement must have a `map_of`."""
    layout = map_of(measurement)
    assert layout is not None
    return layout.draw(ax, layout.on_plane(measurement.on_outputs(measurement.values)), "observed")


def fit(
    measurement: Measurement, centre: Array, band: tuple[Array, Array] | None, label: str, ax: Axes | None
) -> Axes:
    """The observed values over a model's outputs (L,) and their band, one colour for each channel.

    Of a map, the misfit at each place that was observed.
    """
    if (layout := map_of(measurement)) is not None:
        misfit = measurement.on_outputs(measurement.values - measurement.read(centre))
        return layout.draw(ax, layout.on_plane(misfit), "observed − model", signed=True)
    ax, grid = axes(ax), measurement.grid
    as_curve = measurement.has_time or len(grid) > FEW_OUTPUTS
    curves = measurement.curves()
    for index, (seen, colour) in enumerate(zip(curves, cycle(COLOURS))):
        outputs, hide = measurement.outputs[measurement.channels[seen[0]]], "_" * bool(index)
        ax.plot(grid, centre[outputs], "-" if as_curve else "_", color=colour, ms=14, label=hide + label)
        if band is not None:
            ends = band[0][outputs], band[1][outputs]
            if as_curve:
                ax.fill_between(grid, *ends, color=colour, alpha=BAND_ALPHA, linewidth=0)
            else:
                ax.vlines(grid, *ends, color=colour, alpha=2 * BAND_ALPHA, linewidth=8)
        dots = INK if len(curves) == 1 else colour
        sides = np.zeros(len(seen)) if measurement.sides is None else measurement.sides[seen]
        for side, marker, name in (
            (0, "o", "observed"),
            (1, "^", "at least this"),
            (-1, "v", "at most this"),
        ):
            if len(rows := seen[sides == side]):
                style: dict[str, Any] = {"color": dots, "ms": (2 if len(seen) > 60 else 4) + 2 * abs(side)}
                ax.plot(measurement.times[rows], measurement.values[rows], marker, label=hide + name, **style)
    ax.set(xlabel="time" if measurement.has_time else "output", ylabel=quantity(measurement.run_labels))
    if not measurement.has_time:
        labels = measurement.labels
        mark_outputs(ax, None if labels is None else labels.names(measurement.shape))
    elif measurement.run_labels is not None and measurement.run_labels.is_dated:
        mark_dates(ax)
    ax.legend(frameon=False)
    return ax


def mark_misfit(ax: Axes, times: Array, grid: Array) -> None:
    margin = np.ptp(grid) / (2 * len(grid)) or 0.25
    ax.axvspan(
        times.min() - margin, times.max() + margin, color=GREY, alpha=BAND_ALPHA, lw=0, label="largest misfit"
    )
    ax.legend(frameon=False)


def pairs(inputs: Inputs, x: Array, whole_box: bool = False) -> NDArray[Any]:
    """A histogram of each of the d inputs that vary in `x`, and below them each pair's scatter: (d, d) axes.

    The levels of a category lie evenly apart under their names.
    """
    from matplotlib import pyplot
    from matplotlib.ticker import MaxNLocator

    shown = _cube.varying(inputs)
    names, variables, d = [inputs.names[j] for j in shown], [inputs[j] for j in shown], len(shown)
    points = (x if whole_box else _cube.unwrapped(inputs, x))[:, shown].astype(float)
    is_log = np.isin(shown, inputs._logarithmic)
    side = min(max(4.0, 1.6 * d), 16.0)
    figure = pyplot.figure(figsize=(side, side))
    margin = (1.2 if inputs._categories else 0.85) / side  # names need more room than numbers
    spacing = {"left": margin, "bottom": margin, "right": 0.98, "top": 0.98, "wspace": 0.1, "hspace": 0.1}
    grid: NDArray[Any] = figure.subplots(d, d, squeeze=False, gridspec_kw=spacing)
    limits = inputs.bounds[shown] if whole_box else np.column_stack([points.min(axis=0), points.max(axis=0)])
    room = np.where(is_log[:, None], limits, 1) * np.array([-0.5, 0.5])
    limits, levels = limits + (limits[:, :1] == limits[:, 1:]) * room, dict[int, list[str]]()
    for j, each in enumerate(variables):
        if not isinstance(each, Category):
            continue
        points[:, j] = each._places(points[:, j], each._codes)
        levels[j] = [literal(level if isinstance(level, str) else f"{level:g}") for level in each.levels]
        limits[j] = -0.5, len(levels[j]) - 0.5
    dots = points[np.linspace(0, len(points) - 1, min(len(points), _MOST_DOTS)).astype(np.int64)]
    # Spread out, or all the dots of a level would cover each other.
    dots[:, list(levels)] += _LEVEL_WIDTH * (np.random.default_rng(0).random((len(dots), len(levels))) - 0.5)
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_visible(False)
            continue
        axes(ax).set_xlim(limits[column])
        ax.xaxis.set_major_locator(MaxNLocator(3))
        if is_log[column]:
            ax.set_xscale("log")
        if column in levels:
            ax.set_xticks(range(len(levels[column])), levels[column])
        ax.tick_params(which="both", labelsize=8, labelbottom=row == d - 1, labelleft=column == 0)
        ax.tick_params(axis="x", which="both", labelrotation=40)
        ax.xaxis.get_offset_text().set_size(7)
        if row == column:
            if row in levels:
                ax.bar(*np.unique(points[:, row], return_counts=True), width=_LEVEL_WIDTH, color=BLUE)
            else:
                edges = (np.geomspace if is_log[row] else np.linspace)(limits[row, 0], limits[row, 1], 31)
                ax.hist(points[:, row], bins=edges, color=BLUE, histtype="stepfilled")
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
        else:
            ax.plot(dots[:, column], dots[:, row], ".", color=BLUE, alpha=0.3, ms=4, mew=0, rasterized=True)
            ax.set(ylim=limits[row], ylabel=literal(names[row]) if column == 0 else "")
            ax.yaxis.set_major_locator(MaxNLocator(3))
            ax.yaxis.get_offset_text().set_size(7)
            if is_log[row]:
                ax.set_yscale("log")
            if row in levels:
                ax.set_yticks(range(len(levels[row])), levels[row])
        if row == d - 1:
            ax.set_xlabel(literal(names[column]))
    return grid


def progress(
    values: Array, good: NDArray[np.bool_], label: str, ax: Axes | None, is_greatest: bool = False
) -> Axes:
    """Each run's value in order, and the best so far among the `good` ones."""
    ax, runs = axes(ax), np.arange(1, len(values) + 1)
    ax.plot(runs[good], values[good], "o", color=BLUE, ms=3, label="run")
    if np.isfinite(values[~good]).any():
        ax.plot(runs[~good], values[~good], "x", color=GREY, ms=4, label="infeasible run")
    best = (np.fmax if is_greatest else np.fmin).accumulate(np.where(good, values, np.nan))
    ax.step(runs, best, where="post", color=INK, label="best so far")
    ax.set(xlabel="simulator runs", ylabel=literal(label))
    ax.legend(frameon=False)
    return ax
