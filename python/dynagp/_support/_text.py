"""Figures as text and as JSON."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np


def percent(share: float) -> str:
    """A share as a percentage that never rounds to 0% or 100% unless it is."""
    if 0 < share < 1e-4:
        return "under 0.01%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.1%}" if 0.99 < share < 1 else f"{share:.0%}"


def roughly(value: float) -> str:
    """To two digits, as in 0.047, 6.7 and 130."""
    return f"{float(f'{value:.2g}'):,g}"


def listing(items: Iterable[object], most: int = 10) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def pairs_of(names: Sequence[str], pairs: Iterable[tuple[int, int]]) -> str:
    return listing((f"{names[a]} with {names[b]}" for a, b in pairs), 6)


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}" if n == 1 else f"{n} {noun}s"


def aligned(rows: Sequence[Sequence[str]], sides: str) -> str:
    """A table of text. `sides` has ``<`` or ``>`` for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """Aligned lines: the first column to the left, the others to the right."""
    cells = [header, *([f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in rows)]
    return aligned(cells, "<" + ">" * (len(header) - 1)).splitlines()


def to_precision(value: float, spread: float) -> str:
    """`value` with the digits that a quantity of this spread deserves."""
    digits = 6 if not (value and spread > 0) else 3 + math.ceil(math.log10(abs(value) / spread))
    return f"{value:.{min(max(digits, 3), 16)}g}"


def json_ready(value: Any) -> Any:
    """Records as dictionaries, arrays and tuples as lists, and None for numbers that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
