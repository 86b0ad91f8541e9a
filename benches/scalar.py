"""`GP` and `LocalGP` on the borehole, beside laGP (where it is installed) and scikit-learn."""

from __future__ import annotations

import harness

# isort: split
import warnings
from argparse import Namespace

import numpy as np

import cases
import r_peers
from dynagp import GP, Fitted, LocalGP
from dynagp.simulators import borehole, impact, impact_noise
from harness import header, row, timed


def as_lagp(method: str, **options: object) -> LocalGP:
    """The settings of `aGP(d = list(max = 20))`, which neither scales nor centres."""
    candidates = 10_500 if method == "alcray" else 1050
    return LocalGP(
        **{
            "method": method,
            "lengthscale": Fitted(high=20**0.5),
            "n_candidates": candidates,
            "normalize": False,
        }
        | options
    )


def rmse(truth: np.ndarray, mean: np.ndarray) -> float:
    return float(np.sqrt(np.mean((truth - mean) ** 2)))


def variants(arguments: Namespace) -> None:
    """Sections 3.1 and 3.2 of Gramacy (2016)."""
    case, fixed = cases.load("borehole").on_unit_cube(), {"lengthscale": 0.7**0.5}
    models = {method: as_lagp(method) for method in ("nn", "alc", "mspe", "alcray")} | {
        "nn, no local fit": as_lagp("nn", **fixed),
        "alc, no local fit": as_lagp("alc", **fixed),
        "alc, two stages": as_lagp("alc", n_stages=2),
        "mspe, two stages": as_lagp("mspe", n_stages=2),
        "nn, 200 runs, no local fit": as_lagp("nn", n_neighbors=200, **fixed),
        "nn, 200 runs": as_lagp("nn", n_neighbors=200),
        "alcray, 200 runs": as_lagp("alcray", n_neighbors=200),
        "alcray, 200 runs, two stages": as_lagp("alcray", n_neighbors=200, n_stages=2),
        "alc, centred": as_lagp("alc", normalize=True),
        "alc, prescaled": as_lagp("alc", prescale=True, normalize=True),
        "alc, prescaled, nugget 1e-7": as_lagp("alc", prescale=True, normalize=True, nugget=1e-7),
        "alc, prescaled, nugget 1e-10": as_lagp("alc", prescale=True, normalize=True, nugget=1e-10),
    }
    header("variant", "RMSE")
    for label, model in models.items():
        row(label, rmse(case.y_test, model.fit(case.x, case.y).predict(case.x_test)))


def speed(arguments: Namespace) -> None:
    """One thread each, in four alternating rounds. Our time includes `fit`."""
    case = cases.load("borehole").on_unit_cube()
    header("method", "ours, ms", "laGP, ms", "ratio")
    for method, count in (("nn", 500), ("alc", 40), ("mspe", 20), ("alcray", 70)):
        model, ours, peer = as_lagp(method, n_jobs=1), [], []
        for _ in range(4):
            ours.append(timed(lambda m=model: m.fit(case.x, case.y).predict_dist(case.x_test))[1])
            if r_peers.installed("laGP"):
                peer.append(1e3 * r_peers.la_gp(case.x, case.y, case.x_test[:count], method)[1] / count)
        row(method, min(ours), *([min(peer), min(peer) / min(ours)] if peer else ["-", "-"]))


def rays(arguments: Namespace) -> None:
    case = cases.load("borehole").on_unit_cube().first(300)
    header("candidates", "alc, ms", "alcray, ms")
    for candidates in (250, 500, 1000, 2000, 4000, 10_000):
        models = (
            as_lagp(method, n_candidates=candidates, n_jobs=1).fit(case.x, case.y)
            for method in ("alc", "alcray")
        )
        row(candidates, *(timed(lambda m=model: m.predict(case.x_test), 2)[1] / 0.3 for model in models))


def exact(arguments: Namespace) -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel

    warnings.simplefilter("ignore")
    case = cases.simulate(borehole, 2000, 1000).on_unit_cube()
    peer = GaussianProcessRegressor(ConstantKernel() * RBF(np.ones(8)), alpha=1e-8, normalize_y=True)
    header("n = 2,000, q = 8", "fit, s", "RMSE")
    for label, model in (("GP", GP(n_jobs=1)), ("scikit-learn", peer)):
        row(
            label,
            timed(lambda m=model: m.fit(case.x, case.y))[1],
            rmse(case.y_test, model.predict(case.x_test)),
        )


def million(arguments: Namespace) -> None:
    header("runs", "targets", "threads", "seconds", "peak MB added", "RMSE")
    for runs, targets in ((100_000, 10_000), (1_000_000, 100_000)):
        case = cases.simulate(borehole, runs, targets).on_unit_cube()
        harness.reset_peak_memory()
        before = harness.resident_bytes()
        mean, seconds = timed(
            lambda c=case: as_lagp("alc", n_jobs=2).fit(c.x, c.y).predict_dist(c.x_test).mean
        )
        row(
            f"{runs:,}",
            f"{targets:,}",
            2,
            seconds,
            (harness.resident_bytes("VmHWM") - before) / 1e6,
            rmse(case.y_test, mean),
        )
    if r_peers.installed("laGP"):
        seconds = r_peers.la_gp(case.x, case.y, case.x_test[:50], "alc")[1]
        row("laGP, from 50 targets", f"{targets:,}", 1, round(seconds * targets / 50), "-", "-")


def noise(arguments: Namespace) -> None:
    rng, x, targets = np.random.default_rng(1), impact.design(2000, 1), impact.design(4000, 2)
    y, truth = (impact(at) + impact_noise(at) * rng.standard_normal(len(at)) for at in (x, targets))
    header("model", "90% coverage, quiet part", "noisy part")
    for model in (GP(nugget="fit"), LocalGP(nugget="fit")):
        low, high = model.fit(x, y).predict_dist(targets).interval(0.9)
        inside, level = (low <= truth) & (truth <= high), impact_noise(targets)
        row(type(model).__name__, inside[level < 3].mean(), inside[level > 19].mean())


if __name__ == "__main__":
    harness.main(__doc__, variants, speed, rays, exact, million, noise)
