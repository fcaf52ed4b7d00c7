"""The peak at bandwidths that halve, and the one of them that is expected to err least."""

from typing import NamedTuple

import numpy as np

from .._core.flanks import flank_sums
from .._core.lags import PairLags
from .._core.smoothing import Kernel
from ._posterior import Posterior, places_near, posterior
from ._sample import Sample
from ._search import (
    CLEAR_EVIDENCE,
    Candidates,
    central_lag,
    default_bandwidths,
    find_candidates,
    informative,
)

# A bandwidth that the caller has fixed is still judged by sums this many times narrower.
DETAIL = 16
# Beyond the log of the places tried, the evidence on which a narrower kernel overrules a lag.
OVERRULE = 3
# The standard errors by which the curve must rise again to show a neighbouring peak.
RISE = 5
# A top is flat if halving the bandwidth raises the curve by less than this, with pairs to show it.
FLAT, ENOUGH_PAIRS = 0.02, 200
# Expected errors within this share of each other count as equal.
TOLERANCE = 0.04
# The triangle's integral of K ** 2: the Poisson variance of a sum, over its mean.
POISSON = 2 / 3
# Pairs that are added to a dispersion's top and bottom, to hold it near 1 where there are few.
PRIOR_PAIRS = 3
# A clock with this many ticks across the kernel does not tie stamps by rounding.
FINE_CLOCK = 100


class Ladder(NamedTuple):
    """``admitted`` and ``chosen`` are positions among the ascending ``candidates``.

    ``is_biased`` says that some wider bandwidth is seen to miss the peak.
    """

    candidates: Candidates
    admitted: np.ndarray
    chosen: int
    posterior: Posterior
    is_biased: bool


class _Rungs(NamedTuple):
    """From wide to narrow. ``widths`` and ``dispersion`` go on below the last of ``lags``."""

    widths: np.ndarray
    lags: np.ndarray
    dispersion: np.ndarray


def climb(sample: Sample, kernel: Kernel, n_rivals: int = 0) -> Ladder:
    found, keep, clearest, widths = _search(sample, kernel, n_rivals)
    # From here on bandwidths descend, and rung k is candidate ``last - k``.
    last = len(found.peaks) - 1
    lags = np.array([central_lag(peak.pieces) for peak in found.peaks[keep.start :]])[::-1]
    own, clearest = np.arange(lags.size), last - clearest
    by_block = _flanks_by_block(sample, lags, widths)
    heights = by_block.sum(axis=(0, 1))[own, own]
    # What moves a peak is the difference between its flanks.
    tilts = (by_block[:, 1] - by_block[:, 0])[:, own, own]
    dispersion = (len(tilts) * tilts.var(axis=0) + PRIOR_PAIRS) / (POISSON * heights + PRIOR_PAIRS)
    # Below a fixed bandwidth, pairs are taken to come in the same clumps as at it.
    below = [dispersion[-1] if keep.start == 0 else 1] * (widths.size - lags.size)
    rungs = _Rungs(widths, lags, np.append(dispersion, below).clip(min=1))

    overruled = _overruled(by_block.sum(axis=1), lags, widths[own], sample.max_lag.ticks)
    trusted = int(np.flatnonzero(overruled).max(initial=-1)) + 1
    first = max(trusted, last + 1 - keep.stop)
    alone = _alone_from(found.pairs, rungs, lags[max(first, clearest)])
    if trusted and abs(lags[trusted - 1] - lags[trusted]) > widths[trusted - 1]:
        # The wider kernels are on another peak, however shallow the valley.
        alone = max(alone, trusted)
    first = max(first, alone)
    # Under a flat top narrower kernels add only noise, by which one would hit any target.
    is_flat = (2 * heights[1:] < (1 + FLAT) * heights[:-1]) & (heights[1:] > ENOUGH_PAIRS)
    flat = np.flatnonzero(is_flat & (own[:-1] >= max(first, clearest)))
    admitted = own[first : flat.min(initial=lags.size) + 2]

    belief = _locate(sample, found.pairs, rungs, alone, max(clearest, alone))
    errors = belief.expected_error(lags[admitted])
    best = admitted[errors <= errors.min() * (1 + TOLERANCE)]
    # Of equally good lags, that whose curve shows the peak best.
    chosen = int(best[np.abs(best - max(clearest + 2, alone)).argmin()])
    return Ladder(found, last - admitted[::-1], last - chosen, belief, trusted > alone)


