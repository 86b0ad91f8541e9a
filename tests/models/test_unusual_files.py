"""The loader's checks refuse nothing that a fit can produce."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dynagp
from zoo import TARGETS, X, both, every_model

pytestmark = pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")

TIME = np.linspace(0.2, 1, 4)
CURVES = np.sin(3 * X[:14, :1] * TIME + X[:14, 1:])
NOISE = np.random.default_rng(2).normal(0, 0.05, (60, 1))


def noisy(y):
    return y + NOISE[: len(y)].reshape(-1, *[1] * (y.ndim - 1))


RUNS = {
    "constant-input": lambda x, y: (x * [1, 0], y),
    "constant-outputs": lambda x, y: (x, 0 * y + 3),
    "one-output": lambda x, y: (x, y.reshape(len(y), -1)[:, :1]),
    "copies": lambda x, y: (np.vstack([x, x[:5]]), np.concatenate([y, y[:5]])),
    "replicates": lambda x, y: (np.vstack([x, x[:5]]), noisy(np.concatenate([y, y[:5]]))),
    "fewer-runs-than-neighbours": lambda x, y: (x[:5], y[:5]),
    "huge": lambda x, y: (1e150 * x, 1e140 * y),
    "tiny": lambda x, y: (1e-150 * x, 1e-200 * y),
}


@pytest.fixture
def check(tmp_path):
    def survives(model, targets=TARGETS):
        model.save(tmp_path / "model.dynagp")
        assert_array_equal(both(dynagp.load(tmp_path / "model.dynagp"), targets), both(model, targets))

    return survives


@every_model
@pytest.mark.parametrize("case", RUNS)
def test_unusual_runs(entry, case, check):
    x, y = RUNS[case](X[:24], entry.outputs(X[:24]))
    model = entry.fit(x, y)
    check(model, x[:3] * 0.9)
    if hasattr(model, "add_runs"):
        # A copy, a replicate that disagrees, and a new input.
        check(model.add_runs(np.vstack([x[:2], x[2] / 2]), y[[0, 2, 3]]), x[:3] * 0.9)


@pytest.mark.parametrize(
    ("kind", "runs"),
    [("SvdGP", 2), ("KnnSvdGP", 2), ("LaSvdGP", 2), ("MultiOutputGP", 2), ("GP", 3), ("LocalGP", 3)],
)
def test_the_fewest_runs(kind, runs, check):
    check(getattr(dynagp, kind)().fit(X[:runs], CURVES[:runs, 0]))


@pytest.mark.parametrize(
    "model",
    [
        dynagp.Emulator(output_bounds=(0.5, 0.5), compress=0.5),
        dynagp.Emulator(channels="each", effort=0.01),
        dynagp.GP(nugget=0, lengthscale=[1e-3, 1e3], normalize=False),
        dynagp.GP(nugget=dynagp.Fitted(start=1, low=1, high=1e6), kernel="power_exponential"),
        dynagp.LaSvdGP(n_neighbors=3, n_start=1, refit_every=10**6),
        dynagp.LocalGP(n_neighbors=100, method="alcray", n_stages=2, smoothing=10**6),
        dynagp.LocalGP(n_neighbors=8, method="mspe", prescale=True, nugget="fit"),
        dynagp.SvdGP(nugget=0, compress=0.5),
    ],
    ids=repr,
)
def test_unusual_options(model, check):
    check(model.fit(X[:14], CURVES[:, 0] if isinstance(model, dynagp.GP | dynagp.LocalGP) else CURVES))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mean": "linear", "approximation": "exact", "nugget": 1e-6},
        {"kernel": "three_way"},
        {"kernel": "gneiting", "beta": 0},
        {"kernel": "matern32", "fsa_factors": ["input", "time"], "n_knots": 3, "block_size": 2},
        {"kernel": "gneiting_gaussian", "approximation": "fsa", "n_knots": 0, "block_size": 9},
        {"inference": "mcmc", "n_chains": 2, "n_burn": 0, "n_draws": 8, "n_averaged": 3},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("y", "grid"),
    [
        (CURVES[:, :1], {"time": [2.0]}),
        (CURVES[:, None, :, None] * [1, 2, 0], {"space": [[1.0, 2.0]], "time": TIME}),
        (CURVES.reshape(14, 2, 2), {"space": [[[0, 5], [1, 5]], [[2, 5], [3, 5]]]}),
        (0 * CURVES, {"time": TIME}),
    ],
    ids=["one-step", "one-place-dependent-fields", "mesh", "zero"],
)
def test_unusual_grids(y, grid, options, check):
    check(dynagp.MultiOutputGP(**options, tol=1.0).fit(X[:14], y, **grid))


def test_scattered_points_with_roles(check):
    check(dynagp.MultiOutputGP(kernel="gneiting", roles=["time", "input"]).fit(X[:14], CURVES))


def test_a_given_mean(tmp_path):
    def mean(points):
        return np.column_stack([points, 2 * points])

    model = dynagp.MultiOutputGP(mean=mean).fit(X[:14], CURVES, time=TIME)
    expected = both(model)
    # The file holds all but the function.
    model.set_params(mean="constant").save(tmp_path / "model.dynagp")
    assert_array_equal(both(dynagp.load(tmp_path / "model.dynagp").set_params(mean=mean)), expected)
