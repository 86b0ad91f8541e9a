"""Where one model of the runs so far would look for the posterior next."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from dynagp._data._arrays import Array
from dynagp._data._surrogate import Surrogate
from dynagp._support._control import MEAN
from dynagp.inverse import _cube, _runs
from dynagp.inverse._optimize import Allowed
from dynagp.inverse._simulated import RunsSoFar
from dynagp.inverse.calibration import _diagnosis, _sampler
from dynagp.inverse.calibration._likelihood import Misfit
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._modes import Search
from dynagp.inverse.calibration._posterior import IMPOSSIBLE, Posterior

# How far a guide may go, as in `Guide._risk`: to refine the posterior, to follow a ridge, and to search.
CLOSE, FURTHER, ANYWHERE = 1.0, 100.0, np.inf
_STARTS, _DRAWS = 24, 600
# A model does not know a place where it widens the posterior this many times as much as at its best fit.
_UNSURE = 4.0
# Draws surround the posterior, with this multiple of its variance. They allow for this share of the model's
# error.
_MARGIN, _CAUTION = 1.5, 0.5


class Guide:
    """A posterior that is tempered, input by input, by the model's error there.

    Were that error e all a shift of the d inputs, it would widen their posterior by ``w = 1 + |e|²/d``, in
    units of the noise. So the log density is ``−(distance − reference)/2w − (d/2)·log w``. With the distance
    that noise alone leaves as the reference, a poor best fit gives way to places where the model is unsure.
    """

    def __init__(
        self, runs: RunsSoFar, model: Surrogate, allowed: Allowed | None, rng: np.random.Generator
    ) -> None:
        self.posterior = posterior = Posterior(runs.problem.on(model))
        posterior.allowed, self._rng = allowed, rng
        known = posterior.scores(good_inputs(runs, _STARTS // 2))
        self._unknowns = _noise_at(posterior, known[:1])
        z = self._whole(known[:1])
        sd = [
            f.likelihood.variance(z[:, f.unknowns]) + f.likelihood.noise.outlier_variance
            for f in posterior.factors
        ]
        fits = Search(posterior, self._unknowns, rng, np.sqrt(np.hstack(sd))).fits(_STARTS, known)
        self._minima, self._information = fits.scores[:, : posterior.n_free], fits.information
        self._distances, self._widenings = self._terms(self._minima)
        # How far the runs have closed in: the excess misfit of the best simplex, in units of the noise.
        d, squares = posterior.n_free, runs.squares[runs.best_first]
        self._closeness = 2 * d + np.ptp(squares[: (d + 1) * len(runs.problem.settings)]) / runs.noise_term
        self._of_noise = float(sum(f.likelihood.noise.is_plain.sum() for f in posterior.factors))

    def best_fits(self, reach: float, tried: Array) -> Array:
        """The scores (k, d) of the model's local minima, the most promising first.

        Left out are those within a deviation of one of the unknown inputs that were `tried`.
        """
        gaps = (self._distances - self._reference(reach)).clip(0) / self._widenings
        offsets = self.posterior.scores(tried) - self._minima[:, None]
        apart = (offsets @ self._information * offsets + offsets**2).sum(axis=2).min(axis=1, initial=np.inf)
        order = np.argsort(gaps + np.log(self._widenings) + self._risk(self._widenings, reach), kind="stable")
        return np.asarray(self._minima[order[apart[order] > 1]])

    def is_sure(self) -> bool:
        """Whether the model's error is far below the noise all around its best fit."""
        return bool(np.quantile(self._terms(self.draws(CLOSE))[1], 0.9) < 1.01)

    def draws(self, reach: float) -> Array:
        """Scores (m, d). Unless it may go `ANYWHERE`, they surround the best fit that is sure."""
        density, d = partial(self._log_density, reach), self.posterior.n_free
        information = self._information / self._widenings[:, None, None]
        scales = np.asarray(np.linalg.pinv(information + 2 * np.eye(d), hermitian=True), float)
        masses = density(self._minima) + 0.5 * np.linalg.slogdet(scales + 1e-300 * np.eye(d))[1]
        guess = Mixture(1 / (1 + (masses.max() - masses).clip(max=1e6)) ** 2, self._minima, scales)
        if self.posterior.space.constraints:
            room = self.posterior.from_prior(_DRAWS, self._rng)
            guess = guess.blend(Mixture.fit(room, np.ones(len(room)), len(room), 4, self._rng), 0.2)
        return _sampler.weighted_draws(density, guess, _DRAWS, self._rng)

    def is_unsure(self, x: Array) -> NDArray[np.bool_]:
        """At the unknown inputs (m, p)."""
        at_best = self._widenings[(self._distances + self.posterior.n_free * self._widenings).argmin()]
        return np.asarray(self._terms(self.posterior.scores(x))[1] > _UNSURE * at_best)

    def is_within_reach(self, x: Array) -> NDArray[np.bool_]:
        """Which inputs (m, p) the model speaks for. Elsewhere it matches only by knowing nothing."""
        is_open = self._risk(self._terms(self.posterior.scores(x))[1], FURTHER) < 1
        return np.asarray(is_open if self.posterior.allowed is None else is_open & self.posterior.allowed(x))

    def keep_to_rivals(self, is_open: Allowed) -> float:
        """Goes on with the open places alone, if some minimum there may match as well as the best.

        Returns the least squared error that it states for such a minimum; infinity if there is none.
        """
        d, x = self.posterior.n_free, self.posterior.inputs(self._minima)
        errors = d * (self._widenings - 1)
        if not (kept := (self._distances - self._reference(CLOSE) < errors + d) & is_open(x)).any():
            return np.inf
        self._minima, self._information = self._minima[kept], self._information[kept]
        self._distances, self._widenings = self._distances[kept], self._widenings[kept]
        self.posterior.allowed = is_open
        return float(errors[kept].min())

    @property
    def usual_distance(self) -> float:
        """From the measurement to the model, over the prior."""
        return float(np.median(self._terms(self.posterior.from_prior(64, self._rng))[0]))

    def _reference(self, reach: float) -> float:
        d = self.posterior.n_free
        sure = float((self._distances + d * (self._widenings - 1)).min())
        return min(self._of_noise, sure) if reach == ANYWHERE else sure

    def _risk(self, widenings: Array, reach: float) -> Array:
        """Keeps a guide to where its squared error is within `reach` times the best runs' miss."""
        return self.posterior.n_free * (widenings - 1) / (reach * self._closeness)

    def _whole(self, scores: Array) -> Array:
        return np.hstack([scores, np.tile(self._unknowns, (len(scores), 1))])

    def _terms(self, scores: Array) -> tuple[Array, Array]:
        z, posterior = self._whole(scores), self.posterior
        x = posterior.inputs(z)
        distances, errors = np.sum(
            [f.likelihood.at_face_value(*f.arguments(x, z)) for f in posterior.factors], 0
        )
        return distances, 1 + errors / posterior.n_free

    def _log_density(self, reach: float, scores: Array) -> Array:
        posterior, d = self.posterior, self.posterior.n_free
        x, (distances, widenings) = posterior.inputs(scores), self._terms(scores)
        reference, risk = self._reference(reach), self._risk(widenings, reach)
        widenings = _MARGIN + _CAUTION * (widenings - 1)
        is_open = posterior.space._feasible(x) & (True if posterior.allowed is None else posterior.allowed(x))
        deviance = (
            (distances - reference) / widenings + d * np.log(widenings) + (scores**2).sum(axis=1) + risk
        )
        return np.where(is_open & np.isfinite(deviance), -0.5 * deviance, IMPOSSIBLE)


