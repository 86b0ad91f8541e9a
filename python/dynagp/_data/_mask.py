"""Cells that are NaN, masked or one fill value in every run. The core decides which those are."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dynagp import _core
from dynagp._data._arrays import Array, as_floats, flatten_runs
from dynagp._data._rows import Rows
from dynagp._support._control import Control

Cells: TypeAlias = NDArray[np.bool_]

# So many runs show whether a large array may have a mask, and is worth a pass to find it.
_GLANCE = 8


class Mask(NamedTuple):
    kept: list[int]
    fill: Array  # (1, L): what each other output holds


def find(y: Array) -> Mask | None:
    """The mask of the runs (N, L), if they have one."""
    found = _core.find_mask(np.ascontiguousarray(y))
    return None if found is None else Mask(*found)


def masked_cells(y: Array) -> Cells:
    """For each output of the runs (N, L), whether it is masked."""
    mask = find(y)
    return np.zeros(y.shape[1], bool) if mask is None else ~np.isin(np.arange(y.shape[1]), mask.kept)


def find_streaming(y: Rows, control: Control) -> Mask | None:
    """`find` for runs that are never held together."""
    first = flatten_runs(as_floats(y.values[:_GLANCE], "Y"))
    if find(first) is None and np.isfinite(first).any():
        return None
    return find(y.fold(_ends, None, _both_ends, control))


def _ends(_start: int, tile: Array, _shared: None) -> Array:
    """The least and the greatest finite value of each output, or NaN."""
    finite = np.where(np.isfinite(tile), tile, np.nan)
    return np.stack([np.fmin.reduce(finite), np.fmax.reduce(finite)])


def _both_ends(a: Array, b: Array) -> Array:
    return _ends(0, np.vstack([a, b]), None)
