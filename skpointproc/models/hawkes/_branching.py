"""TRANSITIONAL: moved to `_process`."""

from ._process import radius_gradient, spectral_radius  # noqa: F401
