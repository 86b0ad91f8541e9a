"""Coordinates for the sampler in which an input with a uniform prior is nearly itself.

Inputs that trade off leave a posterior along a line or a slab. Normal scores bend that near the bounds, and
chains crawl along a bend. So each score z becomes ``w = √(2π)·(Φ(z) − ½) + ε·z``, which keeps soft edges.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from dynagp._data._arrays import Array
from dynagp._data._variables import has_distribution
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._posterior import Posterior

_EDGE = 0.1


def _straight(z: Array) -> Array:
    return np.asarray(np.sqrt(2 * np.pi) * (ndtr(z) - 0.5) + _EDGE * z)


def _slope(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z.clip(-40, 40) ** 2) + _EDGE)


_KNOTS = np.linspace(-8, 8, 2001)
_AT_KNOTS = _straight(_KNOTS)


class Straightened:
    def __init__(self, posterior: Posterior) -> None:
        space, self._posterior = posterior.space, posterior
        self._columns = [k for k, j in enumerate(space._free) if not has_distribution(space[j])]

    def scores(self, points: Array) -> Array:
        """Of points (..., size): from a table, and then by two of Newton's steps."""
        scores, w = points.copy(), points[..., self._columns]
        z = np.interp(w, _AT_KNOTS, _KNOTS)
        for _ in range(2):
            z -= (_straight(z) - w) / _slope(z)
        scores[..., self._columns] = z
        return scores

    def log_density(self, points: Array) -> Array:
        z = self.scores(points)
        return np.asarray(self._posterior.log_density(z) - np.log(_slope(z[:, self._columns])).sum(axis=1))

    def shown(self, points: Array) -> Array:
        return self._posterior.shown(self.scores(points))

    def mixture(self, of_scores: Mixture) -> Mixture:
        """Each component, moved and stretched as its centre is."""
        centres, slopes = of_scores.centres.copy(), np.ones(of_scores.centres.shape)
        slopes[:, self._columns] = _slope(centres[:, self._columns])
        centres[:, self._columns] = _straight(centres[:, self._columns])
        return Mixture(of_scores.shares, centres, of_scores.scales * slopes[:, None] * slopes[:, :, None])
