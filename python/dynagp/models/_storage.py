"""Load a model from its file. The format is in docs/model-files.md."""

from __future__ import annotations

import copy
import json
from typing import Any

import numpy as np

from dynagp._core import VERSION
from dynagp._data._schema import Schema
from dynagp._support._atomic import PathLike
from dynagp._support._control import VARIANCE
from dynagp.models import _codec, _container
from dynagp.models._base import Model
from dynagp.models._saving import MODELS


def load(path: PathLike) -> Model[Any]:
    """Read a model that `Model.save` wrote. It predicts the same bits, and no code from the file is run.

    Parameters
    ----------
    path : str or path

    Raises
    ------
    ValueError
        If the file is cut off, damaged, from a newer dynagp, or no model file at all.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> dynagp.GP().fit(x, np.sin(x)).save("sine.dynagp")
    >>> dynagp.load("sine.dynagp").predict([1.0]).round(3)
    array([0.841])
    """
    sections: list[bytes | None] = [*_container.read(path)]
    text, sections[0] = sections[0] or b"", None
    try:
        header = json.loads(text)
        model: Model[Any] = _codec.build(MODELS, header["model"], header["options"], sections)
        model._state = _codec.decode(header["state"], sections)
        _probe(model)
    except _codec.Unknown as error:
        raise ValueError(
            f"{path} holds {error!s:.100}, which dynagp {VERSION} does not know, so it is newer or damaged; "
            "upgrade dynagp"
        ) from None
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise _container.damaged(path, f"its contents do not form a model ({error!s:.200})") from error
    return model


def _probe(model: Model[Any]) -> None:
    """Predict once, so that parts which do not fit together fail now and not in the middle of a study."""
    schema, _ = model._state
    if not isinstance(schema, Schema):
        raise TypeError("it has no schema")
    schema.validate()
    model = copy.copy(model).set_params(n_jobs=1)
    with np.errstate(all="ignore"):
        prediction = model._predict((schema.bounds / 2).sum(axis=1)[None], VARIANCE, quiet=True)
    if len(prediction) != 1 or not (np.isfinite(prediction.mean) & (prediction.var >= 0)).all():
        raise ValueError("a trial prediction is not finite, or has the wrong shape")
