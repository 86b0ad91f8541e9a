"""
A model inside your own sampler
===============================

One target at a time is quick, and the gradient is analytic. Here they drive a Langevin sampler. It leaves out
the emulator's own error, which is small beside the noise.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import dynagp

time = np.linspace(0, 5, 60)


def simulator(X):
    rate, frequency = X.T[..., None]
    return np.exp(-rate * time) * np.cos(frequency * time)


rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform([0.1, 2], [1, 4], (40, 2)), columns=["rate", "frequency"])
model = dynagp.Emulator().fit(X, simulator(X.to_numpy()), time=time)
observed = simulator(np.array([[0.4, 3.0]]))[0] + rng.normal(0, 0.1, 60)
step = 0.03


def log_density_and_drift(x):
    residual = (observed - model.predict(x[None])[0]) / 0.1
    return -0.5 * residual @ residual, x + step**2 / 2 * residual @ model.gradient(x[None])[0] / 0.1


chain = [np.array([0.5, 3.1])]
here, centre = log_density_and_drift(chain[0])
for _ in range(2000):
    proposal = centre + step * rng.standard_normal(2)
    there, back = log_density_and_drift(proposal)
    imbalance = (np.sum((proposal - centre) ** 2) - np.sum((chain[-1] - back) ** 2)) / (2 * step**2)
    if np.log(rng.random()) < there - here + imbalance:
        chain.append(proposal)
        here, centre = there, back
    else:
        chain.append(chain[-1])

draws = pd.DataFrame(chain[200:], columns=X.columns)
print(draws.describe().loc[["mean", "std"]].round(3))
_, ax = pyplot.subplots(layout="constrained")
draws.plot.scatter("rate", "frequency", s=6, alpha=0.4, ax=ax)

# %%
# The chain.
draws.plot(subplots=True, linewidth=0.6, xlabel="step")
