"""Checks of an emulator: how well it predicts, and which inputs matter."""

from dynagp._support._verdict import Verdict
from dynagp.analysis import _report
from dynagp.analysis._cross_validate import cross_validate
from dynagp.analysis._sensitivity import Sensitivity, sensitivity
from dynagp.analysis._sobol import SobolIndices
from dynagp.analysis._validation import Validation
from dynagp.report import _write
from dynagp.report._write import write_report

__all__ = [
    "Sensitivity",
    "SobolIndices",
    "Validation",
    "Verdict",
    "cross_validate",
    "sensitivity",
    "write_report",
]

_write.page_of.register(Validation, _report.validation_page)
