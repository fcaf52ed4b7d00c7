"""Removing the daily pattern of activity and of the size of marks.

The pattern is a histogram over the time of day. Time is rescaled by its integral, which turns a
Poisson process with that rate into a homogeneous one (Engle 2000, "The econometrics of
ultra-high-frequency data").
"""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import check_choice, check_count, warn
from ..events import Events
from ..events._clock import Duration, parse_duration
from ..events._editing import Spans, as_diurnally_adjusted, local_spans, replace_marks
from ..events._events import replace_stamps
from ..events._stamps import parse_stamps
from ..events._views import NO_TIME, SortedEvents, as_events
from ..events._windows import tied_with_next
from ..exceptions import ClockWarning
from ._base import EventTransformer

# Pseudo-count that shrinks each bin's factor towards 1, so that a quiet bin cannot reach 0.
_PRIOR_EVENTS = 5


class DiurnalAdjuster(EventTransformer):
    r"""Remove the daily pattern from the durations and from the size of the marks.

    `fit` learns, for each bin of the time of day, the rate of events :math:`a` and the mean
    absolute mark :math:`s`, both relative to their overall means. `transform` then gives

    .. math:: t_i' = \int^{t_i} a(t) \, dt, \qquad y_i' = y_i / s(t_i),

    so that busy minutes are stretched and both units are kept. This is the adjustment of Engle
    (2000), "The econometrics of ultra-high-frequency data", with bins in place of his splines. All
    streams share one pattern. Datetimes with a zone follow its wall clock, and numbers count from
    0.

    Parameters
    ----------
    period : float, timedelta or str, optional
        By default one day, which needs stamps with a unit.
    n_bins : int, default=48
        Equal bins per period. Each is pulled towards 1 by five typical events.
    adjust : {"both", "times", "marks"}, default="both"
        ``"both"`` also takes events without marks. Adjusted times are floats that count from the
        start of the first window, and no longer tell the time of day.

    Attributes
    ----------
    period_ : float
    bin_edges_ : ndarray of shape (n_bins + 1,)
    activity_, mark_scale_ : ndarray of shape (n_bins,)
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
        self, *, period: Duration | None = None, n_bins: int = 48, adjust: str = "both"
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
        n_bins = check_count(self.n_bins, "n_bins", 1, 10**6)
        events = as_events(X)
        in_seconds = SortedEvents(events).timescale.in_seconds
        if self.period is None and not in_seconds:
            raise ValueError(
                "The stamps are plain numbers, so the length of a day is unknown. Give period in "
                "their unit, or state that unit, as in Events(..., unit='ms')."
            )
        if adjust == "both" and events.marks is None and y is not None:
            warn(
                "X has no marks, and a transformer cannot change y, so only the times are "
                "adjusted. Pass Events(times, marks=y), or set adjust='times'.",
                UserWarning,
            )
        period = (
            86400.0 if self.period is None else parse_duration(self.period, "period", in_seconds)
        )
        ends, places = _in_bins(events, local_spans(events), period, n_bins)
        exposure = _exposure(ends, n_bins)
        bins = _bin_of(places, n_bins)
        if not (len(events) and exposure.sum()):
            raise ValueError(NO_TIME)
        counts = np.bincount(bins, minlength=n_bins)
        activity = _shrunk_ratio(counts, exposure / exposure.sum() * len(events))
        scale = np.ones(n_bins)
        if (marks := _marks_to_adjust(events, adjust)) is not None and np.nansum(np.abs(marks)):
            sizes = np.abs(marks[~np.isnan(marks)])
            marked_bins = bins[~np.isnan(marks)]
            totals = np.bincount(marked_bins, sizes / sizes.mean(), n_bins)
            scale = _shrunk_ratio(totals, np.bincount(marked_bins, minlength=n_bins))
        self.period_ = period
        self.bin_edges_ = np.linspace(0, period, n_bins + 1)
        self.activity_ = activity
        self.mark_scale_ = scale
        self._adjust = adjust
        self._in_seconds = in_seconds
        self._zone = _zone_of(events)
        self._seen = (exposure > 0) | (counts > 0)
        return self

    @atomic
    def fit_transform(self, X: Any, y: Any = None) -> Events:
        """`fit`, then `transform`."""
        return self.fit(X, y).transform(X)

    def transform(self, X: Any) -> Events:
        """The rows of X, in their order and windows, with adjusted times and marks."""
        check_is_fitted(self)
        events = as_events(X)
        n_bins = self.activity_.size
        if SortedEvents(events).timescale.in_seconds != self._in_seconds:
            raise ValueError(
                "Either X or the data of the fit have a unit, but not both. State it for both."
            )
        if (zone := _zone_of(events)) and self._zone and zone != self._zone:
            warn(
                f"X is in the time zone {zone}, but fit saw {self._zone}. Each follows its own "
                "wall clock, so the pattern may be hours off. Convert both to one zone.",
                ClockWarning,
            )
        spans = local_spans(events)
        events = as_diurnally_adjusted(events)
        ends, places = _in_bins(events, spans, self.period_, n_bins)
        bins = _bin_of(places, n_bins)
        if unseen := np.count_nonzero(~self._seen[bins]):
            warn(
                f"{unseen:,} events fall at times of day that fit never observed, and are not "
                "adjusted. Fit on whole days, and cross-validate by day."
            )
        if (marks := _marks_to_adjust(events, self._adjust)) is not None:
            events = replace_marks(events, marks / self.mark_scale_[bins])
        if self._adjust == "marks" or not len(ends):
            return events
        rescaled = self._rescale_time(events, spans, ends, places)
        _warn_of_new_ties(events, rescaled)
        return rescaled

    def _rescale_time(
        self, events: Events, spans: Spans, ends: np.ndarray, places: np.ndarray
    ) -> Events:
        """Rescale time by the integrated activity. Windows keep their gaps, and so their order."""
        n_bins = self.activity_.size
        running = np.append(0, np.cumsum(self.activity_)) * self.period_ / n_bins

        def integral(places: np.ndarray) -> np.ndarray:
            periods, rest = np.divmod(places, n_bins)
            return periods * running[-1] + np.interp(rest, np.arange(n_bins + 1), running)

        opened, closed = integral(ends).T
        gaps = np.append(0, spans.bounds[1:, 0] - spans.bounds[:-1, 1])
        steps = np.column_stack((np.maximum(gaps, 0), closed - opened))
        bounds = np.cumsum(steps.ravel()).reshape(-1, 2)
        times = bounds[spans.of_events, 0] + (integral(places) - opened[spans.of_events])
        times = np.clip(times, *bounds[spans.of_events].T)
        firsts = np.flatnonzero(np.diff(spans.windows, prepend=-1))
        lasts = np.append(firsts[1:], len(bounds)) - 1
        windows = np.column_stack((bounds[firsts, 0], bounds[lasts, 1]))
        stamps = parse_stamps(times, "s" if self._in_seconds else None)
        return replace_stamps(events, stamps, windows)


def _zone_of(events: Events) -> str | None:
    zone = SortedEvents(events).clock.notation.zone
    return None if zone is None else str(zone)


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


def _in_bins(
    events: Events, spans: Spans, period: float, n_bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Span bounds and event times, in bin widths from the start of each span's first period."""
    starts = spans.bounds[:, 0]
    phases = (starts + spans.offsets % period) % period
    ends = phases[:, None] + (spans.bounds - starts[:, None])
    places = phases[spans.of_events] + (events.times - starts[spans.of_events])
    return ends * n_bins / period, places * n_bins / period


def _bin_of(places: np.ndarray, n_bins: int) -> np.ndarray:
    return places.astype(np.int64) % n_bins


def _exposure(ends: np.ndarray, n_bins: int) -> np.ndarray:
    """The time observed in each bin, in bin widths."""
    periods, rest = np.divmod(ends, n_bins)
    # Rounding must not make a bin seem observed.
    columns = (np.diff(periods + np.clip(rest - k, 0, 1)).sum() for k in range(n_bins))
    return np.fromiter(columns, float).round(9)


def _shrunk_ratio(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The posterior mean of a Poisson rate ratio, under a gamma prior with mean 1."""
    return (observed + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)
