"""The comparison cases: fixed training and test sets, and the figures taken on them.

Real ensembles are read from ``DATA/<name>/data.npz``, which holds inputs ``x`` and outputs ``y``.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import few_runs_simulators
from dynagp import metrics, simulators

# name: (training runs, test runs)
SIMULATED = {"forrester": (10_000, 2_000), "spill": (10_000, 2_000), "borehole": (100_000, 1_000)}
REAL = ("hymod", "cu-flyer", "goku-pk", "al5083")
# Real ensembles so small that they are cross-validated whole.
FOLDED = ("pulmonary", "sicopolis", "jetscape", "matter", "famous")
SMALL = (
    *(
        f"{name}-{runs}"
        for name in ("spill", "forrester", *few_runs_simulators.SIMULATORS)
        for runs in (50, 200)
    ),
    *FOLDED,
    *(f"{name}-100" for name in REAL),
)


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    def first(self, targets: int) -> Case:
        return self._replace(x_test=self.x_test[:targets], y_test=self.y_test[:targets])

    def on_unit_cube(self) -> Case:
        low, span = self.x.min(axis=0), np.ptp(self.x, axis=0)
        return self._replace(x=(self.x - low) / span, x_test=(self.x_test - low) / span)


def simulate(simulator: simulators.Simulator, runs: int, targets: int, seed: int = 1) -> Case:
    rng = np.random.default_rng(seed)
    x, x_test = simulator.design(runs, rng), simulator.design(targets, rng)
    y = np.concatenate([simulator(x[start : start + 20_000]) for start in range(0, runs, 20_000)])
    return Case(x, y, x_test, simulator(x_test))


def load(name: str, data: Path | None = None, seed: int = 1) -> Case:
    """A simulated case, or a real one split into every fifth run (hymod: the last 1,000) and the rest."""
    if name in SIMULATED:
        return simulate(getattr(simulators, name), *SIMULATED[name], seed)
    x, y = _read(name, data)
    rows = np.arange(len(x))
    held = rows >= len(x) - 1000 if name == "hymod" else rows % 5 == 4
    return Case(x[~held], y[~held], x[held], y[held])


def small(name: str, data: Path | None = None) -> Iterator[Case]:
    """The splits of one of `SMALL`: five folds, or so many runs with 300 to test on."""
    if name in FOLDED:
        x, y = _read(name, data)
        fold = np.random.default_rng(0).permutation(len(x)) % 5
        yield from (Case(x[fold != k], y[fold != k], x[fold == k], y[fold == k]) for k in range(5))
        return
    base, runs = name.rsplit("-", 1)
    if base in REAL:
        whole = load(base, data).first(300)
        rows = np.random.default_rng(1).permutation(len(whole.x))[: int(runs)]
        yield whole._replace(x=whole.x[rows], y=whole.y[rows])
    elif base in few_runs_simulators.SIMULATORS:
        function, inputs = few_runs_simulators.SIMULATORS[base]
        yield simulate(
            simulators.Simulator(function, {f"u{j}": (0, 1) for j in range(inputs)}), int(runs), 300
        )
    else:
        yield simulate(getattr(simulators, base), int(runs), 300)


def _read(name: str, data: Path | None) -> tuple[np.ndarray, np.ndarray]:
    if data is None:
        raise SystemExit(f"{name} is a real ensemble; give the folder that holds it with --data")
    with np.load(data / name / "data.npz") as stored:
        return stored["x"].astype(float), stored["y"].astype(float)


def log_mean_nmspe(truth: np.ndarray, mean: np.ndarray) -> float:
    return float(np.log(metrics.nmspe(truth, mean).mean()))
