"""Designs on which a single held-out run is far easier to predict than a new point, and a simulator."""

import numpy as np

TIME = np.linspace(0, 1, 15)


def simulator(x):
    a, b, c = x.T[:, :, None]
    return (1 + a * c) * np.exp(-(1 + b + a * b) * TIME) * np.sin((1 + 2 * c + b) * TIME + a)


def design(kind):
    rng = np.random.default_rng(0)
    scattered = rng.random((40, 3))
    return {
        "scattered": scattered,
        "grid": np.indices((8, 3, 3)).reshape(3, -1).T / [7, 2, 2],
        "one at a time": np.array(
            [np.where(np.arange(3) == j, value, 0.5) for j in range(3) for value in np.linspace(0, 1, 9)]
        ),
        "near copies": np.vstack([scattered, scattered.astype(np.float32)]),
        "ridge": np.column_stack([scattered[:, :2], scattered[:, 0] + rng.normal(0, 0.04, 40)]),
    }[kind]
