"""The flags that name files of runs, and the runs that they give."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import dynagp
from dynagp._data._arrays import Array
from dynagp._data._records import is_runs_folder
from dynagp._support._text import listing
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments, Parser
from dynagp.cli._output import log

if TYPE_CHECKING:
    from dynagp.io import Runs

_TIME_WITH_UNIT = re.compile(
    r"(-?\d+(?:[.,]\d+)?) ?([mµun]?s|sec|min|h|hr|hour|d|day|wk|week|month|y|yr|year)s?", re.IGNORECASE
)


def add_runs(parser: Parser) -> None:
    parser.add_argument(
        "x", metavar="X", help="the design: a table with one run in each row, or a folder from dynagp run"
    )
    parser.add_argument("y", metavar="Y", nargs="*", help="the outputs: a table, an array, a folder or files")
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
        "--missing",
        choices=("raise", "drop", "keep"),
        default="raise",
        help="stop at runs with gaps, drop them, or keep what they have (Emulator only)",
    )
    group.add_argument(
        "--time",
        metavar="GRID",
        help="the grid: a file of times, a list such as 0.5,1,2, or START:STOP:COUNT",
    )
    group.add_argument(
        "--time-axis",
        type=int,
        metavar="AXIS",
        help="the axis of one run that is time, from 0, if its shape leaves a choice",
    )
    _flags.add_series(group)
    _flags.add_format(parser, two_files=True)


def run_files(arguments: Arguments) -> list[str | None]:
    time = arguments.time
    return [arguments.x, *arguments.y, None if time and _is_spelled_out(time) else time]


def read_runs(arguments: Arguments) -> Runs:
    if not arguments.y and not is_runs_folder(arguments.x):
        raise ValueError(f"give the outputs after {arguments.x}; only a folder from dynagp run holds both")
    runs: Runs = dynagp.io.read_runs(
        _flags.source(arguments, arguments.x, "x", columns=arguments.inputs),
        _flags.source(arguments, arguments.y or arguments.x, "y", columns=arguments.outputs),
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
    if runs.time is None and runs.output_names:
        _suggest_grid(runs.output_names)
    return runs if arguments.time_axis is None else replace(runs, time_axis=arguments.time_axis)


def _suggest_grid(names: list[str]) -> None:
    """Names such as 0.5h stay names. As times they would change what --time and a measurement's names do."""
    parts = [part for name in names if (part := _TIME_WITH_UNIT.fullmatch(name))]
    if len(parts) < max(len(names), 2) or len({part[2] for part in parts}) > 1:
        return
    times = [part[1].replace(",", ".") for part in parts]
    steps = np.diff(np.array(times, float))
    if (steps > 0).all():
        is_even = len(steps) > 2 and np.allclose(steps, steps[0], rtol=1e-9, atol=0)
        grid = f"{times[0]}:{times[-1]}:{len(times)}" if is_even else ",".join(times)
        log.info("%s to %s are read as names; to make them times, pass --time %s", names[0], names[-1], grid)


def _is_spelled_out(text: str) -> bool:
    # Unlike `Path.exists`, this takes text that is too long for the name of a file.
    return re.fullmatch(r"[-+.\deE:, ]+", text) is not None and not os.path.lexists(text)


def _grid(text: str | None) -> Array | str | None:
    from dynagp.io._file import File, members, split_part

    if text is None:
        return None
    if not _is_spelled_out(text):
        if split_part(str(members(File(text))[0]))[0].exists():
            return text
    else:
        with suppress(ValueError):
            if "," in text:
                return np.array(text.split(","), float)
            start, stop, count = text.split(":")
            return np.linspace(float(start), float(stop), int(count))
    raise ValueError(
        "--time takes a file, a list such as 0.5,1,2, or START:STOP:COUNT such as 0:1.5:200; "
        f"{text!r} is none of these"
    )
