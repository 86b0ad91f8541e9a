import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dynagp
from dynagp import calibrate_modular
from dynagp.simulators import goh, goh_bias

TRUTH = [0.2, 0.1]
SITES, NEW = goh.design(40, 1)[:, :2], goh.design(300, 2)[:, :2]
NOISE = np.random.default_rng(0).standard_normal((40, 2))


def response(sites):
    return goh(np.column_stack([sites, np.tile(TRUTH, (len(sites), 1))]))


BIASED = (response(SITES) + goh_bias(SITES))[:, None] + 0.3 * NOISE
PRECISE = response(SITES)[:, None] + 0.01 * NOISE


@pytest.fixture(scope="module")
def model():
    X = goh.design(300)
    return dynagp.GP(tol=1e-2, n_jobs=1).fit(pd.DataFrame(X, columns=goh.names), goh(X))


@pytest.mark.parametrize("optimizer", ["scipy", "mads"])
def test_precise_data_give_the_parameters(optimizer):
    if optimizer == "mads":
        pytest.importorskip("PyNomad")
    X = np.column_stack([np.tile(SITES, (10, 1)), goh.design(400)[:, 2:]])
    model = dynagp.GP(tol=1e-2, n_jobs=1).fit(pd.DataFrame(X, columns=goh.names), goh(X))
    found = calibrate_modular(model, SITES, PRECISE, discrepancy=False, optimizer=optimizer)
    np.testing.assert_allclose(found.x, TRUTH, atol=0.05)
    assert (found.names, found.optimizer) == (("u1", "u2"), optimizer)


@pytest.mark.parametrize("optimizer", ["scipy", "mads"])
def test_interrupt_reaches_the_caller(model, optimizer):
    def interrupt(done, total):
        if done > 25:
            raise KeyboardInterrupt

    if optimizer == "mads":
        pytest.importorskip("PyNomad")
    with pytest.raises(KeyboardInterrupt):
        calibrate_modular(model, SITES, PRECISE, discrepancy=False, optimizer=optimizer, progress=interrupt)


def test_the_discrepancy_improves_field_predictions(model):
    found, plain = (
        calibrate_modular(model, SITES, BIASED, prior=stats.beta(2, 2), discrepancy=d) for d in (True, False)
    )
    real = response(NEW) + goh_bias(NEW)
    assert np.std(found.predict(NEW) - real) < 0.7 * np.std(plain.predict(NEW) - real)
    assert found.noise_sd == pytest.approx(0.3, rel=0.2)
    low, high = found.predict_dist(NEW).interval(0.9)
    measured = real + np.random.default_rng(1).normal(0, 0.3, len(real))
    assert 0.8 < ((low < measured) & (measured < high)).mean() < 0.98
    assert json.loads(json.dumps(found.to_dict()))["discrepancy"] is True
    assert "80 values at 40 sites" in found.summary()
    assert len(found.plot().get_legend().get_texts()) == 2


def test_the_objective_is_the_profile_likelihood_times_the_prior(model):
    found = calibrate_modular(model, SITES, BIASED, prior=stats.beta(2, 3), discrepancy=False)
    wanted = []
    for u in found.tried[:5]:
        residuals = BIASED - model.predict(np.column_stack([SITES, np.tile(u, (40, 1))]))[:, None]
        noise = stats.norm(0, np.sqrt(np.mean(residuals**2)))
        wanted.append(noise.logpdf(residuals).sum() + stats.beta(2, 3).logpdf(u).sum())
    np.testing.assert_allclose(np.diff(found.tried_log_posterior[:5]), np.diff(wanted))


def test_replicates_as_rows_with_gaps_and_named_columns(model):
    gapped = np.column_stack([PRECISE, np.full(40, np.nan)])
    table = pd.DataFrame(np.repeat(SITES, 2, axis=0), columns=["x1", "x2"])[["x2", "x1"]]
    ways = (SITES, gapped), (table, PRECISE.ravel())
    first, second = (
        calibrate_modular(model, *way, discrepancy=False, prior=stats.beta(2, 2)) for way in ways
    )
    np.testing.assert_array_equal(first.x, second.x)


def test_one_call_from_runs_with_the_parameter_first():
    X, sites = np.random.default_rng(0).random((120, 2)), np.linspace(0.1, 0.9, 6)
    runs = X, np.exp(X[:, 0] * X[:, 1])
    found = calibrate_modular(runs, sites, np.exp(0.7 * sites), parameters=[0], discrepancy=False)
    assert found.x == pytest.approx(0.7, abs=0.01)


def test_bounds(model):
    held = calibrate_modular(model, SITES, BIASED, bounds=np.transpose([TRUTH, TRUTH]))
    assert held.x.tolist() == TRUTH
    with pytest.warns(dynagp.DynagpWarning, match="on a bound of u1"):
        calibrate_modular(
            model, SITES, PRECISE, discrepancy=False, bounds={"u1": (0.5, 0.9), "u2": (0.1, 0.1)}
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X_field": goh.design(40)}, "design variables"),
        ({"observed": BIASED[:5]}, r"\(5, 2\)"),
        ({"observed": BIASED * np.nan}, "at least 3"),
        ({"parameters": ["u3"]}, "inputs are x1"),
        ({"optimizer": "newton"}, "one of"),
    ],
)
def test_bad_arguments(model, change, message):
    with pytest.raises(ValueError, match=message):
        calibrate_modular(model, **{"X_field": SITES, "observed": BIASED} | change)
