"""Three fields of a flow, learnt on a coarse grid and predicted on a fine one (Zhang et al., 2015, 4.3)."""

from matplotlib import pyplot

from dynagp import MultiOutputGP
from dynagp.simulators import PorousFlow

coarse, fine = PorousFlow(cells=16, terms=3), PorousFlow(cells=32, terms=3)
X, new = coarse.design(24), [[0.3, 0.8, 0.25]]
model = MultiOutputGP(kernel="matern32", tol=0.1).fit(X, coarse(X), space=coarse.space)
mean, std = model.predict(new, return_std=True, space=fine.space)
truth = fine(new)
error = abs(mean - truth)
panels = {"simulator": truth, "emulator": mean, "error": error, "error / sd": error / std}

figure, axes = pyplot.subplots(3, 4, figsize=(13, 8), layout="constrained", sharex=True, sharey=True)
for field, name in enumerate(["x velocity", "y velocity", "pressure"]):
    for ax, (title, values) in zip(axes[field], panels.items(), strict=True):
        shown = (truth if values is mean else values)[..., field]
        limits = {"vmin": shown.min(), "vmax": shown.max()}
        figure.colorbar(ax.imshow(values[0, :, :, field].T, origin="lower", extent=(0, 1, 0, 1), **limits))
        ax.set_title(f"{name}, {title}")
figure.savefig("fields_porous.png", dpi=100)
