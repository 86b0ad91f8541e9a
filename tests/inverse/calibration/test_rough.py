"""Sequential calibration where the misfit has many valleys, and the emulator's measured error."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import dynagp
from dynagp import Category, Inputs, Real, SequentialCalibration, sequential_calibrate
from dynagp._data._surrogate import Completed, HeldOutRuns
from dynagp.inverse.calibration._neighbourhood import Neighbourhood, _Fit
from dynagp.simulators import forrester

TIME = np.linspace(0, 1, 30)


def wave(X):
    X = np.asarray(X, float)
    return X[:, :1] * np.sin(X[:, 1:2] * TIME)


@pytest.mark.parametrize("kernel", ["matern52", "gaussian"])
def test_the_neighbourhoods_loss_and_gradient(kernel):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 4, (25, 2))
    fit = _Fit(kernel, x / 4, wave(x), rng.uniform(0.1, 5, 25), 1.0)
    logs = np.array([-0.5, -1, -0.3, -0.8, -7, 2, -9])
    steps = 1e-5 * np.eye(7)
    differences = [(fit._objective(logs + h)[0] - fit._objective(logs - h)[0]) / 2e-5 for h in steps]
    assert_allclose(fit._objective(logs)[1], differences, rtol=1e-4, atol=1e-6)
    # A left-out error, by leaving the run out.
    matrix = fit.root @ fit.root.T
    predicted = matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], fit.values[1:])
    assert_allclose(fit.weights[0] / fit.inverse[0, 0], fit.values[0] - predicted, atol=1e-9)


def test_the_neighbourhood_is_exact_near_the_best_runs_and_has_their_slopes():
    inputs = Inputs({"size": Real(0.1, 10, log=True), "rate": (1, 20), "mode": Category([1, 2])})
    truth, rng = np.array([[2.0, 9.0, 1.0]]), np.random.default_rng(0)
    study = SequentialCalibration(wave(truth)[0], inputs, noise_sd=0.01)
    X = np.vstack([inputs.design(15), truth + [0.02, 0.05, 0] * rng.standard_normal((20, 3))])
    study.tell(X, wave(X))
    model = Neighbourhood(study._runs)
    prediction, steps = model.predict_dist(truth), 1e-4 * np.eye(3)[:2]
    assert abs(prediction.mean - wave(truth)).max() < 1e-4 > prediction.std.max()
    assert_allclose(
        model._exact_slopes(truth)[0, :2], (wave(truth + steps) - wave(truth - steps)) / 2e-4, atol=2e-3
    )


@pytest.mark.slow
def test_a_narrow_posterior_among_many_valleys():
    truth = np.array([7.0, 13.0, 3.0])
    observed = forrester(truth[None])[0] + np.random.default_rng(0).normal(0, 3, 200)
    result = sequential_calibrate(forrester, observed, forrester.bounds, noise_sd=3, n_runs=100)
    best = optimize.least_squares(lambda x: (forrester(x[None])[0] - observed) / 3, truth)
    whitened = (result.samples.reshape(-1, 3) - best.x) @ np.linalg.cholesky(best.jac.T @ best.jac)
    assert_allclose(whitened.mean(axis=0), 0, atol=0.15)
    assert_allclose(np.cov(whitened.T), np.eye(3), atol=0.2)
    assert (result.is_settled, result.verdict.grade) == (True, "good")


@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
def test_a_search_that_has_failed_knows_it():
    result = sequential_calibrate(
        wave, wave([[2, 71.0]])[0], [[1, 3], [1, 90]], noise_sd=0.01, n_runs=12, n_jobs=1
    )
    assert not result.is_settled
    assert result.batch_error > 1
    assert result.verdict.grade in ("weak", "unusable")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
def test_a_simulator_with_scatter_is_not_interpolated():
    rng = np.random.default_rng(0)
    result = sequential_calibrate(
        lambda X: wave(X) + rng.normal(0, 0.1, (len(X), 30)),
        wave([[2, 3]])[0],
        [[1, 3], [1, 5]],
        noise_sd=0.02,
        n_runs=40,
    )
    assert (abs(result.mean - [2, 3]) < 3 * result.std).all()
    assert (result.std < 0.15).all()
    assert not result.is_settled


@pytest.fixture(scope="module")
def model():
    X = stats.qmc.scale(stats.qmc.LatinHypercube(2, seed=0).random(24), [1, 1], [3, 12])
    return dynagp.Emulator(effort=0.1, n_jobs=1).fit(X, 100 + wave(X), time=TIME)


def test_an_emulator_keeps_held_out_runs_that_speak_for_new_ones(model, tmp_path):
    kept, X = Completed(model).held_out, np.random.default_rng(0).uniform(*model.bounds_.T, (200, 2))
    sizes = (np.median(np.linalg.norm(e, axis=1)) for e in (kept.errors, 100 + wave(X) - model.predict(X)))
    assert 0.3 < next(sizes) / next(sizes) < 10
    assert 0.1 < np.median((kept.errors**2).sum(axis=1) / kept.variances.sum(axis=1)) < 2
    model.save(tmp_path / "m.dynagp")
    for again in (dynagp.load(tmp_path / "m.dynagp"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(Completed(again).held_out.errors, kept.errors)


def test_the_factor_follows_what_held_out_runs_show(model):
    class Overconfident(SimpleNamespace):
        """It errs by `size` times what it says."""

        def _held_out_runs(self):
            kept = Completed(model).held_out
            return HeldOutRuns(kept.x, self.size * kept.errors, kept.variances)

        def _exact_slopes(self, x):
            return model._exact_slopes(x)

        def _at_outputs(self, cells):
            return None

    factors = []
    for size in (0.1, 4):
        own = Overconfident(size=size, bounds_=model.bounds_, predict_dist=model.predict_dist, _core=None)
        found = dynagp.calibrate(own, 100 + wave([[2, 6]])[0], noise_sd=0.002, noise="white", n_effective=100)
        factors.append(np.median(found.nuisance["emulator_error_factor"]))
    assert factors[0] < 1.2
    assert factors[1] > 2.5 * factors[0]


@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
def test_runs_that_crowd_the_best_fit_do_not_make_every_input_match():
    study = SequentialCalibration([0.6, 1.2], [[0, 1]], noise_sd=0.01, n_start=5, n_jobs=1)
    X = np.append(np.linspace(0, 1, 5), 0.6 + 1e-5 * np.arange(8))[:, None]
    study.tell(X, (X * [1, 2]).round(6))
    result = study.result()
    assert (result.mean[0], result.std[0]) == pytest.approx((0.6, 0.01 / 5**0.5), abs=4e-4)


@pytest.mark.slow
def test_the_evidence_does_not_depend_on_the_floor(model, monkeypatch):
    observed, found = 100 + wave([[2, 6]])[0] + np.random.default_rng(0).normal(0, 0.005, 30), []
    for floor in (1.0, 30.0):
        monkeypatch.setattr("dynagp.inverse.calibration._inference.measured_floor", lambda *_, own=floor: own)
        found.append(dynagp.calibrate(model, observed, noise_sd=0.005, noise="white", n_effective=200))
    assert (found[1].std > found[0].std).all()
    assert found[1].log_evidence == pytest.approx(found[0].log_evidence, abs=0.5)
