"""What every inverse method solves: unknown inputs, and the experiments that they must explain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array
from dynagp._data._distributions import StoredDistribution, is_distribution
from dynagp._data._given import Bounds, Fixed, distributed, narrowed
from dynagp._data._inputs import Inputs
from dynagp._data._limits import Limits, limited
from dynagp._data._measurement import Measurement
from dynagp._data._observed import Observed
from dynagp._data._surrogate import Completed, Surrogate
from dynagp._support import _options
from dynagp.inverse import _conditions
from dynagp.inverse._optimize import input_jacobian
from dynagp.inverse._settings import Setting, joined, left_open, over
from dynagp.models._dynamic import DynamicEmulator
from dynagp.pickles import stored

# One frozen SciPy distribution for all inputs, one for each, or some by name.
Priors: TypeAlias = Any


@stored
@dataclass(frozen=True, eq=False)
class Experiment:
    """One of several measurements that the same parameters explain. Every inverse method takes a list.

    Parameters
    ----------
    observed : array
    time, noise_sd, discrepancy, noise, noise_cov, limits
        As in `calibrate`. What is left out is taken from the call.
    fixed : dict, optional
        The inputs that were set for this experiment, by name or number. In a calibration, one that is known
        only roughly may be a SciPy distribution; its draws are then among the result's `nuisance`.
    model : fitted model, optional
        The emulator of this experiment, if it has its own. Inputs of the same name are the same parameter.
    forcing : array, optional
        What drove this experiment, for a `DynamicEmulator`, as its `given` takes it.
    """

    observed: ArrayLike | Observed
    time: ArrayLike | None = None
    noise_sd: Any = None
    discrepancy: bool | float | None = None
    fixed: Fixed = None
    model: Surrogate | None = None
    noise: str | Sequence[str] | None = None
    noise_cov: ArrayLike | None = None
    forcing: ArrayLike | None = None
    limits: Limits = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | self._with_conditions(StoredDistribution.of)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).update(self._with_conditions(StoredDistribution.restored))

    def _with_conditions(self, change: Callable[[Any], Any]) -> dict[str, Any]:
        if not isinstance(self.fixed, Mapping):
            return {}
        return {"fixed": {name: change(value) for name, value in self.fixed.items()}}


Observations: TypeAlias = ArrayLike | Observed | Experiment | Sequence[Experiment]


def listed(observed: Observations, **shared: Any) -> list[Experiment]:
    """The argument `observed` as experiments, each with the `shared` options where it has none."""
    items: list[Any] = list(observed) if isinstance(observed, list | tuple) else [observed]
    kinds = {isinstance(item, Experiment) for item in items}
    if len(kinds) > 1:
        raise TypeError(
            "observed mixes experiments with plain values; wrap each measurement in an Experiment"
        )
    plain: Any = observed
    return [_completed(each, shared) for each in (items if kinds == {True} else [Experiment(plain)])]


def _completed(each: Experiment, shared: dict[str, Any]) -> Experiment:
    """`noise_cov` excludes the other options on noise."""
    excluded: tuple[str, ...] = ()
    if each.noise_cov is not None:
        excluded = ("noise_sd", "noise")
    elif each.noise_sd is not None or each.noise is not None:
        excluded = ("noise_cov",)
    lacking = (name for name in shared if name not in excluded and getattr(each, name) is None)
    each = replace(each, **{name: shared[name] for name in lacking})
    if each.forcing is None:
        return each
    if not isinstance(model := cast("object", each.model), DynamicEmulator):
        raise TypeError(
            "an experiment's forcing is for a fitted DynamicEmulator; pass one as the model, or leave it out"
        )
    return replace(each, model=model.given(each.forcing), forcing=None)


@stored
@dataclass(frozen=True, eq=False)
class Part:
    """An experiment within a problem. Its methods take the problem's unknown inputs, x (m, p)."""

    experiment: Experiment
    measurement: Measurement
    setting: Setting

    @staticmethod
    def of(experiment: Experiment, measurement: Measurement, setting: Setting) -> Part:
        """With the values at the gauge's limits as bounds."""
        noise = experiment.noise_sd if experiment.noise_cov is None else 1.0
        is_noisy = (
            None if noise is None else is_distribution(noise) or bool(measurement.sd(noise, "noise_sd").any())
        )
        return Part(experiment, limited(measurement, experiment.limits, is_noisy), setting)

    @property
    def model(self) -> Surrogate:
        assert self.experiment.model is not None
        return self.experiment.model

    def on(self, model: Surrogate) -> Part:
        return replace(self, experiment=replace(self.experiment, model=model))

    @cached_property
    def stated_sd(self) -> Array | None:
        """The size of each value's noise, if it is known."""
        noise_sd, noise_cov = self.experiment.noise_sd, self.experiment.noise_cov
        if noise_cov is not None:
            return np.asarray(self.measurement.covariance(noise_cov, "noise_cov").diagonal() ** 0.5)
        if noise_sd is None or is_distribution(noise_sd):
            return None
        return self.measurement.sd(noise_sd, "noise_sd")

    def moments(self, x: Array, detail: int) -> tuple[Array, Array]:
        mean, variance = self.measurement.moments(self.model, self.setting(x), detail)
        return self.measurement.as_recorded(mean), variance

    def slopes(self, at: Callable[[Array], Array], points: Array, inputs: Inputs) -> Array | None:
        """The derivatives (m, d, n) of the means by a search's coordinates, which `at` takes to `inputs`.

        None unless the model has analytic ones, and no limit of the gauge flattens them.
        """
        if self.measurement.sides is not None:
            return None
        if (slopes := self.measurement.slopes(self.model, self.setting(at(points)))) is None:
            return None
        moves = input_jacobian(at, points, inputs)[:, :, self.setting.columns]
        return np.asarray(moves @ slopes[:, np.isnan(self.setting.values)])


