"""The commands that put a model to work: calibrate, compare and invert."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dynagp
from dynagp._support._atomic import atomic_write
from dynagp._support._result import Result
from dynagp.cli import _flags, _inputs, _measured
from dynagp.cli._flags import Arguments, Parser
from dynagp.cli._models import add_model_file
from dynagp.cli._output import PICTURES, REPORTS, TABLES, check_targets, show, write_results, write_table
from dynagp.cli._quantity import add_quantity, load_quantity

if TYPE_CHECKING:
    from dynagp.inverse import Calibration


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        calibrate,
        "MODEL OBSERVED",
        "model.dynagp measured.csv --noise-sd 0.1 --report calibration.html",
        "model.dynagp shot.txt --factor 1e-4 --discrepancy --fixed depth=2 -o draws.csv",
        "model.dynagp --experiment cold.csv heat=10 --experiment hot.csv heat=80",
    )
    add_model_and_box(parser)
    parser.add_argument("--report", metavar="HTML", help="write a report with a verdict and pictures")
    parser.add_argument("-o", "--output", metavar="TABLE", help="write the posterior draws")
    parser.add_argument("--result", metavar="JSON", help="write the figures, for dynagp compare")
    add_assumptions(parser)
    parser.add_argument(
        "--n-effective", type=int, metavar="N", help="effective draws to reach (default: 1000)"
    )
    parser.add_argument("--max-steps", type=int, metavar="N", help="the most steps of each chain")
    add_quantity(parser)
    _measured.add_observed(parser)

    parser = _flags.command(
        commands,
        compare,
        "RESULT RESULT ...",
        "simple.json full.json",
        "simple.json full.json --prior 3 1",
    )
    parser.add_argument("results", metavar="RESULT", nargs="+", help="a file from dynagp calibrate --result")
    parser.add_argument("--prior", type=float, nargs="+", metavar="CHANCE", help="of each (default: alike)")

    parser = _flags.command(
        commands,
        invert,
        "MODEL OBSERVED",
        "model.dynagp target.csv",
        "model.dynagp target.csv --bounds mass=8:12 --json",
    )
    add_model_and_box(parser)
    add_quantity(parser)
    _measured.add_observed(parser)


def add_model_and_box(parser: Parser, plot: bool = True, optional: bool = False) -> None:
    add_model_file(parser, optional)
    if plot:
        parser.add_argument("--plot", metavar="PICTURE", help="write a picture as .png, .svg or .pdf")
    _inputs.add_flag(parser, "--bounds", "an input other than the model's own")
    parser.add_argument(
        "--fixed",
        type=_flags.named_value,
        action="append",
        metavar="NAME=VALUE",
        help="an input that is known; may be repeated",
    )
    _flags.add_threads_and_seed(parser)


def add_assumptions(parser: Parser) -> None:
    """What a calibration assumes."""
    parser.add_argument(
        "--discrepancy", action="store_true", help="let reality differ from the simulator by a smooth curve"
    )
    parser.add_argument(
        "--noise-kind",
        nargs="+",
        choices=("auto", "white", "correlated", "relative", "lognormal", "outliers"),
        default=["auto"],
        metavar="KIND",
        help="white, or any of correlated, relative, lognormal and outliers (default: as found)",
    )
    parser.add_argument(
        "--prior",
        type=_inputs.named_distribution,
        action="append",
        metavar="NAME=FAMILY:NUMBERS",
        help="such as rate=normal:1.2:0.1, cut off at the bounds (default: the model's); may be repeated",
    )


def calibrate(arguments: Arguments) -> None:
    """Find which inputs agree with a measurement, and how surely."""
    import pandas as pd

    targets = (arguments.report, REPORTS), (arguments.plot, PICTURES), (arguments.output, TABLES)
    _measured.check_given(arguments)
    check_targets(sources(arguments), *targets, (arguments.result, (".json",)))
    model = load_quantity(arguments)
    result = calibrated(arguments, model, **given(arguments, "n_effective", "max_steps"))
    if arguments.output:
        draws = result.samples.reshape(-1, len(result.names))
        write_table(arguments.output, [pd.DataFrame(draws, columns=list(result.names)).infer_objects()])
    if arguments.result:
        with atomic_write(arguments.result) as file:
            file.write(json.dumps(result.to_dict(), indent=2).encode())
    show_result(arguments, result)


def compare(arguments: Arguments) -> None:
    """Weigh several models that were calibrated to the same measurements."""
    stems = [Path(path).stem for path in arguments.results]
    names, records = stems if len(set(stems)) == len(stems) else arguments.results, {}
    for name, path in zip(names, arguments.results, strict=True):
        try:
            records[name] = dict(json.loads(Path(path).read_bytes()))
            float(records[name]["log_evidence"])
        except (ValueError, TypeError, KeyError):
            raise ValueError(
                f"{path} is no result of a calibration; write one with dynagp calibrate --result"
            ) from None
    show_result(arguments, dynagp.compare(records, prior=arguments.prior))


def calibrated(arguments: Arguments, model: dynagp.Model[Any], **options: Any) -> Calibration:
    return dynagp.calibrate(
        model,
        _measured.experiments(arguments, model),
        **box(arguments, model),
        **options,
        noise=arguments.noise_kind,
        discrepancy=arguments.discrepancy,
        prior=_flags.by_input(arguments.prior, model._schema.labels) or None,
        progress=_flags.progress(arguments),
    )


def invert(arguments: Arguments) -> None:
    """Find the input whose outputs best match a target."""
    _measured.check_given(arguments)
    check_targets(sources(arguments), (arguments.plot, PICTURES))
    model = load_quantity(arguments)
    result = dynagp.invert(model, _measured.experiments(arguments, model), **box(arguments, model))
    show_result(arguments, result)


def show_result(arguments: Arguments, result: Result, more: str = "", **facts: Any) -> None:
    write_results(arguments, result)
    # Its warnings have gone to standard error already.
    show(arguments, Result.summary(result) + more, result.to_dict() | facts if arguments.json else {})


def given(arguments: Arguments, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def sources(arguments: Arguments) -> list[str | None]:
    """The files that a command with a measurement reads."""
    return [arguments.model, *_measured.files(arguments), *_inputs.files(arguments.bounds)]


def box(arguments: Arguments, model: dynagp.Model[Any]) -> dict[str, Any]:
    """The options that say which inputs are in question."""
    names = model._schema.labels
    return {
        "bounds": _inputs.bounds(arguments, model._schema.space),
        "fixed": _flags.by_input(arguments.fixed, names) or None,
        "random_state": arguments.random_state,
    }
