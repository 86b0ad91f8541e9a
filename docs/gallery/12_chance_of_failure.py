"""
The chance of failure: an epidemic that fills the hospitals
===========================================================

An SIR epidemic has uncertain rates. How likely is it that over 30% of the people are ill at once? The runs
are chosen near that limit, so a few serve where plain sampling would need thousands.
"""

import numpy as np
from scipy import stats

import dynagp


def simulator(X):
    """The share that is infected, on each of 150 days."""
    contact, recovery = X[["contact", "recovery"]].to_numpy().T
    susceptible, infected, days = 0.999, np.full(len(X), 0.001), []
    for _ in range(150):
        days.append(infected)
        new = contact * susceptible * infected
        susceptible, infected = susceptible - new, infected + new - recovery * infected
    return np.transpose(days)


inputs = dynagp.Inputs({"contact": stats.norm(0.25, 0.015), "recovery": stats.norm(0.11, 0.007)})
risk = dynagp.risk(simulator, "max > 0.3", inputs, n_runs=24)
print(risk.summary())
print("By 100,000 runs:", np.mean(simulator(inputs.design(100_000)).max(axis=1) > 0.3))
risk.plot()
