"""TRANSITIONAL."""

from .nulls import TimerShifts  # noqa: F401
