"""Simulators. Each is stationary from time 0 and returns `Events` on the window (0, duration)."""

from ._hawkes import hawkes
from ._neyman_scott import neyman_scott
from ._poisson import poisson
from ._scenarios import SCENARIOS, scenario

__all__ = ["SCENARIOS", "hawkes", "neyman_scott", "poisson", "scenario"]
