"""Match a curve with 60 runs of the simulator, half of them chosen one at a time."""

from matplotlib import pyplot

import dynagp
from dynagp.simulators import spill

observed = spill([[9.0, 0.05, 1.2, 30.1, 1.8]])[0]
result = dynagp.sequential_invert(spill, observed, spill.bounds, n_add=30)
print(result.summary())

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
result.plot(left)
result.plot_progress(right)
figure.savefig("sequential_inversion.png")
