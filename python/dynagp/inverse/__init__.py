"""Find the inputs behind a measurement: inversion, calibration, history matching and constrained search."""

from dynagp.inverse._problem import Experiment
from dynagp.inverse.calibration import _report
from dynagp.inverse.calibration._calibrate import calibrate
from dynagp.inverse.calibration._calibration import Calibration
from dynagp.inverse.calibration._comparison import Comparison, compare
from dynagp.inverse.calibration._modular import ModularCalibration, calibrate_modular
from dynagp.inverse.calibration._sequential import SequentialCalibration, sequential_calibrate
from dynagp.inverse.calibration._sequential_result import SequentialCalibrationResult
from dynagp.inverse.history._history import HistoryMatch, history_match
from dynagp.inverse.search._constrained import ConstrainedMinimum, minimize_constrained
from dynagp.inverse.search._invert import Inversion, invert
from dynagp.inverse.search._sequential import SequentialInversion, sequential_invert
from dynagp.inverse.search._strategy import SequentialResult
from dynagp.report import _write

__all__ = [
    "Calibration",
    "Comparison",
    "ConstrainedMinimum",
    "Experiment",
    "HistoryMatch",
    "Inversion",
    "ModularCalibration",
    "SequentialCalibration",
    "SequentialCalibrationResult",
    "SequentialInversion",
    "SequentialResult",
    "calibrate",
    "calibrate_modular",
    "compare",
    "history_match",
    "invert",
    "minimize_constrained",
    "sequential_calibrate",
    "sequential_invert",
]

_write.page_of.register(Calibration, _report.calibration_page)
