"""Where each output of a run goes on a map, if it is one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data import _axes
from dynagp._data._arrays import Array
from dynagp._data._labels import Labels, are_numbers, unnamed
from dynagp.plot._mesh import draw_on_mesh
from dynagp.plot._style import MASK_GREY, axes, literal, quantity, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Two axes with no telling names are a map from this size on; fewer curves can be told apart as curves.
_LEAST_SIDE = 8


@dataclass(frozen=True)
class MapLayout:
    """A grid along two axes, or a mesh or scattered places along one. The title says what is averaged."""

    labels: Labels
    shape: tuple[int, ...]
    plane: tuple[int, ...]  # the axes of y and x, or that of the places
    time_axis: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], time_axis: int | None, labels: Labels | None) -> MapLayout | None:
        """None if a run of this shape is no map."""
        labels = labels if labels is not None and len(labels.dims) == len(shape) else unnamed(shape)
        if labels.mesh is not None:
            return cls(labels, shape, (labels.mesh.axis,), time_axis)
        roles = _axes.roles(labels)
        free = [k for k, size in enumerate(shape) if size > 1 and k != time_axis and roles[k] != "time"]
        named = [k for role in ("y", "x") for k in free if roles[k] == role]
        sides = [k for k in free if shape[k] >= _LEAST_SIDE and not isinstance(labels.ticks[k], list)]
        if len(named) == 2:
            return cls(labels, shape, tuple(named), time_axis)
        x, y = (_coordinate(labels, role) for role in ("x", "y"))
        if x and y and x[1] == y[1] and (len(x[1]) == 2 or x[2].size >= _LEAST_SIDE**2):
            return cls(labels, shape, tuple(map(labels.dims.index, x[1])), time_axis)
        return cls(labels, shape, tuple(sides[-2:]), time_axis) if len(sides) >= 2 else None

    @property
    def quantity(self) -> str:
        """The output's name and units, for a colour bar."""
        return quantity(self.labels)

    def on_plane(self, run: ArrayLike) -> Array:
        """One run, averaged over all but the plane. Of several named variables, the first."""
        values = np.ma.masked_invalid(np.reshape(run, self.shape))
        for axis in self._others:
            values = (
                values.take([0], axis) if self._holds_variables(axis) else values.mean(axis, keepdims=True)
            )
        ordered = values.transpose(*self.plane, *self._others)
        return np.asarray(ordered.reshape([self.shape[k] for k in self.plane]).filled(np.nan))

    def _holds_variables(self, axis: int) -> bool:
        return isinstance(self.labels.ticks[axis], list) or (
            self.labels.mesh is not None and axis != self.time_axis
        )

    @property
    def _others(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in self.plane]

    def draw(
        self,
        ax: Axes | None,
        plane: Array,
        title: str,
        key: str | None = None,
        *,
        signed: bool = False,
        **style: Any,
    ) -> Axes:
        """Colour the values that `on_plane` gave. Masked cells stay blank.

        `key` names the colour bar, by default after the output. With an empty one there is no bar.
        """
        ax, shown = axes(ax), np.ma.masked_invalid(plane)
        if signed:
            reach = float(np.ma.filled(abs(shown).max(), 0)) or 1.0
            style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | style
        if self.labels.mesh is not None:
            colours, names = draw_on_mesh(ax, self.labels.mesh, plane, **style)
        elif len(self.plane) == 1:
            (x, y), names = self.positions(), self.axis_names()
            colours = ax.scatter(x, y, 14, shown, linewidths=0, rasterized=True, **style)
        else:
            (x, y), names = self.positions(), self.axis_names()
            ordered = shown[np.argsort(y)][:, np.argsort(x)]
            colours = ax.pcolormesh(
                np.sort(x), np.sort(y), ordered, shading="nearest", rasterized=True, **style
            )
        if signed:
            ax.set_facecolor(MASK_GREY)
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.set_title(literal(title) + self._note(), fontsize="medium", loc="left")
        if key != "":
            ax.figure.colorbar(colours, ax=ax, label=key or self.quantity)
        return ax

    def positions(self) -> list[Array]:
        """Across and up: along each axis of a grid, or of each scattered place. Not of a mesh."""
        return (
            [each[2] for each in self._scattered]
            if len(self.plane) == 1
            else list(map(self._side, self.plane[::-1]))
        )

    def axis_names(self) -> list[str]:
        if len(self.plane) == 1:
            return [with_units(each[0], each[3]) for each in self._scattered]
        dims = [self.labels.dims[axis] or f"axis {axis}" for axis in self.plane[::-1]]
        return [with_units(dim, self.labels.attrs_of(dim)) for dim in dims]

    @property
    def _scattered(self) -> list[tuple[str, tuple[str, ...], Any, dict[str, Any]]]:
        return list(filter(None, (_coordinate(self.labels, role) for role in ("x", "y"))))

    def _side(self, axis: int) -> Array:
        ticks = self.labels.ticks[axis]
        is_numeric = are_numbers(ticks) and np.isfinite(ticks).all()
        return np.asarray(ticks.astype(float) if is_numeric else np.arange(float(self.shape[axis])))

    def _note(self) -> str:
        notes = [
            str((ticks if isinstance(ticks := self.labels.ticks[axis], list) else ["first variable"])[0])
            if self._holds_variables(axis)
            else f"mean over {'time' if axis == self.time_axis else self.labels.dims[axis] or f'axis {axis}'}"
            for axis in self._others
            if self.shape[axis] > 1
        ]
        return literal(f" ({', '.join(notes)})") if notes else ""


def _coordinate(labels: Labels, role: str) -> tuple[str, tuple[str, ...], Any, dict[str, Any]] | None:
    """One that is no axis itself, such as the longitude of each station."""
    return next((c for c in labels.coordinates if are_numbers(c[2]) and _axes.role(c[0], c[3]) == role), None)
