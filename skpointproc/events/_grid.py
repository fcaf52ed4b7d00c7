"""TRANSITIONAL: moved."""

from ._clock import ClockGrid as ClockGrid
from ._clock import float_grid as float_grid
