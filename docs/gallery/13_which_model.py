"""
Which model is right: one compartment, or two?
==============================================

A drug leaves the blood, and some of it hides in the tissue first. The assay reports nothing below 0.3. Is the
tissue needed to explain the measurement?
"""

import numpy as np
from matplotlib import pyplot

import dynagp

time = np.linspace(0, 12, 40)


def simulator(X):
    clearance, exchange = np.asarray(X, float).T
    blood, tissue, levels = np.full(len(X), 10.0), 0.0, []
    for _ in time:
        levels.append(blood)
        for _ in range(10):
            flow = exchange * (blood - tissue)
            blood, tissue = blood - 0.03 * (clearance * blood + flow), tissue + 0.03 * flow
    return np.transpose(levels)


inputs = dynagp.Inputs({"clearance": (0.2, 0.9), "exchange": (0, 0.5)})
X = inputs.design(40)
model = dynagp.Emulator(inputs=inputs).fit(X, simulator(X), time=time)
observed = (simulator([[0.6, 0.2]])[0] + np.random.default_rng(0).normal(0, 0.1, 40)).clip(0.3)

options = {"noise_sd": 0.1, "limits": (0.3, None)}
results = {
    "blood alone": dynagp.calibrate(model, observed, fixed={"exchange": 0}, **options),
    "blood and tissue": dynagp.calibrate(model, observed, **options),
}
print(dynagp.compare(results))
print(results["blood alone"].verdict)

_, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for (name, result), ax in zip(results.items(), axes, strict=True):
    result.plot_fit(ax).set_title(name)
