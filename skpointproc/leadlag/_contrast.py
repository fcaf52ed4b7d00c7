"""The shifted Hayashi-Yoshida contrast U of two prices, and the position of its peak.

U is a step function of the shift, and so the running sum of a weighted correlogram
(`_core.returns`). Its top is as flat as the gaps between ticks are long, so its maximiser is noisy.
The lag is instead a root of its slope under a triangular kernel, less the slope that the times of
the ticks alone would give if that lag were the true one. That correction keeps a venue whose trades
merely come first from leading in price.

Blocks of time give the slope a t statistic at every lag. The interval inverts it (Fieller 1954,
"Some problems in interval estimation"): it runs from where U still clearly rises to where it
clearly falls, over any other peak that is about as high. The bandwidth is the one with the shortest
such interval. Lengths are in ticks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import stdtr, stdtrit

from .._core.lags import MAX_COUNTED_PAIRS, cell_for, check_pairs
from .._core.returns import add_jumps, add_moments
from .._core.runtime import short_ranges
from .._core.walk import Stream, Walk
from .._correlogram.table import N_BLOCKS
from .._stats.blocks import cut_blocks
from .._stats.scan import LEVEL, critical_z
from ..events._views import SortedEvents, StreamPair, checked_marks

# The cells on each side of 0, at least and at most, and the fewest of them to a mean gap.
MIN_CELLS, MAX_CELLS, CELLS_PER_GAP = 2**10, 2**16, 4
# A block holds at least so many returns of the slower stream.
MIN_RETURNS = 8
# A peak within this share of the range from 0 is looked for again, on so much finer cells.
ZOOM = 32
# Allows for selection: the shortest of several intervals is too short.
SELECTION_INFLATION = 1.2


class Prices(NamedTuple):
    """The last price at each stamp, as the log return that ends there; see `_core.returns`."""

    stream: Stream
    returns: np.ndarray

    @classmethod
    def of(cls, events: SortedEvents, name: object) -> "Prices":
        stream, rows = events.stream(name), events.sorted_rows_of(name)
        prices = checked_marks(events, (name,), "prices", positive=True)[rows]
        is_last = np.append(stream.ticks[1:] != stream.ticks[:-1], True)[: rows.size]
        is_last[stream.offsets[stream.offsets > 0] - 1] = True
        if not is_last.all():
            stream, prices = stream.where(is_last), prices[is_last]
        returns = np.zeros(prices.size + 1)
        np.log(prices[1:] / prices[:-1], out=returns[1:-1])
        returns[stream.offsets] = 0
        return cls(stream, returns)


@dataclass(frozen=True)
class Contrast:
    """U by block of time, between the returns ``dx`` and ``dy`` of the streams of ``pair``."""

    pair: StreamPair
    dx: np.ndarray
    dy: np.ndarray
    n_blocks: int = 1

    @cached_property
    def cuts(self) -> np.ndarray:
        return cut_blocks(self.pair.first, self.n_blocks)

    @cached_property
    def scale(self) -> float:
        """The root of both sums of squared returns; NaN if a price never moves."""
        return math.sqrt((self.dx @ self.dx) * (self.dy @ self.dy)) or math.nan

    def moments(self, lag: int, width: float = 1.0) -> np.ndarray:
        """The three rows of `add_moments`, by block."""
        first, second = self.pair.first, self.pair.second
        bounds = np.union1d(self.cuts, first.offsets)
        windows = first.offsets.searchsorted(bounds[:-1], "right") - 1
        begins = np.maximum(bounds[:-1], first.offsets[windows] + 1)
        low, high = second.offsets[windows] + 1, second.offsets[windows + 1]
        for k in np.flatnonzero(begins > first.offsets[windows] + 1):
            time = first.ticks[begins[k] - 1] + int(lag)
            low[k] += second.ticks[low[k] : high[k]].searchsorted(time)
        blocks = self.cuts.searchsorted(bounds[:-1], "right") - 1
        spans = np.column_stack((blocks, begins, bounds[1:], low, high))
        out = np.zeros((self.cuts.size - 1, 3))
        add_moments(first.ticks, second.ticks, self.dx, self.dy, spans, int(lag), float(width), out)
        return out.T

    def jumps(self, edges: np.ndarray) -> np.ndarray:
        """The two columns of `add_jumps` at [block, bin]."""
        walk = Walk(self.pair.first, self.pair.second, int(edges[0]), int(edges[-1]) - 1)
        check_pairs(walk.n_pairs, MAX_COUNTED_PAIRS, "max_lag")
        step = cell_for(int(edges[-1] - edges[0]), edges.size - 1)
        guesses = edges.searchsorted(np.arange(edges[0], edges[-1], step), "right") - 1
        out = np.zeros((self.cuts.size - 1, edges.size - 1, 2))
        for block, ends in enumerate(pairwise(self.cuts)):
            for rows in short_ranges(walk.start, walk.stop, slice(*ends)):
                bins = edges, guesses, step.bit_length() - 1, out[block]
                add_jumps(*walk.arguments(rows), self.dx[rows.start :], self.dy, *bins)
        return out

    def at(self, lags: np.ndarray) -> np.ndarray:
        """U at any lags, exactly."""
        above, below = np.ceil(lags).astype(np.int64), np.floor(lags).astype(np.int64) + 1
        edges = np.union1d(np.append(above, below), below.min() - 1)
        gains, losses = np.cumsum(np.pad(self.jumps(edges).sum(axis=0), ((1, 0), (0, 0))), axis=0).T
        start = self.moments(edges[0])[0].sum()
        return start + gains[edges.searchsorted(above)] - losses[edges.searchsorted(below)]


class Slopes(NamedTuple):
    """The slope of U at some lags, whose root is the ``lag``, with its standard errors.

    ``rivals`` are the lags of other local maxima that are not significantly lower.
    """

    lags: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    n_blocks: int
    lag: float
    bandwidth: float
    rivals: np.ndarray

    def interval(self, level: float) -> tuple[float, float]:
        """An end is infinite where U does not clearly fall away."""
        margins = stdtrit(self.n_blocks - 1, (1 + level) / 2) * self.errors
        peaks = np.append(self.rivals, self.lag)
        low = -_first_fall(-self.lags[::-1], (margins - self.values)[::-1], -peaks.min())
        return low, _first_fall(self.lags, self.values + margins, float(peaks.max()))

    def length(self) -> float:
        """That of the interval by which bandwidths are compared."""
        low, high = self.interval(1 - LEVEL)
        return high - low


def _first_fall(lags: np.ndarray, values: np.ndarray, start: float) -> float:
    """Where the line through the values first drops below 0, from the ``start`` on."""
    falls = np.flatnonzero((lags > start) & (values < 0))
    if not falls.size:
        return math.inf
    k = falls[0]
    if k == 0 or values[k - 1] < 0:
        return start
    share = values[k - 1] / (values[k - 1] - values[k])
    return max(float(lags[k - 1] + share * (lags[k] - lags[k - 1])), start)


class Curve(NamedTuple):
    """The jumps of U at [block, cell], which are at ``lags``, and U before each cell and after all.

    The search ends at ``edge``. The cells reach twice as far, for the kernels.
    """

    lags: np.ndarray
    jumps: np.ndarray
    values: np.ndarray
    cell: int
    edge: float

    @classmethod
    def of(cls, contrast: Contrast, edge: float, is_relative: bool = False) -> "Curve":
        """If it ``is_relative``, the values count from 0, which is enough to place a peak."""
        pair = contrast.pair
        gap = float(pair.lengths.sum()) / min(pair.counts)
        cell = cell_for(2 * edge, max(MIN_CELLS, 4 * CELLS_PER_GAP * edge / gap))
        n = 2 * math.ceil(edge / cell) + 2
        if n > MAX_CELLS:
            raise ValueError(
                f"max_lag spans {edge / gap:,.0f} mean gaps between ticks, which is too many to "
                "resolve a peak. Lower it."
            )
        edges = cell * np.arange(-n, n + 2) - cell // 2
        gains, losses = np.moveaxis(contrast.jumps(edges), 2, 0)
        jumps = gains - losses
        start = np.zeros(len(jumps)) if is_relative else contrast.moments(edges[0])[0]
        values = np.cumsum(np.column_stack((start, jumps)), axis=1)
        return cls(edges[:-1] + (cell - 1) / 2, jumps, values, cell, edge)

    def smoothed(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each dyadic bandwidth in cells: some cells, and there U and its slope by block.

        The triangular kernel's slope is the mean of U over the next bandwidth, less the last.
        """
        running = np.cumsum(np.pad(self.values, ((0, 0), (1, 0))), axis=1)
        middle, reach = self.lags.size // 2, math.ceil(self.edge / self.cell)
        for width in (2**k for k in range(reach.bit_length())):
            step = max(width // 8, 1)
            cells = middle + step * np.arange(-(reach // step), reach // step + 1)
            before, here, after = (running[:, cells + 1 + k] for k in (-width, 0, width))
            yield width, cells, (after - before) / (2 * width), (after - 2 * here + before) / width

    def correlation_test(self) -> tuple[float, float]:
        """The sign of the clearest correlation, and its p-value: t-tests with Bonferroni's rule."""
        tests = []
        for width, _, heights, _ in self.smoothed():
            t = np.divide(*_total_and_error(heights[:, :: min(max(width // 2, 1), 4)]))
            best = t[np.abs(t).argmax()]
            tests.append((2 * t.size * stdtr(len(heights) - 1, -abs(best)), -abs(best), best))
        pvalue, _, best = min(tests)
        return math.copysign(1, best), min(float(pvalue) * len(tests), 1.0)

    def peak(self, sign: float) -> Slopes:
        """The highest one, at the bandwidth with the shortest interval; else at the widest."""
        found = []
        for width, cells, heights, by_block in self.smoothed():
            lags, totals = self.lags[cells], sign * heights.sum(axis=0)
            top = totals.argmax()
            others = np.setdiff1d(
                np.flatnonzero(totals == maximum_filter1d(totals, 2 * min(width, 8) + 1)), top
            )
            drops, errors = _total_and_error(sign * (heights[:, [top]] - heights[:, others]))
            rivals = lags[others[drops < critical_z() * errors]]
            slopes = _total_and_error(sign * by_block)
            found.append(Slopes(lags, *slopes, len(heights), lags[top], width * self.cell, rivals))
        return min(found[::-1], key=Slopes.length)

    def corrected(self, contrast: Contrast, sign: float, peak: Slopes) -> Slopes:
        """Less the slope that the ticks' times give, which is interpolated between a few lags."""
        _, cells, _, by_block = next(
            s for s in self.smoothed() if s[0] * self.cell == peak.bandwidth
        )
        lags = self.lags[cells]
        knots = np.unique(np.rint(peak.lag + peak.bandwidth * np.array([-1, -0.4, 0, 0.4, 1])))
        moments = np.array([contrast.moments(knot, peak.bandwidth) for knot in knots])
        biases = moments[:, 0] * moments[:, 2] / np.maximum(moments[:, 1], 1)
        by_block = by_block - [np.interp(lags, knots, bias) for bias in biases.T]
        values, errors = _total_and_error(sign * by_block)
        falls = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
        roots = lags[falls] + np.diff(lags)[falls] * values[falls] / -np.diff(values)[falls]
        lag = roots[np.abs(roots - peak.lag).argmin()] if roots.size else peak.lag
        return peak._replace(values=values, errors=SELECTION_INFLATION * errors, lag=float(lag))

    def lead_lag_ratio(self, order: int) -> float:
        """The sum of squares of U at the lags of that sign, over the sum at the others."""
        middle, reach = self.lags.size // 2, math.ceil(self.edge / self.cell)
        squares = self.values.sum(axis=0) ** 2
        sides = squares[middle + 1 :][:reach].sum(), squares[middle::-1][:reach].sum()
        later, earlier = sides[::order]
        return float(later / earlier) if earlier else math.inf if later else math.nan


def _total_and_error(by_block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By batch means. The floor keeps rounding errors, as of two equal prices, from a verdict."""
    errors = np.sqrt(len(by_block) * by_block.var(axis=0, ddof=1))
    return by_block.sum(axis=0), np.maximum(errors, 1e-9 * np.abs(by_block).max(initial=0) + 1e-300)


def block_count(pair: StreamPair, edge: float) -> int:
    """Each is longer than the lags that it holds."""
    streams = pair.first, pair.second
    n_returns = min(np.maximum(np.diff(stream.offsets) - 1, 0).sum() for stream in streams)
    return int(np.clip(min(n_returns / MIN_RETURNS, pair.lengths.sum() / edge), 2, N_BLOCKS))


def sharpest_peak(contrast: Contrast, curve: Curve, sign: float) -> Slopes:
    """Trades come in bursts, so a peak near 0 may be narrower than a cell of the whole range."""
    best = curve, curve.peak(sign)
    while curve.cell > 1:
        curve = Curve.of(contrast, max(curve.edge / ZOOM, 8), is_relative=True)
        if np.count_nonzero(curve.jumps) < MIN_RETURNS * len(curve.jumps):
            break
        peak = curve.peak(sign)
        if peak.length() < best[1].length():
            gain = contrast.moments(round(peak.lag))[0] - contrast.moments(round(best[1].lag))[0]
            if np.divide(*_total_and_error(sign * gain)) > -critical_z():
                best = curve, peak
    return best[0].corrected(contrast, sign, best[1])
