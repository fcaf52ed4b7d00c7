"""TRANSITIONAL: merged into `_base`."""

from ._base import HawkesEstimator as SteadyHawkesEstimator  # noqa: F401
