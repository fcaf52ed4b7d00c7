"""What the lead-lag estimators share: everything but the way they find the peak.

`LeadLagEstimator._fit_pair` is the course of every fit. The score is a loss on held-out lags, from
appendix C of Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously
observed point processes".
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import check_choice, check_level, check_n_jobs, check_positive, noted_warnings, warn
from .._core.lags import LagTable, PairLags, concatenate_tables
from .._core.smoothing import KERNELS, SmoothingKernel, merge_intervals
from .._core.walk import Stream
from .._correlogram.accumulated import AccumulatedPair, add_lags, blocked_pair_of
from .._correlogram.nulls import NULLS
from .._correlogram.table import BlockedPair, Length, resolve_max_lag, search_edge
from .._incremental import IncrementalEstimator, Totals
from .._stats.results import Z_95, LeadLagTestResult, summary_frame
from .._storage import as_plain, from_plain
from ..events._clock import Duration, TimeScale
from ..events._views import SortedEvents, StreamPair, WindowLayout, as_sorted, choose_pair
from ..exceptions import ClockWarning
from ._diagnostics import Findings, StampGrids, check_lag, issue
from ._inference import FittedLag, LagOptions
from ._maximisers import central_lag

# The nearest-range loss looks at no fewer held-out pairs.
MIN_PAIRS = 5


class Maximum(NamedTuple):
    """In ticks: the intervals of maximisers, shape (k, 2), the end of the search, and its lags."""

    pieces: np.ndarray
    edge: float
    lags: PairLags


class LeadLagEstimator(IncrementalEstimator):
    """Base of the estimators of one lag, which is the maximiser of a criterion."""

    max_lag: Duration | None
    streams: tuple | None
    trim: float
    n_jobs: int | None

    @atomic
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
        pair = StreamPair.of(events, choose_pair(events, self.streams))
        issue(self._fit_pair(pair))
        # The streams are kept, so that intervals and tests cost nothing until they are asked for.
        self._data |= as_plain({"layout": events.layout, "streams": [pair.first, pair.second]})
        self._data["origin"] = events.clock.phase * float(events.clock.notation.scale)
        self._record_layout(events)
        return self

    def _fit_pair(self, pair: StreamPair, stamps: StreamPair | None = None) -> Findings:
        """Maximise, check the maximiser, refine it if that is asked for, and store the results.

        ``stamps`` are those by which the clocks are judged, if ``pair`` holds only sums.
        """
        pair.require_events()
        timescale = pair.timescale
        max_lag = resolve_max_lag(self.max_lag, pair)
        options = self._options(timescale)
        if options.min_lag >= max_lag.ticks:
            raise ValueError(
                f"min_lag leaves no lag up to max_lag={timescale.format(max_lag.value)}. "
                "Lower min_lag, or raise max_lag."
            )
        pair = replace(pair, min_lag=options.min_lag)
        widths = self._given_widths(timescale)
        finest = widths[0].ticks if widths else 0.0

        pieces, edge, searched = self._maximise(pair, max_lag, widths)
        lag = peak = central_lag(pieces)
        grids = StampGrids.of(stamps or pair, finest)
        findings = check_lag(pair, peak, edge, grids, pair.lags(), searched)
        if options.subtick:
            blocked = blocked_pair_of(pair, max_lag, finest, self.n_jobs)
            fitted = FittedLag(blocked, self._kernel(), peak, options)
            findings |= fitted.check_second_mode()
            lag = fitted.centre().lag

        self.lag_ = float(lag_values(np.clip(lag, -edge, edge), max_lag, timescale))
        self.leader_ = None if lag == 0 else pair.names[int(lag < 0)]
        self.maximizers_ = lag_values(pieces, max_lag, timescale)
        self.max_lag_ = max_lag.value
        self.lag_rounding_ = 0.0
        self.streams_ = pair.names
        self._data: dict[str, Any] = as_plain(
            {"max_lag": max_lag, "finest": finest, "lag": peak, "options": options, "origin": 0.0}
        )
        return findings

    @abstractmethod
    def _maximise(self, pair: StreamPair, max_lag: Length, widths: list[Length]) -> Maximum:
        """Find the peak, and set the subclass's attributes. ``widths`` are `_given_widths`."""

    @abstractmethod
    def _given_widths(self, timescale: TimeScale) -> list[Length]:
        """The bandwidths or bin widths that the caller has fixed, ascending."""

    def _options(self, timescale: TimeScale) -> LagOptions:
        return LagOptions()

    def _kernel(self) -> SmoothingKernel:
        """That of intervals, also for an estimator that does not smooth."""
        return KERNELS["triangular"]

    def _check_parameters(self) -> None:
        check_positive(self.trim, "trim", at_most=1)
        check_n_jobs(self.n_jobs)

    def predict(self, X: Any) -> np.ndarray:
        """The signed delay from each event to its expected partner in the other stream.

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
        pair = self._pair_of(events, self.streams_)
        return held_out_score(pair, self.maximizers_, self.max_lag_, self.trim, self.n_jobs)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """An interval for the true position of the peak at ``lag_``.

        It allows for noise, by how far the peak moves in halves of the data, and for the shift
        that smoothing gives a peak whose sides differ. It reaches at least one tick of the clock to
        each side of ``lag_``, unless that is beyond ``max_lag_``. No detail narrower than a fixed
        bandwidth or bin width is looked for. With ``subtick=True`` it is instead Student's interval
        for the centre of the peak, and may be far shorter than a tick.

        It presumes that there is a peak: see `independence_test`. Data too few to be cut into
        eight blocks give the whole search range. A second peak is spanned if it is about as high,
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
        low, high = interval_values(fitted, check_level(level)).tolist()
        return low, high

    def independence_test(
        self, null: str = "shifts", period: Duration | None = None
    ) -> LeadLagTestResult:
        """Test that no lag within ``max_lag_`` is commoner than between independent streams.

        It is a multiscale scan: pairs are counted in intervals of lags, of every width from the
        clock's resolution (or a fixed bandwidth or bin width) upwards, and the p-value is corrected
        for all the intervals searched. It uses no random numbers, and errs on the large side. A
        trough never counts as an excess.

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
            The most significant interval's count as a normal deviate, before the correction.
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
        ticks = _period_in_ticks(period, null, fitted.blocked.pair.timescale)
        result, findings = fitted.test(null, ticks)
        issue(findings)
        return result

    def summary(self) -> pd.DataFrame:
        """The lag as a table of ``estimate``, ``std_error``, ``lower`` and ``upper``.

        The ends are those of `confidence_interval` at 95%. The lag is not normally distributed:
        ``std_error`` is that of a normal estimate whose interval is as long.
        """
        ends = self.confidence_interval()
        return interval_frame(self._estimates(), np.array([ends]))

    def _estimates(self) -> dict[str, float]:
        """Those of `summary`, without the cost of an interval."""
        return {"lag": self.lag_}

    def _fitted_lag(self) -> FittedLag:
        """The fit with its lags by block of time, from the stored streams or sums."""
        check_is_fitted(self)
        data = self._data
        options = LagOptions(**data["options"])
        if "totals" in data:
            pair: StreamPair = AccumulatedPair.of_totals(data["totals"], self.streams_, 0)
        else:
            first, second = (Stream(**stream) for stream in data["streams"])
            layout = from_plain(WindowLayout, data["layout"])
            pair = StreamPair.within(layout, self.streams_, first, second)
        pair = replace(pair, min_lag=options.min_lag)
        blocked = blocked_pair_of(pair, Length(**data["max_lag"]), data["finest"], self.n_jobs)
        return FittedLag(blocked, self._kernel(), data["lag"], options)

    def _pair_of(self, events: SortedEvents, names: tuple) -> StreamPair:
        pair = StreamPair.of(events, names)
        return replace(pair, min_lag=self._options(pair.timescale).min_lag)

    # partial_fit

    def _must_be_fixed(self) -> str:
        return "a fixed max_lag" if self.max_lag is None else ""

    def _batch_streams(self, events: SortedEvents) -> tuple:
        self._check_parameters()
        return choose_pair(events, self.streams, may_be_absent=True)

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        pair = self._pair_of(events, names)
        max_lag = resolve_max_lag(self.max_lag, pair)
        with noted_warnings():  # the fit gives them
            widths = self._given_widths(pair.timescale)
        # Tests look twice as far as the search.
        reach = max_lag.ticks + max([max_lag.ticks, *(width.ticks for width in widths)]) + 2
        return add_lags(totals, BlockedPair(pair, 1, max_lag, 0, self.n_jobs), reach)

    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        pair = AccumulatedPair.of_totals(totals, names, 0)
        issue(self._fit_pair(pair, stamps=StreamPair.of(events, names)))
        self._data["totals"] = totals
        self.lag_rounding_ = float(pair.timescale.from_ticks(totals["rounding"]))
        if self.lag_rounding_ > getattr(self, "bandwidth_", np.inf) / 10:
            moved = pair.timescale.format(self.lag_rounding_)
            warn(
                f"To fit in memory, lags have moved by up to {moved}, which is not small beside "
                "the bandwidth. Lower max_lag, or widen the bandwidth.",
                ClockWarning,
            )


def lag_values(ticks: Any, max_lag: Length, timescale: TimeScale) -> np.ndarray:
    """Lags in the unit of results, with the ends of the search at exactly ``max_lag``."""
    at_edge = np.abs(ticks) == max_lag.ticks
    return np.where(at_edge, np.sign(ticks) * max_lag.value, timescale.from_ticks(ticks))


def interval_values(fitted: FittedLag, level: float) -> np.ndarray:
    """Both ends of a lag's interval, in the unit of results."""
    blocked = fitted.blocked
    return lag_values(np.array(fitted.interval(level)), blocked.max_lag, blocked.pair.timescale)


