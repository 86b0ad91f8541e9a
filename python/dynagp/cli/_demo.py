"""The demo command."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

import dynagp
from dynagp import metrics
from dynagp._data._arrays import Array
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments
from dynagp.cli._output import PICTURES, check_targets, log, show, use_no_display, write_picture
from dynagp.simulators import spill


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(commands, demo, "", "", "--n-runs 300 --n-predictions 100 -o small.png")
    parser.add_argument("--n-runs", type=_flags.count(5), default=10_000, metavar="N", help="default: 10000")
    parser.add_argument(
        "--n-predictions", type=_flags.count(2), default=2000, metavar="M", help="default: 2000"
    )
    parser.add_argument(
        "-o", "--output", default="dynagp-demo.png", metavar="PICTURE", help="default: %(default)s"
    )
    _flags.add_threads_and_seed(parser)


def demo(arguments: Arguments) -> None:
    """Emulate a pollutant spill, and draw the result."""
    check_targets([], (arguments.output, PICTURES))
    x = spill.design(arguments.n_runs, arguments.random_state)
    x_new = spill.design(arguments.n_predictions, arguments.random_state + 1)
    y, truth = spill(x), spill(x_new)
    model = dynagp.Emulator(
        n_jobs=arguments.n_jobs, random_state=arguments.random_state, progress=_flags.progress(arguments)
    )
    log.info(
        "fitting Emulator to %s runs of a spill in a channel, each a curve of %d steps",
        f"{len(x):,}",
        y.shape[1],
    )
    start = time.perf_counter()
    model.fit(x, y, time=spill.time)
    fitted = time.perf_counter()
    prediction = model.predict_dist(x_new)
    done = time.perf_counter()

    errors = np.sqrt(((prediction.mean - truth) ** 2).mean(axis=1) / truth.var(axis=0).mean())
    write_picture(arguments.output, _draw(prediction, truth))

    facts = {
        "n_runs": len(x),
        "n_predictions": len(x_new),
        "relative_rmse": metrics.relative_rmse(truth, prediction),
        "median_relative_rmse": float(np.median(errors)),
        "coverage": metrics.coverage(truth, prediction),
        "fit_seconds": fitted - start,
        "predict_seconds": done - fitted,
        "picture": arguments.output,
    }
    text = (
        "Fitted to {n_runs:,} runs, and tried on {n_predictions:,} that it had not seen.\nerror     "
        "{relative_rmse:.2%} of the spread between runs; {median_relative_rmse:.3%} on the median "
        "run\ncoverage  {coverage:.1%} of the true values lie inside the 95% bands\ntime      "
        "{fit_seconds:.1f} s to fit, {predict_seconds:.2f} s to predict\npicture   {picture}"
    )
    show(arguments, text.format(**facts), facts)


def _draw(prediction: dynagp.Prediction, truth: Array) -> Any:
    """Three runs, and beside them their errors, since a good band is thinner than a line."""
    from dynagp.plot._style import INK, panels

    use_no_display()
    # From a low peak to a high one, so that the curves lie apart. They are not picked for their error.
    by_peak = np.argsort(truth.max(axis=1))
    rows = np.unique(by_peak[(np.array([0.2, 0.55, 0.85]) * len(truth)).astype(np.int64)]).tolist()
    errors = dynagp.Prediction(np.zeros_like(truth), prediction.var, df=prediction.df)
    left, right = panels(1, 2)[0]
    dynagp.plot.curves(prediction, truth, time=spill.time, rows=rows, ax=left)
    dynagp.plot.curves(errors, truth - prediction.mean, time=spill.time, rows=rows, ax=right)
    left.set_ylabel("concentration, with its 95% band")
    # The truth lies on the prediction, so it shows only as a dark line within a wider one.
    for line in left.lines:
        line.set(**{"color": INK} if line.get_linestyle() == "--" else {"linewidth": 3.5, "alpha": 0.6})
    # On a linear scale, a spike would flatten all the rest.
    usual = np.median(errors.interval(0.95)[1][rows])
    right.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
    right.yaxis.set_major_formatter("{x:g}")
    right.autoscale(axis="y")
    right.set_ylabel("true minus predicted")
    return left
