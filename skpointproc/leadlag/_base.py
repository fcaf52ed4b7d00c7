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

from .._base import EventEstimator, atomic, refuse_sample_weight
from .._checks import check_choice, check_level, check_n_jobs, check_positive, noted_warnings, warn
from .._core.lags import LagTable, PairLags, concatenate_tables
from .._core.smoothing import KERNELS, SmoothingKernel, merge_intervals
from .._core.walk import Stream
from .._correlogram.accumulated import AccumulatedBlocks, AccumulatedPair, add_lags, blocked_pair_of
from .._correlogram.independence import DEPENDENCE_LEVEL, Dependence, scan_for_dependence
from .._correlogram.nulls import NULLS
from .._correlogram.table import BlockedPair, Length, resolve_max_lag, search_edge
from .._incremental import IncrementalEstimator, Totals
from .._stats.results import LeadLagTestResult, summary_frame
from .._storage import as_plain, from_plain
from ..events._clock import Duration, TimeScale
from ..events._views import SortedEvents, StreamPair, WindowLayout, as_sorted, choose_pair
from ..exceptions import ClockWarning
from ._bandwidth import BandwidthChoice
from ._inference import FittedLag, LagOptions, Verdict
from ._maximisers import central_lag
from ._verdict import hiding_lags, is_at_the_end, widened

# The nearest-range loss looks at no fewer held-out pairs.
MIN_PAIRS = 5
USUAL_LEVEL = 0.95


class Maximum(NamedTuple):
    """In ticks: the intervals of maximisers (k, 2), the end of the search, and the smoothing.

    ``adjusted_for`` is as in `LagOptions`, and ``choice`` as in `FittedLag`.
    """

    pieces: np.ndarray
    edge: float
    smoothing: float
    adjusted_for: str | None = None
    choice: BandwidthChoice | None = None


class PairEstimator(EventEstimator):
    """Base of the estimators of a ``lag_`` between two ``streams_``."""

    streams: tuple | None
    streams_: tuple
    lag_: float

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

    def _estimates(self) -> dict[str, float]:
        """Those of `summary`, without the cost of an interval."""
        return {"lag": self.lag_}


