"""The lags that `Connectivity` looks at: their bins, the shapes of effects, and a default range.

`LagBins` cuts the correlograms into bins, and holds the templates that an effect is matched with.
`default_lags` is the range of synapses, unless a scan of all correlograms shows another time scale.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._core.all_pairs import MergedStreams
from .._correlogram.all_pairs import counts_below
from .._stats.scan import scan_histograms
from ..events._views import WindowLayout

# The bins in the range of lags: as many as are wanted, and as are allowed.
BINS_IN_RANGE, MAX_BINS_IN_RANGE = 10, 24
# Far from the range, at least so many bins are pooled, into at most so many pools on each side.
MIN_POOL_SIZE, MAX_POOLS = 4, 24
# The delays of single synapses, in seconds.
MONOSYNAPTIC = (0.001, 0.006)
MAX_SCANNED_STREAMS = 60


@dataclass(frozen=True)
class LagBins:
    """``size`` equal bins to either side of 0, of which ``first:last`` are the range of lags.

    Bin ``k`` has its centre at ``k + phase`` widths. A two-sided array runs from the last bin of
    the negative lags to that of the positive ones. The model works on pools of these bins.
    """

    first: int
    last: int
    size: int
    phase: float

    @classmethod
    def for_lags(cls, low: float, high: float, max_lag: float) -> tuple["LagBins", int]:
        """Also the width of a bin; all in ticks. The range starts at a multiple of that width."""
        wanted = (high - low) / BINS_IN_RANGE
        if low >= (high - low) / MAX_BINS_IN_RANGE:
            wanted = low / max(round(low / wanted), 1)
        width = max(math.ceil(wanted * (1 - 1e-9)), 1)
        first = max(math.ceil(low / width - 0.2), 1)
        # A bin of one tick at the upper end lies in the range.
        last = max(round(high / width) + (width == 1), first + 1)
        size = max(round(max_lag / width), 2 * last + MIN_POOL_SIZE)
        return cls(first, last, size, round((width - 1) / (2 * width), 3)), width

    @property
    def span(self) -> int:
        """The number of bins in the range."""
        return self.last - self.first

    @cached_property
    def centres(self) -> np.ndarray:
        later = np.arange(self.size) + self.phase
        return np.append(-later[::-1], later)

    @cached_property
    def pooling(self) -> np.ndarray:
        """Indexed [two-sided bin, pool]. Bins up to a little beyond the range stay single."""
        n_single = self.last + self.span // 2
        n_pools = min(max((self.size - n_single) // MIN_POOL_SIZE, 1), MAX_POOLS)
        far = np.arange(self.size - n_single) * n_pools // (self.size - n_single)
        pools = np.append(np.arange(n_single), n_single + far)
        half = pools[-1] + 1
        return np.eye(2 * half)[np.append(half - 1 - pools[::-1], half + pools)]

    @cached_property
    def pool_sizes(self) -> np.ndarray:
        return self.pooling.sum(axis=0)

    @cached_property
    def pool_centres(self) -> np.ndarray:
        return self.centres @ self.pooling / self.pool_sizes

    @property
    def zero(self) -> int:
        """The first pool of the positive lags."""
        return self.pool_sizes.size // 2

    @property
    def in_range(self) -> slice:
        """The pools of the range, on the positive side."""
        return slice(self.zero + self.first, self.zero + self.last)

    @property
    def central(self) -> slice:
        """The pools nearer 0 than the range."""
        return slice(self.zero - self.first, self.zero + self.first)

    def fold(self, values: np.ndarray, n_pools: int | None = None) -> np.ndarray:
        """From [pair, pool] to [direction, pair, pool from 0 outward]; positive lags first."""
        sides = values[:, self.zero :], values[:, self.zero - 1 :: -1]
        return np.array([side[:, :n_pools] for side in sides])

    def from_range_on(self, folded: np.ndarray) -> np.ndarray:
        """From pools from 0 outward to the bins from ``first`` on, each with an even share."""
        shares = (self.pooling / self.pool_sizes)[self.size + self.first :, self.zero :]
        return folded @ shares.T

    def sums_in_range(self, values: np.ndarray) -> np.ndarray:
        """From [pair, pool] to [direction, pair]."""
        return np.array([side[:, self.in_range].sum(axis=1) for side in (values, values[:, ::-1])])

    @cached_property
    def shapes(self) -> np.ndarray:
        """The templates of an effect, indexed [pool, shape], each of norm 1.

        With t the time since an onset, in spans of the range, they are exponentials exp(-t /
        decay), the same with a gradual rise 1 - exp(-t / 0.2), and steps. Slow ones set in early
        and go on beyond the range; the others end with it.
        """
        span = self.span
        since = np.arange(2 * self.size) - self.size - self.first
        onsets = np.unique(np.arange(BINS_IN_RANGE) * span // BINS_IN_RANGE)
        early = onsets[onsets < span / 2]
        curves = [
            np.where(since >= onset, np.exp(-np.abs(since - onset) / (decay * span)), 0)
            * ((since < span) | (decay > 0.5))
            for decay, allowed in ((0.1, onsets), (0.3, onsets[onsets < 0.8 * span]), (0.8, early))
            for onset in allowed
        ]
        for decay in (0.8, 2.5):
            for age in (np.maximum(since + 1 - onset, 0) / span for onset in early[::2]):
                curves.append(np.exp(-age / decay) * -np.expm1(-age / 0.2))
        curves += [(since >= onset) & (since < span) for onset in early[::2]]
        shapes = (np.array(curves) @ self.pooling / np.sqrt(self.pool_sizes)).T
        return np.unique(shapes / np.linalg.norm(shapes, axis=0), axis=1)

    @cached_property
    def shape_prior(self) -> np.ndarray:
        """The prior probability of each shape: width ** 2 * exp(-3 onset / span), normalised."""
        inside = self.shapes[self.in_range]
        widths = inside.sum(axis=0) ** 2 / (inside**2).sum(axis=0)
        onsets = (inside > 0).argmax(axis=0)
        weights = widths**2 * np.exp(-3 * onsets / self.span)
        return weights / weights.sum()


def usual_lags(merged: MergedStreams, layout: WindowLayout) -> tuple[float, float, bool]:
    """The range to start from, in ticks, and whether it is that of synapses.

    That needs a unit, a fine clock, and events that are neither closer than its end nor too rare
    for any to coincide. Otherwise it ends at a twentieth of the streams' typical gap.
    """
    counts = np.bincount(merged.codes, minlength=merged.n_streams)
    gap = _typical_gap(merged, layout)
    if layout.timescale.in_seconds:
        low, high = layout.timescale.measure(np.array(MONOSYNAPTIC))
        coincidences = float(counts[0]) * counts[1] * (high - low) / layout.lengths.sum()
        if low >= 1 and high < min(gap, layout.lengths.max() / 4) and coincidences >= 0.1:
            return low, high, True
    return *_around(min(gap / 60, layout.lengths.max() / 12)), False


def default_lags(
    merged: MergedStreams, layout: WindowLayout, n_jobs: int | None
) -> tuple[float, float]:
    """A range in ticks: `usual_lags`, or one around the median lag of the `_clear_peaks`.

    The range of synapses is left if over twice as many peaks lie to one side of it as within it,
    from three pairs or half of all. The shortest peaks may be those of duplicates, and count only
    if they are more than those can be: one for every two streams. Streams come most active first.
    """
    low, high, is_synaptic = usual_lags(merged, layout)
    gap = _typical_gap(merged, layout)
    d = min(merged.n_streams, MAX_SCANNED_STREAMS)
    active = (
        merged.where(merged.codes < d)._replace(n_streams=d) if d < merged.n_streams else merged
    )
    peaks = _clear_peaks(active, min(2 * gap, layout.lengths.max() / 3), n_jobs)
    is_short = peaks < (low if is_synaptic else gap / 500)
    short, longer = peaks[is_short], peaks[~is_short]
    if short.size > max(d / 2, 2 * longer.size) or (d == 2 and not (is_synaptic or longer.size)):
        longer = short
    elif is_synaptic:
        late = longer[longer > 0.9 * high]
        is_many = late.size >= min(3, d * (d - 1) / 4)
        longer = late if is_many and late.size > 2 * (longer.size - late.size) else late[:0]
    if not longer.size:
        return low, high
    return _around(float(np.quantile(longer, 0.5, method="lower")))


def _around(lag: float) -> tuple[float, float]:
    return max(lag / 2, 1), max(3 * lag, 4)


def _typical_gap(merged: MergedStreams, layout: WindowLayout) -> float:
    """One over the rate of a random event's stream, which silent streams hardly change."""
    counts = np.bincount(merged.codes).astype(float)
    return float(layout.lengths.sum() * counts.sum() / (counts @ counts))


