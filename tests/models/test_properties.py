"""Seeded properties of every model: shapes, changes of units, and the round trip through a file."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp.models._saving import MODELS

pytestmark = [
    pytest.mark.parametrize("name", sorted(MODELS)),
    pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning"),
]
seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw, name):
    """A model, runs (X, Y) of a random smooth function, and targets."""
    rng, scalar = np.random.default_rng(draw(st.integers(0, 2**32))), name in ("GP", "LocalGP")
    n, q, m = draw(st.integers(14, 24)), draw(st.integers(1, 3)), draw(st.sampled_from([0, 1, 5, 33]))
    shape = tuple(draw(st.lists(st.integers(1, 1 if scalar else 3), max_size=2)))
    x, weights = rng.random((n, q)), 3 * rng.standard_normal((q, *shape))
    y = np.sin(np.tensordot(x, weights, 1) + rng.random(shape)) + 0.01 * rng.standard_normal((n, *shape))
    model = getattr(dynagp, name)(n_jobs=1)
    if hasattr(model, "channels"):
        model.set_params(compress=draw(st.sampled_from([False, 1e-2])))
    return model, x, y, rng.random((m, q))


@seeded
@given(data=st.data())
def test_results_are_shaped_like_y(name, data):
    model, x, y, targets = data.draw(problems(name))
    dist, shape = model.fit(x, y).predict_dist(targets), (len(targets), *y.shape[1:])
    low, high = dist.interval()
    assert {part.shape for part in (dist.mean, dist.var, low, high, *dist.sample(2))} == {shape}
    assert_array_equal(model.predict(targets), dist.mean)
    assert ((low <= dist.mean) & (dist.mean <= high) & (dist.var >= 0)).all()
    if len(targets):
        assert_allclose(np.diag(dist.cov(-1)), dist.var[-1].ravel(), rtol=1e-9)


@seeded
@given(data=st.data(), powers=st.lists(st.integers(-30, 30), min_size=4, max_size=4))
def test_units_do_not_matter(name, data, powers):
    # Powers of two change no digit of the data, so even a discrete choice cannot go the other way.
    model, x, y, targets = data.draw(problems(name))
    by_input, by_output = 2.0 ** np.array(powers[: x.shape[1]]), 2.0 ** powers[-1]
    expected = model.fit(x, y).predict(targets, return_std=True)
    found = model.fit(x * by_input, y * by_output).predict(targets * by_input, return_std=True)
    assert_allclose(np.divide(found, by_output), expected, rtol=1e-6, atol=1e-9)


@seeded
@given(data=st.data())
def test_a_file_changes_no_bit(name, data, tmp_path_factory):
    model, x, y, targets = data.draw(problems(name))
    y[data.draw(st.lists(st.integers(0, 13), max_size=2))] = np.nan
    first, second = (tmp_path_factory.getbasetemp() / f"{name}-{k}.dynagp" for k in range(2))
    model.set_params(missing="drop").fit(x, y).save(first)
    loaded = dynagp.load(first)
    assert_array_equal(loaded.predict_dist(targets).sample(2), model.predict_dist(targets).sample(2))
    assert_array_equal(loaded.dropped_, model.dropped_)
    loaded.save(second)
    assert first.read_bytes() == second.read_bytes()
