"""Thread counts, progress reports and levels of detail, in the form that the core takes."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeAlias

from dynagp import _core

Callback: TypeAlias = Callable[[int, int], object]
Progress: TypeAlias = bool | Callback | None
Control: TypeAlias = tuple[int, Callback | None]  # threads, and what to tell of the progress

# The levels of detail that a core model's `predict` takes.
MEAN, VARIANCE, COVARIANCE = range(3)
# Their names in `predict_batch`.
DETAILS = ("mean", "variance", "covariance")

# The core predicts this many targets at a time, so a batch that is a multiple of it wastes no lanes.
LANES = 32

# Work shorter than this many seconds shows no bar.
_PATIENCE = 1.0
# A larger `n_jobs` is taken for a mistake.
_MOST_THREADS = 4096


def thread_count(n_jobs: int | None) -> int:
    """`None` and -1 mean every core that the process may use, -2 all but one, and so on."""
    if n_jobs is None:
        return _core.default_threads()
    if not isinstance(n_jobs, Integral) or n_jobs == 0 or n_jobs > _MOST_THREADS:
        raise ValueError(f"n_jobs must be None, -1 or a number of threads, not {n_jobs!r}")
    return int(n_jobs) if n_jobs > 0 else max(1, _core.default_threads() + 1 + int(n_jobs))


@contextmanager
def reporter(progress: Progress, label: str) -> Iterator[Callback | None]:
    """What to call with (done, total): the user's own callback, a bar on standard error, or nothing."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and _is_watched()):
        bar = _Bar(label, delay=0.0 if progress else _PATIENCE)
        try:
            yield bar
        finally:
            bar.close()
    else:
        yield None


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Bar:
    """A tqdm bar that is built only once the work has lasted."""

    def __init__(self, label: str, delay: float) -> None:
        self._label, self._due = label, time.monotonic() + delay
        self._bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._label, total=total, initial=done, leave=False)
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
