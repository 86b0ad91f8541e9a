"""The report of a calibration."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from dynagp._support._text import counted, percent, to_precision
from dynagp.inverse import _cube, _plots
from dynagp.inverse.calibration._calibration import Calibration
from dynagp.report import _page


def calibration_page(result: Calibration) -> str:
    factors, (chains, draws, _) = result._posterior.factors, result.samples.shape
    fits = (
        _page.picture(
            "Fit to the measurement" if len(factors) == 1 else f"Fit to experiment {index}",
            "About nine in ten of the observed values should lie inside the band."
            if _plots.map_of(factors[index].likelihood.measurement) is None
            else "What the model leaves unexplained. Large patches point to a flaw in the simulator.",
            _page.drawn(partial(result.plot_fit, experiment=index), width=6.4 if len(factors) == 1 else 4.6),
        )
        for index in range(len(factors))
    )
    measurements = (factor.likelihood.measurement.whole for factor in factors)
    maps = [
        _page.picture(
            "The measurement",
            "Blank where nothing was observed.",
            _page.drawn(partial(_plots.observed, each), 6.4),
        )
        for each in measurements
        if _plots.map_of(each) is not None
    ]
    header = "parameter", "median", "5%", "95%", "range left", "R-hat", "effective draws"
    note = (
        f"From {counted(len(result._posterior.problem.values), 'observed value')}, by "
        f"{chains} chains of {draws} draws. “Range left” is the 90% interval as a share of the prior's. "
        "R-hat is near 1 when the chains agree."
    )
    if (power := result.tempering.min()) < 0.95:
        note += f" The likelihood is tempered to the power {power:.2f}, to allow for the emulator's error."
    sections = [
        _page.section("Estimates", note, _page.table(header, _estimates(result))),
        _page.side_by_side([*maps, *fits]),
        _pair_plot(result),
    ]
    return _page.page("Calibration against a measurement", result.verdict, sections)


def _estimates(result: Calibration) -> Iterator[tuple[str, ...]]:
    statistics, free = (
        result._statistics(),
        [j for j in _cube.varying(result._posterior.space) if j < len(result.names)],
    )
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
