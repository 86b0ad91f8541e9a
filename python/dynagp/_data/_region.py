"""The part of their box that the runs fill.

Runs on a simplex or along a ridge have an input that follows from the others. So each input is regressed on
curves in the others, and a relation is kept if it is tight, far beyond chance, and rules out much of the box.
The other inputs may still obey a linear rule, which cuts off a corner.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynagp._data._arrays import Array, Indices
from dynagp._data._design import latin_hypercube
from dynagp._data._rules import Rule, find_rules
from dynagp._support._options import Seed, generator
from dynagp._support._text import listing, percent

# More runs show no further relation; with fewer, or with more inputs, one would be found by chance.
_MOST_RUNS, _FEWEST_RUNS, _MOST_INPUTS = 1000, 6, 200
# Each input offers polynomials up to this degree and its logarithm, and a curve takes this many terms.
_DEGREE, _MOST_TERMS = 5, 10
# What a relation may leave of an input's spread: a correlation of 0.87. Below the second it is exact.
_THIN, _EXACT = 0.5, 0.01
# The chance that independent inputs show a relation, and the share of their mixtures that it must rule out.
_CHANCE, _RULED_OUT = 1e-6, 0.3
# Runs that agree to this share of each range are one; and within this share of their usual spacing, copies.
_RESOLUTION, _COPY = 0.005, 0.2
# A point is outside if it passes the runs' residuals by these shares of their range and of the input's sd.
_BAND_MARGIN, _SD_MARGIN = 0.25, 0.1
# The shares of the way from a run to a new point that are tried in turn. The last is about a thousandth.
_REACHES = 0.7 ** np.arange(20)
# A term with less than this of its variance left is collinear with those already chosen.
_COLLINEAR = 1e-8
# A result leaves the region if more than this share of its points does.
_NOTABLE = 0.1
_ADVICE = "the model extrapolates there, so fit it to inputs that vary independently, or add runs"


class _Form(NamedTuple):
    """An input as a relation predicts it: itself, its logarithm, or its square about a centre."""

    column: int
    kind: str = "plain"
    centre: float = 0.0

    def of(self, x: Array) -> Array:
        values = x[:, self.column]
        if self.kind == "log":
            return _log(values)
        return (values - self.centre) ** 2 if self.kind == "square" else values

    def undo(self, values: Array, x: Array) -> Array:
        """The input that gives `values`: of two, that on the side of `x`, and NaN if there is none."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self.kind == "square":
                return self.centre + np.copysign(np.sqrt(values), x[:, self.column] - self.centre)
            return np.exp(values) if self.kind == "log" else values


@dataclass(frozen=True, eq=False)
class _Relation:
    """``form(x) = terms(x) @ weights``, up to a residual that the runs keep within `band`."""

    form: _Form
    terms: Indices
    weights: Array
    band: tuple[float, float]
    is_exact: bool


class Region:
    """Where the runs `x` of shape (N, q) lie. It is true if that is only a part of their box."""

    def __init__(self, x: Array, bounds: Array | None = None) -> None:
        self._bounds = np.column_stack([x.min(axis=0), x.max(axis=0)]) if bounds is None else bounds
        self._x = x if len(x) <= _MOST_RUNS else x[generator(0).choice(len(x), _MOST_RUNS, replace=False)]
        self._x = self._x[self._distinct(np.arange(x.shape[1]))]
        # No relation uses an input that an earlier one predicts, so they can be solved from last to first.
        can_tell = len(self._x) >= _FEWEST_RUNS and x.shape[1] <= _MOST_INPUTS
        self._relations = list(self._find()) if can_tell else []
        self._rules: list[Rule] = []
        if can_tell:
            tied = [j for each in self._relations for j in (each.form.column, *_inputs(each.terms))]
            evidence = _runs_apart(self._unit(self._x)) / len(self._x)
            self._rules = find_rules(
                self._x, np.setdiff1d(np.arange(x.shape[1]), tied).astype(np.int64), evidence
            )

    def __bool__(self) -> bool:
        return bool(self._relations or self._rules)

    def outside(self, x: Array) -> NDArray[np.bool_]:
        """Which of the points (m, q) break a relation by clearly more than any run does."""
        broken = np.zeros(len(x), bool)
        for relation in self._relations:
            (low, high), residual = relation.band, relation.form.of(x) - self._expected(relation, x)
            margin = _BAND_MARGIN * (high - low) + _SD_MARGIN * relation.form.of(self._x).std()
            broken |= (residual < low - margin) | (residual > high + margin)
        for rule in self._rules:
            broken |= rule.is_broken(x, clearly=True)
        return broken

    def spread(self, n: int, random_state: Seed) -> Array:
        """`n` points all over the region: a Latin hypercube, if the runs fill their box."""
        rng = generator(random_state)
        points = latin_hypercube(n, self._bounds, rng)
        if not self:
            return points
        # Each point takes the residuals of a run, and moves towards that run until it fits into the box.
        runs = self._x[rng.integers(len(self._x), size=n)]
        found, waiting = runs.copy(), np.arange(n)
        for reach in _REACHES:
            near = runs[waiting]
            x = near + reach * (points[waiting] - near)
            for relation in reversed(self._relations):
                residual = relation.form.of(near) - self._expected(relation, near)
                x[:, relation.form.column] = relation.form.undo(self._expected(relation, x) + residual, x)
            fits = ((self._bounds[:, 0] <= x) & (x <= self._bounds[:, 1])).all(axis=1)
            for rule in self._rules:
                fits &= ~rule.is_broken(x, clearly=False)
            found[waiting[fits]], waiting = x[fits], waiting[~fits]
        return found

    def describe(self, names: Sequence[str]) -> str:
        """The relations, as a clause."""
        clauses = [
            f"{names[each.form.column]} {'is fixed by' if each.is_exact else 'closely follows'} "
            + listing(names[j] for j in _inputs(each.terms))
            for each in self._relations
        ] + [rule.describe(names) for rule in self._rules]
        more = f"; and {len(clauses) - 3} more" if len(clauses) > 3 else ""
        return f"the runs do not fill the box of their inputs ({'; '.join(clauses[:3])}{more})"

    def warnings(self, names: Sequence[str], x: Array, what: str, advice: str = _ADVICE) -> list[str]:
        """A warning if the points `x` of a result, which are called `what`, leave the region."""
        if not len(x) or (share := float(self.outside(x).mean())) <= _NOTABLE:
            return []
        subject = f"{what} lies" if len(x) == 1 else f"{percent(share)} of {what} lie"
        return [f"{self.describe(names)}, and {subject} off their support; {advice}"]

    def _unit(self, x: Array) -> Array:
        low, high = self._bounds.T
        unit: Array = (x - low) / np.where(high > low, high - low, 1)
        return unit

    def _distinct(self, columns: Indices) -> Indices:
        cells = np.rint(self._unit(self._x)[:, columns] / _RESOLUTION)
        return np.sort(np.unique(cells, axis=0, return_index=True)[1])

    def _terms(self, x: Array) -> Array:
        """(m, q·(degree + 1)): for each input its logarithm, if it is positive, and its polynomials."""
        terms = np.asarray(np.polynomial.chebyshev.chebvander(2 * self._unit(x) - 1, _DEGREE), np.float64)
        terms[:, :, 0] = np.where(self._bounds[:, 0] > 0, _log(x), 0)
        return terms.reshape(len(x), x.shape[1] * (_DEGREE + 1))

    def _expected(self, relation: _Relation, x: Array) -> Array:
        expected: Array = relation.weights[0] + self._terms(x)[:, relation.terms] @ relation.weights[1:]
        return expected

    def _forms(self, j: int) -> list[_Form]:
        low, high = self._bounds[j]
        # On a few levels any square is a contrast, which a factorial design may well tie to others.
        if (levels := len(self._distinct(np.array([j])))) <= _DEGREE:
            return [_Form(j)] * (levels > 1)
        positive = [_Form(j, "log"), _Form(j, "square")] if low > 0 else []
        return [_Form(j), *positive, _Form(j, "square", (low + high) / 2)]

    def _find(self) -> Iterator[_Relation]:
        terms, q = self._terms(self._x), len(self._bounds)
        standard, free = _standardised(terms), np.ones(q, bool)
        is_linear = np.arange(terms.shape[1]) % (_DEGREE + 1) == 1
        gram = standard.T @ standard

        def best(j: int) -> tuple[float, _Relation | None]:
            others, found = np.repeat(free & (np.arange(q) != j), _DEGREE + 1), []
            for form in self._forms(j):
                cross = standard.T @ _standardised(form.of(self._x))
                # A sum of many inputs shows only once nearly all are in, and curves would lead astray.
                searches = [(others, _MOST_TERMS)] + [(others & is_linear, q)] * (form.kind == "plain")
                for allowed, most in searches:
                    pool = np.flatnonzero(allowed)
                    chance, chosen = _forward_selection(
                        gram, cross, pool, min(most, len(terms) - 4), len(terms)
                    )
                    if chance < math.log(_CHANCE / q):
                        found.append((chance, self._checked(form, chosen, terms[:, chosen], len(pool))))
            kept = (pair for pair in found if pair[1] is not None)
            return min(kept, key=lambda pair: pair[0], default=(0.0, None))

        for chance, j in sorted((best(j)[0], j) for j in range(q)):
            if chance < 0 and (relation := best(j)[1]) is not None:
                free[j] = False
                yield relation

    def _checked(self, form: _Form, chosen: Indices, terms: Array, pool: int) -> _Relation | None:
        """The relation, unless it is loose or rests on a few runs."""
        target, basis = form.of(self._x), np.column_stack([np.ones(len(terms)), terms])
        inverse = np.linalg.pinv(basis)
        weights = inverse @ target
        residual, leverage = target - basis @ weights, np.einsum("ik,ki->i", basis, inverse)
        left_out = math.sqrt(np.mean((residual / (1 - leverage).clip(1e-6)) ** 2)) / target.std()
        runs = _runs_apart(self._unit(self._x)[:, np.append(_inputs(chosen), form.column)])
        # Ranks, because two skewed inputs agree closely as soon as one run is large in both.
        ranks = np.argsort(np.argsort([target, target - residual], kind="stable"))
        # An input with few levels is far more easily matched exactly than one with many.
        levels = len(np.unique(target))
        unexplained = max(left_out**2, levels**-2.0 if levels < 0.7 * len(target) else 0)
        if left_out > _EXACT:
            unexplained = max(unexplained, 1 - float(np.prod(_standardised(ranks.T / 1), axis=1).sum()) ** 2)
        if left_out > _THIN or _log_chance(unexplained, len(chosen), pool, runs) > math.log(_CHANCE):
            return None
        low, high = float(residual.min()), float(residual.max())
        mixed = target[:, None] - (target - residual)
        if ((mixed < low) | (mixed > high)).mean() < _RULED_OUT:
            return None
        return _Relation(form, chosen, weights, (low, high), left_out < _EXACT)


def _runs_apart(unit: Array) -> int:
    """How many of these points of the unit cube are no near copy of an earlier one."""
    from scipy.spatial.distance import cdist

    radius = max(2 * _RESOLUTION, _COPY * len(unit) ** (-1 / unit.shape[1]))
    waiting, count, is_near = np.ones(len(unit), bool), 0, cdist(unit, unit, "chebyshev") < radius
    while waiting.any():
        waiting, count = waiting & ~is_near[waiting.argmax()], count + 1
    return count


def _inputs(terms: Indices) -> Indices:
    return np.unique(terms // (_DEGREE + 1))


def _log(values: Array) -> Array:
    return np.asarray(np.log(values.clip(1e-300)))


def _standardised(columns: Array) -> Array:
    """Centred, and of length one unless constant."""
    centred = columns - columns.mean(axis=0)
    length = np.linalg.norm(centred, axis=0)
    standard: Array = centred / np.where(length > 1e-12 * np.linalg.norm(columns, axis=0), length, np.inf)
    return standard


def _forward_selection(
    gram: Array, cross: Array, pool: Indices, most: int, runs: int
) -> tuple[float, Indices]:
    """Of the sets of terms from `pool`, the log of the least chance, and the set that has it."""
    cross, own, left = cross[pool], gram[pool, pool], 1.0
    factor, order, best = np.zeros((min(most, len(pool)), len(pool))), [], (0.0, 0)
    for k in range(len(factor)):
        gains = np.where(own > _COLLINEAR, cross**2 / own.clip(_COLLINEAR), 0)
        if not gains[pick := int(gains.argmax())] > 0 or left < 1e-12:
            break
        factor[k] = (gram[pool[pick], pool] - factor[:k, pick] @ factor[:k]) / math.sqrt(own[pick])
        cross, own = cross - factor[k] * cross[pick] / math.sqrt(own[pick]), own - factor[k] ** 2
        left -= gains[pick]
        order.append(pick)
        best = min(best, (_log_chance(left, k + 1, len(pool), runs), k + 1))
    return best[0], pool[order[: best[1]]]


def _log_chance(left: float, terms: int, pool: int, runs: int) -> float:
    """Roughly, that some `terms` out of `pool` leave only this share of an unrelated input's variance."""
    a, b = (runs - terms - 1) / 2, terms / 2
    if a < 1 or left >= a / (a + b):
        return 0.0
    # The leading term of the beta distribution's tail, times the number of sets.
    left, beta = max(left, 1e-12), math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    tail = a * math.log(left) + (b - 1) * math.log1p(-left) - math.log(a) - beta
    return tail + math.log(math.comb(pool, terms))
