"""A streaming SVD: compress outputs that are read a tile at a time, and never held together.

One pass finds the failed runs and each output's mean and spread. Each further pass multiplies k directions
by YᵀY, which gives a Nyström approximation of it; k doubles until that explains enough. A last pass
computes the scores and measures what they leave, so the stated error does not rest on the approximation.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dynagp import _core
from dynagp._data._arrays import Array, Indices, nonfinite_rows
from dynagp._data._compression import Compression
from dynagp._data._fill_values import Extremes, extremes
from dynagp._data._rows import Rows
from dynagp._support._control import Control
from dynagp._support._options import Seed, generator
from dynagp._support._threads import serial_blas
from dynagp.exceptions import warn

Compress: TypeAlias = Literal["auto"] | bool | float
RowFlags: TypeAlias = NDArray[np.bool_]

# "auto" compresses outputs of more values than this (2 GiB as float64), unless a run is short anyway.
LARGE = 1 << 28
_SHORT = 32
# What compression may lose: below the error of nearly any emulator.
_DEFAULT_ERROR = 1e-4
# YᵀY squares the singular values, so those below about 1e-7 of the largest are lost.
_LEAST_ERROR = 1e-6
# Directions in the first pass, and how many more than are kept each pass must have to be trusted.
_FIRST_WIDTH, _SPARE = 64, 8
# The limit on the rank lies in this range. Within it, the directions stay in 128 MB and the scores in 1 GB.
_RANK_LIMITS, _DIRECTION_VALUES, _SCORE_VALUES = (32, 512), 1 << 24, 1 << 27


class Survey(NamedTuple):
    """The runs that are whole, and their moments."""

    failed: Indices
    runs: int
    mean: Array  # (L,)
    squares: Array  # (L,), about the mean
    extremes: tuple[Extremes, ...] = ()  # of each tile


@dataclass(frozen=True)
class Compressor:
    """The settings of one compression."""

    compress: Compress
    channels: Callable[[tuple[int, ...]], Any]  # the core's option, for runs of a given shape
    random_state: Seed
    control: Control

    def __post_init__(self) -> None:
        value: object = self.compress
        valid = isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == "auto")
        if not valid and not (isinstance(value, Real) and _LEAST_ERROR <= float(value) < 1):
            raise ValueError(
                f"compress must be 'auto', True, False or a relative error from {_LEAST_ERROR:g} to below 1, "
                f"not {value!r}"
            )

    def applies(self, y: Rows) -> bool:
        if self.compress == "auto":
            return y.shape[0] * y.width > LARGE and y.width > _SHORT
        return bool(self.compress)

    def survey(self, y: Rows, failed: Indices) -> Survey:
        """The first pass, over all rows but those that have `failed` in X."""
        return y.fold(_survey_tile, _all_but(failed, y.shape[0]), _merge_surveys, self.control)

    def run(self, y: Rows, survey: Survey) -> tuple[Compression, Array]:
        """The compression, and the (n, r) scores of the whole runs."""
        if not np.isfinite(survey.squares).all():
            raise ValueError("Y varies by too much for its variance to be a float; rescale Y")
        kept = _all_but(survey.failed, y.shape[0])
        channels, width = self.channels(y.shape[1:]), len(survey.mean)
        if y.kept is not None and isinstance(channels, dict):
            channels = {
                "labels": np.unique(np.take(channels["labels"], y.kept), return_inverse=True)[1].tolist()
            }
        scale = _channel_scales(survey, channels)
        variance = float((survey.squares / scale**2).sum() / survey.runs)
        wanted = _DEFAULT_ERROR if self.compress in ("auto", True) else float(self.compress)
        basis = Compression(survey.mean, scale, np.eye(1, width), np.zeros(width), variance)
        if variance:
            basis = replace(basis, directions=self._directions(y, basis, kept, wanted))
        scores, squares = y.fold(_project_tile, (basis, kept), _merge_projections, self.control)
        compression = replace(basis, residual=squares / survey.runs)
        # The rank was chosen by an approximation, so a small excess is no news.
        if compression.error > 1.1 * wanted:
            warn(
                f"compressing Y to {compression.rank} components, the most that are kept at its size, "
                f"leaves a relative error of {compression.error:.2g} and not {wanted:g}; the variance counts "
                f"it. Pass compress={min(0.99, 1.2 * compression.error):.2g} to accept that, or False to "
                "keep all of Y"
            )
        return compression, np.concatenate(scores)

    def _directions(self, y: Rows, basis: Compression, kept: RowFlags, wanted: float) -> Array:
        """The fewest leading right singular vectors, as rows, that leave a relative error below `wanted`."""
        rng, runs, length = generator(self.random_state), int(kept.sum()), len(basis.centre)
        full, affordable = min(runs, length), min(_DIRECTION_VALUES // length, _SCORE_VALUES // runs)
        widest = min(full, int(np.clip(affordable, *_RANK_LIMITS)))
        width, total, directions = min(widest, _FIRST_WIDTH), runs * basis.variance, np.empty((0, length))
        while True:
            # The first pass at the greatest width still holds random directions, and a second refines them.
            is_last = len(directions) == widest or width == full
            probes = np.vstack([directions, rng.standard_normal((width - len(directions), length))])
            del directions
            with serial_blas():
                probes = np.ascontiguousarray(np.linalg.qr(probes.T)[0].T)
            image: Array = y.fold(
                _multiply_tile, (replace(basis, directions=probes), kept), operator.add, self.control
            )
            squares, directions = _nystrom(probes, image)
            del probes, image
            rank = 1 + int(np.searchsorted(np.cumsum(squares), (1 - wanted**2) * total))
            if rank + _SPARE <= width or len(directions) < width or is_last:
                return directions[:rank].copy()
            width = min(widest, 2 * width)


def _nystrom(probes: Array, image: Array) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors as rows, of ``Gᵀ(GΩᵀ)⁺G ≈ YᵀY``, from Ω (k, L) and ``G = ΩYᵀY``."""
    with serial_blas():
        values, vectors = np.linalg.eigh(image @ probes.T)
        # Smaller eigenvalues are rounding.
        resolved = values > 1e-14 * values[-1]
        root = (vectors[:, resolved] / np.sqrt(values[resolved])).T @ image
        directions, singular, _ = np.linalg.svd(root.T, full_matrices=False)
    return singular**2, directions.T


