"""Whether two streams have an excess of pairs, and whether a Neyman-Scott curve follows them.

All compare the pairs in ranges of lags with those expected, by `quasi_poisson_pvalues`, whose
dispersion comes from the scatter between blocks of time. Times are ticks.
"""

from typing import NamedTuple

import numpy as np

from .._core.lags import TABLE_BUDGET
from .._core.log_quadrature import NEAR, ORDER
from .._correlogram.independence import scan_scales
from .._correlogram.table import BlockedPair, Length
from .._stats.pvalues import quasi_poisson_pvalues
from .._stats.scan import Excess, interval_sums, most_significant, poisson_log_ratio
from ..events._views import StreamPair
from ._nbnsp_likelihood import (
    GAUSS_WEIGHTS,
    LagMoments,
    NeymanScottFit,
    PairSums,
    law_of,
    mean_between,
)

# Fewer pairs than this, such as one repeated stamp, are an accident however close they are.
MIN_PAIRS = 4
# The level at which each cell's count is tested against a fit.
CELL_LEVEL = 2e-4
# No real curve is exactly a gamma law. A miss is reported only if it is significantly beyond this
# factor or, in a single cell, this share of all the excess pairs.
TOLERATED_FACTOR = 2
TOLERATED_SHARE = 0.1


def strongest_lags(
    pair: StreamPair, reach: int, n_jobs: int | None, as_peak: bool = False
) -> Excess:
    """The multiscale scan's most significant interval against uniform lags; else the range.

    ``as_peak`` prefers one that is significant against its flanks. A few ties cannot outrank that.
    """
    blocked = BlockedPair.of(pair, Length.of_ticks(reach, pair.timescale), 0, n_jobs)
    density = blocked.lags.count(-reach, reach) / (2 * reach + 1)
    # The grid's ends are rounded inwards, so it is laid over a little more than the range.
    _, scales = scan_scales(blocked, 1.25 * max(reach, 1), MIN_PAIRS, TABLE_BUDGET)
    of_uniform, of_flanks = [], []
    for scale in scales:
        of_uniform.append(scale.strongest(poisson_log_ratio(scale.counts, density * scale.width)))
        of_flanks.append(scale.strongest(scale.against_flanks(2)) if as_peak else None)
    found = most_significant(of_flanks)
    if found is None or not found.is_significant:
        found = most_significant(of_uniform)
    if found is None:
        return Excess(-reach, reach, 0.0, 1)
    low, high = sorted((blocked.sign * found.low, blocked.sign * found.high))
    return found._replace(low=max(low, -reach), high=min(high, reach))


