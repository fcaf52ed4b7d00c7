"""The cumulant density of a timeline, in blocks of time that add up to the whole.

With N the counts of the streams and m their rates, the cumulant density of stream i after j is

    Q_ij(u) du = E[(dN_i(t + u) - m_i du) (dN_j(t) - m_j dt)] / dt,

estimated over the time in which a pair at the lag u can be seen (Clements, Hurn, Lindsay and Volkov
2017, "A semi-parametric point process model of the interactions between equity markets"). The
Wiener-Hopf equations need Q integrated twice, up to the differences of two bin edges: the *knots*.
A count and a sum of lags in each *cell* between knots give those integrals without quadrature.

All times are in the timeline's steps, unless stated.
"""

from typing import NamedTuple

import numpy as np

from .._core.lags import MAX_COUNTED_PAIRS, check_pairs
from .._core.runtime import thread_count
from .._core.step_kernels import LagCells
from .._core.walk import ranks
from .._stats.blocks import cut_blocks, merge_blocks
from ..events._timeline import Instants, Timeline
from ..events._views import overlap

MIN_BLOCKS, MAX_BLOCKS = 20, 64
# Cells of all blocks and pairs of streams: the first is aimed at, the second is the limit.
CELL_BUDGET, MAX_CELLS = 4 * 10**6, 4 * 10**7


def knots_of(edges: np.ndarray) -> np.ndarray:
    """The lags at which two bins start or cease to overlap."""
    lags = np.sort(np.abs(edges[:, None] - edges), axis=None)
    return lags[np.diff(lags, prepend=-1) > 0]


class CentredMoments(NamedTuple):
    """Arrays over [block, later stream, earlier stream, cell].

    ``mass`` is the cumulant's integral over each cell, and ``first_moment`` the same weighted by
    the distance to the cell's upper end, both times the time observed at that lag, ``overlaps``.
    Cell 0 holds the tied pairs, in one order only. ``pairs`` has the plain counts of all blocks.
    ``counts`` and ``exposures`` are each block's events and time.
    """

    knots: np.ndarray
    mass: np.ndarray
    first_moment: np.ndarray
    overlaps: np.ndarray
    pairs: np.ndarray
    counts: np.ndarray
    exposures: np.ndarray

    def finer(self, halvings: int) -> "CentredMoments":
        """The same moments in time steps that are ``2**halvings`` times shorter."""
        scaled = ("first_moment", "overlaps", "exposures")
        return self._replace(**{name: getattr(self, name) * 2.0**halvings for name in scaled})

    def after(self, earlier: "CentredMoments", knots: np.ndarray) -> "CentredMoments":
        """As `RawMoments.after`, for batches that were each centred on their own rates."""
        by_block = ("mass", "first_moment", "counts", "exposures")
        both = {n: np.concatenate((getattr(earlier, n), getattr(self, n))) for n in by_block}
        starts = _merged_blocks(both["counts"], both["exposures"], knots)
        return earlier._replace(
            overlaps=earlier.overlaps + self.overlaps,
            pairs=earlier.pairs + self.pairs,
            **{name: np.add.reduceat(part, starts) for name, part in both.items()},
        )


class RawMoments(NamedTuple):
    """Uncentred sums with a row for each block, which add over windows.

    ``sums`` has each cell's number of pairs and their total distance to its upper end. ``later``
    and ``earlier`` count the events that can end and start a pair at each cell's lags, and
    ``times`` is the time in which they can.
    """

    sums: np.ndarray
    later: np.ndarray
    earlier: np.ndarray
    times: np.ndarray
    counts: np.ndarray

    def centred(self, knots: np.ndarray) -> CentredMoments:
        """Centred on the mean rates m: pairs - later_i m_j - m_i earlier_j + m_i m_j times."""
        sums, later, earlier, times, counts = self
        mass, first_moment = sums[..., 0].copy(), sums[..., 1].copy()
        pairs = mass.sum(axis=0)
        widths = _cell_widths(knots)
        exposures = times[:, 0]
        rates = counts.sum(axis=0) / exposures.sum()
        later = later - rates[:, None] * times[:, None]
        expected = later[:, :, None] * rates[:, None] + earlier[:, None] * rates[:, None, None]
        expected *= widths
        mass -= expected
        expected *= widths / 2
        first_moment -= expected
        overlaps = times.sum(axis=0)
        return CentredMoments(knots, mass, first_moment, overlaps, pairs, counts, exposures)

    def finer(self, halvings: int) -> "RawMoments":
        """The same moments in time steps that are ``2**halvings`` times shorter."""
        factor = 2.0**halvings
        return self._replace(sums=self.sums * [1, factor], times=self.times * factor)

    def after(self, earlier: "RawMoments", knots: np.ndarray) -> "RawMoments":
        """Append to ``earlier``, merging blocks down to the number that a single fit would use."""
        both = RawMoments(*map(np.concatenate, zip(earlier, self, strict=True)))
        starts = _merged_blocks(both.counts, both.times[:, 0], knots)
        return RawMoments(*(np.add.reduceat(part, starts) for part in both))


