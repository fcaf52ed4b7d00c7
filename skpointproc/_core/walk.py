"""The walk over close pairs of events of two streams, and its reductions.

Both streams are sorted, so two pointers find every event's range of partners in one pass. The
reductions run over those ranges: a count per tick, a count per cell of ticks, or the lags.
"""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from . import runtime
from .runtime import jit_callee, jit_without_refcounts, run, short_ranges, thread_count

# Ticks and lag bounds stay below this, so that their sum fits in int64.
MAX_TICK = 2**62
_QUEUE, _RUN, _LONG_RUN = 1024, 16, 128
# The lags whose counts fit the cache, and each event's pairs per tile that repay a pass for each.
_TILE, _PAIRS_PER_TILE = 2**16, 16
# The first ticks, the second ticks, and the start and stop of each first event's partners.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Stream(NamedTuple):
    """Events sorted by window, then time. Window ``w`` is ``ticks[offsets[w]:offsets[w + 1]]``."""

    ticks: np.ndarray
    offsets: np.ndarray

    def window_index(self) -> np.ndarray:
        return np.repeat(np.arange(self.offsets.size - 1), np.diff(self.offsets))

    def where(self, is_kept: np.ndarray) -> "Stream":
        """The events that a boolean mask keeps, in the same windows."""
        return Stream(self.ticks[is_kept], np.append(0, np.cumsum(is_kept))[self.offsets])


@jit_callee
def _advance(targets: np.ndarray, j: int, last: int, bound: int) -> int:
    """From ``j``, the first target at or above the bound."""
    # Four comparisons at a time: one branch per event would be mispredicted half the time.
    while j + 4 <= last:
        step = 0
        for k in range(4):
            # Unsigned indices spare numba's check for negative ones.
            step += targets[np.uint64(j + k)] < bound
        j += step
        if step < 4:
            return j
    while j < last and targets[j] < bound:
        j += 1
    return j


@jit_without_refcounts
def _rank(
    queries: np.ndarray,
    query_offsets: np.ndarray,
    targets: np.ndarray,
    target_offsets: np.ndarray,
    shifts: tuple[int, int],
    begin: int,
    end: int,
    out: np.ndarray,
) -> None:
    """For queries ``begin:end``, find the first target of their window at ``>= query + shift``.

    ``out`` has a row for the first shift or for both, which cost little more than one.
    """
    for window in range(query_offsets.size - 1):
        j = k = target_offsets[window]
        last = target_offsets[window + 1]
        low, high = query_offsets[window], query_offsets[window + 1]
        for i in range(low if low > begin else begin, high if high < end else end):
            query = queries[np.uint64(i)]
            out[0, np.uint64(i)] = j = _advance(targets, j, last, query + shifts[0])
            if len(out) > 1:
                out[1, np.uint64(i)] = k = _advance(targets, k, last, query + shifts[1])


@jit_without_refcounts
def _add_counts(
    first: np.ndarray,
    second: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    low: int,
    queue: np.ndarray,
    out: np.ndarray,
) -> None:
    # A loop over a few partners would be mispredicted, so four are queued whether needed or not.
    size = 0
    for i in range(first.size):
        base, begin, count = first[i] + low, start[i], stop[i] - start[i]
        if count <= 4 and begin + 4 <= second.size:
            for k in range(4):
                queue[np.uint64(size + k)] = second[np.uint64(begin + k)] - base
            size += count
        else:
            for j in range(np.uint64(begin), np.uint64(stop[i])):
                out[np.uint64(second[j] - base)] += 1
        if size >= _QUEUE or i == first.size - 1:
            for k in range(size):
                out[np.uint64(queue[k])] += 1
            size = 0


@jit_without_refcounts
def _add_counts_tiled(
    first: np.ndarray,
    second: np.ndarray,
    cursors: np.ndarray,
    stop: np.ndarray,
    low: int,
    out: np.ndarray,
) -> None:
    """Loop tiling, for so many lags that their counts would leave the cache. Moves the cursors."""
    for end in range(_TILE, out.size + _TILE, _TILE):
        for i in range(first.size):
            base, j, last = first[i] + low, np.uint64(cursors[i]), np.uint64(stop[i])
            while j < last and second[j] - base < end:
                out[np.uint64(second[j] - base)] += 1
                j += np.uint64(1)
            cursors[i] = j


