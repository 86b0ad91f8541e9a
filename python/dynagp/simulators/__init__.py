"""Cheap simulators for examples, tests and benchmarks. Each maps inputs (n, q) to outputs (n, ...)."""

from dynagp.simulators._curves import forrester, spill
from dynagp.simulators._fields import dipole, kraichnan_orszag
from dynagp.simulators._inverse import goh, goh_bias, ripple
from dynagp.simulators._population import population
from dynagp.simulators._porous import PorousFlow
from dynagp.simulators._scalar import borehole, impact, impact_noise, surface
from dynagp.simulators._simulator import Simulator

__all__ = [
    "PorousFlow",
    "Simulator",
    "borehole",
    "dipole",
    "forrester",
    "goh",
    "goh_bias",
    "impact",
    "impact_noise",
    "kraichnan_orszag",
    "population",
    "ripple",
    "spill",
    "surface",
]
