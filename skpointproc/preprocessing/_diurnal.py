"""Removing the daily pattern of activity and of the size of marks."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import check_choice, check_count, warn
from .._stats.atoms import dominant_atom
from ..events import Events
from ..events._clock import Duration, parse_period
from ..events._editing import Spans, as_rescaled_ticks, local_spans, replace_marks
from ..events._events import replace_stamps
from ..events._marked import durations_at, series_rows
from ..events._stamps import parse_stamps
from ..events._views import NO_TIME, SortedEvents, as_events
from ..events._windows import tied_with_next
from ..exceptions import ClockWarning
from ..models._daily_pattern import (
    MARGIN,
    DailyPattern,
    DailySample,
    histogram_pattern,
    smooth_pattern,
)
from ._base import EventTransformer

# The largest marks that are checked for ticks.
TICK_SAMPLE = 300


class DiurnalAdjuster(EventTransformer):
    r"""Remove the daily pattern from the durations and from the size of the marks.

    `fit` learns, for each bin of the time of day, the rate of events :math:`a` and the mean
    absolute mark :math:`s`, both relative to their overall means. `transform` then gives

    .. math:: t_i' = \int^{t_i} a(t) \, dt, \qquad y_i' = y_i / s(t_i),

    so that busy minutes are stretched and both units are kept. This is the adjustment of Engle
    (2000), "The econometrics of ultra-high-frequency data". All streams share one pattern.
    Datetimes with a zone follow the wall clock of the fit's, and numbers count from 0.

    Parameters
    ----------
    period : float, timedelta or str, optional
        By default one day, which needs stamps with a unit.
    n_bins : int, optional
        Equal bins per period, each pulled towards 1 by five typical events. By default each curve
        is a spline on some hundred bins that follow the events. A penalised likelihood that allows
        for clustering chooses its size, and leaves it flat where there is no pattern.
    adjust : {"both", "times", "marks"}, default="both"
        ``"both"`` also takes events without marks. Adjusted times are floats that count from the
        start of the first window, and no longer tell the time of day.

    Attributes
    ----------
    period_ : float
    bin_edges_ : ndarray of shape (k + 1,)
    activity_, mark_scale_ : ndarray of shape (k,)
        :math:`a` and :math:`s`; 1 where nothing was observed.

    Examples
    --------
    >>> import numpy as np
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import DiurnalAdjuster
    >>> times = np.arange(10_000)
    >>> events = Events(times, marks=np.where(times % 10 < 5, 3, 1))
    >>> DiurnalAdjuster(period=10, n_bins=2).fit(events).mark_scale_.round(2)
    array([1.5, 0.5])
    """

    def __init__(
        self, *, period: Duration | None = None, n_bins: int | None = None, adjust: str = "both"
    ) -> None:
        self.period = period
        self.n_bins = n_bins
        self.adjust = adjust

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the pattern.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : ignored
            Marks are adjusted only if they are in X.
        """
        adjust = check_choice(self.adjust, "adjust", ("both", "times", "marks"))
        n_bins = self.n_bins is not None and check_count(self.n_bins, "n_bins", 1, 10**6)
        events = as_events(X)
        view = SortedEvents(events)
        period = parse_period(self.period, "period", view.timescale.in_seconds)
        if adjust == "both" and events.marks is None and y is not None:
            warn(
                "X has no marks, and a transformer cannot change y, so only the times are "
                "adjusted. Pass Events(times, marks=y), or set adjust='times'.",
                UserWarning,
            )
        spans, times = local_spans(events).on_wall_clock(events.times, period)
        if not (len(events) and np.diff(spans).sum()):
            raise ValueError(NO_TIME)
        rows = series_rows(view, ())
        marks = _marks_to_adjust(events, adjust)
        marks = None if marks is None else marks[rows]
        sample = DailySample(spans, times[rows], durations_at(view, rows), marks)
        pattern = (
            histogram_pattern(sample, period, n_bins) if n_bins else smooth_pattern(sample, period)
        )
        self.period_ = period
        self.bin_edges_, self.activity_, self.mark_scale_ = pattern
        self._adjust = adjust
        self._in_seconds = view.timescale.in_seconds
        self._zone = view.clock.notation.zone
        counts, exposure = sample.totals(pattern)
        is_margin = (not n_bins) & (np.diff(pattern.edges) <= MARGIN * period)
        self._seen = (exposure > 0) | (counts > 0) | is_margin
        return self

    @atomic
    def fit_transform(self, X: Any, y: Any = None) -> Events:
        """`fit`, then `transform`."""
        return self.fit(X, y).transform(X)

    def transform(self, X: Any) -> Events:
        """The rows of X, in their order and windows, with adjusted times and marks."""
        check_is_fitted(self)
        events = as_events(X)
        pattern = DailyPattern(self.bin_edges_, self.activity_, self.mark_scale_)
        if SortedEvents(events).timescale.in_seconds != self._in_seconds:
            raise ValueError(
                "Either X or the data of the fit have a unit, but not both. State it for both."
            )
        spans = local_spans(events, self._zone)
        ends, places = spans.on_wall_clock(events.times, self.period_)
        bins = pattern.bins(places)
        if unseen := np.count_nonzero(~self._seen[bins]):
            warn(
                f"{unseen:,} events fall at times of day that fit never observed, and are not "
                "adjusted. Fit on whole days, and cross-validate by day."
            )
        if (marks := _marks_to_adjust(events, self._adjust)) is not None:
            events = replace_marks(events, marks / self.mark_scale_[bins])
            sizes = np.sort(np.abs(marks[np.abs(marks) > 0]))[-TICK_SAMPLE:]
            if sizes.size and dominant_atom(sizes):
                events = as_rescaled_ticks(events)
        if self._adjust == "marks" or not len(ends):
            return events
        rescaled = self._rescale_time(
            events, spans, pattern.integral(ends), pattern.integral(places)
        )
        _warn_of_new_ties(events, rescaled)
        return rescaled

    def _rescale_time(
        self, events: Events, spans: Spans, ends: np.ndarray, places: np.ndarray
    ) -> Events:
        """Given the integrated activity at the ends of the spans and at the events. Gaps stay."""
        opened, closed = ends.T
        gaps = np.append(0, spans.bounds[1:, 0] - spans.bounds[:-1, 1])
        steps = np.column_stack((np.maximum(gaps, 0), closed - opened))
        bounds = np.cumsum(steps.ravel()).reshape(-1, 2)
        times = bounds[spans.of_events, 0] + (places - opened[spans.of_events])
        times = np.clip(times, *bounds[spans.of_events].T)
        firsts = np.flatnonzero(np.diff(spans.windows, prepend=-1))
        lasts = np.append(firsts[1:], len(bounds)) - 1
        windows = np.column_stack((bounds[firsts, 0], bounds[lasts, 1]))
        stamps = parse_stamps(times, "s" if self._in_seconds else None)
        return replace_stamps(events, stamps, windows)


def _warn_of_new_ties(before: Events, after: Events) -> None:
    """Warn of ties made by rescaling: over months, float seconds cannot resolve nanoseconds."""
    views = SortedEvents(before), SortedEvents(after)
    old, new = (tied_with_next(views[0].order, v.row_ticks, v.row_windows) for v in views)
    if count := np.count_nonzero(new & ~old):
        warn(
            f"{count:,} events are now tied with the one before, since the adjusted times are "
            "floats, which cannot hold such short gaps over so long a span. Transform fewer days "
            "at once, or put MergeTies after this step.",
            ClockWarning,
        )


def _marks_to_adjust(events: Events, adjust: str) -> np.ndarray | None:
    if adjust == "marks" and events.marks is None:
        raise ValueError("X has no marks to adjust. Give it marks, or set adjust='times'.")
    return None if adjust == "times" else events.marks