@jit_without_refcounts
def _add_binned(
    first: np.ndarray,
    second: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    low: int,
    shift: int,
    out: np.ndarray,
) -> None:
    for i in range(first.size):
        base, begin = first[i] + low, start[i]
        # In a burst, whole runs of partners fall in one cell or two, and need only be counted.
        while begin + _RUN <= stop[i]:
            cell = (second[np.uint64(begin)] - base) >> shift
            far = begin + _LONG_RUN - 1
            if far < stop[i] and (second[np.uint64(far)] - base) >> shift == cell:
                out[np.uint64(cell)] += _LONG_RUN
                begin += _LONG_RUN
                continue
            last = (second[np.uint64(begin + _RUN - 1)] - base) >> shift
            if last - cell <= 1:
                edge, n_before = base + (last << shift), 0
                for k in range(_RUN):
                    n_before += second[np.uint64(begin + k)] < edge
                out[np.uint64(cell)] += n_before
                out[np.uint64(last)] += _RUN - n_before
            else:
                for j in range(np.uint64(begin), np.uint64(begin + _RUN)):
                    out[np.uint64((second[j] - base) >> shift)] += 1
            begin += _RUN
        for j in range(np.uint64(begin), np.uint64(stop[i])):
            out[np.uint64((second[j] - base) >> shift)] += 1


@jit_without_refcounts
def _write_lags(
    first: np.ndarray, second: np.ndarray, start: np.ndarray, stop: np.ndarray, out: np.ndarray
) -> None:
    k = 0
    for i in range(first.size):
        for j in range(start[i], stop[i]):
            out[k] = second[j] - first[i]
            k += 1


def ranks(first: Stream, second: Stream, shift: int = 0, n_jobs: int | None = None) -> np.ndarray:
    """For each first event, the earliest second one of its window at a lag >= ``shift``."""
    return _ranks(first, second, [shift], n_jobs)[0]


