"""TRANSITIONAL: moved."""

from ._views import GivenTimes as GivenTimes
from ._views import in_ticks as in_ticks
from ._views import locate_times as locate_times
