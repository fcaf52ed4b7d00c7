"""Cutting a stream into nearly independent blocks of time, whose scatter gives standard errors."""

from itertools import pairwise
from typing import Protocol

import numpy as np

from .._core.walk import Stream

# Among this many gaps, the widest is taken to lie between bursts.
ENOUGH_GAPS = 32


class ObservedTime(Protocol):
    """Windows in ticks: each starts at ``starts + start_fractions``."""

    @property
    def starts(self) -> np.ndarray: ...
    @property
    def start_fractions(self) -> np.ndarray: ...
    @property
    def lengths(self) -> np.ndarray: ...


def cut_blocks(
    stream: Stream,
    n_blocks: int,
    *,
    equal_time: ObservedTime | None = None,
    wide_gap: float | None = None,
) -> np.ndarray:
    """The first event of each block, and then the number of events. No cut parts tied events.

    By default there are up to ``n_blocks``, with about equally many events. With ``wide_gap`` each
    cut moves to the widest gap nearby, since half a burst is not independent of the other half; it
    is left out where the gaps are few and none is that wide. With ``equal_time`` there are exactly
    ``n_blocks``, each an equal share of those windows, and some may be empty.
    """
    if equal_time is not None:
        cuts = _at_equal_times(stream, n_blocks, equal_time)
    elif wide_gap is not None:
        cuts = _at_widest_gaps(stream, n_blocks, wide_gap)
    else:
        cuts = _at_equal_counts(stream, n_blocks)
    return np.array([0, *cuts, stream.ticks.size])


def _first_at(stream: Stream, windows: np.ndarray, ticks: np.ndarray) -> list[int]:
    """The first event at or after each tick of a window."""
    return [
        stream.offsets[w] + stream.ticks[slice(*stream.offsets[w : w + 2])].searchsorted(tick)
        for w, tick in zip(windows, ticks, strict=True)
    ]


def _at_equal_counts(stream: Stream, n_blocks: int) -> list[int]:
    size = stream.ticks.size
    rows = size * np.arange(1, n_blocks if size else 1) // n_blocks
    windows = stream.offsets.searchsorted(rows, "right") - 1
    return sorted(set(_first_at(stream, windows, stream.ticks[rows])) - {0})


def _at_equal_times(stream: Stream, n_blocks: int, time: ObservedTime) -> list[int]:
    before = np.append(0, np.cumsum(time.lengths))
    positions = before[-1] * np.arange(1, n_blocks) / n_blocks
    windows = np.minimum(before.searchsorted(positions, "right") - 1, time.lengths.size - 1)
    elapsed = np.ceil(positions - before[windows] + time.start_fractions[windows]).astype(int)
    return _first_at(stream, windows, time.starts[windows] + elapsed)


def _at_widest_gaps(stream: Stream, n_blocks: int, wide_gap: float) -> list[int]:
    size = stream.ticks.size
    gaps = np.diff(stream.ticks).astype(float)
    starts = stream.offsets[(stream.offsets > 0) & (stream.offsets < size)]
    gaps[starts - 1] = np.inf
    bounds = np.unique((np.arange(n_blocks) + 0.5) * size // n_blocks).astype(int).clip(0, size - 1)
    cuts = []
    for begin, end in pairwise(bounds):
        widest = begin + int(gaps[begin:end].argmax())
        if gaps[widest] >= (1 if end - begin >= ENOUGH_GAPS else max(wide_gap, 1)):
            cuts.append(widest + 1)
    return cuts


def merge_blocks(sizes: np.ndarray, max_blocks: int) -> np.ndarray:
    """The first block of each of at most ``max_blocks`` runs; the smallest neighbours join."""
    starts, totals = list(range(sizes.size)), sizes.astype(float)
    while totals.size > max_blocks:
        k = int((totals[:-1] + totals[1:]).argmin())
        totals[k + 1] += totals[k]
        totals = np.delete(totals, k)
        del starts[k + 1]
    return np.array(starts, np.intp)
