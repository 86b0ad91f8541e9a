"""What the page asks of the model."""

from __future__ import annotations

from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp._data._surrogate import Completed
from dynagp._data._variables import Category, Variable, Whole
from dynagp.cli._models import axes_of
from dynagp.cli._output import as_csv
from dynagp.cli.serving._picture import Picture
from dynagp.cli.serving._requests import Body, numbers, point
from dynagp.inverse import _cube
from dynagp.models._base import Model

# The runs, spread evenly over the design, whose predictions set the first range of the picture.
_PROBES = 12


class Explorer:
    def __init__(self, model: Model[Any], title: str) -> None:
        self._model, self._whole, self._title = model, Completed(model), title
        self._space, self._picture, self._runs = model.inputs_, Picture(model), model.design_
        self._places = _cube.places(self._space, self._runs)

    def description(self) -> dict[str, Any]:
        """The page starts at the run in the middle of all, which keeps to any constraint."""
        start = self._runs[np.linalg.norm(self._places - self._places.mean(axis=0), axis=1).argmin()]
        rounded = np.array([float(f"{value:.4g}") for value in start])
        is_close = abs(rounded - start) <= 1e-2 * np.ptp(self._space.bounds, axis=1)
        is_close[self._space._discrete] = False
        start = start if self._space.constraints else np.where(is_close, rounded, start)
        controls = [
            {"name": name, "value": value} | _control(each)
            for name, each, value in zip(
                self._space.names, self._space._variables, start.tolist(), strict=True
            )
        ]
        return {
            "title": self._title,
            "runs": self._model.n_runs_,
            "inputs": controls,
            "picture": self._picture.description(),
        }

    def prediction(self, body: Body) -> dict[str, Any]:
        x = point(body.get("input"), self._space)
        nearest = self._runs[
            np.linalg.norm(self._places - _cube.places(self._space._relaxed, x), axis=1).argmin()
        ]
        prediction = self._model.predict_batch(np.vstack([x, nearest]))
        low, high = prediction.interval(0.95)
        runs = {"mean": prediction.mean[0], "low": low[0], "high": high[0], "nearest": prediction.mean[1]}
        shown = {name: numbers(self._shown(run, body)) for name, run in runs.items()}
        return shown | {"nearest_input": nearest.tolist(), "warnings": self._warnings(x)}

    def extent(self, body: Body) -> list[float | None]:
        """A range that most predictions keep within, so that the axes stay still while a slider moves."""
        probes = self._runs[:: max(1, len(self._runs) // _PROBES)]
        values = np.array(
            [self._shown(self._model.predict_batch(x[None], "mean").mean[0], body) for x in probes]
        )
        values = values[np.isfinite(values)]
        return [float(values.min()), float(values.max())] if values.size else [None, None]

    def table(self, body: Body) -> str:
        """The whole prediction as CSV, with a row for each output."""
        import pandas as pd

        x, axes = point(body.get("input"), self._space), axes_of(self._model)
        prediction, shape = self._model.predict_batch(x), self._model.output_shape_
        positions = np.indices(shape).reshape(len(shape), -1) if shape else np.empty((0, 1), np.intp)
        columns = [
            (name, np.asarray(ticks)[at]) for (name, ticks), at in zip(axes.items(), positions, strict=True)
        ]
        if (on := self._model._schema.mesh) is not None:
            columns += [("xyz"[k], on.places[positions[on.axis], k]) for k in on.mesh._axes]
        columns += [(name, values.ravel()) for name, values in prediction._summary(0.95).items()]
        columns += [
            (str(name), np.repeat(own.to_numpy(), positions.shape[1]))
            for name, own in self._space._frame(x).items()
        ]
        return as_csv(pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1))

    def _shown(self, run: Array, body: Body) -> Array:
        mask = self._whole.mask
        return self._picture.part(run if mask is None else np.where(mask, np.nan, run), body.get("chosen"))

    def _warnings(self, x: Array) -> list[str]:
        space, (low, high), found = self._space, self._model.bounds_.T, []
        wrapped = space._wrapped(x, (low + high) / 2)[0]
        for j, name in enumerate(space.names):
            scale = np.log if j in space._logarithmic else np.asarray
            first, last, here = scale([low[j], high[j], wrapped[j]])
            # A design leaves about one run's share of each range free at its ends.
            if j not in space._categories and max(first - here, here - last) > 2 * (last - first) / len(
                self._runs
            ):
                found.append(
                    f"{name} is outside the runs, which go from {low[j]:.4g} to {high[j]:.4g}, so this is a "
                    "guess"
                )
        found += [f"these inputs break the constraint {text}" for text in space._broken(x)]
        return (found or self._whole.off_support(x, "this input")) + self._whole.failure_warnings(
            x, "this input"
        )


def _control(each: Variable) -> dict[str, Any]:
    if isinstance(each, Category):
        return {"levels": list(map(str, each.levels)), "codes": each._codes.tolist()}
    low, high = map(float, each._ends)
    return {"low": low, "high": high, "is_log": bool(each.log), "is_whole": isinstance(each, Whole)}
