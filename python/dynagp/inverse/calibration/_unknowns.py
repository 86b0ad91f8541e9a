"""Priors of the likelihood's unknowns, as functions of standard normal scores."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from dynagp._data._arrays import Array, Indices
from dynagp._data._measurement import Measurement

# Up to this many channels have a level of noise and of discrepancy each; more share one.
_MOST_CHANNELS = 8


def log_normal(prior: tuple[float, float], score: Array) -> Array:
    """`prior` is the median, and the sd of the logarithm."""
    return np.asarray(prior[0] * np.exp(prior[1] * score.clip(-12, 12)))


def logit_normal(prior: tuple[float, float], score: Array) -> Array:
    """A share. `prior` is the mean and sd of its log odds."""
    return np.asarray(expit(prior[0] + prior[1] * score.clip(-8, 8)))


def group_of_channels(measurement: Measurement) -> Indices:
    """Which level each channel of a run has. Those after the last one observed share its level."""
    channels = len(measurement.outputs)
    groups = np.arange(channels) * (channels <= _MOST_CHANNELS)
    return np.asarray(np.minimum(groups, groups[measurement.channels].max()))


def for_each_group(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{group}]" for group in range(count)]


def places(measurement: Measurement) -> tuple[Indices, Indices]:
    """The channel and the time step of each output of a run."""
    return np.divmod(np.argsort(measurement.outputs.ravel()), len(measurement.grid))
