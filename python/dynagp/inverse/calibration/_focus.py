"""From draws of a posterior to the next runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from dynagp._data._arrays import Array
from dynagp._data._surrogate import Completed
from dynagp.inverse import _cube, _earlier, _runs
from dynagp.inverse._optimize import Allowed
from dynagp.inverse._simulated import RunsSoFar, SimulatedProblem
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.models._emulator import Emulator

# New runs surround the posterior, at this many times its width.
_WIDENING = 1.5
# The draws of the posterior that each new run is picked among.
_CANDIDATES_PER_RUN = 30
# The name by which pickles of release 0.2.0 hold a part of their study.
Focus = _earlier.Attributes


def left_open(runs: RunsSoFar, count: int) -> Allowed | None:
    """Which unknown inputs (m, p) the other runs leave open, for a model that saw only the best `count`."""
    if len(runs.best_first) <= count:
        return None
    problem = runs.problem
    places = _cube.places(problem.whole, runs.x[runs.best_first])
    is_open = partial(_is_open, places[:count], places[count:])
    return lambda x: np.all(
        [is_open(_cube.places(problem.whole, each(x))) for each in problem.settings], axis=0
    )


def _is_open(best: Array, others: Array, unit: Array) -> NDArray[np.bool_]:
    """Ruled out are places that lie well outside the cloud of the best runs, and nearest to a poor one."""
    whitener = _whitener(best - best.mean(axis=0))
    reach, radius = (np.linalg.norm((u - best.mean(axis=0)) @ whitener, axis=1) for u in (unit, best))
    is_nearer = cdist(unit, best).min(axis=1) < cdist(unit, others).min(axis=1)
    return np.asarray((reach < _WIDENING * radius.max()) | is_nearer)


def _whitener(offsets: Array) -> Array:
    """W (d, d), such that ``offsets @ W`` has about the identity as its covariance."""
    spread, d = offsets.T @ offsets / len(offsets), offsets.shape[1]
    return np.asarray(
        np.linalg.inv(np.linalg.cholesky(spread + (1e-9 * spread.trace() + 1e-24) * np.eye(d))).T
    )


def next_runs(
    posterior: Posterior,
    scores: Array,
    problem: SimulatedProblem,
    taken: Array,
    n: int,
    is_safe: Callable[[Array], NDArray[np.bool_]],
    rng: np.random.Generator,
    widening: float = 1.0,
) -> Array:
    """`n` runs (n, q) around the draws `scores`, apart from each other and from those `taken`.

    Given a `widening`, each draw steps away from the mean of those that share its mode.
    """
    draws = scores[rng.choice(len(scores), min(max(600, _CANDIDATES_PER_RUN * n), 3000)), : posterior.n_free]
    parts = Mixture.fit(draws, np.ones(len(draws)), len(draws) / 20, 3, rng)
    centres = parts.centres[parts.nearest(draws)]
    # Levels have no order, so the one next door is no likelier than any other.
    widened = np.where(_cube.is_category(posterior.space), draws, centres + widening * (draws - centres))
    widened = np.where(posterior.space._feasible(posterior.inputs(widened))[:, None], widened, draws)
    # Distances count in the posterior's own widths.
    whitener, turns = _whitener(draws - centres), np.array(problem.turns(taken, n))
    chosen = np.empty((n, len(problem.whole)))
    for turn in np.unique(turns):
        x = problem.settings[turn](posterior.inputs(widened))
        kept, own = is_safe(x), problem.unknowns(taken[problem.owners(taken) == turn])
        rows = _runs.farthest(
            widened[kept] @ whitener, posterior.scores(own) @ whitener, (turns == turn).sum(), rng
        )
        chosen[turns == turn] = x[kept][rows]
    return chosen


def runs_around(
    posterior: Posterior, scores: Array, model: Emulator, n: int, rng: np.random.Generator
) -> Any:
    """`next_runs` after those that `model` was fitted to, as its simulator takes them."""
    whole = model.inputs_

    def is_safe(x: Array) -> NDArray[np.bool_]:
        return _runs.safer(Completed(model).failure_probability(x))

    problem = SimulatedProblem(posterior.space, posterior.problem.parts, whole)
    return whole._handed(next_runs(posterior, scores, problem, model.design_, n, is_safe, rng, _WIDENING))