def interval_frame(lags: dict[str, float], ends: np.ndarray) -> pd.DataFrame:
    """The summary of lags whose 95% intervals are the rows of ``ends``."""
    lower, upper = ends.T
    return summary_frame(lags, (upper - lower) / (2 * Z_95)).assign(lower=lower, upper=upper)


def _period_in_ticks(period: Duration | None, null: str, timescale: TimeScale) -> float:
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


# Losses on held-out lags


def held_out_score(
    pair: StreamPair, maximizers: np.ndarray, max_lag: float, trim: float, n_jobs: int | None
) -> float:
    """Minus the nearest-range loss, with all lengths in the unit of results."""
    timescale = pair.timescale
    edge = search_edge(max_lag, timescale)
    pairs = pair.lags(edge, n_jobs)
    loss = nearest_range_loss(pairs, timescale.to_ticks(maximizers), edge, trim, timescale.rounded)
    return -2 * max_lag if loss >= 2 * edge else -float(timescale.from_ticks(loss))


def _distances(
    pairs: PairLags, pieces: np.ndarray, max_lag: float
) -> Iterator[tuple[LagTable, np.ndarray]]:
    """Each table of lags, with the distance from each lag to the nearest piece."""
    starts = np.append(pieces[:, 0], np.inf)
    ends = np.append(-np.inf, pieces[:, 1])
    for table in pairs.tables(-max_lag, max_lag):
        after = starts.searchsorted(table.lags, "right")
        yield table, np.minimum(starts[after] - table.lags, table.lags - ends[after]).clip(0)


