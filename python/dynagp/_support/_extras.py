"""Packages that only some features need."""

from __future__ import annotations

import importlib
from typing import Any

# What pip must install for each.
_SOURCES = {
    **dict.fromkeys(("h5netcdf", "h5py", "openpyxl", "pyarrow", "xarray"), "'dynagp[files]'"),
    **dict.fromkeys(("cftime", "f90nml", "meshio", "rdata", "ruamel"), "'dynagp[files]'"),
    **dict.fromkeys(("dask", "distributed", "zarr"), "'dynagp[cluster]'"),
    "PyNomad": "'dynagp[mads]'",
    **dict.fromkeys(("starlette", "uvicorn"), "'dynagp[serve]'"),
    "wgpu": "'dynagp[gpu]'",
    "arviz": "arviz",
}


def require(module: str, purpose: object = "this") -> Any:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        way_out = f"install it with: pip install {_SOURCES[package]}"
        raise ImportError(f"{purpose} needs {package}; {way_out}") from error
