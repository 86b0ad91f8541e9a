"""What the results of all analyses and searches share."""

from __future__ import annotations

from typing import Any

from dynagp._support._plain import WithTables
from dynagp._support._text import json_ready
from dynagp.exceptions import warn


class Result(WithTables):
    """A result that prints as its summary."""

    def summary(self) -> str:
        """The findings, as text."""
        return "\n".join(self._lines())

    def to_dict(self) -> dict[str, Any]:
        """The findings, ready for `json.dumps`. What is not finite is None."""
        return dict(json_ready(self._findings()))

    def __repr__(self) -> str:
        return self.summary()

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _findings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _attributes(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


class ResultWithWarnings(Result):
    """A result that keeps the warnings that came with it."""

    warnings: list[str]

    def summary(self) -> str:
        """The findings and any warnings, as text."""
        return "\n".join([super().summary(), *(f"Warning: {message}" for message in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """The findings and any warnings, ready for `json.dumps`. What is not finite is None."""
        return super().to_dict() | {"warnings": list(self.warnings)}

    def _issue_warnings(self) -> None:
        for message in self.warnings:
            warn(message)
