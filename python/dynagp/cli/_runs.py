"""The flags that name files of runs, and the runs that they give."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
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
    group.add_argument("--time", metavar="GRID", help="the grid: a file of times, or START:STOP:COUNT")
    group.add_argument(
        "--time-axis",
        type=int,
        metavar="AXIS",
        help="the axis of one run that is time, from 0, if its shape leaves a choice",
    )
    _flags.add_series(group)
    _flags.add_format(parser, two_files=True)


def run_files(arguments: Arguments) -> list[str | None]:
    return [arguments.x, *arguments.y, arguments.time]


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
    return runs if arguments.time_axis is None else replace(runs, time_axis=arguments.time_axis)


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
