"""TRANSITIONAL: now in `spatial`; plotting still imports this."""

from .spatial import ball_volume  # noqa: F401
