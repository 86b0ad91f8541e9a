"""Which kinds of noise a measurement has, judged from its residuals at the best fit."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri, stdtrit

from dynagp._data._arrays import Array
from dynagp._data._design import latin_hypercube
from dynagp.inverse import _optimize
from dynagp.inverse.calibration._likelihood import Likelihood, Misfit
from dynagp.inverse.calibration._noise import OUTLIER_SD

# Fewer values than this cannot show a kind of noise.
_FEWEST = 12
# What each kind must gain in log evidence. A missed correlation costs far more than one assumed in vain.
_PENALTY = {"correlated": 0.5, "relative": 1.5, "lognormal": 3.0}
# A value is compared with this many neighbours on each side, and is an outlier at this many sd from them.
_NEIGHBOURS, _OUTLYING = 3, 3.0
# The chance that normal noise is taken to have outliers.
_FALSE_ALARM = 0.01
# Lognormal noise is tried only if, at nine values in ten, the emulator's variance is at most this share of
# that of the noise and the discrepancy.
_NOISE_DOMINATES = 0.05
# The shares of the variance that grow with the signal, among which the search for outliers chooses.
_RELATIVE_SHARES = (0.0, 0.5, 0.9, 0.99, 0.999, 0.99999)


def find_outliers(likelihood: Likelihood, misfit: Misfit) -> Array:
    """The variance (n,) to add to each value: zero, unless it stands alone and far from its neighbours."""
    measurement, stated, noise = likelihood.measurement, likelihood.stated_kinds, likelihood.noise
    outlier_variance = np.zeros(len(measurement))
    if stated is not None and "outliers" not in stated:
        return outlier_variance
    residuals, variance = misfit.residuals[0], misfit.variance[0]
    jumps, roughness = np.full((2, len(measurement)), np.nan)
    for seen in (each[~measurement.is_bound[each]] for each in measurement.curves()):
        if len(seen) > _NEIGHBOURS:
            padded = np.pad(residuals[seen], _NEIGHBOURS, "reflect")
            around = np.delete(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), _NEIGHBOURS, axis=1)
            centre = np.median(around, axis=1)
            jumps[seen] = abs(residuals[seen] - centre)
            # The third largest deviation, so that two outliers among the neighbours do not count.
            roughness[seen] = np.sort(abs(around - centre[:, None]), axis=1)[:, -3]
    power = (measurement.values - residuals) ** 2 + variance
    for group in np.unique(noise.groups):
        own = np.flatnonzero((noise.groups == group) & np.isfinite(jumps))
        if len(own) < _FEWEST:
            continue
        sd = _robust_sd(jumps[own], power[own], None if noise.stated_sd is None else noise.stated_sd[own])
        scores = jumps[own] / np.sqrt(sd**2 + variance[own] + (1e-4 * noise.sizes[own]) ** 2)
        # A smooth misfit moves the neighbours too.
        scores *= jumps[own] > 2.5 * roughness[own]
        if noise.stated_sd is not None:
            scores *= jumps[own] > 2.5 * noise.stated_sd[own]
        level = 1 - _FALSE_ALARM / 2 / len(measurement)
        # The median's estimate of the sd is worth 0.37 of the values.
        if stated is not None or scores.max() > stdtrit(0.37 * len(own), level):
            outlier_variance[own] = (OUTLIER_SD * jumps[own] * (scores > _OUTLYING)) ** 2
    return outlier_variance


def _robust_sd(jumps: Array, power: Array, stated: Array | None) -> Array:
    """The sd of each jump, by the median, in the shape most likely under a Student-t (df = 4)."""
    shapes = [np.sqrt(1 - a + a * power / (power.mean() or 1.0)) for a in _RELATIVE_SHARES]
    if stated is not None and stated.min() > 0 and np.ptp(stated) > 0:
        shapes = [stated]
    sds: list[Array] = [
        shape * np.median(jumps / shape) / ndtri(0.75) + 1e-12 * jumps.max() + 1e-150 for shape in shapes
    ]
    return min(sds, key=lambda sd: float((np.log(sd) + 2.5 * np.log1p((jumps / sd) ** 2 / 4)).sum()))


def choose_noise(
    likelihood: Likelihood, outlier_variance: Array, misfit: Misfit, slopes: Array, offset: Array
) -> tuple[Likelihood, Array]:
    """The likelihood whose kinds of noise have the most evidence, and the best scores of its unknowns.

    The last three arguments are those of `Likelihood.linearised`.
    """
    stated, sd = likelihood.stated_kinds, likelihood.noise.stated_sd
    outliers = ("outliers",) * bool(outlier_variance.any())
    if stated is not None:
        options = [(likelihood.with_noise(stated, outlier_variance) if outliers else likelihood, 0.0)]
    else:
        # An sd that was given value by value has its shape already.
        kinds = ["correlated", "relative"][: 2 if sd is None or np.ptp(sd) == 0 else 1]
        is_visible = (~likelihood.measurement.is_bound).sum() >= _FEWEST and (sd is None or sd.any())
        sets = [each for size in range(len(kinds) * is_visible + 1) for each in combinations(kinds, size)]
        options = [
            (likelihood.with_noise(s + outliers, outlier_variance), sum(_PENALTY[k] for k in s)) for s in sets
        ]
    fits = [evidence(option, misfit, slopes, offset) for option, _ in options]
    penalised = [found - penalty for (found, _), (_, penalty) in zip(fits, options, strict=True)]
    best = int(np.argmax(penalised))
    if stated is None and _may_be_lognormal(options[best][0], fits[best][1], misfit):
        skewed = likelihood.with_noise((*options[best][0].noise.kinds, "lognormal"), outlier_variance)
        found, scores = evidence(skewed, misfit, slopes, offset)
        if found - _PENALTY["lognormal"] > fits[best][0]:
            return skewed, scores
    if best and sd is not None:
        # A slow drift explains residuals that are smaller than stated. So does a stated sd that is cautious.
        white = options[0][0]
        size = np.sqrt(np.mean((misfit.residuals[0] / sd.clip(1e-300))[white.noise.is_plain] ** 2))
        if size < 1 and evidence(white.with_smaller_noise(size), misfit, slopes, offset)[0] > penalised[best]:
            best = 0
    return options[best][0], fits[best][1]


def _may_be_lognormal(likelihood: Likelihood, scores: Array, misfit: Misfit) -> bool:
    """Its logarithm would bend the emulator's error too, so it is tried only where that is small."""
    values, noise = likelihood.measurement.values, likelihood.noise
    if "relative" not in noise.kinds or values.min() <= 0:
        return False
    of_noise, of_discrepancy, _ = likelihood.split(scores[None])
    variance = noise.variance(of_noise, (values - misfit.residuals) ** 2)
    variance += (likelihood.discrepancy.loadings(of_discrepancy) ** 2).sum(axis=0)
    return bool(np.quantile(misfit.variance / variance, 0.9) < _NOISE_DOMINATES)


