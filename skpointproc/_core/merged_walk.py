"""TRANSITIONAL."""

from .all_pairs import MergedStreams  # noqa: F401
