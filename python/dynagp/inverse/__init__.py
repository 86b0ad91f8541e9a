"""Find the inputs behind a measurement: inversion, calibration, history matching and constrained search."""

from dynagp.inverse._calibrate import Calibration, calibrate
from dynagp.inverse._invert import Inversion, invert
from dynagp.inverse._likelihood import Experiment

__all__ = ["Calibration", "Experiment", "Inversion", "calibrate", "invert"]
