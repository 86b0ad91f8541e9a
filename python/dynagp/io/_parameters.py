"""A design from one file of parameters for each run: JSON, YAML, TOML, a namelist, or names and values."""

from __future__ import annotations

import json
import re
import tomllib
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dynagp._support._extras import require
from dynagp._support._text import listing
from dynagp.io._arrays import from_frame, leaves
from dynagp.io._cells import decimal_mark, is_id_name, is_value, number, tidy
from dynagp.io._dialect import COMMENT
from dynagp.io._file import File, ReadError, log, refuse
from dynagp.io._table import Table
from dynagp.io._text import as_utf8

# A larger file holds outputs, not one run's inputs.
_MOST_BYTES = 16 << 20
_NAME = r"[^\W\d][^\s=:,;]*"
_NAME_FIRST = re.compile(rf"\{{?\s*({_NAME}(?: {_NAME})*?)\s*(?:[=:;,]|\s(?=\s*\S+$))\s*(.*?)[\s;,}}]*")
_VALUE_FIRST = re.compile(rf"([-+.\d]\S*)\s+({_NAME}).*")


def design(source: File, files: list[File]) -> Table:
    """A row for each file. Unless the user chooses, the inputs are the values that vary."""
    rows = [_flat(_parsed(file)) for file in files]
    for file, row in zip(files, rows, strict=True):
        if not row:
            raise refuse(file, "no names with values were found; write a line such as 'depth = 2.5' for each")
    frame = pd.DataFrame(rows)
    ends = [name.rpartition(".")[2] for name in frame.columns]
    count = Counter(ends)
    frame.columns = pd.Index([e if count[e] == 1 else name for e, name in zip(ends, frame, strict=True)])
    if source.columns is None:
        distinct = frame.nunique(dropna=False)
        # Words that no two runs share are names and paths.
        is_word = frame.dtypes.map(lambda dtype: dtype.kind not in "fiub") & (distinct == len(frame))
        is_idle = (distinct == 1) | is_word | frame.columns.map(is_id_name).to_numpy(bool)
        if is_idle.all():
            raise refuse(source, "no input differs between these files; check the pattern")
        if is_idle.any():
            log.info(
                "%s: not inputs, as they are fixed or names: %s", source, listing(frame.columns[is_idle])
            )
        frame = frame.loc[:, ~is_idle]
    table = from_frame(replace(source, id_column=False), frame)
    for column in range(table.width) if source.columns is None else table.select(source.columns):
        if (lacks := table.frame[column].isna()).any():
            cause = f"it gives no value for {frame.columns[column]!r}, which other runs have"
            raise refuse(files[lacks.argmax()], f"{cause}; add it, or choose the inputs with `columns=NAMES`")
    return replace(table, ids=_ids([Path(str(file)) for file in files]))


def _ids(paths: list[Path]) -> list[str]:
    """The part of their paths in which the files differ."""
    for depth in range(1, min(len(path.parts) for path in paths) + 1):
        names = [path.stem if depth == 1 else path.parts[-depth] for path in paths]
        if len(set(names)) == len(paths):
            return names
    return list(map(str, paths))


def _parsed(file: File) -> Any:
    path = Path(str(file))
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise refuse(file, "it is too large for the parameters of one run; give the design as one table")
        text = as_utf8(file, path.read_bytes()).decode()
        if re.match(r'\s*\{\s*"', text):
            return json.loads(text)
        if re.search(r"(?m)^\s*[&$][A-Za-z]\w*(\s|$)", text) and path.suffix.lower() not in (".yml", ".yaml"):
            return require("f90nml", file).reads(text).todict()
        if path.suffix.lower() in (".yml", ".yaml"):
            return _yaml(file, text)
        return tomllib.loads(text) if path.suffix.lower() == ".toml" else _lines(file, text)
    except OSError as error:
        raise refuse(file, f"it cannot be read ({error.strerror}); check the path") from None
    except (ReadError, ImportError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise refuse(file, f"it is damaged ({' '.join(str(error).split())[:200]}); mend it") from error


def _yaml(file: File, text: str) -> Any:
    yaml = require("yaml", file)
    # References within references can stand for more values than memory holds.
    if sum(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)) > 20:
        raise refuse(file, "it has more than 20 references to anchors; write their values out")
    return yaml.safe_load(text)


def _lines(file: File, text: str) -> dict[str, Any]:
    """A name and a value on each line, in either order; or a line of names above a line of values."""
    lines = [re.sub(r"\s+[#!].*", "", tidy(line)) for line in text.split("\n") if not re.match(COMMENT, line)]
    lines = [line for line in lines if line]
    # Dakota says how many variables follow, and then goes on to other things.
    if lines and (head := re.fullmatch(r"(\d+) variables|\{ *DAKOTA_VARS *= *(\d+) *\}", lines[0])):
        lines = lines[1 : 1 + int(head[1] or head[2])]
        if head[1]:
            return {line.split()[-1]: line.rsplit(maxsplit=1)[0] for line in lines}
    if len(lines) == 2:
        mark = next((mark for mark in ";\t," if mark in lines[0]), None)
        names, cells = ([cell.strip() for cell in line.split(mark)] for line in lines)
        if len(names) == len(cells) and is_value(cells[0]) and all(re.fullmatch(_NAME, n) for n in names):
            return dict(zip(names, cells, strict=True))
    found: dict[str, Any] = {}
    section = ""
    for line in lines:
        if re.fullmatch(r"\[.+\]", line):
            section = f"{line[1:-1]}."
        elif pair := _NAME_FIRST.fullmatch(line) or _VALUE_FIRST.fullmatch(line):
            name, value = pair.groups() if pair.re is _NAME_FIRST else pair.groups()[::-1]
            if found.setdefault(section + name, value.strip("'\"")) != value.strip("'\""):
                raise refuse(file, f"it gives {name!r} twice, with different values; remove one")
    mark = file.decimal or decimal_mark(found.values())
    if mark is None and (odd := [text for text in found.values() if re.fullmatch(r"-?\d+,\d+", text)]):
        raise refuse(
            file, f"the comma in {odd[0]!r} may be a decimal mark; pass `decimal=','` or `decimal='.'`"
        )
    return {name: text if (v := number(text, mark or ".")) is None else v for name, text in found.items()}


def _flat(parsed: Any) -> dict[str, Any]:
    """Numbers and words by name. The items of a list are numbered from 1."""
    found: dict[str, Any] = {}
    for name, value in (leaves(parsed) if isinstance(parsed, dict) else {}).items():
        if isinstance(value, list):
            found |= _flat({f"{name}_{k}": item for k, item in enumerate(value, 1)})
        elif isinstance(value, str):
            # YAML takes 1e-3 for a word.
            as_number = number(tidy(value), "," if decimal_mark([value]) == "," else ".")
            found[name] = value if as_number is None else as_number
        elif isinstance(value, int | float):
            found[name] = float(value)
    return found
