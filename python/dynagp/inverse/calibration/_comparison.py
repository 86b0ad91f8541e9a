"""Which of several models explains the same measurements best."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from dynagp._data._arrays import Array, as_floats
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import listing, table
from dynagp.inverse.calibration._calibration import Calibration
from dynagp.pickles import stored

Calibrated: TypeAlias = Calibration | Mapping[str, Any]

_NEEDED = ("log_evidence", "log_evidence_error", "data", "is_explained")


@stored
@dataclass(repr=False, eq=False)
class Comparison(ResultWithWarnings):
    """What `compare` found. Its arrays are in the order in which the models were given.

    Attributes
    ----------
    names : tuple of str
    probabilities : ndarray
        Of each model, if one of them is right.
    log_evidence, log_evidence_error : ndarray
    is_explained : ndarray of bool
        Whether each model passes the tests of its fit.
    best : str
        The name of the most probable.
    warnings : list of str
    """

    names: tuple[str, ...]
    probabilities: Array
    log_evidence: Array
    log_evidence_error: Array
    is_explained: Any
    warnings: list[str]

    @property
    def best(self) -> str:
        return self.names[int(self.probabilities.argmax())]

    def _lines(self) -> list[str]:
        rows = [
            [
                self.names[k],
                f"{self.probabilities[k]:.3g}",
                f"{self.log_evidence[k]:.2f}",
                f"{self.log_evidence_error[k]:.2f}",
                "yes" if self.is_explained[k] else "no",
            ]
            for k in np.argsort(-self.probabilities, kind="stable")
        ]
        return [
            f"Of {len(self.names)} models, {self.best} is the most probable",
            *table(["model", "probability", "log evidence", "its error", "explains the data"], rows),
            "A model's evidence falls with the width of its priors, so these should be ones that you "
            "believe.",
        ]

    def _findings(self) -> dict[str, Any]:
        return self._attributes(
            "best", "names", "probabilities", "log_evidence", "log_evidence_error", "is_explained"
        )


def compare(
    results: Mapping[str, Calibrated] | Sequence[Calibrated],
    *,
    prior: Mapping[str, float] | ArrayLike | None = None,
) -> Comparison:
    """The probability of each of several models, from their calibrations to the same measurements.

    Parameters
    ----------
    results : dict by name, or list
        Each is a `Calibration`, or what its `to_dict` returned.
    prior : dict or list of float, optional
        How likely each model was beforehand; by default all alike. They need not add up to 1.

    Examples
    --------
    >>> from dynagp.simulators import ripple
    >>> X = ripple.design(12)
    >>> model = dynagp.SvdGP(explained=0.9999).fit(X, ripple(X))
    >>> observed = ripple([[0.5]])[0]
    >>> ranges = {"narrow": [[0.4, 0.6]], "wide": [[0.1, 0.9]]}
    >>> results = {k: dynagp.calibrate(model, observed, noise_sd=0.05, bounds=v) for k, v in ranges.items()}
    >>> compare(results).probabilities.round(1)
    array([0.8, 0.2])
    """
    if isinstance(results, list | tuple):
        results = {f"model {index}": each for index, each in enumerate(results)}
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError(
            "compare needs two results or more, as in compare({'simple': first, 'full': second})"
        )
    names = tuple(map(str, results))
    values, errors, data, is_explained = zip(*map(_figures, names, results.values()), strict=True)
    if others := [name for name, own in zip(names, data, strict=True) if own != data[0]]:
        raise ValueError(
            f"{listing(others)} and {names[0]} were calibrated to different data, so their evidence cannot "
            "be compared; give each the same values, units, limits and tempering, and state noise_sd if a "
            "model has outputs that never vary"
        )
    with np.errstate(divide="ignore"):
        logs = np.add(values, np.log(_chances(prior, names)))
    result = Comparison(names, softmax(logs), np.array(values), np.array(errors), np.array(is_explained), [])
    if not is_explained[logs.argmax()]:
        result.warnings.append(
            f"{result.best} is the best of these, but does not explain the data; see its verdict, and look "
            "for another model"
        )
    result._issue_warnings()
    return result


def _figures(name: str, result: object) -> tuple[float, float, str, bool]:
    record = result.to_dict() if isinstance(result, Calibration) else result
    if not isinstance(record, Mapping) or any(record.get(key) is None for key in _NEEDED):
        raise TypeError(
            f"{name} is no result of a calibration; pass what calibrate returned, or its to_dict()"
        )
    value, error, data, is_explained = (record[key] for key in _NEEDED)
    return float(value), float(error), str(data), bool(is_explained)


def _chances(prior: Mapping[str, float] | ArrayLike | None, names: tuple[str, ...]) -> Array:
    if isinstance(prior, Mapping):
        prior = [prior[name] for name in names] if set(prior) == set(names) else []
    chances = np.ones(len(names)) if prior is None else as_floats(prior, "prior")
    if chances.shape != (len(names),) or not ((chances >= 0).all() and 0 < chances.sum() < np.inf):
        raise ValueError(f"prior must give a chance, not negative, to each of {listing(names)}")
    return chances
