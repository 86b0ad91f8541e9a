"""What the page draws of a run: a curve or a map. Menus choose along the other axes."""

from __future__ import annotations

from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._labels import are_numbers
from dynagp.cli._models import axes_of
from dynagp.cli.serving._requests import Refusal, index, numbers
from dynagp.models._base import Model
from dynagp.plot._map_layout import MapLayout
from dynagp.plot._mesh import projected
from dynagp.plot._style import FEW_OUTPUTS, quantity


class Picture:
    def __init__(self, model: Model[Any]) -> None:
        self._shape, self._labels = model.output_shape_ or (1,), model._schema.axes
        self._axes = list(axes_of(model).items()) or [("output", [""])]
        self._time_axis = model.time_axis_ if model.time_ is not None else None
        self._layout = MapLayout.of(model.output_shape_, self._time_axis, model.output_labels_)
        along = int(np.argmax(self._shape)) if self._time_axis is None else self._time_axis
        self._plane = (along,) if self._layout is None else self._layout.plane
        self._others = [axis for axis in range(len(self._shape)) if axis not in self._plane]

    def description(self) -> dict[str, Any]:
        choices = [
            {
                "name": self._axes[axis][0],
                "labels": list(map(_label, self._axes[axis][1])),
                "is_time": axis == self._time_axis,
            }
            for axis in self._others
        ]
        shown = self._curve() if self._layout is None else self._map(self._layout)
        return shown | {"quantity": _plain(quantity(self._labels)), "choices": choices}

    def part(self, run: Array, chosen: object) -> Array:
        """The values that are drawn, flattened, at the `chosen` position along each other axis."""
        if not isinstance(chosen, list) or len(chosen) != len(self._others):
            raise Refusal(f"chosen must be a list of {len(self._others)} positions")
        places = [
            index(k, self._shape[axis], "each position") for k, axis in zip(chosen, self._others, strict=True)
        ]
        return np.ravel(run.reshape(self._shape).transpose(*self._others, *self._plane)[tuple(places)])

    def _curve(self) -> dict[str, Any]:
        name, ticks = self._axes[self._plane[0]]
        is_numeric = are_numbers(np.asarray(ticks)) and np.isfinite(ticks).all()
        is_joined = (
            self._plane[0] == self._time_axis or len(ticks) > FEW_OUTPUTS or (is_numeric and name != "output")
        )
        # Dates lie as far apart as their days do.
        days = self._labels.days(self._plane[0]) if self._labels.dims and not is_numeric else None
        x = ticks if is_numeric else list(range(len(ticks))) if days is None else days.tolist()
        words = None if is_numeric and is_joined else list(map(_label, ticks))
        return {"kind": "curve", "x": x, "words": words, "is_joined": bool(is_joined), "axes": [name]}

    def _map(self, layout: MapLayout) -> dict[str, Any]:
        if layout.labels.mesh is not None:
            seen, triangles, cells, names = projected(layout.labels.mesh)
            places = {"x": numbers(seen[:, 0]), "y": numbers(seen[:, 1]), "axes": names}
            if not len(triangles):
                return places | {"kind": "points", "order": np.argsort(seen[:, 2], kind="stable").tolist()}
            owners = None if cells is None else cells.tolist()
            return places | {"kind": "mesh", "triangles": triangles.ravel().tolist(), "cells": owners}
        x, y = layout.positions()
        places = {"x": numbers(x), "y": numbers(y), "axes": list(map(_plain, layout.axis_names()))}
        return places | (
            {"kind": "grid"} if len(layout.plane) == 2 else {"kind": "points", "order": list(range(len(x)))}
        )


def _label(tick: object) -> str:
    return f"{tick:.6g}" if isinstance(tick, float) else str(tick)


def _plain(text: str) -> str:
    """Without what keeps Matplotlib from reading it as a formula."""
    return text.replace("\\$", "$")
