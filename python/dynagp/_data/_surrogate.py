"""What inversion, calibration and analysis need of a model, and how they ask for it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from dynagp._data._arrays import Array, as_floats, flatten_runs, nonfinite_rows
from dynagp._data._columns import Kinds
from dynagp._data._given import as_inputs, checked_box
from dynagp._data._inputs import Inputs
from dynagp._data._labels import Labels
from dynagp._data._mask import Cells
from dynagp._data._prediction import Prediction
from dynagp._data._region import Region
from dynagp._data._schema import Schema
from dynagp._data._time import checked_grid, find_axis
from dynagp._data._variables import Category
from dynagp._support._control import DETAILS, MEAN, VARIANCE
from dynagp._support._text import listing, percent
from dynagp.exceptions import NotFittedError

# Below a half, since a classifier from few failures understates their chance.
LIKELY_FAILURE = 0.4
# A result is doubted if failure is likely at more than this share of its points.
_NOTABLE_FAILURE = 0.05
# The optional members that do not describe the outputs, and so hold for any quantity of them.
INPUT_MEMBERS = (
    *("feature_names_in_", "n_features_in_", "inputs_", "levels_", "integer_"),
    *("design_", "n_runs_", "failure_probability", "missing", "n_jobs"),
)


@runtime_checkable
class Surrogate(Protocol):
    """All that `invert`, `calibrate`, `history_match`, `sensitivity` and `propagate` need of a model.

    Any object with `bounds_` and `predict_dist` is one, and so is every fitted `Model`. The other members
    are optional, and mean what they do in `Model`.

    Attributes
    ----------
    bounds_ : array of shape (q, 2)
        The range of each input.
    feature_names_in_ : sequence of str, optional
        By default x0, x1 and so on.
    inputs_ : Inputs, optional
        Their scales, kinds, distributions and constraints, and the ranges that methods then use.
    time_, time_axis_ : optional
        The grid of the outputs, and its axis in one run. By default there is no grid.
    output_shape_ : tuple of int, optional
        By default that of a prediction in the middle of the box.
    output_names_, output_labels_ : optional
        By which labelled observations are matched. By default they are matched by position.
    predict, predict_batch : methods, optional
        Used in place of `predict_dist`: the first where the mean is enough, the second everywhere.
    design_ : array of shape (n, q), optional
        The inputs of the runs. If they do not fill the box, results that leave their support say so.
    mask_, levels_, integer_, failure_probability : optional
        As in `Emulator`. A word among `levels_` reaches the model as its position there.
    n_runs_, n_jobs, missing : optional
        For the verdict of a calibration, and for the GPs and the `runs` of `invert`.

    Examples
    --------
    >>> class Line:
    ...     bounds_ = np.array([[0.0, 2.0]])
    ...
    ...     def predict_dist(self, X):
    ...         mean = X * np.arange(5.0)
    ...         return dynagp.Prediction(mean, np.full_like(mean, 1e-6))
    >>> dynagp.invert(Line(), [0.0, 1.5, 3.0, 4.5, 6.0]).x.round(3)
    array([1.5])
    """

    if TYPE_CHECKING:
        # Read-only to a type checker, but no property at run time, so that a subclass can assign it.
        @property
        def bounds_(self) -> Array: ...

    else:
        bounds_: Array

    def predict_dist(self, X: Array, /) -> Prediction:
        """The outputs (M, ...) and their uncertainty, at a float array of inputs (M, q)."""
        ...


class HeldOutRuns(NamedTuple):
    """Runs that a model predicted without having seen them."""

    x: Array  # (N, q)
    errors: Array  # (N, L): each run less its prediction
    variances: Array  # (N, L): what the model expected of those errors


class Completed:
    """A `Surrogate` with a default for each member that it lacks. Only here is a model asked what it has.

    Whatever is no surrogate is refused.
    """

    def __init__(self, model: Surrogate) -> None:
        if lacking := _lacking(model):
            name = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
            raise TypeError(
                "model must be a fitted dynagp model, such as Emulator().fit(X, Y), or another "
                f"dynagp.Surrogate, not {name}, which lacks {' and '.join(lacking)}"
            )
        self.model: Any = model

    def _own(self, name: str) -> Any:
        return getattr(self.model, name, None)

    @cached_property
    def input_schema(self) -> Schema:
        """The names, the kinds and the box of the inputs."""
        bounds = as_floats(self.model.bounds_, "the model's bounds_")
        if bounds.ndim != 2 or bounds.shape[1] != 2:
            raise ValueError(f"the model's bounds_ has shape {bounds.shape}; give (low, high) for each input")
        given = self._own("feature_names_in_")
        names = None if given is None else tuple(map(str, given))
        if names is not None and not len(set(names)) == len(names) == len(bounds):
            raise ValueError(
                f"the model's feature_names_in_ are {listing(names)}; give a different name to each of the "
                f"{len(bounds)} rows of bounds_"
            )
        schema, declared = Schema(names, checked_box(bounds), ()), self._own("inputs_")
        if isinstance(declared, Inputs) and declared._is_declared:
            if len(declared) != len(bounds):
                raise ValueError(
                    f"the model's inputs_ must have one input for each of the {len(bounds)} bounds_"
                )
            declared = as_inputs(declared, names)
            return replace(schema, input_names=declared.names, kinds=declared._kinds, declared=declared)
        return replace(schema, kinds=self._kinds(schema.labels))

    def _kinds(self, names: tuple[str, ...]) -> Kinds:
        levels, whole = self._own("levels_"), self._own("integer_")
        levels, whole = levels if isinstance(levels, dict) else {}, whole if isinstance(whole, tuple) else ()
        kinds: Kinds = tuple(
            tuple(levels[name]) if name in levels else "whole" if name in whole else "real" for name in names
        )
        return () if all(kind == "real" for kind in kinds) else kinds

    @cached_property
    def schema(self) -> Schema:
        """`input_schema`, with the shape, grid and labels of the outputs."""
        schema, shape = self.input_schema, self._output_shape()
        grid, labels = checked_grid(self._own("time_"), shape), self._own("output_labels_")
        if labels is None and (names := self.output_names) is not None:
            if len(names) != np.prod(shape):
                raise ValueError(f"the model has {len(names)} output_names_, but its runs have shape {shape}")
            if len(shape) == 1 and grid is None:
                labels = Labels("DataFrame", (None,), (names,))
        axis = find_axis(shape, grid, self._own("time_axis_"), labels, option="time_axis_")
        return replace(schema, output_shape=shape, time=grid, output_labels=labels, time_axis=axis)

    def _output_shape(self) -> tuple[int, ...]:
        stated = self._own("output_shape_")
        if stated is not None and self._own("predict_batch"):
            return tuple(stated)
        shape, other = (self.predict(self._middle, detail).mean.shape[1:] for detail in (VARIANCE, MEAN))
        for name, found in (
            ("predict", other),
            ("output_shape_", shape if stated is None else tuple(stated)),
        ):
            if found != shape:
                raise ValueError(
                    f"a run has shape {shape} by the model's predict_dist, but {found} by its {name}; make "
                    "them agree"
                )
        return shape

    @property
    def _middle(self) -> Array:
        space = self.input_schema.space
        return space._at(space._repaired(np.full((1, len(space._free)), 0.5)))

    @property
    def output_names(self) -> list[str] | None:
        names = self._own("output_names_")
        return None if names is None else list(names)

    @property
    def mask(self) -> Cells | None:
        """The outputs that no run has, shaped like one run."""
        cells = self._own("mask_")
        if not isinstance(cells, np.ndarray) or cells.dtype != bool:
            return None
        return cells if cells.shape == self._own("output_shape_") else None

    @property
    def n_runs(self) -> int | None:
        return self._own("n_runs_") or None

    @property
    def n_jobs(self) -> int | None:
        return cast("int | None", self._own("n_jobs"))

    @property
    def drops_failed_runs(self) -> bool:
        return self._own("missing") in ("drop", "keep")

    @property
    def degrees_of_freedom(self) -> float:
        """Of the model's Student-t, which are taken to be the same at every input."""
        return self.predict(self._middle, VARIANCE).df

    def predict(self, x: Array, detail: int) -> Prediction:
        """At inputs (m, q), with no bar or warning. At `MEAN` it may hold nothing but the mean."""
        if predict_batch := self._own("predict_batch"):
            return cast("Prediction", predict_batch(x, DETAILS[detail]))
        if detail == MEAN and (predict := self._own("predict")):
            mean = as_floats(predict(x.copy()), "what the model's predict returned")
            return Prediction(_checked(mean, x, self.mask, "predict", "mean"), np.empty(0))
        return _checked_distribution(self.model.predict_dist(x.copy()), x, self.mask)

    def usual_mean(self, X: Array) -> Array:
        """By the call that a user would make, with its progress bar and its warnings."""
        predict = self._own("predict")
        return as_floats(predict(X), "the prediction") if predict else self.model.predict_dist(X).mean

    @property
    def shortcuts(self) -> Any:
        """The model, if it has `_exact_slopes` and `_at_outputs`. A wrapper that forwards them has not."""
        return self.model if hasattr(type(self.model), "_exact_slopes") else None

    @property
    def held_out(self) -> HeldOutRuns | None:
        """If the model keeps any. Those of a model that it wraps would not speak for it."""
        kept = self.model._held_out_runs() if hasattr(type(self.model), "_held_out_runs") else None
        return cast("HeldOutRuns | None", kept)

    def probes(self, n: int) -> Array:
        """`n` inputs spread over the model's box."""
        return self.input_schema.space._design(n)

    def failure_probability(self, x: Array) -> Array:
        """The chance (m,) that a run fails at each of the inputs (m, q)."""
        if not len(x) or (chances := self._own("failure_probability")) is None:
            return np.zeros(len(x))
        return np.asarray(chances(self.input_schema.space._decode(x)))

    def failure_warnings(self, x: Array, what: str) -> list[str]:
        """A warning if the simulator is likely to fail at the points `x` (m, q), or at a part of them."""
        chances, warnings = self.failure_probability(x), self.unseen_levels(x, what)
        if len(x) and (chance := float(chances.mean())) >= LIKELY_FAILURE:
            where = f"{what} (a chance of {percent(chance)})"
        elif len(x) and (share := float(np.mean(chances >= LIKELY_FAILURE))) > _NOTABLE_FAILURE:
            where = f"{percent(share)} of {what}"
        else:
            return warnings
        return [
            *warnings,
            f"runs are likely to fail at {where}, so the model has seen little there; find out why they "
            "fail, or narrow the bounds",
        ]

    def unseen_levels(self, x: Array, what: str) -> list[str]:
        space, warnings = self.input_schema.space, []
        if not space._categories or (design := self.design) is None:
            return []
        for j in space._categories:
            each = cast("Category", space[j])
            is_asked, is_seen = (np.isclose(p[:, j, None], each._codes).any(axis=0) for p in (x, design))
            if unseen := [each.levels[k] for k in np.flatnonzero(is_asked & ~is_seen).tolist()]:
                warnings.append(
                    f"no finished run has {space.names[j]} = {listing(unseen)}, so the model only guesses "
                    f"there, which bears on {what}; add such runs, or leave that level out"
                )
        return warnings

    @property
    def design(self) -> Array | None:
        design = np.asarray(self._own("design_"))
        # A model that was written for release 0.1.0 may mean something else by this name.
        is_table = design.dtype.kind in "fiu" and design.shape[1:] == (len(self.input_schema.bounds),)
        return design.astype(float) if is_table and len(design) and np.isfinite(design).all() else None

    def off_support(self, x: Array, what: str) -> list[str]:
        """A warning if the model's runs fill only a part of their box, and the points `x` (m, q) leave it."""
        return [] if self.region is None else self.region.warnings(self.input_schema.labels, x, what)

    @cached_property
    def region(self) -> Region | None:
        return None if (design := self.design) is None else Region(design)

    @property
    def without_scatter(self) -> Completed | None:
        """The model of the response itself, if it knows that runs at one input differ."""
        response = self.model._response() if hasattr(type(self.model), "_response") else None
        return None if response is None else Completed(response)


