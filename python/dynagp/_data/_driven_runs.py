"""Driven runs as the core takes them, and new forcings checked against those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, flatten_runs
from dynagp._data._dataset import Dataset, input_ranges, optional_inputs
from dynagp._data._inputs import Inputs
from dynagp._data._series import Clock, Series, checked_forcing, on_steps, series, step_of
from dynagp._support._text import listing
from dynagp.exceptions import warn


@dataclass(frozen=True, eq=False)
class DrivenRuns:
    """Runs of one length: a shorter one ends in gaps, and its forcing stays at its last value."""

    data: Dataset  # whose runs have the shape (T, ...)
    forcing: Array  # (N, T, k)
    clock: Clock


def driven_runs(X: ArrayLike | None, Y: Any, forcing: Any, time: Any, declared: Inputs | None) -> DrivenRuns:
    given = series(forcing, "forcing", time)
    outputs = series(Y, "Y", is_one=given.form == "one" and np.shape(Y)[:1] != (1,))
    x, schema = optional_inputs(X, len(outputs.runs), declared)
    forcings = given.runs * len(x) if len(given.runs) == 1 else given.runs
    if not len(x) == len(outputs.runs) == len(forcings):
        raise ValueError(
            f"there are {len(x)} rows of X, {len(outputs.runs)} runs in Y and {len(forcings)} forcings; runs "
            "go along the first axis and steps along the second, so write one record as Y[None] and "
            "forcing[None]"
        )
    longest, shape = max(map(len, outputs.runs)), outputs.runs[0].shape[1:]
    y, padded = np.full((len(x), longest, *shape), np.nan), np.zeros((len(x), longest, forcings[0][0].size))
    for run, (own, values) in enumerate(zip(forcings, outputs.runs, strict=True)):
        if len(own) != len(values):
            raise ValueError(
                f"run {run} has {len(values)} steps in Y, but {len(own)} in the forcing; give both a row for "
                "each step, with steps along the second axis, and NaN in Y where nothing was recorded"
            )
        y[run, : len(own)] = np.where(np.isfinite(values), values, np.nan)
        # What drove a run after its last value does not matter.
        if len(steps := np.flatnonzero(np.isfinite(flatten_runs(values)).any(axis=1))):
            used = checked_forcing(own[: steps[-1] + 1], run)
            padded[run] = np.pad(used, ((0, longest - len(used)), (0, 0)), "edge")
    dropped = np.flatnonzero(np.isnan(flatten_runs(y)).all(axis=1))
    if len(dropped) == len(x):
        raise ValueError("Y holds no finite value; check the runs")
    if len(dropped):
        warn(
            f"{len(dropped)} of {len(x)} runs have no value at all (rows {listing(dropped)}), and were left "
            "out"
        )
        x, y, padded = (np.delete(each, dropped, axis=0) for each in (x, y, padded))
    schema = replace(schema, bounds=input_ranges(x, schema.kinds), output_shape=y.shape[1:], dropped=dropped)
    return DrivenRuns(
        Dataset(schema, x, flatten_runs(y), x[:0], has_gaps=True), padded, _clock(given, outputs)
    )


def _clock(given: Series, outputs: Series) -> Clock:
    timed = given if given.times[0] is not None else outputs
    times = [time for time in timed.times if time is not None and len(time) > 1]
    found = [step_of(time) for time in {id(time): time for time in times}.values()]
    steps = [step for step in found if step is not None]
    if len(steps) < len(found) or (steps and np.ptp(steps) > 1e-3 * steps[0]):
        raise ValueError(
            "the runs do not all have one even time step; put the forcing and the outputs on such a grid, "
            "with NaN in Y where nothing was recorded"
        )
    for ours, theirs in zip(given.times, outputs.times, strict=False):
        if not steps or ours is None or theirs is None or given.is_dated != outputs.is_dated:
            continue
        # Outputs may be labelled by the end of the step that a forcing is labelled by the start of.
        if abs(ours - theirs).max() > 1.01 * steps[0]:
            raise ValueError("the forcing and Y are labelled with different times; line them up")
    start, step = (float(times[0][0]), steps[0]) if steps else (0.0, None)
    return Clock(given.names, start, step, timed.is_dated, outputs.labels)


def forcings_for(given: Series, clock: Clock, reach: Array) -> Series:
    """New forcings as (T, k) each, in the order and at the time step of the runs.

    `reach` has the least and the greatest value of each forcing in those, and its largest change in a step.
    """
    order: Any = slice(None)
    if clock.forcing_names and given.names and (len(reach) > 1 or len(given.names) > 1):
        if absent := [name for name in clock.forcing_names if name not in given.names]:
            raise ValueError(f"the forcing lacks {listing(absent)}; it has {listing(given.names)}")
        order = [given.names.index(name) for name in clock.forcing_names]
    # A sixth of a range is about a standard deviation.
    runs, times, sizes = [], [], np.where(reach[:, 2] > 0, reach[:, 1] - reach[:, 0], np.inf) / 6
    for run, (values, time) in enumerate(zip(given.runs, given.times, strict=True)):
        values = checked_forcing(
            values[:, order] if values.ndim == 2 else values, None if len(given.runs) == 1 else run
        )
        if values.shape[1] != len(reach):
            raise ValueError(
                f"a step has {values.shape[1]} forcings, but the model was fitted on {len(reach)}; pass them "
                f"with the shape (runs, steps, {len(reach)}), or to given with (steps, {len(reach)})"
            )
        if time is not None and clock.step is not None and given.is_dated == clock.is_dated:
            values, time = on_steps(values, time, clock.step, sizes)
        runs.append(np.ascontiguousarray(values))
        times.append(time)
    return replace(given, runs=runs, times=times)
