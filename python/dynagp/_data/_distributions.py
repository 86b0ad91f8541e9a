"""SciPy's distributions, in both of their interfaces, and as plain records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._columns import position
from dynagp._support._text import listing
from dynagp.pickles import stored

# The families of SciPy's newer interface.
_CLASSES = ("Binomial", "Logistic", "Normal", "Uniform")


def is_distribution(value: object) -> bool:
    """Whether it is continuous, and of one variable."""
    return hasattr(value, "logpdf") and has_quantiles(value)


def has_quantiles(value: object) -> bool:
    """Whether it is of one variable, continuous or not."""
    return hasattr(value, "cdf") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def quantile(distribution: Any, levels: Array) -> Array:
    """SciPy's two kinds of distribution name this differently."""
    return np.asarray((distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf)(levels))


def check(given: Any) -> None:
    try:
        median = quantile(given, np.array([0.5])) if has_quantiles(given) else None
    except (TypeError, ValueError):  # a family that was not given its parameters, or several at once
        median = None
    if median is None or median.shape != (1,):
        raise TypeError(
            f"needs a SciPy distribution of one variable, such as scipy.stats.norm(0, 1), not {given!r}"
            + "; give ranges as bounds" * isinstance(given, tuple | list)
        )
    if not np.isfinite(median).all():
        raise ValueError("its distribution has no median; check its parameters")


def is_discrete(distribution: Any) -> bool:
    """In SciPy's newer interface every distribution has a mass function, which is 0 if it is continuous."""
    median = quantile(distribution, np.array([0.5]))
    return hasattr(distribution, "pmf") and bool(distribution.pmf(median)[0] > 0)


def is_whole(distribution: Any) -> bool:
    return is_discrete(distribution) and not (quantile(distribution, np.linspace(1e-3, 0.999, 999)) % 1).any()


def is_logarithmic(distribution: Any) -> bool:
    """Whether it is of a family that is defined by the logarithm."""
    return getattr(getattr(distribution, "dist", None), "name", None) in (
        "lognorm",
        "loguniform",
        "reciprocal",
    )


def log_density(distribution: Any, x: Array) -> Array:
    return np.asarray((distribution.logpmf if is_discrete(distribution) else distribution.logpdf)(x))


def to_record(distribution: Any) -> Any:
    """Its name in scipy.stats and its parameters. One that has no such name is returned as it is."""
    from scipy import stats

    if (family := getattr(distribution, "dist", None)) is not None:
        name, args, named = str(getattr(family, "name", "")), distribution.args, distribution.kwds
        is_known = type(getattr(stats, name, None)) is type(family)
    else:
        name, args, named = type(distribution).__name__, (), getattr(distribution, "_original_parameters", {})
        name = "Normal" if name == "StandardNormal" else name
        is_known = name in _CLASSES and isinstance(distribution, getattr(stats, name, ()))
    if not is_known or any(np.ndim(value) for value in (*args, *named.values())):
        return distribution
    return {"name": name, "args": [float(v) for v in args], "kwds": {k: float(v) for k, v in named.items()}}


def from_record(record: Mapping[str, Any]) -> Any:
    """Only a family of distributions is ever called, and only with numbers."""
    from scipy import stats

    name = str(record.get("name"))
    family: Any = getattr(stats, name, None)
    if family is None or not (
        name in _CLASSES or isinstance(family, stats.rv_continuous | stats.rv_discrete)
    ):
        raise ValueError(
            f"scipy.stats has no distribution called {name!r}; norm and uniform are two that it has"
        )
    named = {key: float(value) for key, value in record.get("kwds", {}).items()}
    try:
        return family(*map(float, record.get("args", ())), **named)
    except TypeError:
        shapes = listing(filter(None, [getattr(family, "shapes", None), "loc", "scale"]))
        raise ValueError(f"scipy.stats.{name} does not take these parameters; it takes {shapes}") from None


@stored
@dataclass(frozen=True)
class StoredDistribution:
    """Stands for one in a pickle, since SciPy's own need not open under another SciPy."""

    record: dict[str, Any]

    @staticmethod
    def of(value: Any) -> Any:
        is_named = has_quantiles(value) and isinstance(record := to_record(value), dict)
        return StoredDistribution(record) if is_named else value

    @staticmethod
    def restored(value: Any) -> Any:
        return from_record(value.record) if isinstance(value, StoredDistribution) else value


def written(distribution: Any) -> str:
    """As one would type it, such as ``norm(2, 0.1)``."""
    if not isinstance(record := to_record(distribution), dict):
        return repr(distribution)
    parts = [*(f"{v:.15g}" for v in record["args"]), *(f"{k}={v:.15g}" for k, v in record["kwds"].items())]
    return f"{record['name']}({', '.join(parts)})"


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
