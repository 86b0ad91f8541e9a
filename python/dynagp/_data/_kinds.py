"""What values each input takes: real numbers, whole numbers, or the levels of a category.

Inside the package every input is a float. A word is its position among the levels of its input.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from dynagp._data._arrays import Array, as_floats
from dynagp._data._box import Fixed, position
from dynagp._support._text import listing

Kind: TypeAlias = Literal["real", "whole"] | tuple[float, ...] | tuple[str, ...]
# One for each input, or none if all are real.
Kinds: TypeAlias = tuple[Kind, ...]
# Inputs by name or position.
Chosen: TypeAlias = Sequence[str | int] | str | int | None
# Inputs as the user writes them: floats, or objects if some are words.
Inputs: TypeAlias = NDArray[Any]


def table(values: Any) -> NDArray[Any]:
    """`values` as an array in which numbers stay numbers beside words."""
    if values is None or hasattr(values, "toarray"):
        return as_floats(values, "X")
    try:
        array = np.asanyarray(values)
    except ValueError:
        return as_floats(values, "X")
    if array.dtype.kind not in "UST":
        return cast("NDArray[Any]", array)
    if not isinstance(values, np.ndarray):
        return np.array(values, object)
    columns = [_parsed(column) for column in array.astype(str).reshape(len(array), -1).T]
    # Numbers become text beside words. With no word, the text is a mistake, and is refused as such.
    if not any(isinstance(value, str) for column in columns for value in column[:1]):
        return as_floats(values, "X")
    return np.array(columns, object).T.reshape(array.shape)


def find(values: NDArray[Any], X: Any, names: Sequence[str], categorical: Chosen, integer: Chosen) -> Kinds:
    """The kinds of the columns of `values` (N, q), which came from the container `X`."""
    types = _types(X, values)
    categories = _positions(categorical, names, "categorical") | {
        j for j, name in enumerate(types) if name.startswith(("categor", "enum", "dictionary"))
    }
    whole = {j for j, name in enumerate(types) if name.startswith(("int", "uint", "bool"))}
    whole = whole if integer is None else _positions(integer, names, "integer")
    kinds: list[Kind] = []
    for j, column in enumerate(values.T):
        if _has_words(column):
            kinds.append(_words(column, names[j], j in categories))
        elif j in categories or j in whole:
            numbers = as_floats(column, "X")
            numbers = numbers[np.isfinite(numbers)]
            if j not in categories and (numbers != numbers.round()).any():
                raise ValueError(f"the input {names[j]} has fractions; take it out of the option integer")
            kinds.append(tuple(np.unique(numbers).tolist()) if j in categories else "whole")
        else:
            kinds.append("real")
    return () if all(kind == "real" for kind in kinds) else tuple(kinds)


def is_words(kind: Kind) -> bool:
    return isinstance(kind, tuple) and any(isinstance(level, str) for level in kind)


def categories(kinds: Kinds) -> list[int]:
    return [j for j, kind in enumerate(kinds) if isinstance(kind, tuple)]


def discrete(kinds: Kinds) -> list[int]:
    return [j for j, kind in enumerate(kinds) if kind != "real"]


def codes(kind: Kind) -> Array:
    """The floats that stand for the levels of a category."""
    return np.arange(len(kind), dtype=float) if is_words(kind) else np.array(kind, float)


def encode(kinds: Kinds, values: NDArray[Any], names: Sequence[str] | None) -> Array:
    """Inputs (M, q) as floats. An unknown word is an error, or NaN if no `names` are given."""
    worded = [j for j, kind in enumerate(kinds) if is_words(kind)]
    if worded:
        values = values.astype(object)
    for j in worded:
        values[:, j] = [code(kinds[j], value, names and names[j]) for value in values[:, j]]
    return as_floats(values, "X")


def code(kind: Kind, value: Any, name: Any) -> float:
    """The float that stands for the word `value` of the input `name`."""
    if _is_missing(value) or (str(value) not in kind and not name):
        return math.nan
    if str(value) not in kind:
        raise _unknown_level(kind, value, name)
    return float(list(kind).index(str(value)))


def coded(kinds: Kinds, names: Sequence[str], fixed: Fixed) -> Fixed:
    """The option `fixed`, with each word as its position among the levels."""
    if not kinds or not isinstance(fixed, Mapping):
        return fixed
    places = {key: position(names, key, "fixed") for key in fixed}
    return {
        key: code(kinds[j], fixed[key], names[j]) if is_words(kinds[j]) else fixed[key]
        for key, j in places.items()
    }


def decode(kinds: Kinds, x: Array) -> Inputs:
    """Inputs (..., q) with their words, if any input has some."""
    worded = [j for j, kind in enumerate(kinds) if is_words(kind)]
    values = x.astype(object) if worded else x
    for j in worded:
        values[..., j] = np.array(kinds[j], object)[np.rint(x[..., j]).astype(int).clip(0, len(kinds[j]) - 1)]
    return values


def allowed(kind: Kind, low: float, high: float) -> Array:
    """The codes of a category that lie within these bounds."""
    own = codes(kind)
    within: Array = own[(low <= own) & (own <= high)]
    return within


def discretise(kinds: Kinds, x: Array, box: Array) -> Array:
    """Points (..., q) of the `box` on real levels and whole numbers, which share it equally."""
    x = x.copy() if kinds else x
    for j in discrete(kinds):
        low, high = box[j]
        levels = None if kinds[j] == "whole" else allowed(kinds[j], low, high)
        count = math.floor(high) - math.ceil(low) + 1 if levels is None else len(levels)
        # An input that is held between its levels stays there.
        if low < high and count > 0:
            index = np.floor((x[..., j] - low) / (high - low) * count).clip(0, count - 1)
            x[..., j] = math.ceil(low) + index if levels is None else levels[index.astype(int)]
    return x


def level_quantiles(kind: Kind, chances: Mapping[Any, float], name: str) -> Callable[[Array], Array]:
    """From probabilities to the codes of a category whose levels have these `chances`."""
    if unknown := [level for level in chances if level not in kind]:
        raise _unknown_level(kind, unknown[0], name)
    shares = as_floats([chances.get(level, 0.0) for level in kind], f"the chances of {name}")
    if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise ValueError(f"the chances of {name}'s levels must not be negative, nor all zero")
    return partial(_level_at, codes(kind)[shares > 0], np.cumsum(shares[shares > 0])[:-1] / shares.sum())


def _unknown_level(kind: Kind, level: object, name: str) -> ValueError:
    return ValueError(f"the input {name} has no level {level!r}; its levels are {listing(kind, 40)}")


def _level_at(levels: Array, edges: Array, probabilities: Array) -> Array:
    return levels[np.searchsorted(edges, probabilities)]


def _parsed(column: NDArray[np.str_]) -> list[Any]:
    """A column of a text array as numbers, if it holds nothing else."""
    try:
        return list(column.astype(float).tolist())
    except ValueError:
        return list(column.tolist())


def _types(X: Any, values: NDArray[Any]) -> list[str]:
    """The name of each column's type, in lower case."""
    own = X.schema.types if hasattr(type(X), "column_names") else getattr(X, "dtypes", None)
    if isinstance(own, Iterable) and len(own := list(own)) == values.shape[1]:
        return [str(dtype).lower() for dtype in own]
    if values.dtype.kind != "O":
        return [values.dtype.name] * values.shape[1]
    return ["int" if all(isinstance(v, Integral) for v in column) else "object" for column in values.T]


def _positions(chosen: Chosen, names: Sequence[str], option: str) -> set[int]:
    if chosen is None or chosen is False:
        return set()
    keys = chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    if any(isinstance(key, bool | np.bool_) for key in keys):
        raise ValueError(f"{option} takes the names or positions of inputs, not {chosen!r}")
    return {position(names, key, option) for key in keys}


def _has_words(column: NDArray[Any]) -> bool:
    return column.dtype.kind == "O" and any(isinstance(value, str) for value in column)


def _is_missing(value: Any) -> bool:
    return (
        value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and math.isnan(value))
    )


def _words(column: NDArray[Any], name: str, is_declared: bool) -> tuple[str, ...]:
    words = tuple(sorted({str(value) for value in column if not _is_missing(value)}))
    # Text that seldom repeats is an id or a mistyped number, and no category.
    if 2 * len(words) > len(column) and not is_declared:
        raise ValueError(
            f"X holds text in the input {name}, with {len(words)} different values in {len(column)} runs, "
            f"such as {words[0]!r}; drop that column, convert it to numbers, or list it in categorical="
        )
    return words
