"""Inversion of spill, one-shot and sequential, beside DynamicGP; and constrained optimisation."""

from __future__ import annotations

import harness  # isort: skip

import argparse
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from scipy.stats import qmc

import dynagp
import r_peers
from dynagp._data._design import latin_hypercube
from dynagp.simulators import spill

UNIT = np.tile([0.0, 1.0], (5, 1))
PROBLEMS = range(10)
R_SPILL = """function(u) {
  x <- c(7, 0.02, 0.01, 30.01, 0) + u * c(6, 0.1, 2.99, 0.285, 3); t <- seq(0.3, 60, length.out = 200)
  released <- function(offset, age) x[1] * exp(-0.25 * offset^2 / (x[2] * age)) / sqrt(x[2] * age)
  released(x[5], t) + ifelse(t > x[4], released(x[5] - x[3], abs(t - x[4])), 0) }"""


def simulator(unit: np.ndarray) -> np.ndarray:
    return spill(qmc.scale(unit, *spill.bounds.T))


def problem(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A target curve, a design of 60 runs, and a start of 30."""
    rng = np.random.default_rng([2, index])
    target = simulator(rng.uniform(0.05, 0.95, (1, 5)))[0]
    return target, latin_hypercube(60, UNIT, rng), latin_hypercube(30, UNIT, rng)


def error(target: np.ndarray, x: np.ndarray) -> float:
    """The simulator's gap to the target at the answer, over the target's own variation."""
    return float(np.sqrt(np.mean((simulator(x[None])[0] - target) ** 2) / target.var()))


def with_noise(target: np.ndarray, index: int, share: float) -> np.ndarray:
    return target + share * target.std() * np.random.default_rng([3, index]).standard_normal(len(target))


def one_shot(_: argparse.Namespace) -> None:
    """The error from 60 runs, beside DynamicGP. A median of ten is rough, so fifty more targets follow."""
    errors = defaultdict(list)
    for index in range(len(PROBLEMS) + 50):
        target, x, _ = problem(index)
        runs = x, simulator(x)
        invert = partial(dynagp.invert, dynagp.Emulator(n_jobs=1).fit(*runs), bounds=UNIT)
        ways = {"MEL2": invert, "SL2 of the mean": partial(invert, method="sl2")}
        if index in PROBLEMS:
            ways |= {method.upper(): partial(invert, method=method, runs=runs) for method in ("sl2", "lr")}
        for name, way in ways.items():
            errors[name, "exact"].append(error(target, way(target).x))
            if index in PROBLEMS:
                errors[name, "noisy"].append(error(target, way(with_noise(target, index, 0.1)).x))
        arrays = {"X": x, "Y": runs[1], "z": target, "pool": latin_hypercube(10_000, UNIT, index)}
        for name in ("ESL2D", "SL2D") * r_peers.installed("DynamicGP"):
            call = f"list(x=unlist({name}(X, t(Y), drop(z), pool)))"
            errors[name, "exact"].append(
                error(target, r_peers.call("DynamicGP", call, ("x",), **arrays)[0][0])
            )
    harness.header("60 runs", "target", "median of the first ten", "of the next fifty")
    for (name, kind), found in errors.items():
        first, more = np.split(found, [len(PROBLEMS)])
        harness.row(name, kind, np.median(first), np.median(more) if len(more) else "-")


def searched(index: int, share: float = 0.0, **settings: object) -> float:
    target, _, start = problem(index)
    observed = with_noise(target, index, share)
    return error(
        target, dynagp.sequential_invert(simulator, observed, UNIT, x_start=start, n_jobs=1, **settings).x
    )


def sequential(arguments: argparse.Namespace) -> None:
    """The median error from 30 + 30 runs. `--cases` takes criteria, with J_I's weight as in ji:0.1."""
    harness.header("30 + 30 runs", "exact target", "worst", "10% noise")
    for case in arguments.cases or ("ji", "ji:0", "ji:1", "ei", "sl2", "lr"):
        criterion, _, xi = case.partition(":")
        settings = {"criterion": criterion} | ({"xi": float(xi)} if xi else {})
        exact, noisy = ([searched(index, share, **settings) for index in PROBLEMS] for share in (0, 0.1))
        harness.row(case, np.median(exact), max(exact), np.median(noisy))


def against_dynamic_gp(arguments: argparse.Namespace) -> None:
    """Error and seconds beside saEI, on one core. `--cases` takes problem numbers."""
    if not r_peers.installed("DynamicGP"):
        raise SystemExit("this part needs R and its package DynamicGP")
    harness.header("problem", "error", "saEI's error", "seconds", "saEI's seconds", "ratio")
    for index in map(int, arguments.cases or PROBLEMS):
        target, _, start = problem(index)
        pool = np.vstack([latin_hypercube(10_000, UNIT, index), start])
        call = f"saEI(X, t(Y), drop(z), 30, pool, pool, {R_SPILL})"
        arrays = {"X": start, "Y": simulator(start), "z": target, "pool": pool}
        (theirs,), their_seconds = r_peers.call("DynamicGP", call, ("xhat",), **arrays)
        ours, seconds = harness.timed(partial(searched, index), 2)
        harness.row(index, ours, error(target, theirs), seconds, their_seconds, their_seconds / seconds)


def toy_constraints(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return np.column_stack([1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b)), a**2 + b**2 - 1.5])


def constrained(_: argparse.Namespace) -> None:
    """The problem of Gramacy et al. (2016), whose minimum is 0.5998, in 100 evaluations from ten seeds."""
    minimize = partial(dynagp.minimize_constrained, bounds=UNIT[:2], n_jobs=1)
    ways = {
        "known": partial(minimize, toy_constraints, objective=lambda x: x.sum(axis=1)),
        "modelled": partial(minimize, lambda x: np.column_stack([x.sum(axis=1), toy_constraints(x)])),
    }
    harness.header("objective", "seeds within 1%", "median", "worst")
    for name, way in ways.items():
        values = np.array([way(random_state=seed).value for seed in range(10)])
        harness.row(name, (values <= 0.606).sum(), f"{np.median(values):.4f}", f"{values.max():.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dynagp.DynagpWarning)
    harness.main(__doc__, one_shot, sequential, against_dynamic_gp, constrained)