@stored
@dataclass(frozen=True, eq=False)
class Problem:
    """The p `inputs` that some experiment leaves open, and the n values of all experiments in one row."""

    inputs: Inputs
    parts: tuple[Part, ...]

    @staticmethod
    def of(
        experiments: Sequence[Experiment],
        bounds: Bounds = None,
        fixed: Fixed = None,
        prior: Priors = None,
        earlier: Inputs | None = None,
    ) -> Problem:
        """Of experiments that have their models. The `earlier` inputs take the place of the models' own."""
        models: list[Any] = [each.model for each in experiments]
        spaces = [Completed(model).input_schema.space for model in models]
        values = [
            _conditions.nominal(space, each.fixed) for space, each in zip(spaces, experiments, strict=True)
        ]
        # Numbers in the options count all the inputs, also those that every experiment sets.
        every, disjoint = joined(spaces, values)
        default = every if earlier is None else over(every, earlier)
        chosen = narrowed(default, bounds, fixed)
        for name in disjoint:
            if chosen[name] is every[name]:
                raise ValueError(
                    f"the models share no range of the input {name}; give it bounds, or other names"
                )
        cases = [(space.names, own) for space, own in zip(spaces, values, strict=True)]
        # A prior that is an `Inputs` brings its own ranges, but frees nothing.
        inputs = left_open(narrowed(distributed(chosen, prior, "prior", cut=True), fixed=fixed), cases)
        own = [(space, each.fixed) for space, each in zip(spaces, experiments, strict=True)]
        inputs, settings = _conditions.added(inputs, own)
        parts = (
            Part.of(each, Measurement.of(model, each.observed, each.time), setting)
            for each, model, setting in zip(experiments, models, settings, strict=True)
        )
        problem = Problem(inputs, tuple(parts))
        if earlier is None:
            problem.check_range(inputs.bounds.T)
        return problem

    def __post_init__(self) -> None:
        if not len(self.inputs._free):
            raise ValueError("every input is fixed, so there is nothing to find; leave at least one free")

    def on(self, model: Surrogate) -> Self:
        """With this model for every experiment."""
        return replace(self, parts=tuple(part.on(model) for part in self.parts))

    @property
    def values(self) -> Array:
        return np.concatenate([part.measurement.values for part in self.parts])

    @property
    def stated_sd(self) -> Array | None:
        """The size of each value's noise, if every experiment states it."""
        each = [part.stated_sd for part in self.parts if part.stated_sd is not None]
        return np.concatenate(each) if len(each) == len(self.parts) else None

    @property
    def weights(self) -> Array:
        """Factors for the n residuals that make their sum of squares a mean weighted by precision."""
        if (sd := self.stated_sd) is None or not sd.any():
            sd = np.ones(len(self.values))
        elif not sd.all():
            raise ValueError("noise_sd is zero for some values only; give those a small positive one")
        precision = sd.min() / sd
        return np.asarray(precision / np.linalg.norm(precision))

    def check_weights(self) -> None:
        """For a method that estimates no noise, and so weighs experiments by what they state."""
        if self.stated_sd is None and any(part.stated_sd is not None for part in self.parts):
            raise ValueError(
                "only some experiments state their noise_sd, so they cannot be weighed against each other; "
                "give a number to all, or to none"
            )
        _ = self.weights

    @property
    def n_conditions(self) -> int:
        """How many of the `inputs`, the last, are uncertain conditions of one experiment."""
        return sum(len(part.setting.conditions) for part in self.parts)

    def check_conditions_known(self) -> None:
        """For a method that knows no priors."""
        if self.n_conditions:
            raise ValueError(
                "only a calibration can weigh a condition that is given as a distribution; use calibrate, or "
                "put a number in the experiment's fixed"
            )

    def split(self, values: Array) -> list[Array]:
        """Values (..., n) by experiment."""
        return np.split(values, np.cumsum([len(part.measurement) for part in self.parts])[:-1], axis=-1)

    def moments(self, x: Array, detail: int) -> tuple[Array, Array]:
        """The models' means and, if `detail` asks for them, variances of the values: (m, n) each."""
        means, variances = zip(*(part.moments(x, detail) for part in self.parts), strict=True)
        return np.hstack(means), np.hstack(variances)

    def slopes(self, at: Callable[[Array], Array], points: Array, inputs: Inputs) -> Array | None:
        """`Part.slopes` of all the values, if every model has them."""
        known = [each for part in self.parts if (each := part.slopes(at, points, inputs)) is not None]
        return np.concatenate(known, axis=2) if len(known) == len(self.parts) else None

    def check_range(self, x: Array) -> None:
        for part in self.parts:
            Completed(part.model).input_schema.check_range(part.setting(x))

    def off_the_runs(self, x: Array, what: str) -> list[str]:
        """Whether the points x lie off the runs, or where they fail. Experiments mostly share a model, so
        there is one warning of each kind at most.
        """
        warnings = []
        for check in (Completed.off_support, Completed.failure_warnings):
            found = (check(Completed(part.model), part.setting(x), what) for part in self.parts)
            warnings += next(filter(None, found), [])
        return warnings


def checked_experiment(index: int, count: int) -> int:
    """The option `experiment` of a result."""
    if _options.count(index, "experiment", 0) >= count:
        raise ValueError(f"experiment must be from 0 to {count - 1}, not {index}")
    return index
