"""A predicted field as maps."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._labels import matched
from dynagp._data._prediction import Prediction
from dynagp.plot._chart import Chart
from dynagp.plot._style import panels


def chart_of(prediction: Prediction, time_axis: int | None) -> Chart | None:
    labels = prediction._labels[0] if prediction._labels else None
    return Chart.of(prediction.mean.shape[1:], time_axis, labels)


def maps(prediction: Prediction, truth: ArrayLike | None = None, *, row: int = 0) -> NDArray[Any]:
    """One predicted field and its standard deviation; with `truth`, also that and the error.

    The field is averaged over time, and over any other axis that is not on the map.

    Parameters
    ----------
    prediction : Prediction of shape (M, ...)
        From `predict_dist`.
    truth : array of shape (M, ...), optional
    row : int, default 0
        Which of the M to draw.

    Returns
    -------
    ndarray of matplotlib axes, of shape (1, 2) or (2, 2)

    Examples
    --------
    >>> X, side = np.linspace(1, 2, 10)[:, None], np.linspace(0, 3, 12)
    >>> Y = np.sin(X[:, :, None] * side) * np.cos(side)[:, None]
    >>> maps(dynagp.SvdGP().fit(X, Y).predict_dist([[1.5]])).shape
    (1, 2)
    """
    if not isinstance(prediction, Prediction):
        raise TypeError(
            f"maps needs a Prediction, not {type(prediction).__name__}; use model.predict_dist(X)"
        )
    if (chart := chart_of(prediction, prediction._time_axis)) is None:
        raise ValueError(
            f"a run of shape {prediction.mean.shape[1:]} is no map; use plot.curves, or fit to a DataArray "
            "whose dimensions are named lat and lon, or y and x"
        )
    actual = None if truth is None else matched(truth, "truth", chart.labels)
    if actual is not None and actual.shape != prediction.mean.shape:
        raise ValueError(f"truth has shape {actual.shape}, but the prediction has {prediction.mean.shape}")
    grid, mean = panels(1 if actual is None else 2, 2), chart.flat(prediction.mean[row])
    fields = [mean] if actual is None else [mean, chart.flat(actual[row])]
    scale: dict[str, Any] = {"vmin": np.nanmin(fields), "vmax": np.nanmax(fields)}
    chart.draw(grid[0, 0], mean, "predicted", **scale)
    chart.draw(grid[0, 1], chart.flat(prediction.std[row]), "standard deviation", cmap="magma_r", vmin=0)
    if actual is not None:
        chart.draw(grid[1, 0], fields[1], "true", **scale)
        chart.draw(grid[1, 1], mean - fields[1], "predicted − true", signed=True)
    return grid
