"""Whether the peak at a lag shows a leader, and which lags to leave out or to add for that.

A leader needs dependence (`_correlogram.independence`) and a direction. `direction_of` tests the
direction itself: the excess of pairs around the peak against that around its mirror image, by a
paired t-test over the blocks of time. A peak that is symmetric about 0 has none, whether it comes
of a common cause, of duplicates, or of both with a dead time.

`widened` settles the default range, and `hiding_lags` the default ``min_lag``. Lengths are in
ticks, and lags in the canonical order of the streams.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._core.lags import PairLags, cell_for
from .._core.walk import Stream, Walk
from .._correlogram.accumulated import AccumulatedBlocks
from .._correlogram.artefacts import (
    DEFICIT,
    SPIKE,
    anomaly_at_zero,
    counts_by_distance,
    distance_edges,
)
from .._correlogram.independence import DEPENDENCE_LEVEL, Dependence, scan_for_dependence
from .._correlogram.periods import hidden_grid
from .._correlogram.table import MIN_BLOCKS, N_CELLS, BlockedPair
from .._stats.scan import LEVEL, critical_z, dyadic_intervals, interval_sums
from ..events._clock import MIN_EVENTS_FOR_ROUNDING
from ..events._views import StreamPair, is_periodic

# The two-sided level of the test of direction, over all the intervals that it tries.
DIRECTION_LEVEL = 0.005
# That for a peak well clear of 0, which must still beat any opposite peak at the first level.
APART_LEVEL = 0.03
# Those intervals halve at most so often, from at most this multiple of the lag or the smoothing.
MAX_RADII = 6
MAX_RADIUS = 8
# A timer or stimulus varies in strength, so its part of an asymmetry is known only to this share.
CONFOUND_ERROR = 0.1


class Direction(NamedTuple):
    """``sign`` is 1 if the first stream leads, -1 if the second does, and 0 if neither is shown.

    ``clock_error`` is the most by which coarse stamps may have moved the peak.
    """

    sign: int
    clock_error: float = 0.0


def direction_of(dependence: Dependence, lag: float, smoothing: float) -> Direction:
    """For the peak at ``lag``, which was found with that bandwidth or bin width."""
    blocked, excess = dependence.blocked, dependence.excess
    if excess is None or dependence.pvalue > DEPENDENCE_LEVEL or blocked.n_blocks < MIN_BLOCKS:
        return Direction(0)
    edge = blocked.max_lag.ticks
    width = excess.high - excess.low + 1
    smoothing = max(min(smoothing, width) if excess.low <= lag <= excess.high else smoothing, 1)
    # A wider interval would compare the tails, and not the peak.
    widest = min(max(width, 2 * smoothing), MAX_RADIUS * max(abs(lag), smoothing), edge)
    radii = (widest if lag else smoothing) / 2.0 ** np.arange(MAX_RADII)
    radii = radii[(radii >= smoothing / 2) | (radii == radii[0])]
    # Outside the scan's excess, the lag may be the largest of many chance peaks.
    n_tests = radii.size * (1 if abs(lag - excess.middle) <= 1.5 * width else edge / radii)
    level = APART_LEVEL if 2 * max(width, smoothing) < abs(lag) else DIRECTION_LEVEL
    critical = -stdtrit(blocked.n_blocks - 1, level / 2 / np.maximum(n_tests, 1))

    clock_error = _clock_error(dependence, lag, smoothing)
    for sign in (1, -1):
        if sign * lag < 0 or sign * lag < clock_error:
            continue
        t = _asymmetries(dependence, round(abs(lag)), radii, sign, math.ceil(clock_error))
        if (t > critical).any():
            is_shown = not _has_opposite_peak(dependence, lag, radii[t.argmax()])
            return Direction(sign if is_shown else 0, clock_error)
    return Direction(0, clock_error)


def _excess_by_block(
    dependence: Dependence, low: int, cell: int, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs [block, cell], and those expected from the confound; 0 without one."""
    if dependence.surrogates:
        return dependence.surrogates.cell_counts(low, cell, n_cells)
    counts = dependence.blocked.cell_counts(low, cell, n_cells)
    return counts, np.zeros(counts.shape)


def _paired_t(one: tuple, other: tuple) -> np.ndarray:
    """Of the difference between two excesses, each as observed and expected [block, interval].

    The variance is that of batch means, at least Poisson's, plus that of `CONFOUND_ERROR`.
    """
    differences = (one[0] - one[1]) - (other[0] - other[1])
    variances = np.maximum(
        len(differences) * differences.var(axis=0, ddof=1), (one[0] + other[0]).sum(axis=0)
    )
    variances += (CONFOUND_ERROR * (one[1] - other[1]).sum(axis=0)) ** 2
    return differences.sum(axis=0) / np.sqrt(np.maximum(variances, 1))


