"""The default model."""

from __future__ import annotations

import html
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynagp import _core
from dynagp._data._arrays import CHUNK, Array, Indices, as_floats
from dynagp._data._columns import Chosen
from dynagp._data._compression import Power
from dynagp._data._dataset import (
    Dataset,
    Declared,
    fidelity_levels,
    joined_runs,
    more_runs,
    noise_levels,
    with_new_levels,
)
from dynagp._data._inputs import Inputs
from dynagp._data._mask import masked_cells
from dynagp._data._mesh import Mesh, as_mesh
from dynagp._data._mesh_runs import described_places
from dynagp._data._prediction import Prediction
from dynagp._data._region import Region
from dynagp._data._schema import Schema
from dynagp._data._streaming import Compressor
from dynagp._data._surrogate import HeldOutRuns
from dynagp._support import _options
from dynagp._support._control import DETAILS, VARIANCE, Control
from dynagp._support._options import Seed
from dynagp._support._text import percent
from dynagp.exceptions import warn
from dynagp.metrics import relative_rmse
from dynagp.models import _parameters
from dynagp.models._compressible import CompressibleModel
from dynagp.models._state import Kinded
from dynagp.models._summary import Candidate, EmulatorReport, describe, ensemble_notes
from dynagp.pickles import stored

# `suggest` picks among this many space-filling points, and ten more for each run asked for.
_CANDIDATES = 4000
# The core fits no fewer distinct runs.
_FEWEST_RUNS = 5
# More values on a mesh are compressed. They are too many for networks, and a fit would need gigabytes.
_LARGE_ON_MESH = 1 << 25


