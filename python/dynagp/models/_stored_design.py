"""The inputs of a fitted core's runs, read from its record. The layout is in docs/model-files.md."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from dynagp._data._arrays import Array

_Path = tuple[str | int, ...]

# Where a record has its frame and its scaled inputs. Those not listed keep both in their `runs`.
_PLACES: dict[str, tuple[_Path, _Path]] = {
    "Emulator": (("training", "runs", "frame"), ("training", "runs", "x")),
    "SvdGp": (("frame",), ("fits", 0, "x")),
    "MultiOutputGp": (("problem", "domain", "frame"), ("problem", "factors", 0, "points")),
}
# MessagePack's tags that are followed by a number: the kind of value, and the number's format.
_TAGS = {
    first + k: (kind, f">{code}")
    for first, kind, codes in [
        (0xC4, "bytes", "BHI"),
        (0xCA, "number", "fdBHIQbhiq"),
        (0xD9, "text", "BHI"),
        (0xDC, "list", "HI"),
        (0xDE, "map", "HI"),
    ]
    for k, code in enumerate(codes)
}


def stored_design(core: Any, bounds: Array) -> Array:
    """The (n, q) distinct inputs, to rounding. A core that needs none to predict has no rows."""
    frame, points = _PLACES.get(type(core).__name__, (("runs", "frame"), ("runs", "x")))
    record = memoryview(core.to_bytes((1, None)))
    axes, matrix = (_Reader(record).at(("model", *path)) for path in ((*frame, "axes"), points))
    if matrix is None or matrix[1] != len(axes):
        return np.empty((0, len(bounds)))
    rows, columns, pieces = matrix
    x = np.tile(bounds[:, 0], (rows, 1))
    for axis, unit in zip(axes, np.frombuffer(b"".join(pieces), "<f8").reshape(rows, columns).T, strict=True):
        x[:, axis["column"]] = axis["low"] + axis["span"] * unit
    return x.clip(bounds[:, 0], bounds[:, 1])


class _Reader:
    """As much of MessagePack as the records use. Byte strings are not copied."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._place = data, 0

    def at(self, path: _Path) -> Any:
        """The value under these keys and positions, or None."""
        for step in path:
            kind, size = self._head()
            for position in range(size):
                if (self._value() if kind == "map" else position) == step:
                    break
                self._value()
            else:
                return None
        return self._value()

    def _take(self, size: int) -> memoryview:
        self._place += size
        return self._data[self._place - size : self._place]

    def _head(self) -> tuple[str, Any]:
        tag = self._take(1)[0]
        if tag in _TAGS:
            kind, code = _TAGS[tag]
            return kind, struct.unpack(code, self._take(struct.calcsize(code)))[0]
        for kind, first, count in (("map", 0x80, 16), ("list", 0x90, 16), ("text", 0xA0, 32)):
            if first <= tag < first + count:
                return kind, tag - first
        return "number", {0xC0: None, 0xC2: False, 0xC3: True}.get(tag, tag if tag < 0x80 else tag - 256)

    def _value(self) -> Any:
        kind, size = self._head()
        match kind:
            case "map":
                return {self._value(): self._value() for _ in range(size)}
            case "list":
                return [self._value() for _ in range(size)]
            case "text":
                return str(self._take(size), "utf-8")
        return self._take(size) if kind == "bytes" else size
