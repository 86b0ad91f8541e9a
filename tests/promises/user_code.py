"""A user's own classes and functions. Kept pickles name this module and these names, so they must stay."""

from dataclasses import dataclass

import numpy as np

import dynagp


class TaggedEmulator(dynagp.Emulator):
    def fit(self, X, Y, **data):
        self.tag = f"{len(X)} runs"
        return super().fit(X, Y, **data)


@dataclass(kw_only=True, eq=False, repr=False)
class ShiftedGP(dynagp.GP):
    shift: float = 0.0

    def predict(self, X, return_std=False):
        mean, std = super().predict(X, return_std=True)
        return (mean + self.shift, std) if return_std else mean + self.shift


def trend(points):
    return np.column_stack([np.ones(len(points)), points[:, 0] ** 2])


def progress(done, total):
    pass
