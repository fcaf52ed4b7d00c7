"""Warnings about a lag that is the maximum, but may not be the answer."""

import numpy as np

from .._checks import warn
from .._core.lags import PairLags
from ..events._clock import MIN_EVENTS_FOR_ROUNDING
from ..events._pair import StreamPair, is_periodic
from ._activity import Activity


def warn_if_at_the_end(pair: StreamPair, lag: float, edge: float) -> None:
    """The peak is on the last lag searched, or near it on a curve that has not come down yet."""
    distance = abs(lag)
    at_the_end = distance >= (np.floor(edge) if pair.ruler.rounded else edge)
    if not at_the_end and distance > 0.75 * edge:
        streams = (pair.first, pair.second)
        pairs = PairLags(None, streams if lag > 0 else streams[::-1])
        half = (edge - distance) / 3
        around_peak, around_end = (pairs.count(u - half, u + half) for u in (distance, edge))
        average = pairs.count(-edge, edge) * half / edge
        at_the_end = around_end - average > 0.5 * (around_peak - average)
    if at_the_end:
        end = pair.ruler.format(pair.ruler.from_ticks(edge))
        warn(
            f"The peak lies at or near the end of the search, {end}, so the true lag may be "
            "larger. Raise max_lag."
        )


def warn_of_unequal_clocks(pair: StreamPair, lag: float) -> None:
    """One stream is stamped far more coarsely than the other, and the lag is within its tick."""
    streams = (pair.first, pair.second)
    if not pair.ruler.rounded or min(s.ticks.size for s in streams) < MIN_EVENTS_FOR_ROUNDING:
        return
    steps = [int(np.gcd.reduce(np.diff(stream.ticks[:256]))) for stream in streams]
    coarse = int(steps[1] > steps[0])
    step = steps[coarse]
    if step >= 10 * min(steps) and abs(lag) < step and not is_periodic(streams[coarse]):
        tick = pair.ruler.format(pair.ruler.from_ticks(step))
        warn(
            f"The stamps of {pair.names[coarse]!r} lie on a grid of {tick}, far coarser than the "
            "other stream's. If they were rounded to it, a lag this short, and its sign, may come "
            "from the rounding: round the other stream in the same way."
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
