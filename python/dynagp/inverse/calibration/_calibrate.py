"""The posterior of a simulator's inputs given measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from dynagp._data._given import Bounds, Fixed
from dynagp._data._limits import Limits
from dynagp._data._surrogate import Surrogate
from dynagp._support import _options
from dynagp._support._control import Progress, reporter
from dynagp._support._options import Seed, generator
from dynagp._support._threads import serial_blas
from dynagp.inverse._problem import Observations, Priors, Problem, listed
from dynagp.inverse.calibration._calibration import Calibration
from dynagp.inverse.calibration._inference import infer
from dynagp.inverse.calibration._posterior import Posterior


def calibrate(
    model: Surrogate,
    observed: Observations,
    *,
    time: ArrayLike | None = None,
    noise_sd: Any = None,
    noise: str | Sequence[str] = "auto",
    noise_cov: ArrayLike | None = None,
    discrepancy: bool | float = False,
    limits: Limits = None,
    prior: Priors = None,
    bounds: Bounds = None,
    fixed: Fixed = None,
    tempering: float | Literal["auto"] = "auto",
    n_effective: int = 1000,
    max_steps: int = 5000,
    random_state: Seed = 0,
    progress: Progress = None,
) -> Calibration:
    """Draw from the posterior of the inputs, allowing for noise and for the emulator's own error.

    Warns if the chains mix poorly, if the posterior is pressed against a bound, or if no input explains the
    data.

    Parameters
    ----------
    model : fitted model, or any Surrogate
    observed : array shaped like one run, rows of replicates, or list of Experiment
        NaN or masked entries were not measured. Also what `io.read_observed` returns, or pandas or xarray
        data, whose labels give the times and are matched to the names of the outputs.
    time : array of shape (n,), optional
        The times of `observed`, in any order and with repeats, if they are not the model's grid.
    noise_sd : float, array like `observed`, or SciPy distribution, optional
        The standard deviation of the noise, or a prior on it. By default it is estimated.
    noise : str or list of str, default "auto"
        ``"white"``, or any of ``"correlated"`` (in time), ``"relative"`` (growing with the signal),
        ``"lognormal"`` (relative, and skewed) and ``"outliers"``. By default the residuals decide, and the
        result says what they showed.
    noise_cov : array of shape (n, n), optional
        The known covariance of the flattened observation, in place of the two options above.
    discrepancy : bool or float, default False
        Whether reality may differ from the simulator by a smooth function of time; a number fixes its sd.
    limits : (low, high), optional
        The gauge's limits, each a number, an array like `observed`, or None. A value at or beyond one says
        only that. By default a noisy record shows its own, by a run of equal values at its least or its most.
    prior : SciPy distribution, or a list or dict of them, optional
        In the inputs' own units, and cut off at the bounds. By default the distributions of the
        `Inputs`, and uniform in each input's scale. That of a category is a dict of its levels' chances.
    bounds : Inputs, array of shape (q, 2) or dict, optional
        By default the model's `inputs_`. No draw breaks a constraint.
    fixed : dict, optional
        Values of inputs that are known, by name or number.
    tempering : "auto" or float, default "auto"
        ``"auto"`` allows for the emulator's error by its covariance, pooled over the plausible inputs. A
        number is the power of the plain likelihood, which takes that covariance input by input, at its word.
    n_effective : int, default 1000
        The 32 chains run until they agree and every parameter has this many effective draws.
    max_steps : int, default 5000
        They stop after this many steps each in any case.
    random_state : int, default 0
    progress : bool or callable, optional
        As in `Model`; it counts effective draws.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> X = ripple.design(12)
    >>> model = dynagp.SvdGP(explained=0.9999).fit(X, ripple(X))
    >>> result = calibrate(model, ripple([[0.5]])[0], noise_sd=0.05)
    >>> result.samples.mean(axis=(0, 1)).round(2)
    array([0.5])
    """
    n_effective = _options.count(n_effective, "n_effective")
    max_steps = _options.count(max_steps, "max_steps", 12)
    if tempering != "auto" and (
        isinstance(tempering, str) or not 0 < _options.number(tempering, "tempering") <= 1
    ):
        raise ValueError(f"tempering must be 'auto' or a number above 0 and up to 1, not {tempering!r}")
    errors = {"noise_sd": noise_sd, "noise": noise, "noise_cov": noise_cov, "discrepancy": discrepancy}
    problem = Problem.of(
        listed(observed, model=model, time=time, limits=limits, **errors), bounds, fixed, prior
    )
    with serial_blas(), reporter(progress, "calibrate") as report:
        posterior, rng = Posterior(problem), generator(random_state)
        posterior.powers[:] = 1 if tempering == "auto" else tempering
        scores, warnings = infer(posterior, n_effective, max_steps, rng, report, pools=tempering == "auto")
        result = Calibration(posterior, scores, n_effective, warnings)
    result._issue_warnings()
    return result
