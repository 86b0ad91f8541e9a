"""
Sensitivity and propagation
===========================

Which input drives the curve at which time, and how far do uncertain inputs spread it?
"""

import numpy as np
import pandas as pd
from scipy import stats

import dynagp

time = np.linspace(0, 5, 60)


def simulator(X):
    rate, frequency = X.T[..., None]
    return np.exp(-rate * time) * np.cos(frequency * time)


rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform([0.1, 2], [1, 4], (40, 2)), columns=["rate", "frequency"])
model = dynagp.Emulator().fit(X, simulator(X.to_numpy()), time=time)
inputs = {"rate": stats.norm(0.5, 0.1), "frequency": stats.norm(3, 0.1)}

indices = dynagp.sensitivity(model, inputs=inputs)
print(indices.summary())
indices.plot()

# %%
# The spread of the curve, and its chance of lying above 0.3.
spread = dynagp.propagate(model, inputs)
print(spread.summary())
spread.plot()

# %%
spread.plot_exceedance(0.3)