def raw_moments(timeline: Timeline, edges: np.ndarray, n_jobs: int | None) -> RawMoments:
    """One walk over the pairs within the last edge. A pair belongs to its later event's block."""
    d = timeline.n_streams
    knots = knots_of(edges)
    if MIN_BLOCKS * d * d * knots.size > MAX_CELLS:
        raise ValueError(
            f"{d} streams and {edges.size - 1} bins on this grid need {d * d * knots.size:.2g} "
            f"sums, above the limit of {MAX_CELLS / MIN_BLOCKS:.0g}. Lower n_bins, pick fewer "
            "streams or use grid='linear'."
        )
    start = ranks(timeline.merged, timeline.merged, -int(edges[-1]), n_jobs)
    n_pairs = start.size * (start.size - 1) // 2 - int(start.sum())
    check_pairs(n_pairs, MAX_COUNTED_PAIRS, "support")
    cuts, boundaries = block_boundaries(timeline, knots)
    n_blocks = cuts.size - 1
    groups = np.repeat(np.arange(n_blocks, dtype=np.int32) * d, np.diff(cuts)) + timeline.codes

    cells = LagCells(knots)
    threads = min(thread_count(n_jobs, n_pairs), n_blocks)
    sums = cells.tally(
        (timeline.steps, groups),
        (timeline.steps, timeline.codes),
        (start, np.arange(groups.size)),
        (n_blocks * d, d),
        [cuts[n_blocks * k // threads] for k in range(threads + 1)],
    ).reshape(n_blocks, d, d, knots.size, 2)

    counts = np.bincount(groups, minlength=n_blocks * d).reshape(n_blocks, d)
    times = time_observed(timeline, boundaries, knots - _cell_widths(knots) / 2)
    too_early = _too_early(timeline, groups, cells, counts.size)
    later = counts[..., None] - too_early.reshape(n_blocks, d, -1)
    earlier = counts[..., None] + _boundary_correction(timeline, cuts, boundaries, cells)
    return RawMoments(sums, later, earlier, times, counts)


def _cell_widths(knots: np.ndarray) -> np.ndarray:
    return np.diff(knots, prepend=0).astype(float)


def _block_count(exposure: float, knots: np.ndarray, n_streams: int) -> int:
    """Blocks are at least twice the support long, so that they are nearly independent."""
    wanted = min(exposure / (2 * knots[-1]), CELL_BUDGET / (n_streams**2 * knots.size))
    return int(np.clip(wanted, MIN_BLOCKS, MAX_BLOCKS))


def _merged_blocks(counts: np.ndarray, exposures: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The first of each run of blocks that becomes one."""
    return merge_blocks(counts.sum(axis=1), _block_count(exposures.sum(), knots, counts.shape[1]))


def block_boundaries(timeline: Timeline, knots: np.ndarray) -> tuple[np.ndarray, Instants]:
    """The first row and start time of blocks with equal numbers of events; last comes the end."""
    steps, offsets = timeline.merged
    cuts = cut_blocks(timeline.merged, _block_count(timeline.exposure, knots, timeline.n_streams))
    inner = cuts[1:-1]
    places = np.concatenate(([0], steps[inner], timeline.lengths[-1:]))
    windows = np.concatenate(([0], offsets.searchsorted(inner, "right") - 1, [offsets.size - 2]))
    return cuts, Instants(places, windows)


def time_observed(timeline: Timeline, boundaries: Instants, lags: np.ndarray) -> np.ndarray:
    """The time in each block that lies at least each lag after the start of its window."""
    lengths = timeline.lengths.astype(float)
    windows = boundaries.windows
    times = np.diff(np.maximum(boundaries.steps[:, None] - lags, 0), axis=0)
    for block in np.flatnonzero(np.diff(windows)):
        times[block] += overlap(lengths[windows[block] : windows[block + 1]], lags)
    return times


def _too_early(
    timeline: Timeline, groups: np.ndarray, cells: LagCells, n_groups: int
) -> np.ndarray:
    """Events of each group that cannot end a pair at each lag: it would start before the window."""
    near = np.flatnonzero(timeline.steps <= cells.knots[-1])
    window_start = (np.zeros(1, np.int64), np.zeros(1, np.int32))
    ranges = (np.zeros(near.size, np.int64), np.ones(near.size, np.int64))
    sums = cells.tally((timeline.steps[near], groups[near]), window_start, ranges, (n_groups, 1))
    return _mean_count_below(sums[:, 0], cells)


def _boundary_correction(
    timeline: Timeline, cuts: np.ndarray, boundaries: Instants, cells: LagCells
) -> np.ndarray:
    """The change in each block's events when all are delayed by each lag, within their windows."""

    def behind(points: Instants, groups: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The events within each lag before the points, indexed [group, stream, cell]."""
        reach = -int(cells.knots[-1])
        start = ranks(timeline.as_stream(points), timeline.merged, reach)
        events = timeline.steps, timeline.codes
        shape = cuts.size, timeline.n_streams
        sums = cells.tally((points.steps, groups), events, (start, stop), shape)
        return _mean_count_below(sums, cells)

    crossing = behind(boundaries, np.arange(cuts.size), cuts)
    ends = timeline.ends.take(slice(-1))  # the last end is already a block boundary
    blocks = boundaries.windows.searchsorted(ends.windows, "right") - 1
    return -np.diff(crossing, axis=0) - behind(ends, blocks, timeline.offsets[1:-1])[:-1]


def _mean_count_below(sums: np.ndarray, cells: LagCells) -> np.ndarray:
    """How many tallied lags lie below a lag, averaged over each cell."""
    counts, first_moment = sums[..., 0], sums[..., 1]
    return np.cumsum(counts, axis=-1) - counts + first_moment / np.diff(cells.knots, prepend=-1)
