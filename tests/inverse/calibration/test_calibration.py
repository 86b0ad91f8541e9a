"""`calibrate` and `history_match`, against closed forms and dense algebra."""

import json
import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dynagp
from dynagp import calibrate, history_match
from dynagp._data._design import latin_hypercube
from dynagp._data._measurement import Measurement
from dynagp.inverse import Experiment
from dynagp.inverse._distance import mahalanobis
from dynagp.inverse.calibration import _sampler
from dynagp.inverse.calibration._likelihood import Likelihood
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.simulators import spill

GRID = np.linspace(0, 1, 40)
SHAPES = np.array([GRID, np.cos(3 * GRID)])
TRUTH = np.array([0.4, -0.3])
NOISE = np.random.default_rng(3).standard_normal(40)
OBSERVED = TRUTH @ SHAPES + 0.1 * NOISE


def exact(X, Y, **more):
    return dynagp.SvdGP(explained=0.999999, nugget=1e-10, n_jobs=1).fit(X, Y, **more)


@pytest.fixture(scope="module")
def linear():
    X = latin_hypercube(30, np.array([[-2.0, 2.0]] * 2))
    return exact(pd.DataFrame(X, columns=["a", "b"]), X @ SHAPES, time=GRID)


@pytest.fixture(scope="module")
def result(linear):
    return calibrate(linear, OBSERVED)


def assert_normal(samples, precision, shift):
    """The draws follow the normal distribution of the given natural parameters."""
    root = np.linalg.cholesky(precision)
    whitened = (samples.reshape(-1, len(shift)) - np.linalg.solve(precision, shift)) @ root
    np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=0.08)
    np.testing.assert_allclose(whitened.T @ whitened / len(whitened), np.eye(len(shift)), atol=0.1)


def test_linear_problem_matches_the_closed_form(linear):
    prior = {"a": stats.norm(0.2, 0.05), "b": stats.norm(0, 0.3)}
    found = calibrate(linear, OBSERVED, noise_sd=0.1, prior=prior, n_effective=3000)
    precision = SHAPES @ SHAPES.T / 0.01 + np.diag([0.05**-2, 0.3**-2])
    assert_normal(found.samples, precision, SHAPES @ OBSERVED / 0.01 + [0.2 / 0.05**2, 0])
    assert (found.r_hat < 1.05).all()
    assert (found.effective_sample_size >= 3000).all()


def test_own_times_with_gaps_repeats_and_unequal_noise(linear):
    time, sd = np.array([0.9, 0.33, 0.33, 0.05, 0.6, 0.71]), np.array([0.1, 0.05, 0.2, 0.1, np.nan, 0.1])
    shapes = np.array([np.interp(time, GRID, shape) for shape in SHAPES])
    observed, seen = TRUTH @ shapes + sd * NOISE[-6:], ~np.isnan(sd)
    found = calibrate(linear, observed, time=time, noise_sd=sd, n_effective=3000)
    scaled = (shapes / sd)[:, seen]
    assert_normal(found.samples, scaled @ scaled.T, scaled @ (observed / sd)[seen])


def test_experiments_share_a_parameter(linear):
    curves = [np.array([0.4, b]) @ SHAPES + 0.1 * np.roll(NOISE, 7 * b) for b in (-1, 1)]
    experiments = [Experiment(curves[0], fixed={"b": -1}), Experiment(curves[1], fixed={1: 1}, noise_sd=0.2)]
    found = calibrate(linear, experiments, noise_sd=0.1, n_effective=3000)
    shift = GRID @ ((curves[0] + SHAPES[1]) / 0.01 + (curves[1] - SHAPES[1]) / 0.04)
    assert found.names == ("a",)
    assert_normal(found.samples, np.array([[GRID @ GRID * 125]]), np.array([shift]))
    np.testing.assert_allclose(found.predict(experiment=1).mean(axis=0), [0.4, 1] @ SHAPES, atol=0.05)


def test_experiments_with_models_of_their_own(linear):
    X = pd.DataFrame(latin_hypercube(25, np.array([[0.0, 1.0]] * 2)), columns=["c", "a"])
    other = exact(X, X.to_numpy() @ [[1, 0], [1, 1]])
    found = calibrate(linear, [Experiment(OBSERVED), Experiment([1.1, 0.4], model=other)], noise_sd=0.1)
    assert found.names == ("a", "b", "c")
    np.testing.assert_allclose(found.samples.mean(axis=(0, 1)), [0.4, -0.3, 0.7], atol=0.06)


def test_a_fixed_input_is_a_constant_column(linear):
    found = calibrate(linear, OBSERVED, noise_sd=0.1, fixed={"b": -0.3})
    assert (found.samples[:, :, 1] == -0.3).all()
    assert found.plot().shape == (1, 1)
    assert "fixed" in found.summary()


