"""The emulator's own error, as a part of the likelihood's covariance."""

from __future__ import annotations

import numpy as np

from dynagp._data._arrays import Array
from dynagp.inverse._distance import variance_ratio


class EmulatorError:
    """The model's covariance times an unknown factor, which makes the error Student-t.

    Both the covariance and the degrees of freedom come from the model's held-out errors.
    """

    def __init__(self, df: float) -> None:
        self._df = df
        self.names = ["emulator_error_factor"] * bool(np.isfinite(df))

    def unknowns(self, z: Array) -> list[Array]:
        return [np.sqrt(variance_ratio(self._df, z))]

    def scaled(self, loadings: Array, white: Array, z: Array) -> tuple[Array, Array]:
        """The model's loadings (m, r, n) and white variances (m, n) at the scores z, as (r, m, n) and (m, n)."""
        if not self.names:
            return loadings.swapaxes(0, 1), white
        factor = self.unknowns(z)[0]
        return loadings.swapaxes(0, 1) * factor, white * factor**2
