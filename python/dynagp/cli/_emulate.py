"""The commands that make and check a model: fit, validate and info."""

from __future__ import annotations

import argparse
import ast
import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import dynagp
from dynagp._arrays import Array, listing
from dynagp._control import thread_count
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments, Parser
from dynagp.cli._output import PICTURES, check_targets, log, show, write_results
from dynagp.models.storage import MODELS

if TYPE_CHECKING:
    from dynagp.io import Runs

_REPORT = (".html", ".htm")


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        fit,
        "X Y -o MODEL",
        "design.csv curves.csv -o model.dynagp",
        "design.txt results/ --outputs velocity --rows 1-30 -o model.dynagp --report check.html",
        "runs.npz:x runs.npz:y -o model.dynagp --model LaSvdGP --set n_neighbors=40",
    )
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--report", metavar="HTML", help="cross-validate too, and write the report")
    _add_runs_and_model(parser)
    parser.set_defaults(method="kfold", n_splits=None, test_size=None, scheduler=None)

    parser = _flags.command(
        commands,
        validate,
        "X Y",
        "design.csv curves.csv --report check.html",
        "design.csv 'runs/*/flow.txt' --method random --n-splits 20 --scheduler tcp://127.0.0.1:8786",
    )
    parser.add_argument("--report", metavar="HTML", help="write a report with a verdict and pictures")
    parser.add_argument("--plot", metavar="PICTURE", help="write the pictures as .png, .svg or .pdf")
    parser.add_argument(
        "--method",
        choices=("kfold", "random", "loo"),
        default="kfold",
        help="hold out each fold, random shares, or each run alone (default: kfold)",
    )
    parser.add_argument("--n-splits", type=int, metavar="N", help="default: 5 folds, or 10 random splits")
    parser.add_argument(
        "--test-size", type=float, metavar="F", help="the share of a random split (default: 0.2)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the splits on this Dask cluster")
    _add_runs_and_model(parser)

    parser = _flags.command(
        commands,
        info,
        "MODEL | X [Y]",
        "model.dynagp",
        "design.csv results/ --outputs velocity",
        "design.xlsx --json",
    )
    _add_runs(parser, y_count="*")


def _add_runs_and_model(parser: Parser) -> None:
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
    _add_runs(parser, y_count="+")


def _add_runs(parser: Parser, y_count: str) -> None:
    parser.add_argument("x", metavar="X", help="the design: a table or array with one run in each row")
    parser.add_argument(
        "y", metavar="Y", nargs=y_count, help="the outputs: a table, an array, a folder or files"
    )
    group = parser.add_argument_group("choosing from the files")
    group.add_argument(
        "--inputs", metavar="NAMES", help="columns of X, such as a,b or 2-5 or 'k*' (default: all)"
    )
    group.add_argument("--outputs", metavar="NAMES", help="columns of Y")
    group.add_argument("--rows", metavar="ROWS", help="rows of the design, from 1, such as 1-30,45")
    group.add_argument(
        "--layout",
        choices=("auto", "wide", "long", "columns", "files"),
        default="auto",
        help="whether a run of Y is a row, the rows that share an id, a column, or a file",
    )
    group.add_argument(
        "--match",
        choices=("auto", "id", "order"),
        default="auto",
        help="pair X and Y by id, leaving out runs that one lacks, or in the order that they come",
    )
    group.add_argument(
        "--missing", choices=("raise", "drop"), default="raise", help="stop at failed runs, or drop them"
    )
    group.add_argument("--time", metavar="GRID", help="the grid: a file of times, or START:STOP:COUNT")
    _flags.add_series(group)
    _flags.add_format(parser, two_files=True)


