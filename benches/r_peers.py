"""Calls to the R packages DynamicGP and laGP, where they are installed."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np


@cache
def installed(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def call(
    package: str, expression: str, results: tuple[str, ...], **arrays: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """Evaluate `expression` on the named matrices. Returns those fields of its value, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({package})); set.seed(1)"]
        for name, array in arrays.items():
            np.asarray(array, float).tofile(Path(folder, name))
            lines.append(
                f'{name} <- matrix(readBin("{name}", "double", {array.size}), {len(array)}, byrow=TRUE)'
            )
        lines.append(f'seconds <- system.time(value <- {expression})[["elapsed"]]')
        lines += [f'writeBin(as.double(value${field}), "out.{field}")' for field in results]
        lines.append('writeBin(seconds, "out.seconds")')
        subprocess.run(["Rscript", "-e", "; ".join(lines)], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        *values, seconds = (np.fromfile(Path(folder, f"out.{field}")) for field in (*results, "seconds"))
    return values, float(seconds[0])


def dynamic_gp(
    x: np.ndarray, y: np.ndarray, targets: np.ndarray, n: int, greedy: bool
) -> tuple[list[np.ndarray], float]:
    """The means and variances of lasvdGP or knnsvdGP at inputs on the unit cube, and the seconds taken."""
    function = f"lasvdGP(X, t(Y), X0, n0={n // 2}," if greedy else "knnsvdGP(X, t(Y), X0,"
    expression = f"{function} nn={n}, nstarts=1, centralize=TRUE)"
    values, seconds = call("DynamicGP", expression, ("pmean", "ps2"), X=x, Y=y, X0=targets)
    return [value.reshape(len(targets), *y.shape[1:]) for value in values], seconds


def la_gp(x: np.ndarray, y: np.ndarray, targets: np.ndarray, method: str) -> tuple[np.ndarray, float]:
    """The means of aGP at inputs on the unit cube, and the seconds taken."""
    expression = f'aGP(X, drop(y), X0, d=list(max=20), method="{method}", omp.threads=1, verb=0)'
    (mean,), seconds = call("laGP", expression, ("mean",), X=x, y=y, X0=targets)
    return mean, seconds
