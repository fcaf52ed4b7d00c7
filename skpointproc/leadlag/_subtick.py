"""The centre of a peak, to a fraction of the clock's tick: a redescending M-estimate.

Rounding both stamps spreads a delay over the ticks around it, but keeps its mean. The centre c
therefore solves

    sum over pairs of psi((lag - c) / s) = 0,

where psi(u) = u up to 1, like the score of a mean, and falls back to 0 at 2 (Hampel 1974, "The
influence curve and its role in robust estimation"). The scale s is a whole number of cells, so an
even background adds nothing to the sum wherever c lies between two ticks.

Lengths are in ticks, and lags in the caller's order of the streams.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._correlogram.artefacts import anomaly_at_zero
from .._correlogram.nulls import Source, Surrogates, blocked_of
from .._correlogram.table import MIN_BLOCKS, N_CELLS
from .._stats.scan import critical_z, scan_histograms
from ._maximisers import PSEUDO_COUNT

# The scale s in half-widths of the peak, and its least value in ticks.
SCALE_IN_HALF_WIDTHS = 2.5
MIN_SCALE = 2
# A half-width is sought over this many halvings of the search range, in two steps each.
MAX_HALVINGS = 24
# The z-scores that show a fall of the curve, and a move of the centre, among so many widths.
MIN_FALL_Z = 4.5
MAX_DRIFT_Z = 5
# Ties move a centre however small their share, so any significant excess is a spike.
ANY_EXCESS = 1 + 1e-9


class LagEstimate(NamedTuple):
    """A lag, each block's part of its error, and a further error that the blocks cannot show."""

    lag: float
    influences: np.ndarray
    extra_error: float

    @property
    def std_error(self) -> float:
        return standard_error(self.influences, self.extra_error)

    def interval(self, level: float) -> tuple[float, float]:
        """Student's, with a degree of freedom for each block but one."""
        margin = stdtrit(max(self.influences.size - 1, 1), (1 + level) / 2) * self.std_error
        return self.lag - margin, self.lag + margin


def centre_of(source: Source, peak: float, scale: float) -> LagEstimate:
    """The nearest root of the estimating equation, uphill from the maximiser ``peak``.

    A block's influence is its sum of psi over the slope of the total.
    """
    blocked = blocked_of(source)
    peak = blocked.sign * peak
    reach = 4 * math.ceil(scale) + 2
    lags, observed, expected, cell = source.histograms(peak - reach, peak + reach)
    counts = observed - expected
    is_left_out = np.abs(lags) < blocked.pair.min_lag
    if is_left_out.any() and not is_left_out.all():
        # A gap in the background would push the centre away from it.
        counts[:, is_left_out] = np.median(counts.sum(axis=0)[~is_left_out]) / len(counts)
    elif abs(peak) > cell:
        _remove_spike_at_zero(lags, counts, observed)
    corner = math.ceil(scale / cell - 1e-9)

    def psi(cells: np.ndarray) -> np.ndarray:
        return np.sign(cells) * np.clip(corner - np.abs(np.abs(cells) - corner), 0, None)

    # Between two cells the sum is linear in the centre.
    sums = np.correlate(counts.sum(axis=0), psi(np.arange(-2 * corner, 2 * corner + 1.0)), "valid")
    start = int(np.abs(lags[2 * corner : -2 * corner] - peak).argmin())
    roots = np.flatnonzero((sums[:-1] >= 0) & (sums[1:] <= 0) & (sums[:-1] > sums[1:]))
    roots = roots[roots >= start] if sums[start] > 0 else roots[roots <= start][::-1]
    if not roots.size:
        return LagEstimate(blocked.sign * peak, np.zeros(len(counts)), math.inf)
    slope = sums[roots[0]] - sums[roots[0] + 1]
    place = 2 * corner + roots[0] + sums[roots[0]] / slope
    influences = counts @ psi(np.arange(lags.size) - place) * cell / slope
    # Where all pairs have one lag the blocks agree exactly, but one more pair would move it.
    return LagEstimate(
        blocked.sign * (lags[0] + place * cell) + 0.0, blocked.sign * influences, cell / slope
    )


