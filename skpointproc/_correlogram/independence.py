"""Scan tests that no lag is commoner than it would be between independent streams.

The statistic is that of `_stats.scan`. Pairs share events and come in bursts, so their counts are
not Poisson. Instead, a null model gives the distribution of each block's count in an interval of
lags, and the p-value is the saddlepoint tail of the sum over blocks, corrected for the search.

`scan_for_dependence` also chooses the null: shifts by any lag, other trials, or shifts by a period.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div, ndtri_exp

from .._checks import noted_warnings
from .._core.lags import TABLE_BUDGET, LagTable, cell_for, merge_tables, tabulate_binned
from .._core.multiscale import BlockDistributions, log_tail_probability
from .._stats.results import LeadLagTestResult
from .._stats.scan import LEVEL, DyadicGrid, Excess, Scale, critical_z, most_significant
from ..events._views import overlap
from .accumulated import AccumulatedBlocks
from .nulls import Surrogates, surrogates_for
from .periods import shared_period
from .table import MAX_EXACT, BlockedPair, counts_between

# Streams count as dependent from this p-value.
DEPENDENCE_LEVEL = 0.01
# A test this significant is checked for a timer or a stimulus.
CHECKED_LEVEL = 0.05
# Each exact test against surrogates is a walk, so only the best candidates get one.
MAX_PER_SCALE, MAX_CANDIDATES = 2, 12
# The background is also measured out to these multiples of the range that is tested.
FAR_REACHES = (5, 100)
# Many pairs are scanned in so many cells, and a narrower peak is then sought in so many.
N_SCAN_CELLS, N_FINE_CELLS = 2**12, 2**19
# The cells of a scan that needs only the sum of the blocks.
N_POOLED_CELLS = 2**17
# Surrogates explain an excess if they have a significant part of it, of at least this share.
MIN_EXPLAINED = 0.1


class Dependence(NamedTuple):
    """A test of ``blocked`` under a ``null``, with its most significant interval of lags."""

    blocked: BlockedPair
    null: str
    period: float
    surrogates: Surrogates | None
    excess: Excess | None

    @property
    def pvalue(self) -> float:
        return 1.0 if self.excess is None else float(self.excess.pvalue)

    def result(self) -> LeadLagTestResult:
        log_tail = 0.0 if self.excess is None else self.excess.log_tail
        statistic = max(-float(ndtri_exp(min(log_tail, math.log(0.5)))), 0.0)
        return LeadLagTestResult(statistic + 0.0, self.pvalue)


def scan_for_dependence(blocked: BlockedPair, null: str, period: float = 0) -> Dependence:
    """Under one of `NULLS` or "auto". A ``period`` of 0 is sought; without one, shifts serve.

    "auto" takes shifts, unless they find an excess and the surrogates of a timer or of trials have
    a peak too. If both have, the one that leaves less to explain is taken.
    """
    if null != "auto":
        if null == "timer":
            blocked.require_events("Shifting by whole periods")
            period = period or shared_period(blocked.pair)
        if surrogates := surrogates_for(blocked, null, period):
            return Dependence(blocked, null, period, surrogates, _scan_surrogates(surrogates))
    plain = Dependence(blocked, "shifts", 0.0, None, _scan_shifts(blocked))
    is_checked = null == "auto" and not isinstance(blocked, AccumulatedBlocks)
    if not is_checked or plain.excess is None or plain.pvalue > CHECKED_LEVEL:
        return plain
    confounded = []
    for name, step in (("realizations", 0.0), ("timer", shared_period(blocked.pair))):
        try:
            with noted_warnings():
                surrogates = (
                    surrogates_for(blocked, name, step) if step or name != "timer" else None
                )
        except ValueError:  # these data have no such surrogates
            continue
        if surrogates and _has_peak(surrogates, plain.excess):
            excess = _scan_surrogates(surrogates)
            confounded.append(Dependence(blocked, name, step, surrogates, excess))
    return max(confounded, key=lambda found: found.pvalue, default=plain)


def _has_peak(surrogates: Surrogates, excess: Excess) -> bool:
    """Whether they explain the data's excess, or the first of them has one of its own."""
    if explains(surrogates, excess.low, excess.high):
        return True
    found = _scan_shifts(next(islice(surrogates.blocked_pairs(), 1, None)))
    return found is not None and found.is_significant


