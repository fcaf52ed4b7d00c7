"""The kernel lead-lag estimator: the mode of the kernel-smoothed lags of two streams.

``fit`` is `LeadLagEstimator.fit` in `_base`. It turns X into two sorted streams of ticks, and calls
`KernelLeadLag._maximise` below, which has one branch for each way to choose the bandwidth:

    "auto"      `_bandwidth.automatic_peak`: least posterior risk among dyadic bandwidths
    "lepski"    `_maximisers.lepski_choice`: Lepski's rule
    a duration  `_maximisers.find_candidates`: the exact maximisers, by a sweep over the sorted lags

Before that, the base class tests for dependence and so finds any timer or stimulus, under which
`_maximisers.adjusted_peak` moves the lag. It then judges the direction (`_verdict`), and with
``subtick`` refines it by an M-estimate (`_subtick`).
"""

import math

import numpy as np

from .._checks import check_choice, check_flag, is_number
from .._core.lags import concatenate_tables
from .._core.smoothing import KERNELS, SmoothingKernel
from .._correlogram.accumulated import AccumulatedBlocks
from .._correlogram.independence import DEPENDENCE_LEVEL, Dependence, explains
from .._correlogram.nulls import NULLS, Source, Surrogates, blocked_of
from .._correlogram.table import MAX_EXACT, BlockedPair, Length
from ..events._clock import Duration, TimeScale
from ..events._views import SortedEvents, StreamPair, overlap
from ._bandwidth import automatic_peak, select_bandwidth
from ._base import Maximum
from ._curve import KernelSmoother, intensity_kind, local_span
from ._inference import LagOptions
from ._maximisers import (
    CELLS_PER_BANDWIDTH,
    KernelPeak,
    adjusted_peak,
    central_lag,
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
        shape of the peak and the noise in the counts; at a sharp front with a slow tail it may
        extrapolate the maximisers to a bandwidth of 0. ``"lepski"`` is the paper's rule, the choice
        of `LepskiCV` with its defaults: faster, and about half as accurate.
    max_lag : duration, optional
        The search range :math:`r`. By default five mean gaps (the geometric mean over the two
        streams), and at most a quarter of a typical window. It is then widened, up to 16 times, if
        the only significant peak lies at or beyond its end.
    kernel : {"triangular", "uniform"}, default="triangular"
    streams : pair of labels, optional
        The first and second stream. Needed when X has more than two.
    trim : float, default=0.025
        The share of held-out lags that `score` looks at.
    n_jobs : int, optional
        Threads. The result does not depend on it.
    min_lag : duration, None or "auto", default="auto"
        Pairs whose lag is nearer 0 than this are left out of every result, such as events that
        were recorded in both streams, or the lags within a dead time. ``"auto"`` leaves out such an
        artefact, or a symmetric peak at 0, where it hides a significant peak on one side of 0.
    intensity : str or duration, default="auto"
        What is expected without a lead. With ``"realizations"`` (a common stimulus), ``"timer"``
        (shared periods or a coarse grid) or ``"windows"`` (their overlap, which falls with the
        lag), the lag is where the sum most exceeds that expectation, to a thirty-second of the
        bandwidth. ``"constant"`` is the formula above. ``"local"`` or a duration only scales the
        curve, as in `pair_correlation`. ``"auto"`` takes the first two where surrogate data show a
        significant peak, and ``"windows"`` where that moves the lag.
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
    pvalue_ : float
        Of `independence_test`, under the null that ``intensity`` states or finds.
    leader_ : label or None
        The verdict. None unless ``pvalue_`` is at most 0.01 and the peak has significantly more
        pairs than its mirror image about 0. It may be set where ``lag_`` is 0, for a lead of less
        than a tick.
    selected_params_ : dict
        The ``bandwidth``, ``max_lag``, ``min_lag`` and ``intensity`` that were used.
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
    `partial_fit` needs a fixed ``max_lag``, and fits a constant ``intensity``. Its lag and curve
    are exactly those of one fit while at most 4,194,304 distinct lags lie within twice ``max_lag``.
    Beyond that, as on a continuous clock, each lag may move by ``lag_rounding_``, under two
    millionths of ``max_lag``. The automatic bandwidth rests on blocks of time, and may differ as it
    would on other blocks. Sums cannot be checked for a timer, a stimulus or duplicates, so
    ``pvalue_`` is NaN and ``leader_`` None unless ``intensity="constant"`` is stated.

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
        min_lag: Duration | None = "auto",
        intensity: Duration = "auto",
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

    def _maximise(self, pair: StreamPair, dependence: Dependence, widths: list[Length]) -> Maximum:
        kernel = KERNELS[check_choice(self.kernel, "kernel", KERNELS)]
        blocked = dependence.blocked
        max_lag = blocked.max_lag
        kind = intensity_kind(self.intensity)
        if kind == "local":
            local_span(self.intensity, pair.timescale, max_lag.value)  # refuses one that is short
        choice = select_bandwidth(blocked, kernel) if self._rule() == "auto" else None
        if choice:
            peak = automatic_peak(blocked, kernel, choice)
        else:
            candidates = find_candidates(pair, kernel, max_lag, widths, self.n_jobs)
            peak = candidates.choose(
                0 if widths else lepski_choice(candidates, None, pair.n_events)
            )

        adjusted_for = None
        if dependence.surrogates and kind in ("auto", dependence.null):
            adjusted_for = dependence.null
            peak = _adjusted(dependence.surrogates, kernel, peak, bool(widths))
        elif kind == "windows" or (kind == "auto" and _has_short_windows(dependence)):
            corrected = _adjusted(blocked, kernel, peak, bool(widths))
            lag = central_lag(corrected.pieces)
            moved = np.abs(np.clip(lag, *peak.pieces.T) - lag).min()
            if kind == "windows" or moved > max(peak.bandwidth.ticks / CELLS_PER_BANDWIDTH, 1):
                adjusted_for = "windows"
                peak = corrected
        if adjusted_for:  # the table may not reach as far as this bandwidth does
            peak = peak._replace(pairs=pair.lags(None, self.n_jobs))
        intensity = adjusted_for or ("constant" if kind in ("auto", *NULLS) else self.intensity)
        self._store_curve(pair, max_lag, peak, intensity)
        return Maximum(peak.pieces, max_lag.ticks, peak.bandwidth.ticks, adjusted_for, choice)

    def _null(self) -> str:
        kind = intensity_kind(self.intensity)
        return kind if kind in ("auto", *NULLS) else "shifts"

    def _needs_test(self) -> bool:
        return self._null() != "shifts" or self._finds_min_lag() or bool(self.subtick)

    def _finds_min_lag(self) -> bool:
        return isinstance(self.min_lag, str) and self.min_lag == "auto"

    def _store_selection(self, timescale: TimeScale, options: LagOptions) -> None:
        min_lag = self.min_lag
        if self._finds_min_lag():
            min_lag = float(timescale.from_ticks(options.min_lag)) or None
        self.selected_params_ = {
            "bandwidth": self.bandwidth_,
            "max_lag": self.max_lag_,
            "min_lag": min_lag,
            "intensity": self._curve["intensity"],
        }

    def _min_lag_on(self, events: SortedEvents) -> float:
        return _min_lag_in_ticks(self.selected_params_["min_lag"], events.timescale)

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
        if self.max_lag is not None and intensity_kind(self.intensity) not in ("auto", "constant"):
            return "intensity='constant'"
        return super()._must_be_fixed()

    def _options(self, timescale: TimeScale) -> LagOptions:
        min_lag = _min_lag_in_ticks(None if self._finds_min_lag() else self.min_lag, timescale)
        return LagOptions(min_lag, None, bool(self.subtick))

    def _given_widths(self, timescale: TimeScale) -> list[Length]:
        return [] if self._rule() else resolve_bandwidths([self.bandwidth], "bandwidth", timescale)


def _min_lag_in_ticks(min_lag: Duration | None, timescale: TimeScale) -> float:
    if min_lag is None or (is_number(min_lag) and min_lag == 0):
        return 0.0
    ticks = timescale.to_ticks(timescale.parse(min_lag, "min_lag"))
    # Any positive value leaves out the ties; a tick written with three digits is a tick.
    return float(max(math.ceil(ticks - 0.02), 1))


def _has_short_windows(dependence: Dependence) -> bool:
    """Whether there is a peak, and the overlap of the windows falls by 2% within the search."""
    blocked = dependence.blocked
    near, far = overlap(blocked.pair.lengths, np.array([0, blocked.max_lag.ticks]))
    is_complete = not isinstance(blocked, AccumulatedBlocks)
    return is_complete and dependence.pvalue <= DEPENDENCE_LEVEL and far < 0.98 * near


def _adjusted(
    source: Source, kernel: SmoothingKernel, plain: KernelPeak, is_fixed: bool
) -> KernelPeak:
    """The `adjusted_peak`, at the bandwidth of the plain one if that is the same peak."""
    blocked = blocked_of(source)
    bandwidth = plain.bandwidth
    lag = blocked.sign * central_lag(plain.pieces)
    has_surrogates = isinstance(source, Surrogates)
    is_same = False
    if not is_fixed:
        strongest = adjusted_peak(source, kernel)
        is_same = abs(strongest.lag - lag) <= 2 * strongest.bandwidth
        if is_same and isinstance(source, Surrogates):
            is_same = not explains(source, lag - bandwidth.ticks, lag + bandwidth.ticks)
        if not is_same:
            bandwidth = Length.of_ticks(strongest.bandwidth, blocked.pair.timescale)
    is_sortable = (
        blocked.lags.count(lag - 2 * bandwidth.ticks, lag + 2 * bandwidth.ticks) <= MAX_EXACT
    )
    if has_surrogates or not (is_same and is_sortable):
        lag = adjusted_peak(source, kernel, bandwidth.ticks).lag
    if not has_surrogates:
        lag = _edge_corrected(blocked, kernel, lag, bandwidth.ticks)
    return KernelPeak(bandwidth, np.full((1, 2), blocked.sign * lag + 0.0), plain.pairs)


def _edge_corrected(
    blocked: BlockedPair, kernel: SmoothingKernel, near: float, width: float
) -> float:
    """The exact maximiser within a bandwidth, with each pair weighted by 1 / `overlap`."""
    edge = blocked.max_lag.ticks
    low, high = max(near - width, -edge), min(near + width, edge)
    if not 0 < blocked.lags.count(low - width, high + width) <= MAX_EXACT:
        return near
    table = concatenate_tables(blocked.lags.tables(low - width, high + width))
    lengths = blocked.pair.lengths
    weights = table.weights * lengths.sum() / np.maximum(overlap(lengths, table.lags), 1)
    return central_lag(kernel.peak(table._replace(weights=weights), low, high, width).pieces)
