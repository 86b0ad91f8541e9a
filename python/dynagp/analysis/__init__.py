"""Checks of an emulator: how well it predicts, which inputs matter, and what their spread does."""

from dynagp._support._verdict import Verdict
from dynagp.analysis import _report
from dynagp.analysis._cross_validate import cross_validate
from dynagp.analysis._propagate import propagate
from dynagp.analysis._propagation import Propagation
from dynagp.analysis._sensitivity import Sensitivity, sensitivity
from dynagp.analysis._sobol import SobolIndices
from dynagp.analysis._validation import Validation
from dynagp.report import _write
from dynagp.report._write import write_report

__all__ = [
    "Propagation",
    "Sensitivity",
    "SobolIndices",
    "Validation",
    "Verdict",
    "cross_validate",
    "propagate",
    "sensitivity",
    "write_report",
]

_write.page_of.register(Validation, _report.validation_page)
