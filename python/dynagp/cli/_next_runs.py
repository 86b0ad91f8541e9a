"""The commands that choose further runs: suggest and match."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

import dynagp
from dynagp._data._given import narrowed
from dynagp._support._options import generator
from dynagp._support._verdict import RUNS_PER_INPUT
from dynagp.cli import _flags, _infer, _inputs, _measured
from dynagp.cli._flags import Arguments, Parser
from dynagp.cli._models import load_model
from dynagp.cli._output import PICTURES, TABLES, check_targets, log, show_design, write_table
from dynagp.cli._quantity import add_quantity, quantity_of
from dynagp.models._bound import Bound

# The draws only mark a region, so fewer serve than for a calibration's figures.
_EFFECTIVE_DRAWS = 200
# So that there is a choice left for the last run of a large batch.
_CANDIDATES, _CANDIDATES_PER_RUN = 2000, 10


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        suggest,
        "MODEL [OBSERVED] -n N",
        "model.dynagp -n 4 -o next.csv",
        "model.dynagp measured.csv --noise-sd 0.1 -n 10 -o next.csv",
    )
    _infer.add_model_and_box(parser, plot=False)
    _add_design(parser, 1)
    _infer.add_assumptions(parser)
    _measured.add_observed(parser, "*")

    parser = _flags.command(
        commands,
        match,
        "MODEL OBSERVED",
        "model.dynagp measured.csv --noise-sd 0.1 --plot left.png",
        "model.dynagp measured.csv --noise-sd 0.1 --discrepancy-sd 0.2 -n 30 -o wave2.csv",
    )
    _infer.add_model_and_box(parser)
    _add_design(parser, None)
    parser.add_argument("--discrepancy-sd", type=float, metavar="SD", help="how far the simulator may be off")
    parser.add_argument(
        "--threshold", type=float, metavar="F", help="the implausibility allowed (default: 3)"
    )
    add_quantity(parser)
    _measured.add_observed(parser)


def _add_design(parser: Parser, count: int | None) -> None:
    parser.add_argument("-n", "--n-runs", type=_flags.count(1), default=count, metavar="N", help="new runs")
    parser.add_argument("-o", "--output", metavar="TABLE", help="write them, for dynagp run")
    parser.add_argument(
        "--first-id", type=_flags.count(0), metavar="N", help="default: the one after the model's last run"
    )


def suggest(arguments: Arguments) -> None:
    """Choose the next runs. They go where the model is least sure, or around a measurement's posterior."""
    from dynagp.inverse.calibration._focus import runs_around

    check_targets(_infer.sources(arguments), (arguments.output, TABLES))
    model, n, seed = load_model(arguments), arguments.n_runs, arguments.random_state
    if not isinstance(model, dynagp.Emulator):
        is_bound = isinstance(model, Bound)
        way_out = "use dynagp design" if is_bound else f"fit {arguments.model} again without --model"
        raise ValueError(f"only an Emulator suggests runs; {way_out}")
    if _measured.files(arguments):
        result = _infer.calibrated(arguments, model, n_effective=_EFFECTIVE_DRAWS)
        x = runs_around(result._posterior, result._scores, model, n, generator(seed))
    elif (box := _infer.box(arguments, model))["bounds"] or box["fixed"]:
        space = narrowed(model.inputs_, box["bounds"], box["fixed"])
        candidates = np.unique(space._design(_CANDIDATES + _CANDIDATES_PER_RUN * n, seed), axis=0)
        x = model.suggest(n, candidates=space._decode(candidates), random_state=seed)
    else:
        x = model.suggest(n, random_state=seed)
    show_design(arguments, _as_design(arguments, model, x))


def match(arguments: Arguments) -> None:
    """Rule out the inputs that cannot explain a measurement, and design the next wave in what is left."""
    _measured.check_given(arguments)
    check_targets(_infer.sources(arguments), (arguments.output, TABLES), (arguments.plot, PICTURES))
    if arguments.n_runs and not arguments.output:
        raise ValueError("-n needs a table to write the runs to, such as -o wave2.csv")
    model = load_model(arguments)
    matched = quantity_of(arguments, model, model._schema)
    experiments = _measured.experiments(arguments, matched)
    if arguments.noise_sd is None:
        log.warning("the measurement is taken as exact; if it has noise, pass --noise-sd")
    options = _infer.box(arguments, model) | _infer.given(arguments, "threshold")
    discrepancy = (arguments.discrepancy_sd or 0.0) * abs(arguments.factor)
    result = dynagp.history_match(matched, experiments, noise_sd=0.0, discrepancy_sd=discrepancy, **options)
    _infer.show_result(arguments, result)
    if arguments.output:
        x = result.design(arguments.n_runs or RUNS_PER_INPUT * model.n_features_in_)
        write_table(arguments.output, [_as_design(arguments, model, x)])


def _as_design(arguments: Arguments, model: dynagp.Model[Any], x: Any) -> Any:
    """A table whose ids go on from the model's runs, as case_013 does from case_012."""
    import pandas as pd

    schema = model._schema
    stem, digits = re.findall(r"(?s)^(.*?)(\d*)$", schema.last_id or str(schema.n_rows))[0]
    first = int(digits or 0) + 1 if arguments.first_id is None else arguments.first_id
    table = pd.DataFrame(np.asarray(x), columns=list(schema.labels)).infer_objects()
    # What the user said of the inputs holds, and rounding could break a constraint.
    is_inferred = schema.declared is None and not arguments.constraint and not _inputs.files(arguments.bounds)
    for name, values in zip(schema.labels, model.design_.T, strict=True):
        if is_inferred and table[name].dtype.kind == "f" and not (values % 1).any():
            log.info("%s was a whole number in every run, and stays one", name)
            table[name] = table[name].round().astype(np.int64)
    width = len(digits) if digits.startswith("0") else 0
    table.insert(0, "run", [f"{stem}{first + k:0{width}}" for k in range(len(table))], allow_duplicates=True)
    return table
