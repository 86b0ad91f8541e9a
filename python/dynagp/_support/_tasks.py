"""What all work on Dask shares: a client, one copy of large values, and a bounded queue of tasks."""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from dynagp._support._extras import require

Key = TypeVar("Key")

# Tasks in flight for each thread of the cluster: enough that none waits for the client.
_AHEAD = 4
# Seconds between counts of the workers.
_RECOUNT = 0.5


class Parcel:
    """A value that Dask carries as it is, without searching it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """`client` itself, or for the address of a scheduler a client that lasts as long as the block."""
    if isinstance(client, str):
        with require("distributed").Client(client, set_as_default=False) as opened:
            yield opened
    elif isinstance(client, require("distributed").Client):
        yield client
    else:
        raise TypeError(f"client must be a distributed.Client or a scheduler's address, not {client!r}")


def send(client: Any, value: Any) -> Any:
    """A future of `Parcel(value)`, which a worker fetches once for all its tasks.

    It is a task and not scattered data, so the scheduler can make it again if every worker that held it dies.
    """
    with require("dask").config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        return client.submit(_identity, Parcel(value), key=f"parcel-{uuid.uuid4().hex}")


def share(value: Any) -> Any:
    """`Parcel(value)` as one node of a graph, which any scheduler can compute at any time."""
    return require("dask").delayed(Parcel(value), name=f"parcel-{uuid.uuid4().hex}", traverse=False)


def finished(
    client: Any, work: Callable[..., Any], tasks: Iterable[tuple[Key, tuple[Any, ...]]]
) -> Iterator[tuple[Key, Any]]:
    """Submit `work(*arguments)` for each `(key, arguments)`, a few at a time. Yields (key, future)."""
    keys: dict[Any, Key] = {}
    ended: SimpleQueue[Any] = SimpleQueue()
    waiting, room, counted = iter(tasks), 0, -math.inf
    try:
        while True:
            if time.monotonic() - counted > _RECOUNT:  # workers may have joined or left
                room, counted = _AHEAD * max(1, sum(client.nthreads().values())), time.monotonic()
            while len(keys) < room and (task := next(waiting, None)):
                future = client.submit(work, *task[1], pure=False)
                keys[future] = task[0]
                future.add_done_callback(ended.put)
            if not keys:
                return
            try:
                future = ended.get(timeout=_RECOUNT)
            except Empty:
                continue
            yield keys.pop(future), future
    finally:
        if keys:
            client.cancel(list(keys))


def _identity(parcel: Parcel) -> Parcel:
    return parcel
