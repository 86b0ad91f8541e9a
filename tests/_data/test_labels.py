"""DataFrames and xarray go in, and labels come out."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dynagp
from dynagp._data._dataset import Earlier, more_runs
from dynagp.models._saving import MODELS

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.random((20, 2)), columns=["mass", "$k$"])
NEW = pd.DataFrame(0.2 + 0.6 * rng.random((3, 2)), pd.Index(["a", "b", "c"], name="case"), X.columns)
TIME = np.array([0.0, 0.5, 2.0, 3.0])
Y = np.sin(X["mass"].to_numpy()[:, None] * TIME) + X["$k$"].to_numpy()[:, None]
FIELD = xr.DataArray(
    np.stack([Y, Y**2], axis=2),
    {"time": TIME, "site": ["up", "down"]},
    ("case", "time", "site"),
    name="flow",
    attrs={"units": "m/s"},
)


def fitted(x, y):
    return dynagp.SvdGP(n_jobs=1).fit(x, y)


def reloaded(model, folder):
    model.save(folder / "model.dynagp")
    return dynagp.load(folder / "model.dynagp")


@pytest.mark.parametrize(
    "columns",
    [
        pd.Index(["<script>", "=1+1", "$x$", "é"], name="output"),
        pd.Index(TIME),
        pd.RangeIndex(4),
        pd.Index(["a", 1, 2.5, "a"]),
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-02-01", "2021-01-01"]),
        pd.MultiIndex.from_product([["u", "v"], [1, 2]], names=["field", "step"]),
    ],
    ids=["text", "numbers", "positions", "mixed", "dates", "levels"],
)
def test_a_frame_comes_back_as_a_frame(columns, tmp_path):
    model = fitted(X, pd.DataFrame(Y, columns=columns))
    expected = fitted(X.to_numpy(), Y).predict(NEW.to_numpy(), return_std=True)
    for each in (model, reloaded(model, tmp_path)):
        for frame, values in zip(each.predict(NEW[["$k$", "mass"]], return_std=True), expected, strict=True):
            pd.testing.assert_frame_equal(frame, pd.DataFrame(values, NEW.index, columns), check_exact=True)
        assert each.predict_dist(NEW).to_xarray()["mean"].shape == (3, 4)
        assert len(each.predict_dist(NEW).to_pandas()) == 12


def test_a_series_comes_back_as_a_series():
    model = dynagp.GP(n_jobs=1).fit(X, pd.Series(Y[:, 2], name="peak"))
    expected = pd.Series(model.predict(NEW.to_numpy()), NEW.index, name="peak")
    pd.testing.assert_series_equal(model.predict(NEW), expected)
    assert model.output_names_ == ["peak"]
    assert_array_equal(model.predict_dist(NEW).to_pandas()["mean"].loc[["a", "b", "c"]], expected)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_returns_labels_and_lazy_arrays(name):
    model = getattr(dynagp, name)(n_jobs=1).fit(X, pd.DataFrame({"peak": Y[:, 2]}))
    mean = model.predict(NEW)
    assert (list(mean.index), list(mean.columns)) == (["a", "b", "c"], ["peak"])
    assert model.predict_dist(NEW).to_pandas().index[0] == ("a", "peak")
    lazy = model.predict(da.from_array(NEW.to_numpy(), (2, -1)))
    assert_array_equal(lazy.compute(scheduler="sync"), mean)


def test_plain_arrays_give_plain_arrays():
    assert type(fitted(X, pd.DataFrame(Y)).predict(NEW.to_numpy())) is np.ndarray
    assert type(fitted(X, Y).predict(NEW)) is np.ndarray
    assert type(fitted(X, FIELD).predict_dist(NEW).mean) is np.ndarray
    assert fitted(X, Y).output_names_ is None


def test_numbers_as_labels_are_the_grid():
    assert_array_equal(fitted(X, pd.DataFrame(Y, columns=TIME)).time_, TIME)
    assert_array_equal(fitted(X, FIELD).time_, TIME)
    assert_array_equal(dynagp.SvdGP().fit(X, FIELD, time=2 * TIME).time_, 2 * TIME)
    assert fitted(X, pd.DataFrame(Y, columns=[3, 5, 8, 9])).time_ is None
    assert fitted(X, pd.DataFrame(Y, columns=TIME[::-1])).time_ is None


def test_xarray_keeps_dimensions_coordinates_and_units(tmp_path):
    inputs = xr.DataArray(X.to_numpy(), {"input": list(X)}, ("case", "input"))
    model = reloaded(fitted(inputs, FIELD.transpose("time", "case", "site")), tmp_path)
    targets = xr.DataArray(NEW[["$k$", "mass"]], dims=("case", "input"))
    mean = model.predict(targets)
    assert (mean.dims, mean.name, mean.attrs) == (FIELD.dims, "flow", {"units": "m/s"})
    assert_array_equal(mean.sel(case="b", site="down"), fitted(X, FIELD.to_numpy()).predict(NEW)[1, :, 1])
    assert model.output_names_[:3] == ["0.0, up", "0.0, down", "0.5, up"]
    lazy = model.predict(targets.chunk({"case": 2}))
    assert isinstance(lazy.data, da.Array)
    xr.testing.assert_identical(lazy.compute(scheduler="sync"), mean)


def test_a_dataset_comes_back_as_a_dataset(tmp_path):
    outputs = FIELD.to_dataset("site")
    model = reloaded(fitted(X.rename_axis("case").to_xarray(), outputs), tmp_path)
    mean = model.predict(NEW.to_xarray())
    assert list(mean.data_vars) == ["up", "down"]
    assert_array_equal(mean["down"], fitted(X, FIELD.to_numpy()).predict(NEW)[..., 1])
    assert_array_equal(model.time_, TIME)
    with pytest.raises(ValueError, match="same dimensions"):
        fitted(X, outputs.assign(peak=outputs["up"].max("time")))


def test_the_distribution_as_a_table():
    dist = fitted(X, FIELD).predict_dist(NEW)
    low = dist.interval(0.8)[0][2, 1, 0]
    assert dist.to_pandas(0.8).loc[("c", 0.5, "up"), "low"] == low
    assert dist.to_xarray(0.8)["low"].sel(case="c", time=0.5, site="up") == low
    plain = dynagp.SvdGP().fit(X.to_numpy(), Y, time=TIME).predict_dist(NEW.to_numpy()).to_xarray()
    assert plain["std"].dims == ("run", "time")
    assert_array_equal(plain["time"], TIME)


def test_outputs_are_matched_by_label():
    frame = pd.DataFrame(Y, columns=list("abcd"))
    model = fitted(X, frame)
    assert model.score(X, frame[list("dbca")]) == model.score(X, Y)
    assert_array_equal(more_runs(model._schema, X, frame[list("dbca")], "raise", Earlier(Y, None)).y, Y)
    with pytest.raises(ValueError, match="lacks the outputs d"):
        model.score(X, frame.rename(columns={"d": "e"}))
    model = fitted(X, FIELD)
    assert model.score(X, FIELD.transpose("case", "site", "time")[:, ::-1]) == model.score(X, FIELD.data)


def test_inputs_are_matched_by_name():
    model = fitted(X, Y)
    assert_array_equal(model.predict(NEW.assign(note="text")), model.predict(NEW))
    with pytest.raises(ValueError, match="lacks the columns mass"):
        model.predict(NEW.rename(columns={"mass": "weight"}))


def test_rows_in_another_order_draw_a_warning():
    with pytest.warns(dynagp.DynagpWarning, match="different orders"):
        fitted(X, pd.DataFrame(Y)[::-1])
