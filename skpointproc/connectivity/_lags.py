"""The lags that `Connectivity` looks at: their bins, the shapes of effects, and a default range.

`LagBins` cuts the correlograms into bins, and holds the templates that an effect is matched with.
`default_lags` finds the time scale of directed effects, by a scan for lags at which the two sides
of a correlogram differ.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.all_pairs import MergedStreams
from .._correlogram.all_pairs import one_sided_counts
from .._correlogram.artefacts import anomaly_at_zero
from .._stats.scan import scan_histograms

# The bins in the range of lags: as many as are wanted, and as are allowed.
BINS_IN_RANGE, MAX_BINS_IN_RANGE = 10, 24
# Far from the range, at least so many bins are pooled, into at most so many pools on each side.
MIN_POOL_SIZE, MAX_POOLS = 4, 24
# A detector's dead time leaves at most this share of the pairs. Inhibition usually leaves more.
DEAD_TIME_DEFICIT = 0.25
# The default range is sought among the most active streams, in walks of so many octaves each.
MAX_SCANNED_STREAMS, MAX_WALKS, OCTAVES_PER_WALK = 60, 4, 8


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

    def fold(self, values: np.ndarray) -> np.ndarray:
        """From [pair, pool] to [direction, pair, pool from 0 outward]; positive lags first."""
        return np.array([values[:, self.zero :], values[:, self.zero - 1 :: -1]])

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


def default_lags(merged: MergedStreams, exposure: float, n_jobs: int | None) -> tuple[float, float]:
    """A range in ticks, around the first octave of lags in which correlograms are asymmetric.

    Lags near a dead time that a tenth of the pairs have are passed over. If no pair is asymmetric,
    the range ends at a twentieth of the median stream's mean gap. Streams come most active first.
    """
    gap = exposure / float(np.median(np.bincount(merged.codes)))
    starts, octaves, following, dead_time = [], [], [], 0.0
    for edges, counts in _octave_counts(merged, gap / 2, n_jobs):
        deficits = anomaly_at_zero(counts, edges, DEAD_TIME_DEFICIT, max_distance=gap / 4)
        dead_time = max(dead_time, float(np.quantile(deficits.distance, 0.9, method="lower")))
        starts.append(edges[:-2])
        octaves.append(counts[..., 1:-1])
        following.append(counts[..., 2:])
    lags = np.concatenate(starts[::-1])
    is_searched = (lags > 4 * dead_time) & (lags <= gap / 4)
    found = lags[:0]
    if is_searched.any():
        searched = (np.dstack(parts[::-1])[..., is_searched] for parts in (octaves, following))
        found = lags[is_searched][_asymmetric_octaves(*searched)]
    centre = float(np.quantile(found, 0.25, method="lower")) if found.size else None
    centre = centre or max(gap / 60, 4 * dead_time)
    return max(centre / 2, 1), max(3 * centre, 4)


def _octave_counts(
    merged: MergedStreams, reach: float, n_jobs: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """From long lags to short: edges that double, and the counts [pair, side, bin] up to each."""
    is_kept = merged.codes < MAX_SCANNED_STREAMS
    n_streams = min(merged.n_streams, MAX_SCANNED_STREAMS)
    active = MergedStreams(merged.events.where(is_kept), merged.codes[is_kept], n_streams)
    first, second = np.triu_indices(n_streams, 1)
    ends = 2 ** np.arange(OCTAVES_PER_WALK + 2)
    for walk in range(MAX_WALKS):
        width = max(round(reach / 2 ** (OCTAVES_PER_WALK * walk) / ends[-1]), 1)
        counts = one_sided_counts(active, width, int(ends[-1]), n_jobs)[0]
        counts = np.add.reduceat(counts, np.append(0, ends[:-1]), axis=2, dtype=float)
        yield width * ends, np.stack((counts[first, second], counts[second, first]), axis=1)
        if width == 1:
            return


def _asymmetric_octaves(counts: np.ndarray, following: np.ndarray) -> np.ndarray:
    """The most significant octave of each side that has an excess over the other side.

    Both arrays are indexed [pair, side, octave]; ``following`` is of lags twice as long. Given the
    sum of both sides, a count is binomial. A slow asymmetry is linear in the lag, so an octave has
    a quarter of that of the next, and this part is expected.
    """
    slow = (following - following[:, ::-1]) / 4
    expected = np.maximum((counts + counts[:, ::-1] + slow) / 2, counts / 4)
    # The binomial's variance over its mean is 1/2, and the slow part adds an eighth to it.
    excess = scan_histograms(counts, expected, dispersion=9 / 16, max_bins=1)
    return excess.low[excess._replace(n_tests=excess.n_tests * excess.low.size).is_significant]
