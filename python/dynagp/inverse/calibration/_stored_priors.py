"""Priors in a checkpoint: SciPy's own distributions by name and parameters, so that loading runs no code."""

from __future__ import annotations

from typing import Any

from scipy import stats

# Stands for a distribution that has no such record, and must be given to `load` again.
CUSTOM = "custom"


def record(distribution: Any) -> Any:
    family = getattr(distribution, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(getattr(stats, name, None)) is not type(family):
        return CUSTOM
    parameters = {key: float(value) for key, value in distribution.kwds.items()}
    return {"family": name, "args": [float(value) for value in distribution.args], "kwds": parameters}


def restore(stored: Any, option: str) -> Any:
    if stored == CUSTOM:
        raise ValueError(f"the checkpoint could not hold your own distribution; pass {option}= to load again")
    if not isinstance(family := getattr(stats, stored["family"], None), stats.rv_continuous):
        raise ValueError(f"the checkpoint names the distribution {stored['family']!r}, which SciPy lacks")
    return family(*stored["args"], **stored["kwds"])
