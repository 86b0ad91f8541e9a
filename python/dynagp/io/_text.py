"""Text tables: decode the bytes, let pandas parse the body, and account for every line."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dynagp._arrays import CHUNK, Indices
from dynagp.exceptions import warn
from dynagp.io._cells import is_missing, is_value
from dynagp.io._dialect import COMMENT, Dialect, sniff, split
from dynagp.io._file import MOST_LINE_BYTES, File, ReadError, check_size, log, refuse
from dynagp.io._table import Table

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_HEAD_LINES, _HEAD_BYTES = 200, 1 << 18
# Before 3.1, pandas rounds the last digits of a number unless it is asked not to.
_EXACT: dict[str, Any] = (
    {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
)


def parse(file: File, raw: bytes, path: Path | None = None) -> Table:
    """The table in `raw`. `path` holds the same bytes, if they came straight from a file."""
    text = _as_utf8(file, raw)
    head, offsets = _head(file, text)
    dialect = sniff(file, head)
    start = offsets[dialect.first_line]
    data = _without_footer(file, _without_comments(file, text, start), start, dialect)
    # Given a path, pandas can read on several threads. That needs a file that had nothing to mend.
    intact = data is text and (text is raw or len(text) == len(raw) - raw.count(b"\r\n"))
    intact = intact and not any(line.count(b'"') % 2 for line in text[:start].split(b"\n"))
    frame, lines = _body(file, data, start, dialect, path if intact and len(raw) > _HEAD_BYTES else None)
    names = dialect.names
    if names is not None and len(names) < dialect.width:
        names = [*names, ""] if frame[dialect.width - 1].isna().all() else ["", *names]
        counts_rows = frame[0].tolist() in (list(range(start, start + len(frame))) for start in (0, 1))
        if not names[0] and dialect.width == 2 and frame[0].dtype.kind in "fi" and not counts_rows:
            log.info("%s: %r is a title, and there is no header", file, names[1])
            names = None
        elif not names[0] and (frame[0].dtype.kind == "f" or not frame[0].is_unique):
            cause = f"the row has {dialect.width} values, but the header has {dialect.width - 1} names"
            raise refuse(file, f"{cause}; mend it, or pass `header=False`", dialect.first_line)
    return (
        Table(file, frame, names, lines, decimal=dialect.decimal).without_empty_columns().with_whole_dates()
    )


def _as_utf8(file: File, raw: bytes) -> bytes:
    """The text as UTF-8 with Unix line ends. A clean file is not copied."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), file.encoding)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    if encoding is not None or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8")
        except LookupError:
            raise refuse(
                file, f"there is no encoding {encoding!r}; try one such as `encoding='cp1252'`"
            ) from None
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            if encoding is not None or b"\0" in raw:
                cause = f"this is not {encoding or 'UTF-8'} text; if it is text, pass its `encoding=NAME`"
                raise refuse(file, cause, line) from None
            # The numbers are the same in every code page, so a wrong guess can only misspell a name.
            text = raw.decode("cp1252", "replace")
            warn(
                f"{file}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, pass "
                "`encoding=NAME`"
            )
        raw = text.replace("\ufeff", "").encode(errors="replace")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.removesuffix(b"\x1a")
    if (at := raw.find(b"\0")) >= 0:
        cause = "it holds zero bytes, so it is damaged or not text; if it is text, pass its `encoding=NAME`"
        raise refuse(file, cause, raw.count(b"\n", 0, at) + 1)
    return raw


def _head(file: File, data: bytes) -> tuple[list[tuple[int, str]], dict[int, int]]:
    """The first lines that are not blank, by number, and where each begins."""
    stream, head, offsets = io.BytesIO(data), [], {}
    number = count = size = 0
    while count < _HEAD_LINES and (size < _HEAD_BYTES or count < 4):
        at, line, number = stream.tell(), stream.readline(MOST_LINE_BYTES + 1), number + 1
        if not line:
            break
        if len(line) > MOST_LINE_BYTES:
            raise refuse(file, f"it is past the limit of {MOST_LINE_BYTES:,} bytes for a line", number)
        while line.count(b'"') % 2 and re.search(rb'(^|[,;\t])"[^"]*$', line) and len(line) < 1000:
            # A quoted name may run over several lines.
            if not (more := stream.readline(1000)):
                break
            line += more
        text = line.decode(errors="replace").rstrip("\n")
        if number > file.skip_rows and text.strip() and not re.fullmatch(r'"?sep=."?', text):
            head.append((number, text.replace("\n", " ")))
            offsets[number] = at
            if not re.match(COMMENT, text):
                count, size = count + 1, size + len(line)
        number += text.count("\n")
    return head, offsets


