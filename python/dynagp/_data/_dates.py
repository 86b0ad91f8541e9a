"""Dates, which are held everywhere as days since 1970 in the real calendar."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._arrays import Array

# The attributes by which CF says so.
DAYS = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
SECONDS_PER_DAY = 86400
# What the dates of Python and of cftime become as text.
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d)?")


def from_months(months: ArrayLike) -> Array:
    """The days of months since January 1970. A fraction is that share of its month."""
    whole, share = np.divmod(np.asarray(months, float), 1)
    start, end = ((whole + k).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float) for k in (0, 1))
    return np.asarray(start + share * (end - start))


def to_months(days: ArrayLike) -> Array:
    """The inverse of `from_months`."""
    whole = to_datetimes(days).astype("M8[M]").astype(float)
    start = from_months(whole)
    return np.asarray(whole + (np.asarray(days) - start) / (from_months(whole + 1) - start))


def from_labels(ticks: Any) -> Array | None:
    """The days of labels that are all dates of the real calendar."""
    is_text = isinstance(ticks, list) and all(
        isinstance(each, str) and _ISO.fullmatch(each) for each in ticks
    )
    if not is_text and not (isinstance(ticks, np.ndarray) and ticks.dtype.kind == "M"):
        return None
    try:
        days: Array = (np.array(ticks, "M8[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "D")
    except ValueError:  # such as 30 February
        return None
    return None if np.isnan(days).any() else days


def to_datetimes(days: ArrayLike) -> NDArray[np.datetime64]:
    return np.asarray(np.round(np.asarray(days, float) * SECONDS_PER_DAY).astype(np.int64), "M8[s]")


def in_words(days: ArrayLike) -> list[str]:
    """As ISO dates, with the time of day unless all are at midnight."""
    moments = to_datetimes(days)
    unit = "s" if (moments.astype(np.int64) % SECONDS_PER_DAY).any() else "D"
    return [str(moment).replace("T", " ") for moment in moments.astype(f"M8[{unit}]")]
