"""Local GPs on the borehole function, whose eight inputs differ widely in their effect.

A local design is only as good as its idea of "near". `prescale` learns that from the runs.
"""

import matplotlib.pyplot as plt

import dynagp
from dynagp.simulators import borehole

X, X_test = borehole.design(600), borehole.design(100, random_state=1)
y, y_test = borehole(X), borehole(X_test)

models = {
    "nearest runs": dynagp.LocalGP(method="nn"),
    "ALC": dynagp.LocalGP(),
    "ALC, prescaled": dynagp.LocalGP(prescale=True),
}
errors = [dynagp.metrics.relative_rmse(y_test, model.fit(X, y).predict(X_test)) for model in models.values()]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.bar_label(left.bar(list(models), errors, width=0.6), fmt="{:.4f}")
left.set_ylabel("relative RMSE on 100 new runs")
left.spines[["top", "right"]].set_visible(False)
dynagp.plot.sensitivity(dynagp.sensitivity(borehole), ax=right)
figure.savefig("borehole.png", dpi=120)
