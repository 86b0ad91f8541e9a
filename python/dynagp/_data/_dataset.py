"""The runs that a model is fitted to, from whatever the user passed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._arrays import Array, Indices, as_floats, nonfinite_rows
from dynagp._data._columns import Chosen, Kinds, find_kinds, is_missing, numbered, table
from dynagp._data._compression import Compression, Power
from dynagp._data._fill_values import screen, screen_runs, unscreened
from dynagp._data._given import as_inputs
from dynagp._data._inputs import Inputs
from dynagp._data._labels import split_inputs, split_outputs
from dynagp._data._mask import Cells, Mask, find_streaming, masked_cells
from dynagp._data._rows import Rows
from dynagp._data._schema import Schema
from dynagp._data._streaming import Compressor, without_gaps
from dynagp._data._time import checked_grid
from dynagp._data._variables import Category
from dynagp._support import _options
from dynagp._support._text import listing
from dynagp.exceptions import warn

MISSING = ("raise", "drop", "keep")
# A value on record may pass its declared end by this share of it, as one in single precision does.
_ROUNDED = 1e-6


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked runs, and all that is known about them. The core reads these fields by name."""

    schema: Schema
    x: Array  # (N, q)
    y: Array  # (N, L) or, with a compression, its scores
    failed: Array  # (any, q): the inputs of the runs that were left out for their outputs
    compression: Compression | None = None
    mask: Mask | None = None  # what the compression left out; otherwise the core finds it
    has_gaps: bool = False
    noise_sd: list[float] = field(default_factory=list)  # for each run, if it is known
    fidelity: list[int] = field(default_factory=list)
    output_bounds: tuple[Array, Array] | None = None  # each (L,)
    power: Power | None = None  # in front of the compression
    constants: list[float] = field(default_factory=list)  # for added runs: the least of each input before
    nodes: tuple[int, Array] | None = None  # the axis of a run that lies on a mesh, and a row for each place

    @property
    def categories(self) -> list[int]:
        return self.schema.space._categories

    @property
    def category_codes(self) -> list[tuple[int, list[float]]]:
        """Declared levels may be more than the runs show."""
        named = enumerate(self.schema.space._variables)
        return [(j, each._codes.tolist()) for j, each in named if isinstance(each, Category)]

    @property
    def log_inputs(self) -> list[int]:
        return self.schema.space._logarithmic

    @property
    def periodic_inputs(self) -> list[tuple[int, float, float]]:
        space = self.schema.space
        return [(j, *space[j]._ends) for j in space._periodic]


class Declared(NamedTuple):
    """What the user says of the inputs, to a model that knows kinds of them."""

    categorical: Chosen = None
    integer: Chosen = None
    inputs: Inputs | None = None


class Earlier(NamedTuple):
    """What a model knows of the runs before these."""

    usual: Array  # outputs (m, L), beside which a fill value would stand out
    mask: Cells | None


def training_runs(
    X: ArrayLike,
    Y: ArrayLike,
    time: ArrayLike | None,
    missing: str,
    compressor: Compressor | None = None,
    earlier: Earlier | None = None,
    declared: Declared | None = None,
) -> Dataset:
    """Check the runs. A caller that keeps the schema settles its time axis with `Schema.with_time_axis`."""
    _options.choice(missing, "missing", MISSING)
    if Y is None:
        raise ValueError("fit requires y to be passed, but the target y is None; pass the outputs as Y")
    outputs, labels = split_outputs(Y, split_inputs(X)[2])
    x, names, kinds, space = training_inputs(X, declared)
    rows = Rows(outputs, "Y")
    _check_shapes(x.shape, rows.shape)
    shape, unusable = rows.shape[1:], nonfinite_rows(x)
    grid = checked_grid(labels.time() if time is None and labels else time, shape)
    y, dropped, compression, mask, power = _outputs(x, rows, grid, missing, compressor, earlier)
    failed = x[np.setdiff1d(dropped, unusable)]
    x = np.delete(x, dropped, axis=0) if len(dropped) else x
    if space is not None and space._is_declared:
        _check_levels_are_run(space, x)
    schema = Schema(names, input_ranges(x, kinds), shape, grid, rows.shape[0], dropped, labels)
    schema = replace(schema, kinds=kinds, declared=space, is_masked_array=isinstance(Y, np.ma.MaskedArray))
    return Dataset(schema, x, y, failed, compression, mask, has_gaps=missing == "keep", power=power)


