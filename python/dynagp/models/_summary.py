"""An `Emulator`'s report, in words."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from dynagp._arrays import Array, listing
from dynagp._schema import Schema
from dynagp._text import counted, percent
from dynagp.models.base import NO_SKILL

if TYPE_CHECKING:
    from dynagp.models.emulator import Report

# An input with a smaller share of the variance is said to have little effect.
_MINOR = 0.005
# Noise is mentioned when it makes up this share of the error.
_NOISY = 0.5


def describe(schema: Schema, report: Report, importance: Array) -> str:
    runs, outputs = schema.n_rows - len(schema.dropped), math.prod(schema.output_shape)
    inputs = counted(len(importance), "input")
    lines = [f"Emulator of {counted(outputs, 'output')} from {inputs} and {runs:,} runs."]
    if len(schema.dropped):
        lines.append(f"Left out for missing values: rows {listing(schema.dropped)}.")
    if schema.compression is not None:
        kept, lost = counted(schema.compression.rank, "component"), percent(schema.compression.error)
        lines.append(f"The outputs were compressed to {kept}, which leaves an error of {lost}.")
    if not report.candidates:
        return "\n".join([*lines, "The outputs are the same in every run, so it returns them."])

    lines.append(
        f"On {report.held_out:,} held-out runs its error is {percent(report.error)} "
        "of the spread between runs."
    )
    if report.error > NO_SKILL:
        lines.append("That is no better than the mean of the runs: do not rely on it.")
    elif report.noise > _NOISY * report.error:
        lines.append(
            f"About {percent(report.noise)} of the spread is noise, or detail too fine for these runs."
        )
    lines.append("Its 50% and 95% intervals held {:.0%} and {:.0%} of those values.".format(*report.coverage))

    lines += ["", "Models tried (share of the blend, error):"]
    for name, error, weight in sorted(
        report.candidates, key=lambda candidate: (-candidate.weight, candidate.error)
    ):
        lines.append(f"  {f'{weight:.0%}' if weight else '-':>4}  {percent(error):>11}  {name}")

    order = np.argsort(-importance, kind="stable")
    lines += ["", "Inputs that matter (share of the variance, with interactions):"]
    lines += [
        f"  {min(importance[j], 1):>4.0%}  {schema.labels[j]}" for j in order if importance[j] >= _MINOR
    ]
    if minor := [schema.labels[j] for j in order if importance[j] < _MINOR]:
        lines.append(f"  Little or no effect: {listing(minor)}.")
    return "\n".join(lines)
