"""A campaign that explains measurements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._data._arrays import Array, as_floats
from dynagp._support._atomic import PathLike
from dynagp.inverse import _checkpoint
from dynagp.inverse._campaign import Result
from dynagp.inverse._saved_study import SavedStudy
from dynagp.inverse._simulated import RunsSoFar
from dynagp.simulators import Simulator


class MeasuredStudy(SavedStudy[Result]):
    """A subclass's constructor takes what `Checkpoint.arguments` holds."""

    @property
    def _runs(self) -> RunsSoFar:
        return RunsSoFar(self._problem, self._x, self.Y)

    def _usable(self) -> NDArray[np.bool_]:
        return self._runs.usable

    def _with_outputs(self, x: Array, Y: ArrayLike | None) -> Array:
        y, shape = as_floats(np.nan if Y is None else Y, "Y"), (len(x), *self.Y.shape[1:])
        if np.isnan(y).all():
            y = np.full(shape, np.nan)
        if y.squeeze().shape != tuple(length for length in shape if length != 1):
            raise ValueError(
                f"the outputs have shape {y.shape}, but {len(x)} runs need {shape}, one in "
                "each row; if the observation is at other times than the outputs, pass time= and grid="
            )
        return np.concatenate([self.Y, y.reshape(shape)])

    @classmethod
    def load(cls, path: PathLike, *, n_jobs: int | None = None) -> Self:
        """Resume a saved search, with `path` as its checkpoint. No code is run from the file."""
        return cls._load(path, n_jobs)

    @classmethod
    def _load(cls, path: PathLike, n_jobs: int | None, prior: Any = None, noise_sd: Any = None) -> Self:
        saved = _checkpoint.read(path, cls._TITLE, cls.__name__)
        build: Any = cls
        study: Self = build(**saved.arguments(prior, noise_sd), n_jobs=n_jobs)
        study._go_on_from(saved)
        study.checkpoint = path
        return study

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if "_problem" in state:
            super().__setstate__(state)
            return
        # Releases up to 0.2.0 held what their checkpoints did.
        runs = {name: state[name] for name in ("X", "Y", "pending")}
        saved = _checkpoint.of_format_1(state["_arrays"] | runs, {"options": state["_options"]})
        helper = vars(state.get("_focus") or state["_strategy"])
        arguments = saved.arguments(state.get("_prior_by_name") or None, state.get("_noise_prior"))
        build: Any = type(self).__init__
        build(self, **arguments, n_jobs=helper.get("n_jobs", helper.get("_n_jobs")))
        self._go_on_from(replace(saved, last_error=state["_last_error"]))
        self.checkpoint = state["checkpoint"]


def grid_of(simulator: object, grid: ArrayLike | None) -> ArrayLike | None:
    return simulator.time if grid is None and isinstance(simulator, Simulator) else grid
