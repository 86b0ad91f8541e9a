"""Searches for one best input: by a model, by new runs, and under constraints."""
