"""The result of `calibrate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynagp._data._arrays import Array
from dynagp._data._inputs import Inputs
from dynagp._data._surrogate import Completed
from dynagp._data._variables import Category
from dynagp._support import _options
from dynagp._support._control import VARIANCE
from dynagp._support._extras import require
from dynagp._support._options import Seed, generator
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import listing, percent, table, to_precision
from dynagp._support._threads import serial_blas
from dynagp._support._verdict import Verdict
from dynagp.inverse import _cube, _plots
from dynagp.inverse._problem import checked_experiment
from dynagp.inverse.calibration import _checks, _evidence, _sampler
from dynagp.inverse.calibration._goodness import Goodness, judge_fit
from dynagp.inverse.calibration._mixing import Mixing
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._verdict import (
    judge_calibration,
    limits_in_words,
    misfit_in_words,
    noise_in_words,
)
from dynagp.pickles import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored
class Calibration(ResultWithWarnings):
    """What `calibrate` found.

    Attributes
    ----------
    samples : ndarray of shape (chains, draws, q)
        Draws of the inputs. Those in `fixed` are constant columns; those that every `Experiment` sets are
        left out. If an input has words, the array holds objects.
    names : tuple of str
        The q inputs.
    nuisance : dict of ndarray of shape (chains, draws)
        Draws of what else was estimated, such as ``"noise_sd"``, and of conditions that were uncertain.
    noise : list of tuple of str
        For each experiment, the kinds of noise that were stated or found.
    level_probabilities : dict
        For each category, the posterior probability of each level.
    r_hat, effective_sample_size : ndarray of shape (q,)
    mean, std : ndarray of shape (q,)
        Of the posterior; those of a periodic input go round its circle. NaN for an input of words.
    range_left : ndarray of shape (q,)
        Each input's 90% interval as a share of its prior's, in its own scale; 0 for one that is fixed.
    verdict : Verdict
        A grade, and what it means in plain words.
    is_explained : bool
        Whether some input explains the measurements, within the noise, the emulator's error and any
        discrepancy.
    log_evidence, log_evidence_error : float
        The log of the density of the measured values under this model and its priors, and the standard error
        of that figure. `compare` turns several into probabilities.
    tempering : ndarray of shape (experiments,)
        The power that each likelihood was raised to.
    warnings : list of str
    """

    _goodness = Goodness()  # release 0.2.0 kept only whether there was a misfit

    def __init__(
        self, posterior: Posterior, scores: Array, n_effective: int, warnings: Sequence[str] = ()
    ) -> None:
        self._posterior, self._scores = posterior, scores.reshape(-1, scores.shape[2])
        q, shape = len(posterior.space) - posterior.problem.n_conditions, scores.shape[:2]
        self.names = posterior.space.names[:q]
        x = posterior.inputs(self._scores).reshape(*shape, -1)
        self.samples = posterior.space._decode(x)[..., :q]
        self.tempering = posterior.powers.copy()
        every, self._labels = posterior.shown(scores), (*posterior.space.names, *posterior.nuisance_names)
        self.nuisance = {name: every[:, :, j] for j, name in enumerate(self._labels) if j >= len(self.names)}
        self._draws, mixing = every.reshape(-1, every.shape[2]), Mixing(every)
        self._r_hat, self._sizes = mixing.r_hat, mixing.sizes
        self.r_hat = self._r_hat[: len(self.names)]
        self.effective_sample_size = self._sizes[: len(self.names)]
        self._goodness = judge_fit(posterior, self._scores)
        self._is_misfit, of_sampler = (
            self._goodness.is_misfit,
            [*self._poor_mixing(mixing, n_effective), *warnings],
        )
        self._is_poorly_sampled = bool(of_sampler)
        self.warnings = [
            *of_sampler,
            *_checks.pressed_bounds(posterior, self._scores),
            *self._goodness.warnings,
            *posterior.problem.off_the_runs(
                posterior.inputs(_sampler.thinned(self._scores, 400)), "the draws"
            ),
        ]

    @property
    def noise(self) -> list[tuple[str, ...]]:
        return [factor.likelihood.noise.kinds or ("white",) for factor in self._posterior.factors]

    @property
    def level_probabilities(self) -> dict[str, dict[Any, float]]:
        return self._level_shares(self._draws)

    def _level_shares(self, x: Array) -> dict[str, dict[Any, float]]:
        return {
            self.names[j]: {
                level: float(np.mean(x[:, j] == code))
                for level, code in zip(each.levels, each._codes, strict=True)
            }
            for j, each in enumerate(self._posterior.space._variables)
            if isinstance(each, Category) and j < len(self.names)
        }

    @property
    def mean(self) -> Array:
        return self._of_inputs("mean")

    @property
    def std(self) -> Array:
        return self._of_inputs("sd")

    def _of_inputs(self, statistic: str) -> Array:
        values = self._statistics()[statistic]
        values[list(self._posterior.space._words)] = np.nan
        return values[: len(self.names)]

    @property
    def is_explained(self) -> bool:
        return not self._is_misfit and not self._goodness.warnings

    @property
    def log_evidence(self) -> float:
        return self._log_evidence[0]

    @property
    def log_evidence_error(self) -> float:
        return self._log_evidence[1]

    @cached_property
    def _log_evidence(self) -> tuple[float, float]:
        scores = self._scores.reshape(*self.samples.shape[:2], -1)
        with serial_blas():
            return _evidence.log_evidence(self._posterior, scores)

    def _further_doubts(self) -> list[str]:
        return []

    @cached_property
    def verdict(self) -> Verdict:
        goodness, doubts = (
            replace(self._goodness, is_misfit=self._is_misfit),
            self.warnings + self._further_doubts(),
        )
        return judge_calibration(self._posterior, self._scores, self.range_left, goodness, doubts)

    @cached_property
    def range_left(self) -> Array:
        space = self._posterior.space
        grid = np.outer(np.linspace(0, 1, 1001), np.ones(len(space._free)))
        drawn = _cube.unwrapped(space, space._at(space._unit_design(2000) if space.constraints else grid))
        before, after = (_widths(space, x) for x in (drawn, self._draws[:, : len(space)]))
        shares: Array = after / np.where(before > 0, before, np.inf)
        # For a category, the effective number of levels beyond the first takes the place of the width.
        prior = self._level_shares(drawn)
        for name, chances in self.level_probabilities.items():
            then, now = (1 / sum(p**2 for p in each.values()) - 1 for each in (prior[name], chances))
            shares[self.names.index(name)] = now / then if then > 0 else 0
        return shares[: len(self.names)]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends, (q,) each, of the central credible interval of each input. NaN for one of words.

        That of a periodic input may wrap: from 350 to 10 degrees, its first end is the larger.
        """
        space = self._posterior.space
        low, high = space._wrapped(_central(space, self._draws[:, : len(space)], _options.level(level)))
        return low[: len(self.names)], high[: len(self.names)]

    def predict(
        self,
        n: int = 200,
        *,
        discrepancy: bool = True,
        noise: bool = False,
        experiment: int = 0,
        random_state: Seed = 0,
    ) -> Array:
        """`n` posterior predictive curves on the model's grid, of shape (n, ...).

        They are the simulator's outputs at draws of the inputs, with the emulator's error given the data.
        With `discrepancy` they are those of reality, and with `noise` those of a new measurement.
        """
        outputs, gap, errors = self._predictive(_options.count(n, "n"), experiment, random_state)
        curves: Array = outputs + discrepancy * gap + noise * errors
        return curves.reshape(n, *self._posterior.factors[experiment].likelihood.measurement.shape)

    def _predictive(self, n: int, experiment: int, random_state: Seed) -> Array:
        """Draws of the simulator's outputs, the discrepancy and the noise: (3, n, L)."""
        factors, rng = self._posterior.factors, generator(random_state)
        factor = factors[checked_experiment(experiment, len(factors))]
        z = self._scores[rng.integers(len(self._scores), size=n)]
        x, z = factor.arguments(self._posterior.inputs(z), z)
        with serial_blas():
            draws = [factor.likelihood.draw(x[i : i + 1], z[i : i + 1], rng) for i in range(n)]
        return np.stack(draws, axis=1)

    def plot(self) -> NDArray[Any]:
        """A pair plot of the free inputs. Returns its square array of axes."""
        return _plots.pairs(self._posterior.space, self._draws[:, : len(self._posterior.space)])

    def plot_fit(self, ax: Axes | None = None, *, experiment: int = 0) -> Axes:
        """The measurement against the posterior predictive median, and the 90% band of a new measurement.

        If there is a misfit, the stretch of time in which it is largest is shaded.
        """
        parts = self._predictive(200, experiment, 0)
        if self._goodness.is_misfit or self._goodness.doubts:
            # Given the data, the emulator's error would bend towards them and hide the misfit.
            factor = self._posterior.factors[experiment]
            x = factor.part.setting(self._posterior.inputs(_sampler.thinned(self._scores, 200)))
            parts[0] = Completed(factor.part.model).predict(x, VARIANCE).sample()[0].reshape(200, -1)
        low, high = np.quantile(parts.sum(axis=0), [0.05, 0.95], axis=0)
        centre = np.median(parts[:2].sum(axis=0), axis=0)
        measurement = self._posterior.factors[experiment].likelihood.measurement
        ax = _plots.fit(measurement.whole, centre, (low, high), "posterior predictive, 90%", ax)
        stretch = self._goodness.stretch
        if stretch is not None and stretch.experiment == experiment and _plots.map_of(measurement) is None:
            _plots.mark_misfit(ax, measurement.times[stretch.rows], measurement.grid)
        return ax

    def to_arviz(self) -> Any:
        """The draws of the free inputs and of `nuisance`, in ArviZ's container. Needs ``arviz``.

        A periodic input goes on past its end there, so that ArviZ sees no seam.
        """
        arviz = require("arviz", "to_arviz")
        x = self._draws.reshape(*self.samples.shape[:2], -1)
        draws = {self._labels[j]: x[:, :, j] for j in _cube.varying(self._posterior.space)} | self.nuisance
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(posterior=draws) if is_old else arviz.from_dict({"posterior": draws})

    def _statistics(self) -> dict[str, Array]:
        low, median, high = np.quantile(self._draws, [0.05, 0.5, 0.95], axis=0)
        sd = (self._draws - median).std(axis=0)
        mean, low, median, high = self._posterior.space._wrapped(
            np.array([self._draws.mean(axis=0), low, median, high])
        )
        return {"mean": mean, "sd": sd, "5%": low, "median": median, "95%": high}

    def _lines(self) -> list[str]:
        statistics, chances, rows = self._statistics(), self.level_probabilities, []
        for j, name in enumerate(self._labels):
            cells = [to_precision(column[j], statistics["sd"][j]) for column in statistics.values()]
            if name in chances:
                rows.append([name, "", "", "", max(chances[name], key=chances[name].__getitem__), *[""] * 3])
            elif j < len(self.names) and j not in _cube.varying(self._posterior.space):
                rows.append([name, cells[3], "fixed", *[""] * 5])
            else:
                rows.append([name, *cells, f"{self._r_hat[j]:.3f}", f"{self._sizes[j]:.0f}"])
        values = sum(len(factor.likelihood.measurement) for factor in self._posterior.factors)
        chains, draws, _ = self.samples.shape
        title = f"Calibration to {values} observed values: {chains} chains of {draws} draws"
        lines = [
            f"{self.verdict.grade.capitalize()}: {self.verdict.headline}",
            title,
            *table(["parameter", *statistics, "R-hat", "effective"], rows),
        ]
        for name, each in chances.items():
            lines.append(f"{name}: " + ", ".join(f"{level} {percent(p)}" for level, p in each.items()))
            lines += self._by_level(name, statistics["sd"])
        for index, factor in enumerate(self._posterior.factors):
            whose = f" of experiment {index}" * (len(self._posterior.factors) > 1)
            lines.append(f"The noise{whose} {noise_in_words(factor.likelihood)}.")
            lines += [
                f"The measurement{whose} has {phrase}." for phrase in limits_in_words(factor.likelihood)
            ]
        lines += misfit_in_words(self._goodness)
        if (power := self.tempering.min()) < 1:
            lines.append(f"The likelihood is tempered to the power {power:.2f}.")
        return lines

    def _by_level(self, category: str, sd: Array) -> list[str]:
        """A line for each input whose doubt is mostly that of the level. Its mean may then suit no level."""
        space, lines = self._posterior.space, []
        codes, levels = self._draws[:, self.names.index(category)], space[category]
        assert isinstance(levels, Category)
        draws = {
            level: self._draws[codes == code]
            for level, code in zip(levels.levels, levels._codes, strict=True)
        }
        draws = {level: own for level, own in draws.items() if len(own)}
        for j, name in enumerate(self.names):
            within = sum(len(own) * own[:, j].var() for own in draws.values()) / len(codes)
            if j in space._free and not isinstance(space[j], Category) and 2 * within < sd[j] ** 2:
                medians = (
                    f"{to_precision(space._wrapped(np.median(own, axis=0))[j], sd[j])} for {level}"
                    for level, own in draws.items()
                )
                lines.append(f"{name} depends on {category}: {', '.join(medians)}.")
        return lines

    def _findings(self) -> dict[str, Any]:
        columns = self._statistics() | {"r_hat": self._r_hat, "effective_sample_size": self._sizes}
        rows = [(name, {key: c[j] for key, c in columns.items()}) for j, name in enumerate(self._labels)]
        (chains, draws, q), names = self.samples.shape, self.names
        return {
            "verdict": self.verdict,
            "is_explained": self.is_explained,
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
            "data": _evidence.fingerprint(self._posterior),
            "names": names,
            "chains": chains,
            "tempering": self.tempering,
            "noise": self.noise,
            "level_probabilities": self.level_probabilities,
            "draws": draws,
            "inputs": dict(rows[:q]),
            "nuisance": dict(rows[q:]),
        }

    def _poor_mixing(self, mixing: Mixing, n_effective: int) -> list[str]:
        if not (poor := mixing.poor(n_effective)).any():
            return []
        fewest = min(mixing.sizes.min(), mixing.tail_sizes.min())
        return [
            f"the chains mixed poorly for {listing(np.array(self._labels)[poor])} (R-hat up to "
            f"{self._r_hat.max():.2f}, as few as {fewest:.0f} effective draws); raise max_steps, "
            "or fix inputs that the data cannot tell apart"
        ]


def _central(space: Inputs, x: Array, level: float) -> Array:
    """The ends (2, q) of the central intervals of the points (m, q), on whole numbers and levels."""
    chances = [0.5 - level / 2, 0.5 + level / 2]
    ends = np.quantile(x, chances, axis=0)
    for j in space._discrete:
        ends[:, j] = np.nan if j in space._words else np.quantile(x[:, j], chances, method="nearest")
    return np.asarray(ends)


def _widths(space: Inputs, x: Array) -> Array:
    ends = _central(space, x, 0.9)
    ends[:, space._logarithmic] = np.log(ends[:, space._logarithmic])
    return np.asarray(np.ptp(ends, axis=0))
