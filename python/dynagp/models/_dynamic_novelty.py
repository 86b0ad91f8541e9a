"""Warnings for a forcing, or a response to it, that is unlike any in the runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dynagp import _core
from dynagp._data._arrays import Array
from dynagp.exceptions import ExtrapolationWarning, warn

# A forcing that passes the range of the runs by this share of it draws a warning.
_FAR = 0.1
# The same for its running mean and for an output. Those have no natural end, so a long ordinary record
# passes them a little.
_FARTHER = 0.25


def warn_of_forcings(core: _core.DynamicEmulator, runs: list[Array], names: Sequence[str] | None) -> bool:
    """Whether any of the forcings (T, k) is larger, faster or more lasting than those of the runs."""
    spells, is_novel = [core.spells(run) for run in runs], False
    for j, (low, high, fastest) in enumerate(core.reach):
        change = max(abs(np.diff(run[:, j])).max(initial=0) for run in runs)
        fact = _passing(np.concatenate([run[:, j] for run in runs]), low, high, _FAR)
        if not fact and change > (1 + _FAR) * fastest:
            fact = f"changes by {change:g} in one step, but by at most {fastest:g} in the runs"
        if not fact and spells[0] and high > low:
            steps, (least, most), _ = spells[0][j]
            if passed := _passing(np.array([own[j][2] for own in spells]), least, most, _FARTHER):
                fact = f"has a longer spell than any run: its mean over about {steps} steps {passed}"
        if fact:
            unnamed = f"forcing {j}" if len(core.reach) > 1 else "the forcing"
            _warn(f"the forcing {names[j]} {fact}" if names else f"{unnamed} {fact}")
            is_novel = True
    return is_novel


def warn_of_outputs(core: _core.DynamicEmulator, means: list[Array]) -> None:
    """Of the output that the predicted runs take furthest beyond those of the fit."""
    low, high = core.extremes
    steps = [mean.reshape(-1, len(low)) for mean in means if mean.size]
    if not steps:
        return
    ends = np.array([end for own in steps for end in (own.min(axis=0), own.max(axis=0))])
    beyond = np.maximum(low - ends.min(axis=0), ends.max(axis=0) - high)
    worst = np.divide(beyond, high - low, out=np.zeros(len(low)), where=high > low).argmax()
    if high[worst] > low[worst] and (passed := _passing(ends[:, worst], low[worst], high[worst], _FARTHER)):
        _warn(f"the prediction{f' of output {worst}' if len(low) > 1 else ''} {passed}")


def _passing(values: Array, low: float, high: float, share: float) -> str | None:
    below, above = low - values.min(), values.max() - high
    if max(below, above) <= share * (high - low):
        return None
    furthest = values.min() if below > above else values.max()
    return f"reaches {furthest:g}, but lay from {low:g} to {high:g} in the runs"


def _warn(fact: str) -> None:
    warn(f"{fact}; this is extrapolation, and the error bars grow from there on", ExtrapolationWarning)
