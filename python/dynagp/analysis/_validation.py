"""The result of a cross-validation."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dynagp import metrics
from dynagp._data._arrays import Array, Indices
from dynagp._data._schema import Schema
from dynagp._support._options import generator
from dynagp._support._result import Result
from dynagp._support._text import aligned, counted, percent
from dynagp._support._verdict import Verdict
from dynagp.analysis._verdict import judge_validation

if TYPE_CHECKING:
    from numpy.typing import NDArray

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
N_WORST = 10
_RESAMPLES = 400


class Fold(NamedTuple):
    """One split's predictions of the m runs that it held out."""

    held: Indices  # (m,)
    mean: Array  # (m, L)
    std: Array  # (m, L)
    covered: Array  # (m, levels): the share of each run's values inside their interval
    scores: Array  # (m,)
    bands: dict[int, tuple[Array, Array]]  # the 95% interval of its worst runs


class Validation(Result):
    """How well a model predicted M held-out runs. Returned by `cross_validate`.

    The predictions are in the order of the runs. With random splits a run appears once for each split that
    held it out; otherwise M is the number of runs.

    Attributes
    ----------
    verdict : Verdict
        A grade, and what it means in plain words.
    rmse : float
        The root mean square error, in the units of Y.
    relative_rmse : float
        The same over the spread between the runs. Predicting their mean gives 1.
    relative_rmse_interval : (float, float)
        A 90% bootstrap interval for it, from resampling the runs.
    r2 : float
        The share of the variance between runs that the model explains.
    coverage : float
        The share of values inside their 95% interval. Outputs equal in all runs count neither here nor
        in `proper_score`.
    levels, coverages : ndarray
        The same for intervals from 10% to 99%.
    proper_score, log_nmspe : float
        The mean of `metrics.proper_score`, and the log of the mean of `metrics.nmspe` over the runs that
        vary in time. The latter is NaN if none does, as with one output.
    by_split : dict of str to ndarray of shape (n_splits,)
        ``"rmse"``, ``"coverage"``, ``"proper_score"`` and ``"log_nmspe"`` in each split.
    rows, splits : ndarray of shape (M,)
        Each prediction's row of X and Y, and the split that made it.
    truth, mean, std : ndarray of shape (M, ...)
        The held-out outputs, their predictions and the predicted spread.
    rmse_by_run : ndarray of shape (M,)
    rmse_over_time : ndarray shaped like one run
    worst : ndarray of int
        The rows of the ten runs with the largest error, the worst first.
    names, time, output_names
        The names of the inputs, and the grid and names of the outputs.
    """

    def __init__(
        self, model: str, method: str, schema: Schema, x: Array, y: Array, groups: Indices, folds: list[Fold]
    ) -> None:
        self._model, self._method, self._schema, self._n_runs = model, method, schema, len(x)
        self.names, self.time, self.output_names = schema.labels, schema.time, schema.output_names
        held = np.concatenate([fold.held for fold in folds])
        order = np.argsort(held, kind="stable")

        def gathered(part: str) -> Array:
            values: Array = np.concatenate([getattr(fold, part) for fold in folds])[order]
            return values

        held, shape = held[order], (-1, *schema.output_shape)
        truth, mean, covered = y[held], gathered("mean"), gathered("covered")
        self.rows, self._groups, self._n_groups = (
            schema.original_rows(held),
            groups[held],
            int(groups.max()) + 1,
        )
        self.splits = np.repeat(np.arange(len(folds)), [len(fold.held) for fold in folds])[order]
        self.truth, self.mean, self.std = (part.reshape(shape) for part in (truth, mean, gathered("std")))

        squared = (mean - truth) ** 2
        by_run = squared.mean(axis=1)
        self.rmse, self.rmse_by_run = math.sqrt(by_run.mean()), np.sqrt(by_run)
        self.rmse_over_time = np.sqrt(squared.mean(axis=0)).reshape(schema.output_shape)
        # The spread is that of all runs: a few held-out ones may have next to none.
        self._spread = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 0.0)
        self._total_spread = math.sqrt((self._spread**2).mean())
        self.relative_rmse = self.rmse / self._total_spread if self._total_spread else 0.0
        self.r2 = 1 - self.relative_rmse**2

        self.levels, self.coverages = np.array(LEVELS), covered.mean(axis=0)
        self._covered = covered[:, LEVELS.index(0.95)]
        scores, nmspe, varies = gathered("scores"), np.full(len(held), np.nan), truth.var(axis=1) > 0
        if varies.any():
            nmspe[varies] = metrics.nmspe(truth[varies], mean[varies])
        with np.errstate(over="ignore"):
            self.coverage, self.proper_score = float(self._covered.mean()), float(scores.mean())
            self.log_nmspe = _log_mean(nmspe)
            parts = [self.splits == index for index in range(len(folds))]
            self.by_split = {
                "rmse": np.sqrt([by_run[part].mean() for part in parts]),
                "coverage": np.array([self._covered[part].mean() for part in parts]),
                "proper_score": np.array([scores[part].mean() for part in parts]),
                "log_nmspe": np.array([_log_mean(nmspe[part]) for part in parts]),
            }

        ranked = np.argsort(-by_run, kind="stable")
        # A run among the worst of all is among the worst of the split in which it did worst.
        self._worst = ranked[np.sort(np.unique(held[ranked], return_index=True)[1])[:N_WORST]]
        self.worst, self._worst_inputs = self.rows[self._worst], x[held[self._worst]]
        self._worst_bands = [folds[self.splits[at]].bands[held[at]] for at in self._worst]

    @cached_property
    def relative_rmse_interval(self) -> tuple[float, float]:
        low, high = np.sqrt(self._bootstrap(self.rmse_by_run**2)) / (self._total_spread or math.inf)
        return float(low), float(high)

    @cached_property
    def verdict(self) -> Verdict:
        return judge_validation(self)

    def _bootstrap(self, by_run: Array) -> Array:
        """The central 90% of the mean of `by_run`, when whole groups of runs are drawn with replacement."""
        which = np.unique(self._groups, return_inverse=True)[1]
        sums, sizes, rng = np.bincount(which, by_run), np.bincount(which), generator(0)
        draws = (rng.integers(len(sums), size=len(sums)) for _ in range(_RESAMPLES))
        ends: Array = np.quantile([sums[draw].sum() / sizes[draw].sum() for draw in draws], [0.05, 0.95])
        return ends

    def _procedure(self) -> str:
        n_splits = len(self.by_split["rmse"])
        how = {
            "kfold": f"{n_splits}-fold cross-validation",
            "random": counted(n_splits, "random split"),
            "loo": "Leave-one-out cross-validation",
        }[self._method]
        sizes = counted(len(self.names), "input"), counted(self.rmse_over_time.size, "output")
        return f"{how} of {self._model}: {self._n_runs} runs, {', '.join(sizes)}"

    def _figures(self) -> list[tuple[str, str, str]]:
        """Each figure's name, value and meaning."""
        low, high = self.relative_rmse_interval
        figures = [
            (
                "Relative RMSE",
                f"{self.relative_rmse:.3g}",
                f"likely {low:.2g} to {high:.2g}; the mean run scores 1",
            ),
            ("RMSE", f"{self.rmse:.3g}", "in the units of the outputs"),
            ("Coverage", percent(self.coverage), "of values lie inside their 95% interval"),
            ("Proper score", f"{self.proper_score:.4g}", "of mean and spread together; higher is better"),
        ]
        if not math.isnan(self.log_nmspe):
            figures.append(
                (
                    "Log mean NMSPE",
                    f"{self.log_nmspe:.3g}",
                    "against each run's own variation; lower is better",
                )
            )
        return figures

    def _lines(self) -> list[str]:
        worst = ", ".join(map(str, self.worst[:5]))
        table = aligned([*self._figures(), ("Worst rows", "", f"{worst} (counted from 0)")], "<><")
        return [str(self.verdict), "", self._procedure(), table]

    def _findings(self) -> dict[str, Any]:
        return (
            {"verdict": self.verdict, "model": self._model, "method": self._method, "n_runs": self._n_runs}
            | self._attributes(
                "relative_rmse", "relative_rmse_interval", "rmse", "r2", "coverage", "proper_score"
            )
            | self._attributes("log_nmspe", "levels", "coverages", "by_split", "worst", "names", "time")
            | self._attributes("rmse_over_time")
        )

    def plot(self) -> NDArray[Any]:
        """Predicted against true, error over time, coverage and the worst runs, on (2, 2) axes."""
        from dynagp import plot
        from dynagp.plot._style import panels

        grid = panels(2, 2)
        drawings = plot.predicted_against_true, plot.error_over_time, plot.coverage, plot.worst_runs
        for draw, ax in zip(drawings, grid.flat, strict=True):
            draw(self, ax=ax)
        return grid


def _log_mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    with np.errstate(divide="ignore"):
        return float(np.log(known.mean())) if len(known) else math.nan
