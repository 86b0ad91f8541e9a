"""The design command."""

from __future__ import annotations

import numpy as np

from dynagp._data._design import latin_hypercube
from dynagp._support._text import listing
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments
from dynagp.cli._output import TABLES, check_targets, show, write_table


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        design,
        "NAME=LOW:HIGH ... -n N",
        "mass=7:13 delay=30:30.3 -n 100 -o design.csv",
        "rate=1e-6:1e-2 depth=0:5 --log rate -n 200 --random-state 1",
    )
    parser.add_argument(
        "bounds", type=_flags.named_range, nargs="+", metavar="NAME=LOW:HIGH", help="an input"
    )
    parser.add_argument(
        "-n", "--n-runs", type=_flags.count(1), metavar="N", help="default: 10 for each input"
    )
    parser.add_argument(
        "--log", default="", metavar="NAMES", help="inputs to spread evenly in their logarithm"
    )
    parser.add_argument(
        "-o", "--output", metavar="TABLE", help=f"{', '.join(TABLES)} (default: CSV on standard output)"
    )
    _flags.add_running(parser, threads=False)


def design(arguments: Arguments) -> None:
    """Write a space-filling design to run the simulator on."""
    import pandas as pd

    check_targets([], (arguments.output, TABLES))
    names, bounds = [name for name, _ in arguments.bounds], np.array([ends for _, ends in arguments.bounds])
    logged = [name for name in arguments.log.split(",") if name]
    if len({"run", *names}) <= len(names):
        raise ValueError(f"each input needs a name of its own, other than run; they are {listing(names)}")
    if unknown := set(logged) - set(names):
        raise ValueError(f"--log names {listing(sorted(unknown))}, but the inputs are {listing(names)}")
    for name, (low, high) in arguments.bounds:
        if not (np.isfinite(high - low) and low < high and (low > 0 or name not in logged)):
            raise ValueError(
                f"{name} needs finite bounds LOW:HIGH with LOW below HIGH, and above 0 for --log"
            )
    is_log, scaled = np.isin(names, logged), bounds.copy()
    scaled[is_log] = np.log(bounds[is_log])
    x = latin_hypercube(arguments.n_runs or 10 * len(names), scaled, arguments.random_state)
    x[:, is_log] = np.exp(x[:, is_log])
    table = pd.DataFrame(np.clip(x, *bounds.T), columns=names)
    table.insert(0, "run", np.arange(1, len(x) + 1))
    if arguments.output or not arguments.json:
        write_table(arguments.output, [table])
    show(arguments, "", {str(name): table[name].tolist() for name in table})
