"""The density of observed values under noise, the emulator's own error and a smooth discrepancy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from dynagp._data import _surrogate
from dynagp._data._arrays import Array, flatten_runs
from dynagp._data._box import Fixed
from dynagp._data._distributions import is_distribution, quantile
from dynagp._data._measurement import Measurement
from dynagp._data._observed import Observed
from dynagp._data._surrogate import Surrogate
from dynagp._support._control import COVARIANCE
from dynagp.inverse._distance import mahalanobis, spreads, variance_ratio

# Unknown levels are log-normal: the median as a share of the data's spread, and the sd of the logarithm.
_NOISE_PRIOR, _DISCREPANCY_PRIOR = (0.03, 2.0), (0.1, 1.5)
# The same for the discrepancy's lengthscale, as a share of the time observed.
_LENGTH_PRIOR = (0.15, 0.6)
_WAVES = 32
# Up to this many channels have a level of noise and of discrepancy each; more share one.
_MOST_CHANNELS = 8


@dataclass(frozen=True, eq=False)
class Experiment:
    """One of several measurements that `calibrate` explains with the same parameters.

    Parameters
    ----------
    observed : array
    time, noise_sd, discrepancy
        As in `calibrate`. What is left out is taken from that call.
    fixed : dict, optional
        The inputs that were set for this experiment, by name or number.
    model : fitted model, optional
        The emulator of this experiment, if it has its own. Inputs of the same name are the same parameter.
    """

    observed: ArrayLike | Observed
    time: ArrayLike | None = None
    noise_sd: Any = None
    discrepancy: bool | float | None = None
    fixed: Fixed = None
    model: Surrogate | None = None


class Likelihood:
    """One experiment's likelihood, of the inputs x (m, q) and the normal scores z (m, k) of its unknowns.

    The unknowns are, where they apply: noise levels, discrepancy levels, the discrepancy's lengthscale, and
    the factor on the emulator's variance that makes its error Student-t.
    """

    def __init__(
        self, model: Surrogate, measurement: Measurement, noise_sd: Any, discrepancy: object
    ) -> None:
        self.model, self.measurement = model, measurement
        channels = len(measurement.outputs)
        self._group_of = np.arange(channels) * (channels <= _MOST_CHANNELS)
        self._groups = self._group_of[measurement.channels]
        self._spreads = spreads(model, measurement, self._groups)
        self._group_of = self._group_of.clip(None, len(self._spreads) - 1)
        self._floor = (1e-8 * self._spreads[self._groups]) ** 2
        self._noise_prior = noise_sd if is_distribution(noise_sd) else None
        if self._noise_prior is not None and not noise_sd.cdf(0.0) == 0:
            raise ValueError("a prior on noise_sd must be positive, such as scipy.stats.halfnorm(scale=0.1)")
        self.knows_noise = noise_sd is not None and self._noise_prior is None
        self._noise_sd = measurement.sd(noise_sd, "noise_sd") if self.knows_noise else None
        self._level = _checked_level(discrepancy)
        self.has_discrepancy = self._level != 0
        self._df = _surrogate.degrees_of_freedom(model)
        self._start, self._span = measurement.times.min(), np.ptp(measurement.times) or 1.0
        self._waves = max(8, _WAVES // len(np.unique(measurement.channels)))
        self._basis = np.empty((0, len(measurement)))
        if self.has_discrepancy:
            self._basis = self._sines(measurement.times, measurement.channels)
        suffixes = [""] if len(self._spreads) == 1 else [f"[{group}]" for group in range(len(self._spreads))]
        sizes = {
            "noise_sd": suffixes * (not self.knows_noise),
            "discrepancy_sd": suffixes * (self._level is None),
            "discrepancy_lengthscale": [""] * self.has_discrepancy,
            "emulator_error_factor": [""] * bool(np.isfinite(self._df)),
        }
        self.names = [name + suffix for name, each in sizes.items() for suffix in each]
        self.is_error_factor = np.array([name == "emulator_error_factor" for name in self.names], bool)
        self._ends = np.cumsum([len(each) for each in sizes.values()])[:-1]

    def unknowns(self, z: Array) -> list[Array]:
        """The four kinds of unknown at the scores `z`, each (m, 0) where it does not apply."""
        noise, level, length, factor = np.split(z, self._ends, axis=1)
        if self._noise_prior is not None:
            noise = quantile(self._noise_prior, ndtr(noise.clip(-8, 8)))
        elif noise.shape[1]:
            noise = _log_normal(_NOISE_PRIOR, noise) * self._spreads
        if level.shape[1]:
            level = _log_normal(_DISCREPANCY_PRIOR, level) * self._spreads
        length = _log_normal(_LENGTH_PRIOR, length) * self._span
        return [noise, level, length, np.sqrt(variance_ratio(self._df, factor))]

    def terms(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The squared Mahalanobis distance of the observation, and the log determinant: (m,) each."""
        noise, amplitudes, factor = self._covariance_parts(z)
        terms = np.empty((2, len(x)))
        for rows, residuals, loadings, diagonal in self.measurement.factors(self.model, x):
            # The factor is taken out of the whole covariance, which saves a pass over the loadings.
            if self.has_discrepancy:
                waves = (amplitudes[rows] / factor[rows])[:, :, None] * self._basis
                loadings = np.concatenate([loadings, waves], axis=1)
            terms[:, rows] = mahalanobis(residuals, loadings, diagonal + noise[rows] / factor[rows] ** 2)
        return terms[0] / factor[:, 0] ** 2, terms[1] + 2 * len(self.measurement) * np.log(factor[:, 0])

    def emulator_share(self, x: Array, z: Array, directions: Array) -> float:
        """The share of the information along `directions` (m, k, n) that the emulator's error takes away."""
        noise, amplitudes, factor = self._covariance_parts(z)
        kept = []
        for rows, _, loadings, diagonal in self.measurement.factors(self.model, x):
            waves = amplitudes[rows, :, None] * self._basis
            both = np.concatenate([factor[rows, :, None] * loadings, waves], axis=1)
            for along in directions[rows].swapaxes(0, 1):
                whole = mahalanobis(along, waves, noise[rows])[0]
                left = mahalanobis(along, both, noise[rows] + factor[rows] ** 2 * diagonal)[0]
                # A direction about which the data say less than the prior does not count.
                kept.append([(left + 1e-3) / (whole + 1e-3), whole / (1 + whole) + 1e-9])
        ratios, weights = np.hstack(kept)
        return float(np.clip(1 - np.average(ratios, weights=weights), 0, 1))

    def residuals(self, x: Array, z: Array, detail: int) -> tuple[Array, Array]:
        """The residuals and their variances, (m, n) each: a cheap guide for the search of modes."""
        noise = self._covariance_parts(z)[0]
        mean, variance = self.measurement.moments(self.model, x, detail)
        return self.measurement.values - mean, noise + variance

    def draw(self, x: Array, z: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """At one x and z, given the data: the simulator's outputs, the discrepancy and noise, (L,) each."""
        measurement = self.measurement
        noise, amplitudes, factor = (part[0] for part in self._covariance_parts(z))
        prediction = _surrogate.predict(self.model, x, COVARIANCE)
        loadings, diagonal = (part[0] for part in prediction.factors())
        mean, rank, diagonal = flatten_runs(prediction.mean)[0], len(loadings), diagonal * factor**2
        channels, steps = np.divmod(np.argsort(measurement.outputs.ravel()), len(measurement.grid))
        shapes = factor * loadings
        seen = measurement.read(shapes)
        if self.has_discrepancy:
            waves = self._sines(measurement.grid[steps], channels)
            shapes = np.vstack([shapes, amplitudes[:, None] * waves])
            seen = np.vstack([seen, amplitudes[:, None] * self._basis])
        # The coefficients are drawn by ridge regression of perturbed data towards a draw from their prior.
        sd = np.sqrt(noise + measurement.white(diagonal))
        targets = np.concatenate([(measurement.values - measurement.read(mean)) / sd, np.zeros(len(seen))])
        design = np.vstack([(seen / sd).T, np.eye(len(seen))])
        weights = np.linalg.lstsq(design, targets + rng.standard_normal(len(targets)), rcond=None)[0]
        white, errors = rng.standard_normal((2, len(mean)))
        outputs = mean + weights[:rank] @ shapes[:rank] + np.sqrt(diagonal) * white
        return outputs, weights[rank:] @ shapes[rank:], self._on_grid(np.sqrt(noise)) * errors

    def memory(self, x: Array, z: Array) -> float:
        """The correlation between neighbouring residuals that the emulator's error leaves."""
        measurement, rng = self.measurement, np.random.default_rng(0)
        if self.knows_noise or len(measurement) < 20:
            return 0.0
        outputs = np.mean(
            [self.draw(x[i : i + 1], z[i : i + 1], rng)[0] for i in range(0, len(x), 8)], axis=0
        )
        left = (measurement.values - measurement.read(outputs)) / self._spreads[self._groups]
        # Residuals that are nothing beside the data are the rounding of an exact match.
        products = sum(left[seen[1:]] @ left[seen[:-1]] for seen in measurement.curves())
        return float(products / (left @ left + 1e-4 * len(left)))

    def _on_grid(self, values: Array) -> Array:
        """Values (n,) interpolated to every output; channels that were not observed get their mean."""
        measurement = self.measurement
        spread = np.full(measurement.outputs.size, values.mean())
        for seen in measurement.curves():
            outputs = measurement.outputs[measurement.channels[seen[0]]]
            spread[outputs] = np.interp(measurement.grid, measurement.times[seen], values[seen])
        return spread

    def _covariance_parts(self, z: Array) -> tuple[Array, Array, Array]:
        """Noise variances (m, n), each discrepancy wave's sd (m, waves), the emulator's factor (m, 1)."""
        noise, level, length, factor = self.unknowns(z)
        sd = noise[:, self._groups] if self._noise_sd is None else np.tile(self._noise_sd, (len(z), 1))
        amplitudes = np.empty((len(z), 0))
        if self.has_discrepancy:
            observed = self._group_of[np.unique(self.measurement.channels)]
            level = (
                level[:, observed] if self._level is None else np.full((len(z), len(observed)), self._level)
            )
            # The spectral density of exp(−Δ²/2ℓ²) at each wave's frequency (Solin and Särkkä, 2020).
            length = length / self._span
            density = np.sqrt(2 * np.pi) * length * np.exp(-0.5 * (length * self._frequencies()) ** 2)
            amplitudes = (level[:, :, None] * np.sqrt(density)[:, None]).reshape(len(z), -1)
        return sd**2 + self._floor, amplitudes, factor if factor.shape[1] else np.ones((len(z), 1))

    def _frequencies(self) -> Array:
        return np.pi / 2 * np.arange(1, self._waves + 1, dtype=np.float64)

    def _sines(self, times: Array, channels: Any) -> Array:
        """For each observed channel, sine waves over twice the time observed and zero beyond: (waves, n)."""
        sines = np.sin(np.outer(self._frequencies(), ((times - self._start) / self._span + 0.5).clip(0, 2)))
        return np.vstack([sines * (channels == channel) for channel in np.unique(self.measurement.channels)])


def _log_normal(prior: tuple[float, float], score: Array) -> Array:
    return np.asarray(prior[0] * np.exp(prior[1] * score.clip(-12, 12)))


def _checked_level(discrepancy: object) -> float | None:
    """The discrepancy's sd: zero for none, and None if it is to be estimated."""
    if isinstance(discrepancy, bool | np.bool_):
        return None if discrepancy else 0.0
    if not isinstance(discrepancy, int | float | np.number) or not 0 <= float(discrepancy) < np.inf:
        raise ValueError(f"discrepancy must be True, False or its standard deviation, not {discrepancy!r}")
    return float(discrepancy)
