"""A study whose runs are chosen as it goes: asking, telling, and failed runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._arrays import Array
from dynagp._data._given import Bounds, as_inputs
from dynagp._data._inputs import Inputs
from dynagp._data._labels import split_inputs
from dynagp._data._outcomes import NoRunError
from dynagp._support import _options
from dynagp._support._control import Progress, reporter, thread_count
from dynagp._support._options import Seed
from dynagp._support._plain import WithTables
from dynagp.inverse import _cube, _runs
from dynagp.inverse._simulated import SAME, SimulatedProblem
from dynagp.simulators import Simulator

Result = TypeVar("Result")

# A run that differs from another by less than this share of each range repeats it.
REPEAT = 1e-8


class Campaign(WithTables, ABC, Generic[Result]):
    """A subclass proposes runs and draws the conclusion.

    `X` and `pending` are as the simulator takes them; `_x` and `_waiting` are the same as floats.
    """

    _TITLE: ClassVar[str]
    # The different runs that its model needs. Until so many have succeeded, `ask` only fills the space.
    _FEWEST_RUNS: ClassVar[int] = 3
    # The numbers of runs from which batches were proposed, in order.
    _starts: tuple[int, ...] = ()

    def _pose(self, problem: SimulatedProblem, n_start: int, random_state: Seed, n_jobs: int | None) -> None:
        """Every option is checked now, before a run is paid for."""
        thread_count(n_jobs)
        seed = _options.seed(random_state)
        self._problem, self._n_start, self._n_jobs = problem, n_start, n_jobs
        self._seed = random_state if isinstance(random_state, int) else seed
        self._last_error: str | None = None
        none = np.empty((0, len(problem.whole)))
        self._keep(
            none, np.empty((0, *(problem.parts[0].measurement.shape if problem.parts else (1,)))), none
        )

    def _keep(self, x: Array, y: Array, waiting: Array) -> None:
        handed = self._problem.whole._handed
        self.X, self.Y, self.pending = handed(x), y, handed(waiting)

    @property
    def _x(self) -> Array:
        return self._problem.whole._points(self.X)

    @property
    def _waiting(self) -> Array:
        return self._problem.whole._points(self.pending, "pending")

    @abstractmethod
    def _usable(self) -> NDArray[np.bool_]:
        """Which runs succeeded."""

    @abstractmethod
    def _with_outputs(self, x: Array, Y: ArrayLike | None) -> Array:
        """The outputs of all runs, once those of the runs `x` are checked and added."""

    @abstractmethod
    def _propose(self, waiting: Array, n: int, rng: np.random.Generator) -> Array:
        """`n` runs (n, q), apart from each other and from those `waiting`."""

    @abstractmethod
    def result(self) -> Result:
        """What the runs so far show."""

    @property
    def _repeats_runs(self) -> bool:
        """Whether a second run at the same inputs may be worth its cost."""
        return True

    def _next_batch(self, batch_size: int) -> int:
        return batch_size

    def _rescued(self) -> tuple[str, Callable[[], object]]:
        """The attribute in which an exception carries the runs so far, and what it holds."""
        return "search", lambda: self

    def _write_checkpoint(self) -> None:
        return

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {len(self.X)} runs, and {len(self.pending)} pending>"

    def ask(self, n: int = 1) -> Any:
        """The next `n` inputs to run, (n, q). They keep away from runs that are pending or have failed.

        They are a DataFrame if `bounds` was an `Inputs`. Several experiments take turns. A search that
        repeats no run gives fewer once it has tried every input there is.
        """
        n, x, waiting = _options.count(n, "n"), self._x, self._waiting
        taken = np.vstack([x, waiting])
        # Seeded by the number of runs, so a search that is resumed draws what it would have drawn.
        rng = np.random.default_rng([self._seed, len(taken)])
        can_model = len(np.unique(x[self._usable()], axis=0)) >= self._FEWEST_RUNS
        n_first = min(n, max(0, self._n_start - len(taken))) if can_model else n
        chosen = self._first_runs(taken, n_first, rng) if n_first else x[:0]
        if n_first < n:
            chosen = np.vstack([chosen, self._propose(np.vstack([waiting, chosen]), n - n_first, rng)])
            self._starts = tuple(sorted({*self._starts, len(x)}))
        if not self._repeats_runs:
            chosen = self._without_repeats(chosen, taken, rng)
        self._keep(x, self.Y, np.vstack([waiting, chosen]))
        self._write_checkpoint()
        return self._problem.whole._handed(chosen)

    def _without_repeats(self, chosen: Array, taken: Array, rng: np.random.Generator) -> Array:
        """A repeat gives way to an input that is far from all runs, or is dropped if there is none left."""
        whole, start = self._problem.whole, len(taken)
        for row in chosen[:, None]:
            if _repeats(whole, row, taken):
                pool = self._problem.design(100 + 20 * len(taken), rng)
                row = pool[_runs.farthest(_cube.places(whole, pool), _cube.places(whole, taken), 1)]
            taken = taken if _repeats(whole, row, taken) else np.vstack([taken, row])
        return taken[start:]

    def _first_runs(self, taken: Array, n: int, rng: np.random.Generator) -> Array:
        problem, count = self._problem, len(taken) + n
        pool = problem.design(self._n_start, self._seed)
        if count > self._n_start:
            pool = np.vstack([pool, problem.design(10 * count, rng)])
        return pool[_runs.farthest(_cube.places(problem.whole, pool), _cube.places(problem.whole, taken), n)]

    def tell(self, X: ArrayLike, Y: ArrayLike | None) -> None:
        """Record runs, asked for or not: inputs (n, q) and outputs (n, ...). NaN or `None` is failure."""
        whole, waiting = self._problem.whole, self._waiting
        x = whole._points(X, "X")
        y = self._with_outputs(x, Y)
        for place in _cube.places(whole, x):
            offsets = abs(_cube.places(whole, waiting) - place).max(axis=1)
            if offsets.min(initial=np.inf) <= SAME:
                waiting = np.delete(waiting, offsets.argmin(), axis=0)
        self._keep(np.vstack([self._x, x]), y, waiting)
        self._write_checkpoint()

    def run(
        self, simulator: _runs.SimulatorLike, n: int, *, batch_size: int = 1, progress: Progress = None
    ) -> Result:
        """Run `simulator` on what is pending and on `n` more inputs, `batch_size` to a call, for a `result`.

        A run that raises or returns NaN is recorded as failed, and the search goes on. Any exception that
        does end it, such as Ctrl-C, carries this object as its attribute ``search``.
        """
        simulator, batch_size = _runs.checked_simulator(simulator), _options.count(batch_size, "batch_size")
        goal = len(self.X) + len(self.pending) + _options.count(n, "n", 0)
        handed = self._problem.whole._handed
        with _runs.keeping(*self._rescued()), reporter(progress, self._TITLE) as report:
            while len(self.X) < goal:
                room = min(self._next_batch(batch_size), goal - len(self.X))
                # Whole numbers and levels may all have been tried.
                if not len(self.pending) and not len(self.ask(room)):
                    break
                error, batch = None, self._waiting[: self._next_batch(batch_size)]
                for x, outcome in _runs.attempts(lambda rows: simulator(handed(rows)), batch):
                    if isinstance(outcome, Exception):
                        error, self._last_error = outcome, repr(outcome)
                    self.tell(handed(x), None if isinstance(outcome, Exception) else outcome)
                if len(self.X) >= self._n_start and not self._usable().any():
                    raise self._all_failed() from error
                if report is not None:
                    report(len(self.X), goal)
            return self.result()

    def _all_failed(self) -> RuntimeError:
        cause = f", the last with {self._last_error}" if self._last_error else ""
        inputs = "a DataFrame of inputs" if self._problem.whole._is_declared else "inputs (n, q)"
        return NoRunError(
            f"all {len(self.X)} runs failed{cause}; the simulator must take {inputs} and return finite "
            "outputs (n, ...)"
        )

    def _start_from(self, x: Array, y: ArrayLike | None) -> None:
        """Take these as the first runs. Without `y`, they are still to be made."""
        whole = self._problem.whole
        self._n_start = max(3, len(x))
        if y is not None:
            self.tell(whole._handed(x), y)
        elif broken := whole._broken(x):
            text, rows = next(iter(broken.items()))
            raise ValueError(f"row {rows.argmax()} of x_start breaks the constraint {text!r}; leave it out")
        else:
            self._keep(self._x, self.Y, x)

    def _run_up_to(self, simulator: _runs.SimulatorLike, total: int, **options: Any) -> Result:
        return self.run(simulator, max(0, total - len(self.X) - len(self.pending)), **options)


def _repeats(inputs: Inputs, row: Array, taken: Array) -> bool:
    offsets = abs(_cube.places(inputs, taken) - _cube.places(inputs, row))
    return bool((offsets.max(axis=1, initial=0) < REPEAT).any())


def inputs_of(simulator: object, bounds: Bounds, table: ArrayLike | None = None) -> Inputs:
    """The inputs of a study, with the names that a `table` of runs or the simulator gives them."""
    # An `Inputs` has its own names, by which a table is matched to it.
    names = None if isinstance(bounds, Inputs) else split_inputs(table)[1]
    return as_inputs(bounds, names or (simulator.names if isinstance(simulator, Simulator) else None))


def first_runs(inputs: Inputs, x_start: ArrayLike | None, y_start: ArrayLike | None) -> Array:
    """`x_start` as floats; no rows if there is none."""
    if x_start is None and y_start is not None:
        raise ValueError("y_start needs x_start, the inputs of those runs")
    return np.empty((0, len(inputs))) if x_start is None else inputs._points(x_start, "x_start")