def test_estimated_noise(linear, result):
    assert np.median(result.nuisance["noise_sd"]) == pytest.approx(0.1 * NOISE.std(), rel=0.1)
    narrow = calibrate(linear, OBSERVED, noise_sd=stats.uniform(0.2, 0.01)).nuisance["noise_sd"]
    assert 0.2 <= narrow.min() < narrow.max() <= 0.21


@pytest.mark.slow
def test_each_channel_has_its_own_noise():
    X = np.linspace(0, 1, 10)[:, None]
    model = exact(X, X[:, :, None] * GRID[:, None] * [1, 1000], time=GRID)
    observed = np.column_stack([0.5 * GRID + 0.1 * NOISE, 500 * GRID + 10 * NOISE[::-1]])
    found = calibrate(model, observed, discrepancy=True, n_effective=300)
    levels = [np.median(found.nuisance[f"noise_sd[{channel}]"]) for channel in range(2)]
    np.testing.assert_allclose(levels, np.multiply([0.1, 10], NOISE.std()), rtol=0.2)
    assert found.predict(5, noise=True).shape == (5, 40, 2)


def test_discrepancy_is_learned_and_widens_the_posterior(linear):
    reality = TRUTH @ SHAPES + 0.3 * np.sin(9 * GRID)
    with pytest.warns(dynagp.DynagpWarning, match="discrepancy=True"):
        plain = calibrate(linear, reality + 0.02 * NOISE, n_effective=300)
    found = calibrate(linear, reality + 0.02 * NOISE, discrepancy=True)
    low, high = found.interval(0.95)
    assert ((low < TRUTH) & (high > TRUTH)).all()
    assert (found.samples.std(axis=(0, 1)) > 2 * plain.samples.std(axis=(0, 1))).all()
    np.testing.assert_allclose(found.predict().mean(axis=0), reality, atol=0.05)
    assert abs(found.predict(discrepancy=False).mean(axis=0) - reality).max() > 0.2


def test_a_number_as_tempering_is_a_power(linear, result):
    assert result.tempering == 1
    halved = calibrate(linear, OBSERVED, noise_sd=0.1, tempering=0.5, n_effective=3000)
    assert "tempered" in halved.summary()
    assert_normal(halved.samples, SHAPES @ SHAPES.T / 0.02, SHAPES @ OBSERVED / 0.02)


def test_reports(result):
    assert result.samples.shape[::2] == (32, 2)
    assert result.predict(400, noise=True).std(axis=0).mean() == pytest.approx(0.1 * NOISE.std(), rel=0.15)
    assert result.predict(400).std(axis=0).max() < 0.06
    assert set(json.loads(json.dumps(result.to_dict(), allow_nan=False))["inputs"]) == {"a", "b"}
    assert result.plot()[1, 0].get_ylabel() == "b"
    np.testing.assert_array_equal(result.plot_fit().lines[1].get_ydata(), OBSERVED)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.filterwarnings(r"ignore::FutureWarning")
def test_arviz_reads_the_draws(result):
    arviz = pytest.importorskip("arviz")
    sizes = arviz.ess(result.to_arviz())
    np.testing.assert_allclose([sizes["a"], sizes["b"]], result.effective_sample_size, rtol=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"a": (-1, 0.35)}}, r"pressed against a bound of a \(upper\)"),
        ({"noise_sd": 0.03}, "no input explains"),
        ({"observed": NOISE * 0.2, "noise_sd": None}, "no input explains"),
        ({"max_steps": 12}, "mixed poorly"),
    ],
)
def test_warnings(linear, change, message):
    with pytest.warns(dynagp.DynagpWarning, match=message):
        found = calibrate(linear, **{"observed": OBSERVED, "noise_sd": 0.1} | change)
    assert found.warnings[0] in found.summary()


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"prior": {"a": 3}}, TypeError, "SciPy distribution"),
        ({"prior": stats.uniform(10, 1)}, ValueError, "no mass"),
        ({"prior": [None]}, ValueError, "1 entries"),
        ({"noise_sd": stats.norm()}, ValueError, "must be positive"),
        ({"tempering": 0}, ValueError, "above 0"),
        ({"discrepancy": "yes"}, ValueError, "True, False"),
        ({"observed": [Experiment(OBSERVED), OBSERVED]}, TypeError, "mixes"),
    ],
)
def test_bad_options(linear, change, kind, message):
    with pytest.raises(kind, match=message):
        calibrate(linear, **{"observed": OBSERVED} | change)


