"""MultiOutputGP against dense NumPy and central differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynagp import MultiOutputGP
from fields_reference import condition, correlation, full_scale, product_points

KERNELS = ["gaussian", "matern32", "matern52", "gneiting", "gneiting_gaussian", "gneiting_input", "three_way"]
SIZES, LENGTHS, NUGGET = (2, 2, 1), np.array([0.5, 0.7, 0.6, 0.8, 0.4]), 0.02
rng = np.random.default_rng(0)
X, SPACE, TIME = 3 * rng.random((7, 2)) - 1, 10 * rng.random((6, 2)), np.array([1.0, 1.7, 2.5, 4.0])
Y = rng.normal(size=(7, 6, 4, 3)) @ [[1, 0.5, 0], [0, 20, 1], [0, 0, 0.3]] + [1, -30, 0]
X_NEW = X.min(axis=0) + np.ptp(X, axis=0) * rng.random((5, 2))
SPACE_NEW, TIME_NEW = np.vstack([SPACE.mean(axis=0), SPACE[2]]), np.array([1.7, 2.0, 4.2])
POINTS, POINTS_NEW = (
    product_points(X, SPACE, TIME[:, None]),
    product_points(X_NEW, SPACE_NEW, TIME_NEW[:, None]),
)
RANGES = LENGTHS * np.ptp(POINTS, axis=0)


def shape_of(kernel, separable=False):
    if kernel == "three_way":
        beta = [0.0] * 4 if separable else [0.3, 0.9, 0.5, 0.7]
        return {
            "alpha": [0.9, 0.6, 0.8, 0.7],
            "beta": beta,
            "gamma": [0.5, 0.9, 0.7],
            "scale": [2, 0.5, 1, 3],
        }
    return {"alpha": [0.8], "beta": [0.0 if separable else 0.6]}


def fitted(kernel, separable=False, **options):
    options = {"lengthscale": LENGTHS, "nugget": NUGGET, "n_jobs": 1} | shape_of(kernel, separable) | options
    return MultiOutputGP(kernel=kernel, **options).fit(X, Y, time=TIME, space=SPACE)


def rho_of(kernel, separable=False, columns=slice(None)):
    def whole(points):
        padded = np.zeros((len(points), 5))
        padded[:, columns] = points
        return padded / RANGES

    return lambda a, b: correlation(kernel, whole(a), whole(b), SIZES, shape_of(kernel, separable))


def quadratic(points):
    return np.column_stack([points[:, 0] ** 2, 5 + points[:, 4]])


BASES = {
    "constant": lambda points: np.ones((len(points), 1)),
    "linear": lambda points: np.column_stack([np.ones(len(points)), points]),
    quadratic: quadratic,
}


def assert_matches(model, r, cross, among):
    basis, grid = BASES[model.mean], {"time": TIME_NEW, "space": SPACE_NEW}
    dense = condition(r, cross, among, basis(POINTS), basis(POINTS_NEW), Y.reshape(-1, 3))
    close = {"rtol": 1e-8, "atol": 1e-9}
    assert_allclose(model.log_likelihood(), dense["log_likelihood"], rtol=1e-9)
    assert_allclose(model.coefficients_, dense["b"], **close)
    assert_allclose(model.covariance_, dense["sigma"], **close)
    prediction, means = model.predict_dist(X_NEW, **grid), dense["mean"].reshape(5, 2, 3, 3)
    between_fields = (np.diag(dense["c"])[:, None, None] * dense["sigma"]).reshape(5, 2, 3, 3, 3)
    assert_allclose(prediction.mean, means, **close)
    assert_allclose(prediction.var, np.einsum("...ii->...i", between_fields), **close)
    assert_allclose(model.field_covariance(X_NEW, **grid), between_fields, **close)
    at_cells = np.einsum("gigj->gij", prediction.cov(1).reshape(6, 3, 6, 3))
    assert_allclose(at_cells, between_fields[1].reshape(6, 3, 3), **close)

    response = model.mean_response(X_NEW, **grid)
    of_average = np.einsum("igjg->g", dense["c"].reshape(5, 6, 5, 6)) / 25
    assert_allclose(response.mean, means.mean(axis=0), **close)
    assert_allclose(response.spread, means.std(axis=0), **close)
    assert_allclose(
        response.emulator_error.reshape(6, 3) ** 2, np.outer(of_average, np.diag(dense["sigma"])), **close
    )


@pytest.mark.parametrize("approximation", ["exact", "fsa"])
@pytest.mark.parametrize(("kernel", "mean"), list(zip(KERNELS, [*BASES] * 3, strict=False)))
def test_one_factor_matches_dense(kernel, mean, approximation):
    model, n = fitted(kernel, mean=mean, approximation=approximation, n_knots=9, block_size=40), len(POINTS)
    whole = full_scale(rho_of(kernel), POINTS, POINTS_NEW, model.knots_[0], model.blocks_[0])
    whole += NUGGET * np.eye(len(whole))
    assert (model.blocks_[0].max() > 3) == (approximation == "fsa")
    assert_matches(model, whole[:n, :n], whole[n:, :n], whole[n:, n:])


@pytest.mark.parametrize("fsa_factors", [[], ["input"], ["space"], ["input", "space", "time"]])
@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "gneiting", "gneiting_input", "three_way"])
def test_kronecker_matches_dense(kernel, fsa_factors):
    nuggets = [0.02, 0.05, 0.01]
    model = fitted(
        kernel, True, mean="linear", nugget=nuggets, fsa_factors=fsa_factors, n_knots=2, block_size=3
    )
    assert model.approximation_ == "kronecker"
    r = cross = among = np.ones((1, 1))
    axes = (
        (X, X_NEW, slice(0, 2)),
        (SPACE, SPACE_NEW, slice(2, 4)),
        (TIME[:, None], TIME_NEW[:, None], slice(4, 5)),
    )
    for (train, new, columns), nugget, knots, labels in zip(
        axes, nuggets, model.knots_, model.blocks_, strict=True
    ):
        points, n = np.vstack([train, new]), len(train)
        whole = full_scale(rho_of(kernel, True, columns), train, new, knots, labels)
        whole += nugget * (points[:, None] == points).all(axis=-1)
        r, cross, among = (
            np.kron(r, whole[:n, :n]),
            np.kron(cross, whole[n:, :n]),
            np.kron(among, whole[n:, n:]),
        )
    assert_matches(model, r, cross, among)


def test_kronecker_covariance_of_a_run_is_exact_on_the_training_grid():
    model = fitted("matern52")
    space, time, inputs = (
        rho_of("matern52", True, columns) for columns in (slice(2, 4), slice(4, 5), slice(2))
    )
    cross = inputs(X_NEW[:1], X)
    own = 1 + NUGGET - cross @ np.linalg.solve(inputs(X, X) + NUGGET * np.eye(7), cross.T)
    cells = np.kron(
        space(SPACE, SPACE) + NUGGET * np.eye(6), time(TIME[:, None], TIME[:, None]) + NUGGET * np.eye(4)
    )
    assert_allclose(
        model.predict_dist(X_NEW).cov(0), own * np.kron(cells, model.covariance_), rtol=1e-8, atol=1e-10
    )


@pytest.mark.parametrize("kernel", ["gaussian", "gneiting"])
def test_one_block_is_exact(kernel):
    exact, single = (
        fitted(kernel, approximation="exact"),
        fitted(kernel, approximation="fsa", n_knots=20, n_blocks=1),
    )
    assert len(single.knots_[0]) == 20
    assert_allclose(single.log_likelihood(), exact.log_likelihood(), rtol=1e-11)
    assert_allclose(single.predict(X_NEW, return_std=True), exact.predict(X_NEW, return_std=True), rtol=1e-9)


def test_tiled_sizes_match_dense():
    x = np.random.default_rng(1).random((700, 2))
    y, ranges = np.sin(9 * x), 0.05 * np.ptp(x, axis=0)
    for options in ({}, {"approximation": "fsa", "n_knots": 270, "n_blocks": 2}):
        model = MultiOutputGP(kernel="matern32", lengthscale=0.05, nugget=0.1, **options).fit(x, y)

        def rho(a, b):
            return correlation("matern32", a / ranges, b / ranges, (2, 0, 0), {})

        r = full_scale(rho, x, x[:0], model.knots_[0], model.blocks_[0])
        dense = condition(r + 0.1 * np.eye(700), r, r, np.ones((700, 1)), np.ones((700, 1)), y)
        assert_allclose(model.log_likelihood(), dense["log_likelihood"], rtol=1e-9)
        assert_allclose(model.predict(x), dense["mean"], atol=1e-8)
        assert_gradient(model)


def test_scattered_points_with_roles_equal_the_grid():
    order, roles = [4, 0, 2, 1, 3], np.array(["input", "input", "space", "space", "time"])
    options = {"kernel": "three_way", "nugget": NUGGET} | shape_of("three_way")
    scattered = MultiOutputGP(roles=list(roles[order]), lengthscale=LENGTHS[order], **options)
    scattered.fit(POINTS[:, order], Y.reshape(-1, 3))
    expected = fitted("three_way").predict(X_NEW, time=TIME_NEW, space=SPACE_NEW)
    assert_allclose(scattered.predict(POINTS_NEW[:, order]), expected.reshape(-1, 3), rtol=1e-9)
    assert_allclose(scattered.parameters_["lengthscale"], LENGTHS[order])


def assert_gradient(model):
    summary, step = model._core.summary(), 1e-5
    theta, linear = (
        np.array(summary["theta"]),
        np.isin([n for n, _ in summary["names"]], ["alpha", "beta", "gamma"]),
    )
    movable = theta > 0
    moves = step * np.diag(np.where(linear, 1, theta))[movable]
    above, below = (
        model._core.log_likelihood(theta + sign * moves, False, (1, None))[:, 0] for sign in (1, -1)
    )
    gradient = model._core.log_likelihood(theta[None], True, (1, None))[0, 1:]
    assert_allclose(gradient[movable], (above - below) / (2 * step), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("approximation", ["exact", "fsa", "kronecker"])
def test_gradient_matches_central_differences(kernel, approximation):
    sizes = {"n_knots": 19, "block_size": 40} if approximation == "fsa" else {"n_knots": 2, "block_size": 4}
    options = {"approximation": approximation, "fsa_factors": ["space"], "mean": "linear"} | sizes
    assert_gradient(fitted(kernel, approximation == "kronecker", **options))


@pytest.mark.parametrize("kernel", KERNELS[3:])
def test_nonseparable_correlations_are_positive_semi_definite(kernel):
    """The formulas have no negative eigenvalue, and the core factors them with next to no nugget."""
    rng = np.random.default_rng(2)
    for _ in range(25):
        sizes = rng.integers(1, 4), rng.integers(1, 4), 1
        points = product_points(*(rng.random((4, size)) for size in sizes))
        shape = {name: np.minimum(rng.uniform(0.1, 1.4, len(v)), 1) for name, v in shape_of(kernel).items()}
        shape["scale"], lengths = np.exp(rng.normal(0, 2, 4)), np.exp(rng.normal(0, 1, sum(sizes)))
        scaled = points / np.ptp(points, axis=0) / lengths
        assert np.linalg.eigvalsh(correlation(kernel, scaled, scaled, sizes, shape))[0] > -1e-13
        roles = list(np.repeat(["input", "space", "time"], sizes))
        model = MultiOutputGP(kernel=kernel, roles=roles, lengthscale=lengths, nugget=1e-12, **shape)
        assert np.isfinite(model.fit(points, rng.normal(size=64)).log_likelihood())


@pytest.mark.parametrize("approximation", ["exact", "fsa"])
def test_the_fit_is_a_maximum(approximation):
    from scipy.optimize import minimize

    from dynagp import Fitted

    rng = np.random.default_rng(3)
    x = rng.random((80, 2))
    y = np.column_stack([np.sin(6 * x[:, 0]) * x[:, 1], np.cos(4 * x.sum(axis=1))]) + 0.05 * rng.normal(
        size=(80, 2)
    )
    model = MultiOutputGP(
        lengthscale=Fitted(prior=False), approximation=approximation, n_knots=8, block_size=30
    )
    model.fit(x, y)
    found = minimize(
        lambda z: -model.log_likelihood(lengthscale=np.exp(z[:2]), nugget=np.exp(z[2])), [-1, -1, -4]
    )
    assert model.log_likelihood() > -found.fun - 0.02