class Described(NamedTuple):
    """What a simulator says of itself, as those in `dynagp.simulators` do. Any of it may be None."""

    bounds: Any
    names: Any
    time: Any

    @staticmethod
    def by(simulator: object) -> Described:
        bounds, names, time = (getattr(simulator, name, None) for name in Described._fields)
        return Described(bounds, names, getattr(simulator, "time_", time))


def completed(model: Any) -> Completed | None:
    """None for what does not even claim to be a model."""
    return Completed(model) if hasattr(model, "predict_dist") else None


def _lacking(model: Any) -> list[str]:
    if isinstance(model, type):
        return ["an instance"]
    lacking = [] if callable(getattr(model, "predict_dist", None)) else ["predict_dist"]
    try:
        _ = model.bounds_
    except NotFittedError:
        raise
    except AttributeError:
        lacking.insert(0, "bounds_")
    return lacking


def _checked_distribution(prediction: object, x: Array, cells: Cells | None) -> Prediction:
    if not isinstance(prediction, Prediction):
        raise TypeError(
            f"the model's predict_dist returned {type(prediction).__name__}; return "
            "dynagp.Prediction(mean, var)"
        )
    mean, var = _checked(prediction.mean, x, cells, "predict_dist", "mean"), prediction.var
    if var.shape != mean.shape or (_checked(var, x, cells, "predict_dist", "variance") < 0).any():
        raise ValueError(
            f"the model's predict_dist must return variances of the mean's shape, {mean.shape}, and none "
            f"negative; they have shape {var.shape}, and the least is {var.min(initial=np.inf):g}"
        )
    if not prediction.df > 2:
        raise ValueError(f"the model's predict_dist returned df={prediction.df}; it must be above 2")
    return prediction


def _checked(values: Array, x: Array, cells: Cells | None, method: str, what: str) -> Array:
    gave = f"the model's {method} returned a {what}"
    if values.shape[:1] != (len(x),):
        raise ValueError(f"{gave} of shape {values.shape} for {len(x)} inputs; runs are rows")
    if len(bad := nonfinite_rows(flatten_runs(values if cells is None else values[:, ~cells]))):
        raise ValueError(f"{gave} with NaN or infinity at {x[bad[0]]}; narrow its bounds_")
    return values
