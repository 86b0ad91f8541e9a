"""The look that all plots share. Nothing here changes matplotlib's global settings."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito, which stays distinct under colour blindness.
COLOURS = BLUE, ORANGE, GREEN, PURPLE, AMBER, SKY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)
INK, GREY = "#222222", "#8a8a8a"
BAND_ALPHA = 0.2


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def literal(text: object) -> str:
    """A user's text as matplotlib must be given it to show it unchanged.

    Dollar signs would start a formula, and a leading underscore would hide a legend entry.
    """
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown
