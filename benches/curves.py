"""svdGP, knnsvdGP and lasvdGP: accuracy, speed and scale, beside DynamicGP where it is installed."""

from __future__ import annotations

import harness

# isort: split
from argparse import Namespace

import numpy as np

import cases
import r_peers
from dynagp import KnnSvdGP, LaSvdGP, Prediction, SvdGP, metrics, simulators
from harness import header, row, timed

NEIGHBORS = {"forrester": 40, "spill": 50, "hymod": 50}


def figures(truth: np.ndarray, prediction: Prediction) -> tuple[object, ...]:
    nmspe = cases.log_mean_nmspe(truth.reshape(len(truth), -1), prediction.mean.reshape(len(truth), -1))
    score = metrics.proper_score(truth, prediction).mean()
    return (
        metrics.relative_rmse(truth, prediction),
        f"{nmspe:.2f}",
        f"{score:.2f}",
        metrics.coverage(truth, prediction),
    )


def accuracy(arguments: Namespace) -> None:
    header("case", "model", "relative RMSE", "log mean NMSPE", "score", "95% coverage")
    for name in arguments.cases or ("forrester", "spill", *cases.REAL):
        case, n = cases.load(name, arguments.data), NEIGHBORS.get(name, 50)
        for model in [KnnSvdGP(n_neighbors=n), LaSvdGP(n_neighbors=n)] + [SvdGP()] * (len(case.x) < 2000):
            row(
                name,
                type(model).__name__,
                *figures(case.y_test, model.fit(case.x, case.y).predict_dist(case.x_test)),
            )


def paper(arguments: Namespace) -> None:
    """Section 4 of Zhang, Lin and Ranjan (2018), with 3 repetitions of 300 test runs (or 60)."""
    header("example", "n", "model", "log mean NMSPE", "score")
    examples = [("forrester", 10_000, (20, 40)), ("spill", 10_000, (30, 50)), ("population", 24_000, (80,))]
    for name, runs, sizes in examples:
        targets = 300 if runs == 10_000 else 60
        repeats = [cases.simulate(getattr(simulators, name), runs, targets, seed) for seed in (1, 2, 3)]
        for n in sizes:
            models = {"KnnSvdGP": KnnSvdGP(n_neighbors=n)}
            models |= {
                f"LaSvdGP, n0 = {n0}": LaSvdGP(n_neighbors=n, n_start=n0) for n0 in (-(-n // 4), n // 2)
            }
            for label, model in models.items():
                found = [figures(c.y_test, model.fit(c.x, c.y).predict_dist(c.x_test))[1:3] for c in repeats]
                row(name, n, label, *(f"{value:.2f}" for value in np.array(found, float).mean(axis=0)))

    header("n (figure 5)", "log mean NMSPE on spill")
    case = cases.load("spill").first(100)
    for n in (30, 50, 100, 200):
        row(
            n,
            cases.log_mean_nmspe(
                case.y_test, LaSvdGP(n_neighbors=n).fit(case.x, case.y).predict(case.x_test)
            ),
        )

    header("components (table 2)", *map(str, range(3, 9)), "other")
    for name in ("forrester", "spill"):
        case = cases.load(name)
        ranks = LaSvdGP(n_neighbors=NEIGHBORS[name]).fit(case.x, case.y).explain(case.x_test).n_components
        row(name, *((ranks == p).sum() for p in range(3, 9)), ((ranks < 3) | (ranks > 8)).sum())


def speed(arguments: Namespace) -> None:
    """One thread each, in three alternating rounds. Our time includes `fit`."""
    header("case", "model", "ours, ms", "DynamicGP, ms", "ratio")
    for name in arguments.cases or (["forrester", "spill"] + ["hymod"] * bool(arguments.data)):
        case, n = cases.load(name, arguments.data).on_unit_cube(), NEIGHBORS[name]
        for kind, ours_count, peer_count in ((KnnSvdGP, 1000, 100), (LaSvdGP, 150, 6)):
            model, ours, peer = kind(n_neighbors=n, n_jobs=1), [], []
            for _ in range(3):
                seconds = timed(
                    lambda m=model, c=case, k=ours_count: m.fit(c.x, c.y).predict_dist(c.x_test[:k])
                )[1]
                ours.append(1e3 * seconds / ours_count)
                if r_peers.installed("DynamicGP"):
                    seconds = r_peers.dynamic_gp(
                        case.x, case.y, case.x_test[:peer_count], n, kind is LaSvdGP
                    )[1]
                    peer.append(1e3 * seconds / peer_count)
            row(name, kind.__name__, min(ours), *([min(peer), min(peer) / min(ours)] if peer else ["-", "-"]))


def threads(arguments: Namespace) -> None:
    setup = "import cases, dynagp; c = cases.load('spill'); m = dynagp.LaSvdGP(n_jobs=1).fit(c.x, c.y)"
    case = cases.load("spill")
    model, separate, together = LaSvdGP(n_jobs=2).fit(case.x, case.y), [], []
    for _ in range(3):
        separate.append(harness.side_by_side(setup, "m.predict_dist(c.x_test[:250])"))
        together.append(timed(lambda: model.predict_dist(np.tile(case.x_test[:250], (2, 1))))[1])
    header("two processes, s", "two threads, s", "throughput ratio")
    row(min(separate), min(together), min(separate) / min(together))


def scale(arguments: Namespace) -> None:
    header("case", "runs", "fit, s", "ms a prediction", "peak memory added / data")
    for name in ("forrester", "spill"):
        for runs in (100_000, 1_000_000):
            case = cases.simulate(getattr(simulators, name), runs, 300)
            model = LaSvdGP(n_neighbors=NEIGHBORS[name], n_jobs=1)
            harness.reset_peak_memory()
            before = harness.resident_bytes()
            fit = timed(lambda m=model, c=case: m.fit(c.x, c.y))[1]
            predict = timed(lambda m=model, c=case: m.predict_dist(c.x_test), 2)[1]
            added = harness.resident_bytes("VmHWM") - before
            row(name, f"{runs:,}", fit, 1e3 * predict / 300, added / (case.x.nbytes + case.y.nbytes))
            del model, case


if __name__ == "__main__":
    harness.main(__doc__, accuracy, paper, speed, threads, scale)
