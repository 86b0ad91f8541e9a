"""From the runs so far to an emulator that is best where the posterior is, and to the next runs."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from dynagp._data._arrays import Array, Indices
from dynagp._data._fill_values import unscreened
from dynagp._data._measurement import Measurement
from dynagp.exceptions import DynagpWarning
from dynagp.inverse._distance import weighted_residuals
from dynagp.inverse._optimize import Allowed
from dynagp.inverse._space import Space
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.models._emulator import Emulator

# The emulator takes this share of the runs, those that match best: distant ones would set its lengthscales.
_SHARE, _MOST_RUNS = 0.6, 250
# New runs surround the posterior, at this many times its width.
_WIDENING = 1.5
# The draws of the posterior that each new run is picked among.
_CANDIDATES_PER_RUN = 30


@dataclass(frozen=True)
class _Named:
    """Inputs with named columns, as a model takes them from a table."""

    values: Array
    columns: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype)


@dataclass(frozen=True)
class Focus:
    """Picks the runs that match the observation best, and fits the emulator to those."""

    space: Space
    measurement: Measurement
    weights: Array  # (n,), of the residuals
    n_start: int
    n_jobs: int | None

    def gaps(self, Y: Array) -> Array:
        """Each run's RMSE against the observation; NaN if it failed."""
        return np.asarray(np.linalg.norm(weighted_residuals(self.measurement, Y, self.weights), axis=1))

    def chosen(self, Y: Array) -> Indices:
        """The runs that the emulator takes."""
        gaps = self.gaps(Y)
        count = int(np.isfinite(gaps).sum())
        count = min(count, max(self.n_start, min(math.ceil(_SHARE * count), _MOST_RUNS)))
        return np.sort(np.argsort(gaps, kind="stable")[:count])

    def allowed(self, X: Array, Y: Array) -> Allowed | None:
        """Which inputs (m, q) the runs that the emulator never saw leave open."""
        unit, best = self.space.to_unit(X), self.chosen(Y)
        others = np.setdiff1d(np.flatnonzero(np.isfinite(self.gaps(Y))), best)
        return partial(_is_open, self.space, unit[best], unit[others]) if len(others) else None

    def model(self, X: Array, Y: Array, seed: int) -> Emulator:
        best = self.chosen(Y)
        measurement, y = self.measurement, np.where(np.isfinite(Y[best]), Y[best], np.nan)
        model = Emulator(missing="keep", n_jobs=self.n_jobs, random_state=seed, progress=False)
        with unscreened(), warnings.catch_warnings():
            warnings.simplefilter("ignore", DynagpWarning)
            time = measurement.grid if measurement.has_time else None
            return model.fit(_Named(X[best], self.space.names), y, time=time, time_axis=measurement.time_axis)


def _is_open(space: Space, best: Array, others: Array, x: Array) -> NDArray[np.bool_]:
    """Ruled out are inputs that lie well outside the cloud of the best runs, and nearest to a poor one."""
    unit = space.to_unit(x)
    whitener = _whitener(best - best.mean(axis=0))
    reach, radius = (np.linalg.norm((u - best.mean(axis=0)) @ whitener, axis=1) for u in (unit, best))
    is_nearer = cdist(unit, best).min(axis=1) < cdist(unit, others).min(axis=1)
    return np.asarray((reach < _WIDENING * radius.max()) | is_nearer)


def _whitener(offsets: Array) -> Array:
    """W (d, d), such that ``offsets @ W`` has about the identity as its covariance."""
    spread, d = offsets.T @ offsets / len(offsets), offsets.shape[1]
    return np.asarray(
        np.linalg.inv(np.linalg.cholesky(spread + (1e-9 * spread.trace() + 1e-24) * np.eye(d))).T
    )


def scores_of(posterior: Posterior, x: Array) -> Array:
    """The normal scores (m, d) of inputs (m, q) under the prior."""
    return np.asarray(ndtri(posterior.prior.levels(x).clip(1e-9, 1 - 1e-9)))


def next_runs(
    posterior: Posterior, scores: Array, taken: Array, n: int, is_safe: Allowed, rng: np.random.Generator
) -> Array:
    """`n` points of the unit cube around the draws `scores`, apart from each other and from those `taken`.

    Each draw steps away from the mean of the draws that share its mode or its stretch of a ridge.
    """
    space, d = posterior.space, len(posterior.space.free)
    draws = scores[rng.choice(len(scores), min(max(600, _CANDIDATES_PER_RUN * n), 3000)), :d]
    parts = Mixture.fit(draws, np.ones(len(draws)), len(draws) / 20, 3, rng)
    centres = parts.centres[parts.nearest(draws)]
    widened = centres + _WIDENING * (draws - centres)
    unit = space.to_unit(posterior.inputs(widened))
    kept = is_safe(unit)
    # Distances count in the posterior's own widths.
    whitener = _whitener(draws - centres)
    earlier = scores_of(posterior, space.inputs(taken)) @ whitener
    return np.asarray(unit[kept][_spread_out(widened[kept] @ whitener, earlier, n, rng)])


def _spread_out(candidates: Array, taken: Array, n: int, rng: np.random.Generator) -> list[int]:
    """Each is the loneliest of a few candidates. The loneliest of all would always be far out in a tail."""
    nearest, chosen = cdist(candidates, taken).min(axis=1), list[int]()
    for _ in range(n):
        few = rng.integers(len(candidates), size=8)
        chosen.append(int(few[nearest[few].argmax()]))
        nearest = np.minimum(nearest, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return chosen
