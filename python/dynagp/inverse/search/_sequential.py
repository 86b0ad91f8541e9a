"""Inversion that chooses each run of the simulator in the light of those before it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array
from dynagp._data._given import Bounds, as_inputs
from dynagp._support import _options
from dynagp._support._atomic import PathLike
from dynagp._support._control import Progress
from dynagp._support._options import Seed
from dynagp.inverse import _runs
from dynagp.inverse._campaign import first_runs, inputs_of
from dynagp.inverse._measured_study import MeasuredStudy, grid_of
from dynagp.inverse._problem import Observations, listed
from dynagp.inverse._simulated import SimulatedProblem
from dynagp.inverse.search._strategy import CRITERIA, SequentialResult, Strategy
from dynagp.pickles import stored

# The default size of the first design, for each free input.
_START_PER_INPUT = 6


@stored
class SequentialInversion(MeasuredStudy[SequentialResult]):
    """An inversion whose runs are made elsewhere: `ask` for inputs, `tell` the outputs, read the `result`.

    Parameters
    ----------
    observed : array shaped like one run, or list of Experiment
        NaN or masked entries were not measured. What `io.read_observed` returns brings its `time`.
        Each run is made at the `fixed` inputs of one experiment, and one emulator serves all.
    bounds : Inputs, array of shape (q, 2), or dict
        The range of each input of the simulator. A dict also names them. With an `Inputs`, runs are rows of
        a DataFrame.
    time, grid : arrays, optional
        The times of `observed`, and those of the simulator's outputs. Give `time` only if they differ.
    time_axis : int, optional
        The axis of `observed` that is time, if its labels and shape leave a choice.
    noise_sd : float or array like `observed`, optional
        As in `invert`.
    criterion : {"ji", "ei", "sl2", "lr"}, default "ji"
        What picks the next run: ``xi·variance − squared discrepancy``; the expected improvement of the
        squared discrepancy; or that of a GP on each run's L2 discrepancy or likelihood ratio.
    xi : float, default 0.01
        The weight of exploration in ``"ji"``.
    n_start : int, optional
        `ask` fills the box evenly until there are this many runs; by default six for each input.
    names : list of str, optional
    checkpoint : path, optional
        A new file, which is replaced by the whole state after every `ask` and `tell`. `load` resumes from it.
    n_jobs, random_state
        See `Model`.

    Attributes
    ----------
    X, Y : ndarray of shape (N, q) and (N, ...)
        Every run told. Failed ones hold NaN.
    pending : ndarray of shape (k, q)
        Inputs asked for and not yet told.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> search = SequentialInversion(ripple([[0.5]])[0], ripple.bounds)
    >>> for batch in (6, 2, 2):
    ...     X = search.ask(batch)
    ...     search.tell(X, ripple(X))
    >>> search.result().x.round(3)
    array([0.5])
    """

    _TITLE = "sequential_invert"

    def __init__(
        self,
        observed: Observations,
        bounds: Bounds,
        *,
        time: ArrayLike | None = None,
        grid: ArrayLike | None = None,
        time_axis: int | None = None,
        noise_sd: ArrayLike | None = None,
        criterion: str = "ji",
        xi: float = 0.01,
        n_start: int | None = None,
        names: Sequence[str] | None = None,
        checkpoint: PathLike | None = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        experiments = listed(observed, time=time, noise_sd=noise_sd)
        problem = SimulatedProblem.posed(experiments, as_inputs(bounds, names), grid, time_axis)
        problem.check_weights()
        problem.check_conditions_known()
        if not 0 <= _options.number(xi, "xi") < np.inf:
            raise ValueError(f"xi must be finite and not negative, not {xi!r}")
        self._strategy = Strategy(_options.choice(criterion, "criterion", CRITERIA), float(xi), n_jobs)
        usual = _START_PER_INPUT * problem.n_dimensions
        self._pose(
            problem, usual if n_start is None else _options.count(n_start, "n_start", 2), random_state, n_jobs
        )
        self._begin(checkpoint)

    @property
    def _own_options(self) -> dict[str, Any]:
        return {"criterion": self._strategy.criterion, "xi": self._strategy.xi}

    def _propose(self, waiting: Array, n: int, rng: np.random.Generator) -> Array:
        return self._strategy.propose(self._runs, waiting, n, rng)

    def result(self) -> SequentialResult:
        """The best input so far, by a model of all the runs."""
        runs = self._runs
        result = self._strategy.conclude(runs, np.random.default_rng([self._seed, len(self.X), 1]))
        result.warnings += runs.warnings(self._last_error)
        result.warnings += _runs.support_warnings(
            self._problem.inputs, self._problem.unknowns(runs.x), self._n_start
        )
        result._issue_warnings()
        return result


def sequential_invert(
    simulator: _runs.SimulatorLike,
    observed: Observations,
    bounds: Bounds,
    *,
    x_start: ArrayLike | None = None,
    y_start: ArrayLike | None = None,
    n_add: int = 30,
    batch_size: int = 1,
    time: ArrayLike | None = None,
    grid: ArrayLike | None = None,
    time_axis: int | None = None,
    noise_sd: ArrayLike | None = None,
    criterion: str = "ji",
    xi: float = 0.01,
    checkpoint: PathLike | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: Progress = None,
) -> SequentialResult:
    """Find the input behind an observation with few runs of the simulator, each chosen by an emulator.

    A run that raises or returns NaN is recorded as failed, and the search goes on. Any exception that does
    end it, such as Ctrl-C, carries the `SequentialInversion` as its attribute ``search``.

    Parameters
    ----------
    simulator : callable
        From inputs (n, q) to outputs (n, ...).
    observed : array shaped like one run, or list of Experiment
    bounds : Inputs, array of shape (q, 2), or dict
        The range of each input of the simulator. A dict also names them. With an `Inputs`, runs are rows of
        a DataFrame.
    x_start : array of shape (N, q), optional
        The first runs; by default a Latin hypercube of six for each input.
    y_start : array of shape (N, ...), optional
        Their outputs, if they have been run already.
    n_add : int, default 30
        Runs to add to those.
    batch_size : int, default 1
        Runs in each call of the simulator.
    checkpoint : path, optional
        Holds the state after every run. If it exists, the same call resumes from it, up to the same total.
    time, grid, time_axis, noise_sd, criterion, xi, n_jobs, random_state
        See `SequentialInversion`.
    progress : bool or callable, optional
        See `Model`.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> sequential_invert(ripple, ripple([[0.5]])[0], ripple.bounds, n_add=4).x.round(4)
    array([0.5])
    """
    simulator, n_add = _runs.checked_simulator(simulator), _options.count(n_add, "n_add", 0)
    experiments = listed(observed, time=time, noise_sd=noise_sd)
    inputs, grid = inputs_of(simulator, bounds, x_start), grid_of(simulator, grid)
    search = SequentialInversion(
        experiments,
        inputs,
        grid=grid,
        time_axis=time_axis,
        criterion=criterion,
        xi=xi,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    x = first_runs(inputs, x_start, y_start)
    x = search._problem.design(search._n_start, random_state) if x_start is None else x
    search._start_or_resume(x, y_start, checkpoint)
    return search._run_up_to(simulator, len(x) + n_add, batch_size=batch_size, progress=progress)
