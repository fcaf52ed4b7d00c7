"""Kernels of the multiscale scan: sparse counts on dyadic cells, and saddlepoint tails.

Only occupied cells are held, so a scale costs by pairs, however fine it is. Interval ``j`` joins
the cells ``j`` and ``j + 1``, and each scale doubles the cell.
"""

import math
from typing import NamedTuple

import numpy as np

from .runtime import jit_without_refcounts

# Counts below this go into a histogram; the few larger ones are listed one by one.
_MAX_TALLIED = 2**14


def merge_cells(index: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of an ascending ``index``, and the total count of each."""
    out = np.empty(index.size, np.int64), np.empty(index.size)
    size = _spread(index, counts, 0, *out)
    return out[0][:size], out[1][:size]


def interval_counts(index: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the occupied cells, the occupied intervals and their counts."""
    out = np.empty(2 * index.size, np.int64), np.empty(2 * index.size)
    size = _spread(index, counts, 1, *out)
    return out[0][:size], out[1][:size]


@jit_without_refcounts
def _spread(
    index: np.ndarray, counts: np.ndarray, back: int, places: np.ndarray, sums: np.ndarray
) -> int:
    """Add each count at its index less ``back``, and if that is 1, at its index too."""
    size = 0
    for k in range(index.size):
        if size and places[size - 1] == index[k] - back:
            sums[size - 1] += counts[k]
        else:
            places[size], sums[size] = index[k] - back, counts[k]
            size += 1
        if back:
            places[size], sums[size] = index[k], counts[k]
            size += 1
    return size


def count_frequencies(
    index: np.ndarray, counts: np.ndarray, n_side: int, n_levels: int
) -> np.ndarray:
    """Rows (scale, count, number of intervals with that count), on a circle of 2 n_side cells.

    The distinct cells ``index`` and their ``counts`` are overwritten.
    """
    total = int(counts.sum())
    tally = np.zeros(min(2 * total + 1, _MAX_TALLIED))
    n_rows = min(2 * index.size, tally.size + 2 * total // tally.size) + 1
    out = np.empty((n_levels * n_rows, 3))
    return out[: _tally_intervals(index, counts, n_side, n_levels, tally, out)].copy()


@jit_without_refcounts
def _tally_intervals(
    index: np.ndarray,
    counts: np.ndarray,
    n_side: int,
    n_levels: int,
    tally: np.ndarray,
    out: np.ndarray,
) -> int:
    size, row = index.size, 0
    for level in range(n_levels):
        n_cells = 2 * (n_side >> level)
        tally[0], highest = n_cells, 0
        for k in range(size):
            after = k + 1 if k + 1 < size else 0
            step = index[after] - index[k]
            # Neighbours share an interval. Otherwise one begins at k, and one ends at the next.
            is_adjacent = step == 1 or step == 1 - n_cells
            for side in range(2 - is_adjacent):
                count = counts[after] if side else counts[k] + is_adjacent * counts[after]
                tally[0] -= 1
                if count < tally.size:
                    place = int(count)
                    tally[place] += 1
                    highest = place if place > highest else highest
                else:
                    out[row, 0], out[row, 1], out[row, 2] = level, count, 1
                    row += 1
        for place in range(highest + 1):
            if tally[place]:
                out[row, 0], out[row, 1], out[row, 2] = level, place, tally[place]
                tally[place] = 0
                row += 1
        kept = 0
        for k in range(size):
            if kept and index[kept - 1] == index[k] >> 1:
                counts[kept - 1] += counts[k]
            else:
                index[kept], counts[kept] = index[k] >> 1, counts[k]
                kept += 1
        size = kept
    return row


class BlockDistributions(NamedTuple):
    """Block ``b`` takes ``values[k]`` with weight ``copies[k]``, for k between its ``offsets``."""

    values: np.ndarray
    copies: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of_rows(cls, counts: np.ndarray) -> "BlockDistributions":
        """Each row lists one block's equally likely counts."""
        offsets = np.arange(0, counts.size + 1, counts.shape[1])
        return cls(np.array(counts, float, order="C").ravel(), np.ones(counts.size), offsets)


@jit_without_refcounts
def _cumulant_function(
    values: np.ndarray, copies: np.ndarray, offsets: np.ndarray, slope: float
) -> tuple[float, float, float, float]:
    """K(s) = log E exp(s total) at s = ``slope``, and three derivatives, for values <= 0."""
    level = mean = variance = skew = 0.0
    for block in range(offsets.size - 1):
        size = weight = first = second = third = 0.0
        for k in range(offsets[block], offsets[block + 1]):
            term = copies[k] * math.exp(slope * values[k])
            size += copies[k]
            weight += term
            first += term * values[k]
            second += term * values[k] * values[k]
            third += term * values[k] * values[k] * values[k]
        first, second, third = first / weight, second / weight, third / weight
        level += math.log(weight / size)
        mean += first
        variance += second - first * first
        skew += third - 3 * first * second + 2 * first * first * first
    return level, mean, variance, skew


def log_tail_probability(
    values: np.ndarray, copies: np.ndarray, offsets: np.ndarray, total: float
) -> float:
    """log P(sum of the blocks' counts >= ``total``), by the saddlepoint approximation.

    With K the cumulant generating function and K'(s) = total, the tail on a lattice of step d is
    exp(K(s) - s total) d / (sqrt(2 pi K''(s)) (1 - exp(-s d))) (Bahadur and Rao 1960). Tied events
    come in clumps, so d is read from the skewness. The result is right within a factor of two.
    """
    tops = np.maximum.reduceat(values, offsets[:-1])
    values, total = values - tops.repeat(np.diff(offsets)), float(total - tops.sum())
    if total >= 0:
        return _cumulant_function(values, copies, offsets, 1000.0)[0]
    low, high, slope = 0.0, 100.0, 0.0
    level, mean, variance, skew = _cumulant_function(values, copies, offsets, slope)
    if total <= mean:
        return 0.0
    for _ in range(100):
        low, high = (slope, high) if mean < total else (low, slope)
        slope += (total - mean) / max(variance, 1e-300)
        if not low < slope < high:
            slope = (low + high) / 2
        level, mean, variance, skew = _cumulant_function(values, copies, offsets, slope)
        if (mean - total) ** 2 <= 1e-12 * variance:
            break
    step = max(abs(skew) / max(variance, 1e-300), 1.0)
    factor = math.sqrt(2 * math.pi * max(variance, 0.0)) * -math.expm1(-slope * step) / step
    return level - slope * total - math.log(max(factor, 1.0))
