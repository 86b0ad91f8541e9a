"""For callers in a loop: a few targets without checks, analytic slopes, and a model of some outputs alone."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, Indices
from dynagp._data._schema import Schema
from dynagp._support._control import Control, Progress, reporter, thread_count
from dynagp.models._state import Core, FittedState


class Shortcuts(FittedState[Core]):
    """The part of `Model` that sets threads and progress for the core, and skips them for small calls."""

    n_jobs: int | None
    progress: Progress

    @contextmanager
    def _control(self, label: str, *, quiet: bool = False) -> Iterator[Control]:
        with reporter(False if quiet else self.progress, f"{type(self).__name__}.{label}") as callback:
            yield thread_count(self.n_jobs), callback

    def _few_targets(self, X: Any) -> Array | None:
        """A few plain targets that need no further check, as a sampler passes them; or else None."""
        is_watched = self.progress is not None and self.progress is not False
        return None if is_watched else self._state[0].few_targets(X)

    @property
    def _quiet_control(self) -> Control:
        """Counting the cores takes longer than one target, so that is left to the core, if it needs them."""
        return 0 if self.n_jobs is None else thread_count(self.n_jobs), None

    def _gradient(self, X: ArrayLike) -> Array:
        """Of the models that have one: (M, ..., q)."""
        schema = self._schema
        if (x := self._few_targets(X)) is not None:
            return self._slopes(x, self._quiet_control)
        x = schema.targets(X)
        with self._control("gradient") as control:
            return self._slopes(x, control)

    def _slopes(self, x: Array, control: Control) -> Array:
        slopes: Array = self._core.gradient(x, control)  # type: ignore[attr-defined]
        return (
            slopes.reshape(*x.shape, slopes.shape[1])
            .swapaxes(1, 2)
            .reshape(len(x), *self._schema.output_shape, x.shape[1])
        )

    def _exact_slopes(self, x: Array) -> Array | None:
        """For the inside of a search: (M, q, L). None unless the model has an analytic gradient."""
        if not hasattr(self._core, "gradient") or not self._is_built_in():
            return None
        slopes: Array = self._core.gradient(np.ascontiguousarray(x), self._quiet_control)
        return slopes.reshape(*x.shape, -1)

    def _at_outputs(self, cells: Indices) -> Self | None:
        """The model of these flattened outputs alone, for the inside of a search. None if there is none."""
        if not hasattr(self._core, "at_outputs") or not self._is_built_in():
            return None
        schema, part = self._schema, copy.copy(self)
        own = Schema(schema.input_names, schema.bounds, (len(cells),), kinds=schema.kinds)
        part._state = own, self._core.at_outputs(cells.tolist(), self._quiet_control)
        return part

    def _is_built_in(self) -> bool:
        """Whether it is one of our classes. A user's subclass may predict something else than its core."""
        return type(self).__module__.startswith("dynagp.models.")
