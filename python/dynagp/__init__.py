"""Emulators for simulators whose runs return curves or fields."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dynagp import metrics, simulators
from dynagp._core import VERSION as __version__
from dynagp.exceptions import DynagpWarning, ExtrapolationWarning, NotFittedError
from dynagp.models.base import Model
from dynagp.models.curves import KnnSvdGP, LaSvdGP, SvdGP
from dynagp.models.emulator import Emulator
from dynagp.models.options import Fitted
from dynagp.models.scalar import GP, LocalGP
from dynagp.prediction import Prediction

if TYPE_CHECKING:
    from dynagp import cluster as cluster
    from dynagp import io as io
    from dynagp import plot as plot
    from dynagp.analysis import cross_validate, sensitivity
    from dynagp.inverse import (
        SequentialInversion,
        calibrate,
        calibrate_modular,
        history_match,
        invert,
        minimize_constrained,
        sequential_invert,
    )
    from dynagp.models.multioutput import MultiOutputGP
    from dynagp.models.storage import load

# Names whose modules import SciPy or pandas are loaded on first use, which keeps `import dynagp` quick.
_LAZY = {
    "MultiOutputGP": "dynagp.models.multioutput",
    "SequentialInversion": "dynagp.inverse",
    "calibrate": "dynagp.inverse",
    "calibrate_modular": "dynagp.inverse",
    "cluster": "dynagp.cluster",
    "cross_validate": "dynagp.analysis",
    "history_match": "dynagp.inverse",
    "invert": "dynagp.inverse",
    "io": "dynagp.io",
    "load": "dynagp.models.storage",
    "minimize_constrained": "dynagp.inverse",
    "plot": "dynagp.plot",
    "sensitivity": "dynagp.analysis",
    "sequential_invert": "dynagp.inverse",
}

__all__ = [
    "GP",
    "DynagpWarning",
    "Emulator",
    "ExtrapolationWarning",
    "Fitted",
    "KnnSvdGP",
    "LaSvdGP",
    "LocalGP",
    "Model",
    "MultiOutputGP",
    "NotFittedError",
    "Prediction",
    "SequentialInversion",
    "SvdGP",
    "__version__",
    "calibrate",
    "calibrate_modular",
    "cross_validate",
    "history_match",
    "invert",
    "load",
    "metrics",
    "minimize_constrained",
    "sensitivity",
    "sequential_invert",
    "simulators",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'dynagp' has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name])
    return module if _LAZY[name] == f"dynagp.{name}" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY})
