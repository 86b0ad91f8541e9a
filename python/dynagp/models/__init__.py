"""The types of what models report. The models themselves are in `dynagp`."""

from dynagp._data._compression import CompressionReport
from dynagp.models._curves import Components, LocalCurveFits
from dynagp.models._dynamic_summary import DynamicReport
from dynagp.models._field_results import Chains, MeanResponse
from dynagp.models._meshed import MeshReport
from dynagp.models._scalar import LocalFits
from dynagp.models._summary import Candidate, EmulatorReport

__all__ = [
    "Candidate",
    "Chains",
    "Components",
    "CompressionReport",
    "DynamicReport",
    "EmulatorReport",
    "LocalCurveFits",
    "LocalFits",
    "MeanResponse",
    "MeshReport",
]
