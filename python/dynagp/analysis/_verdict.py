"""What a validation means, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dynagp._support._text import counted, listing, percent
from dynagp._support._verdict import FAIR, GOOD, NO_SKILL, RUNS_PER_INPUT, Verdict, is_thin, usual_runs
from dynagp.analysis._held_out import HeldOut

# The coverage of 95% intervals at which they are called misleading, narrow and wide.
_MISLEADING, _NARROW, _WIDE = 0.8, 0.9, 0.995
_FEW_TRIALS = 10


def judge_validation(result: HeldOut) -> Verdict:
    if not result._total_spread:
        advice = "Check that Y holds the simulator's results, and that the inputs reach the simulator."
        return Verdict(
            "unusable", "every run has the same outputs, so there is nothing to emulate.", (advice,)
        )
    error, remarks = result.relative_rmse, tuple(_remarks(result))
    size = f"On runs that it had not seen, its typical error is {percent(error)} of the spread between runs"
    if not error <= NO_SKILL:
        advice = "Check that the rows of X and Y belong together and that no input is left out, or add runs."
        headline = "the emulator predicts no better than the mean of the runs."
        return Verdict("unusable", headline, (f"{size}.", advice, *remarks))
    reasons = (f"{size}: it explains {percent(result.r2)} of their variance.", _intervals(result), *remarks)
    # A few runs can look well predicted by luck, so they are judged by the worst error that is likely.
    cautious = (
        result.relative_rmse_interval[1] if result._n_groups < usual_runs(result._schema.bounds) else error
    )
    if cautious > (GOOD if is_thin(result._n_groups, result._schema.bounds) else FAIR):
        advice = (
            "Add runs or narrow the ranges of the inputs before you rely on it, in a calibration above all."
        )
        if error > FAIR:
            headline = "the emulator gives only a rough idea of the simulator."
        else:
            headline = "there are too few runs to show that the emulator can be trusted."
        return Verdict("weak", headline, (*reasons, advice))
    if result.coverage < _MISLEADING:
        return Verdict("fair", "the emulator follows the simulator, but is too sure of itself.", reasons)
    if cautious > GOOD:
        return Verdict(
            "fair", "the emulator follows the simulator, with errors that you will notice.", reasons
        )
    return Verdict("good", "the emulator predicts new runs closely.", reasons)


def _intervals(result: HeldOut) -> str:
    held = f"Its 95% intervals hold {percent(result.coverage)} of the true values"
    if result.coverage < _MISLEADING:
        return f"{held}: they are much too narrow, so do not trust them."
    if result.coverage < _NARROW:
        return f"{held}: they are somewhat too narrow."
    return (
        f"{held}: they err on the wide side." if result.coverage > _WIDE else f"{held}, about as they should."
    )


def _remarks(result: HeldOut) -> Iterator[str]:
    """What the overall figures hide."""
    if result._n_groups < (usual := usual_runs(result._schema.bounds)):
        low, high = result.relative_rmse_interval
        yield (
            f"{result._n_groups} distinct runs are few for {counted(usual // RUNS_PER_INPUT, 'input')}; "
            f"{usual} would be a usual start. The error is itself uncertain: "
            f"likely {percent(low)} to {percent(high)}, and more where there are no runs."
        )
    if (tried := len(np.unique(result._groups))) < min(result._n_groups, _FEW_TRIALS):
        yield f"All this rests on {counted(tried, 'held-out run')}; raise n_splits or test_size."
    if (median := float(np.median(result.rmse_by_run))) < result.rmse / 2:
        yield (
            "A minority of the runs causes most of the error: on the median run it is "
            f"{percent(median / result._total_spread)}. The worst is row {result.worst[0]}, counted from 0."
        )
    varies = result._spread > 0
    lost = (result.rmse_over_time.ravel() > NO_SKILL * result._spread)[varies]
    if result.relative_rmse <= NO_SKILL and lost.sum() > 0.1 * len(lost):
        yield (
            f"At {percent(lost.mean())} of the outputs it is no better than the mean of the runs. Those that "
            "vary little hardly count in the overall error; if they matter, see the error over time."
        )
    if result._n_groups < result._n_runs:
        yield f"The {result._n_runs} runs form {result._n_groups} groups, each held out as a whole."
    if len(dropped := result._schema.dropped):
        yield f"Runs with missing values were left out: rows {listing(dropped)}."
