"""Turn whatever a user passes into the C-ordered float64 arrays that the core takes."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

# Values looked at in one go, where a pass over a large array must not make a temporary of its size.
CHUNK = 1 << 20


def as_floats(values: ArrayLike, name: str) -> Array:
    """`values` as a C-ordered float64 array, copied only if need be. Masked entries become NaN."""
    if values is None:
        raise ValueError(f"{name} is None; pass an array of numbers")
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is a sparse matrix, which is not supported; pass {name}.toarray()")
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; give every run the same number of values") from error
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: pass the real and imaginary parts of {name} as columns"
        )
    if array.dtype.kind not in "fiub":
        kind = "text" if array.dtype.kind in "UST" else f"values of type {array.dtype}"
        raise ValueError(f"{name} holds {kind}; convert it to numbers")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return np.require(array, np.float64, ["C", "A", "E"])


def _from_objects(array: NDArray[Any], name: str) -> Array:
    text = next((value for value in array.flat if isinstance(value, str | bytes)), None)
    if text is not None:
        raise ValueError(f"{name} holds text, such as {text!r}; drop that column or convert it to numbers")
    missing = np.array([type(value).__name__ == "NAType" for value in array.flat], bool).reshape(array.shape)
    try:
        return np.where(missing, np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold real numbers: {error}") from error


def flatten_runs(array: Array) -> Array:
    """(N, ...) as (N, L), also when N is zero."""
    return array.reshape(len(array), math.prod(array.shape[1:]))


def nonfinite_rows(array: Array) -> Indices:
    """The rows of a 2-D array that hold NaN or infinity."""
    step = max(1, CHUNK // max(1, array.shape[1]))
    bad = [~np.isfinite(array[start : start + step]).all(axis=1) for start in range(0, len(array), step)]
    return np.flatnonzero(np.concatenate(bad)) if bad else np.empty(0, np.intp)


def known_mean(values: ArrayLike, axis: int | None = None, weights: ArrayLike = 1.0) -> Array:
    """The mean of the values that are not NaN, and NaN where there are none. `weights` broadcast to them."""
    array = np.asarray(values, float)
    shares = ~np.isnan(array) * np.asarray(weights, float)
    with np.errstate(invalid="ignore"):
        return np.asarray((np.where(shares > 0, array, 0) * shares).sum(axis=axis) / shares.sum(axis=axis))
