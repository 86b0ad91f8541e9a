"""Space-filling designs."""

from __future__ import annotations

import numpy as np

from dynagp._data._arrays import Array
from dynagp._support._options import Seed, generator


def latin_hypercube(n: int, bounds: Array, random_state: Seed = 0) -> Array:
    """`n` points in the box `bounds` of shape (q, 2), one in each of n equal slices of every input."""
    rng = generator(random_state)
    slices = np.column_stack([rng.permutation(n) for _ in bounds])
    unit = (slices + rng.random(slices.shape)) / max(n, 1)
    points: Array = bounds[:, 0] + unit * (bounds[:, 1] - bounds[:, 0])
    return points
