"""Find how much was spilled, and where, from a noisy sensor record with a gap in it."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import dynagp
from dynagp.simulators import spill

X = pd.DataFrame(spill.design(100), columns=spill.names)
model = dynagp.Emulator().fit(X, spill(X), time=spill.time)

truth = {"mass": 10.0, "diffusion": 0.07, "location": 2.2, "delay": 30.16, "sensor": 1.5}
observed = spill([list(truth.values())])[0] + np.random.default_rng(0).normal(0, 0.3, 200)
observed[60:90] = np.nan

result = dynagp.calibrate(model, observed, noise_sd=0.3, fixed={"sensor": 1.5})
print(result.summary())
print("Truth:", truth)
result.plot_fit().figure.savefig("spill_fit.png")
result.plot()
pyplot.savefig("spill_posterior.png")
