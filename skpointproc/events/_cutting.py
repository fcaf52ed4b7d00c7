"""TRANSITIONAL: moved."""

from fractions import Fraction
from typing import Any

from ._editing import cut_at_silences as cut_at_silences
from ._editing import merged_windows as merged_windows
from ._events import in_windows as in_windows
from ._events import restrict_to as restrict_to
from ._subwindows import common_dtype as common_dtype
from ._subwindows import enumerate_pieces as enumerate_pieces


def stored_length(events: Any, duration: Any, name: str) -> Fraction:
    """TRANSITIONAL: call `Clock.parse_length`."""
    return events._clock.parse_length(duration, name)
