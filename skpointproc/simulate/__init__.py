"""Simulators: `Events` on (0, duration), or points in a window."""

from ._durations import acd, uhf_garch
from ._epicentres import space_time_etas
from ._etas import etas
from ._hawkes import hawkes, hawkes_laguerre, hawkes_power_law, hawkes_tabulated
from ._marks import frechet_cox, max_stable, shot_noise
from ._patterns import point_pattern
from ._poisson import neyman_scott, poisson
from ._prices import prices
from ._scenarios import SCENARIOS, scenario

__all__ = [
    "SCENARIOS",
    "acd",
    "etas",
    "frechet_cox",
    "hawkes",
    "hawkes_laguerre",
    "hawkes_power_law",
    "hawkes_tabulated",
    "max_stable",
    "neyman_scott",
    "point_pattern",
    "poisson",
    "prices",
    "scenario",
    "shot_noise",
    "space_time_etas",
    "uhf_garch",
]
