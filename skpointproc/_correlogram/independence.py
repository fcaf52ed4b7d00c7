"""Scan tests that no lag is commoner than it would be between independent streams.

The statistic is that of `_stats.scan`. Pairs share events and come in bursts, so their counts are
not Poisson. Instead, a null model gives the distribution of each block's count in an interval of
lags, and the p-value is the saddlepoint tail of the sum over blocks, corrected for the search.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div, ndtri_exp
from scipy.stats import median_abs_deviation

from .._core.lags import TABLE_BUDGET
from .._core.multiscale import BlockDistributions, log_tail_probability
from .._stats.results import LeadLagTestResult
from .._stats.scan import DyadicGrid, Excess, Scale, critical_z, most_significant
from ..events._views import overlap
from .accumulated import AccumulatedBlocks
from .nulls import Surrogates
from .table import BlockedPair, counts_between

# Each exact test against surrogates is a walk, so only the best candidates get one.
MAX_PER_SCALE, MAX_CANDIDATES = 2, 12
# The background is also measured out to these multiples of the range that is tested.
FAR_REACHES = (5, 100)


class Deficit(NamedTuple):
    """The pairs per tick that a trough takes from the mean, and the trough's z-score."""

    density: float
    z: float


class Scan(NamedTuple):
    """The most significant interval of lags, if any holds a pair, and any trough."""

    excess: Excess | None
    deficit: Deficit = Deficit(0.0, 0.0)

    def result(self) -> LeadLagTestResult:
        if self.excess is None:
            return LeadLagTestResult(0.0, 1.0)
        statistic = max(-float(ndtri_exp(min(self.excess.log_tail, math.log(0.5)))), 0.0)
        return LeadLagTestResult(statistic + 0.0, float(self.excess.pvalue))


def scan_scales(
    blocked: BlockedPair, reach: float, min_count: float = 1
) -> tuple[DyadicGrid, Iterator[Scale]]:
    """A grid over the lags within ``reach``, and its intervals within ``max_lag`` by scale."""
    pairs, finest = blocked.pair.lags(reach, blocked.n_jobs), blocked.finest
    if pairs.table is None:  # where the lags do not fit in memory, the cells must
        finest = max(finest, 4 * reach / TABLE_BUDGET)
    grid = DyadicGrid.over(reach, finest)
    return grid, grid.scales(pairs.tables(-reach, reach), blocked.max_lag.ticks, min_count)


def scan_against_shifts(blocked: BlockedPair) -> Scan:
    """The null shifts each block by its own uniform lag, of up to twice ``max_lag``.

    Only the inner half is searched, since long bursts tilt the counts and the ends then vary most.
    """
    blocked, reach = blocked.circular()
    if not blocked.pair.counts[0]:
        return Scan(None)
    deficit, trough = _broad_deficit(blocked, reach)
    grid, scales = scan_scales(blocked, reach)
    nulls = grid.shift_distributions(blocked.by_block(grid.frequencies, -reach, reach))
    candidates = []
    for scale, null in zip(scales, nulls, strict=True):
        trough = max(trough, _narrow_trough(scale))
        if scale.counts.size:
            k = scale.counts.argmax()
            # A trough lowers the null's mean, and ordinary lags must not pass for an excess.
            tail = log_tail_probability(*null, scale.counts[k] - deficit * scale.width)
            candidates.append(Excess(int(scale.low[k]), int(scale.high[k]), tail, scale.n_tests))
    return Scan(most_significant(candidates), Deficit(deficit, trough))


def _broad_deficit(circular: BlockedPair, reach: float) -> Deficit:
    """The highest background outside the search, less the mean density within ``reach``.

    The background is measured in either outer quarter, and at far lags. Each difference has a
    paired z-score over the blocks, and counts only beyond two standard errors.
    """
    pair, edge = circular.pair, int(reach)
    half = edge // 2 + 1
    if half > edge or circular.n_blocks < 2:
        return Deficit(0.0, 0.0)

    def densities(low: int, high: int) -> np.ndarray:
        return circular.counts_by_block(low, high) / (high - low + 1)

    mean = densities(-edge, edge)
    backgrounds = [densities(-edge, -half), densities(half, edge)]
    near = edge
    for multiple in FAR_REACHES:
        far = int(min(multiple * reach, pair.typical_window() / 4))
        if far <= 2 * near or isinstance(circular, AccumulatedBlocks):
            break
        # Only the lower side counts, since the other may hold a further peak.
        sides = densities(-far, -near - 1), densities(near + 1, far)
        exposures = overlap(pair.lengths, np.array([0, (far + near) / 2 - edge]))
        backgrounds.append(min(sides, key=np.sum) * exposures[0] / exposures[1])
        near = far
    deficits = np.array(backgrounds) - mean
    totals = deficits.sum(axis=1)
    errors = np.sqrt(np.maximum(deficits.var(axis=1, ddof=1) * mean.size, mean.sum() / (2 * edge)))
    z = totals / np.maximum(errors, 1e-300)
    return Deficit(float(totals[z > 2].max(initial=0)), float(z.max()))