@stored
@dataclass(kw_only=True, eq=False, repr=False)
class Emulator(CompressibleModel[_core.Emulator], Kinded):
    """The model to use first. It tries several, blends those that predict held-out runs best, and sets its
    intervals from its own held-out errors. It takes from 5 to millions of runs, noisy or not.

    Parameters
    ----------
    effort : float, default 1
        Trades time for accuracy, from 0.01 to 100. The time of a large fit is roughly proportional to it.
    inputs : Inputs, optional
        The ranges, scales, kinds, distributions and constraints of the inputs. The columns of X are matched
        to it by name. By default the inputs are as the runs show them.
    missing : {"raise", "drop", "keep"}, default "raise"
        What to do with runs that hold NaN or infinity. ``"keep"`` uses every value that exists. With it or
        with ``"drop"``, the model learns where runs fail.
    categorical : list of str or int, optional
        The inputs whose numbers are codes of levels. Words and categorical columns need no option.
    integer : list of str or int, optional
        The inputs that take whole numbers only. By default those of integer type; ``[]`` means none.
    output_bounds : (low, high), optional
        Limits that the outputs obey, such as ``(0, None)``. Each is a number, an array shaped like one run,
        or None. Means, intervals and samples are clipped; `std` and `cov` describe the unclipped error.
    channels : "auto", "each", int, array of labels or None, default "auto"
        Outputs in different units, to be brought to one size: found from gaps in their spreads, each output
        alone, along an axis of Y, by label, or not at all.
    compress : "auto", bool or float, default "auto"
        Whether `fit` reads Y in chunks and keeps only a streaming SVD of it. A number is the relative RMSE
        that this may leave, and True is 1e-4. By default that is done if Y exceeds 2 GiB as float64, or 256
        MiB on a mesh. What is left counts in the variance.
    check_skill : bool, default True
        Whether `fit` warns if the held-out runs are predicted no better than by their mean. It costs nothing.
    n_jobs, random_state, progress
        See `Model`.

    Attributes
    ----------
    report_ : EmulatorReport
        The candidates, their weights, and the held-out error, coverage and noise. `summary` puts it in words.
    importance_ : ndarray of shape (q,)
        Roughly the share of the outputs' variance that goes with each input, alone or together with others.
        `sensitivity` measures it with error bars.
    levels_ : dict
        The levels of each category, by the name of its input.
    integer_ : tuple of str
        The inputs that are kept to whole numbers.
    space_ : Mesh or None
        The mesh that was given to `fit`.
    compression_ : CompressionReport or None
        If Y was compressed: the `rank` that was kept, and the `relative_rmse` measured on the runs.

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
    inputs: Inputs | None = None
    categorical: Chosen = None
    integer: Chosen = None
    output_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
    channels: _parameters.Channels = "auto"
    check_skill: bool = True

    def fit(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        *,
        time: ArrayLike | None = None,
        time_axis: int | None = None,
        space: Mesh | ArrayLike | None = None,
        noise_sd: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> Self:
        """Learn from the runs, as `Model.fit` does.

        Parameters
        ----------
        space : Mesh or array of points, optional
            The mesh that all runs share. Y is then (N, P, ...) or (N, T, P, ...), at its points or its cells.
        noise_sd : float or array of shape (N,), optional
            The known standard deviation of the noise in each run, in the units of Y. Without it, the
            noise is estimated, and replicates show how it varies. Intervals describe a new run.
        fidelity : array of shape (N,), optional
            The level of each run, as a whole number: higher is finer. Predictions are for the highest.
        """
        with _way_out_of_memory():
            return self._learn(X, Y, time, time_axis, space=space, noise_sd=noise_sd, fidelity=fidelity)

    def _with_time_axis(
        self, schema: Schema, given: int | None, space: Any, known: int | None = None
    ) -> Schema:
        return (
            schema.with_time_axis(given, known)
            if space is None
            else schema.on_mesh(as_mesh(space), given, known)
        )

    @property
    def space_(self) -> Mesh | None:
        return None if (on := self._schema.mesh) is None else on.mesh

    def _declared(self) -> Declared:
        if self.inputs is None:
            return Declared(self.categorical, self.integer)
        if not isinstance(self.inputs, Inputs):
            raise TypeError(f"inputs must be a dynagp.Inputs, not {self.inputs!r}; wrap it in one")
        if self.categorical is not None or self.integer is not None:
            raise ValueError("inputs says what each input is, so leave out categorical and integer")
        return Declared(inputs=self.inputs)

    def _fit(
        self,
        data: Dataset,
        control: Control,
        space: object = None,
        noise_sd: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> _core.Emulator:
        schema = data.schema
        noise = noise_levels(noise_sd, schema.n_rows, schema.dropped)
        levels = fidelity_levels(fidelity, schema.n_rows, schema.dropped)
        if levels and max(levels) < np.max(np.asarray(fidelity, float)):
            raise ValueError("every run of the highest fidelity failed; add one, or leave that level out")
        return self._fit_core(replace(data, noise_sd=noise, fidelity=levels), control)

    def _fit_core(self, data: Dataset, control: Control) -> _core.Emulator:
        limits = _bounds(self.output_bounds, data.schema.output_shape)
        settings = {
            "effort": _options.number(self.effort, "effort"),
            "channels": self._core_channels(data),
            "seed": _options.seed(self.random_state),
        }
        on = data.schema.mesh if data.compression is None else None
        nodes = None if on is None else (on.axis, described_places(on))
        core = _core.Emulator.fit(replace(data, output_bounds=limits, nodes=nodes), settings, control)
        if limits is not None:
            _check_limits(data, limits, core.report()["relative_rmse"])
        return core

    def _compressor(self, control: Control, **runs: Any) -> Compressor:
        is_on_mesh = runs.get("space") is not None
        usual = replace(super()._compressor(control), large=_LARGE_ON_MESH if is_on_mesh else None)
        # A known noise level is one of the outputs themselves, and says that they have one unit.
        if runs.get("noise_sd") is not None:
            return usual
        choose = partial(_choose_power, runs.get("fidelity"), _options.seed(self.random_state), control)
        return replace(usual, choose_power=choose, parts_axes=not is_on_mesh)

    def _held_out_error(self, core: _core.Emulator, *_: object) -> float:
        return float(core.report()["relative_rmse"])

    def _adopt(self, schema: Schema, core: _core.Emulator) -> None:
        self._state, self._bounds_in_core = (schema, core), self.output_bounds

    @property
    def _fitted(self) -> tuple[Schema, _core.Emulator]:
        schema, core = super()._fitted
        # Unlike other options, new bounds take effect without a new fit.
        if self.output_bounds is not vars(self).get("_bounds_in_core"):
            self._adopt(schema, core.with_output_bounds(_bounds(self.output_bounds, schema.output_shape)))
        return self._state

    def predict_dist(self, X: ArrayLike, *, noise: bool = True) -> Prediction:
        """The whole predictive distribution at `X` of shape (M, q): intervals, samples and covariances.

        With ``noise=False`` it is that of the response itself, without the scatter of one run about it.
        """
        if noise:
            return super().predict_dist(X)
        x = self._schema.targets(X)
        return self._labelled(self._predict_by(self._core.predict_response, x, VARIANCE, False), X)

    def _response(self) -> _Response | None:
        """The model without the scatter of a run, unless that is a small part of its error."""
        report = self._core.report()
        return _Response(self) if report["noise"] > 0.3 * report["relative_rmse"] else None

    def _held_out_runs(self) -> HeldOutRuns | None:
        low, high = self._schema.bounds.T
        if (
            not self._is_built_in()
            or (kept := self._core.held_out(low.tolist(), self._quiet_control)) is None
        ):
            return None
        x, mean, variances = kept
        return HeldOutRuns(x.clip(low, high), self._core.mean(x, self._quiet_control) - mean, variances)

    def add_runs(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        *,
        noise_sd: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> Self:
        """Take in more runs without a full refit: the scales, the networks and the blend stay as they are.

        Call `fit` again once the runs have grown by about half. This is a new fit by itself if any run has
        gaps, or if the new ones bring what the model has no place for: inputs beyond their range or that were
        constant, a new level, or outputs that were constant, masked or outside a compression's basis. Runs
        without a `fidelity` are of the highest.
        """
        with _way_out_of_memory():
            return self._add_runs(X, Y, noise_sd, fidelity)

    def _add_runs(
        self, X: ArrayLike, Y: ArrayLike, noise_sd: ArrayLike | None, fidelity: ArrayLike | None
    ) -> Self:
        before, old = self._fitted
        data = more_runs(with_new_levels(before, X), X, Y, self.missing, self._earlier())
        rows, dropped = data.schema.n_rows - before.n_rows, data.schema.dropped[len(before.dropped) :]
        noise = noise_levels(noise_sd, rows, dropped - before.n_rows)
        levels = fidelity_levels(fidelity, rows, dropped - before.n_rows)
        data = replace(data, noise_sd=noise, fidelity=levels)
        with self._control("add_runs") as control:
            if (joined := old.outgrown_by(data, control)) is None:
                core = old.with_data(data, control)
            else:
                x, earlier, noise, levels, failed = joined
                runs = replace(data, x=x, noise_sd=noise, fidelity=levels, failed=failed)
                compressor = self._compressor(
                    control, space=self.space_, noise_sd=noise or None, fidelity=levels or None
                )
                runs = joined_runs(runs, earlier, old.expanded, compressor)
                core = self._fit_core(_with_earlier_residual(runs, old, len(earlier) / len(x)), control)
        self._adopt(data.schema, core)
        return self

    def gradient(self, X: ArrayLike) -> Array:
        """The derivative of the mean in each input's own units: (M, ..., q). Zero in a category."""
        return self._gradient(X)

    def failure_probability(self, X: ArrayLike) -> Array:
        """The chance (M,) that a run at each row of `X` fails, learnt from those that did. Zero if none has.

        A run has failed if it was dropped for its outputs, or if its last values are missing.
        """
        x = self._schema.inputs(X)
        self._schema.check_finite(x)
        with self._control("failure_probability") as control:
            return np.array(self._core.failure_probability(x, control))

    def suggest(self, n: int = 1, *, candidates: ArrayLike | None = None, random_state: Seed = 0) -> Any:
        """Inputs (n, q) for the next runs: where the predicted error is largest, and apart from each other.

        They are picked among `candidates` of shape (K, q), by default a space-filling design over `inputs_`.
        Likely failures are avoided. With `inputs` the result is a DataFrame, and keeps to the constraints.
        Without, it is an array, of objects if an input has words; and if the runs obey a constraint or lie
        along a thin ridge, the default candidates do too.
        """
        n, schema = _options.count(n, "n"), self._schema
        space, count = schema.space, _CANDIDATES + 10 * n
        if candidates is not None:
            x = schema.inputs(candidates)
            schema.check_finite(x)
            if space.constraints and len(x) and not len(x := x[space._allows(x)]):
                raise ValueError("every one of the candidates breaks a constraint; use inputs_.design")
            schema.check_range(x)
        elif schema.declared is None:
            x = space._discretised(Region(self.design_, schema.bounds).spread(count, random_state))
        else:
            x = space._design(count, random_state)
            # The error is largest in a distribution's far tails, where a run would teach little of use.
            is_usual = ((space.bounds[:, 0] <= x) & (x <= space.bounds[:, 1])).all(axis=1)
            x = x[is_usual] if 2 * is_usual.sum() > count else x
        with self._control("suggest") as control:
            return space._handed(x[self._core.suggest(x, n, control)])

    @property
    def report_(self) -> EmulatorReport:
        report = self._core.report()
        report["candidates"] = [Candidate(**candidate) for candidate in report["candidates"]]
        report["unseen_pairs"] = tuple(map(tuple, report["unseen_pairs"]))
        return EmulatorReport(**report)

    @property
    def importance_(self) -> Array:
        with self._control("importance") as control:
            return np.array(self._core.importance(control))

    def summary(self) -> str:
        """In plain words: what was chosen, how it did on held-out runs, and which inputs matter."""
        # Constraints leave a part of the box on purpose.
        region = None if self.inputs_.constraints else Region(self.design_, self.bounds_)
        notes = ensemble_notes(self._schema, self.mask_, self._core.skew, *self._core.census)
        return describe(self._schema, self.report_, self.importance_, self.compression_, region, notes)

    def _repr_html_(self) -> str:
        text = self.summary() if self.__sklearn_is_fitted__() else f"{self!r}, not fitted yet"
        return f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'


