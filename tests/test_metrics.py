import numpy as np
import pytest

from dynagp import DynagpWarning, Prediction, metrics

TRUTH = np.array([[0.0, 2.0], [4.0, 8.0]])
PREDICTION = Prediction(np.array([[1.0, 2.0], [4.0, 5.0]]), np.array([[1.0, 4.0], [1.0, 1.0]]))


def test_figures_worked_by_hand():
    assert metrics.nmspe(TRUTH, PREDICTION) == pytest.approx([0.5 / 1, 4.5 / 4])
    assert metrics.relative_rmse(TRUTH, PREDICTION) == pytest.approx((2.5 / 6.5) ** 0.5)
    assert metrics.proper_score(TRUTH, PREDICTION) == pytest.approx([-(1 + np.log(4)) / 2, -4.5])
    assert metrics.coverage(TRUTH, PREDICTION) == 0.75
    assert metrics.coverage(TRUTH, PREDICTION, level=0.5) == 0.5


def test_the_mean_run_has_relative_rmse_one():
    assert metrics.relative_rmse(TRUTH, np.tile(TRUTH.mean(axis=0), (2, 1))) == pytest.approx(1)


def test_the_score_is_best_at_the_true_variance():
    truth = np.random.default_rng(0).normal(0, 2, (50, 200))
    scores = [metrics.proper_score(truth, Prediction(0 * truth, 0 * truth + v)).mean() for v in (3, 4, 5)]
    assert np.argmax(scores) == 1


def test_nmspe_of_a_flat_run_is_nan_with_a_warning():
    with pytest.warns(DynagpWarning, match="rows 0"):
        assert np.isnan(metrics.nmspe([[1, 1], [1, 2]], PREDICTION)).tolist() == [True, False]


def test_shapes_are_never_broadcast():
    with pytest.raises(ValueError, match=r"\(2,\) and the prediction \(2, 1\)"):
        metrics.relative_rmse([1, 2], [[1], [2]])
