"""A gauge's limits, conditions that are known only roughly, and lognormal noise with a discrepancy."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dynagp
from dynagp import Experiment, Prediction, SequentialCalibration, calibrate
from dynagp._data._limits import limited
from dynagp._data._measurement import Measurement
from dynagp.inverse.calibration._bounds import log_chance_beyond

TIME = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(2).standard_normal(40)
BOX = {"dose": (5.0, 15.0), "rate": (0.2, 0.8)}


def decay(X):
    X = np.asarray(X, float)
    return X[:, :1] * np.exp(-X[:, 1:] * TIME)


def exact(mean, box=BOX):
    return SimpleNamespace(
        bounds_=np.array(list(box.values())),
        feature_names_in_=list(box),
        time_=TIME,
        predict_dist=lambda X: Prediction(mean(X), 0 * mean(X)),
    )


CLEAN = decay([[10, 0.5]])[0]
CLIPPED = (CLEAN + 0.3 * NOISE).clip(1, 7)


@pytest.mark.parametrize("noise", [{"noise_sd": 0.3, "noise": "white"}, {"noise_cov": 0.09 * np.eye(40)}])
def test_the_posterior_and_the_evidence_are_tobits(noise):
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 301) for ends in BOX.values())), axis=-1).reshape(-1, 2)
    gauge = stats.norm(decay(grid), 0.3)
    terms = np.select([CLIPPED == 1, CLIPPED == 7], [gauge.logcdf(1), gauge.logsf(7)], gauge.logpdf(CLIPPED))
    weights = np.exp(terms.sum(axis=1))
    mean, sd = np.average(grid, 0, weights), np.sqrt(np.cov(grid.T, aweights=weights).diagonal())
    # What lies beyond a limit may be written as anything beyond it.
    found = calibrate(exact(decay), np.where(CLIPPED == 1, 0, CLIPPED), limits=(1, 7), **noise)
    assert_allclose((found.mean - mean) / sd, 0, atol=0.12)
    assert_allclose(found.std, sd, rtol=0.08)
    assert found.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.1)
    assert f"{(CLIPPED == 1).sum()} values at a limit, taken as at most 1" in found.summary()


def test_the_plot_marks_values_at_a_limit():
    found = calibrate(exact(decay), CLIPPED, noise_sd=0.3, limits=(1, 7))
    drawn = {line.get_label(): line.get_ydata() for line in found.plot_fit().lines}
    assert_array_equal(drawn["at least this"], CLIPPED[CLIPPED == 7])
    assert_array_equal(drawn["at most this"], CLIPPED[CLIPPED == 1])
    assert_array_equal(drawn["observed"], CLIPPED[(CLIPPED > 1) & (CLIPPED < 7)])


def test_the_chance_of_correlated_readings_against_draws():
    rng = np.random.default_rng(0)
    loadings, residuals = rng.normal(size=(3, 36)), rng.normal(size=6)
    seen, beyond = loadings[:, :6], loadings[:, 6:] * 0.3 + 1
    needed, covariance = rng.normal(-3, 0.5, 30), np.linalg.inv(np.eye(3) + seen @ seen.T)
    sources = rng.multivariate_normal(covariance @ seen @ residuals, covariance, 200_000)
    wanted = np.log(stats.norm.sf(needed, sources @ beyond, 0.7).prod(axis=1).mean())
    parts = (
        np.vstack([seen, residuals])[:, None],
        np.vstack([beyond, needed])[:, None],
        np.full((1, 30), 0.49),
    )
    assert log_chance_beyond(*parts)[0] == pytest.approx(wanted, abs=0.1)


@pytest.mark.parametrize(
    ("values", "is_noisy", "count"),
    [
        (CLIPPED, None, np.isin(CLIPPED, [1, 7]).sum()),
        (CLIPPED.round(2), True, np.isin(CLIPPED.round(2), [1, 7]).sum()),
        (CLIPPED, False, 0),
        (CLEAN.clip(1, 7), None, 0),  # the simulator's own plateau
        (CLEAN + 0.3 * NOISE, True, 0),
        (np.round(CLEAN + 0.3 * NOISE).clip(0), True, 0),  # counts
    ],
)
def test_only_a_noisy_record_shows_its_limits(values, is_noisy, count):
    assert limited(Measurement(values, None, (40,), TIME), None, is_noisy).is_bound.sum() == count


@pytest.mark.parametrize("options", [{}, {"discrepancy": True}, {"noise": "correlated"}])
def test_limits_with_estimated_errors(options):
    found = calibrate(exact(decay), CLIPPED, n_effective=300, **options)
    assert (abs(found.mean - [10, 0.5]) < 2.5 * found.std).all()
    low, high = np.quantile(found.nuisance["noise_sd"], [0.01, 0.99])
    assert 0.1 < low < 0.3 < high


def test_every_inverse_method_heeds_a_limit():
    observed = (CLEAN + 0.05 * NOISE).clip(1)
    assert_allclose(dynagp.invert(exact(decay), observed).x, [10, 0.5], rtol=0.02)
    assert dynagp.history_match(exact(decay), observed, noise_sd=0.05, n_samples=100).plausible([[10, 0.5]])[
        0
    ]
    assert_allclose(dynagp.sequential_invert(decay, observed, BOX, n_add=8).x, [10, 0.5], rtol=0.03)
    with pytest.warns(dynagp.DynagpWarning, match="no input fits"):
        dynagp.invert(exact(decay), Experiment(observed, noise_sd=0.05, limits=(None, None)))


@pytest.mark.parametrize(
    ("limits", "kind"), [(1.0, TypeError), ((7, 1), ValueError), (([1, 2], None), ValueError)]
)
def test_bad_limits(limits, kind):
    with pytest.raises(kind, match="limits"):
        calibrate(exact(decay), CLIPPED, limits=limits)


SHAPES = np.array([1 + 0.1 * TIME, np.ones(40)])
LINEAR = {"gain": (-3.0, 3.0), "heat": (-3.0, 3.0)}
SHOTS = [
    Experiment([0.4, real] @ SHAPES + 0.3 * np.roll(NOISE, 9 * k), fixed={"heat": stats.norm(set_to, 0.1)})
    for k, (set_to, real) in enumerate([(-1, -0.9), (1, 1.1)])
]


def assert_closed_form(found):
    design = np.vstack([np.column_stack([SHAPES[0], np.outer(SHAPES[1], own)]) for own in np.eye(2)]) / 0.3
    covariance = np.linalg.inv(design.T @ design + np.diag([0, 100, 100]))
    mean = covariance @ (design.T @ np.concatenate([each.observed for each in SHOTS]) / 0.3 + [0, -100, 100])
    draws = np.dstack([found.samples, found.nuisance["heat_0"], found.nuisance["heat_1"]]).reshape(-1, 3)
    assert_allclose((draws.mean(axis=0) - mean) / covariance.diagonal() ** 0.5, 0, atol=0.12)
    assert_allclose(draws.std(axis=0), covariance.diagonal() ** 0.5, rtol=0.08)


def test_uncertain_conditions_against_the_closed_form(tmp_path):
    model = exact(lambda X: X @ SHAPES, LINEAR)
    found = calibrate(model, SHOTS, noise_sd=0.3, noise="white")
    assert (found.names, found.mean.shape, found.interval()[0].shape) == (("gain",), (1,), (1,))
    assert_closed_form(found)
    assert "heat_1" in found.summary()
    assert list(found.to_dict()["inputs"]) == ["gain"]
    dynagp.write_report(found, tmp_path / "report.html")
    for method in (dynagp.invert, dynagp.history_match):
        with pytest.raises(ValueError, match="only a calibration"):
            method(model, SHOTS, noise_sd=0.3)


def test_uncertain_conditions_and_limits_in_a_study_that_is_resumed(tmp_path):
    options = {"noise_sd": 0.3, "noise": "white", "limits": (-9, None), "n_start": 12, "n_jobs": 1}
    study = SequentialCalibration(SHOTS, LINEAR, checkpoint=tmp_path / "study.npz", **options)
    for batch in (12, 6):
        study.tell(X := study.ask(batch), X @ SHAPES)
    assert (abs(abs(X[:, 1]) - 1) < 0.4).all()
    assert (X[:, 1] > 0).sum() == 3
    resumed = SequentialCalibration.load(tmp_path / "study.npz", n_jobs=1)
    assert_array_equal(resumed.ask(2), study.ask(2))
    assert_closed_form(study.result())


@pytest.mark.parametrize("noise", [pytest.param("auto", marks=pytest.mark.slow), "lognormal"])
def test_a_discrepancy_multiplies_the_signal_under_lognormal_noise(noise):
    reality = CLEAN * np.exp(0.3 * np.sin(TIME))
    rng = np.random.default_rng(0)
    observed = reality * np.exp(0.3 * rng.standard_normal((4, 40)))
    found = calibrate(exact(decay), observed, noise=noise, discrepancy=True, n_effective=200)
    low, high = np.quantile(found.predict(600, noise=True), [0.05, 0.95], axis=0)
    new = reality * np.exp(0.3 * rng.standard_normal((50, 40)))
    assert "lognormal" in found.noise[0]
    assert 0.83 < np.mean((low < new) & (new < high)) < 0.96
    assert low.min() > 0
