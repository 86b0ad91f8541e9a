"""Warnings and errors that a caller may want to catch or filter."""

from __future__ import annotations

import inspect
import warnings

__all__ = ["DynagpWarning", "ExtrapolationWarning", "NotFittedError"]


class DynagpWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


class ExtrapolationWarning(DynagpWarning):
    """A prediction was asked for far from the training runs."""


class NotFittedError(ValueError, AttributeError):
    """A model was used before `fit`."""


def warn(message: str, category: type[Warning] = DynagpWarning) -> None:
    """Warn, and point at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "dynagp":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
