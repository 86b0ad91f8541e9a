"""What all work on Dask shares: a client, one copy of large values, and a bounded queue of tasks."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from dynagp._support._extras import require

Key = TypeVar("Key")

# Tasks in flight for each thread of the cluster: enough that none waits for the client.
_AHEAD = 4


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
    """`Parcel(value)` as one node of a graph. If a cluster will run the graph, it is sent there now."""
    dask = require("dask")
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if "distributed" in sys.modules and isinstance(client, sys.modules["distributed"].Client):
        return dask.delayed(send(client, value))
    return dask.delayed(Parcel(value), name=f"parcel-{uuid.uuid4().hex}", traverse=False)


def finished(
    client: Any, work: Callable[..., Any], tasks: Iterable[tuple[Key, tuple[Any, ...]]]
) -> Iterator[tuple[Key, Any]]:
    """Submit `work(*arguments)` for each `(key, arguments)`, a few at a time. Yields (key, future)."""
    keys: dict[Any, Key] = {}
    queue, waiting, room, done = require("distributed").as_completed(loop=client.loop), iter(tasks), 0, 0
    try:
        while True:
            if done >= room:  # workers may have joined or left
                room, done = _AHEAD * max(1, sum(client.nthreads().values())), 0
            while len(keys) < room and (task := next(waiting, None)):
                future = client.submit(work, *task[1], pure=False)
                keys[future] = task[0]
                queue.add(future)
            if not keys:
                return
            future, done = next(queue), done + 1
            yield keys.pop(future), future
    finally:
        if keys:
            client.cancel(list(keys))


def _identity(parcel: Parcel) -> Parcel:
    return parcel
