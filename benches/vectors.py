"""What each vector instruction set of this CPU gains, on one thread."""

from __future__ import annotations

import harness

# isort: split
import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import cases
from dynagp import Emulator, LaSvdGP, LocalGP, _core
from harness import header, row, timed


def seconds() -> dict[str, float]:
    """The time of each job, with the set that this process chose."""
    spill, borehole = cases.load("spill"), cases.load("borehole")
    curves = LaSvdGP(n_neighbors=50, n_jobs=1).fit(spill.x, spill.y)
    scalar = LocalGP(method="alc", n_jobs=1).fit(borehole.x, borehole.y)
    emulator = Emulator(effort=0.2, n_jobs=1)
    jobs = {
        "LaSvdGP.predict": lambda: curves.predict(spill.x_test[:100]),
        "LocalGP.predict": lambda: scalar.predict(borehole.x_test[:1000]),
        "Emulator.fit": lambda: emulator.fit(spill.x, spill.y),
        "Emulator.predict": lambda: emulator.predict(spill.x_test, return_std=True),
    }
    return {name: timed(job)[1] for name, job in jobs.items()}


def seconds_with(name: str) -> dict[str, float]:
    # A process chooses its set once.
    command = [sys.executable, "-c", "import json, vectors; print(json.dumps(vectors.seconds()))"]
    environment = os.environ | {"DYNAGP_SIMD": name}
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent, env=environment))


def sets(_: Namespace) -> None:
    """The best of three alternating rounds. `DYNAGP_SIMD` does not reach faer's matrix products."""
    names = _core.instruction_sets()[0]
    rounds = [{name: seconds_with(name) for name in names} for _ in range(3)]
    header("job", *(f"{name}, s" for name in names))
    for job in rounds[0][names[0]]:
        row(job, *(min(times[name][job] for times in rounds) for name in names))


if __name__ == "__main__":
    harness.main(__doc__, sets)
