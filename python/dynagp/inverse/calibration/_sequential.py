"""Calibration that spends the simulator's runs where the posterior is, batch by batch."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array
from dynagp._data._given import Bounds, as_inputs, distributed
from dynagp._data._limits import Limits
from dynagp._data._surrogate import Surrogate
from dynagp._support import _options
from dynagp._support._atomic import PathLike
from dynagp._support._control import Progress
from dynagp._support._options import Seed
from dynagp._support._threads import serial_blas
from dynagp._support._verdict import GOOD
from dynagp.inverse import _runs
from dynagp.inverse._campaign import first_runs, inputs_of
from dynagp.inverse._measured_study import MeasuredStudy, grid_of
from dynagp.inverse._problem import Observations, Priors, listed
from dynagp.inverse._simulated import RunsSoFar, SimulatedProblem
from dynagp.inverse.calibration import _focus, _noise, _rivals
from dynagp.inverse.calibration._discrepancy import checked_level
from dynagp.inverse.calibration._guide import ANYWHERE, CLOSE, FURTHER, Guide, good_inputs
from dynagp.inverse.calibration._inference import infer
from dynagp.inverse.calibration._neighbourhood import MOST_RUNS
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._sequential_result import SequentialCalibrationResult
from dynagp.pickles import stored

# The effective draws of the result, and the most steps of its chains.
_EFFECTIVE, _STEPS = 1000, 5000
# By default the first batch is this share of the runs, with at most so many for each input, and the rest come
# in at least and at most so many batches.
_START_SHARE, _START_PER_INPUT, _LATER_BATCHES = 0.4, 8, (4, 16)


@stored
class SequentialCalibration(MeasuredStudy[SequentialCalibrationResult]):
    """A calibration whose runs are made elsewhere: `ask` for inputs, `tell` the outputs, read the `result`.

    The first runs follow the prior. Each later batch tries the best fit so far and surrounds the posterior.
    While no run matches within the noise, a part of it looks elsewhere.

    Parameters
    ----------
    observed, bounds, time, grid, time_axis, names, checkpoint, n_jobs, random_state
        As in `SequentialInversion`.
    noise_sd, noise, noise_cov, discrepancy, limits, prior
        As in `calibrate`.
    n_start : int, optional
        `ask` follows the prior until there are this many runs; by default five for each input, and ten at
        least.

    Attributes
    ----------
    X, Y, pending
        As in `SequentialInversion`.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> study = SequentialCalibration(ripple([[0.5]])[0], ripple.bounds, noise_sd=0.05)
    >>> for batch in (10, 4):
    ...     X = study.ask(batch)
    ...     study.tell(X, ripple(X))
    >>> print(study.result().samples.mean().round(2))
    0.5
    """

    _TITLE, _FEWEST_RUNS = "sequential_calibrate", _rivals.FEWEST_RUNS
    _models: _rivals.Rivals | None = None

    def __init__(
        self,
        observed: Observations,
        bounds: Bounds,
        *,
        time: ArrayLike | None = None,
        grid: ArrayLike | None = None,
        time_axis: int | None = None,
        noise_sd: Any = None,
        noise: str | Sequence[str] = "auto",
        noise_cov: ArrayLike | None = None,
        discrepancy: bool | float = False,
        limits: Limits = None,
        prior: Priors = None,
        n_start: int | None = None,
        names: Sequence[str] | None = None,
        checkpoint: PathLike | None = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        errors = {"noise_sd": noise_sd, "noise": noise, "noise_cov": noise_cov, "discrepancy": discrepancy}
        inputs = distributed(as_inputs(bounds, names), prior, "prior", cut=True)
        problem = SimulatedProblem.posed(
            listed(observed, time=time, limits=limits, **errors), inputs, grid, time_axis
        )
        for part in problem.parts:
            each, kinds = part.experiment, _noise.checked_kinds(part.experiment.noise)
            checked_level(each.discrepancy)
            _noise.checked_sd(part.measurement, each.noise_sd)
            if each.noise_cov is not None:
                _noise.checked_covariance(part.measurement, each.noise_cov, each.noise_sd, kinds)
        _ = problem.weights
        usual = max(10, 5 * problem.n_dimensions)
        self._pose(
            problem, usual if n_start is None else _options.count(n_start, "n_start", 3), random_state, n_jobs
        )
        self._begin(checkpoint)

    def result(self) -> SequentialCalibrationResult:
        """The posterior by the runs so far, and whether more would change it."""
        runs = self._runs
        runs.check_enough(self._FEWEST_RUNS, "five")
        with serial_blas():
            result = self._concluded(runs, self._rivals.near(runs))
            # A model that foretold the last batch within the noise has no rival.
            if not result._is_foretold and not self._rivals.trusts_near(runs, self._starts):
                result = self._concluded(runs, self._rivals.whole(runs, self._starts))
        result._issue_warnings()
        return result

    @classmethod
    def load(
        cls, path: PathLike, *, n_jobs: int | None = None, prior: Priors = None, noise_sd: Any = None
    ) -> Self:
        """Resume a saved study, with `path` as its checkpoint. No code is run from the file.

        So a `prior`, or a prior on `noise_sd`, that is not one of SciPy's named families must be given again.
        """
        return cls._load(path, n_jobs, prior, noise_sd)

    def _next_batch(self, batch_size: int) -> int:
        """The first runs do not depend on each other, so they are one batch."""
        return max(batch_size, self._n_start - len(self.X))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_models": None}

    @property
    def _rivals(self) -> _rivals.Rivals:
        self._models = self._models or _rivals.Rivals(self._seed, self._n_jobs)
        return self._models

    def _propose(self, waiting: Array, n: int, rng: np.random.Generator) -> Array:
        runs, rivals, taken = self._runs, self._rivals, np.vstack([self._x, waiting])
        with serial_blas():
            near, whole = self._guides(runs, rng)
            turns = [(near, CLOSE), (near, FURTHER)]
            if not _rivals.is_explained(runs):
                turns = [
                    (near, ANYWHERE if near.is_sure() else CLOSE),
                    (whole, ANYWHERE),
                    (near if rivals.trusts_near(runs, self._starts) else whole, ANYWHERE),
                ]
            elif whole.keep_to_rivals(near.is_unsure) < np.inf:
                turns.append((whole, ANYWHERE))
            # They take turns from run to run, so that small batches serve them all.
            shares = Counter(turns[(len(taken) + k) % len(turns)] for k in range(n))
            for (guide, reach), share in shares.items():
                taken = self._with_runs_of(guide, reach, share, taken, rng)
        return taken[-n:]

    def _near_guide(self, runs: RunsSoFar, rng: np.random.Generator) -> Guide:
        return Guide(runs, self._rivals.near(runs), _focus.left_open(runs, MOST_RUNS), rng)

    def _guides(self, runs: RunsSoFar, rng: np.random.Generator) -> tuple[Guide, Guide]:
        return self._near_guide(runs, rng), Guide(runs, self._rivals.whole(runs, self._starts), None, rng)

    def _suspects_another_mode(self, runs: RunsSoFar) -> bool:
        """Where the emulator knows next to nothing, any input might match, and that is no suspicion."""
        near, whole = self._guides(runs, np.random.default_rng([self._seed, len(runs.x), 2]))
        return whole.keep_to_rivals(near.is_unsure) < GOOD * whole.usual_distance

    def _with_runs_of(
        self, guide: Guide, reach: float, n: int, taken: Array, rng: np.random.Generator
    ) -> Array:
        """The runs `taken`, and `n` more: the guide's best fit if that is new, and then some of its draws."""
        runs, goal = self._runs, len(taken) + n
        problem, is_safe = runs.problem, partial(runs.likely_to_run, n_jobs=self._n_jobs)
        if n > 1 or (n and rng.random() < 0.5):
            turn = problem.turns(taken, 1)[0]
            fits = guide.best_fits(reach, problem.unknowns(taken)[problem.owners(taken) == turn])
            if len(x := problem.settings[turn](guide.posterior.inputs(fits))):
                taken = np.vstack([taken, x[is_safe(x) & problem.whole._feasible(x)][:1]])
        if len(taken) < goal:
            draws = guide.draws(reach)
            more = _focus.next_runs(guide.posterior, draws, problem, taken, goal - len(taken), is_safe, rng)
            taken = np.vstack([taken, more])
        return taken

    def _concluded(self, runs: RunsSoFar, model: Surrogate) -> SequentialCalibrationResult:
        rivals, posterior = self._rivals, Posterior(runs.problem.on(model))
        is_near = model is rivals.near(runs)
        rng = np.random.default_rng([self._seed, len(runs.x), 1])
        posterior.allowed = self._near_guide(runs, rng).is_within_reach if is_near else None
        scores, messages = infer(posterior, _EFFECTIVE, _STEPS, rng, known=good_inputs(runs, 16))
        posterior.allowed = None  # it only steers the chains, and is no part of a result
        result, batch = SequentialCalibrationResult(posterior, scores, _EFFECTIVE, messages), None
        if (last := rivals.last_batch(runs, self._starts)) is not None:
            before, rows = last
            batch = rows, rivals.near(before) if is_near else rivals.whole(before, self._starts)
        result._add_runs(runs, batch, is_near and self._suspects_another_mode(runs), self._last_error)
        return result


