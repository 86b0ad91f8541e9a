"""FSA-Block on the Kraichnan-Orszag system, and its mean response (Zhang et al., 2015, section 4.2)."""

import numpy as np
from matplotlib import pyplot

from dynagp import MultiOutputGP
from dynagp.simulators import kraichnan_orszag as simulator

X = simulator.design(120)
model = MultiOutputGP(kernel="gneiting", approximation="fsa", n_knots=60, block_size=150, tol=0.1)
model.fit(X, simulator(X), time=simulator.time)

axis, time = np.linspace(-0.975, 0.975, 40), np.linspace(1, 10, 46)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
surfaces = {"simulator": simulator(grid, time=[5.0]), "emulator": model.predict(grid, time=[5.0])}
response = model.mean_response(simulator.design(400, random_state=1), time=time)
low, high = response.interval(0.95)
true_mean = simulator(grid).mean(axis=0)

figure, axes = pyplot.subplots(3, 3, figsize=(11, 8.5), layout="constrained")
for mode, row in enumerate(axes):
    limits = {"vmin": surfaces["simulator"][..., mode].min(), "vmax": surfaces["simulator"][..., mode].max()}
    for ax, (name, values) in zip(row, surfaces.items(), strict=False):
        picture = ax.pcolormesh(axis, axis, values[..., mode].reshape(40, 40), **limits)
        ax.set(title=f"y{mode + 1} at t = 5, {name}", xlabel="xi1", ylabel="xi2")
    figure.colorbar(picture, ax=row[1])
    row[2].fill_between(time, low[:, mode], high[:, mode], alpha=0.3, label="95% error bars")
    row[2].plot(time, response.mean[:, mode], label="emulator")
    row[2].plot(simulator.time, true_mean[:, mode], "k.", label="simulator")
    row[2].set(title=f"y{mode + 1}, averaged over the inputs", xlabel="t")
axes[2, 2].legend(frameon=False, loc="lower right", fontsize="small")
figure.savefig("fields_orszag.png", dpi=100)
