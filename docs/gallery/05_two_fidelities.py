"""
Two fidelities
==============

Forty coarse runs and six fine ones predict the fine simulator better than either kind alone.
"""

import numpy as np

import dynagp
from dynagp import plot
from dynagp.metrics import relative_rmse

time = np.linspace(0, 4, 40)


def simulator(X, is_fine):
    fine = np.exp(-X[:, :1] * time) * np.cos((2 + 2 * X[:, 1:]) * time)
    return np.where(np.reshape(is_fine, (-1, 1)), fine, 0.8 * fine + 0.05 * time * (1 + 0.3 * X[:, :1]))


X, X_new = np.random.default_rng(0).random((2, 46, 2))
is_fine = np.arange(46) < 6
Y, truth = simulator(X, is_fine), simulator(X_new, True)

models = {
    "fine runs alone": dynagp.Emulator().fit(X[is_fine], Y[is_fine], time=time),
    "coarse runs alone": dynagp.Emulator().fit(X[~is_fine], Y[~is_fine], time=time),
    "both": dynagp.Emulator().fit(X, Y, time=time, fidelity=is_fine.astype(int)),
}
for name, model in models.items():
    print(f"{name}: a relative error of {relative_rmse(truth, model.predict(X_new)):.3f}")
plot.curves(models["both"].predict_dist(X_new), truth, time=time, rows=[0, 1, 2])

# %%
# The same from the fine runs alone.
plot.curves(models["fine runs alone"].predict_dist(X_new), truth, time=time, rows=[0, 1, 2])
