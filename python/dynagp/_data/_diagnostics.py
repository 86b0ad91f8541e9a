"""Split, rank-normalised R-hat and effective sample size of Markov chains (Vehtari et al., 2021)."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from dynagp._data._arrays import Array

# Each half of a split chain needs two draws to have a variance.
_FEWEST_DRAWS = 4


def r_hat(draws: Array) -> Array:
    """For draws (chains, n, p), the (p,) ratios of total to within-chain spread. Near 1 if chains agree.

    The worse of the ratios for the draws and for their distance from the median, so that chains which differ
    only in spread are caught. A quantity that never varies has 1; fewer than four draws give NaN.
    """
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    folded = abs(draws - np.median(draws, axis=(0, 1)))
    ratios = []
    for values in (draws, folded):
        within, total = _variances(_normal_scores(_split(values)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(np.where(total > 0, np.sqrt(total / within), 1.0))
    worse: Array = np.max(ratios, axis=0)
    return worse


def effective_sample_size(draws: Array) -> Array:
    """For draws (chains, n, p), the (p,) numbers of independent draws that locate the centre as well."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    chains = _normal_scores(_split(draws))
    n, size = chains.shape[1], chains.shape[0] * chains.shape[1]
    within, total = _variances(chains)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n, axis=1)
    autocovariance = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0), axis=0)[:n] / n
    correlation = 1 - (within - autocovariance) / np.where(total > 0, total, 1)
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling, until noise takes over.
    pairs = np.minimum.accumulate(correlation[0 : n - 1 : 2] + correlation[1:n:2], axis=0).clip(0)
    steps = np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(size))
    effective: Array = np.where(total > 0, size / steps, size)
    return effective


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(chains: Array) -> Array:
    pooled = chains.reshape(chains.shape[0] * chains.shape[1], chains.shape[2])
    # Blom's offsets, which bring the scores close to the expected normal order statistics.
    scores: Array = ndtri((rankdata(pooled, axis=0) - 0.375) / (len(pooled) + 0.25))
    return scores.reshape(chains.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """The mean variance within a chain, and the estimate of the variance over all of them."""
    within = chains.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(axis=0, ddof=1)
