"""Raw and relative activity: how often two streams occupy buckets a fixed offset apart."""

from typing import NamedTuple

import numpy as np

from .._core.lags import MAX_COUNTED_PAIRS, check_pairs
from .._core.walk import Stream, Walk
from .._correlogram.table import Length
from ..events._clock import bins_per_side, snap
from ..events._views import StreamPair


class Activity(NamedTuple):
    """Per lag in ticks; ``possible`` is the denominator, and ``best`` lists the largest ratios."""

    width: Length
    lags: np.ndarray
    raw: np.ndarray
    possible: np.ndarray
    relative: np.ndarray
    best: np.ndarray

    @classmethod
    def of(cls, width: Length, buckets: np.ndarray) -> "Activity":
        raw, possible, reach = buckets[0], buckets[1:].min(axis=0), buckets.shape[1] // 2
        relative = raw / np.maximum(possible, 1)
        lags = np.arange(-reach, reach + 1) * width.ticks
        best = np.flatnonzero(relative == relative.max())
        return cls(width, lags, raw.copy(), possible, relative, best)


def count_buckets(
    pair: StreamPair, width: Length, max_lag: float, n_jobs: int | None
) -> np.ndarray:
    """Per lag, the buckets that both streams occupy, and those of each. They add over windows."""
    reach = bins_per_side(max_lag, width.value)
    if reach < 1:
        raise ValueError(
            f"bin_width ({pair.timescale.format(width.value)}) exceeds max_lag "
            f"({pair.timescale.format(max_lag)}), which leaves only lag 0. Lower bin_width or "
            "raise max_lag."
        )
    exact = pair.timescale.gridded and width.ticks.is_integer()
    # Float noise in a window's length must not add a bucket.
    noise = 0 if pair.timescale.gridded else 2
    spans = pair.lengths / width.ticks if exact else snap((pair.lengths - noise) / width.ticks)
    last = np.maximum(np.ceil(spans).astype(np.int64) - 1, 0)
    first, second = (
        _occupied(pair, s, width.ticks, last, exact) for s in (pair.first, pair.second)
    )

    def at_least(room: np.ndarray) -> np.ndarray:
        """For each offset from 0 to ``reach``, how many buckets have room for it."""
        return np.cumsum(np.bincount(np.minimum(room, reach), minlength=reach + 1)[::-1])[::-1]

    room = np.minimum(first.ticks, last[first.window_index()] - first.ticks)
    walk = Walk(first, second, -reach, reach, n_jobs, reach=np.minimum(room, reach))
    check_pairs(walk.n_pairs, MAX_COUNTED_PAIRS, "max_lag")
    # Shifted by the offset, the second stream loses twice as much at one end and none at the other.
    ahead = at_least(second.ticks // 2)
    behind = at_least((last[second.window_index()] - second.ticks) // 2)
    own = at_least(room)
    return np.array([walk.counts(), np.append(own[:0:-1], own), np.append(behind[:0:-1], ahead)])


def _occupied(
    pair: StreamPair, stream: Stream, width: float, last: np.ndarray, exact: bool
) -> Stream:
    """The buckets that hold an event, as a stream of its own."""
    window = stream.window_index()
    if exact:
        # In integers, for windows of more than 2**53 ticks; a start between ticks changes nothing.
        buckets = (stream.ticks - pair.starts[window] - 1) // int(width)
    else:
        # Such a width is itself rounded, which must not push an event over a bucket's end.
        elapsed = pair.elapsed(stream)
        buckets = np.ceil((elapsed - 2 * np.spacing(elapsed)) / width).astype(np.int64) - 1
    buckets = buckets.clip(0, last[window])
    is_new = (np.diff(buckets, prepend=-1) != 0) | (np.diff(window, prepend=-1) != 0)
    return Stream(buckets[is_new], window[is_new].searchsorted(np.arange(last.size + 1)))
