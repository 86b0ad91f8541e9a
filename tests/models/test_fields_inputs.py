"""MultiOutputGP on awkward data, options and ways of running; and its simulators."""

import pickle
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp import ExtrapolationWarning, Fitted, MultiOutputGP
from dynagp.simulators import PorousFlow, dipole, kraichnan_orszag

rng = np.random.default_rng(0)
X, NEW, TIME = rng.random((40, 2)), rng.uniform(0.1, 0.9, (70, 2)), np.linspace(0, 1, 8)
SOLVERS = [
    {"approximation": "exact"},
    {"approximation": "kronecker"},
    {"approximation": "kronecker", "fsa_factors": ["input"], "n_knots": 10, "block_size": 15},
    {"approximation": "fsa", "n_knots": 30, "block_size": 60, "kernel": "gneiting_gaussian"},
]
FIXED = {"lengthscale": 0.3, "nugget": 1e-4, "approximation": "fsa", "block_size": 12}


def fields(x):
    return np.column_stack([np.sin(3 * x[:, 0]) + x[:, 1], np.cos(2 * x.sum(axis=1))])


def waves(x, time=TIME):
    phase = 2 * x[:, :1] + (1 + x[:, 1:]) * time
    return np.stack([np.sin(phase), 100 * np.cos(phase)], axis=-1)


@pytest.mark.parametrize("shape", [(), (1,), (3,), (8, 5), (3000,)])
def test_trailing_shapes(shape):
    def simulator(x):
        steps = np.linspace(0, 1, int(np.prod(shape)))
        return waves(x, steps + 0.5)[..., 0].reshape(len(x), *shape)

    model = MultiOutputGP().fit(X, simulator(X))
    assert_allclose(model.predict(NEW), simulator(NEW), atol=5e-3)
    for count in (0, 1, 3):
        prediction = model.predict_dist(NEW[:count])
        assert prediction.std.shape == prediction.sample(2).shape[1:] == (count, *shape)


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_predict_the_same_bits_in_any_batch_and_after_saving(solver, tmp_path):
    model = MultiOutputGP(n_jobs=1, **solver).fit(X[:25], waves(X[:25]), time=TIME)
    assert (
        dynagp.metrics.relative_rmse(waves(NEW, TIME[1:] - 0.05), model.predict(NEW, time=TIME[1:] - 0.05))
        < 0.02
    )
    model.save(tmp_path / "model.dynagp")
    threaded = MultiOutputGP(n_jobs=3, **solver).fit(X[:25], waves(X[:25]), time=TIME)
    for grid in ({}, {"time": [0.3, 0.31]}):
        whole, order = np.array(model.predict(NEW, return_std=True, **grid)), rng.permutation(70)
        for other in (threaded, pickle.loads(pickle.dumps(model)), dynagp.load(tmp_path / "model.dynagp")):
            assert_array_equal(other.predict(NEW[order], return_std=True, **grid), whole[:, order])
        assert_array_equal(model.predict(NEW[5:6], return_std=True, **grid), whole[:, 5:6])
        assert_array_equal(model.predict(NEW, **grid), whole[0])
        prediction = model.predict_dist(NEW[:2], **grid)
        assert_allclose(np.diag(prediction.cov(1)), prediction.var[1].ravel(), rtol=1e-6)


def test_auto_chooses_from_structure_and_size():
    fixed, many = {"lengthscale": 0.1, "nugget": 0.1, "alpha": 1, "n_knots": 5}, rng.random((2001, 2))
    for beta, expected in ((0, "kronecker"), (0.5, "exact")):
        model = MultiOutputGP(kernel="gneiting", beta=beta, **fixed).fit(X, waves(X), time=TIME)
        assert model.approximation_ == expected
    assert MultiOutputGP(**fixed).fit(many, fields(many)).approximation_ == "fsa"
    model = MultiOutputGP(**fixed).fit(X[:3], rng.random((3, 2001)), space=many)
    assert [len(knots) for knots in model.knots_] == [0, 5]


def test_constant_and_identical_fields_change_nothing_else():
    y = fields(X)
    options = {"kernel": "matern52", "nugget": 1e-6}
    plain = MultiOutputGP(**options).fit(X, y).predict_dist(NEW)
    model = MultiOutputGP(**options).fit(X, np.column_stack([y, np.full(40, 7.1), y[:, 0]]))
    padded = model.predict_dist(NEW)
    assert_allclose(padded.mean[:, [3, 1]], plain.mean, atol=1e-7)
    assert_allclose(padded.std[:, [3, 1]], plain.std, rtol=1e-4)
    assert_array_equal(padded.mean[:, 2], 7.1)
    assert padded.std[:, 2].max() < 1e-15
    assert_allclose(model.covariance_[0, 3], model.covariance_[0, 0])


