"""Smoothing kernels: their sums over a table of lags, and exactly where those sums are largest.

The sum at u is that of K((lag - u) / bandwidth) over all pairs. It is piecewise linear or constant,
so one sweep over the sorted lags finds the whole set of its maximisers. Lags are whole ticks, so
the sums are exact up to 2**53 and equal sums compare equal.

`find_peaks` and `bounded_peak` do the same for lags that do not fit in memory together.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from .lags import LagTable, PairLags, cell_for, concatenate_tables, tabulate_binned
from .runtime import jit, jit_without_refcounts, run, thread_count

# Absorbs the one rounding in (bandwidth x count) when the bandwidth is no whole number of ticks.
TIE_TOLERANCE = 1e-14
# The histogram that bounds the sums, and the ranges that are then searched exactly.
CELLS_PER_BANDWIDTH, MAX_CELLS, MAX_RANGES = 1024, 2**20, 6


class Peak(NamedTuple):
    """The largest kernel sum, and the disjoint closed intervals, shape (k, 2), that reach it.

    ``local_maxima`` has the position and sum of the highest local maxima, if they were asked for.
    """

    height: float
    pieces: np.ndarray
    local_maxima: np.ndarray = np.empty((0, 2))


class SmoothingKernel(Protocol):
    """A density K on [-1, 1], with K(0) = ``top``.

    The extremes of its sums are about those of ``roughness`` independent values per bandwidth.
    """

    top: float
    roughness: float

    def sums(self, table: LagTable, points: np.ndarray, bandwidth: float) -> np.ndarray:
        """Sum over pairs of K((lag - point) / bandwidth), at ascending points."""

    def peak(
        self, table: LagTable, low: float, high: float, bandwidth: float, n_local_maxima: int = 0
    ) -> Peak:
        """The maximum of ``sums`` over ``[low, high]``."""

    def prune(self, lags: np.ndarray, edge: float, bandwidth: float) -> np.ndarray:
        """Some of the unsorted ``lags``, which have the same peak within ``edge`` as all do."""

    def tick_sums(self, points: np.ndarray, bandwidth: float) -> np.ndarray:
        """``sums`` for one pair on every tick."""

    def rounded_corner(self, distance: np.ndarray) -> np.ndarray:
        """What smoothing adds to max(x, 0) at ``|x| = distance``, all in bandwidths."""


def merge_intervals(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Merge ascending intervals that touch or overlap."""
    apart = starts[1:] > ends[:-1]
    return np.column_stack((starts[np.append(True, apart)], ends[np.append(apart, True)]))


def highest_maxima(points: np.ndarray, sums: np.ndarray, width: float, count: int) -> np.ndarray:
    """Rows (point, sum), ascending: the ``count`` highest maxima over intervals of ``width``."""
    if not count:
        return np.empty((0, 2))
    kept = np.empty(count, np.int64)
    rows = np.sort(kept[: _highest_maxima(points, sums, float(width), kept)])
    return np.column_stack((points[rows], sums[rows]))


@jit_without_refcounts
def _highest_maxima(points: np.ndarray, sums: np.ndarray, width: float, kept: np.ndarray) -> int:
    size, floor, k = 0, -1.0, 0
    while k < points.size:
        if sums[k] <= floor:
            k += 1
            continue
        best, end = k, (np.floor(points[k] / width) + 1) * width
        k += 1
        while k < points.size and points[k] < end:
            if sums[k] > sums[best]:
                best = k
            k += 1
        size += size < kept.size
        slot = size - 1
        while slot and sums[kept[slot - 1]] < sums[best]:
            kept[slot] = kept[slot - 1]
            slot -= 1
        kept[slot] = best
        if size == kept.size:
            floor = sums[kept[-1]]
    return size


@jit_without_refcounts
def _triangle_sums(
    lags: np.ndarray, weights: np.ndarray, points: np.ndarray, bandwidth: float, out: np.ndarray
) -> None:
    """Slide over the lags, keeping their count on each side and their total distance.

    Distances are kept to the current point, not to a fixed origin as prefix sums would: that
    leaves no large numbers to cancel, and adds exactly 0 along a flat top.
    """
    low = middle = high = 0
    left = right = distance = 0.0
    previous = -np.inf
    for k in range(points.size):
        point = points[k]
        if point - previous >= 2 * bandwidth:
            while high < lags.size and point - lags[high] >= bandwidth:
                high += 1
            low = middle = high
            left = right = distance = 0.0
        else:
            distance += (left - right) * (point - previous)
        while high < lags.size and lags[high] - point < bandwidth:
            right += weights[high]
            distance += weights[high] * (lags[high] - point)
            high += 1
        while middle < high and lags[middle] <= point:
            right -= weights[middle]
            left += weights[middle]
            distance += 2 * weights[middle] * (point - lags[middle])
            middle += 1
        while low < middle and point - lags[low] >= bandwidth:
            left -= weights[low]
            distance -= weights[low] * (point - lags[low])
            low += 1
        if low == high:
            distance = 0.0
        height = bandwidth * (left + right) - distance
        out[k] = height / bandwidth if height > 0 else 0.0
        previous = point


