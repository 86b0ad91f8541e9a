"""`invert`, and the pieces that the whole of `dynagp.inverse` stands on."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import dynagp
from dynagp._data._measurement import Measurement
from dynagp._support._control import VARIANCE
from dynagp.inverse import _optimize
from dynagp.inverse._problem import Problem
from dynagp.inverse.search import _criteria
from dynagp.simulators import ripple, spill

GRID = np.linspace(0, 1, 30)
TARGET = ripple([[0.5]])[0]


def exact(X, Y, **more):
    return dynagp.SvdGP(explained=0.999999, nugget=1e-10, n_jobs=1).fit(X, Y, **more)


@pytest.fixture(scope="module")
def model():
    X = ripple.design(14)
    return exact(X, ripple(X), time=ripple.time)


@pytest.mark.parametrize(
    "kind",
    [
        dynagp.Emulator(effort=0.1),
        dynagp.SvdGP(),
        dynagp.KnnSvdGP(n_neighbors=8),
        dynagp.LaSvdGP(n_neighbors=8),
    ],
)
def test_equation_19_gives_back_one_half(kind):
    X = ripple.design(20)
    fitted = kind.set_params(n_jobs=1).fit(X, ripple(X))
    assert dynagp.invert(fitted, TARGET, n_starts=3).x == pytest.approx(0.5, abs=0.005)


@pytest.mark.filterwarnings("ignore:no input fits")
@pytest.mark.parametrize("method", ["sl2", "lr"])
@pytest.mark.parametrize("with_runs", [False, True])
def test_scalarised_baselines_come_near(model, method, with_runs):
    X = ripple.design(20)
    observed = TARGET + np.random.default_rng(0).normal(0, 0.05, len(TARGET))
    found = dynagp.invert(model, observed, method=method, runs=(X, ripple(X)) if with_runs else None)
    assert found.x == pytest.approx(0.5, abs=0.05)


def test_mel2_is_the_minimum_of_the_expected_discrepancy():
    X = ripple.design(4)
    rough, dense = exact(X, ripple(X)), np.linspace(X.min(), X.max(), 4001)
    prediction = rough.predict_dist(dense)
    expected = ((prediction.mean - TARGET) ** 2 + prediction.var).sum(axis=1)
    assert dynagp.invert(rough, TARGET).x == pytest.approx(dense[expected.argmin()], abs=3e-4)


def test_twin_solutions_are_both_reported():
    X = np.linspace(-1, 1, 21)[:, None]
    found = dynagp.invert(exact(X, np.exp(X**2 * GRID)), np.exp(0.36 * GRID))
    np.testing.assert_allclose(np.sort(found.solutions[:, 0]), [-0.6, 0.6], atol=1e-3)
    assert "2 distinct inputs" in found.summary()


@pytest.mark.parametrize("noise_sd", [None, 0.05])
def test_warns_only_when_nothing_fits(model, noise_sd):
    noise = np.random.default_rng(1).normal(0, 0.05, len(TARGET))
    assert dynagp.invert(model, TARGET + noise, noise_sd=noise_sd).warnings == []
    for observed in (TARGET + noise + 1, 100 * noise):
        with pytest.warns(dynagp.DynagpWarning, match="no input fits"):
            dynagp.invert(model, observed, noise_sd=noise_sd)


def test_only_what_was_observed_counts(model):
    gaps = np.arange(len(TARGET)) % 3 > 0
    ways = [
        (np.where(gaps, np.nan, TARGET), None),
        (np.ma.array(np.where(gaps, 1e9, TARGET), mask=gaps), None),
        (TARGET[~gaps][::-1], ripple.time[~gaps][::-1]),
        (np.tile(TARGET[~gaps], 2), np.tile(ripple.time[~gaps], 2)),
        (np.tile(np.where(gaps, np.nan, TARGET), (3, 1)), None),
    ]
    answers = [dynagp.invert(model, observed, time=time).x[0] for observed, time in ways]
    np.testing.assert_allclose(answers, answers[0], atol=1e-6)
    assert answers[0] == pytest.approx(0.5, abs=1e-3)


def test_noise_levels_weight_the_values(model):
    spoilt = np.where(np.arange(len(TARGET)) < 95, TARGET, TARGET + 1)
    found = dynagp.invert(model, spoilt, noise_sd=np.where(spoilt == TARGET, 0.01, 100))
    assert found.x == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_reading_interpolates_along_the_time_axis(axis):
    rng = np.random.default_rng(0)
    grid, time, run = np.sort(rng.random(7)), np.array([0.5, 0.1, 0.5, 0.8]), rng.random((7, 3))
    wanted = np.column_stack([np.interp(time, grid, curve) for curve in run.T])
    run, wanted = np.moveaxis(run, 0, axis), np.moveaxis(wanted, 0, axis)
    measurement = Measurement(wanted, time, run.shape, grid)
    np.testing.assert_allclose(measurement.read(run.ravel()), measurement.values)
    assert [measurement.times[seen].tolist() for seen in measurement.curves()] == [[0.1, 0.5, 0.5, 0.8]] * 3


def test_named_inputs_can_be_fixed_and_bounded():
    X = pd.DataFrame(np.random.default_rng(0).random((40, 2)) * [1e-9, 1e6], columns=["slope", "level"])
    fitted = exact(X, 1e9 * X[["slope"]].to_numpy() * GRID + 1e-6 * X[["level"]].to_numpy())
    found = dynagp.invert(fitted, 0.3 * GRID + 0.6, fixed={"level": 6e5}, bounds={"slope": (1e-10, 5e-10)})
    np.testing.assert_allclose(found.x, [3e-10, 6e5], rtol=1e-3)
    assert json.loads(json.dumps(found.to_dict()))["names"] == ["slope", "level"]
    assert len(found.plot().lines) == 2


def test_labelled_observations_are_matched_by_label():
    X = np.linspace(0, 1, 12)[:, None]
    fitted = exact(X, pd.DataFrame(np.hstack([X, 1 - X**2]), columns=["rise", "fall"]))
    assert dynagp.invert(fitted, pd.Series({"fall": 0.96, "rise": 0.2})).x == pytest.approx(0.2, abs=1e-3)


def test_a_model_of_one_output():
    x = np.linspace(0, 1, 10)
    assert dynagp.invert(dynagp.GP().fit(x, x**2), 0.25).x == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("function", [dynagp.invert, dynagp.calibrate, dynagp.history_match])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": TARGET * np.nan}, "nothing was observed"),
        ({"observed": np.ma.masked_all(101)}, "nothing was observed"),
        ({"observed": [], "time": []}, "nothing was observed"),
        ({"observed": TARGET[:50]}, r"shape \(50,\).*time="),
        ({"observed": np.tile(TARGET, (2, 1)).T}, "transpose"),
        ({"observed": np.append(TARGET[1:], np.inf)}, "infinity"),
        ({"observed": [1, 2], "time": [1, 9]}, "9, outside"),
        ({"observed": [1, 2], "time": [1, np.nan]}, "finite"),
        ({"noise_sd": -1}, "not negative"),
        ({"noise_sd": [1, 2]}, "noise_sd has shape"),
        ({"fixed": {"speed": 1}}, "inputs are x0"),
        ({"fixed": {0: 0.5}}, "every input is fixed"),
        ({"bounds": [(1, 0)]}, "low before high"),
        ({"bounds": [(0, 1)] * 2}, "2 rows"),
    ],
)
def test_bad_arguments(model, function, change, message):
    with pytest.raises(ValueError, match=message):
        function(model, **{"observed": TARGET, "noise_sd": 0.1} | change)


def test_bad_models():
    X = ripple.design(8)
    with pytest.raises(dynagp.NotFittedError):
        dynagp.invert(dynagp.SvdGP(), TARGET)
    with pytest.raises(TypeError, match="fitted dynagp model"):
        dynagp.invert(ripple, TARGET)
    with pytest.raises(ValueError, match="no grid"):
        dynagp.invert(exact(X, ripple(X)), [1.0], time=[1.0])


@pytest.mark.parametrize("as_residuals", [True, False])
def test_search_agrees_with_scipy_on_a_bounded_valley(as_residuals):
    def objective(u):
        residuals = np.column_stack([10 * (u[:, 1] - u[:, 0] ** 2), 1.3 - u[:, 0], u[:, 2] - 0.4 * u[:, 1]])
        return (
            (residuals, np.zeros(len(u))) if as_residuals else (residuals[:, :0], (residuals**2).sum(axis=1))
        )

    def value(u):
        return _optimize.total(objective, u[None])[0]

    reference = optimize.minimize(value, [0.5] * 3, bounds=[(0, 1)] * 3, tol=1e-14)
    points, _ = _optimize.minimize(objective, np.random.default_rng(0).random((20, 3)), 3)
    np.testing.assert_allclose(points[0], reference.x, atol=1e-3)


def test_log_improvement_against_quadrature():
    gaps = np.array([-30.0, -4, -0.5, 0, 2])
    wanted = [
        integrate.quad(lambda v, g=gap: v * stats.norm.pdf(v, g, 2), 0, 20, epsabs=0)[0] for gap in gaps
    ]
    np.testing.assert_allclose(_criteria.log_improvement(gaps, np.full(5, 2.0)), np.log(wanted), atol=1e-6)


def test_improvement_of_the_discrepancy_against_sampling():
    X = spill.design(40)
    fitted, observed = exact(X, spill(X)), spill(spill.design(1, 3))[0]
    problem = Problem.of([dynagp.Experiment(observed, model=fitted)])
    for unit in np.random.default_rng(0).random((3, 1, 5)):
        draws = fitted._predict(problem.inputs._at(unit), VARIANCE).sample(4000)[:, 0]
        squares = ((draws - observed) ** 2).mean(axis=1)
        best = squares.mean()
        objective = _criteria.discrepancy_improvement(problem, best, problem.inputs)
        assert np.exp(-objective(unit)[1]) == pytest.approx((best - squares).clip(0).mean(), rel=0.1)


def test_likelihood_ratio_tells_noise_from_structure():
    noise = np.random.default_rng(0).standard_normal(30)
    measurement = Measurement(noise, None, (30,), GRID)
    residuals = np.array([noise, noise + 3, noise + 3 * np.sin(6 * GRID)])
    white, shifted, wavy = _criteria.scalarized("lr", measurement, residuals, 1)
    assert white < 8 < 20 < wavy
    assert shifted - white == pytest.approx(30 * np.log(np.mean((noise + 3) ** 2) / np.mean(noise**2)), abs=1)
