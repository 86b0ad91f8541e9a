"""CF's times, in any calendar, as real dates."""

from __future__ import annotations

import re

import numpy as np

from dynagp._data import _dates
from dynagp._data._arrays import Array
from dynagp._support._extras import require
from dynagp.io._cells import share_of_day
from dynagp.io._file import File, refuse

_SINCE = re.compile(r"\s*(\w+)\s+(?:since|after|from|ref)\s+(-?\d.*?)\s*", re.IGNORECASE)
# The start, as UDUNITS takes it: a date with or without marks, a time of day, and a zone.
_START = re.compile(
    r"(?:(\d{4})(\d\d)(\d\d)|(-?\d{1,5})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?)(?![-\d])"
    r"(?:[t_ ]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:z|utc|gmt)? *(?:(?<![-+])([-+]|(?<= ))(\d\d?)(?::?(\d\d))?)?"
)
_SECONDS_IN_UNIT = {
    "week": 604800.0,
    "d|day": 86400.0,
    "h|hr|hour": 3600.0,
    "min|minute": 60.0,
    "s|sec|second": 1.0,
    "ms|msec|millisec|millisecond": 1e-3,
    "us|usec|microsec|microsecond": 1e-6,
    "ns|nsec|nanosecond": 1e-9,
}
_MONTHS_IN_UNIT = {"month": 1, "year": 12, "yr": 12, "common_year": 12}
# These have days that the real calendar lacks, so a moment keeps its share of the month.
_LEAP = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_MONTH_LENGTHS = {"360_day": (30,) * 12, "all_leap": _LEAP, "366_day": _LEAP}
REAL = ("standard", "gregorian", "proleptic_gregorian")


def is_dates(units: object) -> bool:
    return _SINCE.fullmatch(str(units)) is not None


def days(file: File, values: Array, units: str, calendar: str) -> Array:
    """Days since 1970. A date keeps its name, so that a model's 1 March meets a measurement's."""
    since = _SINCE.fullmatch(units)
    assert since is not None
    if not np.isfinite(values).all():
        raise refuse(file, "one of its times is missing; fill it in")
    unknown = f"its times, in {units!r} of the calendar {calendar!r}, are not understood"
    unit, start = since[1].lower(), _START.fullmatch(since[2].lower())
    size = next((size for names, size in _SECONDS_IN_UNIT.items() if re.fullmatch(f"({names})s?", unit)), 0)
    in_months = _MONTHS_IN_UNIT.get(unit.removesuffix("s"))
    if start is None or not (size or in_months):
        raise refuse(file, f"{unknown}; write the units as in 'days since 2000-01-31 12:00'")
    year, month, day = (int(start[k] or start[k + 3] or 1) for k in (1, 2, 3))
    if in_months:
        return _dates.from_months(12 * (year - 1970) + month - 1 + in_months * values.astype(float)) + day - 1
    if units == _dates.DAYS["units"] and calendar in REAL:
        return values.astype(float)
    clock, zone = ([float(part or 0) for part in start.group(*at)] for at in ((7, 8, 9), (11, 12)))
    offset = np.dot(clock, [3600, 60, 1]) - np.dot(zone, [3600, 60]) * (-1 if start[10] == "-" else 1)
    try:
        moments = require("cftime", file).num2date(
            values.astype(float) * size + offset,
            f"seconds since {year:04}-{month:02}-{day:02}",
            calendar,
            has_year_zero=year == 0 or None,
        )
    except (ValueError, OverflowError) as error:
        raise refuse(file, f"{unknown} ({error}); mend the attributes") from None
    parts = [(m.year, m.month, m.day, m.hour, m.minute, m.second + m.microsecond / 1e6) for m in moments]
    years, months, in_month, hours, minutes, seconds = np.array(parts).reshape(-1, 6).T
    in_month += share_of_day(hours, minutes, seconds) - 1
    counted = 12 * (years - 1970) + months - 1
    if lengths := _MONTH_LENGTHS.get(calendar):
        return _dates.from_months(counted + in_month / np.take(lengths, months.astype(np.int64) - 1))
    return np.asarray(_dates.from_months(counted) + in_month)
