"""The error of a measurement: white, correlated, relative, or of a known covariance."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse
from scipy.special import ndtr

from dynagp._data._arrays import Array
from dynagp._data._distributions import is_distribution, quantile
from dynagp._data._measurement import Measurement
from dynagp.inverse._distance import shape_of
from dynagp.inverse.calibration._unknowns import (
    for_each_group,
    group_of_channels,
    log_normal,
    logit_normal,
    places,
)
from dynagp.pickles import stored

KINDS = ("correlated", "relative", "lognormal", "outliers")
# The priors are those of `log_normal` and `logit_normal`. First an unknown level, as a share of the data's
# spread.
_LEVEL_PRIOR = (0.03, 2.0)
# The shares of the variance that grow with the signal, and that are correlated.
_RELATIVE_PRIOR, _CORRELATED_PRIOR = (3.0, 3.5), (2.5, 2.0)
# The correlation time, in units of the geometric mean of the time step and the time observed.
_TIME_PRIOR = (0.7, 1.2)
# An outlier is given this many times its own size as its sd, which leaves it next to no say.
OUTLIER_SD = 3.0
# A value at a gauge's limit is given this many times a typical size as its sd here, and counts elsewhere.
_BOUND_SD = 1e4


@stored
class Noise:
    """Variance ``sd²·(1 − a + a·signal²/mean signal²)``, of which a share b has the correlation exp(−Δt/τ).

    Each channel of each replicate is its own series. `outlier_variance` (n,) is added, and is zero but at
    outliers. The scores z (m, k) are those of sd, a, b and τ, as far as they are unknown. `power` (m, n) is
    the signal squared.
    """

    def __init__(
        self,
        measurement: Measurement,
        spreads: Array,
        sd: Array | Any | None,
        kinds: Collection[str] = (),
        outlier_variance: Array | None = None,
    ) -> None:
        """`sd` is that of each value, a prior on it, or None."""
        self._measurement, self._spreads, self._sd_or_prior = measurement, spreads, sd
        self.kinds = tuple(kind for kind in KINDS if kind in kinds)
        if "lognormal" in kinds and measurement.values.min() < 0:
            raise ValueError("lognormal noise cannot give negative values; use noise='relative' for these")
        self.is_known = isinstance(sd, np.ndarray)
        self.groups = group_of_channels(measurement)[measurement.channels]
        self.outlier_variance = np.zeros(len(measurement)) if outlier_variance is None else outlier_variance
        # Keeps the covariance regular where the noise is stated to be zero.
        self._floor = (1e-8 * self.sizes) ** 2
        blocks = [
            for_each_group("noise_sd", len(spreads)) * (not self.is_known),
            ["noise_relative_share"] * ("relative" in kinds),
            ["noise_correlated_share", "noise_correlation_time"] * ("correlated" in kinds),
        ]
        self.names = [name for block in blocks for name in block]
        self._block_ends = np.cumsum([len(block) for block in blocks])[:-1]
        sound = self.outlier_variance == 0
        squares, counts = (np.bincount(self.groups, v * sound) for v in (measurement.values**2, 1.0))
        self._usual_power = np.where(squares > 0, squares / counts.clip(1), spreads**2)
        # The values series by series, and the time since the one before: infinite where a series starts.
        self._order = np.lexsort((measurement.times, measurement.channels, measurement.replicates))
        series = (measurement.replicates * len(measurement.outputs) + measurement.channels)[self._order]
        steps = np.diff(measurement.times[self._order], prepend=0)
        self._gaps = np.where(np.diff(series, prepend=-1) == 0, steps, np.inf)
        steps = self._gaps[(self._gaps > 0) & np.isfinite(self._gaps)]
        self._usual_time = np.sqrt(np.median(steps) * np.ptp(measurement.times)) if len(steps) else 1.0
        self._shared_error = _SharedError(measurement)

    def with_kinds(self, kinds: Collection[str], outlier_variance: Array | None) -> Noise:
        return Noise(self._measurement, self._spreads, self._sd_or_prior, kinds, outlier_variance)

    @property
    def stated_sd(self) -> Array | None:
        return self._sd_or_prior if self.is_known else None

    @cached_property
    def shape(self) -> Array:
        return shape_of(self.stated_sd, self.groups)

    @property
    def sizes(self) -> Array:
        """A typical size (n,) for each value, in its own units."""
        return np.asarray(self._spreads[self.groups] * self.shape)

    @property
    def is_plain(self) -> NDArray[np.bool_]:
        """Which values are neither outliers nor bounds."""
        return np.asarray((self.outlier_variance == 0) & ~self._measurement.is_bound)

    @property
    def usual_power(self) -> Array:
        """For each of the n values, the mean square of its group."""
        return np.asarray(self._usual_power[self.groups])

    @property
    def usual_outputs(self) -> Array:
        """The root of that for each of the L outputs."""
        return np.sqrt(self._usual_power[group_of_channels(self._measurement)[places(self._measurement)[0]]])

    @cached_property
    def _bound_variance(self) -> Array:
        return np.asarray(self._measurement.is_bound * (_BOUND_SD * self.sizes) ** 2)

    @property
    def _bound_determinant(self) -> float:
        return float(np.log(self._bound_variance[self._measurement.is_bound]).sum())

    def independence(self, z: Array) -> Array | float:
        """What one value in a long stretch is worth, as a share (m,) of an independent one."""
        steps = self._gaps[np.isfinite(self._gaps) & (self._gaps > 0)]
        if "correlated" not in self.kinds or not len(steps):
            return 1.0
        share, time = self.unknowns(z)[2:]
        return np.asarray(1 / (1 + 2 * share / np.expm1((np.median(steps) / time).clip(max=50)))[:, 0])

    def unknowns(self, z: Array) -> list[Array]:
        """The levels, a, b and τ: each (m, 0) where it does not apply."""
        level, relative, drift = np.split(z, self._block_ends, axis=1)
        if is_distribution(self._sd_or_prior):
            level = quantile(self._sd_or_prior, ndtr(level.clip(-8, 8)))
        elif not self.is_known:
            level = log_normal(_LEVEL_PRIOR, level) * self._spreads
        share, time = logit_normal(_CORRELATED_PRIOR, drift[:, :1]), log_normal(_TIME_PRIOR, drift[:, 1:])
        return [level, logit_normal(_RELATIVE_PRIOR, relative), share, time * self._usual_time]

    def variance(self, z: Array, power: Array) -> Array:
        """Of each value, (m, n), but for that of outliers."""
        level, relative = self.unknowns(z)[:2]
        sd = level[:, self.groups] if self.stated_sd is None else np.tile(self.stated_sd, (len(z), 1))
        variance: Array = sd**2
        if "relative" in self.kinds:
            variance *= 1 - relative + relative * power / self._usual_power[self.groups]
        return variance + self._floor

    def unskewed(self, residuals: Array, z: Array, emulator_variance: Array) -> tuple[Array, Array]:
        """Residuals (m, n) on the scale where they are normal, and what the change adds to the deviance (m,).

        Lognormal errors e give ``y + c = (signal + c)·exp(e / (signal + c))``, which is ``signal + e`` while
        e is small. The offset c is the sd that does not vanish with the signal.
        """
        values = self._measurement.values
        offset = np.sqrt(self.variance(z, 0 * residuals) + emulator_variance)
        signal = values - residuals
        centre = signal.clip(0) + offset
        logs = np.log((values + offset) / centre)
        return centre * logs - signal.clip(max=0), 2 * logs @ ~self._measurement.is_bound

    def whiten(self, vectors: Array, z: Array, power: Array, diagonal: Array) -> Array:
        """Multiply `vectors` (k, m, n) in place by W, where ``WᵀW = C⁻¹``, and return ``log|C|``.

        C is the noise's covariance plus the emulator's `diagonal` (m, n), by `independent_variance`.
        """
        variance, shared = self.variance(z, power), self._shared_error
        own = self.outlier_variance + self._bound_variance + diagonal * shared.is_alone
        if "correlated" in self.kinds:
            share, time = self.unknowns(z)[2:]
            order, back = self._order, np.argsort(self._order)
            drift, rest = (share * variance)[:, order], ((1 - share) * variance + own)[:, order]
            whitened, innovations = _innovations(vectors[..., order], drift, rest, np.exp(-self._gaps / time))
            vectors[:], variance = whitened[..., back], innovations[:, back]
        else:
            variance += own
            vectors *= variance**-0.5
        log_determinant = np.log(variance).sum(axis=1) - self._bound_determinant
        return np.asarray(log_determinant + shared.whiten(vectors, variance, diagonal))

    def draw(self, z: Array, outputs: Array, normal: Array, rng: np.random.Generator) -> Array:
        """The errors (L,) of a new measurement of `outputs`, at one z, from `normal` numbers (L,)."""
        measurement = self._measurement
        level, relative, share, time = (part[0] for part in self.unknowns(z))
        sd = _on_grid(measurement, level[self.groups] if self.stated_sd is None else self.stated_sd)
        offset = sd * np.sqrt(1 - relative.sum())
        if "relative" in self.kinds:
            sd *= np.sqrt(1 - relative + relative * (outputs / self.usual_outputs) ** 2)
        if "correlated" in self.kinds:
            drift = rng.standard_normal(measurement.outputs.shape)
            for step, decay in enumerate(np.exp(-np.diff(measurement.grid) / time), 1):
                drift[:, step] = decay * drift[:, step - 1] + np.sqrt(1 - decay**2) * drift[:, step]
            normal = np.sqrt(1 - share) * normal + np.sqrt(share) * drift[places(measurement)]
        errors: Array = sd * normal
        if "lognormal" in self.kinds:
            centre = abs(outputs) + offset + 1e-300
            errors = centre * np.expm1(errors / centre)
        if self.outlier_variance.any():
            # Outliers recur as often as they were seen, at as many times the noise.
            variance = self.variance(z, measurement.read(outputs) ** 2)[0]
            sizes = np.sqrt(self.outlier_variance / variance) / OUTLIER_SD
            errors += sd * rng.choice(sizes, len(errors)) * rng.choice([-1, 1], len(errors))
        return errors


@stored
class KnownNoise(Noise):
    """Noise of a stated covariance Σ.

    The emulator's diagonal is taken as ``c·D``, for a fixed shape D. With ``WΣWᵀ = I`` and ``WDWᵀ = Λ``,
    one decomposition then serves every c.
    """

    def __init__(self, measurement: Measurement, spreads: Array, matrix: Array, diagonal: Array) -> None:
        """`diagonal` (n,) is that of the emulator's error at a typical input."""
        super().__init__(measurement, spreads, np.sqrt(matrix.diagonal()))
        self.kinds = ("noise_cov",)
        matrix = matrix + np.diag(1e-10 * matrix.diagonal() + self._floor)
        self._root, self._typical_trace = np.linalg.cholesky(matrix), diagonal.sum()
        sd = np.sqrt(diagonal / self._shared_error.multiplicity)
        shape = np.outer(sd, sd) * (measurement.cells[:, None] == measurement.cells)
        # Bounds count elsewhere, so they are whitened to zero.
        plain = np.flatnonzero(~measurement.is_bound)
        within = np.ix_(plain, plain)
        self._eigenvalues, self._whitener = np.zeros(len(matrix)), np.zeros_like(matrix)
        self._eigenvalues[plain], self._whitener[within] = linalg.eigh(shape[within], matrix[within])
        self._log_determinant = float(np.linalg.slogdet(matrix[within])[1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.2.0 knew no bounds.
        vars(self).update({"_log_determinant": 2 * np.log(state["_root"].diagonal()).sum()} | state)

    def whiten(self, vectors: Array, z: Array, power: Array, diagonal: Array) -> Array:
        c = diagonal.sum(axis=1) / (self._typical_trace or 1.0)
        variance = 1 + np.outer(c, self._eigenvalues.clip(0))
        vectors[:] = vectors @ self._whitener * variance**-0.5
        return np.asarray(np.log(variance).sum(axis=1) + self._log_determinant)

    def draw(self, z: Array, outputs: Array, normal: Array, rng: np.random.Generator) -> Array:
        """Σ says nothing of outputs that were not observed, so their errors are independent."""
        errors, is_first = super().draw(z, outputs, normal, rng), self._measurement.replicates == 0
        correlated = self._root @ rng.standard_normal(len(self._root))
        errors[self._measurement.cells[is_first]] = correlated[is_first]
        return errors


@stored
class _SharedError:
    """Values that read the same output, as replicates do, share the emulator's independent error there."""

    def __init__(self, measurement: Measurement) -> None:
        _, cell, counts = np.unique(measurement.cells, return_inverse=True, return_counts=True)
        self.is_alone = counts[cell] == 1
        self.multiplicity = measurement.read.independent_variance(np.ones(measurement.outputs.size))
        self._cell, self._counts = cell, counts

    @cached_property
    def _members(self) -> Any:
        """Which output each value shares: sparse, (n, distinct outputs)."""
        return sparse.csr_array((~self.is_alone * 1.0, (np.arange(len(self._cell)), self._cell)))

    def __getstate__(self) -> dict[str, Any]:
        # SciPy's own pickles need not open under its later versions.
        return {name: value for name, value in vars(self).items() if name != "_members"}

    def whiten(self, vectors: Array, variance: Array, diagonal: Array) -> Array | float:
        """Go on from vectors whitened by `variance`, and return what ``log|C|`` gains.

        With ``u = 1/√variance`` over the values of an output whose error has the variance d, what is left is
        ``I + d·uuᵀ``. Its inverse root shortens the part along u by ``√(1 + d·uᵀu)``.
        """
        if self.is_alone.all():
            return 0.0
        u, shared = variance**-0.5, (diagonal / self.multiplicity) @ self._members / self._counts
        stretch = np.sqrt(1 + shared * (u**2 @ self._members))
        along = ((vectors * u).reshape(-1, u.shape[1]) @ self._members).reshape(*vectors.shape[:2], -1)
        vectors -= (along * (shared / (stretch * (1 + stretch))))[..., self._cell] * u
        return np.asarray(2 * np.log(stretch).sum(axis=1))


def _innovations(vectors: Array, drift: Array, white: Array, decay: Array) -> tuple[Array, Array]:
    """Whiten `vectors` (k, m, n) under an autoregression plus white noise. Also the innovations' variances.

    `drift` and `white` (m, n) are variances, and `decay` is the correlation ρ of each value with the one
    before. In units of the drift's sd, ``yᵢ − ρᵢ·yᵢ₋₁`` has a tridiagonal covariance, so the cost is linear.
    A series starts with ρ = 0, which lets all m be solved as one.
    """
    drift = np.maximum(drift, 1e-10 * white)
    ratio, rho = (white / drift).ravel(), decay.ravel()
    y = (vectors * drift**-0.5).reshape(len(vectors), -1)
    y[:, 1:] -= rho[1:] * y[:, :-1]
    # The last factor outweighs the rounding where neighbours' variances are decades apart and ρ is near 1.
    diagonal = (ratio + rho**2 * np.roll(ratio, 1) + 1 - rho**2) * (1 + 1e-14)
    root = linalg.cholesky_banded([diagonal, -np.roll(rho, -1) * ratio], lower=True, check_finite=False)
    solved = linalg.lapack.dtbtrs(root, y.T, uplo="L", overwrite_b=True)[0]
    return solved.T.reshape(vectors.shape), root[0].reshape(drift.shape) ** 2 * drift


def _on_grid(measurement: Measurement, values: Array) -> Array:
    """Values (n,) interpolated to every output; channels that were not observed get their mean."""
    spread = np.full(measurement.outputs.size, values.mean())
    for seen in measurement.curves():
        outputs = measurement.outputs[measurement.channels[seen[0]]]
        spread[outputs] = np.interp(measurement.grid, measurement.times[seen], values[seen])
    return spread


def checked_sd(measurement: Measurement, noise_sd: Any) -> Array | Any | None:
    if not is_distribution(noise_sd):
        return None if noise_sd is None else measurement.sd(noise_sd, "noise_sd")
    if not noise_sd.cdf(0.0) == 0:
        raise ValueError("a prior on noise_sd must be positive, such as scipy.stats.halfnorm(scale=0.1)")
    return noise_sd


def checked_kinds(noise: object) -> tuple[str, ...] | None:
    """The kinds that the option `noise` states, or None if they are to be found."""
    words = tuple(noise) if isinstance(noise, list | tuple | set) else ("auto" if noise is None else noise,)
    if all(isinstance(word, str) for word in words):
        if words == ("auto",):
            return None
        if words == ("white",) or set(words) <= set(KINDS):
            words += ("relative",) * ("lognormal" in words)
            return tuple(kind for kind in KINDS if kind in words)
    raise ValueError(
        f"noise must be 'auto', 'white', or one or more of 'correlated', 'relative', 'lognormal' and "
        f"'outliers', not {noise!r}; its size is given as noise_sd"
    )


def checked_covariance(measurement: Measurement, noise_cov: ArrayLike, *other_options: object) -> Array:
    if any(option is not None for option in other_options):
        raise ValueError("noise_cov says all about the noise, so leave out noise_sd and noise")
    matrix = measurement.covariance(noise_cov, "noise_cov")
    sd = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(sd, sd)
    if abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("noise_cov is not symmetric; if it is a Cholesky factor L, pass L @ L.T")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-7 * values[-1]:
        raise ValueError(
            f"noise_cov is not positive semidefinite: its correlations have the eigenvalue {values[0]:.3g}; "
            "check them, or give noise_sd and let the correlation be found"
        )
    return np.asarray((vectors * values.clip(0)) @ vectors.T * np.outer(sd, sd))
