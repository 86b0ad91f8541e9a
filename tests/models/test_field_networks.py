"""An `Emulator` that chooses field networks: they follow a moving peak, and every method works on them."""

import copy
import pickle
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp import Emulator, metrics
from dynagp.simulators import spill

TIME = np.linspace(0, 1, 48)
# Efforts at which networks are trained briefly, and for long enough to find the peak.
BRIEF, ENOUGH = 0.15, 0.3


def peak(x, time=TIME):
    """A narrow peak, whose place, width and height are the inputs."""
    return (1 + x[:, 2:]) * np.exp(-(((time - 0.1 - 0.8 * x[:, :1]) / (0.04 + 0.03 * x[:, 1:2])) ** 2))


def design(n, seed=0):
    return np.random.default_rng(seed).random((n, 3))


X, TARGETS = design(50), 0.05 + 0.9 * design(300, seed=1)


def error(model, simulate=peak, at=TARGETS):
    return metrics.relative_rmse(simulate(at), model.predict(at))


def networks(model):
    return [tried for tried in model.report_.candidates if tried.name.startswith("field networks")]


def share(model):
    return sum(tried.weight for tried in networks(model))


def fit(y, effort=ENOUGH, **arguments):
    return Emulator(effort=effort, n_jobs=1).fit(X, y, **arguments)


def gps_alone(y, **arguments):
    model = fit(y, effort=0.1, **arguments)
    assert not networks(model)
    return model


def answers(model, at=TARGETS):
    return np.array(model.predict(at, return_std=True))


@pytest.fixture(scope="module")
def model():
    model = fit(peak(X), time=TIME)
    assert share(model) > 0.9
    return model


@pytest.fixture(scope="module")
def grown(model):
    more = design(25, seed=2)
    return copy.copy(model).add_runs(more, peak(more))


def test_it_has_far_less_error_than_any_gp(model):
    others = [tried.relative_rmse for tried in model.report_.candidates if tried not in networks(model)]
    assert model.report_.relative_rmse < 0.1 * min(others)
    assert error(model) < 0.1 * error(gps_alone(peak(X), time=TIME))


def test_the_reported_error_is_near_the_true_one(model):
    # One network's luck differs from machine to machine.
    others = (copy.copy(model).set_params(random_state=seed).fit(X, peak(X), time=TIME) for seed in (1, 2))
    ratios = [each.report_.relative_rmse / error(each, at=design(1000, seed=3)) for each in (model, *others)]
    assert 0.5 < np.median(ratios) < 2


def test_the_mean_passes_close_to_the_runs(model):
    assert error(model, at=X) < 0.5 * error(model)


def test_bits_do_not_depend_on_the_batch(model):
    expected, order = answers(model), np.random.default_rng(0).permutation(len(TARGETS))
    assert_array_equal(answers(model, TARGETS[order]), expected[:, order])
    for rows in ([0], [133], [299], slice(5, 22)):
        assert_array_equal(answers(model, TARGETS[rows]), expected[:, rows])
    assert_array_equal(model.gradient(TARGETS[[7]]), model.gradient(TARGETS[:20])[[7]])


def test_bits_do_not_depend_on_threads(model, grown):
    two, more = Emulator(effort=ENOUGH, n_jobs=2).fit(X, peak(X), time=TIME), design(25, seed=2)
    assert two.report_ == model.report_
    assert_array_equal(answers(two), answers(model))
    assert_array_equal(answers(two.add_runs(more, peak(more))), answers(grown))


def test_the_gradient_is_that_of_the_mean_and_near_the_simulators(model):
    at, steps = TARGETS[:20], 1e-3 * np.eye(3)
    own, true = (
        np.stack([f(at + step) - f(at - step) for step in steps], axis=-1) / 2e-3
        for f in (model.predict, peak)
    )
    gradient = model.gradient(at)
    for j in range(3):
        assert_allclose(gradient[..., j], own[..., j], atol=2e-3 * np.abs(own[..., j]).max())
    assert np.linalg.norm(gradient - true) < 0.1 * np.linalg.norm(true)


def test_intervals_hold(model):
    at = design(1000, seed=3)
    prediction = model.predict_dist(at)
    assert 0.88 <= metrics.coverage(peak(at), prediction, 0.95) <= 0.99
    assert 0.35 <= metrics.coverage(peak(at), prediction, 0.5) <= 0.65


