"""A study whose runs are chosen as it goes: asking, telling, failed runs and checkpoints."""

from __future__ import annotations

import json
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._arrays import Array, as_floats
from dynagp._data._box import Bounds
from dynagp._data._design import latin_hypercube
from dynagp._data._labels import Labels, last_axes, split_inputs, unnamed
from dynagp._data._measurement import Measurement
from dynagp._data._observed import Observed
from dynagp._data._time import checked_grid, find_axis, unrecorded_axis
from dynagp._support import _options
from dynagp._support._atomic import PathLike, atomic_write
from dynagp._support._control import Progress, reporter, thread_count
from dynagp._support._options import Seed
from dynagp.inverse import _runs
from dynagp.inverse._space import Space
from dynagp.simulators import Simulator

Result = TypeVar("Result")

# The version of a checkpoint's layout.
_FORMAT = 1
# A told input this close to a pending one, as a share of each range, is that run, rounded by a job script.
_SAME_RUN = 1e-4


class Campaign(ABC, Generic[Result]):
    """A subclass proposes runs and draws the conclusion. `_arrays` and `_options` hold its arguments."""

    _TITLE: ClassVar[str]
    _options: dict[str, Any]

    def _set_problem(
        self,
        given: dict[str, Any],
        bounds: Bounds,
        names: Sequence[str] | None,
        time_axis: int | None,
        random_state: Seed,
        n_jobs: int | None,
    ) -> Measurement:
        """Check and keep what all campaigns have. `given` holds `observed`, `time`, `grid` and more."""
        observed, time, labels = _with_own_times(given["observed"], given["time"], given["grid"])
        given = given | {"observed": observed, "time": time}
        self._arrays = {
            name: as_floats(value, name).copy() for name, value in given.items() if value is not None
        }
        self._space = Space.within(bounds, names)
        measurement = _measurement(observed, time, given["grid"], time_axis, labels)
        self._arrays["bounds"], self._shape = self._space.bounds, measurement.shape
        # Both are called for their checks, so that a bad option shows before any run is paid for.
        _options.seed(random_state)
        thread_count(n_jobs)
        self._options = {
            "names": list(self._space.names),
            "time_axis": measurement.time_axis,
            "random_state": random_state if isinstance(random_state, int) else _options.seed(random_state),
        }
        return measurement

    def _begin(self, checkpoint: PathLike | None) -> None:
        self.X, self.pending = np.empty((2, 0, len(self._space.names)))
        self.Y: Array = np.empty((0, *self._shape))
        self._last_error: str | None = None
        self.checkpoint = checkpoint
        if checkpoint is not None and Path(checkpoint).exists():
            raise FileExistsError(
                f"{checkpoint} exists and may hold runs; resume it with {type(self).__name__}.load, or name "
                "a new file"
            )
        self._write_checkpoint()

    @abstractmethod
    def _usable(self) -> NDArray[np.bool_]:
        """Which runs succeeded."""

    @abstractmethod
    def _propose(self, waiting: Array, n: int, rng: np.random.Generator) -> Array:
        """`n` points of the unit cube, apart from each other and from those `waiting`."""

    @abstractmethod
    def result(self) -> Result:
        """What the runs so far show."""

    def _initial_design(self, even: Array) -> Array:
        """Where the first runs go in the unit cube, given points that are spread evenly."""
        return even

    def _next_batch(self, batch_size: int) -> int:
        return batch_size

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {len(self.X)} runs, and {len(self.pending)} pending>"

    def ask(self, n: int = 1) -> Array:
        """The next `n` inputs to run, (n, q). They keep away from runs that are pending or have failed."""
        n, space, count = _options.count(n, "n"), self._space, len(self.X) + len(self.pending)
        seed, n_start = self._options["random_state"], self._options["n_start"]
        # Seeded by the number of runs, so a search that is resumed draws what it would have drawn.
        rng = np.random.default_rng([seed, count])
        taken = space.to_unit(np.vstack([self.X, self.pending]))
        can_model = len(np.unique(self.X[self._usable()], axis=0)) >= 3
        n_initial = min(n, max(0, n_start - count)) if can_model else n
        chosen = np.empty((0, len(space.free)))
        if n_initial:
            pool = latin_hypercube(n_start, space.unit, seed)
            if count + n_initial > n_start:
                pool = np.vstack([pool, latin_hypercube(10 * (count + n_initial), space.unit, rng)])
            pool = self._initial_design(pool)
            chosen = pool[_runs.farthest(pool, taken, n_initial)]
        if n_initial < n:
            waiting = np.vstack([space.to_unit(self.pending), chosen])
            chosen = np.vstack([chosen, self._propose(waiting, n - n_initial, rng)])
        x = space.inputs(chosen)
        self.pending = np.vstack([self.pending, x])
        self._write_checkpoint()
        return x

    def tell(self, X: ArrayLike, Y: ArrayLike | None) -> None:
        """Record runs, asked for or not: inputs (n, q) and outputs (n, ...). NaN or `None` is failure."""
        x = self._space.points(X, "X")
        y, shape = as_floats(np.nan if Y is None else Y, "Y"), (len(x), *self._shape)
        if np.isnan(y).all():
            y = np.full(shape, np.nan)
        if y.squeeze().shape != tuple(length for length in shape if length != 1):
            raise ValueError(
                f"the outputs have shape {y.shape}, but {len(x)} runs need {shape}, one in "
                "each row; if the observation is at other times than the outputs, pass time= and grid="
            )
        pending = self.pending
        for unit in self._space.to_unit(x):
            gaps = abs(self._space.to_unit(pending) - unit).max(axis=1)
            if gaps.min(initial=np.inf) <= _SAME_RUN:
                pending = np.delete(pending, gaps.argmin(), axis=0)
        y = y.reshape(shape)
        self.X, self.Y, self.pending = np.vstack([self.X, x]), np.concatenate([self.Y, y]), pending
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
        with _runs.keeping("search", lambda: self), reporter(progress, self._TITLE) as report:
            while len(self.X) < goal:
                if not len(self.pending):
                    self.ask(min(self._next_batch(batch_size), goal - len(self.X)))
                error = None
                for x, outcome in _runs.attempts(simulator, self.pending[: self._next_batch(batch_size)]):
                    if isinstance(outcome, Exception):
                        error, self._last_error = outcome, repr(outcome)
                    self.tell(x, None if isinstance(outcome, Exception) else outcome)
                if len(self.X) >= self._options["n_start"] and not self._usable().any():
                    cause = f", the last with {self._last_error}" if self._last_error else ""
                    raise RuntimeError(
                        f"all {len(self.X)} runs failed{cause}; the simulator must take inputs (n, q) and "
                        "return finite outputs (n, ...)"
                    ) from error
                if report is not None:
                    report(len(self.X), goal)
            return self.result()

    def _start_or_resume(self, x: Array, y: ArrayLike | None, checkpoint: PathLike | None) -> None:
        """Take the runs of the `checkpoint` if there is one, or else the first runs."""
        if checkpoint is not None and Path(checkpoint).exists():
            saved, (self.X, self.Y, self.pending), header = self._read(checkpoint)
            mine = self._arrays
            if not all(np.array_equal(mine[k], saved[k], equal_nan=True) for k in ("observed", "bounds")):
                raise ValueError(
                    f"{checkpoint} holds a search for another observation or box; name a new file"
                )
            self._last_error = header.get("last_error")
        elif y is None:
            self.pending = x
        else:
            self.tell(x, y)
        self.checkpoint = checkpoint
        self._write_checkpoint()

    def save(self, path: PathLike) -> None:
        """Write the whole state, as a NumPy archive. An interrupted save leaves the old file whole."""
        header = {
            "format": _FORMAT,
            "of": self._TITLE,
            "options": self._options,
            "last_error": self._last_error,
        }
        arrays: dict[str, Any] = {"X": self.X, "Y": self.Y, "pending": self.pending, **self._arrays}
        with atomic_write(path) as file:
            np.savez(file, header=np.array(json.dumps(header)), **arrays)

    @classmethod
    def load(cls, path: PathLike, *, n_jobs: int | None = None) -> Self:
        """Resume a saved search, with `path` as its checkpoint. No code is run from the file."""
        return cls._load(path, n_jobs=n_jobs)

    @classmethod
    def _load(cls, path: PathLike, **given: Any) -> Self:
        arrays, runs, header = cls._read(path)
        settings = header["options"]
        if "time_axis" not in settings and (times := arrays.get("time", arrays.get("grid"))) is not None:
            settings["time_axis"] = unrecorded_axis(np.shape(arrays.get("observed", ())), times.size)
        search = cls(**arrays, **cls._restored(settings, given))
        search.X, search.Y, search.pending = runs
        search._last_error, search.checkpoint = header.get("last_error"), path
        return search

    @classmethod
    def _restored(cls, settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """The constructor's options, from those in a file and those `given` to `load`."""
        return settings | given

    @classmethod
    def _read(cls, path: PathLike) -> tuple[dict[str, Array], list[Array], dict[str, Any]]:
        with Path(path).open("rb") as file:
            try:
                arrays = dict(np.load(file, allow_pickle=False))
                header = json.loads(str(arrays.pop("header")))
                version, _ = header["format"], header["options"]
                runs = [arrays.pop(name) for name in ("X", "Y", "pending")]
            except (ValueError, TypeError, KeyError, EOFError, OSError, zipfile.BadZipFile) as error:
                raise ValueError(f"{path} is not a saved {cls.__name__}, or is damaged") from error
        if version != _FORMAT:
            raise ValueError(f"{path} was written by a newer dynagp; upgrade to read it")
        # Release 0.1.0 had one kind of checkpoint, and did not name it.
        if (title := header.get("of", "sequential_invert")) != cls._TITLE:
            raise ValueError(f"{path} is a checkpoint of {title}; name a new file, and `tell` its runs")
        return arrays, runs, header

    def _write_checkpoint(self) -> None:
        if self.checkpoint is not None:
            self.save(self.checkpoint)


def space_and_grid(
    simulator: object,
    bounds: Bounds,
    x_start: ArrayLike | None,
    y_start: ArrayLike | None,
    grid: ArrayLike | None,
) -> tuple[Space, ArrayLike | None]:
    """The box and the grid of a study, with the names and times that the simulator knows of itself."""
    names = split_inputs(x_start)[1]
    if isinstance(simulator, Simulator):
        names, grid = names or simulator.names, simulator.time if grid is None else grid
    _runs.check_start(x_start, y_start)
    return Space.within(bounds, names), grid


def _with_own_times(
    observed: Any, time: ArrayLike | None, grid: ArrayLike | None
) -> tuple[Array, ArrayLike | None, Labels | None]:
    """The values of a measurement, its times unless others are given, and the labels of its axes."""
    if isinstance(observed, Observed):
        # A table's rows are its times.
        rows = unnamed(np.shape(observed.values), observed.time, None if observed.time is None else 0)
        return observed.values, observed.time if time is None else time, observed._labels or rows
    values = as_floats(observed, "observed")
    labels = last_axes(observed, values.ndim)
    if labels is None or time is not None or grid is None:
        return values, time, labels
    own = dated[1] if (dated := labels.dates()) else labels.time()
    if own is not None and not np.array_equal(own, grid):
        steps = as_floats(grid, "grid")
        # Labels beyond the grid are on another clock, such as a count of the steps.
        time = own if steps.size and steps.min() <= own.min() and own.max() <= steps.max() else None
    return values, time, labels


def _measurement(
    observed: Array,
    time: ArrayLike | None,
    grid: ArrayLike | None,
    time_axis: int | None,
    labels: Labels | None,
) -> Measurement:
    """The simulator's outputs are shaped like the observation, but for the length of the time axis."""
    shape = observed.shape
    if time is None:
        seen = checked_grid(grid, shape)
    elif grid is None:
        raise ValueError(
            "the measurement's time needs grid, the times of the simulator's outputs; pass grid=, or give "
            "time= to a Program"
        )
    elif len(seen := as_floats(time, "time").ravel()) not in shape:
        raise ValueError(f"time has {np.size(time)} entries, but observed has shape {shape}")
    axis = find_axis(shape, seen, time_axis, labels)
    if axis is not None and grid is not None:
        shape = (*shape[:axis], np.size(grid), *shape[axis + 1 :])
    return Measurement(observed, time, shape, checked_grid(grid, shape), time_axis=axis)
