"""The result of `calibrate`, and its checks."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from dynagp._data._arrays import Array
from dynagp._data._diagnostics import effective_sample_size, r_hat
from dynagp._data._surrogate import off_support
from dynagp._support import _options
from dynagp._support._control import MEAN
from dynagp._support._extras import require
from dynagp._support._options import Seed, generator
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import listing, table, to_precision
from dynagp._support._verdict import Verdict
from dynagp.inverse import _plots
from dynagp.inverse.calibration import _sampler
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._verdict import judge_calibration

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Data this improbable under the fitted model are not explained by it.
_IMPLAUSIBLE = 1e-4


class Calibration(ResultWithWarnings):
    """What `calibrate` found.

    Attributes
    ----------
    samples : ndarray of shape (chains, draws, q)
        Draws of the inputs. Those in `fixed` are constant columns; those that every `Experiment` sets are
        left out.
    names : tuple of str
        The q inputs.
    nuisance : dict of ndarray of shape (chains, draws)
        Draws of what else was estimated, such as ``"noise_sd"``.
    r_hat, effective_sample_size : ndarray of shape (q,)
    range_left : ndarray of shape (q,)
        Each input's 90% interval as a share of its prior's; 0 for one that is fixed.
    verdict : Verdict
        A grade, and what it means in plain words.
    tempering : ndarray of shape (experiments,)
        The power that each likelihood was raised to.
    warnings : list of str
    """

    def __init__(self, posterior: Posterior, scores: Array, n_effective: int) -> None:
        self._posterior, self._scores = posterior, scores.reshape(-1, scores.shape[2])
        self.names, shape = posterior.space.names, scores.shape[:2]
        self.samples = posterior.inputs(self._scores).reshape(*shape, -1)
        self.tempering = posterior.powers.copy()
        self.nuisance: dict[str, Array] = {}
        for index, part in enumerate(posterior.parts):
            values = np.hstack(part.likelihood.unknowns(self._scores[:, part.unknowns]))
            suffix = f"_{index}" * (len(posterior.parts) > 1)
            for name, column in zip(part.likelihood.names, values.T, strict=True):
                self.nuisance[name + suffix] = column.reshape(shape)
        every = np.dstack([self.samples, *self.nuisance.values()])
        self._labels, self._draws = (*self.names, *self.nuisance), every.reshape(-1, every.shape[2])
        self._r_hat, self._sizes = r_hat(every), effective_sample_size(every)
        self.r_hat, self.effective_sample_size = (
            self._r_hat[: len(self.names)],
            self._sizes[: len(self.names)],
        )
        self._is_misfit, misfits = self._unexplained()
        self.warnings = [
            *self._poor_mixing(n_effective),
            *self._pressed_bounds(),
            *misfits,
            *self._off_support(),
        ]

    @cached_property
    def verdict(self) -> Verdict:
        return judge_calibration(
            self._posterior, self._scores, self.range_left, self._is_misfit, self.warnings
        )

    @cached_property
    def range_left(self) -> Array:
        levels = np.outer([0.05, 0.95], np.ones(len(self._posterior.space.free)))
        before, after = (
            np.ptp(self._posterior.prior.quantiles(levels), axis=0),
            np.ptp(self.interval(0.9), axis=0),
        )
        shares: Array = after / np.where(before > 0, before, np.inf)
        return shares

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends, (q,) each, of the central credible interval of each input."""
        half = _options.level(level) / 2
        low, high = np.quantile(self.samples, [0.5 - half, 0.5 + half], axis=(0, 1))
        return low, high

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
        parts, rng = self._posterior.parts, generator(random_state)
        if _options.count(experiment, "experiment", 0) >= len(parts):
            raise ValueError(f"experiment must be from 0 to {len(parts) - 1}, not {experiment}")
        part = parts[experiment]
        z = self._scores[rng.integers(len(self._scores), size=_options.count(n, "n"))]
        x, z = part.arguments(self._posterior.inputs(z), z)
        draws = np.array([part.likelihood.draw(x[i : i + 1], z[i : i + 1], rng) for i in range(n)])
        curves: Array = draws[:, 0] + discrepancy * draws[:, 1] + noise * draws[:, 2]
        return curves.reshape(n, *part.likelihood.measurement.shape)

    def plot(self) -> NDArray[Any]:
        """A pair plot of the free inputs. Returns its square array of axes."""
        space = self._posterior.space
        return _plots.pairs(self._draws[:, space.free], space.free_names)

    def plot_fit(self, ax: Axes | None = None, *, experiment: int = 0) -> Axes:
        """The measurement against the posterior predictive median, and the 90% band of a new measurement."""
        curves = self.predict(200, noise=True, experiment=experiment).reshape(200, -1)
        low, high = np.quantile(curves, [0.05, 0.95], axis=0)
        centre = np.median(self.predict(100, experiment=experiment).reshape(100, -1), axis=0)
        measurement = self._posterior.parts[experiment].likelihood.measurement
        return _plots.fit(measurement, centre, (low, high), "posterior predictive, 90%", ax)

    def to_arviz(self) -> Any:
        """The draws of the free inputs and of `nuisance`, in ArviZ's container. Needs ``arviz``."""
        arviz = require("arviz", "to_arviz")
        draws = {self.names[j]: self.samples[:, :, j] for j in self._posterior.space.free} | self.nuisance
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(posterior=draws) if is_old else arviz.from_dict({"posterior": draws})

    def _statistics(self) -> dict[str, Array]:
        low, median, high = np.quantile(self._draws, [0.05, 0.5, 0.95], axis=0)
        sd = (self._draws - median).std(axis=0)
        return {"mean": self._draws.mean(axis=0), "sd": sd, "5%": low, "median": median, "95%": high}

    def _lines(self) -> list[str]:
        statistics, rows = self._statistics(), []
        for j, name in enumerate(self._labels):
            cells = [to_precision(column[j], statistics["sd"][j]) for column in statistics.values()]
            if j < len(self.names) and j not in self._posterior.space.free:
                rows.append([name, cells[3], "fixed", *[""] * 5])
            else:
                rows.append([name, *cells, f"{self._r_hat[j]:.3f}", f"{self._sizes[j]:.0f}"])
        values = sum(len(part.likelihood.measurement) for part in self._posterior.parts)
        chains, draws, _ = self.samples.shape
        title = f"Calibration to {values} observed values: {chains} chains of {draws} draws"
        lines = [
            f"{self.verdict.grade.capitalize()}: {self.verdict.headline}",
            title,
            *table(["parameter", *statistics, "R-hat", "effective"], rows),
        ]
        if (power := self.tempering.min()) < 0.8:
            lines.append(
                f"The likelihood is tempered to the power {power:.2f}, to allow for the emulator's error."
            )
        return lines

    def _findings(self) -> dict[str, Any]:
        columns = self._statistics() | {"r_hat": self._r_hat, "effective_sample_size": self._sizes}
        rows = [(name, {key: c[j] for key, c in columns.items()}) for j, name in enumerate(self._labels)]
        (chains, draws, q), names = self.samples.shape, self.names
        return {
            "verdict": self.verdict,
            "names": names,
            "chains": chains,
            "tempering": self.tempering,
            "draws": draws,
            "inputs": dict(rows[:q]),
            "nuisance": dict(rows[q:]),
        }

    def _poor_mixing(self, n_effective: int) -> list[str]:
        poor = (self._r_hat > _sampler.R_HAT_LIMIT) | (self._sizes < min(n_effective, 400))
        if not poor.any():
            return []
        return [
            f"the chains mixed poorly for {listing(np.array(self._labels)[poor])} (R-hat up to "
            f"{self._r_hat.max():.2f}, as few as {self._sizes.min():.0f} effective draws); raise max_steps, "
            "or fix inputs that the data cannot tell apart"
        ]

    def _pressed_bounds(self) -> list[str]:
        space, pressed = self._posterior.space, []
        for name, unit in zip(space.free_names, space.to_unit(self._draws).T, strict=True):
            for side, distance in (("lower", unit), ("upper", 1 - unit)):
                # Close to the bound, and densest at it: a half-normal has a ratio of 0.19.
                near, median = np.quantile(distance, [0.1, 0.5])
                if median < 0.1 and near <= 0.25 * median:
                    pressed.append(f"{name} ({side})")
        if not pressed:
            return []
        return [
            f"the posterior is pressed against a bound of {listing(pressed)}; the best value may lie beyond "
            "it, so run the simulator over a wider range"
        ]

    def _off_support(self) -> list[str]:
        """One warning at most, since experiments mostly share a model."""
        z = self._scores[np.linspace(0, len(self._scores) - 1, 400).astype(int)]
        x = self._posterior.inputs(z)
        found = (
            off_support(part.likelihood.model, part.arguments(x, z)[0], "the draws")
            for part in self._posterior.parts
        )
        return next(filter(None, found), [])

    def _unexplained(self) -> tuple[bool, list[str]]:
        """Whether the fit is poor, and the warnings. Correlated residuals warn, but the fit may be close."""
        z = self._scores[np.linspace(0, len(self._scores) - 1, 64).astype(int)]
        x, is_misfit, found = self._posterior.inputs(z), False, []
        for index, part in enumerate(self._posterior.parts):
            likelihood, arguments = part.likelihood, part.arguments(x, z)
            measurement, n = likelihood.measurement, len(likelihood.measurement)
            data = f"experiment {index}" if len(self._posterior.parts) > 1 else "the data"
            residuals = likelihood.residuals(*arguments, MEAN)[0]
            best = residuals[(residuals**2).sum(axis=1).argmin()]
            rmse = np.sqrt(np.mean(best**2))
            # An error factor far out in its prior is misfit too, so its score counts.
            distance = np.median(likelihood.terms(*arguments)[0])
            strained = np.median(arguments[1], axis=0)[likelihood.is_error_factor].max(initial=0) > 3.7
            hopeless = not likelihood.knows_noise and n >= 8 and rmse > 0.9 * measurement.values.std() > 0
            if distance > chdtri(n, _IMPLAUSIBLE) or strained or hopeless:
                is_misfit = True
                found.append(
                    f"no input explains {data}: an RMSE of {rmse:.3g} is left, more than noise and the "
                    "emulator's error account for; check the units, times and noise_sd"
                    + ("" if likelihood.has_discrepancy else ", or pass discrepancy=True")
                )
            elif not likelihood.has_discrepancy and (memory := likelihood.memory(*arguments)) > 0.5:
                found.append(
                    f"no input explains {data} up to independent noise: neighbouring residuals have a "
                    f"correlation of {memory:.2f}, so the intervals are too narrow; pass discrepancy=True"
                )
        return is_misfit, found