def training_inputs(
    X: ArrayLike, declared: Declared | None
) -> tuple[Array, tuple[str, ...] | None, Kinds, Inputs | None]:
    """The inputs (N, q) as floats, with their names and kinds, and as they were declared."""
    inputs, names, _ = split_inputs(X)
    if declared is None or declared.inputs is None:
        x, kinds = _inputs(inputs, X, names, declared)
        return x, names, kinds, None
    space, x = _declared_inputs(declared.inputs, table(inputs), names)
    return x, None if space.names == numbered(len(space)) else space.names, space._kinds, space


def more_runs(before: Schema, X: ArrayLike, Y: ArrayLike, missing: str, earlier: Earlier) -> Dataset:
    """Runs that follow those already seen. The schema is that of both together."""
    x, y = before.inputs(X), before.outputs(Y, split_inputs(X)[2])
    if y.ndim and y.shape[1:] != before.output_shape and len(y) == len(x):
        raise ValueError(f"each run of Y has shape {y.shape[1:]}, but {before.output_shape} was fitted")
    before.space._check_kinds(x, "add it to the Category, and fit again on all the runs")
    x = x if before.declared is None else _as_declared(before.declared, x)
    data = training_runs(x, y, None, missing, earlier=earlier)
    added = data.schema
    low, high = np.minimum(before.bounds, added.bounds)[:, 0], np.maximum(before.bounds, added.bounds)[:, 1]
    dropped = np.concatenate([before.dropped, before.n_rows + added.dropped])
    grown = replace(
        before, bounds=np.column_stack([low, high]), n_rows=before.n_rows + added.n_rows, dropped=dropped
    )
    return replace(data, schema=grown, constants=before.bounds[:, 0].tolist())


def with_new_levels(schema: Schema, X: ArrayLike) -> Schema:
    """`schema` with any levels of its categories that `X` adds, unless the levels were declared."""
    if schema.declared is not None or not schema.levels:
        return schema
    values, names, _ = split_inputs(X)
    kinds = list(schema.kinds)
    for j, column in enumerate(schema.in_order(table(values), names).T):
        if isinstance(each := schema.space._variables[j], Category):
            given = dict.fromkeys(value for value in column.tolist() if not is_missing(value))
            if each._has_words:
                # New words come last, so that the old ones keep their codes.
                new = [word for word in given if isinstance(word, str) and word not in each.levels]
                kinds[j] = (*each.levels, *sorted(new))
            else:
                codes = as_floats(list(given), "X")
                kinds[j] = tuple(np.union1d(each.levels, codes[np.isfinite(codes)]).tolist())
    return replace(schema, kinds=tuple(kinds))


def joined_runs(
    more: Dataset, earlier: Array, expand: Callable[[Array], Array], compressor: Compressor
) -> Dataset:
    """`more`, which has the inputs of all the runs, with the outputs `expand(earlier)` before its own."""
    rows = Rows(_Joined(earlier, expand, more.y, more.schema.output_shape), "Y")
    with unscreened():
        y, _, compression, mask, power = _outputs(more.x, rows, more.schema.time, "keep", compressor, None)
    return replace(more, y=y, compression=compression, mask=mask, power=power, has_gaps=True)


class _Joined:
    """Earlier runs and then more, as an array that is read in slices: compressed runs are never all whole."""

    dtype, chunks = np.dtype(float), (1,)

    def __init__(
        self, earlier: Array, expand: Callable[[Array], Array], more: Array, shape: tuple[int, ...]
    ) -> None:
        self._earlier, self._expand, self._more = earlier, expand, more
        self.shape = (len(earlier) + len(more), *shape)

    def __getitem__(self, rows: slice) -> Array:
        start, stop = (max(0, end - len(self._earlier)) for end in rows.indices(self.shape[0])[:2])
        return np.vstack([self._expand(self._earlier[rows]), self._more[start:stop]])


def inputs_of(X: ArrayLike) -> Inputs:
    """The inputs as a design shows them."""
    values, names, _ = split_inputs(X)
    x, kinds = _inputs(values, X, names, Declared())
    box = input_ranges(np.delete(x, nonfinite_rows(x), axis=0), kinds)
    return Inputs._of_kinds(names or numbered(len(box)), box, kinds)


