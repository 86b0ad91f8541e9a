"""A measurement as a file gives it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from dynagp._data import _axes, _dates
from dynagp._data._arrays import Array
from dynagp._data._labels import Labels
from dynagp._data._schema import Schema
from dynagp.exceptions import warn


@dataclass(frozen=True, eq=False)
class Observed:
    """One measurement. Returned by `read_observed`.

    Attributes
    ----------
    values : ndarray of shape (n,) or (n, ...)
        In the order of the file. A gap is NaN.
    time : ndarray of shape (n,) or None
    names : list of str or None
        The names along the last axis of `values`, where the file gives any.
    """

    values: Array
    time: Array | None
    names: list[str] | None
    _labels: Labels | None = field(default=None, repr=False)  # of all axes, if the file names its dimensions
    _is_dated: bool = field(default=False, repr=False)


def in_terms_of(schema: Schema, observed: Observed) -> Observed:
    """On the model's coordinates, in its order of the axes other than time, and on its clock."""
    values, time, given, wanted = observed.values, observed.time, observed._labels, schema.output_labels
    names = observed.names
    if given is not None and wanted is not None and all(isinstance(dim, str) for dim in wanted.dims):
        try:
            values, names = _axes.aligned(values, given, wanted, partly=True), None
        except ValueError as error:
            raise ValueError(f"the measurement does not match the runs: {error}; regrid it") from None
        if schema.time is None or schema.time_axis is None or len(schema.time) == 1:
            time = None
        elif time is not None:
            values = np.moveaxis(values, schema.time_axis, 0)
        if not _axes.same_units(*(units := (given.attrs.get("units"), wanted.attrs.get("units")))):
            warn(f"the measurement is in {units[0]}, but the runs are in {units[1]}; convert it")
    if observed._is_dated and time is not None and schema.time is not None and not schema.axes.is_dated:
        first, last = schema.time[[0, -1]]
        years = 1970 + _dates.to_months(time) / 12
        # Runs may count in years with a fraction, which is written to a few places.
        if (time.min() > last or time.max() < first) and abs(years.clip(first, last) - years).max() < 0.01:
            time = years.clip(first, last)
    return replace(observed, values=values, time=time, names=names, _labels=None, _is_dated=False)
