"""The peak of the kernel sum over its expectation under surrogates, by Poisson deviance.

Where few pairs are expected their ratio is mostly noise, so the deviance ranks the lags instead.
"""

from typing import NamedTuple

import numpy as np

from .._checks import warn
from .._core.lags import LagTable
from .._core.smoothing import SmoothingKernel
from .._correlogram.nulls import Surrogates
from .._correlogram.table import MIN_BLOCKS, BlockHistograms
from .._stats.scan import poisson_log_ratio
from ._bandwidth_grid import NOISE_EVIDENCE
from ._bandwidth_path import POISSON_VARIANCE
from ._half_samples import MEASURED_QUANTILE, half_sample_weights, quantile_ratio

# Added to every expectation, since a mean of a few surrogates can be 0 by chance.
PSEUDO_COUNT = 0.1
# The histogram is refined around the peak until a bandwidth spans this many cells.
CELLS_PER_BANDWIDTH = 32


class AdjustedPeak(NamedTuple):
    """In ticks and in the canonical order; ``histograms`` are those that it was found on."""

    lag: float
    bandwidth: float
    evidence: float
    histograms: BlockHistograms
    points: np.ndarray


def adjusted_peak(surrogates: Surrogates, kernel: SmoothingKernel) -> AdjustedPeak:
    """At the caller's bandwidth, or else at the dyadic one with the most evidence."""
    edge, fixed = surrogates.blocked.max_lag.ticks, surrogates.blocked.finest
    widest = fixed or max(min(edge, surrogates.blocked.pair.lengths.max()) / 4, 1)
    low, high = -edge, edge
    while True:
        histograms = surrogates.histograms(low - widest, high + widest)
        lags, cell = histograms.lags, histograms.cell
        points, narrowest = lags[(lags >= low) & (lags <= high)], 2 * cell if cell > 1 else 1
        widths = narrowest * 2.0 ** np.arange(int(np.log2(max(widest / narrowest, 1))) + 1)
        widths = np.array([max(fixed, narrowest)]) if fixed else widths
        peaks = [_peak_at(histograms, kernel, points, width, edge) for width in widths]
        best = max(peaks, key=lambda peak: peak.evidence)
        if cell == 1 or best.bandwidth >= CELLS_PER_BANDWIDTH * cell:
            return best
        widest = fixed or best.bandwidth
        low, high = (
            max(best.lag - 4 * best.bandwidth, -edge),
            min(best.lag + 4 * best.bandwidth, edge),
        )


def warn_if_faint(peak: AdjustedPeak, null: str) -> None:
    if peak.evidence < NOISE_EVIDENCE:
        warn(
            f"No peak stands out from what intensity={null!r} explains, so the lag means little. "
            "If the lag may be longer, raise max_lag; otherwise the streams may share no more "
            "than that."
        )


def adjusted_interval(
    surrogates: Surrogates, kernel: SmoothingKernel, level: float
) -> tuple[float, float]:
    """From half-samples, at the peak's bandwidth and at half of it, whose bias is smaller."""
    peak, blocked = adjusted_peak(surrogates, kernel), surrogates.blocked
    edge, cell = blocked.max_lag.ticks, peak.histograms.cell
    if blocked.n_blocks < MIN_BLOCKS or peak.evidence < NOISE_EVIDENCE:
        return -edge, edge
    weights, ends = half_sample_weights(blocked.n_blocks), []
    for width in (peak.bandwidth, max(peak.bandwidth / 2, 1)):
        observed, expected = _sums_by_block(peak.histograms, kernel, peak.points, width)
        lag = peak.points[_deviance(observed.sum(axis=0), expected.sum(axis=0)).argmax()]
        halves = peak.points[_deviance(weights @ observed, weights @ expected).argmax(axis=1)]
        deviation = np.quantile(np.abs(halves - lag), MEASURED_QUANTILE)
        margin = max(quantile_ratio(blocked.n_blocks, level) * deviation, cell)
        ends += [lag - margin, lag + margin]
    return max(min(ends), -edge), min(max(ends), edge)


def _deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return poisson_log_ratio(observed, expected + PSEUDO_COUNT)


def _sums_by_block(
    histograms: BlockHistograms, kernel: SmoothingKernel, points: np.ndarray, width: float
) -> np.ndarray:
    """Observed and expected, shape (2, blocks, points), in pairs at the kernel's centre."""
    rows = (histograms.observed, histograms.expected)
    sums = [[kernel.sums(LagTable(histograms.lags, own), points, width) for own in r] for r in rows]
    return np.array(sums) / kernel.top


def _peak_at(
    histograms: BlockHistograms,
    kernel: SmoothingKernel,
    points: np.ndarray,
    width: float,
    edge: float,
) -> AdjustedPeak:
    totals = [
        counts.sum(axis=0, keepdims=True) for counts in (histograms.observed, histograms.expected)
    ]
    pooled = histograms._replace(observed=totals[0], expected=totals[1])
    deviance = _deviance(*_sums_by_block(pooled, kernel, points, width)[:, 0])
    top = int(deviance.argmax())
    # Two bursts that happen to meet give a high sum in one block only.
    observed, expected = _sums_by_block(histograms, kernel, points[[top]], width)[:, :, 0]
    variance = observed.size * (observed - expected).var()
    dispersion = max(variance / (POISSON_VARIANCE * observed.sum() + 1), 1)
    evidence = deviance[top] / dispersion - np.log(max(2 * edge / width, 1))
    return AdjustedPeak(float(points[top]), float(width), float(evidence), histograms, points)
