"""The run command."""

from __future__ import annotations

import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dynagp._support._text import counted, listing
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments
from dynagp.cli._output import show
from dynagp.exceptions import warn

if TYPE_CHECKING:
    from dynagp._data._records import Row


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        run,
        "DESIGN --command LINE -o FOLDER",
        'design.csv --template case --command "sh model.sh" -o runs',
        'design.csv --command "$PWD/model {{rate}} {{depth:.3f}} > out.txt" -o runs --timeout 600 --retry',
    )
    parser.add_argument("x", metavar="DESIGN", help="a table with one run in each row")
    parser.add_argument("--command", required=True, metavar="LINE", help="what the shell runs in each folder")
    parser.add_argument("--template", metavar="FOLDER", help="copied for each run, with {{name}} filled in")
    parser.add_argument(
        "--link",
        action="append",
        default=[],
        metavar="PATTERN",
        help="files of the template that runs only read, to be linked and not copied; may be repeated",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="where the runs are kept")
    parser.add_argument("-j", "--n-jobs", type=int, metavar="N", help="runs at once (default: every core)")
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="the time limit of one run")
    parser.add_argument("--retry", action="store_true", help="try failed runs again")
    parser.add_argument(
        "--changed",
        choices=("stop", "keep", "redo"),
        default="stop",
        help="what becomes of finished runs if the template, the command or their inputs have changed",
    )
    parser.add_argument("--rows", metavar="ROWS", help="rows of the design, from 1, such as 1-30,45")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _flags.add_format(parser)


def run(arguments: Arguments) -> None:
    """Run the simulator for each row of a design. Repeat the command to go on after an interruption."""
    from dynagp._data._records import LOG, folder_name
    from dynagp.running._batch import run_all
    from dynagp.running._one_run import Plan
    from dynagp.running._recipe import Recipe

    recipe, folder = Recipe(arguments.template, arguments.command, arguments.link), Path(arguments.output)
    plan = Plan(recipe, folder.resolve(), arguments.timeout, arguments.retry, arguments.changed)
    with resumable():
        rows = _rows(arguments, recipe.names)
        found = run_all(plan, rows, arguments.n_jobs, arguments.scheduler, _flags.progress(arguments))
    failed = {name: record.cause for name, record in found.items() if record.status == "failed"}
    earlier = sum(record.status == "done" and record.ended < plan.began for record in found.values())
    text = f"{len(found) - len(failed)} of {counted(len(found), 'run')} are done in {folder}"
    facts = {"folder": str(folder), "done": [name for name in found if name not in failed], "failed": failed}
    show(arguments, text + f", {earlier} of them from before" * bool(earlier), facts)
    if failed:
        first, cause = next(iter(failed.items()))
        message = (
            f"{counted(len(failed), 'run')} failed ({listing(failed)}); in run {first} {cause}. See "
            f"{folder / folder_name(first) / LOG}, and pass --retry to try again"
        )
        if len(failed) == len(found):
            raise ValueError(message)
        warn(message)


def _rows(arguments: Arguments, used: set[str]) -> dict[str, Row]:
    """Each run's values by its id. A column is whole numbers, numbers, or else text as it stands."""
    from dynagp.io._formats import load
    from dynagp.io.runs import _roles
    from dynagp.io.runs._outputs import finite_rows
    from dynagp.io.runs._pairing import chosen_rows

    table = _roles.without_position_header(load(_flags.source(arguments, arguments.x), "inputs"))
    (ids, skip), rows = _roles.id_columns(table), chosen_rows(table.file, arguments.rows, len(table))
    # A column with a name such as "label" is no input, unless the template asks for it.
    skip += _roles.remarks(table, [j for j, name in enumerate(table.names or ()) if name not in used])
    skip = [j for j in skip if not table.names or table.names[j] not in used - {"run"}]
    columns: dict[str, list[Any]] = {}
    for j in (j for j in range(table.width) if j not in skip):
        name = table.names[j] if table.names else f"x{len(columns)}"
        if name in columns or not name:
            raise table.refuse(f"each input needs a name of its own, but {table.label(j)} has none; name it")
        if _are_levels(cells := table.written(j)) or table.kind(j) != "number":
            columns[name] = [cells[row] for row in rows]
        elif table.frame[j].dtype.kind in "iu":
            columns[name] = table.frame[j].iloc[rows].tolist()
        else:
            columns[name] = finite_rows(table, [j], rows, "")[:, 0].tolist()
    names = [ids[row] if ids else str(row + 1) for row in rows]
    return {run_id: {name: cells[k] for name, cells in columns.items()} for k, run_id in enumerate(names)}


def _are_levels(cells: list[str]) -> bool:
    """Whether cells that pass for numbers would lose by being read so, as true, 007, or 1.1 beside 1.10."""
    texts = set(cells)
    if any(re.fullmatch(r"(?i)true|false|[-+]?0\d+", text) for text in texts):
        return "" not in texts
    decimals = [text for text in texts if re.fullmatch(r"\d+\.\d*[1-9]0*", text)]
    return len(decimals) == len(texts) > len(set(map(float, decimals)))


@contextmanager
def resumable() -> Iterator[None]:
    try:
        with _ending_as_for_ctrl_c():
            yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt("finished runs are kept, and the same command goes on") from None


@contextmanager
def _ending_as_for_ctrl_c() -> Iterator[None]:
    """A batch system ends a job by SIGTERM, and Windows by Ctrl-Break."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    number = getattr(signal, "SIGBREAK", signal.SIGTERM)
    earlier = signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(number, earlier)
