"""TRANSITIONAL: moved to `decayed_sums`."""

from .decayed_sums import decayed_counts, growth_factors  # noqa: F401