class LeadLagEstimator(PairEstimator, IncrementalEstimator):
    """Base of the estimators of one lag, which is the maximiser of a criterion."""

    max_lag: Duration | None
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
        self._fit_pair(pair, self._null(), may_defer=True)
        # The streams are kept, so that intervals and tests cost nothing until they are asked for.
        self._data |= as_plain({"layout": events.layout, "streams": [pair.first, pair.second]})
        self._data["origin"] = events.clock.phase * float(events.clock.notation.scale)
        self._record_layout(events)
        return self

    def _fit_pair(self, pair: StreamPair, null: str | None, may_defer: bool = False) -> None:
        """Test, maximise, judge the maximiser, and store the results. None tests nothing.

        With ``may_defer``, a verdict that can move no lag and raise no warning waits to be read.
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
        widths = self._given_widths(timescale)
        finest = widths[0].ticks if widths else 0.0
        is_deferred = may_defer and self.max_lag is not None and not self._needs_test()

        def analyse(min_lag: float, max_lag: Length, may_widen: bool) -> tuple[Dependence, Maximum]:
            kept = replace(pair, min_lag=min_lag)
            blocked = blocked_pair_of(kept, max_lag, finest, self.n_jobs)
            dependence = self._test(blocked, None if is_deferred else null)
            if null and may_widen:
                dependence = widened(dependence, null)
            return dependence, self._maximise(kept, dependence, widths)

        with noted_warnings() as notes:
            dependence, maximum = analyse(options.min_lag, max_lag, self.max_lag is None)
            blocked = dependence.blocked
            if null and self._finds_min_lag() and not isinstance(pair, AccumulatedPair):
                lag = blocked.sign * central_lag(maximum.pieces)
                if min_lag := hiding_lags(dependence, lag, maximum.smoothing):
                    notes.clear()
                    options = options._replace(min_lag=min_lag)
                    dependence, maximum = analyse(min_lag, blocked.max_lag, False)
        for note in notes:
            warn(str(note), type(note))

        blocked = dependence.blocked
        max_lag = blocked.max_lag
        pieces, edge, smoothing, adjusted_for, choice = maximum
        options = options._replace(adjusted_for=adjusted_for)
        lag = peak = central_lag(pieces)
        fitted = FittedLag(
            blocked, self._kernel(), peak, options, smoothing, dependence.period, choice
        )
        if is_deferred and is_at_the_end(blocked, blocked.sign * peak, edge):
            is_deferred = False
            dependence = self._test(blocked, null)
        verdict = fitted.verdict(dependence, edge) if null and not is_deferred else Verdict()
        if verdict.is_at_the_end:
            warn(
                f"The peak lies at or near the end of the search, {timescale.format_ticks(edge)}, "
                "so the true lag may be larger and no leader is named. Raise max_lag."
            )
        if options.subtick:
            lag = fitted.centre().lag
            verdict = verdict._replace(sign=verdict.sign if verdict.sign * lag > 0 else 0)

        self.lag_ = float(lag_values(np.clip(lag, -edge, edge), max_lag, timescale))
        self.maximizers_ = lag_values(pieces, max_lag, timescale)
        self.max_lag_ = max_lag.value
        self.lag_rounding_ = 0.0
        self.streams_ = pair.names
        self._cache: dict[str, Any] = {}
        self._data: dict[str, Any] = as_plain(
            {
                "max_lag": max_lag,
                "finest": finest,
                "lag": peak,
                "smoothing": smoothing,
                "options": options,
                "verdict": verdict,
                "deferred": {"null": null, "edge": edge} if is_deferred else None,
                "origin": 0.0,
            }
        )
        if choice and not (adjusted_for or options.subtick or is_deferred):
            # The usual interval costs little while the choice of bandwidth is at hand.
            self._data["interval"] = list(fitted.interval_under(verdict, USUAL_LEVEL))
        self._store_selection(timescale, options)

    @property
    def pvalue_(self) -> float:
        """The p-value of `independence_test`."""
        return self._verdict().pvalue

    @property
    def leader_(self) -> Any:
        """The label of the stream that leads; None unless the data show one."""
        sign = self._verdict().sign
        return self.streams_[int(sign < 0)] if sign else None

    def _verdict(self) -> Verdict:
        check_is_fitted(self)
        deferred = self._data["deferred"]
        if deferred and not self._cache:
            fitted = self._fitted_lag(period=0.0)
            with noted_warnings():
                dependence = self._test(fitted.blocked, deferred["null"])
            self._cache.update(as_plain(fitted.verdict(dependence, deferred["edge"])))
        return Verdict(**(self._cache if deferred else self._data["verdict"]))

    def _test(self, blocked: BlockedPair, null: str | None) -> Dependence:
        """`scan_for_dependence`, once there is a pair; without a null, no excess."""
        edge = blocked.max_lag.ticks
        if null is None or not blocked.lags.exceeds(-edge, edge, 0):
            return Dependence(blocked, "shifts", 0.0, None, None)
        return scan_for_dependence(blocked, null)

    @abstractmethod
    def _maximise(self, pair: StreamPair, dependence: Dependence, widths: list[Length]) -> Maximum:
        """Find the peak, and set the subclass's attributes. ``widths`` are `_given_widths`."""

    def _null(self) -> str:
        """That of the verdict: one of `NULLS`, or "auto"."""
        return "auto"

    def _needs_test(self) -> bool:
        """Whether the test of dependence can change the lag within a given range."""
        return False

    def _finds_min_lag(self) -> bool:
        return False

    def _store_selection(self, timescale: TimeScale, options: LagOptions) -> None:
        """Set ``selected_params_``, if a parameter can be "auto"."""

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
        pair = replace(StreamPair.of(events, self.streams_), min_lag=self._min_lag_on(events))
        return held_out_score(pair, self.maximizers_, self.max_lag_, self.trim, self.n_jobs)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """An interval for the true position of the peak at ``lag_``.

        It allows for noise, by how far the peak moves in halves of the data, and for the shift
        that smoothing gives a peak whose sides differ. It reaches at least one tick of the clock to
        each side of ``lag_``, unless that is beyond ``max_lag_``. No detail narrower than a fixed
        bandwidth or bin width is looked for. With ``subtick=True`` it is instead Student's interval
        for the centre of the peak, and may be far shorter than a tick.

        It agrees with the verdict: it holds 0 if there is no leader, and otherwise stays on the
        leader's side. Streams that are not dependent, and data too few to be cut into
        eight blocks, give the whole search range. A second peak is spanned if it is about as high,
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
        ends = self._data.get("interval") if check_level(level) == USUAL_LEVEL else None
        ends = ends or fitted.interval_under(self._verdict(), level)
        blocked = fitted.blocked
        low, high = lag_values(np.array(ends), blocked.max_lag, blocked.pair.timescale).tolist()
        return low, high

    def independence_test(
        self, null: str = "auto", period: Duration | None = None
    ) -> LeadLagTestResult:
        """Test that no lag within ``max_lag_`` is commoner than between independent streams.

        It is a multiscale scan: pairs are counted in intervals of lags, of every width from the
        clock's resolution (or a fixed bandwidth or bin width) upwards, and the p-value is corrected
        for all the intervals searched. It uses no random numbers, and errs on the large side. A
        trough never counts as an excess.

        Parameters
        ----------
        null : {"auto", "shifts", "realizations", "timer"}, default="auto"
            ``"auto"`` is the null of ``pvalue_``; after `partial_fit` it can only be shifts.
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
        check_choice(null, "null", ("auto", *NULLS))
        blocked = self._fitted_lag().blocked
        ticks = _period_in_ticks(period, null, blocked.pair.timescale)
        if null == "auto":
            verdict = self._verdict()
            if not math.isnan(verdict.statistic):
                return LeadLagTestResult(verdict.statistic, verdict.pvalue)
            null, ticks = verdict.null, verdict.period
        return scan_for_dependence(blocked, null, ticks).result()

    def summary(self) -> pd.DataFrame:
        """The lag as a table of ``estimate``, ``std_error``, ``lower`` and ``upper``.

        The ends are those of `confidence_interval` at 95%. A maximiser is not normally
        distributed, so ``std_error`` is NaN unless ``subtick=True``. The table's ``attrs`` hold
        ``pvalue`` and ``leader``.
        """
        lower, upper = self.confidence_interval()
        fitted = self._fitted_lag()
        error = np.nan
        if fitted.options.subtick and not self.pvalue_ > DEPENDENCE_LEVEL:
            error = float(fitted.blocked.pair.timescale.from_ticks(fitted.centre().std_error))
        return lag_summary(self, error, lower, upper)

    def _fitted_lag(self, period: float | None = None) -> FittedLag:
        """The fit with its lags by block of time, from the stored streams or sums."""
        period = self._verdict().period if period is None else period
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
        return FittedLag(blocked, self._kernel(), data["lag"], options, data["smoothing"], period)

    def _min_lag_on(self, events: SortedEvents) -> float:
        """The fit's ``min_lag``, in the ticks of other data."""
        return 0.0

    # partial_fit

    def _must_be_fixed(self) -> str:
        return "a fixed max_lag" if self.max_lag is None else ""

    def _batch_streams(self, events: SortedEvents) -> tuple:
        self._check_parameters()
        return choose_pair(events, self.streams, may_be_absent=True)

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        pair = replace(
            StreamPair.of(events, names), min_lag=self._options(events.timescale).min_lag
        )
        max_lag = resolve_max_lag(self.max_lag, pair)
        with noted_warnings():  # the fit gives them
            widths = self._given_widths(pair.timescale)
        # Tests look twice as far as the search.
        reach = max_lag.ticks + max([max_lag.ticks, *(width.ticks for width in widths)]) + 2
        return add_lags(totals, BlockedPair(pair, 1, max_lag, 0, self.n_jobs), reach)

    def _can_test(self, pair: AccumulatedPair) -> bool:
        if not all(pair.counts):
            return False
        max_lag = resolve_max_lag(self.max_lag, pair)
        return AccumulatedBlocks(pair, 1, max_lag, 0, self.n_jobs).has_long_windows()

    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        pair = AccumulatedPair.of_totals(totals, names, 0)
        # Sums cannot be checked for a timer or a stimulus, so only a stated null gives a verdict.
        is_stated = self._null() == "shifts" and self._can_test(pair)
        self._fit_pair(pair, "shifts" if is_stated else None)
        self._data["totals"] = totals
        self.lag_rounding_ = float(pair.timescale.from_ticks(totals["rounding"]))
        if self.lag_rounding_ > getattr(self, "bandwidth_", np.inf) / 10:
            moved = pair.timescale.format(self.lag_rounding_)
            warn(
                f"To fit in memory, lags have moved by up to {moved}, which is not small beside "
                "the bandwidth. Lower max_lag, or widen the bandwidth.",
                ClockWarning,
            )


def lag_summary(model: Any, error: float, lower: float, upper: float) -> pd.DataFrame:
    table = summary_frame(model._estimates(), error).assign(lower=lower, upper=upper)
    table.attrs = {"pvalue": model.pvalue_, "leader": model.leader_}
    return table


def lag_values(ticks: Any, max_lag: Length, timescale: TimeScale) -> np.ndarray:
    """Lags in the unit of results, with the ends of the search at exactly ``max_lag``."""
    at_edge = np.abs(ticks) == max_lag.ticks
    return np.where(at_edge, np.sign(ticks) * max_lag.value, timescale.from_ticks(ticks))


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
