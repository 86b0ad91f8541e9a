"""Simulators whose misfit has many valleys, of which the right one is narrow."""

from __future__ import annotations

import numpy as np

from dynagp.simulators import Simulator

_ECHO_TIME, _ANGLE, _BEAT_TIME = np.linspace(0, 10, 160), np.linspace(-1, 1, 150), np.linspace(0, 60, 150)


def _echo(x: np.ndarray) -> np.ndarray:
    """An ultrasonic pulse, as it returns from the front and the back of a layer."""
    depth, thickness, reflection, frequency = x.T[:, :, None]

    def pulse(delay: np.ndarray) -> np.ndarray:
        return np.exp(-(((_ECHO_TIME - delay) / 0.7) ** 2)) * np.cos(frequency * (_ECHO_TIME - delay))

    return pulse(depth) - reflection * pulse(depth + thickness)


def _fringes(x: np.ndarray) -> np.ndarray:
    """The light behind two slits of unequal brightness."""
    spacing, width, tilt, contrast = x.T[:, :, None]
    return np.sinc(width * (_ANGLE - tilt)) ** 2 * (1 + contrast * np.cos(spacing * (_ANGLE - tilt)))


def _neuron(x: np.ndarray) -> np.ndarray:
    """The spikes of a FitzHugh–Nagumo neuron under a steady current."""
    current, recovery, leak = x.T
    v, w, trace, step = np.full(len(x), -1.0), np.full(len(x), -0.4), [], np.diff(_BEAT_TIME)[0] / 8
    for _ in _BEAT_TIME:
        trace.append(v)
        for _ in range(8):
            v = v + 2 * step * (v - v**3 / 3 - w + current)
            w = w + 2 * step * recovery * (v + 0.7 - leak * w)
    return np.transpose(trace)


echo = Simulator(
    _echo, {"depth": (2, 4), "thickness": (1.5, 4), "reflection": (0.3, 0.9), "frequency": (4, 7)}, _ECHO_TIME
)
fringes = Simulator(
    _fringes, {"spacing": (15, 35), "width": (0.8, 2), "tilt": (-0.25, 0.25), "contrast": (0.4, 1)}, _ANGLE
)
neuron = Simulator(
    _neuron, {"current": (0.45, 1.0), "recovery": (0.06, 0.14), "leak": (0.55, 0.85)}, _BEAT_TIME
)
