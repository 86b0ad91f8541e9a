"""The box that is searched: its names and bounds, the inputs held fixed, and the priors on the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data import _kinds, _surrogate
from dynagp._data._arrays import Array, as_floats
from dynagp._data._box import Bounds, Fixed, narrowed, whole_box
from dynagp._data._distributions import by_input, is_distribution, quantile
from dynagp._data._kinds import Inputs, Kinds
from dynagp._data._surrogate import Surrogate

# One frozen SciPy distribution for all inputs, one for each, or some by name.
Priors: TypeAlias = Any


class Space:
    """A box of q named inputs. Searches work in the unit cube of the free ones, whose bounds differ."""

    kinds: Kinds = ()  # for pickles of release 0.1.0, which lack it

    def __init__(self, names: Sequence[str], bounds: Array, kinds: Kinds = ()) -> None:
        self.names, self.bounds, self.kinds = tuple(names), bounds, kinds
        self.free = np.flatnonzero(bounds[:, 0] < bounds[:, 1])
        self.free_names = tuple(self.names[j] for j in self.free)
        self.unit = np.tile([0.0, 1.0], (len(self.free), 1))
        if not len(self.free):
            raise ValueError("every input is fixed, so there is nothing to find; leave at least one free")

    @classmethod
    def of(cls, model: Surrogate, bounds: Bounds = None, fixed: Fixed = None) -> Space:
        """The range of the model's runs, or what `bounds` and `fixed` make of it."""
        schema = _surrogate.input_schema(model)
        box = narrowed(schema.labels, schema.bounds, bounds, schema.coded(fixed))
        schema.check_range(box.T)
        return cls(schema.labels, box, schema.kinds)

    @classmethod
    def within(cls, bounds: Bounds, names: Sequence[str] | None = None) -> Space:
        return cls(*whole_box(bounds, names))

    @property
    def free_kinds(self) -> Kinds:
        return tuple(self.kinds[j] for j in self.free) if self.kinds else ()

    def relaxed(self) -> Space:
        """With whole numbers taken as real, so that a search has a slope to follow."""
        return Space(self.names, self.bounds, tuple("real" if k == "whole" else k for k in self.kinds))

    def written(self, x: Array) -> Inputs:
        """Inputs (..., q) as the user writes them, with words."""
        return _kinds.decode(self.kinds, x)

    def inputs(self, unit: Array) -> Array:
        """Points (..., free) of the unit cube as inputs (..., q), on real levels and whole numbers."""
        x = np.tile(self.bounds[:, 0], (*unit.shape[:-1], 1))
        low, high = self.bounds[self.free].T
        x[..., self.free] = np.clip(low + unit * (high - low), low, high)
        return _kinds.discretise(self.kinds, x, self.bounds)

    def to_unit(self, x: Array) -> Array:
        low, high = self.bounds[self.free].T
        unit: Array = (x[..., self.free] - low) / (high - low)
        return unit

    def points(self, X: ArrayLike, name: str) -> Array:
        """A checked copy of a user's inputs, as (n, q)."""
        x, q = as_floats(X, name), len(self.names)
        columns = [str(column) for column in getattr(X, "columns", ())]
        if sorted(columns) == sorted(self.names):
            x = x[:, [columns.index(label) for label in self.names]]
        if x.ndim == 1 and q in (1, len(x)):
            x = x.reshape(-1, q)
        if x.ndim != 2 or x.shape[1] != q or not np.isfinite(x).all():
            raise ValueError(
                f"{name} has shape {x.shape}; it must be (n, {q}) and finite, one run in each row"
            )
        return x.copy()


class Prior:
    """Independent priors on the free inputs of a space, cut off at its bounds. Uniform by default."""

    # For each category with a prior: its column among the free inputs, its input, and its quantile function.
    _categories: tuple[tuple[int, int, Callable[[Array], Array]], ...] = ()

    def __init__(self, space: Space, priors: Priors, names: Sequence[str]) -> None:
        """`priors` refers to `names`, which may hold more inputs than the space."""
        given = by_input(priors, names, "prior")
        self._space, self._parts = space, []
        for column, j in enumerate(space.free):
            if (prior := given.get(space.names[j])) is None:
                continue
            if j in _kinds.categories(space.kinds):
                if isinstance(prior, Mapping):
                    level_at = _kinds.level_quantiles(space.kinds[j], prior, space.names[j])
                    self._categories += ((column, int(j), level_at),)
                elif not is_distribution(priors):
                    raise TypeError(f"the prior of {space.names[j]} must be a dict of its levels' chances")
                continue
            if not is_distribution(prior):
                raise TypeError(
                    f"the prior of {space.names[j]} must be a continuous SciPy distribution, such as "
                    f"scipy.stats.norm(0, 1), not {prior!r}"
                )
            below, above = prior.cdf(space.bounds[j])
            if not above - below > 1e-12:
                raise ValueError(
                    f"the prior of {space.names[j]} has no mass between its bounds, {space.bounds[j, 0]:g} "
                    f"and {space.bounds[j, 1]:g}; priors are in the inputs' own units"
                )
            self._parts.append((column, j, prior, below, above))

    def quantiles(self, levels: Array, relaxed: bool = False) -> Array:
        """The inputs (m, q) at the probabilities (m, free). If `relaxed`, whole numbers are not rounded."""
        space = self._space.relaxed() if relaxed else self._space
        x = space.inputs(levels)
        for column, j, prior, below, above in self._parts:
            x[:, j] = quantile(prior, below + levels[:, column] * (above - below)).clip(*space.bounds[j])
            if j in _kinds.discrete(space.kinds):
                x[:, j] = x[:, j].round()
        for column, category, level_at in self._categories:
            x[:, category] = level_at(levels[:, column])
        return x

    def levels(self, x: Array) -> Array:
        """The probabilities (m, free) of real inputs (m, q): the inverse of `quantiles`."""
        levels = self._space.to_unit(x)
        for column, j, prior, below, above in self._parts:
            levels[:, column] = (prior.cdf(x[:, j]) - below) / (above - below)
        return levels

    def log_density(self, x: Array) -> Array:
        """Up to a constant, at inputs (m, q)."""
        return sum((prior.logpdf(x[:, j]) for _, j, prior, *_ in self._parts), np.zeros(len(x)))