def squared_loss(pairs: PairLags, pieces: np.ndarray, max_lag: float) -> float:
    """Mean squared distance to the set, times the square of its number of pieces."""
    total = sum(table.weights @ d**2 for table, d in _distances(pairs, pieces, max_lag))
    return float(len(pieces) ** 2 * total / pairs.count(-max_lag, max_lag))


def nearest_range_loss(
    pairs: PairLags, pieces: np.ndarray, max_lag: float, trim: float, spread: bool
) -> float:
    """Length of the smallest neighbourhood of the set that holds the share ``trim`` of the lags.

    With ``spread`` each lag fills its tick: else the loss on a coarse clock is 0 for most sets.
    """
    n_pairs = pairs.count(-max_lag, max_lag)
    if n_pairs < MIN_PAIRS:
        return 2 * max_lag
    needed = max(math.ceil(round(trim * n_pairs, 6)), MIN_PAIRS)
    radius = _ranked_distance(pairs, pieces, max_lag, needed)
    if spread:
        radius = _spread_radius(pairs, pieces, max_lag, needed, radius)
    return min(float(np.diff(_widen(pieces, radius)).sum()), 2 * max_lag)


def _widen(pieces: np.ndarray, radius: float) -> np.ndarray:
    return merge_intervals(pieces[:, 0] - radius, pieces[:, 1] + radius)


def _ranked_distance(pairs: PairLags, pieces: np.ndarray, max_lag: float, rank: int) -> float:
    """The ``rank``-th smallest distance, narrowing its range first if all would not fit memory."""

    def within(low: float, high: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for table, distances in _distances(pairs, pieces, max_lag):
            keep = (distances >= low) & (distances < high)
            yield distances[keep], table.weights[keep]

    low, high = 0.0, 2 * max_lag + 2
    entries = pairs.size(-max_lag, max_lag)
    while entries > pairs.budget and high - low > 1:
        edges = np.linspace(low, high, 4097)
        counts = np.zeros(4096)
        for distances, weights in within(low, high):
            counts += np.bincount(edges.searchsorted(distances, "right") - 1, weights, 4096)
        k = int(np.cumsum(counts).searchsorted(rank))
        low, high = edges[k : k + 2]
        entries = counts[k]
        rank -= counts[:k].sum()
    distances, weights = (np.concatenate(part) for part in zip(*within(low, high), strict=True))
    order = distances.argsort()
    return float(distances[order[np.cumsum(weights[order]).searchsorted(rank)]])


def _spread_radius(
    pairs: PairLags, pieces: np.ndarray, max_lag: float, needed: int, guess: float
) -> float:
    """Bisect around the unspread radius, which spreading moves by half a tick at most."""
    inside = 0.0
    borderline = []
    for table, distances in _distances(pairs, pieces, max_lag):
        inside += table.weights[distances < guess - 1].sum()
        is_borderline = np.abs(distances - guess) <= 1
        borderline.append(LagTable(table.lags[is_borderline], table.weights[is_borderline]))
    border = concatenate_tables(borderline)
    low, high = max(guess - 0.5, 0.0), guess + 0.5
    for _ in range(44):
        middle = (low + high) / 2
        covered = inside + np.diff(border.cumulative(_widen(pieces, middle), spread=True)).sum()
        low, high = (low, middle) if covered >= needed else (middle, high)
    return high
