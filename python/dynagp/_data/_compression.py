"""The map between outputs that were too large to keep and the scores that the core is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dynagp._data._arrays import CHUNK, Array
from dynagp._support._control import COVARIANCE, MEAN, Control
from dynagp._support._threads import ordered_map, serial_blas
from dynagp.exceptions import warn

if TYPE_CHECKING:
    from dynagp._core import _Model

# Values of the basis that are multiplied at a time, so that they stay in the cache for every row.
_CACHED = 1 << 16


@dataclass(frozen=True)
class CompressionReport:
    """What the compression of Y kept."""

    rank: int
    relative_rmse: float  # what it leaves of the training runs


@dataclass(frozen=True, eq=False)
class Compression:
    """``y ≈ centre + scale · (scores @ directions)``, with what that leaves as independent variance."""

    centre: Array  # (L,)
    scale: Array  # (L,): one value for each channel
    directions: Array  # (r, L), orthonormal rows
    residual: Array  # (L,): the mean square that the r components leave, in units of scale²
    variance: float  # the sum over the outputs of the runs' variance, in those units

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays that a worker takes off the wire may be misaligned, and every product would copy them.
        vars(self).update(state, directions=np.require(state["directions"], requirements=["C", "A"]))

    @property
    def rank(self) -> int:
        return len(self.directions)

    @property
    def error(self) -> float:
        """The root mean square of what is left, relative to that of the centred runs."""
        return float(np.sqrt(self.residual.sum() / self.variance)) if self.variance else 0.0

    def total_error(self, error_of_scores: float) -> float:
        """A relative error of the scores as one of the outputs: what was cut is orthogonal to it."""
        return float(np.sqrt(error_of_scores**2 * max(0.0, 1 - self.error**2) + self.error**2))

    def project(self, y: Array) -> tuple[Array, Array]:
        """The (n, r) scores of the runs `y`, and for each output the sum of squares that they leave."""
        left = y - self.centre
        left /= self.scale
        with serial_blas():
            scores = left @ self.directions.T
            left -= scores @ self.directions
        return scores, np.einsum("il,il->l", left, left)

    def with_runs(self, y: Array, seen: int) -> tuple[Compression, Array]:
        """The scores of runs that follow `seen` others, with their residual counted. The basis stays."""
        scores, squares = self.project(y)
        grown = replace(self, residual=(seen * self.residual + squares) / (seen + len(y)))
        if squares.sum() / len(y) > max(100 * self.residual.sum(), 1e-4 * self.variance):
            warn(
                "the new runs have features that the compressed basis lacks, which only widen the intervals; "
                "fit again on all the runs to learn them"
            )
        return grown, scores

    def expand(self, changes: Array) -> Array:
        """Changes of the scores, (..., r), as changes of the outputs, (..., L): gradients, for one."""
        rows = changes.reshape(-1, self.rank)
        with serial_blas():
            expanded = _row_products(rows, self.directions)
        expanded *= self.scale
        return expanded.reshape(*changes.shape[:-1], len(self.scale))

    def predict(self, core: _Model, x: Array, detail: int, control: Control) -> list[Array]:
        """What `core.predict` returns, for the outputs and not for the scores."""
        (threads, report), length = control, len(self.centre)
        if detail == COVARIANCE:
            mean, _, loadings, diagonal = core.predict(x, COVARIANCE, control)
            return self._with_factors(mean, stacked(loadings, diagonal), diagonal)
        mean, var = np.empty((len(x), length)), np.empty((len(x) if detail else 0, length))

        def fill(rows: slice) -> int:
            scores, _, loadings, diagonal = core.predict(
                x[rows], COVARIANCE if detail else MEAN, (threads, None)
            )
            factors = stacked(loadings, diagonal)

            def fill_part(part: slice) -> None:
                mean[rows][part] = self.expand(scores[part]) + self.centre
                if detail:
                    var[rows][part] = self._variance(factors[part], diagonal[part])

            size = max(1, min(CHUNK // length, -(-len(scores) // threads)))
            parts = [slice(start, start + size) for start in range(0, len(scores), size)]
            list(ordered_map(fill_part, parts, min(threads, len(parts))))
            return len(scores)

        # The factors of the scores, up to r² values for each target, are held for one batch at a time.
        batch = max(32 * threads, min(4 * CHUNK // self.rank**2, 8 * CHUNK // length))
        for start in range(0, len(x), batch):
            done = start + fill(slice(start, start + batch))
            if report:
                report(done, len(x))
        return [mean, var, np.empty((0, length)), np.empty((0, length))]

    def _with_factors(self, scores: Array, loadings: Array, diagonal: Array) -> list[Array]:
        """The scores' own variances are shared by the outputs, so they become r more rows of loadings."""
        own = np.sqrt(diagonal)[:, :, None] * (self.directions * self.scale)
        factors = np.concatenate([own, self.expand(loadings)], axis=1).reshape(-1, len(self.centre))
        left = np.tile(self.residual * self.scale**2, (len(scores), 1))
        return [self.expand(scores) + self.centre, self._variance(loadings, diagonal), factors, left]

    def _variance(self, loadings: Array, diagonal: Array) -> Array:
        """``diag(Bᵀ(AᵀA + diag(d))B) + residual`` for each target's loadings A (k, r) and diagonal d (r,)."""
        # Rows of zeros pad A to the largest rank of the batch; without them no shape depends on the batch.
        unpadded = [rows[rows.any(axis=1)] for rows in loadings]
        total = np.empty((len(diagonal), len(self.centre)))
        with serial_blas():
            for columns, block in _blocks(self.directions):
                total[:, columns] = (diagonal[:, None] @ block**2)[:, 0]
                for target, rows in zip(total, unpadded, strict=True):
                    spread = rows @ block
                    target[columns] += np.einsum("kl,kl->l", spread, spread)
        total += self.residual
        total *= self.scale**2
        return total


def stacked(loadings: Array, diagonal: Array) -> Array:
    """The core's (M·r, L) loadings as (M, r, L)."""
    return loadings.reshape(len(diagonal), len(loadings) // max(1, len(diagonal)), diagonal.shape[1])


def _blocks(matrix: Array) -> list[tuple[slice, Array]]:
    width = max(64, _CACHED // len(matrix))
    spans = (slice(start, start + width) for start in range(0, matrix.shape[1], width))
    return [(span, matrix[:, span]) for span in spans]


def _row_products(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, a row at a time: BLAS rounds products of different shapes differently."""
    product, rows = np.empty((len(rows), matrix.shape[1])), np.ascontiguousarray(rows)
    for columns, block in _blocks(matrix):
        product[:, columns] = (rows[:, None] @ block)[:, 0]
    return product
