"""TRANSITIONAL: moved to `_diagnostics`."""

from ._diagnostics import has_rounded_ties, warn_of_copies  # noqa: F401
