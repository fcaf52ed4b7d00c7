"""The automatic bandwidth: of the dyadic ones, that whose lag has the least expected error."""

from typing import NamedTuple

import numpy as np

from .._core.one_sided_sums import one_sided_sums
from .._core.smoothing import SmoothingKernel
from .._correlogram.table import MIN_BLOCKS, BinnedBlocks, BlockedPair
from .._stats.scan import poisson_log_ratio
from ._bandwidth_grid import Candidates
from ._bandwidth_path import POISSON_VARIANCE, BandwidthPath, bandwidth_path
from ._half_samples import half_sample_peaks
from ._peak_posterior import Posterior, posterior, posterior_grid

# The log-likelihood ratio, net of the search, at which a narrower kernel rejects a lag.
REJECTION_EVIDENCE = 3
# The standard errors by which the curve must rise again to show a neighbouring peak.
RISE = 5
# A top is flat if halving the bandwidth raises the curve by less than this, with pairs to show it.
FLAT, ENOUGH_PAIRS = 0.02, 200
# Expected errors within this share of each other count as equal.
TOLERANCE = 0.04
# The standard errors by which a wide kernel's lag may differ from those of narrower ones.
MAX_DRIFT = 5
# A smooth peak holds this many pairs, and its top is at most this much above its inner quarter.
MANY_PAIRS, CUSP = 1000, 1.09
# A sharper top needs this log-likelihood ratio, net of the search, from at least so many pairs.
CUSP_EVIDENCE, CUSP_PAIRS = 4.5, 15


class BandwidthChoice(NamedTuple):
    """``admissible`` and ``chosen`` are positions among the ascending ``candidates``.

    ``is_biased`` says that smoothing at some wider bandwidth visibly moves this same peak, and
    ``is_flat`` that narrower ones than the admissible would show no more of it.
    """

    blocked: BlockedPair
    candidates: Candidates
    admissible: np.ndarray
    chosen: int
    posterior: Posterior
    is_biased: bool
    is_flat: bool
    is_smooth: bool
    clearest: int

    @property
    def lag(self) -> float:
        return float(self.candidates.lags()[self.chosen])


def select_bandwidth(
    blocked: BlockedPair, kernel: SmoothingKernel, n_local_maxima: int = 0
) -> BandwidthChoice:
    """The choice by the posterior, from all the lags or from a `BinnedBlocks`."""
    path = bandwidth_path(blocked, kernel, n_local_maxima)
    lags, widths = path.lags, path.widths
    first_accepted = _after_last(_rejected_by_narrower(path, blocked.max_lag.ticks))
    first = max(first_accepted, path.first)
    first_unimodal = _widest_unimodal(path, lags[max(first, path.clearest)])
    if (
        first_accepted
        and abs(lags[first_accepted - 1] - lags[first_accepted]) > widths[first_accepted - 1]
    ):
        # The wider kernels are on another peak, however shallow the valley.
        first_unimodal = max(first_unimodal, first_accepted)
    first = max(first, first_unimodal)
    end = _narrowest_useful(path, max(first, path.clearest))
    admissible = np.arange(first, end)
    admissible = admissible[path.is_replicated[admissible] | ~path.is_replicated[admissible].any()]

    location = _peak_posterior(blocked, path, first_unimodal)
    errors = location.expected_error(lags[admissible])
    best = admissible[errors <= errors.min() * (1 + TOLERANCE)]
    # Of equally good lags, that whose curve shows the peak best.
    chosen = int(best[np.abs(best - max(path.clearest + 2, first_unimodal)).argmin()])
    last = lags.size - 1
    return BandwidthChoice(
        blocked,
        path.found,
        last - admissible[::-1],
        last - chosen,
        location,
        first_accepted > first_unimodal,
        end <= last,
        _is_smooth(path, location.symmetry),
        last - path.clearest,
    )


def choose_for_smooth_peak(choice: BandwidthChoice, kernel: SmoothingKernel) -> int | None:
    """Of the bandwidths at the peak's own scale, that of least variance in half-samples.

    None unless the peak `is_smooth` and their lags agree, as they do if its sides are alike. There
    the posterior adds nothing, and with a wide search or many pairs it would follow noise.
    """
    tried = choice.admissible[np.abs(choice.admissible - choice.clearest) <= 2]
    widest = min(choice.clearest + 2, len(choice.candidates.peaks) - 1)
    is_complete = tried.size > 1 and tried[-1] == widest
    if not (choice.is_smooth and is_complete and choice.blocked.n_blocks >= MIN_BLOCKS):
        return None
    lags = choice.candidates.lags()[tried]
    halves = half_sample_peaks(choice.blocked, kernel, choice.candidates, tried).halves
    deviations = halves - lags[:, None]
    # No lag is known more exactly than the cells that it was found on.
    cell = choice.blocked.finest_at(lags).max() if isinstance(choice.blocked, BinnedBlocks) else 0
    noise = (deviations[:, None] - deviations).std(axis=2)
    if (np.abs(lags[:, None] - lags) > MAX_DRIFT * noise + max(cell, 1)).any():
        return None
    variances = (deviations**2).mean(axis=1)
    # Of equal variances, as on a coarse clock, that nearest the peak's own width.
    best = tried[variances <= variances.min() * (1 + TOLERANCE)]
    return int(best[np.abs(best - choice.clearest).argmin()])


