"""How the inputs of an analysis vary: each by its own distribution, or together as a sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dynagp._data import _kinds
from dynagp._data._arrays import Array, as_floats
from dynagp._data._box import Fixed, held, numbered
from dynagp._data._distributions import by_input, has_quantiles, quantile
from dynagp._data._kinds import Kinds
from dynagp._data._labels import split_inputs
from dynagp._support._text import listing

# Keeps a probability of exactly 0 or 1 from becoming an infinite input.
_EDGE = 1e-12


class Independent:
    """Inputs that each follow a distribution, or are uniform over their row of `box` (q, 2)."""

    def __init__(self, names: Sequence[str], box: Array, inputs: Any, fixed: Fixed, kinds: Kinds) -> None:
        self._box, self._kinds = box.copy(), kinds
        self._quantiles: dict[int, Callable[[Array], Array]] = {}
        known = held(names, fixed)
        for name, given in by_input(inputs, names, "inputs").items():
            if (j := names.index(name)) in known:
                continue
            if j in _kinds.categories(kinds) and isinstance(given, Mapping):
                self._box[j], self._quantiles[j] = (0, 1), _kinds.level_quantiles(kinds[j], given, name)
            elif kinds and _kinds.is_words(kinds[j]):
                self._box[j] = _kinds.code(kinds[j], given, name)
            elif isinstance(given, Real) and np.isfinite(float(given)):
                self._box[j] = float(given)
            else:
                self._box[j] = 0, 1
                self._quantiles[j] = partial(quantile, _checked_distribution(given, name))
        if absent := [name for name, low in zip(names, self._box[:, 0], strict=True) if np.isnan(low)]:
            raise ValueError(f"inputs lacks {listing(absent)}; give each a distribution, a value or bounds")
        self.varies = self._box[:, 0] < self._box[:, 1]

    def at(self, levels: Array) -> Array:
        """The inputs (m, q) at the probabilities (m, q)."""
        low, high = self._box.T
        x = _kinds.discretise(self._kinds, low + levels * (high - low), self._box)
        for j, value_at in self._quantiles.items():
            x[:, j] = value_at(levels[:, j].clip(_EDGE, 1 - _EDGE))
            if self._kinds and self._kinds[j] == "whole":
                x[:, j] = x[:, j].round()
        return x


def _checked_distribution(given: Any, name: str) -> Any:
    try:
        median = quantile(given, np.array([0.5])) if has_quantiles(given) else None
    except TypeError:  # a family that was not given its parameters
        median = None
    if median is None or median.shape != (1,):
        raise TypeError(
            f"inputs must give {name} a number or a SciPy distribution of one variable, such as "
            f"scipy.stats.norm(0, 1), not {given!r}"
        )
    if not np.isfinite(median).all():
        raise ValueError(f"the distribution of {name} has no median; check its parameters")
    return given


def is_joint(inputs: Any) -> bool:
    """Whether `inputs` is a sample, a posterior or a multivariate distribution."""
    if inputs is None or has_quantiles(inputs):
        return False
    if isinstance(inputs, Mapping):
        return bool(inputs) and all(isinstance(column, np.ndarray) for column in inputs.values())
    if isinstance(inputs, list | tuple):
        return not any(each is None or has_quantiles(each) for each in inputs) and np.ndim(inputs[:1]) > 1
    return True


def columns_of(inputs: Any) -> tuple[str, ...]:
    """The names of the inputs in a sample, a posterior or a multivariate distribution."""
    values, names = _table(inputs, 2, np.random.default_rng(0))
    return names or numbered(np.shape(values)[-1] if np.ndim(values) > 1 else 1)


def joint_sample(
    inputs: Any, names: Sequence[str], fixed: Fixed, kinds: Kinds, n: int, rng: np.random.Generator
) -> Array:
    """The rows (N, q) of a sample or a posterior, or `n` of a distribution. Columns are matched by name."""
    values, given = _table(inputs, n, rng)
    known, table = held(names, fixed), _kinds.table(values)
    table = table[:, None] if table.ndim == 1 else table
    free = [name for j, name in enumerate(names) if j not in known]
    if table.ndim != 2 or not len(table):
        raise ValueError(f"a sample of inputs has shape {table.shape}, but must be (n, {len(names)})")
    if given is None or (tuple(names) == numbered(len(names)) and not set(given) & set(names)):
        if table.shape[1] not in (len(names), len(free)):
            raise ValueError(
                f"a sample of inputs has shape {table.shape}, but must have a row for each draw, and a "
                f"column for each of {listing(names)}"
            )
        given = tuple(names if table.shape[1] == len(names) else free)
    if absent := [name for name in free if name not in given]:
        raise ValueError(f"inputs lacks {listing(absent)}; add those columns, or give their values in fixed=")
    x = np.empty((len(table), len(names)))
    for j, name in enumerate(names):
        if j in known:
            x[:, j] = known[j]
        elif kinds and _kinds.is_words(kinds[j]):
            x[:, j] = [_kinds.code(kinds[j], word, name) for word in table[:, given.index(name)]]
        else:
            x[:, j] = as_floats(table[:, given.index(name)], "inputs")
    if not np.isfinite(x).all():
        raise ValueError("the sample of inputs holds NaN or infinity; remove those rows")
    return x


def _table(inputs: Any, n: int, rng: np.random.Generator) -> tuple[Any, tuple[str, ...] | None]:
    if isinstance(inputs, Mapping):
        return np.column_stack(list(inputs.values())), tuple(map(str, inputs))
    if isinstance(getattr(inputs, "samples", None), np.ndarray) and hasattr(inputs, "names"):
        return inputs.samples.reshape(-1, len(inputs.names)), tuple(inputs.names)
    if hasattr(inputs, "rvs"):
        return inputs.rvs(size=n, random_state=rng), None
    values, names, _ = split_inputs(inputs)
    # Chains of draws, as in `Calibration.samples`.
    return np.concatenate(values) if np.ndim(values) == 3 else values, names
