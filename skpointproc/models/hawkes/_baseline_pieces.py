"""TRANSITIONAL: moved to `_baselines`."""

from ._baselines import BaselinePath, BaselinePieces, BasisValues, lengths_between  # noqa: F401
