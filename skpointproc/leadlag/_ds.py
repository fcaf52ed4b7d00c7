"""The bucket-counting estimator of Dobrev and Schaumburg."""

import math

import numpy as np

from .._core.lags import MAX_COUNTED_PAIRS, check_bins, check_pairs
from .._core.smoothing import KERNELS
from .._core.walk import Stream, Walk
from ..events._clock import Ruler, snap
from ..events._durations import Duration
from ..events._pair import StreamPair
from ._base import LeadLagEstimator
from ._search import Length, find_candidates, lepski_choice, no_pairs

# The default bin width leaves at most this many lags on each side of 0.
MAX_DEFAULT_OFFSETS = 10**5


class DSEstimator(LeadLagEstimator):
    r"""The lag at which two streams are most often active together, counted in time buckets.

    A window is cut into :math:`m` buckets :math:`(kh, (k+1)h]` from its start. With :math:`a_k`
    and :math:`b_k` equal to 1 where the first and second stream have an event in bucket :math:`k`,

    .. math:: \mathrm{raw}(\ell) = \sum_k a_k b_{k+\ell}, \qquad
              \mathrm{relative}(\ell) = \frac{\mathrm{raw}(\ell)}
              {\min(\sum_k a_k, \sum_k b_{k+\ell})},

    each sum running over :math:`|\ell| \le k < m - |\ell|` and over all windows. The lag is
    :math:`\ell h` at the largest relative activity. **A positive lag means that the first stream
    leads.** Units are as for `KernelLeadLag`.

    The first bucket also holds an event at the window's start, and the last may be short. The cost
    follows the events, not the buckets.

    Parameters
    ----------
    bin_width : duration, optional
        The bucket width :math:`h`, a whole number of clock ticks. By default the bandwidth that
        `LepskiCV` chooses, with at most 100,000 lags on each side: they reach a given ``max_lag``,
        and otherwise at least twice the lag that `LepskiCV` finds.
    max_lag, streams, trim, n_jobs
        As for `KernelLeadLag`.

    Attributes
    ----------
    lag_, leader_, maximizers_, max_lag_, streams_, windows_, time_unit_
        As for `KernelLeadLag`. Each tied lag is a peak of its own.
    bin_width_ : float
        The width used.
    lags_ : ndarray of shape (n_lags,)
        The multiples of ``bin_width_`` that were searched.
    raw_activity_ : ndarray of int, shape (n_lags,)
    relative_activity_ : ndarray of shape (n_lags,)
        Between 0 and 1; 0 where a stream has no bucket to count.

    References
    ----------
    Dobrev and Schaumburg, "High-frequency cross-market trading: model free measurement and
    applications", as set out in section 2 of Shiotani, Hayashi and Koike (2026), "On lead-lag
    estimation of non-synchronously observed point processes".

    Examples
    --------
    >>> from skpointproc import DSEstimator, simulate
    >>> events = simulate.scenario("ns_gamma_1", 4000, shift=0.05, resolution=1e-3, random_state=0)
    >>> DSEstimator(bin_width=1e-3, max_lag=1).fit(events).lag_
    0.05
    """

    def __init__(
        self,
        *,
        bin_width: Duration | None = None,
        max_lag: Duration | None = None,
        streams: tuple | None = None,
        trim: float = 0.025,
        n_jobs: int | None = None,
    ) -> None:
        self.bin_width = bin_width
        self.max_lag = max_lag
        self.streams = streams
        self.trim = trim
        self.n_jobs = n_jobs

    def _fit_peak(self, pair: StreamPair, max_lag: Length) -> tuple[np.ndarray, float]:
        if self.bin_width is None:
            width, covered = self._default_width(pair, max_lag)
        else:
            width, covered = self._given_width(pair.ruler), max_lag.value
        check_bins(2 * covered / width.value + 1)
        reach = math.floor(snap(covered / width.value))
        if reach < 1:
            raise ValueError(
                f"bin_width ({pair.ruler.format(width.value)}) exceeds max_lag "
                f"({pair.ruler.format(max_lag.value)}), which leaves only lag 0. Lower bin_width "
                "or raise max_lag."
            )
        raw, possible = _activity(pair, width.ticks, reach, self.n_jobs)
        if not raw.any():
            raise no_pairs(pair, max_lag)
        self.bin_width_ = width.value
        self.raw_activity_ = raw
        self.relative_activity_ = relative = raw / np.maximum(possible, 1)
        self.lags_ = pair.ruler.from_ticks(np.arange(-reach, reach + 1) * width.ticks)
        best = (np.flatnonzero(relative == relative.max()) - reach) * width.ticks
        return np.column_stack((best, best)), reach * width.ticks

    def _default_width(self, pair: StreamPair, max_lag: Length) -> tuple[Length, float]:
        """The width, and how far the lags reach."""
        candidates = find_candidates(pair, KERNELS["triangular"], max_lag, None, self.n_jobs)
        chosen = lepski_choice(candidates, None, pair.n_events)
        needed = max_lag.ticks
        if self.max_lag is None:
            needed = min(needed, 2 * np.abs(candidates.peaks[chosen].pieces).max())
        ticks = max(candidates.bandwidths[chosen].ticks, math.ceil(needed / MAX_DEFAULT_OFFSETS))
        width = Length(float(pair.ruler.from_ticks(ticks)), float(ticks))
        return width, min(max_lag.value, MAX_DEFAULT_OFFSETS * width.value)

    def _given_width(self, ruler: Ruler) -> Length:
        value = ruler.parse(self.bin_width, "bin_width")
        ticks = float(ruler.measure(value))
        if ruler.rounded and not ticks.is_integer():
            raise ValueError(
                f"bin_width={self.bin_width!r} is {ticks:.6g} ticks of this clock, so buckets "
                "would hold unequal numbers of ticks and put a comb in the curve. Use a multiple "
                f"of {ruler.format(float(ruler.tick))}."
            )
        return Length(value, ticks)