def explains(surrogates: Surrogates, low: float, high: float) -> bool:
    """Whether the surrogates have a significant share of an interval's excess over its surround."""
    blocked = surrogates.blocked
    reach = math.floor(2 * blocked.max_lag.ticks + high - low)
    share = _exposure(blocked, math.ceil(low), math.floor(high)) / _exposure(blocked, -reach, reach)
    observed, *others = (
        each.counts_by_block(low, high) - share * each.counts_by_block(-reach, reach)
        for each in islice(surrogates.blocked_pairs(), 7)
    )
    # The scatter between surrogates, since that between blocks would hide a timer of a few blocks.
    error = math.sqrt(np.var(others, axis=0, ddof=1).sum() / len(others))
    explained = np.sum(others) / len(others)
    return bool(explained > max(MIN_EXPLAINED * observed.sum(), critical_z() * error))


def _exposure(blocked: BlockedPair, low: int, high: int) -> float:
    """The sum of the windows' overlap over these whole lags, by the midpoint rule."""
    middles = low - 0.5 + (high - low + 1) * (np.arange(256) + 0.5) / 256
    return float(overlap(blocked.pair.lengths, middles).mean() * (high - low + 1))


def scan_scales(
    blocked: BlockedPair, reach: float, min_count: float = 1, max_sorted: int = MAX_EXACT
) -> tuple[DyadicGrid, Iterator[Scale]]:
    """A grid over the lags within ``reach``, and its intervals within ``max_lag`` by scale.

    More than ``max_sorted`` pairs are counted in cells.
    """
    grid = DyadicGrid.over(reach, blocked.finest)
    cell = cell_for(2 * reach, N_POOLED_CELLS)
    is_binned = cell > grid.width and cell > 1 and not isinstance(blocked, AccumulatedBlocks)
    if is_binned and blocked.lags.count(-reach, reach) > max_sorted:
        grid = DyadicGrid.of_cells(reach, cell)
    return grid, grid.scales(_pooled_tables(blocked, reach, grid), blocked.max_lag.ticks, min_count)


def _pooled_tables(blocked: BlockedPair, reach: float, grid: DyadicGrid) -> Iterable[LagTable]:
    """The lags of all blocks, sorted or else counted in the grid's cells."""
    if not grid.is_binned:
        return blocked.pair.lags(reach, blocked.n_jobs).tables(-reach, reach)
    cell = int(grid.width)
    whole = replace(blocked, given_cuts=np.array([0, blocked.pair.counts[0]]))
    (counts,) = whole.cell_counts(-cell * grid.n_side, cell, 2 * grid.n_side)
    lags = cell * (np.flatnonzero(counts) - grid.n_side)
    return [LagTable(lags.astype(float), counts[counts > 0].astype(float))]


def _scan_shifts(blocked: BlockedPair) -> Excess | None:
    """The null shifts each block by its own uniform lag, of up to twice ``max_lag``.

    Only the inner half is searched, since long bursts tilt the counts and the ends then vary most.
    """
    blocked, reach = blocked.circular()
    if not blocked.pair.counts[0]:
        return None
    grid, tables, frequencies = _tabulated(blocked, reach)
    scales = grid.scales(tables, blocked.max_lag.ticks)
    fullest = [
        (scale, int(scale.counts.argmax()), null)
        for scale, null in zip(scales, grid.shift_distributions(frequencies), strict=True)
        if scale.counts.size
    ]

    def strongest(deficit: float) -> Excess | None:
        return most_significant(
            Excess(
                int(scale.low[k]),
                int(scale.high[k]),
                log_tail_probability(*null, scale.counts[k] - deficit * scale.width),
                scale.n_tests,
            )
            for scale, k, null in fullest
        )

    found = strongest(0)
    # A trough lowers the null's mean, and ordinary lags must not pass for an excess. That gives
    # wide intervals, whose pairs are many.
    if found and found.pvalue < 0.5 and found.high - found.low + 1 > reach / 64:
        found = strongest(_deficit(blocked, reach))
    if grid.is_binned and grid.width > blocked.finest and not (found and found.pvalue < LEVEL**2):
        return most_significant([found, _scan_within_cells(blocked, grid.width)])
    return found


