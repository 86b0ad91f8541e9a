"""The base of every result, and the pieces of its summary."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from dynagp._text import aligned, json_ready
from dynagp.exceptions import warn


class Result:
    """A result that prints as its summary."""

    warnings: list[str]

    def summary(self) -> str:
        """The findings and any warnings, as text."""
        return "\n".join([*self._lines(), *(f"Warning: {message}" for message in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """The findings, ready for `json.dumps`."""
        return dict(json_ready({**self._findings(), "warnings": self.warnings}))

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
    return aligned(cells, "<" + ">" * (len(header) - 1)).splitlines()


def to_precision(value: float, spread: float) -> str:
    """`value` with the digits that a quantity of this spread deserves."""
    digits = 6 if not (value and spread > 0) else 3 + math.ceil(math.log10(abs(value) / spread))
    return f"{value:.{min(max(digits, 3), 16)}g}"
