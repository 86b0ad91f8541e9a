"""
A stochastic simulator
======================

Runs at the same inputs differ. From replicates, the emulator learns how large the scatter is where, and
tells it apart from its own doubt about the mean.
"""

import numpy as np
from matplotlib import pyplot

import dynagp

rng = np.random.default_rng(0)
X = np.linspace(0, 1, 25).repeat(8)[:, None]
y = np.sin(7 * X[:, 0]) + (0.03 + 0.5 * X[:, 0] ** 2) * rng.standard_normal(len(X))
model = dynagp.Emulator().fit(X, y)
print(model.summary())

x = np.linspace(0, 1, 200)
_, ax = pyplot.subplots(layout="constrained")
ax.fill_between(x, *model.predict_dist(x[:, None]).interval(), alpha=0.25, label="a new run, 95%")
ax.fill_between(x, *model.predict_dist(x[:, None], noise=False).interval(), alpha=0.6, label="the mean, 95%")
ax.plot(X, y, "k.", markersize=3, label="runs")
ax.set(xlabel="input", ylabel="output")
ax.legend()

# %%
# The spread that it learnt, beside the true scatter.
_, ax = pyplot.subplots(layout="constrained")
ax.plot(x, model.predict_dist(x[:, None]).std, label="learnt")
ax.plot(x, 0.03 + 0.5 * x**2, "k--", label="true")
ax.set(xlabel="input", ylabel="standard deviation of a run")
ax.legend()
