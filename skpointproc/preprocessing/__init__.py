"""Transformers from events to events, for the early steps of a pipeline."""

from ._diurnal import DiurnalAdjuster
from ._returns import LogReturns
from ._ties import MergeTies

__all__ = ["DiurnalAdjuster", "LogReturns", "MergeTies"]
