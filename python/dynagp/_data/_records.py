"""What a folder of runs remembers: one small file for each run, kept apart from the run's own files."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias
from urllib.parse import quote

from dynagp._support._atomic import atomic_write, patiently

# The hidden folder of records and locks, and the log in each run's folder.
LEDGER, LOG = ".records", "dynagp.log"
_VERSION = 1

Row: TypeAlias = dict[str, float | int | str]


@dataclass(frozen=True)
class Record:
    id: str
    inputs: Row
    recipe: str  # a checksum of the template and the command
    status: Literal["started", "done", "failed"] = "started"
    cause: str = ""  # of a failure
    wrote: list[str] = field(default_factory=list)
    ended: float = 0.0  # seconds since 1970
    asked: Row = field(default_factory=dict)  # the design's values, where a format rounded them

    @property
    def design(self) -> Row:
        """The run as it was asked for. `inputs` is what the simulator read."""
        return self.inputs | self.asked

    def save(self, folder: Path) -> None:
        with atomic_write(_path(folder, self.id)) as file:
            file.write(json.dumps({"version": _VERSION} | asdict(self)).encode())


def is_runs_folder(path: str | Path) -> bool:
    return (Path(path) / LEDGER).is_dir()


def folder_name(run_id: str) -> str:
    """A name that stays within its folder, is not hidden, and is no flag to a command."""
    name = quote(run_id, safe="")
    return f"%{ord(name[0]):02X}{name[1:]}" if name[0] in ".-~" else name


def load(folder: Path, run_id: str) -> Record | None:
    path = _path(folder, run_id)
    return _parsed(path) if path.exists() else None


def load_all(folder: Path) -> list[Record]:
    return [_parsed(path) for path in (folder / LEDGER).glob("*.json")]


def _path(folder: Path, run_id: str) -> Path:
    return folder / LEDGER / f"{folder_name(run_id)}.json"


def _parsed(path: Path) -> Record:
    try:
        parts = json.loads(patiently(path.read_bytes))
        if parts.pop("version") == _VERSION:
            return Record(**parts)
    except (ValueError, TypeError, KeyError, AttributeError):
        pass
    raise ValueError(f"{path} is damaged, or from a later dynagp; upgrade, or remove it and its run's folder")
