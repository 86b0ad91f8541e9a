"""`propagate` and `sensitivity(inputs=)`, against closed forms and plain Monte Carlo."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dynagp
from dynagp import propagate, sensitivity
from dynagp._data._design import latin_hypercube
from dynagp.analysis._histograms import Histograms
from dynagp.analysis._propagate import _FIRST_DRAWS

GRID = np.linspace(0, 1, 12)
INPUTS = {"dose": stats.lognorm(0.1, scale=2), "rate": stats.beta(2, 5, loc=1, scale=2)}


def decay(x):
    return x[:, :1] * np.exp(-x[:, 1:] * GRID)


class Rough:
    """The sum of two inputs, with an error of variance 3."""

    bounds_ = np.array([[-9.0, 9.0]] * 2)

    def predict_dist(self, X):
        return dynagp.Prediction(X.sum(axis=1), np.full(len(X), 3.0))


@pytest.fixture(scope="module")
def model():
    x = latin_hypercube(40, np.array([[1.0, 3.0]] * 2))
    frame = pd.DataFrame(x, columns=list(INPUTS))
    return dynagp.SvdGP(explained=0.999999, nugget=1e-10).fit(frame, decay(x), time=GRID)


@pytest.fixture(scope="module")
def spread(model):
    return propagate(model, INPUTS)


def test_agrees_with_a_million_runs_of_the_simulator(spread):
    rng, levels = np.random.default_rng(1), [0.01, 0.05, 0.5, 0.95, 0.99]
    runs = decay(np.column_stack([each.rvs(10**6, random_state=rng) for each in INPUTS.values()]))
    wanted, sd = np.quantile(runs, levels, axis=0), runs.std(axis=0)
    assert (abs(spread.quantile(levels) - wanted) < 0.03 * sd).all()
    assert_allclose(spread.exceedance(wanted[-1]), 0.01, rtol=0.1)
    assert_allclose(spread.mean, runs.mean(axis=0), rtol=1e-3)
    assert_allclose(spread.std, sd, rtol=0.01)
    assert spread.emulator_share < 1e-4
    assert spread.quantile(0.5).shape == spread.exceedance(1.0).shape == (12,)


def test_the_emulators_share_is_told_apart():
    with pytest.warns(dynagp.DynagpWarning, match="makes up 60% of the variance"):
        found = propagate(Rough(), stats.norm())
    assert_allclose([found.input_variance, found.emulator_variance], [2, 3], rtol=0.01)
    assert found.quantile(0.95) == pytest.approx(stats.norm(0, 5**0.5).ppf(0.95), rel=0.02)
    assert found.exceedance([0, 3]) == pytest.approx(stats.norm(0, 5**0.5).sf([0, 3]), abs=0.007)


@pytest.mark.parametrize("first", _FIRST_DRAWS)
@pytest.mark.parametrize("seed", range(3))
def test_histograms_follow_any_shape(first, seed):
    z = np.random.default_rng(seed).standard_normal((20_000, 1))
    draws = np.hstack([z, 1e6 + z, -np.exp(z), z.clip(0), z.clip(None, 0.5), 0 * z + 7])
    histograms, levels = Histograms(draws[:first], 128), np.array([0, 0.01, 0.2, 0.45, 0.8, 0.99, 1])
    histograms.add(draws[first:])
    wanted, slack = np.quantile(draws, levels, axis=0), 0.03 if first > 100 else 0.3
    assert (abs(histograms.quantiles(levels) - wanted) <= slack * draws.std(axis=0)).all()
    assert_allclose(histograms.exceedance(wanted), (draws[:, None] > wanted).mean(axis=0), atol=slack / 5)
    assert histograms.quantiles(np.array([0.3]))[0, 3] == 0


def test_samples_and_posteriors_keep_their_dependence(model):
    joint = stats.multivariate_normal([2, 2], [[0.04, 0.036], [0.036, 0.04]])
    x = joint.rvs(5000, random_state=0)
    shuffled = pd.DataFrame({"rate": x[:, 1], "note": "a", "dose": x[:, 0]})
    for inputs in (x, shuffled, x.reshape(10, 500, 2), joint):
        assert_allclose(propagate(model, inputs).std, decay(x).std(axis=0), rtol=0.04)
    posterior = dynagp.calibrate(model, decay(np.array([[2.0, 1.5]]))[0], noise_sd=0.05, n_effective=200)
    wanted = decay(posterior.samples.reshape(-1, 2))
    assert_allclose(propagate(model, posterior).std, wanted.std(axis=0), rtol=0.01)


def test_numbers_hold_inputs_and_the_rest_are_uniform(model):
    for more in ({"inputs": {"rate": 2.0}}, {"inputs": [None, 2]}, {"fixed": {"rate": 2.0}}):
        found = propagate(model, bounds={"dose": (1, 2)}, n_samples=1024, **more)
        assert_allclose(found.quantile(0.25), 1.25 * np.exp(-2 * GRID), rtol=0.01)


def test_warns_of_mass_outside_the_runs(model):
    assert propagate(model, stats.uniform(1, 2), n_samples=256).outside == 0
    for analyse in (propagate, sensitivity):
        with pytest.warns(dynagp.DynagpWarning, match=r"outside the range of the runs \(rate outside"):
            analyse(model, inputs={"rate": stats.norm(3, 0.3)}, n_samples=4096)


def test_memory_does_not_grow_with_the_draws():
    peaks = []
    for n in (1024, 8192):
        tracemalloc.start()
        propagate(lambda x: x * np.arange(400), [stats.norm()], n_samples=n)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_reports(spread):
    assert "time 1" in spread.summary()
    assert json.loads(json.dumps(spread.to_dict()))["median"] == spread.quantile(0.5).tolist()
    assert_array_equal(pickle.loads(pickle.dumps(spread)).interval(0.9), spread.interval(0.9))
    assert_array_equal(spread.plot().lines[0].get_ydata(), spread.quantile(0.5))
    assert_array_equal(spread.plot_exceedance(1.0).lines[0].get_ydata(), spread.exceedance(1.0))
    one = propagate(lambda x: x[:, 0], [stats.norm()], n_samples=64)
    assert one.plot().get_ylabel() == "chance of lying below"
    assert one.summary().splitlines()[2].startswith("y")


@pytest.mark.parametrize(
    ("inputs", "kind", "message"),
    [
        ([stats.norm()], ValueError, "1 entries"),
        ({"speed": stats.norm()}, ValueError, "the inputs are dose, rate"),
        ({"dose": stats.beta}, TypeError, "SciPy distribution of one variable"),
        ({"dose": stats.norm(0, -1)}, ValueError, "check its parameters"),
        (np.ones((2, 9)), ValueError, "a row for each draw"),
        (np.full((9, 2), np.nan), ValueError, "NaN"),
        (pd.DataFrame({"dose": [2.0]}), ValueError, "lacks rate"),
    ],
)
def test_bad_inputs(model, inputs, kind, message):
    with pytest.raises(kind, match=message):
        propagate(model, inputs)


def test_bad_questions(spread):
    with pytest.raises(ValueError, match="from 0 to 1"):
        spread.quantile([5, 95])
    with pytest.raises(ValueError, match="broadcasts"):
        spread.exceedance([1, 2])


def test_sensitivity_follows_the_distributions():
    found = sensitivity(lambda x: x.sum(axis=1), inputs={"a": stats.norm(0, 2), "b": stats.expon(), "c": 3.0})
    assert found.names == ("a", "b", "c")
    assert_allclose(found.first_order, [0.8, 0.2, 0], atol=0.01)


@pytest.mark.parametrize("inputs", [np.eye(2), stats.multivariate_normal([2, 2], [[1, 0.5], [0.5, 1]])])
def test_sensitivity_refuses_dependent_inputs(model, inputs):
    with pytest.raises(ValueError, match="need independent inputs"):
        sensitivity(model, inputs=inputs)
