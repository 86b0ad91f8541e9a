"""With as many places as times, every part still knows which axis is time."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp import DynagpWarning, MultiOutputGP, SequentialInversion, SvdGP, plot
from dynagp.cli import main

X, TRUTH = np.random.default_rng(0).random((30, 2)), np.array([[0.3, 0.6]])
GRID, SEEN, PLACES = np.linspace(0, 1, 6), np.linspace(0.1, 0.9, 6), np.arange(1.0, 7)
BOX = [[0, 1], [0, 1]]


def simulator(x, time=GRID):
    """Runs of shape (places, times)."""
    return (1 + x[:, :1, None]) * np.exp(-x[:, 1:, None] * time) * PLACES[:, None]


def labelled(dims=("place", "time"), **coords):
    return xr.DataArray(simulator(X), dims=("run", *dims), coords=coords)


def model():
    return SvdGP(explained=0.999999)


@pytest.fixture(scope="module")
def fitted():
    return model().fit(X, simulator(X), time=GRID, time_axis=-1)


@pytest.mark.parametrize(
    ("Y", "options"),
    [
        (simulator(X), {"time": GRID, "time_axis": 1}),
        (labelled(time=GRID), {}),
        (labelled(), {"time": GRID}),
        (labelled(("place", "day"), day=GRID), {"time": GRID}),
        (labelled(("place", "day"), day=GRID), {"time_axis": 1}),
        (labelled(("place", "day"), place=list("abcdef")), {"time": GRID}),
    ],
)
def test_the_axis_comes_from_the_keyword_or_the_labels(Y, options):
    learnt = model().fit(X, Y, **options)
    assert learnt.time_axis_ == 1
    assert_allclose(dynagp.invert(learnt, simulator(TRUTH, SEEN)[0], time=SEEN).x, TRUTH[0], atol=0.02)


def test_a_shape_that_leaves_a_choice_warns():
    with pytest.warns(DynagpWarning, match="axis 0 is taken.*time_axis="):
        assert model().fit(X, simulator(X), time=GRID).time_axis_ == 0
    assert model().fit(X, simulator(X)[:, :5], time=GRID).time_axis_ == 1
    assert model().fit(X, simulator(X)).time_axis_ is None


@pytest.mark.parametrize(
    ("axis", "time", "message"),
    [
        (2, GRID, "an axis of one run"),
        (True, GRID, "an axis of one run"),
        (0, GRID, "6 times"),
        (1, None, "no grid"),
    ],
)
def test_a_wrong_axis(axis, time, message):
    with pytest.raises(ValueError, match=message):
        model().fit(X, simulator(X)[:, :5], time=time, time_axis=axis)


def test_the_axis_lasts(tmp_path):
    learnt = dynagp.Emulator(effort=0.1).fit(X[:25], simulator(X[:25]), time=GRID, time_axis=1)
    learnt.add_runs(X[25:], simulator(X[25:])).save(tmp_path / "model.dynagp")
    for other in (dynagp.load(tmp_path / "model.dynagp"), pickle.loads(pickle.dumps(learnt))):
        assert other.predict_dist(TRUTH).to_xarray()["mean"].dims[2] == "time"


def test_a_pickle_that_records_no_axis_takes_the_first(fitted):
    old = pickle.loads(pickle.dumps(fitted))
    del vars(old._schema)["time_axis"]
    assert pickle.loads(pickle.dumps(old)).time_axis_ == 0


def test_fields_have_time_after_their_places():
    x, grids = X[:8], {"time": GRID, "space": PLACES}
    assert MultiOutputGP().fit(x, simulator(x), **grids).time_axis_ == 1
    assert MultiOutputGP().fit(x, simulator(x), time=GRID).time_axis_ == 0
    assert dynagp.cross_validate(MultiOutputGP(), x, simulator(x), n_splits=2, **grids).time_axis == 1
    with pytest.raises(ValueError, match="takes axis 1 as time"):
        MultiOutputGP().fit(x, simulator(x), time_axis=0, **grids)
    with pytest.warns(DynagpWarning, match="labels of Y say otherwise"):
        MultiOutputGP().fit(x, labelled(("time", "place"))[:8], **grids)


def test_checks_and_their_plots(fitted):
    for result in (
        dynagp.cross_validate(fitted, X, simulator(X)),
        dynagp.cross_validate(model(), X, labelled(time=GRID)),
        dynagp.cross_validate(model(), X, simulator(X), time=GRID, time_axis=1),
    ):
        assert_array_equal(plot.error_over_time(result).lines[0].get_ydata()[:6], result.rmse_over_time[0])
        assert_array_equal(plot.worst_runs(result).lines[0].get_ydata()[:6], result.mean[result.worst[0], 0])
    assert dynagp.sensitivity(fitted, tol=0.1).time_axis == 1
    assert dynagp.sensitivity(simulator, bounds=BOX, grid=GRID, time_axis=1, tol=0.1).time_axis == 1
    prediction = fitted.predict_dist(TRUTH)
    for time in (None, GRID):
        assert_array_equal(plot.curves(prediction, time=time).lines[0].get_ydata()[:6], prediction.mean[0, 0])


def test_sequential_inversion(tmp_path):
    observed, times = simulator(TRUTH, SEEN)[0], {"time": SEEN, "grid": GRID}
    search = SequentialInversion(observed, BOX, time_axis=1, checkpoint=tmp_path / "search.npz", **times)
    search.tell(X, simulator(X))
    assert_allclose(SequentialInversion.load(search.checkpoint).result().x, TRUTH[0], atol=0.02)
    named = xr.DataArray(observed, dims=("place", "time"))
    assert_allclose(dynagp.sequential_invert(simulator, named, BOX, n_add=2, **times).x, TRUTH[0], atol=0.02)
    with pytest.warns(DynagpWarning, match="time_axis="):
        SequentialInversion(observed, BOX, **times)


@pytest.mark.usefixtures("in_scratch_folder")
def test_files_and_the_command_line():
    np.save("x.npy", X)
    np.savez("y.npz", y=simulator(X), time=GRID)
    labelled(time=GRID).to_dataset(name="y").to_netcdf("y.nc", engine="h5netcdf")
    assert [dynagp.io.read_runs("x.npy", name).time_axis for name in ("y.npz", "y.nc")] == [None, 1]
    for outputs in (["y.nc"], ["y.npz", "--time-axis", "1"]):
        assert main(["fit", "x.npy", *outputs, "-o", "model.dynagp", "--set", "effort=0.1"]) == 0
        assert dynagp.load("model.dynagp").time_axis_ == 1
    assert main(["predict", "model.dynagp", "x.npy", "--long", "-o", "out.csv"]) == 0
    assert_allclose(pd.read_csv("out.csv")["time"][:6], GRID)
    table = pd.DataFrame(simulator(TRUTH, SEEN)[0].T, pd.Index(SEEN, name="time"), list("abcdef"))
    table.to_csv("seen.csv")
    found = dynagp.invert(
        dynagp.load("model.dynagp"),
        dynagp.io.read_observed(dynagp.io.File("seen.csv", columns=list("abcdef"))),
    )
    assert_allclose(found.x, TRUTH[0], atol=0.02)
