"""
History matching
================

Where a posterior would claim too much, rule out the inputs that cannot explain the measurement, and run
the next wave in what is left.
"""

import numpy as np
import pandas as pd

import dynagp
from dynagp import plot

time = np.linspace(0, 5, 60)


def simulator(X):
    rate, frequency = X.T[..., None]
    return np.exp(-rate * time) * np.cos(frequency * time)


rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform([0.1, 2], [1, 4], (40, 2)), columns=["rate", "frequency"])
model = dynagp.Emulator().fit(X, simulator(X.to_numpy()), time=time)
observed = simulator(np.array([[0.4, 3.0]]))[0] + rng.normal(0, 0.1, 60)

match = dynagp.history_match(model, observed, noise_sd=0.1, discrepancy_sd=0.05)
print(match.summary())
match.plot()

# %%
# Four runs for the next wave.
plot.curves(model.predict_dist(match.design(4)), time=time)