def _clear_peaks(merged: MergedStreams, reach: float, n_jobs: int | None) -> np.ndarray:
    """The lag of each ordered pair's most significant peak, for those that have a clear one.

    Cells are a quarter of an octave wide. A clear peak is significantly above twice the density at
    the opposite lags, and twice that two octaves later. No rhythm, grid or dead time has one.
    """
    ends = np.unique(np.ceil(2 ** np.arange(0, math.log2(max(reach, 32)), 0.25)).astype(np.int64))
    counts = counts_below(merged, ends, n_jobs)[..., 1:]
    widths = np.diff(ends)
    # A pseudo-count keeps an empty reference from having no error.
    densities = uniform_filter1d(counts + 1, 3) / uniform_filter1d(widths * 1.0, 3)
    later = ends.searchsorted(4 * ends[:-1])
    tested = np.flatnonzero(later < widths.size)
    references = np.maximum(densities.swapaxes(0, 1)[..., tested], densities[..., later[tested]])
    pairs = ~np.eye(merged.n_streams, dtype=bool)
    peak = scan_histograms(
        counts[pairs][:, tested], 2 * references[pairs] * widths[tested], max_bins=2
    )
    is_clear = peak._replace(n_tests=peak.n_tests * pairs.sum()).is_significant
    return np.sqrt(ends[peak.low] * (ends[peak.high + 1] - 1.0))[is_clear]
