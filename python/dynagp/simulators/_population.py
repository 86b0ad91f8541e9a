"""A stage-structured delay model of an insect population over one season."""

from __future__ import annotations

import numpy as np

from dynagp._data._arrays import Array
from dynagp.pickles import stored
from dynagp.simulators._simulator import Simulator

# The time step, and the times of the counts, in days.
_STEP = 0.25
_DAYS = np.arange(4, 113, 4, dtype=np.float64)


@stored
def _population(x: Array) -> Array:
    """Juveniles counted every fourth day, 28 times, in a population of eggs, juveniles and adults.

    The model is our own. It stands in for the mite model of Zhang, Lin and Ranjan (2018, example 3), whose
    runs are not public. Winter eggs hatch in a bell-shaped pulse. An egg hatches after one fixed delay and a
    juvenile matures after another, if they survive. Adults lay at a rate that falls with crowding, and stop
    towards the season's end.
    """
    egg_death, juvenile_death, adult_death, fecundity, crowding = x.T[:5]
    hatch_delay, mature_delay, winter_eggs, first_hatch, hatch_spread, season_end = x.T[5:]
    steps, runs = round(_DAYS[-1] / _STEP), np.arange(len(x))
    # Rates of laying and hatching at each step; row 0 stands for all times before the season.
    laid, hatched, counted = np.zeros((3, steps + 2, len(x)))
    juveniles, adults = np.zeros((2, len(x)))

    def delayed(history: Array, step: int, delay: Array) -> Array:
        position = np.clip(step - delay / _STEP, 0, step)
        before = position.astype(np.int64)
        value: Array = history[before, runs] + (position - before) * (
            history[before + 1, runs] - history[before, runs]
        )
        return value

    for step in range(1, steps + 1):
        day = step * _STEP
        laid[step] = fecundity * adults * np.exp(-adults / crowding) / (1 + np.exp((day - season_end) / 3))
        pulse = np.exp(-0.5 * ((day - first_hatch) / hatch_spread) ** 2) / (hatch_spread * np.sqrt(2 * np.pi))
        summer_eggs = delayed(laid, step, hatch_delay) * np.exp(-egg_death * hatch_delay)
        hatched[step] = winter_eggs * pulse + summer_eggs
        matured = delayed(hatched, step, mature_delay) * np.exp(-juvenile_death * mature_delay)
        juveniles = juveniles * np.exp(-juvenile_death * _STEP) + _STEP * (hatched[step] - matured)
        adults = adults * np.exp(-adult_death * _STEP) + _STEP * matured
        counted[step] = juveniles
    counts: Array = np.maximum(counted[np.rint(_DAYS / _STEP).astype(np.int64)].T, 0, order="C")
    return counts


population = Simulator(
    _population,
    {
        "egg_death": (0.02, 0.06),
        "juvenile_death": (0.05, 0.12),
        "adult_death": (0.08, 0.16),
        "fecundity": (1.0, 2.5),
        "crowding": (30, 80),
        "hatch_delay": (7, 12),
        "mature_delay": (7, 12),
        "winter_eggs": (5, 15),
        "first_hatch": (8, 14),
        "hatch_spread": (2, 4),
        "season_end": (70, 95),
    },
    _DAYS,
)
