"""One run, from its lock to its record. It is made here, or on a worker of a cluster."""

from __future__ import annotations

import os
import shutil
import stat
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from dynagp._data import _records
from dynagp._data._records import LEDGER, LOG, Record, Row, folder_name
from dynagp._support._atomic import patiently
from dynagp.running._processes import Interrupted, Processes, Stopped
from dynagp.running._recipe import Recipe

# By the token of their batch, so that a worker can be told to stop them.
PROCESSES: defaultdict[str, Processes] = defaultdict(Processes)
# Seconds between tries at a lock. A call that blocks on it could not be told to stop.
_POLL = 0.1
# A log may be huge, and a message quotes only a line from its end.
_TAIL_BYTES, _LONGEST_QUOTE = 4096, 200


@dataclass(frozen=True)
class Plan:
    """What all runs of a batch share."""

    recipe: Recipe
    folder: Path
    timeout: float | None = None
    retry: bool = False
    changed: str = "stop"  # or "keep" or "redo": what becomes of a run whose inputs or recipe differ now
    slack: Mapping[str, float] | None = None  # as in `Recipe.check_values`
    began: float = field(default_factory=time.time)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def is_current(self, record: Record | None, row: Row) -> bool:
        """Whether a run needs no more work."""
        if record is None or record.status == "started" or row not in (record.design, record.inputs):
            return False
        if record.status == "failed":
            # A failure in this batch's time is another command's try.
            return record.recipe == self.recipe.checksum and not (self.retry and record.ended < self.began)
        is_there = any((self.folder / folder_name(record.id) / name).exists() for name in record.wrote)
        return is_there and (record.recipe == self.recipe.checksum or self.changed == "keep")

    def conflicts(self, record: Record | None, row: Row) -> bool:
        """Whether a finished run would be replaced without the user's leave."""
        if record is None or record.status != "done" or self.changed == "redo":
            return False
        is_other = row not in (record.design, record.inputs)
        return is_other or (record.recipe != self.recipe.checksum and self.changed != "keep")


def make(plan: Plan, run_id: str, row: Row, wait: bool) -> Record | None:
    """The run's record. None if another command is making it, unless we `wait` for that."""
    processes, folder = PROCESSES[plan.token], plan.folder / folder_name(run_id)
    if not (plan.folder / LEDGER).is_dir():
        raise FileNotFoundError(f"a worker cannot see {plan.folder}; put it on a file system that all share")
    with _locked(plan.folder / LEDGER / f"{folder.name}.lock", processes if wait else None) as is_ours:
        if not is_ours:
            return None
        earlier = _records.load(plan.folder, run_id)
        if plan.is_current(earlier, row):
            return earlier
        if plan.conflicts(earlier, row):
            raise ValueError(
                f"another command made {folder} with other inputs or files; choose another folder"
            )
        if folder.exists() and earlier is not None and earlier.status == "done":
            folder.rename(plan.folder / LEDGER / f"replaced-{folder.name}-{plan.token[:8]}")
        read = plan.recipe.as_read(row)
        asked = {name: value for name, value in row.items() if value != read[name]}
        record = Record(run_id, read, plan.recipe.checksum, asked=asked)
        record.save(plan.folder)
        if folder.exists():
            patiently(partial(_remove, folder))
        plan.recipe.write(folder, run_id, read)
        given = _files(folder)
        try:
            cause = processes.run(*plan.recipe.shell_line(run_id, read), folder / LOG, plan.timeout)
        except Interrupted as interruption:
            # Its record still says "started", so the next command makes it afresh.
            return replace(record, status="failed", cause=str(interruption))
        wrote = sorted(
            name for name, state in _files(folder).items() if state[0] and given.get(name) != state
        )
        if cause and (line := _last_line(folder / LOG)):
            cause += f", after printing {line!r}"
        if not cause and not wrote:
            cause = "it wrote nothing; if it prints its result, end the command with > out.txt"
        record = replace(
            record, status="failed" if cause else "done", cause=cause, wrote=wrote, ended=time.time()
        )
        record.save(plan.folder)
        return record


def stop(token: str) -> None:
    PROCESSES[token].stop()


def _last_line(log: Path) -> str:
    """Empty if there is none, or if the run removed its log."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _TAIL_BYTES))
        lines = file.read(_TAIL_BYTES).decode(errors="replace").strip().splitlines()
        return lines[-1].strip()[:_LONGEST_QUOTE] if lines else ""
    return ""


def _files(folder: Path) -> dict[str, tuple[int, int]]:
    """The size and the time of each file but the log."""
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    states = {path.relative_to(folder).as_posix(): path.lstat() for path in paths}
    return {name: (state.st_size, state.st_mtime_ns) for name, state in states.items() if name != LOG}


@contextmanager
def _locked(path: Path, waiting: Processes | None) -> Iterator[bool]:
    """The system lifts the lock when its holder dies, so none goes stale."""
    lock = FileLock(path, timeout=0, fallback_to_soft=False)
    while True:
        try:
            lock.acquire()
        except Timeout:
            if waiting is None:
                yield False
                return
            if waiting.stopping.wait(_POLL):
                raise Stopped from None
            continue
        except (OSError, NotImplementedError):
            # Some shared file systems have no locks, and each has its own number for that. One command at a
            # time is still safe there.
            pass
        break
    try:
        yield True
    finally:
        lock.release()


def _remove(folder: Path) -> None:
    """Windows removes no file that is read-only. Links share their mode, and so are left as they are."""
    for path in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        if not path.is_symlink() and not path.stat().st_mode & stat.S_IWUSR and path.stat().st_nlink == 1:
            path.chmod(stat.S_IRUSR | stat.S_IWUSR)
    shutil.rmtree(folder)
