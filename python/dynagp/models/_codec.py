"""Values as JSON, with arrays and cores set aside as sections of bytes. See docs/model-files.md.

Decoding builds only numbers, text, arrays, the core's classes and the records named in `RECORDS`.
"""

from __future__ import annotations

import importlib
import math
import re
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dynagp import _core

# The dataclasses that a file may hold, and the module of each.
RECORDS = {
    "Compression": "dynagp._data._compression",
    "Fitted": "dynagp.models._parameters",
    "Labels": "dynagp._data._labels",
    "Schema": "dynagp._data._schema",
}

_DTYPE = re.compile(r"[<|]([biuf][1248]|[SU][1-9]\d{0,5}|[Mm]8\[[a-zA-Z]{1,2}\])")
_ONE_THREAD = (1, None)


class Unknown(ValueError):
    """The file names something that this version of the package does not have."""


def encode(value: Any, sections: list[bytes]) -> Any:
    """`value` in JSON's types. What is bulky is appended to `sections`, and named by its place there."""
    name = type(value).__name__
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | range):
        return [encode(item, sections) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item, sections) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key, sections), encode(item, sections)] for key, item in value.items()]}
    if is_dataclass(value) and RECORDS.get(name) == type(value).__module__:
        parts = {field.name: encode(getattr(value, field.name), sections) for field in fields(value)}
        return {"record": name, "fields": parts}
    if type(value).__module__ == _core.__name__:
        sections.append(value.to_bytes(_ONE_THREAD))
        return {"core": name, "section": len(sections) - 1}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "OT":
            return encode(array.tolist(), sections)
        dtype = array.dtype.newbyteorder("<")
        if _DTYPE.fullmatch(dtype.str):
            sections.append(array.astype(dtype, copy=False).tobytes())
            return {"array": dtype.str, "shape": list(array.shape), "section": len(sections) - 1}
    raise TypeError(f"a model file cannot hold a value of type {name}; use numbers, text or arrays")


def decode(value: Any, sections: list[bytes | None]) -> Any:
    """The inverse of `encode`. A section is used up, so a small file cannot unfold into a large model."""
    match value:
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [decode(item, sections) for item in value]
        case {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(decode(items, sections))
        case {"dict": list(pairs)}:
            return dict(decode(pairs, sections))
        case {"record": str(name), "fields": dict(parts)}:
            return build(RECORDS, name, parts, sections)
        case {"core": str(name), "section": int(index)}:
            if not hasattr(vars(_core).get(name), "degrees_of_freedom"):
                raise Unknown(f"a core of class {name!r}")
            return vars(_core)[name].from_bytes(_take(sections, index), _ONE_THREAD)
        case {"array": str(dtype), "shape": list(shape), "section": int(index)} if _DTYPE.fullmatch(dtype):
            array = np.frombuffer(_take(sections, index), dtype).reshape(shape)
            if array.size == 0 and max(array.shape) > 2**31:
                raise ValueError(f"an empty array has the shape {array.shape}")
            return array.astype(array.dtype.newbyteorder("="))
    raise ValueError(f"{value!r:.60} stands for no value")


def build(modules: dict[str, str], name: str, parts: dict[str, Any], sections: list[bytes | None]) -> Any:
    """An instance of the dataclass `name`, which must be one of those in `modules`."""
    if name not in modules:
        raise Unknown(f"a class {name!r}")
    kind = getattr(importlib.import_module(modules[name]), name)
    if unknown := parts.keys() - {field.name for field in fields(kind)}:
        raise Unknown(f"a field {min(unknown)!r} of {name}")
    return kind(**{key: decode(item, sections) for key, item in parts.items()})


def _take(sections: list[bytes | None], index: int) -> bytes:
    if not 0 <= index < len(sections) or (section := sections[index]) is None:
        raise ValueError(f"section {index} is absent or used twice")
    sections[index] = None
    return section