@pytest.mark.parametrize("options", [{}, {"inference": "mcmc", "n_averaged": 2}, {"approximation": "fsa"}])
def test_all_runs_equal(options):
    prediction = MultiOutputGP(**options).fit(X[:9], np.full((9, 8, 2), 2.5), time=TIME).predict_dist(X[:3])
    assert_array_equal(prediction.mean, 2.5)
    assert_array_equal(prediction.cov(0), 0)


def test_copies_units_and_constant_columns():
    y, model = fields(X), MultiOutputGP(kernel="matern52", nugget=1e-6)
    plain = np.array(model.fit(X, y).predict(NEW, return_std=True))
    rows = np.r_[np.arange(40), [3] * 50]
    assert_array_equal(model.fit(X[rows], y[rows]).predict(NEW, return_std=True), plain)
    wider, wider_new = (np.insert(x, 1, 4.0, axis=1) for x in (X, NEW))
    assert_array_equal(model.fit(wider, y).predict(wider_new, return_std=True), plain)
    assert model.parameters_["lengthscale"][1] == np.inf
    scale = np.array([1e-9, 1e6])
    mean, std = model.fit(X * scale, y * scale).predict(NEW * scale, return_std=True)
    assert_allclose([mean / scale, std / scale], plain, atol=1e-6)


def test_copies_that_disagree_count_as_noise():
    x = np.repeat(X, 4, axis=0)
    model = MultiOutputGP().fit(x, fields(x) + 0.1 * rng.normal(size=(160, 2)))
    mean, std = model.predict(NEW, return_std=True)
    assert_allclose(np.median(std), 0.1, rtol=0.2)
    assert_allclose(mean, fields(NEW), atol=0.1)


def test_two_runs_are_enough():
    mean, std = MultiOutputGP().fit(X[:2], fields(X[:2])).predict(X[:2], return_std=True)
    assert_allclose(mean, fields(X[:2]), atol=0.05)
    assert np.isfinite(std).all()


def test_knots_that_coincide_count_once():
    plain = MultiOutputGP(knots=X[:6], **FIXED).fit(X, fields(X)).predict(NEW, return_std=True)
    for gap in (0, 1e-13):
        model = MultiOutputGP(knots=np.vstack([X[:6], X[:3] + gap]), **FIXED).fit(X, fields(X))
        assert_allclose(model.predict(NEW, return_std=True), plain, atol=1e-6)


def test_knots_by_latin_hypercube_and_more_knots_than_points():
    knots = MultiOutputGP(knots="latin_hypercube", n_knots=10, **FIXED).fit(X, fields(X)).knots_[0]
    slices = np.sort((10 * (knots - X.min(axis=0)) / np.ptp(X, axis=0)).astype(int), axis=0)
    assert (np.arange(10) == slices.T).all()
    everywhere, exact = (
        MultiOutputGP(**FIXED | {"approximation": a}).fit(X, fields(X)) for a in ("fsa", "exact")
    )
    assert_allclose(everywhere.predict(NEW), exact.predict(NEW), atol=1e-6)


def test_given_blocks_may_be_empty_or_hold_one_point():
    labels = np.r_[0, 7, [9] * 38]
    model = MultiOutputGP(blocks=labels, knots=X[:20], **FIXED | {"block_size": None}).fit(X, fields(X))
    assert_array_equal(np.bincount(model.blocks_[0]), [1, 1, 38])
    assert_allclose(model.predict(X), fields(X), atol=0.01)
    singles = MultiOutputGP(n_blocks=100, **FIXED).fit(X, fields(X))
    assert_array_equal(np.bincount(singles.blocks_[0]), np.ones(40))


@pytest.mark.parametrize("cloud", ["uniform", "clustered", "copies", "geometric"])
def test_blocks_respect_their_cap(cloud):
    x = {
        "uniform": rng.random((5000, 3)),
        "clustered": np.vstack([1e-10 * rng.random((4990, 2)), rng.random((10, 2))]),
        "copies": rng.integers(0, 2, (5000, 1)),
        "geometric": 0.9 ** np.arange(5000.0)[:, None],
    }[cloud]
    model = MultiOutputGP(n_knots=4, **FIXED | {"block_size": 50}).fit(x, rng.random(5000))
    sizes = np.bincount(model.blocks_[0])
    assert sizes.max() <= 50
    assert sizes.mean() > 20


def test_a_grid_with_holes():
    y = waves(X)
    y[:, 3, 0] = np.nan
    with pytest.raises(ValueError, match="only whole places and whole times"):
        MultiOutputGP().fit(X, y, time=TIME)
    points = np.column_stack([np.repeat(X, 8, axis=0), np.tile(TIME, 40)])
    kept, y = rng.random(320) < 0.6, waves(X).reshape(-1, 2)
    model = MultiOutputGP(roles=["input", "input", "time"]).fit(points[kept], y[kept])
    assert dynagp.metrics.relative_rmse(y[~kept], model.predict(points[~kept])) < 1e-3