def _ranks(first: Stream, second: Stream, shifts: list[int], n_jobs: int | None) -> np.ndarray:
    size, both = first.ticks.size, (int(shifts[0]), int(shifts[-1]))
    out = np.empty((len(shifts), size), np.int64)
    threads = thread_count(n_jobs, size + second.ticks.size)
    cuts = [size * k // threads for k in range(threads + 1)]
    run(_rank, ((*first, *second, both, begin, end, out) for begin, end in pairwise(cuts)), threads)
    return out


class Walk:
    """Pairs of one window whose lag, second minus first, lies in ``[low, high]``.

    Event ``i`` of the first stream pairs with ``start[i]:stop[i]`` of the second. Finding those
    ranges costs by events, not by pairs, so ``n_pairs`` is known before any pair is visited.

    ``reach`` narrows the lags of event ``i`` to ``[-reach[i], reach[i]]``. Both ends of that
    interval, in time, must not move backwards within a window.
    """

    def __init__(
        self,
        first: Stream,
        second: Stream,
        low: int,
        high: int,
        n_jobs: int | None = None,
        reach: np.ndarray | None = None,
    ) -> None:
        self.first, self.second, self.n_jobs = first, second, n_jobs
        self.low, self.high = (min(max(lag, 1 - MAX_TICK), MAX_TICK - 1) for lag in (low, high))
        if reach is None:
            self.start, self.stop = _ranks(first, second, [self.low, self.high + 1], n_jobs)
        else:
            self.start = ranks(first._replace(ticks=first.ticks - reach), second, 0, n_jobs)
            self.stop = ranks(first._replace(ticks=first.ticks + reach), second, 1, n_jobs)
        self.n_pairs = int(self.stop.sum()) - int(self.start.sum())

    @property
    def n_ticks(self) -> int:
        return self.high - self.low + 1

    def part(self, begin: int, end: int) -> "Walk":
        """The pairs of the first stream's events ``begin:end``, for one thread."""
        part = copy(self)
        part.n_jobs = None
        part.first = Stream(self.first.ticks[begin:end], np.array([0, end - begin]))
        part.start, part.stop = self.start[begin:end], self.stop[begin:end]
        part.n_pairs = int((part.stop - part.start).sum())
        return part

    def counts(self) -> np.ndarray:
        """Number of pairs at each lag from ``low`` to ``high``."""

        def count(rows: slice, _: slice) -> np.ndarray:
            out, queue = np.zeros(self.n_ticks, np.int64), np.empty(_QUEUE + 4, np.int64)
            per_event = self.n_pairs / max(self.start.size, 1)
            for first, second, start, stop in self.calls(rows):
                if 2 < self.n_ticks / _TILE < per_event / _PAIRS_PER_TILE:
                    _add_counts_tiled(first, second, start.copy(), stop, self.low, out)
                else:
                    _add_counts(first, second, start, stop, self.low, queue, out)
            return out

        return self._total(count)

    def _total(self, count: Callable[[slice, slice], np.ndarray]) -> np.ndarray:
        parts = self._thread_ranges()
        total, *others = run(count, parts, len(parts))
        for other in others:
            total += other
        return total

    def binned(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """The multiples of ``cell``, a power of two, and the number of lags nearest to each."""
        first, last = ((lag + cell // 2) // cell for lag in (self.low, self.high))

        def count(rows: slice, _: slice) -> np.ndarray:
            out = np.zeros(last - first + 1, np.int64)
            for pairs in self.calls(rows):
                _add_binned(*pairs, first * cell - cell // 2, cell.bit_length() - 1, out)
            return out

        return np.arange(first, last + 1.0) * cell, self._total(count)

    def add_by_block(self, cuts: np.ndarray, low: int, cell: int, out: np.ndarray) -> None:
        """Add to ``out[block, k]`` the lags from ``low + k * cell``; ``cell`` is a power of two."""

        def count(block: int, rows: tuple[int, int]) -> None:
            for pairs in self.calls(slice(*rows)):
                _add_binned(*pairs, low, cell.bit_length() - 1, out[block])

        run(count, enumerate(pairwise(cuts)), thread_count(self.n_jobs, self.n_pairs))

    def lags(self) -> np.ndarray:
        """The lag of every pair, unsorted."""
        out = np.empty(self.n_pairs)
        parts = self._thread_ranges()
        run(_write_lags, ((*self.arguments(i), out[k]) for i, k in parts), len(parts))
        return out

    def lag_total(self) -> int:
        """The exact sum of all lags, without visiting the pairs."""
        size = self.second.ticks.size
        as_first = self.stop - self.start
        opened = np.bincount(self.start, minlength=size + 1)
        as_second = np.cumsum(opened - np.bincount(self.stop, minlength=size + 1))[:size]
        return _exact_dot(as_second, self.second.ticks) - _exact_dot(as_first, self.first.ticks)

    def arguments(self, rows: slice) -> Pairs:
        return self.first.ticks[rows], self.second.ticks, self.start[rows], self.stop[rows]

    def calls(self, rows: slice, cost: int = 1) -> Iterator[Pairs]:
        """`arguments`, in parts so short that Ctrl-C is seen soon."""
        is_short = cost * self.n_pairs <= runtime.WORK_PER_CALL
        return map(
            self.arguments, [rows] if is_short else short_ranges(self.start, self.stop, rows, cost)
        )

    def _thread_ranges(self) -> list[tuple[slice, slice]]:
        """One (events, pairs) range per thread, with about equal numbers of pairs."""
        threads = thread_count(self.n_jobs, self.n_pairs)
        if threads == 1:
            return [(slice(None), slice(None))]
        before = np.concatenate(([0], np.cumsum(self.stop - self.start)))
        cuts = np.searchsorted(before, [self.n_pairs * k // threads for k in range(threads + 1)])
        return [(slice(i, j), slice(before[i], before[j])) for i, j in pairwise(cuts)]


def _exact_dot(counts: np.ndarray, ticks: np.ndarray) -> int:
    """Dot product in 21-bit limbs, which cannot overflow below 2**42 counts in all."""
    mask = (1 << 21) - 1
    limbs = (ticks & mask, (ticks >> 21) & mask, ticks >> 42)
    return sum(int(counts @ limb) << (21 * k) for k, limb in enumerate(limbs))
