"""One output: `Emulator` on the test functions of the duqling study, beside its published results.

``DATA/duqling`` holds ``<function>_<runs>_<noise>.npz`` with ``x``, ``y``, ``x_test`` and ``y_test``, and
``figures.json`` with each case's ``sigma`` and the ``published_crps`` of each method.
"""

from __future__ import annotations

import harness

# isort: split
import json
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy.special import beta
from scipy.stats import rankdata, t

from dynagp import Emulator, Prediction, metrics
from harness import header, row

# The published figures stop here.
LEAST_CRPS = 0.001


def crps(truth: np.ndarray, prediction: Prediction) -> float:
    """The mean continuous ranked probability score of a Student-t, in closed form."""
    df = min(prediction.df, 1e4)
    scale = np.maximum(prediction.std * np.sqrt(1 - 2 / df), 1e-150)
    z = (truth - prediction.mean) / scale
    constant = 2 * np.sqrt(df) * beta(0.5, df - 0.5) / ((df - 1) * beta(0.5, df / 2) ** 2)
    return float(
        np.mean(scale * (z * (2 * t.cdf(z, df) - 1) + 2 * t.pdf(z, df) * (df + z**2) / (df - 1) - constant))
    )


def measure(folder: Path, name: str, sigma: float) -> tuple[float, float]:
    """CRPS over sigma, and 95% coverage. They are of the response itself: the test values have no noise."""
    with np.load(folder / f"{name}.npz") as case:
        model = Emulator(check_skill=False).fit(case["x"], case["y"])
        prediction = model.predict_dist(case["x_test"], noise=False)
        return crps(case["y_test"], prediction) / sigma, metrics.coverage(case["y_test"], prediction)


def tabulate(figures: dict, results: dict[str, tuple[float, float]]) -> None:
    header("cases", "over twice the best CRPS", "mean rank", "best published method", "95% coverage", "least")
    for kind, suffix in (("1,000 runs, no noise", "_0"), ("500 runs, with noise", "_0.1")):
        ranks: dict[str, list[float]] = {}
        names, behind = [name for name in results if name.endswith(suffix)], []
        for name in names:
            published = figures[name]["published_crps"]
            scores = {"Emulator": max(results[name][0], LEAST_CRPS)} | published
            for method, rank in zip(scores, rankdata([*scores.values()]), strict=True):
                ranks.setdefault(method, []).append(rank)
            if (ratio := scores["Emulator"] / min(published.values())) > 2:
                behind.append(f"{name.rsplit('_', 2)[0]} ({ratio:.1f})")
        if names:
            means = {method: float(np.mean(each)) for method, each in ranks.items()}
            ours, rival, covered = (
                means.pop("Emulator"),
                min(means, key=means.__getitem__),
                [results[n][1] for n in names],
            )
            cells = f"{rival}, {means[rival]:.2f}", f"{np.mean(covered):.1%}", f"{min(covered):.0%}"
            row(f"{len(names)} of {kind}", ", ".join(behind) or "none", f"{ours:.2f}", *cells)


def ranks(arguments: Namespace) -> None:
    if arguments.data is None:
        raise SystemExit("give the folder that holds duqling with --data")
    warnings.simplefilter("ignore")
    folder = arguments.data / "duqling"
    figures = json.loads((folder / "figures.json").read_text())
    tabulate(
        figures, {name: measure(folder, name, figures[name]["sigma"]) for name in arguments.cases or figures}
    )


if __name__ == "__main__":
    harness.main(__doc__, ranks)
