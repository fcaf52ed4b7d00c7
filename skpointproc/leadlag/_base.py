"""What the lead-lag estimators share: everything but the way they find the peak."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import refuse_sample_weight
from .._checks import check_choice, check_level, check_n_jobs, check_positive, noted_warnings, warn
from .._core.smoothing import KERNELS, SmoothingKernel
from .._core.walk import Stream
from .._correlogram.accumulated import AccumulatedPair, add_lags, blocked_pair_of
from .._correlogram.nulls import NULLS
from .._correlogram.table import BlockedPair, Length, resolve_max_lag
from .._incremental import IncrementalEstimator, Totals
from .._stats.results import Z_95, LeadLagTestResult, summary_frame
from .._storage._state import as_plain, from_plain
from ..events._clock import Duration, TimeScale
from ..events._views import SortedEvents, StreamPair, WindowLayout, as_sorted, choose_pair
from ..exceptions import ClockWarning
from ._bandwidth_grid import central_lag
from ._diagnostics import (
    Count,
    coarse_step,
    hidden_grids,
    warn_if_at_the_end,
    warn_of_a_comb,
    warn_of_clocks,
)
from ._inference import FittedLag, LagOptions
from ._losses import held_out_score
from ._near_zero import warn_of_lags_near_0


def lag_values(ticks: Any, max_lag: Length, timescale: TimeScale) -> np.ndarray:
    """Lags in the unit of results, with the ends of the search at exactly ``max_lag``."""
    at_edge = np.abs(ticks) == max_lag.ticks
    return np.where(at_edge, np.sign(ticks) * max_lag.value, timescale.from_ticks(ticks))


def interval_frame(lags: dict[str, float], ends: np.ndarray) -> pd.DataFrame:
    """The summary of lags whose 95% intervals are the rows of ``ends``."""
    lower, upper = ends.T
    return summary_frame(lags, (upper - lower) / (2 * Z_95)).assign(lower=lower, upper=upper)


def period_in_ticks(period: Duration | None, null: str, timescale: TimeScale) -> float:
    """0 if it is to be found."""
    if period is None:
        return 0.0
    if null != "timer":
        raise ValueError(f"period is for null='timer', not {null!r}. Set that, or leave it out.")
    ticks = float(timescale.measure(timescale.parse(period, "period")))
    if ticks < 1:
        raise ValueError(
            f"period={period!r} is below the clock's resolution of {timescale.format_ticks(1)}. "
            f"Raise it; numbers are in {timescale.unit_words}."
        )
    return ticks


class LeadLagEstimator(IncrementalEstimator):
    max_lag: Duration | None
    streams: tuple | None
    trim: float
    n_jobs: int | None

    @abstractmethod
    def _fit_peak(self, pair: StreamPair, max_lag: Length) -> tuple[np.ndarray, float]:
        """Set the subclass's own attributes; return the maximisers and the last lag searched."""

    @abstractmethod
    def _given_widths(self, timescale: TimeScale) -> list[Length]:
        """The bandwidths or bin widths that the caller has fixed, ascending."""

    def _quiet_widths(self, timescale: TimeScale) -> list[Length]:
        # The search for the peak gives their warnings.
        with noted_warnings():
            return self._given_widths(timescale)

    def _options(self, timescale: TimeScale) -> LagOptions:
        return LagOptions()

    def _without_short_lags(self, pair: StreamPair) -> StreamPair:
        return replace(pair, min_lag=self._options(pair.timescale).min_lag)

    def _counter(self, pair: StreamPair) -> Count:
        """The number of lags between two ends within the search, as cheaply as the fit allows."""
        return pair.lags().count

    def _kernel(self) -> SmoothingKernel:
        return KERNELS["triangular"]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the lag between two streams.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
        y : ignored

        Returns
        -------
        self
        """
        self._check_parameters()
        events = as_sorted(X)
        self._fit_pair(StreamPair.of(events, choose_pair(events, self.streams)), events.layout)
        self._data["origin"] = events.clock.phase * float(events.clock.notation.scale)
        self._record_layout(events)
        return self

    def _check_parameters(self) -> None:
        check_positive(self.trim, "trim", at_most=1)
        check_n_jobs(self.n_jobs)

    def _must_be_fixed(self) -> str:
        return "a fixed max_lag" * (self.max_lag is None)

    def _batch_streams(self, events: SortedEvents) -> tuple:
        self._check_parameters()
        return choose_pair(events, self.streams, may_be_absent=True)

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        pair = self._without_short_lags(StreamPair.of(events, names))
        max_lag = resolve_max_lag(self.max_lag, pair)
        # Tests look twice as far as the search.
        margin = max(
            [max_lag.ticks, *(width.ticks for width in self._quiet_widths(pair.timescale))]
        )
        return add_lags(
            totals, BlockedPair(pair, 1, max_lag, 0, self.n_jobs), max_lag.ticks + margin + 2
        )

    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        pair = AccumulatedPair.of_totals(totals, names, self._options(events.timescale).min_lag)
        self._find_lag(pair, StreamPair.of(events, names))
        self._data["totals"] = totals
        self.lag_rounding_ = float(pair.timescale.from_ticks(totals["rounding"]))
        if self.lag_rounding_ > getattr(self, "bandwidth_", np.inf) / 10:
            moved = pair.timescale.format(self.lag_rounding_)
            warn(
                f"To fit in memory, lags have moved by up to {moved}, which is not small beside "
                "the bandwidth. Lower max_lag, or widen the bandwidth.",
                ClockWarning,
            )

    def _fit_pair(self, pair: StreamPair, layout: WindowLayout) -> None:
        self._find_lag(self._without_short_lags(pair), pair)
        # The streams are kept, so that intervals and tests cost nothing until they are asked for.
        self._data |= as_plain({"layout": layout, "streams": [pair.first, pair.second]})
        self.lag_rounding_ = 0.0

    def _find_lag(self, pair: StreamPair, stamps: StreamPair) -> None:
        """``stamps`` are those by which the clocks are judged."""
        pair.require_events()
        max_lag = resolve_max_lag(self.max_lag, pair)
        options = self._options(pair.timescale)
        if options.min_lag >= max_lag.ticks:
            raise ValueError(
                f"min_lag leaves no lag up to max_lag={pair.timescale.format(max_lag.value)}. "
                "Lower min_lag, or raise max_lag."
            )
        pieces, edge = self._fit_peak(pair, max_lag)
        lag = central_lag(pieces)
        finest = next((width.ticks for width in self._quiet_widths(pair.timescale)), 0.0)
        count = pair.lags().count
        warn_if_at_the_end(count, pair.timescale, lag, edge)
        steps = coarse_step(stamps.first), coarse_step(stamps.second)
        warn_of_clocks(pair.names, steps, pair.timescale, lag)
        warn_of_a_comb(count, hidden_grids(stamps, finest), pair.timescale, lag)
        warn_of_lags_near_0(self._counter(pair), pair, lag, edge)
        refined = lag
        if options.subtick:
            blocked = blocked_pair_of(pair, max_lag, finest, self.n_jobs)
            fitted = FittedLag(blocked, self._kernel(), lag, options)
            fitted.warn_of_a_rival()
            refined = fitted.centre().lag
        self.lag_ = float(lag_values(np.clip(refined, -edge, edge), max_lag, pair.timescale))
        self.leader_ = None if refined == 0 else pair.names[int(refined < 0)]
        self.maximizers_ = lag_values(pieces, max_lag, pair.timescale)
        self.max_lag_ = max_lag.value
        self.streams_ = pair.names
        self._data: dict[str, Any] = as_plain(
            {"max_lag": max_lag, "finest": finest, "lag": lag, "options": options, "origin": 0.0}
        )

    def _fitted_options(self) -> LagOptions:
        check_is_fitted(self)
        return LagOptions(**self._data.get("options", {}))

    def _fitted_lag(self) -> FittedLag:
        return FittedLag(
            self._blocked_pair(), self._kernel(), self._data["lag"], self._fitted_options()
        )

    def _blocked_pair(self) -> BlockedPair:
        min_lag, data = self._fitted_options().min_lag, self._data
        if not data:
            raise ValueError("This estimator was stored without its events. Fit it again.")
        if "totals" in data:
            pair: StreamPair = AccumulatedPair.of_totals(data["totals"], self.streams_, min_lag)
        else:
            first, second = (Stream(**stream) for stream in data["streams"])
            layout = from_plain(WindowLayout, data["layout"])
            pair = replace(StreamPair.within(layout, self.streams_, first, second), min_lag=min_lag)
        return blocked_pair_of(pair, Length(**data["max_lag"]), data["finest"], self.n_jobs)

    def predict(self, X: Any) -> np.ndarray:
        """The signed delay from each event to its expected echo in the other stream.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X: ``lag_`` for the first stream, ``-lag_`` for the second and NaN
            for any other. One array per stream counts as those arrays end to end.
        """
        check_is_fitted(self)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        delays = np.full(len(events), np.nan)
        for name, delay in zip(self.streams_, (self.lag_, 0.0 - self.lag_), strict=True):
            delays[events.rows_of(name)] = delay
        return delays

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the nearest-range loss of the fitted peak on the lags in X.

        The loss is the length of the smallest neighbourhood of ``maximizers_`` that holds the
        share ``trim`` (and at least five) of the lags within ``max_lag_``. On a rounded clock each
        lag is spread evenly over its tick. The worst loss is ``2 * max_lag_``, which is also that
        of fewer than five pairs.

        Scores compare bandwidths, bin widths, kernels and criteria. They cannot compare
        ``max_lag``, ``trim`` or ``streams``, which change the lags that are scored.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.

        Returns
        -------
        float
            In the unit of ``lag_``; higher is better.
        """
        check_is_fitted(self)
        refuse_sample_weight(sample_weight)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        pair = self._without_short_lags(StreamPair.of(events, self.streams_))
        return held_out_score(pair, self.maximizers_, self.max_lag_, self.trim, self.n_jobs)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """An interval for the true position of the peak at ``lag_``.

        It allows for noise, by how far the peak moves in halves of the data, and for the shift
        that smoothing gives a peak whose sides differ. It reaches at least one tick of the clock to
        each side of ``lag_``, unless that is beyond ``max_lag_``. No detail narrower than a fixed
        bandwidth or bin width is looked for. With ``subtick=True`` it is instead Student's interval
        for the centre of the peak, and may be far shorter than a tick.

        It presumes that there is a peak: see `independence_test`. Data too few to be cut into
        eight blocks give the whole search range. A rival peak is spanned if it is about as high,
        but not if it has too few pairs to show that.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        low, high : float
            In the unit of ``lag_``, and with its sign convention.

        Examples
        --------
        >>> from skpointproc import KernelLeadLag, simulate
        >>> events = simulate.scenario("ns_gamma_3", 8000, shift=0.05, random_state=0)
        >>> low, high = KernelLeadLag(max_lag=1).fit(events).confidence_interval()
        >>> low < 0.05 < high, high - low < 0.003
        (True, True)
        """
        fitted = self._fitted_lag()
        blocked, ends = fitted.blocked, fitted.interval(check_level(level))
        low, high = lag_values(np.array(ends), blocked.max_lag, blocked.pair.timescale).tolist()
        return low, high

    def independence_test(
        self, null: str = "shifts", period: Duration | None = None
    ) -> LeadLagTestResult:
        """Test that no lag within ``max_lag_`` is commoner than between independent streams.

        Pairs are counted in boxes of lags, of every width from the clock's resolution (or a fixed
        bandwidth or bin width) upwards. The p-value is corrected for all the boxes searched. It
        uses no random numbers, and errs on the large side. A trough never counts as an excess.

        A warning says when a significant peak also comes of a shared timer or stimulus, when the
        null implies another peak than ``lag_``, and when there is a trough but no peak.

        Parameters
        ----------
        null : {"shifts", "realizations", "timer"}, default="shifts"
            ``"shifts"`` compares each block of time with itself at other lags, up to twice
            ``max_lag_``. Each stream may be bursty, and both may follow one pattern that is slow
            beside ``max_lag_``. ``"realizations"`` compares each trial with its first stream paired
            with the second of neighbouring trials, so that a response to a common stimulus does
            not count. Trials are the realizations, or else the windows; at least 8 are needed.
            A gain or latency that varies by trial in both streams alike does count.
            ``"timer"`` compares each block with itself at shifts by whole periods, so that phases
            of a timer or rhythm which both streams favour do not count.
        period : duration, optional
            For ``"timer"``. By default it is found in the streams' spectra; if they share none,
            the test is that of ``"shifts"``.

        Returns
        -------
        statistic : float
            The most striking box on the scale of a normal deviate, before the correction.
        pvalue : float

        Examples
        --------
        >>> from skpointproc import KernelLeadLag, simulate
        >>> events = simulate.scenario("hawkes_exp", 8000, shift=0.05, random_state=0)
        >>> KernelLeadLag(max_lag=1).fit(events).independence_test().pvalue < 1e-6
        True
        """
        check_choice(null, "null", NULLS)
        fitted = self._fitted_lag()
        return fitted.test(null, period_in_ticks(period, null, fitted.blocked.pair.timescale))

    def _estimates(self) -> dict[str, float]:
        """Those of `summary`, without the cost of an interval."""
        return {"lag": self.lag_}

    def summary(self) -> pd.DataFrame:
        """The lag as a table of ``estimate``, ``std_error``, ``lower`` and ``upper``.

        The ends are those of `confidence_interval` at 95%. The lag is not normally distributed:
        ``std_error`` is that of a normal estimate whose interval is as long.
        """
        check_is_fitted(self)
        ends = self.confidence_interval() if self._data else (np.nan, np.nan)
        return interval_frame(self._estimates(), np.array([ends]))
