"""The table of lags of two streams, by block of time: what intervals and tests are computed from.

`resolve_max_lag` settles the range of lags. `BlockedPair` cuts time into nearly independent blocks,
and reduces each block's pairs to sorted lags, counts or a histogram; the scatter of the blocks
then gives standard errors, as in the method of batch means. Where the pairs are too many to sort,
`BinnedBlocks` stands in for it with nested histograms that are fine only around a peak.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.lags import (
    MAX_COUNTED_PAIRS,
    MAX_SORTED_PAIRS,
    TABLE_BUDGET,
    LagTable,
    PairLags,
    cell_for,
    check_pairs,
    concatenate_tables,
    merge_tables,
    tabulate,
    tabulate_binned,
)
from .._core.runtime import run, thread_count
from .._core.walk import Stream, Walk
from .._stats.blocks import cut_blocks
from ..events._clock import TimeScale
from ..events._views import NoPairsError, StreamPair, overlap

T = TypeVar("T")

# The default max_lag in mean gaps, which gives each event about twice as many partners.
DEFAULT_REACH = 5
# A prime that is 3 modulo 4, as `half_sample_signs` needs.
N_BLOCKS = 67
# Fewer independent blocks than this say next to nothing about a variance.
MIN_BLOCKS = 8
# The most cells in a histogram of lags, and the most lags that are sorted rather than binned.
N_CELLS, MAX_EXACT = 2**12, 2**17
N_KEPT_CELLS = 2**14


class Length(NamedTuple):
    """A duration in the unit of results and in ticks, so that neither is rounded by the other."""

    value: float
    ticks: float

    @classmethod
    def of_ticks(cls, ticks: float, timescale: TimeScale) -> "Length":
        return cls(float(timescale.from_ticks(ticks)), float(ticks))


def resolve_max_lag(max_lag: Any, pair: StreamPair) -> Length:
    """The stated range; by default `DEFAULT_REACH` mean gaps, but at most a quarter of a window."""
    timescale = pair.timescale
    if max_lag is None:
        mean_gap = 1 / math.sqrt(pair.rate_product())
        reach = min(DEFAULT_REACH * mean_gap, pair.typical_window() / 4)
        return Length.of_ticks(math.ceil(reach), timescale)
    value = timescale.parse(max_lag, "max_lag")
    ticks = search_edge(value, timescale)
    if ticks < 1 and (timescale.rounded or not ticks):
        raise ValueError(
            f"max_lag={max_lag!r} is below the clock's resolution of "
            f"{timescale.format_ticks(1)}. Raise it; numbers are in {timescale.unit_words}."
        )
    return Length(value, ticks)


def search_edge(max_lag: float, timescale: TimeScale) -> float:
    """``max_lag`` in ticks, cut to a short binary fraction so that sums with it stay exact."""
    return math.floor(timescale.to_ticks(max_lag) * 4096) / 4096


def no_pairs(pair: StreamPair, max_lag: Length) -> NoPairsError:
    """The error for streams without a pair in the range, with the likelier cause."""
    first, second = pair.names
    if not pair.share_a_window():
        return NoPairsError(
            f"None of the {pair.lengths.size} windows holds events of both {first!r} and "
            f"{second!r}, and no pair crosses between windows. Check window, max_gap and the "
            "realizations; read_events makes each file one of its own, unless files='streams'."
        )
    return NoPairsError(
        f"No event of {second!r} lies within max_lag={pair.timescale.format(max_lag.value)} of an "
        f"event of {first!r} in the same window. Raise max_lag (numbers are in "
        f"{pair.timescale.unit_words}), and check that both streams use one clock."
    )


class BlockHistograms(NamedTuple):
    """Pairs by block of time and by the nearest of the ``lags``, which are ``cell`` ticks apart."""

    lags: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    cell: int


@dataclass(frozen=True)
class BlockedPair:
    """Two streams in canonical order; ``sign`` turns their lags into the caller's.

    ``finest`` is the bandwidth or bin width in ticks that the caller has fixed, or 0. No narrower
    feature is looked for.
    """

    pair: StreamPair
    sign: int
    max_lag: Length
    finest: float
    n_jobs: int | None
    given_cuts: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls, pair: StreamPair, max_lag: Length, finest: float, n_jobs: int | None
    ) -> "BlockedPair":
        if pair.is_reversed():
            return cls(pair.swapped(), -1, max_lag, finest, n_jobs)
        return cls(pair, 1, max_lag, finest, n_jobs)

    @cached_property
    def cuts(self) -> np.ndarray:
        """Offsets of the blocks of time in the first stream."""
        if self.given_cuts is not None:
            return self.given_cuts
        mean_gap = self.pair.lengths.sum() / max(self.pair.first.ticks.size, 1)
        return cut_blocks(self.pair.first, N_BLOCKS, wide_gap=min(mean_gap / 2, self.max_lag.ticks))

    @cached_property
    def lags(self) -> PairLags:
        return self.pair.lags(None, self.n_jobs)

    @property
    def n_blocks(self) -> int:
        return self.cuts.size - 1

    def by_block(self, task: Callable[[LagTable], T], low: float, high: float) -> list[T]:
        """``task`` of each block's lags between ``low`` and ``high``."""
        first = math.floor(low)
        if (counts := self._read(first, 1, math.ceil(high) - first + 1)) is not None:
            return [task(table) for table in _occupied(first, 1, counts)]
        return over_blocks(task, self.pair, self.cuts, low, high, self.n_jobs)

    def counts_by_block(self, low: float, high: float) -> np.ndarray:
        """Each block's pairs with a lag between ``low`` and ``high``, without visiting them."""
        first = math.ceil(low)
        if (counts := self._read(first, math.floor(high) - first + 1, 1)) is not None:
            return counts[:, 0]
        return counts_between(self.lags.walks(low, high), self.cuts)

    def histograms(self, low: float, high: float) -> BlockHistograms:
        """Of the lags between ``low`` and ``high``, in whole cells, with an expectation of 0."""
        cell = cell_for(high - low, N_CELLS)
        lags = cell * np.arange(math.floor(low / cell), math.ceil(high / cell) + 1.0)
        counts = self.cell_counts(int(lags[0]) - cell // 2, cell, lags.size).astype(float)
        return BlockHistograms(lags, counts, np.zeros(counts.shape), cell)

    def cell_counts(self, low: int, cell: int, n_cells: int) -> np.ndarray:
        """Pairs [block, k] with the lags from ``low + k * cell``; ``cell`` is a power of two."""
        if (known := self._read(low, cell, n_cells)) is not None:
            return known
        walks = self.lags.walks(low, low + n_cells * cell - 1)
        check_pairs(sum(walk.n_pairs for walk in walks), MAX_COUNTED_PAIRS, "max_lag")
        counts = np.zeros((self.n_blocks, n_cells), np.int64)
        for walk in walks:
            walk.add_by_block(self.cuts, low, cell, counts)
        return counts

    def keep_table(self, reach: float) -> None:
        """Walk once, into fine cells. The scan, the bandwidth and the verdict then read those."""
        cell = cell_for(2 * reach, N_KEPT_CELLS)
        if not self._kept:
            n_side = math.ceil(reach / cell) + 1
            counts = self.cell_counts(-n_side * cell, cell, 2 * n_side)
            running = np.zeros((len(counts), 2 * n_side + 1), np.int64)
            np.cumsum(counts, axis=1, out=running[:, 1:])
            self._kept.append((-n_side * cell, cell, running))

    @cached_property
    def _kept(self) -> list[tuple[int, int, np.ndarray]]:
        """The first lag, the cell and the running counts of `keep_table`."""
        return []

    def _read(self, low: int, cell: int, n_cells: int) -> np.ndarray | None:
        """`cell_counts`, if the kept table has those edges."""
        for first, size, running in self._kept:
            begin, end = (low - first) // size, (low + n_cells * cell - first) // size
            if not ((low - first) % size or cell % size) and 0 <= begin < end < running.shape[1]:
                return np.diff(running[:, begin : end + 1 : cell // size])
        return None

    def binned_by_block(self, low: int, high: int, cell: int) -> list[LagTable]:
        """Each block's lags, moved to the nearest multiple of ``cell``."""
        first, last = ((lag + cell // 2) // cell for lag in (low, high))
        # Only the widest zone has cells so coarse, and it may as well end in whole ones.
        if (counts := self._read(first * cell - cell // 2, cell, last - first + 1)) is not None:
            return _occupied(first * cell, cell, counts)
        walks = self.lags.walks(low, high)

        def table_of(begin: int, end: int) -> LagTable:
            return tabulate_binned((walk.part(begin, end) for walk in walks), cell)

        threads = thread_count(self.n_jobs, sum(walk.n_pairs for walk in walks))
        return run(table_of, pairwise(self.cuts), threads)

    def within(self, max_lag: float) -> "BlockedPair":
        """With another range of the search, in ticks."""
        return replace(self, max_lag=Length.of_ticks(max_lag, self.pair.timescale))

    def shares(self) -> np.ndarray:
        """n1 n2 / T of each block: its expected pairs per tick of lag, for independent streams."""
        pair = self.pair
        first, second = pair.observed(pair.first), pair.observed(pair.second)
        inner = self.cuts[1:-1]
        ends = np.concatenate(([0], (first[inner - 1] + first[inner]) / 2, [pair.lengths.sum()]))
        n_second = np.bincount(ends[1:-1].searchsorted(second), minlength=inner.size + 1)
        return np.diff(self.cuts) * n_second / np.maximum(np.diff(ends), 1)

    def require_events(self, what: str) -> None:
        """Refuse ``what`` if the single events are not at hand."""

    def circular(self) -> tuple["BlockedPair", float]:
        """The streams under the circular-shift null, and the range in which it makes lags uniform.

        Each window wraps around. Windows shorter than that range are left out, and so are events on
        a window's ends, from which the ends may have been inferred.
        """
        pair = self.pair
        reach = max(min(2 * self.max_lag.ticks, pair.typical_window() / 2), 1)
        near, far = overlap(pair.lengths, np.array([0, reach]))
        by_chance = 2 * reach * near * pair.rate_product()
        if pair.n_events > MAX_EXACT and (1 - far / near) * math.sqrt(by_chance) < 0.5:
            return self, reach  # the ends thin out these pairs by far less than their noise
        periods = np.ceil(pair.start_fractions + pair.lengths).astype(np.int64) - 1
        streams = []
        for stream, turns in ((pair.first, [0]), (pair.second, [-1, 0, 1])):
            window, elapsed = stream.window_index(), pair.elapsed(stream)
            length = pair.lengths[window]
            inner = (elapsed > 0) & (elapsed < length) & (length >= reach)
            ticks, windows = [], []
            for turn in turns:
                kept = inner & (np.abs(elapsed + (turn - 0.5) * length) <= length / 2 + reach + 2)
                ticks.append(stream.ticks[kept] + turn * periods[window[kept]])
                windows.append(window[kept])
            owner = np.concatenate(windows)
            order = owner.argsort(kind="stable")
            offsets = owner[order].searchsorted(np.arange(periods.size + 1))
            streams.append(Stream(np.concatenate(ticks)[order], offsets))
        wrapped = replace(pair, first=streams[0], second=streams[1])
        return replace(self, pair=wrapped, given_cuts=None), reach


def _occupied(first: int, cell: int, counts: np.ndarray) -> list[LagTable]:
    lags = first + cell * np.arange(counts.shape[1], dtype=float)
    return [LagTable(lags[row > 0], row[row > 0]) for row in counts.astype(float)]


def counts_between(walks: list[Walk], cuts: np.ndarray) -> np.ndarray:
    """The pairs of the first stream's events between each two ``cuts``."""
    return np.diff(np.append(0, np.cumsum(sum(walk.stop - walk.start for walk in walks)))[cuts])


def over_blocks(
    task: Callable[[LagTable], T],
    pair: StreamPair,
    cuts: np.ndarray,
    low: float,
    high: float,
    n_jobs: int | None,
) -> list[T]:
    """``task`` of each block's lags in ``[low, high]``. A pair lies where its first event does."""
    walk = Walk(pair.first, pair.second, math.floor(low), math.ceil(high), n_jobs)
    threads = thread_count(n_jobs, 16 * walk.n_pairs)

    def one(begin: int, end: int) -> T:
        return task(tabulate(walk.part(begin, end)).beyond(pair.min_lag))

    return run(one, pairwise(cuts), threads)


class Zone(NamedTuple):
    """The lags from ``low`` to ``high``, each moved to the nearest multiple of ``cell``."""

    low: int
    high: int
    cell: int

    @property
    def finest(self) -> int:
        """The narrowest kernel that the cells can stand in for."""
        return 2 * self.cell if self.cell > 1 else 0


@dataclass(frozen=True)
class BinnedBlocks(BlockedPair):
    """Each block's lags as a multiresolution histogram; refining a part visits only its pairs.

    ``zones`` are nested, from coarse to fine. ``total`` is the sum of the blocks' ``tables``.
    """

    source: BlockedPair
    zones: tuple[Zone, ...]
    tables: list[LagTable]
    total: LagTable

    @classmethod
    def over(cls, source: BlockedPair, reach: float) -> "BinnedBlocks":
        zone, tables, total = _bin(source, -math.ceil(reach), math.ceil(reach))
        fields = source.pair, source.sign, source.max_lag, source.finest, source.n_jobs
        return cls(*fields, source, (zone,), tables, total)

    @property
    def n_blocks(self) -> int:
        return len(self.tables)

    def by_block(self, task: Callable[[LagTable], T], low: float, high: float) -> list[T]:
        return [task(table.between(low, high)) for table in self.tables]

    def refined(self, centre: float, n_cells: int) -> "BinnedBlocks":
        """With a finer zone in place of so many cells of the finest one on each side of a lag."""
        outer = self.zones[-1]
        # The outer zone's own end cells may be only partly inside it, and stay.
        first = max(round(centre / outer.cell) - n_cells, outer.low // outer.cell + 2)
        last = min(round(centre / outer.cell) + n_cells, outer.high // outer.cell - 1)
        low, high = first * outer.cell - outer.cell // 2, last * outer.cell + outer.cell // 2 - 1
        zone, tables, total = _bin(self.source, low, high)

        def spliced(old: LagTable, new: LagTable) -> LagTable:
            parts = old.between(-np.inf, low - 1), new, old.between(high + 1, np.inf)
            return concatenate_tables(parts)

        tables, total = list(map(spliced, self.tables, tables)), spliced(self.total, total)
        return replace(self, zones=(*self.zones, zone), tables=tables, total=total)

    def finest_at(self, lags: np.ndarray) -> np.ndarray:
        """`Zone.finest` at each lag."""
        finest = np.zeros(lags.size)
        for zone in self.zones:
            finest[(lags >= zone.low) & (lags <= zone.high)] = zone.finest
        return finest


def _bin(source: BlockedPair, low: int, high: int) -> tuple[Zone, list[LagTable], LagTable]:
    """The zone from ``low`` to ``high``, with each block's table and their sum."""
    n_pairs = source.lags.count(low, high)
    # On a fine clock the exact peak of mere noise can need every lag sorted.
    limit = MAX_SORTED_PAIRS // 2 if high - low > 16 * TABLE_BUDGET else MAX_COUNTED_PAIRS
    check_pairs(n_pairs, limit, "max_lag")
    cell = 1 if n_pairs <= MAX_EXACT else cell_for(high - low, N_CELLS)
    if cell > 1:
        tables = source.binned_by_block(low, high, cell)
    else:
        tables = source.by_block(lambda table: table, low, high)
    return Zone(low, high, cell), tables, merge_tables(tables)
