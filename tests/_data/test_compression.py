"""Y from any container, read in tiles, and compressed to a stated error."""

import tracemalloc
from dataclasses import replace

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import dynagp
from dynagp._data import _rows, _streaming
from dynagp._data._dataset import training_runs
from dynagp._data._rows import Rows

rng = np.random.default_rng(0)
X, NEW = rng.random((90, 2)), 0.1 + 0.8 * rng.random((40, 2))
GRID = np.linspace(0, 1, 240)


def bumps(x, width=0.2):
    return (1 + x[:, 1:]) * np.exp(-(((GRID - x[:, :1]) / width) ** 2))


Y = bumps(X)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(_rows, "TILE", 11 * len(GRID))


def compressed(y, error, channels="single"):
    compressor = _streaming.Compressor(error, lambda shape: channels, 0, (1, None))
    data = training_runs(rng.random((len(y), 2)), y, None, "raise", compressor)
    return data.compression, data.y


def containers(y, folder):
    np.save(folder / "y.npy", y)
    yield np.load(folder / "y.npy", mmap_mode="r")
    yield np.asfortranarray(y)
    yield zarr.create_array(folder / "y.zarr", data=y, chunks=(25, *(50,) * (y.ndim - 1)))
    yield folder / "y.zarr"
    yield da.from_array(y, chunks=((7, 40, 3, 40), *y.shape[1:]))
    yield xr.DataArray(y).chunk({"dim_0": 30})
    with h5py.File(folder / "y.h5", "w") as file:
        yield file.create_dataset("y", data=y, chunks=True)


@pytest.mark.parametrize("compress", [False, 1e-3])
@pytest.mark.parametrize("y", [Y, Y.astype(np.float32).reshape(90, 4, 60)], ids=["curves", "fields"])
def test_every_container_gives_the_same_bits(y, compress, tmp_path):
    model = dynagp.KnnSvdGP(n_neighbors=10, compress=compress, n_jobs=2)
    expected = replace(model, n_jobs=1).fit(X, y.astype(float)).predict(NEW[:3], return_std=True)
    for container in containers(y, tmp_path):
        assert_array_equal(model.fit(X, container).predict(NEW[:3], return_std=True), expected)
        assert (model.compression_ is None) == (not compress)


@pytest.mark.parametrize("step", [1, 4, 10, 23, 100])
@pytest.mark.parametrize("chunks", [(23,), (1, 9, 2, 11), (3,) * 7 + (2,)])
def test_tiles_read_each_chunk_once(step, chunks):
    reads, values = [], np.arange(46.0).reshape(23, 2)
    lazy = da.from_array(values, (chunks, 2)).map_blocks(lambda block: reads.append(0) or block, meta=values)
    starts, tiles = zip(*Rows(lazy, "Y").tiles(step), strict=True)
    assert starts == tuple(range(0, 23, step))
    assert_array_equal(np.vstack(tiles), values)
    assert len(reads) == len(chunks)


@pytest.mark.parametrize(("width", "error"), [(0.2, 1e-2), (0.2, 1e-6), (0.02, 1e-4), (0.01, 1e-3)])
def test_rank_and_error_are_those_of_a_dense_svd(width, error):
    y = 1e3 + bumps(rng.random((400, 2)), width)
    basis, scores = compressed(y, error)
    centred = y - y.mean(axis=0)
    left = y - basis.centre - basis.scale * (scores @ basis.directions)
    assert basis.error == pytest.approx(np.linalg.norm(left) / np.linalg.norm(centred), rel=1e-4)
    assert_allclose(basis.residual * basis.scale**2, (left**2).mean(axis=0), rtol=1e-3)
    assert basis.error <= 1.01 * error
    tails = np.sqrt(np.cumsum(np.linalg.svd(centred, compute_uv=False)[::-1] ** 2))[::-1]
    assert basis.rank <= np.argmax(tails <= error * tails[0]) + 2


