"""Plots of Sobol indices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dynagp.plot._abscissa import Abscissa
from dynagp.plot._results import Sensitivity
from dynagp.plot._style import BAND_ALPHA, BLUE, COLOURS, GREY, INK, SKY, axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 15
_LONGEST_NAME = 27


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The overall indices of the 15 most influential inputs, with their 95% error bars."""
    ax, order = axes(ax), np.argsort(-result.total, kind="stable")[:_MOST_BARS]
    places, bars = np.arange(len(order)), {"height": 0.38, "error_kw": {"ecolor": INK, "elinewidth": 1}}
    for shift, index, error, colour, label in (
        (-0.2, result.first_order, result.first_order_error, SKY, "alone (first order)"),
        (0.2, result.total, result.total_error, BLUE, "with interactions (total)"),
    ):
        ax.barh(places + shift, index[order], xerr=error[order], color=colour, label=label, **bars)  # type: ignore[arg-type]
    ax.set_yticks(places, [literal(_short(result.names[j])) for j in order])
    ax.set(xlabel="share of the variance", xlim=(0, None), ylim=(len(order) - 0.4, -0.6))
    legend_above(ax)
    return ax


def sensitivity_over_time(result: Sensitivity, *, total: bool = True, ax: Axes | None = None) -> Axes:
    """The total (or else first-order) index of each input over time, with its 95% band.

    The six inputs that matter most, overall or at some time, have a colour and a name; the rest are grey.
    """
    if result.variance.size == 1:
        raise ValueError("there is one output, and so no time; use plot.sensitivity")
    ax, along, indices = (
        axes(ax),
        Abscissa(result.variance.shape, result.time, result.time_axis),
        result.over_time,
    )
    index, error = (
        (indices.total, indices.total_error) if total else (indices.first_order, indices.first_order_error)
    )
    index = np.where(result.variance > 0, index, np.nan)
    peaks = (indices.total - indices.total_error).reshape(len(index), -1).max(axis=1)
    for rank, j in enumerate(np.argsort(-(result.total + peaks), kind="stable")):
        line, margin = along(index[j]), along(error[j])
        if rank < len(COLOURS):
            ax.plot(along.x, line, color=COLOURS[rank], label=literal(_short(result.names[j])))
            ax.fill_between(
                along.x, line - margin, line + margin, color=COLOURS[rank], alpha=BAND_ALPHA, lw=0
            )
        else:
            ax.plot(along.x, line, color=GREY, linewidth=0.7, zorder=1)
    ax.set(xlabel=along.label, ylabel="total index" if total else "first-order index", ylim=(-0.02, 1.05))
    along.name_outputs(ax, result.output_names)
    legend_above(ax, 3 if max(map(len, result.names)) <= 15 else 2)
    return ax


def _short(name: str) -> str:
    """A long name without its middle, so that it leaves room for the plot."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"
