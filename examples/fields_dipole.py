"""A nonseparable correlation beside two separable ones, on example 4.1 of Zhang et al. (2015)."""

import numpy as np
from matplotlib import pyplot

from dynagp import MultiOutputGP
from dynagp.simulators import dipole

X = dipole.design(200)
axis = np.linspace(-6, 6, 81)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
truth = dipole(grid)
models = {
    "nonseparable": MultiOutputGP(kernel="gneiting_gaussian", nugget=1e-6),
    "β = 0": MultiOutputGP(kernel="gneiting_gaussian", beta=0, nugget=1e-6),
    "Gaussian": MultiOutputGP(nugget=1e-6),
}
errors = {name: model.fit(X, dipole(X)).predict(grid) - truth for name, model in models.items()}

figure, axes = pyplot.subplots(1, 4, figsize=(14, 3.5), layout="constrained", sharey=True)
figure.colorbar(axes[0].pcolormesh(axis, axis, truth.reshape(81, 81), cmap="RdBu_r"))
axes[0].plot(*X.T, "k.", markersize=2)
axes[0].set(title="The function and its 200 runs", xlabel="x1", ylabel="x2")
reach = np.abs(list(errors.values())).max()
for ax, (name, error) in zip(axes[1:], errors.items(), strict=True):
    picture = ax.pcolormesh(axis, axis, error.reshape(81, 81), cmap="PuOr", vmin=-reach, vmax=reach)
    ax.set(title=f"{name}: MSPE {np.mean(error**2):.1e}", xlabel="x1")
figure.colorbar(picture, ax=axes[-1], label="error")
figure.savefig("fields_dipole.png", dpi=110)
