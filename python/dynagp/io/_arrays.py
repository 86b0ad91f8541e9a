"""Files that hold arrays by name: choose one, and make it a `Table`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dynagp._data._arrays import as_floats, flatten_runs
from dynagp._support._text import listing
from dynagp.io._cells import key
from dynagp.io._file import File, check_size, log, refuse, split_part
from dynagp.io._table import Table

# What a file is read for, and the arrays that are then taken from it unless the user names one.
_OUTPUTS = ("y", "outputs", "output", "results", "yout")
USUAL_NAMES = {
    "inputs": ("x", "inputs", "design", "parameters", "params"),
    "outputs": _OUTPUTS,
    "run": _OUTPUTS,
    "observed": ("observed", "observations", "obs", "measured", "y"),
    "time": ("t", "time", "times", "tout"),
}

# The shape that each array declares, and a function that reads one by name.
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]
Fetch: TypeAlias = Callable[[str], Any]


def from_arrays(file: File, shapes: Shapes, fetch: Fetch, part: str | None, role: str) -> Table:
    """One of the arrays, with the array of its times if there is one."""
    is_timed = role not in ("inputs", "time") and file.time_column is not False
    clocks = usual(shapes, "time") if is_timed else []
    if is_timed and file.time_column in shapes:
        clocks, file = [str(file.time_column)], replace(file, time_column=None)
    if part is None and file.columns in list(shapes):
        part, file = str(file.columns), replace(file, columns=None)
    others = {name: shape for name, shape in shapes.items() if name not in clocks}
    name = choose(file, shapes if part else others or shapes, part, role)
    check_size(file, shapes[name])
    array = fetch(name)
    if isinstance(array, pd.DataFrame):
        return from_frame(file, array)
    table = from_array(file, array)
    for clock in clocks:
        steps = int(np.prod(shapes[clock]))
        if clock != name and steps > 1 and steps in shapes[clock] and steps in shapes[name]:
            log.info("%s: the times are the array %r", file, clock)
            return replace(table, time=as_floats(fetch(clock), clock).ravel() * file.time_factor)
    return table


def from_nested(file: File, value: Any, part: str | None, role: str) -> Table:
    """From structs, lists or objects within each other, whose arrays are named as in ``s.y``."""
    arrays = {
        name: leaf if isinstance(leaf, pd.DataFrame) else np.asarray(leaf)
        for name, leaf in leaves(value).items()
        if not isinstance(leaf, str)
    }
    return from_arrays(file, {name: a.shape for name, a in arrays.items()}, arrays.__getitem__, part, role)


def leaves(value: Any, path: str = "") -> dict[str, Any]:
    """What lies at the ends of nested mappings, by its dotted path."""
    if not isinstance(value, Mapping):
        return {path or "data": value}
    prefix = f"{path}." if path else ""
    return {name: leaf for k, part in value.items() for name, leaf in leaves(part, f"{prefix}{k}").items()}


def usual(shapes: Shapes, role: str) -> list[str]:
    return [name for name in shapes if key(name.rpartition(".")[2]) in USUAL_NAMES.get(role, ())]


def choose(file: File, shapes: Shapes, part: str | None, role: str) -> str:
    if part is not None:
        found = [part] if part in shapes else [name for name in shapes if key(name) == key(part)]
    else:
        found = list(shapes) if len(shapes) == 1 else usual(shapes, role)
    if len(found) == 1:
        if part is None and len(shapes) > 1 and role != "run":
            log.info("%s: it holds %s, and %s is read", file, listing(shapes), found[0])
        return found[0]
    if not shapes:
        raise refuse(file, "it holds no table and no array")
    held = listing((f"{name} {shape}" if shape else name for name, shape in shapes.items()), 20)
    largest = max(shapes, key=lambda name: np.prod(shapes[name], dtype=float))
    way_out = f"`columns={largest!r}`" if role == "run" else f"{split_part(str(file))[0]}:{largest}"
    asked = [] if part is None else [part]
    # An array has no header, so a word among `columns` was meant for the name of one.
    if part is None and isinstance(file.columns, str) and any(shapes.values()):
        asked = [name for name in file.columns.split(",") if name[:1].isalpha()]
    absent = [repr(name) for name in asked if key(name) not in map(key, shapes)]
    cause = f"there is no {listing(absent)}: " if absent else ""
    raise refuse(file, f"{cause}it holds {held}; name one, as in {way_out}")


def from_array(file: File, array: Any) -> Table:
    if array.dtype.names and array.ndim == 1:
        return from_frame(file, pd.DataFrame({name: array[name].tolist() for name in array.dtype.names}))
    if array.dtype.kind == "M" and array.ndim == 1:
        return from_frame(file, pd.DataFrame({"time": array}))
    if array.dtype.kind not in "fiub":
        raise refuse(file, f"it holds values of type {array.dtype}; save a plain array of real numbers")
    values = np.atleast_1d(as_floats(array, str(file)))
    if file.na_values:
        values = np.where(
            np.isin(values, pd.to_numeric(list(file.na_values), errors="coerce")), np.nan, values
        )
    frame = pd.DataFrame(flatten_runs(values[file.skip_rows :]), copy=False)
    table = Table(file, frame, shape=None if values.ndim == 2 else values.shape[1:])
    return table.with_first_row_as_header() if file.header else table


def from_frame(file: File, frame: pd.DataFrame) -> Table:
    names = [str(name) for name in frame.columns]
    return Table(
        file, frame.set_axis(range(len(names)), axis=1).reset_index(drop=True), names, decimal=file.decimal
    )