def _activity(
    pair: StreamPair, width: float, reach: int, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Raw activity at the offsets ``-reach..reach``, and the most that it could have been."""
    exact = pair.ruler.gridded and width.is_integer()
    spans = pair.lengths / width if exact else snap(pair.lengths / width)
    last = np.maximum(np.ceil(spans).astype(np.int64) - 1, 0)
    first, second = (_occupied(pair, s, width, last, exact) for s in (pair.first, pair.second))

    def at_least(room: np.ndarray) -> np.ndarray:
        """For each offset from 0 to ``reach``, how many buckets have room for it."""
        return np.cumsum(np.bincount(np.minimum(room, reach), minlength=reach + 1)[::-1])[::-1]

    room = np.minimum(first.ticks, last[first.window_index()] - first.ticks)
    walk = Walk(first, second, -reach, reach, n_jobs, reach=np.minimum(room, reach))
    check_pairs(walk.n_pairs, MAX_COUNTED_PAIRS, "max_lag")
    # Shifted by the offset, the second stream loses twice as much at one end and none at the other.
    ahead = at_least(second.ticks // 2)
    behind = at_least((last[second.window_index()] - second.ticks) // 2)
    own = at_least(room)
    return walk.counts(), np.append(np.minimum(own, behind)[:0:-1], np.minimum(own, ahead))


def _occupied(
    pair: StreamPair, stream: Stream, width: float, last: np.ndarray, exact: bool
) -> Stream:
    """The buckets that hold an event, as a stream of its own."""
    window = stream.window_index()
    if exact:
        # In integers, for windows of more than 2**53 ticks; a start between ticks changes nothing.
        buckets = (stream.ticks - pair.starts[window] - 1) // int(width)
    else:
        # Such a width is itself rounded, which must not push an event over a bucket's end.
        elapsed = pair.elapsed(stream)
        buckets = np.ceil((elapsed - 2 * np.spacing(elapsed)) / width).astype(np.int64) - 1
    buckets = buckets.clip(0, last[window])
    is_new = np.append(True, (np.diff(buckets) != 0) | (np.diff(window) != 0))
    return Stream(buckets[is_new], window[is_new].searchsorted(np.arange(last.size + 1)))
