"""Parse the command line, run a command, and turn every failure into one message."""

from __future__ import annotations

import argparse
import errno
import logging
import os
import stat
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TextIO

from dynagp._core import VERSION
from dynagp._data._outcomes import NoRunError
from dynagp.cli import (
    _decide,
    _demo,
    _design,
    _emulate,
    _infer,
    _info,
    _next_runs,
    _predict,
    _run,
    _serve,
    _study,
)
from dynagp.cli._flags import Parser, respelled
from dynagp.cli._output import printable

# As a shell reports an end by SIGINT and by SIGPIPE: 128 plus the signal's number.
_INTERRUPTED, _PIPE_CLOSED = 130, 141

_EXAMPLES = """examples:
  dynagp demo
  dynagp run design.csv --template case --command "sh model.sh" -o results
  dynagp fit design.csv results/ -o model.dynagp --report check.html
  dynagp predict model.dynagp new.csv > predicted.csv
  dynagp calibrate model.dynagp measured.txt --report calibration.html
  dynagp optimize model.dynagp --minimize mean --subject-to "max < 80"
  dynagp serve model.dynagp

dynagp COMMAND --help describes each command."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and return the exit status.

    The status is 0 on success, 1 for a failure, 2 for wrong usage and 130 after Ctrl-C.
    """
    parser = _parser()
    try:
        arguments = parser.parse_args(argv)
        if "run" not in arguments:
            parser.print_help(sys.stderr)
            return 2
        with _messages_on_stderr(arguments.quiet):
            arguments.run(arguments)
        sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as stop:
        _tell(f"dynagp: interrupted{'; ' if stop.args else ''}{stop}")
        return _INTERRUPTED
    except Exception as error:
        if _is_closed_pipe(error):
            # The reader, such as `head`, has all that it wants. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _PIPE_CLOSED
        if os.environ.get("DYNAGP_TRACEBACK"):
            raise
        _tell(f"dynagp: error: {_explained(error)}")
        return 1
    return 0


def _parser() -> Parser:
    parser = Parser(
        prog="dynagp",
        description=(
            "Emulate a slow simulator from the files of its runs, check the emulator, and calibrate it."
        ),
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"dynagp {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (
        _demo,
        _design,
        _run,
        _emulate,
        _predict,
        _infer,
        _next_runs,
        _study,
        _decide,
        _serve,
        _info,
    ):
        module.register(commands)
    return parser


def _is_closed_pipe(error: Exception) -> bool:
    """Windows calls a write to one an invalid argument."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        with suppress(OSError):
            return error.filename is None and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return (
            f"there is not enough memory{f' ({error})' if error.args else ''}; use fewer runs, rows or "
            "columns"
        )
    if isinstance(
        error, ValueError | TypeError | OSError | ImportError | argparse.ArgumentError | NoRunError
    ):
        return respelled(str(error), getattr(error, "file", None))
    return f"unexpected {type(error).__name__}: {error}; to report it, run again with DYNAGP_TRACEBACK=1"


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


class _Notes(logging.Handler):
    """Shows each note once, although every file of a folder may give rise to it."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            _tell(respelled(message))


@contextmanager
def _messages_on_stderr(quiet: bool) -> Iterator[None]:
    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        notes.emit(logging.makeLogRecord({"msg": f"warning: {message}"}))

    log, notes = logging.getLogger("dynagp"), _Notes()
    level = log.level
    log.addHandler(notes)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(notes)
        log.setLevel(level)
