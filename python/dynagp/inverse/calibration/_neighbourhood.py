"""A model of the neighbourhood of the best fit, which is exact at the runs there.

It is one GP for all outputs. A run's nugget grows with its misfit, so distant runs rule regions out, but do
not set the lengthscales. Those are chosen to predict the best runs, each without itself.
"""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from dynagp import _core
from dynagp._data._arrays import Array, Indices, flatten_runs
from dynagp._data._prediction import Prediction
from dynagp._data._surrogate import HeldOutRuns
from dynagp.inverse import _cube
from dynagp.inverse._simulated import RunsSoFar
from dynagp.pickles import stored

# The best runs that it takes, the patterns of its error, and the runs that stand for held-out ones.
MOST_RUNS, _PATTERNS, _TRIALS = 250, 24, 48
# Its few left-out errors have heavy tails.
_FREEDOM = 4.0
# Keeps the correlation matrix regular.
_JITTER = 1e-12
# Left-out errors count down to this share of their mean square, and the log scales are drawn together so
# hard.
_LUCK, _PULL = 0.03, 0.003
# A squared error, in units of the noise, below which nothing is gained; and the say that all runs share
# evenly.
_ENOUGH, _REMOTE_SHARE = 1e-4, 0.1
_KERNELS = ("matern52", "gaussian")


