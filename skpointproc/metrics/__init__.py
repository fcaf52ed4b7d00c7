"""Model-free summaries of the lags between two streams."""

from ._correlogram import cross_correlogram, cross_k_function

__all__ = ["cross_correlogram", "cross_k_function"]
