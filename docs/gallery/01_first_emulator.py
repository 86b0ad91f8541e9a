"""
A first emulator
================

A simulator of three inputs runs 200 times. The emulator predicts new runs, and says how far to trust it.
"""

import dynagp
from dynagp import plot
from dynagp.simulators import forrester

X = forrester.design(200)
model = dynagp.Emulator().fit(X, forrester(X), time=forrester.time)
print(model.summary())

# %%
# Three new runs, with their 95% bands. The truth is dashed.
X_new = forrester.design(3, random_state=1)
plot.curves(model.predict_dist(X_new), forrester(X_new), time=forrester.time)

# %%
# Cross-validation refits without some runs, and predicts those.
check = dynagp.cross_validate(model, X, forrester(X), time=forrester.time)
print(check.verdict)
check.plot()