def _channel_scales(survey: Survey, channels: Any) -> Array:
    """For each output, the size of its channel."""
    spread = np.sqrt(survey.squares / survey.runs)
    scale = np.array(_core.channel_scales(channels, survey.mean.tolist(), spread.tolist()))
    # The size of an output that never varies is arbitrary, and must not set that of the others.
    scale[spread == 0] = scale[spread > 0].max() if spread.any() else 1.0
    # Relative sizes only, with mean(1/scale²) = 1: white noise has the same size in the scores as in Y.
    scale /= scale.min()
    return np.asarray(scale * np.sqrt(np.mean(scale**-2)))


def _all_but(failed: Indices, count: int) -> RowFlags:
    kept = np.ones(count, bool)
    kept[failed] = False
    return kept


def _rows_kept(start: int, tile: Array, kept: RowFlags) -> Array:
    mask = kept[start : start + len(tile)]
    return tile if mask.all() else tile[mask]


def _survey_tile(start: int, tile: Array, usable: RowFlags) -> Survey:
    whole = usable[start : start + len(tile)].copy()
    whole[nonfinite_rows(tile)] = False
    failed, tile = start + np.flatnonzero(~whole), _rows_kept(0, tile, whole)
    if not len(tile):
        return Survey(failed, 0, np.zeros(tile.shape[1]), np.zeros(tile.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        # Measured from one run, a constant output has its value as its mean exactly.
        gaps = tile - tile[0]
        shift = gaps.mean(axis=0)
        gaps -= shift
        squares = np.einsum("il,il->l", gaps, gaps)
        return Survey(
            failed, len(tile), tile[0] + shift, squares, (extremes(start + np.flatnonzero(whole), tile),)
        )


def _merge_surveys(a: Survey, b: Survey) -> Survey:
    failed, runs = np.concatenate([a.failed, b.failed]), a.runs + b.runs
    if not (a.runs and b.runs):
        return (a if a.runs else b)._replace(failed=failed)
    with np.errstate(over="ignore", invalid="ignore"):
        gap, share = b.mean - a.mean, b.runs / runs
        squares = a.squares + b.squares + a.runs * share * gap**2
        return Survey(failed, runs, a.mean + share * gap, squares, a.extremes + b.extremes)


def _multiply_tile(start: int, tile: Array, shared: tuple[Compression, RowFlags]) -> Array:
    basis, kept = shared
    y = _rows_kept(start, tile, kept) - basis.centre
    y /= basis.scale
    return (basis.directions @ y.T) @ y


def _project_tile(start: int, tile: Array, shared: tuple[Compression, RowFlags]) -> tuple[list[Array], Array]:
    basis, kept = shared
    scores, squares = basis.project(_rows_kept(start, tile, kept))
    return [scores], squares


def _merge_projections(
    a: tuple[list[Array], Array], b: tuple[list[Array], Array]
) -> tuple[list[Array], Array]:
    return a[0] + b[0], a[1] + b[1]
