"""Every model, set up small, for the tests that hold for all of them."""

from typing import NamedTuple

import numpy as np
import pytest

import dynagp


class Entry(NamedTuple):
    name: str
    options: dict
    curves: bool  # whether it takes more than one output
    for_noise: dict  # the options with which it estimates noise

    def make(self, **options):
        return getattr(dynagp, self.name)(**self.options | options)

    def fit(self, x, y=None, **options):
        return self.make(**options).fit(x, self.outputs(x) if y is None else y)

    def outputs(self, x):
        """Smooth curves of the first two inputs on the unit square, or one step of them."""
        t = np.linspace(0.2, 1, 6)
        curves = np.sin(3 * x[:, :1] * t + x[:, 1:2]) + x[:, 1:2] ** 2 * t
        return curves if self.curves else curves[:, -1]


NUGGET = {"nugget": "fit"}
ENTRIES = [
    Entry("Emulator", {"effort": 0.1}, True, {}),  # too little for field networks, which have their own tests
    Entry("SvdGP", {"explained": 0.999}, True, NUGGET),
    Entry("KnnSvdGP", {"explained": 0.999, "n_neighbors": 20}, True, NUGGET | {"n_neighbors": 60}),
    Entry("LaSvdGP", {"explained": 0.999, "n_neighbors": 20}, True, NUGGET | {"n_neighbors": 60}),
    Entry("GP", {}, False, NUGGET),
    Entry("LocalGP", {"n_neighbors": 20}, False, NUGGET | {"n_neighbors": 60}),
    Entry("MultiOutputGP", {}, True, NUGGET),
]
every_model = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
every_curve_model = pytest.mark.parametrize(
    "entry", [e for e in ENTRIES if e.curves], ids=lambda entry: entry.name
)

X = np.random.default_rng(0).random((40, 2))
TARGETS = np.random.default_rng(1).uniform(0.1, 0.9, (9, 2))


def both(model, targets=TARGETS):
    """The mean and the spread, stacked, after a check that they are usable."""
    result = np.array(model.predict(targets, return_std=True))
    assert np.isfinite(result).all()
    assert (result[1] >= 0).all()
    return result
