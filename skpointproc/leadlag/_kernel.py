"""The kernel lead-lag estimator: the mode of the kernel-smoothed lags of two streams.

``fit`` is `LeadLagEstimator.fit` in `_base`. It turns X into two sorted streams of ticks, and calls
`KernelLeadLag._maximise` below, which has one branch for each way to choose the bandwidth:

    "auto"      `_bandwidth.automatic_peak`: least posterior risk among dyadic bandwidths
    "lepski"    `_maximisers.lepski_choice`: Lepski's rule
    a duration  `_maximisers.find_candidates`: the exact maximisers, by a sweep over the sorted lags

Under a timer or stimulus, `_maximisers.adjusted_peak` takes their place. The base class then checks
the maximiser (`_diagnostics`), and with ``subtick`` refines it by an M-estimate (`_subtick`).
"""

import math

import numpy as np

from .._checks import check_choice, check_flag, is_number, warn
from .._core.smoothing import KERNELS, SmoothingKernel
from .._correlogram.accumulated import blocked_pair_of
from .._correlogram.nulls import NULLS, surrogates_for
from .._correlogram.table import Length, no_pairs
from ..events._clock import Duration, TimeScale
from ..events._views import StreamPair
from ._bandwidth import automatic_peak
from ._base import Maximum
from ._curve import KernelSmoother, intensity_kind, local_span
from ._inference import LagOptions
from ._maximisers import (
    MIN_LOG_RATIO,
    KernelPeak,
    adjusted_peak,
    find_candidates,
    lepski_choice,
    resolve_bandwidths,
)


