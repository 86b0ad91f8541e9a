"""All of a worker's threads work, late workers get runs, and nothing depends on one client or one chunk."""

import subprocess
import sys
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import dynagp
from dynagp.cluster import predict_to_zarr, simulate

LOCAL = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
X = np.random.default_rng(0).random((40, 2))
MODEL = dynagp.SvdGP(n_jobs=1).fit(X, np.sin(X @ np.ones((2, 4))))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_each_calling_thread_has_a_core_thread_of_its_own():
    # Threads of earlier tests may still be ending, so only new ones are counted.
    tasks = Path("/proc/self/task")
    barrier, before = threading.Barrier(4), set(tasks.iterdir())

    def work():
        dynagp.GP(n_jobs=1).fit(X, X[:, 0])
        barrier.wait(), barrier.wait()

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    barrier.wait()
    new = [(task / "comm").read_text() for task in set(tasks.iterdir()) - before]
    barrier.wait()
    assert sum(name.startswith("dynagp-") for name in new) == 3


def test_workers_that_join_late_get_runs(tmp_path):
    def simulator(x):
        (tmp_path / str(x[0, 0])).touch()
        while len(list(tmp_path.iterdir())) < 8:
            time.sleep(0.02)
        return x

    with LocalCluster(n_workers=0, threads_per_worker=8, **LOCAL) as cluster, Client(cluster) as client:
        threading.Timer(0.5, cluster.scale, [1]).start()
        assert_array_equal(simulate(simulator, X, client=client), X)


def test_a_lazy_prediction_outlives_its_client():
    with Client(n_workers=1, **LOCAL):
        lazy = MODEL.predict(da.from_array(X, (10, -1)))
    assert_array_equal(lazy.compute(), MODEL.predict(X))


def test_resume_makes_lost_chunks_again(tmp_path):
    predict_to_zarr(MODEL, X, tmp_path / "p", batch_size=12)
    (tmp_path / "p/mean/c/1/0").unlink()
    (tmp_path / "p/mean/c/3/0").write_bytes(b"cut")
    assert_array_equal(predict_to_zarr(MODEL, X, tmp_path / "p", resume=True)["mean"][:], MODEL.predict(X))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("limit", ["AS", "DATA"])
def test_a_job_past_what_is_left_of_a_limit_is_an_error(limit):
    code = f"""
import resource, numpy as np, dynagp
x = np.random.default_rng(0).random((30, 2))
model = dynagp.SvdGP(n_jobs=1).fit(x, np.sin(x[:, :1] * np.arange(1000)))
held = np.empty(60_000_000)
used = 4096 * int(open("/proc/self/statm").read().split()[{0 if limit == "AS" else 5}])
resource.setrlimit(resource.RLIMIT_{limit}, (used + 100_000_000,) * 2)
model.predict(x.repeat(700, axis=0))
"""
    assert (
        "MemoryError" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