def _tabulated(
    blocked: BlockedPair, reach: float
) -> tuple[DyadicGrid, Iterable[LagTable], list[np.ndarray]]:
    """A grid, the lags of all blocks, and each block's `frequencies`; binned if they are many."""
    cell = cell_for(2 * reach, N_SCAN_CELLS)
    grid = DyadicGrid.over(reach, blocked.finest)
    if isinstance(blocked, AccumulatedBlocks) or not blocked.lags.exceeds(-reach, reach, MAX_EXACT):
        tables = blocked.pair.lags(reach, blocked.n_jobs).tables(-reach, reach)
        return grid, tables, blocked.by_block(grid.frequencies, -reach, reach)
    blocked.keep_table(reach)
    if cell == 1:
        parts = blocked.by_block(lambda table: table.between(-reach, reach), -reach, reach)
        return grid, [merge_tables(parts)], blocked.by_block(grid.frequencies, -reach, reach)
    cell = max(cell, cell_for(min(blocked.finest, reach / 4) / 2, 1))
    grid = DyadicGrid.of_cells(reach, cell)
    lags = cell * np.arange(-grid.n_side, grid.n_side, dtype=float)
    counts = blocked.cell_counts(-cell * grid.n_side, cell, lags.size).astype(float)
    frequencies = [grid.frequencies(LagTable(lags[row > 0], row[row > 0])) for row in counts]
    return grid, [LagTable(lags, counts.sum(axis=0))], frequencies


def _scan_within_cells(blocked: BlockedPair, cell: float) -> Excess | None:
    """The same scan around the fullest of far finer cells, corrected for all such places."""
    pair = blocked.pair
    edge = blocked.max_lag.ticks
    fine = tabulate_binned(blocked.lags.walks(-edge, edge), cell_for(2 * edge, N_FINE_CELLS))
    centre = int(fine.lags[fine.weights.argmax()]) if fine.lags.size else 0
    radius = 16 * cell
    if not fine.lags.size or (pair.min_lag and abs(centre) < pair.min_lag + 2 * radius):
        return None
    moved = replace(pair, second=pair.second._replace(ticks=pair.second.ticks - centre), min_lag=0)
    zone = replace(blocked.within(radius), pair=moved, given_cuts=blocked.cuts)
    grid, tables, frequencies = _tabulated(zone, 2 * radius)
    candidates = []
    for scale, null in zip(
        grid.scales(tables, radius), grid.shift_distributions(frequencies), strict=True
    ):
        if scale.counts.size and scale.width < 2 * cell:
            k = scale.counts.argmax()
            ends = centre + int(scale.low[k]), centre + int(scale.high[k])
            tail = log_tail_probability(*null, scale.counts[k])
            candidates.append(Excess(*ends, tail, 2 * scale.n_tests * edge / radius))
    return most_significant(candidates)


def _deficit(circular: BlockedPair, reach: float) -> float:
    """The highest density of pairs outside the search, less the mean within ``reach``.

    It is measured in either outer quarter, and at far lags. Each difference has a paired z-score
    over the blocks, and counts only beyond two standard errors.
    """
    pair, edge = circular.pair, int(reach)
    half = edge // 2 + 1
    if half > edge or circular.n_blocks < 2:
        return 0.0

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
    return float(totals[totals > 2 * errors].max(initial=0))


def _scan_surrogates(surrogates: Surrogates) -> Excess | None:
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
    return most_significant(candidates)


def _candidate_intervals(surrogates: Surrogates) -> list[tuple[int, int, int]]:
    """First lag, last lag and number of tests, of the intervals with the best Poisson ratios."""
    blocked = surrogates.blocked
    reach = 1.25 * max(min(blocked.max_lag.ticks, blocked.pair.lengths.max()), 1)
    grid, scales = scan_scales(blocked, reach, min_count=2)
    low, high, observed, n_tests, level = np.hstack(
        [np.broadcast_arrays(s.low, s.high, s.counts, s.n_tests, k) for k, s in enumerate(scales)]
    )
    ends = np.array([low - 0.5, high + 0.5])
    below = np.zeros(ends.shape)
    tables: list[LagTable] = []
    for other in surrogates.blocked_pairs():
        for table in _pooled_tables(other, reach, grid):
            # To look up the intervals costs more than to merge tables, while those fit in memory.
            if sum(kept.lags.size for kept in tables) > TABLE_BUDGET // 2:
                below += merge_tables(tables).cumulative(ends, spread=False)
                tables.clear()
            tables.append(table)
    below += merge_tables(tables).cumulative(ends, spread=False)
    expected = (below[1] - below[0]) / surrogates.sizes.mean()
    penalised = kl_div(observed, np.minimum(expected, observed)) - np.log(n_tests)
    order = np.argsort(-penalised, kind="stable")
    best = [order[level[order] == k][:MAX_PER_SCALE] for k in range(grid.n_levels)]
    kept = order[np.isin(order, np.concatenate(best))][:MAX_CANDIDATES]
    return [(int(low[k]), int(high[k]), int(n_tests[k])) for k in kept]
