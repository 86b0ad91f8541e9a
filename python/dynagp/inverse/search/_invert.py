"""The input whose curve fits an observation best (Lin, Zhang and Ranjan, 2017)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from dynagp._data._arrays import Array
from dynagp._data._dataset import training_runs
from dynagp._data._given import Bounds, Fixed
from dynagp._data._measurement import Measurement
from dynagp._data._prediction import Prediction
from dynagp._data._surrogate import Completed, Surrogate
from dynagp._support import _options
from dynagp._support._control import MEAN, VARIANCE
from dynagp._support._options import Seed, generator
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import table
from dynagp.inverse import _cube, _optimize, _plots
from dynagp.inverse._problem import Observations, Part, Problem, checked_experiment, listed
from dynagp.inverse.search import _criteria
from dynagp.inverse.search._minima import Minima
from dynagp.pickles import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Screening this many points costs about as much as one local search.
_CANDIDATES_PER_START = 40
# Solutions are distinct if some input differs by this share of its range.
_DISTINCT = 0.05
# The solutions that a result keeps, and those that fit across its summary.
_MOST_SOLUTIONS, _MOST_SHOWN = 10, 4
# Fewer values than this cannot tell noise from misfit.
_ENOUGH_VALUES = 8


@stored
@dataclass(repr=False, eq=False)
class Inversion(ResultWithWarnings):
    """What `invert` found.

    Attributes
    ----------
    x : ndarray of shape (q,)
        The best input, without those that every `Experiment` sets. If one has words, the array holds objects.
    rmse : float
        The root mean square gap between the model's curve at `x` and the observation, weighted by precision.
    solutions : ndarray of shape (k, q)
        Distinct inputs that fit about equally well, `x` first.
    solution_rmse : ndarray of shape (k,)
    prediction : Prediction
        The model at each of the `solutions`; of several experiments, for the first.
    predictions : list of Prediction
        The same for each experiment.
    names : tuple of str
    method : str
    warnings : list of str
    """

    solutions: Array
    solution_rmse: Array
    prediction: Prediction
    names: tuple[str, ...]
    method: str
    warnings: list[str]
    _measurement: Measurement
    # The measurements and predictions of the experiments after the first.
    _further: tuple[tuple[Measurement, Prediction], ...] = field(default=(), kw_only=True)

    @property
    def _fits(self) -> list[tuple[Measurement, Prediction]]:
        return [(self._measurement, self.prediction), *self._further]

    @property
    def predictions(self) -> list[Prediction]:
        return [prediction for _, prediction in self._fits]

    @property
    def x(self) -> Array:
        return np.array(self.solutions[0])

    @property
    def rmse(self) -> float:
        return float(self.solution_rmse[0])

    def plot(self, ax: Axes | None = None, *, experiment: int = 0) -> Axes:
        """The observation against the model's curve at `x`, with its 95% band."""
        measurement, prediction = self._fits[checked_experiment(experiment, len(self._fits))]
        low, high = (end[0].ravel() for end in prediction.interval())
        return _plots.fit(measurement, prediction.mean[0].ravel(), (low, high), "best fit", ax)

    def _lines(self) -> list[str]:
        shown, others = self.solutions[:_MOST_SHOWN], len(self.solutions) - 1
        header = ["input", "best", *(f"solution {k + 2}" for k in range(len(shown) - 1))]
        rows = [[name, *values] for name, values in zip(self.names, shown.T, strict=True)]
        count = sum(len(measurement) for measurement, _ in self._fits)
        lines = [f"Inversion of {count} observed values by {self.method.upper()}"]
        lines += table(
            header, [*rows, ["RMSE", *(f"{value:.3g}" for value in self.solution_rmse[:_MOST_SHOWN])]]
        )
        if others:
            lines.append(f"{others + 1} distinct inputs fit about equally well.")
        if self.method == "mel2" and self.solution_rmse.argmin() > 0:
            lines.append("The best has not the least RMSE, because the model's uncertainty counts too.")
        return lines

    def _findings(self) -> dict[str, Any]:
        return self._attributes("method", "names", "x", "rmse", "solutions", "solution_rmse")


def invert(
    model: Surrogate,
    observed: Observations,
    *,
    time: ArrayLike | None = None,
    noise_sd: ArrayLike | None = None,
    method: str = "mel2",
    runs: tuple[ArrayLike, ArrayLike] | None = None,
    bounds: Bounds = None,
    fixed: Fixed = None,
    n_starts: int = 32,
    random_state: Seed = 0,
) -> Inversion:
    """Find the input whose outputs best match an observation. Warns if none matches.

    Parameters
    ----------
    model : fitted model, or any Surrogate
    observed : array shaped like one run, rows of replicates, or list of Experiment
        NaN or masked entries were not measured. Also what `io.read_observed` returns, or pandas or xarray
        data, whose labels give the times and are matched to the names of the outputs.
    time : array of shape (n,), optional
        The times of `observed`, in any order and with repeats, if they are not the model's grid.
    noise_sd : float or array like `observed`, optional
        Weights the values, and sharpens the test of whether anything fits.
    method : {"mel2", "sl2", "lr"}, default "mel2"
        What is minimised: the expected squared L2 discrepancy, which counts the model's uncertainty against
        an input; the L2 discrepancy; or the likelihood ratio of the residual curve.
    runs : (X, Y), optional
        For ``"sl2"`` and ``"lr"`` as published: each run becomes one number, and a GP of those is minimised.
        Without runs, the model's mean curves take their place.
    bounds : Inputs, array of shape (q, 2) or dict, optional
        Where to search; by default the model's `inputs_`.
    fixed : dict, optional
        Values of inputs that are known, by name or number.
    n_starts : int, default 32
        Local searches, from the best of 40 times as many points of a Latin hypercube.
    random_state : int, default 0

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> X = ripple.design(12)
    >>> model = dynagp.SvdGP(explained=0.9999).fit(X, ripple(X))
    >>> invert(model, ripple([[0.5]])[0]).x.round(2)
    array([0.5])
    """
    problem = Problem.of(listed(observed, model=model, time=time, noise_sd=noise_sd), bounds, fixed)
    method = _options.choice(method, "method", ("mel2", "sl2", "lr"))
    n_starts, rng = _options.count(n_starts, "n_starts"), generator(random_state)
    problem.check_weights()
    problem.check_conditions_known()
    if method == "mel2" and runs is not None:
        raise ValueError("runs is for method='sl2' and 'lr'; 'mel2' needs only the model, so leave it out")
    if runs is None and method != "lr":
        objective_in = partial(_criteria.squared_discrepancy, problem, method == "mel2")
    else:
        objective_in = partial(
            _criteria.scalar_objective, problem, _scalar_models(problem, method, runs, rng), None
        )
    space = problem.inputs._uniform
    candidates = space._unit_design(_CANDIDATES_PER_START * n_starts, rng)
    minima = space._at(Minima(space, objective_in, n_starts).find(candidates, rng)[0])
    result = inversion_at(problem, minima, method)
    result.warnings += problem.off_the_runs(minima[:1], "the best input")
    result._issue_warnings()
    return result


