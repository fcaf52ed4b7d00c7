"""TRANSITIONAL. Counts of lags in half-overlapping boxes of dyadic widths.

The lags are cut into cells, and box ``j`` joins the cells ``j`` and ``j + 1``. Each level doubles
the cell. Only occupied cells are held, so a level costs by pairs, however fine it is.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .lags import LagTable
from .multiscale import BlockDistributions
from .runtime import jit

# The widest boxes, of which there are at least 15, and the most halvings from there.
WIDEST_CELLS = 16
MAX_HALVINGS = 36
# Counts below this go into a histogram; the few larger ones are listed.
SMALL = 64


class OccupiedCells(NamedTuple):
    """The occupied cells of one level in ascending order, and their counts."""

    places: np.ndarray
    counts: np.ndarray

    def boxes(self, at_least: float) -> "OccupiedCells":
        index, counts = _boxes(*self)
        return OccupiedCells(index[counts >= at_least], counts[counts >= at_least])

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The count in the cells from ``low`` up to, but without, ``high``."""
        running = np.append(0.0, np.cumsum(self.counts))
        return running[self.places.searchsorted(high)] - running[self.places.searchsorted(low)]


class DyadicGrid(NamedTuple):
    """The finest level has ``n_side`` cells of ``width`` ticks on each side of 0."""

    width: float
    n_side: int
    n_levels: int

    @classmethod
    def over(cls, reach: float, finest: float) -> "DyadicGrid":
        """Within ``reach``, down to boxes of about ``finest``; half a tick is the least cell."""
        widest = 2 * reach / WIDEST_CELLS
        halvings = min(max(math.floor(math.log2(widest / max(finest / 2, 0.5))), 0), MAX_HALVINGS)
        width = max(math.floor(widest / 2**halvings), 0.5)
        return cls(width, max(math.floor(reach / width) >> halvings, 1) << halvings, halvings + 1)

    def cell(self, level: int) -> float:
        return self.width * 2**level

    def searched(self, level: int, max_lag: float) -> tuple[int, int]:
        """The first and last box whose middle lies within ``max_lag``."""
        side = min(math.floor(max_lag / self.cell(level)), (self.n_side >> level) - 1)
        return -side - 1, side - 1

    def ticks(self, level: int, index: np.ndarray) -> np.ndarray:
        """The first whole lag of each cell."""
        return np.ceil(index * self.cell(level))

    def levels(self, tables: Iterable[LagTable]) -> Iterator[OccupiedCells]:
        """From fine to wide, for tables in ascending order."""
        parts = [self._finest(table) for table in tables]
        index, counts = (np.concatenate(column) for column in zip(*parts, strict=True))
        for level in range(self.n_levels):
            index, counts = _merged(index >> (level > 0), counts)
            yield OccupiedCells(index, counts)

    def frequencies(self, table: LagTable) -> np.ndarray:
        """Rows (level, count, number of boxes with that count); the range of lags wraps around."""
        return _count_frequencies(*self._finest(table), self.n_side, self.n_levels)

    def _finest(self, table: LagTable) -> tuple[np.ndarray, np.ndarray]:
        index = np.floor(table.lags / self.width).astype(np.int64)
        inside = slice(*index.searchsorted([-self.n_side, self.n_side]))
        return _merged(index[inside], table.weights[inside])


def null_counts_by_level(
    frequencies: list[np.ndarray], n_levels: int
) -> Iterator[BlockDistributions]:
    """Per level, the distribution of a box's count in each block, from its `frequencies`."""
    rows = np.concatenate(frequencies)
    block = np.repeat(np.arange(len(frequencies)), [len(part) for part in frequencies])
    for level in range(n_levels):
        own = rows[:, 0] == level
        yield BlockDistributions(
            rows[own, 1], rows[own, 2], block[own].searchsorted(range(len(frequencies) + 1))
        )


@jit
def _merged(index: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    new_index, new_counts = np.empty(index.size, np.int64), np.zeros(index.size)
    size = 0
    for k in range(index.size):
        size += k == 0 or index[k] != index[k - 1]
        new_index[size - 1] = index[k]
        new_counts[size - 1] += counts[k]
    return new_index[:size], new_counts[:size]


@jit
def _boxes(index: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    boxes, sums = np.empty(2 * index.size, np.int64), np.empty(2 * index.size)
    size = 0
    for k in range(index.size):
        if size and boxes[size - 1] == index[k] - 1:
            sums[size - 1] += counts[k]
        else:
            boxes[size], sums[size] = index[k] - 1, counts[k]
            size += 1
        boxes[size], sums[size] = index[k], counts[k]
        size += 1
    return boxes[:size], sums[:size]


@jit
def _count_frequencies(
    index: np.ndarray, counts: np.ndarray, n_side: int, n_levels: int
) -> np.ndarray:
    rows = [(0.0, 0.0, 0.0) for _ in range(0)]
    for level in range(n_levels):
        side = n_side >> level
        boxes, sums = _boxes(index, counts)
        first = 0
        if boxes.size and boxes[0] < -side and boxes[-1] == side - 1:
            sums[-1] += sums[0]
            first = 1
        frequency = np.zeros(SMALL)
        frequency[0] = 2 * side - (boxes.size - first)
        for k in range(first, sums.size):
            if sums[k] < SMALL:
                frequency[int(sums[k])] += 1
            else:
                rows.append((float(level), sums[k], 1.0))
        for count in range(SMALL):
            if frequency[count]:
                rows.append((float(level), float(count), frequency[count]))
        for k in range(index.size):
            index[k] >>= 1
        index, counts = _merged(index, counts)
    out = np.empty((len(rows), 3))
    for k in range(len(rows)):
        out[k, 0], out[k, 1], out[k, 2] = rows[k]
    return out
