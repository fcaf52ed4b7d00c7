"""TRANSITIONAL: moved to `decayed_sums`."""

from .decayed_sums import history_rows  # noqa: F401
