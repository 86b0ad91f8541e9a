"""Quantities of a run, against closed forms and against draws made apart from ours."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import trapezoid

import dynagp
from dynagp import DynagpWarning, Prediction, derive
from dynagp._data._surrogate import Completed

T = 3 * np.linspace(0, 1, 40) ** 1.5
PATTERNS = 0.05 * np.array([np.ones(40), np.sin(2 * T), np.cos(5 * T)])
NAMES = ["max", "min", "mean", "integral", "time_of_max", "time_of_min", "rise=0.5", "at=1.3"]


def wave(X):
    return X[:, :1] * np.sin(X[:, 1:2] * T)


class Wave:
    """Its errors have three smooth patterns, and a little of their own."""

    bounds_ = np.array([[1.0, 2.0], [1.0, 2.0]])
    time_ = T

    def __init__(self, df=np.inf, size=1.0):
        self.df, self.size = df, size

    def predict_dist(self, X):
        loadings = self.size * X[:, :1, None] * PATTERNS
        diagonal = np.full((len(X), 40), self.size**2 * 1e-4)
        var = (loadings**2).sum(axis=1) + diagonal
        return Prediction(wave(X), var, df=self.df, factors=lambda rows: (loadings[rows], diagonal[rows]))


def design(n, seed=0):
    return 1 + stats.qmc.LatinHypercube(2, seed=seed).random(n)


def labelled(X):
    values = np.stack([wave(X), X[:, 1:] * T], axis=-1)
    return xr.DataArray(values, {"time": T, "probe": ["volts", "amps"]}, ("run", "time", "probe"))


@pytest.fixture(scope="module")
def fitted():
    X = design(30)
    return dynagp.SvdGP(explained=0.99999).fit(pd.DataFrame(X, columns=["a", "b"]), labelled(X))


def test_named_quantities_are_right_on_an_uneven_grid():
    x = design(5)
    a, b = x.T
    expected = {
        "max": a,
        "min": a * np.sin(np.minimum(3 * b, 1.5 * np.pi)).clip(max=0),
        "integral": a * (1 - np.cos(3 * b)) / b,
        "mean": a * (1 - np.cos(3 * b)) / (3 * b),
        "time_of_max": np.pi / 2 / b,
        "time_of_min": np.minimum(1.5 * np.pi / b, 3) * (3 * b > np.pi),
        "rise=0.5": np.arcsin(0.5 / a) / b,
        "crossing=0.5": np.arcsin(0.5 / a) / b,
        "fall=0.5": 0 * a,
        "at=1.3": a * np.sin(1.3 * b),
    }
    for name, values in expected.items():
        assert_allclose(derive(Wave(), name).predict(x), values, atol=0.008, err_msg=name)
    # The nearest time of the grid would be off by up to 0.04.
    assert_allclose(derive(Wave(), "time_of_max").predict(x), np.pi / 2 / b, atol=1e-3)


def test_a_crossing_is_from_the_side_where_the_curve_starts():
    runs = np.array([1 - T, T - 1, 0 * T])
    assert_allclose(derive(Wave(), "crossing=0").of(runs), [1, 1, 0])
    assert_allclose(derive(Wave(), "fall=-0.5").of(runs), [1.5, 0, 3])


def test_a_level_that_is_never_reached_gives_the_last_time_and_says_so():
    late, x = derive(Wave(), "rise=1.5"), np.array([[1.1, 1.5], [1.5, 1.5], [1.9, 1.5]])
    with pytest.warns(DynagpWarning, match="never reaches the level at 67%"):
        low, high = late.predict_dist(x).interval(0.9)
    assert low[0] > 0.8
    assert low[1] < 1.05
    assert_allclose(high[:2], 3)
    assert low[2] < np.arcsin(1.5 / 1.9) / 1.5 < high[2] < 1
    for study in (dynagp.sensitivity, dynagp.propagate):
        with pytest.warns(DynagpWarning, match="never reaches the level"):
            study(late, n_samples=256, **{"tol": 0} if study is dynagp.sensitivity else {})


@pytest.mark.parametrize("df", [np.inf, 4])
@pytest.mark.parametrize("name", ["max", "time_of_max", "integral", "at=1.3"])
def test_intervals_hold_draws_made_apart(name, df):
    model, x = Wave(df, size=3), np.array([[1.2, 1.1]])
    whole = model.predict_dist(x)
    shape = whole.cov(0) * (1 - 2 / df)
    runs = stats.multivariate_t(whole.mean[0], shape, df=min(df, 1e9), seed=0).rvs(20_000)
    derived = derive(model, name)
    truth, prediction = derived.of(runs), derived.predict_dist(x)
    chances = [0.05, 0.25, 0.5, 0.75, 0.95]
    assert_allclose([(truth < end).mean() for end in prediction.quantile(chances)], chances, atol=0.035)
    assert_allclose(prediction.std, np.sqrt(np.mean((truth - prediction.mean) ** 2)), rtol=0.12)
    assert_allclose(np.median(prediction.sample(40_000)), np.median(truth), atol=0.1 * truth.std())


def test_a_sum_is_exact():
    x = design(3)
    whole, weights = Wave(5).predict_dist(x), trapezoid(np.eye(40), T)
    total = derive(Wave(5), "integral").predict_dist(x)
    assert total.df == 5
    assert_allclose(total.var, [weights @ whole.cov(i) @ weights for i in range(3)], rtol=1e-12)


def test_intervals_follow_the_skew():
    prediction = derive(Wave(size=8), lambda Y: np.exp(Y[:, 0]), n_draws=4096).predict_dist([[1.0, 1.0]])
    sd = Wave(size=8).predict_dist(np.ones((1, 2))).std[0, 0]
    assert_allclose(np.ravel(prediction.interval(0.9)), np.exp([-1.645 * sd, 1.645 * sd]), rtol=0.04)
    # Beyond the last draw the ends still move.
    assert (np.diff(prediction.quantile([1e-6, 1e-4, 0.5, 1 - 1e-4, 1 - 1e-6])[:, 0]) > 0).all()


def test_several_quantities_keep_their_correlation():
    x = np.array([[1.5, 1.5]])
    both = derive(Wave(), [lambda Y: Y[:, [5, 20]], "at=0"], n_draws=4096).predict_dist(x)
    cells = np.ix_([5, 20, 0], [5, 20, 0])
    assert_allclose(both.cov(0), Wave().predict_dist(x).cov(0)[cells], atol=3e-4)


@pytest.mark.parametrize("kind", [dynagp.SvdGP, dynagp.KnnSvdGP])
def test_a_result_has_the_same_bits_in_any_batch(kind):
    X, x = design(40), design(70, 1)
    model = kind().fit(X, wave(X), time=T)
    for quantity in (NAMES, "integral", lambda Y: np.ptp(Y, axis=1)):
        derived = derive(model, quantity, n_draws=32)
        whole = derived.predict_dist(x)
        for rows in (slice(3, 4), slice(50, 70)):
            part = derived.predict_dist(x[rows])
            assert_array_equal(part.var, whole.var[rows])
            assert_array_equal(part.interval()[0], whole.interval()[0][rows])
            assert_array_equal(part.mean, derived.predict(x)[rows])


def test_the_spread_is_smooth_in_the_inputs():
    x = 1.4 + np.linspace(0, 1e-3, 9)[:, None] * [1, 1]
    prediction = derive(Wave(4), "max").predict_dist(x)
    for values in (prediction.std, prediction.interval()[1]):
        assert abs(np.diff(values, 2)).max() < 1e-3 * prediction.std[0]


def test_long_runs_and_many_values_are_drawn_in_parts(monkeypatch):
    x = design(4)
    expected = derive(Wave(), lambda Y: Y).predict_dist(x)
    monkeypatch.setattr("dynagp._data._draws.CHUNK", 1000)
    found = derive(Wave(), lambda Y: Y).predict_dist(x)
    assert_allclose(found.std, Wave().predict_dist(x).std, rtol=0.06)
    assert_allclose(found.interval(0.5), expected.interval(0.5), atol=0.02)


def test_a_quantity_of_a_quantity_has_its_draws():
    x = design(3)
    span = derive(derive(Wave(), ["max", "min"]), lambda ends: ends[:, 0] - ends[:, 1])
    direct = derive(Wave(), lambda Y: np.ptp(Y, axis=1))
    assert_array_equal(span.predict_dist(x).interval(), direct.predict_dist(x).interval())


def test_channels_and_labels(fitted):
    x = pd.DataFrame({"b": [1.5], "a": [1.2]}, ["new"])
    assert_allclose(derive(fitted, "max:volts").predict(x), 1.2, atol=0.01)
    assert_allclose(derive(fitted, "max", channel=-1).predict(x), 4.5, atol=0.01)
    areas = derive(fitted, "integral").predict(x)
    assert_allclose(areas.sel(probe="amps", run="new"), 1.5 * 4.5, atol=0.01)
    table = derive(fitted, ["max", "at=1:amps"], channel="volts").predict(x)
    assert list(table.columns) == ["max:volts", "at=1:amps"]
    assert list(derive(fitted, "min").predict_dist(x).to_pandas().index) == ["new"]
    swapped = labelled(design(4)).transpose("run", "probe", "time").isel(probe=[1, 0])
    assert_allclose(derive(fitted, "max:amps").of(swapped), 3 * design(4)[:, 1])
    assert derive(fitted, "max:volts").score(design(20, 1), labelled(design(20, 1))) > 0.999
    assert derive(fitted, "max").predict_dist(np.empty((0, 2))).interval()[0].shape == (0,)


@pytest.mark.parametrize("fill", [np.nan, 1e20])
def test_masked_cells_count_as_absent(fill):
    X, x = design(25), design(3, 1)
    Y = np.stack([wave(X), wave(X), wave(X)], axis=1)
    Y[:, 0], Y[:, 1, [0, 1, 20]] = fill, fill
    model = dynagp.SvdGP(explained=0.99999).fit(X, Y, time=T)
    curves, kept = model.predict(x), np.delete(np.arange(40), [0, 1, 20])
    areas = derive(model, "integral")
    assert areas.mask_.tolist() == [True, False, False]
    assert_allclose(areas.predict(x)[:, 1], trapezoid(curves[:, 1, kept], T[kept]))
    assert_allclose(derive(model, "mean", channel=1).predict(x), areas.predict(x)[:, 1] / (3 - T[2]))
    for name in ("max", "integral", "time_of_max"):
        ends = np.array(derive(model, name).predict_dist(x).interval())
        assert (abs(ends[..., 1:]) < 4).all()
    with pytest.raises(ValueError, match="is masked in the runs"):
        derive(model, "max", channel=0)
    assert dynagp.invert(areas, [np.nan, *areas.predict(x)[0, 1:]], fixed={0: x[0, 0]}).x == pytest.approx(
        x[0], abs=0.01
    )


def test_limits_of_the_model_hold_in_the_draws():
    X = design(30)
    model = dynagp.Emulator(effort=0.1, output_bounds=(0, None)).fit(X, wave(X).clip(0), time=T)
    assert_array_equal(derive(model, "min").predict_dist(design(9, 1)).interval(0.5)[0], 0)
    assert (derive(model, "at=3").predict_dist([[1.5, 1.6]]).sample(50) >= 0).all()


STORED = sorted((Path(__file__).parents[1] / "fixtures" / "version-2").glob("*.dynagp"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_kind_of_model_agrees_with_its_own_samples(path):
    """These have powers, limits, masks, gaps, categories, fidelities and compressions."""
    model = dynagp.load(path)
    x = Completed(model).probes(1)
    whole = model.predict_batch(x, "covariance")
    runs = whole.sample(1500)[:, 0]
    for name in ("max", "mean"):
        derived = derive(model, name)
        prediction, truth = derived.predict_batch(x), derived.of(runs)
        low, high = prediction.interval(0.8)
        assert (truth < low).mean() < 0.15 > (truth > high).mean()
        assert (truth <= low).mean() > 0.05 < (truth >= high).mean()


def test_it_pickles_and_outlasts_a_new_fit(fitted):
    model, x = pickle.loads(pickle.dumps(fitted)), design(3)
    peak = derive(model, ["max:volts", "time_of_max:volts"])
    before = peak.predict_dist(x)
    model.fit(design(9), wave(design(9)))
    assert b"dynagp._" not in pickle.dumps(peak)
    assert_array_equal(pickle.loads(pickle.dumps(peak)).predict_dist(x).interval(), before.interval())
    assert_array_equal(pickle.loads(pickle.dumps(before)).interval(), before.interval())
    assert isinstance(peak, dynagp.Surrogate)


def test_the_analyses_take_it():
    peak = derive(Wave(size=0.2), "max")
    assert_allclose(dynagp.sensitivity(peak, n_samples=512, tol=0).total, [1, 0], atol=0.02)
    spread = dynagp.propagate(peak, n_samples=1024)
    assert_allclose(spread.quantile([0.25, 0.75]), [1.25, 1.75], atol=0.03)
    assert 0.001 < spread.emulator_share < 0.03


def test_the_inverse_methods_take_it():
    both, observed = derive(Wave(size=0.02), ["max", "time_of_max"], n_draws=16), [1.4, np.pi / 2 / 1.6]
    assert_allclose(dynagp.invert(both, observed, n_starts=2).x, [1.4, 1.6], atol=0.02)
    left = dynagp.history_match(both, observed, noise_sd=0.03, n_samples=100)
    assert left.plausible([[1.4, 1.6], [1.8, 1.6], [1.4, 1.1]]).tolist() == [True, False, False]


@pytest.mark.slow
def test_calibration_takes_it(tmp_path):
    peak = derive(Wave(size=0.02), "max", n_draws=16)
    result = dynagp.calibrate(peak, 1.4, noise_sd=0.05, fixed={1: 1.5}, n_effective=300)
    draws = result.samples[..., 0]
    assert_allclose([draws.mean(), draws.std()], [1.4, 0.05], atol=0.01)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    dynagp.write_report(result, tmp_path / "report.html")


def test_cross_validation_judges_the_quantity(tmp_path):
    X = design(30)
    model = dynagp.SvdGP(explained=0.99999)
    result = dynagp.cross_validate(derive(model, "max:volts"), X, labelled(X))
    whole = dynagp.cross_validate(model, X, labelled(X))
    assert_array_equal(result.truth, wave(X).max(axis=1))
    assert_array_equal(result.mean, whole.mean[..., 0].max(axis=1))
    assert "derive(SvdGP(explained=0.99999), 'max:volts')" in result.summary()
    assert result.coverage > 0.7
    dynagp.write_report(result, tmp_path / "report.html")


@pytest.mark.slow
def test_cross_validation_on_a_cluster_has_the_same_bits():
    from distributed import Client

    X, peak = design(20), derive(dynagp.SvdGP(), ["max:volts", lambda Y: Y[:, 5, 1]])
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        there = dynagp.cross_validate(peak, X, labelled(X), client=client)
    assert_array_equal(there.std, dynagp.cross_validate(peak, X, labelled(X)).std)


def test_a_run_whose_gap_may_hide_the_quantity_is_not_judged():
    X = design(20)
    Y = wave(X)
    Y[3, 30:33] = Y[7, 1] = np.nan
    model = dynagp.Emulator(effort=0.1, missing="keep")
    for quantity, hidden in (("rise=0.5", [7]), (lambda Y: (Y > 0).sum(axis=1), [3, 7])):
        result = dynagp.cross_validate(derive(model, quantity), X, Y, time=T, method="kfold", n_splits=2)
        assert sorted(set(range(20)) - set(result.rows)) == hidden
        assert np.isfinite([result.relative_rmse, result.coverage]).all()


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("peak", {}, "there is no quantity 'peak'; choose from max"),
        ("rise", {}, "needs a level"),
        ("max=2", {}, "takes no number"),
        ("at=4", {}, "outside the runs' times, 0 to 3"),
        ("max:watts", {}, "no channel 'watts'; give one of volts, amps"),
        ("max", {"channel": 2}, "no channel 2"),
        ("max", {"n_draws": 3}, "n_draws must be"),
        (np.max, {}, "a row for each run"),
        (np.abs, {"channel": 0}, "channel is for a named quantity"),
        ([], {}, "quantity must be"),
    ],
)
def test_what_cannot_be_derived_is_refused(quantity, options, message, fitted):
    with pytest.raises((ValueError, TypeError), match=message):
        derive(fitted, quantity, **options)


def test_errors_that_show_only_later():
    with pytest.raises(dynagp.NotFittedError, match="fit it first"):
        derive(dynagp.SvdGP(), "max").predict([[1.0]])
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match="for a run that was drawn"):
        derive(Wave(), lambda Y: np.sqrt(Y[:, 0])).predict_dist([[1.5, 1.5]])
