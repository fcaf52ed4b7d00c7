"""From files to `Events`."""

from ._read import read_events

__all__ = ["read_events"]
