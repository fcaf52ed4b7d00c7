"""Event data: clocks and observation windows."""

from ._events import Events

__all__ = ["Events"]
