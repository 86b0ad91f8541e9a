"""The look that all plots share. Nothing here changes matplotlib's global settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    from dynagp._data._labels import Labels

# The palette of Okabe and Ito, which stays distinct under colour blindness.
BLUE, ORANGE, SKY = "#0072b2", "#d55e00", "#56b4e9"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", SKY)
INK, GREY = "#222222", "#8a8a8a"
# Faint enough that lines and other bands show through.
BAND_ALPHA = 0.2
# For maps of errors and spreads: pale at zero, and darker as they grow.
ERROR_COLOURS = "magma_r"
# Behind a map whose middle colour is white, for which a masked cell would else pass.
MASK_GREY = "0.88"
# A run without a grid and with no more outputs than this is a set of separate values, not a curve.
FEW_OUTPUTS = 20
# matplotlib knows the years 1 to 9999. These days since 1970 lie within them.
_FIRST_DAY, _LAST_DAY = -719_000, 2_900_000


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def panels(n_rows: int, n_columns: int) -> NDArray[Any]:
    """The (n_rows, n_columns) axes of a new figure."""
    from matplotlib import pyplot

    size = (5.4 * n_columns, 3.9 * n_rows)
    grid: NDArray[Any] = pyplot.subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False
    )[1]
    return grid


def legend_above(ax: Axes, n_columns: int = 3) -> None:
    """A legend over the axes, where it can hide no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
        handlelength=1.6,
    )


def mark_outputs(ax: Axes, names: Sequence[str] | None) -> None:
    """Outputs without a grid are marked by their names if they are few, and otherwise by whole numbers."""
    if names is not None and len(names) <= FEW_OUTPUTS:
        ax.set_xticks(range(len(names)), [literal(name) for name in names], rotation=40, ha="right")
    else:
        ax.locator_params(axis="x", integer=True)


def mark_dates(ax: Axes) -> None:
    """Show days since 1970, which is matplotlib's own count, as dates."""
    from matplotlib import dates

    if min(ax.get_xlim()) > _FIRST_DAY and max(ax.get_xlim()) < _LAST_DAY:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def quantity(labels: Labels | None, otherwise: str = "value") -> str:
    """The name and units of the outputs, as far as they are known."""
    return otherwise if labels is None else with_units(labels.name or otherwise, labels.attrs)


def with_units(name: object, attrs: dict[str, Any]) -> str:
    units = str(attrs.get("units", "")).replace("degrees_east", "°E").replace("degrees_north", "°N")
    return literal(f"{name} ({units})" if units not in ("", "1") else name)


def literal(text: object) -> str:
    """A user's text as matplotlib must be given it to show it unchanged.

    Dollar signs would start a formula, and a leading underscore would hide a legend entry.
    """
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown
