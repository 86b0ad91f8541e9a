"""The result of `optimize`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._inputs import Inputs
from dynagp._data._schema import Schema
from dynagp._support import _options
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import counted, listing, percent, table
from dynagp._support._verdict import Verdict
from dynagp.decisions import _plots
from dynagp.decisions._question import Column, Numbers, plain
from dynagp.inverse import _cube
from dynagp.inverse._plots import progress
from dynagp.pickles import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A summary stays within a screen.
_MOST_ROWS = 12
# A design within this share of a range from its end lies on that bound.
_AT_BOUND = 1e-3


@stored
@dataclass(repr=False, eq=False)
class Optimum(ResultWithWarnings):
    """What `optimize` found. With several aims, `x`, `y`, `value`, `limited` and `chance` have a row for each
    of the P designs on the front.

    Attributes
    ----------
    x : ndarray of shape (q,)
        The best design that keeps to the limits or, if none was found, the one that came nearest.
    y : ndarray shaped like one run
        Its outputs.
    value : float
        Its aim.
    limited : ndarray of shape (c,)
        Its quantities in `subject_to`.
    front : ndarray of shape (P, aims)
        The aims of the designs that no other beats in every aim, in order of the first.
    is_run : bool
        Whether these are the simulator's own figures, and no prediction.
    feasible : bool
        Whether a design was found that keeps to the limits; for a prediction, with the chance asked for.
    chance : float
        That the design keeps to all the limits. For a run it is 0 or 1.
    X, Y : ndarray of shape (N, q) and (N, ...)
        Every run of the simulator, in order; none for a fitted model. `X` is as the simulator took it, and
        `Y` is NaN where it failed.
    names, aim_names : tuple of str
        Of the inputs and the aims.
    warnings : list of str
    """

    X: Any
    Y: Array
    feasible: bool
    warnings: list[str]
    _x: Array  # (P, q)
    _y: Array
    _values: Array  # (P, k), turned
    _draws: Array | None  # (P, draws, k), of a prediction
    _history: Array  # (N, k)
    _columns: list[Column]
    _space: Inputs
    _schema: Schema

    @staticmethod
    def _of(
        numbers: Numbers,
        space: Inputs,
        x: Array,
        y: Array,
        values: Array,
        draws: Array | None,
        *,
        feasible: bool,
        warnings: list[str],
    ) -> Optimum:
        runs = space._handed(x[:0]), y[:0]
        return Optimum(
            *runs, feasible, warnings, x, y, values, draws, values[:0], numbers.columns, space, numbers.schema
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self._space.names

    @property
    def aim_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns if column.is_aim)

    @property
    def _k(self) -> int:
        return len(self.aim_names)

    def _rows(self, values: Any) -> Any:
        return values[0] if self._k == 1 else values

    @property
    def x(self) -> Any:
        return self._rows(self._space._decode(self._x.copy()))

    @property
    def y(self) -> Any:
        return self._rows(self._y)

    @property
    def front(self) -> Array:
        return plain(self._columns, self._values)[:, : self._k]

    @property
    def value(self) -> Any:
        return float(self.front[0, 0]) if self._k == 1 else self.front

    @property
    def limited(self) -> Any:
        return self._rows(plain(self._columns, self._values)[:, self._k :])

    @property
    def is_run(self) -> bool:
        return self._draws is None

    @property
    def _drawn(self) -> Array:
        return self._values[:, None] if self._draws is None else self._draws

    @property
    def _chances(self) -> Array:
        return np.asarray((self._drawn[..., self._k :] <= 0).all(axis=-1).mean(axis=1))

    @property
    def chance(self) -> Any:
        return float(self._chances[0]) if self._k == 1 else self._chances

    def _ends(self, level: float) -> Array:
        """(2, P, k), in the quantities' own terms."""
        half = _options.level(level) / 2
        return np.asarray(np.quantile(plain(self._columns, self._drawn), [0.5 - half, 0.5 + half], axis=1))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of the central interval of `value`. For a run, both are that value."""
        low, high = self._ends(level)[..., : self._k]
        return (float(low[0, 0]), float(high[0, 0])) if self._k == 1 else (low, high)

    @property
    def verdict(self) -> Verdict:
        """Whether to rely on the answer, in plain words."""
        reasons = [text[0].upper() + text[1:] + "." for text in self.warnings]
        if not self.feasible:
            return Verdict("unusable", "no design was found that keeps to the limits.", tuple(reasons))
        if self.is_run:
            basis = "The figures are the simulator's own, but further runs may find a better design."
        else:
            basis = "The figures are predictions; run the simulator at the design to confirm them."
        return Verdict("fair" if reasons else "good", self._headline, (basis, *reasons, *self._at_bounds()))

    def _at_bounds(self) -> list[str]:
        """The ends of a front nearly always lie on bounds, so only a single design is looked at."""
        space = self._space._uniform
        design, *ends = space._unit(np.vstack([self._x[0], space.bounds.T]))
        pressed = [
            f"{space.names[space._free[column]]} ({side})"
            for column in np.flatnonzero(~_cube.is_category(space) & ~_cube.is_periodic(space))
            for side, end in zip(("lower", "upper"), ends, strict=True)
            if abs(design[column] - end[column]) < _AT_BOUND
        ]
        if self._k > 1 or not pressed:
            return []
        return [f"The design lies on a bound of {listing(pressed)}; a wider range may hold a better one."]

    @property
    def _headline(self) -> str:
        if self._k > 1:
            return f"{counted(len(self._x), 'design')} on the front of {' and '.join(self.aim_names)}."
        best = "greatest" if self._columns[0].sign < 0 else "least"
        return f"the {best} {self.aim_names[0]} that was found is {self.value:.4g}."

    def plot(self, ax: Axes | None = None) -> Axes:
        """With several aims, the front of the first two. With one, the best value by run, or for a fitted
        model its `plot_run`.
        """
        history, k = plain(self._columns, self._history), self._k
        is_good = np.asarray((self._history[:, k:] <= 0).all(axis=1) & np.isfinite(history).all(axis=1))
        if k > 1:
            ends = None if self.is_run else self._ends(0.9)
            return _plots.front(self.front, ends, history, is_good, self.aim_names, ax)
        if not len(history):
            return self.plot_run(ax=ax)
        return progress(history[:, 0], is_good, self.aim_names[0], ax, self._columns[0].sign < 0)

    def plot_run(self, index: int = 0, ax: Axes | None = None) -> Axes:
        """The outputs of the best design, or of one on the front, against the limits on their values."""
        label = "best run" if self.is_run else "predicted"
        return _plots.runs(self._y[[index]], self._schema, self._columns, label, ax)

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        """Of one design: a row for each input and number. Of a front: a row for each design."""
        x, values, ends = (
            self._space._decode(self._x.copy()),
            plain(self._columns, self._values),
            self._ends(0.9),
        )
        if self._k > 1:
            rows = [[k + 1, *x[k], *values[k]] for k in range(len(x))]
            return ["design", *self.names, *(column.name for column in self._columns)], rows
        width = 0 if self.is_run else 2
        rows = [[name, value, *[""] * (width + 1)] for name, value in zip(self.names, x[0], strict=True)]
        for j, column in enumerate(self._columns):
            rows.append([column.name, values[0, j], *ends[:width, 0, j], column.rule])
        return ["", "value", *["5%", "95%"][:width], ""], rows

    def _lines(self) -> list[str]:
        what = (
            "Nearest to the limits"
            if not self.feasible
            else "Best design"
            if self._k == 1
            else "Pareto front"
        )
        source = f"from {counted(len(self.Y), 'run')}" if len(self.Y) else "by the model"
        header, rows = self._table()
        if self._k > 1 and len(rows) > _MOST_ROWS:
            source += f" ({_MOST_ROWS} of {len(rows)} designs are shown)"
            rows = [rows[k] for k in np.linspace(0, len(rows) - 1, _MOST_ROWS).astype(np.int64)]
        lines = [f"{what} {source}: {'as run' if self.is_run else 'a prediction'}", *table(header, rows)]
        if not self.is_run and len(self._columns) > self._k:
            least = "at least " * (len(self._x) > 1)
            lines.append(f"The chance of keeping to every limit is {least}{percent(self._chances.min())}.")
        return lines + self._at_bounds()

    def _findings(self) -> dict[str, Any]:
        shown = "names", "x", "aim_names", "value", "limited", "front", "is_run", "feasible", "chance"
        return self._attributes(*shown) | {"interval_90": self.interval(0.9), "X": np.asarray(self.X)}
