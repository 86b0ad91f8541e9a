"""Errors, scores and coverage of predictions. Runs are rows in every argument.

Masked cells, and values that the truth lacks, never count.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, as_floats, flatten_runs
from dynagp._data._labels import last_axes, matched
from dynagp._data._mask import masked_cells
from dynagp._data._prediction import Prediction
from dynagp._support._text import listing
from dynagp.exceptions import warn

__all__ = ["coverage", "nmspe", "proper_score", "relative_rmse"]


def nmspe(truth: ArrayLike, predicted: ArrayLike | Prediction) -> Array:
    """Each run's squared error over its own variation in time: shape (M,).

    This is equation 13 of Zhang, Lin and Ranjan (2018), who report ``log(nmspe(...).mean())``.
    """
    actual, mean = _paired(truth, predicted)
    variation = _mean((actual - _mean(actual, actual, 1)[:, None]) ** 2, actual, 1)
    if len(flat := np.flatnonzero(variation == 0)):
        warn(f"NMSPE is NaN for runs that do not vary in time (rows {listing(flat)}); use relative_rmse")
    ratio: Array = _mean((actual - mean) ** 2, actual, 1) / np.where(variation > 0, variation, np.nan)
    return ratio


def relative_rmse(
    truth: ArrayLike, predicted: ArrayLike | Prediction, *, sample_weight: ArrayLike | None = None
) -> float:
    """The root mean square error over the spread between the runs. Predicting their mean gives 1.

    `sample_weight` is a weight for each run.
    """
    actual, mean = _paired(truth, predicted)
    weights = None if sample_weight is None else _run_weights(sample_weight, len(actual))
    counted = ~np.isnan(actual) * (1.0 if weights is None else weights[:, None])
    centre = (counted * np.nan_to_num(actual)).sum(axis=0) / counted.sum(axis=0).clip(np.finfo(float).tiny)
    error, spread = (float((counted * (actual - guess) ** 2)[counted > 0].sum()) for guess in (mean, centre))
    if math.isnan(error) or not counted.any():
        return math.nan
    return (error / spread) ** 0.5 if spread > 0 else (np.inf if error > 0 else 0.0)


def proper_score(truth: ArrayLike, prediction: Prediction) -> Array:
    """Each run's mean of ``−error²/variance − log(variance)``: shape (M,). Higher is better.

    This is equation 14 of Zhang, Lin and Ranjan (2018).
    """
    actual, mean = _with_spread(truth, prediction)
    variance = np.maximum(flatten_runs(prediction.var), np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        score: Array = -_mean((actual - mean) ** 2 / variance + np.log(variance), actual, 1)
    return score


def coverage(truth: ArrayLike, prediction: Prediction, level: float = 0.95) -> float:
    """The share of all values that lie inside their interval of the given level."""
    actual = _with_spread(truth, prediction)[0]
    low, high = map(flatten_runs, prediction.interval(level))
    return float(_mean((low <= actual) & (actual <= high), actual, None))


def _mean(values: ArrayLike, actual: Array, axis: int | None) -> Array:
    """The mean of `values` where there is an `actual` one."""
    known = ~np.isnan(actual)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(known, values, 0).sum(axis=axis) / known.sum(axis=axis))


def _run_weights(sample_weight: ArrayLike, count: int) -> Array:
    weights = as_floats(sample_weight, "sample_weight")
    if weights.shape != (count,) or not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            f"sample_weight must be {count} finite numbers, one for each run, none negative and not all zero"
        )
    return weights


def _with_spread(truth: ArrayLike, prediction: Prediction) -> tuple[Array, Array]:
    if not isinstance(prediction, Prediction) and not isinstance(truth, Prediction):
        raise TypeError(
            f"this needs a Prediction, not {type(prediction).__name__}; use model.predict_dist(X)"
        )
    return _paired(truth, prediction)


def _paired(truth: ArrayLike, predicted: ArrayLike | Prediction) -> tuple[Array, Array]:
    """Both as (M, L), matched by their labels if both have some. The truth is NaN where it is masked."""
    if isinstance(truth, Prediction):
        raise TypeError("the true outputs come first, and the prediction second")
    if isinstance(predicted, Prediction):
        mean, labels = predicted.mean, predicted._output_labels
    else:
        mean = as_floats(predicted, "the prediction")
        labels = last_axes(predicted, mean.ndim - 1)
    actual = matched(truth, "truth", labels)
    if actual.shape != mean.shape or actual.ndim == 0 or actual.size == 0:
        raise ValueError(
            f"truth has shape {actual.shape} and the prediction {mean.shape}; both must be (M, ...)"
        )
    actual, mean = flatten_runs(actual), flatten_runs(mean)
    mask = predicted._mask if isinstance(predicted, Prediction) else None
    masked = masked_cells(actual) & (actual == mean).all(axis=0) if mask is None else mask.ravel()
    return np.where(masked, np.nan, actual) if masked.any() else actual, mean
