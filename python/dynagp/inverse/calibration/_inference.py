"""From a posterior to its draws: find the noise, find the modes, sample, and check that none was lost."""

from __future__ import annotations

import numpy as np

from dynagp._data._arrays import Array
from dynagp._support._control import Callback
from dynagp.inverse.calibration import _diagnosis, _modes, _sampler
from dynagp.inverse.calibration._made_up import measured_floor
from dynagp.inverse.calibration._mixture import Mixture
from dynagp.inverse.calibration._modes import Fits, Search
from dynagp.inverse.calibration._posterior import Posterior
from dynagp.inverse.calibration._straightened import Straightened

# If new modes still turn up after so many fresh starts, the result warns.
_MOST_ATTEMPTS = 3
# The emulator's covariance is the mean of that at so many inputs. It is pooled again while the errors shrink
# by more than this factor.
_POOLED, _MOST_POOLINGS, _SETTLED = 32, 8, 1.3
# The draws that show the shape of a constrained prior.
_FROM_PRIOR = 500


def infer(
    posterior: Posterior,
    n_effective: int,
    max_steps: int,
    rng: np.random.Generator,
    report: Callback | None = None,
    known: Array | None = None,
    pools: bool = True,
) -> tuple[Array, list[str]]:
    """Scores (chains, draws, size), and a warning if modes may be missing.

    `known` holds inputs (m, p) that are known to match well. `pools` says whether the emulator's
    covariance is pooled, as `EmulatorError` explains.

    Chains that share a proposal can agree and all miss a mode. So a search that knows nothing of them
    follows, and they start again if it finds one.
    """
    unknowns = np.zeros(posterior.size - posterior.n_free)
    if posterior.space._periodic:
        # Scores have two ends. Those of a periodic input are put where the posterior is not.
        rough = Search(posterior, unknowns, rng).fits(
            known=None if known is None else posterior.scores(known)
        )
        posterior.origins = _modes.origins_apart(posterior, rough)
    known = None if known is None else posterior.scores(known)
    if pools:
        _pool(posterior, Search(posterior, unknowns, rng).around(known, _POOLED))
    search = Search(posterior, unknowns, rng)
    search, fits = _settle_noise(posterior, search, search.fits(known=known), rng)
    if pools:
        search, fits = _pool_until_settled(posterior, search, fits, rng)
    n_modes = _modes.count_modes(posterior, fits)
    if _modes.starts_for(n_modes) > _modes.STARTS:
        fits += search.fits(_modes.starts_for(n_modes))
        n_modes = _modes.count_modes(posterior, fits)
    for _ in range(_MOST_ATTEMPTS):
        straight = Straightened(posterior)
        guess = straight.mixture(_guess(posterior, fits, rng))
        points = _sampler.sample(
            straight.log_density, guess, n_effective, max_steps, rng, report, straight.shown
        )
        scores = straight.scores(points)
        if not posterior.space._feasible(posterior.inputs(scores.reshape(-1, scores.shape[2]))).all():
            raise RuntimeError(
                "the chains could not stay in the little room that the constraints leave; loosen them, or "
                "write one that is nearly an equation with =="
            )
        fresh = search.fits(_modes.starts_for(n_modes) // 2)
        lost = _modes.unvisited(posterior, fresh, scores.reshape(-1, scores.shape[2]))
        if not len(lost):
            return scores, []
        fits += fresh
    return scores, [
        "the posterior has modes that the chains did not visit: an independent search found inputs that fit "
        "as well as the draws, and far from them; narrow the bounds to one mode at a time"
    ]


def _guess(posterior: Posterior, fits: Fits, rng: np.random.Generator) -> Mixture:
    """A first proposal. Where the data say little, it must still find the room that constraints leave."""
    if not posterior.space.constraints:
        return fits.mixture()
    z = rng.standard_normal((_FROM_PRIOR, posterior.size)) + fits.scores[0]
    z[:, : posterior.n_free] = posterior.from_prior(_FROM_PRIOR, rng)
    return fits.mixture().blend(Mixture.fit(z, np.ones(len(z)), len(z), 4, rng), 0.2)


def _pool(posterior: Posterior, z: Array) -> None:
    """Give each likelihood the emulator's covariance, averaged over the scores z (m, size)."""
    x, likelihoods = posterior.inputs(z), []
    for factor in posterior.factors:
        inputs, unknowns = factor.arguments(x, z)
        likelihoods.append(factor.likelihood.pooled_at(inputs, unknowns[:1], posterior.slopes(factor, z)))
    posterior.adopt(likelihoods)


def _pool_until_settled(
    posterior: Posterior, search: Search, fits: Fits, rng: np.random.Generator
) -> tuple[Search, Fits]:
    """Pool the emulator's covariance over what the data leave plausible, until that stops shrinking it."""
    d, floors = posterior.n_free, [measured_floor(posterior, f, fits.scores[:1]) for f in posterior.factors]
    posterior.adopt(
        [f.likelihood.with_floor(floor) for f, floor in zip(posterior.factors, floors, strict=True)]
    )
    for _ in range(_MOST_POOLINGS):
        z = _sampler.rough_draws(posterior.log_density, _guess(posterior, fits, rng), _POOLED, rng)
        z[:, d:] = fits.scores[0, d:]
        _pool(posterior, z)
        earlier, search = search, Search(posterior, fits.scores[0, d:], rng)
        if np.mean(earlier.sd / search.sd) < _SETTLED:
            return search, search.reweighted(fits)
        fits = search.fits(known=np.vstack([fits.scores, z])[:, :d])
    return search, fits


def _settle_noise(
    posterior: Posterior, search: Search, fits: Fits, rng: np.random.Generator
) -> tuple[Search, Fits]:
    """Give each likelihood the kinds of noise that its residuals show. Returns a search under them."""
    d = posterior.n_free
    # Outliers and a wrong weighting pull the first fit away, so what it shows is judged once more.
    for attempt in range(2):
        best, chosen = search.polished(fits), []
        for factor in posterior.factors:
            x = factor.arguments(posterior.inputs(best, relaxed=True), best)[0]
            _, misfit = next(factor.likelihood.misfits(x))
            outliers = _diagnosis.find_outliers(factor.likelihood, misfit)
            slopes = posterior.slopes(factor, best)[0]
            chosen.append(_diagnosis.choose_noise(factor.likelihood, outliers, misfit, slopes, best[0, :d]))
        posterior.adopt([likelihood for likelihood, _ in chosen])
        unknowns = np.concatenate([scores for _, scores in chosen])
        search = Search(posterior, unknowns, rng)
        if attempt or not any({"outliers", "relative"} & {*each.noise.kinds} for each, _ in chosen):
            break
        fits = search.fits(known=fits.scores[:, :d])
    return search, search.reweighted(fits)
