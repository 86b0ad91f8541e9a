"""History matching: rule out the inputs that cannot have produced an observation."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc, chdtri, gammaln, ndtr, ndtri_exp

from dynagp._data._arrays import Array
from dynagp._data._given import Bounds, Fixed
from dynagp._data._inputs import Inputs
from dynagp._data._surrogate import Completed, Surrogate
from dynagp._support import _options
from dynagp._support._control import Callback, Progress, reporter
from dynagp._support._options import Seed, generator
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import listing, table
from dynagp.inverse import _cube, _earlier, _plots, _runs
from dynagp.inverse._distance import mahalanobis, shape_of, spreads, variance_ratio
from dynagp.inverse._problem import Experiment, Observations, Part, Problem, listed
from dynagp.inverse._settings import Setting, distinct, in_turn
from dynagp.inverse.history._subsets import Population
from dynagp.pickles import stored

# A Student-t emulator is given the variance that its error stays below 99 times in 100.
_SCORE_99 = 2.33
_NOT_PREVIOUS = "previous must be what history_match returned for a model with the same inputs"


@stored
class _Wave:
    """The emulators' verdict on all experiments together."""

    def __init__(self, problem: Problem, variances: list[Array]) -> None:
        # Copies, because the caller may well refit the same model for the next wave.
        copies = {id(part.model): copy.copy(part.model) for part in problem.parts}
        self.parts = [part.on(copies[id(part.model)]) for part in problem.parts]
        self._factors, self._variances = list[float](), list[Array]()
        for part, variance in zip(self.parts, variances, strict=True):
            channels = part.measurement.channels
            sizes = spreads(part.model, part.measurement, channels)[channels] * shape_of(
                variance**0.5, channels
            )
            self._variances.append(variance + (1e-8 * sizes) ** 2)
            self._factors.append(
                float(variance_ratio(Completed(part.model).degrees_of_freedom, np.array(_SCORE_99)))
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2.0 had one experiment.
        if "parts" not in state:
            model, measurement = state["model"], state["_measurement"]
            setting = Setting(np.full(len(model.bounds_), np.nan), np.arange(len(model.bounds_)))
            part = Part(Experiment(measurement.values, model=model), measurement, setting)
            state = {"parts": [part], "_factors": [state["_factor"]], "_variances": [state["_variance"]]}
        vars(self).update(state)

    def implausibility(self, x: Array) -> Array:
        distances, n = np.zeros(len(x)), sum(len(part.measurement) for part in self.parts)
        for part, factor, variance in zip(self.parts, self._factors, self._variances, strict=True):
            for rows, residuals, loadings, diagonal in part.measurement.factors(part.model, part.setting(x)):
                unmet = part.measurement.unmet(residuals)
                distances[rows] += mahalanobis(unmet, loadings, diagonal + variance / factor)[0] / factor
        # The χ² tail, by its asymptote where it underflows, as the equally rare |z| of one normal value.
        half = np.maximum(distances / 2, 1e-300)
        tail = chdtrc(n, 2 * half)
        asymptote = (n / 2 - 1) * np.log(half) - half - gammaln(n / 2)
        log_tail = np.where(tail > 1e-300, np.log(tail.clip(1e-300)), asymptote)
        return np.asarray(abs(ndtri_exp(log_tail - np.log(2))))


@stored
class HistoryMatch(ResultWithWarnings):
    """What `history_match` found.

    Attributes
    ----------
    share : float
        The share of the box that is not ruled out. That of an `Inputs` is what its constraints leave, in its
        scales and distributions.
    samples : ndarray of shape (k, q)
        Points spread evenly over that region; none if it is empty. Inputs that every `Experiment` sets are
        left out.
    bounds : ndarray of shape (q, 2)
        Their range; NaN if there are none. That of a periodic input may wrap, and then starts above its end.
    names : tuple of str
    threshold : float
    warnings : list of str
    """

    _unit: Array | None = None  # the samples in the unit cube

    def __init__(self, waves: list[_Wave], space: Inputs, threshold: float) -> None:
        self._waves, self._space, self.threshold, self.names = waves, space, threshold, space.names
        self.share, self.samples, self.warnings = 0.0, np.empty((0, len(space.names))), []

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        super().__setstate__(state)
        if not isinstance(state["_space"], Inputs):
            self._space = _earlier.inputs_of(state["_space"])

    @property
    def bounds(self) -> Array:
        if not len(self.samples):
            return np.full((len(self.names), 2), np.nan)
        x = _cube.unwrapped(self._space, self._x)
        return self._space._wrapped(np.array([x.min(axis=0), x.max(axis=0)])).T

    @property
    def _x(self) -> Array:
        return self.samples if self._unit is None else self._space._at(self._unit)

    def implausibility(self, X: ArrayLike) -> Array:
        """For inputs (M, q), the observation's distance in standard deviations; the worst of all waves."""
        return self._worst(self._points(X))

    def plausible(self, X: ArrayLike) -> NDArray[np.bool_]:
        """Which of the inputs (M, q) are not ruled out, by the observation or by a constraint."""
        x = self._points(X)
        is_left = ~np.any([np.zeros(len(x), bool), *self._space._broken(x).values()], axis=0)
        is_left[is_left] = self._worst(x[is_left]) <= self.threshold
        return np.asarray(is_left)

    def _points(self, X: ArrayLike) -> Array:
        schema = Completed(self._waves[-1].parts[0].model).input_schema
        return schema.targets(X) if schema.labels == self.names else self._space._points(X)

    def design(self, n: int) -> Any:
        """`n` runs for the next wave, (n, q): not ruled out, and far from each other.

        They are a DataFrame if there is an `Inputs`. They have all the model's inputs, so several experiments
        take turns at setting theirs.
        """
        if _options.count(n, "n") > len(self.samples):
            advice = "raise n_samples" if len(self.samples) else "the whole box is ruled out"
            raise ValueError(f"n is {n}, but only {len(self.samples)} plausible points are known; {advice}")
        parts, places = self._waves[-1].parts, _cube.places(self._space, self._x)
        places /= np.ptp(places, axis=0) + 1e-12
        x = self._x[_runs.farthest(places, places[:0], n)]
        spaces = [Completed(part.model).input_schema.space for part in parts]
        if any(each.names != spaces[0].names for each in spaces):
            return self._space._handed(x)  # the models differ, so only the unknowns are common to them
        runs = in_turn(distinct([part.setting for part in parts]), x)
        return spaces[0]._frame(runs) if self._space._is_declared else spaces[0]._decode(runs)

    def plot(self) -> NDArray[Any]:
        """A pair plot of the region within the box. Returns its square array of axes."""
        return _plots.pairs(self._space, self._x, whole_box=True)

    def _worst(self, x: Array) -> Array:
        worst: Array = np.max([wave.implausibility(x) for wave in self._waves], axis=0)
        return worst

    def _lines(self) -> list[str]:
        rows = zip(self.names, *self.bounds.T, *self._space.bounds.T, strict=True)
        title = (
            f"History matching, wave {len(self._waves)}: {100 * self.share:.3g}% of the box is not ruled out "
            f"at implausibility {self.threshold:g}"
        )
        if not self.share:
            return [title]
        worded = self._space._words
        ranges = [row for j, row in enumerate(rows) if j not in worded]
        levels = [f"{self.names[j]} may be {listing(sorted(set(self.samples[:, j])))}" for j in worded]
        return [title, *table(["input", "from", "to", "box from", "box to"], ranges), *levels]

    def _findings(self) -> dict[str, Any]:
        return self._attributes("names", "share", "bounds", "threshold") | {"wave": len(self._waves)}


def history_match(
    model: Surrogate,
    observed: Observations,
    *,
    noise_sd: ArrayLike | None = None,
    time: ArrayLike | None = None,
    discrepancy_sd: ArrayLike = 0.0,
    threshold: float = 3.0,
    previous: HistoryMatch | None = None,
    bounds: Bounds = None,
    fixed: Fixed = None,
    n_samples: int = 1000,
    random_state: Seed = 0,
    progress: Progress = None,
) -> HistoryMatch:
    """Find the region of inputs that an observation does not rule out, and a design for the next wave.

    The implausibility is the Mahalanobis distance of the whole curve, with the emulator's correlation in
    time, put on the scale of one normal value. So the threshold means the same for any number of values.

    Parameters
    ----------
    model, observed, time, bounds, fixed
        As in `invert`.
    noise_sd : float or array like `observed`
        Needed unless each `Experiment` has its own.
    discrepancy_sd : float or array like `observed`, default 0
        How far the simulator may be from reality at its best input. The gap may have any shape: white,
        smooth or constant. An `Experiment` may have its own, as a number in `discrepancy`.
    threshold : float, default 3
        Inputs of higher implausibility are ruled out. The true one is, at 3, once in 370 observations.
    previous : HistoryMatch, optional
        The wave before. What it ruled out stays so, and its box is the default.
    n_samples : int, default 1000
        Points that map the region, at each level of the search for it.
    random_state, progress
        See `Model`.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> X = ripple.design(12)
    >>> model = dynagp.SvdGP(explained=0.9999).fit(X, ripple(X))
    >>> history_match(model, ripple([[0.5]])[0], noise_sd=0.01).plausible([[0.2], [0.5]])
    array([False,  True])
    """
    if not isinstance(previous, HistoryMatch | None):
        raise ValueError(_NOT_PREVIOUS)
    experiments = listed(observed, model=model, time=time, noise_sd=noise_sd)
    problem = Problem.of(experiments, bounds, fixed, earlier=previous._space if previous else None)
    problem.check_conditions_known()
    if previous is not None and previous.names != problem.inputs.names:
        raise ValueError(_NOT_PREVIOUS)
    if not 0 < _options.number(threshold, "threshold") < np.inf:
        raise ValueError(f"threshold must be positive, such as 3, not {threshold!r}")
    inflation, space = _discrepancy_inflation(float(threshold), len(problem.values)), problem.inputs
    wave = _Wave(problem, [_variance(part, discrepancy_sd, inflation) for part in problem.parts])
    result = HistoryMatch([*(previous._waves if previous else ()), wave], space, float(threshold))
    n_samples, rng = _options.count(n_samples, "n_samples", 50), generator(random_state)
    with reporter(progress, "history_match") as report:
        unit, result.share, least = _map_region(result, previous, n_samples, rng, report)
    result._unit, x = unit, space._at(unit)
    result.samples = space._decode(x)
    if not len(unit):
        result.warnings.append(
            f"the whole box is ruled out: the least implausibility found is {least:.3g}; check the units, "
            "times and noise_sd, or allow for the simulator's faults with discrepancy_sd"
        )
    result.warnings += problem.off_the_runs(x, "the plausible points")
    result._issue_warnings()
    return result


def _variance(part: Part, discrepancy_sd: ArrayLike, inflation: float) -> Array:
    """Of an experiment's noise and discrepancy, for each of its values."""
    each, own = part.experiment, part.experiment.discrepancy
    if each.noise_cov is not None or each.noise not in (None, "auto", "white", ["auto"], ["white"]):
        raise ValueError(
            "history_match takes noise as independent; give its size as noise_sd, and that of any other "
            "error as discrepancy_sd, which may have any shape"
        )
    if (noise := part.stated_sd) is None:
        raise TypeError("history_match needs noise_sd as a number or an array; it is 0 for exact values")
    is_unsized = isinstance(own, bool | np.bool_) and own
    if is_unsized and not np.any(discrepancy_sd):
        raise ValueError("history_match cannot estimate a discrepancy; give its size as discrepancy_sd")
    size = discrepancy_sd if own is None or is_unsized else float(own)
    return np.asarray(noise**2 + inflation * part.measurement.sd(size, "discrepancy_sd") ** 2)


def _discrepancy_inflation(threshold: float, n: int) -> float:
    """The factor on a discrepancy's variance that lets it be treated as white, whatever its shape.

    Of all normal errors of one size, the constant one has the heaviest tail in its mean square (Székely and
    Bakirov, 2003). So that mean square may reach threshold², where n independent values would stop sooner.
    """
    tail = max(2 * float(ndtr(-threshold)), 1e-300)
    return max(1.0, float(chdtri(1, tail) * n / chdtri(n, tail)))


def _map_region(
    match: HistoryMatch,
    previous: HistoryMatch | None,
    n: int,
    rng: np.random.Generator,
    report: Callback | None,
) -> tuple[Array, float, float]:
    """Points of the unit cube that no wave rules out, their share, and the least implausibility.

    Each wave searches only what those before it left: its emulator may know nothing of the rest of the box.
    """
    space, waves, threshold = match._space, match._waves, match.threshold
    unit, share, least, first = space._unit_design(n, rng), 1.0, np.inf, 0
    is_same = previous is not None and (previous.threshold, previous._space) == (threshold, space)
    if is_same and previous is not None and previous._unit is not None and len(previous._unit):
        unit, share, first = previous._unit, previous.share, len(waves) - 1

    def score(wave: int, points: Array) -> Array:
        x, values = space._at(points), np.full(len(points), np.inf)
        left = np.flatnonzero(space._feasible(x))
        for earlier in waves[:wave]:
            left = left[earlier.implausibility(x[left]) <= threshold]
        values[left] = waves[wave].implausibility(x[left])
        return values

    for wave in range(first, len(waves)):
        points = Population(
            np.resize(unit, (n, unit.shape[1])), partial(score, wave), _cube.is_periodic(space), rng
        )
        unit, kept, least = points.below(threshold, report)
        share *= kept
        if not len(unit):
            break
    return unit, share, least