def _narrow_trough(scale: Scale) -> float:
    """A robust z-score of the emptiest interval, if it has under half the median count; else 0.

    Counts are stabilised by 2 sqrt(n), and their median absolute deviation allows for bursts. The
    root exaggerates the lower tail, and there are many intervals, so the score is halved.
    """
    n_empty = scale.n_searched - scale.counts.size
    if scale.n_searched < 8 or n_empty > scale.n_searched / 4:
        return 0.0
    roots = 2 * np.sqrt(np.append(scale.counts, np.zeros(n_empty)))
    median = np.median(roots)
    if roots.min() ** 2 >= median**2 / 2:
        return 0.0
    return float((median - roots.min()) / max(median_abs_deviation(roots, scale="normal"), 1) / 2)


def scan_against_surrogates(surrogates: Surrogates) -> Scan:
    """The null gives each unit of time, independently, its count in any of its pairings."""
    intervals = _candidate_intervals(surrogates)
    cuts, sizes = surrogates.units()
    counts = np.zeros((len(intervals), sizes.size, sizes.max()))
    for step, blocked in enumerate(surrogates.blocked_pairs()):
        for k, (low, high, _) in enumerate(intervals):
            counts[k, :, step] = counts_between(blocked.lags.walks(low, high), cuts)
    is_pairing = (np.arange(counts.shape[2]) < sizes[:, None]).ravel().astype(float)
    candidates = []
    for by_unit, (low, high, n_tests) in zip(counts, intervals, strict=True):
        null = BlockDistributions.of_rows(by_unit)._replace(copies=is_pairing)
        tail = log_tail_probability(*null, by_unit[:, 0].sum())
        candidates.append(Excess(low, high, tail, n_tests))
    return Scan(most_significant(candidates))


def _candidate_intervals(surrogates: Surrogates) -> list[tuple[int, int, int]]:
    """First lag, last lag and number of tests, of the intervals with the best Poisson ratios."""
    blocked = surrogates.blocked
    reach = 1.25 * max(min(blocked.max_lag.ticks, blocked.pair.lengths.max()), 1)
    grid, scales = scan_scales(blocked, reach, min_count=2)
    low, high, observed, n_tests, level = np.hstack(
        [np.broadcast_arrays(s.low, s.high, s.counts, s.n_tests, k) for k, s in enumerate(scales)]
    )
    expected = np.zeros(observed.size)
    for other in surrogates.blocked_pairs():
        for table in other.pair.lags(reach, blocked.n_jobs).tables(-reach, reach):
            below = table.cumulative(np.array([low - 0.5, high + 0.5]), spread=False)
            expected += (below[1] - below[0]) / surrogates.sizes.mean()
    penalised = kl_div(observed, np.minimum(expected, observed)) - np.log(n_tests)
    order = np.argsort(-penalised, kind="stable")
    best = [order[level[order] == k][:MAX_PER_SCALE] for k in range(grid.n_levels)]
    kept = order[np.isin(order, np.concatenate(best))][:MAX_CANDIDATES]
    return [(int(low[k]), int(high[k]), int(n_tests[k])) for k in kept]


def reproduces(surrogates: Surrogates, low: float, high: float) -> bool:
    """Whether the surrogates have a significant part, over a quarter, of an interval's excess.

    The excess is over the mean of the lags around the interval.
    """
    reach = 2 * surrogates.blocked.max_lag.ticks + high - low
    share = (math.floor(high) - math.ceil(low) + 1) / (2 * math.floor(reach) + 1)
    observed, *others = (
        blocked.counts_by_block(low, high) - share * blocked.counts_by_block(-reach, reach)
        for blocked in islice(surrogates.blocked_pairs(), 7)
    )
    # The scatter between surrogates, since that between blocks would hide a timer of a few blocks.
    error = math.sqrt(np.var(others, axis=0, ddof=1).sum() / len(others))
    return bool(np.sum(others) / len(others) > max(observed.sum() / 4, critical_z() * error))
