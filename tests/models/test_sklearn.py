"""Every model is a scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError, UnsetMetadataPassedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import dynagp
from dynagp.models._saving import MODELS

NAMES = sorted(MODELS)
# Small sizes keep some fifty checks of each model quick.
SMALL = {
    "Emulator": {"effort": 0.01},
    "KnnSvdGP": {"n_neighbors": 12},
    "LaSvdGP": {"n_neighbors": 12},
    "LocalGP": {"n_neighbors": 12},
}
HEAVY = ("Emulator",)
# docs/labels.md lists these too.
DO_NOT_APPLY = {"check_fit1d": "a 1-D X is read as one input"}
NOT_TO_SCALAR_MODELS = {"check_supervised_y_2d": "Y of shape (N, 1) is valid, and gives (M, 1)"}

X = np.random.default_rng(0).random((40, 2))
y = np.sin(3 * X[:, 0]) + X[:, 1]


def small(name):
    return getattr(dynagp, name)(**SMALL.get(name, {}), n_jobs=1)


@pytest.mark.filterwarnings("ignore:Estimator .* does not inherit from", "ignore::dynagp.DynagpWarning")
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in HEAVY)) for n in NAMES])
def test_estimator_checks(name):
    results = check_estimator(small(name), on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    expected = DO_NOT_APPLY | (NOT_TO_SCALAR_MODELS if name in ("GP", "LocalGP") else {})
    assert failed.keys() == expected.keys(), failed
    assert len(results) > 45


@pytest.mark.parametrize("name", NAMES)
def test_clone_pipeline_and_search(name):
    Y = y if name in ("GP", "LocalGP") else np.column_stack([y, y**2])
    model = small(name).fit(X, Y)
    assert is_regressor(model)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "bounds_")

    # No model does well without the first input, and the search must find that out.
    pipeline = make_pipeline(FunctionTransformer(), clone(model).set_params(check_skill=False))
    grid = {"functiontransformer__func": [lambda x: x[:, 1:], np.copy], f"{name.lower()}__random_state": [0]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, Y)
    assert search.best_params_["functiontransformer__func"] is np.copy
    assert_array_equal(search.best_estimator_.predict(X, return_std=True), model.predict(X, return_std=True))


def test_a_pipeline_carries_labels_and_the_grid():
    frame, Y = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame({"low": y, "high": y**2})
    pipeline = make_pipeline(FunctionTransformer(np.sqrt), dynagp.SvdGP(n_jobs=1))
    assert list(pipeline.fit(frame, Y, svdgp__time=[1, 2]).predict(frame)) == ["low", "high"]
    assert_array_equal(pipeline[-1].time_, [1, 2])


def test_either_library_catches_an_unfitted_model():
    with pytest.raises(NotFittedError) as caught:
        dynagp.GP().predict(X)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), dynagp.NotFittedError)


@pytest.mark.parametrize("name", NAMES)
def test_metadata_routing_changes_no_score(name):
    pipeline = make_pipeline(FunctionTransformer(), small(name))
    plain = cross_val_score(pipeline, X, y, cv=2, error_score="raise")
    with config_context(enable_metadata_routing=True):
        assert_array_equal(cross_val_score(pipeline, X, y, cv=2, error_score="raise"), plain)


def test_requested_metadata_reaches_the_model_through_clones(tmp_path):
    Y, weights = np.column_stack([y, y**2]), np.arange(40.0)
    with pytest.raises(RuntimeError, match="enable_metadata_routing"):
        small("SvdGP").set_fit_request(time=True)
    with config_context(enable_metadata_routing=True):
        with pytest.raises(UnsetMetadataPassedError):
            make_pipeline(small("SvdGP")).fit(X, Y, time=[1, 2])
        with pytest.raises(TypeError, match="fit takes no 'space'"):
            small("SvdGP").set_fit_request(space=True)
        model = small("SvdGP").set_fit_request(time="grid").set_predict_request(return_std=True)
        pipeline = make_pipeline(FunctionTransformer(), model.set_score_request(sample_weight=True))
        best = (
            GridSearchCV(pipeline, {"svdgp__explained": [0.9]}, cv=2).fit(X, Y, grid=[1, 2]).best_estimator_
        )
        mean, _ = best.predict(X, return_std=True)
        expected = r2_score(Y, mean, sample_weight=weights, multioutput="variance_weighted")
        assert best.score(X, Y, sample_weight=weights) == pytest.approx(expected, abs=1e-12)
    best[-1].save(tmp_path / "model.dynagp")
    assert_array_equal(dynagp.load(tmp_path / "model.dynagp").time_, [1, 2])
    with pytest.raises(ValueError, match="sample_weight must be 40"):
        best[-1].score(X, Y, sample_weight=weights[1:])
