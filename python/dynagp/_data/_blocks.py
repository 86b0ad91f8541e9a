"""Gaps in outputs that are to be compressed.

The outputs are cut into blocks that runs tend to have or to lack as a whole, such as the stretches between
the times at which runs stop. Each block gets directions of its own. A run that lacks a block lacks its
scores, and the emulator treats those as it does any gap. Scattered gaps within a block are filled from the
rest of their own run, by a low-rank fit to a sample of the block, wherever that settles them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dynagp._data import _rows
from dynagp._data._arrays import Array, Indices

Flags: TypeAlias = NDArray[np.bool_]
# For each run, one bit for each output that it lacks.
Bits: TypeAlias = NDArray[np.uint8]

# A run that lacks this share of some outputs lacks them as a whole, scattered values aside.
_NEARLY_ALL = 0.9
# The ranks that are tried for a fill, the sweeps at each, and the share of the values that judges them.
_RANKS, _SWEEPS, _HELD_OUT = (1, 2, 4, 6, 9, 13, 18, 24, 32), 4, 0.05
# So many runs keep a block, however unsure their fills.
_FEWEST = 5
# The outputs on either side of a narrow block that help to fill it.
_BESIDE = 12


def beside(columns: Indices, width: int) -> Indices:
    """Some outputs next to these. A narrow block has too few of its own to settle its gaps."""
    near = np.arange(-_BESIDE, _BESIDE + 1) + columns[[0, -1], None]
    return np.setdiff1d(near.clip(0, width - 1), columns) if len(columns) < 4 * _BESIDE else columns[:0]


def lacking(bits: Bits, columns: Indices) -> Flags:
    """(n, columns): which of these outputs each run lacks."""
    return np.asarray(bits[:, columns >> 3] & (128 >> (columns & 7)).astype(np.uint8) != 0)


def pieces(count: int, size_of_each: int) -> list[slice]:
    """Slices of `count` items, each of which fits a tile."""
    step = max(1, _rows.TILE // max(1, size_of_each))
    return [slice(start, start + step) for start in range(0, count, step)]


def find_blocks(bits: Bits, width: int, most: int) -> list[Indices]:
    """At most `most` sets of outputs, in the order of their last ones."""
    patterns = bits[bits.any(axis=1)]
    # Sorted by their number of gaps, evenly spaced runs stop at evenly spaced times.
    order = np.argsort(np.count_nonzero(patterns, axis=1), kind="stable")
    count = min(len(order), int(np.clip(_rows.TILE // width, 32, 256)))
    gaps = lacking(patterns[order[np.linspace(0, len(order) - 1, count).astype(np.int64)]], np.arange(width))
    labels = np.unique(np.packbits(gaps, axis=0), axis=1, return_inverse=True)[1].ravel()
    if labels.max() < most:
        blocks = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    else:
        parts = [_halved(gaps, np.arange(width))]
        while len(parts) < most and (best := max(parts, key=lambda part: part[0]))[0]:
            parts = [part for part in parts if part is not best]
            parts += [_halved(gaps, best[1][side]) for side in (best[2], ~best[2])]
        blocks = [part[1] for part in parts]
    return sorted(blocks, key=lambda block: block[-1])


def _halved(gaps: Flags, columns: Indices) -> tuple[int, Indices, Flags]:
    """The gaps that a cut along their leading pattern makes whole; the `columns`; and the side of each."""
    own = gaps[:, columns]
    own = own[own.mean(axis=1) < _NEARLY_ALL]
    centred = own - own.mean(axis=1, keepdims=True)
    if not centred.any():
        return 0, columns, np.zeros(len(columns), bool)
    side = np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred > 0
    halves = [own[:, half] for half in (side, ~side)]
    return sum(int(half[half.mean(axis=1) >= _NEARLY_ALL].sum()) for half in halves), columns, side


class Factors(NamedTuple):
    """A low-rank fit to a block."""

    scores: Array  # (N, k), and zero for a run that lacks the block
    ridge: Array  # (k,): for the regression of an output on them
    has: Flags  # (N,)


def factorise(sample: Array, own: int, wanted: float, rng: np.random.Generator) -> Factors:
    """For centred and scaled outputs (N, m) with NaN at the gaps. Values that are held out choose the rank.

    The first `own` outputs are of the block, and the others lie beside it. A run has the block if its fills
    there are as sure as the fit is. That need not get far below the `wanted` relative error.
    """
    known, values = np.isfinite(sample), np.nan_to_num(sample)
    size = float((values**2).sum() / max(1, known.sum())) or 1.0
    # A run with next to nothing of the block neither has it nor judges the fit.
    is_seen = known[:, :own].mean(axis=1) > 1 - _NEARLY_ALL
    held = known & is_seen[:, None] & (rng.random(known.shape) < max(_HELD_OUT, 16 / known.size))
    filled, noise, best = np.zeros_like(values), size, (np.inf, 1, np.zeros_like(values), size)
    for rank in (rank for rank in _RANKS if held.any() and rank < min(known.any(1).sum(), known.shape[1])):
        for _ in range(_SWEEPS):
            scores, loadings, _ = _sweep(values, known & ~held, filled, rank, noise)
            filled = scores @ loadings.T
            errors = abs(filled - values)[held]
            noise = max(2 * float(np.median(errors)) ** 2, 1e-14 * size)
        best = min(best, (float(np.quantile(errors, 0.75)), rank, filled, noise), key=lambda trial: trial[0])
        if rank > 2 * best[1] + 2 or best[0] ** 2 < 0.01 * wanted**2 * size:
            break
    _, rank, filled, noise = best
    scores, loadings, ridge = _sweep(values, known, filled, rank, noise)
    # The variance of a run's fills, as a mean over the block.
    doubts, whole = np.empty(len(values)), loadings[:own].T @ loadings[:own]
    for part in pieces(len(values), rank**2):
        precision = _grams(loadings, known[part].T) + noise * np.eye(rank)
        unseen = np.linalg.solve(precision, whole - _grams(loadings[:own], known[part, :own].T))
        doubts[part] = noise * np.trace(unseen, axis1=1, axis2=2) / own
    doubts[~is_seen] = np.inf
    surest = np.sort(doubts)[:_FEWEST][-1]
    has = known[:, :own].any(axis=1) & (doubts <= max(noise, surest))
    return Factors(scores * has[:, None], ridge, has)


def _sweep(values: Array, known: Flags, filled: Array, rank: int, noise: float) -> tuple[Array, Array, Array]:
    """Alternating least squares from the `filled` runs' components: scores, loadings and their ridge."""
    left, singular, _ = np.linalg.svd(np.where(known, values, filled), full_matrices=False)
    scores, seen = left[:, :rank] * len(values) ** 0.5, values * known
    ridge = noise * values.size / np.maximum(singular[:rank] ** 2, noise)
    loadings = regress(scores, seen.T @ scores, lambda part: known[:, part], ridge)
    return (
        regress(loadings, seen @ loadings, lambda part: known[part].T, np.full(rank, noise)),
        loadings,
        ridge,
    )


def regress(basis: Array, sums: Array, known: Callable[[slice], Flags], ridge: Array) -> Array:
    """The coefficients (m, k) of m columns on `basis` (n, k), each from the rows at which it is `known`.

    `sums` (m, k) are their products with the basis over those rows.
    """
    found = np.empty_like(sums)
    for part in pieces(len(sums), len(basis) + len(ridge) ** 2):
        found[part] = np.linalg.solve(_grams(basis, known(part)) + np.diag(ridge), sums[part, :, None])[
            ..., 0
        ]
    return found


def _grams(basis: Array, known: Flags) -> Array:
    """(m, k, k): for each column of `known` (n, m), the Gram matrix of its rows of `basis`."""
    rank = basis.shape[1]
    grams = np.zeros((known.shape[1], rank**2))
    for part in pieces(len(basis), rank**2):
        grams += known[part].T @ (basis[part, :, None] * basis[part, None]).reshape(-1, rank**2)
    return grams.reshape(-1, rank, rank)
