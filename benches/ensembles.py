"""Ensembles as they come: masks, gaps, failures, categories, fidelities, replicates and decades.

``DATA`` holds a folder with a ``data.npz`` for each of famous, raikoke, matter, sir and covid.
"""

from __future__ import annotations

import harness

# isort: split
import warnings
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from dynagp import Emulator, metrics
from dynagp.simulators import spill
from harness import header, row


def load(arguments: Namespace, name: str) -> dict[str, np.ndarray]:
    with np.load(arguments.data / name / "data.npz") as data:
        return dict(data)


def folds(n: int) -> Iterator[np.ndarray]:
    fold = np.random.default_rng(0).permutation(n) % 5
    return (fold == k for k in range(5))


def masks(arguments: Namespace) -> None:
    """famous as published, against its unmasked cells as a plain table."""
    data = load(arguments, "famous")
    x, y = data["x"], data["y"]
    header("famous", "relative RMSE")
    for name, runs in (("as a map with NaN", y), ("its land cells alone", y[:, np.isfinite(y[0])])):
        mean = np.empty(runs.shape)
        for test in folds(len(x)):
            mean[test] = Emulator().fit(x[~test], runs[~test]).predict(x[test])
        row(name, f"{metrics.relative_rmse(runs, mean):.3f}")


def damped(u: np.ndarray) -> np.ndarray:
    a, b, c, d = u.T[:, :, None]
    t = np.linspace(0, 1, 80)
    return (1 + a) * np.exp(-(0.5 + 2 * b) * t) * np.cos((4 + 6 * c) * t + d)


def gaps(arguments: Namespace) -> None:
    """Three quarters of 80 runs stop at random times."""
    low, high = spill.bounds.T
    hymod = load(arguments, "hymod")
    rng = np.random.default_rng(0)
    cases = {"hymod": (hymod["x"][:580], hymod["y"][:580].astype(float))}
    for name, simulator, q in (("damped", damped, 4), ("spill", lambda u: spill(low + u * (high - low)), 5)):
        u = rng.random((580, q))
        cases[name] = u, simulator(u)
    header("case", "drop", "keep", "ratio", "reported", "95% coverage")
    for name, (x, y) in cases.items():
        cut = y[:80].copy()
        for run in cut[20:]:
            run[rng.integers(1, len(run)) :] = np.nan
        dropped, kept = (Emulator(missing=missing).fit(x[:80], cut) for missing in ("drop", "keep"))
        before, after = (metrics.relative_rmse(y[80:], model.predict(x[80:])) for model in (dropped, kept))
        figures = before, after, after / before, kept.report_.relative_rmse
        row(
            name, *(f"{v:.3g}" for v in figures), f"{metrics.coverage(y[80:], kept.predict_dist(x[80:])):.0%}"
        )


def failures(_: Namespace) -> None:
    """The Brier score of the chance of failing, from 150 runs."""
    from sklearn.gaussian_process import GaussianProcessClassifier
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(0)
    regions = {
        "a corner": lambda u: u[:, 0] + u[:, 1] > 1.4,
        "a ball": lambda u: ((u[:, :3] - 0.6) ** 2).sum(axis=1) < 0.15,
        "a curved edge": lambda u: u[:, 2] > 0.7 + 0.2 * np.sin(6 * u[:, 0]),
        "a rising chance": lambda u: rng.random(len(u)) < u[:, 1] ** 3,
    }
    header("runs fail in", "Emulator", "logistic regression", "GP classifier")
    for name, fails in regions.items():
        x, new = rng.random((150, 4)), rng.random((3000, 4))
        failed, truth = fails(x), fails(new)
        model = Emulator(missing="keep", effort=0.05).fit(x, np.where(failed[:, None], np.nan, damped(x)))
        peers = LogisticRegression(), GaussianProcessClassifier(ConstantKernel() * RBF(np.ones(4)))
        chances = [
            model.failure_probability(new),
            *(p.fit(x, failed).predict_proba(new)[:, 1] for p in peers),
        ]
        row(name, *(f"{np.mean((chance - truth) ** 2):.4f}" for chance in chances))


def categories(arguments: Namespace) -> None:
    """raikoke from its first 100 finite runs."""
    data = load(arguments, "raikoke")
    finite = np.isfinite(data["y"]).all(axis=1) & np.isfinite(data["x"]).all(axis=1)
    x, y, column = data["x"][finite], data["y"][finite], list(data["input_names"]).index("MET")
    header("MET as", "relative RMSE", "95% coverage")
    for name, declared in (("a number", None), ("a category", [column])):
        prediction = Emulator(categorical=declared).fit(x[:100], y[:100]).predict_dist(x[100:])
        error, covered = metrics.relative_rmse(y[100:], prediction), metrics.coverage(y[100:], prediction)
        row(name, f"{error:.3f}", f"{covered:.0%}")


def fidelities(arguments: Namespace) -> None:
    """matter, on its ten fine test runs."""
    data = load(arguments, "matter")
    x, y = (np.vstack([data[name], data[f"{name}_high"]]) for name in "xy")
    levels, truth = np.arange(len(x)) >= len(data["x"]), data["y_high_test"]
    header("runs", "relative RMSE", "reported", "95% coverage")
    models = Emulator().fit(data["x"], data["y"]), Emulator().fit(x, y, fidelity=levels)
    for name, model in zip(("50 coarse", "and 3 fine"), models, strict=True):
        prediction = model.predict_dist(data["x_high_test"])
        errors = metrics.relative_rmse(truth, prediction), model.report_.relative_rmse
        row(name, *(f"{error:.3f}" for error in errors), f"{metrics.coverage(truth, prediction):.0%}")


def replicates(arguments: Namespace) -> None:
    """sir with whole points held out, by the scatter of each point and output."""
    data = load(arguments, "sir")
    x, y, inside = data["x"], data["y"].astype(float), np.empty((2, *data["y"].shape))
    for k in range(5):
        test = np.arange(len(x)) % 5 == k
        prediction = Emulator().fit(x[~test], y[~test]).predict_dist(x[test])
        for own, level in zip(inside, (0.5, 0.95), strict=True):
            low, high = prediction.interval(level)
            own[test] = (low <= y[test]) & (y[test] <= high)
    point = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    scatter = np.array([y[point == each].std(axis=0) for each in point])
    third = np.digitize(scatter, np.quantile(scatter, [1 / 3, 2 / 3]))
    header("interval", "quiet third", "middle", "noisy third")
    for own, level in zip(inside, ("50%", "95%"), strict=True):
        row(level, *(f"{own[third == k].mean():.0%}" for k in range(3)))


def decades(arguments: Namespace) -> None:
    """covid: the 95% interval score over the spread of the runs, and the error, on each fold."""
    data = load(arguments, "covid")
    x, y = data["x"], data["y"].astype(float)
    mean = np.empty(y.shape)
    header("fold", "interval score", "relative RMSE", "95% coverage")
    for k, test in enumerate(folds(len(x))):
        prediction = Emulator().fit(x[~test], y[~test]).predict_dist(x[test])
        (low, high), truth, mean[test] = prediction.interval(), y[test], prediction.mean
        score = np.mean(high - low + 40 * np.maximum(low - truth, truth - high).clip(0))
        figures = score / np.sqrt(y.var(axis=0).mean()), metrics.relative_rmse(truth, prediction)
        row(str(k), *(f"{value:.3f}" for value in figures), f"{metrics.coverage(truth, prediction):.0%}")
    row("pooled", "", f"{metrics.relative_rmse(y, mean):.3f}", "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(__doc__, masks, gaps, failures, categories, fidelities, replicates, decades)
