"""Emulators for simulators whose runs return curves or fields."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dynagp import metrics, simulators
from dynagp._core import VERSION as __version__
from dynagp.exceptions import DynagpWarning, ExtrapolationWarning, NotFittedError
from dynagp.models.base import Model
from dynagp.models.curves import KnnSvdGP, LaSvdGP, SvdGP
from dynagp.models.options import Fitted
from dynagp.models.scalar import GP, LocalGP
from dynagp.prediction import Prediction

if TYPE_CHECKING:
    pass

# Names whose modules import SciPy or pandas are loaded on first use, which keeps `import dynagp` quick.
_LAZY: dict[str, str] = {}

__all__ = [
    "GP",
    "DynagpWarning",
    "ExtrapolationWarning",
    "Fitted",
    "KnnSvdGP",
    "LaSvdGP",
    "LocalGP",
    "Model",
    "NotFittedError",
    "Prediction",
    "SvdGP",
    "__version__",
    "metrics",
    "simulators",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'dynagp' has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name])
    return module if _LAZY[name] == f"dynagp.{name}" else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
