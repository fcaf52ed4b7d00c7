"""Simulators. Each is stationary from time 0 and returns `Events` on the window (0, duration)."""

from ._hawkes import hawkes, hawkes_power_law
from ._neyman_scott import neyman_scott
from ._poisson import poisson
from ._scenarios import SCENARIOS, scenario
from ._signed import hawkes_laguerre, hawkes_tabulated

__all__ = [
    "SCENARIOS",
    "hawkes",
    "hawkes_laguerre",
    "hawkes_power_law",
    "hawkes_tabulated",
    "neyman_scott",
    "poisson",
    "scenario",
]
