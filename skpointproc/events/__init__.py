"""Event data: clocks, observation windows and files."""

from ._events import Events
from ._read import read_events

__all__ = ["Events", "read_events"]
