"""The range of lags between two streams that an estimator looks at."""

import math
from typing import Any, NamedTuple

from ._clock import Ruler
from ._pair import NoPairsError, StreamPair

# The default max_lag in mean gaps, which gives each event about twice as many partners.
DEFAULT_REACH = 5


class Length(NamedTuple):
    """A duration in the unit of results and in ticks, so that neither is rounded by the other."""

    value: float
    ticks: float

    @classmethod
    def of_ticks(cls, ticks: float, ruler: Ruler) -> "Length":
        return cls(float(ruler.from_ticks(ticks)), float(ticks))


def resolve_max_lag(max_lag: Any, pair: StreamPair) -> Length:
    ruler = pair.ruler
    if max_lag is None:
        mean_gap = 1 / math.sqrt(pair.rate_product())
        reach = min(DEFAULT_REACH * mean_gap, pair.typical_window() / 4)
        return Length.of_ticks(math.ceil(reach), ruler)
    value = ruler.parse(max_lag, "max_lag")
    ticks = search_edge(value, ruler)
    if ticks < 1 and (ruler.rounded or not ticks):
        raise ValueError(
            f"max_lag={max_lag!r} is below the clock's resolution of "
            f"{ruler.format(float(ruler.tick))}. Raise it; numbers are in {ruler.unit_words}."
        )
    return Length(value, ticks)


def search_edge(max_lag: float, ruler: Ruler) -> float:
    """``max_lag`` in ticks, cut to a short binary fraction so that sums with it stay exact."""
    return math.floor(ruler.to_ticks(max_lag) * 4096) / 4096


def no_pairs(pair: StreamPair, max_lag: Length) -> NoPairsError:
    first, second = pair.names
    if not pair.share_a_window():
        return NoPairsError(
            f"None of the {pair.lengths.size} windows holds events of both {first!r} and "
            f"{second!r}, and no pair crosses between windows. Check window, max_gap and the "
            "realizations; read_events makes each file one of its own, unless files='streams'."
        )
    return NoPairsError(
        f"No event of {second!r} lies within max_lag={pair.ruler.format(max_lag.value)} of an "
        f"event of {first!r} in the same window. Raise max_lag (numbers are in "
        f"{pair.ruler.unit_words}), and check that both streams use one clock."
    )
