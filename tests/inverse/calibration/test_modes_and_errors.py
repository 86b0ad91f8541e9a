"""Modes, bounds, later waves, and where the emulator's error acts."""

import signal
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from dynagp import Prediction, calibrate, history_match
from dynagp.inverse.calibration._direct_search import choose_optimizer


def surrogate(mean, bounds, variance=lambda X: 0.0):
    return SimpleNamespace(
        bounds_=np.array(bounds, float), predict_dist=lambda X: Prediction(mean(X), 0 * mean(X) + variance(X))
    )


def test_sixteen_modes_are_all_visited():
    model = surrogate(lambda X: X**2 * np.arange(1, 5), [[-1, 1]] * 4)
    draws = calibrate(model, 0.36 * np.arange(1, 5), noise_sd=0.02).samples.reshape(-1, 4)
    assert np.bincount((draws > 0) @ 2 ** np.arange(4), minlength=16).min() > len(draws) / 16 / 3


def test_the_emulators_error_widens_only_the_inputs_that_it_bears_on():
    model = surrogate(lambda X: X, [[-3, 3]] * 2, lambda X: np.array([0, 0.01]))
    sd = calibrate(model, [0.0, 0.0], noise_sd=0.01, n_effective=3000).samples.std(axis=(0, 1))
    assert sd[0] == pytest.approx(0.01, rel=0.06)
    assert sd[1] > 0.1


def test_a_match_where_the_emulator_knows_nothing_does_not_count():
    # Beyond 1 it returns the mean of its runs, which is the observation, and says that it is unsure.
    model = surrogate(
        lambda X: np.where(X > 1, 0.5, X) * np.ones(30), [[0, 1.03]], lambda X: 1e-8 + 1e-2 * (X > 1)
    )
    draws = calibrate(model, np.full(30, 0.5), noise_sd=0.001).samples
    assert abs(draws - 0.5).max() < 0.02


def test_bounds_are_judged_on_the_priors_scale():
    model = surrogate(np.log10, [[1e-6, 1]])
    assert not calibrate(model, [-3.0], noise_sd=0.3, prior=stats.loguniform(1e-6, 1)).warnings


def test_a_later_wave_searches_only_what_was_left():
    first = history_match(surrogate(lambda X: X, [[0, 1]] * 3), [0.3] * 3, noise_sd=0.01)
    # Away from the first wave's region this emulator rules nothing out, which lures a search of the whole
    # box.
    local = surrogate(lambda X: X, [[0, 1]] * 3, lambda X: 1.0 * (abs(X - 0.3).max(1, keepdims=True) > 0.05))
    for threshold in (3, 3.2):
        second = history_match(local, [0.3] * 3, noise_sd=0.001, previous=first, threshold=threshold)
        radius = 0.001 * stats.chi(3).isf(2 * stats.norm.sf(threshold))
        assert 0.5 < second.share / (4 / 3 * np.pi * radius**3) < 2


def test_mads_obeys_the_seed_the_budget_and_ctrl_c():
    pytest.importorskip("PyNomad")
    search = choose_optimizer("mads")[0]

    def path(budget):
        tried = []
        is_cut_short = search(
            lambda u: tried.append(u) or float(((u - 0.3) ** 2).sum()), np.full(2, 0.6), budget, 0
        )
        return np.array(tried).tolist(), is_cut_short

    assert path(500) == path(500)
    assert (path(5)[1], path(500)[1]) == (True, False)
    with pytest.raises(KeyboardInterrupt):
        search(lambda u: signal.raise_signal(signal.SIGINT) or 0.0, np.full(2, 0.6), 50, 0)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
