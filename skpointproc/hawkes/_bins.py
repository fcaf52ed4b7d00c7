"""The bins of CumulantHawkes, and their defaults. All lengths are in a timeline's steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from .._checks import check_choice, check_count, warn
from ..events._timeline import Timeline
from ..events._views import NoPairsError
from ..exceptions import ClockWarning
from ..models.hawkes._baseline_pieces import BaselinePieces
from ._moments import FEWEST_BLOCKS, MAX_CELLS, MAX_LOST_SHARE, cumulants
from ._wiener_hopf import WienerHopfSolution, solve

MAX_BINS, MAX_UNKNOWNS = 2000, 6000
# The pilot fit for the support uses this many events, and pools the streams if there are more.
PILOT_EVENTS, PILOT_STREAMS = 300_000, 8
# Its longest lag is this many mean gaps, or more if that gives no more than this many pairs.
PILOT_GAPS, PILOT_PAIRS = 200, 3 * 10**7
PILOT_LEVEL = 2e-3
# Beyond this ratio of the support to a bin, cancellation ruins the Wiener-Hopf matrix.
WIDEST_RANGE = 2**40

PiecesOf = Callable[[Timeline], BaselinePieces]


def choose_edges(
    timeline: Timeline,
    support: Any,
    n_bins: Any,
    grid: Any,
    min_width: Any,
    n_jobs: int | None,
    is_all: bool = True,
    pieces_of: PiecesOf = BaselinePieces.constant,
) -> tuple[np.ndarray, str]:
    """Edges from 0 to the support, on whole ticks of a rounded clock, and the grid used.

    Without ``is_all``, later batches may bring longer windows, so the support is not checked.
    ``pieces_of`` gives the baseline's basis along the timeline, or along its beginning.
    """
    check_choice(grid, "grid", ("auto", "linear", "log"))
    d, unit = timeline.n_streams, timeline.resolution
    count = _default_count(timeline) if n_bins is None else check_count(n_bins, "n_bins", 1)
    if count > MAX_BINS or d * count > MAX_UNKNOWNS:
        raise ValueError(
            f"{d} streams and {count} bins exceed the limit of {MAX_BINS} bins, or of "
            f"{MAX_UNKNOWNS} for their product. Lower n_bins or pick fewer streams."
        )
    if min_width is not None:
        if grid == "linear":
            raise ValueError("min_width is for grid='log'. Leave it out, or change the grid.")
        grid, min_width = "log", _in_units(timeline, min_width, "min_width")

    if support is None:
        reach, early = _find_support(timeline, pieces_of, n_jobs)
        is_sharp = early * count < reach
        ticks = max(reach // unit, 1)
    else:
        is_sharp, ticks = False, math.ceil(_in_units(timeline, support, "support"))
    if is_all:
        check_support(timeline, ticks * unit, timeline.lengths.max())
    if count > ticks and n_bins is not None:
        tick = timeline.timescale.format(timeline.from_steps(unit))
        warn(
            f"The support holds {ticks} ticks of {tick} and no bin can be narrower, so there are "
            f"{ticks} bins, not {count}. Lower n_bins or raise support.",
            ClockWarning,
        )
    if grid == "linear" or (grid == "auto" and not is_sharp):
        count = min(count, ticks)
        return _rounded_edges(np.linspace(0, ticks, count + 1), ticks) * unit, "linear"

    if n_bins is None:
        count = min(count, math.isqrt(MAX_CELLS // FEWEST_BLOCKS // d**2))
    count = min(count, ticks)
    if min_width is None:
        min_width = min(_short_gap(timeline) / unit, ticks / count / 4)
    elif min_width * count > ticks and count < ticks:
        raise ValueError(
            f"{count} bins of at least min_width do not fit in the support. Lower min_width or "
            "n_bins, or raise support."
        )
    return _geometric_edges(max(min_width, 1, ticks / WIDEST_RANGE), ticks, count) * unit, "log"


def check_support(timeline: Timeline, support: float, longest: float) -> None:
    if support >= longest:
        shown = timeline.timescale.format(timeline.from_steps(longest))
        raise NoPairsError(
            f"support must be shorter than the longest window, {shown}, and at least a tick of "
            "the clock. Lower it, or state the windows with Events(..., window=(start, end))."
        )


def _in_units(timeline: Timeline, duration: Any, name: str) -> float:
    """A duration in multiples of the clock's resolution."""
    steps = timeline.to_steps(timeline.timescale.parse(duration, name))
    return max(int(steps), 1) / timeline.resolution


