"""Whether any input explains the measurements, where they are missed, and what took up the misfit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from dynagp._data._arrays import Array, Indices
from dynagp._data._distributions import is_distribution
from dynagp._support._control import MEAN, VARIANCE
from dynagp._support._text import percent, roughly
from dynagp.inverse._distance import variance_ratio
from dynagp.inverse.calibration._diagnosis import evidence
from dynagp.inverse.calibration._likelihood import Likelihood
from dynagp.inverse.calibration._posterior import Factor, Posterior
from dynagp.inverse.calibration._sampler import thinned
from dynagp.pickles import stored

# A right simulator leaves so large a misfit with these chances: one that is in doubt, and one that is ruled
# out.
_DOUBTFUL, _IMPLAUSIBLE = 0.02, 1e-4
# Residuals are a fault of the simulator, more likely than noise, if their neighbours are correlated by this
# much and they are this share of the data's spread.
_SMOOTH, _LARGE = 0.9, 0.1
# Fewer values cannot tell a misfit from noise of an unknown size.
_FEWEST = 12


@stored
@dataclass(frozen=True)
class Stretch:
    """Where the measurement is missed most."""

    experiment: int
    rows: Indices  # of its n values
    words: str


@stored
@dataclass(frozen=True)
class Goodness:
    is_misfit: bool = False
    warnings: tuple[str, ...] = ()
    # Signs of a misfit that are too weak for a warning.
    doubts: tuple[str, ...] = ()
    # What a discrepancy or a drift has taken up.
    absorbed: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    stretch: Stretch | None = None


def judge_fit(posterior: Posterior, scores: Array) -> Goodness:
    z, several = thinned(scores, 64), len(posterior.factors) > 1
    fits = [
        _Fit(posterior, index, z, f"experiment {index}" if several else "the data")
        for index in range(len(posterior.factors))
    ]
    chance = _joint_chance(fits)
    failed = [fit for fit in fits if fit.is_failure] or [min(fits, key=lambda fit: fit.chance)] * (
        chance < _IMPLAUSIBLE
    )
    warnings = [fit.failure() for fit in failed]
    gaps = [(fit, *fit.gap()) for fit in fits if fit not in failed]
    warnings += [text for _, is_warning, text in gaps if text and is_warning]
    absorbed = tuple(text for _, is_warning, text in gaps if text and not is_warning)
    doubts = []
    if not warnings and chance < _DOUBTFUL:
        doubts.append(
            "more misfit is left than noise and the emulator's error make likely: a right simulator would "
            f"leave as much about once in {float(f'{1 / chance:.1g}'):.0f} times"
        )
    notes = tuple(
        f"the noise is estimated from the few values of {fit.name}, so a misfit would pass for noise; state "
        "noise_sd to test the fit"
        for fit in fits
        if fit.is_untested
    )
    suspects = failed or [fit for fit, _, text in gaps if text] or fits * bool(doubts)
    stretch = max((fit.worst_stretch() for fit in suspects), key=lambda found: found[0], default=(0, None))[1]
    return Goodness(bool(failed), tuple(warnings), tuple(doubts), absorbed, notes[:1], stretch)


def _joint_chance(fits: list[_Fit]) -> float:
    """Of three tests over all experiments: of their distances, their error factors and their plain sizes."""
    by_distance = chdtrc(sum(fit.count for fit in fits), sum(fit.distance for fit in fits))
    by_factor = _by_fisher([fit.factor_chance for fit in fits if fit.factor.likelihood.error.names])
    # An emulator errs alike in like experiments, so its sizes alone rule nothing out.
    by_size = max(_by_fisher([fit.size_chance() for fit in fits]), _IMPLAUSIBLE)
    return float(min(1.0, 3 * min(by_distance, by_factor, by_size)))


def _by_fisher(chances: list[float]) -> float:
    return float(chdtrc(2 * len(chances), -2 * np.log(chances).sum())) if chances else 1.0


class _Fit:
    """One experiment against the draws z (m, size)."""

    def __init__(self, posterior: Posterior, index: int, z: Array, name: str) -> None:
        self._posterior, self._index, self.name = posterior, index, name
        self.factor: Factor = posterior.factors[index]
        likelihood, self._arguments = self.factor.likelihood, self.factor.arguments(posterior.inputs(z), z)
        noise, values = likelihood.noise, likelihood.measurement.values
        residuals = likelihood.residuals(*self._arguments, MEAN)[0] * (noise.outlier_variance == 0)
        best = ((residuals / noise.shape) ** 2).sum(axis=1).argmin()
        self._best, self._residuals = z[[best]], residuals[best]
        self._rmse = np.sqrt(np.mean(self._residuals[noise.outlier_variance == 0] ** 2))
        self.count = max(1, int((~likelihood.measurement.is_bound).sum()))
        self.distance = float(np.median(likelihood.terms(*self._arguments)[0]))
        # Misfit can hide in the unknowns: in an error factor or a noise far out in its prior, or in estimated
        # noise that is as large as the data's own variation.
        of_noise, _, of_error = likelihood.split(self._arguments[1])
        self.factor_chance = float(ndtr(-np.median(of_error))) + 1e-300 if of_error.size else 1.0
        has_prior = is_distribution(self.factor.part.experiment.noise_sd)
        noise_chance = float(ndtr(-np.median(of_noise[:, 0]))) if has_prior else 1.0
        spread = values[noise.outlier_variance == 0].std()
        is_all_noise = not (noise.is_known or has_prior) and self.count >= 8 and self._rmse > 0.9 * spread > 0
        self.chance = min(float(chdtrc(self.count, self.distance)), self.factor_chance, noise_chance)
        self.is_failure = self.chance < _IMPLAUSIBLE or is_all_noise or self._breaks_bounds()
        self.is_untested = not noise.is_known and not has_prior and self.count < _FEWEST

    def size_chance(self) -> float:
        """That noise and the emulator's error, at the size that it states, leave as much as is left.

        The likelihood widens that error to be safe, and so forgives more. Here it has its heaviest tail,
        which is that of one pattern.
        """
        likelihood, (x, _), z = self.factor.likelihood, self._arguments, self._best[:, self.factor.unknowns]
        left = likelihood.beyond_slopes(
            self._residuals, self._posterior.slopes(self.factor, self._best)[0], z
        )
        expected, some = 0.0, x[::8]
        for _, _, loadings, diagonal in likelihood.measurement.factors(likelihood.model, some):
            expected += (diagonal / likelihood.variance(z)).sum() / len(some)
            if loadings.size:
                expected += likelihood.squared_size(np.vstack(list(loadings)), z).sum() / len(some)
        scores = ndtri((np.arange(64) + 0.5) / 64)
        errors = expected * np.outer(variance_ratio(likelihood.error.df, scores), scores**2)
        return max(float(chdtrc(self.count, (left - errors).clip(0)).mean()), 1 / errors.size)

    def _breaks_bounds(self) -> bool:
        """Whether the simulator stays well short of a limit that the gauge reached."""
        measurement = self.factor.likelihood.measurement
        if measurement.sides is None or self.factor.likelihood.discrepancy.exists:
            return False
        scores = (self._residuals / np.sqrt(sum(self._variances())))[measurement.is_bound]
        return bool(len(scores) and chdtrc(len(scores), scores @ scores) < _IMPLAUSIBLE**2)

    def failure(self) -> str:
        return (
            f"no input explains {self.name}: an RMSE of {self._rmse:.3g} is left, more than noise and the "
            "emulator's error account for; check the units, times and noise_sd"
            + ("" if self.factor.likelihood.discrepancy.exists else ", or pass discrepancy=True")
        )

    def gap(self) -> tuple[bool, str]:
        """What is left beyond independent noise, if anything; and whether that calls for a warning."""
        likelihood = self.factor.likelihood
        noise = likelihood.noise
        is_drifting = "correlated" in noise.kinds and likelihood.stated_kinds is None
        if not likelihood.discrepancy.exists and (
            found := _autocorrelated(likelihood, *self._arguments, self.name)
        ):
            return True, found
        if not (is_drifting or likelihood.discrepancy.exists):
            return False, ""
        alone = likelihood.with_discrepancy(0.0)
        if is_drifting:
            alone = alone.with_noise(set(noise.kinds) - {"correlated"}, noise.outlier_variance)
        # A right simulator gives a Bayes factor of K against itself with a chance of 1/K at most.
        if (ours := self._evidence(likelihood)) - self._evidence(alone) < -np.log(_DOUBTFUL):
            return False, ""
        if likelihood.discrepancy.exists:
            return (
                False,
                f"the simulator alone does not explain {self.name}: the discrepancy takes up an RMSE of "
                f"{self._rmse:.3g}",
            )
        if self._evidence(alone.with_discrepancy(None)) - ours > -np.log(_DOUBTFUL):
            return True, (
                f"no input explains {self.name} closely: an RMSE of {self._rmse:.3g} is left, and was taken "
                "for correlated noise, but a smooth gap explains it far better; if the simulator may be at "
                "fault, pass discrepancy=True"
            )
        return False, (
            f"the residuals of {self.name} are not independent, and were taken for a drift of the gauge; if "
            "it does not drift, the simulator is at fault, and if it does, say so with noise='correlated'"
        )

    def _evidence(self, likelihood: Likelihood) -> float:
        posterior, best = self._posterior, self._best
        misfit = next(likelihood.misfits(self.factor.part.setting(posterior.inputs(best))))[1]
        return evidence(
            likelihood, misfit, posterior.slopes(self.factor, best)[0], best[0, : posterior.n_free]
        )[0]

    def _variances(self) -> tuple[Array, Array]:
        """Of the noise and of the emulator at the best draw, (n,) each."""
        x, z = self.factor.arguments(self._posterior.inputs(self._best), self._best)
        likelihood = self.factor.likelihood
        return likelihood.variance(z), likelihood.measurement.moments(likelihood.model, x, VARIANCE)[1][0]

    def worst_stretch(self) -> tuple[float, Stretch]:
        """Of neighbouring values, those whose summed residual is the most deviations; and that number."""
        measurement, (noise, error) = self.factor.likelihood.measurement, self._variances()
        most, rows = -1.0, np.zeros(1, np.intp)
        for seen in measurement.curves():
            each = np.array([self._residuals, np.sqrt(error), np.sqrt(noise)])[:, seen] / np.sqrt(noise[seen])
            sums = np.pad(each.cumsum(axis=1), [(0, 0), (1, 0)])
            for length in 2 ** np.arange(len(seen).bit_length()):
                residual, shared, count = sums[:, length:] - sums[:, :-length]
                if (scores := abs(residual) / np.sqrt(count + shared**2)).max() > most:
                    most, rows = float(scores.max()), seen[scores.argmax() :][:length]
        gap = self._residuals[rows].mean()
        size = f"{roughly(abs(gap))} {'above' if gap > 0 else 'below'} the simulator"
        ratio = abs(gap) / np.sqrt(noise[rows].mean())
        words = f"{self._where(rows)}, where the measurement lies {size} ({roughly(ratio)} times the noise)"
        return most, Stretch(self._index, rows, words)

    def _where(self, rows: Indices) -> str:
        measurement = self.factor.likelihood.measurement
        whose = f"in {self.name} " * (self.name != "the data")
        if measurement.has_time:
            first, last = measurement.times[rows[[0, -1]]]
            whose += f"in channel {measurement.channels[rows[0]]} " * (len(measurement.outputs) > 1)
            return whose + (
                f"at the time {first:.4g}" if first == last else f"at times from {first:.4g} to {last:.4g}"
            )
        names = None if measurement.labels is None else measurement.labels.names(measurement.shape)
        ends = list(
            dict.fromkeys(str(names[cell] if names else cell) for cell in measurement.cells[rows[[0, -1]]])
        )
        return whose + (
            f"at the output {ends[0]}" if len(ends) == 1 else f"at the outputs from {ends[0]} to {ends[1]}"
        )


def _autocorrelated(likelihood: Likelihood, x: Array, z: Array, data: str) -> str:
    """A warning if what the emulator's error leaves of the residuals is not the noise that was assumed."""
    measurement, noise, rng = likelihood.measurement, likelihood.noise, np.random.default_rng(0)
    is_allowed = "correlated" in noise.kinds
    is_stated = is_allowed and (likelihood.stated_kinds is not None or noise.is_known)
    if noise.is_plain.sum() < 20 or is_stated or "noise_cov" in noise.kinds:
        return ""
    outputs = np.mean([likelihood.draw(x[i : i + 1], z[i : i + 1], rng)[0] for i in range(0, len(x), 8)], 0)
    left = (measurement.values - measurement.read(outputs)) / noise.sizes
    left *= noise.is_plain
    products = sum(left[seen[1:]] @ left[seen[:-1]] for seen in measurement.curves())
    # Residuals that are nothing beside the data are the rounding of an exact match.
    autocorrelation, size = products / (left @ left + 1e-4 * len(left)), np.sqrt(np.mean(left**2))
    if is_allowed and autocorrelation > _SMOOTH and size > _LARGE:
        return (
            f"no input explains {data} closely: a smooth gap of {percent(size)} of its spread is left, and "
            "was taken for correlated noise; if the simulator may be at fault, pass discrepancy=True"
        )
    if not is_allowed and autocorrelation > 0.5 and "relative" not in noise.kinds:
        return (
            f"no input explains {data} up to independent noise: neighbouring residuals have a correlation of "
            f"{autocorrelation:.2f}, so the intervals are too narrow; pass noise='correlated' or "
            "discrepancy=True"
        )
    return ""
