import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dynagp import GP, DynagpWarning, ExtrapolationWarning, NotFittedError, SvdGP, sensitivity
from dynagp._data._design import latin_hypercube
from dynagp.analysis import _sobol
from dynagp.simulators import borehole

CUBE = np.tile([-np.pi, np.pi], (3, 1))
SQUARE = [[0, 1], [0, 1]]
TIME = np.linspace(0, 1, 9)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices():
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)


def handover(x):
    return x[:, :1] * (1 - TIME) + 3 * x[:, 1:] * TIME


def test_ishigami_matches_the_closed_form_and_the_error_bars_are_honest():
    results = [sensitivity(ishigami, bounds=CUBE, random_state=seed) for seed in range(30)]
    misses = np.abs([(r.first_order, r.total) - ishigami_indices() for r in results])
    inside = (misses <= [(r.first_order_error, r.total_error) for r in results]).mean()
    print(f"largest miss {misses.max():.4f}; {inside:.0%} inside their error bars")
    assert misses.max() < 0.02
    assert 0.85 < inside < 1


def test_ishigami_through_an_emulator():
    x = latin_hypercube(300, CUBE)
    result = sensitivity(GP(n_jobs=1).fit(x, ishigami(x)), bounds=CUBE)
    miss = np.abs((result.first_order, result.total) - ishigami_indices()).max()
    print(f"largest miss {miss:.4f}")
    assert miss < 0.02


def test_agrees_with_scipy():
    dists = [stats.uniform(low, high - low) for low, high in borehole.bounds]
    theirs, ours = (
        stats.sobol_indices(func=lambda x: borehole(x.T), n=2**14, dists=dists),
        sensitivity(borehole),
    )
    assert ours.names == borehole.names
    assert ours.first_order == pytest.approx(theirs.first_order, abs=0.02)
    assert ours.total == pytest.approx(theirs.total_order, abs=0.02)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1, 1e9)])
def test_outputs_count_by_their_variance(scale, shift):
    result = sensitivity(lambda x: handover(x) * scale + shift, bounds=SQUARE, grid=TIME)
    parts = np.array([(1 - TIME) ** 2, 9 * TIME**2]) / 12
    assert result.over_time.first_order == pytest.approx(parts / parts.sum(axis=0), abs=0.01)
    assert result.over_time.total == pytest.approx(parts / parts.sum(axis=0), abs=0.01)
    assert result.total == pytest.approx(parts.sum(axis=1) / parts.sum(), abs=0.01)
    assert result.variance / scale**2 == pytest.approx(parts.sum(axis=0), rel=0.01)


def test_a_model_lends_names_grid_and_shape():
    x = latin_hypercube(30, np.array(SQUARE))
    y = np.stack([handover(x), 0.1 + 0 * handover(x)], axis=-1)
    model = SvdGP(explained=0.9999, n_jobs=1).fit(pd.DataFrame(x, columns=["early", "late"]), y, time=TIME)
    result = sensitivity(model)
    assert result.over_time.total_error.shape == (2, 9, 2)
    assert not result.over_time.total[..., 1].any()
    assert result.summary().splitlines()[2].startswith("late")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["time"] == TIME.tolist()
    np.testing.assert_array_equal(sensitivity(model.set_params(n_jobs=2)).total, result.total)
    with pytest.warns(ExtrapolationWarning, match="late") as caught:
        sensitivity(model, bounds=[[0, 1], [0, 2]])
    assert len(caught) == 1


def test_long_curves_are_evaluated_in_pieces(monkeypatch):
    whole, sizes = sensitivity(handover, bounds=SQUARE), []
    monkeypatch.setattr(_sobol, "CHUNK", 1)
    pieces = sensitivity(lambda x: sizes.append(len(x)) or handover(x), bounds=SQUARE)
    assert max(sizes) == 32
    assert pieces.total == pytest.approx(whole.total, abs=1e-4)


def test_a_fixed_input_has_no_effect():
    result = sensitivity(handover, bounds=[[0, 1], [2, 2]])
    assert result.total[1] == result.first_order[1] == 0
    with pytest.warns(DynagpWarning, match="do not vary"):
        assert not sensitivity(handover, bounds=[[1, 1], [2, 2]]).total.any()


def test_the_budget():
    assert sensitivity(handover, bounds=SQUARE, tol=0, n_samples=5000).n_samples == 4096
    with pytest.warns(DynagpWarning, match="raise n_samples"):
        sensitivity(ishigami, bounds=CUBE, n_samples=64)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (handover, {}, "needs bounds"),
        (ishigami, {"bounds": CUBE.T}, r"must be \(q, 2\)"),
        (borehole, {"bounds": SQUARE}, "one for each of radius"),
        (handover, {"bounds": 3}, "bounds has shape"),
        (handover, {"bounds": [[1, 0], [0, 1]]}, "low before high"),
        (handover, {"bounds": SQUARE, "names": ["a"]}, "2 rows, but the inputs are a"),
        (handover, {"bounds": SQUARE, "grid": [0, 1]}, "one time for each step"),
        (handover, {"bounds": SQUARE, "n_samples": 3}, "at least 16"),
        (handover, {"bounds": SQUARE, "tol": -1}, "negative"),
        (lambda x: handover(x).T, {"bounds": SQUARE}, "runs are rows"),
        (lambda x: np.where(x > 0.9, np.nan, x), {"bounds": SQUARE}, "NaN or infinity"),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(function, **options)


def test_an_unfitted_model():
    with pytest.raises(NotFittedError):
        sensitivity(GP())
