"""A problem whose model is a simulator still to be run, and what its runs so far say of each experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._arrays import Array, Indices, as_floats, flatten_runs
from dynagp._data._distributions import is_distribution
from dynagp._data._inputs import Inputs
from dynagp._data._labels import Labels, last_axes, unnamed
from dynagp._data._measurement import Measurement
from dynagp._data._observed import Observed
from dynagp._data._time import checked_grid, find_axis
from dynagp._support._text import counted
from dynagp.inverse import _conditions, _cube, _runs
from dynagp.inverse._problem import Experiment, Part, Problem
from dynagp.inverse._settings import Setting, distinct, in_turn, left_open
from dynagp.pickles import stored

# Inputs this close, as a share of each range, are the same but for a job script's rounding.
SAME = 1e-4


@stored
@dataclass(frozen=True, eq=False)
class SimulatedProblem(Problem):
    """Each run has all the simulator's inputs, `whole`, and is made at the setting of one experiment."""

    whole: Inputs
    grid: Array | None = None

    @staticmethod
    def posed(
        experiments: Sequence[Experiment], whole: Inputs, grid: ArrayLike | None, time_axis: int | None
    ) -> SimulatedProblem:
        """The experiments that it keeps hold plain copies of their arrays, as a checkpoint does."""
        if any(each.model is not None for each in experiments):
            raise ValueError("a sequential method fits its own emulator, so its experiments take no model")
        cases = [(whole.names, _set_values(whole, each)) for each in experiments]
        inputs, settings = _conditions.added(left_open(whole, cases), [(whole, e.fixed) for e in experiments])
        parts = []
        for each, setting in zip(experiments, settings, strict=True):
            observed, time, labels = _with_own_times(each.observed, each.time, grid)
            given = {"observed": observed, "time": time, "noise_cov": each.noise_cov}
            given |= {} if is_distribution(each.noise_sd) else {"noise_sd": each.noise_sd}
            arrays: dict[str, Any] = {k: as_floats(v, k).copy() for k, v in given.items() if v is not None}
            measurement = _measurement(observed, time, grid, time_axis, labels)
            parts.append(Part.of(replace(each, **arrays), measurement, setting))
        if len(shapes := {(part.measurement.shape, part.measurement.time_axis) for part in parts}) > 1:
            raise ValueError(
                f"the experiments imply runs of different shapes, {sorted(shape for shape, _ in shapes)}; "
                "mark what was not measured with NaN, or give each its time= and the simulator's as grid="
            )
        steps = None if grid is None else as_floats(grid, "grid").copy()
        return SimulatedProblem(inputs, tuple(parts), whole, steps)

    @cached_property
    def settings(self) -> list[Setting]:
        """Those that differ. Without experiments there is one, which sets nothing."""
        return distinct([part.setting for part in self.parts]) or [
            Setting.of(self.whole.names, {}, self.whole.names)
        ]

    def index_of(self, setting: Setting) -> int:
        return [setting.is_like(each) for each in self.settings].index(True)

    @property
    def n_dimensions(self) -> int:
        """What the size of a first design goes by. Each further setting counts as one more input."""
        return len(self.inputs._free) + len(self.settings) - 1

    def unknowns(self, x: Array) -> Array:
        """The unknown inputs of runs (N, q). A run tells of the conditions of its own setting alone."""
        unknowns = self._at_medians(x)
        owners = self.owners(x) if self.n_conditions else np.empty(0)
        for part in self.parts:
            rows = np.flatnonzero(owners == self.index_of(part.setting))
            for j, column in part.setting.conditions:
                unknowns[rows, column] = x[rows, j]
        return unknowns

    def _at_medians(self, x: Array) -> Array:
        shared = self.inputs.names[: len(self.inputs) - self.n_conditions]
        unknowns = np.empty((len(x), len(self.inputs)))
        unknowns[:, : len(shared)] = x[:, [self.whole.names.index(name) for name in shared]]
        for part in self.parts:
            for j, column in part.setting.conditions:
                unknowns[:, column] = part.setting.nominal[j]
        return unknowns

    def design(self, n: int, random_state: Any) -> Array:
        """`n` runs (n, q) that follow the inputs' distributions, at each setting in turn."""
        return in_turn(self.settings, self.inputs._at(self.inputs._unit_design(n, random_state)))

    def offsets(self, x: Array) -> Array:
        """How far the runs (N, q) are from each setting: (N, settings)."""
        here, unknowns = _cube.places(self.whole, x), self._at_medians(x)
        moved = (_cube.places(self.whole, each(unknowns)) for each in self.settings)
        return np.column_stack([abs(there - here).max(axis=1, initial=0) for there in moved])

    def owners(self, x: Array) -> Indices:
        """The nearest setting to each run. Of two that it meets, that which sets more."""
        open_inputs = [np.isnan(each.nominal).sum() for each in self.settings]
        return np.asarray((self.offsets(x).clip(SAME) + 1e-9 * np.array(open_inputs)).argmin(axis=1))

    def turns(self, x: Array, n: int) -> list[int]:
        """The settings of `n` runs after `x`: each time that which has had the fewest."""
        is_at_one = (self.offsets(x).min(axis=1) <= SAME) | bool(self.n_conditions)
        counts, turns = np.bincount(self.owners(x)[is_at_one], minlength=len(self.settings)), []
        for _ in range(n):
            turns.append(int(counts.argmin()))
            counts[turns[-1]] += 1
        return turns


