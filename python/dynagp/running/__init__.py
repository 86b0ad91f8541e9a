"""Run a simulator that is a program of its own."""

from dynagp.running._program import Program

__all__ = ["Program"]