@stored
class Neighbourhood:
    """A `Surrogate` of whole runs."""

    _core = None  # a `Measurement` tells by this whether a model was fitted again, which this one never is

    def __init__(self, runs: RunsSoFar) -> None:
        rows, whole = runs.best_first[:MOST_RUNS], runs.problem.whole
        self.inputs_, self.bounds_, self.n_runs_ = whole, whole.bounds, int(runs.usable.sum())
        self.feature_names_in_, self.output_shape_, self._x = whole.names, runs.y.shape[1:], runs.x[rows]
        places = self._places(self._x)
        y, self.mask_ = _filled(flatten_runs(runs.y[rows]), places, self.output_shape_)
        remoteness = runs.remoteness[rows]
        fit = min(
            (
                _Fit(kernel, places, runs.residuals(runs.problem)[rows], remoteness, runs.noise_term)
                for kernel in _KERNELS
            ),
            key=lambda each: each.loss,
        )
        self._kernel, self._axes, self._root = fit.kernel, fit.axes, fit.root
        self._precisions = fit.inverse.diagonal().copy()
        self._points, self._nugget = places @ fit.axes, float(np.exp(fit.shares @ np.log(fit.nuggets)))
        # Taken from the best run, so that a constant output stays exact.
        self._centre = y[0] + fit.shares @ (y - y[0])
        self._weights = linalg.cho_solve((fit.root, True), y - self._centre, check_finite=False)
        self._widths = _Widths(fit)
        # The left-out errors, each of size one, give the shape of the covariance between outputs.
        sizes = np.sqrt(fit.shares / ((fit.weights**2).sum(axis=1) + 1e-300))[:, None]
        seen = sizes * fit.weights
        rotated = np.linalg.eigh(seen @ seen.T)[1].T[::-1] @ (sizes * self._weights)
        self._patterns, self._alone = rotated[:_PATTERNS], (rotated[_PATTERNS:] ** 2).sum(axis=0)

    def predict_dist(self, x: Array) -> Prediction:
        return self.predict_batch(x, "variance")

    def predict_batch(self, x: Array, detail: str) -> Prediction:
        correlations, shape = self._correlations(x)[0], (len(x), *self.output_shape_)
        mean = (self._centre + correlations @ self._weights).reshape(shape)
        if detail == "mean":
            return Prediction(mean, np.empty(0))
        explained = (
            linalg.solve_triangular(self._root, correlations.T, lower=True, check_finite=False) ** 2
        ).sum(axis=0)
        left = self._widths((1 - explained).clip(0) + self._nugget)

        def factors(rows: slice) -> tuple[Array, Array]:
            return np.sqrt(left[rows, None, None]) * self._patterns, left[rows, None] * self._alone

        return Prediction(mean, np.outer(left, self._variance).reshape(shape), df=_FREEDOM, factors=factors)

    @property
    def _variance(self) -> Array:
        return np.asarray((self._patterns**2).sum(axis=0) + self._alone)

    def _places(self, x: Array) -> Array:
        return _cube.places(self.inputs_._relaxed, x)

    def _correlations(self, x: Array) -> list[Array]:
        return _core.correlations(
            self._kernel, cdist(self._places(x) @ self._axes, self._points, "sqeuclidean")
        )

    def _exact_slopes(self, x: Array) -> Array:
        """(m, q, L). Only the scales of the inputs are differenced."""
        is_log = np.isin(np.arange(x.shape[1]), self.inputs_._logarithmic)
        sizes = 1e-6 * np.where(is_log, x, np.ptp(self.bounds_, axis=1)) + 1e-300
        steps = sizes[:, :, None] * np.eye(x.shape[1])
        up, down = (self._places((x[:, None] + s * steps).reshape(-1, x.shape[1])) for s in (1, -1))
        moves = (up - down).reshape(*x.shape, -1) / (2 * sizes[:, :, None]) @ self._axes
        offsets = (self._places(x) @ self._axes)[:, None] - self._points
        return np.asarray(
            -2 * (moves @ offsets.swapaxes(1, 2) * self._correlations(x)[1][:, None]) @ self._weights
        )

    def _at_outputs(self, cells: Indices) -> Self:
        part = copy.copy(self)
        part.output_shape_, part.mask_ = (len(cells),), None
        for name in ("_centre", "_weights", "_patterns", "_alone"):
            setattr(part, name, getattr(self, name)[..., cells])
        return part

    def _held_out_runs(self) -> HeldOutRuns:
        count = min(_TRIALS, len(self._x) // 2)
        precisions = self._precisions[:count, None]
        variances = self._widths(1 / precisions) * self._variance
        return HeldOutRuns(self._x[:count], self._weights[:count] / precisions, variances)


@stored
class _Widths:
    """The squared error as a power of the GP's variance. A metric that suits the best runs errs far more away
    from them than its variance says.
    """

    def __init__(self, fit: _Fit) -> None:
        variances = 1 / fit.inverse.diagonal()
        squares = (fit.weights**2).sum(axis=1) * variances**2 + 1e-300
        offsets = np.log(variances) - np.log(variances).mean()
        self._power = float(np.clip(offsets @ np.log(squares) / (offsets @ offsets + 1e-300), 1, 3))
        # A few ratios are huge, so a quantile stands for their mean.
        order = np.argsort(ratios := squares / variances**self._power)
        self._scale = float(ratios[order[np.searchsorted(fit.shares[order].cumsum(), 0.8)]])
        self._between = float(fit.values.var(axis=0).sum())
        self._most = max(float(squares.max()), self._between)

    def __call__(self, variances: Array) -> Array:
        """Where the GP knows nothing it returns the mean of the best runs, and errs as runs differ."""
        return np.minimum(self._scale * variances**self._power + self._between * variances**3, self._most)


def _filled(y: Array, places: Array, shape: tuple[int, ...]) -> tuple[Array, Any]:
    """The runs (N, L), each gap filled from the nearest run; and the outputs that no run has."""
    lacking = np.isnan(y)
    for row in np.flatnonzero((lacking & ~lacking.all(axis=0)).any(axis=1)):
        order, columns = (
            np.argsort(cdist(places[[row]], places)[0], kind="stable"),
            np.flatnonzero(lacking[row]),
        )
        y[row, columns] = y[order[lacking[np.ix_(order, columns)].argmin(axis=0)], columns]
    return y, lacking.all(axis=0).reshape(shape) if lacking.all(axis=0).any() else None


class _Fit:
    """The metric and the nuggets under which the `residuals` (N, n) of the best runs are predicted best.

    The metric has a scale for each input, and one for the directions in which the residuals change most.
    """

    def __init__(self, kernel: str, places: Array, residuals: Array, remoteness: Array, noise: float) -> None:
        self.kernel, self._logs = kernel, np.log(remoteness.clip(1e-12, 1e12))
        self.shares = 1 / (1 + np.exp(2 * self._logs))
        self.shares /= self.shares.sum()
        self._counts = (1 - _REMOTE_SHARE) * self.shares + _REMOTE_SHARE / len(places)
        self._places, root = places - self.shares @ places, np.sqrt(self.shares)[:, None]
        left, sizes, _ = np.linalg.svd(residuals - self.shares @ residuals, full_matrices=False)
        self.values = left * sizes / np.sqrt(noise)
        slopes = np.linalg.lstsq(root * self._places, root * self.values, rcond=1e-9)[0]
        turn, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        steep, p = turn * np.sqrt(sizes / (sizes[0] + 1e-300)), places.shape[1]
        # In units of the spread of the good runs.
        self._plain = np.hstack([np.eye(p), steep]) / (
            np.sqrt(self._counts @ (self._places**2).sum(axis=1)) + 1e-12
        )
        limits = [(-7.0, 6.0)] * self._plain.shape[1] + [(-30.0, -2.0), (1.0, 4.0), (-32.0, 0.0)]
        found = [
            optimize.minimize(
                self._objective,
                np.append(np.full(self._plain.shape[1], scale), [-14, 2, floor]),
                jac=True,
                bounds=limits,
                options={"maxiter": 30, "maxfun": 45, "ftol": 1e-4},
            )
            for scale, floor in ((-2.0, -24), (0.0, -12))
        ]
        self.loss = self._objective(min(found, key=lambda each: each.fun).x)[0]

    def _objective(self, logs: Array) -> tuple[float, Array]:
        """The mean log of the squared left-out errors, and its gradient. It leaves the GP of these `logs`."""
        scales, (level, power, floor) = logs[:-3], logs[-3:]
        self.axes = self._plain * np.exp(scales)
        points, growing = self._places @ self.axes, np.exp((level + power * self._logs).clip(max=20))
        correlations, slopes = _core.correlations(self.kernel, cdist(points, points, "sqeuclidean"))
        self.nuggets = growing + np.exp(floor) + _JITTER
        self.root = linalg.cholesky(correlations + np.diag(self.nuggets), lower=True, check_finite=False)
        self.inverse = inverse = linalg.cho_solve((self.root, True), np.eye(len(points)), check_finite=False)
        self.weights, precisions = inverse @ self.values, inverse.diagonal()
        squares = (self.weights**2).sum(axis=1) / precisions**2
        # Errors far below the usual ones are luck, and count no further.
        soft = squares + _LUCK * (self.shares @ squares) + _ENOUGH
        pulls = self._counts / soft
        pulls += _LUCK * pulls.sum() * self.shares
        # The derivative by the correlation matrix (Rasmussen and Williams, 2006, section 5.4.2).
        by_matrix = (inverse * (pulls * squares / precisions)) @ inverse
        by_matrix -= (inverse * (pulls / precisions**2)) @ self.weights @ self.weights.T
        by_matrix += by_matrix.T
        links, by_nuggets = -4 * by_matrix * slopes, by_matrix.diagonal()
        by_scales = (points * (links.sum(axis=1)[:, None] * points - links @ points)).sum(axis=0)
        offsets = scales - scales.mean()
        gradient = [
            by_nuggets @ growing,
            by_nuggets @ (growing * self._logs),
            by_nuggets.sum() * np.exp(floor),
        ]
        loss = self._counts @ np.log(soft) + _PULL * offsets @ offsets
        return float(loss), np.append(by_scales + 2 * _PULL * offsets, gradient)