def test_mean_variance_and_covariance_map_back_as_dense_algebra_does():
    model = dynagp.SvdGP(compress=0.02, n_jobs=1).fit(X, Y)
    basis, of_runs = compressed(Y, 0.02)
    scores = dynagp.SvdGP(n_jobs=1).fit(X, of_runs).predict_dist(NEW)
    curves, dist = basis.directions * basis.scale, model.predict_dist(NEW)
    assert_allclose(dist.mean, basis.centre + scores.mean @ curves, atol=1e-12)
    for i in (0, 39):
        dense = curves.T @ scores.cov(i) @ curves + np.diag(basis.residual * basis.scale**2)
        assert_allclose(dist.cov(i), dense, atol=1e-14)
        assert_allclose(dist.var[i], np.diag(dense), rtol=1e-10)


def test_noise_that_was_cut_is_in_the_intervals():
    noisy, fresh = (bumps(x) + 0.05 * rng.standard_normal((len(x), 240)) for x in (X, NEW))
    model = dynagp.SvdGP(compress=0.13, explained=1.0, nugget="fit", n_jobs=1).fit(X, noisy)
    low, high = model.predict_dist(NEW).interval(0.95)
    assert model.compression_.rank < 12
    assert 0.92 < np.mean((low < fresh) & (fresh < high)) < 0.98


@pytest.mark.parametrize("model", [dynagp.SvdGP(), dynagp.LaSvdGP(n_neighbors=12)], ids=repr)
def test_bits_depend_on_neither_batch_nor_threads(model, tmp_path):
    model.set_params(compress=True, n_jobs=1).fit(X, Y).save(tmp_path / "model.dynagp")
    mean, std = model.predict(NEW, return_std=True)
    assert_array_equal(model.predict(NEW), mean)
    for i in (0, 17, 39):
        assert_array_equal(model.predict(NEW[i : i + 1], return_std=True), (mean[[i]], std[[i]]))
    with threadpool_limits(2, "blas"):
        for other in (dynagp.load(tmp_path / "model.dynagp"), replace(model, n_jobs=3).fit(X, Y)):
            assert_array_equal(other.predict(NEW[::-1], return_std=True), (mean[::-1], std[::-1]))
    assert model.predict(NEW[:0], return_std=True)[1].shape == (0, 240)
    assert model.predict_dist(NEW[:0]).factors()[1].shape == (0, 240)


@pytest.mark.parametrize("channels", ["auto", 1])
def test_channels_are_scaled_as_without_compression(channels):
    def two(x):
        return np.stack([1e6 * (1 + bumps(x) + x[:, :1]), bumps(x[:, ::-1]) + x[:, 1:]], axis=1)

    model = dynagp.SvdGP(explained=0.99, channels=channels, n_jobs=1)
    whole, small = (replace(model, compress=c).fit(X, two(X)).predict(NEW)[:, 1] for c in (False, 1e-5))
    assert dynagp.metrics.relative_rmse(whole, small) < 1e-3


def test_failed_runs_are_named_or_dropped():
    x, y = X.copy(), Y.copy()
    x[50, 0], y[:12, 5], y[89] = np.nan, np.inf, np.nan
    with pytest.raises(ValueError, match="14 of 90 runs"):
        dynagp.SvdGP(compress=True).fit(x, y)
    with pytest.warns(dynagp.DynagpWarning, match="dropped"):
        model = dynagp.SvdGP(compress=True, missing="drop").fit(x, y)
    assert model.dropped_.tolist() == [*range(12), 50, 89]
    clean = dynagp.SvdGP(compress=True).fit(*(np.delete(a, model.dropped_, 0) for a in (X, Y)))
    assert_allclose(model.predict(NEW), clean.predict(NEW), atol=1e-4)


def test_constants_come_back():
    y = np.tile(0.1 + GRID, (90, 1))
    model = dynagp.SvdGP(compress=True).fit(X, y)
    assert_array_equal(model.predict(NEW, return_std=True), (y[:40], np.zeros((40, 240))))
    assert model.compression_.relative_rmse == 0


def test_an_error_out_of_reach_is_stated():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_rows, "TILE", 1 << 20)
        with pytest.warns(dynagp.DynagpWarning, match="512 components.*the variance counts it"):
            basis, _ = compressed(rng.standard_normal((600, 600)), 1e-3)
    assert 0.01 < basis.error < 0.2


