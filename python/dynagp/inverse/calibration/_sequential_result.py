"""The result of a sequential calibration."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from dynagp._data._arrays import Indices, flatten_runs
from dynagp._data._surrogate import Surrogate
from dynagp._support._control import MEAN
from dynagp._support._text import percent, roughly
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
        How far the last batch's runs in the posterior came out from what was predicted for them: the root
        mean square of their whole distance, in units of the noise. Infinite if there were too few runs to
        tell.
    is_settled : bool
        Whether more runs would hardly change the posterior: that error is below 1, that share is below a
        tenth, the measurement is explained, no other mode is suspected, and the chains agree.
    """

    batch_error = float("nan")  # release 0.2.0 did not measure it
    _stated_error = 0.0  # the model's own, over the draws, in the same units
    _has_rival = False  # whether the emulator expects a match where no run has confirmed it

    def _add_runs(
        self,
        runs: RunsSoFar,
        batch: tuple[Indices, Surrogate] | None,
        has_rival: bool,
        last_error: str | None,
    ) -> None:
        """`batch` has the rows of the last batch, and the model of the runs before it."""
        self.X, self.Y = runs.problem.whole._handed(runs.x), runs.told.copy()
        self.run_rmse, posterior = np.sqrt(runs.squares), self._posterior
        self.emulator_share = posterior.emulator_share(thinned(self._scores, 32))
        self.batch_error = np.inf if batch is None else self._error_at(runs, *batch)
        # The last batch speaks only for draws that lie where the model is as sure.
        z = thinned(self._scores, 256)
        x = posterior.inputs(z)
        stated = sum(f.likelihood.at_face_value(*f.arguments(x, z))[1] for f in posterior.factors)
        self._stated_error = float(np.sqrt(np.mean(stated)))
        self._has_rival = has_rival
        is_sound = self.is_explained and not (self._is_poorly_sampled or has_rival)
        self.is_settled = is_sound and self._is_foretold and self.emulator_share < _SETTLED
        self.warnings += runs.warnings(last_error)

    def _error_at(self, runs: RunsSoFar, rows: Indices, model: Surrogate) -> float:
        """At the runs that lay in the posterior, or were predicted to. Others only ruled places out."""
        posterior, z = self._posterior, np.median(self._scores, axis=0, keepdims=True)
        errors, excess = np.zeros(len(rows)), np.zeros((2, len(rows)))
        for factor in posterior.factors:
            measurement, setting = factor.likelihood.measurement, runs.problem.index_of(factor.part.setting)
            size = partial(factor.likelihood.squared_size, z=z[:, factor.unknowns])
            actual = measurement.as_recorded(measurement.read(flatten_runs(runs.y)))
            predicted = measurement.as_recorded(measurement.moments(model, runs.x[rows], MEAN)[0])
            errors += size(predicted - actual[rows])
            if (is_own := runs.usable & (runs.owners == setting)).any():
                least = size(actual[is_own] - measurement.values).min()
                distances = np.array([size(each - measurement.values) for each in (actual[rows], predicted)])
                excess += is_own[rows] * (distances - least)
        is_close = excess.min(axis=0) < 2 * chdtri(posterior.n_free, 1e-3)
        return float(np.sqrt(np.mean(errors[is_close] if is_close.any() else errors)))

    @property
    def _is_foretold(self) -> bool:
        return max(self.batch_error, self._stated_error) < _FORETOLD

    def _further_doubts(self) -> list[str]:
        if self.is_settled or np.isnan(self.batch_error):
            return []
        return [f"the runs have not settled the posterior: {self._outlook()}; add runs"]

    def _outlook(self) -> str:
        lost = f"the emulator's error costs {percent(self.emulator_share)} of the measurement's information"
        if not self.is_explained:
            return "no run explains the measurement, so a better fit may lie elsewhere"
        if self._has_rival:
            return "other inputs, far from the best runs, may match as well"
        if self.batch_error < _FORETOLD <= self._stated_error:
            return "a part of the posterior lies where the runs say little"
        if np.isfinite(self.batch_error):
            return f"the last batch was off by {roughly(self.batch_error)} times the noise, and {lost}"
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
