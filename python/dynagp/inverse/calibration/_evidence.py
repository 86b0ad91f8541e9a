"""The evidence for a model: the density of the measurements, averaged over the prior."""

from __future__ import annotations

import copy
import hashlib

import numpy as np
from scipy.special import expit, logsumexp

from dynagp._data._arrays import Array
from dynagp._data._diagnostics import effective_sample_size
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._posterior import IMPOSSIBLE, Posterior
from dynagp.inverse.calibration._sampler import LogDensity, sample, thinned
from dynagp.inverse.calibration._straightened import Straightened

# Draws on each side of the bridge, and the most parts of the mixture.
_DRAWS, _PARTS = 2048, 12
# Further chains have these effective draws and steps. They are run if the floor adds so many noise variances.
_EFFECTIVE, _STEPS, _NEGLIGIBLE = 400, 600, 0.05
_LOG_2PI = float(np.log(2 * np.pi))


def log_evidence(posterior: Posterior, scores: Array) -> tuple[float, float]:
    """From the chains' scores (chains, n, size), with its standard error."""
    rng, d = np.random.default_rng(0), posterior.n_free
    value, variance = _bridged(*_at_stated_error(posterior, scores, rng), rng)
    counts = [(~factor.likelihood.measurement.is_bound).sum() for factor in posterior.factors]
    value -= 0.5 * _LOG_2PI * (posterior.size + posterior.powers @ counts)
    if posterior.space.constraints:
        # The prior is what the constraints leave of the inputs' distributions, scaled to a mass of one.
        def prior(z: Array) -> Array:
            density = -0.5 * ((z**2).sum(axis=1) + d * _LOG_2PI)
            return np.where(posterior.space._feasible(posterior.inputs(z)), density, IMPOSSIBLE)

        draws = rng.permutation(posterior.from_prior(2 * _DRAWS, rng)).reshape(8, -1, d)
        share, more = _bridged(prior, draws, rng)
        value, variance = value - share, variance + more
    return float(value), float(np.sqrt(variance))


def _at_stated_error(
    posterior: Posterior, scores: Array, rng: np.random.Generator
) -> tuple[LogDensity, Array]:
    """The log density without the floor on the emulator's error, and chains that follow it.

    The floor keeps intervals safe, and differs from model to model. It would count against those that need
    more.
    """
    z, widening = np.median(scores, axis=(0, 1))[None], 0.0
    for factor in posterior.factors:
        if (error := factor.likelihood.error).variance is not None:
            widening += (
                error.floor * (error.variance / factor.likelihood.variance(z[:, factor.unknowns])).sum()
            )
    if widening < _NEGLIGIBLE:
        return posterior.log_density, scores
    plain = copy.copy(posterior)
    plain.factors = list(posterior.factors)
    plain.adopt([factor.likelihood.with_floor(0.0) for factor in posterior.factors])
    straight, draws = Straightened(plain), thinned(scores.reshape(-1, scores.shape[2]), _DRAWS)
    guess = straight.mixture(Mixture.fit(draws, np.ones(_DRAWS), _EFFECTIVE, _PARTS, rng))
    return straight.log_density, sample(straight.log_density, guess, _EFFECTIVE, _STEPS, rng, None)


def _bridged(log_density: LogDensity, chains: Array, rng: np.random.Generator) -> tuple[float, float]:
    """The log of a density's integral by bridge sampling (Meng and Wong, 1996), and the variance of that.

    Half of the chains shape a mixture, and the others are set against draws from it. The variance is that of
    Frühwirth-Schnatter (2004).
    """
    size, step = chains.shape[2], max(1, chains[1::2, :, 0].size // _DRAWS)
    shaping, held = chains[::2, ::step].reshape(-1, size), chains[1::2, ::step]
    worth = float(np.median(effective_sample_size(chains[::2])))
    mixture = Mixture.fit(shaping, np.ones(len(shaping)), worth, _PARTS, rng)
    ours, theirs = (
        log_density(points) - mixture.log_density(points) - mixture.log_constant
        for points in (held.reshape(-1, size), mixture.sample(_DRAWS, rng))
    )
    value = float(np.median(ours))
    for _ in range(100):
        change = logsumexp(-np.logaddexp(0, value - theirs), b=1 / len(theirs))
        change -= logsumexp(-np.logaddexp(0, ours - value), b=1 / len(ours))
        value += float(change)
        if abs(change) < 1e-8:
            break
    up, down = expit(theirs - value), expit(value - ours)
    effective = effective_sample_size(down.reshape(*held.shape[:2], 1))[0]
    return value, float(up.var() / (len(up) * up.mean() ** 2) + down.var() / (effective * down.mean() ** 2))


def fingerprint(posterior: Posterior) -> str:
    """The same for results that rest on the same values, in any order and any split into experiments."""
    rows = []
    for factor, power in zip(posterior.factors, posterior.powers, strict=True):
        measurement = factor.likelihood.measurement
        sides = np.zeros(len(measurement)) if measurement.sides is None else measurement.sides
        rows.append(np.column_stack([measurement.values, sides, np.full(len(sides), power)]))
    every = np.vstack(rows) + 0.0  # which makes −0 the same as 0
    return hashlib.sha256(every[np.lexsort(every.T)].astype("<f8").tobytes()).hexdigest()[:16]
