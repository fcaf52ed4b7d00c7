"""TRANSITIONAL: moved to `_hawkes`."""

from ._hawkes import continuations, require_stable, stationary_sample  # noqa: F401
