"""What a skilled Python user would build instead. Each fits, and returns a predictor of (mean, std)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


class _Units:
    """Inputs on the unit cube and flat, centred outputs."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.low, self.high, self.shape = x.min(axis=0), x.max(axis=0), y.shape[1:]
        self.centre = y.reshape(len(y), -1).mean(axis=0)
        self.x, self.y = self.inputs(x), y.reshape(len(y), -1) - self.centre

    def inputs(self, x: np.ndarray) -> np.ndarray:
        return (x - self.low) / (self.high - self.low)

    def shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(-1, *self.shape)


def sklearn_gp(x: np.ndarray, y: np.ndarray) -> Predictor:
    """An exact GP on up to 10,000 runs, whose kernel is fitted to 10 principal components of 800 of them."""
    from sklearn.gaussian_process import GaussianProcessRegressor as Regressor
    from sklearn.gaussian_process import kernels

    data = _Units(x, y)
    spread = data.y.std()
    pilot = data.y[:800] @ np.linalg.svd(data.y[:800], full_matrices=False).Vh[:10].T
    signal = kernels.ConstantKernel() * kernels.RBF([0.5] * x.shape[1], length_scale_bounds=(0.03, 1000))
    with warnings.catch_warnings(action="ignore"):
        tuned = Regressor(signal + kernels.WhiteKernel(0.01, (1e-10, 1))).fit(
            data.x[:800], pilot / pilot.std()
        )
    model = Regressor(tuned.kernel_, optimizer=None).fit(data.x[:10_000], data.y[:10_000] / spread)

    def predict(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = (
            spread * part.reshape(len(targets), -1) for part in model.predict(data.inputs(targets), True)
        )
        return data.shaped(mean + data.centre), data.shaped(std)

    return predict


def tuned_mlp(x: np.ndarray, y: np.ndarray) -> Predictor:
    """Four SiLU layers of 64 on 64 principal components: Adam, a cosine schedule, single precision."""
    rng, data = np.random.default_rng(0), _Units(x, y)
    svd = np.linalg.svd(data.y, full_matrices=False)
    basis, size = svd.Vh[:64], svd.S[0] / len(x) ** 0.5
    goal, shapes = np.float32(data.y @ basis.T / size), list(pairwise([x.shape[1], *4 * [64], len(basis)]))

    def unpack(vector: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces = np.split(vector, np.cumsum([(fan_in + 1) * fan_out for fan_in, fan_out in shapes])[:-1])
        return [(piece[: -s[1]].reshape(s), piece[-s[1] :]) for piece, s in zip(pieces, shapes, strict=True)]

    parameters, gradient, momentum, power = np.zeros((4, sum((a + 1) * b for a, b in shapes)), np.float32)
    layers, layer_gradients = unpack(parameters), unpack(gradient)
    for (matrix, _), gain in zip(layers, [1, 1, 1, 1, 0.1], strict=True):
        matrix[:] = rng.normal(scale=gain * (2 / len(matrix)) ** 0.5, size=matrix.shape)

    def run(unit: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray | None]]]:
        value, slope, tape = np.float32(3.4 * (unit - 0.5)), None, []
        for depth, (matrix, bias) in enumerate(layers):
            tape.append((value, slope))
            value = value @ matrix + bias
            if depth < 4:
                sigmoid = (1 + np.tanh(value / 2)) / 2
                value = value * sigmoid
                slope = sigmoid + value - value * sigmoid
        return value, tape

    steps = 40_000 if len(x) > 2000 else 8000
    for step in range(1, steps + 1):
        rows = rng.integers(0, len(x), 128)
        output, tape = run(data.x[rows])
        delta = (output - goal[rows]) / 128
        for (value, slope), (matrix, _), (by_matrix, by_bias) in zip(
            tape[::-1], layers[::-1], layer_gradients[::-1], strict=True
        ):
            np.matmul(value.T, delta, out=by_matrix)
            delta.sum(axis=0, out=by_bias)
            delta = delta if slope is None else delta @ matrix.T * slope
        momentum[:] = 0.9 * momentum + 0.1 * gradient
        power[:] = 0.997 * power + 0.003 * gradient * gradient
        schedule = min(step / 300, 1) * np.cos(0.5 * np.pi * step / steps) ** 2 * (1 - 0.997**step) ** 0.5
        parameters -= float(6e-3 * schedule) * momentum / (np.sqrt(power) + 1e-10)

    return lambda targets: (data.shaped(size * run(data.inputs(targets))[0] @ basis + data.centre), None)
