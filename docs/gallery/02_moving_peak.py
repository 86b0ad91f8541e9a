"""
A moving peak from 50 runs
==========================

A fixed basis of curves cannot follow a peak that moves. The emulator also tries networks of the inputs and
time together, which learn the peak's shape once.
"""

import numpy as np
from matplotlib import pyplot

import dynagp
from dynagp import plot
from dynagp.metrics import relative_rmse

time = np.linspace(0, 1, 100)


def simulator(X):
    place, width, height = X.T[..., None]
    return (1 + height) * np.exp(-(((time - 0.15 - 0.7 * place) / (0.02 + 0.03 * width)) ** 2))


X, X_new = np.random.default_rng(0).random((2, 50, 3))
_, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for model, ax in zip((dynagp.SvdGP(), dynagp.Emulator()), axes, strict=True):
    prediction = model.fit(X, simulator(X), time=time).predict_dist(X_new)
    print(
        type(model).__name__,
        f"has a relative error of {relative_rmse(simulator(X_new), prediction.mean):.3f}",
    )
    plot.curves(prediction, simulator(X_new), time=time, rows=[0, 1, 2], ax=ax).set_xlabel(
        type(model).__name__
    )
