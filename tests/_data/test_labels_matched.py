"""Wherever an argument has labels, they decide what its values mean. Positions never do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp import metrics
from dynagp.io import Observed

TIME, OWN_TIME = np.linspace(0, 1, 12), np.linspace(0.1, 0.9, 12)
X = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (40, 2)), columns=["size", "rate"])
TRUTH = np.array([[1.5, 1.8]])


def decay(x, time=TIME):
    x = np.asarray(x)
    return x[:, :1] * np.exp(-x[:, 1:] * time)


def fitted(y, **more):
    return dynagp.SvdGP(explained=0.999999, n_jobs=1).fit(X, y, **more)


FEATURES = pd.DataFrame(decay(X)[:, [0, 5, 11]], columns=["early", "middle", "late"])
MEASURED = decay(TRUTH, OWN_TIME)[0]


@pytest.mark.parametrize("y", [decay(X), pd.DataFrame(decay(X), columns=TIME)], ids=["array", "frame"])
@pytest.mark.parametrize(
    "observed",
    [
        pd.Series(MEASURED, OWN_TIME),
        pd.DataFrame([MEASURED, MEASURED], columns=OWN_TIME),
        xr.DataArray(MEASURED, {"time": OWN_TIME}),
        Observed(MEASURED, OWN_TIME, None),
    ],
    ids=["series", "replicates", "xarray", "read from a file"],
)
def test_a_measurement_brings_its_own_times(y, observed):
    assert_allclose(dynagp.invert(fitted(y, time=TIME), observed).x, TRUTH[0], atol=0.01)


def test_the_channels_of_a_measurement_are_matched_by_name():
    def both(x, time):
        return np.dstack([decay(x, time), 5 * decay(x, time) ** 2])

    model = fitted(xr.DataArray(both(X, TIME), {"time": TIME, "field": ["u", "v"]}, ("run", "time", "field")))
    frame = pd.DataFrame(both(TRUTH, OWN_TIME)[0], pd.Index(OWN_TIME, name="time"), ["u", "v"])
    assert_allclose(dynagp.invert(model, frame[["v", "u"]]).x, TRUTH[0], atol=0.02)


def test_noise_levels_are_matched_by_name():
    model, observed = fitted(FEATURES), FEATURES.iloc[0] + np.array([0.2, 0, 0])
    noise = pd.Series([1, 0.1, 0.001], FEATURES.columns)
    expected = dynagp.invert(model, observed.to_numpy(), noise_sd=noise.to_numpy()).x
    assert_array_equal(dynagp.invert(model, observed[::-1], noise_sd=noise[::-1]).x, expected)
    with pytest.raises(ValueError, match="observed lacks the outputs late"):
        dynagp.invert(model, observed.rename({"late": "last"}))


def test_metrics_match_the_columns_of_the_truth():
    model, shuffled = fitted(FEATURES), FEATURES[["late", "early", "middle"]]
    prediction = model.predict_dist(X)
    assert metrics.relative_rmse(shuffled, model.predict(X)) < 1e-3
    assert metrics.coverage(shuffled, prediction) == metrics.coverage(FEATURES.to_numpy(), prediction) > 0.9
    with pytest.raises(TypeError, match="predict_dist"):
        metrics.coverage(FEATURES, model.predict(X, return_std=True))
    with pytest.raises(TypeError, match="come first"):
        metrics.coverage(prediction, FEATURES)


def test_every_call_takes_bounds_by_name():
    box = {"size": (1.0, 2.0), "rate": (1.5, 3.0)}
    table, model, observed = pd.DataFrame(box).T[::-1], fitted(decay(X)), decay(TRUTH)[0]
    assert_array_equal(*(dynagp.invert(model, observed, bounds=bounds).x for bounds in (box, table)))
    assert dynagp.sensitivity(model, bounds=box, fixed={"rate": 2}).total == pytest.approx([1, 0], abs=0.01)
    assert dynagp.sensitivity(decay, bounds=box).names == tuple(box)
    assert dynagp.sequential_invert(decay, observed, box, n_add=2).names == tuple(box)
    best = dynagp.minimize_constrained(lambda x: x - [0, 3], box, n_evaluations=10)
    assert best.names == tuple(box)
    with pytest.raises(ValueError, match="bounds lacks depth"):
        dynagp.SequentialInversion(observed, box, names=[*box, "depth"])


def test_plots_name_the_outputs():
    model = fitted(FEATURES)
    for ax in (
        dynagp.invert(model, FEATURES.iloc[0]).plot(),
        dynagp.plot.error_over_time(dynagp.cross_validate(model, X, FEATURES)),
        dynagp.plot.sensitivity_over_time(dynagp.sensitivity(model)),
    ):
        assert [label.get_text() for label in ax.get_xticklabels()] == list(FEATURES)


@pytest.mark.parametrize("table", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_other_data_frames_are_matched_by_name(table, tmp_path):
    swapped = table(FEATURES[["late", "early", "middle"]])
    fitted(table(FEATURES)).save(tmp_path / "model.dynagp")
    model = dynagp.load(tmp_path / "model.dynagp")
    assert model.output_names_ == ["early", "middle", "late"]
    assert model.score(X, swapped) == fitted(FEATURES).score(X, swapped) == model.score(X, FEATURES) > 0.999
    assert metrics.relative_rmse(swapped, model.predict_dist(X)) < 0.01
    assert metrics.relative_rmse(FEATURES, swapped) == 0
    assert_allclose(dynagp.invert(model, swapped[:1]).x, X.iloc[0], rtol=0.01)
    with pytest.raises(ValueError, match="lacks the outputs"):
        model.score(X, table(FEATURES.rename(columns={"late": "other"})))


def test_polars_names_that_stand_for_positions_or_numbers():
    assert fitted(FEATURES).score(X, pl.DataFrame(FEATURES.to_numpy())) > 0.999
    curves = pd.DataFrame(decay(X), columns=TIME)
    assert fitted(curves).score(X, pl.from_pandas(curves.iloc[:, ::-1])) > 0.999
