"""The sampler of MultiOutputGP, against numerical integration and known parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dynagp import DynagpWarning, Fitted, MultiOutputGP
from fields_reference import condition, correlation, product_points

rng = np.random.default_rng(0)
X = np.linspace(0, 1, 14)[:, None]
Y = np.column_stack([np.sin(7 * X[:, 0]), 40 + 5 * np.cos(9 * X[:, 0] ** 2)]) + 0.1 * rng.normal(size=(14, 2))
NEW = np.array([[0.33], [1.2]])


def dense(length):
    def rho(a, b):
        return correlation("matern32", a / length, b / length, (1, 0, 0), {})

    r, among = rho(X, X) + 0.01 * np.eye(14), rho(NEW, NEW) + 0.01 * np.eye(2)
    result = condition(r, rho(NEW, X), among, np.ones((14, 1)), np.ones((2, 1)), Y)
    # The variance of B, and what it adds to that of a prediction.
    solved = np.linalg.solve(r, np.ones(14))
    unknown_mean = (1 - rho(NEW, X) @ solved) ** 2 / solved.sum()
    variance = np.outer(np.diag(result["c"]) + unknown_mean, np.diag(result["sigma"]))
    return result | {"b_variance": np.diag(result["sigma"]) / solved.sum(), "variance": variance}


@pytest.mark.parametrize("prior", [True, False])
def test_one_parameter_matches_numerical_integration(prior):
    logs = np.linspace(np.log(0.02), np.log(2), 300)
    parts = [dense(length) for length in np.exp(logs)]
    density = (
        np.array([part["log_likelihood"] for part in parts]) - prior * 0.5 * ((logs - np.log(0.4)) / 1.5) ** 2
    )
    weights = np.exp(density - density.max())
    weights /= weights.sum()

    def expected(name, power=1):
        return np.tensordot(weights, [part[name] ** power for part in parts], 1)

    length = Fitted(low=0.02, high=2, prior=prior)
    model = MultiOutputGP(
        kernel="matern32",
        lengthscale=length,
        nugget=0.01,
        inference="mcmc",
        n_draws=8000,
        n_averaged=1000,
        n_jobs=1,
    )
    chains = model.fit(X, Y).chains_
    drawn = np.log(chains.samples.ravel())
    assert np.abs((drawn[:, None] < logs + np.diff(logs)[0] / 2).mean(axis=0) - weights.cumsum()).max() < 0.02
    assert_allclose(model.parameters_["lengthscale"], weights @ np.exp(logs), rtol=0.02)
    size = np.sqrt(np.outer(*[np.diag(expected("sigma"))] * 2))
    assert_allclose(chains.covariance.mean(axis=(0, 1)) / size, expected("sigma") / size, atol=0.04)
    b_variance = expected("b_variance") + expected("b", 2) - expected("b") ** 2
    assert (abs(chains.coefficients.mean(axis=(0, 1)) - expected("b")) < 0.03 * np.sqrt(b_variance)).all()
    assert_allclose(chains.coefficients.var(axis=(0, 1)), b_variance, rtol=0.1)

    prediction, variance = (
        model.predict_dist(NEW),
        expected("variance") + expected("mean", 2) - expected("mean") ** 2,
    )
    assert (abs(prediction.mean - expected("mean")) < 0.05 * np.sqrt(variance)).all()
    assert_allclose(prediction.var, variance, rtol=0.05)
    assert_allclose(np.diag(prediction.cov(1)), prediction.var[1])
    assert_allclose(model.field_covariance(NEW)[1], prediction.cov(1))


def test_known_parameters_are_recovered():
    rng, time = np.random.default_rng(1), np.linspace(0, 1, 6)
    x = np.linspace(0, 1, 20)[:, None]
    lengths, shape, sigma = (
        np.array([0.15, 0.3]),
        {"alpha": [0.8], "beta": [0.7]},
        np.array([[2, 0.8], [0.8, 1]]),
    )
    points = product_points(x, time[:, None]) / lengths
    r = correlation("gneiting_gaussian", points, points, (1, 0, 1), shape) + 1e-4 * np.eye(120)
    y = [3, -1] + np.linalg.cholesky(r) @ rng.normal(size=(120, 2)) @ np.linalg.cholesky(sigma).T
    model = MultiOutputGP(kernel="gneiting_gaussian", inference="mcmc", n_burn=500, n_draws=1500, n_jobs=1)
    chains = model.fit(x, y.reshape(20, 6, 2), time=time).chains_
    assert chains.names == ("lengthscale[0]", "lengthscale[1]", "nugget[0]", "alpha[0]", "beta[0]")
    truths = [*lengths, 1e-4, 0.8, 0.7], [[3, -1]], sigma
    for draws, truth in zip((chains.samples, chains.coefficients, chains.covariance), truths, strict=True):
        low, high = np.quantile(draws, [0.002, 0.998], axis=(0, 1))
        assert ((low < truth) & (truth < high)).all()
    assert_allclose(model.parameters_["lengthscale"][0], lengths[0], rtol=0.1)
    assert chains.r_hat.max() < 1.05
    assert chains.effective_sample_size.min() > 100
    assert ((chains.acceptance > 0.15) & (chains.acceptance < 0.45)).all()
    assert "beta[0]" in chains.summary()


def test_chains_do_not_depend_on_threads():
    one, three = (MultiOutputGP(inference="mcmc", n_averaged=3, n_jobs=n).fit(X, Y) for n in (1, 3))
    assert_array_equal(one.chains_.covariance, three.chains_.covariance)
    assert_array_equal(one.predict(NEW, return_std=True), three.predict(NEW, return_std=True))


def test_short_chains_draw_a_warning():
    with pytest.warns(DynagpWarning, match="R-hat"):
        MultiOutputGP(inference="mcmc", n_burn=0, n_draws=8).fit(X, Y)


def test_fixed_parameters_leave_only_b_and_sigma_to_draw():
    model = MultiOutputGP(kernel="matern32", lengthscale=0.2, nugget=0.01, inference="mcmc", n_draws=5000)
    chains = model.fit(X, Y).chains_
    assert chains.samples.shape == (4, 5000, 0)
    assert_allclose(chains.covariance.mean(axis=(0, 1)), dense(0.2)["sigma"], rtol=0.03, atol=0.02)


def test_many_fields_are_sampled_without_their_covariances():
    curves = np.sin(3 * X + np.linspace(0, 1, 20_000))
    model = MultiOutputGP(nugget=1e-6, inference="mcmc").fit(X, curves)
    assert_allclose(model.predict(X), curves, atol=0.01)
    with pytest.raises(MemoryError, match="fewer fields"):
        model.chains_.covariance.mean()
