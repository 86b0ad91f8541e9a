"""
Driven by a series: a river under rain
======================================

Rain fills the soil, which drains into a river, and the faster the fuller it is. The emulator learns from 30
short runs, and then follows a season that is five times as long.
"""

import matplotlib.pyplot as plt
import numpy as np

import dynagp

rng = np.random.default_rng(0)


def simulator(X, rain):
    """The flow on each day, for a rate of draining in X."""
    soil, flow, days = np.zeros(len(rain)), np.zeros(len(rain)), []
    for today in rain.T:
        drained = X[:, 0] * soil**2 / (1 + soil)
        soil, flow = soil + today - drained, 0.6 * flow + 0.4 * drained
        days.append(flow)
    return np.transpose(days)


def showers(runs, days):
    return rng.uniform(0, 3, (runs, days)) * (rng.random((runs, days)) < 0.25)


X, rain = rng.uniform(0.2, 0.5, (30, 1)), showers(30, 60)
model = dynagp.DynamicEmulator().fit(X, simulator(X, rain), rain)
print(model.summary())

X_new, season = np.array([[0.35]]), showers(1, 300)
prediction = model.predict_dist(X_new, season)
low, high = prediction.interval(0.95)

_, (above, below) = plt.subplots(2, sharex=True, height_ratios=[1, 3], figsize=(9, 4), layout="constrained")
above.bar(range(300), season[0], color="grey")
above.set(ylabel="rain")
below.fill_between(range(300), low[0], high[0], alpha=0.3, label="95% interval")
below.plot(prediction.mean[0], label="predicted")
below.plot(simulator(X_new, season)[0], "k--", linewidth=1, label="true")
below.set(xlabel="day", ylabel="flow")
below.legend(ncols=3, frameon=False)
