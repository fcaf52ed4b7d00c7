"""The automatic bandwidth and its exact peak, without sorting every lag.

The bandwidth is chosen on a histogram, which is refined around the peak until it resolves the top.
The peak at that bandwidth is then found exactly, where the histogram says that it can be.
"""

import math

import numpy as np

from .._checks import noted_warnings, warn
from .._core.lags import LagTable, cell_for, tabulate_binned
from .._core.smoothing import SmoothingKernel, bounded_peak, merge_intervals, possible_ranges
from .._correlogram import table as histograms
from .._correlogram.accumulated import AccumulatedBlocks
from .._correlogram.table import N_CELLS, BinnedBlocks, BlockedPair, Zone, no_pairs
from .._stats.scan import poisson_log_ratio
from ._bandwidth_grid import CLEAR_EVIDENCE, Candidates, default_bandwidths
from ._bandwidth_selection import BandwidthChoice, choose_for_smooth_peak, select_bandwidth

# A finer zone takes the place of this many cells on each side of the peak.
ZONE_CELLS = 63
# The search for a peak that is too sharp and weak for the first histogram: its cells and pairs.
SPIKE_CELLS, SPIKE_PAIRS = 2**18, 10**8


def automatic_peak(blocked: BlockedPair, kernel: SmoothingKernel) -> Candidates:
    """The chosen bandwidth alone, with its exact peak."""
    choice = choose_coarse_to_fine(blocked, kernel)
    smooth = choose_for_smooth_peak(choice, kernel)
    chosen, binned = choice.chosen if smooth is None else smooth, choice.blocked
    found = choice.candidates.part(slice(chosen, chosen + 1))
    if not isinstance(binned, BinnedBlocks):
        return found
    width, edge = found.bandwidths[0].ticks, blocked.max_lag.ticks
    # The peak is at least as high as the sum at the histogram's, less what binning may have added.
    narrower = width - binned.finest_at(found.lags())[0] / 2
    floor = kernel.sums(binned.total, found.lags(), narrower)[0] * narrower / width
    ranges = np.array([[-edge, edge]])
    for zone in binned.zones:
        ranges = _narrowed(ranges, binned.total, zone, kernel, width, floor)
    peak = bounded_peak(blocked.lags, kernel, width, ranges, floor)
    return found._replace(peaks=[peak], pairs=blocked.lags)


def _narrowed(
    ranges: np.ndarray,
    table: LagTable,
    zone: Zone,
    kernel: SmoothingKernel,
    width: float,
    floor: float,
) -> np.ndarray:
    """With the part of each range that this zone resolves cut down to where the peak can be."""
    begin, end = zone.low + width, zone.high - width
    parts = []
    for low, high in ranges.tolist():
        ends = max(low, begin), min(high, end)
        if ends[0] >= ends[1] or ends[1] - ends[0] > 2 * N_CELLS * zone.cell:
            parts.append([low, high])
            continue
        parts += [[low, begin]] * (low < begin)
        parts += possible_ranges(table, zone.cell, kernel, width, ends, floor).tolist()
        parts += [[end, high]] * (end < high)
    return merge_intervals(*np.transpose(parts))


def choose_coarse_to_fine(
    blocked: BlockedPair, kernel: SmoothingKernel, n_local_maxima: int = 0
) -> BandwidthChoice:
    """`select_bandwidth`, on histograms if the lags are many."""
    edge = blocked.max_lag.ticks
    reach = math.ceil(edge + default_bandwidths(blocked.pair, blocked.max_lag, ratio=2)[-1].ticks)
    if isinstance(blocked, AccumulatedBlocks) or 2 * reach < histograms.MAX_EXACT / 8:
        return select_bandwidth(blocked, kernel, n_local_maxima)
    n_pairs = blocked.lags.count(-reach, reach)
    # Very short windows leave no bandwidth as wide as a cell.
    if n_pairs <= histograms.MAX_EXACT or reach - edge < 8 * cell_for(2 * reach, N_CELLS):
        return select_bandwidth(blocked, kernel, n_local_maxima)

    def select(binned: BinnedBlocks) -> tuple[BandwidthChoice, list[Warning]]:
        with noted_warnings() as notes:
            return select_bandwidth(binned, kernel, n_local_maxima), notes

    binned = BinnedBlocks.within(blocked, reach)
    if not binned.total.between(-edge, edge).lags.size:
        raise no_pairs(blocked.pair, blocked.max_lag)
    choice, notes = select(binned)
    spike = _hidden_spike(binned) if n_pairs <= SPIKE_PAIRS else None
    if spike is not None and (choice.is_flat or abs(spike - choice.lag) > _zone_reach(binned) / 2):
        finer = binned.refined(spike, ZONE_CELLS)
        other, own_notes = select(finer)
        if abs(other.lag - spike) < _zone_reach(binned) / 2:
            binned, choice, notes = finer, other, own_notes
    while binned.zones[-1].cell > 1 and not choice.is_flat:
        if binned.finest_at(np.array([choice.lag]))[0] > binned.zones[-1].finest:
            break  # the peak is at a scale that a coarser zone resolves
        binned = binned.refined(choice.lag, ZONE_CELLS)
        choice, notes = select(binned)
    for note in notes:
        warn(str(note), type(note))
    return choice


def _zone_reach(binned: BinnedBlocks) -> int:
    return ZONE_CELLS * binned.zones[-1].cell


def _hidden_spike(binned: BinnedBlocks) -> float | None:
    """Where a far finer histogram has a count clearly above the average of its surroundings."""
    low, high, coarse = binned.zones[0]
    cell = cell_for(high - low, min(SPIKE_CELLS, binned.total.weights.sum()))
    if cell >= coarse:
        return None
    table = tabulate_binned(binned.source.lags.walks(low, high), cell)
    lags, counts = table.between(-binned.max_lag.ticks, binned.max_lag.ticks)
    # Only the highest counts can stand out.
    top = np.argpartition(counts, -min(counts.size, 256))[-256:]
    around = binned.total.cumulative(lags[top] + coarse * np.array([[-1], [1]]), spread=False)
    evidence = poisson_log_ratio(counts[top], (around[1] - around[0]) * cell / (2 * coarse))
    is_clear = evidence.max() > CLEAR_EVIDENCE / 2 + math.log((high - low) / cell)
    return float(lags[top[evidence.argmax()]]) if is_clear else None
