"""`log_evidence` against closed forms, `compare`, and the tests of a fit."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, signal, stats

import dynagp
from dynagp import DynagpWarning, Inputs, Prediction, calibrate, compare

TIME = np.linspace(0, 1, 60)
NOISE = np.random.default_rng(5).standard_normal(60)


def exact(mean, bounds):
    return SimpleNamespace(
        bounds_=np.array(bounds, float), time_=TIME, predict_dist=lambda X: Prediction(mean(X), 0 * mean(X))
    )


def cosines(d):
    return np.cos(np.pi * np.outer(np.arange(d), TIME))


def linear(d):
    return exact(lambda X: X @ cosines(d), [[-8, 8]] * d)


@pytest.mark.parametrize("d", [2, 5, 10])
def test_the_evidence_of_a_linear_model(d):
    observed = np.linspace(-1, 1, d) @ cosines(d) + 0.1 * NOISE
    found = calibrate(linear(d), observed, noise_sd=0.1, noise="white", prior=stats.norm(), n_effective=400)
    wanted = stats.multivariate_normal(cov=cosines(d).T @ cosines(d) + 0.01 * np.eye(60)).logpdf(observed)
    assert found.log_evidence == pytest.approx(wanted, abs=0.1)
    assert 0 < found.log_evidence_error < 0.05


def test_the_evidence_with_unknown_noise():
    observed, prior, shared = 0.5 + 0.1 * NOISE, stats.halfnorm(scale=0.3), np.ones((60, 60))
    found = calibrate(linear(1), observed, noise_sd=prior, noise="white", prior=stats.norm(), n_effective=400)

    def density(sd):
        return stats.multivariate_normal(cov=shared + sd**2 * np.eye(60)).pdf(observed) * prior.pdf(sd)

    assert found.log_evidence == pytest.approx(np.log(integrate.quad(density, 0.05, 0.2)[0]), abs=0.1)


def test_two_modes_and_a_constraint_count_as_they_should():
    model = exact(lambda X: abs(X) @ cosines(2), [[-1, 1]] * 2)
    observed, options = [0.3, 0.6] @ cosines(2) + 0.05 * NOISE, {"noise_sd": 0.05, "n_effective": 400}
    one = calibrate(model, observed, bounds=[[0, 1]] * 2, **options).log_evidence
    # Four modes in four times the room; and one mode in half of it.
    assert calibrate(model, observed, **options).log_evidence == pytest.approx(one, abs=0.1)
    ordered = Inputs([(0, 1)] * 2, ["x0 < x1"])
    assert calibrate(model, observed, bounds=ordered, **options).log_evidence == pytest.approx(
        one + np.log(2), abs=0.1
    )


@pytest.fixture(scope="module")
def variants():
    observed = [0.5, -0.3] @ cosines(2) + 0.1 * NOISE
    options = {"noise_sd": 0.1, "prior": stats.norm(), "n_effective": 200}
    return {f"{d} terms": calibrate(linear(d), observed, **options) for d in (3, 2)}


def test_a_needless_input_loses(variants):
    found, (more, fewer) = compare(variants), (each.log_evidence for each in variants.values())
    assert found.best == "2 terms"
    assert found.probabilities[1] == pytest.approx(1 / (1 + np.exp(more - fewer)))
    assert compare(variants, prior={"3 terms": 1e6, "2 terms": 1}).best == "3 terms"
    records = [json.loads(json.dumps(each.to_dict())) for each in variants.values()]
    assert compare(records).probabilities.tolist() == found.probabilities.tolist()
    assert found.summary().index("2 terms  ") < found.summary().index("3 terms  ")


@pytest.mark.parametrize("change", [{"observed": 0.1 * NOISE}, {"limits": (0.3, None)}, {"tempering": 0.5}])
def test_other_data_are_refused(variants, change):
    options = {"observed": [0.5, -0.3] @ cosines(2) + 0.1 * NOISE, "noise_sd": 0.1, "n_effective": 100}
    with pytest.raises(ValueError, match="different data"):
        compare([variants["2 terms"], calibrate(linear(2), **options | change)])


def test_bad_comparisons(variants):
    with pytest.raises(ValueError, match="two results or more"):
        compare([variants["2 terms"]])
    with pytest.raises(TypeError, match="model 1 is no result"):
        compare([variants["2 terms"], {}])
    with pytest.raises(ValueError, match="prior must give a chance"):
        compare(variants, prior=[1])


BUMP = 0.5 * np.exp(-(((TIME - 0.7) / 0.06) ** 2))


@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
@pytest.mark.parametrize(
    "options", [{"noise_sd": 0.05}, {}, {"discrepancy": True}, {"noise_sd": 0.05, "discrepancy": True}]
)
def test_no_noise_model_or_discrepancy_hides_a_misfit(options):
    found = calibrate(linear(2), [0.5, -0.3] @ cosines(2) + BUMP + 0.05 * NOISE, n_effective=200, **options)
    times = TIME[found._goodness.stretch.rows]
    assert found.verdict.grade != "good"
    assert 0.55 < times.min() < 0.7 < times.max() < 0.85
    assert all(
        words in found.summary() for words in ("misfit is largest at times", "above", "from the truth")
    )
    assert "largest misfit" in [text.get_text() for text in found.plot_fit().get_legend().get_texts()]


def test_the_best_of_two_wrong_models_is_called_wrong():
    with pytest.warns(DynagpWarning, match="no input explains"):
        results = [calibrate(linear(d), BUMP + 0.02 * NOISE, noise_sd=0.02, n_effective=100) for d in (1, 2)]
    with pytest.warns(DynagpWarning, match="does not explain the data"):
        assert not compare(results).is_explained.any()


def test_a_drift_is_no_misfit_and_once_stated_is_no_doubt():
    observed = [0.5, -0.3] @ cosines(2) + 0.05 * signal.lfilter([0.6], [1, -0.8], NOISE)
    found, stated = (
        calibrate(linear(2), observed, noise=kind, n_effective=200) for kind in ("auto", "correlated")
    )
    assert (found.is_explained, found.verdict.grade, stated.verdict.grade) == (True, "fair", "good")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
def test_a_right_model_is_seldom_called_wrong_and_its_intervals_hold():
    def simulator(X):
        return (1 + X[:, :1]) * np.tanh((TIME - 0.3 - 0.4 * X[:, 1:]) * 15)

    rng, X = np.random.default_rng(0), stats.qmc.LatinHypercube(2, seed=0).random(15)
    model, misfits, held = dynagp.Emulator(effort=0.1, n_jobs=1).fit(X, simulator(X), time=TIME), 0, []
    for truth in rng.uniform(0.05, 0.95, (40, 2)):
        found = calibrate(
            model, simulator(truth[None])[0] + rng.normal(0, 0.01, 60), noise_sd=0.01, n_effective=100
        )
        low, high = found.interval(0.9)
        misfits += not found.is_explained or bool(found._goodness.doubts)
        held.append((low < truth) & (truth < high))
    assert misfits <= 4
    assert np.mean(held) >= 0.82
