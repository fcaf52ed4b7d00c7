"""The lags between two streams as sorted tables, within a memory budget.

A `LagTable` is the exact correlogram: counts per tick on a coarse clock, sorted lags on a fine one.
`PairLags` holds one table, or builds it a chunk of lags at a time where it would not fit. The
tables of successive batches are merged, and thinned to the budget.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .runtime import jit
from .walk import Stream, Walk

# Entries in one table; the number of events takes its place when that is larger.
TABLE_BUDGET = 2**22
# Requests beyond these would run for many minutes.
MAX_COUNTED_PAIRS = 10**11
MAX_SORTED_PAIRS = 2 * 10**9
MAX_SWEPT_PAIRS = 10**10
MAX_BINS = 5 * 10**7
_HEAD = 2**15

Arrays = tuple[np.ndarray, np.ndarray]


class LagTable(NamedTuple):
    """Lags in ascending order, and the number of pairs that each entry stands for."""

    lags: np.ndarray
    weights: np.ndarray

    def between(self, low: float, high: float) -> "LagTable":
        rows = slice(self.lags.searchsorted(low), self.lags.searchsorted(high, "right"))
        return LagTable(self.lags[rows], self.weights[rows])

    def beyond(self, min_lag: float) -> "LagTable":
        """Without the lags nearer 0 than this."""
        if not min_lag:
            return self
        return concatenate_tables([self.between(-np.inf, -min_lag), self.between(min_lag, np.inf)])

    def cumulative(self, points: np.ndarray, spread: bool) -> np.ndarray:
        """Weight below each point.

        With ``spread`` a lag fills its tick evenly. Otherwise one that lies on a point gives half.
        """
        running = np.concatenate(([0.0], np.cumsum(self.weights)))
        nearest = np.rint(points) if spread else points
        below = running[self.lags.searchsorted(nearest)]
        at = running[self.lags.searchsorted(nearest, "right")] - below
        return below + at * (points - nearest + 0.5)


EMPTY = LagTable(np.zeros(0), np.zeros(0))


def concatenate_tables(tables: Iterable[LagTable]) -> LagTable:
    """Of tables that follow each other."""
    return LagTable(*(np.concatenate(column) for column in zip(*tables, strict=True)))


def check_pairs(n_pairs: int, limit: int, parameter: str) -> None:
    if n_pairs > limit:
        raise ValueError(
            f"{n_pairs:.2g} pairs of events lie within reach of each other, above the limit of "
            f"{limit:.2g}. Lower {parameter}."
        )


def check_bins(n_bins: float) -> None:
    if n_bins > MAX_BINS:
        raise ValueError(
            f"max_lag and bin_width give {n_bins:.2g} bins, above the limit of {MAX_BINS:.0g}. "
            "Lower max_lag or raise bin_width."
        )


def _size(walk: Walk) -> int:
    """Entries that a table of this walk can need."""
    return min(walk.n_pairs, walk.n_ticks)


def sorted_table(lags: np.ndarray) -> LagTable:
    """Sorts ``lags`` in place."""
    lags.sort()
    return LagTable(lags, np.ones(lags.size))


def tabulate(walk: Walk, budget: float = math.inf) -> LagTable:
    """By a counting sort where the ticks are few beside the pairs, else by sorting the lags."""
    if walk.n_ticks <= min(budget, 4 * walk.n_pairs):
        counts = walk.counts()
        occupied = np.flatnonzero(counts)
        return LagTable((occupied + walk.low).astype(float), counts[occupied].astype(float))
    return sorted_table(walk.lags())


def tabulate_binned(walks: Iterable[Walk], cell: int) -> LagTable:
    """With each lag moved to the nearest multiple of ``cell``, a power of two."""
    lags, counts = concatenate_tables(LagTable(*walk.binned(cell)) for walk in walks)
    return LagTable(lags[counts > 0], counts[counts > 0].astype(float))


def cell_for(span: float, n_cells: float) -> int:
    """The smallest power of two with which so many cells cover the span."""
    return 2 ** max(math.ceil(math.log2(max(span, 1) / n_cells)), 0)


class PairLags:
    """All lags up to some reach: one table if it fits the budget, else chunks built on demand.

    Lags nearer 0 than ``min_lag`` are left out.
    """

    def __init__(
        self,
        table: LagTable | None,
        streams: tuple[Stream, ...] = (),
        n_jobs: int | None = None,
        min_lag: float = 0,
    ) -> None:
        self.table, self.streams, self.n_jobs = table, streams, n_jobs
        self.min_lag = min_lag
        self._last: Walk | None = None
        self.budget = max(TABLE_BUDGET, sum(stream.ticks.size for stream in streams))

    @classmethod
    def within(
        cls,
        first: Stream,
        second: Stream,
        reach: float,
        n_jobs: int | None = None,
        parameter: str = "max_lag",
        sweeps: int = 1,
        min_lag: float = 0,
    ) -> "PairLags":
        """The lags in ``[-reach, reach]``; ``parameter`` is named if they are too many.

        ``sweeps`` is how often the caller will go through them.
        """
        pairs = cls(None, (first, second), n_jobs, min_lag)
        walk = pairs._walk(-reach, reach)
        limit = MAX_COUNTED_PAIRS
        if walk.n_ticks > 16 * pairs.budget:
            limit = min(MAX_SORTED_PAIRS, MAX_SWEPT_PAIRS // sweeps)
        check_pairs(walk.n_pairs, limit, parameter)
        if _size(walk) <= pairs.budget:
            pairs.table = tabulate(walk, pairs.budget).beyond(min_lag)
        pairs._last = None
        return pairs

    def to_arrays(self, reach: float) -> dict[str, Any]:
        """What a fitted estimator keeps to look at lags up to ``reach`` again."""
        if self.table is None:
            return {"streams": [stream._asdict() for stream in self.streams]}
        lags, weights = self.table.between(-reach, reach)
        return {"table": {"lags": lags.copy(), "weights": weights.copy()}}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], n_jobs: int | None, min_lag: float) -> "PairLags":
        if "table" in arrays:
            return cls(LagTable(**arrays["table"]))
        return cls(None, tuple(Stream(**stream) for stream in arrays["streams"]), n_jobs, min_lag)

    def mirrored(self) -> "PairLags":
        """The lags of the streams in the other order."""
        table = self.table and LagTable(
            0.0 - self.table.lags[::-1], self.table.weights[::-1].copy()
        )
        return PairLags(table, self.streams[::-1], self.n_jobs, self.min_lag)

    def count(self, low: float, high: float) -> int:
        if self.table is not None:
            return int(self.table.between(low, high).weights.sum())
        return sum(walk.n_pairs for walk in self.walks(low, high))

    def exceeds(self, low: float, high: float, n_pairs: int) -> bool:
        """Whether `count` is above that. The first events of a long stream mostly settle it."""
        if self.table is None and self.streams[0].ticks.size > 4 * _HEAD:
            first, second = self.streams
            head = Stream(first.ticks[:_HEAD], first.offsets.clip(max=_HEAD))
            if PairLags(None, (head, second), None, self.min_lag).count(low, high) > n_pairs:
                return True
        return self.count(low, high) > n_pairs

    def size(self, low: float, high: float) -> int:
        """Entries that ``load`` can need."""
        if self.table is not None:
            return self.table.between(low, high).lags.size
        return _size(self._walk(low, high))

    def load(self, low: float, high: float) -> LagTable:
        """The lags in ``[low, high]``, which the caller knows to fit the budget."""
        if self.table is not None:
            return self.table.between(low, high)
        return tabulate(self._walk(low, high), self.budget).beyond(self.min_lag)

    def condensed(self, low: float, high: float) -> LagTable:
        """At most two entries with the same count and sum as the lags in ``[low, high]``."""
        walks = self.walks(low, high)
        n_pairs = sum(walk.n_pairs for walk in walks)
        mean, excess = divmod(sum(walk.lag_total() for walk in walks), max(n_pairs, 1))
        weights = np.array([n_pairs - excess, excess], float)
        return LagTable(np.array([mean, mean + 1], float)[weights > 0], weights[weights > 0])

    def chunks(self, low: int, high: int, budget: int) -> Iterator[tuple[int, int]]:
        """Cut the whole lags ``low..high`` into ascending ranges that each fit ``budget``."""
        size = self.size(low, high)
        if size <= budget:
            yield low, high
            return
        parts = min(math.ceil(1.1 * size / budget), high - low + 1)
        cuts = [low + (high - low + 1) * k // parts for k in range(parts + 1)]
        for begin, end in pairwise(cuts):
            yield from self.chunks(begin, end - 1, budget)

    def tables(self, low: float, high: float) -> Iterator[LagTable]:
        """Tables that between them hold each lag in ``[low, high]`` once."""
        for chunk in self.chunks(math.ceil(low), math.floor(high), self.budget):
            yield self.load(*chunk)

    def walks(self, low: float, high: float) -> list[Walk]:
        """Over the lags in ``[low, high]``: one, or one on each side of those left out."""
        if not self.min_lag:
            return [self._walk(low, high)]
        return [self._walk(low, min(high, -self.min_lag)), self._walk(max(low, self.min_lag), high)]

    def _walk(self, low: float, high: float) -> Walk:
        """The last one is kept, since a size is often followed by a load."""
        first, second = self.streams
        ends = math.ceil(low), max(math.floor(high), math.ceil(low) - 1)
        if self._last is None or (self._last.low, self._last.high) != ends:
            self._last = None
            self._last = Walk(first, second, *ends, self.n_jobs)
        return self._last


def merge_tables(tables: Sequence[LagTable]) -> LagTable:
    """One entry for each distinct lag."""
    if len(tables) > 2:
        tables = merge_tables(tables[: len(tables) // 2]), merge_tables(tables[len(tables) // 2 :])
    one, other = (*tables, EMPTY)[:2]
    return _filled(_merge, one.lags.size + other.lags.size, tuple(one), tuple(other))


def _filled(kernel: Callable, max_size: int, *arguments: Any) -> LagTable:
    """The table that a kernel writes, without the room that it left."""
    lags, weights = np.empty(max_size), np.empty(max_size)
    size = kernel(*arguments, lags, weights)
    for array in (lags, weights):
        array.resize(size, refcheck=False)
    return LagTable(lags, weights)


@jit
def _merge(one: Arrays, other: Arrays, lags: np.ndarray, weights: np.ndarray) -> int:
    i = j = size = 0
    while i < one[0].size or j < other[0].size:
        if j == other[0].size or (i < one[0].size and one[0][i] <= other[0][j]):
            lag, weight, i = one[0][i], one[1][i], i + 1
        else:
            lag, weight, j = other[0][j], other[1][j], j + 1
        if size and lags[size - 1] == lag:
            weights[size - 1] += weight
        else:
            lags[size], weights[size], size = lag, weight, size + 1
    return size


def cell_width(reach: float, budget: int) -> float:
    """The power of two at which the lags within ``reach`` fill at most ``budget`` cells."""
    return 2.0 ** max(math.ceil(math.log2((2 * reach + 1) / max(budget - 2, 1))), 0)


def thin_table(table: LagTable, reach: float, budget: int, rng: np.random.Generator) -> LagTable:
    """At most ``budget`` entries: one pair of each cell, drawn at random, takes the cell's weight.

    Rounding to the cells would make the curve periodic. This leaves every sum unbiased, and only
    raises its variance.
    """
    if table.lags.size <= budget:
        return table
    return _filled(_thin, budget, tuple(table), cell_width(reach, budget), rng)


@jit
def _thin(
    table: Arrays, width: float, rng: np.random.Generator, lags: np.ndarray, weights: np.ndarray
) -> int:
    """Weighted reservoir sampling of one entry per cell."""
    size, last = 0, -np.inf
    for k in range(table[0].size):
        lag, weight, cell = table[0][k], table[1][k], np.floor(table[0][k] / width)
        if cell > last:
            lags[size], weights[size], size, last = lag, weight, size + 1, cell
        else:
            weights[size - 1] += weight
            if rng.random() * weights[size - 1] < weight:
                lags[size - 1] = lag
    return size
