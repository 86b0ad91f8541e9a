"""Ensembles larger than memory, long streams of predictions, and a cluster against threads (Linux).

`large` and `stream` write 8 GB and 1.6 GB to the temporary folder, and remove them again. `--cases small`
runs every part at a small size.
"""

from __future__ import annotations

import harness  # isort: skip

import argparse
import itertools
import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import dynagp
from dynagp.cluster import predict_to_zarr
from dynagp.metrics import relative_rmse
from dynagp.simulators import borehole, spill


@contextmanager
def watching_memory() -> Iterator[list[int]]:
    """The process's anonymous memory, sampled every 5 ms. Pages of a mapped file do not count."""
    samples, stop = [harness.resident_bytes("RssAnon")], threading.Event()

    def watch() -> None:
        while not stop.wait(0.005):
            samples.append(harness.resident_bytes("RssAnon"))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        stop.set()
        watcher.join()


def plume(x: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Smooth fields: a plume whose place, widths and height follow five inputs in [0, 1]."""
    along, across = (
        np.exp(-(((np.linspace(0, 1, size) - 0.3 - 0.4 * x[:, [k]]) / (0.2 + 0.15 * x[:, [k + 2]])) ** 2))
        for k, size in enumerate(shape)
    )
    return ((1 + x[:, [4]]) * along)[:, :, None] * across[:, None, :]


def large(arguments: argparse.Namespace) -> None:
    """Fit an Emulator to a memory-mapped Y of 8 GB, and predict 200 fields with their spread."""
    runs, shape = (300, (25, 20)) if arguments.cases else (20_000, (250, 200))
    x, targets = np.split(np.random.default_rng(0).random((runs + 200, 5)), [runs])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "y.npy")
        y = np.lib.format.open_memmap(path, "w+", float, (runs, *shape))
        for start in range(0, runs, 100):
            y[start : start + 100] = plume(x[start : start + 100], shape)
        del y
        model = dynagp.Emulator(effort=0.15, n_jobs=2, compress=True if arguments.cases else "auto")
        with watching_memory() as samples:
            mean, std = model.fit(x, np.load(path, mmap_mode="r")).predict(targets, return_std=True)
        size = path.stat().st_size
    truth = plume(targets, shape)
    low, high = model.predict_dist(targets).interval(0.95)
    harness.header("Y, GB", "peak anonymous GB", "rank", "compression error", "test error", "95% coverage")
    covered = float(np.mean((low <= truth) & (truth <= high)))
    harness.row(
        size / 1e9,
        max(samples) / 1e9,
        *vars(model.compression_).values(),
        relative_rmse(truth, mean),
        covered,
    )
    assert np.isfinite(std).all()


def stream(arguments: argparse.Namespace) -> None:
    """Ten million predictions of ten outputs, with their spread, from a lazy X to Zarr."""
    import dask.array as da

    x = spill.design(40)
    model = dynagp.SvdGP(n_jobs=1).fit(x, spill(x)[:, ::20])
    count, (low, high) = 100_000 if arguments.cases else 10_000_000, model.bounds_.T
    targets = low + (high - low) * da.random.default_rng(0).random((count, 5), chunks=(100_000, 5))
    with tempfile.TemporaryDirectory() as folder, watching_memory() as samples:
        marks = []
        model.set_params(progress=lambda done, total: marks.append(len(samples)))
        group = predict_to_zarr(model, targets, Path(folder, "out.zarr"), return_std=True)
        assert np.isfinite(group["std"][-1]).all()
    harness.header("predictions", *(f"peak anonymous MB, fifth {k + 1}" for k in range(5)))
    edges = [0, *(marks[len(marks) * k // 5 - 1] for k in range(1, 6))]
    harness.row(count, *(max(samples[a : b + 1]) / 1e6 for a, b in itertools.pairwise(edges)))


def workers(arguments: argparse.Namespace) -> None:
    """Two one-thread workers against two local threads, and the costs behind the estimate for many nodes."""
    import dask.array as da
    from distributed import Client, LocalCluster

    runs, count = (2000, 256) if arguments.cases else (100_000, 40_000)
    x, targets = borehole.design(runs), borehole.design(count, random_state=1)
    model = dynagp.LocalGP(n_jobs=2).fit(x, borehole(x))
    cheap = dynagp.GP(n_jobs=1).fit(x[:10], borehole(x[:10]))
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        stores = (Path(folder, f"{k}.zarr") for k in itertools.count())
        # The workers import everything before the clock starts.
        predict_to_zarr(cheap, x[:10], next(stores), client=client, batch_size=1)
        cheap.predict(da.from_array(x[:10], (1, -1))).compute()
        local, threads = harness.timed(lambda: model.predict(targets))
        lazy, on_dask = harness.timed(
            lambda: model.predict(da.from_array(targets, (count // 32, -1))).compute()
        )
        group, to_zarr = harness.timed(lambda: predict_to_zarr(model, targets, next(stores), client=client))
        assert np.array_equal(local, lazy)
        assert np.array_equal(local, group["mean"][:])
        tiny = np.repeat(x[:10], 20, axis=0)
        overhead = harness.timed(
            lambda: predict_to_zarr(cheap, tiny, next(stores), client=client, batch_size=1)
        )
    harness.header("way", "seconds", "throughput against two threads")
    for way, seconds in [("two threads", threads), ("lazy predict", on_dask), ("predict_to_zarr", to_zarr)]:
        harness.row(way, seconds, threads / seconds)
    harness.header("core-ms a prediction", "ms a task with no work", "model bytes a run")
    harness.row(2e3 * threads / count, 1e3 * overhead[1] / len(tiny), len(pickle.dumps(model)) / runs)


if __name__ == "__main__":
    harness.main(__doc__, large, stream, workers)
