"""Kernels of the multiscale scan: sparse counts on dyadic cells, and saddlepoint tails.

Only occupied cells are held, so a scale costs by pairs, however fine it is. Interval ``j`` joins
the cells ``j`` and ``j + 1``, and each scale doubles the cell.
"""

import math
from typing import NamedTuple

import numpy as np

from .runtime import jit

# Counts below this go into a histogram; the few larger ones are listed one by one.
_MAX_TALLIED = 64


@jit
def merge_cells(index: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of an ascending ``index``, and the total count of each."""
    new_index, new_counts = np.empty(index.size, np.int64), np.zeros(index.size)
    size = 0
    for k in range(index.size):
        size += k == 0 or index[k] != index[k - 1]
        new_index[size - 1] = index[k]
        new_counts[size - 1] += counts[k]
    return new_index[:size], new_counts[:size]


@jit
def interval_counts(index: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the occupied cells, the occupied intervals and their counts."""
    intervals, sums = np.empty(2 * index.size, np.int64), np.empty(2 * index.size)
    size = 0
    for k in range(index.size):
        if size and intervals[size - 1] == index[k] - 1:
            sums[size - 1] += counts[k]
        else:
            intervals[size], sums[size] = index[k] - 1, counts[k]
            size += 1
        intervals[size], sums[size] = index[k], counts[k]
        size += 1
    return intervals[:size], sums[:size]


@jit
def count_frequencies(
    index: np.ndarray, counts: np.ndarray, n_side: int, n_levels: int
) -> np.ndarray:
    """Rows (scale, count, number of intervals with that count), on a circle of 2 n_side cells."""
    rows = [(0.0, 0.0, 0.0) for _ in range(0)]
    for level in range(n_levels):
        side = n_side >> level
        intervals, sums = interval_counts(index, counts)
        first = 0
        if intervals.size and intervals[0] < -side and intervals[-1] == side - 1:
            sums[-1] += sums[0]
            first = 1
        frequency = np.zeros(_MAX_TALLIED)
        frequency[0] = 2 * side - (intervals.size - first)
        for k in range(first, sums.size):
            if sums[k] < _MAX_TALLIED:
                frequency[int(sums[k])] += 1
            else:
                rows.append((float(level), sums[k], 1.0))
        for count in range(_MAX_TALLIED):
            if frequency[count]:
                rows.append((float(level), float(count), frequency[count]))
        for k in range(index.size):
            index[k] >>= 1
        index, counts = merge_cells(index, counts)
    out = np.empty((len(rows), 3))
    for k in range(len(rows)):
        out[k, 0], out[k, 1], out[k, 2] = rows[k]
    return out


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


@jit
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
            second += term * values[k] ** 2
            third += term * values[k] ** 3
        first, second, third = first / weight, second / weight, third / weight
        level += math.log(weight / size)
        mean += first
        variance += second - first**2
        skew += third - 3 * first * second + 2 * first**3
    return level, mean, variance, skew


@jit
def log_tail_probability(
    values: np.ndarray, copies: np.ndarray, offsets: np.ndarray, total: float
) -> float:
    """log P(sum of the blocks' counts >= ``total``), by the saddlepoint approximation.

    With K the cumulant generating function and K'(s) = total, the tail on a lattice of step d is
    exp(K(s) - s total) d / (sqrt(2 pi K''(s)) (1 - exp(-s d))) (Bahadur and Rao 1960). Tied events
    come in clumps, so d is read from the skewness. The result is right within a factor of two.
    """
    values = values.copy()
    for block in range(offsets.size - 1):
        top = values[offsets[block] : offsets[block + 1]].max()
        for k in range(offsets[block], offsets[block + 1]):
            values[k] -= top
        total -= top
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
