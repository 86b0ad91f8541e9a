"""The design command."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._design import latin_hypercube
from dynagp._support._text import listing
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments
from dynagp.cli._output import TABLES, check_targets, show_design


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        design,
        "NAME=LOW:HIGH ... -n N",
        "mass=7:13 delay=30:30.3 -n 100 -o design.csv",
        "rate=1e-6:1e-2 depth=0:5 --log rate -n 200 --random-state 1",
        "layers=2:8 soil=clay,loam,sand --integer layers -n 30",
    )
    parser.add_argument(
        "bounds",
        type=_named_input,
        nargs="+",
        metavar="NAME=LOW:HIGH",
        help="an input; or NAME=A,B,C for categories",
    )
    parser.add_argument(
        "-n",
        "--n-runs",
        type=_flags.count(1),
        metavar="N",
        help=f"default: {_flags.RUNS_PER_INPUT} for each input",
    )
    parser.add_argument(
        "--log", default="", metavar="NAMES", help="inputs to spread evenly in their logarithm"
    )
    parser.add_argument("--integer", default="", metavar="NAMES", help="inputs that are whole numbers")
    parser.add_argument(
        "-o", "--output", metavar="TABLE", help=f"{', '.join(TABLES)} (default: CSV on standard output)"
    )
    _flags.add_threads_and_seed(parser, threads=False)


def _named_input(text: str) -> tuple[str, tuple[float, float] | list[str]]:
    name, value = _flags.assignment(text)
    if ":" in value or "," not in value:
        return _flags.named_range(text)
    if len(set(levels := value.split(",")) - {""}) < len(levels):
        raise argparse.ArgumentTypeError(f"the categories in {text!r} must all differ, and none be empty")
    return name, levels


def _column(
    name: str, ends: tuple[float, float] | list[str], shares: Array, is_log: bool, is_whole: bool
) -> Any:
    """An input's values at these shares of its range. Each whole number or category gets an equal part."""
    if isinstance(ends, list):
        if is_log or is_whole:
            raise ValueError(f"{name} is a category, so leave it out of --log and --integer")
        return np.array(ends)[(shares * len(ends)).astype(int).clip(max=len(ends) - 1)]
    low, high = ends
    if not (np.isfinite(high - low) and low < high and (low > 0 or not is_log)):
        raise ValueError(f"{name} needs finite bounds LOW:HIGH with LOW below HIGH, and above 0 for --log")
    if is_whole and (low % 1 or high % 1):
        raise ValueError(f"{name} is in --integer, so its bounds must be whole numbers")
    start, end = np.log([low, high + is_whole]) if is_log else (low, high + is_whole)
    values = start + shares * (end - start)
    values = np.clip(np.exp(values) if is_log else values, low, high)
    return np.floor(values).astype(int) if is_whole else values


def design(arguments: Arguments) -> None:
    """Write a space-filling design to run the simulator on."""
    import pandas as pd

    check_targets([], (arguments.output, TABLES))
    names = [name for name, _ in arguments.bounds]
    if len({"run", *names}) <= len(names):
        raise ValueError(f"each input needs a name of its own, other than run; they are {listing(names)}")
    logged, whole = (
        {name for name in text.split(",") if name} for text in (arguments.log, arguments.integer)
    )
    for flag, listed in (("--log", logged), ("--integer", whole)):
        if unknown := listed - set(names):
            raise ValueError(f"{flag} names {listing(sorted(unknown))}, but the inputs are {listing(names)}")
    unit = np.tile([0.0, 1.0], (len(names), 1))
    x = latin_hypercube(arguments.n_runs or _flags.RUNS_PER_INPUT * len(names), unit, arguments.random_state)
    table = pd.DataFrame(
        {
            name: _column(name, ends, shares, name in logged, name in whole)
            for (name, ends), shares in zip(arguments.bounds, x.T, strict=True)
        }
    )
    table.insert(0, "run", np.arange(1, len(x) + 1))
    show_design(arguments, table)