class KernelLeadLag(KernelSmoother):
    r"""The lag at which a kernel estimate of the cross-pair correlation peaks.

    With :math:`x` an event of the first stream and :math:`y` one of the second in the same window,

    .. math:: \hat\theta = \arg\max_{|u| \le r} \sum_{x, y} K\left(\frac{y - x - u}{h}\right).

    The maximum is found exactly, not on a grid. **A positive lag means that the first stream
    leads.** Times are in seconds for datetimes and for `Events` with a unit, where a parameter may
    also be a timedelta or a string such as ``"250us"``; otherwise in the unit of the stamps.

    Parameters
    ----------
    bandwidth : duration, "auto" or "lepski", default="auto"
        The kernel's half-width :math:`h`, at least the clock's resolution. ``"auto"`` takes, of
        bandwidths that halve, the one whose lag has the least expected error, given the
        shape of the peak and the noise in the counts. ``"lepski"`` is the paper's rule, the choice
        of `LepskiCV` with its defaults: faster, and about half as accurate.
    max_lag : duration, optional
        The search range :math:`r`. By default five mean gaps (the geometric mean over the two
        streams), and at most a quarter of a typical window.
    kernel : {"triangular", "uniform"}, default="triangular"
    streams : pair of labels, optional
        The first and second stream. Needed when X has more than two.
    trim : float, default=0.025
        The share of held-out lags that `score` looks at.
    n_jobs : int, optional
        Threads. The result does not depend on it.
    min_lag : duration, optional
        Pairs whose lag is nearer 0 than this are left out of every result, such as events that
        were recorded in both streams, or the lags within a dead time.
    intensity : "constant", "local", duration, "realizations" or "timer", default="constant"
        What is expected without a lead, as in `pair_correlation`. With ``"realizations"`` (a common
        stimulus) or ``"timer"`` (a shared period), the lag is where the sum most exceeds that
        expectation, by Poisson deviance, to a thirty-second of the bandwidth. A rule for the
        bandwidth then takes the one at which the excess is most significant. The other values scale
        the curve, and leave the lag as it is.
    subtick : bool, default=False
        Give the centre of the peak, to a fraction of the clock's tick: a mean of the lags around
        the maximiser, under smooth weights that reach at least a fixed ``bandwidth``. On a skewed
        peak that is not the mode. Events must fall evenly within their ticks.

    Attributes
    ----------
    lag_ : float
        The middle of the peak. Of several equal peaks the median one is taken, and of two median
        ones the one nearer 0, so that swapping the streams negates the lag exactly; 0 if they are
        equally near. With ``subtick``, the centre of that peak.
    leader_ : label or None
        The stream that leads; None if the lag is 0.
    maximizers_ : ndarray of shape (k, 2)
        The closed intervals, often single points, on which the maximum is reached.
    bandwidth_, max_lag_ : float
        The values used.
    lag_rounding_ : float
        The most by which `partial_fit` has moved a pair's lag to save memory; 0 if all are exact.
    streams_ : tuple
        The labels of the first and second stream.
    windows_ : ndarray of shape (n_windows, 2)
        The observation windows used, as in `Events.windows`.
    time_unit_ : "s" or None
        The unit of all results; None if it is that of plain stamps.

    See Also
    --------
    LepskiCV : The published choice of bandwidth.
    LeadLagNetwork : All pairs of many streams.
    skpointproc.plotting.LeadLagDisplay : The curve with its band.

    Notes
    -----
    `partial_fit` needs a fixed ``max_lag`` and a constant ``intensity``. Its lag and curve are
    exactly those of one fit while at most 4,194,304 distinct lags lie within twice ``max_lag``.
    Beyond that, as on a continuous clock, each lag may move by ``lag_rounding_``, under two
    millionths of ``max_lag``. The automatic bandwidth rests on blocks of time, and may differ as it
    would on other blocks.

    References
    ----------
    Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously observed
    point processes", section 4.

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, simulate
    >>> events = simulate.scenario("ns_gamma_1", 4000, shift=0.05, random_state=0)
    >>> model = KernelLeadLag(max_lag=1).fit(events)
    >>> model.leader_, round(model.lag_, 3)
    (0, 0.05)
    """

    def __init__(
        self,
        *,
        bandwidth: Duration = "auto",
        max_lag: Duration | None = None,
        kernel: str = "triangular",
        streams: tuple | None = None,
        trim: float = 0.025,
        n_jobs: int | None = None,
        min_lag: Duration | None = None,
        intensity: Duration = "constant",
        subtick: bool = False,
    ) -> None:
        self.bandwidth = bandwidth
        self.max_lag = max_lag
        self.kernel = kernel
        self.streams = streams
        self.trim = trim
        self.n_jobs = n_jobs
        self.min_lag = min_lag
        self.intensity = intensity
        self.subtick = subtick

    def _maximise(self, pair: StreamPair, max_lag: Length, widths: list[Length]) -> Maximum:
        kernel = KERNELS[check_choice(self.kernel, "kernel", KERNELS)]
        kind = intensity_kind(self.intensity)
        if kind == "local":
            local_span(self.intensity, pair.timescale, max_lag.value)  # refuses one that is short
        if kind in NULLS and (adjusted := self._adjusted_peak(pair, kernel, max_lag, widths)):
            peak = adjusted
        elif self._rule() == "auto":
            peak = automatic_peak(blocked_pair_of(pair, max_lag, 0.0, self.n_jobs), kernel)
        else:
            candidates = find_candidates(pair, kernel, max_lag, widths, self.n_jobs)
            peak = candidates.choose(
                0 if widths else lepski_choice(candidates, None, pair.n_events)
            )
        self._store_curve(pair, max_lag, peak, self.intensity)
        return Maximum(peak.pieces, max_lag.ticks, peak.pairs)

    def _adjusted_peak(
        self, pair: StreamPair, kernel: SmoothingKernel, max_lag: Length, widths: list[Length]
    ) -> KernelPeak | None:
        """The peak beyond what trials or a timer explain; None if there is no timer."""
        blocked = blocked_pair_of(pair, max_lag, widths[0].ticks if widths else 0.0, self.n_jobs)
        if not blocked.lags.count(-max_lag.ticks, max_lag.ticks):
            raise no_pairs(pair, max_lag)
        surrogates = surrogates_for(blocked, intensity_kind(self.intensity))
        if surrogates is None:
            return None
        peak = adjusted_peak(surrogates, kernel)
        if peak.log_ratio < MIN_LOG_RATIO:
            warn(
                f"No peak stands out from what intensity={self.intensity!r} explains, so the lag "
                "means little. If the lag may be longer, raise max_lag; otherwise the streams may "
                "share no more than that."
            )
        bandwidth = widths[0] if widths else Length.of_ticks(peak.bandwidth, pair.timescale)
        pieces = np.full((1, 2), blocked.sign * peak.lag + 0.0)
        return KernelPeak(bandwidth, pieces, pair.lags(None, self.n_jobs))

    def _rule(self) -> str | None:
        """None for a fixed bandwidth."""
        if not (isinstance(self.bandwidth, str) and self.bandwidth.isalpha()):
            return None
        if self.bandwidth not in ("auto", "lepski"):
            raise ValueError(
                f"bandwidth must be 'auto', 'lepski' or a duration; got {self.bandwidth!r}."
            )
        return self.bandwidth

    def _check_parameters(self) -> None:
        super()._check_parameters()
        intensity_kind(self.intensity)
        check_flag(self.subtick, "subtick")

    def _must_be_fixed(self) -> str:
        if self.max_lag is not None and intensity_kind(self.intensity) != "constant":
            return "intensity='constant'"
        return super()._must_be_fixed()

    def _options(self, timescale: TimeScale) -> LagOptions:
        kind = intensity_kind(self.intensity)
        min_lag = 0
        if not (self.min_lag is None or (is_number(self.min_lag) and self.min_lag == 0)):
            ticks = timescale.to_ticks(timescale.parse(self.min_lag, "min_lag"))
            # Any positive value leaves out the ties; a tick written with three digits is a tick.
            min_lag = max(math.ceil(ticks - 0.02), 1)
        return LagOptions(float(min_lag), kind if kind in NULLS else None, bool(self.subtick))

    def _given_widths(self, timescale: TimeScale) -> list[Length]:
        return [] if self._rule() else resolve_bandwidths([self.bandwidth], "bandwidth", timescale)
