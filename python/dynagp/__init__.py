"""Emulators for simulators whose runs return curves or fields."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dynagp import _moved, metrics, models, simulators
from dynagp._core import VERSION as __version__
from dynagp._data._inputs import Inputs
from dynagp._data._mesh import Mesh
from dynagp._data._prediction import Prediction
from dynagp._data._surrogate import Surrogate
from dynagp._data._variables import Category, Real, Whole
from dynagp.exceptions import DynagpWarning, ExtrapolationWarning, NotFittedError
from dynagp.models._base import Model
from dynagp.models._curves import KnnSvdGP, LaSvdGP, SvdGP
from dynagp.models._derived import Derived, derive
from dynagp.models._dynamic import DynamicEmulator
from dynagp.models._emulator import Emulator
from dynagp.models._meshed import MeshEmulator
from dynagp.models._multioutput import MultiOutputGP
from dynagp.models._parameters import Fitted
from dynagp.models._scalar import GP, LocalGP
from dynagp.models._storage import load

if TYPE_CHECKING:
    from dynagp import analysis as analysis
    from dynagp import cluster as cluster
    from dynagp import decisions as decisions
    from dynagp import inverse as inverse
    from dynagp import io as io
    from dynagp import plot as plot
    from dynagp.analysis import cross_validate, propagate, sensitivity, write_report
    from dynagp.decisions import SequentialOptimization, SequentialRisk, optimize, risk
    from dynagp.inverse import (
        Experiment,
        SequentialCalibration,
        SequentialInversion,
        calibrate,
        calibrate_modular,
        compare,
        history_match,
        invert,
        minimize_constrained,
        sequential_calibrate,
        sequential_invert,
    )
    from dynagp.running import Program

_moved.install()

# Names whose modules import SciPy or pandas are loaded on first use, which keeps `import dynagp` quick.
_LAZY = {
    "Experiment": "dynagp.inverse",
    "Program": "dynagp.running",
    "SequentialCalibration": "dynagp.inverse",
    "SequentialInversion": "dynagp.inverse",
    "SequentialOptimization": "dynagp.decisions",
    "SequentialRisk": "dynagp.decisions",
    "analysis": "dynagp.analysis",
    "calibrate": "dynagp.inverse",
    "calibrate_modular": "dynagp.inverse",
    "cluster": "dynagp.cluster",
    "compare": "dynagp.inverse",
    "cross_validate": "dynagp.analysis",
    "decisions": "dynagp.decisions",
    "history_match": "dynagp.inverse",
    "inverse": "dynagp.inverse",
    "invert": "dynagp.inverse",
    "io": "dynagp.io",
    "minimize_constrained": "dynagp.inverse",
    "optimize": "dynagp.decisions",
    "plot": "dynagp.plot",
    "propagate": "dynagp.analysis",
    "risk": "dynagp.decisions",
    "sensitivity": "dynagp.analysis",
    "sequential_calibrate": "dynagp.inverse",
    "sequential_invert": "dynagp.inverse",
    "write_report": "dynagp.analysis",
}

__all__ = [
    "GP",
    "Category",
    "Derived",
    "DynagpWarning",
    "DynamicEmulator",
    "Emulator",
    "Experiment",
    "ExtrapolationWarning",
    "Fitted",
    "Inputs",
    "KnnSvdGP",
    "LaSvdGP",
    "LocalGP",
    "Mesh",
    "MeshEmulator",
    "Model",
    "MultiOutputGP",
    "NotFittedError",
    "Prediction",
    "Program",
    "Real",
    "SequentialCalibration",
    "SequentialInversion",
    "SequentialOptimization",
    "SequentialRisk",
    "Surrogate",
    "SvdGP",
    "Whole",
    "__version__",
    "calibrate",
    "calibrate_modular",
    "compare",
    "cross_validate",
    "derive",
    "history_match",
    "invert",
    "load",
    "metrics",
    "minimize_constrained",
    "models",
    "optimize",
    "propagate",
    "risk",
    "sensitivity",
    "sequential_calibrate",
    "sequential_invert",
    "simulators",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'dynagp' has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name])
    return module if _LAZY[name] == f"dynagp.{name}" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY})
