"""The flags that several commands share, and their translation to and from Python's options."""

from __future__ import annotations

import argparse
import re
import shlex
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from dynagp._support._text import listing

if TYPE_CHECKING:
    from dynagp.io import File

    Commands: TypeAlias = argparse._SubParsersAction["Parser"]

Arguments: TypeAlias = argparse.Namespace


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        # So that -1e-3 and -5:5:11 are values, not flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def command(commands: Commands, run: Callable[[Arguments], None], usage: str, *examples: str) -> Parser:
    """A command named after `run` and described by its docstring, with the flags that all have."""
    about = " ".join((run.__doc__ or "").split("\n    "))
    parser = commands.add_parser(
        run.__name__,
        usage=f"dynagp {run.__name__} {usage}{' ' if usage else ''}[options]",
        prog=f"dynagp {run.__name__}",
        help=about.partition(".")[0],
        description=about,
        epilog="examples:" + "".join(f"\n  dynagp {run.__name__} {line}".rstrip() for line in examples),
    )
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument(
        "-q", "--quiet", action="store_true", help="show only warnings and errors on standard error"
    )
    return parser


def add_threads_and_seed(parser: Parser, *, seed: bool = True, threads: bool = True) -> None:
    if threads:
        parser.add_argument("--n-jobs", type=int, metavar="N", help="threads (default: every core)")
    if seed:
        parser.add_argument(
            "--random-state", "--seed", type=count(0), default=0, metavar="N", help="the seed (default: 0)"
        )


def progress(arguments: Arguments) -> bool | None:
    return False if arguments.quiet else None


def count(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def _yes_or_no(text: str) -> bool:
    if text.lower() not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"say yes or no, not {text!r}")
    return text.lower() == "yes"


def _column(text: str) -> str | bool:
    return False if text == "none" else text


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


# The options of `dynagp.io.File` that may apply to either file: each one's type, placeholder and help.
_FORMAT: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "id_column": (_column, "NAME", "the column that names the runs, or none"),
    "header": (_yes_or_no, "yes|no", "whether the first row holds names or times"),
    "skip_rows": (count(0), "N", "lines to pass over at the top"),
    "delimiter": (_delimiter, "CHAR", "such as ';', tab or space"),
    "decimal": (str, "CHAR", "the decimal mark: . or ,"),
    "encoding": (str, "NAME", "such as cp1250"),
    "date_format": (str, "FORMAT", "such as %%d/%%m/%%Y"),
    "na_values": (lambda text: text.split(","), "TEXT", "what marks a gap, such as -999"),
}


def add_format(parser: Parser, *, two_files: bool = False) -> None:
    group = parser.add_argument_group(
        "settling a file that is ambiguous",
        "Each applies to both X and Y. For one alone, write --x-header, --y-decimal and so on."
        if two_files
        else None,
    )
    for name, (kind, placeholder, about) in _FORMAT.items():
        flag = name.replace("_", "-")
        group.add_argument(f"--{flag}", type=kind, metavar=placeholder, help=about)
        for side in "xy" if two_files else "":
            group.add_argument(f"--{side}-{flag}", type=kind, help=argparse.SUPPRESS)


def add_series(group: argparse._ActionsContainer) -> None:
    """The flags of a file of values over time."""
    group.add_argument("--time-column", type=_column, metavar="NAME", help="the column of times, or none")
    group.add_argument(
        "--factor", type=float, default=1.0, metavar="F", help="multiply the values, to change units"
    )
    group.add_argument("--time-factor", type=float, default=1.0, metavar="F", help="multiply the times")


def source(arguments: Arguments, path: str | Sequence[str], side: str = "", **options: Any) -> File:
    """The file at `path`, read as the flags say. `side` is "x" or "y" in a command that reads both."""
    from dynagp.cli._sides import SIDES

    given = vars(arguments)
    for name in _FORMAT:
        for flag in (name, f"{side}_{name}"):
            if given.get(flag) is not None:
                options[name] = given[flag]
    if side != "x":
        options |= {name: given[name] for name in ("time_column", "factor", "time_factor") if name in given}
    return SIDES[side](path, **options)


# What the library's advice comes to on the command line.
_PHRASES = {
    "its own mesh, use MeshEmulator": "its own mesh, pass --model MeshEmulator",
    "discrepancy=True": "--discrepancy",
    "with noise='correlated'": "with --noise-kind correlated",
    "with discrepancy_sd": "with --discrepancy-sd",
    "pass missing='drop' to the model": "pass --missing drop",
    "pass time= if": "add a column of times if",
    "check its units, or leave": "check its units (--time-factor converts them), or leave",
    "check its units and times": "check its units and times (--factor and --time-factor convert them)",
    "known; raise n_samples": "known; ask for fewer with -n",
    "; raise n_samples for more": "; dynagp.sensitivity in Python can take more",
    "raise n_samples, or use dynagp.risk": "use dynagp risk",
    "pass it in subject_to": "pass it as --subject-to",
    "listed in report_.candidates": "listed by --json",
    "failure_probability() says": "dynagp predict warns",
}


def in_shell_terms(text: str) -> str:
    for python, shell in _PHRASES.items():
        text = text.replace(python, shell)
    return text


def respelled(message: str, file: object = None) -> str:
    """A message with each `option=value` as the flag that sets it for this file."""
    side = getattr(file, "side", "")

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if name == "columns" and side:
            name = "inputs" if side == "x" else "outputs"
        elif name in _FORMAT and side:
            name = f"{side}_{name}"
        words = {"True": "yes", "False": "none" if name.endswith("column") else "no"}
        value = words.get(value) or shlex.quote(value[1:-1] if value[:1] in "'\"" else value)
        return f"--{name.replace('_', '-')} {value}"

    message = re.sub(r"`(\w+)=([^`]+)`", flag, message)
    message = in_shell_terms(message)
    return re.sub(
        r"(?<![\w/'.-])(?<!, )(noise_sd|max_steps|n_effective|n_jobs|n_splits|test_size)(?![\w/']|\.\w)",
        lambda match: f"--{match[1].replace('_', '-')}",
        message,
    )


def assignment(text: str) -> tuple[str, str]:
    """NAME=VALUE. The name may hold an equals sign itself."""
    name, _, value = text.rpartition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def named_value(text: str) -> tuple[str, float | str]:
    """A number, or the word of a category."""
    name, value = assignment(text)
    try:
        return name, float(value)
    except ValueError:
        if value[0].isalpha():
            return name, value
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, such as depth=2.5") from None


def spelled(name: str, names: Sequence[str]) -> str | None:
    """The one of `names` that `name` means, as it would among the columns of a file."""
    from dynagp.io._cells import matching

    found = matching(name, names)
    return names[found[0]] if len(found) == 1 else None


def by_input(
    pairs: Sequence[tuple[str, Any]] | None, names: Sequence[str], owner: str = "the model"
) -> dict[str, Any]:
    """Values by the model's own spelling of each input's name."""
    values = {}
    for name, value in pairs or ():
        if (known := spelled(name, names)) is None:
            raise ValueError(f"{owner} has no input {name!r}; it has {listing(names, 30)}")
        values[known] = value
    return values
