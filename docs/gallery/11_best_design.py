"""
The best design: a car's suspension
===================================

Which spring and damper give the softest ride over a kerb, while the body rises by at most 6 cm? The search
emulates the whole motion, and reads both numbers off it.
"""

import numpy as np
from matplotlib import pyplot
from scipy import signal

import dynagp

time = np.linspace(0, 2, 100)
road = 0.05 * (1 - np.exp(-time / 0.03))


def simulator(X):
    """The height and the acceleration of 300 kg on one wheel: (runs, times, 2)."""
    runs = []
    for spring, damper in X[["spring", "damper"]].to_numpy():
        body = [300, damper, spring]
        outputs = ([damper, spring], [damper, spring, 0])
        height, speed = (signal.lsim((each, body), road, time)[1] for each in outputs)
        runs.append(np.column_stack([height, np.gradient(speed, time)]))
    return np.array(runs)


def roughness(runs):
    return np.sqrt(np.mean(runs[..., 1] ** 2, axis=1))


def overshoot(runs):
    return runs[..., 0].max(axis=1) - 0.06


inputs = dynagp.Inputs({"spring": (8_000, 30_000), "damper": (500, 5_000)})
best = dynagp.optimize(simulator, roughness, subject_to=[overshoot], bounds=inputs, n_runs=20)
print(best.summary())

_, (search, motion) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
best.plot(ax=search)
motion.plot(time, best.Y[..., 0].T, color="0.8", linewidth=1)
motion.plot(time, best.Y[np.where(overshoot(best.Y) <= 0, roughness(best.Y), np.inf).argmin(), :, 0])
motion.axhline(0.06, color="black", linestyle=":")
motion.set(xlabel="time, s", ylabel="height, m", title="every run, and the best")