def _search(
    sample: Sample, kernel: Kernel, n_rivals: int
) -> tuple[Candidates, slice, int, np.ndarray]:
    """The candidates, the informative ones, the clearest, and descending widths to judge by."""
    pair, max_lag, finest = sample.pair, sample.max_lag, sample.finest
    grid = default_bandwidths(pair, max_lag, ratio=2)
    searched = [h for h in grid[:-1] if h.ticks > 0.7 * finest] + grid[-1:]
    # As many pairs are allowed as for Lepski's rule, whose grid is half as fine and less wide.
    found = find_candidates(pair, kernel, max_lag, searched, sample.n_jobs, 0.4, n_rivals)
    keep, evidence = informative(found, pair, kernel, max_lag)
    if n_tied := _seeing_only_ties(found, evidence):
        found, finest = found.part(slice(n_tied, None)), searched[n_tied].ticks
        keep, evidence = informative(found, pair, kernel, max_lag)
    widths = np.array([h.ticks for h in grid[::-1]])
    clearest = keep.start + int(evidence[keep].argmax())
    return found, keep, clearest, widths[widths >= min(finest / DETAIL, widths[0])]


def _seeing_only_ties(found: Candidates, evidence: np.ndarray) -> int:
    """How many of the narrowest kernels peak at 0 for equal stamps, beside a clear peak elsewhere.

    On so fine a clock such pairs are one message rather than a delay, and they would outrank any
    real peak under a narrow enough kernel.
    """
    lags = np.array([central_lag(peak.pieces) for peak in found.peaks])
    widths = np.array([h.ticks for h in found.bandwidths])
    count = int((lags != 0).argmax())
    is_apart = abs(lags[count]) > 2 * widths[count] >= FINE_CLOCK
    return count if is_apart and evidence[count] >= CLEAR_EVIDENCE else 0


def _flanks_by_block(sample: Sample, lags: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Shape (blocks, sides, lags, widths)."""
    points, place = np.unique(lags, return_inverse=True)
    reach = points[0] - widths[0], points[-1] + widths[0]
    sums = sample.by_block(lambda table: flank_sums(table, points, widths[: lags.size]), *reach)
    return np.array(sums)[:, :, place]


def _alone_from(pairs: PairLags, rungs: _Rungs, lag: float) -> int:
    """The widest rung within whose reach the curve does not clearly rise again from ``lag``."""
    ends = rungs.widths[: rungs.lags.size]
    within = np.zeros((2, ends.size))
    for table in pairs.tables(lag - ends[0], lag + ends[0]):
        below = table.cumulative(lag + np.outer([-1, 1], ends), spread=True)
        within += np.abs(below - table.cumulative(np.array([lag]), spread=True))
    rings = -np.diff(within)
    # Each ring is twice as wide as the next.
    outer, inner = rings[:, :-1], rings[:, 1:]
    noise = np.sqrt(2 * (outer + inner + 1) * rungs.dispersion[: outer.shape[1]])
    return int(np.flatnonzero((outer - 2 * inner > RISE * noise).any(axis=0)).max(initial=-1)) + 1


def _locate(sample: Sample, pairs: PairLags, rungs: _Rungs, start: int, clearest: int) -> Posterior:
    """From the rungs at and below ``start``, which see one peak only."""
    widths, lags, dispersion = (part[start:] for part in rungs)
    low, high = -sample.max_lag.ticks, sample.max_lag.ticks
    if start:
        middle = lags[clearest - start]
        low, high = max(low, middle - widths[0] / 2), min(high, middle + widths[0] / 2)
    points, lengths = places_near(lags, widths[: lags.size], low, high)
    flanks, n_pairs = np.zeros((2, points.size, widths.size)), 0.0
    for table in pairs.tables(low - widths[0], high + widths[0]):
        flanks += flank_sums(table, points, widths)
        n_pairs += table.weights.sum()
    span = min(high - low, 2 * sample.pair.lengths.max()) + 2 * widths[0]
    background = n_pairs, widths[0] / span
    return posterior(points, lengths, flanks, dispersion, background, clearest - start)


def _overruled(sums: np.ndarray, lags: np.ndarray, widths: np.ndarray, edge: float) -> np.ndarray:
    """Whether a narrower kernel sees the curve clearly lower at each lag than at its own.

    ``sums`` has shape (blocks, lags, widths).
    """
    own = np.arange(lags.size)
    drops, total = sums[:, own, own][:, None, :] - sums, sums.sum(axis=0)
    # Half of Poisson's variance is a floor: the blocks may agree by accident.
    apart = np.minimum(1.5 * ((lags[:, None] - lags) / widths) ** 2, 1)
    floor = POISSON * (total[own, own] + total) * apart / 2
    variance = np.maximum(len(drops) * drops.var(axis=0), floor)
    needed = np.sqrt(2 * variance * (np.log(2 * edge / widths) + OVERRULE))
    is_lower = (drops.sum(axis=0) > needed) & (apart > 0)
    return (is_lower & (own > own[:, None])).any(axis=1)
