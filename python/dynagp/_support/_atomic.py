"""Write a file so that it is either whole or, after any failure, as it was before."""

from __future__ import annotations

import os
import platform
import re
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeVar

PathLike: TypeAlias = str | os.PathLike[str]
Outcome = TypeVar("Outcome")

# A draft's name says which process on which machine writes it.
_DRAFT = re.compile(r"\..*\.dynagp-([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{12}\.tmp", re.DOTALL)
# A draft that nothing has written to for so long is dead, wherever its writer ran.
_ABANDONED_SECONDS = 24 * 3600
# Seconds between tries at a file that is in use.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block has ended without an exception."""
    try:
        with _opened(path) as file:
            yield file
    except OSError as error:
        # A full disk names no file, and a draft's name would mean nothing to the user.
        if error.errno is None or not str(error.filename or ".tmp").endswith(".tmp"):
            raise
        is_held = sys.platform == "win32" and isinstance(error, PermissionError) and Path(path).is_file()
        way_out = "; close any program or memory map that has it open, or choose another name" * is_held
        raise type(error)(error.errno, f"{error.strerror}{way_out}", os.fspath(path)) from None


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout stands for. Opening it anew would empty it."""
    for _ in range(8):  # links to follow
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def _opened(path: PathLike) -> Iterator[BinaryIO]:
    if (descriptor := _descriptor(Path(path))) is not None:
        with os.fdopen(os.dup(descriptor), "wb") as given:
            yield given
        return
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or a device has no contents to keep, and must not be replaced.
        with Path(path).open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}; create it first")
    _remove_dead_drafts(target.parent)
    # 48 characters of up to 4 bytes each keep the draft within the usual 255 bytes of a name.
    draft = target.with_name(
        f".{target.name[:48]}.dynagp-{_machine()}-{os.getpid()}-{os.urandom(6).hex()}.tmp"
    )
    try:
        with draft.open("x+b") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            yield file
        # Opened anew, because some writers close the file that they are given.
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        patiently(partial(draft.replace, target))
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def patiently(action: Callable[[], Outcome]) -> Outcome:
    """Windows refuses to move a file while a reader or a virus scanner has it open, which is mostly brief."""
    for pause in _PAUSES * (sys.platform == "win32"):
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _machine() -> str:
    """The same for processes that can see each other. Containers may share a host's name, but not this."""
    space = ""
    with suppress(OSError):
        space = str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(f'{platform.node()} {space}'.encode()):08x}"


def _remove_dead_drafts(folder: Path) -> None:
    """A writer that is killed cannot remove its draft, so the next one in that folder does."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".tmp") and (writer := _DRAFT.fullmatch(entry.name)):
                with suppress(OSError):
                    is_old = time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS
                    if is_old or (writer[1] == _machine() and _has_ended(int(writer[2]))):
                        Path(entry).unlink()


def _has_ended(process: int) -> bool:
    import psutil

    return not psutil.pid_exists(process)