class _Response:
    """An `Emulator` whose predictions all have ``noise=False``."""

    def __init__(self, model: Emulator) -> None:
        self._model, self.bounds_ = model, model.bounds_

    def predict_batch(self, x: Array, detail: str) -> Prediction:
        return self._model._predict_by(self._model._core.predict_response, x, DETAILS.index(detail), True)

    def predict_dist(self, x: Array) -> Prediction:
        return self.predict_batch(x, "variance")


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
    return low.flatten(), high.flatten()


@contextmanager
def _way_out_of_memory() -> Iterator[None]:
    """The core's refusals name a way out, but NumPy's do not."""
    try:
        yield
    except MemoryError as error:
        if "more than there is" in str(error):
            raise
        raise MemoryError(
            "these runs need more memory than there is; pass Y as a memory map with compress=True, lower "
            "n_jobs, or use fewer runs or outputs"
        ) from error


def _choose_power(
    fidelity: ArrayLike | None, seed: int, control: Control, rows: Indices, x: Array, sample: Array
) -> Power | None:
    """The power for a `sample` of the outputs of these `rows`, judged at the fidelity that has most runs."""
    levels = np.ravel([] if fidelity is None else fidelity)
    if len(levels) > rows.max():
        values, counts = np.unique(levels[rows], return_counts=True)
        x, sample = (part[levels[rows] == values[counts.argmax()]] for part in (x, sample))
    sample, distinct = sample[:, np.isfinite(sample).any(axis=0)], len(np.unique(x, axis=0))
    # Replicates are averaged after a compression's power, which would make the mean of small counts too low.
    if distinct < _FEWEST_RUNS or (2 * distinct <= len(x) and not (sample % 1 > 0).any()):
        return None
    schema = Schema(None, np.column_stack([x.min(axis=0), x.max(axis=0)]), sample.shape[1:])
    data = Dataset(schema, x, np.ascontiguousarray(sample), x[:0], has_gaps=True)
    found = _core.Emulator.choose_power(data, seed, control)
    return None if found is None else Power(found[0], np.array(found[1]), np.array(found[2]))


