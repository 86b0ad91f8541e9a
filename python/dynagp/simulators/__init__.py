"""Cheap simulators for examples, tests and benchmarks. Each maps inputs (n, q) to outputs (n, ...)."""

from dynagp.simulators._curves import forrester, spill
from dynagp.simulators._population import population
from dynagp.simulators._scalar import borehole, impact, impact_noise, surface
from dynagp.simulators._simulator import Simulator

__all__ = [
    "Simulator",
    "borehole",
    "forrester",
    "impact",
    "impact_noise",
    "population",
    "spill",
    "surface",
]
