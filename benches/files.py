"""The readers: speed and memory on a large CSV beside pandas, and real files against their tidied arrays."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import harness
from dynagp.io import File, read_observed, read_runs

STEPS = 200
# The size of the largest file. Lower it to try the benchmark out.
MEGABYTES = float(os.environ.get("DYNAGP_BENCH_MEGABYTES", "200"))


def write_runs(folder: Path, layout: str, megabytes: float) -> None:
    """A design, and outputs of about this size with every digit of their values."""
    rng, time = np.random.default_rng(0), np.arange(1, STEPS + 1) / 8
    rows = [[repr(value) for value in row] for row in rng.normal(size=(50, STEPS)).tolist()]
    if layout == "wide":
        header, runs = ",".join(map(str, time)), [",".join(row) + "\n" for row in rows]
    else:
        header = "run,time,value"
        runs = ["".join(f"@,{t},{value}\n" for t, value in zip(time, row, strict=True)) for row in rows]
    count = 0
    with (folder / "y.csv").open("w") as file:
        size = file.write(header + "\n")
        while size < 1e6 * megabytes:
            count += 1
            size += file.write(runs[count % len(runs)].replace("@", str(count)))
    pd.DataFrame(rng.random((count, 3)), columns=list("abc")).to_csv(folder / "x.csv", index=False)


def measure(folder: Path, reader: str) -> tuple[float, float]:
    """The seconds, and the growth of peak memory in MB."""
    harness.reset_peak_memory()
    before = harness.resident_bytes()
    if reader == "pandas":
        seconds = harness.timed(lambda: len(pd.read_csv(folder / "y.csv")), 2)[1]
    else:
        seconds = harness.timed(lambda: len(read_runs(folder / "x.csv", folder / "y.csv").Y), 2)[1]
    return seconds, (harness.resident_bytes("VmHWM") - before) / 1e6


def speed(arguments: argparse.Namespace) -> None:
    harness.header(
        "layout", "MB", "read_runs, s", "pandas.read_csv, s", "ratio", "peak MB", "pandas' peak MB"
    )
    # A process for each figure, so that one reader's freed memory does not hide the other's peak.
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with fresh, tempfile.TemporaryDirectory() as name:
        for layout in ("wide", "long"):
            for megabytes in (MEGABYTES / 4, MEGABYTES / 2, MEGABYTES):
                write_runs(Path(name), layout, megabytes)
                ours, theirs = (
                    fresh.submit(measure, Path(name), each).result() for each in ("dynagp", "pandas")
                )
                harness.row(
                    layout,
                    megabytes,
                    ours[0],
                    theirs[0],
                    ours[0] / theirs[0],
                    round(ours[1]),
                    round(theirs[1]),
                )


def published(arguments: argparse.Namespace) -> None:
    """Each ensemble's raw/ folder against the data.npz beside it."""
    if arguments.data is None:
        print("\npublished needs --data")
        return
    harness.header("ensemble", "part", "shape", "largest difference")

    def compare(name: str, **parts: tuple[np.ndarray, np.ndarray]) -> None:
        for part, (read, expected) in parts.items():
            harness.row(name, part, read.shape, float(np.abs(np.asarray(read) - expected).max()))

    raw, tidy = arguments.data / "cu-flyer/raw", np.load(arguments.data / "cu-flyer/data.npz")
    results = File(raw / "Results", columns="velocity")
    runs = read_runs(raw / "*design*", results, rows="1-30", time=tidy["t"])
    shot = read_observed(File(raw / "ofhc*", factor=1e-4))
    compare(
        "cu-flyer",
        inputs=(runs.X, tidy["x"][:30]),
        outputs=(runs.Y, tidy["y"][:30]),
        measured=(shot.values, tidy["field_y"]),
        times=(shot.time, tidy["field_t"]),
    )

    raw, tidy = arguments.data / "goku-pk/raw", np.load(arguments.data / "goku-pk/data.npz")
    runs = read_runs(raw / "train_input*", raw / "train_output*", time=raw / "kf.txt")
    compare(
        "goku-pk", inputs=(runs.X, tidy["x"]), outputs=(runs.Y, tidy["y"][:, 0]), grid=(runs.time, tidy["t"])
    )

    raw, tidy = arguments.data / "al5083/raw", np.load(arguments.data / "al5083/data.npz")
    features = File(raw / "features_cdf1*", columns="V4,V6,V8,V10", factor=1e4)
    runs = read_runs(raw / "*design*", features, layout="wide")
    shots = read_observed(File(raw / "*obs*", columns="4,6,8,10"))
    compare(
        "al5083",
        inputs=(runs.X, tidy["x"]),
        outputs=(runs.Y, tidy["y"]),
        measured=(shots.values, tidy["field_y"]),
    )


def members(_: argparse.Namespace) -> None:
    """A thousand NetCDF files of one masked field each, beside a plain xarray loop."""
    import xarray as xr

    rng, count = np.random.default_rng(0), 1000
    time = "time", 30.0 * np.arange(12), {"units": "days since 2000-01-01", "calendar": "noleap"}
    coords = {"time": time, "lat": np.linspace(-90, 90, 37), "lon": 7.5 * np.arange(48)}

    def plain(paths: list[Path], engine: str) -> np.ndarray:
        fields = []
        for path in paths:
            with xr.open_dataset(path, engine=engine) as data:
                fields.append(data["tas"].values)
        return np.stack(fields)

    harness.header("engine", "xarray loop, s", "read_runs, s", "ratio", "peak memory over that of Y")
    for engine in ("h5netcdf", "scipy"):
        with tempfile.TemporaryDirectory() as name:
            paths = [Path(name) / f"run{k}.nc" for k in range(1, count + 1)]
            for path in paths:
                values = rng.random((12, 37, 48), np.float32)
                values[:, :9] = np.nan
                field = xr.DataArray(values, coords, tuple(coords), "tas")
                field.to_netcdf(path, engine=engine, encoding={"tas": {"_FillValue": 1e20}})
            np.save(design := Path(name) / "x.npy", rng.random((count, 2)))
            harness.reset_peak_memory()
            before = harness.resident_bytes()
            runs, ours = harness.timed(partial(read_runs, design, paths))
            memory = (harness.resident_bytes("VmHWM") - before) / runs.Y.nbytes
            stacked, theirs = harness.timed(partial(plain, paths, engine))
            assert np.array_equal(runs.Y, stacked, equal_nan=True)
            harness.row(engine, theirs, ours, ours / theirs, memory)


if __name__ == "__main__":
    harness.main(__doc__, speed, members, published)