def test_places_keep_their_shape_and_far_times_draw_a_warning():
    space = rng.random((3, 2, 2))
    model = MultiOutputGP(**FIXED).fit(X[:5], rng.random((5, 3, 2, 8)), space=space, time=TIME)
    assert_array_equal(model.space_, space)
    assert model.predict(X[:2], space=space[0]).shape == (2, 2, 8)
    with pytest.warns(ExtrapolationWarning, match="time"):
        assert model.predict(X[:2], time=[9.0]).shape == (2, 3, 2, 1)
    with pytest.raises(ValueError, match="2 were fitted"):
        model.predict(X[:2], space=[0.5, 0.5])


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, {"X": X[:0], "Y": X[:0]}, "at least 2 runs"),
        ({}, {"X": X[:1], "Y": X[:1]}, "at least 2 runs"),
        ({}, {"time": [0, 1]}, "runs, places, times, fields"),
        ({}, {"space": [np.nan] * 8}, "space holds NaN"),
        ({"approximation": "kronecker"}, {}, "needs a full grid"),
        ({"approximation": "kronecker", "kernel": "gneiting"}, {"time": TIME}, "beta=0"),
        ({"kernel": "rbf"}, {}, "kernel must be one of"),
        ({"kernel": "gneiting", "alpha": 0}, {}, r"alpha must lie in \(0, 1\]"),
        ({"kernel": "gneiting", "beta": Fitted(high=2)}, {}, r"beta must lie in \[0, 1\]"),
        ({"lengthscale": [1, 2, 3]}, {}, "lengthscale has 3 entries"),
        ({"lengthscale": []}, {}, "lengthscale has 0 entries"),
        ({"nugget": np.nan}, {}, "nugget must be finite"),
        ({"nugget": Fitted(low=1, high=0.1)}, {}, "low below high"),
        ({"roles": ["time"]}, {}, "roles has 1 entries"),
        ({"approximation": "fsa", "knots": X}, {"time": TIME}, "a point has 3"),
        ({"approximation": "fsa", "blocks": [0, 1]}, {}, "40 points to divide"),
        ({"mean": lambda points: points[:3]}, {}, "one row for each"),
        ({"mean": "linear"}, {"X": X[:3], "Y": X[:3]}, "add runs"),
        ({"n_averaged": 5}, {}, "inference='mcmc'"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises(ValueError, match=message):
        MultiOutputGP(**options).fit(**{"X": X, "Y": waves(X)} | data)


def test_a_singular_matrix_and_a_huge_one_name_the_way_out():
    with pytest.raises(RuntimeError, match="raise the nugget"):
        MultiOutputGP(lengthscale=100, nugget=0).fit(X, fields(X))
    x = rng.random((400_000, 1))
    with pytest.raises(MemoryError, match="approximation='fsa'"):
        MultiOutputGP(approximation="exact").fit(x, x)


def test_an_interrupted_sampler_leaves_the_model_whole():
    model = MultiOutputGP().fit(X, fields(X))
    before = model.predict(NEW)
    model.set_params(inference="mcmc", n_burn=10**9, progress=lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, waves(X))
    assert_array_equal(model.set_params(progress=False).predict(NEW), before)


def test_kraichnan_orszag_matches_scipy():
    from scipy.integrate import solve_ivp

    def rates(_, y):
        return y[0] * y[2], -y[1] * y[2], y[1] ** 2 - y[0] ** 2

    expected = solve_ivp(rates, (0, 12), [1, 0.03, -0.6], t_eval=np.arange(13.0), rtol=1e-11, atol=1e-13).y.T
    assert_allclose(kraichnan_orszag([[0.3, -0.6]])[0], expected[1:11], atol=1e-7)
    assert_allclose(kraichnan_orszag([[0.3, -0.6]], time=[0, 12])[0], expected[[0, 12]], atol=1e-7)
    assert_allclose(dipole([[3, 4]]), 3 * np.exp(-5))


def test_porous_flow_carries_the_wells_rate_and_converges():
    coarse, fine = PorousFlow(cells=32, terms=5), PorousFlow(cells=64, terms=5)
    x = coarse.design(2)
    runs = coarse(x)
    assert_allclose(runs[:, 4:-4, :, 0].mean(axis=2), -10 / 64, rtol=1e-9)
    assert_allclose(runs[:, :, 4:-4, 1].mean(axis=1), -10 / 64, rtol=1e-9)
    assert_allclose(fine(x).reshape(2, 32, 2, 32, 2, 3).mean(axis=(2, 4))[..., 2], runs[..., 2], atol=0.01)
