"""What scikit-learn asks of an estimator in its own types. It is imported only if it is in use already."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

from dynagp.exceptions import NotFittedError


def regressor_tags() -> Any:
    from sklearn.utils import RegressorTags, Tags, TargetTags

    targets = TargetTags(required=True, multi_output=True)
    return Tags(estimator_type="regressor", target_tags=targets, regressor_tags=RegressorTags())


def not_fitted(message: str) -> NotFittedError:
    """Our error, which code that catches scikit-learn's of the same name catches too."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return NotFittedError(message) if theirs is None else _both(theirs)(message)


@cache
def _both(theirs: type) -> type[NotFittedError]:
    members = {"__module__": NotFittedError.__module__, "__reduce__": lambda self: (not_fitted, self.args)}
    return type("NotFittedError", (NotFittedError, theirs), members)
