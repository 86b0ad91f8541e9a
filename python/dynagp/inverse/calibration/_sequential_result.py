"""The result of a sequential calibration."""

from __future__ import annotations

from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._support._text import percent
from dynagp.inverse._simulated import RunsSoFar
from dynagp.inverse.calibration._calibration import Calibration
from dynagp.inverse.calibration._sampler import thinned
from dynagp.pickles import stored

# With this share of the information lost, an exact emulator would narrow the intervals by 5%.
_SETTLED = 0.1
# An error of one in units of the noise, summed over all values, moves an estimate by at most one deviation.
_FORETOLD = 1.0


@stored
class SequentialCalibrationResult(Calibration):
    """A `Calibration` that also holds its runs, and says whether more would change it.

    Attributes
    ----------
    X, Y : ndarray of shape (N, q) and (N, ...)
        Every run, in order. Failed ones hold NaN. `X` is as the simulator took it.
    run_rmse : ndarray of shape (N,)
        Each run's gap to the observation, or to the experiment that it was made for.
    emulator_share : float
        The share of the measurement's information on the inputs that the emulator's error takes away.
    batch_error : float
        How far the good runs of the last batch came out from what was predicted for them: the root mean
        square of their whole distance, in units of the noise. Infinite if there were too few runs to tell.
    is_settled : bool
        Whether more runs would hardly change the posterior: that error is below 1, that share is below a
        tenth, the measurement is explained, no other mode is suspected, and the chains agree.
    """

    batch_error = float("nan")  # release 0.2.0 did not measure it
    _has_rival = False  # whether the emulator expects a match where no run has confirmed it

    def _add_runs(self, runs: RunsSoFar, errors: Array | None, has_rival: bool, last_error: str | None) -> None:
        """`errors` (m, n) are those of the predictions for the last batch."""
        self.X, self.Y = runs.problem.whole._handed(runs.x), runs.told.copy()
        self.run_rmse, posterior = np.sqrt(runs.squares), self._posterior
        self.emulator_share = posterior.emulator_share(thinned(self._scores, 32))
        self.batch_error, z = np.inf, np.median(self._scores, axis=0, keepdims=True)
        if errors is not None:
            sizes = (
                factor.likelihood.squared_size(
                    own[:, part.measurement.among(factor.part.measurement)], z[:, factor.unknowns]
                )
                for factor, part, own in zip(
                    posterior.factors, runs.problem.parts, runs.problem.split(errors), strict=True
                )
            )
            self.batch_error = float(np.sqrt(np.mean(sum(sizes))))
        self._has_rival = has_rival
        is_sound = self.is_explained and not (self._is_poorly_sampled or has_rival)
        self.is_settled = is_sound and self._is_foretold and self.emulator_share < _SETTLED
        self.warnings += runs.warnings(last_error)

    @property
    def _is_foretold(self) -> bool:
        return self.batch_error < _FORETOLD

    def _further_doubts(self) -> list[str]:
        if self.is_settled:
            return []
        return [f"the runs have not settled the posterior: {self._outlook()}; add runs"]

    def _outlook(self) -> str:
        lost = f"the emulator's error costs {percent(self.emulator_share)} of the measurement's information"
        if not self.is_explained:
            return "no run explains the measurement, so a better fit may lie elsewhere"
        if self._has_rival:
            return "other inputs, far from the best runs, may match as well"
        if np.isfinite(self.batch_error):
            return f"the last batch came out {self.batch_error:.2g} times the noise from its prediction, and {lost}"
        return lost

    def _lines(self) -> list[str]:
        change = "would hardly change" if self.is_settled else "may narrow or move"
        return [
            *super()._lines(),
            f"After {len(self.X)} runs {self._outlook()}. More runs {change} the posterior.",
        ]

    def _findings(self) -> dict[str, Any]:
        return (
            super()._findings()
            | {"X": np.asarray(self.X)}
            | self._attributes("run_rmse", "emulator_share", "batch_error", "is_settled")
        )
