"""TRANSITIONAL: moved."""

from ._views import SortedEvents as SortedEvents
from ._views import WindowLayout as WindowLayout