def fit(arguments: Arguments) -> None:
    """Fit a model to the runs and save it."""
    check_targets(_inputs(arguments), (arguments.output, ()), (arguments.report, _REPORT))
    target = Path(arguments.output)
    if target.is_file() and target.stat().st_size and target.suffix != ".dynagp" and not _is_model(target):
        raise ValueError(f"{target} exists and is no model file; remove it, or choose another name")
    model, runs = _model(arguments), _runs(arguments)
    log.info("fitting %s", arguments.model)
    model.fit(runs.X, _labelled(runs), time=runs.time)
    model.save(arguments.output)
    log.info("wrote %s", arguments.output)
    text, facts = _about_model(model)
    facts |= {"file": arguments.output, "resampling_error": runs.resampling_error}
    if arguments.report:
        verdict, facts["validation"] = _validated(arguments, model, runs)
        text += f"\n\n{verdict}"
    show(arguments, text, facts)


def validate(arguments: Arguments) -> None:
    """Cross-validate a model on the runs, and give a verdict."""
    check_targets(_inputs(arguments), (arguments.report, _REPORT), (arguments.plot, PICTURES))
    model = _model(arguments)
    show(arguments, *_validated(arguments, model, _runs(arguments)))


def info(arguments: Arguments) -> None:
    """Describe a model file, or show how files of runs are read."""
    if arguments.y:
        runs = _runs(arguments)
        x, facts = runs.X, _shapes(len(runs.X), runs.Y.shape[1:], runs.time, runs.output_names)
        facts |= {"output_range": [runs.Y.min(), runs.Y.max()], "resampling_error": runs.resampling_error}
    elif arguments.x.endswith(".dynagp") or _is_model(Path(arguments.x)):
        show(arguments, *_about_model(dynagp.load(arguments.x)))
        return
    else:
        file = _flags.source(arguments, arguments.x, "x", columns=arguments.inputs)
        x = dynagp.io.read_inputs(file, rows=arguments.rows)
        facts = {"n_runs": len(x)}
    names = [name if isinstance(name, str) else f"x{name}" for name in x.columns]
    facts["inputs"] = dict(zip(names, np.column_stack([x.min(), x.max()]).tolist(), strict=True))
    show(arguments, _in_words(facts), facts)


def load_model(arguments: Arguments) -> dynagp.Model[Any]:
    model: dynagp.Model[Any] = dynagp.load(arguments.model)
    thread_count(arguments.n_jobs)
    return model.set_params(n_jobs=arguments.n_jobs, progress=_flags.progress(arguments))


def output_names(model: dynagp.Model[Any]) -> list[str] | None:
    """The names along the last axis of the model's outputs, if they have any."""
    ticks = model._schema.axes.ticks
    names = ticks[-1] if ticks else None
    return list(names) if names is not None and all(isinstance(name, str) for name in names) else None


def _is_model(path: Path) -> bool:
    from dynagp.models._container import MAGIC

    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _inputs(arguments: Arguments) -> list[str | None]:
    return [arguments.x, *arguments.y, arguments.time]


def _model_name(text: str) -> str:
    for name in MODELS:
        if name.lower() == text.lower().replace("-", ""):
            return name
    raise argparse.ArgumentTypeError(f"there is no model {text!r}; choose from {', '.join(MODELS)}")


def _model(arguments: Arguments) -> dynagp.Model[Any]:
    def value(text: str) -> object:
        try:
            return ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
        except (ValueError, SyntaxError):
            return text

    thread_count(arguments.n_jobs)
    model: dynagp.Model[Any] = getattr(dynagp, arguments.model)(
        n_jobs=arguments.n_jobs, random_state=arguments.random_state, progress=_flags.progress(arguments)
    )
    return model.set_params(**{name.replace("-", "_"): value(text) for name, text in arguments.set})


def _runs(arguments: Arguments) -> Runs:
    runs: Runs = dynagp.io.read_runs(
        _flags.source(arguments, arguments.x, "x", columns=arguments.inputs),
        _flags.source(arguments, arguments.y, "y", columns=arguments.outputs),
        rows=arguments.rows,
        time=_grid(arguments.time),
        layout=arguments.layout,
        match=arguments.match,
        missing=arguments.missing,
    )
    inputs = (
        f"the inputs {listing(runs.X.columns, 20)}"
        if isinstance(runs.X.columns[0], str)
        else f"{runs.X.shape[1]} inputs"
    )
    log.info("read %d runs, with %s and outputs of shape %s", len(runs.X), inputs, runs.Y.shape[1:])
    return runs


