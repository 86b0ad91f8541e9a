"""SciPy's distributions, in both of their interfaces, as the options `prior` and `inputs` give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._box import position
from dynagp._support._text import listing


def is_distribution(value: object) -> bool:
    """Whether it is continuous, and of one variable."""
    return hasattr(value, "logpdf") and has_quantiles(value)


def has_quantiles(value: object) -> bool:
    """Whether it is of one variable, continuous or not."""
    return hasattr(value, "cdf") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def quantile(distribution: Any, levels: Array) -> Array:
    """SciPy's two kinds of distribution name this differently."""
    return np.asarray((distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf)(levels))


def by_input(given: Any, names: Sequence[str], option: str) -> dict[str, Any]:
    """One value for all inputs, a list with one for each, or a dict of some, as a dict by name."""
    if isinstance(given, Mapping):
        named = {names[position(names, key, option)]: value for key, value in given.items()}
    elif isinstance(given, list | tuple):
        if len(given) != len(names):
            raise ValueError(
                f"{option} has {len(given)} entries, but the inputs are {listing(names)}; "
                "give one for each, or a dict by name"
            )
        named = dict(zip(names, given, strict=True))
    else:
        named = dict.fromkeys(names, given)
    return {name: value for name, value in named.items() if value is not None}
