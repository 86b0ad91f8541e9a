"""Adaptive MCMC for a density that is cheapest in large batches, where N(0, I) covers the prior.

Importance sampling fits a mixture to the posterior. The chains then take turns at two Metropolis–Hastings
moves: draws from that mixture, which need no state, so that many steps are evaluated in one batch, and which
cross between modes; and differential evolution from past draws (ter Braak and Vrugt, 2008), which needs no
good mixture. Both are adapted ever more rarely (Chimisov, Łatuszyński and Roberts, 2018). The mixture learns
from rejected proposals too, since their densities are paid for.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._diagnostics import effective_sample_size
from dynagp._support._control import Callback
from dynagp.inverse.calibration._mixing import Mixing
from dynagp.inverse.calibration._mixture import Mixture

LogDensity: TypeAlias = Callable[[Array], Array]
# Points (n, d), and weights that add up to the number of independent draws that they are worth.
Weighted: TypeAlias = tuple[Array, Array]

# One step of all chains fills one batch of the core.
_CHAINS = 32
# Steps before the first check: about the fewest from which R-hat means anything.
_FIRST_WINDOW = 48
# Limits on the time spent on the proposal: rounds of importance sampling, parts of the mixture, and draws
# that it is fitted to.
_MOST_ROUNDS = 24
_MOST_PARTS = 16
_MOST_FITTED = 3000


def sample(
    log_density: LogDensity,
    guess: Mixture,
    n_effective: int,
    max_steps: int,
    rng: np.random.Generator,
    report: Callback | None,
    shown: Callable[[Array], Array] = np.asarray,
) -> Array:
    """Draws (chains, n, d): the last two thirds of chains that ran until they agreed and were long enough.

    That is judged on what is `shown` of them.
    """
    points, values, weights, mixture = _explore(log_density, guess, rng, report, n_effective)
    start = rng.choice(len(points), _CHAINS, p=weights)
    chains = _Chains(log_density, points[start], values[start], rng)
    archive = points[rng.choice(len(points), 500, p=weights)]
    # A defensive mixture: every proposal keeps a share of the guess and the prior, so no region is shut out.
    defensive = guess.blend(Mixture.standard(points.shape[1]), 0.1)
    history, window = np.empty((_CHAINS, 0, points.shape[1])), _FIRST_WINDOW
    while True:
        proposal = mixture.blend(defensive, 0.1)
        draws = chains.run(min(window, max_steps - history.shape[1]), proposal, archive)
        history = np.concatenate([history, draws], axis=1)
        kept = history[:, history.shape[1] // 3 :]
        mixing = Mixing(shown(kept))
        if report is not None:
            report(min(int(mixing.sizes.min()), n_effective), n_effective)
        if history.shape[1] >= max_steps or mixing.is_enough(n_effective):
            return kept
        archive = kept.reshape(-1, kept.shape[2])
        archive = archive[rng.choice(len(archive), min(len(archive), _MOST_FITTED), replace=False)]
        worth = min(1.5 * float(np.median(effective_sample_size(kept))), len(archive))
        drawn = archive, np.full(len(archive), worth / len(archive))
        mixture = _pruned(_fitted([drawn, *chains.proposed], rng).blend(mixture, 0.2))
        # Near the goal the windows are shorter, so that the chains do not run far past it.
        window = max(_FIRST_WINDOW, history.shape[1] // (3 if 2 * mixing.sizes.min() < n_effective else 8))


def rough_draws(log_density: LogDensity, guess: Mixture, n: int, rng: np.random.Generator) -> Array:
    """`n` plausible points, from one round of importance sampling with flattened weights."""
    points = guess.sample(12 * n, rng)
    values = log_density(points)
    # Flattening must not let in what the data rule out.
    is_plausible = values >= values.max() - 10 - 2 * points.shape[1]
    points, values = points[is_plausible], values[is_plausible]
    weights = _tempered(values - guess.log_density(points), min(n, len(points) / 2))[0]
    return np.asarray(points[rng.choice(len(points), n, p=weights)])


def weighted_draws(log_density: LogDensity, guess: Mixture, n: int, rng: np.random.Generator) -> Array:
    """`n` points by importance sampling alone, with repeats. They mark a region, but give no figures."""
    points, _, weights, _ = _explore(log_density, guess, rng, None, 0)
    return np.asarray(points[rng.choice(len(points), n, p=weights)])


def thinned(draws: Array, n: int) -> Array:
    """`n` of the draws, evenly spaced."""
    return np.asarray(draws[np.linspace(0, len(draws) - 1, n).astype(np.int64)])


def _fitted(samples: list[Weighted], rng: np.random.Generator) -> Mixture:
    """To all the samples. Light points are thinned out, and those that stay take over their weight."""
    points, weights = map(np.concatenate, zip(*samples, strict=True))
    least = weights.sum() / _MOST_FITTED
    kept = weights > least * rng.random(len(weights))
    return Mixture.fit(points[kept], weights[kept].clip(least), 2 * weights.sum(), _MOST_PARTS, rng)


def _pruned(mixture: Mixture) -> Mixture:
    kept = np.argsort(-mixture.shares)[: 2 * _MOST_PARTS]
    return Mixture(mixture.shares[kept], mixture.centres[kept], mixture.scales[kept])


def _explore(
    log_density: LogDensity, guess: Mixture, rng: np.random.Generator, report: Callback | None, goal: int
) -> tuple[Array, Array, Array, Mixture]:
    """Adaptive multiple importance sampling (Cornuet et al., 2012): points, log densities, weights, mixture.

    While a few points hold all the weight, the weights are flattened by a power, so the mixture moves in
    steps.
    """
    d = guess.centres.shape[1]
    batch = 32 * (6 + d)
    proposals, mixture = list[Mixture](), guess.blend(Mixture.standard(d), 0.1)
    points, values, proposed = np.empty((0, d)), np.empty(0), np.empty(0)
    for turn in range(_MOST_ROUNDS):
        # The guess gets two turns: what it does not find now, the fitted mixtures may never look at.
        new = mixture.sample(batch, rng)
        proposed = np.logaddexp(proposed, mixture.log_density(points))
        proposals.append(mixture)
        proposed = np.append(proposed, np.logaddexp.reduce([each.log_density(new) for each in proposals]))
        points, values = np.vstack([points, new]), np.append(values, log_density(new))
        if turn == 0:
            continue
        weights, size, settled = _tempered(values - proposed, batch / 3)
        heavy = np.argsort(-weights)[: 3 * batch]
        mixture = Mixture.fit(points[heavy], weights[heavy], 2 * size, _MOST_PARTS, rng)
        if report is not None:
            report(0, goal)
        if settled:
            break
    return points, values, weights, mixture


def _tempered(log_weights: Array, least: float) -> tuple[Array, float, bool]:
    """Weights raised to about the largest power up to 1 that leaves `least` effective points.

    Also their effective number, and whether that power is 1.
    """
    log_weights = log_weights - log_weights.max()
    for power in 0.8 ** np.arange(200):
        weights = np.exp(power * log_weights)
        weights /= weights.sum()
        if (size := 1 / (weights @ weights)) >= least:
            break
    return weights, float(size), bool(power == 1)


class _Chains:
    def __init__(
        self, log_density: LogDensity, points: Array, values: Array, rng: np.random.Generator
    ) -> None:
        self._log_density, self._points, self._values, self._rng = log_density, points, values, rng
        self._acceptance = 0.5
        self.proposed: list[Weighted] = []  # an importance sample from each `run`

    def run(self, steps: int, mixture: Mixture, archive: Array) -> Array:
        """The next `steps` draws of every chain. The better the mixture has done, the more turns it gets."""
        jumps = 4 if self._acceptance > 0.1 else 1
        draws, accepted, tried = list[Array](), list[float](), list[tuple[Array, Array]]()
        while len(draws) < steps:
            accepted.append(self._jump(jumps, mixture, draws, tried))
            self._evolve(archive)
            draws.append(self._points)
        self._acceptance = float(np.mean(accepted))
        if self._acceptance:
            points, logs = map(np.concatenate, zip(*tried, strict=True))
            weights = np.exp(logs - logs.max())
            # Truncated as by Ionides (2008), so that no one point takes all.
            weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
            self.proposed.append((points, weights * weights.sum() / (weights @ weights)))
        return np.stack(draws[:steps], axis=1)

    def _jump(
        self, steps: int, mixture: Mixture, draws: list[Array], tried: list[tuple[Array, Array]]
    ) -> float:
        """Independence steps, which are appended to `draws`. Returns the share that was accepted.

        `tried` gains the proposals and their log importance weights.
        """
        chains, d = self._points.shape
        proposals = mixture.sample(steps * chains, self._rng)
        values = self._log_density(proposals).reshape(steps, chains)
        densities = mixture.log_density(np.vstack([self._points, proposals])).reshape(-1, chains)
        current, taken = densities[0], 0
        tried.append((proposals, (values - densities[1:]).ravel()))
        for points, value, density in zip(
            proposals.reshape(steps, chains, d), values, densities[1:], strict=True
        ):
            moved = self._accept(points, value, current - density)
            current, taken = np.where(moved, density, current), taken + moved.sum()
            draws.append(self._points)
        return float(taken / (steps * chains))

    def _evolve(self, archive: Array) -> None:
        """One step of differential evolution, along the difference of two past draws."""
        (chains, d), rng = self._points.shape, self._rng
        first, second = archive[rng.integers(len(archive), size=(2, chains))]
        # 2.38/√(2d) is the usual scale for a normal target. Shorter steps follow thin, curved ridges; a whole
        # difference carries a chain to another mode.
        reach = 2.38 / np.sqrt(2 * d) * 10 ** rng.uniform(-0.8, 0.1, (chains, 1))
        reach[rng.random(chains) < 0.1] = 1
        points = self._points + reach * (first - second)
        self._accept(points, self._log_density(points), np.zeros(chains))

    def _accept(self, points: Array, values: Array, correction: Array) -> np.ndarray:
        moved = values - self._values + correction > -self._rng.exponential(size=len(values))
        self._points = np.where(moved[:, None], points, self._points)
        self._values = np.where(moved, values, self._values)
        return moved
