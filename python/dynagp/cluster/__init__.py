"""Predictions and simulations that outgrow one process. They need ``pip install 'dynagp[cluster]'``."""

from dynagp.cluster._simulate import simulate
from dynagp.cluster._zarr import predict_to_zarr

__all__ = ["predict_to_zarr", "simulate"]
