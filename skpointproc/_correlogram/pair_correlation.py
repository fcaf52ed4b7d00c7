"""The kernel estimate of the cross-pair correlation g, with its confidence band.

    g(u) = sum over pairs of K((lag - u) / h)  /  (h lambda1 lambda2 overlap(u)),

where the lambdas are the streams' rates and the overlap is the time in which a pair can have the
lag u, smoothed by the same kernel. It is 1 for independent streams.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr, stdtrit

from .._core.lags import LagTable, PairLags
from .._core.smoothing import SmoothingKernel
from ..events._views import StreamPair, overlap
from .nulls import Surrogates
from .table import MIN_BLOCKS, BlockedPair


@dataclass(frozen=True)
class PairCorrelation:
    """The kernel estimate as a function of ascending lags in ticks."""

    kernel: SmoothingKernel
    bandwidth: float
    pairs: PairLags
    lengths: np.ndarray
    rate_product: float
    rounded: bool
    min_lag: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        observed = np.zeros(points.size)
        if points.size:
            for table in self.pairs.tables(*self._reach(points)):
                observed += self.kernel.sums(table, points, self.bandwidth)
        return ratio(observed, self.expected(points))

    def expected(self, points: np.ndarray) -> np.ndarray:
        """The kernel sums of independent streams; a rounded clock has lags only on its ticks."""
        kernel, bandwidth = self.kernel, self.bandwidth
        mass = kernel.tick_sums(points, bandwidth) if self.rounded else bandwidth
        if self.min_lag:
            last = math.ceil(self.min_lag) - 1
            lags = np.linspace(-last, last, min(2 * last + 1, 2049))
            left_out = LagTable(lags, np.full(lags.size, (2 * last + 1) / lags.size))
            mass = mass - kernel.sums(left_out, points, bandwidth)
            mass[np.abs(points) < self.min_lag] = 0
        return self.rate_product * mass * smoothed_overlap(self.lengths, points, kernel, bandwidth)

    def by_block(self, blocked: BlockedPair, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observed and the expected sums, each of shape (blocks, points)."""
        # Following both rates leaves out of the blocks' scatter what cancels in the ratio.
        shares = blocked.shares()
        return self._sums(blocked, points), np.outer(shares / shares.sum(), self.expected(points))

    def by_block_against(
        self, surrogates: Surrogates, points: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """As `by_block`, with the mean over the surrogates as the expectation."""
        observed, *others = (self._sums(blocked, points) for blocked in surrogates.blocked_pairs())
        return observed, surrogates.mean_of_copies(np.sum(others, axis=0))

    def band(
        self, observed: np.ndarray, expected: np.ndarray, points: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simultaneous quasi-Poisson limits, with the dispersion from the scatter of the blocks.

        They are Garwood's (1936) gamma limits for the sum over its dispersion. The level is divided
        by Bonferroni's rule among the effectively independent points.
        """
        n_blocks, total = len(observed), observed.sum(axis=0)
        if n_blocks < MIN_BLOCKS:
            return np.zeros(points.size), np.full(points.size, np.inf)
        denominator = expected.sum(axis=0)
        residuals = observed - np.nan_to_num(ratio(total, denominator)) * expected
        variance = (residuals**2).sum(axis=0) * n_blocks / (n_blocks - 1)
        pooled = max(variance.sum() / max(total.sum(), 1), self.kernel.top * 2 / 3)
        dispersion = np.maximum(variance / np.maximum(total, 1), pooled)
        n_independent = min(
            points.size, 1 + self.kernel.roughness * np.ptp(points) / self.bandwidth
        )
        tail = ndtr(stdtrit(n_blocks - 1, (1 - level) / 2 / n_independent))
        lower = np.nan_to_num(gammaincinv(total / dispersion, tail))
        upper = gammainccinv(total / dispersion + 1, tail)
        return ratio(dispersion * lower, denominator), ratio(dispersion * upper, denominator)

    def _reach(self, points: np.ndarray) -> tuple[int, int]:
        return math.floor(points[0] - self.bandwidth), math.ceil(points[-1] + self.bandwidth)

    def _sums(self, blocked: BlockedPair, points: np.ndarray) -> np.ndarray:
        canonical = blocked.sign * points[:: blocked.sign]
        sums = blocked.by_block(
            lambda t: self.kernel.sums(t, canonical, self.bandwidth), *self._reach(canonical)
        )
        return np.array(sums)[:, :: blocked.sign]


def ratio(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.divide(observed, expected, out=np.full(observed.size, np.nan), where=expected > 0)


def local_rate_product(pair: StreamPair, span: float) -> float:
    """The mean product of both rates, each taken as steady in equal parts of at most ``span``."""
    n_parts = np.maximum(np.ceil(pair.lengths / span), 1).astype(np.int64)
    before, widths = np.cumsum(n_parts) - n_parts, np.maximum(pair.lengths / n_parts, 1)
    parts = []
    for stream in (pair.first, pair.second):
        window = stream.window_index()
        part = (pair.elapsed(stream) // widths[window]).astype(np.int64)
        parts.append(before[window] + part.clip(0, n_parts[window] - 1))
    partners = parts[1].searchsorted(parts[0], "right") - parts[1].searchsorted(parts[0])
    return float(partners @ (1 / widths[pair.first.window_index()]) / pair.lengths.sum())


def smoothed_overlap(
    lengths: np.ndarray, points: np.ndarray, kernel: SmoothingKernel, bandwidth: float
) -> np.ndarray:
    """The overlap convolved with the kernel, which only rounds its corners at 0 and each length."""
    distance = np.abs(points)
    corners = -2 * lengths.size * kernel.rounded_corner(distance / bandwidth)
    within_reach = lengths[lengths < distance.max(initial=0) + bandwidth]
    for length, count in zip(*np.unique(within_reach, return_counts=True), strict=True):
        for corner in (length, -length):
            corners += count * kernel.rounded_corner(np.abs(distance - corner) / bandwidth)
    return overlap(lengths, points) + bandwidth * corners
