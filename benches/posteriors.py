"""Posteriors under the errors that measurements have, and from runs that are chosen in batches.

``DATA`` holds a folder with a ``data.npz`` for each of lotka-volterra and hymod.
"""

from __future__ import annotations

import harness

# isort: split
import warnings
from argparse import Namespace
from functools import cache, partial

import numpy as np
from scipy import integrate, signal, stats

import dynagp
import rough_simulators
from dynagp import simulators

TRUTHS = 100
# Chains are cut at 240 steps, or at these, to keep the study to about an hour of one core.
STEPS = {"population": 720}
SIMULATORS = ("spill", "forrester", "population")
NOISES = ("white", "drifting", "relative", "spiky")


def named(name: str) -> simulators.Simulator:
    """spill is seen at every fourth time, which makes its networks four times as quick to ask."""
    whole = getattr(rough_simulators, name, None) or getattr(simulators, name)
    if name != "spill":
        return whole
    return simulators.Simulator(
        lambda x: whole(x)[:, ::4], dict(zip(whole.names, whole.bounds, strict=True)), whole.time[::4]
    )


@cache
def emulator(name: str, runs: int) -> dynagp.Emulator:
    simulator = named(name)
    x = simulator.design(runs, 1)
    return dynagp.Emulator(n_jobs=1).fit(x, simulator(x), time=simulator.time)


@cache
def usual_noise(name: str) -> float:
    """A twentieth of the spread between runs."""
    simulator = named(name)
    return 0.05 * float(np.sqrt(simulator(simulator.design(1000)).var(axis=0).mean()))


def errors(kind: str, clean: np.ndarray, sd: float, rng: np.random.Generator) -> np.ndarray:
    white = sd * rng.standard_normal(clean.shape)
    if kind == "drifting":
        white[0] /= np.sqrt(1 - 0.9**2)
        return signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white, axis=0)
    if kind == "relative":
        return white * abs(clean) / np.sqrt(np.mean(clean**2))
    return white * np.where(rng.random(clean.shape) < 0.05, 10, 1) if kind == "spiky" else white


class Exact:
    """A simulator as its own surrogate."""

    def __init__(self, simulator: simulators.Simulator) -> None:
        self.predict, self.bounds_, self.time_ = simulator, simulator.bounds, simulator.time

    def predict_dist(self, X: np.ndarray) -> dynagp.Prediction:
        mean = self.predict(X)
        return dynagp.Prediction(mean, np.zeros_like(mean))


def trial(model: object, name: str, kind: str, index: int) -> tuple:
    """For one truth: the share of the inputs whose 90% intervals hold it, their widths, and the result."""
    simulator, rng = named(name), np.random.default_rng([7, index, NOISES.index(kind)])
    truth = rng.uniform(*simulator.bounds.T)
    clean, settings = (
        simulator(truth[None])[0],
        {"n_effective": 100, "max_steps": STEPS.get(name, 240), "random_state": index},
    )
    observed = clean + errors(kind, clean, usual_noise(name), rng)
    result = dynagp.calibrate(model, observed, bounds=simulator.bounds, **settings)
    low, high = result.interval(0.9)
    return np.mean((low <= truth) & (truth <= high)), (high - low) / np.ptp(simulator.bounds, axis=1), result


def noises(arguments: Namespace) -> None:
    """How often 90% intervals hold the truth. `--cases` takes simulator:runs:noise[:truths]."""
    every = [f"{name}:{runs}:{kind}" for name in SIMULATORS for runs in (60, 500) for kind in NOISES]
    harness.header("simulator", "runs", "noise", "coverage", "median width / range", "graded as misfits")
    for case in arguments.cases or every:
        name, runs, kind, count = [*case.split(":"), TRUTHS][:4]
        model = Exact(named(name)) if runs == "exact" else emulator(name, int(runs))
        held, widths, results = zip(*(trial(model, name, kind, k) for k in range(int(count))), strict=True)
        misfits = sum(not each.is_explained or bool(each._goodness.doubts) for each in results)
        harness.row(name, runs, kind, np.mean(held), np.median(widths), misfits)


def divergence(draws: np.ndarray, exact: np.ndarray) -> float:
    """The symmetric Kullback-Leibler divergence between normals of the same moments."""
    draws, exact = (each.reshape(-1, each.shape[-1]) for each in (draws, exact))
    gap, ours, theirs = draws.mean(0) - exact.mean(0), np.cov(draws.T), np.cov(exact.T)
    a, b = np.linalg.inv(ours), np.linalg.inv(theirs)
    return float((np.trace(a @ theirs + b @ ours) + gap @ (a + b) @ gap) / 4 - len(gap) / 2)


