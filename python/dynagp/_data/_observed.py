"""A measurement as a file gives it."""

from __future__ import annotations

from dataclasses import dataclass

from dynagp._data._arrays import Array


@dataclass(frozen=True, eq=False)
class Observed:
    """One measurement. Returned by `read_observed`.

    Attributes
    ----------
    values : ndarray of shape (n,) or (n, k)
        In the order of the file. A gap is NaN.
    time : ndarray of shape (n,) or None
    names : list of str or None
        The names along the last axis of `values`, where the file gives any.
    """

    values: Array
    time: Array | None
    names: list[str] | None