def _without_comments(file: File, data: bytes, start: int) -> bytes:
    """Blank out the comments in the body, which keeps the line numbers."""
    if all(data.find(mark, start) < 0 for mark in (b"#", b"%", b"!", b"/", b"`")):
        return data
    body, count = re.subn(rf"\n{COMMENT}[^\n]*".encode(), b"\n", data[start:])
    if count:
        log.info("%s: comments among the rows are passed over (%d)", file, count)
    body, trailing = (
        re.subn(rb'[ \t][#!] [^\n",;\t]*(?=\n|$)', b"", body) if b"# " in body or b"! " in body else (body, 0)
    )
    return data[:start] + body if count or trailing else data


def _without_footer(file: File, data: bytes, start: int, dialect: Dialect) -> bytes:
    """Drop closing lines of prose. A short row of numbers stays, to be reported as cut off."""
    end = len(data)
    while dialect.width > 1 and (cut := data.rfind(b"\n", start, end)) >= 0:
        cells = [cell for cell in split(data[cut + 1 : end].decode(), dialect.delimiter) if cell]
        prose = " ".join(cells)
        words = sum(not is_value(cell) and not is_missing(cell) for cell in cells)
        if cells and not (
            re.match(r"\D+ ", prose) and 2 * words > len(cells) and len(cells) != dialect.width
        ):
            break
        if cells:
            log.info("%s: passed over the closing line %r", file, prose[:60])
        end = cut
    return data if end >= len(data) - 1 else data[:end]


def _body(
    file: File, data: bytes, start: int, dialect: Dialect, path: Path | None
) -> tuple[pd.DataFrame, Indices]:
    """The rows from byte `start` on, and the line of each."""
    octets = np.frombuffer(data, np.uint8)
    breaks = (np.count_nonzero(octets[at : at + CHUNK] == ord("\n")) for at in range(start, len(data), CHUNK))
    count = int(sum(breaks)) + (not data.endswith(b"\n"))
    check_size(file, (count, dialect.width))
    stream = io.BytesIO(data)
    stream.seek(start)
    first = data[start : end if (end := data.find(b"\n", start)) >= 0 else None].decode()
    if len(split(first, dialect.delimiter)) > dialect.width:
        raise _ragged(file, data[start:], dialect)
    try:
        with warnings.catch_warnings():
            # A column that mixes numbers and text is sorted out cell by cell, later.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame: pd.DataFrame = pd.read_csv(
                path.absolute() if path else stream,
                skiprows=dialect.first_line - 1 if path else 0,
                compression=None,
                sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
                decimal=dialect.decimal or ".",
                names=range(dialect.width),
                header=None,
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=["", "NA", "NaN", "nan", *file.na_values],
                **_EXACT,
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning):
        raise _ragged(file, data[start:], dialect) from None
    # pandas pads a short row, so every row that ends in a gap is looked at again.
    doubtful = np.flatnonzero(frame[dialect.width - 1].isna())
    if len(frame) == count and not len(doubtful):
        return frame, dialect.first_line + np.arange(count)
    records, lines = _records(data[start:], len(frame) != count, dialect)
    if len(records) != len(frame):
        raise _ragged(file, data[start:], dialect)
    blank = np.zeros(len(frame), bool)
    for row in doubtful:
        cells = split(records[row], dialect.delimiter)
        if len(cells) < dialect.width and any(cells):
            raise _ragged(file, data[start:], dialect)
        # In a single column, an empty line between values may be a gap; the count of rows will tell.
        blank[row] = not any(cells)
    return frame[~blank].reset_index(drop=True), lines[~blank]


def _records(body: bytes, quoted_breaks: bool, dialect: Dialect) -> tuple[list[str], Indices]:
    """The text of each row, and the line on which it starts."""
    lines = body.decode().removesuffix("\n").split("\n")
    if not quoted_breaks:
        return lines, dialect.first_line + np.arange(len(lines))
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
    try:
        ends = [reader.line_num for _ in reader]
    except csv.Error:
        return _records(body, False, dialect)
    starts = [0, *ends[:-1]]
    records = [" ".join(lines[start:end]) for start, end in zip(starts, ends, strict=True)]
    return records, dialect.first_line + np.array(starts, np.intp)


def _ragged(file: File, body: bytes, dialect: Dialect) -> ReadError:
    for record, line in zip(*_records(body, b'"' in body, dialect), strict=True):
        cells = split(record, dialect.delimiter)
        if record.count('"') % 2:
            return refuse(file, "a quotation mark is not closed; close or remove it", line)
        if len(cells) != dialect.width and any(cells):
            return refuse(
                file,
                f"it has {len(cells)} values where other rows have {dialect.width}; mend or remove the line, "
                "or if the table is split wrongly, pass `delimiter=CHAR` or `skip_rows=N`",
                line,
            )
    return refuse(file, "its rows cannot be told apart; check its quotation marks, or pass `delimiter=CHAR`")
