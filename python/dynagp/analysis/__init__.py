"""Checks of an emulator: how well it predicts, and which inputs matter."""

from dynagp._support._verdict import Verdict
from dynagp.analysis._cross_validate import cross_validate
from dynagp.analysis._report import write_report
from dynagp.analysis._sensitivity import Sensitivity, sensitivity
from dynagp.analysis._sobol import SobolIndices
from dynagp.analysis._validation import Validation

__all__ = [
    "Sensitivity",
    "SobolIndices",
    "Validation",
    "Verdict",
    "cross_validate",
    "sensitivity",
    "write_report",
]
