"""The flags that choose a model, and the files that hold one."""

from __future__ import annotations

import argparse
import ast
from pathlib import Path
from typing import Any

import dynagp
from dynagp._support._control import thread_count
from dynagp._support._magic import MAGIC
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments, Parser
from dynagp.models._saving import MODELS


def add_model(parser: Parser) -> None:
    _flags.add_running(parser)
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--model",
        type=_model_name,
        default="Emulator",
        help=f"one of {', '.join(MODELS)} (default: Emulator)",
    )
    group.add_argument(
        "--set",
        type=_flags.assignment,
        action="append",
        default=[],
        metavar="OPTION=VALUE",
        help="an option of the model, as in Python, such as effort=3 or kernel=matern52; may be repeated",
    )


def load_model(arguments: Arguments) -> dynagp.Model[Any]:
    model: dynagp.Model[Any] = dynagp.load(arguments.model)
    thread_count(arguments.n_jobs)
    return model.set_params(n_jobs=arguments.n_jobs, progress=_flags.progress(arguments))


def output_names(model: dynagp.Model[Any]) -> list[str] | None:
    """The names along the last axis of the model's outputs, if they have any."""
    ticks = model._schema.axes.ticks
    names = ticks[-1] if ticks else None
    return list(names) if names is not None and all(isinstance(name, str) for name in names) else None


def is_model(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _model_name(text: str) -> str:
    for name in MODELS:
        if name.lower() == text.lower().replace("-", ""):
            return name
    raise argparse.ArgumentTypeError(f"there is no model {text!r}; choose from {', '.join(MODELS)}")


def new_model(arguments: Arguments) -> dynagp.Model[Any]:
    def value(text: str) -> object:
        try:
            return ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
        except (ValueError, SyntaxError):
            return text

    thread_count(arguments.n_jobs)
    model: dynagp.Model[Any] = getattr(dynagp, arguments.model)(
        n_jobs=arguments.n_jobs, random_state=arguments.random_state, progress=_flags.progress(arguments)
    )
    if getattr(arguments, "missing", None) == "keep":
        model.set_params(missing="keep")
    return model.set_params(**{name.replace("-", "_"): value(text) for name, text in arguments.set})
