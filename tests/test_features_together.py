"""Declared inputs with each awkward kind of outputs, from a saved model through to a decision."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dynagp

INPUTS = dynagp.Inputs(
    {"rate": dynagp.Real(0.2, 3, log=True), "start": (1, 3), "lid": dynagp.Category(["open", "shut"])}
)
TIME = np.linspace(0, 2, 20)
X = INPUTS.design(45)
Y = X.start.to_numpy()[:, None] * np.exp(-np.outer(X.rate * np.where(X.lid == "shut", 0.5, 1), TIME))
RUN, STEP = np.indices(Y.shape)
KINDS = {
    "labels": (xr.DataArray(Y, {"time": TIME}, ("run", "time")), {}, {}),
    "mask": (np.where(STEP == 7, np.nan, Y), {}, {"time": TIME}),
    "gaps": (np.where((RUN % 4 == 0) & (STEP > 13), np.nan, Y), {"missing": "keep"}, {"time": TIME}),
    "fidelity": (np.where(RUN % 2, Y, 0.9 * Y), {}, {"time": TIME, "fidelity": RUN[:, 0] % 2}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_explains_a_clipped_record_and_gives_a_chance(kind, tmp_path):
    outputs, options, arguments = KINDS[kind]
    dynagp.Emulator(inputs=INPUTS, effort=0.1, **options).fit(X, outputs, **arguments).save(
        tmp_path / "m.dynagp"
    )
    model = dynagp.load(tmp_path / "m.dynagp")

    # The gauge stops at 1.7, so the start of 2 shows only in the later values.
    observed = (2 * np.exp(-TIME) * np.random.default_rng(0).normal(1, 0.02, 20)).clip(max=1.7)
    observed[7] = np.nan
    found = dynagp.calibrate(model, observed, noise="relative", limits=(None, 1.7), n_effective=100)
    assert_allclose(pickle.loads(pickle.dumps(found)).mean[1], 2, atol=0.05)

    # A run's peak is its start, which is uniform from 1 to 3.
    assert_allclose(dynagp.risk(model, "max > 2.5").chance, 0.25, atol=0.02)
