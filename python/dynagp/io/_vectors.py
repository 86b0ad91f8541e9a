"""Text with vectors in brackets, as in ``0.1 (1 2 3)``, rewritten with a column for each component."""

from __future__ import annotations

import re

from dynagp.io._dialect import COMMENT, join_units, split

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|nan"
_VECTOR = re.compile(rf"[(\[]\s*(?:{_NUMBER})(?:[\s,;]+(?:{_NUMBER}))+\s*[)\]]")
_BETWEEN = str.maketrans(dict.fromkeys('()[],;\t"', " "))
# Enough to get past any header.
_JUDGED_BYTES = 1 << 16


def _has_vector(line: str) -> bool:
    """Among values, that is: "(0, 1)" may also be part of a name."""
    if not _VECTOR.search(line) or re.match(COMMENT, line):
        return False
    return all(re.fullmatch(_NUMBER, cell) for cell in line.translate(_BETWEEN).split()[1:])


def has_vectors(data: bytes) -> bool:
    """Judged by the last whole line near the top."""
    top = data[:_JUDGED_BYTES].decode(errors="replace").strip().split("\n")
    return any(map(_has_vector, top[-3:]))


def flattened(data: bytes) -> bytes:
    """With the same line numbers. The components of U are named U_1, U_2 and so on."""
    lines = data.decode().split("\n")
    first = next(index for index, line in enumerate(lines) if _has_vector(line))
    sizes, header = _sizes(lines[first]), ""
    above = re.sub(rf"^(?:{COMMENT})+", "", lines[first - 1]) if first else ""
    for names in (split(above, "\t"), split(above, ";"), split(above, ","), join_units(above.split())):
        if len(names) == len(sizes) and not header:
            header = " ".join(
                f'"{name}"' if size == 1 else f'"{name.partition("(")[0]}_{k + 1}"'
                for name, size in zip(names, sizes, strict=True)
                for k in range(size)
            )
    top = [""] * (first - 1) + [header] * bool(first)
    return "\n".join(top + [line.translate(_BETWEEN).strip() for line in lines[first:]]).encode()


def _sizes(line: str) -> list[int]:
    """How many values each cell or outermost bracket holds."""
    sizes, depth = [], 0
    for token in re.findall(r'[(\[\])]|[^\s(\[\]),;"]+', line):
        if depth == 0:
            sizes.append(0)
        depth += (token in "([") - (token in ")]")
        sizes[-1] += token not in "([])"
    return sizes
