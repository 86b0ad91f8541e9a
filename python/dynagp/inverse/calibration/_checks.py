"""What may be wrong with a posterior, given its scores (draws, size). Each check returns its warnings."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from dynagp._data._arrays import Array
from dynagp._support._text import listing
from dynagp.inverse import _cube
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._sampler import thinned


def pressed_bounds(posterior: Posterior, scores: Array) -> list[str]:
    """Distance from a bound is measured in the prior's mass, so a prior over decades counts decades."""
    space, pressed = posterior.space, []
    for column in np.flatnonzero(~_cube.is_category(space) & ~_cube.is_periodic(space)).tolist():
        mass = ndtr(scores[:, column])
        for side, distance in (("lower", mass), ("upper", 1 - mass)):
            # Close to the bound, and densest at it: a half-normal has a ratio of 0.19.
            near, median = np.quantile(distance, [0.1, 0.5])
            if median < 0.1 and near <= 0.25 * median and _is_at_bound(posterior, scores, column, side):
                pressed.append(f"{space.names[space._free[column]]} ({side})")
    if not pressed:
        return []
    return [
        f"the posterior is pressed against a bound of {listing(pressed)}; the best value may lie beyond "
        "it, so run the simulator over a wider range"
    ]


def _is_at_bound(posterior: Posterior, scores: Array, column: int, side: str) -> bool:
    """The tail of a prior that dies out inside the box is no bound."""
    unit = posterior.space._uniform._unit(posterior.inputs(thinned(scores, 400)))[:, column]
    near, median = np.quantile(unit if side == "lower" else 1 - unit, [0.1, 0.5])
    return bool(near <= 0.5 * median)
