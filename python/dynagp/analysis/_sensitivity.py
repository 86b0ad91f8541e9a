"""Sobol indices of curves, by randomised quasi-Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp import plot
from dynagp._data._arrays import Array, Indices
from dynagp._data._given import Bounds, Fixed
from dynagp._data._inputs import Inputs
from dynagp._data._labels import Labels
from dynagp._data._surrogate import Surrogate
from dynagp._data._time import unrecorded_axis
from dynagp._data._variables import Category
from dynagp._support import _options
from dynagp._support._control import Progress, reporter
from dynagp._support._options import Seed, generator
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import listing, table
from dynagp.analysis._channels import channels_of
from dynagp.analysis._joint import is_joint
from dynagp.analysis._sobol import REPLICATES, SobolIndices, Sums
from dynagp.analysis._subject import PROBES, subject_of
from dynagp.models._parameters import Channels
from dynagp.pickles import stored
from dynagp.plot._sensitivity import map_of, with_maps
from dynagp.plot._style import panels

# Points in each sequence at first. Sobol points are balanced at powers of two.
_FIRST_ROUND = 128
# An output is resolved if its variance is at least this share of the model's error's, at so many inputs.
_RESOLVED, _ERROR_PROBES = 0.5, 32


@stored
@dataclass(repr=False, eq=False)
class Sensitivity(ResultWithWarnings):
    """The share of the outputs' variance that is due to each input. Returned by `sensitivity`.

    Attributes
    ----------
    first_order, total : ndarray of shape (q,)
        The share due to an input alone, and with all its interactions. Each channel counts alike, and within
        it each output by its variance.
    first_order_error, total_error : ndarray of shape (q,)
        Half-widths of 95% intervals. They cover the sampling, not the error of the emulator.
    over_time : SobolIndices
        The same four for each output, of shape (q, ...). They are 0 where an output does not vary. Their
        errors are 1 where it varies less than the model's own error, since nothing is known there.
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
    _labels: Labels | None = None

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        super().__setstate__(state)
        # Release 0.1.0 did not record the axis.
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
        return {name: value for name, value in vars(self).items() if name not in ("time_axis", "_labels")}

    def plot(self) -> NDArray[Any]:
        """The overall indices, and the total ones over time or as maps: an array of matplotlib axes."""
        if map_of(self) is not None:
            return with_maps(self)
        row: NDArray[Any] = panels(1, 2 if self.variance.size > 1 else 1)[0]
        for draw, ax in zip((plot.sensitivity, plot.sensitivity_over_time), row, strict=False):
            draw(self, ax=ax)
        return row


