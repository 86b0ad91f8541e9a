"""The runs that a model is fitted to, from whatever the user passed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, Indices, as_floats, nonfinite_rows
from dynagp._data._compression import Compression
from dynagp._data._fill_values import screen, screen_runs
from dynagp._data._labels import split_inputs, split_outputs
from dynagp._data._rows import Rows
from dynagp._data._schema import Schema
from dynagp._data._streaming import Compressor
from dynagp._data._time import checked_grid
from dynagp._support import _options
from dynagp._support._text import listing
from dynagp.exceptions import warn

MISSING = ("raise", "drop")


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked runs, and all that is known about them. The core reads these fields by name."""

    schema: Schema
    x: Array  # (N, q)
    y: Array  # (N, L) or, with a compression, its scores
    compression: Compression | None = None
    noise_sd: list[float] = field(default_factory=list)  # for each run, if it is known
    output_bounds: tuple[Array, Array] | None = None  # each (L,)


def training_runs(
    X: ArrayLike,
    Y: ArrayLike,
    time: ArrayLike | None,
    missing: str,
    compressor: Compressor | None = None,
    usual: Array | None = None,
) -> Dataset:
    """Check the runs. A caller that keeps the schema settles its time axis with `Schema.with_time_axis`.

    `usual` are outputs (m, L) of earlier runs, beside which a fill value in these would stand out.
    """
    _options.choice(missing, "missing", MISSING)
    if Y is None:
        raise ValueError("fit requires y to be passed, but the target y is None; pass the outputs as Y")
    inputs, names, index = split_inputs(X)
    outputs, labels = split_outputs(Y, index)
    x, rows = as_floats(inputs, "X"), Rows(outputs, "Y")
    if x.ndim == 1:
        x = x[:, None]
    _check_shapes(x.shape, rows.shape)
    shape, compression = rows.shape[1:], None
    grid = checked_grid(labels.time() if time is None and labels else time, shape)
    if compressor is not None and compressor.applies(rows):
        survey = compressor.survey(rows, nonfinite_rows(x))
        dropped = _allowed(survey.failed, len(x), missing)
        screen(survey.extremes)
        compression, y = compressor.run(rows, survey)
    else:
        y = rows.read()
        dropped = _allowed(np.union1d(nonfinite_rows(x), nonfinite_rows(y)), len(x), missing)
        y = np.delete(y, dropped, axis=0) if len(dropped) else y
        is_alike = usual is not None and usual.shape[1] == y.shape[1]
        screen_runs(np.delete(np.arange(len(x)), dropped), y, usual if is_alike else None)
    x = np.delete(x, dropped, axis=0) if len(dropped) else x
    bounds = np.column_stack([x.min(axis=0), x.max(axis=0)])
    return Dataset(Schema(names, bounds, shape, grid, rows.shape[0], dropped, labels), x, y, compression)


def more_runs(before: Schema, X: ArrayLike, Y: ArrayLike, missing: str, usual: Array) -> Dataset:
    """Runs that follow those already seen. The schema is that of both together."""
    data = training_runs(before.inputs(X), before.outputs(Y, split_inputs(X)[2]), None, missing, usual=usual)
    added = data.schema
    if added.output_shape != before.output_shape:
        raise ValueError(
            f"each run of Y has shape {added.output_shape}, but {before.output_shape} was fitted"
        )
    both = np.hstack([before.bounds, added.bounds])
    bounds = np.column_stack([both.min(axis=1), both.max(axis=1)])
    dropped = np.concatenate([before.dropped, before.n_rows + added.dropped])
    grown = replace(before, bounds=bounds, n_rows=before.n_rows + added.n_rows, dropped=dropped)
    return replace(data, schema=grown)


def _allowed(failed: Indices, n_rows: int, missing: str) -> Indices:
    """The rows of failed runs, if they may be dropped."""
    if len(failed):
        where = f"{len(failed)} of {n_rows} runs hold NaN or infinity in X or Y (rows {listing(failed)})"
        if len(failed) == n_rows:
            raise ValueError(
                f"{where}, so none is left; remove the inputs or outputs that are always missing"
            )
        if missing == "raise":
            raise ValueError(f"{where}; pass missing='drop' to the model to leave them out")
        warn(f"{where} and were dropped")
    return failed


def _check_shapes(x: tuple[int, ...], y: tuple[int, ...]) -> None:
    if len(x) != 2 or not y:
        raise ValueError(f"X has shape {x} and Y {y}, but they must be (N, q) and (N, ...)")
    if x[0] != y[0]:
        if len(y) > 1 and y[-1] == x[0]:
            hint = "transpose Y: pass Y.T"
        elif x[1] == y[0]:
            hint = "transpose X: pass X.T"
        else:
            hint = "give both the same number of rows"
        raise ValueError(f"X has shape {x} and Y has shape {y}; runs are rows, so {hint}")
    if x[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={x}) while a minimum of 1 is required; give it an input")
    if 0 in x + y:
        raise ValueError(f"X has shape {x} and Y {y}; a model needs at least 2 runs, 1 input and 1 output")


def noise_levels(noise_sd: ArrayLike | None, rows: int, dropped: ArrayLike) -> list[float]:
    """The known noise of each run that was kept; empty if it is not known."""
    if noise_sd is None:
        return []
    levels = as_floats(noise_sd, "noise_sd")
    if levels.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"noise_sd has shape {levels.shape}; give one number, or one for each of the {rows} runs"
        )
    kept: list[float] = np.delete(np.broadcast_to(levels, rows), np.asarray(dropped, np.intp)).tolist()
    return kept
