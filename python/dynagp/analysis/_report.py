"""Reports for people who will not run the code: one HTML file that opens with a verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from dynagp import plot
from dynagp._support._atomic import PathLike, atomic_write
from dynagp._support._text import counted, percent, to_precision
from dynagp.analysis._validation import Validation
from dynagp.report import _page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dynagp.inverse import Calibration


def write_report(result: Validation | Calibration, path: PathLike) -> None:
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
    else:
        from dynagp.inverse import Calibration

        if not isinstance(result, Calibration):
            raise TypeError(
                f"a report needs the result of cross_validate or calibrate, not {type(result).__name__}"
            )
        text = _calibration_page(result)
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


def _calibration_page(result: Calibration) -> str:
    parts, (chains, draws, _) = result._posterior.parts, result.samples.shape
    fits = (
        _page.picture(
            "Fit to the measurement" if len(parts) == 1 else f"Fit to experiment {index}",
            "About nine in ten of the observed values should lie inside the band.",
            _drawn(partial(result.plot_fit, experiment=index), width=6.4 if len(parts) == 1 else 4.6),
        )
        for index in range(len(parts))
    )
    header = "parameter", "median", "5%", "95%", "range left", "R-hat", "effective draws"
    note = (
        f"From {counted(sum(len(part.likelihood.measurement) for part in parts), 'observed value')}, by "
        f"{chains} chains of {draws} draws. “Range left” is the 90% interval as a share of the prior's. "
        "R-hat is near 1 when the chains agree."
    )
    if (power := result.tempering.min()) < 0.95:
        note += f" The likelihood is tempered to the power {power:.2f}, to allow for the emulator's error."
    sections = [
        _page.section("Estimates", note, _page.table(header, _estimates(result))),
        _page.side_by_side(fits),
        _pair_plot(result),
    ]
    return _page.page("Calibration against a measurement", result.verdict, sections)


def _estimates(result: Calibration) -> Iterator[tuple[str, ...]]:
    statistics, free = result._statistics(), result._posterior.space.free
    for j, name in enumerate(result._labels):
        cells = [to_precision(statistics[key][j], statistics["sd"][j]) for key in ("median", "5%", "95%")]
        if j < len(result.names) and j not in free:
            yield name, cells[0], "", "", "fixed", "", ""
        else:
            share = percent(result.range_left[j]) if j in free else ""
            yield name, *cells, share, f"{result._r_hat[j]:.3f}", f"{result._sizes[j]:.0f}"


def _pair_plot(result: Calibration) -> _page.Html:
    from matplotlib import pyplot

    caption = "The plausible values of each input and of each pair. A slanted cloud means that two trade off."
    with pyplot.ioff():
        figure = result.plot().flat[0].figure
    pyplot.close(figure)
    return _page.picture("The posterior", caption, figure)


def _drawn(draw: Callable[..., object], width: float = 4.6) -> Figure:
    """A figure that pyplot does not know of, so that no window opens and no notebook shows it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, 3.5), layout="constrained")
    draw(ax=figure.subplots())
    return figure
