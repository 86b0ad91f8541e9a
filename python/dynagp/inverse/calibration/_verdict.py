"""What a calibration has learnt, and how far to trust it."""

from __future__ import annotations

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._surrogate import Completed
from dynagp._support._control import VARIANCE
from dynagp._support._text import counted, listing, percent
from dynagp._support._verdict import FAIR, GOOD, RUNS_PER_INPUT, Verdict, is_thin, usual_runs
from dynagp.inverse import _cube
from dynagp.inverse.calibration._goodness import Goodness
from dynagp.inverse.calibration._likelihood import Likelihood
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._sampler import thinned

# The shares of its prior's interval at which an input counts as pinned down, and as hardly touched.
_PINNED, _UNTOUCHED = 0.5, 0.8
# The points of the posterior, and of the box, over which the emulator's error is averaged.
_PROBES = 128


def judge_calibration(
    posterior: Posterior, scores: Array, range_left: Array, goodness: Goodness, warnings: list[str]
) -> Verdict:
    varying = [j for j in _cube.varying(posterior.space) if j < len(range_left)]
    names, shares = np.array(posterior.space.names)[varying], range_left[varying]
    findings = [
        f"The measurement {what} {listing(names[which])}: {detail}."
        for what, which, detail in (
            ("pins down", shares <= _PINNED, "the plausible range is at most half of what it was"),
            (
                "somewhat narrows",
                (shares > _PINNED) & (shares <= _UNTOUCHED),
                "over half of the range is left",
            ),
            ("says little about", shares > _UNTOUCHED, "what you get back is mostly the prior"),
        )
        if which.any()
    ]
    doubts, misfit, is_misfit = [*map(_sentence, warnings)], misfit_in_words(goodness), goodness.is_misfit
    error = _emulator_error(posterior, scores)
    models = [factor.likelihood.model for factor in posterior.factors]
    emulator = [
        f"The emulator puts its own error at {percent(error)} of the spread between runs. The intervals "
        f"allow for that{'; more runs would narrow them' * (error > GOOD)}."
    ]
    sizes = [(Completed(model).n_runs, model.bounds_) for model in models]
    thin = [(n, bounds) for n, bounds in sizes if error > GOOD and n is not None and is_thin(n, bounds)]
    for n_runs, bounds in thin[:1]:
        emulator.append(
            f"{n_runs} runs are too few for "
            f"{counted(usual_runs(bounds) // RUNS_PER_INPUT, 'input')}, so its true error may be larger; "
            f"{usual_runs(bounds)} would be a usual start."
        )
    rough = error > FAIR or bool(thin)
    if is_misfit and rough:
        headline = "the measurement is not explained, but the emulator is too rough to tell why."
        return Verdict("weak", headline, (*emulator, *doubts, *misfit))
    if is_misfit:
        headline = "no setting of the inputs explains the measurement, so do not rely on the estimates."
        return Verdict("unusable", headline, (*doubts, *misfit, *emulator))
    if rough:
        headline = "the calibration rests on a rough emulator."
        return Verdict("weak", headline, (*emulator, *doubts, *misfit, *findings))
    if goodness.doubts or goodness.warnings:
        headline = "the simulator may be wrong, and then so are the estimates."
        return Verdict("weak", headline, (*doubts, *misfit, *findings, *emulator))
    if doubts:
        return Verdict(
            "weak", "there is reason to doubt the estimates.", (*doubts, *misfit, *findings, *emulator)
        )
    if goodness.absorbed:
        headline = "the simulator matches the measurement only with the help of a discrepancy or a drift."
        return Verdict("fair", headline, (*misfit, *findings, *emulator))
    notes = map(_sentence, goodness.notes)
    reasons = (*findings, "The chains agree, and what misfit is left is plausible.", *notes, *emulator)
    if (shares > _PINNED).all():
        return Verdict("fair", "the simulator matches the measurement, but no input is pinned down.", reasons)
    if error > GOOD:
        return Verdict(
            "fair", "the simulator matches the measurement, through an imprecise emulator.", reasons
        )
    return Verdict(
        "good", "the simulator matches the measurement, and the estimates pass every check.", reasons
    )


def noise_in_words(likelihood: Likelihood) -> str:
    """The end of a sentence that starts with "The noise"."""
    outliers = counted(int(np.count_nonzero(likelihood.noise.outlier_variance)), "outlier")
    phrases = {
        "correlated": "is correlated in time",
        "relative": "grows with the signal",
        "lognormal": "is skewed as a lognormal",
        "outliers": f"has {outliers} (given next to no weight)",
        "noise_cov": "has the covariance given",
    }
    what = " and ".join(phrases[kind] for kind in likelihood.noise.kinds) or "is white"
    return f"{what}, {'as far as the residuals show' if likelihood.stated_kinds is None else 'as stated'}"


def limits_in_words(likelihood: Likelihood) -> list[str]:
    """For each side on which values are at a gauge's limit, a phrase."""
    sides, values = likelihood.measurement.sides, likelihood.measurement.values
    at = {"at most": values[sides == -1], "at least": values[sides == 1]} if sides is not None else {}
    return [
        f"{counted(len(own), 'value')} at a limit, taken as {words} "
        + listing(f"{limit:g}" for limit in np.unique(own))
        for words, own in at.items()
        if len(own)
    ]


def misfit_in_words(goodness: Goodness) -> list[str]:
    """What the warnings leave unsaid: weaker signs, where the misfit lies, and what it means."""
    if goodness.stretch is None:
        return []
    return [
        *map(_sentence, goodness.doubts + goodness.absorbed),
        f"The misfit is largest {goodness.stretch.words}.",
        "The inputs take up any part of a fault that looks like a change of them, and no test can see that "
        "part. So the estimates are those that suit this simulator, and may lie many standard deviations "
        "from the truth.",
    ]


def _sentence(message: str) -> str:
    return f"{message[0].upper()}{message[1:]}."


def _emulator_error(posterior: Posterior, scores: Array) -> float:
    """The predicted error of the observed values over the posterior, as a share of their spread between runs.

    Of several experiments, the largest.
    """
    errors = []
    scores = thinned(scores, _PROBES)
    for factor in posterior.factors:
        model, measurement = factor.likelihood.model, factor.likelihood.measurement
        here = measurement.moments(model, factor.arguments(posterior.inputs(scores), scores)[0], VARIANCE)[1]
        mean, variance = measurement.moments(model, Completed(model).probes(_PROBES), VARIANCE)
        weights = factor.likelihood.noise.shape**-2
        here, spread = here * weights, np.mean((mean.var(axis=0) + variance.mean(axis=0)) * weights)
        errors.append(float(np.sqrt(here.mean() / spread)) if spread > 0 else 0.0)
    return max(errors)
