"""Reports for people who will not run the code: one HTML file that opens with a verdict."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dynagp import plot
from dynagp._atomic import PathLike, atomic_write
from dynagp.analysis import _page
from dynagp.analysis._validation import Validation
from dynagp.analysis._verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["write_report"]


def write_report(result: Validation | Any, path: PathLike) -> None:
    """Write the result of `cross_validate` or `calibrate` as one HTML file.

    The file holds its own pictures, runs no script and fetches nothing. It is written whole or not at all.

    Examples
    --------
    >>> from dynagp.simulators import borehole
    >>> X = borehole.design(40)
    >>> write_report(dynagp.cross_validate(dynagp.GP(), X, borehole(X)), "validation.html")
    """
    if isinstance(result, Validation):
        text = _validation_page(result)
    elif hasattr(result, "plot_fit"):
        text = _calibration_page(result)
    else:
        raise TypeError(
            f"a report needs the result of cross_validate or calibrate, not {type(result).__name__}"
        )
    with atomic_write(path) as file:
        file.write(text.encode(errors="replace"))


def _validation_page(result: Validation) -> str:
    if result.rmse_over_time.size > 1:
        error = (
            "Error over time",
            "The further the error lies below the spread of the runs, the more the emulator knows. "
            "It should be near the error that the emulator expected.",
        )
    else:
        error = "Errors", "They should scatter about zero, with no trend."
    drawings: list[tuple[Callable[..., object], str, str]] = [
        (
            plot.predicted_against_true,
            "Predicted against true",
            "Each run was predicted without being seen. The nearer the points lie to the line, the better.",
        ),
        (plot.error_over_time, *error),
        (
            plot.coverage,
            "Coverage",
            "Honest intervals follow the line. Below it, the emulator is too sure of itself.",
        ),
        (
            plot.worst_runs,
            "The worst runs",
            "This is as bad as it got. The truth should lie mostly inside the intervals.",
        ),
    ]
    pictures = (_page.picture(name, text, _drawn(partial(draw, result))) for draw, name, text in drawings)
    worst = [
        (str(row), f"{error:.3g}", *(f"{value:.5g}" for value in inputs))
        for row, error, inputs in zip(
            result.worst, result.rmse_by_run[result._worst], result._worst_inputs, strict=True
        )
    ]
    parts = [
        _page.section("Figures", f"{result._procedure()}.", _page.key_figures(result._figures())),
        _page.side_by_side(pictures),
        _page.section(
            "Where it does worst",
            "Rows are counted from 0. Check these runs for failures of the simulator; "
            "if they are sound, add runs near them.",
            _page.table(("row", "RMSE", *result.names), worst),
        ),
    ]
    return _page.page("Validation of an emulator", result.verdict, parts)


def _calibration_page(result: Any) -> str:
    from matplotlib import pyplot

    draws = result.samples.reshape(-1, len(result.names))
    rows = [
        (name, *(f"{v:.4g}" for v in np.quantile(column, [0.5, 0.025, 0.975])))
        for name, column in zip(result.names, draws.T, strict=True)
    ]
    parts = [_page.section("Inputs", "", _page.table(("input", "median", "2.5%", "97.5%"), rows))]
    for heading, draw in (("Fit", result.plot_fit), ("Posterior", result.plot)):
        figure = np.ravel(draw())[0].figure
        parts.append(_page.picture(heading, "", figure))
        pyplot.close(figure)
    warnings = tuple(result.warnings)
    verdict = (
        Verdict("weak", "there are reasons to doubt this calibration.", warnings)
        if warnings
        else Verdict("good", "no check failed.", ())
    )
    return _page.page("Calibration against a measurement", verdict, parts)


def _drawn(draw: Callable[..., object]) -> Figure:
    """A figure that pyplot does not know of, so that no window opens and no notebook shows it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6, 3.5), layout="constrained")
    draw(ax=figure.subplots())
    return figure
