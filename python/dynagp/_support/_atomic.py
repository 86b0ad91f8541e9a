"""Write a file so that it is either whole or, after any failure, as it was before."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block has ended without an exception."""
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
    draft = target.with_name(f".{target.name[:48]}.{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("x+b") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            yield file
        # Opened anew, because some writers close the file that they are given.
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.filename == str(draft):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