def test_draws_agree_with_the_intervals_and_the_covariance(model):
    prediction = model.predict_dist(TARGETS[:2])
    draws = prediction.sample(20_000)
    for level in (0.5, 0.95):
        low, high = prediction.interval(level)
        assert ((low < draws) & (draws < high)).mean() == pytest.approx(level, abs=0.01)
    assert_allclose(np.sqrt(np.diag(prediction.cov(1))), prediction.std[1])
    assert np.linalg.eigvalsh(prediction.cov(1)).min() > -1e-12 * prediction.var[1].max()


def test_one_place_alone_has_the_bits_and_the_slopes_of_a_batch():
    def height(x):
        return np.tanh(9 * (x[:, 0] * x[:, 1] - 0.3)) * np.cos(7 * x[:, 2] * x[:, 0])

    model = Emulator(effort=0.4).fit(design(200), height(design(200)))
    assert share(model) > 0
    assert_array_equal([model.predict(x[None])[0] for x in TARGETS[:35]], model.predict(TARGETS[:35]))
    steps = [model.predict(TARGETS + s) - model.predict(TARGETS - s) for s in 1e-5 * np.eye(3)]
    assert_allclose(model.gradient(TARGETS), np.transpose(steps) / 2e-5, atol=1e-3)


def test_the_order_of_the_runs_changes_nothing(model):
    order = np.argsort(X[:, 1])
    other = Emulator(effort=ENOUGH).fit(X[order], peak(X[order]), time=TIME)
    assert_array_equal(answers(other), answers(model))


def test_far_targets_get_finite_answers_and_wide_intervals(model):
    with pytest.warns(dynagp.DynagpWarning):
        far = answers(copy.copy(model), np.array([[3.0, 0.5, 0.5], [-1e6, 1e6, 0.5]]))
    assert np.isfinite(far).all()
    assert far[1].mean(axis=1).min() > 5 * answers(model)[1].mean()


def test_added_runs_are_used_and_leave_the_original_alone(model, grown):
    assert (model.n_runs_, grown.n_runs_) == (50, 75)
    assert share(grown) == share(model)
    assert error(grown) < 0.9 * error(model)


def test_suggestions_lie_apart_and_where_the_model_is_unsure(model):
    suggested = model.suggest(8)
    assert len(np.unique(suggested, axis=0)) == 8
    assert ((model.bounds_[:, 0] <= suggested) & (suggested <= model.bounds_[:, 1])).all()
    assert model.predict_dist(suggested).var.mean() > model.predict_dist(TARGETS).var.mean()
    assert set(map(tuple, model.suggest(3, candidates=TARGETS))) <= set(map(tuple, TARGETS))


def test_the_summary_names_the_networks_and_the_input_that_moves_the_peak(model):
    assert "field networks" in model.summary()
    assert model.importance_.argmax() == 0


@pytest.mark.parametrize("name", ["model", "grown"])
def test_files_and_pickles_give_the_same_bits(name, request, tmp_path):
    model = request.getfixturevalue(name)
    model.save(tmp_path / "peak.dynagp")
    for again in (dynagp.load(tmp_path / "peak.dynagp"), pickle.loads(pickle.dumps(model))):
        assert again.report_ == model.report_
        assert_array_equal(answers(again), answers(model))
        assert_array_equal(*(m.predict_dist(TARGETS[:2]).sample(3) for m in (again, model)))


def test_a_loaded_model_goes_on_learning_as_the_original_does(model, grown, tmp_path):
    model.save(tmp_path / "peak.dynagp")
    more = design(25, seed=2)
    assert_array_equal(
        answers(dynagp.load(tmp_path / "peak.dynagp").add_runs(more, peak(more))), answers(grown)
    )


def test_networks_do_no_harm_to_a_compressed_fit(tmp_path):
    # Compressed outputs have no places, so the networks cannot follow the peak there.
    model, rival = (Emulator(effort=e, compress=True).fit(X, peak(X), time=TIME) for e in (ENOUGH, 0.1))
    assert model.compression_.relative_rmse <= 1e-4
    assert error(model) < 1.05 * error(rival)
    model.save(tmp_path / "peak.dynagp")
    assert_array_equal(answers(dynagp.load(tmp_path / "peak.dynagp")), answers(model))


