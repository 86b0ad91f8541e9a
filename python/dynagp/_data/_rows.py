"""Read an array in tiles of rows, wherever it lies: in memory, in a file, in Zarr or on Dask."""

from __future__ import annotations

import copy
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dynagp._data._arrays import Array, as_floats, flatten_runs
from dynagp._support._control import Control
from dynagp._support._extras import require
from dynagp._support._tasks import share
from dynagp._support._text import listing
from dynagp._support._threads import ordered_map, serial_blas

Part = TypeVar("Part")

# Values in one tile (64 MB). Tiles depend on the shape alone, so every container gives the same sums.
TILE = 1 << 23
# A read is widened to the container's own chunks, which are then decoded once, up to this many values.
_WIDEST_READ = 1 << 26
# Each thread holds a tile and its products, and a few of them keep up with any disk.
_MOST_READERS = 4


class Rows:
    """An array of shape (N, ...) that is converted to float64 only as it is read."""

    def __init__(self, values: Any, name: str) -> None:
        values = _open_zarr(values, name)
        sliceable = isinstance(values, np.ndarray) or hasattr(values, "chunks")
        numeric = (
            sliceable and isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "fiub"
        )
        self.values: Any = values if numeric else as_floats(values, name)
        self.name = name
        if any(math.isnan(size) for size in self.values.shape):
            raise ValueError(f"{name} has chunks of unknown size; pass {name}.compute_chunk_sizes()")
        self.shape: tuple[int, ...] = tuple(int(size) for size in self.values.shape)
        self.width = math.prod(self.shape[1:])
        self.step = max(1, TILE // max(1, self.width))
        self.kept: list[int] | None = None

    def only(self, kept: list[int]) -> Rows:
        """The same array, of which `fold` sees these flattened columns alone."""
        some = copy.copy(self)
        some.kept = kept
        return some

    def read(self) -> Array:
        """All of it as (N, L), with no copy if it is C-ordered float64 already."""
        if getattr(self.values, "chunks", None) is None:
            return flatten_runs(as_floats(self.values, self.name))
        whole = np.empty((self.shape[0], self.width))
        for start, tile in self.tiles(self.step):
            whole[start : start + len(tile)] = tile
        return whole

    def tiles(self, step: int) -> Iterator[tuple[int, Array]]:
        """The first row of each tile, and its (step, L) values. The last tile may be shorter."""
        count, edges = self.shape[0], self._chunk_edges()
        held, first = np.empty((0, *self.shape[1:])), 0
        for start in range(0, count, step):
            stop, unread = min(count, start + step), first + len(held)
            if stop <= unread:
                tile = held[start - first : stop - first]
            else:
                edge = int(edges[np.searchsorted(edges, stop)]) if len(edges) else stop
                end = edge if (edge - unread) * self.width <= _WIDEST_READ else stop
                carried, held = held[start - first :].copy(), held[:0].copy()
                held, first = np.asanyarray(self.values[unread:end]), unread
                tile = held[: stop - first]
                if len(carried):
                    tile = np.concatenate([as_floats(carried, self.name), as_floats(tile, self.name)])
            yield start, flatten_runs(as_floats(tile, self.name))

    def fold(
        self,
        work: Callable[[int, Array, Any], Part],
        shared: Any,
        merge: Callable[[Part, Part], Part],
        control: Control,
    ) -> Part:
        """One pass: `work(first row, tile, shared)` for every tile, merged in an order set by the shape.

        A Dask array is worked on where its chunks are, and only the merged result comes back.
        """
        starts = range(0, self.shape[0], self.step)
        if self.kept is not None:
            work = partial(_on_columns, work, np.array(self.kept))
        if is_dask(self.values):
            from dask.delayed import delayed

            chunks = self.values.rechunk((self.step, *self.shape[1:])).to_delayed().ravel()
            parcel, task = share(shared), delayed(_work_on_chunk)
            parts = [task(work, *pair, parcel) for pair in zip(starts, chunks, strict=True)]
            total: Part = _merged(parts, len(starts), delayed(merge)).compute()
            return total
        threads, report = control

        def reported() -> Iterator[Part]:
            tiles, readers = self.tiles(self.step), min(threads, _MOST_READERS)
            for done, part in enumerate(ordered_map(lambda pair: work(*pair, shared), tiles, readers), 1):
                if report:
                    report(done, len(starts))
                yield part

        with serial_blas():
            return _merged(reported(), len(starts), merge)

    def _chunk_edges(self) -> Any:
        """The rows at which the container's chunks end, if it has chunks."""
        if not (chunks := getattr(self.values, "chunks", None)):
            return ()
        if isinstance(chunks[0], tuple):
            return np.cumsum(chunks[0])
        return np.append(np.arange(chunks[0], self.shape[0], chunks[0]), self.shape[0])


def is_dask(values: object) -> bool:
    return type(values).__module__.startswith("dask.array")


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in ("zarr.json", ".zarray", ".zgroup"))


def _on_columns(
    work: Callable[[int, Array, Any], Part], kept: Any, start: int, tile: Array, shared: Any
) -> Part:
    return work(start, tile.take(kept, axis=1), shared)


def _work_on_chunk(work: Callable[[int, Array, Any], Part], start: int, chunk: Any, parcel: Any) -> Part:
    with serial_blas():
        return work(start, flatten_runs(as_floats(chunk, "Y")), parcel.value)


def _merged(parts: Iterable[Part], count: int, merge: Callable[[Part, Part], Part]) -> Part:
    """Merge √count parts at a time, and then those: two sums are open at once, and no chain is long."""
    remaining, size = iter(parts), math.isqrt(count)
    groups = (reduce(merge, itertools.islice(remaining, size)) for _ in range(0, count, size))
    return reduce(merge, groups)


def _open_zarr(values: Any, name: str) -> Any:
    """The array in a Zarr store, given as such or by its folder. Anything else is passed through."""
    if isinstance(values, str | os.PathLike):
        if not is_zarr(Path(values)):
            raise ValueError(f"{name} is the text {str(values)!r:.80}, and no Zarr store; pass an array")
    elif not type(values).__module__.startswith("zarr"):
        return values
    zarr = require("zarr", name)
    opened = values if isinstance(values, zarr.Array | zarr.Group) else zarr.open(values, mode="r")
    if isinstance(opened, zarr.Group):
        raise ValueError(f"{name} is a Zarr group; pass one of its arrays: {listing(opened.array_keys())}")
    return opened
