"""Save a fitted model to one file. The format is in docs/model-files.md."""

from __future__ import annotations

import copy
import json
from typing import Any

import numpy as np

from dynagp._core import VERSION
from dynagp._support import _options
from dynagp._support._atomic import PathLike
from dynagp.models import _codec, _container

# The classes that a file may name, and the module of each.
MODELS = {
    "Emulator": "dynagp.models._emulator",
    "GP": "dynagp.models._scalar",
    "KnnSvdGP": "dynagp.models._curves",
    "LaSvdGP": "dynagp.models._curves",
    "LocalGP": "dynagp.models._scalar",
    "MultiOutputGP": "dynagp.models._multioutput",
    "SvdGP": "dynagp.models._curves",
}


def save(model: Any, path: PathLike) -> None:
    name, state, chosen = type(model).__name__, model._fitted, model.get_params()
    if MODELS.get(name) != type(model).__module__:
        raise TypeError(f"a model file holds only dynagp's own models, and {name} is not one; use pickle")
    if callable(model.progress):
        chosen["progress"] = None
    if isinstance(model.random_state, np.random.Generator):
        chosen["random_state"] = _options.seed(copy.deepcopy(model.random_state))
    if code := [key for key, value in chosen.items() if callable(value)]:
        raise TypeError(f"the option {code[0]} is a function, and a model file holds no code; use pickle")
    sections = [b""]
    header = {
        "written_by": f"dynagp {VERSION}",
        "model": name,
        "options": {key: _codec.encode(value, sections) for key, value in chosen.items()},
        "state": _codec.encode(state, sections),
    }
    sections[0] = json.dumps(header, allow_nan=False).encode()
    _container.write(path, sections)