def test_real_times_are_used_when_they_are_uneven():
    time = np.sort(np.random.default_rng(4).random(48))
    told, untold = (
        error(model, lambda x: peak(x, time)) for model in (fit(peak(X, time), time=time), fit(peak(X, time)))
    )
    assert told < 0.8 * untold
    assert told < 0.25 * error(gps_alone(peak(X, time), time=time), lambda x: peak(x, time))


def blob(x):
    """A spot that moves over a map of 14 × 12 cells."""
    rows, columns = np.linspace(0, 1, 14)[:, None], np.linspace(0, 1, 12)
    a, b, height = x.T[:, :, None, None]
    return (1 + height) * np.exp(-((rows - 0.1 - 0.8 * a) ** 2 + (columns - 0.1 - 0.8 * b) ** 2) / 0.15**2)


def channels(x):
    """A peak, and a front in other units."""
    return np.stack([peak(x), 1e3 * np.tanh(25 * (TIME - 0.9 + 0.8 * x[:, :1]))], axis=1)


def test_a_map():
    model = fit(blob(X), effort=BRIEF)
    assert share(model) > 0.5
    assert model.predict(TARGETS).shape == (300, 14, 12)
    assert error(model, blob) < 0.5 * error(gps_alone(blob(X)), blob)


@pytest.mark.parametrize("time_axis", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_channels_in_different_units(time_axis):
    def simulate(x):
        return np.moveaxis(channels(x), 2, 1 + time_axis)

    model, rival = (make(simulate(X), time=TIME, time_axis=time_axis) for make in (fit, gps_alone))
    for channel in range(2):
        truth, own, other = (
            f(TARGETS).take(channel, axis=2 - time_axis) for f in (simulate, model.predict, rival.predict)
        )
        assert metrics.relative_rmse(truth, own) < 0.5 * metrics.relative_rmse(truth, other)


def test_outputs_in_no_order_are_not_put_on_a_line():
    order = np.random.default_rng(5).permutation(len(TIME))

    def shuffled(x):
        return peak(x)[:, order]

    model = fit(shuffled(X), effort=0.6)
    assert not any("place" in tried.name for tried in networks(model))
    assert error(model, shuffled) < 1.05 * error(gps_alone(shuffled(X)), shuffled)


def progress_of(effort, callback=lambda done, total: None):
    reports = []
    model = Emulator(effort=effort, n_jobs=1)
    model.set_params(progress=lambda *report: (reports.append(report), callback(*report)))
    model.fit(X, peak(X), time=TIME)
    return np.array(reports)


def test_training_shows_progress():
    without, (done, total) = progress_of(0.1)[-1, 1], progress_of(BRIEF).T
    assert (np.diff(done) >= 0).all()
    assert (done <= total).all()
    assert done[-1] == total[-1] > without
    assert ((without < done) & (done < total[-1])).any()


def test_ctrl_c_stops_the_training_and_keeps_the_earlier_model(model):
    before_networks, reports = progress_of(0.1)[-1, 1], []

    def interrupt_training(done, total):
        reports.append((done, total))
        if total > before_networks + 500:
            signal.raise_signal(signal.SIGINT)

    refitted = copy.copy(model).set_params(effort=100, progress=interrupt_training)
    with pytest.raises(KeyboardInterrupt):
        refitted.fit(X, peak(X), time=TIME)
    assert reports[-1][0] < reports[-1][1]
    assert_array_equal(answers(refitted.set_params(progress=None)), answers(model))


@pytest.mark.slow
def test_the_default_effort_gains_more_and_keeps_its_bits_and_its_intervals(model):
    one, two = (Emulator(n_jobs=n_jobs).fit(X, peak(X), time=TIME) for n_jobs in (1, 2))
    assert_array_equal(answers(one), answers(two))
    assert error(one) < 0.7 * error(model)
    assert error(one) < 0.1 * error(gps_alone(peak(X), time=TIME))
    at = design(1000, seed=3)
    assert 0.88 <= metrics.coverage(peak(at), one.predict_dist(at), 0.95) <= 0.99


@pytest.mark.slow
def test_the_reported_error_keeps_the_runs_that_networks_learn_by_heart():
    # Most of the error is one spike in a few runs, which a network fits well once it has seen them.
    x, new = spill.design(500, 1), spill.design(3000, 5)
    model = Emulator().fit(x, spill(x)[:, ::4], time=spill.time[::4])
    error = metrics.relative_rmse(spill(new)[:, ::4], model.predict(new))
    assert 0.5 < model.report_.relative_rmse / error < 2
