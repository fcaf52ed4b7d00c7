"""How far a peak moves in halves of the blocks of time."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from .._core.lags import LagTable
from .._core.smoothing import SmoothingKernel
from .._correlogram.pair_correlation import ratio, smoothed_overlap
from .._correlogram.table import N_BLOCKS, BlockedPair
from .._stats.errors import half_sample_signs
from ._bandwidth_grid import Candidates

# The quantile of the half-samples' deviations that is scaled up to the level. At a sharp peak half
# the data err many times as much as all do, so a higher one would give far too wide an interval.
MEASURED_QUANTILE = 0.8
# Allows for selection: the smallest of several estimated variances is biased low.
SELECTION_INFLATION = 1.3
# Distances from a peak in bandwidths, ever denser towards it.
_STEPS = 2 ** (-np.arange(-4, 80) / 4)
STEPS = np.concatenate((-_STEPS, [0], _STEPS))


class HalfSamplePeaks(NamedTuple):
    """Per bandwidth: the peak of each half-sample, and the edge-corrected peak of all blocks."""

    halves: np.ndarray
    corrected: np.ndarray


def half_sample_weights(n_blocks: int) -> np.ndarray:
    """Each half-sample and its complement, as weights of 0 and 2 on the blocks."""
    signs = half_sample_signs(n_blocks, N_BLOCKS)
    return np.concatenate((1 + signs, 1 - signs))


def half_sample_peaks(
    blocked: BlockedPair, kernel: SmoothingKernel, found: Candidates, positions: np.ndarray
) -> HalfSamplePeaks:
    """For the bandwidths at these positions of ``found``.

    A half-sample differs from the whole about as the whole does from the truth. Its peak is sought
    among the whole's local maxima, and on a grid that is densest at the whole's peak.
    """
    edge, widths, lags = blocked.max_lag.ticks, found.widths()[positions], found.lags()[positions]
    grids = [
        np.union1d(np.rint(lag + h * STEPS).clip(-edge, edge), found.peaks[k].local_maxima[:, 0])
        for k, lag, h in zip(positions, lags, widths, strict=True)
    ]

    def sums_of(table: LagTable) -> list[np.ndarray]:
        return [kernel.sums(table, points, h) for points, h in zip(grids, widths, strict=True)]

    low, high = min(points[0] for points in grids), max(points[-1] for points in grids)
    blocks = blocked.by_block(sums_of, low - widths.max(), high + widths.max())
    weights, halves, corrected = half_sample_weights(len(blocks)), [], []
    for sums, points, width, lag in zip(
        zip(*blocks, strict=True), grids, widths, lags, strict=True
    ):
        curves = weights @ np.array(sums)
        is_top = curves >= curves.max(axis=1, keepdims=True) * (1 - 1e-12)
        distances = np.abs(points - lag)
        halves.append(points[np.where(is_top, distances, -1).argmax(axis=1)])
        # In short windows the plain sum fades with the lag, which draws its peak towards 0.
        near = distances <= 2 * width
        exposure = smoothed_overlap(blocked.pair.lengths, points[near], kernel, width)
        curve = np.nan_to_num(ratio(np.sum(sums, axis=0)[near], exposure))
        corrected.append(points[near][curve.argmax()])
    return HalfSamplePeaks(np.array(halves), np.array(corrected))


def quantile_ratio(n_blocks: int, level: float) -> float:
    """From the `MEASURED_QUANTILE` of the half-samples' deviations to the interval's half-width."""
    return (
        SELECTION_INFLATION
        * stdtrit(n_blocks - 1, (1 + level) / 2)
        / ndtri((1 + MEASURED_QUANTILE) / 2)
    )
