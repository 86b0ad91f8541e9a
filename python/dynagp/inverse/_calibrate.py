"""The posterior of a simulator's inputs given measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtri

from dynagp._arrays import Array, Seed, generator, listing
from dynagp._control import Progress, reporter
from dynagp._diagnostics import effective_sample_size, r_hat
from dynagp.inverse import _plots, _sampler
from dynagp.inverse._likelihood import Experiment
from dynagp.inverse._posterior import Posterior
from dynagp.inverse._result import Result, table, to_precision
from dynagp.inverse._space import Bounds, Fixed, Priors
from dynagp.models import options
from dynagp.models.base import MEAN, Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Data this improbable under the fitted model are not explained by it.
_IMPLAUSIBLE = 1e-4


def calibrate(
    model: Model[Any],
    observed: ArrayLike | Sequence[Experiment],
    *,
    time: ArrayLike | None = None,
    noise_sd: Any = None,
    discrepancy: bool | float = False,
    prior: Priors = None,
    bounds: Bounds = None,
    fixed: Fixed = None,
    tempering: float | Literal["auto"] = "auto",
    n_effective: int = 1000,
    max_steps: int = 5000,
    random_state: Seed = 0,
    progress: Progress = None,
) -> Calibration:
    """Draw from the posterior of the inputs, allowing for noise and for the emulator's own error.

    Warns if the chains mix poorly, if the posterior is pressed against a bound, or if no input explains the
    data.

    Parameters
    ----------
    model : fitted model
    observed : array shaped like one run, rows of replicates, or list of Experiment
        NaN or masked entries were not measured.
    time : array of shape (n,), optional
        The times of `observed`, in any order and with repeats, if they are not the model's grid.
    noise_sd : float, array like `observed`, or SciPy distribution, optional
        The standard deviation of independent noise, or a prior on it. By default it is estimated.
    discrepancy : bool or float, default False
        Whether reality may differ from the simulator by a smooth function of time; a number fixes its sd.
    prior : SciPy distribution, or a list or dict of them, optional
        In the inputs' own units, and cut off at the bounds. Uniform by default.
    bounds : array of shape (q, 2) or dict, optional
        By default the range of the model's runs.
    fixed : dict, optional
        Values of inputs that are known, by name or number.
    tempering : "auto" or float, default "auto"
        The power of the likelihood. ``"auto"`` is 1 with an accurate emulator, and falls to 0.2 as its error
        comes to dominate, which keeps the intervals honest.
    n_effective : int, default 1000
        The 32 chains run until they agree and every parameter has this many effective draws.
    max_steps : int, default 5000
        They stop after this many steps each in any case.
    random_state : int, default 0
    progress : bool or callable, optional
        As in `Model`; it counts effective draws.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> X = ripple.design(12)
    >>> model = dynagp.SvdGP(explained=0.9999).fit(X, ripple(X))
    >>> result = calibrate(model, ripple([[0.5]])[0], noise_sd=0.05)
    >>> result.samples.mean(axis=(0, 1)).round(2)
    array([0.5])
    """
    n_effective, max_steps = (
        options.count(n_effective, "n_effective"),
        options.count(max_steps, "max_steps", 12),
    )
    if tempering != "auto" and (
        isinstance(tempering, str) or not 0 < options.number(tempering, "tempering") <= 1
    ):
        raise ValueError(f"tempering must be 'auto' or a number above 0 and up to 1, not {tempering!r}")
    shared = {"time": time, "noise_sd": noise_sd, "discrepancy": discrepancy}
    experiments = [
        replace(each, **{name: value for name, value in shared.items() if getattr(each, name) is None})
        for each in _experiments(observed)
    ]
    posterior, rng = Posterior(model, experiments, prior, bounds, fixed), generator(random_state)
    with reporter(progress, "calibrate") as report:
        guess = posterior.guess(rng)
        if tempering == "auto":
            posterior.temper(guess, rng)
        else:
            posterior.powers[:] = tempering
        scores = _sampler.sample(posterior.log_density, guess, n_effective, max_steps, rng, report)
    result = Calibration(posterior, scores, n_effective)
    result._issue_warnings()
    return result


def _experiments(observed: Any) -> list[Experiment]:
    items = list(observed) if isinstance(observed, list | tuple) else [observed]
    kinds = {isinstance(item, Experiment) for item in items}
    if len(kinds) > 1:
        raise TypeError(
            "observed mixes experiments with plain values; wrap each measurement in an Experiment"
        )
    return items if kinds == {True} else [Experiment(observed)]


class Calibration(Result):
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
        self.warnings = [*self._poor_mixing(n_effective), *self._pressed_bounds(), *self._unexplained()]

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The ends, (q,) each, of the central credible interval of each input."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")
        low, high = np.quantile(self.samples, [0.5 - level / 2, 0.5 + level / 2], axis=(0, 1))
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
        if options.count(experiment, "experiment", 0) >= len(parts):
            raise ValueError(f"experiment must be from 0 to {len(parts) - 1}, not {experiment}")
        part = parts[experiment]
        z = self._scores[rng.integers(len(self._scores), size=options.count(n, "n"))]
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
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ; install it with `pip install arviz`") from error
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
        lines = [title, *table(["parameter", *statistics, "R-hat", "effective"], rows)]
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

    def _unexplained(self) -> list[str]:
        z = self._scores[np.linspace(0, len(self._scores) - 1, 64).astype(int)]
        x, found = self._posterior.inputs(z), []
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
        return found