@jit
def _prune_for_triangle(lags: np.ndarray, edge: float, bandwidth: float) -> np.ndarray:
    """Keep the lags that reach a cell in which the sum may be largest.

    Linear binning of the lags gives the sums at the nodes. In between, only the lags of
    that cell bend the sum upwards, each by at most 1 / (2 * parts).
    """
    parts = 4
    side = int(edge / bandwidth * parts)
    middle, scale = side + 2 * parts + 3, parts / bandwidth
    cells = np.empty(lags.size, np.int64)
    counts, shifted = np.zeros(2 * middle + 1), np.zeros(2 * middle + 1)
    for k in range(lags.size):
        place = min(max(lags[k] * scale + middle, 0.0), 2.0 * middle - 1)
        cells[k] = int(place)
        counts[cells[k]] += 1
        shifted[cells[k]] += place - cells[k]
    weights = counts - shifted
    weights[1:] += shifted[:-1]
    sums = np.zeros(weights.size)
    for node in range(parts, weights.size - parts):
        for step in range(1 - parts, parts):
            sums[node] += weights[node + step] * (1 - abs(step) / parts)
    floor = sums[middle - side + 1 : middle + side].max() * (1 - 1e-6)
    is_needed = np.zeros(weights.size, np.bool_)
    for cell in range(middle - side - 2, middle + side + 2):
        if max(sums[cell], sums[cell + 1]) + counts[cell] / (2 * parts) >= floor:
            is_needed[cell - parts - 1 : cell + parts + 2] = True
    return lags[is_needed[cells]]


class Triangular:
    """K(x) = 1 - |x|."""

    top = 1.0
    roughness = 3.0

    def sums(self, table: LagTable, points: np.ndarray, bandwidth: float) -> np.ndarray:
        out = np.empty(points.size)
        _triangle_sums(*table, points, float(bandwidth), out)
        return out

    def peak(
        self, table: LagTable, low: float, high: float, bandwidth: float, n_local_maxima: int = 0
    ) -> Peak:
        # The sum is convex between neighbouring lags, so it peaks at a lag or an end.
        points = np.concatenate(([low], table.between(low, high).lags, [high]))
        sums = self.sums(table, points, bandwidth)
        height = float(sums.max())
        best = np.flatnonzero(sums >= height * (1 - TIE_TOLERANCE))
        starts, ends = points[best], points[best]
        # Two best neighbours span a flat top unless some triangle's foot lies between them.
        flat = np.diff(best) == 1
        for foot in (-bandwidth, bandwidth):
            after = table.lags.searchsorted(starts[:-1] + foot, "right")
            flat &= table.lags.searchsorted(starts[1:] + foot) <= after
        ends[:-1][flat] = starts[1:][flat]
        return Peak(
            height,
            merge_intervals(starts, ends),
            highest_maxima(points, sums, bandwidth, n_local_maxima),
        )

    def prune(self, lags: np.ndarray, edge: float, bandwidth: float) -> np.ndarray:
        is_worthwhile = 1 < edge / bandwidth < lags.size / 4
        return _prune_for_triangle(lags, edge, bandwidth) if is_worthwhile else lags

    def tick_sums(self, points: np.ndarray, bandwidth: float) -> np.ndarray:
        total = np.zeros(points.shape)
        offset = points - np.floor(points)
        for nearest in (offset, 1 - offset):
            count = np.maximum(np.ceil(bandwidth - nearest), 0)
            total += count * (1 - (nearest + (count - 1) / 2) / bandwidth)
        return total

    def rounded_corner(self, distance: np.ndarray) -> np.ndarray:
        return np.maximum(1 - distance, 0) ** 3 / 6


