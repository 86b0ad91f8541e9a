"""An experiment's conditions that are known only roughly. Each is an unknown of that experiment alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynagp._data._columns import position
from dynagp._data._distributions import has_quantiles
from dynagp._data._given import Fixed, distributed, held
from dynagp._data._inputs import Inputs
from dynagp._data._variables import Variable
from dynagp.inverse._settings import Setting


def given(space: Inputs, fixed: Fixed) -> dict[str, Any]:
    """The distributions in an experiment's option `fixed`, by name."""
    items = fixed.items() if isinstance(fixed, Mapping) else ()
    return {space.names[position(space.names, key, "fixed")]: v for key, v in items if has_quantiles(v)}


def _uncertain(space: Inputs, fixed: Fixed) -> dict[str, Variable]:
    """Like a prior, each is cut off at its input's range."""
    return {
        name: distributed(Inputs({name: space[name]}), {name: distribution}, "condition", cut=True)[name]
        for name, distribution in given(space, fixed).items()
    }


def nominal(space: Inputs, fixed: Fixed) -> dict[str, float]:
    """All that an experiment sets, by name. What is uncertain stands at its median."""
    if isinstance(fixed, Mapping):
        medians = {name: float(v._at(np.array([0.5]))[0]) for name, v in _uncertain(space, fixed).items()}
        fixed = {key: value for key, value in fixed.items() if not has_quantiles(value)} | medians
    return {space.names[j]: value for j, value in held(space, fixed).items()}


def added(shared: Inputs, experiments: Sequence[tuple[Inputs, Fixed]]) -> tuple[Inputs, list[Setting]]:
    """The `shared` unknowns followed by the uncertain conditions, and each experiment's setting of those."""
    variables: dict[str, Variable] = {name: shared[name] for name in shared}
    settings = []
    for index, (space, fixed) in enumerate(experiments):
        values, aliases = nominal(space, fixed), dict[str, str]()
        for name, variable in _uncertain(space, fixed).items():
            alias = name + f"_{index}" * (len(experiments) > 1)
            while alias in variables:
                alias += "_"
            aliases[name], variables[alias] = alias, variable
        known = {name: value for name, value in values.items() if name not in aliases}
        setting = Setting.of([aliases.get(name, name) for name in space], known, list(variables))
        if aliases:
            medians = np.array([values[name] if name in aliases else np.nan for name in space])
            setting = replace(setting, medians=medians)
        settings.append(setting)
    is_same = len(variables) == len(shared)
    return shared if is_same else Inputs._made(variables, shared.constraints, shared._is_declared), settings
