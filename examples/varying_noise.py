"""Noise that changes over the input: one global nugget against a nugget fitted at each target.

The exact GP has one noise level, too high before the impact and too low after it.
"""

import matplotlib.pyplot as plt
import numpy as np

import dynagp
from dynagp.simulators import impact, impact_noise

X = impact.design(300)
y = impact(X) + impact_noise(X) * np.random.default_rng(0).standard_normal(len(X))
grid = np.linspace(0, 60, 200)[:, None]

models = {"GP": dynagp.GP(nugget="fit"), "LocalGP": dynagp.LocalGP(nugget="fit", method="nn")}

figure, panels = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for (name, model), ax in zip(models.items(), panels, strict=True):
    prediction = model.fit(X, y).predict_dist(grid)
    ax.plot(X, y, ".", color="0.5", markersize=3, label="runs")
    ax.plot(grid, prediction.mean, label="mean")
    ax.fill_between(grid[:, 0], *prediction.interval(0.95), alpha=0.25, label="95% interval")
    true_band = impact(grid)[:, None] + np.outer(impact_noise(grid), [-1.96, 1.96])
    ax.plot(grid, true_band, "k--", linewidth=0.8, label=["true 95% band", None])
    ax.set(title=name, xlabel="time (ms)")

panels[0].set_ylabel("acceleration")
panels[0].legend(loc="lower right", frameon=False)
figure.savefig("varying_noise.png", dpi=120)
