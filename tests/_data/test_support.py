"""Runs that do not fill their box are recognised, and results stay on their support or say so."""

import pickle

import numpy as np
import pytest

import dynagp
from dynagp._data._design import latin_hypercube
from dynagp._data._region import Region

TIME = np.linspace(0, 1, 12)
TRUTH = [0.3, 0.45, 0.25]
LEAVES = "do not fill the box.*off their support"


def simulator(x):
    a, b, c = np.atleast_2d(x).T[:, :, None]
    return (1 + a) * np.exp(-(0.5 + 2 * b) * TIME) * np.cos((2 + 4 * c) * TIME)


def mixtures(n=40):
    return np.random.default_rng(0).dirichlet([2, 2, 2], n)


def ridge(rng, curve, width):
    along = rng.random(60)
    return np.column_stack([along, curve(along) + width * rng.normal(size=60), rng.random(60)])


@pytest.fixture(scope="module")
def model():
    return dynagp.Emulator(effort=0.1).fit(mixtures(), simulator(mixtures()))


THIN = {
    "simplex": lambda rng: rng.dirichlet([2] * 3, 12),
    "many parts": lambda rng: rng.dirichlet([1] * 10, 30),
    "rounded parts": lambda rng: rng.dirichlet([1] * 4, 40).round(2),
    "lattice": lambda rng: np.array([(i, j, 4 - i - j) for i in range(5) for j in range(5 - i)]) / 4,
    "product": lambda rng: (x := rng.random((40, 2)), np.column_stack([x, x.prod(axis=1)]))[1],
    "circle": lambda rng: np.sin(rng.uniform(0, 2 * np.pi, (60, 1)) + np.array([0, np.pi / 2])),
    "ridge": lambda rng: ridge(rng, lambda u: u, 0.05),
    "wavy ridge": lambda rng: ridge(rng, lambda u: np.sin(6 * u), 0.05),
}


@pytest.mark.parametrize("kind", THIN)
def test_thin_designs_are_recognised(kind):
    x = THIN[kind](np.random.default_rng(1))
    region, box = Region(x), np.column_stack([x.min(axis=0), x.max(axis=0)])
    points = region.spread(200, 0)
    assert region.outside(latin_hypercube(200, box)).mean() > 0.5
    assert not region.outside(np.vstack([x, points])).any()
    assert ((box[:, 0] <= points) & (points <= box[:, 1])).all()
    assert len(np.unique(points, axis=0)) > 150


@pytest.mark.parametrize(("n", "q"), [(6, 2), (10, 10), (15, 25), (60, 3)])
def test_designs_that_fill_the_box_are_not(n, q):
    rng = np.random.default_rng(n)
    designs = [
        latin_hypercube(n, np.tile([0.0, 1.0], (q, 1)), rng),
        rng.random((n, q)),
        10 ** rng.uniform(-3, 3, (n, q)),
        rng.integers(3, size=(n, q)) / 2,
        np.tile(rng.random((n, q)), (3, 1)) + rng.normal(0, 1e-3, (3 * n, q)),
        np.indices((n, 3, 2)).reshape(3, -1).T / 1,
        *(
            np.array([np.where(np.arange(q) == j, v, rest) for j in range(q) for v in np.linspace(0, 1, 5)])
            for rest in (0, 0.5)
        ),
    ]
    assert not any(map(Region, designs))


@pytest.mark.parametrize("name", ["GP", "LocalGP", "SvdGP", "LaSvdGP", "KnnSvdGP", "MultiOutputGP"])
def test_every_model_keeps_its_design(name, tmp_path):
    x = np.column_stack([100 * mixtures(), np.full(40, 7.0)])
    y = simulator(mixtures())[:, 3 if name in ("GP", "LocalGP") else slice(4)]
    getattr(dynagp, name)().fit(x, y).save(tmp_path / "model")
    design = dynagp.load(tmp_path / "model").design_
    np.testing.assert_allclose(design[design[:, 0].argsort()], x[x[:, 0].argsort()], rtol=1e-12)


def test_suggestions_obey_the_constraint_also_after_saving(model, tmp_path):
    suggested = model.suggest(5)
    np.testing.assert_allclose(suggested.sum(axis=1), 1, rtol=1e-12)
    model.save(tmp_path / "model")
    for again in (dynagp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.suggest(5), suggested)
        assert "do not fill the box" in again.summary()


def test_suggestions_follow_a_curved_ridge():
    x = ridge(np.random.default_rng(0), lambda u: u**2, 0.02)
    a, b, _ = dynagp.Emulator(effort=0.1).fit(x, simulator(x)).suggest(6).T
    assert abs(b - a**2).max() < 0.08


def test_results_that_leave_the_support_say_so(model):
    observed = simulator(TRUTH)[0]
    with pytest.warns(dynagp.DynagpWarning, match=LEAVES):
        assert "off their support" in dynagp.sensitivity(model, n_samples=256, tol=0).summary()
    with pytest.warns(dynagp.DynagpWarning, match=LEAVES):
        dynagp.history_match(model, observed, noise_sd=0.2, n_samples=100)
    with pytest.warns(dynagp.DynagpWarning, match=LEAVES):
        dynagp.calibrate(model, observed, noise_sd=0.1, n_effective=400)
    with pytest.warns(dynagp.DynagpWarning, match=LEAVES):
        dynagp.invert(model, model.predict([[0.5, 0.5, 0.5]])[0], n_starts=4)


def test_results_that_stay_on_it_are_silent(model):
    assert not dynagp.invert(model, simulator(TRUTH)[0], n_starts=4).warnings
    near = [(value, value + 0.002) for value in TRUTH]
    assert not dynagp.sensitivity(model, bounds=near, n_samples=256, tol=0).warnings


def test_a_search_says_that_it_left_its_starting_runs():
    with pytest.warns(dynagp.DynagpWarning, match=LEAVES):
        dynagp.sequential_invert(
            simulator, simulator([0.6] * 3)[0], [(0, 1)] * 3, x_start=mixtures(15), n_add=3
        )


def test_an_own_model_may_give_its_design():
    class Own:
        bounds_ = np.tile([0.0, 1.0], (3, 1))

        def predict_dist(self, X):
            return dynagp.Prediction(simulator(X), np.full((len(X), len(TIME)), 1e-6))

    own = Own()
    assert not dynagp.sensitivity(own, n_samples=256, tol=0).warnings
    own.design_ = "maximin"
    assert not dynagp.sensitivity(own, n_samples=256, tol=0).warnings
    own.design_ = mixtures()
    with pytest.warns(dynagp.DynagpWarning, match=LEAVES):
        dynagp.sensitivity(own, n_samples=256, tol=0)
