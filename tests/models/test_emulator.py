"""`Emulator`: accuracy, honest intervals, and what it offers beyond prediction."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dynagp import DynagpWarning, Emulator, LaSvdGP, SvdGP, metrics
from dynagp.simulators import spill

TIME = np.linspace(0, 1, 25)


def front(x):
    """Hard where the first input is small, and without use for the third."""
    return np.tanh((TIME - 0.2 - 0.6 * x[:, 1:2]) / (0.03 + 0.3 * x[:, :1]))


def design(n, seed=0, q=3):
    return np.random.default_rng(seed).random((n, q))


TARGETS = design(400, seed=1)


@pytest.fixture(scope="module")
def small():
    return Emulator().fit(design(120), front(design(120)))


@pytest.fixture(scope="module")
def large():
    """Enough runs for the trained trends, and noisy enough that the networks are tried."""
    x = design(2600)
    return Emulator(effort=0.1).fit(x, front(x) + 1e-3 * np.random.default_rng(0).standard_normal((2600, 25)))


def error(model):
    return metrics.relative_rmse(front(TARGETS), model.predict(TARGETS))


def test_it_beats_the_named_models(small):
    x = design(120)
    assert error(small) < 0.7 * min(error(model().fit(x, front(x))) for model in (SvdGP, LaSvdGP))


def test_a_large_fit_tries_both_trends_and_finds_the_noise(large):
    names = " ".join(candidate.name for candidate in large.report_.candidates)
    assert "low-rank" in names
    assert "neural" in names
    assert error(large) < 3e-3
    assert sum(candidate.weight for candidate in large.report_.candidates) == pytest.approx(1)


@pytest.mark.slow
def test_a_large_fit_has_the_same_bits_on_any_thread_count_and_in_any_batch():
    x = design(2600)
    one, three = (Emulator(effort=0.02, n_jobs=n_jobs).fit(x, np.sign(front(x)[:, ::6])) for n_jobs in (1, 3))
    assert one.report_ == three.report_
    assert any(candidate.weight and "neural" in candidate.name for candidate in one.report_.candidates)
    assert_array_equal(np.array(one.predict(TARGETS, True))[:, [77]], three.predict(TARGETS[[77]], True))


def test_no_network_is_trained_when_it_could_not_win():
    x = design(2600)
    assert [c.name[:8] for c in Emulator(effort=0.1).fit(x, np.sin(x @ [1, 2, 0.5])).report_.candidates] == [
        "low-rank"
    ]


@pytest.mark.parametrize(
    ("effort", "seed"),
    [
        pytest.param(0.1, 0, id="gps"),
        # A GP mends the networks by a factor that differs much from one design to the next.
        *(pytest.param(1, seed, marks=pytest.mark.slow, id=f"field-networks-{seed}") for seed in (0, 2, 3)),
    ],
)
def test_intervals_hold_and_follow_the_difficulty(effort, seed):
    # Coverage set from n runs has a standard error of 0.5/√n, so these bounds need some hundreds.
    x = design(500, seed)
    # The luck of one network moves the 50% figure by about 0.04, so the middle one of three fits is judged.
    models = [
        Emulator(effort=effort, random_state=k).fit(x, front(x)) for k in range(3 if effort == 1 else 1)
    ]
    predictions, truth = [each.predict_dist(TARGETS) for each in models], front(TARGETS)
    half, most = (
        np.median([metrics.coverage(truth, own, level) for own in predictions]) for level in (0.5, 0.95)
    )
    assert 0.42 <= half <= 0.58
    assert 0.92 <= most <= 0.98
    model, prediction = models[0], predictions[0]
    assert prediction.std[TARGETS[:, 0] < 0.2].mean() > 3 * prediction.std[TARGETS[:, 0] > 0.6].mean()
    mean, std = model.predict(x, True)
    if effort < 1:
        assert std.mean() < 0.3 * prediction.std.mean()
    else:
        # Networks do not pass through their runs, so the widths there shrink only as far as is honest.
        assert abs(mean - front(x)).mean() < std.mean() < prediction.std.mean()


def test_sample_cov_std_and_interval_agree(small):
    prediction = small.predict_dist(TARGETS[:2])
    covariance, draws = prediction.cov(1), prediction.sample(60_000)
    assert_allclose(np.sqrt(np.diag(covariance)), prediction.std[1])
    for level in (0.5, 0.95):
        low, high = prediction.interval(level)
        assert ((low < draws) & (draws < high)).mean() == pytest.approx(level, abs=0.01)
    # The tails are too heavy for sample moments to settle, but signs agree as the arcsine of the correlation.
    signs = np.sign(draws[:, 1] - prediction.mean[1])
    correlation = covariance / np.outer(prediction.std[1], prediction.std[1])
    assert_allclose(signs.T @ signs / len(signs), np.arcsin(correlation.clip(-1, 1)) * 2 / np.pi, atol=0.02)
    assert np.diag(correlation, 1).mean() > 0.2


def test_the_gradient_matches_the_simulators(small, large):
    at = np.array([[0.6, 0.4, 0.5], [0.8, 0.7, 0.2]])
    truth = np.stack([(front(at + step) - front(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)], axis=-1)
    for model in (small, large):
        assert_allclose(model.gradient(at), truth, atol=0.03 * np.abs(truth).max())


def test_the_gradient_is_that_of_the_mean_in_physical_units():
    x = np.insert(design(30, q=2) * [1e3, 1e-2], 1, 5.0, axis=1)
    model = Emulator().fit(x, 1e4 * np.sin(x[:, [0]] * [1e-3, 3e-3] + 200 * x[:, [2]]).reshape(30, 2, 1))
    at, steps = np.array([[400, 5.0, 0.006]]), np.diag([1, 0, 1e-5])
    numeric = [(model.predict(at + s) - model.predict(at - s)) / max(2 * s.sum(), 1e-300) for s in steps]
    assert_allclose(model.gradient(at), np.stack(numeric, axis=-1), rtol=1e-3)


@pytest.mark.parametrize("name", ["small", "large"])
def test_added_runs_are_used(name, request):
    model = copy.copy(request.getfixturevalue(name))
    extra = design(300 if name == "large" else 80, seed=5) * [0.15, 1, 1]
    hard = design(100, seed=6) * [0.15, 1, 1]
    before = metrics.relative_rmse(front(hard), model.predict(hard))
    model.add_runs(extra, front(extra))
    assert metrics.relative_rmse(front(hard), model.predict(hard)) < 0.8 * before


@pytest.mark.slow
def test_suggested_runs_help_more_than_random_ones(small):
    suggested = small.suggest(20)
    assert len(np.unique(suggested, axis=0)) == 20
    assert np.median(suggested[:, 0]) < 0.25
    added = suggested, *(design(20, seed) for seed in (9, 10, 11))
    better, *worse = (error(copy.copy(small).add_runs(x, front(x))) for x in added)
    assert better < 0.8 * np.median(worse)
    assert set(map(tuple, small.suggest(3, candidates=TARGETS))) <= set(map(tuple, TARGETS))


def test_an_input_over_many_decades():
    def simulate(x):
        return np.sin(np.log10(x[:, :1]) + x[:, 1:] * TIME)

    x, targets = (
        np.column_stack([10 ** (8 * u[:, 0] - 6), u[:, 1]]) for u in (design(80), 0.1 + 0.8 * TARGETS)
    )
    assert metrics.relative_rmse(simulate(targets), Emulator().fit(x, simulate(x)).predict(targets)) < 0.02


def test_output_bounds():
    x, targets = spill.design(40), spill.design(30, random_state=1)
    free, bounded = (
        Emulator(effort=0.1, output_bounds=bounds).fit(x, spill(x)).predict_dist(targets)
        for bounds in (None, (0, None))
    )
    assert free.interval(0.95)[0].min() < 0
    assert min(bounded.mean.min(), bounded.interval(0.95)[0].min(), bounded.sample(5).min()) == 0
    with pytest.raises(ValueError, match="output_bounds"):
        Emulator(output_bounds=(1, 0)).fit(x, spill(x))


def test_known_noise_levels_weigh_the_runs():
    x, noise = design(150, q=2), np.tile([0.002, 0.5], 75)
    y = np.sin(4 * x[:, 0]) * x[:, 1] + noise * np.random.default_rng(3).standard_normal(150)
    at = TARGETS[:, :2]
    blind, told = (
        metrics.relative_rmse(np.sin(4 * at[:, 0]) * at[:, 1], Emulator().fit(x, y, noise_sd=sd).predict(at))
        for sd in (None, noise)
    )
    assert told < 0.2 * blind
    with pytest.raises(ValueError, match="one for each of the 150 runs"):
        Emulator().fit(x, y, noise_sd=noise[:7])


def test_the_summary_names_what_matters():
    x = pd.DataFrame(design(60), columns=["width", "<start>", "idle"])
    model = Emulator(effort=0.1).fit(x, front(x.to_numpy()))
    assert model.importance_.argsort().tolist() == [2, 0, 1]
    assert "Little or no effect: idle." in model.summary()
    assert "60 held-out runs" in model.summary()
    assert "&lt;start&gt;" in model._repr_html_()
    assert "not fitted" in Emulator()._repr_html_()


@pytest.mark.slow
def test_fifty_inputs_and_ten_runs():
    x, targets = design(400, q=50), design(100, 1, q=50)
    assert metrics.relative_rmse(front(targets), Emulator().fit(x, front(x)).predict(targets)) < 0.1
    few = Emulator().fit(x[:10, :1], np.sin(3 * x[:10, 0]))
    assert few.predict([0.5]) == pytest.approx(np.sin(1.5), abs=1e-3)


@pytest.mark.parametrize("compress", [False, True])
def test_bounds_that_the_runs_break_are_reported(compress):
    x = design(60)
    y = np.exp(-x[:, :1] * TIME) - x[:, 1:2]
    with pytest.warns(DynagpWarning, match="outside output_bounds"):
        Emulator(effort=0.1, output_bounds=(0, None), compress=compress).fit(x, y)
    noisy = y.clip(0) + np.random.default_rng(0).normal(0, 0.02, y.shape)
    assert (
        Emulator(effort=0.1, output_bounds=(0, None), compress=compress).fit(x, noisy).predict(x).min() == 0
    )


def product(x):
    """Skewed curves, whose fourth root is linear in the inputs."""
    return (0.05 + x[:, :1] * TIME + x[:, 1:2] + 0.3 * x[:, 2:]) ** 4 * np.exp(2 * x[:, 2:])


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_outputs_are_fitted_through_their_roots(sign):
    x = design(40)
    # Outputs that are all positive may go through a root as a whole; the shift leaves it to the candidates.
    model = Emulator(effort=0.1).fit(x, sign * product(x) - 10)
    plain = [tried for tried in model.report_.candidates if "root" not in tried.name]
    assert sum(tried.weight for tried in plain) < 1
    assert model.report_.relative_rmse < min(tried.relative_rmse for tried in plain)

    moved = Emulator(effort=0.1).fit(x, 1e3 * sign * product(x) - 1e6 * TIME)
    assert_allclose((moved.predict(TARGETS) + 1e6 * TIME) / 1e3, model.predict(TARGETS) + 10, atol=1e-4)


@pytest.mark.parametrize("effort", [0.1, pytest.param(1, marks=pytest.mark.slow)])
def test_more_runs_improve_a_fit_to_roots(effort):
    gains = []
    for seed in range(6):
        x, more = design(40, seed), design(40, seed + 10)
        model = Emulator(effort=effort).fit(x, product(x))
        before = metrics.relative_rmse(product(TARGETS), model.predict(TARGETS))
        model.add_runs(more, product(more))
        gains.append(before / metrics.relative_rmse(product(TARGETS), model.predict(TARGETS)))
    # A few corners make most of the error, so one design may lose.
    assert np.exp(np.log(gains).mean()) > 1.5

    lowest = np.zeros((1, 3))  # below the floor that the other runs set
    assert_allclose(model.add_runs(lowest, product(lowest)).predict(lowest), product(lowest), atol=0.01)
