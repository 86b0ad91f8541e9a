"""The outer layer of a model file: a version, sections of bytes, and a checksum. See docs/model-files.md."""

from __future__ import annotations

import hashlib
import os
import struct
from collections.abc import Sequence
from pathlib import Path

from dynagp._support._atomic import PathLike, atomic_write
from dynagp._support._magic import MAGIC

VERSION = 1

_START = struct.Struct("<8sII")  # the magic bytes, the version, the count of sections
_DIGEST_SIZE = hashlib.sha256().digest_size
_MOST_SECTIONS = 4096


def write(path: PathLike, sections: Sequence[bytes]) -> None:
    lengths = struct.pack(f"<{len(sections)}Q", *map(len, sections))
    digest = hashlib.sha256()
    with atomic_write(path) as file:
        for part in (_START.pack(MAGIC, VERSION, len(sections)), lengths, *sections):
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def read(path: PathLike) -> list[bytes]:
    """The sections. No size is believed before it has been held against the size of the file."""
    with Path(path).open("rb") as file:
        size, start = os.fstat(file.fileno()).st_size, file.read(_START.size)
        if not MAGIC.startswith(start[: len(MAGIC)]):
            raise ValueError(f"{path} is not a dynagp model file; pass a file written by model.save")
        if len(start) < _START.size:
            raise _cut_off(path, size, _START.size)
        _, version, count = _START.unpack(start)
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than the {VERSION} that this dynagp reads; "
                "upgrade dynagp (if it is up to date, the file is damaged)"
            )
        if version == 0 or not 0 < count <= _MOST_SECTIONS:
            raise damaged(path, f"it declares version {version} and {count} sections")
        table = file.read(8 * count)
        if len(table) < 8 * count:
            raise _cut_off(path, size, len(start) + 8 * count)
        lengths = struct.unpack(f"<{count}Q", table)
        declared = len(start) + len(table) + sum(lengths) + _DIGEST_SIZE
        if size < declared:
            raise _cut_off(path, size, declared)
        if size > declared:
            raise damaged(path, f"it has {size:,} bytes but declares {declared:,}")
        digest, sections = hashlib.sha256(start + table), [file.read(length) for length in lengths]
        for section in sections:
            digest.update(section)
        if file.read() != digest.digest():
            raise damaged(path, "its checksum does not match")
    return sections


def damaged(path: PathLike, reason: object) -> ValueError:
    return ValueError(f"{path} is damaged: {reason}; restore it from a copy, or fit and save the model again")


def _cut_off(path: PathLike, size: int, needed: int) -> ValueError:
    return ValueError(
        f"{path} is cut off or damaged: it has {size:,} bytes of at least {needed:,}; "
        "copy it again, or fit and save the model again"
    )