def _asymmetries(
    dependence: Dependence, distance: int, radii: np.ndarray, sign: int, centre: int
) -> np.ndarray:
    """The t statistic of the lags within each radius of a peak, against their mirror image.

    The peak is at ``sign * distance``, and the mirror at ``sign * centre``. No lag is on both
    sides.
    """
    lows = np.maximum(distance - np.floor(radii), centre + 1).astype(int)
    highs = np.maximum(distance + np.floor(radii), lows).astype(int)
    low = int(lows.min())
    cell = cell_for(highs.max() - low + 1, N_CELLS // 8)
    n_cells = int(highs.max() - low) // cell + 1
    sides = []
    for first, way in ((low, sign), (low - 2 * centre, -sign)):
        start = first if way > 0 else -(first + n_cells * cell - 1)
        counts = _excess_by_block(dependence, start, cell, n_cells)
        ends = (lows - low) // cell, (highs - low) // cell
        sides.append(tuple(interval_sums(part[:, ::way], *ends) for part in counts))
    return _paired_t(*sides)


def _has_opposite_peak(dependence: Dependence, lag: float, radius: float) -> bool:
    """Whether the other side of 0 has a significant peak that is not significantly lower."""
    edge = math.floor(dependence.blocked.max_lag.ticks)
    cell = cell_for(radius / 2, 1)
    n_side = edge // cell
    if not lag or not 4 <= n_side <= 4 * N_CELLS:
        return False
    size = max(round(2 * radius / cell), 1)
    way = 1 if lag > 0 else -1
    counts = _excess_by_block(dependence, -n_side * cell, cell, 2 * n_side)
    lows = np.arange(2 * n_side - size + 1)
    observed, expected = (interval_sums(part[:, ::way], lows, lows + size - 1) for part in counts)
    totals = (observed - expected).sum(axis=0)
    if n_side < 2 * size:
        return False
    other = int(totals[: n_side - size].argmax())
    # It must rise from a valley towards 0, or it is the tail of the same peak.
    valley = other + int(totals[other:n_side].argmin())
    peak = int(np.clip(round(n_side + abs(lag) / cell - size / 2), 0, lows[-1]))
    t_other, t_peak = _paired_t(
        (observed[:, [other, peak]], expected[:, [other, peak]]),
        (observed[:, [valley, other]], expected[:, [valley, other]]),
    )
    is_lower = t_peak > -stdtrit(len(observed) - 1, DIRECTION_LEVEL / 2)
    return bool(t_other > critical_z((n_side / size) ** 2) and not is_lower)


# Coarse clocks


def _clock_error(dependence: Dependence, lag: float, smoothing: float) -> float:
    """The step of a grid, coarser than the common clock, that a stream's stamps keep to; or 0.

    It may have been rounded to that grid in either direction. A peak that is far narrower than the
    step, and not where the grids alone put one, was not made by such rounding.
    """
    pair = dependence.blocked.pair
    finer, step = sorted(grid_step(stream, pair) for stream in (pair.first, pair.second))
    if step <= 1 or (finer == step and _has_a_mean_lag(dependence.blocked.lags, lag, step)):
        return 0.0
    cell = cell_for(step / 8, 1)
    n_side = math.ceil(step / cell)
    start = round(lag) - cell // 2 - n_side * cell
    observed, expected = (
        part.sum(axis=0) for part in _excess_by_block(dependence, start, cell, 2 * n_side + 1)
    )
    excess = observed - expected - np.median(observed - expected)
    # Rounding spreads a peak evenly over a step, which is at least four cells.
    is_narrow = smoothing < step / 4 and excess[n_side] > 0.4 * excess.clip(0).sum()
    return 0.0 if is_narrow and expected[n_side] <= 2 * expected.mean() else float(step)


def _has_a_mean_lag(lags: PairLags, lag: float, step: float) -> bool:
    """Whether a lag within a ``step`` of two grids is more than the difference of their phases.

    That would split simultaneous events between the lags on either side of 0, with a mean of 0.
    """
    if not 0 < abs(lag) < step:
        return False
    back = -math.copysign(step, lag)
    peak, other, beyond = (
        lags.count(middle - step / 2, middle + step / 2) for middle in lag + back * np.arange(3)
    )
    at_most = other - beyond + critical_z() * math.sqrt(other + beyond + 1)
    return at_most * (step - abs(lag)) < (peak - beyond) * abs(lag)


def grid_step(stream: Stream, pair: StreamPair) -> float:
    """The common divisor of its first gaps, or else its `hidden_grid`; 0 if it is periodic."""
    if stream.ticks.size < MIN_EVENTS_FOR_ROUNDING or is_periodic(stream):
        return 0.0
    divisor = int(np.gcd.reduce(np.diff(stream.ticks[:256]))) if pair.timescale.rounded else 1
    return float(divisor) if divisor > 1 else hidden_grid(stream, pair.timescale)


# The range of the search

# The default range grows by this factor, at most so often, and up to so many pairs.
WIDENING = 4
MAX_WIDENINGS = 2
MAX_WIDENED_PAIRS = 5 * 10**7


def widened(dependence: Dependence, null: str) -> Dependence:
    """The test on a wider range, if this one has no excess well inside and that has one outside."""
    blocked = dependence.blocked
    pair = blocked.pair
    edge = blocked.max_lag.ticks
    excess = dependence.excess
    is_inside = excess is not None and max(-excess.low, excess.high) < 0.8 * edge
    if is_inside and dependence.pvalue <= DEPENDENCE_LEVEL:
        return dependence
    reach = edge
    for _ in range(MAX_WIDENINGS):
        before = reach
        reach = math.ceil(min(WIDENING * reach, pair.typical_window() / 4))
        if reach < 1.25 * before or blocked.lags.count(-reach, reach) > MAX_WIDENED_PAIRS:
            break
        wider = scan_for_dependence(blocked.within(reach), null)
        if wider.excess and wider.pvalue < LEVEL and abs(wider.excess.middle) > edge / 2:
            dependence = wider
            if max(-wider.excess.low, wider.excess.high) < 0.8 * reach:
                break
    return dependence


def has_peak_beyond(dependence: Dependence) -> bool:
    """Whether a wider range has an excess, of which this one may show only the foot."""
    if isinstance(dependence.blocked, AccumulatedBlocks) or dependence.null != "shifts":
        return False
    return widened(dependence, "auto") is not dependence


def is_at_the_end(blocked: BlockedPair, lag: float, edge: float) -> bool:
    """Whether the peak is on the last lag searched, or near it and not down to half its height."""
    distance = abs(lag)
    if distance >= (np.floor(edge) if blocked.pair.timescale.rounded else edge):
        return True
    if distance <= 0.75 * edge:
        return False
    half = (edge - distance) / 3
    at_peak, at_end = (blocked.lags.count(u - half, u + half) for u in (lag, np.sign(lag) * edge))
    average = blocked.lags.count(-edge, edge) * half / edge
    return at_end - average > 0.5 * (at_peak - average)


# Duplicates and dead times

# A gap in the lags at 0 can displace a peak by up to this many times its reach.
MAX_DISPLACEMENT = 8
# Beside an artefact, only a peak with this share of its excess is taken for the lag.
MIN_HIDDEN_SHARE = 0.05


def hiding_lags(dependence: Dependence, lag: float, smoothing: float) -> float:
    """The ``min_lag`` that uncovers a one-sided peak; else 0.

    It may be hidden by duplicates, by a dead time, or by a common cause's symmetric peak at 0.
    """
    blocked = dependence.blocked
    if dependence.pvalue > DEPENDENCE_LEVEL or blocked.n_blocks < MIN_BLOCKS:
        return 0.0
    pair = blocked.pair
    spike, gap = artefact_at(blocked.lags, pair, lag, smoothing)
    if spike:
        n_ties = blocked.lags.count(-spike, spike)
        return spike + 0.5 if _one_sided_peak(dependence, spike, n_ties) else 0.0
    if gap:
        reach, n_hiding = gap + 0.5, 0.0
    elif abs(lag) <= smoothing and not direction_of(dependence, lag, smoothing).sign:
        by_chance = 2 * smoothing * pair.rate_product() * pair.lengths.sum()
        reach, n_hiding = smoothing, blocked.lags.count(-smoothing, smoothing) - by_chance
    else:
        return 0.0
    # A coarse grid splits one peak between its points, and leaves gaps between them.
    step = max(grid_step(stream, pair) for stream in (pair.first, pair.second))
    start = _one_sided_peak(dependence, max(reach, step, 1), n_hiding)
    return start if start > abs(lag) else 0.0


class Artefact(NamedTuple):
    """How far a spike of duplicates reaches from 0, or else a dead time; false without either."""

    spike: float
    gap: int

    def __bool__(self) -> bool:
        return bool(self.spike or self.gap)


def artefact_at(lags: PairLags, pair: StreamPair, lag: float, smoothing: float) -> Artefact:
    """A spike under the kernel at ``lag``, or a dead time beside it."""
    spike = spike_at_zero(lags) if abs(lag) <= smoothing + 1 else 0.0
    return Artefact(spike, _dead_time(lags, pair, abs(lag)) if lag and not spike else 0)


def _one_sided_peak(dependence: Dependence, reach: float, n_hiding: float) -> float:
    """The distance at which the strongest peak beyond ``reach`` rises, or 0 if there is none.

    An interval must exceed both of its flanks and its mirror image, by `_paired_t` at `LEVEL`.
    The flanks are as wide as it is, and the inner one may not reach into the artefact.
    """
    edge = math.floor(dependence.blocked.max_lag.ticks)
    begin = math.ceil(reach)
    n_cells = N_CELLS // 8
    # Cells of several sizes, so that both a sharp peak near 0 and a wide one far out are resolved.
    coarsest = cell_for(edge, n_cells)
    cells = [coarsest >> shift for shift in range(0, min(coarsest.bit_length(), 25), 4)]
    best = (0.0, 0.0)
    for cell in cells if cells[-1] == 1 or len(cells) > 6 else [*cells, 1]:
        size = min(n_cells, (edge - begin) // cell + 1)
        if size < 3:
            continue
        later = _excess_by_block(dependence, begin, cell, size)
        earlier = _excess_by_block(dependence, 1 - begin - size * cell, cell, size)
        earlier = earlier[0][:, ::-1], earlier[1][:, ::-1]
        low, high, n_tests = dyadic_intervals(size, size // 3)
        width = high - low + 1
        fits = (low >= width) & (high + width < size)
        low, high, width, n_tests = low[fits], high[fits], width[fits], n_tests[fits]
        critical = -stdtrit(len(later[0]) - 1, LEVEL / (2 * len(cells) * n_tests))
        for side, mirror in ((later, earlier), (earlier, later)):
            peak, *others = (
                tuple(interval_sums(part, low + shift, high + shift) for part in counts)
                for counts, shift in ((side, 0), (mirror, 0), (side, -width), (side, width))
            )
            t_mirror, *t_flanks = (_paired_t(peak, other) for other in others)
            sizes = ((peak[0] - peak[1]) - (others[0][0] - others[0][1])).sum(axis=0)
            is_peak = (t_mirror > critical) & (np.minimum(*t_flanks) > critical_z())
            is_peak &= sizes >= MIN_HIDDEN_SHARE * n_hiding
            if is_peak.any():
                k = np.where(is_peak, t_mirror, 0).argmax()
                best = max(best, (t_mirror[k], float(begin + (low[k] - width[k] // 2) * cell)))
    return best[1]


def spike_at_zero(lags: PairLags, expected: float | None = None) -> float:
    """The distance at which a spike of ties ends, by `anomaly_at_zero`: 0.5, 1.5, or 0 for none.

    Two records of one event may be stamped a tick apart. The reference is the neighbouring lags,
    or else the ``expected`` pairs per tick.
    """
    edges = distance_edges(1.5)
    counts = counts_by_distance(lags.tables(-edges[-1], edges[-1]), edges)
    spike = anomaly_at_zero(counts, edges, SPIKE, expected=expected, max_distance=1.5)
    return float(spike.distance)


def _dead_time(lags: PairLags, pair: StreamPair, distance: float) -> int:
    """The last lag of a deficit at 0 that could displace a peak at ``distance``; or 0.

    The valley between two peaks is a deficit too, so the candidates end where the lags are no
    longer rarer than between independent streams. Most fits stop at that first count.
    """
    by_chance = pair.rate_product() * pair.lengths.sum()
    shortest = reach = max(int(distance / MAX_DISPLACEMENT), 1)
    while reach < distance and lags.count(1, reach) <= DEFICIT * by_chance * reach + 3:
        reach *= 2
    if reach == shortest:
        return 0
    reach = min(reach, math.ceil(distance))
    edges = distance_edges(reach)
    counts = counts_by_distance(lags.tables(-edges[-1], edges[-1]), edges)
    # Ties are left out, since duplicates may fill that one lag of the gap.
    counts = counts[:, 1:]
    edges = edges[1:] - 0.5
    is_rare = counts.cumsum(axis=1).mean(axis=0) <= DEFICIT * by_chance * edges + 3
    reach = edges[is_rare & (edges < reach)].max(initial=0)
    found = anomaly_at_zero(counts, edges, DEFICIT, max_distance=reach)
    if found.n_bins:
        dispersion = _burst_dispersion(pair, int(found.distance))
        found = anomaly_at_zero(counts, edges, DEFICIT, max_distance=reach, dispersion=dispersion)
    return int(found.distance)


def _burst_dispersion(pair: StreamPair, width: int) -> float:
    """The variance over the mean of the pairs in ``width`` lags, for independent bursty streams.

    It is about the product of both streams' mean cluster sizes at that distance.
    """
    dispersion = 1.0
    for stream in (pair.first, pair.second):
        size = stream.ticks.size
        neighbours = Walk(stream, stream, -width // 2, width // 2).n_pairs / max(size, 1)
        dispersion *= max(neighbours - size * width / pair.lengths.sum(), 1)
    return dispersion
