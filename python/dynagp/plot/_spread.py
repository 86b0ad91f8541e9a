"""Plots of the spread that uncertain inputs give the outputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dynagp.plot._abscissa import Abscissa
from dynagp.plot._map_layout import MapLayout
from dynagp.plot._results import Propagation
from dynagp.plot._style import BAND_ALPHA, BLUE, ERROR_COLOURS, FEW_OUTPUTS, INK, axes, legend_above, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spread(result: Propagation, *, ax: Axes | None = None) -> Axes:
    """See `Propagation.plot`."""
    ax = axes(ax)
    if result.mean.size == 1:
        levels = np.linspace(0.001, 0.999, 500)
        ax.plot(result.quantile(levels).ravel(), levels, color=BLUE)
        ax.set(xlabel=quantity(result._labels, "output"), ylabel="chance of lying below", ylim=(0, 1))
        return ax
    if (layout := _map_of(result)) is not None:
        width = np.diff(result.quantile([0.05, 0.95]), axis=0)
        return layout.draw(ax, layout.on_plane(width), "width of the 90% band", cmap=ERROR_COLOURS, vmin=0)
    along, is_curve = _abscissa(result), _is_curve(result)
    lowest, low, median, high, highest = map(along, result.quantile([0.05, 0.25, 0.5, 0.75, 0.95]))
    for ends, alpha, label in (((lowest, highest), BAND_ALPHA, "90%"), ((low, high), 2 * BAND_ALPHA, "50%")):
        if is_curve:
            ax.fill_between(along.x, *ends, color=BLUE, alpha=alpha, linewidth=0, label=label)
        else:
            ax.vlines(along.x, *ends, color=BLUE, alpha=alpha, linewidth=10, label=label)
    ax.plot(along.x, median, "-" if is_curve else "_", color=BLUE, ms=14, label="median")
    ax.plot(along.x, along(result.mean), "--" if is_curve else ".", color=INK, linewidth=1, label="mean")
    ax.set(xlabel=along.label, ylabel=quantity(result._labels))
    along.name_outputs(ax, result.output_names)
    legend_above(ax, 4)
    return ax


def exceedance(result: Propagation, threshold: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Each output's chance of lying above `threshold`."""
    chance = result.exceedance(threshold)
    limit = f"{np.asarray(threshold, float):g}" if np.ndim(threshold) == 0 else "the threshold"
    if (layout := _map_of(result)) is not None:
        return layout.draw(
            ax, layout.on_plane(chance), f"chance of exceeding {limit}", "chance", vmin=0, vmax=1
        )
    ax, along = axes(ax), _abscissa(result)
    ax.plot(along.x, along(chance), "-" if _is_curve(result) else "o", color=BLUE)
    ax.set(xlabel=along.label, ylabel=f"chance of exceeding {limit}", ylim=(0, None))
    along.name_outputs(ax, result.output_names)
    return ax


def _map_of(result: Propagation) -> MapLayout | None:
    return MapLayout.of(result.mean.shape, result.time_axis, result._labels)


def _abscissa(result: Propagation) -> Abscissa:
    return Abscissa(result.mean.shape, result.time, result.time_axis, result._labels)


def _is_curve(result: Propagation) -> bool:
    return result.time is not None or result.mean.size > FEW_OUTPUTS
