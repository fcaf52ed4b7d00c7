"""TRANSITIONAL: moved to `decayed_sums`."""

from .decayed_sums import add_basis_products, single_scores  # noqa: F401
