"""
Calibration under correlated noise
==================================

A gauge drifts. Taken as independent, its errors give intervals that are too narrow. By default, ``calibrate``
finds the correlation. The truth is a rate of 0.4 and a frequency of 3.
"""

import numpy as np
import pandas as pd

import dynagp

time = np.linspace(0, 5, 60)


def simulator(X):
    rate, frequency = X.T[..., None]
    return np.exp(-rate * time) * np.cos(frequency * time)


rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform([0.1, 2], [1, 4], (40, 2)), columns=["rate", "frequency"])
model = dynagp.Emulator().fit(X, simulator(X.to_numpy()), time=time)
drift = rng.multivariate_normal(0 * time, 0.025**2 * np.exp(-abs(time[:, None] - time) / 0.8))
observed = simulator(np.array([[0.4, 3.0]]))[0] + drift

result = dynagp.calibrate(model, observed)
print(result.summary())
print(
    "sd if taken as white:",
    dynagp.calibrate(model, observed, noise="white").samples.std(axis=(0, 1)).round(4),
)
result.plot_fit()

# %%
# The posterior of the inputs.
result.plot()
