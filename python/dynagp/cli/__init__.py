"""The ``dynagp`` command."""

from dynagp.cli._main import main

__all__ = ["main"]
