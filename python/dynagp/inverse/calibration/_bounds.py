"""The chance that readings with correlated errors all pass a gauge's limits."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from dynagp._data._arrays import Array

# Readings are taken in so many turns. Those of one turn lie far apart, and count as independent.
_TURNS = 24


def log_chance_beyond(whitened: Array, beyond: Array, variance: Array) -> Array:
    """For m cases, by conditioning on one reading after another (Mendell and Elston, 1974).

    The errors share r normal sources. `whitened` (r + 1, m, n) holds their loadings and the residuals at the
    plain values, in units of the independent errors. `beyond` (r + 1, m, c) holds the same at the c limits,
    in the readings' units and with the signs that make each an upper one. `variance` (m, c) is that of the
    independent errors there.
    """
    loadings, needed = beyond[:-1].swapaxes(0, 1), beyond[-1]
    if not (rank := loadings.shape[1]):
        return np.asarray(log_ndtr(-needed / np.sqrt(variance)).sum(axis=1))
    rows = whitened.swapaxes(0, 1)
    gram = rows[:, :-1] @ rows.swapaxes(1, 2)
    covariance = np.linalg.inv(gram[:, :, :-1] * (1 + 1e-13 * np.eye(rank)) + np.eye(rank))
    mean, total = covariance @ gram[:, :, -1:], np.zeros(len(needed))
    for turn in range(min(_TURNS, needed.shape[1])):
        own = loadings[:, :, turn::_TURNS]
        spread = covariance @ own
        shared = own.swapaxes(1, 2) @ spread
        sd = np.sqrt(np.einsum("mcc->mc", shared).clip(0) + variance[:, turn::_TURNS])
        margin = (((mean * own).sum(axis=1) - needed[:, turn::_TURNS]) / sd).clip(-1e150, 1e150)
        total += log_ndtr(margin).sum(axis=1)
        # Cutting a normal moves its mean by `pull` deviations, and takes the share `cut` of its variance.
        margin = margin.clip(-1e3, 8)
        pull = np.exp(-0.5 * margin**2 - log_ndtr(margin)) / np.sqrt(2 * np.pi)
        cut = (pull * (pull + margin)).clip(1e-15, 1 - 1e-6)
        # An ordinary observation would do the same if it had this variance in all, and this surprise.
        np.einsum("mcc->mc", shared)[:] = sd**2 / cut
        gains = np.linalg.solve(shared, spread.swapaxes(1, 2)).swapaxes(1, 2)
        mean, covariance = (
            mean + gains @ (sd * pull / cut)[:, :, None],
            covariance - gains @ spread.swapaxes(1, 2),
        )
    return total
