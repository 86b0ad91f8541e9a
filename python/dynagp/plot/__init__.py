"""Plots of predictions and checks. Each draws on `ax`, or on a new figure, and returns its axes."""

from dynagp.plot._curves import curves
from dynagp.plot._maps import maps
from dynagp.plot._sensitivity import sensitivity, sensitivity_over_time
from dynagp.plot._validation import coverage, error_over_time, predicted_against_true, worst_runs

__all__ = [
    "coverage",
    "curves",
    "error_over_time",
    "maps",
    "predicted_against_true",
    "sensitivity",
    "sensitivity_over_time",
    "worst_runs",
]
