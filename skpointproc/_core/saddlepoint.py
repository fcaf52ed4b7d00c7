"""TRANSITIONAL."""

from .multiscale import BlockDistributions, log_tail_probability  # noqa: F401
