"""The inputs that experiments set, and the space of those that they leave open."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dynagp._data._arrays import Array, Indices
from dynagp._data._constraints import written
from dynagp._data._inputs import Inputs
from dynagp._data._variables import Category, Variable
from dynagp.pickles import stored

# The names of an experiment's inputs, and the values of those that it sets.
Case: TypeAlias = tuple[Sequence[str], Mapping[str, float]]


@stored
@dataclass(frozen=True, eq=False)
class Setting:
    """From the unknown inputs (m, p) to the inputs (m, q) of one experiment's model or simulator."""

    values: Array  # (q,): those that the experiment sets, and NaN for the others
    columns: Indices  # the unknown behind each NaN
    medians: Array | None = None  # (q,), if it has uncertain conditions: theirs, and NaN for the others

    @staticmethod
    def of(names: Sequence[str], values: Mapping[str, float], unknowns: Sequence[str]) -> Setting:
        columns = [unknowns.index(name) for name in names if name not in values]
        return Setting(np.array([values.get(name, np.nan) for name in names]), np.array(columns, np.intp))

    def __call__(self, x: Array) -> Array:
        inputs = np.tile(self.values, (len(x), 1))
        inputs[:, np.isnan(self.values)] = x[:, self.columns]
        return inputs

    def is_like(self, other: Setting) -> bool:
        return np.array_equal(self.nominal, other.nominal, equal_nan=True)

    @property
    def nominal(self) -> Array:
        """`values`, with each uncertain condition at its median."""
        return self.values if self.medians is None else np.fmax(self.values, self.medians)

    @property
    def conditions(self) -> list[tuple[int, int]]:
        """For each uncertain condition, its place among the model's inputs and among the unknowns."""
        pairs = zip(np.flatnonzero(np.isnan(self.values)).tolist(), self.columns.tolist(), strict=True)
        return [(j, column) for j, column in pairs if not np.isnan(self.nominal[j])]


def distinct(settings: Sequence[Setting]) -> list[Setting]:
    """Experiments that repeat a setting are served by the same runs."""
    return [each for k, each in enumerate(settings) if not any(map(each.is_like, settings[:k]))]


def in_turn(settings: Sequence[Setting], x: Array) -> Array:
    """Runs (n, q) of the unknown inputs (n, p), at each of the settings in turn."""
    rows = np.arange(len(x))
    return np.asarray(np.stack([each(x) for each in settings])[rows % len(settings), rows])


def joined(spaces: Sequence[Inputs], values: Sequence[Mapping[str, float]]) -> tuple[Inputs, list[str]]:
    """The inputs of several models by name, over the ranges that they share; and those that share none.

    An input counts only in the experiments that leave it open.
    """
    variables: dict[str, Variable] = {}
    disjoint = []
    for name in dict.fromkeys(name for space in spaces for name in space):
        every = [
            (space[name], name in own) for space, own in zip(spaces, values, strict=True) if name in space
        ]
        found = [each for each, is_set in every if not is_set] or [every[0][0]]
        if len({_words(each) for each, _ in every}) > 1:
            raise ValueError(f"the models have different levels of the input {name}; fit them to the same")
        # A model that was told of a scale or a distribution knows more than one that was not.
        first = next((s[name] for s in spaces if s._is_declared and name in s and s[name] in found), found[0])
        low, high = max(each._ends[0] for each in found), min(each._ends[1] for each in found)
        disjoint += [name] * (low > high)
        variables[name] = first if low > high or (low, high) == first._ends else first._within(low, high)
    texts = (text for space in spaces for text in space.constraints)
    return Inputs._made(variables, texts, any(space._is_declared for space in spaces)), disjoint


def over(inputs: Inputs, earlier: Inputs) -> Inputs:
    """`inputs`, with the `earlier` ones of the same names in their place."""
    if absent := [name for name in earlier if name not in inputs]:
        raise ValueError(
            f"the model has no input {absent[0]}, so previous is not of a model with the same inputs"
        )
    if any(_words(inputs[name]) != _words(earlier[name]) for name in earlier):
        raise ValueError(
            "the model lacks levels that the wave before had, or has them in another order; fit it with the "
            "same inputs=, or to the runs of both waves, as add_runs does"
        )
    variables = {name: (earlier if name in earlier else inputs)[name] for name in inputs}
    is_declared = inputs._is_declared or earlier._is_declared
    return Inputs._made(variables, [*inputs.constraints, *earlier.constraints], is_declared)


def left_open(inputs: Inputs, cases: Sequence[Case]) -> Inputs:
    """The inputs that some experiment leaves open, under the constraints as each experiment has them."""
    if not any(values for _, values in cases):
        return inputs
    is_open = {name for names, values in cases for name in names if name not in values}
    if not is_open:
        raise ValueError("every input is fixed, so there is nothing to find; leave at least one free")
    variables = {name: inputs[name] for name in inputs if name in is_open}
    return Inputs._made(variables, _substituted(inputs, cases), inputs._is_declared)


def _substituted(inputs: Inputs, cases: Sequence[Case]) -> Iterator[str]:
    """Each constraint with the values of each experiment put in. Of parallel limits, the tightest is left."""
    for row in inputs._rows:
        involved = {inputs.names[j] for j in np.flatnonzero(row.weights)}
        limits: dict[tuple[float, ...], list[float]] = {}
        for values in [own for names, own in cases if involved <= set(names)] or [{}]:
            x = np.array([values.get(name, 0) for name in inputs], float)
            if not involved <= set(values):
                left = np.where([name in values for name in inputs], 0, row.weights)
                limits.setdefault(tuple(left), []).append(row.limit - x @ row.weights)
            elif not row.holds(x, 0 if row.relation == "<" else 1e-9):
                raise ValueError(f"the fixed inputs {dict(values)} break the constraint {row.text!r}")
        for weights, found in limits.items():
            for limit in found if row.relation == "==" else [min(found)]:
                yield written(row._replace(weights=np.array(weights), limit=limit), inputs.names)


def _words(variable: Variable) -> tuple[str, ...]:
    return tuple(variable.levels) if isinstance(variable, Category) and variable._has_words else ()
