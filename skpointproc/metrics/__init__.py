"""Model-free summaries of lags and distances, and scorers that compare estimators."""

from ._association import association_test
from ._compare_lags import LagComparison, compare_lags
from ._correlogram import correlograms, cross_correlogram, cross_k_function
from ._distances import k_function, mark_function, pair_correlation
from ._pool_lags import pool_lags
from ._scorers import lag_scorer, pair_likelihood_scorer

__all__ = [
    "LagComparison",
    "association_test",
    "compare_lags",
    "correlograms",
    "cross_correlogram",
    "cross_k_function",
    "k_function",
    "lag_scorer",
    "mark_function",
    "pair_correlation",
    "pair_likelihood_scorer",
    "pool_lags",
]