def evidence(likelihood: Likelihood, misfit: Misfit, slopes: Array, offset: Array) -> tuple[float, Array]:
    """The log evidence by Laplace's method, and the scores of the unknowns at its peak."""
    k = len(likelihood.names)

    def deviance(z: Array) -> Array:
        return np.asarray(likelihood.linearised(misfit, slopes, offset, z) + (z**2).sum(axis=1))

    if not k:
        return -0.5 * float(deviance(np.empty((1, 0)))[0]), np.empty(0)
    candidates = np.vstack([np.zeros(k), 1.3 * ndtri(latin_hypercube(24, np.tile([0.0, 1.0], (k, 1))))])
    # The search stops on a gain that is small beside the value, so the value must not pass through zero.
    base = deviance(candidates).min() - 1e4
    peaks, values = _optimize.minimize(
        lambda z: (z[:, :0], deviance(z) - base), candidates, 1, _optimize.Domain((-6.0, 6.0)), steps=20
    )
    # The curvature along each axis, by differences. It is at least the prior's, which is 1.
    peak, least, step = peaks[0], values[0] + base, 0.3
    sides = deviance(peak + step * np.vstack([np.eye(k), -np.eye(k)])).reshape(2, k)
    curvatures = np.maximum((sides.mean(axis=0) - least) / step**2, 1)
    return -0.5 * float(least + np.log(curvatures).sum()), peak
