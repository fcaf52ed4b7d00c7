"""Warnings about a lag that is the maximum, but may not be the answer."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from .._checks import warn
from .._core.walk import Stream
from .._correlogram.periods import hidden_grid
from ..events._clock import MIN_EVENTS_FOR_ROUNDING, TimeScale, format_duration
from ..events._views import StreamPair, is_periodic
from ..exceptions import ClockWarning
from ._activity import Activity

# The number of lags between two ends.
Count = Callable[[float, float], int]
# By these words a network tells its pairs' notes apart.
AT_THE_END, ON_A_GRID, AT_A_HOLE, ON_TIES = (
    "end of the search",
    "on a grid of",
    "edge of a hole",
    "equal stamps",
)


def warn_if_at_the_end(count: Count, timescale: TimeScale, lag: float, edge: float) -> None:
    """The peak is on the last lag searched, or near it on a curve that has not come down yet."""
    distance = abs(lag)
    at_the_end = distance >= (np.floor(edge) if timescale.rounded else edge)
    if not at_the_end and distance > 0.75 * edge:
        half = (edge - distance) / 3
        places = (lag, np.sign(lag) * edge)
        around_peak, around_end = (count(u - half, u + half) for u in places)
        average = count(-edge, edge) * half / edge
        at_the_end = around_end - average > 0.5 * (around_peak - average)
    if at_the_end:
        end = timescale.format_ticks(edge)
        warn(
            f"The peak lies at or near the {AT_THE_END}, {end}, so the true lag may be "
            "larger. Raise max_lag."
        )


def coarse_step(stream: Stream) -> int:
    """The step of the stream's own grid in ticks: negative if it is periodic, 0 if too short."""
    if stream.ticks.size < MIN_EVENTS_FOR_ROUNDING:
        return 0
    step = max(int(np.gcd.reduce(np.diff(stream.ticks[:256]))), 1)
    return -step if is_periodic(stream) else step


def warn_of_clocks(names: tuple, steps: tuple[int, int], timescale: TimeScale, lag: float) -> None:
    """One stream is stamped far more coarsely than the other, and the lag is within its tick."""
    coarse = int(abs(steps[1]) > abs(steps[0]))
    step = steps[coarse]
    if timescale.rounded and step >= 10 * abs(steps[1 - coarse]) > 0 and abs(lag) < step:
        tick = timescale.format_ticks(step)
        warn(
            f"The stamps of {names[coarse]!r} lie {ON_A_GRID} {tick}, far coarser than the "
            "other stream's. If they were rounded to it, a lag this short, and its sign, may come "
            "from the rounding: round the other stream in the same way.",
            ClockWarning,
        )


def hidden_grids(pair: StreamPair, smoothing: float) -> tuple[float, float]:
    """Each stream's `hidden_grid`; the second is sought only if the first has one."""
    first = hidden_grid(pair.first, pair.timescale, smoothing)
    return first, first and hidden_grid(pair.second, pair.timescale, smoothing)


def warn_of_a_comb(
    count: Count, grids: tuple[float, float], timescale: TimeScale, lag: float
) -> None:
    """Both streams keep to one hidden grid, so the curve has peaks at all its multiples."""
    shorter, longer = sorted(grids)
    if not shorter:
        return
    multiple = Fraction(longer / shorter).limit_denominator(3)
    if abs(longer / shorter - multiple) > 0.01:
        return
    step = shorter / multiple.denominator
    top, nearby = (count(lag - teeth * step, lag + teeth * step) for teeth in (0.5, 10.5))
    # Beside a far higher peak, side peaks of under eight pairs mislead neither a plot nor a test.
    if nearby - top >= min(20 * 8, top / 10):
        grid = format_duration(timescale.from_ticks(step), timescale.in_seconds, digits=5)
        warn(
            f"Many stamps of both streams lie {ON_A_GRID} {grid}, coarser than their resolution. "
            "That puts a comb in the curve, whose teeth look like significant peaks. Unless it "
            f"is a rhythm of the events themselves, round the stamps to {grid}, or fix the "
            "bandwidth or bin width at a few times that.",
            ClockWarning,
        )


def warn_of_weak_maxima(activity: Activity) -> None:
    best = activity.best
    if 5 * activity.possible[best].min() < activity.possible.max():
        warn(
            "The largest relative activity is at a lag for which few buckets are left to count, "
            "so it is probably noise. Lower max_lag to well under half a window."
        )
    elif best[-1] - best[0] > max(4, activity.lags.size / 10):
        warn(
            f"{best.size} distant lags tie for the largest relative activity, so the lag means "
            "little. Raise bin_width if the counts are small, or lower it if most buckets are "
            "occupied."
        )
