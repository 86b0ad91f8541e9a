"""Threads, processes, signals, copies and sizes, over every model."""

import copy
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

import dynagp
from zoo import TARGETS, X, both, every_curve_model, every_model

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, /proc or CPU sets")


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@every_model
def test_bits_depend_on_neither_batch_nor_threads(entry):
    rng = np.random.default_rng(2)
    x, targets, order = rng.random((310, 2)), rng.random((75, 2)), rng.permutation(75)
    expected = both(entry.fit(x, n_jobs=1), targets)
    for n_jobs in (2, 7):
        model = entry.fit(x, n_jobs=n_jobs)
        assert_array_equal(both(model, targets[order]), expected[:, order])
    for i in (0, 33, 74):
        assert_array_equal(both(model, targets[[i]]), expected[:, [i]])


@every_model
def test_one_seed_gives_the_same_bits_and_leaves_numpy_alone(entry):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = (entry.fit(X, random_state=5).predict_dist(TARGETS) for _ in range(2))
    assert_array_equal(first.sample(3), second.sample(3))
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("model", [dynagp.GP(), dynagp.SvdGP()], ids=repr)
def test_an_exact_model_refuses_too_many_runs(model):
    x = np.random.default_rng(0).random((200_000, 2))
    with pytest.raises(MemoryError, match=r"200000 runs needs about [\d.]+ GB.*use L"):
        model.fit(x, x[:, 0])


PEAK = """
import resource, sys
sys.path.insert(0, {folder!r})
import numpy as np
from zoo import ENTRIES
entry, rng = next(e for e in ENTRIES if e.name == {name!r}), np.random.default_rng(0)
{work}
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def peak_gigabytes(entry, work):
    return float(run_python(PEAK.format(folder=str(Path(__file__).parents[1]), name=entry.name, work=work)))


@pytest.mark.slow
@linux_only
@every_curve_model
def test_very_long_curves(entry):
    work = """
x, t = rng.random((100, 2)), np.linspace(0, 1, 200_000)
grid = {"time": t} if entry.name == "MultiOutputGP" else {}
prediction = entry.make().fit(x, np.sin(3 * x[:, :1] * t + x[:, 1:]), **grid).predict_dist(x[:3])
assert np.abs(prediction.mean - np.sin(3 * x[:3, :1] * t + x[:3, 1:])).max() < 0.01
"""
    if entry.name == "MultiOutputGP":
        pytest.skip("its outputs are a few fields; long grids are covered by its own tests")
    assert peak_gigabytes(entry, work) < 3


@pytest.mark.slow
@linux_only
@every_model
def test_a_million_targets_of_clustered_runs(entry):
    work = """
x = np.vstack([rng.random((10, 2)), 0.5 + 1e-3 * rng.random((30, 2))])
small = {"n_neighbors": 5} if "n_neighbors" in entry.options else {}
assert np.isfinite(entry.fit(x, **small).predict(rng.uniform(0.3, 0.7, (1_000_000, 2)))).all()
"""
    assert peak_gigabytes(entry, work) < 1


def interrupt(done, total):
    signal.raise_signal(signal.SIGINT)


def endless_targets():
    return np.broadcast_to(TARGETS[0], (3_000_000, 2))


@every_model
def test_ctrl_c_stops_a_prediction_part_way(entry):
    model, reports = entry.fit(X), []
    before = both(model)
    model.set_params(
        n_jobs=1, progress=lambda done, total: (reports.append(done / total), interrupt(done, total))
    )
    with pytest.raises(KeyboardInterrupt):
        model.predict_dist(endless_targets())
    assert reports[-1] < 1
    assert_array_equal(both(model.set_params(progress=None)), before)


@pytest.mark.parametrize("name", ["Emulator", "SvdGP", "GP"])
def test_ctrl_c_stops_a_fit_and_keeps_the_earlier_model(name):
    model, x = getattr(dynagp, name)().fit(X, X[:, 0]), np.random.default_rng(0).random((6000, 2))
    before = both(model)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(progress=interrupt).fit(x, np.sin(9 * x[:, 0]))
    assert_array_equal(both(model.set_params(progress=None)), before)


@linux_only
@every_model
def test_use_in_the_parent_and_then_in_a_forked_pool(entry):
    warnings.simplefilter("ignore", DeprecationWarning)
    model = entry.fit(X)
    expected = both(model)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for result in pool.map_async(both, [model] * 3).get(timeout=120):
            assert_array_equal(result, expected)


@every_model
def test_python_threads_and_a_callback_that_raises(entry):
    model, targets = entry.fit(X), np.tile(TARGETS, (30, 1))
    start = threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: (start.wait(), both(model, targets))[1], range(2))
    assert_array_equal(first, second)
    with pytest.raises(ZeroDivisionError):
        model.set_params(progress=lambda done, total: 1 / 0).predict(targets)


@every_model
def test_progress_is_reported(entry, capsys):
    reports = []
    model = entry.fit(X).set_params(progress=lambda *report: reports.append(report))
    model.predict(TARGETS)
    assert reports[-1] == (9, 9)
    model.set_params(progress=True).predict(TARGETS)
    assert f"{entry.name}.predict" in capsys.readouterr().err


@every_model
def test_copies(entry):
    fitted = entry.fit(X)
    expected = both(fitted)
    for duplicate in (copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))):
        assert_array_equal(both(duplicate(fitted)), expected)
        assert_array_equal(both(duplicate(entry.make()).fit(X, entry.outputs(X))), expected)
    assert_array_equal(both(clone(fitted).fit(X, entry.outputs(X))), expected)
    assert_array_equal(pickle.loads(pickle.dumps(fitted.predict_dist(TARGETS))).std, expected[1])


@linux_only
def test_the_default_thread_count_obeys_its_surroundings():
    count = "from dynagp import _core; print(_core.default_threads())"
    assert run_python(count, OMP_NUM_THREADS="1") == "1"
    assert run_python("import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);" + count) == "1"


def test_importing_loads_nothing_heavy():
    heavy = ("scipy", "pandas", "matplotlib", "sklearn", "dask")
    code = f"import sys, dynagp; print([name for name in {heavy} if name in sys.modules])"
    assert run_python(code) == "[]"
