"""Where pairs are more frequent than by chance, and whether they clearly are. Times are ticks."""

import math
from typing import NamedTuple

import numpy as np

from .._core.lags import PairLags
from .._core.walk import Stream, Walk
from .._stats.pvalues import quasi_poisson_pvalues
from .._stats.scan import poisson_log_ratio
from ._nbnsp_pairs import InnerPairs, LagMoments

# Fewer pairs than this, such as one repeated stamp, are an accident however close they are.
FEWEST_PAIRS = 4
# The intervals that are searched, for each that would fit beside the others: overlaps and sizes.
_OVERLAP = 50


class ExcessInterval(NamedTuple):
    """An interval of lags with its median, and the log-likelihood ratio of its excess."""

    low: float
    middle: float
    high: float
    log_ratio: float

    @property
    def width(self) -> float:
        return self.high - self.low + 1


def strongest_excess(
    first: Stream, second: Stream, reach: int, n_jobs: int | None
) -> ExcessInterval:
    """Of all intervals that hold 4, 8, 16, ... lags, the one that stands out most from the mean."""
    pairs = PairLags.within(first, second, reach, n_jobs)
    density = pairs.count(-reach, reach) / (2 * reach + 1)
    best = ExcessInterval(-reach, 0, reach, 0.0)
    for lags, weights in pairs.tables(-reach, reach):
        running = np.cumsum(weights)
        for size in FEWEST_PAIRS * 2 ** np.arange(math.log2(max(weights.sum() / FEWEST_PAIRS, 1))):
            # From both ends, so that swapping the streams mirrors the result.
            mirrored = _start_ranks(np.cumsum(weights[::-1]), size)
            ranks = np.append(_start_ranks(running, size), running[-1] - size - mirrored)
            lows, highs = (running.searchsorted(ranks + k, "right") for k in (0, size - 1))
            counts = running[highs] - running[lows] + weights[lows]
            ratios = poisson_log_ratio(counts, density * (lags[highs] - lags[lows] + 1))
            k = ratios.argmax()
            if ratios[k] > best.log_ratio:
                middle = lags[running.searchsorted(ranks[k] + size / 2)]
                best = ExcessInterval(lags[lows[k]], middle, lags[highs[k]], ratios[k])
    return best


def _start_ranks(running: np.ndarray, size: float) -> np.ndarray:
    """Ranks of pairs, half of ``size`` apart, at which intervals of that many pairs start.

    Where many pairs share each lag, most such intervals are the same. Then only the first of each
    kind is listed, so that memory grows with the lags and not with the pairs.
    """
    step, last = size / 2, running[-1] - size
    if last / step <= 2 * running.size:
        return np.arange(0, last + 1, step)
    changes = np.concatenate(([0], running, running - size + 1))
    ranks = np.unique(np.ceil(changes / step)) * step
    return ranks[(ranks >= 0) & (ranks <= last)]


def excess_pvalue(pairs: InnerPairs, peak: ExcessInterval) -> float:
    """The p-value of the `strongest_excess`, corrected for the search."""
    walk = Walk(pairs.walk.first, pairs.walk.second, int(peak.low), int(peak.high), pairs.n_jobs)
    counts = np.diff(np.append(0, np.cumsum(walk.stop - walk.start))[pairs.rows])
    (pvalue,) = quasi_poisson_pvalues(counts[:, None], pairs.exposures[:, None] * peak.width)
    return float(min(pvalue * _OVERLAP * (2 * pairs.reach + 1) / peak.width, 1))


def central_intervals(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    lows, highs = central_intervals(edges)
    running = np.cumsum(np.pad(counts, ((0, 0), (1, 0))), axis=1)
    counts, widths = running[:, highs] - running[:, lows], edges[highs] - edges[lows]
    _, tried = np.unique(np.column_stack((edges[lows], edges[highs])), axis=0, return_index=True)
    tried = tried[counts[:, tried].sum(axis=0) >= FEWEST_PAIRS]
    pvalues = quasi_poisson_pvalues(counts[:, tried], np.outer(exposures, widths[tried]))
    return float(min(pvalues.min(initial=1) * max(tried.size, 1), 1))
