"""TRANSITIONAL."""

from .._correlogram.periods import hidden_grid  # noqa: F401