def _with_earlier_residual(runs: Dataset, old: _core.Emulator, share: float) -> Dataset:
    """What the `old` compression left of its `share` of the runs still counts, if it is on the same scale."""
    basis, exponent = runs.compression, runs.power.exponent if runs.power else None
    if basis is None or old.compression is None or exponent != (old.skew[0] if old.skew else None):
        return runs
    left = np.zeros(np.prod(runs.schema.output_shape, dtype=int))
    left[slice(None) if old.mask is None else ~old.mask] = old.left_by_compression
    left = left if runs.mask is None else left[runs.mask.kept]
    return replace(runs, compression=replace(basis, residual=basis.residual + share * left / basis.scale**2))


def _check_limits(data: Dataset, limits: tuple[Array, Array], model_error: float) -> None:
    """Noise may carry runs past a true limit, but by no more than the model's own error."""
    runs = data.y[:: (step := max(1, len(data.y) * limits[0].size // (4 * CHUNK)))]
    if (basis := data.compression) is not None:
        runs = basis.centre + basis.scale * (np.nan_to_num(runs) @ basis.directions)
        runs[np.isnan(data.y[::step]) @ (basis.directions != 0)] = np.nan
        runs = runs if data.power is None else data.power.invert(runs)
    kept = ~masked_cells(runs) if data.mask is None else np.array(data.mask.kept)
    runs = runs[:, kept] if data.mask is None else runs
    clipped = np.clip(runs, limits[0][kept], limits[1][kept])
    if (error := relative_rmse(runs, clipped)) > max(2 * model_error, 1e-6):
        warn(
            f"{percent(float((abs(clipped - runs) > 0).mean()))} of the values of Y lie outside "
            f"output_bounds, and clipping them adds a relative error of {error:.2g} that the report leaves "
            "out; check them"
        )
