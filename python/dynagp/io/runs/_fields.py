"""Runs whose files each hold a field on a mesh: a mesh file, or a table with a row for each node."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._mesh import Mesh
from dynagp._support._text import listing
from dynagp.exceptions import warn
from dynagp.io._file import File, ReadError, check_size, log, refuse
from dynagp.io._formats import load
from dynagp.io._table import Table
from dynagp.io.meshes._field import Field
from dynagp.io.meshes._read import is_mesh, is_number, read_field
from dynagp.io.runs import _gaps, _roles
from dynagp.io.runs._outputs import Values

# As ParaView, Fluent, COMSOL, STAR-CCM+ and Abaqus name a coordinate, perhaps with a unit.
_COORDINATE = re.compile(
    r"(?:points?[:_ ]?(?P<digit>[012])|"
    r"(?:(?:coord(?:inate)?s?|points?|position|pos|centroid)[:_. \[]*)?(?P<letter>[xyz])\]?"
    r"(?:[-_ ]?(?:coord(?:inate)?|location|position|pos))?)\s*(?:[(\[].*[)\]])?",
    re.IGNORECASE,
)


class OwnMeshes(ReadError):
    """The runs do not share one mesh."""


def table_field(table: Table, *, needs_values: bool = True) -> Field | None:
    """None unless the rows are nodes: they have coordinates or numbers, and no times."""
    if not table.names or table.labels is not None or table.file.time_column not in (None, False):
        return None
    chosen, axes = _roles.chosen(table), dict[int, int]()
    free = [j for j in range(table.width) if j not in chosen and table.kind(j) != "text"]
    for j in free:
        if match := _COORDINATE.fullmatch(table.names[j].strip()):
            axes.setdefault(
                int(match["digit"]) if match["digit"] else "xyz".index(match["letter"].lower()), j
            )
    numbered = [j for j in free if is_number(table.names[j])][:1]
    located = [axes[k] for k in sorted(axes)] if len(axes) > 1 else []
    columns = chosen or [
        j for j in free if j not in (*numbered, *located) and not table.names[j].startswith("vtk")
    ]
    if not (located or numbered) or (needs_values and not columns):
        return None
    if table.file.time_column is None and needs_values and not _has_no_clock(table, free):
        return None
    points, numbers = table.numbers(located), table.numbers(numbered)[:, 0] if numbered else None
    if not np.isfinite(points).all():
        raise table.refuse(
            "a coordinate is missing; fill it in or remove the row",
            int(np.argmin(np.isfinite(points).all(axis=1))),
        )
    if numbers is not None and len(np.unique(numbers)) < len(numbers):
        numbers = None
    if not located and numbers is None:
        return None
    values = table.values(columns) if columns else np.empty((len(table), 0))
    return Field(
        Mesh(points) if located else None, values[None], [table.names[j] for j in columns], numbers=numbers
    )


def _has_no_clock(table: Table, free: Sequence[int]) -> bool:
    """Unless no column could be the times, the table is read as a curve."""
    try:
        return not any(_roles.says_time(table, j) for j in free) and _roles.time_column(table) is None
    except ReadError:
        return True


def field_of(file: File) -> Field:
    if is_mesh(file):
        return read_field(file)
    if (field := table_field(load(replace(file, time_column=file.time_column or False), "run"))) is None:
        raise refuse(
            file, "it is no mesh, and no table with the coordinates of nodes; name those columns x, y and z"
        )
    return field


def alike(files: Sequence[File], first: Field | None = None) -> Iterator[Field]:
    """Each with the variables and the times of the first, in its order."""
    for index, file in enumerate(files):
        field = first if first is not None and not index else field_of(file)
        first = first or field
        if not set(first.names) <= set(field.names) or field.at_cells != first.at_cells:
            raise refuse(
                file,
                f"it has {listing(field.names)}, but {files[0]} has {listing(first.names)}; make them agree",
            )
        values = field.values[..., [field.names.index(name) for name in first.names]]
        yield replace(
            field, values=on_grid(file, values, field.time, first.time), names=first.names, time=first.time
        )


def on_grid(file: File, values: Array, time: Array | None, grid: Array | None) -> Array:
    """Values (T, n, k) at the times of the `grid`, and NaN beyond their own."""
    if time is None and grid is None:
        return values
    if time is None or grid is None:
        raise refuse(file, "of it and the runs, only one side has several times; make them agree")
    slack = 1e-6 * np.ptp(grid)
    if len(time) == len(grid) and abs(time - grid).max() <= slack:
        return values
    log.info("some runs have other times than the first, and were interpolated onto its own")
    position = np.interp(grid, time, np.arange(len(time)))
    before = position.astype(np.int64).clip(max=len(time) - 2)
    share = (position - before)[:, None, None]
    is_inside = (time[0] - slack <= grid) & (grid <= time[-1] + slack)
    return np.where(
        is_inside[:, None, None], (1 - share) * values[before] + share * values[before + 1], np.nan
    )


def on_one_mesh(files: Sequence[File], first: Field, grid: Array | None, missing: str) -> Values:
    """With the nodes of every run in the order of the `first`."""
    if grid is not None and first.time is not None:
        first = replace(first, values=on_grid(files[0], first.values, first.time, grid), time=grid)
    check_size(files[0], (len(files), *first.values.shape))
    y, mesh = np.empty((len(files), *first.shaped.shape)), first.mesh
    for run, (file, field) in enumerate(zip(files, alike(files, first), strict=True)):
        if (order := field.order_of(first)) is None:
            if is_mesh(file) or field.values.shape != first.values.shape:
                raise OwnMeshes(
                    f"{file}: its nodes are not those of {files[0]}; read such runs with read_mesh_runs, for "
                    "a MeshEmulator"
                )
            # The nodes of one mesh may move with the inputs.
            order = replace(field, mesh=None).order_of(first)
            if mesh is not None:
                by = (
                    "their numbers"
                    if order is not None and field.numbers is not None
                    else "the order of the rows"
                )
                warn(
                    f"{file}: its nodes lie elsewhere than those of {files[0]}, and are paired by {by}; if "
                    "each run has its own mesh, use MeshEmulator"
                )
            mesh = None
        elif (np.diff(order) < 0).any():
            log.info("the runs list their nodes in different orders, and were lined up")
        y[run] = (field if order is None else replace(field, values=field.values[:, order])).shaped
    if missing == "raise" and (gaps := _gaps.have_gaps(y)).any():
        raise refuse(
            files[int(gaps.argmax())],
            f"a value is missing or infinite, or the run stops short; {_gaps.way_out(gaps)}",
        )
    names = first.names if len(first.names) > 1 else None
    return Values(y, grid if first.time is None else first.time, names, labels=first.labels, mesh=mesh)
