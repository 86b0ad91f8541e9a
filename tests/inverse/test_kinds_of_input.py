"""Inputs of every kind in every inverse method, against answers that are known in closed form."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import dynagp
from dynagp import Category, Experiment, Inputs, Real, Whole

TIME = np.linspace(0, 1, 12)
SHORT = {"n_effective": 400, "noise": "white"}
ANGLE = Inputs({"phase": Real(0, 360, periodic=True), "size": (0.5, 2)})
EVERY = Inputs(
    {
        "low": (0, 1),
        "high": (0, 1),
        "mass": stats.norm(2, 0.1),
        "rate": Real(0.1, 10, log=True),
        "phase": Real(0, 360, periodic=True),
        "layers": Whole(1, 4),
        "scheme": Category(["upwind", "central"]),
    },
    constraints=["low < high", "low + 2 * high <= 2"],
)
TRUTH = pd.DataFrame([[0.3, 0.6, 2.05, 0.5, 358.0, 3, "central"]], columns=EVERY.names)


class Exact:
    """A simulator as its own surrogate. It fails a test that asks it beyond a constraint."""

    def __init__(self, inputs, function):
        self.inputs_, self.bounds_, self.function = inputs, inputs.bounds, function

    def predict_dist(self, X):
        assert not self.inputs_._broken(X)
        mean = self.function(X)
        return dynagp.Prediction(mean, np.zeros_like(mean))


def wave(X):
    X = np.asarray(X, float)
    return X[:, 1:] * np.sin(2 * np.pi * TIME + np.radians(X[:, :1]))


def features(x):
    angle = np.radians(x[:, 4])
    return np.column_stack([x[:, :3], np.log10(x[:, 3]), np.sin(angle), np.cos(angle), x[:, 5] / 4, x[:, 6]])


def simulator(X):
    """It takes only what `EVERY.design` gives, and only within the constraints."""
    assert list(X.dtypes) == list(EVERY.design(1).dtypes)
    assert keeps_to_every(X)
    return features(X.assign(scheme=X["scheme"] == "central").to_numpy(float))


def keeps_to_every(X):
    X = pd.DataFrame(np.asarray(X).reshape(-1, 7), columns=EVERY.names)
    holds = (X.low < X.high) & (X.low + 2 * X.high <= 2) & X.rate.between(0.1, 10) & X.phase.between(0, 360)
    return (holds & X.layers.isin([1, 2, 3, 4]) & X.scheme.isin(["upwind", "central"])).all()


def turned(degrees):
    return (np.asarray(degrees, float) + 180) % 360 - 180


def assert_is_truth(x, atol):
    assert list(x[5:]) == [3, "central"]
    assert_allclose([*x[:4], turned(x[4]) / 100], [0.3, 0.6, 2.05, 0.5, -0.02], atol=atol)


def test_invert_takes_every_kind():
    found = dynagp.invert(Exact(EVERY, features), simulator(TRUTH)[0])
    assert_is_truth(found.x, 1e-5)
    assert len(found.solutions) == 1


@pytest.mark.slow
def test_calibrate_takes_every_kind():
    result = dynagp.calibrate(Exact(EVERY, features), simulator(TRUTH)[0], noise_sd=0.05, **SHORT)
    assert keeps_to_every(result.samples)
    assert not result.warnings
    # The mass has the prior N(2, 0.1²) and the measurement N(2.05, 0.05²).
    assert_allclose([result.mean[2], result.std[2]], [2.04, 0.002**0.5], atol=0.006)
    assert_allclose([turned(result.mean[4]), result.std[4]], [-2, np.degrees(0.05)], atol=0.4)
    assert result.level_probabilities == {"scheme": {"upwind": 0, "central": 1}}
    assert result.range_left[3] == pytest.approx(2 * 1.645 * 0.05 / 1.8, rel=0.15)
    assert json.dumps(result.to_dict())
    assert result.plot()[3, 3].get_xscale() == "log"


def test_the_summary_says_which_input_a_category_leaves_in_doubt():
    inputs = dynagp.Inputs({"rate": (0, 3), "start": (0, 3), "lid": dynagp.Category([1, 2])})
    X = inputs.design(40)
    Y = np.column_stack([X.rate * X.lid, X.start])
    model = dynagp.Emulator(inputs=inputs, effort=0.1).fit(X, Y)
    text = dynagp.calibrate(model, [2.0, 1.0], noise_sd=0.02).summary()
    medians = re.search(r"rate depends on lid: (\S+) for 1, (\S+) for 2", text).groups()
    assert_allclose(np.array(medians, float), [2, 1], atol=0.02)
    assert "start depends" not in text


def test_history_match_takes_every_kind():
    match = dynagp.history_match(Exact(EVERY, features), simulator(TRUTH)[0], noise_sd=0.05, n_samples=300)
    assert keeps_to_every(match.samples)
    assert match.plausible(TRUTH).all()
    assert 300 < match.bounds[4, 0] < 358
    assert 0 < match.bounds[4, 1] < 30
    assert simulator(match.design(5)).shape == (5, 8)
    assert match.plot().shape == (7, 7)


def test_sequential_invert_takes_every_kind(tmp_path):
    options = {"x_start": EVERY.design(24), "checkpoint": tmp_path / "search.npz", "n_jobs": 1}
    found = dynagp.sequential_invert(simulator, simulator(TRUTH)[0], EVERY, n_add=6, **options)
    assert_is_truth(found.x, 0.02)
    resumed = dynagp.SequentialInversion.load(tmp_path / "search.npz")
    pd.testing.assert_frame_equal(resumed.X, found.X)
    batch = resumed.ask(2)
    pd.testing.assert_frame_equal(resumed.pending, batch)
    resumed.tell(batch[batch.columns[::-1]], simulator(batch))
    assert (len(resumed.X), len(resumed.pending)) == (32, 0)
    assert json.dumps(found.to_dict())


@pytest.mark.slow
def test_sequential_calibrate_takes_every_kind():
    result = dynagp.sequential_calibrate(
        simulator, simulator(TRUTH)[0], EVERY, noise_sd=0.05, n_runs=50, batch_size=15, n_jobs=1
    )
    assert keeps_to_every(result.samples)
    assert_allclose(result.mean[[0, 1, 2, 5]], [0.3, 0.6, 2.04, 3], atol=0.03)
    assert_allclose([turned(result.mean[4]), result.std[4]], [-2, np.degrees(0.05)], atol=0.5)
    assert result.level_probabilities["scheme"]["central"] > 0.99


def test_minimize_constrained_takes_every_kind():
    def objective(X):
        return -X["low"] + 0.1 * X["layers"] + 0.2 * (X["scheme"] == "upwind")

    def cosine_over_half(X):
        return 0.5 - simulator(X)[:, 5]

    start = EVERY.design(12)
    best = dynagp.minimize_constrained(
        cosine_over_half, EVERY, objective=objective, x_start=start, n_evaluations=20, n_jobs=1
    )
    assert (best.feasible, *best.x[5:]) == (True, 1, "central")
    assert best.value == pytest.approx(0.1 - 2 / 3, abs=0.05)
    assert json.dumps(best.to_dict())


def test_a_search_leaves_a_level_whose_best_is_not_good_enough():
    inputs = Inputs({"size": (0, 1), "kind": Category(["near", "right", "far"])})

    def run(X):
        lift = X["kind"].map({"near": 0.1, "right": 0, "far": 5}).to_numpy(float)
        return X[["size"]].to_numpy() * TIME + lift[:, None]

    X = pd.DataFrame({"size": [0.1, 0.9, 0.352, 0.3521, 0.2, 0.8], "kind": ["near"] * 4 + ["far"] * 2})
    search = dynagp.SequentialInversion(0.5 * TIME, inputs, n_start=6, n_jobs=1)
    search.tell(X, run(X))
    assert search.ask()["kind"].item() == "right"
    assert search.run(run, 5).x.tolist() == [pytest.approx(0.5, abs=0.01), "right"]


def test_a_constrained_search_of_whole_numbers_makes_no_run_twice():
    inputs = Inputs({"a": Whole(0, 9), "b": Whole(0, 9)})
    best = dynagp.minimize_constrained(
        lambda X: np.column_stack([X.a + 2 * X.b, 12 - X.a * X.b]), inputs, n_evaluations=24, n_jobs=1
    )
    assert (best.value, best.X.duplicated().any()) == (10, False)


def test_modular_calibration_keeps_to_constraints_at_every_site_and_goes_round():
    inputs = Inputs(
        {"site": (0, 1), "phase": Real(0, 360, periodic=True), "lift": (0, 2)}, ["site + lift <= 1.5"]
    )
    model = Exact(inputs, lambda x: np.sin(2 * np.pi * x[:, 0] + np.radians(x[:, 1])) + x[:, 2])
    sites = np.arange(10) / 10
    observed = np.sin(2 * np.pi * sites + np.radians(359)) + 1
    fit = dynagp.calibrate_modular(model, sites, observed, discrepancy=False, optimizer="scipy")
    assert_allclose([turned(fit.x[0]) / 100, fit.x[1]], [-0.01, 0.6], atol=0.01)
    with pytest.raises(ValueError, match="no input of words, such as scheme"):
        dynagp.calibrate_modular(Exact(EVERY, lambda x: x[:, 0]), sites, observed)


@pytest.mark.parametrize("truth", [0.0, 359.0, 180.0])
def test_a_periodic_posterior_is_the_same_wherever_it_lies(truth):
    model, observed = Exact(ANGLE, wave), wave([[truth, 1]])[0]
    result = dynagp.calibrate(model, observed, noise_sd=0.2, fixed={"size": 1}, **SHORT)
    grid = np.linspace(-30, 30, 601)
    density = np.exp(
        -0.5 * ((wave(np.column_stack([truth + grid, grid * 0 + 1])) - observed) ** 2).sum(axis=1) / 0.04
    )
    sd = np.sqrt(np.average(grid**2, weights=density))
    low, high = (end[0] for end in result.interval(0.9))
    assert_allclose(
        turned(np.array([low, result.mean[0], high]) - truth), [-1.645 * sd, 0, 1.645 * sd], atol=0.2 * sd
    )
    assert (low > high) == (truth != 180)
    assert result.to_dict()["inputs"]["phase"]["sd"] == pytest.approx(sd, rel=0.1)
    assert (result.samples[..., 0] // 360 == 0).all()
    assert not result.warnings


def test_two_periodic_modes_share_the_mass_although_one_lies_on_the_seam():
    model = Exact(ANGLE, lambda x: wave(x) ** 2)
    result = dynagp.calibrate(model, wave([[0, 1]])[0] ** 2, noise_sd=0.1, **SHORT)
    assert (abs(turned(result.samples[..., 0])) < 90).mean() == pytest.approx(0.5, abs=0.08)
    assert not result.warnings


def test_a_search_crosses_the_seam_and_finds_one_solution():
    found = dynagp.invert(Exact(ANGLE, wave), wave([[0.0, 1]])[0] + 0.01 * np.cos(9 * TIME))
    assert len(found.solutions) == 1
    best = dynagp.sequential_invert(wave, wave([[359.9, 1]])[0], ANGLE, n_add=3, n_jobs=1)
    assert_allclose(best.x, [359.9, 1], atol=0.01)


@pytest.mark.slow
def test_a_silent_measurement_returns_the_prior_of_a_thin_region():
    names = list("abcde")
    inputs = Inputs(dict.fromkeys(names, (0, 1)) | {"rate": Real(0.01, 100, log=True)}, ["a < b < c < d < e"])
    result = dynagp.calibrate(Exact(inputs, lambda x: 1e-6 * x), np.zeros(6), noise_sd=1, **SHORT)
    assert (np.diff(result.samples[..., :5]) > 0).all()
    # Those of the order statistics of five uniform numbers.
    assert_allclose(result.mean[:5], np.arange(1, 6) / 6, atol=0.025)
    assert_allclose(np.quantile(np.log10(result.samples[..., 5]), [0.25, 0.75]), [-1, 1], atol=0.25)
    assert_allclose(result.range_left, 1, atol=0.12)


def test_a_constraint_cuts_the_posterior_as_it_cuts_a_normal():
    inputs = Inputs({"a": (0, 1), "b": (0, 1)}, ["a <= b"])
    result = dynagp.calibrate(Exact(inputs, np.array), [0.55, 0.45], noise_sd=0.05, **SHORT)
    sd = 0.05 * 2**0.5
    exact, gaps = stats.truncnorm(0.1 / sd, np.inf, -0.1, sd), np.diff(result.samples).ravel()
    assert_allclose([gaps.mean(), gaps.std()], [exact.mean(), exact.std()], rtol=0.12)


@pytest.mark.parametrize("log", [False, True])
def test_the_best_input_on_a_constraint_is_that_of_slsqp(log):
    inputs = Inputs({name: Real(0.1, 10, log=log) for name in "abc"}, ["a + b + c <= 4", "a >= 2 * b"])
    mixing = np.array([[1.0, 0.9, 0.0], [0.0, 0.2, 1.0], [0.1, 0.0, 3.0]])
    observed = np.array([2.0, 3.0, 1.5]) @ mixing
    with pytest.warns(dynagp.DynagpWarning, match="no input fits"):
        found = dynagp.invert(Exact(inputs, lambda x: x @ mixing), observed)
    limits = optimize.LinearConstraint([[1, 1, 1], [-1, 2, 0]], ub=[4, 0])
    exact = optimize.minimize(
        lambda x: ((x @ mixing - observed) ** 2).sum(),
        [1, 0.2, 1],
        bounds=inputs.bounds,
        constraints=limits,
        tol=1e-12,
    )
    assert 3 * found.rmse**2 == pytest.approx(exact.fun, rel=1e-3)
    assert_allclose(found.x, exact.x, atol=0.01)


def test_shares_that_add_up_to_one():
    model = Exact(Inputs(dict.fromkeys("abc", (0, 1)), ["a + b + c == 1"]), np.array)
    assert_allclose(dynagp.invert(model, [0.2, 0.3, 0.5]).x, [0.2, 0.3, 0.5], atol=1e-6)
    result = dynagp.calibrate(model, [0.2, 0.3, 0.5], noise_sd=0.02, **SHORT)
    assert_allclose(result.samples.sum(axis=2), 1)
    assert_allclose(result.std, 0.02 * np.sqrt(2 / 3), rtol=0.12)
    assert "fixed" not in result.summary()


def test_a_match_counts_its_share_in_what_scale_and_constraints_leave():
    inputs = Inputs({"a": (0, 1), "b": (0, 1), "rate": Real(0.01, 100, log=True)}, ["a < b"])
    model = Exact(inputs, lambda x: np.column_stack([x[:, :2], np.log10(x[:, 2]) / 4]))
    match = dynagp.history_match(model, [0.5, 0.5, 0], noise_sd=0.05)
    radius = 0.05 * stats.chi.isf(2 * stats.norm.sf(3), 3)
    # Half a ball, in half a cube.
    assert match.share == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.25)
    assert match.plausible(pd.DataFrame({"a": [0.49], "b": [0.51], "rate": [1]})).all()
    with pytest.warns(dynagp.ExtrapolationWarning, match="break the constraint"):
        assert not match.plausible([[0.51, 0.49, 1]]).any()


def test_an_inputs_as_bounds_brings_its_prior_and_constraints_to_a_plain_model():
    X = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["a", "b"])
    model = dynagp.SvdGP(explained=1, n_jobs=1).fit(X, X.to_numpy() @ np.eye(2, 3))
    bounds = Inputs({"b": stats.beta(30, 30), "a": (0.1, 0.9)}, ["a < b"])
    result = dynagp.calibrate(model, [0.5, np.nan, np.nan], noise_sd=0.1, bounds=bounds, **SHORT)
    assert (np.diff(result.samples) > 0).all()
    assert result.std[1] < 0.07
    held = dynagp.calibrate(model, [0.5, 0.5, 0], noise_sd=0.1, prior=bounds, fixed={"a": 0.5}, **SHORT)
    assert ((held.samples[..., 0] == 0.5) & (held.samples[..., 1] > 0.5)).all()


def test_a_constraint_holds_at_the_settings_of_every_experiment():
    model = Exact(Inputs({"load": (0, 1), "limit": (0, 1)}, ["load < limit"]), lambda x: 1e-6 * x)
    experiments = [Experiment([0, 0], fixed={"load": load}) for load in (0.2, 0.7)]
    result = dynagp.calibrate(model, experiments, noise_sd=1, **SHORT)
    assert_allclose(np.quantile(result.samples, [0, 0.5, 1]), [0.7, 0.85, 1], atol=0.025)
    with pytest.raises(ValueError, match="break the constraint 'load < limit'"):
        dynagp.invert(model, [*experiments, Experiment([0, 0], fixed={"load": 0.5, "limit": 0.4})])


def test_plain_bounds_give_a_float_array_and_a_study_pickles_with_its_inputs():
    assert dynagp.SequentialInversion(np.zeros(3), {"a": (0, 1)}).ask(2).dtype == float
    study = dynagp.SequentialCalibration(np.zeros(8), EVERY)
    assert_array_equal(pickle.loads(pickle.dumps(study)).ask(3), study.ask(3))


def test_a_first_run_that_breaks_a_constraint_is_not_made():
    start = EVERY.design(4).assign(low=0.99)
    with pytest.raises(ValueError, match="row 0 of x_start breaks the constraint"):
        dynagp.sequential_invert(pytest.fail, np.zeros(8), EVERY, x_start=start)
