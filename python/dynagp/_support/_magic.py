"""The bytes that begin a model file, by which readers tell one from data."""

MAGIC = b"\x89DYNAGP\n"
