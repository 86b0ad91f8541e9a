"""Sobol indices of curves, by randomised quasi-Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp import plot
from dynagp._data import _surrogate
from dynagp._data._arrays import Array, as_floats, flatten_runs, nonfinite_rows
from dynagp._data._box import Bounds, Fixed, narrowed, whole_box
from dynagp._data._design import latin_hypercube
from dynagp._data._schema import Schema
from dynagp._data._surrogate import Surrogate
from dynagp._data._time import checked_grid, find_axis, unrecorded_axis
from dynagp._support import _options
from dynagp._support._control import MEAN, Progress, reporter
from dynagp._support._options import Seed, generator
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import table
from dynagp.analysis._sobol import REPLICATES, SobolIndices, Sums
from dynagp.plot._style import panels

_FIRST_ROUND = 128
# Points that tell how much of the box lies off the support of the runs.
_PROBES = 1000


@dataclass(repr=False, eq=False)
class Sensitivity(ResultWithWarnings):
    """The share of the outputs' variance that is due to each input. Returned by `sensitivity`.

    Attributes
    ----------
    first_order, total : ndarray of shape (q,)
        The share due to an input alone, and with all its interactions. Each output counts by its variance.
    first_order_error, total_error : ndarray of shape (q,)
        Half-widths of 95% intervals. They cover the sampling, not the error of the emulator.
    over_time : SobolIndices
        The same four for each output, of shape (q, ...). They are 0 where an output does not vary.
    variance : ndarray shaped like one run
    names, time, time_axis, output_names
        The names of the inputs; the grid, its axis in one run, and the names of the outputs.
    n_samples : int
        The base samples used. Each took q + 2 evaluations.
    warnings : list of str
    """

    first_order: Array
    total: Array
    first_order_error: Array
    total_error: Array
    over_time: SobolIndices
    variance: Array
    names: tuple[str, ...]
    time: Array | None
    output_names: list[str] | None
    n_samples: int
    warnings: list[str]
    time_axis: int | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.time_axis is None and self.time is not None:
            self.time_axis = unrecorded_axis(self.variance.shape, len(self.time))

    def _lines(self) -> list[str]:
        rows = [
            (
                self.names[j],
                f"{self.first_order[j]:z.3f} ± {self.first_order_error[j]:.3f}",
                f"{self.total[j]:.3f} ± {self.total_error[j]:.3f}",
            )
            for j in np.argsort(-self.total, kind="stable")
        ]
        return [
            "Share of the variance due to each input, alone (first order) and with its interactions (total)",
            *table(("input", "first order", "total"), rows),
            f"The 95% margins cover the sampling ({self.n_samples} points), not an emulator's own error.",
        ]

    def _findings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "time_axis"}

    def plot(self) -> NDArray[Any]:
        """The overall indices and, for curves, the total ones over time: an array of matplotlib axes."""
        row: NDArray[Any] = panels(1, 2 if self.variance.size > 1 else 1)[0]
        for draw, ax in zip((plot.sensitivity, plot.sensitivity_over_time), row, strict=False):
            draw(self, ax=ax)
        return row


def sensitivity(
    model: Surrogate | Callable[[Array], ArrayLike],
    *,
    bounds: Bounds = None,
    fixed: Fixed = None,
    grid: ArrayLike | None = None,
    time_axis: int | None = None,
    names: Sequence[str] | None = None,
    tol: float = 0.01,
    n_samples: int = 32_768,
    random_state: Seed = 0,
    progress: Progress = None,
) -> Sensitivity:
    """First-order and total Sobol indices, over time and overall, for independent uniform inputs.

    Parameters
    ----------
    model : Surrogate or callable
        A fitted model, whose mean is used, or a cheap simulator from inputs (n, q) to outputs (n, ...).
    bounds : array of shape (q, 2) or dict, optional
        The range of each input; by default that of the runs.
    fixed : dict, optional
        Values of inputs that are held fixed, by name or number.
    grid : array of shape (L,), optional
    time_axis : int, optional
    names : sequence of str, optional
        The times of the outputs, their axis in one run, and the names of the inputs; by default the model's.
    tol : float, default 0.01
        The sample doubles until every overall index is known to within this. With 0 it is `n_samples`.
    n_samples : int, default 32768
        The most base samples to use, rounded down to a power of two. Each takes q + 2 evaluations.
    random_state, progress
        See `Model`.

    Returns
    -------
    Sensitivity
        The indices and their error bars, with ``summary()`` and ``plot()``.

    Examples
    --------
    >>> result = sensitivity(lambda x: x[:, 0] + 2 * x[:, 1], bounds=[[0, 1], [0, 1]])
    >>> result.first_order.round(2)
    array([0.2, 0.8])
    """
    from scipy.stats import qmc

    most = 1 << (_options.count(n_samples, "n_samples", 2 * REPLICATES).bit_length() - 1)
    if not _options.number(tol, "tol") >= 0:
        raise ValueError(f"tol must not be negative, but is {tol}")
    function, box, labels, schema = _subject(model, bounds, fixed, names)
    shape = function(box.mean(axis=1)[None]).shape[1:]
    usual_grid = getattr(model, "time_", getattr(model, "time", None))
    time = checked_grid(usual_grid if grid is None else grid, shape)
    known = None if schema is None else schema.time_axis
    axes = schema.output_labels if schema is not None and known is None else None
    axis = find_axis(shape, time, time_axis, axes, known)
    output_names = None if schema is None else getattr(model, "output_names_", None)
    rng = generator(random_state)
    sequences = [qmc.Sobol(2 * len(box), seed=int(rng.integers(2**63))) for _ in range(REPLICATES)]
    sums, size = Sums(function, box, math.prod(shape)), min(_FIRST_ROUND, most // REPLICATES)
    with reporter(progress, "sensitivity") as report:
        while True:
            for replicate, sequence in enumerate(sequences):
                sums.add(replicate, sequence.random(size))
                if report:
                    report(sums.count, most)
            overall, over_time, variance = sums.indices()
            margin = max(overall.first_order_error.max(), overall.total_error.max())
            if margin < tol or sums.count >= most:
                break
            size = sums.count // REPLICATES
    warnings = []
    if schema is not None:
        probes = latin_hypercube(_PROBES, box)
        warnings += _surrogate.off_support(
            cast("Surrogate", model), probes, "the points behind these indices"
        )
    if not variance.any():
        warnings.append("the outputs do not vary within these bounds, so every index is 0")
    elif margin > 2 * tol > 0:
        warnings.append(
            f"{most} samples fix the indices only to within {margin:.2g}; raise n_samples for more"
        )
    shaped = SobolIndices(*(part.reshape(len(box), *shape) for part in vars(over_time).values()))
    result = Sensitivity(
        **vars(overall),
        over_time=shaped,
        variance=variance.reshape(shape),
        names=labels,
        time=time,
        output_names=None if output_names is None else list(output_names),
        n_samples=sums.count,
        warnings=warnings,
        time_axis=axis,
    )
    result._issue_warnings()
    return result


def _subject(
    model: Surrogate | Callable[[Array], ArrayLike], bounds: Bounds, fixed: Fixed, names: Sequence[str] | None
) -> tuple[Callable[[Array], Array], Array, tuple[str, ...], Schema | None]:
    """The function to study, the box (q, 2) of its inputs, their names, and a model's schema."""
    if not hasattr(model, "predict_dist"):
        if not callable(model):
            raise TypeError(
                f"model must be a fitted dynagp model or a simulator, not {model!r}; a dynagp.Surrogate of "
                "your own needs bounds_ and predict_dist"
            )
        usual, usual_names = getattr(model, "bounds", None), getattr(model, "names", None)
        labels, whole = whole_box(bounds if usual is None else usual, usual_names if names is None else names)
        return partial(_simulated, model), narrowed(labels, whole, bounds, fixed), labels, None
    surrogate = cast("Surrogate", model)
    schema = _surrogate.whole_schema(surrogate)
    labels, whole = whole_box(schema.bounds, schema.labels if names is None else names)
    box = narrowed(labels, whole, bounds, fixed)
    schema.targets(box.T)  # warns of extrapolation
    return lambda x: _surrogate.predict(surrogate, x, MEAN).mean, box, labels, schema


def _simulated(simulator: Callable[[Array], ArrayLike], x: Array) -> Array:
    y = as_floats(simulator(x.copy()), "the simulator's result")
    if y.shape[:1] != (len(x),):
        raise ValueError(f"the simulator returned shape {y.shape} for {len(x)} inputs; runs are rows")
    if len(bad := nonfinite_rows(flatten_runs(y))):
        raise ValueError(f"the simulator returned NaN or infinity at {x[bad[0]]}; narrow the bounds")
    return y
