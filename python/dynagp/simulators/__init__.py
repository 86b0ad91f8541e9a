"""Cheap simulators for examples, tests and benchmarks. Each maps inputs (n, q) to outputs (n, ...)."""

from dynagp.simulators._curves import forrester, spill
from dynagp.simulators._inverse import goh, goh_bias, ripple
from dynagp.simulators._population import population
from dynagp.simulators._scalar import borehole, impact, impact_noise, surface
from dynagp.simulators._simulator import Simulator

__all__ = [
    "Simulator",
    "borehole",
    "forrester",
    "goh",
    "goh_bias",
    "impact",
    "impact_noise",
    "population",
    "ripple",
    "spill",
    "surface",
]
