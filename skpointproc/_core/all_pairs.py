"""The lags between all pairs of many streams, from one walk over their merged events.

A walk per pair reads each stream once for every other; this one reads only close events.
"""

from typing import NamedTuple

import numpy as np

from .runtime import jit, jit_without_refcounts
from .walk import Stream


class MergedStreams(NamedTuple):
    """All events by window, then time, and the stream that each belongs to."""

    events: Stream
    codes: np.ndarray
    n_streams: int

    def where(self, is_kept: np.ndarray) -> "MergedStreams":
        return self._replace(events=self.events.where(is_kept), codes=self.codes[is_kept])

    def streams(self) -> list[Stream]:
        ticks = _by_key(self.events.ticks, self.codes, self.n_streams)
        if self.events.offsets.size == 2:
            return [Stream(part, np.array([0, part.size])) for part in ticks]
        windows = _by_key(self.events.window_index(), self.codes, self.n_streams)
        bounds = np.arange(self.events.offsets.size)
        return [Stream(t, w.searchsorted(bounds)) for t, w in zip(ticks, windows, strict=True)]

    def lags_from(self, codes: range, reach: int, budget: int) -> list[list[np.ndarray]] | None:
        """From each of ``codes`` to each higher one, unsorted; None if more than ``budget``."""
        size = self.n_streams
        rows = np.flatnonzero((self.codes >= codes.start) & (self.codes < codes.stop))
        lags, keys = np.empty(budget), np.empty(budget, np.int32)
        bases = (self.codes[rows].astype(np.int32) - codes.start) * size
        count = _gather(*self.events, self.codes, rows, bases, reach, lags, keys)
        if count < 0:
            return None
        parts = _by_key(lags[:count], keys[:count], len(codes) * size)
        return [parts[k * size : (k + 1) * size] for k in range(len(codes))]


def _by_key(values: np.ndarray, keys: np.ndarray, n_keys: int) -> list[np.ndarray]:
    """The values of each key, in their order."""
    out = np.empty_like(values)
    return np.split(out, _distribute(values, keys, n_keys, out)[:-1])


@jit
def _distribute(values: np.ndarray, keys: np.ndarray, n_keys: int, out: np.ndarray) -> np.ndarray:
    """A counting sort into ``out``. Returns where each key ends."""
    counts = np.zeros(n_keys, np.int64)
    for key in keys:
        counts[key] += 1
    free = np.cumsum(counts) - counts
    for k in range(keys.size):
        out[free[keys[k]]] = values[k]
        free[keys[k]] += 1
    return free


@jit
def _gather(
    ticks: np.ndarray,
    offsets: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    bases: np.ndarray,
    reach: int,
    lags: np.ndarray,
    keys: np.ndarray,
) -> int:
    """Write the lags from ``rows`` to events of a higher code; return how many, or -1 if full."""
    size = window = start = 0
    for k in range(rows.size):
        i = rows[k]
        while offsets[window + 1] <= i:
            window += 1
        tick, code = ticks[i], codes[i]
        base, last = bases[k], offsets[window + 1]
        start = max(start, offsets[window])
        while tick - ticks[start] > reach:
            start += 1
        for j in range(np.uint64(start), np.uint64(last)):
            if ticks[j] - tick > reach:
                break
            if size == lags.size:
                return -1
            lags[np.uint64(size)], keys[np.uint64(size)] = ticks[j] - tick, base + codes[j]
            size += codes[j] > code
    return size


@jit_without_refcounts
def add_later_pairs(
    ticks: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    stop: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray, int],
    out: np.ndarray,
) -> None:
    """Add to ``out[stream, cell]`` the events after each of ``rows``, up to its ``stop``.

    ``cells`` are the lag at which each cell ends, and a table of the first cell that can hold
    ``lag >> shift``. One stream at a time keeps ``out`` in the cache.
    """
    ends, table, shift = cells
    for k in range(rows.size):
        tick = ticks[rows[k]]
        # Unsigned indices spare numba's check for negative ones.
        for j in range(np.uint64(rows[k] + 1), np.uint64(stop[k])):
            lag = ticks[j] - tick
            cell = np.uint64(table[np.uint64(lag >> shift)])
            while shift and lag >= ends[cell]:
                cell += np.uint64(1)
            out[np.uint32(codes[j]), cell] += 1
