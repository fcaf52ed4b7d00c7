"""Of bandwidths that halve, the one whose lag is expected to err least."""

from typing import NamedTuple

import numpy as np

from .._core.flanks import flank_sums
from .._core.smoothing import Kernel
from ._posterior import Posterior, places_near, posterior
from ._rungs import POISSON, Rungs, find_rungs
from ._sample import Sample
from ._search import Candidates

# Beyond the log of the places tried, the evidence on which a narrower kernel overrules a lag.
OVERRULE = 3
# The standard errors by which the curve must rise again to show a neighbouring peak.
RISE = 5
# A top is flat if halving the bandwidth raises the curve by less than this, with pairs to show it.
FLAT, ENOUGH_PAIRS = 0.02, 200
# Expected errors within this share of each other count as equal.
TOLERANCE = 0.04


class Ladder(NamedTuple):
    """``admitted`` and ``chosen`` are positions among the ascending ``candidates``.

    ``is_biased`` says that some wider bandwidth is seen to miss the top of this same peak.
    """

    candidates: Candidates
    admitted: np.ndarray
    chosen: int
    posterior: Posterior
    is_biased: bool


def climb(sample: Sample, kernel: Kernel, n_rivals: int = 0) -> Ladder:
    rungs = find_rungs(sample, kernel, n_rivals)
    lags, widths = rungs.lags, rungs.widths
    trusted = _after_last(_overruled(rungs, sample.max_lag.ticks))
    first = max(trusted, rungs.first)
    alone = _alone_from(rungs, lags[max(first, rungs.clearest)])
    if trusted and abs(lags[trusted - 1] - lags[trusted]) > widths[trusted - 1]:
        # The wider kernels are on another peak, however shallow the valley.
        alone = max(alone, trusted)
    first = max(first, alone)
    admitted = np.arange(first, _end_of_detail(rungs, max(first, rungs.clearest)))
    admitted = admitted[rungs.is_sound[admitted] | ~rungs.is_sound[admitted].any()]

    belief = _locate(sample, rungs, alone)
    errors = belief.expected_error(lags[admitted])
    best = admitted[errors <= errors.min() * (1 + TOLERANCE)]
    # Of equally good lags, that whose curve shows the peak best.
    chosen = int(best[np.abs(best - max(rungs.clearest + 2, alone)).argmin()])
    last = lags.size - 1
    return Ladder(rungs.found, last - admitted[::-1], last - chosen, belief, trusted > alone)


def _after_last(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def _end_of_detail(rungs: Rungs, start: int) -> int:
    """Under a flat top narrower kernels add only noise, by which one would hit any target."""
    heights = np.diagonal(rungs.sums.sum(axis=0))[start:]
    is_flat = (2 * heights[1:] < (1 + FLAT) * heights[:-1]) & (heights[1:] > ENOUGH_PAIRS)
    return start + int(is_flat.argmax()) + 2 if is_flat.any() else rungs.lags.size


def _alone_from(rungs: Rungs, lag: float) -> int:
    """The widest rung within whose reach the curve does not clearly rise again from ``lag``."""
    ends = rungs.widths[: rungs.lags.size]
    within = np.zeros((2, ends.size))
    for table in rungs.found.pairs.tables(lag - ends[0], lag + ends[0]):
        below = table.cumulative(lag + np.outer([-1, 1], ends), spread=True)
        within += np.abs(below - table.cumulative(np.array([lag]), spread=True))
    rings = -np.diff(within)
    # Each ring is twice as wide as the next.
    outer, inner = rings[:, :-1], rings[:, 1:]
    noise = np.sqrt(2 * (outer + inner + 1) * rungs.dispersion[: outer.shape[1]])
    return _after_last((outer - 2 * inner > RISE * noise).any(axis=0))


def _locate(sample: Sample, rungs: Rungs, start: int) -> Posterior:
    """From the rungs at and below ``start``, which see one peak only."""
    widths, lags, dispersion = rungs.widths[start:], rungs.lags[start:], rungs.dispersion[start:]
    clearest = max(rungs.clearest - start, 0)
    low, high = -sample.max_lag.ticks, sample.max_lag.ticks
    if start:
        middle = lags[clearest]
        low, high = max(low, middle - widths[0] / 2), min(high, middle + widths[0] / 2)
    points, lengths = places_near(lags, widths[: lags.size], low, high)
    flanks, n_pairs = np.zeros((2, points.size, widths.size)), 0.0
    for table in rungs.found.pairs.tables(low - widths[0], high + widths[0]):
        flanks += flank_sums(table, points, widths)
        n_pairs += table.weights.sum()
    span = min(high - low, 2 * sample.pair.lengths.max()) + 2 * widths[0]
    background = n_pairs, widths[0] / span
    return posterior(points, lengths, flanks, dispersion, background, clearest)


def _overruled(rungs: Rungs, edge: float) -> np.ndarray:
    """Whether a narrower kernel sees the curve clearly lower at each lag than at its own."""
    sums, lags, own = rungs.sums, rungs.lags, np.arange(rungs.lags.size)
    widths = rungs.widths[own]
    drops, total = sums[:, own, own][:, None, :] - sums, sums.sum(axis=0)
    # Half of Poisson's variance is a floor: the blocks may agree by accident.
    apart = np.minimum(1.5 * ((lags[:, None] - lags) / widths) ** 2, 1)
    floor = POISSON * (total[own, own] + total) * apart / 2
    variance = np.maximum(len(drops) * drops.var(axis=0), floor)
    needed = np.sqrt(2 * variance * (np.log(2 * edge / widths) + OVERRULE))
    is_lower = (drops.sum(axis=0) > needed) & (apart > 0)
    return (is_lower & rungs.is_sound & (own > own[:, None])).any(axis=1)
