"""TRANSITIONAL."""

from .table import Length, no_pairs, resolve_max_lag, search_edge  # noqa: F401
