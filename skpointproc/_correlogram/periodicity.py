"""TRANSITIONAL."""

from .periods import shared_period  # noqa: F401