def good_inputs(runs: RunsSoFar, n: int) -> Array:
    """The unknown inputs of `n` good runs: the best, and others far apart, so that each mode has some."""
    x = runs.x[runs.best_first[: max(n, len(runs.best_first) // 2)]]
    places = _cube.places(runs.problem.whole, x)
    return runs.problem.unknowns(x[_runs.farthest(places, places[:0], min(n, len(x)))])


def _noise_at(posterior: Posterior, best: Array) -> Array:
    """Gives each likelihood the noise left at the scores `best` (1, d). Returns its unknowns' scores."""
    chosen, z = [], np.hstack([best, np.zeros((1, posterior.size - posterior.n_free))])
    for factor in posterior.factors:
        likelihood = factor.likelihood.without_error()
        mean = factor.part.moments(posterior.inputs(z), MEAN)[0]
        misfit = Misfit(likelihood.measurement.values - mean, np.empty((1, 0, mean.shape[1])), 0 * mean)
        outliers = _diagnosis.find_outliers(likelihood, misfit)
        chosen.append(
            _diagnosis.choose_noise(likelihood, outliers, misfit, posterior.slopes(factor, z)[0], best[0])
        )
    posterior.adopt([likelihood for likelihood, _ in chosen])
    return np.concatenate([scores for _, scores in chosen])
