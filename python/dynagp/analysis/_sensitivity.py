"""Sobol indices of curves, by randomised quasi-Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynagp._arrays import CHUNK, Array, Seed, as_floats, flatten_runs, generator, nonfinite_rows
from dynagp._control import Progress, reporter
from dynagp._schema import _grid
from dynagp._text import aligned, json_ready
from dynagp.exceptions import warn
from dynagp.models import options
from dynagp.models.base import MEAN, Model

# Independent scramblings of the Sobol sequence. Their scatter gives the error bars.
_REPLICATES = 8
_FIRST_ROUND = 128
# An output whose spread is below this share of its size varies by rounding alone.
_ROUNDING = 1e-14


class SobolIndices(NamedTuple):
    """Indices with the half-widths of their 95% intervals. The first axis of each runs over the inputs."""

    first_order: Array
    total: Array
    first_order_error: Array
    total_error: Array


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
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
    names, time
        The names of the inputs, and the grid of the outputs.
    n_samples : int
        The base samples used. Each took q + 2 evaluations.
    """

    first_order: Array
    total: Array
    first_order_error: Array
    total_error: Array
    over_time: SobolIndices
    variance: Array
    names: tuple[str, ...]
    time: Array | None
    n_samples: int

    def summary(self) -> str:
        """A table of the overall indices, the most influential input first."""
        rows = [
            (
                self.names[j],
                f"{self.first_order[j]:z.3f} ± {self.first_order_error[j]:.3f}",
                f"{self.total[j]:.3f} ± {self.total_error[j]:.3f}",
            )
            for j in np.argsort(-self.total, kind="stable")
        ]
        return (
            "Share of the variance due to each input, alone (first order) and with its interactions (total)\n"
            f"{aligned([('input', 'first order', 'total'), *rows], '<>>')}\n"
            f"The 95% margins cover the sampling ({self.n_samples} points), not an emulator's own error."
        )

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, as JSON-ready values."""
        result: dict[str, Any] = json_ready(vars(self) | {"over_time": self.over_time._asdict()})
        return result

    def plot(self) -> NDArray[Any]:
        """The overall indices and, for curves, the total ones over time: an array of matplotlib axes."""
        from dynagp import plot
        from dynagp.plot._style import panels

        row: NDArray[Any] = panels(1, 2 if self.variance.size > 1 else 1)[0]
        for draw, ax in zip((plot.sensitivity, plot.sensitivity_over_time), row, strict=False):
            draw(self, ax=ax)
        return row

    def __repr__(self) -> str:
        return f"<Sensitivity to {len(self.names)} inputs, led by {self.names[self.total.argmax()]}>"


def sensitivity(
    model: Model[Any] | Callable[[Array], ArrayLike],
    *,
    bounds: ArrayLike | None = None,
    time: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    tol: float = 0.01,
    n_samples: int = 32_768,
    random_state: Seed = 0,
    progress: Progress = None,
) -> Sensitivity:
    """First-order and total Sobol indices, over time and overall, for independent uniform inputs.

    Parameters
    ----------
    model : Model or callable
        A fitted model, whose mean is used, or a cheap simulator from inputs (n, q) to outputs (n, ...).
    bounds : array of shape (q, 2), optional
        The range of each input; by default that of the runs. Equal ends hold an input fixed.
    time : array of shape (L,), optional
    names : sequence of str, optional
        The grid of the outputs and the names of the inputs; by default the model's.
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

    most = 1 << (options.count(n_samples, "n_samples", 2 * _REPLICATES).bit_length() - 1)
    if not options.number(tol, "tol") >= 0:
        raise ValueError(f"tol must not be negative, but is {tol}")
    function, box, labels = _subject(model, bounds, names)
    shape = function(box.mean(axis=1)[None]).shape[1:]
    grid = _grid(getattr(model, "time_", getattr(model, "time", None)) if time is None else time, shape)
    rng = generator(random_state)
    sequences = [qmc.Sobol(2 * len(box), seed=int(rng.integers(2**63))) for _ in range(_REPLICATES)]
    sums, size = _Sums(function, box, math.prod(shape)), min(_FIRST_ROUND, most // _REPLICATES)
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
            size = sums.count // _REPLICATES
    if not variance.any():
        warn("the outputs do not vary within these bounds, so every index is 0")
    elif margin > 2 * tol > 0:
        warn(f"{most} samples fix the indices only to within {margin:.2g}; raise n_samples for more")
    shaped = SobolIndices(*(part.reshape(len(box), *shape) for part in over_time))
    return Sensitivity(*overall, shaped, variance.reshape(shape), labels, grid, sums.count)


def _subject(
    model: Model[Any] | Callable[[Array], ArrayLike], bounds: ArrayLike | None, names: Sequence[str] | None
) -> tuple[Callable[[Array], Array], Array, tuple[str, ...]]:
    """The function to study, the box (q, 2) of its inputs, and their names."""
    if not isinstance(model, Model) and not callable(model):
        raise TypeError(f"model must be a fitted dynagp model or a simulator, not {model!r}")
    usual = model.bounds_ if isinstance(model, Model) else getattr(model, "bounds", None)
    if bounds is None and usual is None:
        raise ValueError("a simulator needs bounds; pass the low and high end of each input as (q, 2)")
    box = as_floats(usual if bounds is None else bounds, "bounds")  # type: ignore[arg-type]
    if box.ndim != 2 or box.shape != (max(1, len(box if usual is None else usual)), 2):
        rows = "q" if usual is None else len(usual)
        raise ValueError(f"bounds has shape {box.shape}, but must be ({rows}, 2): a row for each input")
    if not (np.isfinite(box).all() and (box[:, 0] <= box[:, 1]).all()):
        raise ValueError("bounds must be finite, with each low end first")
    if isinstance(model, Model):
        model._schema.targets(box.T)
    if names is None:
        names = model._schema.labels if isinstance(model, Model) else getattr(model, "names", None)
    labels = tuple(f"x{j}" for j in range(len(box))) if names is None else tuple(map(str, names))
    if len(labels) != len(box):
        raise ValueError(f"names has {len(labels)} entries, but there are {len(box)} inputs")

    def function(x: Array) -> Array:
        if isinstance(model, Model):
            return model._predict(x, MEAN, quiet=True).mean
        y = as_floats(model(x.copy()), "the simulator's result")
        if y.shape[:1] != (len(x),):
            raise ValueError(f"the simulator returned shape {y.shape} for {len(x)} inputs; runs are rows")
        if len(bad := nonfinite_rows(flatten_runs(y))):
            raise ValueError(f"the simulator returned NaN or infinity at {x[bad[0]]}; narrow the bounds")
        return y

    return function, box, labels


class _Sums:
    """Running sums for the estimators of Saltelli et al. (2010), one set for each replicate.

    With samples A and B, and Aⱼ being A with column j from B, the variance due to input j is
    ``mean(f(B)·(f(Aⱼ) − f(A)))`` alone and ``mean((f(Aⱼ) − f(A))²)/2`` in total. SciPy has the same
    estimators, but holds every curve in memory, and its bootstrap assumes independent points.
    """

    def __init__(self, function: Callable[[Array], Array], box: Array, length: int) -> None:
        self._function, self._box, self.count = function, box, 0
        self._step = max(32, CHUNK // length)
        self._centre: Array | None = None
        self._moments = np.zeros((2, _REPLICATES, length))
        self._effects = np.zeros((2, _REPLICATES, len(box), length))

    def add(self, replicate: int, points: Array) -> None:
        """Evaluate at `points` (n, 2q) of the unit cube: A beside B."""
        low, high = self._box.T
        for start in range(0, len(points), self._step):
            a, b = (low + half * (high - low) for half in np.hsplit(points[start : start + self._step], 2))
            at_a, at_b = flatten_runs(self._function(a)), flatten_runs(self._function(b))
            if self._centre is None:
                # Uncentred, a large mean would swamp the products. This form leaves a constant exactly zero.
                self._centre = at_b[0] + (at_b - at_b[0]).mean(axis=0)
            from_a, from_b = at_a - self._centre, at_b - self._centre
            self._moments[0, replicate] += (from_a + from_b).sum(axis=0) / 2
            self._moments[1, replicate] += (from_a**2 + from_b**2).sum(axis=0) / 2
            for j in np.flatnonzero(high > low):
                change = flatten_runs(self._function(np.where(np.arange(len(low)) == j, b, a))) - at_a
                self._effects[0, replicate, j] += (from_b * change).sum(axis=0)
                self._effects[1, replicate, j] += (change**2).sum(axis=0) / 2
        self.count += len(points)

    def indices(self) -> tuple[SobolIndices, SobolIndices, Array]:
        """The overall indices (q,), those of each output (q, L), and the variance of each output."""
        assert self._centre is not None
        mean, square = self._moments * (_REPLICATES / self.count)
        variance = square - mean**2
        varies = variance.mean(axis=0) > (_ROUNDING * self._centre) ** 2
        variance, effects = variance * varies, self._effects * (varies * (_REPLICATES / self.count))
        overall = _ratios(effects.sum(axis=-1), variance.sum(axis=-1)[:, None])
        return overall, _ratios(effects, variance[:, None]), variance.mean(axis=0)


def _ratios(effects: Array, variance: Array) -> SobolIndices:
    """Effects (2, replicates, q, ...) over variances (replicates, 1, ...), with delta-method errors."""
    from scipy.special import stdtrit

    pooled = np.where(variance.mean(axis=0) > 0, variance.mean(axis=0), np.inf)
    index = effects.mean(axis=1) / pooled
    scatter = ((effects - index[:, None] * variance) / pooled).std(axis=1, ddof=1)
    return SobolIndices(*index, *(stdtrit(_REPLICATES - 1, 0.975) * scatter / math.sqrt(_REPLICATES)))
