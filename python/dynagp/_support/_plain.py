"""Tables as plain arrays in a pickle, since one of pandas' own need not open under another pandas."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from dynagp.pickles import stored


@stored
@dataclass(frozen=True, eq=False)
class StoredTable:
    """A DataFrame whose rows are only numbered."""

    columns: dict[Any, NDArray[Any]]


class WithTables:
    """For a class whose attributes may be tables of inputs."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _stored(value) for name, value in vars(self).items()}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update({name: _restored(value) for name, value in state.items()})


def _stored(value: Any) -> Any:
    # Without pandas there is no table.
    if (pd := sys.modules.get("pandas")) is None or not isinstance(value, pd.DataFrame):
        return value
    if not (value.index.equals(pd.RangeIndex(len(value))) and value.columns.is_unique):
        return value
    return StoredTable({name: column.to_numpy() for name, column in value.items()})


def _restored(value: Any) -> Any:
    if not isinstance(value, StoredTable):
        return value
    import pandas as pd

    return pd.DataFrame(value.columns)
