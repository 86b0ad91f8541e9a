"""The pieces that summaries are made of."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dynagp.exceptions import warn


class Result:
    """A result that prints as its summary."""

    warnings: list[str]

    def summary(self) -> str:
        """The findings and any warnings, as text."""
        return "\n".join([*self._lines(), *(f"Warning: {message}" for message in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """The findings, ready for `json.dumps`."""
        return dict(_plain({**self._findings(), "warnings": self.warnings}))

    def __repr__(self) -> str:
        return self.summary()

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _findings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _issue_warnings(self) -> None:
        for message in self.warnings:
            warn(message)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """Aligned lines: the first column to the left, the others to the right."""
    cells = [header, *([f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def to_precision(value: float, spread: float) -> str:
    """`value` with the digits that a quantity of this spread deserves."""
    digits = 6 if not (value and spread > 0) else 3 + math.ceil(math.log10(abs(value) / spread))
    return f"{value:.{min(max(digits, 3), 16)}g}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
