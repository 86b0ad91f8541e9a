"""`DynamicEmulator`, against systems whose answers are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import dynagp
from dynagp import DynamicEmulator, Experiment, ExtrapolationWarning


def store(x, inflow):
    """A level that drains faster than linearly, and the outflow: (n, T, 2)."""
    level, steps = np.zeros(len(inflow)), []
    for now in inflow.T:
        outflow = x[:, 0] * level**1.5 / (1 + 0.2 * level)
        level = level + x[:, 1] * now - outflow
        steps.append(np.column_stack([level, outflow]))
    return np.stack(steps, axis=1)


def drawn(n, steps, seed):
    rng = np.random.default_rng(seed)
    x = stats.qmc.scale(stats.qmc.LatinHypercube(2, seed=rng).random(n), [0.1, 0.5], [0.3, 1])
    inflow = rng.random((n, steps // 4)).repeat(4, axis=1)
    return x, store(x, inflow), inflow


def linear(forcing, keep=0.8):
    return signal.lfilter([1, 0.5], [1, -keep], forcing)


def error(truth, mean):
    return np.sqrt(np.nanmean((truth - mean) ** 2 / np.nanvar(truth, axis=(0, 1))))


def coverage(truth, prediction):
    low, high = prediction.interval(0.95)
    return np.mean((low <= truth) & (truth <= high))


RAIN = np.random.default_rng(0).random((8, 40))
X, Y, INFLOW = drawn(40, 60, 0)
NEW = drawn(60, 60, 1)


@pytest.fixture(scope="module")
def model():
    return DynamicEmulator(effort=0.2).fit(pd.DataFrame(X, columns=["drain", "gain"]), Y, INFLOW)


def test_new_forcings_are_predicted_for_ten_times_as_long(model):
    for x, y, inflow in (NEW, drawn(20, 600, 2)):
        prediction = model.predict_dist(x, inflow)
        assert error(y, prediction.mean) < 0.02
        assert 0.87 < coverage(y, prediction) < 0.998
    assert model.score(*NEW) > 0.999


def test_no_step_depends_on_a_later_forcing_on_the_batch_or_on_threads(model):
    x, _, inflow = NEW
    whole = np.array(model.predict(x, inflow, return_std=True))
    changed = np.hstack([inflow[:, :25], inflow[:, :24:-1]])
    assert_array_equal(np.array(model.predict(x, changed, return_std=True))[:, :, :25], whole[:, :, :25])
    assert_array_equal(model.predict(x[7:8], inflow[7:8, :9], return_std=True), whole[:, 7:8, :9])
    assert_array_equal(model.given(inflow[7]).predict(x[7:8], return_std=True), whole[:, 7:8])
    one, two = (DynamicEmulator(effort=0.02, n_jobs=n).fit(X, Y, INFLOW) for n in (1, 2))
    assert_array_equal(one.predict(x, inflow, return_std=True), two.predict(x, inflow, return_std=True))


@pytest.mark.parametrize(("factor", "said"), [(3, "reaches"), (1e12, "reaches")])
def test_a_larger_forcing_warns_and_widens_the_band_from_there_on(model, factor, said):
    x, _, inflow = NEW
    larger = np.hstack([inflow[:, :30], factor * inflow[:, 30:]])
    with pytest.warns(ExtrapolationWarning, match=said):
        prediction = model.predict_dist(x, larger)
    usual = model.predict_dist(x, inflow).std
    assert_array_equal(prediction.std[:, :30], usual[:, :30])
    assert np.median(prediction.std[:, 45:] / usual[:, 45:]) > 10
    assert np.isfinite([prediction.mean, prediction.std]).all()
    if factor == 3:
        assert coverage(store(x, larger), prediction) > 0.85


def test_a_faster_forcing_warns():
    slow = np.sin(np.arange(60) * np.linspace(0.05, 0.3, 8)[:, None])
    with pytest.warns(ExtrapolationWarning, match="changes by"):
        DynamicEmulator().fit(None, linear(slow), slow).predict(None, np.sin(np.arange(60.0)))


def tank(x, rain):
    """It drains as the root of its level, so a long wet spell fills it far higher than any shower."""
    level, levels = np.zeros(len(rain)), []
    for now in rain.T:
        level = np.maximum(level + now / x[:, 1] - x[:, 0] * (np.sqrt(level + 0.01) - 0.1), 0)
        levels.append(level)
    return np.column_stack(levels)


def test_a_long_spell_of_ordinary_rain_warns_and_widens_the_band():
    rng = np.random.default_rng(0)
    x, rain = (
        rng.uniform([0.2, 1], [0.5, 2], (20, 2)),
        rng.gamma(2, 0.5, (20, 60)) * (rng.random((20, 60)) < 0.4),
    )
    fitted = DynamicEmulator(effort=0.1).fit(x, tank(x, rain), rain)
    spell = np.hstack([rain, rng.uniform(1, 2, (20, 40))])
    assert spell.max() == rain.max()
    with pytest.warns(ExtrapolationWarning, match="longer spell than any run"):
        prediction = fitted.predict_dist(x, spell)
    with pytest.warns(ExtrapolationWarning, match="longer spell than any run"):
        fitted.given(spell[0])
    assert_array_equal(prediction.std[:, :60], fitted.predict_dist(x, rain).std)
    low, high = (end[:, -1] for end in prediction.interval(0.95))
    assert np.mean((low < (peaks := tank(x, spell)[:, -1])) & (peaks < high)) >= 0.85


def test_a_constant_forcing_and_outputs_that_are_constant_or_absent_are_never_new():
    x, y, inflow = drawn(12, 40, 0)
    y = np.dstack([y, np.full((12, 40, 2), [0.1, np.nan])])
    fitted = DynamicEmulator(effort=0.05).fit(x, y, np.dstack([inflow, 0 * inflow + 0.1]))
    # The first run's forcing again and again, so only the number of steps is new.
    long = np.tile(inflow[:1], 20)
    std = fitted.predict(x[:1], np.dstack([long, 0 * long + 0.1]), return_std=True)[1][0]
    assert_allclose(std[-40:, :3], std[80:120, :3], rtol=0.05)
    assert (std[:, 2] == 0).all()


def test_outputs_beyond_those_of_the_runs_warn_and_have_that_distance_as_their_spread():
    # Swings at its own period drive a resonator far, though they are neither large, fast nor lasting.
    def resonator(forcing):
        return signal.lfilter([1], [1, 0, 0.95], forcing)

    forcing = np.random.default_rng(0).uniform(-1, 1, 600)
    fitted, swings = (
        DynamicEmulator().fit(None, resonator(forcing), forcing),
        0.7 * np.sin(np.pi / 2 * np.arange(200)),
    )
    with pytest.warns(ExtrapolationWarning, match="the prediction reaches"):
        mean, std = fitted.predict(None, swings, return_std=True)
    beyond = np.maximum(mean - resonator(forcing).max(), resonator(forcing).min() - mean)
    assert beyond.max() > 3
    assert (std > beyond - 1e-9).all()
    assert_allclose(std.max(), beyond.max(), rtol=1e-6)
    assert std[: np.argmax(beyond > 0)].max() < 1e-4


@pytest.mark.filterwarnings("ignore::dynagp.ExtrapolationWarning")
def test_the_state_stays_bounded(model):
    for inflow in (np.full(30_000, 0.99), np.tile(INFLOW.ravel(), 12)):
        assert abs(model.predict(X[:1], inflow)).max() < 3 * Y.max()


def test_draws_are_whole_runs_so_a_peak_has_its_interval(model):
    x, _, inflow = NEW
    prediction = model.predict_dist(x[:1], inflow[:1])
    errors = (prediction.sample(2000)[:, 0] - prediction.mean)[..., 0]
    assert_allclose(errors.std(axis=0), prediction.std[0, :, 0], rtol=0.25)
    assert np.corrcoef(errors[:, 40], errors[:, 41])[0, 1] > 0.5
    peaks = dynagp.derive(model.given(inflow[0]), lambda runs: runs[..., 0].max(axis=1)).predict_dist(x)
    assert coverage(store(x, inflow[[0] * len(x)])[..., 0].max(axis=1), peaks) > 0.8


@pytest.mark.parametrize("delay", [0, 11])
def test_a_linear_system_is_exact_from_one_record(delay):
    def delayed(forcing):
        return linear(np.pad(forcing, (delay, 0))[: len(forcing)])

    forcing, new = np.random.default_rng(0).uniform(-1, 1, (2, 300))
    fitted = DynamicEmulator().fit(None, delayed(forcing), forcing)
    assert_allclose(fitted.predict(None, new), delayed(new), atol=1e-6)
    assert fitted.report_.by_time
    assert "linear" in fitted.summary()


def test_gaps_ragged_runs_and_a_failed_one():
    forcings = [own[: 20 + 3 * run] for run, own in enumerate(RAIN)]
    runs = [linear(own) for own in forcings]
    runs[0][5:8] = runs[3][:] = runs[4][-4:] = forcings[4][-4:] = np.nan
    with pytest.warns(dynagp.DynagpWarning, match="rows 3"):
        fitted = DynamicEmulator().fit(None, runs, [own.copy() for own in forcings])
    forcings[4][-4:] = 0.5
    for found, own in zip(fitted.predict(None, forcings), forcings, strict=True):
        assert_allclose(found, linear(own), atol=1e-6)
    assert fitted.dropped_.tolist() == [3]


def test_sparse_noisy_outputs_in_any_units():
    rng = np.random.default_rng(0)
    seen = np.where(rng.random(Y.shape) < 0.3, Y + rng.normal(0, 0.02, Y.shape), np.nan)
    units, (x, y, inflow) = np.array([1e9, 1e-9]), NEW
    prediction = DynamicEmulator(effort=0.2).fit(X, seen * units, 1e5 * INFLOW).predict_dist(x, 1e5 * inflow)
    assert error(y * units, prediction.mean) < 0.08
    assert 0.9 < coverage((y + rng.normal(0, 0.02, y.shape)) * units, prediction) < 0.995


def test_a_field_with_a_hole_and_a_constant_cell():
    def field(forcing):
        values = np.stack([linear(forcing, 0.8), linear(forcing, 0.3)], -1) @ np.sin(
            np.arange(80).reshape(2, 40) ** 2
        )
        values[..., 3], values[..., 4] = np.nan, 7
        return values.reshape(*forcing.shape, 5, 8)

    fitted = DynamicEmulator().fit(None, field(RAIN), RAIN)
    assert_allclose(fitted.predict(None, RAIN[::-1, ::-1]), field(RAIN[::-1, ::-1]), atol=1e-4)
    assert np.flatnonzero(fitted.mask_).tolist() == [3]


@pytest.fixture(scope="module")
def hourly():
    hours = pd.date_range("2020-03-01", periods=200, freq="h")
    rng = np.random.default_rng(0)
    weather = pd.DataFrame({"rain": rng.random(200), "sun": rng.random(200)}, hours)
    return DynamicEmulator().fit(
        None, pd.Series(linear(weather.rain - 2 * weather.sun), hours, name="flow"), weather
    )


# Smooth weather takes the flow further than the runs' rough weather did.
FURTHER = pytest.mark.filterwarnings("ignore:the prediction reaches")


def smooth_weather(freq):
    times = pd.date_range("2021-01-01", "2021-01-04", freq=freq)
    days = (times - times[0]) / pd.Timedelta("1D")
    return pd.DataFrame({"sun": 0.5 + 0.4 * np.sin(2 * days), "wind": 1.0, "rain": 0.2 * days + 0.1}, times)


@FURTHER
def test_columns_are_matched_by_name_and_dates_come_back(hourly):
    weather = smooth_weather("h")
    flow = hourly.predict(None, weather)
    assert (flow.name, list(flow.index)) == ("flow", list(weather.index))
    assert_allclose(flow, linear(weather.rain - 2 * weather.sun), atol=1e-6)
    with pytest.raises(ValueError, match="lacks rain"):
        hourly.predict(None, weather.drop(columns="rain"))


@pytest.mark.parametrize("freq", ["15min", "2h"])
@FURTHER
def test_another_step_is_resampled_only_where_that_is_sound(hourly, freq):
    weather = smooth_weather(freq)
    assert_allclose(hourly.predict(None, weather), hourly.predict(None, smooth_weather("h")), atol=0.03)
    with pytest.raises(ValueError, match="resampling would"):
        hourly.predict(None, weather.assign(rain=np.random.default_rng(0).random(len(weather))))


def test_xarray_in_any_order_of_axes():
    coordinates = {"run": list("abcdefgh"), "time": 0.5 * np.arange(40)}
    forcing = xr.DataArray(RAIN, coordinates)
    y = xr.concat(
        [forcing.copy(data=linear(RAIN, keep)) for keep in (0.3, 0.8)], pd.Index(["a", "b"], name="site")
    )
    fitted = DynamicEmulator().fit(None, y, forcing.T)
    xr.testing.assert_allclose(fitted.predict(None, forcing), y.transpose("run", "time", "site"), atol=1e-6)
    assert fitted.time_step_ == 0.5


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((X, Y, INFLOW[:, :50]), "60 steps in Y, but 50"),
        ((X[:9], Y, INFLOW), "9 rows of X"),
        ((X, Y, np.where(np.arange(60) == 7, np.nan, INFLOW)), "run 0 holds NaN or infinity at the steps 7"),
        ((X, Y, None), "forcing is None"),
        ((X, np.nan * Y, INFLOW), "no finite value"),
        ((None, Y[0, :5], INFLOW[0, :5]), "values at 5 steps"),
        ((INFLOW[..., None], Y, INFLOW), "belongs in the forcing"),
    ],
)
def test_bad_runs_name_their_cause(arguments, said):
    with pytest.raises(ValueError, match=said):
        DynamicEmulator().fit(*arguments)


def test_bad_targets_name_their_cause(model):
    for arguments, said in (
        ((X,), "pass a forcing"),
        ((None, INFLOW), "pass X too"),
        ((X[:3], INFLOW), "3 rows, but there are 40"),
        ((X, np.stack([INFLOW] * 2, -1)), "2 forcings"),
        ((X[:1], [[0.5, np.nan]]), "NaN"),
    ):
        with pytest.raises(ValueError, match=said):
            model.predict(*arguments)
    with pytest.raises((TypeError, ValueError), match="given"):
        dynagp.sensitivity(model)


def test_outputs_that_the_forcing_does_not_explain_warn():
    with pytest.warns(dynagp.DynagpWarning, match="no better than the mean"):
        DynamicEmulator(effort=0.02).fit(None, np.random.default_rng(5).random(RAIN.shape), RAIN)


@FURTHER
def test_files_and_pickles_keep_the_bits_and_the_labels(model, hourly, tmp_path):
    for own, arguments in ((model, NEW[::2]), (hourly, (None, smooth_weather("h")))):
        own.save(tmp_path / "m.dynagp")
        for copy in (dynagp.load(tmp_path / "m.dynagp"), pickle.loads(pickle.dumps(own))):
            assert_array_equal(
                copy.predict(*arguments, return_std=True), own.predict(*arguments, return_std=True)
            )
            assert (copy.summary(), copy.forcing_names_) == (own.summary(), own.forcing_names_)
    given = model.given(INFLOW[0])
    assert_array_equal(pickle.loads(pickle.dumps(given)).predict(X), given.predict(X))


def test_two_forced_records_give_the_inputs(model):
    x, inflows, rng = np.array([[0.2, 0.7]] * 2), NEW[2][:2], np.random.default_rng(0)
    seen = store(x, inflows) + rng.normal(0, 0.05, (2, 60, 2))
    records = [Experiment(seen[0], forcing=inflows[0]), Experiment(seen[1, :40], forcing=inflows[1, :40])]
    result = dynagp.calibrate(model, records, noise_sd=0.05, noise="white", n_effective=200)
    assert (abs(result.mean - x[0]) < 4 * result.std).all()
    assert (result.std < [0.01, 0.03]).all()
    assert_allclose(dynagp.invert(model, records).x, x[0], rtol=0.05)


def test_under_a_forcing_it_serves_every_question(model):
    given, inflow = model.given(NEW[2][0]), NEW[2][:1]

    def peak(runs):
        return runs[..., 0].max(axis=1)

    best = dynagp.optimize(given, peak)
    assert_allclose(np.asarray(best.x, float), [0.3, 0.5], atol=0.02)
    sample = stats.qmc.scale(stats.qmc.Sobol(2, seed=0).random(4096), *model.bounds_.T)
    peaks = peak(store(sample, inflow[[0] * 4096]))
    limit = np.quantile(peaks, 0.95)
    assert dynagp.risk(given, lambda runs: peak(runs) - limit).chance == pytest.approx(0.05, rel=0.2)
    assert dynagp.sensitivity(given).total.shape[-1] == 2


def test_words_and_whole_numbers_stay_such_under_a_forcing():
    x = pd.DataFrame({"pumps": [1, 2, 3, 4] * 2, "soil": ["clay"] * 4 + ["sand"] * 4})
    y = linear(RAIN) * x[["pumps"]].to_numpy() + 20.0 * (x[["soil"]] == "sand").to_numpy()
    given = DynamicEmulator(effort=0.1).fit(x, y, RAIN).given(RAIN[6])
    assert list(dynagp.invert(given, y[6]).x) == [3, "sand"]


def test_validation_holds_out_runs(tmp_path):
    result = dynagp.cross_validate(DynamicEmulator(effort=0.05), X, Y, forcing=INFLOW, quick=True)
    assert_array_equal(result.truth, Y[result.rows])
    assert (result.relative_rmse < 0.15, result.coverage > 0.85) == (True, True)
    dynagp.write_report(result, tmp_path / "report.html")
    assert "DynamicEmulator" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="only a DynamicEmulator"):
        dynagp.cross_validate(dynagp.GP(), X, Y[:, 0, 0], forcing=INFLOW)


def test_validation_of_one_record_holds_out_stretches_that_it_has_not_seen(tmp_path):
    forcing, noise = RAIN.ravel()[:-3] - 0.5, np.random.default_rng(1).normal(0, 0.1, RAIN.size - 3)
    result = dynagp.cross_validate(
        DynamicEmulator(effort=0.05), None, linear(forcing) + noise, forcing=forcing
    )
    assert_array_equal(result.truth.ravel()[: len(forcing)], linear(forcing) + noise)
    assert 0.09 < result.rmse < 0.25
    dynagp.write_report(result, tmp_path / "report.html")
    assert "stretches of 32 steps" in result.summary()
