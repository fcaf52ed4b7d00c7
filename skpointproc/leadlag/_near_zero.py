"""Warnings about lags near 0: a dead time leaves a hole there, and duplicates a spike."""

import math

import numpy as np

from .._checks import warn
from .._core.walk import Walk
from .._stats.scan import poisson_log_ratio
from ..events._views import StreamPair
from ..exceptions import ClockWarning
from ._bandwidth_grid import CLEAR_EVIDENCE
from ._diagnostics import AT_A_HOLE, ON_TIES, Count

# The log-likelihood ratio of a hole, and how many of its widths away it can still displace a peak.
CLEAR_HOLE, HOLE_WIDTHS = 10, 8


def warn_of_lags_near_0(count: Count, pair: StreamPair, lag: float, edge: float) -> None:
    if lag:
        _warn_of_a_hole(count, pair, lag)
    else:
        _warn_of_duplicates(count, pair, edge)


def _warn_of_a_hole(count: Count, pair: StreamPair, lag: float) -> None:
    hole = max(_hole_at_0(count, pair, abs(lag)), math.ceil(pair.min_lag) - 1)
    if abs(lag) > HOLE_WIDTHS * max(hole, pair.min_lag):
        return
    sign, width = np.sign(lag), math.ceil(max(hole, abs(lag) / 4))
    at_edge, at_peak = (
        count(*sorted((sign * begin, sign * (begin + width - 1))))
        for begin in (hole + 1, max(round(abs(lag) - (width - 1) / 2), hole + 1))
    )
    if at_edge >= at_peak - 4 * math.sqrt(at_edge + at_peak):
        cause = "from min_lag" if hole < pair.min_lag else "as from a dead time"
        reach = pair.timescale.format_ticks(max(hole, pair.min_lag))
        warn(
            f"The peak sits on the {AT_A_HOLE} in the lags within {reach} of 0 ({cause}): the "
            "curve is as high there as at lag_. The true peak may lie in the hole, so the sign of "
            "the lag shows no leader. Only a peak that stands apart from the hole does; look for "
            "one with peaks().",
            ClockWarning,
        )


def _hole_at_0(count: Count, pair: StreamPair, most: float) -> int:
    """The last whole lag up to which both sides are clearly nearly empty; or 0.

    Between sparse streams chance leaves any short range empty, so the shoulders count too.
    """
    by_chance = pair.rate_product() * pair.lengths.sum()
    reach, hole = max(int(most / HOLE_WIDTHS), 1), 0
    while reach < most and (after := count(1, reach)) < 0.7 * by_chance * reach + 3:
        sides, level = np.array([count(-reach, -1), after]) / reach, by_chance
        if sides.mean() > 0.5 * by_chance + 3 / reach:
            break
        if level * reach < 10 * CLEAR_HOLE:
            level = max(level, _shoulders(count, reach))
        evidence = poisson_log_ratio(sides.sum() * reach, 2 * level * reach)
        if evidence < -CLEAR_HOLE and sides.max() < 0.4 * level:
            hole = reach if evidence < -CLEAR_HOLE * _dispersion(pair, reach) else hole
        reach = math.ceil(reach * 1.2)
    return hole


def _dispersion(pair: StreamPair, reach: int) -> float:
    """How many times the Poisson variance bursts give to the pairs within ``reach`` of a lag."""
    factor = 1.0
    for stream in (pair.first, pair.second):
        size = stream.ticks.size
        neighbours = Walk(stream, stream, -reach // 2, reach // 2).n_pairs / max(size, 1)
        factor *= max(neighbours - size * reach / pair.lengths.sum(), 1)
    return factor


def _shoulders(count: Count, reach: int) -> float:
    """The least pairs per tick in two ranges beyond ``reach`` on each side."""
    width = math.ceil(reach / 2)
    ranges = np.array([[1, width], [width + 1, 2 * width]]) + reach
    return min(count(*ends) for ends in (*ranges, *-ranges[:, ::-1])) / width


def _warn_of_duplicates(count: Count, pair: StreamPair, edge: float) -> None:
    # Two records of one event may be stamped a tick apart.
    for reach in (0, 1):
        ties, beyond = count(-reach, reach), reach + 1
        if ties >= max(
            8, 5 * (2 * reach + 1) * max(count(-beyond, -beyond), count(beyond, beyond))
        ):
            break
    else:
        return
    if (other := _peak_beyond(count, reach, edge)) is not None:
        min_lag = float(pair.timescale.from_ticks(beyond))
        warn(
            f"The peak is a spike of {ON_TIES}, as from events that are recorded in both streams, "
            f"and it hides another near {pair.timescale.format_ticks(other)}. To leave them out, "
            f"fit KernelLeadLag(min_lag={min_lag:.3g}).",
            ClockWarning,
        )


def _peak_beyond(count: Count, reach: int, edge: float) -> float | None:
    """The lag of the clearest peak further than ``reach`` from 0, if there is one."""
    best, span = (CLEAR_EVIDENCE, None), max(edge - reach, 1)
    ends = np.unique(np.rint(np.append(0, np.geomspace(1, span, 65)[1:])))
    for sign in (-1, 1):
        below = np.array(
            [count(*sorted((sign * (reach + 1), sign * (reach + e)))) if e else 0 for e in ends]
        )
        counts, widths = below[2:] - below[:-2], ends[2:] - ends[:-2]
        # Against the fuller of the lags nearer 0 and those beyond.
        nearer = (below[:-2] + 1) / np.maximum(ends[:-2], 1)
        level = np.maximum(nearer, (below[-1] - below[2:] + 1) / np.maximum(span - ends[2:], 1))
        evidence = poisson_log_ratio(counts, level * widths) * (ends[:-2] > 0)
        if evidence.size and evidence.max() > best[0]:
            best = evidence.max(), sign * (reach + ends[1:-1][evidence.argmax()])
    return best[1]
