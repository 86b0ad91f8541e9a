"""`predict` on a Dask array."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dynagp._data._arrays import Array, as_floats
from dynagp._data._rows import Rows
from dynagp._support._control import MEAN, VARIANCE
from dynagp._support._extras import require
from dynagp._support._tasks import Parcel, for_one_thread, share

if TYPE_CHECKING:
    from dynagp.models._base import Model

# The most values in one chunk of predictions (32 MB).
_CHUNK = 1 << 22


def predict_lazily(model: Model[Any], x: Any, names: tuple[str, ...] | None, return_std: bool) -> list[Any]:
    """Dask arrays of the mean and, if asked for, the spread. One task computes a chunk of both."""
    shape, count = model.output_shape_, 1 + return_std
    x = model._schema.in_order(require("dask.array").asarray(Rows(x, "X").values), names)
    # Chunks of one size, which is what Zarr takes.
    x = x.rechunk((max(1, min(max(x.chunks[0]), _CHUNK // math.prod(shape))), -1))
    both = x.map_blocks(
        _predict_chunk,
        share(for_one_thread(model)),
        return_std,
        x.chunks[0][0],
        chunks=(x.chunks[0], (count,), *((size,) for size in shape)),
        new_axis=range(2, 2 + len(shape)),
        meta=np.empty((0,) * (2 + len(shape))),
        dtype=float,
    )
    return [both[:, k] for k in range(count)]


def _predict_chunk(
    chunk: Any, parcel: Parcel, return_std: bool, step: int, block_id: tuple[int, ...]
) -> Array:
    model, x = parcel.value, as_floats(chunk, "X")
    model._schema.check_finite(x, first_row=step * block_id[0])
    model._schema.check_range(x)
    prediction = model._predict(x, VARIANCE if return_std else MEAN)
    return np.stack([prediction.mean, prediction.std] if return_std else [prediction.mean], axis=1)
