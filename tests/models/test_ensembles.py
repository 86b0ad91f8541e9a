"""Masks, gaps, failures, categories, replicates, fidelities and decades: alone, and drawn in combination."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp import Emulator, metrics

TIME = np.linspace(0, 1, 12)
GAINS = {"coarse": 0.0, "fine": 0.5, "upwind": 1.0}
FEATURES = ("mask", "gaps", "failures", "words", "whole", "replicates", "fidelity", "decades")


def inputs(n, seed, features=()):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.random(n), "b": rng.random(n)})
    if "words" in features:
        X["scheme"] = rng.permutation(np.resize(list(GAINS), n))
    if "whole" in features:
        X["layers"] = rng.permutation(np.resize(np.arange(1, 6), n))
    return X


def simulate(X, features=()):
    a, b = X[["a"]].to_numpy(float), X[["b"]].to_numpy(float)
    Y = 1 + a * np.cos(2 * TIME) + np.sin(2 * b * TIME)
    if "scheme" in X:
        Y += X["scheme"].map(GAINS).to_numpy(float)[:, None] * np.sin(9 * TIME) ** 2
    if "layers" in X:
        Y += 0.1 * X[["layers"]].to_numpy(float) * np.cos(14 * TIME)
    Y = np.exp(4 * Y) if "decades" in features else Y
    if "mask" in features:
        Y[:, [0, 5]] = np.nan
    return Y


def ensemble(features, seed):
    rng, X = np.random.default_rng(seed), inputs(60, seed, features)
    if "replicates" in features:
        X = pd.concat([X] * 3, ignore_index=True)
    Y, options = simulate(X, features), {"time": TIME}
    if "replicates" in features:
        Y *= 1 + 0.01 * rng.standard_normal(Y.shape)
    if "fidelity" in features:
        options["fidelity"] = (np.arange(len(X)) % 3 == 0).astype(int)
        Y[options["fidelity"] == 0] *= 0.9
    if "gaps" in features:
        Y[np.arange(12) >= rng.integers(6, 24, (len(X), 1))] = np.nan
    if "failures" in features:
        Y[X["a"] > 0.88] = np.nan
    return X, Y, options


def rmse(truth, predicted):
    return np.sqrt(np.mean((truth - np.asarray(predicted)) ** 2))


def fitted(features, seed=0):
    X, Y, options = ensemble(features, seed)
    return Emulator(effort=0.1, missing="keep").fit(X, Y, **options)


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dynagp.DynagpWarning)
        yield


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 20))]
)
def test_features_in_combination(seed, tmp_path):
    features = [
        name for name in FEATURES if np.random.default_rng([seed, FEATURES.index(name)]).random() < 0.5
    ]
    model, targets = fitted(features, seed), inputs(60, 99, features).query("0.1 < a < 0.8")
    truth, prediction = simulate(targets, features), model.predict_dist(targets)
    assert_array_equal(np.isnan(prediction.mean), np.isnan(truth))
    assert np.nanmedian(abs(prediction.mean / truth - 1)) < 0.05, features
    assert metrics.coverage(truth, prediction, 0.95) > 0.8, features

    up, down = (np.asarray(model.predict(targets.assign(b=targets["b"] + h))) for h in (1e-4, -1e-4))
    slopes = (up - down) / 2e-4
    gap = np.asarray(model.gradient(targets))[..., 1] - slopes
    assert np.nanmax(abs(gap)) < 1e-2 * np.nanmax(abs(slopes))

    model.save(tmp_path / "model.dynagp")
    assert_array_equal(
        dynagp.load(tmp_path / "model.dynagp").predict_dist(targets).interval(), prediction.interval()
    )

    X, Y, options = ensemble(features, seed)
    assert dynagp.cross_validate(model, X, Y, **options).relative_rmse < 0.6, features

    point, observed = targets.iloc[0], np.nan_to_num(truth[0], nan=7.0)
    noise_sd = 0.02 * abs(observed)
    found = dynagp.invert(model, observed, noise_sd=noise_sd)
    result = dynagp.calibrate(model, observed, noise_sd=noise_sd, n_effective=100, max_steps=100)
    low, high = result.interval(0.99)
    assert_allclose(found.x[:2].astype(float), point[:2].astype(float), atol=0.15)
    assert ((low[:2] < point[:2]) & (point[:2] < high[:2])).all(), features
    assert_array_equal(np.isnan(result.predict(2, noise=True)[0]), np.isnan(truth[0]))
    assert result.summary().startswith(result.verdict.grade.capitalize())
    if "words" in features:
        assert found.x[2] == point["scheme"]
        assert result.level_probabilities["scheme"][point["scheme"]] > 0.5
    if "whole" in features:
        assert set(result.samples[..., -1].ravel()) | {found.x[-1]} <= {1, 2, 3, 4, 5}


@pytest.mark.parametrize("fill", [np.nan, -999.0, 1e20])
def test_masked_cells_come_back_and_count_nowhere(fill):
    X, targets = inputs(40, 0), inputs(9, 1)
    Y, kept = np.nan_to_num(simulate(X, ["mask"]), nan=fill), ~np.isin(np.arange(12), [0, 5])
    model, plain = Emulator(effort=0.1).fit(X, Y), Emulator(effort=0.1).fit(X, Y[:, kept])
    assert_array_equal(model.mask_, ~kept)
    assert_array_equal(np.asarray(model.predict(targets))[:, ~kept], fill)
    assert_allclose(np.asarray(model.predict(targets))[:, kept], plain.predict(targets), atol=1e-3)
    indices, spread = dynagp.sensitivity(model), dynagp.propagate(model, n_samples=256)
    assert_allclose(indices.total, dynagp.sensitivity(plain).total, atol=1e-3)
    assert_array_equal(np.isnan(spread.quantile(0.5)), ~kept)
    assert "nan" not in indices.summary() + spread.summary()


def test_words_go_through_every_analysis():
    model = fitted(["words"])
    observed = simulate(pd.DataFrame({"a": [0.4], "b": [0.6], "scheme": ["fine"]}))[0]
    assert set(model.suggest(5)[:, 2]) <= set(GAINS)
    assert set(dynagp.history_match(model, observed, noise_sd=0.02).design(4)[:, 2]) == {"fine"}
    assert dynagp.invert(model, observed, fixed={"scheme": "upwind"}).x[2] == "upwind"
    assert dynagp.sensitivity(model, fixed={"scheme": "fine"}).total[2] == 0
    chances = {"scheme": {"coarse": 0.8, "upwind": 0.2}}
    vague = dynagp.calibrate(model, observed, noise_sd=100, prior=chances)
    assert vague.level_probabilities["scheme"] == pytest.approx({"fine": 0} | chances["scheme"], abs=0.04)
    spread = dynagp.propagate(model, chances, fixed={"a": 0.4, "b": 0.6})
    assert_allclose(spread.mean, observed - 0.3 * np.sin(9 * TIME) ** 2, atol=0.01)
    assert dynagp.propagate(model, vague).mean.shape == (12,)
    with pytest.raises(ValueError, match="its levels are coarse, fine"):
        dynagp.invert(model, observed, fixed={"scheme": "spectral"})


def test_failures_are_learnt_avoided_and_reported():
    X = inputs(80, 0)
    Y = np.where(X[["a"]] > 0.7, np.nan, simulate(X))
    model = Emulator(effort=0.1, missing="keep").fit(X, Y)
    assert_allclose(model.failure_probability([[0.2, 0.5], [0.95, 0.5]]), [0, 1], atol=0.15)
    assert model.suggest(8)[:, 0].max() < 0.75
    observed = simulate(pd.DataFrame({"a": [0.82], "b": [0.5]}))[0]
    result = dynagp.calibrate(model, observed, noise_sd=0.02, bounds={"a": (0, 0.85)}, n_effective=100)
    assert any("likely to fail" in warning for warning in result.warnings)


def test_runs_that_stop_early_still_teach(tmp_path):
    X, targets = inputs(40, 0), inputs(100, 1)
    ends = np.where(np.arange(40) < 8, 12, np.random.default_rng(0).integers(3, 12, 40))
    rows = [(run, TIME[k], curve[k]) for run, curve in enumerate(simulate(X)) for k in range(ends[run])]
    pd.DataFrame(rows, columns=["run", "time", "y"]).to_csv(tmp_path / "y.csv", index=False)
    X.to_csv(tmp_path / "x.csv", index_label="run")
    runs = dynagp.io.read_runs(tmp_path / "x.csv", tmp_path / "y.csv", missing="keep")
    assert_array_equal(np.isfinite(runs.Y).sum(axis=1), ends)
    keep, drop = (Emulator(effort=0.1, missing=how).fit(runs.X, runs.Y) for how in ("keep", "drop"))
    assert rmse(simulate(targets), keep.predict(targets)) < 0.7 * rmse(
        simulate(targets), drop.predict(targets)
    )


def test_runs_that_end_within_a_step_of_the_longest_are_whole(tmp_path):
    ends = [10.0, 9.97, 9.99, 5.0]
    rows = [(run, t, 2 * t) for run, end in enumerate(ends) for t in np.linspace(0, end, 50)]
    pd.DataFrame(rows, columns=["run", "time", "y"]).to_csv(tmp_path / "y.csv", index=False)
    inputs(4, 0).to_csv(tmp_path / "x.csv", index_label="run")
    runs = dynagp.io.read_runs(tmp_path / "x.csv", tmp_path / "y.csv", missing="keep")
    assert_array_equal(np.isfinite(runs.Y).all(axis=1), [True, True, True, False])


def test_noise_that_varies_is_told_from_the_response():
    rng, x = np.random.default_rng(0), np.repeat(np.linspace(0, 1, 30), 20)[:, None]
    model = Emulator(effort=0.1).fit(
        x, np.sin(4 * x[:, 0]) + (0.02 + 0.3 * x[:, 0]) * rng.standard_normal(600)
    )
    targets = np.array([[0.1], [0.9]])
    assert_allclose(model.predict_dist(targets).std, [0.05, 0.29], rtol=0.35)
    assert (model.predict_dist(targets, noise=False).std < 0.5 * model.predict_dist(targets).std).all()


def test_a_coarse_level_helps_and_a_misleading_one_does_no_harm():
    X, targets, fine = inputs(66, 0), inputs(100, 1), np.arange(66) < 6
    Y, truth = simulate(X), simulate(targets)

    def error(coarse):
        model = Emulator(effort=0.1).fit(X, np.where(fine[:, None], Y, coarse), fidelity=fine.astype(int))
        return rmse(truth, model.predict(targets))

    alone = rmse(truth, Emulator(effort=0.1).fit(X[fine], Y[fine]).predict(targets))
    assert error(0.8 * Y + 0.3) < 0.2 * alone
    assert error(np.cos(9 * Y[::-1])) < 1.1 * alone


def test_small_runs_are_right_to_a_share_of_their_size():
    X, targets = inputs(40, 0), inputs(100, 1)
    truth = simulate(targets, ["decades"])
    prediction = Emulator(effort=0.1).fit(X, simulate(X, ["decades"])).predict_dist(targets)
    assert np.quantile(abs(prediction.mean / truth - 1), 0.95) < 0.02
    assert prediction.sample(20).min() > 0
