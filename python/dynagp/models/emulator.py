"""The default model."""

from __future__ import annotations

import copy
import html
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dynagp import _core
from dynagp._arrays import Array, Seed, as_floats
from dynagp._control import Control
from dynagp._design import latin_hypercube
from dynagp._schema import Schema
from dynagp.models import options
from dynagp.models._summary import describe
from dynagp.models.base import MEAN, Model, warn_of_no_skill

# `suggest` picks among this many space-filling points, and ten more for each run asked for.
_CANDIDATES = 4000


class Candidate(NamedTuple):
    """One model that an `Emulator` tried."""

    name: str
    error: float  # on the held-out runs, as a share of the spread between runs
    weight: float  # its share of the blend


class Report(NamedTuple):
    """What an `Emulator` chose, and how it did on runs that it held out."""

    candidates: list[Candidate]
    held_out: int
    error: float  # root mean square, as a share of the spread between runs
    coverage: tuple[float, float]  # of the 50% and the 95% interval
    noise: float  # what no input explains, as a share of the spread between runs
    jitter: float  # the most that was added to a nugget for a matrix to factor


@dataclass(kw_only=True, eq=False, repr=False)
class Emulator(Model[_core.Emulator]):
    """The model to use first. It tries several, blends those that predict held-out runs best, and sets its
    intervals from its own held-out errors. It takes from 5 to millions of runs, noisy or not.

    Parameters
    ----------
    effort : float, default 1
        Trades time for accuracy, from 0.01 to 100. The time of a large fit is roughly proportional to it.
    output_bounds : (low, high), optional
        Limits that the outputs obey, such as ``(0, None)``. Each is a number, an array shaped like one run,
        or None. Means, intervals and samples are clipped; `std` and `cov` describe the unclipped error.
    channels : "auto", "each", int, array of labels or None, default "auto"
        Outputs in different units, to be brought to one size: found from gaps in their spreads, each output
        alone, along an axis of Y, by label, or not at all.
    missing, check_skill, compress, n_jobs, random_state, progress
        See `Model`. This model always checks its skill.

    Attributes
    ----------
    report_ : Report
        The candidates, their weights, and the held-out error, coverage and noise. `summary` puts it in words.
    importance_ : ndarray of shape (q,)
        The share of the outputs' variance that goes with each input, alone or together with others.

    Examples
    --------
    >>> from dynagp.simulators import spill
    >>> X = spill.design(100)
    >>> model = Emulator().fit(X, spill(X))
    >>> mean, std = model.predict(spill.design(3, random_state=1), return_std=True)
    >>> mean.shape, std.shape
    ((3, 200), (3, 200))
    """

    effort: float = 1.0
    output_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
    channels: options.Channels = "auto"

    def fit(
        self, X: ArrayLike, Y: ArrayLike, *, time: ArrayLike | None = None, noise_sd: ArrayLike | None = None
    ) -> Self:
        """Learn from the runs, as `Model.fit` does.

        Parameters
        ----------
        noise_sd : float or array of shape (N,), optional
            The known standard deviation of the noise in each run, in the units of Y. Without it, one noise
            level is estimated. Intervals describe a new run with typical noise.
        """
        # The noise levels reach `_fit` on a copy, so that they never become part of this model.
        worker = copy.copy(self)
        worker.check_skill = False
        vars(worker)["_noise_sd"] = noise_sd
        self._state = Model.fit(worker, X, Y, time=time)._state
        warn_of_no_skill(self.report_.error)
        return self

    def _fit(self, x: Array, y: Array, schema: Schema, control: Control) -> _core.Emulator:
        _bounds(self.output_bounds, schema.output_shape)
        settings = {
            "effort": options.number(self.effort, "effort"),
            "channels": options.channels(self.channels, schema.output_shape),
            "seed": options.seed(self.random_state),
        }
        noise = _noise_levels(vars(self)["_noise_sd"], schema.n_rows, schema.dropped)
        return _core.Emulator.fit(x, y, (noise, settings), control)

    def _for_scores(self, schema: Schema) -> Self:
        _bounds(self.output_bounds, schema.output_shape)
        return super()._for_scores(schema).set_params(output_bounds=None)

    def _limits(self) -> tuple[Array, Array] | None:
        return _bounds(self.output_bounds, self.output_shape_)

    def add_runs(self, X: ArrayLike, Y: ArrayLike, *, noise_sd: ArrayLike | None = None) -> Self:
        """Take in more runs without a full refit: the scales, the networks and the blend stay as they are.

        Call `fit` again once the runs have grown by about half.
        """
        before = self._schema
        schema, x, y = before.more_runs(X, Y, self.missing)
        noise = _noise_levels(
            noise_sd, schema.n_rows - before.n_rows, schema.dropped[len(before.dropped) :] - before.n_rows
        )
        with self._control("add_runs") as control:
            self._state = (schema, self._core.with_runs(x, y, noise, control))
        return self

    def gradient(self, X: ArrayLike) -> Array:
        """The derivative of the mean in each input, in physical units: shape (M, ..., q)."""
        x = self._schema.targets(X)
        with self._control("gradient") as control:
            slopes = self._core.gradient(x, control)
        if self._schema.compression is not None:
            slopes = self._schema.compression.expand(slopes)
        slopes = np.moveaxis(slopes.reshape(*x.shape, *self.output_shape_), 1, -1)
        if (limits := self._limits()) is not None:
            mean = self._predict(x, MEAN).mean
            slopes[(mean <= limits[0]) | (mean >= limits[1])] = 0
        return slopes

    def suggest(self, n: int = 1, *, candidates: ArrayLike | None = None, random_state: Seed = 0) -> Array:
        """Inputs (n, q) for the next runs: where the predicted error is largest, and apart from each other.

        They are picked among `candidates` of shape (K, q), by default a space-filling design over `bounds_`.
        """
        n = options.count(n, "n")
        if candidates is None:
            candidates = latin_hypercube(_CANDIDATES + 10 * n, self.bounds_, random_state)
        x = self._schema.targets(candidates)
        with self._control("suggest") as control:
            return x[self._core.suggest(x, n, control)]

    @property
    def report_(self) -> Report:
        report = self._core.report()
        if self._schema.compression is not None:
            report["error"] = self._schema.compression.total_error(report["error"])
        report["candidates"] = [Candidate(**candidate) for candidate in report["candidates"]]
        report["coverage"] = tuple(report["coverage"])
        return Report(**report)

    @property
    def importance_(self) -> Array:
        with self._control("importance") as control:
            return np.array(self._core.importance(control))

    def summary(self) -> str:
        """In plain words: what was chosen, how it did on held-out runs, and which inputs matter."""
        return describe(self._schema, self.report_, self.importance_)

    def _repr_html_(self) -> str:
        text = self.summary() if self.__sklearn_is_fitted__() else f"{self!r}, not fitted yet"
        return f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'


def _noise_levels(noise_sd: ArrayLike | None, rows: int, dropped: ArrayLike) -> list[float]:
    if noise_sd is None:
        return []
    levels = as_floats(noise_sd, "noise_sd")
    if levels.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"noise_sd has shape {levels.shape}; give one number, or one for each of the {rows} runs"
        )
    kept: list[float] = np.delete(np.broadcast_to(levels, rows), np.asarray(dropped, np.intp)).tolist()
    return kept


def _bounds(
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None, shape: tuple[int, ...]
) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    try:
        low, high = (
            np.broadcast_to(as_floats(default if end is None else end, "output_bounds"), shape)
            for end, default in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"output_bounds must be a pair (low, high) of numbers, None or arrays of shape {shape}"
        ) from error
    if not np.all(low <= high):
        raise ValueError("output_bounds must have low <= high, and no NaN")
    return low, high