def test_more_runs_become_scores():
    def grown(y):
        return dynagp.Emulator(compress=True, effort=0.1).fit(X, Y).add_runs(NEW, y)

    alike = grown(bumps(NEW))
    assert_allclose(alike.predict(NEW), bumps(NEW), atol=1e-3)
    # Runs that the basis does not suit give a new one.
    unlike = grown(bumps(NEW, 0.01))
    assert unlike.compression_.rank > alike.compression_.rank + 10
    assert unlike.compression_.relative_rmse < 2e-4


def test_the_emulator_maps_gradients_bounds_noise_and_new_runs():
    options = {"compress": 1e-3, "output_bounds": (np.zeros(240), None), "effort": 0.1, "n_jobs": 1}
    model = dynagp.Emulator(**options).fit(X[:60], 1e3 * Y[:60])
    mean, step = model.predict(NEW), 1e-4 * np.eye(2)
    assert mean.min() == 0
    assert model.report_.relative_rmse >= model.compression_.relative_rmse
    differences = np.stack([model.predict(NEW + h) - model.predict(NEW - h) for h in step], axis=-1) / 2e-4
    assert_allclose(model.gradient(NEW)[mean > 10], differences[mean > 10], rtol=1e-3, atol=1.0)
    # From 60 runs the error is the compression's alone, so more could not lower it.
    grown = dynagp.Emulator(**options).fit(X[:20], 1e3 * Y[:20])
    before = 1 - grown.score(NEW, 1e3 * bumps(NEW))
    assert 1 - grown.add_runs(X[20:], 1e3 * Y[20:]).score(NEW, 1e3 * bumps(NEW)) < before / 4
    with pytest.raises(ValueError, match="output_bounds"):
        model.set_params(output_bounds=(np.zeros(7), None)).fit(X, Y)

    noisy = 1e3 * Y + 50 * rng.standard_normal(Y.shape)
    model = dynagp.Emulator(compress=0.13, effort=0.1, n_jobs=1).fit(X, noisy, noise_sd=50)
    mean, std = model.predict(NEW, return_std=True)
    fresh = 1e3 * bumps(NEW) + 50 * rng.standard_normal(mean.shape)
    assert np.sqrt(np.mean(((fresh - mean) / std) ** 2)) == pytest.approx(1, abs=0.15)


def test_size_alone_decides_by_default(monkeypatch):
    compressor = _streaming.Compressor("auto", lambda shape: "single", 0, (1, None))
    assert not compressor.applies(Rows(np.broadcast_to(0.0, (1_000_000, 200)), "Y"))
    assert compressor.applies(Rows(np.broadcast_to(np.float32(0), (20_000, 50_000)), "Y"))
    assert dynagp.SvdGP().fit(X, da.from_array(Y)).compression_ is None
    monkeypatch.setattr(_streaming, "LARGE", Y.size - 1)
    assert dynagp.SvdGP().fit(X, Y).compression_.relative_rmse <= 1e-4


@pytest.mark.parametrize("compress", [False, 1e-3])
def test_python_makes_no_copy_of_y(compress, monkeypatch):
    monkeypatch.setattr(_rows, "TILE", 1 << 15)
    x = rng.random((20_000, 2))
    y = bumps(x)
    tracemalloc.start()
    try:
        dynagp.KnnSvdGP(compress=compress, n_jobs=1).fit(x, y)
        assert tracemalloc.get_traced_memory()[1] < 0.25 * y.nbytes
    finally:
        tracemalloc.stop()


def test_bad_options_and_containers(tmp_path):
    for value in ("yes", 1e-9, 1.0, 5, None, np.nan):
        with pytest.raises(ValueError, match="compress must be"):
            dynagp.SvdGP(compress=value).fit(X, Y)
    zarr.open_group(tmp_path / "runs.zarr").create_array("flow", data=Y)
    with pytest.raises(ValueError, match="one of its arrays: flow"):
        dynagp.SvdGP().fit(X, tmp_path / "runs.zarr")
    with pytest.raises(ValueError, match="no Zarr store"):
        dynagp.SvdGP().fit(X, tmp_path / "absent")
    lazy = da.from_array(Y)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        dynagp.SvdGP().fit(X, lazy[lazy[:, 0] > -1])
    with pytest.raises(ValueError, match="Complex"):
        dynagp.SvdGP().fit(X, lazy.astype(complex))
