"""`LocalGP(device="gpu")`: the real shaders against dense NumPy and the CPU, and what happens without a GPU.

Mesa's software device serves. It takes seconds to compile a shader, so the quick tests share one model.
"""

import copy
import dataclasses
import multiprocessing
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dense
import dynagp
from dynagp import DynagpWarning, LocalGP, metrics
from dynagp.models._gpu import _device, _search
from dynagp.simulators import borehole

SIZES = {"n_neighbors": 14, "n_start": 4, "n_candidates": 70}
RNG = np.random.default_rng(0)
# In the cluster, the conditional variances are below the rounding of a single.
X = np.vstack([RNG.random((200, 3)), 3 + 0.01 * RNG.random((100, 3))])
Y = np.sin(X @ [3, 2, 1])
EASY, HARD = RNG.random((8, 3)), 3 + 0.01 * RNG.random((4, 3))
TARGETS = np.vstack([EASY, HARD])[RNG.permutation(12)]
OPTIONS = {"kernel": "matern32", "lengthscale": 1.0, "nugget": 1e-10, "normalize": False, **SIZES}


@pytest.fixture(scope="module")
def gpu():
    try:
        return _device.device()
    except (ImportError, RuntimeError) as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def model(gpu):
    if not gpu.has_doubles:
        pytest.skip(f"{gpu.name} has no double precision")
    return LocalGP(device="gpu", **OPTIONS).fit(X, Y)


@pytest.fixture
def passes(monkeypatch):
    """The bytes of the float, and the number of targets, of each pass on the device."""
    seen, run = [], _search.Search._run

    def watched(self, real, terms, candidates):
        seen.append((real, len(terms)))
        return run(self, real, terms, candidates)

    monkeypatch.setattr(_search.Search, "_run", watched)
    return seen


def on_cpu(model):
    return copy.copy(model).set_params(device="cpu")


def test_designs_are_numpys_and_only_hard_targets_are_searched_in_double(model, passes):
    expected = [dense.alc(X, target, *SIZES.values(), 1.0, 1e-10, "matern32") for target in TARGETS]
    assert_array_equal(model.explain(TARGETS).neighbors, expected)
    assert passes == [(4, len(TARGETS)), (8, len(HARD))]


def test_every_way_to_predict_uses_the_device_and_agrees_with_the_cpu(model, passes):
    for ask in (
        lambda m: m.predict(EASY[:1]),
        lambda m: m.predict(EASY, return_std=True),
        lambda m: m.predict_batch(EASY, "mean").mean,
        lambda m: pickle.loads(pickle.dumps(m.predict_dist(EASY))).sample(3),
        lambda m: m.score(EASY, EASY[:, 0]),
    ):
        passes.clear()
        assert_array_equal(ask(model), ask(on_cpu(model)))
        assert len(passes) == 1
    assert model.predict(np.empty((0, 3))).shape == (0,)


def test_a_result_depends_on_neither_batch_nor_dispatches_nor_threads(model, monkeypatch):
    whole = model.predict(TARGETS)
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(np.concatenate(list(pool.map(model.predict, TARGETS[:, None]))), whole)
    monkeypatch.setattr(_search, "_MOST_TARGETS", 5)
    monkeypatch.setattr(_search, "_TURNS", 1)
    assert_array_equal(model.predict(TARGETS[::-1])[::-1], whole)


def test_a_far_target_gets_a_design(model):
    with pytest.warns(dynagp.ExtrapolationWarning):
        designs = model.explain([[50, 0, 0], [1e40, -1e40, 0], X[0]]).neighbors
    assert [len(set(rows)) for rows in designs] == [14] * 3


def test_without_doubles_the_cpu_does_the_hard_targets_and_says_so(model, gpu, monkeypatch):
    monkeypatch.setattr(_search.resident(model._core), "gpu", dataclasses.replace(gpu, has_doubles=False))
    with pytest.warns(DynagpWarning, match="4 searches needed double precision.*the CPU did"):
        assert_array_equal(model.predict(TARGETS), on_cpu(model).predict(TARGETS))


def test_a_stored_model_predicts_where_there_is_no_gpu(model, tmp_path):
    model.save(tmp_path / "model.dynagp")
    assert (model.device, pickle.loads(pickle.dumps(model)).device) == ("gpu", "gpu")
    (tmp_path / "model.pickle").write_bytes(pickle.dumps((model, EASY, model.predict(EASY))))
    code = """
import pickle, dynagp
model, targets, mean = pickle.load(open("model.pickle", "rb"))
for each in (model, dynagp.load("model.dynagp")):
    assert each.device == "cpu" and (each.predict(targets) == mean).all()
model.set_params(device="gpu").predict(targets)
"""
    hidden = os.environ | {"WGPUPY_WGPU_ADAPTER_NAME": "no such adapter"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=hidden, capture_output=True, text=True
    )
    assert (
        "DynagpWarning: this LocalGP was pickled with device='gpu', and now has device='cpu'" in done.stderr
    )
    assert re.match(
        r"RuntimeError: .*no usable GPU adapter.*driver.*device='cpu'", done.stderr.splitlines()[-1]
    )


def test_without_wgpu_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(_device, "_opened", [])
    monkeypatch.setitem(sys.modules, "wgpu", None)
    fitted = LocalGP().fit(X, Y).set_params(device="gpu")
    for call in (lambda: LocalGP(device="gpu").fit(X, Y), lambda: fitted.predict(EASY[:1])):
        with pytest.raises(ImportError, match=r"pip install 'dynagp\[gpu\]'"):
            call()


