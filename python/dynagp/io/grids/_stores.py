"""Files that hold arrays by name."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dynagp._support._extras import require
from dynagp.io._arrays import from_array, from_arrays, from_nested
from dynagp.io._file import File, check_size, refuse
from dynagp.io._table import Table
from dynagp.io.grids import _heaps, _netcdf

_MOST_COPIED = 1 << 28  # bytes


def npy(file: File, path: Path, part: str | None, role: str) -> Table:
    # Mapped, so that a header that declares more than the file holds fails before anything is allocated.
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    # Windows lets nobody replace a file while it is mapped, so only a large one stays so.
    return from_array(file, values if values.nbytes > _MOST_COPIED else np.array(values))


def npz(file: File, path: Path, part: str | None, role: str) -> Table:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    old = np.lib.format.read_magic(stream) == (1, 0)
                    header = (
                        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    )
                    shapes[name.removesuffix(".npy")] = header(stream)[0]
    with np.load(path, allow_pickle=False) as arrays:
        return from_arrays(file, shapes, arrays.__getitem__, part, role)


def mat(file: File, path: Path, part: str | None, role: str) -> Table:
    from scipy.io import loadmat, whosmat

    def fetch(name: str) -> Any:
        array = loadmat(path, variable_names=[name], appendmat=False)[name]
        return array.toarray() if hasattr(array, "toarray") else array

    held = whosmat(path, appendmat=False)
    if {"Aclass", "data_2"} <= {name for name, *_ in held}:
        way_out = "simulate with outputFormat=csv, or export it with DyMat"
        raise refuse(file, f"Modelica's result format (MAT version 4) is not supported; {way_out}")
    if any(kind == "struct" for *_, kind in held):
        for _, shape, _ in held:
            check_size(file, shape)
        everything = loadmat(path, appendmat=False, simplify_cells=True)
        return from_nested(file, {name: everything[name] for name, *_ in held}, part, role)
    shapes = {name: shape for name, shape, kind in held if kind != "char"}
    return from_arrays(file, shapes, fetch, part, role)


@contextmanager
def _opened(file: File, path: Path) -> Iterator[tuple[Path | BinaryIO, Any]]:
    """What the library can open, and the HDF5 file in it."""
    h5py = require("h5py", file)
    with ExitStack() as stack:
        source: Path | BinaryIO = path
        try:
            store = h5py.File(path, "r")
        except OSError:
            # Another program may hold a lock, or the file system may have none. A stream needs no lock.
            source = stack.enter_context(path.open("rb"))
            store = h5py.File(source, "r", locking=False)
        yield source, stack.enter_context(store)


def netcdf_or_hdf5(file: File, path: Path, part: str | None, role: str) -> Table:
    with _opened(file, path) as (source, store):
        if store.id.get_create_plist().get_sizes()[1] == 8:
            _heaps.check(path)
        if _netcdf.is_netcdf(store):
            return _netcdf.version_4(file, source, store, part, role)
    return hdf5(file, path, part, role)


def zarr(file: File, path: Path, part: str | None, role: str) -> Table:
    store = require("zarr", file).open(path, mode="r")
    arrays = {path.stem: store} if hasattr(store, "shape") else dict(store.arrays())
    if not hasattr(store, "shape") and arrays and all(map(_netcdf.has_dimensions, arrays.values())):
        return _netcdf.zarr(file, path, part, role)
    shapes = {name: array.shape for name, array in arrays.items()}
    return from_arrays(file, shapes, lambda name: arrays[name][...], part, role)


def hdf5(file: File, path: Path, part: str | None, role: str) -> Table:
    h5py = require("h5py", file)
    with _opened(file, path) as (_, store):
        names: list[str] = []
        store.visit(names.append)
        shapes = {name: store[name].shape or () for name in names if isinstance(store[name], h5py.Dataset)}
        # MATLAB stores its arrays with the axes reversed.
        flipped = {name for name in shapes if "MATLAB_class" in store[name].attrs}

        def fetch(name: str) -> Any:
            return store[name][()].T if name in flipped else store[name][()]

        return from_arrays(file, shapes, fetch, part and part.lstrip("/"), role)
