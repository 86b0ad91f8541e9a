"""What the commands print and write. Nothing here replaces an input, or leaves half a file."""

from __future__ import annotations

import csv
import io
import json
import logging
import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from dynagp._data._labels import Labels
from dynagp._data._records import is_runs_folder
from dynagp._support._atomic import atomic_write
from dynagp._support._extras import require
from dynagp._support._text import json_ready, listing
from dynagp.cli._flags import Arguments

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("dynagp.cli")

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
REPORTS = (".html", ".htm")
PICTURES = (".png", ".svg", ".pdf")
# Excel's limits.
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def show(arguments: Arguments, text: str, facts: dict[str, Any]) -> None:
    """Print the result, in words or as JSON."""
    if arguments.json:
        print(json.dumps(json_ready(facts), indent=2, allow_nan=False))
    elif text:
        print("\n".join(map(printable, text.split("\n"))))


def named_runs(ids: pd.Index) -> str:
    """Such as "run PK-008", or without ids "rows 3, 8"."""
    return f"{ids.name}{'s' * (len(ids) > 1)} {listing(ids)}"


def printable(text: str) -> str:
    """Text may come from a file, whose control characters must not reach a terminal or a sheet."""
    return "".join(c if c.isprintable() else " " for c in text)


def show_design(arguments: Arguments, table: pd.DataFrame) -> None:
    """Write runs that are to be made. On standard output, JSON takes the table's place."""
    if arguments.output or not arguments.json:
        write_table(arguments.output, [table])
    show(arguments, "", {str(name): table[name].tolist() for name in table})


def check_targets(inputs: Iterable[str | None], *targets: tuple[str | None, Sequence[str]]) -> None:
    """Fail before any work if a target, given with its suffixes, is an input or cannot be written."""
    from dynagp.io._file import File, members, split_part

    given = [name for name in inputs if name and not is_runs_folder(name)]
    read = [split_part(str(file))[0] for name in given for file in members(File(name))]
    seen: set[Path] = set()
    for name, suffixes in targets:
        if name is None:
            continue
        path = Path(name)
        if path.is_file() and any(source.exists() and path.samefile(source) for source in read):
            raise ValueError(f"{name} is also an input, and is not overwritten; choose another name")
        if any(Path(folder).is_dir() and path.resolve().parent == Path(folder).resolve() for folder in given):
            raise ValueError(
                f"{name} is in a folder of inputs, where it would pass for a run; write it elsewhere"
            )
        if path.resolve() in seen:
            raise ValueError(f"two results would be written to {name}; give each its own name")
        if suffixes and path.suffix and path.suffix.lower() not in suffixes:
            raise ValueError(f"cannot write {name}; end its name in one of {listing(suffixes)}")
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {name}: there is no folder {path.parent}; create it first")
        if path.is_dir() and path.suffix != ".zarr":
            raise ValueError(f"{name} is a folder; give the name of a file")
        seen.add(path.resolve())


def write_table(path: str | None, parts: Iterable[pd.DataFrame]) -> None:
    """Write the parts of one table in the format of the suffix; with no path, as CSV on standard output."""
    if path is None:
        # Redirected, it is a file like any other, whatever the code page of the console.
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        _delimited(sys.stdout, parts, ",")
        return
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _sheet(file, parts, path)
        elif suffix == ".parquet":
            import pandas as pd

            require("pyarrow", path)
            pd.concat(list(parts)).to_parquet(file, index=False)
        else:
            with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
                _delimited(text, parts, "\t" if suffix in (".tsv", ".txt") else ",")
    log.info("wrote %s", path)


def as_csv(table: pd.DataFrame) -> str:
    with io.StringIO() as text:
        _delimited(text, [table], ",")
        return text.getvalue()


def _delimited(stream: IO[str], parts: Iterable[pd.DataFrame], delimiter: str) -> None:
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for index, part in enumerate(parts):
        if index == 0:
            # Unquoted, such a name would make the header a comment.
            remark = str(part.columns[0]).startswith(("#", "%", "!", "//"))
            (csv.writer(stream, writer.dialect, quoting=csv.QUOTE_ALL) if remark else writer).writerow(
                map(_guarded, part.columns)
            )
        texts = [j for j, dtype in enumerate(part.dtypes) if dtype.kind not in "fiu"]
        for row in part.to_numpy(object).tolist():
            for j in texts:
                row[j] = _guarded(row[j])
            writer.writerow(row)


def _guarded(text: str) -> str:
    """A spreadsheet runs a cell that starts with one of =+-@, unless an apostrophe comes first."""
    if not text.lstrip().startswith(("=", "+", "-", "@")):
        return text
    try:
        return text if math.isfinite(float(text)) else f"'{text}"
    except ValueError:
        return f"'{text}"


def _sheet(file: IO[bytes], parts: Iterable[pd.DataFrame], path: str) -> None:
    import pandas as pd

    openpyxl, table = require("openpyxl", path), pd.concat(list(parts))
    if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise ValueError(f"a table of shape {table.shape} does not fit in a sheet; write .csv or .parquet")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("dynagp")

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, printable(value))
        text.data_type = "s"  # else "=1+1" becomes a formula
        return text

    # openpyxl's streams complain again when they are collected after a failure, so they end here.
    packed = io.BytesIO()
    try:
        for row in [list(table.columns), *table.to_numpy(object).tolist()]:
            sheet.append(list(map(cell, row)))
        sheet.close()
    except OSError:
        for stream in (sheet._rows, sheet._writer):
            with suppress(Exception):
                stream.close()
        raise
    book.save(packed)
    file.write(packed.getbuffer())


def write_netcdf(path: str, labels: Labels, arrays: dict[str, Any], x: pd.DataFrame | None) -> None:
    """Arrays with the outputs' coordinates and units: (M, ...) for M inputs `x`, or else like one run."""
    from dynagp.io.grids import _cf

    run_dim = None if x is None else str(x.index.name or "run")
    packed = _cf.netcdf(_cf.layout(labels, arrays, run_dim, x), arrays, path)
    with atomic_write(path) as file:
        file.write(packed)
    log.info("wrote %s", path)


def write_picture(path: str, axes: Any) -> None:
    from matplotlib import pyplot

    figure = np.ravel(axes)[0].figure
    try:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=150)
    finally:
        pyplot.close(figure)
    log.info("wrote %s", path)


def write_results(arguments: Arguments, result: Any) -> None:
    """The report and the picture of a result, if the flags ask for them."""
    report, picture = vars(arguments).get("report"), vars(arguments).get("plot")
    if report or picture:
        use_no_display()
    if report:
        from dynagp.report._write import write_report

        write_report(result, report)
        log.info("wrote %s", report)
    if picture:
        write_picture(picture, result.plot())


def use_no_display() -> None:
    import matplotlib

    if "matplotlib.pyplot" not in sys.modules:
        matplotlib.use("Agg")