def _default_count(timeline: Timeline) -> int:
    d = timeline.n_streams
    affordable = min(MAX_UNKNOWNS // 2 // d, MAX_CELLS // FEWEST_BLOCKS // (4 * d * d))
    return max(min(round(2 * (timeline.steps.size / d) ** (1 / 3)), 50, affordable), 1)


def _rounded_edges(edges: np.ndarray, last: int) -> np.ndarray:
    return np.append(np.floor(edges[:-1] + 0.5).astype(np.int64), last)


def _geometric_edges(first: float, support: int, count: int) -> np.ndarray:
    """Edges of bins whose widths grow by a constant factor from ``first``."""
    powers = np.arange(count)
    excess = math.log(support / first)
    growth = 0.0
    if count > 1 and excess > math.log(count) + 1e-12:
        growth = optimize.brentq(lambda g: special.logsumexp(g * powers) - excess, 0, excess)
    return _rounded_edges(np.append(0, np.cumsum(first * np.exp(growth * powers))), support)


def _short_gap(timeline: Timeline) -> int:
    """A low quantile of the gaps: 1%, or 30 per pair of streams if more, but at most 25%."""
    gaps = timeline.gaps()
    if not gaps.size:
        return timeline.resolution
    rank = min(max(gaps.size // 100, 30 * timeline.n_streams**2), gaps.size // 4)
    return int(np.partition(gaps, rank)[rank])


def _find_support(timeline: Timeline, pieces_of: PiecesOf, n_jobs: int | None) -> tuple[int, float]:
    """Twice the last octave with a significant kernel, and the lower quartile of kernel mass."""
    pilot = timeline.head(PILOT_EVENTS)
    if not (pilot.steps.size and pilot.exposure):
        return timeline.resolution, math.inf
    if pilot.n_streams > PILOT_STREAMS:
        pilot = replace(pilot, codes=np.zeros_like(pilot.codes), n_streams=1)
    unit, gap = pilot.resolution, pilot.exposure / pilot.steps.size
    typical = float(pilot.lengths.astype(float) @ (pilot.lengths / pilot.exposure))
    farthest = gap * max(PILOT_GAPS, PILOT_PAIRS / pilot.steps.size)
    pieces = pieces_of(pilot)
    per_level = pilot.exposure / max(int(np.count_nonzero(pieces.areas)), 1)
    farthest = min(farthest, typical / 2, pilot.exposure / 10, per_level * MAX_LOST_SHARE / 2)
    fallback = int(min(5 * gap, farthest)), math.inf
    first = max(_short_gap(pilot), farthest / WIDEST_RANGE, unit)
    if 2 * first > farthest:
        return fallback
    halvings = np.arange(int(math.log2(farthest / first)), -1, -1)
    edges = np.append(0, (int(farthest) // unit >> halvings) * unit)
    fit = solve(cumulants(pieces, edges, n_jobs), edges, 0.0)
    # A slow kernel has little mass per octave, so runs of two and three octaves are tested too.
    pvalues = np.array([_pvalues(fit, run) for run in (1, 2, 3)])
    significant = pvalues < PILOT_LEVEL / pvalues.shape[1]
    if not significant.any():
        return fallback
    last = np.flatnonzero(significant.any(axis=0))[-1]
    last = min(last + significant[:, last].argmax(), edges.size - 2)
    # Sources that copy each other have large kernels, which cancel in each target.
    net = np.abs(fit.masses.sum(axis=1)).sum(axis=0) * significant[0]
    cumulative = np.cumsum(net)
    if net[-1] > max(0.15 * cumulative[-1], 0.02):
        reach = timeline.timescale.format(timeline.from_steps(farthest))
        warn(
            f"The kernels are still clearly at work near {reach}, the longest default support, so "
            "the branching may come out too low. Set support."
        )
    early = edges[1:][cumulative.searchsorted(cumulative[-1] / 4)] if cumulative[-1] else math.inf
    return int(min(2 * edges[last + 1], farthest)), float(early)


def _pvalues(fit: WienerHopfSolution, run: int) -> np.ndarray:
    """Per bin, the chi-square p-value that no kernel has mass in the ``run`` bins from there."""
    size = fit.masses.shape[2]
    runs = np.tri(size) - np.tri(size, k=-run)
    errors = np.linalg.norm(fit.mass_influence @ runs, axis=0)
    errors = np.maximum(errors, np.sqrt(fit.mass_errors**2 @ runs))
    tails = special.stdtr(len(fit.mass_influence) - 1, -np.abs(fit.masses @ runs / errors))
    return special.chdtrc(len(fit.masses) ** 2, (special.ndtri(tails) ** 2).sum(axis=(0, 1)))
