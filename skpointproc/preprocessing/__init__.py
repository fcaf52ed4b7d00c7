"""Transformers from events to events, for the early steps of a pipeline, and then to features."""

from ._bars import BarReturns
from ._diurnal import DiurnalAdjuster
from ._features import EventCounts, EventFeatures
from ._history import HistoryFeatures, IntensityFeatures
from ._rows import LogReturns, MarkChanges, MarkFilter, MergeTies, SelectStreams
from ._times import Jitter, SplitWindows, TimeOfDay

__all__ = [
    "BarReturns",
    "DiurnalAdjuster",
    "EventCounts",
    "EventFeatures",
    "HistoryFeatures",
    "IntensityFeatures",
    "Jitter",
    "LogReturns",
    "MarkChanges",
    "MarkFilter",
    "MergeTies",
    "SelectStreams",
    "SplitWindows",
    "TimeOfDay",
]
