"""The bucket-counting estimator of Dobrev and Schaumburg.

The lag maximises the relative activity: the share of occupied time buckets that have an occupied
bucket of the other stream so much later. `DSEstimator` has the formula and the reference.
"""

import math
from typing import NamedTuple

import numpy as np

from .._checks import warn
from .._core.lags import MAX_COUNTED_PAIRS, check_pairs
from .._core.smoothing import KERNELS
from .._core.walk import Stream, Walk
from .._correlogram.accumulated import AccumulatedPair
from .._correlogram.independence import DEPENDENCE_LEVEL, Dependence
from .._correlogram.table import Length, no_pairs
from .._incremental import Totals
from ..events._clock import Duration, TimeScale, bins_per_side, snap
from ..events._views import SortedEvents, StreamPair
from ._base import LeadLagEstimator, Maximum
from ._maximisers import central_lag, find_candidates, lepski_choice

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
        `LepskiCV` chooses, widened along its grid until both see the same peak. There are then at
        most 100,000 lags on each side; they reach a given ``max_lag``, and otherwise at least
        twice the lag.
    max_lag, streams, trim, n_jobs
        As for `KernelLeadLag`.

    Attributes
    ----------
    lag_, pvalue_, leader_, maximizers_, max_lag_, lag_rounding_, streams_, windows_, time_unit_
        As for `KernelLeadLag`. Each tied lag is a peak of its own. The lag allows for no confound,
        and there is no leader if it is only that of a confound.
    bin_width_ : float
        The width used.
    lags_ : ndarray of shape (n_lags,)
        The multiples of ``bin_width_`` that were searched.
    raw_activity_ : ndarray of int, shape (n_lags,)
    relative_activity_ : ndarray of shape (n_lags,)
        Between 0 and 1; 0 where a stream has no bucket to count.

    See Also
    --------
    KernelLeadLag : A smooth curve, and usually a smaller error.

    Notes
    -----
    `partial_fit` needs a fixed ``max_lag`` and ``bin_width``. Its activities are exactly those of
    one fit, but for events within float noise of a bucket's edge on a continuous clock.
    ``lag_rounding_`` concerns only the interval and the test.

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

    def _maximise(self, pair: StreamPair, dependence: Dependence, widths: list[Length]) -> Maximum:
        max_lag = dependence.blocked.max_lag
        if widths:
            activity = Activity.of(widths[0], self._buckets(pair, widths[0], max_lag.value))
        else:
            activity = self._default_activity(pair, max_lag)
        if not activity.raw.any():
            raise no_pairs(pair, max_lag)
        if dependence.excess is None or dependence.pvalue <= DEPENDENCE_LEVEL:
            _warn_of_weak_maxima(activity)
        self.bin_width_ = activity.width.value
        self.raw_activity_ = activity.raw
        self.relative_activity_ = activity.relative
        self.lags_ = pair.timescale.from_ticks(activity.lags)
        best = activity.lags[activity.best]
        return Maximum(np.column_stack((best, best)), activity.lags[-1], activity.width.ticks)

    def _buckets(self, pair: StreamPair, width: Length, max_lag: float) -> np.ndarray:
        if isinstance(pair, AccumulatedPair):
            return pair.totals["buckets"]
        return _count_buckets(pair, width, max_lag, self.n_jobs)

    def _must_be_fixed(self) -> str:
        if self.max_lag is None or self.bin_width is None:
            return "a fixed max_lag and bin_width"
        return ""

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        pair = StreamPair.of(events, names)
        (width,) = self._given_widths(pair.timescale)
        buckets = self._buckets(pair, width, pair.timescale.parse(self.max_lag, "max_lag"))
        buckets += totals["buckets"] if totals else 0
        return super()._add_batch(totals, events, names) | {"buckets": buckets}

    def _default_activity(self, pair: StreamPair, max_lag: Length) -> "Activity":
        """From Lepski's bandwidth upwards, until the buckets show the peak that the kernel sees."""
        candidates = find_candidates(pair, KERNELS["triangular"], max_lag, [], self.n_jobs)
        chosen = lepski_choice(candidates, None, pair.n_events)
        lag = central_lag(candidates.peaks[chosen].pieces)
        needed = max_lag.ticks if self.max_lag is not None else min(max_lag.ticks, 2 * abs(lag))
        min_width = math.ceil(needed / MAX_DEFAULT_OFFSETS)
        for ticks in sorted(
            {float(max(h.ticks, min_width)) for h in candidates.bandwidths[chosen:]}
        ):
            width = Length.of_ticks(ticks, pair.timescale)
            covered = min(max_lag.value, MAX_DEFAULT_OFFSETS * width.value)
            activity = Activity.of(width, self._buckets(pair, width, covered))
            if np.abs(activity.lags[activity.best] - lag).max() <= 2 * ticks:
                break
        return activity

    def _given_widths(self, timescale: TimeScale) -> list[Length]:
        if self.bin_width is None:
            return []
        value = timescale.parse(self.bin_width, "bin_width")
        ticks = float(timescale.measure(value))
        if timescale.rounded and not ticks.is_integer():
            raise ValueError(
                f"bin_width={self.bin_width!r} is {ticks:.6g} ticks of this clock, so buckets "
                "would hold unequal numbers of ticks, which makes spurious peaks. Use a multiple "
                f"of {timescale.format_ticks(1)}."
            )
        return [Length(value, ticks)]