def _grid(text: str | None) -> Array | str | None:
    if text is None or not re.fullmatch(r"[-+.\deE:]+", text) or Path(text).exists():
        return text
    try:
        start, stop, count = text.split(":")
        return np.linspace(float(start), float(stop), int(count))
    except ValueError:
        raise ValueError(
            f"--time takes a file or START:STOP:COUNT, such as 0:1.5:200, not {text!r}"
        ) from None


def _labelled(runs: Runs) -> Any:
    """Y in a container that carries the names of the outputs into the model file."""
    import pandas as pd

    if runs.output_names and runs.Y.ndim == 2:
        return pd.DataFrame(runs.Y, runs.X.index, runs.output_names, copy=False)
    if runs.output_names and runs.Y.ndim == 3:
        try:
            import xarray
        except ImportError:
            log.info(
                "the outputs keep their order but not their names, which needs: pip install 'dynagp[files]'"
            )
            return runs.Y
        grid = {} if runs.time is None else {"time": runs.time}
        return xarray.DataArray(runs.Y, {"output": runs.output_names, **grid}, ("run", "time", "output"))
    return runs.Y


def _validated(arguments: Arguments, model: dynagp.Model[Any], runs: Runs) -> tuple[str, dict[str, Any]]:
    with ExitStack() as stack:
        client = None
        if arguments.scheduler:
            from dynagp.cluster._tasks import connected

            client = stack.enter_context(connected(arguments.scheduler))
        log.info("cross-validating %s", arguments.model)
        result = dynagp.cross_validate(
            model,
            runs.X,
            _labelled(runs),
            time=runs.time,
            method=arguments.method,
            n_splits=arguments.n_splits,
            test_size=arguments.test_size,
            random_state=arguments.random_state,
            progress=_flags.progress(arguments),
            client=client,
        )
    write_results(arguments, result)
    worst = runs.X.index[result.worst].tolist()
    where = f"In {arguments.x} the worst are {runs.X.index.name}s {', '.join(map(str, worst[:5]))}."
    return f"{result.summary()}\n{where}", result.to_dict() | {"worst_in_design": worst}


def _shapes(
    n_runs: int, shape: tuple[int, ...], time: Array | None, names: list[str] | None
) -> dict[str, Any]:
    return {"n_runs": n_runs, "output_shape": shape, "output_names": names, "time": time}


def _about_model(model: dynagp.Model[Any]) -> tuple[str, dict[str, Any]]:
    schema = model._schema
    options = {
        name: value for name, value in model.get_params().items() if name not in ("n_jobs", "progress")
    }
    facts = {
        "model": type(model).__name__,
        "options": {
            name: repr(value) if isinstance(value, dynagp.Fitted) else value
            for name, value in options.items()
        },
        "inputs": dict(zip(schema.labels, model.bounds_.tolist(), strict=True)),
        **_shapes(schema.n_rows - len(schema.dropped), model.output_shape_, model.time_, output_names(model)),
    }
    text = f"{type(model)(**options)!r}\n{_in_words(facts)}"
    if isinstance(model, dynagp.Emulator):
        report = model.report_
        facts["held_out"] = report._asdict() | {"candidates": [each._asdict() for each in report.candidates]}
        text += f"\n\n{model.summary()}"
    return text, facts


def _in_words(facts: dict[str, Any]) -> str:
    from dynagp._text import aligned, counted

    lines = [counted(facts["n_runs"], "run")]
    if "output_shape" in facts:
        lines[0] += f", each with outputs of shape {facts['output_shape']}"
        if facts["output_names"]:
            lines.append(f"outputs: {listing(facts['output_names'])}")
        if facts["time"] is not None:
            lines.append(
                f"time: {len(facts['time'])} steps from {facts['time'][0]:g} to {facts['time'][-1]:g}"
            )
    if "output_range" in facts:
        lines.append("values: from {:g} to {:g}".format(*facts["output_range"]))
    ranges = [(name, f"{low:g}", f"{high:g}") for name, (low, high) in facts["inputs"].items()]
    return "\n".join([*lines, "", aligned([("input", "from", "to"), *ranges], "<>>")])