def sequential_calibrate(
    simulator: _runs.SimulatorLike,
    observed: Observations,
    bounds: Bounds,
    *,
    n_runs: int = 60,
    batch_size: int | None = None,
    x_start: ArrayLike | None = None,
    y_start: ArrayLike | None = None,
    time: ArrayLike | None = None,
    grid: ArrayLike | None = None,
    time_axis: int | None = None,
    noise_sd: Any = None,
    noise: str | Sequence[str] = "auto",
    noise_cov: ArrayLike | None = None,
    discrepancy: bool | float = False,
    limits: Limits = None,
    prior: Priors = None,
    checkpoint: PathLike | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: Progress = None,
) -> SequentialCalibrationResult:
    """The posterior of a simulator's inputs from few runs, made in batches where the posterior is.

    A run that raises or returns NaN is recorded as failed, and the study goes on. Any exception that does end
    it, such as Ctrl-C, carries the `SequentialCalibration` as its attribute ``search``.

    Parameters
    ----------
    simulator, observed, bounds, y_start, checkpoint
        As in `sequential_invert`.
    n_runs : int, default 60
        The runs in all, with those of `x_start`.
    batch_size : int, optional
        Runs in each batch after the first. By default two more than there are unknowns, as long as that
        makes 4 to 16 batches.
    x_start : array of shape (N, q), optional
        The first batch; by default 8 runs for each input, but 25% to 40% of all, spread over the prior.
    time, grid, time_axis, noise_sd, noise, noise_cov, discrepancy, limits, prior, n_jobs, random_state
        See `SequentialCalibration`.
    progress : bool or callable, optional
        See `Model`.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> result = sequential_calibrate(ripple, ripple([[0.5]])[0], ripple.bounds, noise_sd=0.05, n_runs=20)
    >>> print(result.samples.mean().round(2), result.is_settled)
    0.5 True
    """
    simulator = _runs.checked_simulator(simulator)
    n_runs = _options.count(n_runs, "n_runs", _rivals.FEWEST_RUNS)
    batch_size = None if batch_size is None else _options.count(batch_size, "batch_size")
    errors = {"noise_sd": noise_sd, "noise": noise, "noise_cov": noise_cov, "discrepancy": discrepancy}
    inputs, grid = inputs_of(simulator, bounds, x_start), grid_of(simulator, grid)
    study = SequentialCalibration(
        listed(observed, time=time, limits=limits, **errors),
        distributed(inputs, prior, "prior", cut=True),
        grid=grid,
        time_axis=time_axis,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    x = first_runs(inputs, x_start, y_start)
    most = max(_START_PER_INPUT * study._problem.n_dimensions, n_runs // 4)
    study._n_start = max(3, min(round(_START_SHARE * n_runs), most))
    study._start_or_resume(x, y_start, checkpoint)
    largest, smallest = (max(1, math.ceil((n_runs - study._n_start) / count)) for count in _LATER_BATCHES)
    batch_size = batch_size or min(max(study._problem.n_dimensions + 2, smallest), largest)
    return study._run_up_to(simulator, n_runs, batch_size=batch_size, progress=progress)
