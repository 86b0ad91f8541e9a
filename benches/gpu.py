"""`LocalGP` on a GPU, beside the CPU."""

from __future__ import annotations

import harness

# isort: split
from argparse import Namespace

import cases
from dynagp.models._gpu._device import device
from dynagp.simulators import borehole
from harness import header, row, timed
from scalar import as_lagp, rmse

# Candidates, neighbours and targets.
SIZES = (1000, 50, 1_000_000), (10_000, 50, 100_000), (10_000, 200, 10_000), (60_000, 50, 10_000)


def accuracy(arguments: Namespace) -> None:
    case = cases.load("borehole").on_unit_cube().first(200)
    header(device().name, "nugget", "RMSE on the CPU", "on the GPU", "same prediction")
    for label, options in (("as laGP", {}), ("prescaled", {"prescale": True, "normalize": True})):
        for nugget in (1e-4, 1e-7):
            model = as_lagp("alc", nugget=nugget, **options).fit(case.x, case.y)
            cpu, gpu = (model.set_params(device=name).predict(case.x_test) for name in ("cpu", "gpu"))
            same = abs(cpu - gpu) < 1e-3 * rmse(case.y_test, cpu)
            row(label, nugget, rmse(case.y_test, cpu), rmse(case.y_test, gpu), same.mean())


def million(arguments: Namespace) -> None:
    """A million targets at the usual sizes, and fewer at larger ones. Both sides may use every core."""
    if device().is_software:
        print(f"{device().name} is software, so its time would say nothing; run this on a real GPU")
        return
    whole = cases.simulate(borehole, 1_000_000, 1_000_000).on_unit_cube()
    print(device().name)
    header("candidates", "neighbours", "targets", "all cores, s", "RMSE", "GPU, s", "RMSE", "times as fast")
    for candidates, size, targets in SIZES:
        case, figures = whole.first(targets), []
        model = as_lagp("alc", n_candidates=candidates, n_neighbors=size).fit(case.x, case.y)
        for name in ("cpu", "gpu"):
            model.set_params(device=name).predict(case.x_test[:100])  # uploads the runs, and compiles
            mean, seconds = timed(lambda m=model, c=case: m.predict(c.x_test))
            figures += [seconds, rmse(case.y_test, mean)]
        row(f"{candidates:,}", size, f"{targets:,}", *figures, figures[0] / figures[2])


if __name__ == "__main__":
    harness.main(__doc__, accuracy, million)