def optional_inputs(X: ArrayLike | None, n_runs: int, declared: Inputs | None) -> tuple[Array, Schema]:
    """For a model that may have none. The schema lacks the bounds and the outputs."""
    if declared is not None and (X is None or not isinstance(declared, Inputs)):
        raise TypeError(
            "inputs must be a dynagp.Inputs that describes the columns of X; wrap it in one, or leave it out"
        )
    kinds: Kinds
    if X is None or np.shape(X)[1:] == (0,):
        x, names, kinds, space = np.empty((n_runs, 0)), None, (), None
    else:
        x, names, kinds, space = training_inputs(X, Declared(inputs=declared))
    if x.ndim != 2:
        raise ValueError(
            f"X has shape {x.shape}, but must be (N, q); what changes within a run belongs in the forcing or "
            "the mesh"
        )
    if len(bad := nonfinite_rows(x)):
        raise ValueError(f"X holds NaN or infinity in rows {listing(bad)}; remove those runs")
    return x, Schema(names, np.empty((0, 2)), (), n_rows=len(x), kinds=kinds, declared=space)


def input_ranges(x: Array, kinds: Kinds) -> Array:
    bounds = np.column_stack([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    for j, kind in enumerate(kinds):
        if isinstance(kind, tuple) and kind:
            bounds[j] = Category(kind)._ends
    return bounds


def _inputs(
    inputs: Any, X: Any, names: tuple[str, ...] | None, declared: Declared | None
) -> tuple[Array, Kinds]:
    values = table(inputs)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size or values.dtype.kind not in "fiubO":
        return as_floats(values, "X"), ()
    if declared is None:
        if values.dtype.kind == "O" and (word := next((v for v in values.flat if isinstance(v, str)), None)):
            raise ValueError(
                f"X holds text, such as {word!r}; use Emulator, which takes words as categories, or drop "
                "that column or convert it to numbers"
            )
        return as_floats(values, "X"), ()
    labels = names or numbered(values.shape[1])
    kinds = find_kinds(values, X, labels, declared.categorical, declared.integer)
    x = _encoded(values, labels, kinds)
    if kinds and 0 < len(unusable := nonfinite_rows(x)) < len(x):
        # A level that only those rows have is never learnt.
        usable = np.delete(values, unusable, axis=0)
        kinds = find_kinds(usable, X, labels, declared.categorical, declared.integer)
        x = _encoded(values, labels, kinds)
    return x, kinds


def _encoded(values: NDArray[Any], names: tuple[str, ...], kinds: Kinds) -> Array:
    """A word that is not among the `kinds` becomes NaN."""
    if not kinds:
        return as_floats(values, "X")
    words = (Category(kind) if isinstance(kind, tuple) and kind else 0 for kind in kinds)
    return Inputs._inferred(names, words)._encode(values, lenient=True)


def _declared_inputs(
    space: Inputs, values: NDArray[Any], names: tuple[str, ...] | None
) -> tuple[Inputs, Array]:
    """The inputs, which take the columns' `names` if they have none, and the runs (N, q) in their order."""
    values = values[:, None] if values.ndim == 1 else values
    if names and space.names == numbered(len(names)) and not set(names) & set(space.names):
        space = as_inputs(space, names)
    if names:
        if absent := [name for name in space.names if name not in names]:
            raise ValueError(f"X lacks the columns {listing(absent)} of inputs; it has {listing(names)}")
        if extra := [name for name in names if name not in space.names]:
            warn(f"the columns {listing(extra)} of X are not in inputs, and were left out")
        values = values[:, [names.index(name) for name in space.names]]
    if values.ndim != 2 or values.shape[1] != len(space):
        raise ValueError(f"X has shape {values.shape}, but needs a column for each of {listing(space.names)}")
    x = space._encode(values)
    space._check_kinds(x, "add it to the Category")
    return space, _as_declared(space, x)


def _check_levels_are_run(space: Inputs, x: Array) -> None:
    for name, each, column in zip(space.names, space._variables, x.T, strict=True):
        if (
            isinstance(each, Category)
            and (unseen := ~np.isin(each._codes, column) & (each._shares > 0)).any()
        ):
            levels = listing(np.array(each.levels, object)[unseen])
            warn(f"no finished run has {name} = {levels}, so predictions there are guesses; add such runs")


def _as_declared(space: Inputs, x: Array) -> Array:
    """The runs with their periodic inputs wrapped. Those outside the space still teach the model."""
    space._check_positive(x)
    x = space._wrapped(x)
    if not space._is_declared:
        return x
    faults = {f"break the constraint {text!r}": rows for text, rows in space._broken(x).items()}
    for name, each, column in zip(space.names, space._variables, x.T, strict=True):
        if isinstance(each, Category):
            continue
        low, high = each.low - _ROUNDED * abs(each.low), each.high + _ROUNDED * abs(each.high)
        faults[f"have {name} outside {each.low:g} to {each.high:g}"] = (column < low) | (column > high)
    for fault, rows in faults.items():
        if rows.any():
            warn(
                f"the runs in rows {listing(np.flatnonzero(rows))} {fault}; they are used, but suggestions "
                "and results keep to inputs, so check it and the units"
            )
    return x


class _Outputs(NamedTuple):
    y: Array
    dropped: Indices
    compression: Compression | None = None
    mask: Mask | None = None
    power: Power | None = None


def _outputs(
    x: Array,
    rows: Rows,
    grid: Array | None,
    missing: str,
    compressor: Compressor | None,
    earlier: Earlier | None,
) -> _Outputs:
    if compressor is None or not compressor.applies(rows):
        return _in_memory(rows, nonfinite_rows(x), missing, earlier)
    mask = find_streaming(rows, compressor.control)
    rows = rows if mask is None else rows.only(mask.kept)
    survey = compressor.survey(rows, nonfinite_rows(x), missing == "keep")
    dropped = _droppable(survey.failed, rows.shape[0], missing, False)
    screen(survey.extremes)
    compression, power, scores = compressor.run(rows, survey, x, grid)
    return _Outputs(scores, dropped, compression, mask, power)


def _in_memory(rows: Rows, unusable: Indices, missing: str, earlier: Earlier | None) -> _Outputs:
    y = rows.read()
    masked = masked_cells(y) if earlier is None else earlier.mask
    kept = slice(None) if masked is None or not masked.any() else np.flatnonzero(~masked.ravel())
    own = y[:, kept]
    lacking = nonfinite_rows(own)
    failed = lacking[~np.isfinite(own[lacking]).any(axis=1)] if missing == "keep" else lacking
    dropped = _droppable(np.union1d(unusable, failed), len(y), missing, earlier is not None)
    if len(dropped):
        y, own = np.delete(y, dropped, axis=0), np.delete(own, dropped, axis=0)
    if len(own):
        usual = None if earlier is None else earlier.usual[:, kept]
        if len(failed) < len(lacking):
            usual = None if usual is None else usual[:, np.isfinite(own).any(axis=0)]
            own = without_gaps(own)
        screen_runs(np.delete(np.arange(rows.shape[0]), dropped), own, usual)
    return _Outputs(y, dropped)


def _droppable(failed: Indices, n_rows: int, missing: str, are_added: bool) -> Indices:
    """The rows of failed runs, if they may be dropped."""
    if len(failed):
        where = f"{len(failed)} of {n_rows} runs hold NaN or infinity in X or Y (rows {listing(failed)})"
        if len(failed) == n_rows and not (are_added and missing != "raise"):
            raise ValueError(
                f"{where}, so none is left; remove the inputs that are always missing, or use "
                "Emulator(missing='keep') for runs that each lack some outputs"
            )
        if missing == "raise":
            raise ValueError(
                f"{where}; pass missing='drop' to the model to leave them out, or missing='keep' to an "
                "Emulator to use the values that they have"
            )
        if missing == "drop":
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
    return _of_kept_runs(levels, rows, dropped)


def fidelity_levels(fidelity: ArrayLike | None, rows: int, dropped: ArrayLike) -> list[int]:
    """The level of each run that was kept; empty if there are no levels."""
    if fidelity is None:
        return []
    levels = as_floats(fidelity, "fidelity")
    # Beyond 2⁵³ a float no longer tells one whole number from the next.
    is_whole = (abs(levels) < 2**53) & (levels == levels.round())
    if levels.shape not in ((), (rows,)) or not is_whole.all():
        raise ValueError(f"fidelity must be a whole number for each of the {rows} runs; higher is finer")
    return _of_kept_runs(levels.astype(np.int64), rows, dropped)


def _of_kept_runs(values: ArrayLike, rows: int, dropped: ArrayLike) -> list[Any]:
    return list(np.delete(np.broadcast_to(values, rows), np.asarray(dropped, np.intp)).tolist())
