"""The peak at bandwidths that halve, and how far the blocks of time bear each one out."""

from typing import NamedTuple

import numpy as np

from .._core.flanks import flank_sums
from .._core.smoothing import Kernel
from ._sample import Sample
from ._search import (
    CLEAR_EVIDENCE,
    Candidates,
    default_bandwidths,
    find_candidates,
    n_faint,
    n_informative,
    weigh,
)

# The narrowest bandwidth is still judged by sums this many halvings narrower.
DETAIL = 4
# The triangle's integral of K ** 2: the Poisson variance of a sum, over its mean.
POISSON = 2 / 3
# Pairs that are added to a dispersion's top and bottom, to hold it near 1 where there are few.
PRIOR_PAIRS = 3
# A peak that rests on effectively fewer blocks is an accident, as when two bursts happen to meet.
MIN_WITNESSES = 2.5
# A clock with this many ticks across the kernel does not tie stamps by rounding.
FINE_CLOCK = 100


class Rungs(NamedTuple):
    """Everything but ``found`` runs from wide to narrow.

    ``widths`` and ``dispersion``, the variance of a sum over Poisson's, go on below the last lag.
    ``sums`` has shape (blocks, lags, widths). Rungs wider than ``first`` lose the peak in noise.
    """

    found: Candidates
    widths: np.ndarray
    lags: np.ndarray
    sums: np.ndarray
    dispersion: np.ndarray
    is_sound: np.ndarray
    first: int
    clearest: int


def find_rungs(sample: Sample, kernel: Kernel, n_rivals: int) -> Rungs:
    pair, max_lag = sample.pair, sample.max_lag
    grid = default_bandwidths(pair, max_lag, ratio=2)
    searched = [h for h in grid[:-1] if h.ticks > 0.7 * sample.finest] + grid[-1:]
    # As many pairs are allowed as for Lepski's rule, whose grid is half as fine and less wide.
    found = find_candidates(pair, kernel, max_lag, searched, sample.n_jobs, 0.4, n_rivals)
    found = found.part(slice(n_faint(found, kernel), None))
    lags = found.lags()[::-1]
    flanks = _flanks_by_block(sample, lags, found.widths()[::-1])
    dispersion, is_sound = _scatter(np.diagonal(flanks, axis1=2, axis2=3))
    evidence = weigh(found, pair, kernel, max_lag, dispersion[::-1])
    evidence[~is_sound[::-1]] = -np.inf

    skipped = max(int(is_sound[::-1].argmax()), _seeing_only_ties(found, evidence))
    found, evidence, size = (
        found.part(slice(skipped, None)),
        evidence[skipped:],
        lags.size - skipped,
    )
    widths = np.array([h.ticks for h in grid[::-1]])[: size + DETAIL]
    return Rungs(
        found,
        widths,
        lags[:size],
        flanks[:, :, :size, :size].sum(axis=1),
        np.pad(dispersion[:size], (0, widths.size - size), "edge"),
        is_sound[:size],
        size - n_informative(found, evidence, pair.ruler, max_lag),
        size - 1 - int(evidence.argmax()),
    )


def _flanks_by_block(sample: Sample, lags: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Shape (blocks, sides, lags, widths)."""
    points, place = np.unique(lags, return_inverse=True)
    reach = points[0] - widths[0], points[-1] + widths[0]
    sums = sample.by_block(lambda table: flank_sums(table, points, widths), *reach)
    return np.array(sums)[:, :, place]


def _scatter(flanks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each rung's dispersion, and whether enough blocks see it; from (blocks, sides, rungs)."""
    n_blocks, sums = len(flanks), flanks.sum(axis=1)
    heights = sums.sum(axis=0)
    witnesses = heights**2 / np.maximum((sums**2).sum(axis=0), 1e-300)
    # What moves a peak is the difference between its flanks. That misses a clump on the very peak,
    # which the sums show while they are too sparse for unequal rates to matter.
    variance = np.maximum(
        (flanks[:, 1] - flanks[:, 0]).var(axis=0), sums.var(axis=0) * (witnesses < n_blocks / 4)
    )
    dispersion = (n_blocks * variance + PRIOR_PAIRS) / (POISSON * heights + PRIOR_PAIRS)
    return dispersion.clip(min=1), witnesses >= min(MIN_WITNESSES, 0.8 * witnesses.max())


def _seeing_only_ties(found: Candidates, evidence: np.ndarray) -> int:
    """How many of the narrowest kernels peak at 0 for equal stamps, beside a clear peak elsewhere.

    On so fine a clock such pairs are one message rather than a delay, and they would outrank any
    real peak under a narrow enough kernel.
    """
    widths, lags = found.widths(), found.lags()
    count = int((lags != 0).argmax())
    is_apart = abs(lags[count]) > 2 * widths[count] >= FINE_CLOCK
    return count if is_apart and evidence[count] >= CLEAR_EVIDENCE else 0