class Uniform:
    """K(x) = 1/2, both ends included."""

    top = 0.5
    roughness = 8.0

    def sums(self, table: LagTable, points: np.ndarray, bandwidth: float) -> np.ndarray:
        return self._between(table, *self._ends(points, bandwidth))

    def peak(
        self, table: LagTable, low: float, high: float, bandwidth: float, n_local_maxima: int = 0
    ) -> Peak:
        # A top starts at the low end or where a lag enters, and lasts until its first lag leaves.
        entering = table.between(low + bandwidth, high + bandwidth).lags
        tails = np.concatenate(([low - bandwidth], entering - 2 * bandwidth))
        heads = np.concatenate(([low + bandwidth], entering))
        sums = self._between(table, tails, heads)
        height = float(sums.max())
        if height == 0:
            return Peak(height, np.array([[low, high]]))
        best = np.flatnonzero(sums == height)
        starts = np.where(best == 0, low, heads[best] - bandwidth)
        ends = table.lags[table.lags.searchsorted(tails[best])] + bandwidth
        local_maxima = highest_maxima(
            (heads - bandwidth).clip(low, high), sums, bandwidth, n_local_maxima
        )
        return Peak(
            height, merge_intervals(starts.clip(low, high), ends.clip(low, high)), local_maxima
        )

    def prune(self, lags: np.ndarray, edge: float, bandwidth: float) -> np.ndarray:
        return lags

    def tick_sums(self, points: np.ndarray, bandwidth: float) -> np.ndarray:
        tails, heads = self._ends(points, bandwidth)
        return (np.floor(heads) - np.ceil(tails) + 1) / 2

    def rounded_corner(self, distance: np.ndarray) -> np.ndarray:
        return np.maximum(1 - distance, 0) ** 2 / 4

    @staticmethod
    def _ends(points: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        # A lag on the very edge counts, whichever way point + bandwidth was rounded.
        reach = bandwidth + 4 * np.spacing(np.abs(points) + bandwidth)
        return points - reach, points + reach

    @staticmethod
    def _between(table: LagTable, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
        running = np.concatenate(([0.0], np.cumsum(table.weights)))
        sums = running[table.lags.searchsorted(heads, "right")]
        sums -= running[table.lags.searchsorted(tails)]
        return sums / 2


KERNELS: dict[str, SmoothingKernel] = {"triangular": Triangular(), "uniform": Uniform()}


def find_peaks(
    pairs: PairLags,
    kernel: SmoothingKernel,
    max_lag: float,
    bandwidths: Sequence[float],
    n_local_maxima: int = 0,
) -> list[Peak]:
    """The peak over ``[-max_lag, max_lag]`` for each of the ascending bandwidths."""
    searches = [_MaximumSearch(kernel, bandwidth, n_local_maxima) for bandwidth in bandwidths]
    if pairs.table is None and len(searches) == 1 and not n_local_maxima:
        return [bounded_peak(pairs, kernel, bandwidths[0], np.array([[-max_lag, max_lag]]))]
    return _peaks_between(pairs, searches, -max_lag, max_lag)


def bounded_peak(
    pairs: PairLags, kernel: SmoothingKernel, bandwidth: float, ranges: np.ndarray, floor: float = 0
) -> Peak:
    """The exact peak over ascending ranges of lags, whose height is known to reach ``floor``.

    This is branch and bound: a histogram bounds the sums, and single lags are needed only where
    the upper bound reaches the highest lower one.
    """
    search = _MaximumSearch(kernel, bandwidth, 0)
    peaks: list[Peak] = []
    for low, high in ranges.tolist():
        margins, parts = search.margins(low, high), [(low, high)]
        span = margins[1] - margins[0]
        cell = cell_for(span, min(MAX_CELLS, CELLS_PER_BANDWIDTH * span / bandwidth))
        if cell > 1 and pairs.size(*margins) > pairs.budget / 8:
            table = tabulate_binned(pairs.walks(*margins), cell)
            parts = possible_ranges(table, cell, kernel, bandwidth, (low, high), floor).tolist()
        for part in parts:
            margins = search.margins(*part)
            if part[1] - part[0] < bandwidth / 4 and pairs.count(*margins) > 4 * pairs.budget:
                peaks += _wide_peaks(pairs, search, *part)
            elif pairs.size(*margins) <= pairs.budget:
                peaks.append(search.peak(pairs.load(*margins), *part))
            else:
                peaks += _peaks_between(pairs, [search], *part)
    return reduce(search.higher, peaks)


def possible_ranges(
    table: LagTable,
    cell: int,
    kernel: SmoothingKernel,
    bandwidth: float,
    ends: tuple[float, float],
    floor: float = 0,
) -> np.ndarray:
    """Up to `MAX_RANGES` that hold every maximiser between ``ends``, given the binned lags.

    A lag and a point each lie within half a cell of their cell's centre. So the sum lies between
    those at the centres for a kernel that is a cell narrower, and one that is a cell wider.
    """
    first, last = (math.floor(end / cell + 0.5) for end in ends)
    centres, wider = np.arange(first, last + 1.0) * cell, bandwidth + cell
    upper = kernel.sums(table, centres, wider) * wider / bandwidth
    if cell > bandwidth / 4:
        below = table.cumulative(centres + np.array([[-1], [1]]) * (wider + 0.5), spread=False)
        upper = np.minimum(upper, kernel.top * (below[1] - below[0]))
    if (narrower := bandwidth - cell) > 0:
        floor = max(floor, kernel.sums(table, centres, narrower).max() * narrower / bandwidth)
    kept = centres[upper >= floor * (1 - 1e-9)]
    if not kept.size:
        return np.empty((0, 2))
    # Each range costs a pass over the events, so only the widest gaps part two.
    gaps = np.diff(kept)
    cuts = np.sort(np.argsort(-gaps, kind="stable")[: MAX_RANGES - 1])
    cuts = cuts[gaps[cuts] > 2 * wider]
    lows, highs = kept[np.append(0, cuts + 1)], kept[np.append(cuts, -1)]
    return np.column_stack((lows - cell / 2, highs + cell / 2)).clip(*ends)


class _MaximumSearch(NamedTuple):
    """The search at one bandwidth."""

    kernel: SmoothingKernel
    bandwidth: float
    n_local_maxima: int

    def peak(self, table: LagTable, low: float, high: float) -> Peak:
        return self.kernel.peak(table, low, high, self.bandwidth, self.n_local_maxima)

    def margins(self, low: float, high: float) -> tuple[int, int]:
        return math.floor(low - self.bandwidth), math.ceil(high + self.bandwidth)

    def higher(self, left: Peak, right: Peak) -> Peak:
        """The peak over two adjacent ranges of lags, from that of each."""
        points, sums = np.concatenate((left.local_maxima, right.local_maxima)).T.copy()
        local_maxima = highest_maxima(points, sums, self.bandwidth, self.n_local_maxima)
        touching = left.pieces[-1, 1] == right.pieces[0, 0]
        if touching or math.isclose(left.height, right.height, rel_tol=TIE_TOLERANCE):
            pieces = np.concatenate((left.pieces, right.pieces))
            return Peak(
                max(left.height, right.height),
                merge_intervals(pieces[:, 0], pieces[:, 1]),
                local_maxima,
            )
        return (left if left.height > right.height else right)._replace(local_maxima=local_maxima)


def _peaks_between(
    pairs: PairLags, searches: list[_MaximumSearch], low: float, high: float
) -> list[Peak]:
    """Each search's peak over ``[low, high]``, a chunk of lags at a time."""
    whole = math.ceil(low), math.floor(high)
    inner = [] if pairs.table is not None else list(pairs.chunks(*whole, pairs.budget // 2))
    best: list[Peak] = []
    for ends in pairwise([low, *(float(begin) for begin, _ in inner[1:]), high]):
        found = _chunk_peaks(pairs, searches, *ends)
        best = list(map(_MaximumSearch.higher, searches, best, found)) if best else found
    return best


def _chunk_peaks(
    pairs: PairLags, searches: list[_MaximumSearch], low: float, high: float
) -> list[Peak]:
    # Bandwidths whose margins fit beside the chunk share one table.
    shared = len(searches)
    while shared and pairs.size(*searches[shared - 1].margins(low, high)) > pairs.budget:
        shared -= 1
    peaks = []
    if shared:
        table = pairs.load(*searches[shared - 1].margins(low, high))
        threads = thread_count(pairs.n_jobs, 4 * shared * table.lags.size)
        peaks = run(
            _MaximumSearch.peak, ((s, table, low, high) for s in searches[:shared]), threads
        )
        del table
    return peaks + [reduce(s.higher, _wide_peaks(pairs, s, low, high)) for s in searches[shared:]]


def _wide_peaks(pairs: PairLags, search: _MaximumSearch, low: float, high: float) -> Iterator[Peak]:
    """Peaks of ascending parts of a chunk, for a kernel that covers more lags than the budget.

    Only lags that pass the kernel's centre or one of its ends are needed one by one. The others
    stay on one straight side of it, where their count and sum say all.
    """
    centres = (-search.bandwidth, 0.0, search.bandwidth)
    ranges = np.array([(math.floor(low + c), math.ceil(high + c)) for c in centres])
    needed = merge_intervals(ranges[:, 0], ranges[:, 1]).tolist()
    middle = float(math.floor((low + high) / 2))
    if low < middle and sum(pairs.size(*lags) for lags in needed) > pairs.budget:
        yield from _wide_peaks(pairs, search, low, middle)
        yield from _wide_peaks(pairs, search, middle, high)
        return
    parts = [pairs.load(*needed[0])]
    for (_, done), (begin, end) in pairwise(needed):
        parts += [pairs.condensed(done + 1, begin - 1), pairs.load(begin, end)]
    table = concatenate_tables(parts)
    del parts
    yield search.peak(table, low, high)
