"""Tell a file's format from its first bytes, and read it into a `Table`."""

from __future__ import annotations

import csv
import gzip
import io
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dynagp._data._arrays import as_floats, flatten_runs
from dynagp._data._rows import is_zarr
from dynagp._support._extras import require
from dynagp._support._magic import MAGIC
from dynagp._support._text import listing
from dynagp.io import _text
from dynagp.io._cells import is_time_name, key
from dynagp.io._file import MOST_BYTES, File, ReadError, check_bytes, check_size, log, refuse, split_part
from dynagp.io._table import Table

# The arrays that are taken from a file of several, unless the user names one.
USUAL_NAMES = {
    "inputs": ("x", "inputs", "design", "parameters", "params"),
    "outputs": ("y", "outputs", "output", "results"),
    "observed": ("observed", "observations", "obs", "measured", "y"),
    "time": ("t", "time", "times"),
}

# The shape that each array declares, and a function that reads one by name.
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]
Fetch: TypeAlias = Callable[[str], Any]


def load(file: File, role: str = "") -> Table:
    """Read one file. `role` is a key of `USUAL_NAMES`."""
    path, part = split_part(str(file))
    try:
        with io.BufferedReader(io.BytesIO()) if is_zarr(path) else path.open("rb") as stream:
            reader = _zarr if is_zarr(path) else _reader(file, stream.peek(16))
            if reader is None:
                if part is not None:
                    raise refuse(
                        file, f"a text file has no parts; to choose columns, pass `columns={part!r}`"
                    )
                check_bytes(file, path.stat().st_size)
                return _text.read(file, path) if path.is_file() else _text.parse(file, stream.read())
    except OSError as error:
        raise refuse(file, f"it cannot be read ({error.strerror}); check the path") from None
    try:
        table = reader(file, path, part, role)
    except (ReadError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise refuse(
            file, f"it is damaged or of an unknown kind ({type(error).__name__}: {error}); save it again"
        ) from error
    if table.frame.empty:
        raise refuse(file, "it holds no values")
    return table


def _reader(file: File, start: bytes) -> Callable[[File, Path, str | None, str], Table] | None:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise refuse(file, "the old .xls format is not supported; save it as .xlsx or .csv")
    if start.startswith(MAGIC):
        raise refuse(
            file, "it is a model, where a table or an array belongs; check the order of the arguments"
        )
    marks = {
        b"\x93NUMPY": _npy,
        b"PK\x03\x04": _archive,
        b"PAR1": _parquet,
        b"MATLAB 5.0 MAT": _mat,
        b"MATLAB 7.3 MAT": _hdf5,
        b"\x89HDF": _netcdf if split_part(str(file))[0].suffix in (".nc", ".nc4", ".cdf") else _hdf5,
        b"CDF\x01": _netcdf,
        b"CDF\x02": _netcdf,
        b"\x1f\x8b": _gzip,
    }
    return next((reader for mark, reader in marks.items() if start.startswith(mark)), None)


def _gzip(file: File, path: Path, part: str | None, role: str) -> Table:
    with gzip.open(path) as stream:
        size = 0
        while size <= MOST_BYTES and (block := stream.read(1 << 24)):
            size += len(block)
        check_bytes(file, size)
        stream.rewind()
        return _text.parse(file, stream.read())


def _npy(file: File, path: Path, part: str | None, role: str) -> Table:
    # Mapped, so that a header that declares more than the file holds fails before anything is allocated.
    return _from_array(file, np.load(path, mmap_mode="r", allow_pickle=False))


def _archive(file: File, path: Path, part: str | None, role: str) -> Table:
    with zipfile.ZipFile(path) as archive:
        check_bytes(file, sum(entry.file_size for entry in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _xlsx(file, path, part, role)
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    old = np.lib.format.read_magic(stream) == (1, 0)
                    header = (
                        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    )
                    shapes[name.removesuffix(".npy")] = header(stream)[0]
    with np.load(path, allow_pickle=False) as arrays:
        return _from_arrays(file, shapes, arrays.__getitem__, part, role)


def _xlsx(file: File, path: Path, part: str | None, role: str) -> Table:
    """A sheet goes through the text reader, so titles, headers and blank rows are treated alike."""
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = require("openpyxl", file).load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare them wrongly
        filled = [sheet.title for sheet in book.worksheets if any(map(any, sheet.values))]
        rows = [list(row) for row in book[_choose(file, dict.fromkeys(filled, ()), part, role)].values]
    width = max(map(len, rows))
    check_size(file, (len(rows), width))
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row]
        + [None] * (width - len(row))
        for row in rows
    )
    return _text.parse(replace(file, delimiter="\t", encoding=None), text.getvalue().encode())


def _parquet(file: File, path: Path, part: str | None, role: str) -> Table:
    with require("pyarrow.parquet", file).ParquetFile(path) as source:
        check_size(file, (source.metadata.num_rows, source.metadata.num_columns))
        frame = source.read().to_pandas()
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index()
    return _from_frame(file, frame)


def _mat(file: File, path: Path, part: str | None, role: str) -> Table:
    from scipy.io import loadmat, whosmat

    def fetch(name: str) -> Any:
        array = loadmat(path, variable_names=[name], appendmat=False)[name]
        return array.toarray() if hasattr(array, "toarray") else array

    shapes = {name: shape for name, shape, kind in whosmat(path, appendmat=False) if kind != "char"}
    return _from_arrays(file, shapes, fetch, part, role)


def _hdf5(file: File, path: Path, part: str | None, role: str) -> Table:
    h5py = require("h5py", file)
    with h5py.File(path, "r") as store:
        names: list[str] = []
        store.visit(names.append)
        shapes = {name: store[name].shape or () for name in names if isinstance(store[name], h5py.Dataset)}
        # MATLAB stores its arrays with the axes reversed.
        flipped = {name for name in shapes if "MATLAB_class" in store[name].attrs}

        def fetch(name: str) -> Any:
            return store[name][()].T if name in flipped else store[name][()]

        return _from_arrays(file, shapes, fetch, part and part.lstrip("/"), role)


def _zarr(file: File, path: Path, part: str | None, role: str) -> Table:
    store = require("zarr", file).open(path, mode="r")
    arrays = {path.stem: store} if hasattr(store, "shape") else dict(store.arrays())
    shapes = {name: array.shape for name, array in arrays.items()}
    return _from_arrays(file, shapes, lambda name: arrays[name][...], part, role)


def _netcdf(file: File, path: Path, part: str | None, role: str) -> Table:
    with path.open("rb") as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    if engine == "h5netcdf":
        require(engine, file)
    with require("xarray", file).open_dataset(path, engine=engine, decode_timedelta=False) as data:
        shapes = {name: variable.shape for name, variable in data.data_vars.items()}
        columns = [name for name, shape in shapes.items() if len(shape) == 1]
        # Variables along one dimension are the columns of a table.
        tabular = len(columns) == len(shapes) or (role == "inputs" and not _usual(shapes, role))
        if tabular and part is None and len({data[name].dims for name in columns}) == 1:
            check_size(file, (*shapes[columns[0]], len(columns)))
            table = data[columns].reset_coords(drop=True).to_dataframe()
            return _from_frame(file, table.reset_index(drop=table.index.name not in data.coords))
        curves = {name: shape for name, shape in shapes.items() if len(shape) > 1}
        variable = data[
            part if part in data.coords else _choose(file, shapes if part else curves or shapes, part, role)
        ]
        check_size(file, variable.shape)
        return _from_variable(file, variable, role)


def _from_variable(file: File, variable: Any, role: str) -> Table:
    """A NetCDF variable, with what its coordinates say of runs, times and names."""
    clock = next((dim for dim in variable.dims if is_time_name(str(dim))), None)
    if variable.ndim == 1 and clock in variable.coords and role != "time":
        return _from_frame(file, variable.reset_coords(drop=True).to_dataframe().reset_index())
    if variable.ndim > 1 and variable.dims[0] == clock:
        variable = variable.transpose(variable.dims[1], clock, ...)
    table = _from_array(file, variable.to_numpy())
    if clock is not None and variable.ndim > 2:
        table = replace(table, time_axis=variable.dims.index(clock) - 1)
    if clock in variable.coords:
        table = replace(
            table, time=_from_frame(file, pd.DataFrame({"time": variable[clock].to_numpy()})).times(0)
        )
    if variable.ndim == 2 and variable[variable.dims[1]].dtype.kind in "OUT":
        table = replace(table, names=[str(name) for name in variable[variable.dims[1]].to_numpy()])
    if variable.ndim > 1 and variable.dims[0] in variable.coords:
        table = replace(table, ids=[str(name) for name in variable[variable.dims[0]].to_numpy()])
    return table


def _from_arrays(file: File, shapes: Shapes, fetch: Fetch, part: str | None, role: str) -> Table:
    name = _choose(file, shapes, part, role)
    check_size(file, shapes[name])
    table = _from_array(file, fetch(name))
    if role in ("outputs", "observed") and file.time_column is not False:
        for clock in _usual(shapes, "time"):
            steps = int(np.prod(shapes[clock]))
            if clock != name and steps > 1 and steps in shapes[clock] and steps in shapes[name]:
                log.info("%s: the times are the array %r", file, clock)
                return replace(table, time=as_floats(fetch(clock), clock).ravel() * file.time_factor)
    return table


def _usual(shapes: Shapes, role: str) -> list[str]:
    return [name for name in shapes if key(name) in USUAL_NAMES.get(role, ())]


def _choose(file: File, shapes: Shapes, part: str | None, role: str) -> str:
    if part is not None:
        found = [part] if part in shapes else [name for name in shapes if key(name) == key(part)]
    else:
        found = list(shapes) if len(shapes) == 1 else _usual(shapes, role)
    if len(found) == 1:
        return found[0]
    if not shapes:
        raise refuse(file, "it holds no table and no array")
    held = listing((f"{name} {shape}" if shape else name for name, shape in shapes.items()), 20)
    raise refuse(file, f"it holds {held}; name one, as in {split_part(str(file))[0]}:{next(iter(shapes))}")


def _from_array(file: File, array: Any) -> Table:
    if array.dtype.names and array.ndim == 1:
        return _from_frame(file, pd.DataFrame({name: array[name].tolist() for name in array.dtype.names}))
    if array.dtype.kind == "M" and array.ndim == 1:
        return _from_frame(file, pd.DataFrame({"time": array}))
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


def _from_frame(file: File, frame: pd.DataFrame) -> Table:
    names = [str(name) for name in frame.columns]
    return Table(
        file, frame.set_axis(range(len(names)), axis=1).reset_index(drop=True), names, decimal=file.decimal
    )
