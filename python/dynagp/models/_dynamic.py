"""The model of a simulator that is driven by a series."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp import _core
from dynagp._data._arrays import Array
from dynagp._data._columns import numbered
from dynagp._data._driven_runs import DrivenRuns, driven_runs, forcings_for
from dynagp._data._inputs import Inputs
from dynagp._data._labels import Labels, RunIndex, split_inputs
from dynagp._data._prediction import Prediction
from dynagp._data._schema import Schema
from dynagp._data._series import Clock, Series, series
from dynagp._support import _options
from dynagp._support._control import MEAN, VARIANCE, Progress
from dynagp._support._options import Seed
from dynagp._support._verdict import NO_SKILL
from dynagp.exceptions import warn
from dynagp.metrics import relative_rmse
from dynagp.models._bound import Bound, BoundCore
from dynagp.models._dynamic_novelty import warn_of_forcings, warn_of_outputs
from dynagp.models._dynamic_summary import DynamicReport, describe
from dynagp.models._estimator import Estimator
from dynagp.models._state import Kinded
from dynagp.models._summary import Candidate
from dynagp.pickles import stored


@stored
@dataclass(kw_only=True, eq=False, repr=False)
class DynamicEmulator(Estimator[Any], Kinded):
    """The model for a simulator that is driven by a series, as rain drives a river. It has nothing to tune.

    It predicts for any forcing and any number of steps, and no step depends on a later one. It tries linear
    models, polynomials and networks that step a hidden state, and keeps what runs free best where it is held
    out.

    Parameters
    ----------
    effort : float, default 1
        Trades time for accuracy, from 0.01 to 100.
    inputs : Inputs, optional
        As in `Emulator`.
    check_skill : bool, default True
        Whether `fit` warns if what was held out is predicted no better than by its mean.
    n_jobs, random_state, progress
        See `Model`.

    Attributes
    ----------
    report_ : DynamicReport
        The candidates and the held-out error. `summary` puts it in words.
    forcing_names_ : tuple of str or None
    time_step_ : float or None
        That of the runs, if they had times.
    output_shape_, mask_, output_names_
        As in `Model`, but of one step.
    bounds_, inputs_, design_, n_runs_, dropped_, n_features_in_, feature_names_in_
        As in `Model`.
    levels_, integer_
        As in `Emulator`.

    Examples
    --------
    >>> from scipy.signal import lfilter
    >>> rain = np.random.default_rng(0).exponential(size=(8, 50))
    >>> model = DynamicEmulator().fit(None, lfilter([1], [1, -0.5], rain), rain)
    >>> model.predict(None, [[4.0, 0.0, 0.0]]).round(3)
    array([[4., 2., 1.]])
    """

    effort: float = 1.0
    inputs: Inputs | None = None
    check_skill: bool = True
    n_jobs: int | None = None
    random_state: Seed = 0
    progress: Progress = None

    def fit(self, X: ArrayLike | None, Y: Any, forcing: Any, *, time: Any = None) -> Self:
        """Learn from the runs, and return the model.

        Parameters
        ----------
        X : array of shape (N, q), or None
            The inputs that stay the same through a run, if there are any.
        Y : array of shape (N, T, ...), or a list of arrays (T, ...)
            The outputs after each step. NaN is a gap. In a list, runs may differ in length.
        forcing : array of shape (N, T) or (N, T, k), or a list
            What drives each step. A vector is one record, and so is a table with named columns, whose rows
            are the steps. `Y` then has no axis of runs either.
        time : array of shape (T,), or a list of them, optional
            The times of the steps, evenly spaced; by default the labels of `forcing` or `Y`. With them, a
            later forcing that has another step is resampled or refused.
        """
        return self._learn(driven_runs(X, Y, forcing, time, self.inputs))

    def _learn(self, runs: DrivenRuns) -> Self:
        effort, seed = _options.number(self.effort, "effort"), _options.seed(self.random_state)
        with self._control("fit") as control:
            settings = {"effort": effort, "channels": "auto", "seed": seed}
            core = _core.DynamicEmulator.fit(runs.data, runs.forcing, settings, control)
        whole = runs.data.schema
        schema = replace(whole, output_shape=whole.output_shape[1:], output_labels=runs.clock.labels)
        vars(self).update(_state=(schema, core), _clock=runs.clock)
        if self.check_skill and (error := self.report_.relative_rmse) > NO_SKILL:
            warn(
                f"where it was held out, the model is no better than the mean (relative error {error:.2f}); "
                "check that the forcing belongs to the outputs and that none is left out, or add runs"
            )
        return self

    def _stored_labels(self) -> object:
        return self._clock

    def _with_stored_labels(self, schema: Schema, core: _core.DynamicEmulator) -> Schema:
        # A file that the crate wrote has no clock.
        clock: object = schema.output_labels or Clock()
        if not isinstance(clock, Clock) or len(clock.forcing_names or core.reach) != len(core.reach):
            raise ValueError("the names of the forcings do not match the model's")
        if not math.isfinite(clock.start) or not (clock.step is None or 0 < clock.step < math.inf):
            raise ValueError("the time step is not valid")
        self._clock = clock
        return replace(schema, output_labels=clock.labels)

    def given(self, forcing: Any, *, time: ArrayLike | None = None) -> Bound:
        """The model under one `forcing`, (T,) or (T, k): a `Surrogate` of the inputs alone.

        `calibrate`, `sensitivity`, `propagate`, `derive`, `optimize` and `risk` take it. `time` is as in
        `predict`.
        """
        is_stack = (
            np.ndim(forcing) > 1 and len(forcing) == 1 and np.shape(forcing)[1:] != self._core.reach.shape[:1]
        )
        given = self._forcings(series(forcing, "forcing", time, is_one=not is_stack))
        warn_of_forcings(self._core, given.runs, self._clock.forcing_names)
        return self._bound(
            given.runs[0].reshape(1, -1).copy(), len(given.runs[0]), given.times[0], given.is_dated
        )

    def predict(
        self, X: ArrayLike | None, forcing: Any = None, return_std: bool = False, *, time: Any = None
    ) -> Any:
        """The outputs (M, T, ...) under new forcings, for as many steps as those have.

        Parameters
        ----------
        X : array of shape (M, q), or None
        forcing : array of shape (M, T) or (M, T, k), or a list
            As in `fit`. One forcing serves all rows of `X`, and one row all forcings. A list gives a list,
            and labels give labels. Warns of a forcing that is larger, faster or more lasting than those of
            the runs, and of outputs beyond theirs.
        return_std : bool, default False
            Whether to return the pair of mean and spread.
        time : array of shape (T,), optional
            The times of the forcing; by default its labels. The outputs have the time step of the runs.
        """
        given, predictions = self._predictions(X, forcing, time, VARIANCE if return_std else MEAN)
        parts = [
            [_as_given(getattr(each, name), each, given) for each in predictions]
            for name in ("mean", "std")[: 1 + bool(return_std)]
        ]
        found = [part if given.form == "list" else part[0] for part in parts]
        return tuple(found) if return_std else found[0]

    def predict_dist(self, X: ArrayLike | None, forcing: Any = None, *, time: Any = None) -> Any:
        """The `Prediction` (M, T, ...), whose samples are whole runs; a list of forcings gives a list."""
        given, predictions = self._predictions(X, forcing, time, VARIANCE)
        return predictions if given.form == "list" else predictions[0]

    def score(self, X: ArrayLike | None, Y: Any, forcing: Any) -> float:
        """R² over all steps: 1 is perfect, and 0 no better than the mean of each output."""
        given, predictions = self._predictions(X, forcing, None, MEAN)
        truth, shape = series(Y, "Y", is_one=given.form == "one"), (-1, math.prod(self.output_shape_))
        wanted = [
            run if self._clock.labels is None else self._clock.labels.arrange(run, truth.labels)
            for run in truth.runs
        ]
        steps = (
            np.concatenate([run.reshape(shape) for run in runs])
            for runs in (wanted, [each.mean for each in predictions])
        )
        return 1 - relative_rmse(*steps) ** 2

    def _forcings(self, given: Series) -> Series:
        return forcings_for(given, self._clock, self._core.reach)

    def _predictions(
        self, X: ArrayLike | None, forcing: Any, time: Any, detail: int
    ) -> tuple[Series, list[Prediction]]:
        """One for all the runs, or one for each of a list."""
        schema = self._schema
        if forcing is None:
            raise ValueError(
                "this model is driven by a series, so pass a forcing too; for a method that takes a model, "
                "pass model.given(forcing)"
            )
        if X is None and len(schema.bounds):
            raise ValueError(f"the model was fitted with {len(schema.bounds)} inputs, so pass X too")
        given = self._forcings(series(forcing, "forcing", time))
        x = np.empty((1, 0)) if X is None else schema.targets(X)
        if len(x) != len(given.runs) and 1 not in (len(x), len(given.runs)):
            raise ValueError(
                f"X has {len(x)} rows, but there are {len(given.runs)} forcings; give one for each, or one "
                "for all"
            )
        count = len(x) if len(given.runs) == 1 else len(given.runs)
        x, rows = np.broadcast_to(x, (count, x.shape[1])), np.arange(count) % len(given.runs)
        index = given.index if X is None or np.shape(X)[0] != count else split_inputs(X)[2] or given.index
        predictions = []
        for part in (
            np.split(np.arange(count), count) if given.form == "list" and count else [np.arange(count)]
        ):
            first = int(rows[part][0]) if count else 0
            forcings = np.reshape(
                [given.runs[row] for row in rows[part]], (len(part), given.runs[first].size)
            )
            model = self._bound(None, len(given.runs[first]), given.times[first], given.is_dated)
            predictions.append(prediction := model._predict(np.hstack([x[part], forcings]), detail))
            prediction._labels = model._schema.axes, None if given.form == "list" else index
        if given.runs and not warn_of_forcings(self._core, given.runs, self._clock.forcing_names):
            warn_of_outputs(self._core, [each.mean for each in predictions])
        return given, predictions

    def _bound(
        self, forcing: Array | None, steps: int, time: Array | None = None, is_dated: bool = False
    ) -> Bound:
        """Without a `forcing`, each target's own follows its inputs."""
        schema, core = self._fitted
        mask = None if self.mask_ is None else np.tile(self.mask_.ravel(), steps)
        model = Bound(n_jobs=self.n_jobs, progress=self.progress)
        model._adopt(
            self._clock.over(schema, steps, time, is_dated),
            BoundCore(core, forcing, len(schema.bounds), core.degrees_of_freedom, mask),
        )
        return model

    @property
    def mask_(self) -> NDArray[np.bool_] | None:
        cells = np.arange(math.prod(self.output_shape_)).reshape(self.output_shape_)
        return np.isin(cells, self._core.absent) if self._core.absent else None

    @property
    def forcing_names_(self) -> tuple[str, ...] | None:
        return self._fitted and self._clock.forcing_names

    @property
    def time_step_(self) -> float | None:
        return self._fitted and self._clock.step

    @property
    def report_(self) -> DynamicReport:
        report = self._core.report()
        return DynamicReport(**report | {"candidates": [Candidate(**each) for each in report["candidates"]]})

    def summary(self) -> str:
        """In plain words: what was chosen, how it did where held out, and what forcings it has seen."""
        core = self._core
        names = self.forcing_names_ or [f"w{name[1:]}" for name in numbered(len(core.reach))]
        return describe(self._schema, self.report_, names, core.reach, core.taps, self.time_step_)


