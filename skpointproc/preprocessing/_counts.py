"""Counts of events by trial, stream and bin."""

from itertools import pairwise
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator
from .._checks import brief, check_count, check_flag, warn
from ..events._clock import parse_lags
from ..events._columns import as_labels
from ..events._subwindows import Parts
from ..events._views import SortedEvents, as_column, as_events, is_list_of_events
from ..exceptions import ClockWarning
from ._matrix import (
    FeatureMixin,
    check_cells,
    codes_among,
    duration_text,
    feature_names,
    index_of,
    warn_of_new_streams,
)

# In ticks: an event this close before an edge is on it, but for rounding.
_NOISE = 1e-6


class EventCounts(FeatureMixin, EventEstimator):
    """One row for each trial, window or bar, with the count of each stream in each bin.

    X is one data set, which is cut as by `Events.split`, empty trials included; or a list or
    Series of `Events`, with one row each. A row describes its whole stretch of time, so that of a
    bar is known only when the bar ends. The columns are ``count_{stream}``, with the bin's number
    or ends appended if there are several. Durations are in seconds (or timedeltas, or strings such
    as ``"50ms"``) for datetimes and for `Events` with a unit; otherwise in the unit of the stamps.

    Parameters
    ----------
    bins : int or list of durations, default=1
        A number of equal parts of each row's time, from its start to its end; or the edges of bins,
        counted from its start. An event on an edge goes to the later bin, if there is one.
    by : {"realization", "window"} or duration, optional
        What a row is. By default a realization, or a window if there are none. A duration gives
        bars.
    streams : list of labels, optional
        By default all.
    rate : bool, default=False
        Divide by the time observed in the bin, for rows of unequal length. The columns are then
        ``rate_{stream}``, and NaN where no time was observed.

    Attributes
    ----------
    streams_, feature_names_ : tuple
    windows_, time_unit_
        As for every estimator; of a list, those of its first entry.

    See Also
    --------
    EventFeatures : The estimates of a model for each such row.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import EventCounts
    >>> trials = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
    >>> spikes = Events([0.1, 0.2, 0.7], ["v1"] * 3, realizations=[*"aac"], window=trials)
    >>> EventCounts(bins=2).set_output(transform="pandas").fit_transform(spikes)
                 count_v1_0  count_v1_1
    realization
    a                     2           0
    b                     0           0
    c                     0           1
    """

    def __init__(
        self, bins: Any = 1, *, by: Any = None, streams: Any = None, rate: bool = False
    ) -> None:
        self.bins = bins
        self.by = by
        self.streams = streams
        self.rate = rate

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the streams.

        Parameters
        ----------
        X : Events, DataFrame, array, one array per stream, or list of Events
        y : ignored
        """
        head = "rate" if check_flag(self.rate, "rate") else "count"
        views = self._views(X)
        streams = tuple(dict.fromkeys(name for view in views for name in view.stream_names))
        if self.streams is not None:
            streams = as_labels(self.streams)
            if len(views) == 1 or not streams:
                views[0].require_streams(streams)
        edges = self._checked_edges(views[0])
        if edges is None:
            check_cells(1000 * len(streams), self.bins, "Lower bins.")
            bins: list[tuple] = [(k,) for k in range(self.bins)] if self.bins > 1 else [()]
        else:
            texts = [duration_text(edge, views[0].timescale.in_seconds) for edge in edges]
            bins = list(pairwise(texts))
        self.feature_names_ = feature_names((head, s, *own) for s in streams for own in bins)
        self.streams_, self._edges = streams, edges
        self._record_layout(views[0])
        return self

    def transform(self, X: Any) -> Any:
        """The counts, shape (n_rows, n_streams * n_bins); X is as for `fit`.

        With ``set_output(transform="pandas")``, the index names the trials, windows or bars.
        """
        check_is_fitted(self)
        views, is_list = self._views(X), is_list_of_events(as_column(X))
        tables = [view.parts(self.by) for view in views]
        n_rows = sum(len(table.labels) for table in tables)
        check_cells(n_rows, len(self.feature_names_), "Lower bins, or raise by.")
        for view in views:
            self._read_new(view.source, () if self.streams is None else self.streams_, True)
        if self.streams is None:
            warn_of_new_streams((s for view in views for s in view.active_streams()), self.streams_)
        if self._is_start_unknown(views):
            warn(
                "X states no windows, so each row runs from its first event to its last, and its "
                "bins move with them. State when the trials were observed, as in Events(..., "
                "window=(0, 1)).",
                ClockWarning,
            )
        found = [self._binned(view, table) for view, table in zip(views, tables, strict=True)]
        counts, times = (
            np.stack([own[k].sum(axis=0) for own in found]) if is_list else found[0][k]
            for k in (0, 1)
        )
        if self.rate:
            counts = counts / np.where(times > 0, times, np.nan)[:, None]
        matrix = counts.reshape(len(counts), len(self.feature_names_))
        return self._labelled(matrix, index_of(X) if is_list else tables[0].labels)

    def _views(self, X: Any) -> list[SortedEvents]:
        if not is_list_of_events(samples := as_column(X)):
            return [SortedEvents(as_events(X))]
        if self.by is not None:
            raise ValueError("by cuts one data set, but X is a list of them. Leave by out.")
        return [SortedEvents(events) for events in samples]

    def _is_start_unknown(self, views: list[SortedEvents]) -> bool:
        """Whether it matters that the ends of some trials were taken from their events."""
        is_timed = self.rate or self._edges is not None or self.bins > 1
        are_trials = any(v.layout.is_inferred and v.realization_names is not None for v in views)
        return is_timed and are_trials and views[0].parts(self.by).kind != "span"

    def _checked_edges(self, events: SortedEvents) -> np.ndarray | None:
        if not np.iterable(self.bins) or isinstance(self.bins, str):
            check_count(self.bins, "bins", 1)
            return None
        edges = parse_lags(self.bins, "bins", events.timescale.in_seconds)
        if edges.ndim != 1 or edges.size < 2 or edges[0] < 0 or (np.diff(edges) <= 0).any():
            raise ValueError(
                "bins must be a number of bins, or increasing edges that count from the start of "
                f"each row, such as [0, 0.1, 0.5]; got {brief(self.bins)}."
            )
        return edges

    def _binned(self, events: SortedEvents, table: Parts) -> tuple[np.ndarray, np.ndarray]:
        """The counts [row, stream, bin], and the observed time [row, bin]."""
        (whole, rest), rows = events.clock.locate(table.extents), events.row_parts(table)
        lengths = (whole[:, 1] - whole[:, 0]) + (rest[:, 1] - rest[:, 0])
        elapsed = (events.row_ticks - whole[rows, 0]) - rest[rows, 0]
        codes = codes_among(events, self.streams_)[events.row_codes]
        if self._edges is None:
            edges = np.outer(lengths, np.arange(self.bins + 1)) / self.bins
            bins = ((elapsed + _NOISE) * self.bins // np.maximum(lengths, _NOISE)[rows]).astype(int)
        else:
            own = events.timescale.to_ticks(self._edges)
            edges = np.broadcast_to(own, (len(lengths), own.size))
            bins = own.searchsorted(elapsed + _NOISE, "right") - 1
            codes[(bins < 0) | (elapsed - _NOISE > own[-1])] = -1
        shape = len(lengths), len(self.streams_), edges.shape[1] - 1
        cells = (rows * shape[1] + codes) * shape[2] + np.minimum(bins, shape[2] - 1)
        counts = np.bincount(cells[codes >= 0], minlength=np.prod(shape)).reshape(shape)
        times = np.zeros(shape[::2])
        if self.rate:
            (ends, fractions), owners = events.clock.locate(table.pieces), table.owners
            pieces = (ends - whole[owners, :1]) + (fractions - rest[owners, :1])
            np.add.at(times, owners, np.diff(edges[owners].clip(pieces[:, :1], pieces[:, 1:])))
        return counts, events.timescale.from_ticks(times)
