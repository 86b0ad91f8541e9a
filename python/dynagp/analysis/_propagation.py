"""The result of `propagate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, Indices, as_floats
from dynagp._data._labels import Labels
from dynagp._support import _options
from dynagp._support._result import ResultWithWarnings
from dynagp._support._text import counted, percent, table, to_precision
from dynagp.analysis._channels import sums_by_channel
from dynagp.analysis._histograms import Histograms
from dynagp.exceptions import warn
from dynagp.pickles import stored
from dynagp.plot import _spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = {"5%": 0.05, "median": 0.5, "95%": 0.95}
# A summary stays within a screen.
_MOST_ROWS = 12
# A chance that rests on fewer draws is uncertain by more than a third.
_RESOLVED = 10


@stored
@dataclass(repr=False, eq=False)
class Propagation(ResultWithWarnings):
    """The distribution of each output, under the spread of the inputs. Returned by `propagate`.

    Attributes
    ----------
    mean, var, std : ndarray shaped like one run
    input_variance, emulator_variance : ndarray shaped like one run
        The two parts of `var`: what the inputs cause, and the emulator's error with any noise in its runs.
    input_share, emulator_share : float
        The same as shares of the variance of all outputs together; for outputs in different units, the
        mean of each channel's share, as in `sensitivity`.
    outside : float
        The share of the inputs' mass that lies clearly outside the range of the runs.
    names, time, time_axis, output_names
        The names of the inputs; the grid, its axis in one run, and the names of the outputs.
    n_samples : int
    warnings : list of str
    """

    mean: Array
    input_variance: Array
    emulator_variance: Array
    outside: float
    names: tuple[str, ...]
    time: Array | None
    time_axis: int | None
    output_names: list[str] | None
    n_samples: int
    warnings: list[str]
    _histograms: Histograms
    _labels: Labels | None = None
    _channels: Indices | None = None  # of the flattened outputs
    _extremes: Histograms | None = None  # of a run's greatest value, and of minus its least

    @property
    def var(self) -> Array:
        return np.asarray(self.input_variance + self.emulator_variance)

    @property
    def std(self) -> Array:
        return np.asarray(np.sqrt(self.var))

    @property
    def emulator_share(self) -> float:
        channels = np.zeros(self.mean.size, np.intp) if self._channels is None else self._channels
        part, whole = (
            sums_by_channel(np.nan_to_num(each).ravel(), channels)
            for each in (self.emulator_variance, self.var)
        )
        return float(np.mean(part[whole > 0] / whole[whole > 0])) if whole.any() else 0.0

    @property
    def input_share(self) -> float:
        return 1 - self.emulator_share

    def quantile(self, q: ArrayLike) -> Array:
        """Each output's quantiles at the probabilities `q`: one run for a number, and (k, ...) for k."""
        levels = as_floats(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must hold probabilities from 0 to 1, such as [0.05, 0.95], not {q!r}")
        return self._blank(
            self._histograms.quantiles(levels.ravel()).reshape((*np.shape(q), *self.mean.shape))
        )

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of the central interval that holds each output with probability `level`."""
        half = _options.level(level) / 2
        low, high = self.quantile([0.5 - half, 0.5 + half])
        return low, high

    def exceedance(self, threshold: ArrayLike) -> Array:
        """Each output's chance of lying above `threshold`, a number or an array that broadcasts to a run."""
        given = as_floats(threshold, "threshold").reshape(np.shape(threshold))
        try:
            shape = np.broadcast_shapes(given.shape, self.mean.shape)
        except ValueError:
            shape = None
        if shape is None or shape[len(shape) - self.mean.ndim :] != self.mean.shape:
            raise ValueError(
                f"threshold has shape {given.shape}; give one number, or an array that broadcasts to the "
                f"shape of one run, {self.mean.shape}"
            )
        thresholds = np.broadcast_to(given, shape).reshape(-1, self.mean.size)
        chances = self._blank(self._histograms.exceedance(thresholds).reshape(shape))
        self._check_resolution(np.fmax.reduce(chances.reshape(thresholds.shape), axis=1).min(initial=1))
        return chances

    def ever_above(self, limit: float) -> float:
        """The chance that some output of a run lies above `limit`, as the peak of a curve may at any time."""
        return self._ever(0, _options.number(limit, "limit"))

    def ever_below(self, limit: float) -> float:
        """The chance that some output of a run lies below `limit`."""
        return self._ever(1, -_options.number(limit, "limit"))

    def _ever(self, end: int, limit: float) -> float:
        if self._extremes is None:
            raise ValueError("this result of an older dynagp holds no peaks; call propagate again")
        self._check_resolution(chance := float(self._extremes.exceedance(np.full((1, 2), limit))[0, end]))
        return chance

    def _check_resolution(self, chance: float) -> None:
        if chance * self.n_samples < _RESOLVED:
            warn(
                f"{self.n_samples:,} draws cannot resolve a chance below {_RESOLVED / self.n_samples:.1g}, "
                "so this one may be far off; raise n_samples, or use dynagp.risk"
            )

    def _blank(self, values: Array) -> Array:
        return np.where(np.isnan(self.mean), np.nan, values)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The mean, and the median with its 50% and 90% bands.

        For one output, its distribution function. Of a map, the width of the 90% band.
        """
        return _spread.spread(self, ax=ax)

    def plot_exceedance(self, threshold: ArrayLike, ax: Axes | None = None) -> Axes:
        """Each output's chance of lying above `threshold`."""
        return _spread.exceedance(self, threshold, ax=ax)

    def _statistics(self) -> dict[str, Array]:
        quantiles = self.quantile(list(_LEVELS.values()))
        return {"mean": self.mean, "sd": self.std, **dict(zip(_LEVELS, quantiles, strict=True))}

    def _label(self, output: int) -> str:
        if self.time is not None and self.mean.ndim == 1:
            return f"time {self.time[output]:g}"
        if self.output_names is not None:
            return self.output_names[output]
        return ", ".join(map(str, np.unravel_index(output, self.mean.shape))) if self.mean.ndim else "y"

    def _lines(self) -> list[str]:
        columns = {name: np.ravel(values) for name, values in self._statistics().items()}
        known = np.flatnonzero(np.isfinite(columns["sd"]))
        shown = known[np.linspace(0, len(known) - 1, min(len(known), _MOST_ROWS)).astype(np.int64)]
        # The highest and the lowest take the places of the rows nearest to them.
        peaks = [known[columns["95%"][known].argmax()], known[columns["5%"][known].argmin()]]
        shown = np.union1d(np.delete(shown, [abs(shown - peak).argmin() for peak in peaks]), peaks)
        rows = [
            [self._label(j), *(to_precision(column[j], columns["sd"][j]) for column in columns.values())]
            for j in map(int, shown)
        ]
        some = f" ({len(shown)} are shown)" * (len(shown) < len(known))
        return [
            f"Spread of {counted(len(known), 'output')}{some} over {self.n_samples:,} draws of the inputs",
            *table(["output", *columns], rows),
            *self._peak_lines(),
            f"The inputs cause {percent(self.input_share)} of the variance, and the emulator's error "
            f"{percent(self.emulator_share)}.",
        ]

    def _peak_lines(self) -> list[str]:
        if self._extremes is None or self.mean.size == 1:
            return []
        low, middle, high = self._extremes.quantiles(np.array(list(_LEVELS.values())))[:, 0]
        low, middle, high = (to_precision(value, (high - low) / 3) for value in (low, middle, high))
        return [f"A run's peak has the median {middle}, and nine times in ten lies from {low} to {high}."]

    def _findings(self) -> dict[str, Any]:
        shown = "input_share", "emulator_share", "outside", "names", "time", "output_names", "n_samples"
        return self._statistics() | self._attributes(*shown)
