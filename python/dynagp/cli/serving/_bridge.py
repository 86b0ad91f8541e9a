"""A model by the UM-Bridge protocol, version 1.0 (Seelinger and others, 2023)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynagp._data._arrays import Array
from dynagp.cli.serving._requests import Body, Refusal, index, numbers, point, vector
from dynagp.models._base import Model

NAME = "forward"
INFO = {"protocolVersion": 1.0, "models": [NAME]}
# The step of a central difference, as a share of an input's range.
_STEP = 1e-5


class Bridge:
    """One input, the vector of all the model's; and two outputs, the flattened mean and its spread."""

    def __init__(self, model: Model[Any]) -> None:
        self._model, self._space, self._length = model, model.inputs_, math.prod(model.output_shape_)
        support = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}
        self.routes: dict[str, Callable[[Body], Any]] = {
            "InputSizes": lambda _: {"inputSizes": [len(self._space)]},
            "OutputSizes": lambda _: {"outputSizes": [self._length] * 2},
            "ModelInfo": lambda _: {"support": support},
            "Evaluate": self._evaluate,
            "Gradient": self._gradient,
            "ApplyJacobian": self._apply_jacobian,
            "ApplyHessian": self._apply_hessian,
        }

    def answer(self, route: str, body: Body) -> Any:
        if not isinstance(body.get("name"), str):
            raise Refusal(f'the request must have "name": "{NAME}"')
        if body["name"] != NAME:
            raise Refusal(f'the only model here is "{NAME}"', "ModelNotFound")
        return self.routes[route](body)

    def _evaluate(self, body: Body) -> Any:
        prediction = self._model.predict_batch(self._point(body))
        return {"output": [numbers(prediction.mean), numbers(prediction.std)]}

    def _gradient(self, body: Body) -> Any:
        weights = vector(body.get("sens"), self._length, "sens")
        return {"output": numbers(np.nan_to_num(self._jacobian(body)) @ weights)}

    def _apply_jacobian(self, body: Body) -> Any:
        return {"output": numbers(vector(body.get("vec"), len(self._space), "vec") @ self._jacobian(body))}

    def _apply_hessian(self, body: Body) -> Any:
        raise Refusal("the model has no Hessian; take differences of its Gradient", "UnsupportedFeature")

    def _point(self, body: Body) -> Array:
        if not isinstance(given := body.get("input"), list) or len(given) != 1:
            raise Refusal(f"input must be a list of one vector, which holds all {len(self._space)} inputs")
        x = point(given[0], self._space)
        # The protocol has no place for a warning, so that of extrapolation goes to the server's terminal.
        self._model._schema.check_range(x)
        return x

    def _jacobian(self, body: Body) -> Array:
        """(q, L). It is analytic for the mean of a model that has `gradient`, and zero in a category."""
        index(body.get("inWrt"), 1, "inWrt")
        x, of_spread = self._point(body), index(body.get("outWrt"), 2, "outWrt")
        if not of_spread and (slopes := self._model._exact_slopes(x)) is not None:
            return np.asarray(slopes[0])
        sizes = np.ptp(self._space.bounds, axis=1)
        sizes[self._space._logarithmic], sizes[self._space._categories] = x[0, self._space._logarithmic], 0
        around = self._model.predict_batch(x + _STEP * np.vstack([np.diag(sizes), -np.diag(sizes)]))
        up, down = (around.std if of_spread else around.mean).reshape(2, len(sizes), -1)
        return np.asarray((up - down) / (2 * _STEP * np.where(sizes > 0, sizes, np.inf))[:, None])
