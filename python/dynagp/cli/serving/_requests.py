"""What a request must hold, and how it is refused."""

from __future__ import annotations

import json
from typing import Any, TypeAlias

import numpy as np
from starlette.responses import Response

from dynagp._data._arrays import Array
from dynagp._data._inputs import Inputs
from dynagp._data._variables import Category
from dynagp._support._text import listing

Body: TypeAlias = dict[str, Any]


class Refusal(Exception):
    """It is answered in UM-Bridge's form, whoever asked."""

    def __init__(self, message: str, kind: str = "InvalidInput", status: int = 400) -> None:
        self.answer = as_json({"error": {"type": kind, "message": message}}, status)


def as_json(content: Any, status: int = 200) -> Response:
    return Response(json.dumps(content, allow_nan=False), status, media_type="application/json")


def parsed(raw: bytes) -> Body:
    try:
        body = json.loads(raw)
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise Refusal("the body must be a JSON object")
    return body


def vector(given: object, length: int, name: str) -> Array:
    if isinstance(given, list) and len(given) == length and all(type(v) in (int, float) for v in given):
        if all(abs(v) < 1e300 for v in given):
            return np.array(given, float)
        raise Refusal(f"{name} must hold finite numbers")
    raise Refusal(f"{name} must be a list of numbers, of length {length}")


def index(given: object, count: int, name: str) -> int:
    if not isinstance(given, int | float) or isinstance(given, bool) or given not in range(count):
        raise Refusal(f"{name} must be a whole number from 0 to {count - 1}")
    return int(given)


def point(given: object, space: Inputs) -> Array:
    """All the inputs, (1, q). A word is its position among the levels."""
    x = vector(given, len(space), f"the input ({listing(space.names, 30)})")
    for j, (name, each) in enumerate(zip(space.names, space._variables, strict=True)):
        if isinstance(each, Category) and x[j] not in each._codes:
            codes = (f"{code:g} for {level}" for code, level in zip(each._codes, each.levels, strict=True))
            raise Refusal(f"{name} must be one of {listing(codes if each._has_words else each.levels, 30)}")
        if j in space._logarithmic and x[j] <= 0:
            raise Refusal(f"{name} is on a log scale, and must be positive")
    return x[None]


def numbers(values: Array) -> list[float | None]:
    """Flattened. JSON has no NaN, so an output that no run has is null."""
    flat = np.ravel(values)
    listed: list[float | None] = [*flat.tolist()]
    for place in np.flatnonzero(~np.isfinite(flat)):
        listed[place] = None
    return listed
