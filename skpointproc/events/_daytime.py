"""TRANSITIONAL: moved."""

from ._editing import Spans as Spans
from ._editing import local_spans as local_spans
from ._subwindows import CHECK_UNIT as CHECK_UNIT
from ._subwindows import EPOCH as EPOCH
from ._subwindows import clock_changes as clock_changes
from ._subwindows import cut_at_changes as cut_at_changes
