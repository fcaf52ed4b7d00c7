"""Hawkes processes: how the events of each stream excite or inhibit the others."""

from ._cumulant import CumulantHawkes
from ._etas import ETAS
from ._parametric import ParametricHawkes
from ._space_time import SpaceTimeETAS

__all__ = ["ETAS", "CumulantHawkes", "ParametricHawkes", "SpaceTimeETAS"]