def _is_smooth(path: BandwidthPath, symmetry: float) -> bool:
    """Whether many pairs fill the peak, and no narrow kernel is clearly higher than its top."""
    heights = np.diagonal(path.sums.sum(axis=0)) / path.dispersion[: path.lags.size]
    top = min(path.clearest + 2, heights.size - 1)
    dispersion, widths = path.dispersion[top : heights.size], path.widths[top : heights.size]
    expected = CUSP * heights[top] * dispersion[0] / dispersion * widths / widths[0]
    evidence = poisson_log_ratio(heights[top:], expected) / POISSON_VARIANCE
    beyond_chance, n_pairs = evidence - np.log(8 * widths[0] / widths), heights[path.clearest]
    if n_pairs >= MANY_PAIRS:
        return beyond_chance[heights[top:] >= CUSP_PAIRS].max(initial=0) < CUSP_EVIDENCE
    # Fewer pairs can hide a sharp top or a skew, which the posterior judges better.
    return n_pairs >= ENOUGH_PAIRS and beyond_chance.max() < 0 and symmetry >= 0


def _after_last(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def _narrowest_useful(path: BandwidthPath, start: int) -> int:
    """The position past the last useful bandwidth: on a flat top narrower ones add only noise."""
    heights = np.diagonal(path.sums.sum(axis=0))[start:]
    is_flat = (2 * heights[1:] < (1 + FLAT) * heights[:-1]) & (heights[1:] > ENOUGH_PAIRS)
    return start + int(is_flat.argmax()) + 2 if is_flat.any() else path.lags.size


def _widest_unimodal(path: BandwidthPath, lag: float) -> int:
    """The widest bandwidth within which the curve does not clearly rise again from ``lag``."""
    ends = path.widths[: path.lags.size]
    within = np.zeros((2, ends.size))
    for table in path.found.pairs.tables(lag - ends[0], lag + ends[0]):
        below = table.cumulative(lag + np.outer([-1, 1], ends), spread=True)
        within += np.abs(below - table.cumulative(np.array([lag]), spread=True))
    rings = -np.diff(within)
    # Each ring is twice as wide as the next.
    outer, inner = rings[:, :-1], rings[:, 1:]
    noise = np.sqrt(2 * (outer + inner + 1) * path.dispersion[: outer.shape[1]])
    return _after_last((outer - 2 * inner > RISE * noise).any(axis=0))


def _peak_posterior(blocked: BlockedPair, path: BandwidthPath, start: int) -> Posterior:
    """The posterior of the peak's position, from the bandwidths at and below ``start``."""
    widths, lags, dispersion = path.widths[start:], path.lags[start:], path.dispersion[start:]
    clearest = max(path.clearest - start, 0)
    low, high = -blocked.max_lag.ticks, blocked.max_lag.ticks
    if start:
        middle = lags[clearest]
        low, high = max(low, middle - widths[0] / 2), min(high, middle + widths[0] / 2)
    if isinstance(blocked, BinnedBlocks):
        # Beyond the finest zone the narrow sums would take each cell for a peak.
        zone = blocked.zones[-1]
        inner = max(low, zone.low), min(high, zone.high)
        if inner[0] < inner[1]:
            low, high = inner
    points, lengths = posterior_grid(lags, widths[: lags.size], low, high)
    sides, n_pairs = np.zeros((2, points.size, widths.size)), 0.0
    for table in path.found.pairs.tables(low - widths[0], high + widths[0]):
        sides += one_sided_sums(table, points, widths)
        n_pairs += table.weights.sum()
    span = min(high - low, 2 * blocked.pair.lengths.max()) + 2 * widths[0]
    background = n_pairs, widths[0] / span
    return posterior(points, lengths, sides, dispersion, background, clearest)


def _rejected_by_narrower(path: BandwidthPath, edge: float) -> np.ndarray:
    """For each bandwidth, whether a narrower one is significantly lower at its lag."""
    sums, lags, own = path.sums, path.lags, np.arange(path.lags.size)
    widths = path.widths[own]
    drops, total = sums[:, own, own][:, None, :] - sums, sums.sum(axis=0)
    # Half of Poisson's variance is a floor: the blocks may agree by accident.
    apart = np.minimum(1.5 * ((lags[:, None] - lags) / widths) ** 2, 1)
    floor = POISSON_VARIANCE * (total[own, own] + total) * apart / 2
    variance = np.maximum(len(drops) * drops.var(axis=0), floor)
    needed = np.sqrt(2 * variance * (np.log(2 * edge / widths) + REJECTION_EVIDENCE))
    is_lower = (drops.sum(axis=0) > needed) & (apart > 0)
    return (is_lower & path.is_replicated & (own > own[:, None])).any(axis=1)