def inversion_at(problem: Problem, x: Array, method: str) -> Inversion:
    """Of the local minima `x`, best first, keep those that rival the first, and test its fit."""
    space, values, weights = problem.inputs._uniform, problem.values, problem.weights
    x = x[space._feasible(x)]
    mean, variance = problem.moments(x, VARIANCE)
    misfit, uncertainty = (mean - values) ** 2 @ weights**2, variance @ weights**2
    typical = problem.moments(space._at(space._unit_design(32)), MEAN)[0]
    # A gap of a hundredth of what the inputs can change is no gap.
    negligible = 1e-4 * (typical.var(axis=0) @ weights**2)
    # Under noise, sums of n squares that differ by about ten of their terms cannot be told apart.
    limit = misfit[0] * (1 + min(1, 10 / len(values))) + uncertainty[0] + negligible
    rivals = np.flatnonzero(misfit <= limit)
    kept = rivals[_optimize.apart(_cube.places(space, x[rivals]), _DISTINCT, _MOST_SOLUTIONS)]
    warnings = []
    # The model's error is allowed two standard deviations.
    allowance = _noise_allowance(problem, mean[0] - values) + 4 * (uncertainty[0] + negligible)
    if misfit[0] > allowance:
        warnings.append(
            f"no input fits the observation: the best has an RMSE of {np.sqrt(misfit[0]):.3g}, where noise "
            f"and the model's uncertainty allow {np.sqrt(allowance):.3g}; check its units and times, and the "
            "bounds"
        )
    (measurement, prediction), *further = (
        (part.measurement, Completed(part.model).predict(part.setting(x[kept]), VARIANCE))
        for part in problem.parts
    )
    solutions, rmse = space._decode(x[kept]), np.sqrt(misfit[kept])
    return Inversion(
        solutions, rmse, prediction, space.names, method, warnings, measurement, _further=tuple(further)
    )


def _noise_allowance(problem: Problem, residuals: Array) -> float:
    """The weighted mean square that noise alone could leave."""
    n, allowance = len(residuals), 0.0
    if (sd := problem.stated_sd) is not None:
        return float(sd**2 @ problem.weights**2 * chdtri(n, 1e-4) / n)
    for part, own in zip(problem.parts, problem.split(residuals), strict=True):
        if len(own) >= _ENOUGH_VALUES:
            # Noise is what changes from one time to the next. It may not be most of the observation, though.
            steps = np.concatenate([np.diff(own[seen]) for seen in part.measurement.curves()])
            noise = min(3 * (steps @ steps) / max(2 * len(steps), 1), 0.8 * part.measurement.values.var())
            allowance += noise * (len(own) / n)
    return allowance


def _scalar_models(
    problem: Problem, method: str, runs: tuple[ArrayLike, ArrayLike] | None, rng: np.random.Generator
) -> list[Surrogate]:
    """For each experiment, a GP of how far a run is from it. The model's means stand in for absent runs."""
    space, gps = problem.inputs._uniform, []
    if runs is not None and any(part.model is not problem.parts[0].model for part in problem.parts):
        raise ValueError("the experiments have different models, so no runs are of all; leave out runs")
    design = space._at(space._unit_design(20 * len(space._free), rng)) if runs is None else np.empty(0)
    for part, weights in zip(problem.parts, problem.split(problem.weights), strict=True):
        if runs is None:
            x, curves = part.setting(design), part.moments(design, MEAN)[0]
        else:
            x, curves = _read(part, runs)
        model, measurement = Completed(part.model), part.measurement
        values = _criteria.scalarized(
            method, measurement, (curves - measurement.values) * weights, model.n_jobs
        )
        gps.append(_criteria.scalar_model(model.input_schema.space, x, values, model.n_jobs))
    return gps


def _read(part: Part, runs: tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
    if not isinstance(runs, tuple | list) or len(runs) != 2:
        raise ValueError("runs must be a pair (X, Y)")
    model, measurement = Completed(part.model), part.measurement
    missing = "drop" if model.drops_failed_runs else "raise"
    data = training_runs(model.input_schema.inputs(runs[0]), runs[1], None, missing)
    schema, x, y = data.schema, data.x, data.y
    if schema.output_shape != measurement.shape:
        raise ValueError(
            f"each of the runs has shape {schema.output_shape}, not the model's {measurement.shape}"
        )
    return x, measurement.as_recorded(measurement.read(y))