def test_interrupt_then_the_same_bits_on_other_threads(linear, result):
    def interrupt(done, total):
        if done:
            signal.raise_signal(signal.SIGINT)

    before = np.random.get_state()[1].copy()  # noqa: NPY002
    with pytest.raises(KeyboardInterrupt):
        calibrate(linear, OBSERVED, n_effective=10**6, progress=interrupt)
    threaded = pickle.loads(pickle.dumps(linear)).set_params(n_jobs=3)
    np.testing.assert_array_equal(calibrate(threaded, OBSERVED).samples, result.samples)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_sampler_weighs_unequal_modes():
    parts = [(0.8, stats.norm(-1.5, 0.02)), (0.2, stats.norm(2, 0.1))]

    def log_density(z):
        return np.logaddexp.reduce([np.log(share) + part.logpdf(z).sum(axis=1) for share, part in parts])

    guess = Mixture(np.ones(2), np.array([[-1.5] * 3, [2.1] * 3]), np.tile(0.01 * np.eye(3), (2, 1, 1)))
    draws = _sampler.sample(log_density, guess, 3000, 5000, np.random.default_rng(0), None).reshape(-1, 3)
    assert (draws[:, 0] > 0).mean() == pytest.approx(0.2, abs=0.025)
    np.testing.assert_allclose(draws[draws[:, 0] < 0].std(axis=0), 0.02, rtol=0.06)


@pytest.mark.parametrize(("rank", "n"), [(0, 4), (3, 10), (10, 3)])
def test_woodbury_against_dense(rank, n):
    rng = np.random.default_rng(rank)
    residuals, loadings, diagonal = rng.normal(size=(5, n)), rng.normal(size=(5, rank, n)), rng.random((5, n))
    dense = loadings.swapaxes(1, 2) @ loadings + diagonal[:, None] * np.eye(n)
    distance, log_determinant = mahalanobis(residuals, loadings, diagonal)
    np.testing.assert_allclose(
        distance, np.einsum("mi,mij,mj->m", residuals, np.linalg.inv(dense), residuals)
    )
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("discrepancy", [False, 0.5])
def test_likelihood_against_dense(discrepancy):
    X, x = spill.design(40), spill.design(1, 2)
    model = dynagp.Emulator(effort=0.1, n_jobs=1).fit(X, spill(X), time=spill.time)
    observed, prediction = spill(x)[0], model.predict_dist(x)
    likelihood = Likelihood(model, Measurement.of(model, observed, None), 0.3, discrepancy)
    z = np.full((1, len(likelihood.names)), -0.6)
    factor = (prediction.df - 2) / stats.chi2(prediction.df).isf(stats.norm.cdf(-0.6))
    covariance = factor * prediction.cov(0) + 0.09 * np.eye(200)
    if discrepancy:
        lags = np.subtract.outer(spill.time, spill.time) / np.hstack(likelihood.unknowns(z))[0, 0]
        covariance += 0.25 * np.exp(-0.5 * lags**2)
    wanted = -2 * stats.multivariate_normal(prediction.mean[0], covariance).logpdf(observed)
    assert sum(likelihood.terms(x, z)) + 200 * np.log(2 * np.pi) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("noise_sd", [1.0, 0.1, 0.01])
def test_history_match_finds_the_ellipse(linear, noise_sd):
    observed = TRUTH @ SHAPES + noise_sd * NOISE
    wave = history_match(linear, observed, noise_sd=noise_sd, bounds=[(-2, 2)] * 2, n_samples=2000)
    room = stats.chi2(40).isf(2 * stats.norm.sf(3)) - np.linalg.lstsq(SHAPES.T, NOISE, rcond=None)[1][0]
    area = np.pi * room * noise_sd**2 / np.sqrt(np.linalg.det(SHAPES @ SHAPES.T))
    assert wave.share == pytest.approx(area / 16, rel=0.3)
    assert wave.plausible([TRUTH]).all()
    design = wave.design(10)
    assert wave.plausible(design).all()
    assert (np.ptp(design, axis=0) > 0.7 * np.ptp(wave.bounds, axis=1)).all()


def test_implausibility_of_one_value_is_its_z_score():
    x = np.linspace(0, 1, 12)
    wave = history_match(dynagp.GP().fit(x, x), 0.1, noise_sd=0.003, discrepancy_sd=0.004)
    np.testing.assert_allclose(wave.implausibility([0.11, 0.2, 0.9]), [2, 20, 160], rtol=0.02)


def test_waves_keep_what_earlier_ones_ruled_out(linear):
    first = history_match(linear, OBSERVED, noise_sd=0.1, n_samples=300)
    second = history_match(linear, OBSERVED, noise_sd=5, previous=first, n_samples=300)
    assert first.plausible(second.samples).all()
    assert "wave 2" in second.summary()
    assert json.loads(json.dumps(second.to_dict()))["share"] == second.share > 0
    assert second.plot().shape == (2, 2)


def test_everything_ruled_out(linear):
    with pytest.warns(dynagp.DynagpWarning, match="whole box is ruled out"):
        wave = history_match(linear, OBSERVED, noise_sd=0.01, n_samples=200)
    assert (wave.share, wave.samples.shape) == (0, (0, 2))
    assert json.dumps(wave.to_dict(), allow_nan=False)
    assert wave.plot().shape == (2, 2)
    with pytest.raises(ValueError, match="ruled out"):
        wave.design(3)
