"""Plots of predictions. Each draws on `ax`, or on a new figure, and returns its matplotlib axes."""

from dynagp.plot._curves import curves

__all__ = ["curves"]
