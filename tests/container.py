"""The outer layer of a model file, written from docs/model-files.md alone. It shares no code with dynagp."""

import hashlib
import itertools
import struct

MAGIC = b"\x89DYNAGP\n"


def read(path):
    """The version and the sections of a whole file."""
    data = path.read_bytes()
    magic, version, count = struct.unpack_from("<8sII", data)
    ends = list(itertools.accumulate(struct.unpack_from(f"<{count}Q", data, 16), initial=16 + 8 * count))
    assert (magic, data[ends[-1] :]) == (MAGIC, hashlib.sha256(data[: ends[-1]]).digest())
    return version, [data[start:end] for start, end in itertools.pairwise(ends)]


def write(path, version, sections):
    table = struct.pack(f"<II{len(sections)}Q", version, len(sections), *map(len, sections))
    data = b"".join([MAGIC, table, *sections])
    path.write_bytes(data + hashlib.sha256(data).digest())
