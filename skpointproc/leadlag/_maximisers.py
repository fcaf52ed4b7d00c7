"""Where the kernel sum S_h(u) = sum over pairs of K((lag - u) / h) is largest.

- `find_candidates` gives the exact maximisers at each bandwidth h of a grid, and `lepski_choice`
  picks among them by Lepski's rule (Shiotani, Hayashi and Koike 2026, "On lead-lag estimation of
  non-synchronously observed point processes", section 4.1).
- `half_sample_peaks` repeats the search in balanced halves of the blocks of time (McCarthy 1969,
  "Pseudo-replication: half samples"), which shows the noise in a maximiser.
- `adjusted_peak` maximises the excess of S_h(u) over its expectation, for streams that share a
  timer or a stimulus, and for windows that are short beside the lags.

All lengths are in ticks.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import warn
from .._core.lags import LagTable, PairLags
from .._core.smoothing import Peak, SmoothingKernel, find_peaks
from .._correlogram.nulls import Source, Surrogates, blocked_of
from .._correlogram.pair_correlation import ratio, smoothed_overlap
from .._correlogram.table import N_BLOCKS, BlockedPair, BlockHistograms, Length, no_pairs
from .._stats.errors import half_sample_signs
from .._stats.scan import poisson_log_ratio
from ..events._clock import TimeScale
from ..events._views import StreamPair, overlap
from ..exceptions import ClockWarning

# The default grid has this ratio, and spans at most nine decades.
GRID_RATIO = 4
GRID_SPAN = 2**30
# A peak of fewer pairs than this is an accident, not an estimate.
MIN_PEAK_PAIRS = 3
# Values of `penalised_log_ratios`. Independent Poisson streams reach the first with a chance of
# about exp(-3), or 5%. The second is rare even for bursty streams, whose counts are overdispersed.
MIN_LOG_RATIO = 3
STRONG_LOG_RATIO = 20
# The triangle's integral of K ** 2: the Poisson variance of a kernel sum, over its mean.
POISSON_VARIANCE = 2 / 3
# Added to every expectation from surrogates, since a mean of a few can be 0 by chance.
PSEUDO_COUNT = 0.1
# A histogram is refined around an adjusted peak until the bandwidth spans this many cells.
CELLS_PER_BANDWIDTH = 32


class Candidates(NamedTuple):
    """Bandwidths with the peak of each, the lags, and how many lie within ``max_lag``."""

    bandwidths: list[Length]
    peaks: list[Peak]
    pairs: PairLags
    n_pairs: int

    def widths(self) -> np.ndarray:
        return np.array([h.ticks for h in self.bandwidths])

    def lags(self) -> np.ndarray:
        return np.array([central_lag(peak.pieces) for peak in self.peaks])

    def part(self, rows: slice) -> "Candidates":
        return self._replace(bandwidths=self.bandwidths[rows], peaks=self.peaks[rows])

    def choose(self, position: int) -> "KernelPeak":
        return KernelPeak(self.bandwidths[position], self.peaks[position].pieces, self.pairs)


class KernelPeak(NamedTuple):
    """The chosen bandwidth, the intervals of its maximisers with shape (k, 2), and the lags."""

    bandwidth: Length
    pieces: np.ndarray
    pairs: PairLags

    def mirrored(self) -> "KernelPeak":
        """For the streams in the other order."""
        return KernelPeak(self.bandwidth, 0.0 - self.pieces[::-1, ::-1], self.pairs.mirrored())


def central_lag(pieces: np.ndarray) -> float:
    """The middle of the median piece, so that mirrored pieces give exactly the negative.

    Of two median pieces the one nearer 0 is taken, and 0 itself if they are equally near.
    """
    left, right = (pieces[k].mean() for k in ((len(pieces) - 1) // 2, len(pieces) // 2))
    return 0.0 if left == -right else float(min(left, right, key=abs))


# A grid of bandwidths


def find_candidates(
    pair: StreamPair,
    kernel: SmoothingKernel,
    max_lag: Length,
    bandwidths: list[Length],
    n_jobs: int | None,
    n_fits: float = 1,
    n_local_maxima: int = 0,
) -> Candidates:
    """The peak at each of the ascending bandwidths.

    Without any, those of `default_bandwidths` that are neither too narrow nor too wide to see the
    peak. ``n_fits`` is how many such searches the caller will make, for the limit on work.
    """
    grid = bandwidths or default_bandwidths(pair, max_lag)
    reach = max_lag.ticks + grid[-1].ticks
    parameter = "max_lag" if grid[-1].ticks <= max_lag.ticks else "the bandwidth"
    pairs = pair.lags(reach, n_jobs, parameter, math.ceil(n_fits * len(grid)))
    n_pairs = pairs.count(-max_lag.ticks, max_lag.ticks)
    if not n_pairs:
        raise no_pairs(pair, max_lag)
    peaks = find_peaks(pairs, kernel, max_lag.ticks, [h.ticks for h in grid], n_local_maxima)
    found = Candidates(grid, peaks, pairs, n_pairs)
    if bandwidths:
        return found
    found = without_sparse_peaks(found, kernel)
    log_ratios = penalised_log_ratios(found, pair, kernel, max_lag)
    return found.part(slice(n_informative(found, log_ratios)))


def lepski_choice(candidates: Candidates, threshold: float | None, n_events: int) -> int:
    """The smallest h whose maximisers lie within A h' of those of every h' >= h.

    A is ``threshold``, by default log log of the number of events and at least 1. Where no
    bandwidth has its maximisers so close together, the widest is taken.
    """
    if threshold is None:
        threshold = math.log(math.log(max(n_events, math.e**math.e)))
    lows = np.array([peak.pieces[0, 0] for peak in candidates.peaks])
    highs = np.array([peak.pieces[-1, 1] for peak in candidates.peaks])
    allowed = threshold * candidates.widths()
    for k in range(allowed.size):
        if (np.maximum(highs[k] - lows[k:], highs[k:] - lows[k]) <= allowed[k:]).all():
            return k
    return allowed.size - 1


def resolve_bandwidths(given: Sequence[Any], name: str, timescale: TimeScale) -> list[Length]:
    """The caller's bandwidths, distinct and ascending, with none below the clock's resolution."""
    values = sorted({timescale.parse(value, name) for value in given})
    lengths = [Length(value, float(timescale.to_ticks(value))) for value in values]
    # On a grid that is accidental any bandwidth has a meaning; elsewhere it needs a whole tick.
    if lengths[0].ticks >= 1 or (timescale.gridded and not timescale.rounded):
        return lengths
    warn(
        f"A bandwidth of {timescale.format(values[0])} is below the clock's resolution, so "
        f"{timescale.format_ticks(1)} is used instead. Raise {name} to at least that.",
        ClockWarning,
    )
    return [Length.of_ticks(1, timescale), *(length for length in lengths if length.ticks > 1)]


def default_bandwidths(pair: StreamPair, max_lag: Length, factor: int = GRID_RATIO) -> list[Length]:
    """A geometric grid, ascending by ``factor`` up to about ``max_lag / (2 * factor)``."""
    timescale = pair.timescale
    top = max(min(max_lag.ticks, pair.lengths.max()) / (2 * factor), 1.0)
    if timescale.gridded and top <= GRID_SPAN:
        ticks = float(factor) ** np.arange(round(math.log(top, factor)) + 1)
    else:
        steps = np.arange(round(math.log(GRID_SPAN, factor)), -1, -1)
        ticks = np.rint(top / float(factor) ** steps)
        # The last few bits of a float are noise.
        ticks = ticks[ticks >= min(16, ticks[-1])]
    return [Length.of_ticks(h, timescale) for h in ticks]


def without_sparse_peaks(found: Candidates, kernel: SmoothingKernel) -> Candidates:
    """Without the narrowest bandwidths, whose peaks weigh less than `MIN_PEAK_PAIRS`."""
    weights = np.array([peak.height for peak in found.peaks]) / kernel.top
    is_sparse = weights < min(MIN_PEAK_PAIRS, weights[-1]) * (1 - 1e-9)
    return found.part(slice(int(is_sparse.sum()), None))


def penalised_log_ratios(
    found: Candidates,
    pair: StreamPair,
    kernel: SmoothingKernel,
    max_lag: Length,
    dispersion: Any = 1,
) -> np.ndarray:
    """Each peak's quasi-Poisson log-likelihood ratio against independent streams, less log m.

    m is the number of kernels that fit in the search range, so this is Bonferroni's correction.
    """
    widths = found.widths()
    weights = np.array([peak.height for peak in found.peaks]) / kernel.top
    reach = np.minimum(pair.lengths, max_lag.ticks)
    density = overlap(pair.lengths, found.lags()) / (reach * (2 * pair.lengths - reach)).sum()
    expected = found.n_pairs * np.clip(widths / kernel.top * density, 1e-300, 1)
    n_places = np.maximum(2 * reach.max() * kernel.top / widths, 1)
    return poisson_log_ratio(weights, expected).clip(min=0) / dispersion - np.log(n_places)


def n_informative(found: Candidates, log_ratios: np.ndarray) -> int:
    """How many of the narrowest bandwidths have their maximum at the peak, rather than in noise.

    They end before the first whose maximum both has left the most significant peak and could be
    noise. A bandwidth so wide that a weak, sharp peak drowns would overrule all that see it.
    """
    widths = found.widths()
    strongest = int(log_ratios.argmax())
    lag = central_lag(found.peaks[strongest].pieces)
    stop = strongest + 1
    while stop < widths.size and (
        log_ratios[stop] >= STRONG_LOG_RATIO
        or np.abs(found.peaks[stop].pieces - lag).max() <= widths[stop]
    ):
        stop += 1
    return stop


# Half-samples


class HalfSamplePeaks(NamedTuple):
    """Per bandwidth: the maximiser, that of each half-sample, and that after edge correction."""

    widths: np.ndarray
    lags: np.ndarray
    halves: np.ndarray
    corrected: np.ndarray


def half_sample_peaks(
    blocked: BlockedPair, kernel: SmoothingKernel, found: Candidates, positions: np.ndarray
) -> HalfSamplePeaks:
    """For the bandwidths at these positions of ``found``.

    A half-sample differs from the whole about as the whole does from the truth. Its peak is sought
    among the whole's local maxima, and on a grid that is ever denser towards the whole's peak.
    """
    edge = blocked.max_lag.ticks
    widths = found.widths()[positions]
    lags = found.lags()[positions]
    steps = 2 ** (-np.arange(-4, 80) / 4)
    steps = np.concatenate((-steps, [0], steps))
    grids = [
        np.union1d(np.rint(lag + h * steps).clip(-edge, edge), found.peaks[k].local_maxima[:, 0])
        for k, lag, h in zip(positions, lags, widths, strict=True)
    ]

    def sums_of(table: LagTable) -> list[np.ndarray]:
        return [kernel.sums(table, points, h) for points, h in zip(grids, widths, strict=True)]

    low = min(points[0] for points in grids) - widths.max()
    high = max(points[-1] for points in grids) + widths.max()
    blocks = blocked.by_block(sums_of, low, high)
    weights = _half_sample_weights(len(blocks))
    halves = []
    corrected = []
    for k, points in enumerate(grids):
        sums = np.array([block[k] for block in blocks])
        curves = weights @ sums
        # Of equal maxima the farthest counts.
        is_top = curves >= curves.max(axis=1, keepdims=True) * (1 - 1e-12)
        distances = np.abs(points - lags[k])
        halves.append(points[np.where(is_top, distances, -1).argmax(axis=1)])
        # In short windows the plain sum fades with the lag, which draws its peak towards 0.
        is_near = distances <= 2 * widths[k]
        exposure = smoothed_overlap(blocked.pair.lengths, points[is_near], kernel, widths[k])
        curve = np.nan_to_num(ratio(sums.sum(axis=0)[is_near], exposure))
        corrected.append(points[is_near][curve.argmax()])
    return HalfSamplePeaks(widths, lags, np.array(halves), np.array(corrected))


def _half_sample_weights(n_blocks: int) -> np.ndarray:
    """Each balanced half-sample and its complement, as weights of 0 and 2 on the blocks."""
    signs = half_sample_signs(n_blocks, N_BLOCKS)
    return np.concatenate((1 + signs, 1 - signs))


# The peak beyond what surrogate data explain


class AdjustedPeak(NamedTuple):
    """In the canonical order of the streams, with its penalised log-likelihood ratio.

    It was found among ``points``, on these ``histograms`` of windows of these ``lengths``.
    """

    lag: float
    bandwidth: float
    log_ratio: float
    histograms: BlockHistograms
    points: np.ndarray
    lengths: np.ndarray

    def half_sample_peaks(self, kernel: SmoothingKernel, widths: np.ndarray) -> HalfSamplePeaks:
        """As the function of that name; these are already corrected for the edges."""
        weights = _half_sample_weights(len(self.histograms.observed))
        weights = np.vstack((np.ones(weights.shape[1]), weights))
        rows = []
        for width in widths:
            sums = weights @ _sums_by_block(self.histograms, kernel, self.points, width)
            exposures = smoothed_overlap(self.lengths, self.points, kernel, width)
            rows.append(self.points[_highest_excess(sums, exposures)])
        peaks = np.array(rows)
        return HalfSamplePeaks(widths, peaks[:, 0], peaks[:, 1:], peaks[:, 0])


def adjusted_peak(source: Source, kernel: SmoothingKernel, fixed: float = 0) -> AdjustedPeak:
    """The lag at which the kernel sum most exceeds its expectation, per unit of overlap.

    The expectation is the mean over surrogates, or else follows the overlap of the windows. The
    bandwidth is ``fixed``, or else the dyadic one whose peak is most significant.
    """
    blocked = blocked_of(source)
    edge = blocked.max_lag.ticks
    widest = fixed or max(min(edge, blocked.pair.lengths.max()) / 4, 1)
    low, high = -edge, edge
    shares = None
    while True:
        histograms = source.histograms(low - widest, high + widest)
        cell = histograms.cell
        exposures = cell * overlap(blocked.pair.lengths, histograms.lags)
        exposures *= np.abs(histograms.lags) >= blocked.pair.min_lag
        if not isinstance(source, Surrogates):
            if shares is None:
                shares = histograms.observed.sum(axis=1) / exposures.sum()
            histograms = histograms._replace(expected=np.outer(shares, exposures))
        points = histograms.lags[(histograms.lags >= low) & (histograms.lags <= high)]
        narrowest = 2 * cell if cell > 1 else 1
        if fixed:
            widths = np.array([max(fixed, narrowest)])
        else:
            widths = narrowest * 2.0 ** np.arange(int(np.log2(max(widest / narrowest, 1))) + 1)
        peaks = [_adjusted_peak_at(blocked, histograms, kernel, points, width) for width in widths]
        best = max(peaks, key=lambda peak: peak.log_ratio)
        if cell == 1 or best.bandwidth >= CELLS_PER_BANDWIDTH * cell:
            return best
        widest = fixed or best.bandwidth
        low = max(best.lag - 4 * best.bandwidth, -edge)
        high = min(best.lag + 4 * best.bandwidth, edge)


def _adjusted_peak_at(
    blocked: BlockedPair,
    histograms: BlockHistograms,
    kernel: SmoothingKernel,
    points: np.ndarray,
    width: float,
) -> AdjustedPeak:
    """At one bandwidth. The ratio is penalised as in `penalised_log_ratios`."""
    pooled = histograms._replace(
        observed=histograms.observed.sum(axis=0, keepdims=True),
        expected=histograms.expected.sum(axis=0, keepdims=True),
    )
    sums = _sums_by_block(pooled, kernel, points, width)[:, 0]
    lengths = blocked.pair.lengths
    top = int(_highest_excess(sums, smoothed_overlap(lengths, points, kernel, width)))
    # Two bursts that happen to meet give a high sum in one block only.
    observed, expected = _sums_by_block(histograms, kernel, points[[top]], width)[:, :, 0]
    variance = observed.size * (observed - expected).var()
    dispersion = max(variance / (POISSON_VARIANCE * observed.sum() + 1), 1)
    n_places = max(2 * blocked.max_lag.ticks / width, 1)
    log_ratio = _log_ratios(*sums[:, top]) / dispersion - np.log(n_places)
    lag = float(points[top])
    return AdjustedPeak(lag, float(width), float(log_ratio), histograms, points, lengths)


def _highest_excess(sums: np.ndarray, exposures: np.ndarray) -> Any:
    """Where (observed - expected) / exposure is largest along the last axis.

    Only sums with half the largest Poisson log-likelihood ratio compete. The others are noise,
    which is large where many pairs are expected or the exposure is small.
    """
    observed, expected = sums
    ratios = _log_ratios(observed, expected)
    top = ratios.max(axis=-1, keepdims=True)
    excess = (observed - expected) / np.maximum(exposures, 1e-9)
    return np.where(ratios >= np.minimum(top / 2, top), excess, -np.inf).argmax(axis=-1)


def _log_ratios(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return poisson_log_ratio(observed, expected + PSEUDO_COUNT)


def _sums_by_block(
    histograms: BlockHistograms, kernel: SmoothingKernel, points: np.ndarray, width: float
) -> np.ndarray:
    """Observed and expected, shape (2, blocks, points), in pairs at the kernel's centre."""
    sums = [
        [kernel.sums(LagTable(histograms.lags, block), points, width) for block in counts]
        for counts in (histograms.observed, histograms.expected)
    ]
    return np.array(sums) / kernel.top
