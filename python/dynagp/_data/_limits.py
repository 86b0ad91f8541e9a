"""The limits of a gauge. A value at one says only that the reading lay there or beyond."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array
from dynagp._data._measurement import Measurement

Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | None

# A limit may have been written in single precision.
_ROUNDING = 1e-6
# So many equal values in a row mark a limit, in a record that has at least so many others.
_RUN, _OTHERS = 3, 8


def limited(measurement: Measurement, limits: Limits, is_noisy: bool | None) -> Measurement:
    """With the values at its `limits` as bounds. Without that option, a noisy record shows its own.

    `is_noisy` is None if the noise was not stated.
    """
    low, high = _shown(measurement, is_noisy) if limits is None else checked_limits(measurement, limits)
    values = measurement.values
    slack = _ROUNDING * abs(values) * (limits is not None)
    sides = (values >= high - slack) * 1.0 - (values <= low + slack)
    return measurement.with_bounds(sides, values.clip(low, high)) if sides.any() else measurement


def checked_limits(measurement: Measurement, limits: object) -> tuple[Array, Array]:
    """For each of the n values."""
    if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
        raise TypeError(f"limits must be a pair (low, high), such as (0.1, None), not {limits!r}")
    low, high = (
        measurement.each(endless if end is None else end, "limits")
        for end, endless in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if not (low < high).all():
        raise ValueError("limits must have low below high; write None for a side that has no limit")
    return low, high


def _shown(measurement: Measurement, is_noisy: bool | None) -> tuple[Array, Array]:
    """Noise leaves no two values equal, so a run of them at a channel's extreme is the gauge's doing."""
    low, high = np.full((2, len(measurement)), np.inf) * [[-1], [1]]
    for seen in measurement.curves() if is_noisy is not False else ():
        seen = seen[np.argsort(measurement.replicates[seen], kind="stable")]
        values = measurement.values[seen]
        within = values[(values > values.min()) & (values < values.max())]
        # Counts and coarsely rounded values repeat at any level.
        if len(within) < _OTHERS or np.mean(np.diff(within) == 0) > 0.2:
            continue
        for ends, extreme in ((low, values.min()), (high, values.max())):
            has_run = np.convolve(values == extreme, np.ones(_RUN), "valid").max() == _RUN
            if has_run and (is_noisy or _jitters(within)):
                ends[seen] = extreme
    return low, high


def _jitters(values: Array) -> bool:
    """The fourth differences of white noise change sign four times in five, and a curve's hardly ever."""
    differences = np.diff(values, 4)
    signs = np.sign(differences) * (abs(differences) > 1e-9 * np.ptp(values))
    return bool(np.mean(signs[1:] * signs[:-1] < 0) > 0.45)
