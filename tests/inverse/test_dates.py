"""Runs and measurements are matched by their times, in whatever form each holds them."""

import json

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dynagp
from dynagp.cli import main
from dynagp.io import read_observed

DATES = pd.date_range("2001-01-01", periods=7, freq="10D")
DAYS = (DATES - pd.Timestamp(0)).days.to_numpy(float)
X = np.linspace(0, 1, 12)[:, None]


def simulate(x, dates):
    """Linear in time, so that interpolation is exact, and pairing by position gives another input."""
    elapsed = (dates - DATES[0]).days.to_numpy() / 60
    values = (np.asarray(x)[:, :, None] + elapsed) * [[1], [2]]
    return xr.DataArray(values, {"place": [3.0, 5.0], "time": dates}, ("run", "place", "time"), "head")


@pytest.fixture(params=["datetime64", "cftime", "days", "own clock"])
def model(request):
    y, grid = simulate(X, DATES), None
    match request.param:
        case "cftime":
            y = y.assign_coords(time=[cftime.DatetimeNoLeap(d.year, d.month, d.day) for d in DATES])
        case "days":
            y = y.assign_coords(time=("time", DAYS, {"units": "days since 1970-01-01"}))
        case "own clock":
            grid = np.arange(7.0)
    return dynagp.SvdGP(n_jobs=1).fit(X, y, time=grid)


@pytest.fixture(params=["xarray", "file"])
def measured(request, tmp_path):
    def at(dates):
        observed = simulate([[0.4]], dates)[0].T
        if request.param == "xarray":
            return observed
        observed.to_netcdf(tmp_path / "observed.nc")
        return read_observed(tmp_path / "observed.nc")

    return at


@pytest.mark.parametrize(
    "dates",
    [DATES, DATES[::-1], DATES[[2, 5, 6]], pd.date_range("2001-02-03", periods=7, freq="3D")],
    ids=["same", "reversed", "some", "as many others"],
)
def test_a_measurement_is_placed_by_its_dates(model, measured, dates):
    assert_allclose(dynagp.invert(model, measured(dates), n_starts=2).x, [0.4], atol=1e-3)


def test_so_it_is_on_the_command_line(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("model.dynagp")
    simulate([[0.4]], pd.date_range("2001-02-03", periods=7, freq="3D"))[0].to_netcdf("observed.nc")
    assert main(["invert", "model.dynagp", "observed.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx([0.4], abs=1e-3)


def test_dates_beyond_the_runs_are_refused(model, measured):
    with pytest.raises(
        ValueError, match="2001-03-12, 2001-03-22, outside the runs' 2001-01-01 to 2001-03-02"
    ):
        dynagp.invert(model, measured(DATES + pd.Timedelta(days=20)))


def test_a_path_or_a_part_of_the_places_is_refused_with_a_way_out(model):
    for observed in ("observed.nc", simulate([[0.4]], DATES)[0, :1]):
        with pytest.raises(ValueError, match="read_observed"):
            dynagp.invert(model, observed)


def test_moments_within_a_second_are_told_apart():
    moments, steps = pd.date_range("2001-01-01", periods=5, freq="100ms"), np.arange(5.0)
    model = dynagp.SvdGP(n_jobs=1).fit(X, pd.DataFrame(X + steps, columns=moments))
    observed = pd.Series(0.4 + steps, moments)
    assert_allclose(dynagp.invert(model, observed[::-1], n_starts=2).x, [0.4], atol=1e-3)
    between = pd.Series(0.9 + steps[:-1], moments[:-1] + pd.Timedelta("50ms"))
    assert_allclose(dynagp.invert(model, between, n_starts=2).x, [0.4], atol=1e-3)
    with pytest.raises(ValueError, match="outside the runs'"):
        dynagp.invert(model, observed.shift(freq="200ms"))


def test_true_outputs_are_matched_by_their_dates(model):
    truth = simulate([[0.3], [0.7]], DATES[::-1])
    assert dynagp.metrics.relative_rmse(truth, model.predict_dist([[0.3], [0.7]])) < 1e-2


@pytest.mark.parametrize("study", [dynagp.SequentialInversion, dynagp.SequentialCalibration])
@pytest.mark.parametrize("form", ["file", "series", "dated series"])
def test_a_sequential_study_takes_a_measurements_own_times(study, form, tmp_path):
    grid, seen = np.arange(4.0), np.array([1.5, 2.0, 2.5, 3.0])
    observed = pd.Series(0.4 + seen, pd.Index(seen, name="time"), name="flow")
    if form == "dated series":
        observed.index = pd.to_datetime(seen, unit="D")
    if form == "file":
        observed.to_csv(tmp_path / "gauge.csv")
        observed = read_observed(tmp_path / "gauge.csv")
        with pytest.raises(ValueError, match="pass grid="):
            study(observed, [[0, 1]])
    search = study(observed, [[0, 1]], grid=grid, noise_sd=0.01, n_jobs=1, checkpoint=tmp_path / "state.npz")
    search.tell(X, X + grid)
    assert_allclose(study.load(tmp_path / "state.npz", n_jobs=1).ask(), [[0.4]], atol=0.05)
