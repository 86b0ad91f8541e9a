"""Checks of an emulator: how well it predicts, and which inputs matter."""

from dynagp.analysis._cross_validate import cross_validate
from dynagp.analysis._sensitivity import Sensitivity, SobolIndices, sensitivity
from dynagp.analysis._validation import Validation
from dynagp.analysis._verdict import Verdict
from dynagp.analysis.report import write_report

__all__ = [
    "Sensitivity",
    "SobolIndices",
    "Validation",
    "Verdict",
    "cross_validate",
    "sensitivity",
    "write_report",
]
