"""What scikit-learn asks of an estimator in its own types. It is imported only if it is in use already."""

from __future__ import annotations

import inspect
import sys
from functools import cache
from typing import Any, Self

from dynagp.exceptions import NotFittedError


class MetadataRouting:
    """scikit-learn's metadata routing, for a class that does not inherit from its `BaseEstimator`."""

    def get_metadata_routing(self) -> Any:
        """Which further arguments of `fit`, `predict` and `score` a pipeline or a search should pass on."""
        from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

        # `sklearn.clone` carries over the attribute of this name.
        if "_metadata_request" in vars(self):
            return get_routing_for_object(self._metadata_request)
        request = MetadataRequest(owner=type(self).__name__)
        for method in ("fit", "predict", "score"):
            for name in self._metadata_of(method):
                getattr(request, method).add_request(param=name, alias=None)
        return request

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Ask for arguments of `fit`, as in ``set_fit_request(time=True)``. Text is another name for one."""
        return self._request("fit", requests)

    def set_predict_request(self, **requests: bool | str | None) -> Self:
        """Ask for arguments of `predict`, as in ``set_predict_request(return_std=True)``."""
        return self._request("predict", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Ask for arguments of `score`, as in ``set_score_request(sample_weight=True)``."""
        return self._request("score", requests)

    def _metadata_of(self, method: str) -> list[str]:
        return [
            name
            for name in inspect.signature(getattr(self, method)).parameters
            if name not in ("X", "Y", "y")
        ]

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Self:
        from sklearn import get_config
        from sklearn.utils.metadata_routing import UNCHANGED

        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                f"set_{method}_request needs metadata routing; "
                "call sklearn.set_config(enable_metadata_routing=True) first"
            )
        known, routing = self._metadata_of(method), self.get_metadata_routing()
        for name, alias in requests.items():
            if name not in known:
                raise TypeError(f"{method} takes no {name!r}; it takes {', '.join(known)}")
            if alias is not UNCHANGED:
                getattr(routing, method).add_request(param=name, alias=alias)
        self._metadata_request: Any = routing
        return self


def regressor_tags() -> Any:
    from sklearn.utils import RegressorTags, Tags, TargetTags

    targets = TargetTags(required=True, multi_output=True)
    return Tags(estimator_type="regressor", target_tags=targets, regressor_tags=RegressorTags())


def not_fitted(message: str) -> NotFittedError:
    """Our error, which code that catches scikit-learn's of the same name catches too."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return NotFittedError(message) if theirs is None else _both(theirs)(message)


@cache
def _both(theirs: type) -> type[NotFittedError]:
    members = {"__module__": NotFittedError.__module__, "__reduce__": lambda self: (not_fitted, self.args)}
    return type("NotFittedError", (NotFittedError, theirs), members)
