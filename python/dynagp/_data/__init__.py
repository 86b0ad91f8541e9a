"""Runs, measurements and predictions as checked arrays, with their labels."""