class RunsSoFar:
    """The runs x (N, q) and y (N, ...) of a study, against the measurements of its problem."""

    def __init__(self, problem: SimulatedProblem, x: Array, y: Array) -> None:
        self.x, self.told, self.y = x, y, np.where(np.isfinite(y), y, np.nan)
        # Outputs that no run has are masked, as land is in a map of the sea, and no sign of failure.
        masked = np.asarray(np.isnan(flatten_runs(self.y)).all(axis=0))
        parts = (replace(part, measurement=part.measurement.without_cells(masked)) for part in problem.parts)
        self.problem = replace(problem, parts=tuple(parts)) if masked.any() else problem
        self._n_left_out = len(problem.values) - len(self.problem.values)

    def residuals(self, problem: Problem) -> Array:
        """Every run less the values of some experiments, weighted: (N, n). NaN where a run is not finite."""
        outputs = flatten_runs(self.y)
        read = np.hstack([p.measurement.as_recorded(p.measurement.read(outputs)) for p in problem.parts])
        return np.asarray((read - problem.values) * problem.weights)

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """Which runs are finite wherever something was observed."""
        return np.asarray(np.isfinite(self.residuals(self.problem)).all(axis=1))

    @cached_property
    def owners(self) -> Indices:
        return self.problem.owners(self.x)

    @cached_property
    def squares(self) -> Array:
        """Each run's weighted mean square against the experiments at its setting; NaN if it failed."""
        squares, problem = np.full(len(self.x), np.nan), self.problem
        for index, setting in enumerate(problem.settings):
            own = replace(problem, parts=tuple(p for p in problem.parts if setting.is_like(p.setting)))
            rows = self.usable & (self.owners == index)
            squares[rows] = (self.residuals(own)[rows] ** 2).sum(axis=1)
        return squares

    @cached_property
    def best_first(self) -> Indices:
        """The usable runs by how well they match. Each is ranked among those of its own setting."""
        order = np.argsort(self.squares, kind="stable")[: self.usable.sum()]
        ranks = np.empty(len(order))
        for index in range(len(self.problem.settings)):
            own = self.owners[order] == index
            ranks[own] = np.arange(own.sum()) / max(1, own.sum())
        return np.asarray(order[np.argsort(ranks, kind="stable")])

    @cached_property
    def noise_term(self) -> float:
        """What the noise of one value adds to `squares`: as stated, or else as the best run shows."""
        squares, sd = self.squares[self.usable], self.problem.stated_sd
        term = (
            squares.min() / len(self.problem.values)
            if sd is None
            else np.mean((sd * self.problem.weights) ** 2)
        )
        return float(term + 1e-14 * squares.mean() + 1e-300)

    @cached_property
    def remoteness(self) -> Array:
        """How much worse than the best each run matches, over what is usual for the better half."""
        remoteness, d = np.full(len(self.x), np.nan), len(self.problem.inputs._free)
        for index in np.unique(self.owners[self.usable]):
            own = self.best_first[self.owners[self.best_first] == index]
            # A draw of the posterior misses by d terms of the sum more than the best fit does.
            excess = self.squares[own] - self.squares[own[0]] + d * self.noise_term
            remoteness[own] = excess / np.median(excess[: max(2 * d + 2, len(own) // 2)])
        return remoteness

    def first(self, count: int) -> RunsSoFar:
        return RunsSoFar(self.problem, self.x[:count], self.told[:count])

    def likely_to_run(self, x: Array, n_jobs: int | None) -> NDArray[np.bool_]:
        """Of further runs (m, q)."""
        points, runs = (_cube.places(self.problem.whole, each) for each in (x, self.x))
        return _runs.likely_to_run(points, runs, ~self.usable, n_jobs)

    def check_enough(self, least: int, in_words: str) -> None:
        if len(np.unique(self.x[self.usable], axis=0)) < least:
            raise ValueError(
                f"a result needs {in_words} different runs that succeeded, but {self.usable.sum()} did; "
                "add runs"
            )

    def warnings(self, last_error: str | None) -> list[str]:
        found = _runs.failure_warnings(~self.usable, last_error)
        if self._n_left_out:
            found.append(
                f"no run has a finite output at {counted(self._n_left_out, 'observed value')}, so the result "
                "rests on the others; if the simulator should reach them, find out why it does not"
            )
        if unserved := sorted(
            set(range(len(self.problem.settings))) - set(self.owners[self.usable].tolist())
        ):
            index = [part.setting for part in self.problem.parts].index(self.problem.settings[unserved[0]])
            found.append(
                f"no run has succeeded near the settings of experiment {index}, so the emulator guesses "
                "there; add runs, or leave that experiment out"
            )
        return found


def _set_values(whole: Inputs, experiment: Experiment) -> dict[str, float]:
    values = _conditions.nominal(whole, experiment.fixed)
    for name, value in values.items():
        low, high = whole[name]._ends
        if low == high != value:
            raise ValueError(
                f"an experiment sets {name} to another value than its bounds hold it at; give it a range"
            )
    return values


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
