"""TRANSITIONAL: moved to `_times`."""

from ._times import TimeOfDay as TimeOfDay
from ._times import is_in_utc as is_in_utc
from ._times import is_time_of_day as is_time_of_day
from ._times import seconds_of_day as seconds_of_day
