"""TRANSITIONAL: moved to `_process`."""

from ._process import covariance_density  # noqa: F401
