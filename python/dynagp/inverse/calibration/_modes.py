"""Searches for the modes of a posterior: to start the chains, and to check them afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from dynagp._data._arrays import Array
from dynagp._support._control import MEAN, VARIANCE
from dynagp.inverse import _cube, _optimize
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._sampler import thinned

# Starts of the search for modes. The upper limit bounds its time when modes are countless.
STARTS, _MOST_STARTS = 32, 384
# Normal scores beyond this are the bounds themselves, to rounding.
_FARTHEST = 6.0
# Two points are in separate modes if the log density between them falls by this much.
_VALLEY = 8.0


@dataclass(frozen=True)
class Fits:
    """Local least-squares fits, best first."""

    scores: Array  # (k, size), with the same unknowns in every row
    squares: Array  # (k,): the sums of squared weighted residuals
    information: Array  # (k, d, d): JJᵀ, in the scores of the free inputs
    residuals: Array  # (k, n), without their weights
    jacobian: Array  # (k, d, n), likewise

    def __add__(self, other: Fits) -> Fits:
        return Fits(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def mixture(self) -> Mixture:
        """A normal approximation for each fit, and a short one that stays on a ridge as it bends."""
        (k, size), d, least = self.scores.shape, self.information.shape[1], self.squares.min()
        # The shares fall slowly with the misfit: these fits are rough, and importance sampling judges them.
        shares = 1 / (1 + (self.squares - least) / (4 * d + 0.1 * least)) ** 2
        scales = np.tile(np.eye(size), (2, k, 1, 1))
        for each, precision in zip(scales, (1, 25), strict=True):
            each[:, :d, :d] = np.linalg.pinv(self.information + precision * np.eye(d), hermitian=True)
        scales[1, :, d:, d:] /= 9
        return Mixture(
            np.concatenate([shares, 2 * shares]), np.tile(self.scores, (2, 1)), np.concatenate(scales)
        )


class Search:
    """Least squares with fixed weights, at given scores of the unknowns. It needs only the means."""

    def __init__(
        self, posterior: Posterior, unknowns: Array, rng: np.random.Generator, sd: Array | None = None
    ) -> None:
        """By default the `sd` of the values is that of the noise and the emulator's error together."""
        self._posterior, self._unknowns, self._rng = posterior, unknowns, rng
        if sd is None:
            sd = np.sqrt(np.median(self._moments(self._feasible(self._from_prior(32)), VARIANCE)[1], axis=0))
        self.sd = sd

    def fits(self, n_starts: int = STARTS, known: Array | None = None) -> Fits:
        """Each fit is drawn to its own sample of the prior, so they spread over the modes and along the
        ridges of the posterior (Oliver, He and Reynolds, 1996). `known` holds scores of inputs worth a start.
        """
        candidates, anchors = self._from_prior(12 * n_starts), self._from_prior(n_starts)
        anchors[:, _cube.is_category(self._posterior.space)] = np.nan
        if known is not None:
            candidates = np.vstack([known, candidates])
        return self._descend(candidates, anchors, 8)

    def around(self, known: Array | None, n: int) -> Array:
        """Scores (n, size) between the `known` inputs and their neighbours, or else over the whole prior."""
        if known is None or len(known) < 2:
            return self._whole(self._feasible(self._from_prior(n)))
        first = np.arange(n) % len(known)
        ranks = self._rng.integers(1, min(4, len(known)), size=n)
        between = (known[first] + known[cdist(known, known).argsort(axis=1)[first, ranks]]) / 2
        return self._whole(self._feasible(between))

    def polished(self, fits: Fits) -> Array:
        """The scores (1, size) of the best fit, drawn to the middle of the prior."""
        anchors = np.tile(np.where(_cube.is_category(self._posterior.space), np.nan, 0), (2, 1))
        return self._descend(fits.scores[:4, : anchors.shape[1]], anchors, 15).scores[:1]

    def _descend(self, candidates: Array, anchors: Array, steps: int) -> Fits:
        candidates = self._feasible(candidates)
        # Far from its runs an emulator returns their mean, which may match better than any start near them.
        is_open = self._is_allowed(candidates)
        posterior, space = self._posterior, self._posterior.space._relaxed
        domain = _optimize.Domain(
            (-_FARTHEST, _FARTHEST),
            allowed=self._is_allowed if is_open.any() else None,
            excess=(lambda z: space._excess(posterior.inputs(z, relaxed=True)))
            if space.constraints
            else None,
        )
        candidates = candidates[is_open] if is_open.any() else candidates
        points = _optimize.minimize(
            self._objective, candidates, len(anchors), domain, steps=steps, gap=0.02, anchors=anchors
        )[0]
        residuals, jacobian, _ = _optimize.slopes(self._objective, points)
        return self._weighted(points, residuals * self.sd, jacobian * self.sd)

    def _feasible(self, scores: Array) -> Array:
        """Those that keep to the constraints before any rounding; if none does, some from the prior."""
        posterior = self._posterior
        kept = posterior.space._relaxed._feasible(posterior.inputs(scores, relaxed=True))
        return scores[kept] if kept.any() else self._feasible(self._from_prior(len(scores) + STARTS))

    def _is_allowed(self, scores: Array) -> NDArray[np.bool_]:
        allowed = self._posterior.allowed
        if allowed is None:
            return np.ones(len(scores), bool)
        return allowed(self._posterior.inputs(self._whole(scores)))

    def reweighted(self, fits: Fits) -> Fits:
        """The fits of another search, under the weights of this one."""
        return self._weighted(fits.scores[:, : self._posterior.n_free], fits.residuals, fits.jacobian)

    def _weighted(self, points: Array, residuals: Array, jacobian: Array) -> Fits:
        squares, slopes = ((residuals / self.sd) ** 2).sum(axis=1), jacobian / self.sd
        parts = self._whole(points), squares, slopes @ slopes.swapaxes(1, 2), residuals, jacobian
        return Fits(*(part[np.argsort(squares, kind="stable")] for part in parts))

    def _from_prior(self, n: int) -> Array:
        return self._posterior.from_prior(n, self._rng).clip(-_FARTHEST, _FARTHEST)

    def _whole(self, scores: Array) -> Array:
        return np.hstack([scores, np.tile(self._unknowns, (len(scores), 1))])

    def _moments(self, scores: Array, detail: int) -> tuple[Array, Array]:
        z = self._whole(scores)
        x = self._posterior.inputs(z, relaxed=True)
        each = [
            factor.likelihood.residuals(*factor.arguments(x, z), detail) for factor in self._posterior.factors
        ]
        return np.hstack([pair[0] for pair in each]), np.hstack([pair[1] for pair in each])

    @property
    def _objective(self) -> _optimize.LeastSquares:
        return _optimize.LeastSquares(lambda scores: self._moments(scores, MEAN)[0] / self.sd, self._jacobian)

    def _jacobian(self, scores: Array) -> Array | None:
        posterior = self._posterior
        slopes = posterior.problem.slopes(partial(posterior.inputs, relaxed=True), scores, posterior.space)
        return None if slopes is None else -slopes / self.sd


