"""The bucket-counting estimator of Dobrev and Schaumburg."""

import math

import numpy as np

from .._core.smoothing import KERNELS
from .._correlogram.accumulated import AccumulatedPair
from .._correlogram.table import Length, no_pairs
from .._incremental import Totals
from ..events._clock import Duration, TimeScale
from ..events._views import SortedEvents, StreamPair
from ._activity import Activity, count_buckets
from ._bandwidth_grid import central_lag, find_candidates, lepski_choice
from ._base import LeadLagEstimator
from ._diagnostics import warn_of_weak_maxima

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
    lag_, leader_, maximizers_, max_lag_, lag_rounding_, streams_, windows_, time_unit_
        As for `KernelLeadLag`. Each tied lag is a peak of its own.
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

    def _fit_peak(self, pair: StreamPair, max_lag: Length) -> tuple[np.ndarray, float]:
        if self.bin_width is None:
            activity = self._default_activity(pair, max_lag)
        else:
            (width,) = self._given_widths(pair.timescale)
            activity = Activity.of(width, self._buckets(pair, width, max_lag.value))
        if not activity.raw.any():
            raise no_pairs(pair, max_lag)
        warn_of_weak_maxima(activity)
        self.bin_width_ = activity.width.value
        self.raw_activity_ = activity.raw
        self.relative_activity_ = activity.relative
        self.lags_ = pair.timescale.from_ticks(activity.lags)
        best = activity.lags[activity.best]
        return np.column_stack((best, best)), activity.lags[-1]

    def _buckets(self, pair: StreamPair, width: Length, max_lag: float) -> np.ndarray:
        if isinstance(pair, AccumulatedPair):
            return pair.totals["buckets"]
        return count_buckets(pair, width, max_lag, self.n_jobs)

    def _must_be_fixed(self) -> str:
        return "a fixed max_lag and bin_width" * (self.max_lag is None or self.bin_width is None)

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        pair = StreamPair.of(events, names)
        (width,) = self._given_widths(pair.timescale)
        buckets = self._buckets(pair, width, pair.timescale.parse(self.max_lag, "max_lag"))
        buckets += totals["buckets"] if totals else 0
        return super()._add_batch(totals, events, names) | {"buckets": buckets}

    def _default_activity(self, pair: StreamPair, max_lag: Length) -> Activity:
        """From Lepski's bandwidth upwards, until the buckets show the peak that the kernel sees."""
        candidates = find_candidates(pair, KERNELS["triangular"], max_lag, None, self.n_jobs)
        chosen = lepski_choice(candidates, None, pair.n_events)
        lag = central_lag(candidates.peaks[chosen].pieces)
        needed = max_lag.ticks if self.max_lag is not None else min(max_lag.ticks, 2 * abs(lag))
        least = math.ceil(needed / MAX_DEFAULT_OFFSETS)
        for ticks in sorted({float(max(h.ticks, least)) for h in candidates.bandwidths[chosen:]}):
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
                "would hold unequal numbers of ticks and put a comb in the curve. Use a multiple "
                f"of {timescale.format_ticks(1)}."
            )
        return [Length(value, ticks)]
