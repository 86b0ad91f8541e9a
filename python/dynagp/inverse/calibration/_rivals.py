"""The two models of a sequential calibration, and their record on runs that they had not seen.

An emulator of whole runs sees far, also where peaks and fronts move. A `Neighbourhood` is exact near the best
runs. Each is a function of the runs and of where their batches began, so a study that is resumed goes on
alike.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.special import chdtri

from dynagp._data._arrays import Array, Indices
from dynagp._data._fill_values import unscreened
from dynagp._data._surrogate import Surrogate
from dynagp._data._variables import Real
from dynagp._support._control import MEAN
from dynagp.exceptions import DynagpWarning
from dynagp.inverse._simulated import RunsSoFar
from dynagp.inverse.calibration._neighbourhood import Neighbourhood
from dynagp.models._emulator import Emulator

Key = TypeVar("Key")
Model = TypeVar("Model")

# `Emulator` needs so many runs at different inputs.
FEWEST_RUNS = 5
# The emulator is fitted anew once the runs have grown by this factor, and only takes them in until then.
_GROWTH, _EFFORT = 1.5, 0.5
# A misfit is more than the noise explains if the noise leaves it with this chance.
_UNEXPLAINED = 1e-3


class Rivals:
    def __init__(self, seed: int, n_jobs: int | None) -> None:
        self._seed, self._n_jobs = seed, n_jobs
        # By their numbers of runs. Runs are only ever added, so these stay right.
        self._near: dict[int, Neighbourhood] = {}
        self._stages: dict[int, Emulator] = {}
        self._whole: dict[tuple[int, int], Emulator] = {}

    def near(self, runs: RunsSoFar) -> Neighbourhood:
        return _kept(self._near, len(runs.x), lambda: Neighbourhood(runs))

    def whole(self, runs: RunsSoFar, starts: Sequence[int]) -> Emulator:
        """`starts` are the numbers of runs from which batches were chosen."""
        stage = 0
        for count in [*(start for start in starts if start < len(runs.x)), len(runs.x)]:
            stage = count if count >= _GROWTH * stage and _can_fit(runs.first(count)) else stage
        with unscreened(), warnings.catch_warnings():
            warnings.simplefilter("ignore", DynagpWarning)
            model = _kept(self._stages, stage, lambda: self._fitted(runs.first(stage)))
            if not len(rows := stage + np.flatnonzero(runs.usable[stage:])):
                return model
            x, y = runs.problem.whole._frame(runs.x[rows]), runs.y[rows]
            return _kept(self._whole, (stage, len(runs.x)), lambda: copy.copy(model).add_runs(x, y))

    def _fitted(self, runs: RunsSoFar) -> Emulator:
        whole, measurement = runs.problem.whole, runs.problem.parts[0].measurement
        # Runs that a user brings may lie beyond the bounds.
        variables = {
            name: Real(min(each.low, column.min()), max(each.high, column.max()), log=each.log)
            if isinstance(each, Real) and not each.periodic
            else each
            for name, each, column in zip(whole, whole._uniform._variables, runs.x.T, strict=True)
        }
        inputs = type(whole)(variables)
        model = Emulator(
            inputs=inputs,
            effort=_EFFORT,
            missing="keep",
            n_jobs=self._n_jobs,
            random_state=self._seed,
            progress=False,
        )
        time = measurement.grid if measurement.has_time else None
        x, y = runs.x[runs.usable], runs.y[runs.usable]
        return model.fit(inputs._frame(x), y, time=time, time_axis=measurement.time_axis)

    def last_batch(self, runs: RunsSoFar, starts: Sequence[int]) -> tuple[RunsSoFar, Indices] | None:
        """The runs before the last batch, and the rows of that batch. None if there are too few for a test.

        A batch counts as long enough with a run for each unknown and one more.
        """
        latest = len(runs.x) - min(len(runs.problem.inputs._free) + 1, len(runs.x) // 4)
        start = max((start for start in starts if start <= latest), default=latest)
        before, rows = runs.first(start), start + np.flatnonzero(runs.usable[start:])
        return (before, rows) if len(rows) and _can_fit(before) else None

    def trusts_near(self, runs: RunsSoFar, starts: Sequence[int]) -> bool:
        """Whether the neighbourhood beat the emulator at the better half of the last batch."""
        if (last := self.last_batch(runs, starts)) is None:
            return False
        before, rows = last
        rows = rows[np.argsort(runs.remoteness[rows], kind="stable")[: (len(rows) + 1) // 2]]
        sizes = (
            np.log(((errors(model, runs, rows) * runs.problem.weights) ** 2).sum(axis=1) + 1e-300).sum()
            for model in (self.near(before), self.whole(before, starts))
        )
        return bool(next(sizes) <= next(sizes))


def _kept(models: dict[Key, Model], key: Key, fit: Callable[[], Model]) -> Model:
    """Only the last few are ever asked for again."""
    if key not in models:
        models[key] = fit()
    if len(models) > 3:
        del models[next(other for other in models if other != key)]
    return models[key]


def errors(model: Surrogate, runs: RunsSoFar, rows: Indices) -> Array:
    """The model less the runs at these `rows`, as the gauges of all experiments record them: (m, n)."""
    measurements, outputs = (
        [part.measurement for part in runs.problem.parts],
        runs.y[rows].reshape(len(rows), -1),
    )
    return np.hstack(
        [
            each.as_recorded(each.moments(model, runs.x[rows], MEAN)[0])
            - each.as_recorded(each.read(outputs))
            for each in measurements
        ]
    )


def is_explained(runs: RunsSoFar) -> bool:
    """Whether at each setting a run matches within the noise: as stated, or else the residuals' jitter."""
    problem, d = runs.problem, len(runs.problem.inputs._free)
    for part in problem.parts:
        own = runs.best_first[runs.owners[runs.best_first] == problem.index_of(part.setting)]
        measurement = part.measurement
        if not len(own):
            return False
        residuals = measurement.unmet(measurement.values - measurement.read(runs.y[own[0]].ravel()))
        if (sd := part.stated_sd) is None:
            steps = np.concatenate([np.diff(residuals[seen]) for seen in measurement.curves()])
            sd = np.sqrt(steps @ steps / max(2 * len(steps), 1))
        if ((residuals / (sd + 1e-150)) ** 2).sum() > chdtri(len(residuals) + d, _UNEXPLAINED):
            return False
    return True


def _can_fit(runs: RunsSoFar) -> bool:
    return len(np.unique(runs.x[runs.usable], axis=0)) >= FEWEST_RUNS
