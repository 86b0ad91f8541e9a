"""`GP` and `LocalGP` against laGP's published values and against dense NumPy."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import dense
from dynagp import GP, Fitted, LocalGP, metrics
from dynagp.simulators import borehole, impact, impact_noise, surface

LAGP = json.loads((Path(__file__).parent / "lagp_values.json").read_text())
X, Y, X_NEW = (np.array(LAGP["exact"][key]) for key in ("x", "y", "x_new"))
LOCAL_X, LOCAL_Y, TARGET = (np.array(LAGP["local"][key]) for key in ("x", "y", "x_new"))


def local_model(method, **options):
    settings = {"lengthscale": 0.5, "n_neighbors": 30, "n_candidates": 400, "normalize": False} | options
    return LocalGP(method=method, **settings).fit(LOCAL_X, LOCAL_Y)


@pytest.mark.parametrize("name", ["isotropic_fixed", "separable_fixed"])
def test_fixed_parameters_reproduce_lagp(name):
    case = LAGP[name]
    model = GP(lengthscale=np.sqrt(case["d"]), nugget=case["g"], normalize=False).fit(X, Y)
    prediction, covariance = model.predict_dist(X_NEW), np.multiply(case["scale_matrix"], 25 / 23)
    assert prediction.df == case["df"]
    assert_allclose(prediction.mean, case["mean"], rtol=1e-6)
    assert_allclose(prediction.var, np.diag(covariance), rtol=1e-6)
    assert_allclose(model.predict_cov(X_NEW), covariance, rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], rel=1e-6)


@pytest.mark.parametrize("name", ["isotropic_fitted", "separable_fitted"])
def test_fitted_parameters_reproduce_lagp(name):
    case = LAGP[name]
    low, high = np.sqrt(case["d_bounds"])
    search = Fitted(low=low, high=high, prior=False)
    model = GP(lengthscale=search, isotropic=name.startswith("iso"), nugget=case["g"], normalize=False).fit(
        X, Y
    )
    assert_allclose(model.lengthscale_**2, np.broadcast_to(case["d"], 3), rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], rel=1e-6)


def test_the_default_start_bounds_and_prior_are_lagps():
    prior, options = LAGP["default_prior"], {"isotropic": True, "nugget": 1e-4, "normalize": False}

    def fitted(y, **more):
        return GP(**options, **more).fit(X, y).lengthscale_[0] ** 2

    def cost(d):
        return (
            -dense.log_likelihood(X, Y, d, 1e-4)
            - (prior["gamma_shape"] - 1) * np.log(d)
            + prior["gamma_rate"] * d
        )

    assert fitted(Y, tol=1e9) == pytest.approx(prior["start"], rel=1e-9)
    assert fitted(X[:, 0]) == pytest.approx(prior["max"], rel=1e-9)
    assert fitted(Y) == pytest.approx(optimize.minimize_scalar(cost, (0.1, 0.3, 1), tol=1e-10).x, rel=1e-4)
    closest = np.unravel_index(np.argmin(((X[:, None] - X) ** 2).sum(axis=-1) + np.eye(25)), (25, 25))
    clash = np.eye(25)[closest[0]] - np.eye(25)[closest[1]]
    assert fitted(clash, lengthscale=Fitted(prior=False)) == pytest.approx(prior["min"], rel=1e-9)


@pytest.mark.parametrize("method", ["nn", "alc"])
def test_local_designs_reproduce_lagp(method):
    model, case = local_model(method), LAGP[method]
    rows, ordered_from = list(model.explain([TARGET]).neighbors[0]), 6 if method == "alc" else 30
    assert set(rows[:ordered_from]) == set(case["rows"][:ordered_from])
    assert rows[ordered_from:] == case["rows"][ordered_from:]
    prediction = model.predict_dist([TARGET])
    assert (prediction.mean[0], prediction.var[0] * 28 / 30, prediction.df) == pytest.approx(
        (case["mean"], case["scale"], 30), rel=1e-6
    )


@pytest.mark.parametrize("kernel", dense.KERNELS)
def test_each_mspe_choice_minimises_its_formula(kernel):
    rows = list(
        local_model("mspe", kernel=kernel, n_neighbors=22, n_candidates=80).explain([TARGET]).neighbors[0]
    )
    for j in range(6, 22):
        pool = [i for i in dense.nearest(LOCAL_X, TARGET, 80) if i not in rows[:j]]
        values = dense.mspe_criterion(
            LOCAL_X[rows[:j]], LOCAL_Y[rows[:j]], TARGET, LOCAL_X[pool], 0.25, 1e-4, kernel
        )
        assert rows[j] == pool[np.argmin(values)]


def test_rays_gain_most_of_what_the_full_search_gains_over_the_nearest_runs():
    def variance(method):
        rows = local_model(method).explain([TARGET]).neighbors[0]
        assert len(set(rows)) == 30
        return dense.krige(LOCAL_X[rows], LOCAL_Y[rows], TARGET[None], 0.25, 1e-4)[1][0]

    assert variance("nn") - variance("alcray") > 0.75 * (variance("nn") - variance("alc")) > 0


@pytest.mark.parametrize("lengthscale", [0.4, Fitted(high=10, prior=False)])
def test_the_nugget_is_fitted_singly_or_jointly_and_counts_copies(lengthscale):
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((20, 1)), rng.integers(1, 4, 20), axis=0)
    y = np.sin(6 * x[:, 0]) + 0.1 * rng.standard_normal(len(x))
    model = GP(lengthscale=lengthscale, nugget=Fitted(prior=False), normalize=False).fit(x, y)

    def cost(logs):
        return -dense.log_likelihood(x, y, 0.16 if lengthscale == 0.4 else np.exp(logs[1]), np.exp(logs[0]))

    best = optimize.minimize(cost, [-4, -2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12})
    assert model.nugget_ == pytest.approx(np.exp(best.x[0]), rel=1e-3)
    mean, rho, psi = dense.krige(x, y, x[:5] + 0.01, model.lengthscale_**2, model.nugget_)
    prediction = model.predict_dist(x[:5] + 0.01)
    assert_allclose(
        [prediction.mean, prediction.var], [mean, psi * (rho + model.nugget_) / (len(x) - 2)], rtol=1e-7
    )


def test_adding_runs_and_leaving_one_out_equal_a_new_fit():
    fixed = {"lengthscale": 0.6, "nugget": 1e-4, "normalize": False}
    whole = GP(**fixed).fit(X, Y)
    grown = GP(**fixed).fit(X[:9], Y[:9]).add_runs(X[7:20], Y[7:20]).add_runs(X[20:], Y[20:])
    assert_allclose(grown.predict(X_NEW, return_std=True), whole.predict(X_NEW, return_std=True), rtol=1e-9)
    assert grown.log_likelihood_ == pytest.approx(whole.log_likelihood_)
    rows, left_out = whole.leave_one_out()
    assert_array_equal(rows, np.arange(25))
    for i in (0, 11, 24):
        without = GP(**fixed).fit(np.delete(X, i, axis=0), np.delete(Y, i)).predict_dist(X[[i]])
        assert (left_out.mean[i], left_out.var[i], left_out.df) == pytest.approx(
            (without.mean[0], without.var[0], without.df)
        )


def test_sample_paths_have_the_joint_covariance():
    model = GP().fit(X, Y)
    targets = X_NEW[0] + np.outer([0, 0.05, 0.2], [1, 1, 1])
    paths, covariance = model.sample_paths(targets, 50_000), model.predict_cov(targets)
    assert_allclose(np.cov(paths.T), covariance, atol=0.03 * covariance.max())
    assert_allclose(paths.mean(axis=0), model.predict(targets), atol=0.02 * covariance.max() ** 0.5)


def test_a_second_stage_designs_from_the_first_fit():
    first = local_model("alc", lengthscale="fit").explain([TARGET])
    second = local_model("alc", lengthscale="fit", n_stages=2).explain([TARGET])
    assert_array_equal(
        second.neighbors, local_model("alc", lengthscale=first.lengthscales[0]).explain([TARGET]).neighbors
    )
    assert set(second.neighbors[0]) != set(first.neighbors[0])


def test_smoothing_designs_from_the_mean_log_lengthscale():
    targets = LOCAL_X[:4] + 0.01
    pooled = np.exp(np.log(local_model("alc", lengthscale="fit").explain(targets).lengthscales).mean(axis=0))
    smoothed = local_model("alc", lengthscale="fit", n_stages=2, smoothing=4).explain(targets)
    assert_array_equal(smoothed.neighbors, local_model("alc", lengthscale=pooled).explain(targets).neighbors)


def test_a_separable_local_fit_maximises_the_likelihood_of_its_neighbours():
    fit = local_model("alc", lengthscale=Fitted(high=100, prior=False), isotropic=False, tol=1e-10).explain(
        [TARGET]
    )
    x, y = LOCAL_X[fit.neighbors[0]], LOCAL_Y[fit.neighbors[0]]
    best = optimize.minimize(
        lambda logs: -dense.log_likelihood(x, y, np.exp(logs), 1e-4), np.zeros(3), jac="3-point"
    )
    assert_allclose(fit.lengthscales[0] ** 2, np.exp(best.x), rtol=1e-3)


def test_prescaling_helps_on_the_borehole():
    x, targets = borehole.design(500), borehole.design(60, random_state=1)
    models = (
        LocalGP(lengthscale=Fitted(high=10), nugget=1e-7, prescale=prescale) for prescale in (False, True)
    )
    plain, scaled = (
        metrics.relative_rmse(borehole(targets), m.fit(x, borehole(x)).predict(targets)) for m in models
    )
    assert scaled < 0.6 * plain


def test_a_local_nugget_follows_the_noise():
    rng, x, targets = np.random.default_rng(0), impact.design(3000), impact.design(3000, random_state=1)
    y, truth = (impact(at) + impact_noise(at) * rng.standard_normal(3000) for at in (x, targets))
    low, high = LocalGP(nugget="fit", n_candidates=100).fit(x, y).predict_dist(targets).interval(0.9)
    inside = (low <= truth) & (truth <= high)
    for part in (impact_noise(targets) < 3, impact_noise(targets) > 19):
        assert 0.85 <= inside[part].mean() <= 0.95


def test_every_method_learns_the_surface():
    x, targets = surface.design(4000), surface.design(100, random_state=1)
    for method in ("nn", "alc", "mspe", "alcray"):
        assert (
            metrics.relative_rmse(
                surface(targets), LocalGP(method=method).fit(x, surface(x)).predict(targets)
            )
            < 0.01
        )
