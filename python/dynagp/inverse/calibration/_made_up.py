"""Held-out runs as made-up measurements: how far the emulator's covariance must grow for intervals to hold.

Each run is calibrated with the model taken as linear about it, which needs no sampler. Its held-out error
then shifts the estimate by a known amount, while the noise and the prior add a normal scatter.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from dynagp._data._arrays import CHUNK, Array, Indices
from dynagp._data._surrogate import Completed, HeldOutRuns
from dynagp.inverse._distance import variance_ratio
from dynagp.inverse._optimize import input_jacobian
from dynagp.inverse.calibration._emulator_error import loadings_along_slopes
from dynagp.inverse.calibration._posterior import Factor, Posterior

# The level of the intervals, the share of them that must hold, and the floors that are tried in turn.
_LEVEL, _SHARE, _FLOORS = 0.9, 0.95, np.append(0, 2.0 ** np.arange(-2, 7))
# An interval that falls short by this much still holds.
_SLACK = 0.005
# A run's correlations come from the runs outside its fold.
_FOLDS = 8


def measured_floor(posterior: Posterior, factor: Factor, z: Array) -> float:
    """The least `EmulatorError.floor` at which the made-up intervals hold, for unknowns near z (1, size).

    Nearly all must hold, and not only their average: a user has one measurement, and the linear trials leave
    out what a bend in the model adds. A model that keeps no held-out runs gets 1.
    """
    runs = Completed(factor.likelihood.model).held_out
    if runs is None or len(runs.x) < _FOLDS or (slopes := _slopes(posterior, factor, runs.x)) is None:
        return 1.0
    trials, held = _Trials(factor, runs, slopes, z), list[float]()
    for floor in _FLOORS:
        held.append(trials.share_held(floor))
        if held[-1] >= _SHARE:
            return float(np.interp(_SHARE, held[-2:], _FLOORS[: len(held)][-2:]))
    return float(_FLOORS[-1])


def _slopes(posterior: Posterior, factor: Factor, x: Array) -> Array | None:
    """Of the observed values at the runs x (N, q), by the score of each free input: (N, d, n)."""
    likelihood, setting = factor.likelihood, factor.part.setting
    if (slopes := likelihood.measurement.slopes(likelihood.model, x)) is None:
        return None
    is_open, unknowns = np.isnan(setting.values), posterior.inputs(np.zeros((len(x), posterior.n_free)))
    unknowns[:, setting.columns] = x[:, is_open]
    # In the prior's tails a score hardly moves its input, though the run there is as good a trial as any.
    scores = posterior.scores(unknowns).clip(-1, 1)
    moves = input_jacobian(partial(posterior.inputs, relaxed=True), scores, posterior.space)
    return np.asarray(moves[:, :, setting.columns] @ slopes[:, is_open])


class _Trials:
    def __init__(self, factor: Factor, runs: HeldOutRuns, slopes: Array, z: Array) -> None:
        likelihood, read = factor.likelihood, factor.likelihood.measurement.read
        self._noise, self._scores = likelihood.noise, likelihood.split(z[:, factor.unknowns])[0]
        self._errors, self._variances, self._slopes = read(runs.errors), read(runs.variances), slopes
        self._power = likelihood.measurement.values[None] ** 2
        self._noise_variance = self._noise.variance(self._scores, self._power)[0]
        self._usual_ratio = float(variance_ratio(likelihood.error.df, np.zeros(1))[0])
        # How many patterns the model's covariance has, and the share of the variance that they leave.
        _, _, loadings, diagonal = next(likelihood.measurement.factors(likelihood.model, runs.x[:1]))
        self._alone = diagonal[0] / ((loadings[0] ** 2).sum(axis=0) + diagonal[0] + 1e-300)
        self._patterns = _patterns(self._errors / np.sqrt(self._variances + 1e-300), loadings.shape[1])
        against = np.median(self._variances, axis=0) + self._noise_variance
        self._shifts = loadings_along_slopes(slopes, self._variances, against)

    def share_held(self, floor: float) -> float:
        """Of the runs and inputs, the share whose intervals hold as often as they claim."""
        count, d, n = self._slopes.shape
        step = max(1, CHUNK // ((self._patterns.shape[1] + 2 * d + 1) * n))
        batches = np.split(np.arange(count), range(step, count, step))
        chances = np.concatenate([self._chances(rows, floor) for rows in batches])
        return float(np.mean(chances >= _LEVEL - _SLACK))

    def _chances(self, rows: Indices, floor: float) -> Array:
        """That each input's interval holds its value, at these runs: (m, d)."""
        size, d, variances = floor + self._usual_ratio, self._slopes.shape[1], self._variances[rows]
        shapes = self._patterns[rows % _FOLDS] * np.sqrt(variances * (1 - self._alone))[:, None]
        loadings = np.sqrt(size) * np.hstack([shapes, np.sqrt(min(floor, 1)) * self._shifts[rows]])
        stacked = np.hstack([loadings, self._slopes[rows], self._errors[rows, None]]).swapaxes(0, 1).copy()
        diagonal, scores = size * self._alone * variances, np.repeat(self._scores, len(rows), axis=0)
        self._noise.whiten(stacked, scores, np.repeat(self._power, len(rows), axis=0), diagonal)
        loadings, slopes, errors = np.split(stacked.swapaxes(0, 1), [-d - 1, -1], axis=1)
        # With G the loadings and J the slopes, the estimate is V·J(I + GᵀG)⁻¹·data, and V its covariance.
        gram = loadings @ loadings.swapaxes(1, 2)
        gram += np.eye(gram.shape[1]) * (1 + 1e-13 * gram)
        weights = slopes - np.linalg.solve(gram, loadings @ slopes.swapaxes(1, 2)).swapaxes(1, 2) @ loadings
        covariance = np.linalg.pinv(weights @ slopes.swapaxes(1, 2) + np.eye(d))
        gains, noise_share = covariance @ weights, self._noise_variance / (self._noise_variance + diagonal)
        shift = np.einsum("mdn,mn->md", gains, errors[:, 0])
        scatter = (
            np.sqrt(np.einsum("mdn,mn->md", gains**2, noise_share) + (covariance**2).sum(axis=2)) + 1e-300
        )
        reach = ndtri(0.5 + _LEVEL / 2) * np.sqrt(abs(np.einsum("mdd->md", covariance)))
        return np.asarray(ndtr((reach - shift) / scatter) - ndtr((-reach - shift) / scatter))


def _patterns(scaled: Array, rank: int) -> Array:
    """For each fold, the patterns of the other runs' errors, as a correlation's root: (folds, r, n)."""
    scaled = scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300)
    patterns = np.zeros((_FOLDS, rank, scaled.shape[1]))
    for fold, own in enumerate(patterns):
        others = scaled[np.arange(len(scaled)) % _FOLDS != fold]
        leading = np.linalg.eigh(others @ others.T)[1].T[::-1][:rank] @ others
        own[: len(leading)] = leading / np.sqrt((leading**2).sum(axis=0) + 1e-300)
    return patterns
