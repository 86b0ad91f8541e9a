"""Simulators for ensembles of 50 to 200 runs, on the unit cube. In each, the inputs move a feature.

`oscillator` and `heat` were first run after the design of the field networks was fixed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def _physical(u: np.ndarray, *ranges: tuple[float, float]) -> list[np.ndarray]:
    return [low + (high - low) * u[:, [j]] for j, (low, high) in enumerate(ranges)]


def shock(u: np.ndarray) -> np.ndarray:
    """Burgers' equation from a bump on a slope, by Rusanov's scheme: the profile after a shock has formed."""
    height, centre, width, base = _physical(u, (0.6, 1.4), (0.2, 0.35), (0.05, 0.12), (0.05, 0.3))
    place = (np.arange(160) + 0.5) / 160
    speed = base + height * np.exp(-(((place - centre) / width) ** 2))
    for _ in range(150):
        right = np.roll(speed, -1, axis=1)
        flux = (speed**2 + right**2) / 4 - np.maximum(speed, right) * (right - speed) / 2
        speed = speed - 0.45 * (flux - np.roll(flux, 1, axis=1))
    return speed


def catchment(u: np.ndarray) -> np.ndarray:
    """Runoff from soil, a fast and a slow store, under one record of showers."""
    capacity, shape, split, fast, slow = (
        column[:, 0] for column in _physical(u, (20, 120), (0.5, 3), (0.2, 0.8), (0.2, 0.7), (0.01, 0.1))
    )
    rng = np.random.default_rng(7)
    soil, quick, deep, flows = capacity / 2, 0.0, 0.0, []
    for rain in rng.exponential(12, 200) * (rng.random(200) < 0.3):
        excess = rain * (soil / capacity) ** shape
        soil = np.minimum(soil + rain - excess, capacity) * (1 - 2.5 / capacity)
        quick, deep = quick * (1 - fast) + split * excess, deep * (1 - slow) + (1 - split) * excess
        flows.append(fast * quick + slow * deep)
    return np.transpose(flows)


def oscillator(u: np.ndarray) -> np.ndarray:
    """A damped pendulum from a wide swing, whose period drifts as the swing decays."""
    angle, stiffness, damping, push = (
        column[:, 0] for column in _physical(u, (1.0, 2.2), (0.8, 1.3), (0.05, 0.2), (-0.3, 0.3))
    )
    angles, step = [], 0.02
    for k in range(1200):
        if k % 8 == 0:
            angles.append(angle)
        push = push - step * (stiffness * np.sin(angle) + damping * push)
        angle = angle + step * push
    return np.transpose(angles)


def heat(u: np.ndarray) -> np.ndarray:
    """A hot spot that is carried, spreads and burns on a periodic 20 × 20 map."""
    east, north, wind, diffusion, burning = (
        column[..., None]
        for column in _physical(u, (0.25, 0.45), (0.35, 0.65), (0.0, 0.3), (0.002, 0.008), (0.0, 3.0))
    )
    x, y = np.meshgrid(*[(np.arange(20) + 0.5) / 20] * 2, indexing="ij")
    field = np.exp(-((x - east) ** 2 + (y - north) ** 2) / 0.01)
    for _ in range(100):
        around = sum(np.roll(field, shift, axis) for shift in (1, -1) for axis in (1, 2))
        carried = 20 * wind * (1 + np.sin(2 * np.pi * y) / 2) * (field - np.roll(field, 1, 1))
        field = field + 0.01 * (
            400 * diffusion * (around - 4 * field) - carried + burning * field * (1 - field)
        )
    return field


# name: (simulator, inputs)
SIMULATORS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "shock": (shock, 4),
    "catchment": (catchment, 5),
    "oscillator": (oscillator, 4),
    "heat": (heat, 5),
}
