"""What an axis of a labelled array stands for, and how to match the axes of two such arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynagp._data._arrays import Array, Indices
from dynagp._data._labels import Labels
from dynagp._support._text import listing

# For each role, the names of dimensions and CF's standard names; then the units that give it away.
_NAMES = {
    "run": r"(ens(emble)?|ens(emble)?member|member|number|reali[sz]ation|run|sample|case|sim(ulation)?|"
    r"experiment|scenario|trial|draw)s?(id|index|number|no)?",
    "time": r"t|(valid)?(time|date|datetime|year|month|day)s?(counter|step|\d*)",
    "z": r"z|[a-z]?lev(el)?s?\d*|depth[tuvw]?|height|altitude|(air)?pressure|layer|bottomtop",
    "y": r"y[ct]?\d?|ny|j|[a-z]?lat\d*|(grid)?latitude\d*|navlat|southnorth|northing|projectionycoordinate",
    "x": r"x[ct]?\d?|nx|i|[a-z]?long?\d*|(grid)?longitude\d*|navlon|westeast|easting|projectionxcoordinate",
    "place": r"n?(station|site|gauge|sensor|probe|node|cell|col|location|point|region|channel|output|"
    r"variable|parameter|input)s?",
}
_UNITS = {"time": r"\w+ since .*", "y": r"degrees?_?n(orth)?", "x": r"degrees?_?e(ast)?"}
# The short name of a unit, and its other spellings.
_SPELLINGS = {
    "k": "kelvin|degk",
    "degc": "(deg)?celsius|°c|c",
    "m": "met(er|re)s?",
    "s": "sec(ond)?s?",
    "h": "hours?|hr",
    "d": "days?",
    "deg": "deg(n|e|north|east)",
}
# Coordinates agree to this share of the least step between them, or to single precision.
_CLOSE, _SINGLE = 1e-3, 2e-7
# Coordinates without an index agree to these tolerances, which forgive single precision.
_RTOL, _ATOL = 1e-5, 1e-6


def role(name: object, attrs: Mapping[str, Any]) -> str | None:
    """One of "run", "time", "z", "y", "x" and "place", or None. Attributes count before the name."""
    if axis := {"T": "time", "Z": "z", "Y": "y", "X": "x"}.get(str(attrs.get("axis")).upper()):
        return axis
    for found, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units")).strip().lower()):
            return found
    for text in (attrs.get("standard_name"), name):
        for found, pattern in _NAMES.items():
            if re.fullmatch(pattern, re.sub(r"[\s_-]", "", str(text).lower())):
                return found
    return "z" if "positive" in attrs else None


def roles(labels: Labels) -> list[str | None]:
    return [role(dim, labels.attrs_of(dim)) for dim in labels.dims]


def same_units(one: object, other: object) -> bool:
    """Whether two statements of units are not known to differ."""

    def plain(units: object) -> str:
        text = re.sub(r"[\s_*^.]", "", str(units).lower()).replace("degrees", "deg").replace("degree", "deg")
        text = re.sub(r"/([a-z]+)(\d?)", lambda match: f"{match[1]}-{match[2] or 1}", text)
        for short, spellings in _SPELLINGS.items():
            text = short if re.fullmatch(spellings, text) else text
        return text

    return not one or not other or plain(one) == plain(other)


def aligned(values: Array, given: Labels, wanted: Labels, *, partly: bool = False) -> Array:
    """One run labelled by `given`, in the axes and order of `wanted`. Its times stay as they are.

    With `partly`, as for a measurement, it may have more places or fewer, and those it lacks are NaN.
    """
    sources = _source_axes(values.shape, given, wanted)
    spare = [axis for axis in range(values.ndim) if axis not in sources]
    shape = [1 if axis is None else values.shape[axis] for axis in sources]
    values = values.transpose(*(axis for axis in sources if axis is not None), *spare).reshape(shape)
    for axis, (source, kind) in enumerate(zip(sources, roles(wanted), strict=True)):
        if source is None:
            continue
        dim, ours, theirs = wanted.dims[axis], wanted.ticks[axis], given.ticks[source]
        units = wanted.attrs_of(dim).get("units"), given.attrs_of(given.dims[source]).get("units")
        if not same_units(*units):
            raise ValueError(f"its coordinate {dim!r} is in {units[1]}, not {units[0]}")
        if kind == "time" or ours is None or theirs is None or np.array_equal(ours, theirs):
            continue
        is_longitude = kind == "x" and ("lon" in str(dim).lower() or "deg" in str(units[0]).lower())
        places = _places(ours, theirs, is_longitude)
        is_subset = np.count_nonzero(places >= 0) == min(len(ours), len(theirs))
        if not is_subset or (not partly and len(ours) != len(theirs)):
            raise ValueError(
                f"its coordinate {dim!r} has the {len(theirs)} values {listing(theirs, 4)}, not the "
                f"{len(ours)} values {listing(ours, 4)}"
            )
        values = values.take(places, axis)
        np.moveaxis(values, axis, 0)[places < 0] = np.nan
    _check_other_coordinates(given, wanted)
    return values


def _source_axes(shape: tuple[int, ...], given: Labels, wanted: Labels) -> list[int | None]:
    """For each axis of `wanted`, that of `given`: by name, else by role, else the one that is left."""
    found: list[int | None] = [given.dims.index(dim) if dim in given.dims else None for dim in wanted.dims]
    ours, theirs = roles(wanted), roles(given)
    for by_role in (True, False):
        for axis, kind in enumerate(ours):
            left = [k for k in range(len(shape)) if k not in found]
            if by_role:
                left = [k for k in left if kind and theirs[k] == kind]
            else:
                left = [k for k in left if None in (kind, theirs[k])] * (found.count(None) == 1)
            if found[axis] is None and len(left) == 1:
                found[axis] = left[0]
    lacks = any(k is None and t is not None and len(t) > 1 for k, t in zip(found, wanted.ticks, strict=True))
    if lacks or any(size > 1 and axis not in found for axis, size in enumerate(shape)):
        raise ValueError(f"its dimensions are ({listing(given.dims)}), not ({listing(wanted.dims)})")
    return found


def _places(ours: Any, theirs: Any, is_longitude: bool) -> Indices:
    """Where each of `ours` is among `theirs`, or -1."""
    a, b = np.asarray(ours), np.asarray(theirs)
    if a.dtype.kind not in "fiu" or b.dtype.kind not in "fiu":
        place = {str(tick): k for k, tick in enumerate(theirs)}
        return np.array([place.get(str(tick), -1) for tick in ours], np.intp)
    slack = _SINGLE * abs(a).max() * (a.dtype.kind == "f")
    a, b = a.astype(float), b.astype(float)
    if len(steps := np.diff(np.unique(a))):
        slack = min(max(slack, _CLOSE * steps.min()), steps.min() / 4)
    if is_longitude:
        a, b = (a + slack) % 360, (b + slack) % 360
    order = np.argsort(b)
    nearest = order[np.searchsorted(b[order], a - slack).clip(max=len(b) - 1)]
    return np.where(abs(b[nearest] - a) <= slack, nearest, -1)


def _check_other_coordinates(given: Labels, wanted: Labels) -> None:
    """Cells that have no index, as on a curvilinear grid, must lie at the same latitudes and longitudes."""
    theirs = {name: (dims, values) for name, dims, values, _ in given.coordinates}
    for name, dims, values, attrs in wanted.coordinates:
        other_dims, other = theirs.get(name, ((), None))
        is_indexed = all(wanted.ticks[wanted.dims.index(dim)] is not None for dim in dims)
        if values is None or other is None or is_indexed or role(name, attrs) not in ("x", "y", "z"):
            continue
        if set(dims) == set(other_dims) and np.asarray(values).dtype.kind in "fiu":
            other = other.transpose([other_dims.index(dim) for dim in dims])
            if other.shape != values.shape or not np.allclose(other, values, _RTOL, _ATOL, equal_nan=True):
                raise ValueError(f"its coordinate {name!r} has other values")
