"""Shapes, layouts and types that every model must take or clearly refuse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dynagp
from zoo import TARGETS, X, both, every_curve_model, every_model


@every_curve_model
def test_transposed_outputs(entry):
    with pytest.raises(ValueError, match=r"\(40, 2\).*\(6, 40\).*transpose"):
        entry.fit(X, entry.outputs(X).T)


@every_model
@pytest.mark.parametrize("shape", [(), (1,), (3,), (8, 5)])
def test_trailing_shapes(entry, shape):
    size = int(np.prod(shape))
    y = np.sin(X @ np.random.default_rng(0).uniform(1, 4, (2, size))).reshape(40, *shape)
    if size > 1 and not entry.curves:
        with pytest.raises(ValueError, match="one output"):
            entry.fit(X, y)
        return
    model = entry.fit(X, y)
    for m in (0, 1, size):
        prediction = model.predict_dist(X[:m])
        arrays = (
            model.predict(X[:m]),
            prediction.mean,
            prediction.var,
            prediction.std,
            *prediction.interval(0.9),
        )
        assert {array.shape for array in arrays} == {(m, *shape)}
        assert prediction.sample(2).shape == (2, m, *shape)
    assert prediction.cov(0).shape == (size, size)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(array, folder):
    path = folder / f"{len(list(folder.iterdir()))}.npy"
    np.save(path, array)
    return np.load(path, mmap_mode="r")


@every_model
def test_layouts_and_types(entry, tmp_path):
    # Whole numbers survive every type below.
    x, y, targets = (np.round(1000 * array) for array in (X, entry.outputs(X), TARGETS))
    expected = both(entry.fit(x, y), targets)
    forms = [
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: a[::-1].copy()[::-1],
        read_only,
        lambda a: mapped(a, tmp_path),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int16),
        lambda a: a.astype(object),
        lambda a: np.frombuffer(b"?" + a.tobytes(), offset=1).reshape(a.shape),
        lambda a: a.tolist(),
    ]
    for form in forms:
        assert_array_equal(both(entry.fit(form(x), form(y)), form(targets)), expected)


@every_model
@pytest.mark.parametrize(("kind", "message"), [(complex, "Complex"), (str, "text")])
def test_complex_and_text(entry, kind, message):
    y = entry.outputs(X)
    for x, outputs in ((X.astype(kind), y), (X, y.astype(kind))):
        with pytest.raises(ValueError, match=message):
            entry.fit(x, outputs)
    with pytest.raises(ValueError, match=message):
        entry.fit(X).predict(TARGETS.astype(kind))


@every_model
def test_columns_are_matched_by_name(entry):
    model = entry.make().fit(pd.DataFrame(X, columns=["a", "b"]), entry.outputs(X))
    targets = pd.DataFrame(TARGETS, columns=["a", "b"])
    assert_array_equal(both(model, targets[["b", "a"]]), both(model, targets))
    with pytest.raises(ValueError, match="lacks the columns b"):
        model.predict(targets.rename(columns={"b": "c"}))


@every_model
def test_the_caller_may_overwrite_its_arrays(entry):
    x, y, targets = X.copy(), entry.outputs(X).copy(), TARGETS.copy()
    model = entry.fit(x, y)
    before, prediction = both(model), model.predict_dist(targets)
    covariance = prediction.cov(0)
    x[:], y[:], targets[:] = 0, 0, 0
    assert_array_equal(both(model), before)
    assert_array_equal(prediction.cov(0), covariance)


@every_model
def test_bad_targets_and_use_before_fit(entry):
    with pytest.raises(dynagp.NotFittedError, match="call fit"):
        entry.make().predict(TARGETS)
    model = entry.fit(X)
    with pytest.raises(ValueError, match="2 inputs"):
        model.predict(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="rows 1"):
        model.predict([[0.5, 0.5], [np.nan, 0.5]])


@every_model
def test_a_bad_option_is_named(entry):
    words = (
        "missing",
        "kernel",
        "method",
        "nugget",
        "lengthscale",
        "channels",
        "n_jobs",
        "explained",
        "effort",
        "tol",
    )
    counts = (
        "n_neighbors",
        "n_start",
        "n_candidates",
        "refit_every",
        "n_stages",
        "explained",
        "effort",
        "nugget",
        "tol",
    )
    for name, value in [(name, "wrong") for name in words] + [(name, -1) for name in counts]:
        if name in entry.make().get_params():
            with pytest.raises(ValueError, match=name):
                entry.fit(X, **{name: value})
