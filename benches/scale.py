"""Ensembles larger than memory, long streams of predictions, and a cluster against threads (Linux).

`large` and `stream` write 8 GB and 1.6 GB to the temporary folder, and remove them again. `--cases small`
runs every part at a small size.
"""

from __future__ import annotations

import harness  # isort: skip

import argparse
import contextlib
import io
import itertools
import pickle
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import dynagp
from dynagp import cli
from dynagp.cluster import predict_to_zarr
from dynagp.metrics import relative_rmse
from dynagp.simulators import borehole, spill

# The cluster of Gramacy (2016), and the bytes a second of a link of 10 Gbit/s.
NODES, CORES, LINK = 96, 16, 1.25e9
STEPS = ("fit and pack", "send", "unpack", "hand out", "predict")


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
        model = dynagp.Emulator(n_jobs=2, compress=True if arguments.cases else "auto")
        with watching_memory() as samples:
            seconds = harness.timed(lambda: model.fit(x, np.load(path, mmap_mode="r")))[1]
            mean, std = model.predict(targets, return_std=True)
        size = path.stat().st_size
    truth = plume(targets, shape)
    low, high = model.predict_dist(targets).interval(0.95)
    covered, kept = float(np.mean((low <= truth) & (truth <= high))), model.compression_
    harness.header("Y, GB", "peak anonymous GB", "fit, s", "rank", "its error", "test error", "95% coverage")
    errors = kept.relative_rmse, relative_rmse(truth, mean)
    harness.row(size / 1e9, max(samples) / 1e9, seconds, kept.rank, *errors, covered)
    assert np.isfinite(std).all()


def stream(arguments: argparse.Namespace) -> None:
    """Ten million predictions of ten outputs, with their spread, from a lazy X to Zarr."""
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


@contextmanager
def two_workers(processes: int = 2) -> Iterator[tuple[Client, Iterator[Path]]]:
    """A client of two threads, in processes that have imported everything, and new stores to write to."""
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=processes, threads_per_worker=2 // processes, scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        stores, x = (Path(folder, f"{k}.zarr") for k in itertools.count()), borehole.design(10)
        predict_to_zarr(trivial_model(), x, next(stores), client=client, batch_size=1)
        trivial_model().predict(da.from_array(x, (1, -1))).compute()
        yield client, stores


def trivial_model() -> dynagp.GP:
    x = borehole.design(10)
    return dynagp.GP(n_jobs=1).fit(x, borehole(x))


def workers(arguments: argparse.Namespace) -> None:
    """One worker with two threads against two local threads, in three alternating rounds."""
    runs, count = (2000, 256) if arguments.cases else (100_000, 20_000)
    x, targets = borehole.design(runs), borehole.design(count, random_state=1)
    model = dynagp.LocalGP(n_jobs=2).fit(x, borehole(x))
    with two_workers(processes=1) as (client, stores):
        ways = {
            "two threads": lambda: model.predict(targets),
            "lazy predict": lambda: model.predict(da.from_array(targets, (count // 32, -1))).compute(),
            "predict_to_zarr": lambda: predict_to_zarr(model, targets, next(stores), client=client)["mean"][
                :
            ],
        }
        rounds = [[harness.timed(way) for way in ways.values()] for _ in range(3)]
    assert all(np.array_equal(mean, rounds[0][0][0]) for each in rounds for mean, _ in each)
    seconds = np.median([[taken for _, taken in each] for each in rounds], axis=0)
    harness.header("way", "median seconds", "throughput against two threads")
    for way, taken in zip(ways, seconds, strict=True):
        harness.row(way, taken, seconds[0] / taken)


def overhead(arguments: argparse.Namespace) -> None:
    """What `dynagp run` takes for a run that does next to nothing, one at a time."""
    harness.header("runs", "ms a run", "ms a run when all are done")
    for count in (10,) if arguments.cases else (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("case").mkdir()
            Path("case/in.txt").write_text("{{a}}\n")
            cli.main(f"design a=0:1 -n {count} -o x.csv -q".split())
            line = [
                *["run", "x.csv", "--template", "case", "-o", "runs", "-j", "1", "-q", "--json", "--command"],
                "echo 1 > out.txt",
            ]
            with contextlib.redirect_stdout(io.StringIO()):
                seconds = [harness.timed(lambda line=line: cli.main(line))[1] for _ in range(2)]
            assert len(list(Path("runs").glob("*/out.txt"))) == count
        harness.row(count, *(1000 * each / count for each in seconds))


def estimate(arguments: argparse.Namespace) -> None:
    """Costs on a million runs of the borehole, and what they add up to for as many targets on 96 nodes."""
    runs = 2000 if arguments.cases else 1_000_000
    x, targets = borehole.design(runs), borehole.design(1000, random_state=1)
    with two_workers() as (client, stores):
        idle = partial(predict_to_zarr, trivial_model(), targets, next(stores), client=client, batch_size=1)
        # Client and scheduler share this process, and the workers do not count.
        start = time.process_time()
        idle()
        handing_out = (time.process_time() - start) / len(targets)
    cores = NODES * CORES
    harness.header("model", "RMSE", "ms a target", "MB", "ms a task", "seconds:", *STEPS, "all")
    for options in ({}, {"method": "alcray", "n_neighbors": 200, "n_candidates": 10_000}):
        model, fit = harness.timed(partial(dynagp.LocalGP(n_jobs=1, **options).fit, x, borehole(x)))
        mean, seconds = harness.timed(partial(model.predict, targets), 2)
        packed, packing = harness.timed(partial(pickle.dumps, model))
        unpacking, each = harness.timed(partial(pickle.loads, packed))[1], seconds / len(targets)
        steps = fit + packing, NODES * len(packed) / LINK, unpacking, cores * handing_out, runs * each / cores
        rmse = float(np.sqrt(np.mean((mean - borehole(targets)) ** 2)))
        harness.row(
            model.method, rmse, 1e3 * each, len(packed) / 1e6, 1e3 * handing_out, "", *steps, sum(steps)
        )


if __name__ == "__main__":
    harness.main(__doc__, large, stream, workers, overhead, estimate)