def origins_apart(posterior: Posterior, fits: Fits) -> Array:
    """Origins that cut each periodic input open in the middle of the widest arc that holds no good fit."""
    least, origins = fits.squares.min(), np.zeros(posterior.n_free)
    good = fits.scores[fits.squares <= 1.1 * least + 2 * _VALLEY + 4 * posterior.n_free]
    unit = posterior.space._unit(posterior.inputs(good))
    for column in np.flatnonzero(_cube.is_periodic(posterior.space)):
        around = np.sort(unit[:, column])
        arcs = np.diff(around, append=around[0] + 1)
        origins[column] = (around + arcs / 2)[arcs.argmax()] % 1
    return origins


def count_modes(posterior: Posterior, fits: Fits) -> int:
    """How many of the fits are about as good as the best, with valleys between them."""
    values = posterior.log_density(fits.scores)
    order = np.argsort(-values)
    left, count = order[values[order] > values.max() - _VALLEY], 0
    while len(left):
        first, left, count = left[0], left[1:], count + 1
        if len(left):
            between = posterior.log_density((fits.scores[left] + fits.scores[first]) / 2)
            left = left[between < values[left] - _VALLEY]
    return count


def starts_for(n_modes: int) -> int:
    """Enough that a mode as easy to find as the others is all but never missed."""
    return int(np.clip(12 * n_modes, STARTS, _MOST_STARTS))


def unvisited(posterior: Posterior, fits: Fits, draws: Array) -> Array:
    """The scores of fits that are as probable as the `draws`, with a valley between them and the nearest."""
    d = posterior.n_free
    nearest = draws[cdist(fits.scores[:, :d], draws[:, :d]).argmin(axis=1)]
    found = np.hstack([fits.scores[:, :d], nearest[:, d:]])
    usual = thinned(draws, len(found))
    values = posterior.log_density(np.vstack([found, (found + nearest) / 2, nearest, usual]))
    there, between, near, typical = values.reshape(4, -1)
    return np.asarray(found[(there > np.median(typical) - 1) & (between < np.minimum(there, near) - _VALLEY)])
