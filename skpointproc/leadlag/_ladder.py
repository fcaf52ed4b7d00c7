"""The peak at bandwidths that halve, and the one of them that is expected to err least."""

from typing import NamedTuple

import numpy as np

from .._core.flanks import flank_sums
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


def climb(sample: Sample, kernel: Kernel, n_rivals: int = 0) -> Ladder:
    pair, max_lag = sample.pair, sample.max_lag
    grid = default_bandwidths(pair, max_lag, ratio=2)
    searched = [h for h in grid[:-1] if h.ticks > 0.7 * sample.finest] + grid[-1:]
    # As many pairs are allowed as for Lepski's rule, whose grid is half as fine and less wide.
    found = find_candidates(pair, kernel, max_lag, searched, sample.n_jobs, 0.4, n_rivals)
    keep, evidence = informative(found, pair, kernel, max_lag)
    finest = sample.finest
    if n_tied := _seeing_only_ties(found, evidence):
        found, finest = found.part(slice(n_tied, None)), searched[n_tied].ticks
        keep, evidence = informative(found, pair, kernel, max_lag)
    clearest = keep.start + int(evidence[keep].argmax())

    # From here on, bandwidths descend.
    last = len(found.peaks) - 1
    widths = np.array([h.ticks for h in grid[::-1]])
    widths = widths[widths >= min(finest / DETAIL, widths[0])]
    lags = np.array([central_lag(peak.pieces) for peak in found.peaks[keep.start :]])[::-1]
    own = np.arange(lags.size)
    by_block = _flanks_by_block(sample, lags, widths)
    heights = by_block.sum(axis=(0, 1))[own, own]
    # What moves a peak is the difference between its flanks.
    tilts = (by_block[:, 1] - by_block[:, 0])[:, own, own]
    dispersion = (len(tilts) * tilts.var(axis=0) + PRIOR_PAIRS) / (POISSON * heights + PRIOR_PAIRS)
    # Below a fixed bandwidth, pairs are taken to come in the same clumps as at it.
    below = dispersion[-1] if keep.start == 0 else 1
    dispersion = np.append(dispersion, [below] * (widths.size - lags.size))
    points, lengths = places_near(lags, widths[own], max_lag.ticks)
    flanks, background = _flanks(sample, found, points, widths)
    belief = posterior(points, lengths, flanks, dispersion, background, last - clearest)

    overruled = _overruled(by_block.sum(axis=1)[:, :, own], lags, widths[own], max_lag.ticks)
    first = int(np.flatnonzero(overruled).max(initial=-1)) + 1
    admitted = own[max(first, last + 1 - keep.stop) :]
    # Under a flat top narrower kernels add only noise, by which one would hit any target.
    is_flat = (2 * heights[1:] < (1 + FLAT) * heights[:-1]) & (heights[1:] > ENOUGH_PAIRS)
    flat = np.flatnonzero(is_flat & (own[:-1] >= max(admitted[0], last - clearest)))
    admitted = admitted[admitted <= flat.min(initial=lags.size) + 1]
    errors = belief.expected_error(lags[admitted])
    best = last - admitted[errors <= errors.min() * (1 + TOLERANCE)]
    # Of equally good lags, that whose curve shows the peak best.
    chosen = int(best[np.abs(best - (clearest - 2)).argmin()])
    return Ladder(found, last - admitted[::-1], chosen, belief, first > 0)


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


def _flanks(
    sample: Sample, found: Candidates, points: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, tuple[float, float]]:
    """Shape (sides, points, widths), and the background as `posterior` takes it."""
    flanks, n_pairs = np.zeros((2, points.size, widths.size)), 0.0
    reach = sample.max_lag.ticks + widths[0]
    for table in found.pairs.tables(-reach, reach):
        flanks += flank_sums(table, points, widths)
        n_pairs += table.weights.sum()
    span = 2 * min(reach, sample.pair.lengths.max() + widths[0])
    return flanks, (n_pairs, widths[0] / span)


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