def test_options_that_no_gpu_serves_are_refused():
    with pytest.raises(ValueError, match="device must be one of 'cpu', 'gpu'"):
        LocalGP(device="cuda").fit(X, Y)
    for method in ("nn", "mspe", "alcray"):
        with pytest.raises(ValueError, match="serves method='alc' alone"):
            LocalGP(device="gpu", method=method).fit(X, Y)


def test_it_is_the_fitted_method_that_counts(gpu):
    with pytest.raises(ValueError, match="serves method='alc' alone"):
        LocalGP(method="mspe").fit(X, Y).set_params(method="alc", device="gpu").predict(EASY)


@pytest.mark.parametrize(
    ("limit", "way_out"),
    [
        ({"buffer_bytes": 5000}, "use fewer runs"),
        ({"buffer_bytes": 20_000}, "lower n_candidates"),
        ({"group_bytes": 128}, "lower n_neighbors"),
    ],
)
def test_too_little_memory_says_what_to_change(gpu, monkeypatch, limit, way_out):
    monkeypatch.setattr(_device, "_opened", [dataclasses.replace(gpu, **limit)])
    with pytest.raises(MemoryError, match=way_out):
        LocalGP(device="gpu").fit(X, Y).predict(EASY)


def test_a_device_with_little_memory_takes_fewer_targets_at_a_time(model, gpu, monkeypatch, passes):
    expected, create = model.predict(EASY), gpu.handle.create_buffer
    room = 3 * _search.resident(model._core).state_bytes(4)

    def small(*, size, **options):
        if size > room:
            raise gpu.wgpu.GPUOutOfMemoryError("out")
        return create(size=size, **options)

    monkeypatch.setattr(gpu.handle, "create_buffer", small)
    assert_array_equal(model.predict(EASY), expected)
    assert passes[1:] == [(4, 2)] * 4


def test_a_failure_on_the_device_reaches_the_caller_in_plain_words(model, gpu, monkeypatch):
    def full(*arguments):
        raise gpu.wgpu.GPUOutOfMemoryError("out")

    monkeypatch.setattr(_search.Resident, "upload", full)
    with pytest.raises(MemoryError, match="too little free memory"):
        model.predict(EASY)
    monkeypatch.undo()
    monkeypatch.setattr(_search.Search, "__call__", lambda *_: np.full(len(EASY) * 14, len(X), np.uint32))
    with pytest.raises(ValueError, match="designs that are not valid"):
        model.predict(EASY)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_told_to_spawn(gpu):
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply(_device.device)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "power_exponential"])
def test_every_kernel_in_both_precisions_and_any_units(model, kernel, monkeypatch):
    lengthscale = np.array([0.3, 0.5, 0.9])
    options = OPTIONS | {"kernel": kernel, "lengthscale": 1e50 * lengthscale, "nugget": 1e-3}
    x, expected = (
        X[:200],
        [dense.alc(X[:200], at, *SIZES.values(), lengthscale**2, 1e-3, kernel) for at in EASY],
    )
    fitted = LocalGP(device="gpu", **options).fit(1e50 * (x + 1e6), Y[:200])
    for tolerance in (np.inf, 0):
        monkeypatch.setattr(_search, "_TOLERANCE", tolerance)
        assert_array_equal(fitted.explain(1e50 * (EASY + 1e6)).neighbors, expected)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [None, 3])
def test_stages_smoothing_and_a_fitted_nugget_agree_with_the_cpu(model, smoothing, monkeypatch):
    # Long fitted lengthscales make near ties, which only double precision settles as the CPU does.
    monkeypatch.setattr(_search, "_TOLERANCE", 0)
    options = {"n_stages": 2, "smoothing": smoothing, "nugget": "fit", "isotropic": False, **SIZES}
    y = Y[:200] + 0.1 * np.random.default_rng(1).standard_normal(200)
    fitted = LocalGP(device="gpu", **options).fit(X[:200], y)
    assert_allclose(fitted.predict(EASY, True), on_cpu(fitted).predict(EASY, True), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "candidates", "count"), [(70, 30_000, 1), (7, 40, 2100)], ids=["dispatches", "pieces"]
)
def test_much_work_is_cut_into(gpu, size, candidates, count):
    # In one dispatch the first would pass the software device's limit on loops. The second is over a piece.
    x = np.random.default_rng(2).random((30_000, 6))
    options = {"kernel": "matern32", "lengthscale": 0.3, "n_neighbors": size, "n_candidates": candidates}
    fitted, targets = LocalGP(device="gpu", **options).fit(x, x[:, 0]), x[:count] + 0.05
    assert_array_equal(fitted.explain(targets).neighbors, on_cpu(fitted).explain(targets).neighbors)


@pytest.mark.slow
@pytest.mark.parametrize("nugget", [1e-4, 1e-7])
def test_the_boreholes_error_is_the_cpus(model, nugget):
    x, targets = borehole.design(5000), borehole.design(100, random_state=1)
    fitted = LocalGP(device="gpu", nugget=nugget, n_candidates=500).fit(x, borehole(x))
    errors = [metrics.relative_rmse(borehole(targets), m.predict(targets)) for m in (fitted, on_cpu(fitted))]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.slow
def test_the_manuals_example(gpu):
    page = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    assert metrics.relative_rmse(borehole(names["X_new"]), names["mean"]) < 0.05
