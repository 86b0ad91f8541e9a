"""The SVD-based models against a dense transcription of the paper."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dense
from dynagp import KnnSvdGP, LaSvdGP, SvdGP, _core, metrics
from dynagp.simulators import forrester, population, spill

EXACT = {"nugget": 1e-4, "tol": 1e-14}


def problem(n, length=24):
    """Inputs that span the unit cube, and centred outputs of mean variance one: no scaling changes them."""
    rng = np.random.default_rng(n)
    x = rng.random((n, 2))
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    t = np.linspace(0, 1, length)
    y = np.sin(6 * x[:, :1] * t + 4 * x[:, 1:]) + np.exp(-5 * (t - x[:, :1] * x[:, 1:]) ** 2)
    y -= y.mean(axis=0)
    return x, y / y.std(), rng.uniform(0.1, 0.9, (3, 2))


def assert_same_distribution(prediction, index, reference, target):
    mean, covariance = reference.predict(target)
    assert_allclose(prediction.mean[index], mean, atol=1e-6)
    assert_allclose(prediction.var[index], np.diag(covariance), rtol=1e-4)
    assert_allclose(prediction.cov(index), covariance, atol=1e-4 * covariance.max())


@pytest.mark.parametrize("kernel", dense.KERNELS)
@pytest.mark.parametrize("length", [12, 60])
def test_svdgp_is_algorithm_1(kernel, length):
    x, y, targets = problem(35, length)
    model = SvdGP(kernel=kernel, variance_prior=(2, 0.1), noise_prior=(3, 0.5), **EXACT).fit(x, y)
    reference = dense.SvdGP(x, y, 1e-4, kernel, prior=(2, 0.1), noise_prior=(3, 0.5))
    assert_allclose(model.components_.singular_values, reference.d)
    assert_allclose(model.components_.lengthscales**2, reference.scales, rtol=1e-4)
    for i, target in enumerate(targets):
        assert_same_distribution(model.predict_dist(targets), i, reference, target)


@pytest.mark.parametrize(
    ("n_start", "refit_every", "kernel"),
    [(9, 1, "gaussian"), (9, 1, "matern52"), (9, 3, "gaussian"), (16, 1, "gaussian")],
)
def test_local_models_are_algorithm_2(n_start, refit_every, kernel):
    x, y, targets = problem(200)
    options = {"n_neighbors": 16, "kernel": kernel, **EXACT}
    greedy = LaSvdGP(n_start=n_start, n_candidates=45, refit_every=refit_every, **options)
    model = (greedy if n_start < 16 else KnnSvdGP(**options)).fit(x, y)
    fits, prediction = model.explain(targets), model.predict_dist(targets)
    for i, target in enumerate(targets):
        rows, reference = dense.lasvdgp(
            x, y, target, 16, n_start, 45, refit_every, nugget=1e-4, kernel=kernel
        )
        assert list(fits.neighbors[i]) == rows
        assert fits.n_components[i] == len(reference.d)
        assert_same_distribution(prediction, i, reference, target)


def test_greedy_beats_nearest():
    x, targets = spill.design(3000), spill.design(150, random_state=1)
    nearest, greedy = (
        model(n_neighbors=30).fit(x, spill(x)).predict_dist(targets) for model in (KnnSvdGP, LaSvdGP)
    )
    assert metrics.nmspe(spill(targets), greedy).mean() < metrics.nmspe(spill(targets), nearest).mean()
    assert (
        metrics.proper_score(spill(targets), greedy).mean()
        > metrics.proper_score(spill(targets), nearest).mean()
    )


def test_a_strict_rule_keeps_tiny_components():
    x = np.linspace(0, 1, 15)[:, None]
    y = np.column_stack([x[:, 0], 1e-10 * np.sin(5 * x[:, 0]), 0 * x[:, 0]])
    assert len(SvdGP(explained=1.0).fit(x, y).components_.singular_values) == 2


def test_samples_have_the_stated_covariance():
    x, y, targets = problem(60)
    prediction = LaSvdGP(n_neighbors=12).fit(x, y).predict_dist(targets)
    draws = prediction.sample(40_000)
    assert_allclose(np.cov(draws[:, 1].T), prediction.cov(1), atol=0.03 * prediction.var[1].max())
    low, high = prediction.interval(0.8)
    assert ((low < draws) & (draws < high)).mean() == pytest.approx(0.8, abs=0.005)


EVERY_MODEL = """
import pickle, sys
import numpy as np
import dynagp
from dynagp.simulators import spill
x, targets = spill.design(150), spill.design(5, random_state=1)
y = spill(x)[:, 20::9]
kernels = ("gaussian", "matern32", "matern52", "power_exponential")
curves = [dynagp.LaSvdGP(kernel=kernel, n_neighbors=20) for kernel in kernels] + [dynagp.SvdGP()]
scalars = [dynagp.LocalGP(method=m) for m in ("nn", "alc", "mspe", "alcray")] + [dynagp.GP(nugget=1e-4)]
pairs = [(model, y) for model in curves] + [(model, y[:, 5]) for model in scalars]
results = [np.ravel(m.set_params(tol=1e-12).fit(x, outputs).predict(targets, True)) for m, outputs in pairs]
pickle.dump((dynagp._core.instruction_sets()[1], np.concatenate(results)), sys.stdout.buffer)
"""


def test_every_vector_path_agrees_with_the_scalar_one():
    results = {}
    for name in _core.instruction_sets()[0]:
        done = subprocess.run(
            [sys.executable, "-c", EVERY_MODEL],
            env=os.environ | {"DYNAGP_SIMD": name},
            capture_output=True,
            check=True,
        )
        used, results[name] = pickle.loads(done.stdout)
        assert used == name
        assert_allclose(results[name], results["scalar"], rtol=1e-5, atol=1e-5)


def test_the_simulators_follow_their_formulas():
    assert forrester([[5, 10, 3]])[0, [0, -1]] == pytest.approx([9 * np.sin(7), 64 * np.sin(17)])
    first, second = 10 / np.sqrt(3) * np.exp(-4 / 12), 10 / np.sqrt(0.05 * 29.9) * np.exp(-1 / (0.2 * 29.9))
    assert spill([[10, 0.05, 1, 30.1, 2]])[0, -1] == pytest.approx(first + second)


def test_without_births_the_population_is_the_winter_eggs_that_survive():
    x = population.bounds.mean(axis=1)
    x[population.names.index("fecundity")] = 0
    _, death, *_, stage, eggs, peak, spread, _ = x
    age = np.linspace(0, stage, 2001)
    hatching = (
        eggs
        * np.exp(-0.5 * ((population.time[:, None] - age - peak) / spread) ** 2)
        / (spread * np.sqrt(2 * np.pi))
    )
    assert_allclose(
        population([x])[0], stage * (hatching * np.exp(-death * age)).mean(axis=1), atol=0.02 * eggs
    )
