"""Error bars on designs that are not space-filling, beside a plain Matérn GP fitted by likelihood."""

from __future__ import annotations

import harness

# isort: split
import itertools
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from dynagp import Emulator, Prediction, metrics
from harness import header, row

INPUTS = 4
_TIME = np.linspace(0, 1, 40)
Generator = np.random.Generator


def _hypercube(n: int, rng: Generator, q: int = INPUTS) -> np.ndarray:
    return qmc.LatinHypercube(q, rng=rng).random(n)


def _grid(*levels: int) -> Callable[[Generator], np.ndarray]:
    return lambda rng: np.array(
        [*itertools.product(*(np.linspace(0, 1, k) for k in rng.permutation(levels)))]
    )


def _one_at_a_time(rng: Generator) -> np.ndarray:
    base, steps = rng.uniform(0.4, 0.6, INPUTS), np.linspace(0, 1, 9)
    return np.array(
        [base] + [np.where(np.arange(INPUTS) == j, step, base) for j in range(INPUTS) for step in steps]
    )


def _crossed(rng: Generator) -> np.ndarray:
    runs = [
        [*point, scenario] for point in _hypercube(25, rng, INPUTS - 1) for scenario in np.linspace(0, 1, 4)
    ]
    return np.array(runs)[:, rng.permutation(INPUTS)]


def _saltelli(rng: Generator) -> np.ndarray:
    a, b = np.split(qmc.Sobol(2 * INPUTS, rng=rng).random(16), 2, axis=1)
    return np.vstack([a, b, *(np.where(np.arange(INPUTS) == j, b, a) for j in range(INPUTS))])


def _copies(rng: Generator) -> np.ndarray:
    once = _hypercube(45, rng)
    return np.vstack([once, once.round(4)])


def _waves(rng: Generator) -> np.ndarray:
    centre = rng.uniform(0.25, 0.75, INPUTS)
    waves = (centre + width * (_hypercube(35, rng) - 0.5) for width in (0.3, 0.1))
    return np.vstack([_hypercube(35, rng), *waves])


def _ridge(rng: Generator) -> np.ndarray:
    x = _hypercube(80, rng)
    x[:, 1] = 0.9 * x[:, 0] + 0.1 * x[:, 1]
    return x[:, rng.permutation(INPUTS)]


DESIGNS = {
    "hypercube": lambda rng: _hypercube(80, rng),
    "even grid": _grid(3, 3, 3, 3),
    "uneven grid": _grid(8, 3, 3, 2),
    "one at a time": _one_at_a_time,
    "crossed": _crossed,
    "Saltelli": _saltelli,
    "near copies": _copies,
    "waves": _waves,
    "ridge": _ridge,
}


def _columns(function: Callable[..., np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: function(*x.T[:, :, None], _TIME)


SIMULATORS = {
    "ringing": _columns(
        lambda a, b, c, d, t: (1 + d) * np.exp(-(1 + b + a * c) * t) * np.cos((3 + 3 * c + a) * t + b * d)
    ),
    "logistic": _columns(
        lambda a, b, c, d, t: (1 + b) / (1 + np.exp(3 - 2 * c - (4 + 5 * a) * t)) + 0.3 * d * a * t
    ),
    "peak": _columns(
        lambda a, b, c, d, t: (1 + c) * np.exp(-(((t - 0.3 - 0.25 * a - 0.15 * d) / (0.07 + 0.08 * b)) ** 2))
    ),
    "kink": _columns(
        lambda a, b, c, d, t: np.abs(a + 0.5 * b - 0.4 - 0.6 * t) + np.maximum(c * t, 0.7 * d) * (1 + b)
    ),
    "threshold": _columns(
        lambda a, b, c, d, t: np.tanh(12 * (a + 0.6 * b**2 - 0.7)) * t + np.exp(-(1 + 3 * c) * t) * (1 + d)
    ),
}


def plain_gp(x: np.ndarray, y: np.ndarray, targets: np.ndarray) -> Prediction:
    """Matérn 5/2 with a lengthscale for each input and a nugget, and a process variance for each output."""
    centred = y - y.mean(axis=0)

    def kernel(a: np.ndarray, logs: np.ndarray) -> np.ndarray:
        r = np.sqrt(5) * cdist(a / np.exp(logs[:-1]), x / np.exp(logs[:-1]))
        return (1 + r + r**2 / 3) * np.exp(-r)

    def factor(logs: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(kernel(x, logs) + np.exp(logs[-1]) * np.eye(len(x)))

    def loss(logs: np.ndarray) -> float:
        lower = factor(logs)
        return (
            len(x) / 2 * np.log((np.linalg.solve(lower, centred) ** 2).sum()) + np.log(lower.diagonal()).sum()
        )

    bounds = [(-4, 4)] * x.shape[1] + [(-20, 0)]
    fits = (minimize(loss, [start] * x.shape[1] + [-10], bounds=bounds) for start in (-1, 1))
    logs = min(fits, key=lambda fit: fit.fun).x
    whitened, near = (np.linalg.solve(factor(logs), b) for b in (centred, kernel(targets, logs).T))
    variance = np.outer(1 + np.exp(logs[-1]) - (near**2).sum(axis=0), (whitened**2).mean(axis=0))
    return Prediction(y.mean(axis=0) + near.T @ whitened, variance)


def interval_score(truth: np.ndarray, prediction: Prediction) -> float:
    """The width of the 95% interval, plus 40 times its miss (Gneiting and Raftery, 2007)."""
    low, high = prediction.interval(0.95)
    return float((high - low + 40 * (np.maximum(low - truth, 0) + np.maximum(truth - high, 0))).mean())


def measure(design: str, simulator: str, seed: int, effort: float = 1.0) -> tuple[float, float, float, float]:
    """Coverage, reported over true error, and the interval score and the error over the plain GP's."""
    rng = np.random.default_rng([seed, list(SIMULATORS).index(simulator)])
    x = DESIGNS[design](rng)
    targets = rng.uniform(x.min(axis=0), x.max(axis=0), (400, INPUTS))
    y, truth = SIMULATORS[simulator](x), SIMULATORS[simulator](targets)
    model = Emulator(effort=effort, check_skill=False).fit(x, y)
    ours, plain = model.predict_dist(targets), plain_gp(x, y, targets)
    error = metrics.relative_rmse(truth, ours)
    return (
        metrics.coverage(truth, ours),
        model.report_.relative_rmse / error,
        interval_score(truth, ours) / interval_score(truth, plain),
        error / metrics.relative_rmse(truth, plain),
    )


def coverage(arguments: Namespace) -> None:
    """Each design on five simulators: means or geometric means, with the range."""
    warnings.simplefilter("ignore")
    header(
        "design", "95% coverage", "reported / true error", "interval score / plain GP's", "error / plain GP's"
    )
    for design in arguments.cases or DESIGNS:
        covered, *ratios = np.transpose([measure(design, simulator, 0) for simulator in SIMULATORS])
        cells = (
            f"{np.exp(np.log(each).mean()):.2g} ({each.min():.2g} to {each.max():.2g})" for each in ratios
        )
        row(design, f"{covered.mean():.0%} ({covered.min():.0%} to {covered.max():.0%})", *cells)


if __name__ == "__main__":
    harness.main(__doc__, coverage)
