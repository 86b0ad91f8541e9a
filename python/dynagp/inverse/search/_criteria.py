"""Measures of how well a curve matches an observation, and of what one more run may gain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import erfcx, gammainc, ndtr

from dynagp._data._arrays import Array
from dynagp._data._fill_values import unscreened
from dynagp._data._inputs import Inputs
from dynagp._data._measurement import Measurement
from dynagp._data._surrogate import Completed, Surrogate
from dynagp._support._control import MEAN, VARIANCE
from dynagp.inverse import _cube
from dynagp.inverse._optimize import LeastSquares, Objective
from dynagp.inverse._problem import Part, Problem
from dynagp.models._scalar import GP

# The likelihood ratio fits an exact GP to each residual curve, so longer curves are thinned to this.
_MOST_STEPS = 400
# Keeps logarithms and quotients finite.
_TINY = 1e-300


def squared_discrepancy(problem: Problem, variance_share: float, space: Inputs) -> Objective:
    """``|w·(mean − observed)|² + share·Σ w²·variance``: MEL2 for a share of 1, and −J_I for a share of −ξ.

    Like each objective here, it takes points of the unit cube of `space`.
    """
    values, weights = problem.values, problem.weights

    def objective(unit: Array) -> tuple[Array, Array]:
        mean, variance = problem.moments(space._at(unit), VARIANCE if variance_share else MEAN)
        return (mean - values) * weights, variance_share * (variance @ weights**2)

    def jacobian(unit: Array) -> Array | None:
        return None if (slopes := problem.slopes(space._at, unit, space)) is None else slopes * weights

    # The variance has no analytic gradient, and its differences bring those of the mean along.
    return objective if variance_share else LeastSquares(lambda unit: objective(unit)[0], jacobian)


def discrepancy_improvement(problem: Problem, best: float, space: Inputs) -> Objective:
    """Minus the log of the expected fall of the squared discrepancy D below `best`.

    With weighted residual r and covariance C, D has mean ``|r|² + tr C`` and variance ``2·tr C² + 4·rᵀCr``.
    It is taken to follow the gamma distribution with these moments.
    """

    weights = problem.split(problem.weights)

    def objective(unit: Array) -> tuple[Array, Array]:
        x = space._at(unit)
        each = [_discrepancy_moments(part, own, x) for part, own in zip(problem.parts, weights, strict=True)]
        mean, variance = np.sum(each, axis=0)
        mean += _TINY
        scale = np.maximum(variance / mean, 1e-12 * mean)
        shape, reach = mean / scale, best / scale
        gain = best * gammainc(shape, reach) - mean * gammainc(shape + 1, reach)
        return np.empty((len(unit), 0)), -np.log(gain.clip(_TINY))

    return objective


def _discrepancy_moments(part: Part, weights: Array, x: Array) -> tuple[Array, Array]:
    mean, variance = np.empty((2, len(x)))
    for rows, residuals, loadings, diagonal in part.measurement.factors(part.model, part.setting(x)):
        r, f, d = part.measurement.unmet(residuals) * weights, loadings * weights, diagonal * weights**2
        shared = np.einsum("mrn,mrn->mn", f, f)
        mean[rows] = (r**2 + shared + d).sum(axis=1)
        gram = ((f @ f.swapaxes(1, 2)) ** 2).sum(axis=(1, 2))
        pulled = ((f @ r[:, :, None]) ** 2).sum(axis=(1, 2))
        variance[rows] = 2 * gram + 4 * pulled + (d * (4 * shared + 2 * d + 4 * r**2)).sum(axis=1)
    return mean, variance


def scalar_objective(
    problem: Problem, gps: Sequence[Surrogate], best: float | None, space: Inputs
) -> Objective:
    """The summed means of each experiment's GP; given the `best` sum, minus its log expected improvement."""

    def objective(unit: Array) -> tuple[Array, Array]:
        x, detail = space._at(unit), MEAN if best is None else VARIANCE
        each = [Completed(gp).predict(p.setting(x), detail) for gp, p in zip(gps, problem.parts, strict=True)]
        value = np.sum([prediction.mean for prediction in each], axis=0)
        if best is not None:
            value = -log_improvement(best - value, np.sum([one.var for one in each], axis=0) ** 0.5)
        return np.empty((len(unit), 0)), value

    return objective


def log_improvement(gap: Array, sd: Array) -> Array:
    """``log E[max(0, gap + sd·Z)]`` for a standard normal Z, without underflow where the gap is negative."""
    sd = np.maximum(sd, 1e-6 * abs(gap) + _TINY)
    z = gap / sd
    above, below = z.clip(0), z.clip(None, 0)
    direct = np.log(above * ndtr(above) + np.exp(-0.5 * above**2) / np.sqrt(2 * np.pi))
    scaled = 1 / np.sqrt(2 * np.pi) + 0.5 * below * erfcx(-below / np.sqrt(2))
    result: Array = np.log(sd) + np.where(z > 0, direct, np.log(scaled.clip(_TINY)) - 0.5 * below**2)
    return result


def scalarized(method: str, measurement: Measurement, residuals: Array, n_jobs: int | None) -> Array:
    """One number for each weighted residual curve (N, n): its L2 norm, or its likelihood ratio."""
    if method == "sl2":
        norms: Array = np.linalg.norm(residuals, axis=1)
        return norms
    curves = [seen[:: -(-len(seen) // _MOST_STEPS)] for seen in measurement.curves()]
    curves = [seen for seen in curves if len(np.unique(measurement.times[seen])) >= 5]
    if not curves:
        raise ValueError("the likelihood ratio needs observations at 5 or more times; use another method")
    ratios = [
        [_likelihood_ratio(measurement.times[seen], row[seen], n_jobs) for seen in curves]
        for row in residuals
    ]
    return np.array([sum(row) for row in ratios])


def _likelihood_ratio(times: Array, residual: Array, n_jobs: int | None) -> float:
    """−2·log of the likelihood of zero-mean white noise over that of a GP in time with a constant mean."""
    if not residual.any():
        return 0.0
    residual = residual / np.sqrt(np.mean(residual**2))
    gp = GP(kernel="matern52", nugget="fit", normalize=False, tol=0.05, n_jobs=n_jobs, progress=False)
    with unscreened():
        gp.fit((times - times[0]) / np.ptp(times), residual - residual.mean())
    # `GP.log_likelihood_` with K = I, for a residual whose mean square is 1.
    of_noise = -0.5 * len(residual) * np.log(len(residual) / 2)
    return max(0.0, float(2 * (gp.log_likelihood_ - of_noise)))


def scalar_model(inputs: Inputs, x: Array, values: Array, n_jobs: int | None) -> Surrogate:
    gp = GP(kernel="matern52", nugget="fit", tol=1e-2, n_jobs=n_jobs, progress=False)
    return _cube.fitted(gp, inputs, x, values)
