"""The part of `Inputs` that knows its columns: their kinds, and how the user's tables become floats."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynagp._data._arrays import Array, as_floats
from dynagp._data._columns import is_missing, numbered, table
from dynagp._data._labels import split_inputs
from dynagp._data._variables import Category, Real, Variable, Whole, about
from dynagp._support._text import listing

if TYPE_CHECKING:
    import pandas as pd


class Columns:
    names: tuple[str, ...]
    _variables: tuple[Variable, ...]
    # False if it was made from plain bounds or from runs. A simulator then gets an array.
    _is_declared: bool

    # Columns of each kind

    def _columns(self, kind: type, flag: str | None = None) -> list[int]:
        chosen = (j for j, each in enumerate(self._variables) if isinstance(each, kind))
        return [j for j in chosen if flag is None or getattr(self._variables[j], flag)]

    @cached_property
    def _categories(self) -> list[int]:
        return self._columns(Category)

    @cached_property
    def _discrete(self) -> list[int]:
        return sorted(self._categories + self._columns(Whole))

    @cached_property
    def _periodic(self) -> list[int]:
        return self._columns(Real, "periodic")

    @cached_property
    def _logarithmic(self) -> list[int]:
        return sorted(self._columns(Real, "log") + self._columns(Whole, "log"))

    @cached_property
    def _words(self) -> dict[int, Category]:
        return {j: v for j, v in enumerate(self._variables) if isinstance(v, Category) and v._has_words}

    def _wrapped(self, x: Array, around: Array | None = None) -> Array:
        """With each periodic input within its ends, or else within half a period of the point `around`."""
        x = x.copy() if self._periodic else x
        for j, each in enumerate(self._variables):
            if isinstance(each, Real) and each.periodic:
                start = None if around is None else around[j] - (each.high - each.low) / 2
                x[..., j] = each._wrapped(x[..., j], start)
        return x

    def _check_kinds(self, x: Array, for_new_level: str) -> None:
        """Fail if runs (m, q) have a level that a category lacks, or fractions in a declared whole number."""
        for j in self._discrete:
            name, each, column = self.names[j], self._variables[j], x[np.isfinite(x[:, j]), j]
            if isinstance(each, Category) and len(new := np.setdiff1d(column, each._codes)):
                raise ValueError(f"the input {name} has a new level, {new[0]:g}; {for_new_level}")
            if isinstance(each, Whole) and self._is_declared and (column % 1).any():
                raise ValueError(f"the input {name} has fractions; declare it as Real, or round them")

    def _check_positive(self, x: Array, first_row: int = 0) -> None:
        for j in self._logarithmic:
            if len(rows := np.flatnonzero(x[:, j] <= 0)):
                raise ValueError(
                    f"the input {self.names[j]} is on a log scale, but is {x[rows[0], j]:g} in rows "
                    f"{listing(first_row + rows)}; remove those rows, or declare it without log=True"
                )

    # What the user reads and writes

    def _encode(self, values: NDArray[Any], lenient: bool = False) -> Array:
        """Inputs (M, q) as floats. An unknown word is an error, or NaN if `lenient`."""
        values = values.astype(object) if self._words else values
        for j, each in self._words.items():
            with about(self.names[j]):
                values[:, j] = [
                    math.nan if is_missing(v) or (lenient and str(v) not in each.levels) else each._code(v)
                    for v in values[:, j]
                ]
        return as_floats(values, "X")

    def _decode(self, x: Array) -> NDArray[Any]:
        """Inputs (..., q) as an array of objects with their words, if any input has some."""
        values = x.astype(object) if self._words else x
        for j, each in self._words.items():
            places = np.rint(x[..., j]).astype(np.int64).clip(0, len(each.levels) - 1)
            values[..., j] = np.array(each.levels, object)[places]
        return values

    def _frame(self, x: Array) -> pd.DataFrame:
        """Inputs (m, q) with names and words, and with whole numbers and levels in their own types."""
        import pandas as pd

        columns: dict[str, Any] = {}
        for name, each, column in zip(self.names, self._variables, x.T, strict=True):
            if isinstance(each, Category) and (each._has_words or np.isin(column, each._codes).all()):
                levels = np.array(each.levels, object if each._has_words else None)
                column = levels[each._places(column, each._codes)]
            elif isinstance(each, Whole) and not (column % 1).any():
                column = column.astype(np.int64)
            columns[name] = column
        return pd.DataFrame(columns)

    def _handed(self, x: Array) -> Any:
        """A copy of the inputs (m, q), as a simulator gets them."""
        return self._frame(x) if self._is_declared else self._decode(x.copy())

    def _points(self, X: Any, what: str = "X") -> Array:
        """A checked copy (n, q) of a user's inputs, whose columns are matched by name if they have these."""
        given, names, _ = split_inputs(X)
        values, q = table(given), len(self.names)
        if names and set(self.names) <= set(names):
            values = values[:, [names.index(name) for name in self.names]]
        elif names and self._is_declared and self.names != numbered(q):
            absent = listing(name for name in self.names if name not in names)
            raise ValueError(f"{what} lacks the columns {absent}; it has {listing(names)}")
        if values.ndim == 1 and q in (1, len(values)):
            values = values.reshape(-1, q)
        if values.ndim != 2 or values.shape[1] != q or not np.isfinite(x := self._encode(values)).all():
            raise ValueError(
                f"{what} has shape {values.shape}; it must be (n, {q}) and finite, one run in each row"
            )
        return x.copy()
