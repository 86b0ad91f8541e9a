"""The kinds of noise: their densities against dense ones, and that they are found."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from threadpoolctl import threadpool_limits

from dynagp import DynagpWarning, Emulator, Prediction, calibrate, history_match
from dynagp._data._measurement import Measurement
from dynagp.inverse.calibration._emulator_error import EmulatorError, loadings_along_slopes
from dynagp.inverse.calibration._likelihood import Likelihood
from dynagp.simulators import forrester

TIME = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 120)) / 120
SHAPES = np.stack([np.exp(-4 * TIME), TIME * np.exp(-6 * TIME)])
TRUTH = np.array([2.0, 1.0])


class Linear:
    """Its error has one pattern and a white part."""

    bounds_, time_ = np.array([[0.0, 4.0], [-3.0, 5.0]]), TIME

    def __init__(self, error=0.0):
        self.pattern, self.white = error * np.cos(5 * TIME), error**2 * (0.5 + TIME)

    def predict_dist(self, X):
        def factors(rows):
            return np.tile(self.pattern, (len(X[rows]), 1, 1)), np.tile(self.white, (len(X[rows]), 1))

        return Prediction(X @ SHAPES, np.tile(self.pattern**2 + self.white, (len(X), 1)), factors=factors)


def deviance(likelihood, z):
    return sum(likelihood.terms(TRUTH[None], z))[0] + len(likelihood.measurement) * np.log(2 * np.pi)


def measured(kind, seed=1):
    rng, clean = np.random.default_rng(seed), TRUTH @ SHAPES
    white = 0.02 * rng.standard_normal(120)
    errors = {
        "white": white,
        "correlated": signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white),
        "relative": white * clean,
        "outliers": white + np.isin(np.arange(120), [7, 40, 41, 90]),
    }
    return clean + errors[kind]


@pytest.mark.parametrize("kinds", [["correlated"], ["relative"], ["correlated", "relative"]])
def test_the_density_is_the_dense_one(kinds):
    model, observed = Linear(0.03), measured("white")
    observed[30:45] = np.nan
    seen, order = ~np.isnan(observed), np.random.default_rng(0).permutation(120)
    likelihood = Likelihood(model, Measurement.of(model, observed[order], TIME[order]), None, False, kinds)
    z = np.linspace(-0.9, 0.4, len(likelihood.names))[None]
    value = dict(zip(likelihood.names, np.hstack(likelihood.unknowns(z))[0], strict=True))
    a, b = value.get("noise_relative_share", 0), value.get("noise_correlated_share", 0)
    power = (TRUTH @ SHAPES) ** 2 + model.pattern**2 + model.white
    sd = value["noise_sd"] * np.sqrt(1 - a + a * power / np.nanmean(observed**2))
    decay = np.exp(-abs(TIME[:, None] - TIME) / value.get("noise_correlation_time", 1))
    covariance = np.outer(sd, sd) * ((1 - b) * np.eye(120) + b * decay) + model.predict_dist(TRUTH[None]).cov(
        0
    )
    dense = stats.multivariate_normal((TRUTH @ SHAPES)[seen], covariance[np.ix_(seen, seen)])
    assert deviance(likelihood, z) == pytest.approx(-2 * dense.logpdf(observed[seen]), abs=1e-6)


def test_relative_noise_allows_for_the_emulators_error_at_its_full_size():
    model, observed = Linear(0.3), measured("relative")
    likelihood = Likelihood(model, Measurement.of(model, observed, None), 0.02, False, ["relative"])
    covariance, mean, z = model.predict_dist(TRUTH[None]).cov(0), TRUTH @ SHAPES, np.zeros((1, 1))
    # Pooled with a floor of 3, the covariance counts four times.
    likelihood.error = EmulatorError(np.inf, model.pattern[None], model.white, floor=3.0)
    a = likelihood.unknowns(z)[1].item()
    noise = 0.02**2 * (1 - a + a * (mean**2 + 4 * covariance.diagonal()) / np.mean(observed**2))
    dense = stats.multivariate_normal(mean, np.diag(noise) + 4 * covariance)
    assert deviance(likelihood, z) == pytest.approx(-2 * dense.logpdf(observed), abs=1e-6)


@pytest.mark.parametrize("stated", ["noise_sd", "noise_cov"])
def test_replicates_share_the_emulators_error(stated):
    model, observed = Linear(0.03), np.stack([measured("white", seed) for seed in range(3)])
    noise = 0.02**2 * (np.eye(120) if stated == "noise_sd" else np.exp(-9 * abs(TIME[:, None] - TIME)))
    sd, cov = (0.02, None) if stated == "noise_sd" else (None, noise)
    likelihood = Likelihood(model, Measurement.of(model, observed, None), sd, False, None, cov)
    covariance = np.kron(np.eye(3), noise) + np.kron(np.ones((3, 3)), model.predict_dist(TRUTH[None]).cov(0))
    dense = stats.multivariate_normal(np.tile(TRUTH @ SHAPES, 3), covariance)
    assert deviance(likelihood, np.empty((1, 0))) == pytest.approx(
        -2 * dense.logpdf(observed.ravel()), abs=1e-4
    )


@pytest.mark.parametrize("noise_sd", [None, 0.02])
@pytest.mark.parametrize("kind", ["white", "correlated", "relative", "outliers"])
def test_the_kind_is_found_and_the_truth_held(kind, noise_sd):
    if noise_sd and kind == "relative":
        noise_sd *= np.sqrt(np.mean((TRUTH @ SHAPES) ** 2))
    result = calibrate(Linear(), measured(kind), noise_sd=noise_sd, n_effective=200)
    low, high = result.interval(0.995)
    assert result.noise == [(kind,)]
    assert ((low < TRUTH) & (high > TRUTH)).all()
    assert pickle.loads(pickle.dumps(result)).predict(2, noise=True).shape == (2, 120)


def test_a_cautious_sd_is_not_taken_for_a_drift():
    assert calibrate(Linear(), measured("white"), noise_sd=0.2, n_effective=100).noise == [("white",)]


def test_a_known_covariance_gives_the_closed_form():
    covariance, observed = 0.02**2 * np.exp(-12 * abs(TIME[:, None] - TIME)), measured("correlated")
    draws = calibrate(Linear(), observed, noise_cov=covariance, n_effective=3000).samples.reshape(-1, 2)
    weighted = np.linalg.solve(covariance, SHAPES.T)
    exact = np.linalg.inv(SHAPES @ weighted)
    assert_allclose(
        (draws.mean(axis=0) - exact @ (observed @ weighted)) / np.sqrt(np.diag(exact)), 0, atol=0.08
    )
    assert_allclose(np.cov(draws.T), exact, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_cov": np.eye(7)}, r"must be \(120, 120\)"),
        ({"noise_cov": np.tri(120)}, "not symmetric"),
        ({"noise_cov": 2 * np.eye(120) - 1}, "not positive semidefinite"),
        ({"noise_cov": np.full((120, 120), np.nan)}, "finite"),
        ({"noise_cov": np.eye(120), "noise_sd": 1}, "leave out noise_sd"),
        ({"noise": 0.1}, "given as noise_sd"),
    ],
)
def test_bad_statements_of_noise(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(Linear(), measured("white"), **options)


def test_noise_wrongly_stated_as_white_draws_a_warning():
    with pytest.warns(DynagpWarning, match="noise='correlated'"):
        calibrate(Linear(), measured("correlated"), noise_sd=0.02, noise="white", n_effective=100)


def test_the_discrepancy_keeps_its_size_in_a_forecast():
    observed = np.where(TIME < 0.3, measured("white"), np.nan)
    result = calibrate(Linear(), observed, noise_sd=0.02, discrepancy=0.2, n_effective=200)
    gaps = result.predict(400) - result.predict(400, discrepancy=False)
    assert_allclose(gaps[:, TIME > 0.85].std(axis=0), 0.2, rtol=0.15)


@pytest.mark.parametrize("length", [1e-6, 0.03, 0.15, 1e3])
def test_history_matching_keeps_the_truth_under_any_discrepancy(length):
    rng, kernel = np.random.default_rng(0), np.exp(-0.5 * ((TIME[:, None] - TIME) / length) ** 2)
    gaps = 0.1 * rng.multivariate_normal(np.zeros(120), kernel, 40, method="eigh")
    options = {"noise_sd": 0.02, "discrepancy_sd": 0.1, "n_samples": 50}
    matches = [history_match(Linear(), measured("white", k) + gap, **options) for k, gap in enumerate(gaps)]
    assert sum(match.plausible([TRUTH])[0] for match in matches) >= 39
    assert max(match.share for match in matches) < 0.6


def test_lognormal_noise_has_scipys_density():
    model, clean = Linear(), TRUTH @ SHAPES
    observed = clean * np.exp(0.5 * np.random.default_rng(0).standard_normal(120))
    likelihood = Likelihood(model, Measurement.of(model, observed, None), None, False, "lognormal")
    z = np.array([[1.0, 0.5]])
    level, share = np.hstack(likelihood.unknowns(z))[0]
    offset = level * np.sqrt(1 - share)
    sd = level * np.sqrt(1 - share + share * clean**2 / np.mean(observed**2))
    density = stats.lognorm(sd / (clean + offset), -offset, clean + offset).logpdf(observed).sum()
    assert_allclose(deviance(likelihood, z), -2 * density, rtol=1e-8)


def test_lognormal_noise_is_found_and_its_band_is_skewed():
    clean = TRUTH @ SHAPES
    observed = clean * np.exp(0.6 * np.random.default_rng(0).standard_normal(120))
    result = calibrate(Linear(), observed, n_effective=100)
    assert "lognormal" in result.noise[0]
    band = np.quantile(result.predict(1000, noise=True), [0.05, 0.95], axis=0)
    assert_allclose(np.median(band / clean, axis=1), np.exp(0.6 * stats.norm.ppf([0.05, 0.95])), rtol=0.25)
    with pytest.raises(ValueError, match="cannot give negative values"):
        calibrate(Linear(), observed - 1, noise="lognormal")


def test_errors_like_a_shift_spare_an_input_that_moves_only_exact_outputs():
    slopes = np.array([[[2.0, 2, 0, 0], [0, 0, 1, -1]]])
    loadings = loadings_along_slopes(slopes, np.array([[0, 0, 9.0, 9]]), np.ones(4))[0]
    covariance = loadings.T @ loadings
    assert not covariance[:2].any()
    assert_allclose(covariance[2, 3], -covariance[2, 2])
    assert covariance[2, 2] > 0


def test_outputs_that_are_always_zero_do_not_pass_for_noiseless():
    is_wet = np.arange(120) % 3 == 0

    class Dry(Linear):
        def predict_dist(self, X):
            return Prediction(X @ SHAPES * is_wet, np.zeros((len(X), 120)))

    result = calibrate(Dry(), measured("white") * is_wet, n_effective=100)
    assert result.noise[0] == ("white",)
    assert_allclose(
        result.samples[..., 0].std(),
        0.02 * np.linalg.inv(SHAPES[:, ::3] @ SHAPES[:, ::3].T)[0, 0] ** 0.5,
        rtol=0.3,
    )


@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
@pytest.mark.slow
def test_bits_do_not_depend_on_the_threads_of_blas():
    X = forrester.design(60)
    model, found = Emulator(effort=0.1).fit(X, forrester(X)), []
    observed = forrester(X[:1] + 0.1)[0] + np.random.default_rng(0).normal(0, 3, 200)
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            result = calibrate(model, observed, discrepancy=True, n_effective=20, max_steps=12)
            found.append([result.samples, result.log_evidence, result.predict(3)])
    np.testing.assert_equal(*found)
