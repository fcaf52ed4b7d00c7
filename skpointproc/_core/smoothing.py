"""Smoothing kernels: their sums over a table of lags, and where those sums are largest.

Lags are whole ticks, so the sums are exact up to 2**53 and equal sums compare equal.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .lags import LagTable
from .runtime import jit

# Absorbs the one rounding in (bandwidth x count) when the bandwidth is no whole number of ticks.
TIE_TOLERANCE = 1e-14


class Peak(NamedTuple):
    """The largest kernel sum, and the disjoint closed intervals, shape (k, 2), that reach it."""

    height: float
    pieces: np.ndarray


class Kernel(Protocol):
    """A density K on [-1, 1], with K(0) = ``top``."""

    top: float

    def sums(self, table: LagTable, points: np.ndarray, bandwidth: float) -> np.ndarray:
        """Sum over pairs of K((lag - point) / bandwidth), at ascending points."""

    def peak(self, table: LagTable, low: float, high: float, bandwidth: float) -> Peak:
        """The maximum of ``sums`` over ``[low, high]``."""

    def tick_sums(self, points: np.ndarray, bandwidth: float) -> np.ndarray:
        """``sums`` for one pair on every tick."""

    def rounded_corner(self, distance: np.ndarray) -> np.ndarray:
        """What smoothing adds to max(x, 0) at ``|x| = distance``, all in bandwidths."""


def join(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Merge ascending intervals that touch or overlap."""
    apart = starts[1:] > ends[:-1]
    return np.column_stack((starts[np.append(True, apart)], ends[np.append(apart, True)]))


@jit
def _triangle_sums(
    lags: np.ndarray, weights: np.ndarray, points: np.ndarray, bandwidth: float
) -> np.ndarray:
    """Slide over the lags, keeping their count on each side and their total distance.

    Distances are kept to the current point, not to a fixed origin as prefix sums would: that
    leaves no large numbers to cancel, and adds exactly 0 along a flat top.
    """
    out = np.empty(points.size)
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
        out[k] = max(bandwidth * (left + right) - distance, 0.0) / bandwidth
        previous = point
    return out


class Triangular:
    """K(x) = 1 - |x|."""

    top = 1.0

    def sums(self, table: LagTable, points: np.ndarray, bandwidth: float) -> np.ndarray:
        return _triangle_sums(*table, points, bandwidth)

    def peak(self, table: LagTable, low: float, high: float, bandwidth: float) -> Peak:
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
        return Peak(height, join(starts, ends))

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

    def sums(self, table: LagTable, points: np.ndarray, bandwidth: float) -> np.ndarray:
        return self._between(table, *self._ends(points, bandwidth))

    def peak(self, table: LagTable, low: float, high: float, bandwidth: float) -> Peak:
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
        return Peak(height, join(starts.clip(low, high), ends.clip(low, high)))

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


KERNELS: dict[str, Kernel] = {"triangular": Triangular(), "uniform": Uniform()}
