"""Peak location and block variance per dyadic bandwidth."""

from typing import NamedTuple

import numpy as np

from .._core.lags import PairLags
from .._core.one_sided_sums import one_sided_sums
from .._core.smoothing import SmoothingKernel
from .._correlogram.table import BinnedBlocks, BlockedPair, Length
from ._bandwidth_grid import (
    CLEAR_EVIDENCE,
    Candidates,
    default_bandwidths,
    find_candidates,
    n_faint,
    n_informative,
    peak_evidence,
)

# The narrowest bandwidth is still judged by sums this many halvings narrower.
EXTRA_HALVINGS = 4
# The triangle's integral of K ** 2: the Poisson variance of a sum, over its mean.
POISSON_VARIANCE = 2 / 3
# Pseudo-counts that shrink a dispersion towards 1 where the pairs are few.
PRIOR_PAIRS = 3
# A peak that rests on effectively fewer blocks is an accident, as when two bursts happen to meet.
MIN_EFFECTIVE_BLOCKS = 2.5
# A clock with this many ticks across the kernel does not tie stamps by rounding.
FINE_CLOCK = 100


class BandwidthPath(NamedTuple):
    """Arrays run from the widest bandwidth to the narrowest; ``found`` ascends.

    ``widths`` and ``dispersion``, the variance of a sum over Poisson's, go on below the last lag.
    ``sums`` has shape (blocks, lags, widths). ``is_replicated`` says that several blocks show the
    peak. Bandwidths before ``first`` lose it in noise, and ``clearest`` has the most evidence.
    """

    found: Candidates
    widths: np.ndarray
    lags: np.ndarray
    sums: np.ndarray
    dispersion: np.ndarray
    is_replicated: np.ndarray
    first: int
    clearest: int


def bandwidth_path(
    blocked: BlockedPair, kernel: SmoothingKernel, n_local_maxima: int
) -> BandwidthPath:
    pair, max_lag = blocked.pair, blocked.max_lag
    grid = default_bandwidths(pair, max_lag, ratio=2)
    searched = [h for h in grid[:-1] if h.ticks > 0.7 * blocked.finest] + grid[-1:]
    if isinstance(blocked, BinnedBlocks):
        grid = [h for h in grid if h.ticks >= blocked.zones[-1].finest]
        found = _binned_candidates(
            blocked, kernel, [h for h in searched if h in grid], n_local_maxima
        )
    else:
        # As many pairs are allowed as for Lepski's rule, whose grid is half as fine and less wide.
        found = find_candidates(
            pair, kernel, max_lag, searched, blocked.n_jobs, 0.4, n_local_maxima
        )
    found = found.part(slice(n_faint(found, kernel), None))
    lags = found.lags()[::-1]
    sides = _one_sided_sums_by_block(blocked, lags, found.widths()[::-1])
    dispersion, is_replicated = _dispersion(np.diagonal(sides, axis1=2, axis2=3))
    evidence = peak_evidence(found, pair, kernel, max_lag, dispersion[::-1])
    evidence[~is_replicated[::-1]] = -np.inf

    skipped = max(int(is_replicated[::-1].argmax()), _n_peaking_on_ties(found, evidence))
    found, evidence, size = (
        found.part(slice(skipped, None)),
        evidence[skipped:],
        lags.size - skipped,
    )
    widths = np.array([h.ticks for h in grid[::-1]])[: size + EXTRA_HALVINGS]
    return BandwidthPath(
        found,
        widths,
        lags[:size],
        sides[:, :, :size, :size].sum(axis=1),
        np.pad(dispersion[:size], (0, widths.size - size), "edge"),
        is_replicated[:size],
        size - n_informative(found, evidence, pair.timescale, max_lag),
        size - 1 - int(evidence.argmax()),
    )


def _binned_candidates(
    binned: BinnedBlocks, kernel: SmoothingKernel, grid: list[Length], n_local_maxima: int
) -> Candidates:
    """Each bandwidth's peak within the widest zone whose cells are fine enough for it."""
    edge, pairs, peaks = binned.max_lag.ticks, PairLags(binned.total), []
    for _, width in grid:
        zone = next(zone for zone in binned.zones if zone.finest <= width)
        low, high = max(zone.low + width, -edge), min(zone.high - width, edge)
        table = binned.total.between(low - width, high + width)
        peaks.append(kernel.peak(table, low, high, width, n_local_maxima))
    return Candidates(grid, peaks, pairs, pairs.count(-edge, edge))


def _one_sided_sums_by_block(
    blocked: BlockedPair, lags: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Shape (blocks, sides, lags, widths)."""
    points, place = np.unique(lags, return_inverse=True)
    reach = points[0] - widths[0], points[-1] + widths[0]
    sums = np.array(blocked.by_block(lambda table: one_sided_sums(table, points, widths), *reach))
    if isinstance(blocked, BinnedBlocks):
        # Below the width of its cells, the lags around a point count as uniform.
        for k, finest in enumerate(blocked.finest_at(points)):
            last = np.count_nonzero(widths >= finest) - 1
            sums[:, :, k, last:] = sums[:, :, k, last, None] * widths[last:] / widths[last]
    return sums[:, :, place]


def _dispersion(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bandwidth's dispersion and ``is_replicated``, from sums (blocks, sides, bandwidths)."""
    n_blocks, sums = len(sides), sides.sum(axis=1)
    heights = sums.sum(axis=0)
    effective_blocks = heights**2 / np.maximum((sums**2).sum(axis=0), 1e-300)
    # A peak moves with the difference between its sides. That misses a burst on the very peak, so
    # the variance of the sums counts too while they are too sparse for unequal rates to matter.
    variance = np.maximum(
        (sides[:, 1] - sides[:, 0]).var(axis=0),
        sums.var(axis=0) * (effective_blocks < n_blocks / 4),
    )
    dispersion = (n_blocks * variance + PRIOR_PAIRS) / (POISSON_VARIANCE * heights + PRIOR_PAIRS)
    return dispersion.clip(min=1), effective_blocks >= min(
        MIN_EFFECTIVE_BLOCKS, 0.8 * effective_blocks.max()
    )


def _n_peaking_on_ties(found: Candidates, evidence: np.ndarray) -> int:
    """How many of the narrowest kernels peak at 0 for equal stamps, beside a clear peak elsewhere.

    On so fine a clock such pairs are one message rather than a delay, and they would outrank any
    real peak under a narrow enough kernel.
    """
    widths, lags = found.widths(), found.lags()
    count = int((lags != 0).argmax())
    is_apart = abs(lags[count]) > 2 * widths[count] >= FINE_CLOCK
    return count if is_apart and evidence[count] >= CLEAR_EVIDENCE else 0
