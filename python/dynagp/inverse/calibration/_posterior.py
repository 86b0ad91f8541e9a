"""The joint posterior of the inputs and of every experiment's unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dynagp._data import _surrogate
from dynagp._data._arrays import Array, Indices
from dynagp._data._box import Bounds, Fixed, held, narrowed
from dynagp._data._design import latin_hypercube
from dynagp._data._measurement import Measurement
from dynagp._data._schema import Schema
from dynagp._data._surrogate import Surrogate
from dynagp._support._control import MEAN, VARIANCE
from dynagp.inverse import _optimize
from dynagp.inverse._space import Prior, Priors, Space
from dynagp.inverse.calibration._likelihood import Experiment, Likelihood
from dynagp.inverse.calibration._mixture import Mixture

_STARTS = 32
_STEP = 0.02
# Normal scores beyond this are the bounds themselves, to rounding.
_FARTHEST = 6.0
# An emulator's error is not the normal that its covariance describes. Intervals hold the truth as often
# as they should once its part of the posterior variance is made this much larger.
_CAUTION = 5.0


@dataclass(frozen=True)
class _Part:
    """An experiment, and where its inputs and unknowns lie among all the parameters."""

    likelihood: Likelihood
    settings: Array  # (q,): the model's inputs that this experiment fixes, and NaN for the others
    columns: Indices  # the parameter behind each NaN
    unknowns: slice

    def arguments(self, x: Array, z: Array) -> tuple[Array, Array]:
        inputs = np.tile(self.settings, (len(x), 1))
        inputs[:, np.isnan(self.settings)] = x[:, self.columns]
        return inputs, z[:, self.unknowns]


class Posterior:
    """A density over normal scores z: those of the free inputs under their priors, then the unknowns'."""

    def __init__(
        self,
        model: Surrogate,
        experiments: Sequence[Experiment],
        prior: Priors,
        bounds: Bounds,
        fixed: Fixed,
    ) -> None:
        models = [model if each.model is None else each.model for each in experiments]
        schemas = [_surrogate.input_schema(own) for own in models]
        settings = [held(s.labels, each.fixed) for s, each in zip(schemas, experiments, strict=True)]
        self.space, every_name = _shared_space(schemas, settings, bounds, fixed)
        self.prior, self.parts = Prior(self.space, prior, every_name), list[_Part]()
        self.size, self.powers = len(self.space.free), np.ones(len(experiments))
        for own, schema, each, values in zip(models, schemas, experiments, settings, strict=True):
            measurement, labels = Measurement.of(own, each.observed, each.time), schema.labels
            likelihood = Likelihood(own, measurement, each.noise_sd, each.discrepancy)
            row = np.array([values.get(j, np.nan) for j in range(len(labels))])
            columns = np.array(
                [self.space.names.index(labels[j]) for j in np.flatnonzero(np.isnan(row))], int
            )
            part = _Part(likelihood, row, columns, slice(self.size, self.size + len(likelihood.names)))
            corners = self.space.bounds.T
            schema.targets(part.arguments(corners, corners)[0])  # warns of extrapolation
            self.parts.append(part)
            self.size = part.unknowns.stop

    def inputs(self, z: Array) -> Array:
        return self.prior.quantiles(ndtr(z[:, : len(self.space.free)]))

    def log_density(self, z: Array) -> Array:
        x, deviance = self.inputs(z), np.einsum("md,md->m", z, z)
        for part, power in zip(self.parts, self.powers, strict=True):
            deviance += power * sum(part.likelihood.terms(*part.arguments(x, z)))
        return np.where(np.isfinite(deviance), -0.5 * deviance, -1e300)

    def temper(self, guess: Mixture, rng: np.random.Generator) -> None:
        """Give each likelihood a power: 1 if noise and discrepancy limit it, less if the emulator does."""
        d, z = len(self.space.free), guess.sample(128, rng)
        z = z[np.argsort(-self.log_density(z))[:8]]
        stencil = (z[:, None] + _STEP * np.vstack([np.eye(d, self.size), -np.eye(d, self.size)])).reshape(
            -1, self.size
        )
        for index, part in enumerate(self.parts):
            residuals = part.likelihood.residuals(*part.arguments(self.inputs(stencil), stencil), MEAN)[0]
            directions = np.diff(residuals.reshape(len(z), 2, d, -1), axis=1)[:, 0] / (2 * _STEP)
            share = part.likelihood.emulator_share(*part.arguments(self.inputs(z), z), directions)
            self.powers[index] = 1 / (1 + (_CAUTION - 1) * share)

    def guess(self, rng: np.random.Generator) -> Mixture:
        """Normal approximations around least-squares fits, each drawn to its own sample of the prior.

        Such fits spread over the modes and along the ridges of the posterior (Oliver, He and Reynolds, 1996).
        """
        d = len(self.space.free)

        def moments(scores: Array, detail: int) -> tuple[Array, Array]:
            z = np.pad(scores, ((0, 0), (0, self.size - d)))
            x = self.inputs(z)
            each = [part.likelihood.residuals(*part.arguments(x, z), detail) for part in self.parts]
            return np.hstack([pair[0] for pair in each]), np.hstack([pair[1] for pair in each])

        candidates = ndtri(latin_hypercube(12 * _STARTS, self.space.unit, rng)).clip(-_FARTHEST, _FARTHEST)
        # Fixed weights make this a plain least-squares problem, which needs only the model's means.
        sd = np.sqrt(np.median(moments(candidates[:32], VARIANCE)[1], axis=0))

        def objective(scores: Array) -> tuple[Array, Array]:
            return moments(scores, MEAN)[0] / sd, np.zeros(len(scores))

        anchors, box = ndtri(latin_hypercube(_STARTS, self.space.unit, rng)), (-_FARTHEST, _FARTHEST)
        fits = _optimize.minimize(
            objective, candidates, _STARTS, box=box, steps=8, gap=0.02, anchors=anchors
        )[0]
        residuals, jacobian, _ = _optimize.slopes(objective, fits)
        squares = (residuals**2).sum(axis=1)
        shares = 1 / (1 + (squares - squares.min()) / (4 * d + 0.1 * squares.min())) ** 2
        # Each fit gets a normal approximation, and a short one that stays on a ridge as it bends.
        information, scales = (
            jacobian @ jacobian.swapaxes(1, 2),
            np.tile(np.eye(self.size), (2, len(fits), 1, 1)),
        )
        for each, precision in zip(scales, (1, 25), strict=True):
            each[:, :d, :d] = np.linalg.pinv(information + precision * np.eye(d), hermitian=True)
        centres = np.tile(np.pad(fits, ((0, 0), (0, self.size - d))), (2, 1))
        return Mixture(np.concatenate([shares, 2 * shares]), centres, np.concatenate(scales))


def _shared_space(
    schemas: Sequence[Schema], settings: Sequence[dict[int, float]], bounds: Bounds, fixed: Fixed
) -> tuple[Space, list[str]]:
    """The inputs that some experiment leaves open, over the range that their models share; and all names."""
    ranges: dict[str, list[Array]] = {}
    for schema, values in zip(schemas, settings, strict=True):
        for j, (name, pair) in enumerate(zip(schema.labels, schema.bounds, strict=True)):
            ranges.setdefault(name, []).extend([] if j in values else [pair])
    # Numbers in `bounds` and `fixed` count all the inputs, also those that every experiment sets.
    common = [
        (max(p[0] for p in pairs), min(p[1] for p in pairs)) if pairs else (0, 0) for pairs in ranges.values()
    ]
    box = narrowed(list(ranges), np.array(common, float), bounds, fixed)
    is_open = np.array([bool(pairs) for pairs in ranges.values()])
    names = [name for name, pairs in ranges.items() if pairs]
    for name, (low, high) in zip(names, box[is_open], strict=True):
        if low > high:
            raise ValueError(f"the models share no range of the input {name}; give it bounds, or other names")
    return Space(names, box[is_open]), list(ranges)