def _as_given(values: Array, prediction: Prediction, given: Series) -> Any:
    """Predicted `values` (M, T, ...) in the kind of container that the forcing had."""
    assert prediction._labels is not None
    labels, index = prediction._labels
    is_one = given.form != "stack" and len(values) == 1
    if given.container is None:
        return values[0] if is_one else values
    if is_one and given.container in ("Series", "DataFrame") and values.ndim <= 3:
        import pandas as pd

        steps = pd.Index(
            np.arange(values.shape[1]) if labels.ticks[0] is None else labels.ticks[0], name="time"
        )
        step = Labels("DataFrame", labels.dims[1:], labels.ticks[1:], labels.name)
        if step.dims and step.ticks[0] is None:
            step = replace(step, ticks=(np.arange(values.shape[2]),))
        return step.to_pandas(values[0], RunIndex("time", steps))
    if labels.container == "DataFrame" and labels.ticks[0] is None:
        labels = replace(labels, ticks=(np.arange(values.shape[1]),))
    if labels.container == "DataFrame" and given.container in ("DataArray", "Dataset"):
        labels = replace(labels, container="DataArray")
    attached = labels.attach(values, index or RunIndex(None, None))
    return attached.isel({labels.axis_names(index and index.dim)[0]: 0}, drop=True) if is_one else attached