def _central_intervals(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last edge of intervals that reach by octaves to one or both sides."""
    middle = edges.size // 2
    steps = np.array([0, 1, 2, 4, 8, *range(16, middle, 2), middle - 1])
    left, right = middle - 1 - steps, middle + steps
    lows = np.concatenate((left, left, 0 * left + middle - 1))
    highs = np.concatenate((right, 0 * right + middle, right))
    return lows, highs


def independence_pvalue(sums: LagMoments, exposures: np.ndarray) -> float:
    """The p-value of an excess within any octave of the centre, with Bonferroni's correction."""
    edges, counts = sums.cells()
    lows, highs = _central_intervals(edges)
    counts = interval_sums(counts, lows, highs - 1)
    widths = edges[highs] - edges[lows]
    _, tried = np.unique(np.column_stack((edges[lows], edges[highs])), axis=0, return_index=True)
    tried = tried[counts[:, tried].sum(axis=0) >= MIN_PAIRS]
    pvalues = quasi_poisson_pvalues(counts[:, tried], np.outer(exposures, widths[tried]))
    return float(min(pvalues.min(initial=1) * max(tried.size, 1), 1))


class Miss(NamedTuple):
    """A range of lags, the pairs in it, and those that the curve expects."""

    low: float
    high: float
    n_pairs: float
    expected: float


def suggests_shift(fit: NeymanScottFit) -> bool:
    """Whether the curve peaks elsewhere, or some cell's count differs significantly from it."""
    if law_of(fit.best.parameters).mode():
        return True
    grid = fit.sums.grid
    edges, counts = fit.sums.cells()
    chosen = fit.sums.sizes().any(axis=0)
    values = np.ones(chosen.size)
    values[chosen] = np.exp(fit.composite.curve(fit.best.parameters).log_values)
    far = values[2 * NEAR + 1 :].reshape(2, -1, ORDER) @ GAUSS_WEIGHTS / 2
    shares = np.concatenate((far[0, ::-1], values[: 2 * NEAR + 1], far[1])) * np.diff(edges)
    is_whole = (edges[:-1] > -grid.reach) & (edges[1:] < grid.reach)
    # Only the curve's shape is in question, so each block keeps its own number of pairs.
    counts, shares = counts[:, is_whole], shares[is_whole]
    expected = np.outer(counts.sum(axis=1), shares / shares.sum())
    tested = np.maximum(counts, expected).sum(axis=0) > 3
    pvalues = quasi_poisson_pvalues(counts[:, tested], expected[:, tested])
    return bool((np.minimum(pvalues, 1 - pvalues) < CELL_LEVEL).any())


def is_denser_elsewhere(fit: NeymanScottFit) -> bool:
    """Whether pairs are significantly denser in some cell than where the curve has its peak."""
    edges, counts = fit.sums.cells()
    edges, counts = np.unique(edges), counts[:, np.diff(edges) > 0]
    peak = round(fit.shift + law_of(fit.best.parameters).mode())
    # Each cell is compared with the fullest of three as wide intervals: a peak may be one-sided.
    ends = peak + np.outer([-1, -0.5, 0, 0.5, 1], np.diff(edges))
    running = np.cumsum(np.pad(counts, ((0, 0), (1, 0))), axis=1)
    below = np.array([np.interp(ends, edges, row) for row in running])
    three = below[:, 2:] - below[:, :-2]
    around = three[:, three.sum(axis=0).argmax(axis=0), np.arange(counts.shape[1])]
    tested = np.maximum(counts, around).sum(axis=0) > 3
    return bool((quasi_poisson_pvalues(counts[:, tested], around[:, tested]) < CELL_LEVEL).any())


def worst_miss(pairs: PairSums, parameters: np.ndarray) -> Miss | None:
    """Of single cells and of intervals around the shift, the one that the curve misses most."""
    edges, counts = pairs.sums(round(parameters[5])).cells()
    widths, filled = np.diff(edges), np.diff(edges) > 0
    widths[filled] *= mean_between(parameters, np.unique(edges))
    lows, highs = _central_intervals(edges)
    lows = np.append(lows, np.flatnonzero(filled))
    highs = np.append(highs, np.flatnonzero(filled) + 1)
    sums = interval_sums(np.vstack((counts, widths)), lows, highs - 1)
    lows, highs, sums = (part[..., sums[-1] > 0] for part in (lows, highs, sums))
    # Each block keeps its own number of pairs, so that drifting rates add no scatter.
    shares = counts.sum(axis=1) / counts.sum() * pairs.exposures.sum()
    counts, expected = sums[:-1], np.outer(shares, sums[-1])
    excess = widths.sum() - (edges[-1] - edges[0])
    slack = np.where(highs - lows == 1, TOLERATED_SHARE * excess / sums[-1], np.inf)
    too_many = quasi_poisson_pvalues(counts, expected * np.minimum(1 + slack, TOLERATED_FACTOR))
    too_few = 1 - quasi_poisson_pvalues(
        counts, expected * np.maximum(1 - slack, 1 / TOLERATED_FACTOR)
    )
    counts, expected = counts.sum(axis=0), expected.sum(axis=0)
    is_missed = (np.minimum(too_many, too_few) < CELL_LEVEL) & (np.maximum(counts, expected) > 10)
    if not is_missed.any():
        return None
    k = np.argmax(is_missed * np.abs(np.log((counts + 10) / (expected + 10))))
    return Miss(edges[lows[k]] + 0.5, edges[highs[k]] - 0.5, counts[k], expected[k])
