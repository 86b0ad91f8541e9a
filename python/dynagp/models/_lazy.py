"""`predict` on a Dask array."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynagp._data._arrays import Array, as_floats
from dynagp._data._prediction import Prediction
from dynagp._data._rows import Rows
from dynagp._data._schema import Schema
from dynagp._support._control import MEAN, VARIANCE
from dynagp._support._extras import require
from dynagp._support._tasks import Parcel, share

# The most values in one chunk of predictions (32 MB).
_CHUNK = 1 << 22


def predict_lazily(
    schema: Schema,
    predict: Callable[[Array, int], Prediction],
    x: Any,
    names: tuple[str, ...] | None,
    return_std: bool,
) -> list[Any]:
    """Dask arrays of the mean and, if asked for, the spread. One task computes a chunk of both."""
    shape, count = schema.output_shape, 1 + return_std
    x = schema.in_order(require("dask.array").asarray(Rows(x, "X").values), names)
    # Chunks of one size, which is what Zarr takes.
    x = x.rechunk((max(1, min(max(x.chunks[0]), _CHUNK // math.prod(shape))), -1))
    both = x.map_blocks(
        _predict_chunk,
        share((schema, predict)),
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
    (schema, predict), x = parcel.value, as_floats(chunk, "X")
    schema.check_finite(x, first_row=step * block_id[0])
    schema.check_range(x)
    prediction = predict(x, VARIANCE if return_std else MEAN)
    return np.stack([prediction.mean, prediction.std] if return_std else [prediction.mean], axis=1)
