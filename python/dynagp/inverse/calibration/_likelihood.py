"""The density of observed values under noise, the emulator's own error and a smooth discrepancy."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import CHUNK, Array, flatten_runs
from dynagp._data._measurement import Measurement
from dynagp._data._surrogate import Completed, Surrogate
from dynagp._support._control import COVARIANCE, MEAN, VARIANCE
from dynagp.inverse._distance import spreads, woodbury
from dynagp.inverse._problem import Experiment  # noqa: F401  (earlier pickles look for it here)
from dynagp.inverse.calibration._bounds import log_chance_beyond
from dynagp.inverse.calibration._discrepancy import Discrepancy, checked_level
from dynagp.inverse.calibration._emulator_error import EmulatorError, loadings_along_slopes, typical
from dynagp.inverse.calibration._noise import KnownNoise, Noise, checked_covariance, checked_kinds, checked_sd
from dynagp.inverse.calibration._unknowns import group_of_channels
from dynagp.pickles import stored


@dataclass(frozen=True)
class Misfit:
    """The model against the observed values, at m inputs."""

    residuals: Array  # (m, n)
    loadings: Array  # (m, r, n): F, where the emulator's error has the covariance FᵀF + diag(d)
    diagonal: Array  # (m, n): d

    @property
    def variance(self) -> Array:
        return np.asarray(np.einsum("mrn,mrn->mn", self.loadings, self.loadings) + self.diagonal)

    def repeated(self, m: int) -> Misfit:
        """That at one input, m times."""
        return Misfit(*(np.broadcast_to(part, (m, *part.shape[1:])) for part in vars(self).values()))


@stored
class Likelihood:
    """One experiment's likelihood, of the inputs x (m, q) and the normal scores z (m, k) of its unknowns.

    The observed values are normal about the model's mean. Their covariance is the sum of three parts, each
    with its own unknowns: `noise`, `discrepancy` and the emulator's `error`. A value at a gauge's limit
    counts by the chance of passing it.
    """

    # Whether the discrepancy multiplies the signal, as lognormal noise does. In release 0.2.0 it never did.
    _is_multiplied = False

    def __init__(
        self,
        model: Surrogate,
        measurement: Measurement,
        noise_sd: Any,
        discrepancy: object,
        noise: object = None,
        noise_cov: ArrayLike | None = None,
    ) -> None:
        self.model, self.measurement = model, measurement
        self.spreads = spreads(model, measurement, group_of_channels(measurement)[measurement.channels])
        # None while the kinds of noise are left to the data.
        self.stated_kinds = checked_kinds(noise)
        if noise_cov is None:
            sd = checked_sd(measurement, noise_sd)
            self.noise = Noise(measurement, self.spreads, sd, self.stated_kinds or ())
        else:
            matrix = checked_covariance(measurement, noise_cov, noise_sd, self.stated_kinds)
            typical = [part[3] for part in measurement.factors(model, Completed(model).probes(16))]
            self.noise = KnownNoise(measurement, self.spreads, matrix, np.vstack(typical).mean(axis=0))
            self.stated_kinds = ()
        self.discrepancy = Discrepancy(measurement, self.spreads, checked_level(discrepancy))
        self.error = EmulatorError(Completed(model).degrees_of_freedom, floor=1.0)
        self._is_multiplied = "lognormal" in self.noise.kinds

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "noise" in state:
            vars(self).update(state)
            return
        # Release 0.1.0 held the three parts in one object, and knew white noise alone.
        self.model, self.measurement, self.spreads = state["model"], state["measurement"], state["_spreads"]
        sd = state["_noise_sd"] if state["knows_noise"] else state["_noise_prior"]
        self.noise, self.stated_kinds = Noise(self.measurement, self.spreads, sd), ()
        self.discrepancy = Discrepancy(self.measurement, self.spreads, state["_level"])
        self.error = EmulatorError(state["_df"])

    def with_noise(self, kinds: Collection[str], outlier_variance: Array | None) -> Likelihood:
        changed = copy.copy(self)
        changed.noise = self.noise.with_kinds(kinds, outlier_variance)
        changed._is_multiplied = "lognormal" in kinds
        return changed

    def with_discrepancy(self, level: float | None) -> Likelihood:
        changed = copy.copy(self)
        changed.discrepancy = Discrepancy(self.measurement, self.spreads, level)
        return changed

    def without_error(self) -> Likelihood:
        """For a caller that allows for the emulator's error in its own way."""
        changed = copy.copy(self)
        changed.error = EmulatorError(np.inf)
        return changed

    def with_floor(self, floor: float) -> Likelihood:
        changed = copy.copy(self)
        changed.error = replace(self.error, floor=floor)
        return changed

    def with_smaller_noise(self, factor: float) -> Likelihood:
        """With `factor` times the sd that was stated."""
        changed, noise = copy.copy(self), self.noise
        assert noise.stated_sd is not None
        changed.noise = Noise(
            self.measurement, self.spreads, factor * noise.stated_sd, noise.kinds, noise.outlier_variance
        )
        return changed

    @property
    def names(self) -> list[str]:
        return [*self.noise.names, *self.discrepancy.names, *self.error.names]

    def split(self, z: Array) -> list[Array]:
        """The scores of the noise, of the discrepancy and of the emulator's error."""
        return np.split(z, np.cumsum([len(self.noise.names), len(self.discrepancy.names)]), axis=1)

    def unknowns(self, z: Array) -> list[Array]:
        """What the scores stand for, in the order of `names`."""
        noise, discrepancy, error = self.split(z)
        return [
            *self.noise.unknowns(noise),
            *self.discrepancy.unknowns(discrepancy),
            *self.error.unknowns(error),
        ]

    def pooled_at(self, x: Array, z: Array, slopes: Array) -> Likelihood:
        """With the emulator's covariance averaged over the inputs x (m, q), for unknowns near z (1, k).

        `slopes` (m, d, n) are those of the observed values there, by each free input.
        """
        measurement, changed = self.measurement, copy.copy(self)
        variance = measurement.moments(self.model, x, VARIANCE)[1]
        kept, reach = typical(variance, self.noise.sizes, self.error.df)
        x, variance, slopes = x[kept], variance[kept], slopes[kept]
        against = variance.mean(axis=0) + self.variance(z)
        batches = (parts[2:] for parts in measurement.factors(self.model, x))
        along = np.sqrt(min(self.error.floor, 1)) * loadings_along_slopes(slopes, variance, against)
        shifts, error = (along, np.zeros((1, len(against)))), replace(self.error, reach=reach)
        changed.error = error.pooled(chain(batches, [shifts]), len(x), against)
        return changed

    def misfits(self, x: Array) -> Iterator[tuple[slice, Misfit]]:
        """Batch by batch, with the rows of `x`."""
        measurement, loadings, diagonal = self.measurement, self.error.loadings, self.error.diagonal
        if loadings is None or diagonal is None:
            yield from ((rows, Misfit(*parts)) for rows, *parts in measurement.factors(self.model, x))
            return
        step = max(1, CHUNK // ((len(loadings) + self.discrepancy.rank + 2) * len(measurement)))
        for start in range(0, len(x), step):
            mean, variance = measurement.moments(self.model, x[start : start + step], VARIANCE)
            shared = np.broadcast_to(loadings, (len(mean), *loadings.shape))
            excess = self.error.excess(variance, self.noise.sizes)
            yield slice(start, start + step), Misfit(measurement.values - mean, shared, diagonal + excess)

    def terms(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The squared Mahalanobis distance of the observation, and the rest of the deviance: (m,) each."""
        terms = np.empty((2, len(x)))
        for rows, misfit in self.misfits(x):
            residuals, jacobian = self._unskewed(misfit, z[rows])
            terms[:, rows] = self._distance(misfit, z[rows], residuals[None])
            terms[1, rows] += jacobian + self._of_bounds(misfit, z[rows], residuals)
        return terms[0], terms[1]

    def at_face_value(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The distance (m,) were the mean exact, and its expected squared error in units of the noise."""
        mean, variance = self.measurement.moments(self.model, x, VARIANCE)
        misfit = Misfit(self.measurement.values - mean, np.empty((len(x), 0, mean.shape[1])), 0 * mean)
        residuals = self._unskewed(misfit, z)[0]
        distance = self._distance(misfit, z, residuals[None])[0] + self._of_bounds(misfit, z, residuals)
        return distance, (variance / self.variance(z[:1])) @ self.noise.is_plain

    def variance(self, z: Array) -> Array:
        """Of each value's noise, (n,), at the scores z (1, k)."""
        return np.asarray(self.noise.variance(self.split(z)[0], self.measurement.values**2)[0])

    def squared_size(self, errors: Array, z: Array) -> Array:
        """Of some `errors` (m, n), in units of the noise and the discrepancy at the scores z (1, k)."""
        exact = Misfit(0 * errors, np.empty((len(errors), 0, errors.shape[1])), 0 * errors)
        return self._distance(exact, np.repeat(z, len(errors), axis=0), errors[None])[0]

    def beyond_slopes(self, residuals: Array, slopes: Array, z: Array) -> float:
        """The `squared_size` of the `residuals` (n,) that a step along the `slopes` (d, n) leaves."""
        exact = Misfit(residuals[None], np.empty((1, 0, len(residuals))), np.zeros((1, len(residuals))))
        vectors = np.concatenate([slopes, self._unskewed(exact, z)[0]])
        return float(self._distance(exact, z, vectors[:, None])[0][0])

    def linearised(self, misfit: Misfit, slopes: Array, offset: Array, z: Array) -> Array:
        """The deviance (m,) of the unknowns, if the model were linear about the one input of `misfit`.

        `slopes` (d, n) are per score of the inputs, which have the scores `offset` there, and are integrated
        out over their prior.
        """
        step = max(1, CHUNK // (misfit.loadings.size + slopes.size + misfit.residuals.size))
        deviances = []
        for scores in np.split(z, range(step, len(z), step)):
            repeated = misfit.repeated(len(scores))
            residuals, jacobian = self._unskewed(repeated, scores)
            vectors = np.concatenate([slopes[:, None].repeat(len(scores), 1), [residuals + offset @ slopes]])
            deviances.append(np.add(*self._distance(repeated, scores, vectors)) + jacobian)
        return np.concatenate(deviances)

    def emulator_share(self, x: Array, z: Array, directions: Array) -> float:
        """The share of the information along `directions` (m, k, n) that the emulator's error takes away."""
        kept = []
        for rows, misfit in self.misfits(x):
            exact = Misfit(misfit.residuals, misfit.loadings[:, :0], 0 * misfit.diagonal)
            for along in directions[rows].swapaxes(0, 1):
                left, whole = (self._distance(each, z[rows], along[None])[0] for each in (misfit, exact))
                # A direction about which the data say less than the prior does not count.
                kept.append([(left + 1e-3) / (whole + 1e-3), whole / (1 + whole) + 1e-9])
        ratios, weights = np.hstack(kept)
        return float(np.clip(1 - np.average(ratios, weights=weights), 0, 1))

    def residuals(self, x: Array, z: Array, detail: int) -> tuple[Array, Array]:
        """The residuals and their variances, (m, n) each: a cheap guide for the search of modes."""
        values, pooled = self.measurement.values, self.error.variance
        mean, variance = self.measurement.moments(self.model, x, detail if pooled is None else MEAN)
        if detail:
            variance += self.noise.variance(self.split(z)[0], values**2) + self.noise.outlier_variance
            variance += 0 if pooled is None else pooled
        return self.measurement.unmet(values - mean), variance

    def draw(self, x: Array, z: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """At one x and z, given the data: the simulator's outputs, the discrepancy and noise, (L,) each."""
        measurement, (noise, discrepancy, error) = self.measurement, self.split(z)
        prediction = Completed(self.model).predict(x, COVARIANCE)
        mean, (loadings, diagonal) = flatten_runs(prediction.mean), prediction.factors()
        residuals = measurement.values - measurement.read(mean)
        misfit = Misfit(
            residuals, measurement.read(loadings), measurement.read.independent_variance(diagonal)
        )
        # The coefficients are drawn by ridge regression of perturbed data towards a draw from their prior.
        local = copy.copy(self)
        local.error = EmulatorError(self.error.df)
        *seen, left = local._whitened(misfit, z, self._unskewed(misfit, z)[0][None])[0][:, 0]
        design = np.vstack([np.reshape(seen, (len(seen), len(left))).T, np.eye(len(seen))])
        targets = np.concatenate([left, np.zeros(len(seen))])
        weights = np.linalg.lstsq(design, targets + rng.standard_normal(len(targets)), rcond=None)[0]
        for_emulator, for_noise = rng.standard_normal((2, mean.shape[1]))
        factor = local.error.factor(error)
        shapes, diagonal = loadings.swapaxes(0, 1) * factor, diagonal * factor**2
        outputs = mean[0] + weights[: len(shapes)] @ shapes[:, 0] + np.sqrt(diagonal[0]) * for_emulator
        gap = self.discrepancy.on_grid(discrepancy, weights[len(shapes) :], rng)
        if self._is_multiplied:
            gap = abs(outputs) * np.expm1((gap / self.noise.usual_outputs).clip(max=50))
        errors = self.noise.draw(noise, outputs + gap, for_noise, rng)
        if (mask := Completed(self.model).mask) is not None:
            cells = mask.ravel()
            outputs[cells], gap[cells], errors[cells] = mean[0, cells], 0, 0
        return outputs, gap, errors

    def _unskewed(self, misfit: Misfit, z: Array) -> tuple[Array, Array | float]:
        """The residuals on the scale where they are normal, and what that change adds to the deviance."""
        if "lognormal" not in self.noise.kinds:
            return misfit.residuals, 0.0
        pooled = self.error.variance
        return self.noise.unskewed(
            misfit.residuals, self.split(z)[0], misfit.variance if pooled is None else pooled
        )

    def _distance(self, misfit: Misfit, z: Array, vectors: Array) -> tuple[Array, Array]:
        """``vᵀC⁻¹v`` for the last of `vectors` (k, m, n), and ``log|C|``. The others are loadings of C."""
        stacked, log_determinant = self._whitened(misfit, z, vectors)
        distance, gained = woodbury(stacked)
        return distance, log_determinant + gained

    def _whitened(self, misfit: Misfit, z: Array, vectors: Array) -> tuple[Array, Array]:
        """The loadings of the emulator and the discrepancy, and `vectors`, whitened by the rest of C."""
        stacked, power, diagonal = self._parts(misfit, z, vectors)
        return stacked, self.noise.whiten(stacked, self.split(z)[0], power, diagonal)

    def _parts(self, misfit: Misfit, z: Array, vectors: Array) -> tuple[Array, Array, Array]:
        """Those loadings and `vectors` as they are, the signal squared, and the emulator's diagonal."""
        _, discrepancy, error = self.split(z)
        factor = self.error.factor(error)
        loadings, diagonal = misfit.loadings.swapaxes(0, 1) * factor, misfit.diagonal * factor**2
        power, waves = (
            (self.measurement.values - misfit.residuals) ** 2,
            self.discrepancy.loadings(discrepancy),
        )
        if "relative" in self.noise.kinds:
            # With all the error that is allowed for. Else a poor emulator's mean would pass for the signal,
            # and draw the inputs to wherever it best explains the size of the noise.
            variance = misfit.variance if (pooled := self.error.variance) is None else pooled
            power = power + factor**2 * variance
        if self._is_multiplied:
            waves = waves * np.sqrt(power / self.noise.usual_power)
        return np.concatenate([loadings, waves, vectors]), power, diagonal

    def _of_bounds(self, misfit: Misfit, z: Array, residuals: Array) -> Array | float:
        """The deviance (m,) of the values at a gauge's limit, given the others."""
        if (sides := self.measurement.sides) is None or not sides.any():
            return 0.0
        scores, at = self.split(z)[0], np.flatnonzero(sides)
        stacked, power, diagonal = self._parts(misfit, z, residuals[None])
        beyond, variance = (
            stacked[:, :, at] * sides[at],
            (self.noise.variance(scores, power) + diagonal)[:, at],
        )
        self.noise.whiten(stacked, scores, power, diagonal)
        worth = np.maximum(self.noise.independence(scores), 1 / len(at))
        return np.asarray(-2 * worth * log_chance_beyond(stacked, beyond, variance))
