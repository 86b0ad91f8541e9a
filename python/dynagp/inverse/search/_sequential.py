"""Inversion that chooses each run of the simulator in the light of those before it."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, as_floats
from dynagp._data._box import Bounds
from dynagp._data._design import latin_hypercube
from dynagp._data._labels import last_axes, split_inputs
from dynagp._data._measurement import Measurement
from dynagp._data._time import checked_grid, find_axis, unrecorded_axis
from dynagp._support import _options
from dynagp._support._atomic import PathLike, atomic_write
from dynagp._support._control import Progress, reporter, thread_count
from dynagp._support._options import Seed
from dynagp.inverse import _runs
from dynagp.inverse._space import Space
from dynagp.inverse.search._strategy import CRITERIA, SequentialResult, Strategy
from dynagp.simulators import Simulator

_FORMAT = 1
# A told input this close to a pending one, as a share of each range, is that run, rounded by a job script.
_SAME_RUN = 1e-4


class SequentialInversion:
    """An inversion whose runs are made elsewhere: `ask` for inputs, `tell` the outputs, read the `result`.

    Parameters
    ----------
    observed : array shaped like one run
        NaN or masked entries were not measured.
    bounds : array of shape (q, 2), or dict
        The range of each input. A dict also names them.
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

    def __init__(
        self,
        observed: ArrayLike,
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
        given = {"observed": observed, "time": time, "grid": grid, "noise_sd": noise_sd}
        self._arrays = {
            name: as_floats(value, name).copy() for name, value in given.items() if value is not None
        }
        space, measurement = Space.within(bounds, names), _measurement(observed, time, grid, time_axis)
        self._arrays["bounds"] = space.bounds
        if not 0 <= _options.number(xi, "xi") < np.inf:
            raise ValueError(f"xi must be finite and not negative, not {xi!r}")
        self._options: dict[str, Any] = {
            "criterion": _options.choice(criterion, "criterion", CRITERIA),
            "xi": float(xi),
            "n_start": 6 * len(space.free) if n_start is None else _options.count(n_start, "n_start", 2),
            "names": list(space.names),
            "time_axis": measurement.time_axis,
            "random_state": int(random_state)
            if isinstance(random_state, int)
            else _options.seed(random_state),
        }
        _options.seed(random_state), thread_count(n_jobs)
        self._space, self._shape = space, measurement.shape
        noise = self._arrays.get("noise_sd")
        self._strategy = Strategy(space, measurement, noise, criterion, float(xi), n_jobs)
        self.X, self.pending = np.empty((2, 0, len(space.names)))
        self.Y: Array = np.empty((0, *self._shape))
        self._last_error: str | None = None
        self.checkpoint = checkpoint
        if checkpoint is not None and Path(checkpoint).exists():
            raise FileExistsError(
                f"{checkpoint} exists and may hold runs; resume it with SequentialInversion.load, or name a "
                "new file"
            )
        self._keep()

    def __repr__(self) -> str:
        return f"<SequentialInversion with {len(self.X)} runs, and {len(self.pending)} pending>"

    def ask(self, n: int = 1) -> Array:
        """The next `n` inputs to run, (n, q). They keep away from runs that are pending or have failed."""
        n, space, count = _options.count(n, "n"), self._space, len(self.X) + len(self.pending)
        seed, n_start = self._options["random_state"], self._options["n_start"]
        rng = np.random.default_rng([seed, count])
        taken = space.to_unit(np.vstack([self.X, self.pending]))
        can_model = len(np.unique(self.X[self._strategy.usable(self.Y)], axis=0)) >= 3
        filling = min(n, max(0, n_start - count)) if can_model else n
        chosen = np.empty((0, len(space.free)))
        if filling:
            pool = latin_hypercube(n_start, space.unit, seed)
            if count + filling > n_start:
                pool = np.vstack([pool, latin_hypercube(10 * (count + filling), space.unit, rng)])
            chosen = pool[_runs.farthest(pool, taken, filling)]
        if filling < n:
            waiting = np.vstack([space.to_unit(self.pending), chosen])
            chosen = np.vstack([chosen, self._strategy.propose(self.X, self.Y, waiting, n - filling, rng)])
        x = space.inputs(chosen)
        self.pending = np.vstack([self.pending, x])
        self._keep()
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
        self._keep()

    def run(
        self, simulator: _runs.Simulator, n: int, *, batch_size: int = 1, progress: Progress = None
    ) -> SequentialResult:
        """Run `simulator` on what is pending and on `n` more inputs, `batch_size` to a call, for a `result`.

        A run that raises or returns NaN is recorded as failed, and the search goes on. Any exception that
        does end it, such as Ctrl-C, carries this object as its attribute ``search``.
        """
        simulator, batch_size = _runs.checked_simulator(simulator), _options.count(batch_size, "batch_size")
        goal = len(self.X) + len(self.pending) + _options.count(n, "n", 0)
        with _runs.keeping("search", lambda: self), reporter(progress, "sequential_invert") as report:
            while len(self.X) < goal:
                if not len(self.pending):
                    self.ask(min(batch_size, goal - len(self.X)))
                error = None
                for x, outcome in _runs.attempts(simulator, self.pending[:batch_size]):
                    if isinstance(outcome, Exception):
                        error, self._last_error = outcome, repr(outcome)
                    self.tell(x, None if isinstance(outcome, Exception) else outcome)
                if len(self.X) >= self._options["n_start"] and not self._strategy.usable(self.Y).any():
                    raise RuntimeError(
                        f"all {len(self.X)} runs failed; the simulator must take inputs (n, q) and return "
                        f"finite outputs (n, ...). The last error was {self._last_error}"
                    ) from error
                if report is not None:
                    report(len(self.X), goal)
            return self.result()

    def result(self) -> SequentialResult:
        """The best input so far, by a model of all the runs."""
        rng = np.random.default_rng([self._options["random_state"], len(self.X), 1])
        result = self._strategy.conclude(self.X, self.Y, self._last_error, rng)
        result.warnings += _runs.support_warnings(self._space.names, self.X, self._options["n_start"])
        result._issue_warnings()
        return result

    def save(self, path: PathLike) -> None:
        """Write the whole state, as a NumPy archive. An interrupted save leaves the old file whole."""
        header = json.dumps({"format": _FORMAT, "options": self._options, "last_error": self._last_error})
        arrays: dict[str, Any] = {"X": self.X, "Y": self.Y, "pending": self.pending, **self._arrays}
        with atomic_write(path) as file:
            np.savez(file, header=np.array(header), **arrays)

    @classmethod
    def load(cls, path: PathLike, *, n_jobs: int | None = None) -> Self:
        """Resume a saved search, with `path` as its checkpoint. No code is run from the file."""
        with Path(path).open("rb") as file:
            try:
                arrays = dict(np.load(file, allow_pickle=False))
                header = json.loads(str(arrays.pop("header")))
                version, settings = header["format"], header["options"]
                runs = [arrays.pop(name) for name in ("X", "Y", "pending")]
            except (ValueError, TypeError, KeyError, EOFError, OSError, zipfile.BadZipFile) as error:
                raise ValueError(f"{path} is not a saved SequentialInversion, or is damaged") from error
        if version != _FORMAT:
            raise ValueError(f"{path} was written by a newer dynagp; upgrade to read it")
        if "time_axis" not in settings and (times := arrays.get("time", arrays.get("grid"))) is not None:
            settings["time_axis"] = unrecorded_axis(np.shape(arrays.get("observed", ())), times.size)
        search = cls(**arrays, **settings, n_jobs=n_jobs)
        search.X, search.Y, search.pending = runs
        search._last_error, search.checkpoint = header.get("last_error"), path
        return search

    def _keep(self) -> None:
        if self.checkpoint is not None:
            self.save(self.checkpoint)


def _measurement(
    observed: ArrayLike, time: ArrayLike | None, grid: ArrayLike | None, time_axis: int | None
) -> Measurement:
    """The simulator's outputs are shaped like the observation, but for the length of the time axis."""
    shape = as_floats(observed, "observed").shape
    if time is None:
        seen = checked_grid(grid, shape)
    elif grid is None:
        raise ValueError("time needs grid, the times of the simulator's outputs; pass both or neither")
    elif len(seen := as_floats(time, "time").ravel()) not in shape:
        raise ValueError(f"time has {np.size(time)} entries, but observed has shape {shape}")
    axis = find_axis(shape, seen, time_axis, last_axes(observed, len(shape)))
    if axis is not None and grid is not None:
        shape = (*shape[:axis], np.size(grid), *shape[axis + 1 :])
    return Measurement(observed, time, shape, checked_grid(grid, shape), time_axis=axis)


def sequential_invert(
    simulator: _runs.Simulator,
    observed: ArrayLike,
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
    observed : array shaped like one run
    bounds : array of shape (q, 2), or dict
        The range of each input. A dict also names them.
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
    time, grid, time_axis, noise_sd, criterion, xi, n_jobs, random_state, progress
        See `SequentialInversion`.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> sequential_invert(ripple, ripple([[0.5]])[0], ripple.bounds, n_add=4).x.round(4)
    array([0.5])
    """
    simulator, n_add = _runs.checked_simulator(simulator), _options.count(n_add, "n_add", 0)
    names = split_inputs(x_start)[1]
    if isinstance(simulator, Simulator):
        names, grid = names or simulator.names, simulator.time if grid is None else grid
    space = Space.within(bounds, names)
    if x_start is None and y_start is not None:
        raise ValueError("y_start needs x_start, the inputs of those runs")
    if x_start is None:
        x_start = space.inputs(latin_hypercube(6 * len(space.free), space.unit, random_state))
    x = space.points(x_start, "x_start")
    search = SequentialInversion(
        observed,
        space.bounds,
        time=time,
        grid=grid,
        time_axis=time_axis,
        noise_sd=noise_sd,
        criterion=criterion,
        xi=xi,
        n_start=max(3, len(x)),
        names=space.names,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    if checkpoint is not None and Path(checkpoint).exists():
        saved = SequentialInversion.load(checkpoint, n_jobs=n_jobs)
        mine, theirs = search._arrays, saved._arrays
        if not all(np.array_equal(mine[key], theirs[key], equal_nan=True) for key in ("observed", "bounds")):
            raise ValueError(f"{checkpoint} holds a search for another observation or box; name a new file")
        search.X, search.Y, search.pending = saved.X, saved.Y, saved.pending
        search._last_error = saved._last_error
    elif y_start is None:
        search.pending = x
    else:
        search.tell(x, y_start)
    search.checkpoint = checkpoint
    search._keep()
    left = max(0, len(x) + n_add - len(search.X) - len(search.pending))
    return search.run(simulator, left, batch_size=batch_size, progress=progress)