def sensitivity(
    model: Surrogate | Callable[[Array], ArrayLike],
    *,
    inputs: Any = None,
    bounds: Bounds = None,
    fixed: Fixed = None,
    grid: ArrayLike | None = None,
    time_axis: int | None = None,
    names: Sequence[str] | None = None,
    channels: Channels = "auto",
    tol: float = 0.01,
    n_samples: int = 32_768,
    random_state: Seed = 0,
    progress: Progress = None,
) -> Sensitivity:
    """First-order and total Sobol indices, over time and overall, for independent inputs.

    Parameters
    ----------
    model : Surrogate or callable
        A fitted model, whose mean is used, or a cheap simulator from inputs (n, q) to outputs (n, ...).
    inputs : Inputs, a SciPy distribution, or a list or dict of distributions, optional
        How the inputs vary. Those that are left out are uniform. A sample, a posterior or a multivariate
        distribution is refused, since the indices are not defined for inputs that depend on each other.
        Inputs that a constraint ties together count as one, and each is given the indices of them all.
    bounds : array of shape (q, 2), dict or Inputs, optional
        The range of each uniform input; by default the model's `inputs_`.
    fixed : dict, optional
        Values of inputs that are held fixed, by name or number.
    grid : array of shape (L,), optional
    time_axis : int, optional
    names : sequence of str, optional
        The times of the outputs, their axis in one run, and the names of the inputs; by default the model's.
    channels : "auto", "each", int, array of labels or None, default "auto"
        Which outputs share their units, as in `Emulator`. Each channel counts alike in the overall indices.
        By default up to eight curves or named outputs are a channel each; other outputs are told apart by
        a jump in their size. With None all are in the same units.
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
    if is_joint(inputs):
        raise ValueError(
            "inputs is a sample, a posterior or a multivariate distribution, whose inputs may be dependent. "
            "Sobol indices need independent inputs: variance that correlated ones share belongs to none of "
            "them. Pass one distribution for each input, such as scipy.stats.rv_histogram of its draws if "
            "they are independent; or use propagate for the spread of the outputs"
        )
    subject = subject_of(model, inputs, bounds, fixed, names)
    space, q = subject.space, len(subject.space)
    probes, groups = space._design(PROBES), _independent_groups(space)
    beyond = subject.beyond_runs(probes)[1]
    layout = subject.layout(probes[:1], grid, time_axis)
    shape = layout.output_shape
    error_variance, rng = subject.error_variance(probes[:_ERROR_PROBES]), generator(random_state)
    sequences = [qmc.Sobol(2 * q, seed=int(rng.integers(2**63))) for _ in range(REPLICATES)]
    sums, size = Sums(subject.mean, groups, q, math.prod(shape)), min(_FIRST_ROUND, most // REPLICATES)
    with reporter(progress, "sensitivity") as report:
        while True:
            for replicate, sequence in enumerate(sequences):
                units = (half[:, space._free] for half in np.hsplit(sequence.random(size), 2))
                sums.add(replicate, *(space._at(space._constrained(unit, rng, False)) for unit in units))
                if report:
                    report(sums.count, most)
            variance = sums.variance
            is_resolved = variance >= _RESOLVED * error_variance
            overall = sums.overall(channels_of(channels, layout, variance * is_resolved), is_resolved)
            margin = max(overall.first_order_error.max(), overall.total_error.max())
            if margin < tol or sums.count >= most:
                break
            size = sums.count // REPLICATES
    warnings = subject.warnings(probes, "the points behind these indices") + beyond * (inputs is not None)
    warnings += [
        f"constraints tie {listing(space.names[j] for j in group)} together, so each is given the indices of "
        "them all; to tell them apart, fix the others, or give bounds where the constraints always hold"
        for group in groups
        if len(group) > 1
    ]
    if not variance.any():
        warnings.append("the outputs do not vary within these bounds, so every index is 0")
    elif not variance[is_resolved].any():
        warnings.append(
            "the outputs vary less with the inputs than the model's own error, with any noise in its runs, "
            "so these indices may be those of that error; check the model with cross_validate, or add runs"
        )
    elif margin > 2 * tol > 0:
        warnings.append(
            f"{most} samples fix the indices only to within {margin:.2g}; raise n_samples for more"
        )
    over_time = sums.of_each_output()
    for errors in (over_time.first_order_error, over_time.total_error):
        errors[:, ~is_resolved & (variance > 0)] = 1.0
    shaped = SobolIndices(*(subject.blank(part.reshape(q, *shape)) for part in vars(over_time).values()))
    result = Sensitivity(
        **vars(overall),
        over_time=shaped,
        variance=subject.blank(variance.reshape(shape)),
        names=space.names,
        time=layout.time,
        output_names=subject.output_names,
        n_samples=sums.count,
        warnings=warnings,
        time_axis=layout.time_axis,
        _labels=layout.output_labels,
    )
    result._issue_warnings()
    return result


def _independent_groups(space: Inputs) -> list[Indices]:
    """The inputs that vary, in the smallest groups that no constraint ties to each other."""
    varies = space.bounds[:, 0] < space.bounds[:, 1]
    # `bounds` leaves out the endless tails of distributions.
    ends = np.array([(0, 0) if isinstance(v, Category) else (v.low, v.high) for v in space._variables])
    label = np.arange(len(space))
    for row in space._rows:
        named = np.flatnonzero(row.weights)
        most = (row.weights[named, None] * ends[named]).max(axis=1).sum()
        if row.relation == "==" or most > row.limit:
            tied = np.isin(label, label[named[varies[named]]])
            label[tied] = label[tied].min(initial=len(space))
    return [np.flatnonzero(label == each) for each in np.unique(label[varies])]
