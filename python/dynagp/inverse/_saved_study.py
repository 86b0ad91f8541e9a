"""A campaign that keeps its state in a checkpoint."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from dynagp._data._arrays import Array
from dynagp._support._atomic import PathLike
from dynagp.inverse import _checkpoint
from dynagp.inverse._campaign import Campaign, Result
from dynagp.inverse._checkpoint import Checkpoint


class SavedStudy(Campaign[Result]):
    """A subclass calls `_begin` once it is posed, and has its own `load`."""

    @property
    def _own_options(self) -> dict[str, Any]:
        """Those of the constructor that are neither in the problem nor common to all studies."""
        return {}

    def _begin(self, checkpoint: PathLike | None) -> None:
        self.checkpoint = checkpoint
        if checkpoint is not None and Path(checkpoint).exists():
            raise FileExistsError(
                f"{checkpoint} exists and may hold runs; resume it with {type(self).__name__}.load, or name "
                "a new file"
            )
        self._write_checkpoint()

    def _start_or_resume(self, x: Array, y: ArrayLike | None, checkpoint: PathLike | None) -> None:
        """Take the runs of the `checkpoint` if there is one, or else the first runs."""
        if checkpoint is not None and Path(checkpoint).exists():
            saved = _checkpoint.read(checkpoint, self._TITLE, type(self).__name__)
            if not saved.is_of(self._problem):
                raise ValueError(
                    f"{checkpoint} holds a search for another observation or box; name a new file"
                )
            self._n_start = max(3, len(x)) if len(x) else self._n_start
            self._go_on_from(saved)
        elif len(x):
            self._start_from(x, y)
        self.checkpoint = checkpoint
        self._write_checkpoint()

    def _go_on_from(self, saved: Checkpoint) -> None:
        self._keep(saved.x, saved.y, saved.waiting)
        self._last_error, self._starts = saved.last_error, saved.starts

    def save(self, path: PathLike) -> None:
        """Write the whole state, as a NumPy archive. An interrupted save leaves the old file whole."""
        options = {"n_start": self._n_start, "random_state": self._seed} | self._own_options
        runs = self._x, self.Y, self._waiting
        saved = Checkpoint.of(self._problem, options, runs, self._last_error)
        _checkpoint.write(path, self._TITLE, replace(saved, starts=self._starts))

    def _write_checkpoint(self) -> None:
        if self.checkpoint is not None:
            self.save(self.checkpoint)
