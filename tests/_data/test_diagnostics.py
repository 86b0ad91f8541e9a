import numpy as np
import pytest
from scipy.signal import lfilter

from dynagp._data._diagnostics import effective_sample_size, r_hat


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_effective_size_of_an_autoregression(memory):
    draws = lfilter([1], [1, -memory], noise(8, 5000, 2), axis=1)
    np.testing.assert_allclose(effective_sample_size(draws), 40_000 * (1 - memory) / (1 + memory), rtol=0.15)
    assert (r_hat(draws) < 1.01).all()


def test_r_hat_sees_a_shift_a_spread_and_a_drift():
    draws = noise(4, 500, 4)
    draws[0, :, 0] += 2
    draws[0, :, 1] *= 6
    draws[:, :, 2] += np.linspace(0, 3, 500)
    assert (r_hat(draws) > 1.1).tolist() == [True, True, True, False]


def test_constant_stuck_and_short_chains():
    assert r_hat(np.ones((2, 10, 1))) == 1
    assert effective_sample_size(np.ones((2, 10, 1))) == 20
    assert r_hat(np.arange(3.0)[:, None, None] * np.ones((3, 10, 1))) > 10
    assert np.isnan(r_hat(noise(2, 3, 1))).all()
