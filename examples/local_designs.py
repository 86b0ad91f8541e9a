"""The runs that each method of `LocalGP` chooses for one target, after Gramacy (2016).

The nearest runs form a disc. The greedy methods spend part of the design on runs further out.
"""

import matplotlib.pyplot as plt
import numpy as np

import dynagp
from dynagp.simulators import surface

axis = np.linspace(-2, 2, 201)
X = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
y = surface(X)
target = np.array([[-1.725, 1.725]])

figure, panels = plt.subplots(2, 2, figsize=(8, 7.4), sharex=True, sharey=True, layout="constrained")
for method, ax in zip(["nn", "alc", "mspe", "alcray"], panels.flat, strict=True):
    model = dynagp.LocalGP(method=method).fit(X, y)
    chosen = X[model.explain(target).neighbors[0]]

    ax.contour(axis, axis, y.reshape(201, 201), levels=40, colors="0.85", linewidths=0.7, linestyles="solid")
    dots = ax.scatter(*chosen.T, s=18, c=np.arange(1, len(chosen) + 1), zorder=2)
    ax.plot(*target.T, "+", color="tab:red", markersize=12)
    ax.set(title=method, xlim=(-2.03, -1.3), ylim=(1.3, 2.03), aspect="equal")

figure.colorbar(dots, ax=panels, label="order of choice", shrink=0.6)
figure.supxlabel("x1")
figure.supylabel("x2")
figure.savefig("local_designs.png", dpi=120)