def _remove_spike_at_zero(lags: np.ndarray, counts: np.ndarray, observed: np.ndarray) -> None:
    """Give a spike of ties the counts of its lower neighbour, since it draws the centre to 0."""
    zero = int(np.abs(lags).argmin())
    if not 0 < zero < lags.size - 1:
        return
    before, ties, after = observed[:, zero - 1 : zero + 2].sum(axis=0)
    by_distance = np.array([[ties / 2, before], [ties / 2, after]])
    if anomaly_at_zero(by_distance, np.array([0.5, 1.5]), ANY_EXCESS).n_bins:
        counts[:, zero] = counts[:, zero - 1 if before < after else zero + 1]


def standard_error(influences: np.ndarray, extra_error: float = 0.0) -> float:
    """Of a sum over blocks, by batch means, with an independent error; infinite for few blocks."""
    if influences.size < MIN_BLOCKS:
        return math.inf
    return math.sqrt(influences.size * influences.var(ddof=1) + extra_error**2)


def choose_scale(source: Source, peak: float) -> float:
    """The scale s: `SCALE_IN_HALF_WIDTHS`, halved while that moves the centre significantly.

    This is Lepski's method with a paired z-test. A wide psi follows the long side of a skewed peak.
    """
    blocked = blocked_of(source)
    min_scale = max(blocked.finest, MIN_SCALE)
    scale = max(SCALE_IN_HALF_WIDTHS * _half_width(source, blocked.sign * peak), min_scale)
    wide = centre_of(source, peak, scale)
    while scale > min_scale:
        halved = max(scale / 2, min_scale)
        narrow = centre_of(source, peak, halved)
        error = standard_error(wide.influences - narrow.influences, narrow.extra_error)
        if abs(wide.lag - narrow.lag) <= MAX_DRIFT_Z * error:
            break
        scale = halved
        wide = narrow
    return scale


def _half_width(source: Source, peak: float) -> float:
    """The half-width at half maximum of the peak at this lag of the canonical order.

    It is the least w at which the pairs within w exceed those from w to 2 w significantly, and by
    half of their excess over the pairs beyond. Failing that, the w with the largest z-score.
    """
    widest = max(blocked_of(source).max_lag.ticks / 4, 0.5)
    begin = max(widest / 2**MAX_HALVINGS, 0.5)
    best = -math.inf, widest
    while begin <= widest:
        end = min(begin * N_CELLS / 32, widest)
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
        is_halved = falls.sum(axis=0) >= heights * np.where(widths < 1, 3 / 4, 1 / 2)
        is_halved &= z > MIN_FALL_Z
        if is_halved.any():
            return float(widths[is_halved.argmax()])
        best = max(best, (z.max(), widths[z.argmax()]))
        begin = end * 2**0.5
    return float(best[1])


def second_mode(source: Source, peak: float, scale: float) -> float | None:
    """The scan statistic's strongest excess away from ``peak``, unless it is significantly lower.

    Both are compared by their pairs in a window as long as ``scale``, with a paired z-test.
    """
    blocked = blocked_of(source)
    peak = blocked.sign * peak
    edge = blocked.max_lag.ticks
    half = round(scale / 2)

    def strongest(low: float, high: float) -> tuple[float | None, int]:
        lags, observed, expected, cell = source.histograms(low, high)
        is_away = np.abs(lags - peak) >= 2 * scale - half + cell
        if not is_away.any():
            return None, cell
        counts = observed.sum(axis=0)
        null = expected.sum(axis=0)
        null += max((counts - null)[is_away].mean(), PSEUDO_COUNT)
        run = scan_histograms(counts * is_away, null, max_bins=2 * round(half / cell) + 1)
        return round(lags[run.low : run.high + 1].mean()) if is_away[run.low] else None, cell

    def excess_by_block(middle: float) -> np.ndarray:
        _, observed, expected, _ = source.histograms(round(middle) - half, round(middle) + half)
        return (observed - expected).sum(axis=1)

    other, cell = strongest(-edge, edge)
    if other is not None and cell > 1:
        other, _ = strongest(other - cell - scale, other + cell + scale)
    if other is None:
        return None
    lead = excess_by_block(peak) - excess_by_block(other)
    return None if lead.sum() > critical_z() * standard_error(lead) else float(blocked.sign * other)


def with_cuts(source: Source, cuts: np.ndarray) -> Source:
    """With blocks of time that it shares with other pairs."""
    blocked = replace(blocked_of(source), given_cuts=cuts)
    return replace(source, blocked=blocked) if isinstance(source, Surrogates) else blocked