class Activity(NamedTuple):
    """Per lag in ticks; ``possible`` is the denominator, and ``best`` lists the largest ratios."""

    width: Length
    lags: np.ndarray
    raw: np.ndarray
    possible: np.ndarray
    relative: np.ndarray
    best: np.ndarray

    @classmethod
    def of(cls, width: Length, buckets: np.ndarray) -> "Activity":
        raw = buckets[0]
        possible = buckets[1:].min(axis=0)
        reach = buckets.shape[1] // 2
        relative = raw / np.maximum(possible, 1)
        lags = np.arange(-reach, reach + 1) * width.ticks
        best = np.flatnonzero(relative == relative.max())
        return cls(width, lags, raw.copy(), possible, relative, best)


def _count_buckets(
    pair: StreamPair, width: Length, max_lag: float, n_jobs: int | None
) -> np.ndarray:
    """Per lag, the buckets that both streams occupy, and those of each. They add over windows."""
    reach = bins_per_side(max_lag, width.value)
    if reach < 1:
        raise ValueError(
            f"bin_width ({pair.timescale.format(width.value)}) exceeds max_lag "
            f"({pair.timescale.format(max_lag)}), which leaves only lag 0. Lower bin_width or "
            "raise max_lag."
        )
    exact = pair.timescale.gridded and width.ticks.is_integer()
    # Float noise in a window's length must not add a bucket.
    noise = 0 if pair.timescale.gridded else 2
    spans = pair.lengths / width.ticks if exact else snap((pair.lengths - noise) / width.ticks)
    last = np.maximum(np.ceil(spans).astype(np.int64) - 1, 0)
    first, second = (
        _occupied(pair, s, width.ticks, last, exact) for s in (pair.first, pair.second)
    )

    def at_least(room: np.ndarray) -> np.ndarray:
        """For each offset from 0 to ``reach``, how many buckets have room for it."""
        return np.cumsum(np.bincount(np.minimum(room, reach), minlength=reach + 1)[::-1])[::-1]

    room = np.minimum(first.ticks, last[first.window_index()] - first.ticks)
    walk = Walk(first, second, -reach, reach, n_jobs, reach=np.minimum(room, reach))
    check_pairs(walk.n_pairs, MAX_COUNTED_PAIRS, "max_lag")
    # Shifted by the offset, the second stream loses twice as much at one end and none at the other.
    ahead = at_least(second.ticks // 2)
    behind = at_least((last[second.window_index()] - second.ticks) // 2)
    of_first = at_least(room)
    return np.array(
        [walk.counts(), np.append(of_first[:0:-1], of_first), np.append(behind[:0:-1], ahead)]
    )


def _occupied(
    pair: StreamPair, stream: Stream, width: float, last: np.ndarray, exact: bool
) -> Stream:
    """The buckets that hold an event, as a stream."""
    window = stream.window_index()
    if exact:
        # In integers, for windows of more than 2**53 ticks; a start between ticks changes nothing.
        buckets = (stream.ticks - pair.starts[window] - 1) // int(width)
    else:
        # Such a width is itself rounded, which must not push an event over a bucket's end.
        elapsed = pair.elapsed(stream)
        buckets = np.ceil((elapsed - 2 * np.spacing(elapsed)) / width).astype(np.int64) - 1
    buckets = buckets.clip(0, last[window])
    is_new = (np.diff(buckets, prepend=-1) != 0) | (np.diff(window, prepend=-1) != 0)
    return Stream(buckets[is_new], window[is_new].searchsorted(np.arange(last.size + 1)))


def _warn_of_weak_maxima(activity: Activity) -> None:
    best = activity.best
    if 5 * activity.possible[best].min() < activity.possible.max():
        warn(
            "The largest relative activity is at a lag for which few buckets are left to count, "
            "so it is probably noise. Lower max_lag to well under half a window."
        )
    elif best[-1] - best[0] > max(4, activity.lags.size / 10):
        warn(
            f"{best.size} distant lags tie for the largest relative activity, so the lag means "
            "little. Raise bin_width if the counts are small, or lower it if most buckets are "
            "occupied."
        )
