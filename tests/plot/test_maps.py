"""Maps hold the right numbers in the right places."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dynagp
from dynagp import plot

X = np.random.default_rng(0).random((20, 2))
LON, LAT = np.arange(4.0), np.array([60.0, 30, 0])


def simulate(x):
    """The first input moves the north, and the second the south."""
    values = (x[:, :1] * LAT + x[:, 1:] * (61 - LAT))[:, None] + LON[:, None]
    values[:, 1, 0] = np.nan
    return xr.DataArray(values, {"lon": LON, "lat": LAT}, ("run", "lon", "lat"), "tas", {"units": "K"})


@pytest.fixture(scope="module")
def model():
    yield dynagp.SvdGP().fit(X, simulate(X))
    pyplot.close("all")


def shown(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_north_is_up_and_the_mask_is_blank(model):
    target = np.array([[0.3, 0.6]])
    grid = plot.maps(model.predict_dist(target), simulate(target))
    assert_allclose(shown(grid[0, 0]), model.predict_dist(target).mean[0].T[::-1])
    assert (grid[0, 0].get_xlabel(), grid[0, 0].get_ylabel()) == ("lon", "lat")


def test_errors_and_coverage(model):
    result = dynagp.cross_validate(model, X, simulate(X))
    assert_allclose(shown(plot.error_over_time(result)), result.rmse_over_time.T[::-1])
    assert_allclose(np.nanmean(shown(plot.coverage(result, by_output=True))), 100 * result.coverage)


def test_sensitivity(model):
    leaders = shown(plot.sensitivity_over_time(dynagp.sensitivity(model)))
    assert leaders[0, 0] == leaders[1, 0] != leaders[2, 0]
    assert len(dynagp.sensitivity(model).plot()) == 4


def test_the_misfit(model):
    observed = simulate(np.array([[0.3, 0.6]]))[0]
    observed.loc[3, 0] += 0.5
    misfit = shown(dynagp.invert(model, observed).plot())
    assert np.unravel_index(np.nanargmax(misfit), misfit.shape) == (0, 3)


def test_curves_are_no_map():
    with pytest.raises(ValueError, match="no map"):
        plot.maps(dynagp.SvdGP().fit(X, X).predict_dist(X))