def batches(arguments: Namespace) -> None:
    """The divergence from the exact posterior after 120 runs. `--cases` takes simulators."""
    harness.header("simulator", "truth", "divergence", "is_settled", "seconds")
    for name in arguments.cases or (*SIMULATORS, "echo", "fringes", "neuron"):
        simulator, rng = named(name), np.random.default_rng(3)
        box, settings = simulator.bounds, {"noise_sd": usual_noise(name)}
        for index, unit in enumerate(rng.uniform(0.2, 0.8, (3, len(box)))):
            clean = simulator((box[:, 0] + unit * np.ptp(box, axis=1))[None])[0]
            observed = clean + errors("white", clean, usual_noise(name), rng)
            exact = dynagp.calibrate(Exact(simulator), observed, n_effective=2000, noise="white", **settings)
            ours, seconds = harness.timed(
                partial(dynagp.sequential_calibrate, simulator, observed, box, n_runs=120, **settings)
            )
            harness.row(name, index, divergence(ours.samples, exact.samples), ours.is_settled, seconds)


def lotka_volterra(arguments: Namespace) -> None:
    """The classifier two-sample test (Lueckmann et al., 2021) after 1,000 runs; 0.5 is perfect."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    data, centres = (
        np.load(arguments.data / "lotka-volterra" / "data.npz"),
        np.array([-0.125, -3, -0.125, -3]),
    )

    def path(a: float, b: float, c: float, d: float) -> np.ndarray:
        def slopes(state: np.ndarray, _: float) -> tuple[float, float]:
            return a - b * np.exp(state[1]), d * np.exp(state[0]) - c

        return integrate.odeint(slopes, [np.log(30), 0], data["time"], rtol=1e-9, atol=1e-9, mxstep=100_000)

    def log_populations(log_rates: np.ndarray) -> np.ndarray:
        return np.clip([path(*rates) for rates in np.exp(log_rates)], np.log(1e-10), np.log(1e4))

    harness.header("problem", "C2ST", "seconds")
    box, prior = centres[:, None] + [-2.5, 2.5], [stats.norm(centre, 0.5) for centre in centres]
    for index in map(int, arguments.cases or range(10)):
        settings = {"grid": data["time"], "noise_sd": 0.1, "prior": prior, "n_runs": 1000}
        observed, exact = np.log(data["observed"][index]), data["reference"][index]
        result, seconds = harness.timed(
            lambda o=observed, s=settings: dynagp.sequential_calibrate(log_populations, o, box, **s)
        )
        draws = np.exp(np.random.default_rng(0).permutation(result.samples.reshape(-1, 4))[: len(exact)])
        both = (np.vstack([exact[: len(draws)], draws]) - exact.mean(0)) / exact.std(0)
        network = MLPClassifier((40, 40), max_iter=1000, random_state=1)
        folds = KFold(5, shuffle=True, random_state=1)
        harness.row(
            index, cross_val_score(network, both, np.repeat([0, 1], len(draws)), cv=folds).mean(), seconds
        )


def forecast(arguments: Namespace) -> None:
    """hymod, calibrated on eight months: what the 90% band holds of the last four. `--cases` takes runs."""
    data, days = np.load(arguments.data / "hymod" / "data.npz"), np.arange(365.0)
    measured, is_later = data["field_y"], days >= 243
    seen = np.where(is_later, np.nan, measured)
    harness.header("runs", "discrepancy", "noise found", "held, first eight", "last four", "mean width")
    for runs in map(int, arguments.cases or (500, len(data["x"]))):
        model = dynagp.Emulator().fit(data["x"][:runs], data["y"][:runs], time=days)
        for discrepancy in (False, True):
            result = dynagp.calibrate(model, seen, discrepancy=discrepancy, n_effective=200, max_steps=600)
            low, high = np.quantile(result.predict(400, noise=True), [0.05, 0.95], axis=0)
            is_held = (low <= measured) & (measured <= high)
            figures = is_held[~is_later].mean(), is_held[is_later].mean(), (high - low)[is_later].mean()
            harness.row(runs, discrepancy, "+".join(result.noise[0]), *figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dynagp.DynagpWarning)
    harness.main(__doc__, noises, batches, lotka_volterra, forecast)
