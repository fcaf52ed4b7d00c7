"""The centre of a peak, to a fraction of the clock's tick, with its standard error.

Rounding both stamps spreads a delay over the ticks around it, but keeps its mean. So the centre is
an M-estimate whose score is linear over the peak, like a mean's, and then falls back to 0 (Hampel's
redescending function). With its corners a whole number of cells apart, an even background adds
nothing to the score wherever the centre lies between two ticks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._correlogram.nulls import Surrogates
from .._correlogram.table import MIN_BLOCKS, N_CELLS, BlockedPair

Source = BlockedPair | Surrogates
# The score is linear up to this many half-widths of the peak, and at least two ticks.
LINEAR_WIDTHS, FEWEST_TICKS = 2.5, 2
# The standard errors by which the curve must fall to show a peak's half-width.
CLEAR_FALL = 4.5
# Those by which halving the smoothing must move the centre to show a skewed peak.
CLEAR_DRIFT = 5
# And those by which a peak must exceed any other for its centre to be the lag.
CLEAR_LEAD = 3


class Centre(NamedTuple):
    """In ticks and in the caller's order. ``influences`` are the blocks' parts of the error."""

    lag: float
    influences: np.ndarray
    least_error: float

    @property
    def error(self) -> float:
        return standard_error(self.influences, self.least_error)

    def beside(self, rival: float | None) -> "Centre":
        """With an error so large that its interval holds a `rival_peak` too."""
        if rival is None:
            return self
        return self._replace(least_error=max(self.least_error, abs(rival - self.lag) / 1.5))

    def interval(self, level: float) -> tuple[float, float]:
        margin = stdtrit(max(self.influences.size - 1, 1), (1 + level) / 2) * self.error
        return self.lag - margin, self.lag + margin


def standard_error(influences: np.ndarray, least: float = 0.0) -> float:
    """Infinite if the blocks are too few."""
    if influences.size < MIN_BLOCKS:
        return math.inf
    return max(math.sqrt(influences.size * influences.var(ddof=1)), least)


def blocked_of(source: Source) -> BlockedPair:
    return source.blocked if isinstance(source, Surrogates) else source


def with_cuts(source: Source, cuts: np.ndarray) -> Source:
    """With blocks of time that it shares with other pairs."""
    blocked = replace(blocked_of(source), given_cuts=cuts)
    return replace(source, blocked=blocked) if isinstance(source, Surrogates) else blocked


def smoothing_for(source: Source, peak: float) -> float:
    """The reach of the score's linear part in ticks, for the peak at this lag of the caller's.

    A wide score follows the long side of a skewed peak, so it is halved while that clearly moves
    the centre.
    """
    blocked = blocked_of(source)
    least = max(blocked.finest, FEWEST_TICKS)
    smoothing = max(LINEAR_WIDTHS * _half_width(source, blocked.sign * peak), least)
    wide = centre_of(source, peak, smoothing)
    while smoothing > least:
        narrow = centre_of(source, peak, max(smoothing / 2, least))
        noise = standard_error(wide.influences - narrow.influences, narrow.least_error)
        if abs(wide.lag - narrow.lag) <= CLEAR_DRIFT * noise:
            break
        smoothing, wide = max(smoothing / 2, least), narrow
    return smoothing


def centre_of(source: Source, peak: float, smoothing: float) -> Centre:
    """The nearest root of the score, uphill from the peak."""
    blocked = blocked_of(source)
    peak, reach = blocked.sign * peak, 4 * math.ceil(smoothing) + 2
    lags, observed, expected, cell = source.histograms(peak - reach, peak + reach)
    counts, corner = observed - expected, math.ceil(smoothing / cell - 1e-9)
    if (is_left_out := np.abs(lags) < blocked.pair.min_lag).any() and not is_left_out.all():
        # A hole in the background would push the centre away from it.
        level = np.median(counts.sum(axis=0)[~is_left_out])
        counts[:, is_left_out] = level / len(counts)

    else:
        _remove_spike_at_0(lags, counts, observed, abs(peak) / cell)

    def score(cells: np.ndarray) -> np.ndarray:
        return np.sign(cells) * np.clip(corner - np.abs(np.abs(cells) - corner), 0, None)

    # Between two cells the sum of the scores is linear in the centre.
    sums = np.correlate(
        counts.sum(axis=0), score(np.arange(-2 * corner, 2 * corner + 1.0)), "valid"
    )
    start = int(np.abs(lags[2 * corner : -2 * corner] - peak).argmin())
    roots = np.flatnonzero((sums[:-1] >= 0) & (sums[1:] <= 0) & (sums[:-1] > sums[1:]))
    roots = roots[roots >= start] if sums[start] > 0 else roots[roots <= start][::-1]
    if not roots.size:
        return Centre(blocked.sign * peak, np.zeros(len(counts)), math.inf)
    slope = sums[roots[0]] - sums[roots[0] + 1]
    place = 2 * corner + roots[0] + sums[roots[0]] / slope
    influences = counts @ score(np.arange(lags.size) - place) * cell / slope
    # Where all pairs have one lag the blocks agree exactly, but one more pair would move it.
    return Centre(
        blocked.sign * (lags[0] + place * cell) + 0.0, blocked.sign * influences, cell / slope
    )


def _remove_spike_at_0(
    lags: np.ndarray, counts: np.ndarray, observed: np.ndarray, distance: float
) -> None:
    """Duplicates beside a peak ``distance`` cells away would draw its centre towards 0."""
    zero = int(np.abs(lags).argmin())
    if distance > 1 and 0 < zero < lags.size - 1:
        before, ties, after = observed[:, zero - 1 : zero + 2].sum(axis=0)
        if ties - max(before, after) > CLEAR_FALL * math.sqrt(ties + max(before, after)):
            counts[:, zero] = counts[:, zero - 1 if before < after else zero + 1]


def rival_peak(source: Source, peak: float, smoothing: float) -> float | None:
    """Another lag, well away from the caller's ``peak``, whose excess is not clearly smaller."""
    blocked = blocked_of(source)
    peak, edge, half = blocked.sign * peak, blocked.max_lag.ticks, smoothing / 2

    def fullest(low: float, high: float, gap: float) -> tuple[float, np.ndarray, float]:
        """The middle of the best box at least ``gap`` from the peak, its blocks, and the cell."""
        lags, observed, expected, cell = source.histograms(low - half, high + half)
        size = 2 * round(half / cell) + 1
        running = np.cumsum(np.pad(observed - expected, ((0, 0), (1, 0))), axis=1)
        boxes, middles = (
            running[:, size:] - running[:, :-size],
            lags[size // 2 :][: lags.size - size + 1],
        )
        allowed = np.abs(middles - peak) >= gap + (cell if gap else 0)
        if not allowed.any():
            return math.nan, boxes[:, :0], cell
        k = np.where(allowed, boxes.sum(axis=0), -np.inf).argmax()
        return middles[k], boxes[:, k], cell

    rival, _, cell = fullest(-edge, edge, 2 * smoothing)
    if math.isnan(rival):
        return None
    # Both again on the same, finer cells.
    _, own, _ = fullest(peak - cell, peak + cell, 0)
    rival, other, _ = fullest(rival - cell, rival + cell, 2 * smoothing)
    if math.isnan(rival) or (own - other).sum() > CLEAR_LEAD * standard_error(own - other):
        return None
    return float(blocked.sign * rival)


def _half_width(source: Source, peak: float) -> float:
    """The least distance at which the curve has clearly fallen half way to the lags beyond."""
    most = max(blocked_of(source).max_lag.ticks / 4, 0.5)
    begin, best = max(most / 2**24, 0.5), (-math.inf, most)
    while begin <= most:
        end = min(begin * N_CELLS / 32, most)
        lags, observed, expected, cell = source.histograms(peak - 4 * end, peak + 4 * end)
        widths = begin * 2 ** np.arange(0, math.log2(end / begin) + 0.25, 0.5)
        # The share of each cell within 1, 2 and 4 widths of the peak.
        reaches = np.multiply.outer([1, 2, 4], widths)[..., None]
        inner, twice, fourfold = np.clip((reaches - np.abs(lags - peak)) / cell + 0.5, 0, 1)
        falls = (observed - expected) @ (2 * inner - twice).T
        heights = (observed - expected).sum(axis=0) @ (inner - (fourfold - twice) / 2).T
        variances = np.maximum(len(falls) * falls.var(axis=0), twice @ observed.sum(axis=0) + 1)
        z = falls.sum(axis=0) / np.sqrt(variances)
        # Below one tick, the lags beyond are still on the flanks of a peak a few ticks wide.
        needed = heights * np.where(widths < 1, 3 / 4, 1 / 2)
        if (is_half := (z > CLEAR_FALL) & (falls.sum(axis=0) >= needed)).any():
            return float(widths[is_half.argmax()])
        best = max(best, (z.max(), widths[z.argmax()]))
        begin = end * 2**0.5
    return float(best[1])
