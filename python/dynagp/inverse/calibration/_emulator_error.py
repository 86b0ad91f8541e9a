"""The emulator's own error, as a part of the likelihood's covariance."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from dynagp._data._arrays import Array
from dynagp.inverse._distance import variance_ratio
from dynagp.pickles import stored

# Each evaluation costs the square of this rank.
_MOST_PATTERNS = 48
# A pattern with this share of the variance that it stands against changes nothing.
_NEGLIGIBLE = 1e-3


@stored
@dataclass(frozen=True)
class EmulatorError:
    """The model's covariance, times an unknown factor that makes the error Student-t.

    Taken input by input, that covariance is evidence too: the posterior moves to where it happens to suit the
    residuals, though a few held-out runs cannot tell it that well. So it is usually `pooled`: averaged over
    the inputs in question. The error also tends to look like a change of the inputs, which a fit absorbs. So
    small residuals do not show that it is small, and the factor on a pooled covariance has a `floor`.
    """

    df: float
    loadings: Array | None = None  # (r, n), if pooled
    diagonal: Array | None = None  # (n,), if pooled
    # Both are measured for each problem. These values are those of results that release 0.2.0 stored.
    floor: float = 5.0
    reach: float = 20.0  # pooling does not speak for an input whose variance is this many times as large

    @property
    def names(self) -> list[str]:
        return ["emulator_error_factor"] * bool(np.isfinite(self.df))

    @property
    def variance(self) -> Array | None:
        """Of each observed value, if pooled."""
        return None if self.loadings is None else (self.loadings**2).sum(axis=0) + self.diagonal

    def unknowns(self, z: Array) -> list[Array]:
        return [np.sqrt(variance_ratio(self.df, z) + self.floor * (self.loadings is not None))]

    def excess(self, variance: Array, spreads: Array) -> Array:
        """What to add to the pooled variance at inputs where the model's own, (m, n), is far above it.

        Far from its runs an emulator returns their mean, which may well match the data. That is no match.
        """
        assert self.variance is not None
        here, usual = variance @ spreads**-2, self.variance @ spreads**-2
        return np.asarray(variance * (1 - self.reach * usual / here.clip(1e-300)).clip(0)[:, None])

    def factor(self, z: Array) -> Array:
        """On the standard deviations, (m, 1), at the scores z."""
        return self.unknowns(z if self.names else np.zeros((len(z), 1)))[0]

    def pooled(self, batches: Iterable[tuple[Array, Array]], count: int, against: Array) -> EmulatorError:
        """With the mean of `count` covariances, given as batches of loadings (m, r, n) and diagonals (m, n).

        The patterns that matter least beside the variances `against` (n,) go into the diagonal.
        """
        scale, patterns, diagonal = np.sqrt(against), np.empty((0, len(against))), np.zeros(len(against))
        for loadings, diagonals in batches:
            diagonal += diagonals.sum(axis=0) / count
            for some in np.array_split(loadings, -(-len(loadings) // 4)):
                rows = np.vstack([patterns, some.reshape(-1, len(scale)) / (scale * np.sqrt(count))])
                sizes, rotation = np.linalg.eigh(rows @ rows.T)
                rows = rotation.T[::-1] @ rows
                rank = min(_MOST_PATTERNS, np.count_nonzero(sizes > _NEGLIGIBLE / count))
                patterns, diagonal = rows[:rank], diagonal + against * (rows[rank:] ** 2).sum(axis=0)
        return replace(self, loadings=patterns * scale, diagonal=diagonal)


def typical(variance: Array, spreads: Array, df: float) -> tuple[NDArray[np.bool_], float]:
    """Which of m inputs to pool, by their `variance` (m, n), and the `reach` of their mean.

    One input far from the runs would else widen the posterior until it held more such inputs. Far is beyond
    Tukey's fence on the logarithms, and beyond that by more than the errors at one variance differ.
    """
    sizes = (variance @ spreads**-2).clip(1e-300)
    lower, upper = np.quantile(np.log(sizes), [0.25, 0.75])
    fence = np.exp(min(upper + 1.5 * (upper - lower), np.log(sizes.max())) + 1e-9)
    small, large = variance_ratio(df, ndtri(np.array([0.1, 0.9])))
    kept = sizes <= fence
    return kept, float(fence / sizes[kept].mean() * large / small)


def loadings_along_slopes(slopes: Array, variance: Array, against: Array) -> Array:
    """Loadings (m, d, n) of errors that look like a change of the inputs, at m inputs.

    Held-out errors from all over the design have many shapes, and leave little variance to any one. But the
    error at one input is a difference of nearby runs, so it lies mostly along the `slopes` (m, d, n) there.
    Along a unit vector u, errors of the `variance` (m, n) reach an sd of ``Σ|uⱼ|·sdⱼ`` at most, which is
    shared among the d directions. An input that moves only well-emulated outputs gains nothing.
    """
    scale = np.sqrt(against)
    _, sizes, directions = np.linalg.svd(slopes / scale, full_matrices=False)
    reach = np.einsum("mdn,mn->md", abs(directions), np.sqrt(variance) / scale)
    reach *= sizes > 1e-8 * sizes[:, :1]
    return np.asarray(directions * scale * reach[..., None] / np.sqrt(sizes.shape[1]))
