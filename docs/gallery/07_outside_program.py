"""
Sequential calibration of an outside program
============================================

The simulator is a line for the shell. Twenty-five runs, in five batches, close in on the inputs behind a
measurement, which are a rate of 0.4 and a frequency of 3.
"""

from tempfile import TemporaryDirectory

import numpy as np
from matplotlib import pyplot

import dynagp

command = (
    "awk 'BEGIN {for (t = 0; t <= 3; t += 0.25) print t, exp(-{{rate}} * t) * cos({{frequency}} * t)}' > out"
)
bounds = {"rate": (0.1, 1), "frequency": (2, 4)}
time = np.linspace(0, 3, 13)
observed = np.exp(-0.4 * time) * np.cos(3 * time) + np.random.default_rng(0).normal(0, 0.02, 13)

with TemporaryDirectory() as folder:
    program = dynagp.Program(command, None, bounds, "out", folder=folder)
    result = dynagp.sequential_calibrate(program, observed, bounds, noise_sd=0.02, n_runs=25)
print(result.summary())

_, ax = pyplot.subplots(layout="constrained")
ax.plot(*result.samples.reshape(-1, 2).T, ".", color="0.7", markersize=2, zorder=0, label="posterior")
pyplot.colorbar(ax.scatter(*result.X.T, c=np.arange(1, 26), label="runs"), label="order of the runs")
ax.set(xlabel="rate", ylabel="frequency")
ax.legend()

# %%
# The measurement, and the band that a new one would lie in.
result.plot_fit()
