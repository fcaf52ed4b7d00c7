"""Checks of a lag that is the maximum, but may not be the answer.

Each check returns a warning or None. `check_lag` gathers them under fixed names, by which a
network sorts the findings of its pairs. Lengths are in ticks, and tests are at `scan.LEVEL`.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._checks import warn
from .._core.lags import PairLags, cell_for, tabulate_binned
from .._core.walk import Stream, Walk
from .._correlogram.artefacts import (
    DEFICIT,
    SPIKE,
    anomaly_at_zero,
    counts_by_distance,
    distance_edges,
)
from .._correlogram.periods import hidden_grid
from .._stats.scan import (
    DyadicGrid,
    Scale,
    critical_log_ratio,
    strongest_excess,
    two_sample_log_ratio,
)
from ..events._clock import MIN_EVENTS_FOR_ROUNDING, TimeScale, format_duration
from ..events._views import StreamPair, is_periodic
from ..exceptions import ClockWarning, ModelWarning

Findings = dict[str, Warning]
# A gap in the lags at 0 can displace a peak by up to this many times its reach.
MAX_DISPLACEMENT = 8
# The cells of the scan for a peak beside a spike of ties.
N_SCAN_CELLS = 2**16


class StampGrids(NamedTuple):
    """For each of two streams, its `stamp_step` and its `hidden_grid`."""

    steps: tuple[int, int]
    hidden: tuple[float, float]

    @classmethod
    def of(cls, pair: StreamPair, smoothing: float) -> "StampGrids":
        first = hidden_grid(pair.first, pair.timescale, smoothing)
        # Only a grid that both streams keep to matters.
        second = hidden_grid(pair.second, pair.timescale, smoothing) if first else 0.0
        return cls((stamp_step(pair.first), stamp_step(pair.second)), (first, second))


def check_lag(
    pair: StreamPair, lag: float, edge: float, grids: StampGrids, lags: PairLags, searched: PairLags
) -> Findings:
    """The findings on the maximiser ``lag`` of a search up to ``edge``.

    ``lags`` reach beyond the search. ``searched`` need not, and are used where that is enough,
    since a fit may already have them in a table.
    """
    checks = {
        "end_of_search": _check_end_of_search(lags, pair.timescale, lag, edge),
        "unequal_clocks": _check_unequal_clocks(pair, grids.steps, lag),
        "hidden_grid": _check_hidden_grid(lags, pair.timescale, grids.hidden, lag),
        "dead_time": _check_dead_time(searched, pair, lag) if lag else None,
        "duplicates": None if lag else _check_duplicates(searched, pair, edge),
    }
    return {name: warning for name, warning in checks.items() if warning is not None}


def issue(findings: Findings) -> None:
    for warning in findings.values():
        warn(str(warning), type(warning))


def _check_end_of_search(
    lags: PairLags, timescale: TimeScale, lag: float, edge: float
) -> Warning | None:
    """The peak is on the last lag searched, or near it and not yet down to half its height."""
    distance = abs(lag)
    if distance < (np.floor(edge) if timescale.rounded else edge):
        if distance <= 0.75 * edge:
            return None
        half = (edge - distance) / 3
        at_peak, at_end = (lags.count(u - half, u + half) for u in (lag, np.sign(lag) * edge))
        average = lags.count(-edge, edge) * half / edge
        if at_end - average <= 0.5 * (at_peak - average):
            return None
    return ModelWarning(
        f"The peak lies at or near the end of the search, {timescale.format_ticks(edge)}, so the "
        "true lag may be larger. Raise max_lag."
    )


# Grids of stamps


def stamp_step(stream: Stream) -> int:
    """The greatest common divisor of the first gaps: negative if they are equal, 0 if too few."""
    if stream.ticks.size < MIN_EVENTS_FOR_ROUNDING:
        return 0
    step = max(int(np.gcd.reduce(np.diff(stream.ticks[:256]))), 1)
    return -step if is_periodic(stream) else step


def _check_unequal_clocks(pair: StreamPair, steps: tuple[int, int], lag: float) -> Warning | None:
    """One stream is stamped ten times as coarsely as the other, and the lag is within its tick."""
    coarse = int(abs(steps[1]) > abs(steps[0]))
    step = steps[coarse]
    if not (pair.timescale.rounded and step >= 10 * abs(steps[1 - coarse]) > 0 and abs(lag) < step):
        return None
    return ClockWarning(
        f"The stamps of {pair.names[coarse]!r} lie on a grid of "
        f"{pair.timescale.format_ticks(step)}, far coarser than the other stream's. If they were "
        "rounded to it, a lag this short, and its sign, may come from the rounding: round the "
        "other stream in the same way."
    )


def _check_hidden_grid(
    lags: PairLags, timescale: TimeScale, grids: tuple[float, float], lag: float
) -> Warning | None:
    """Both streams keep to one hidden grid, so the curve has peaks at all its multiples."""
    shorter, longer = sorted(grids)
    if not shorter:
        return None
    multiple = Fraction(longer / shorter).limit_denominator(3)
    if abs(longer / shorter - multiple) > 0.01:
        return None
    step = shorter / multiple.denominator
    top, nearby = (lags.count(lag - n * step, lag + n * step) for n in (0.5, 10.5))
    # Beside a far higher peak, 20 side peaks of under eight pairs mislead neither plot nor test.
    if nearby - top < min(20 * 8, top / 10):
        return None
    grid = format_duration(timescale.from_ticks(step), timescale.in_seconds, digits=5)
    return ClockWarning(
        f"Many stamps of both streams lie on a grid of {grid}, coarser than their resolution. "
        "That gives the curve a spurious peak at every multiple of it. Unless it is a rhythm of "
        f"the events themselves, round the stamps to {grid}, or fix the bandwidth or bin width at "
        "a few times that.",
    )


# Lags near 0


def _check_dead_time(lags: PairLags, pair: StreamPair, lag: float) -> Warning | None:
    """The lags near 0 are missing, and the peak is not significantly above the edge of that gap."""
    gap = max(_dead_time(lags, pair, abs(lag)), math.ceil(pair.min_lag) - 1)
    if abs(lag) > MAX_DISPLACEMENT * max(gap, pair.min_lag):
        return None
    sign = np.sign(lag)
    width = math.ceil(max(gap, abs(lag) / 4))
    at_edge, at_peak = (
        lags.count(*sorted((sign * begin, sign * (begin + width - 1))))
        for begin in (gap + 1, max(round(abs(lag) - (width - 1) / 2), gap + 1))
    )
    # The peak is the highest of the places where it might have been.
    if two_sample_log_ratio(at_peak, at_edge, 1) > critical_log_ratio(2 * MAX_DISPLACEMENT):
        return None
    cause = "from min_lag" if gap <= pair.min_lag else "as from a dead time"
    return ClockWarning(
        "The peak is at the edge of a gap in the lags within "
        f"{pair.timescale.format_ticks(max(gap, pair.min_lag))} of 0 ({cause}): the curve is as "
        "high there as at lag_. The true peak may lie in the gap, so the sign of the lag shows no "
        "leader. Only a peak that stands apart from the gap does; look for one with peaks()."
    )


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


def spike_at_zero(lags: PairLags, expected: float | None = None) -> float:
    """The distance at which a spike of ties ends, by `anomaly_at_zero`: 0.5, 1.5, or 0 for none.

    Two records of one event may be stamped a tick apart. The reference is the neighbouring lags,
    or else the ``expected`` pairs per tick.
    """
    edges = distance_edges(1.5)
    counts = counts_by_distance(lags.tables(-edges[-1], edges[-1]), edges)
    spike = anomaly_at_zero(counts, edges, SPIKE, expected=expected, max_distance=1.5)
    return float(spike.distance)


def _check_duplicates(lags: PairLags, pair: StreamPair, edge: float) -> Warning | None:
    """The peak at 0 is a spike of ties, and the scan statistic finds another beyond it."""
    spike = spike_at_zero(lags)
    if not spike:
        return None

    def beyond_the_spike(scale: Scale) -> np.ndarray:
        is_beyond = (scale.low > spike) | (scale.high < -spike)
        # Far from 0, a narrow excess is two bursts that happen to meet.
        is_beyond &= np.abs(scale.low) <= 16 * scale.width
        ratios = np.where(is_beyond, scale.against_flanks(2), 0)
        # The dispersion costs two walks, and can only lower a ratio.
        if ratios.max(initial=0) > critical_log_ratio(scale.n_tests):
            return ratios / _burst_dispersion(pair, math.ceil(scale.width))
        return ratios

    cell = cell_for(2 * edge, N_SCAN_CELLS)
    n_side = int(2 * edge / cell)
    grid = DyadicGrid(cell / 2, n_side, n_levels=max(n_side.bit_length() - 3, 1))
    if lags.table is None and cell > 1:
        tables = [tabulate_binned(lags.walks(-edge, edge), cell)]
    else:
        tables = list(lags.tables(-edge, edge))
    other = strongest_excess(grid.scales(tables, min_count=4), beyond_the_spike)
    if other is None or not other.is_significant:
        return None
    min_lag = float(pair.timescale.from_ticks(spike + 0.5))
    return ClockWarning(
        "The peak is a spike of equal stamps, as from events that are recorded in both streams, "
        f"and it hides another near {pair.timescale.format_ticks(other.middle)}. To leave them "
        f"out, fit KernelLeadLag(min_lag={min_lag:.3g})."
    )
