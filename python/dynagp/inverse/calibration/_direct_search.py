"""Minimisation without derivatives in the unit cube, by MADS or by Nelder–Mead."""

from __future__ import annotations

import ctypes
import importlib.util
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FrameType
from typing import Any

import numpy as np
from scipy import optimize

from dynagp._data._arrays import Array
from dynagp._support import _options
from dynagp._support._extras import require

# The first and the last step of the search, as shares of each range.
_FIRST_STEP, LAST_STEP = 0.1, 1e-3

_Loss = Callable[[Array], float]


def choose_optimizer(name: str) -> tuple[Callable[[_Loss, Array, int, int], bool], str]:
    """The search, called as ``search(loss, start, budget, seed)``, and its name.

    The search returns whether it used up its budget.
    """
    if _options.choice(name, "optimizer", ("auto", "mads", "scipy")) == "mads":
        require("PyNomad", "optimizer='mads'")
    has_mads = importlib.util.find_spec("PyNomad") is not None
    return (_mads, "mads") if has_mads and name != "scipy" else (_nelder_mead, "scipy")


def _nelder_mead(loss: _Loss, start: Array, budget: int, seed: int) -> bool:
    """The box is folded, not clipped, so that the simplex cannot collapse onto a face."""
    simplex = np.vstack([start, start + _FIRST_STEP * np.eye(len(start))])
    settings = {"initial_simplex": simplex, "xatol": LAST_STEP, "fatol": np.inf, "maxfev": budget}
    found = optimize.minimize(
        lambda u: loss(1 - abs(1 - u % 2)), start, method="Nelder-Mead", options=settings
    )
    return not found.success


def _mads(loss: _Loss, start: Array, budget: int, seed: int) -> bool:
    import PyNomad

    raised: list[BaseException] = []

    def evaluate(point: Any) -> int:
        # NOMAD would swallow an exception, Ctrl-C included, so it is carried round.
        try:
            restore_handler()
            if not raised:
                point.setBBO(repr(loss(np.array([point.get_coord(j) for j in range(len(start))]))).encode())
        except BaseException as error:
            raised.append(error)
        return int(not raised)

    settings = [
        "BB_OUTPUT_TYPE OBJ",
        "DISPLAY_DEGREE 0",
        f"MAX_BB_EVAL {budget}",
        f"SEED {seed % 1000 + 1}",
        f"INITIAL_FRAME_SIZE * {_FIRST_STEP}",
        f"MIN_FRAME_SIZE * {LAST_STEP}",
    ]
    with _own_ctrl_c(raised) as restore_handler:
        # NOMAD's generator lives on between searches, and starts again only when its seed changes.
        PyNomad.setSeed(0)
        found = PyNomad.optimize(evaluate, start.tolist(), [0.0] * len(start), [1.0] * len(start), settings)
    if raised:
        raise raised[0]
    return bool(found["nb_evals"] >= budget)


@contextmanager
def _own_ctrl_c(raised: list[BaseException]) -> Iterator[Callable[[], object]]:
    """Gives a function that takes SIGINT back from NOMAD, which installs a handler and leaves it there.

    What Python's handler raises is also put in `raised`, since it may strike where NOMAD would swallow it.
    """
    # These work in any thread, unlike the module `signal`.
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    restore, usual = partial(put, signal.SIGINT, get(signal.SIGINT)), signal.getsignal(signal.SIGINT)
    with ExitStack() as stack:
        stack.callback(restore)
        if callable(usual) and threading.current_thread() is threading.main_thread():

            def handle(number: int, frame: FrameType | None) -> None:
                try:
                    usual(number, frame)
                except BaseException as error:
                    raised.append(error)
                    raise

            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handle))
        yield restore
