"""Find the inputs behind a measurement: inversion, calibration, history matching and constrained search."""

from dynagp.inverse._calibrate import calibrate
from dynagp.inverse._calibration import Calibration
from dynagp.inverse._constrained import ConstrainedMinimum, minimize_constrained
from dynagp.inverse._history import HistoryMatch, history_match
from dynagp.inverse._invert import Inversion, invert
from dynagp.inverse._likelihood import Experiment
from dynagp.inverse._modular import ModularCalibration, calibrate_modular
from dynagp.inverse._sequential import SequentialInversion, sequential_invert
from dynagp.inverse._strategy import SequentialResult

__all__ = [
    "Calibration",
    "ConstrainedMinimum",
    "Experiment",
    "HistoryMatch",
    "Inversion",
    "ModularCalibration",
    "SequentialInversion",
    "SequentialResult",
    "calibrate",
    "calibrate_modular",
    "history_match",
    "invert",
    "minimize_constrained",
    "sequential_invert",
]
