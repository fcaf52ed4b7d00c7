"""Model-free summaries of the lags between two streams, and of the distances in a pattern."""

from ._correlogram import cross_correlogram, cross_k_function
from ._distances import k_function, pair_correlation

__all__ = ["cross_correlogram", "cross_k_function", "k_function", "pair_correlation"]
