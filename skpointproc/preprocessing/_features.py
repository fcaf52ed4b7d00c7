"""One row of features for each set of events: the estimates of a model, or binned counts."""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, atomic
from .._checks import brief, check_count, check_flag, listing, warn
from .._compose import (
    Extra,
    Job,
    Outcome,
    conventions,
    in_workers,
    is_files,
    warn_if_mixed,
    warn_of_failures,
    with_absolute_paths,
)
from .._progress import progress
from .._storage import Versioned
from ..events import Events
from ..events._adapters import is_container
from ..events._clock import parse_lags
from ..events._columns import as_labels, fold, is_frame
from ..events._editing import join_realizations
from ..events._subwindows import Parts
from ..events._views import SortedEvents, as_column, as_events, is_list_of_events
from ..exceptions import ClockWarning
from ..io import read_events
from ._base import (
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
_BY_WITH_LIST = "by cuts one data set, but X is a list of them. Leave by out."


class EventFeatures(Versioned, FeatureMixin, BaseEstimator):
    """One row of estimates for each set of events, as input to any classifier or regressor.

    A copy of ``estimator`` is fitted to each sample alone, so nothing leaks between samples: `fit`
    learns only the names of the features. These are the rows of the estimator's ``summary``, in its
    units and with its signs. A sample that cannot be fitted gives a row of NaN and a warning, and
    one that lacks a stream gives NaN for that stream's features.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        Fix what the names depend on, such as the ``lags`` of `MarkMoments`.
    by : {"realization", "window"} or duration, optional
        The samples, if X is one data set: as for `Events.split`, and by default its realizations.
    extra : callable, optional
        From the fitted last estimator to a dict of further numeric features.
    reader : callable, default=read_events
        Turns a sample that is a path, or several, into `Events`.
    n_jobs : int, optional
        Samples fitted at once, by joblib.
    verbose : bool, default=False
        Show a progress bar over the samples.

    Attributes
    ----------
    feature_names_ : tuple of str

    Examples
    --------
    >>> from skpointproc import EventFeatures, KernelLeadLag, simulate
    >>> days = [simulate.scenario("ns_gamma_1", 2000, shift=s, random_state=0) for s in (0.1, -0.2)]
    >>> features = EventFeatures(KernelLeadLag(max_lag=1)).set_output(transform="pandas")
    >>> features.fit_transform(days).round(2)
       lag
    0  0.1
    1 -0.2
    """

    def __init__(
        self,
        estimator: Any,
        *,
        by: Any = None,
        extra: Extra = None,
        reader: Callable = read_events,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.extra = extra
        self.reader = reader
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = tags.input_tags.string = True
        return tags

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the names of the features, by fitting every sample.

        Parameters
        ----------
        X : list, Series or one-column DataFrame; or one data set
            Of `Events`, of paths, or of any other data that the estimator takes. One `Events`, or
            one frame of events, is cut into samples as ``by`` says.
        y : ignored
        """
        self.fit_transform(X)
        return self

    @atomic
    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit` and `transform`, with one fit of each sample."""
        outcomes, index = self._outcomes(X)
        if all(outcome.error for outcome in outcomes):
            raise ValueError(f"No sample could be fitted. The first gave {outcomes[0].error}")
        self.feature_names_ = tuple({name: 0 for outcome in outcomes for name in outcome.values})
        self._convention = conventions(outcomes)[0]
        return self._labelled(self._matrix(outcomes), index)

    def transform(self, X: Any) -> Any:
        """The features of each sample, shape (n_samples, n_features); X is as for `fit`."""
        check_is_fitted(self)
        outcomes, index = self._outcomes(X)
        return self._labelled(self._matrix(outcomes), index)

    def _outcomes(self, X: Any) -> tuple[list[Outcome], pd.Index | None]:
        job = Job(self.estimator, self.reader, False, self.extra).checked()
        if _is_one_data_set(X):
            X = as_events(X).split(self.by)
        elif self.by is not None:
            raise ValueError(_BY_WITH_LIST)
        samples = progress(_samples(X), self.verbose, "sample")
        items = map(with_absolute_paths, samples)
        return in_workers(job.run, items, self.n_jobs), index_of(X)

    def _matrix(self, outcomes: list[Outcome]) -> np.ndarray:
        outcomes = [outcome.in_order(self._convention["pair"]) for outcome in outcomes]
        names = self.feature_names_
        if new := [*{name: 0 for o in outcomes for name in o.values if name not in names}]:
            raise ValueError(
                f"X gives the features {listing(new, 5)}, which fit did not see. Fix the "
                "estimator's streams and lags, so that all samples give the same."
            )
        rows = [[outcome.values.get(name, np.nan) for name in names] for outcome in outcomes]
        try:
            matrix = np.array(rows, float).reshape(len(rows), len(names))
        except (TypeError, ValueError) as error:
            raise ValueError(f"extra must return single numbers ({error}).") from None
        warn_if_mixed([self._convention, *conventions(outcomes)])
        warn_of_failures(outcomes, "samples", "A sample that failed has NaN for its features.")
        return matrix


def _is_one_data_set(X: Any) -> bool:
    is_table = is_frame(X) and "time" in map(fold, X.columns)
    return isinstance(X, Events) or is_table or is_container(X)


def _samples(X: Any) -> list[Any]:
    if (is_frame(X) or isinstance(X, np.ndarray)) and X.shape[1:] == (1,):
        X = np.asarray(X)[:, 0]
    is_list = isinstance(X, list | tuple) or getattr(X, "ndim", 0) == 1 or hasattr(X, "to_list")
    samples = list(X) if is_list else []
    is_data = [
        isinstance(item, Events | pd.DataFrame) or is_files(item) or np.iterable(item)
        for item in samples
    ]
    if not (samples and all(is_data)):
        raise ValueError(
            "X must be a list with one Events, or one path, for each sample; got "
            f"{'an empty list' if is_list and not samples else type(X).__name__}. Or pass one "
            "Events, whose realizations are the samples."
        )
    return samples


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

    @atomic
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
        self.feature_names_ = feature_names((head, s, *ends) for s in streams for ends in bins)
        self.streams_ = streams
        self._edges = edges
        self._record_layout(views[0])
        return self

    def transform(self, X: Any) -> Any:
        """The counts, shape (n_rows, n_streams * n_bins); X is as for `fit`.

        With ``set_output(transform="pandas")``, the index names the trials, windows or bars.
        """
        check_is_fitted(self)
        views = self._views(X)
        is_list = is_list_of_events(as_column(X))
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
        counts, times = found[0]
        if is_list and len(views) == len(as_column(X)):
            counts = np.stack([by_part.sum(axis=0) for by_part, _ in found])
            times = np.stack([by_part.sum(axis=0) for _, by_part in found])
        if self.rate:
            counts = counts / np.where(times > 0, times, np.nan)[:, None]
        matrix = counts.reshape(len(counts), len(self.feature_names_))
        return self._labelled(matrix, index_of(X) if is_list else tables[0].labels)

    def _views(self, X: Any) -> list[SortedEvents]:
        if not is_list_of_events(samples := as_column(X)):
            return [SortedEvents(as_events(X))]
        if self.by is not None:
            raise ValueError(_BY_WITH_LIST)
        views = [SortedEvents(events) for events in samples]
        clock = views[0].clock
        if all(view.clock is clock and view.n_windows == 1 for view in views):  # as from a split
            with suppress(ValueError):
                joined = SortedEvents(join_realizations([view.source for view in views]))
                return views if joined.layout.is_inferred else [joined]
        return views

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
        whole, rest = events.clock.locate(table.extents)
        rows = events.row_parts(table)
        lengths = (whole[:, 1] - whole[:, 0]) + (rest[:, 1] - rest[:, 0])
        elapsed = (events.row_ticks - whole[rows, 0]) - rest[rows, 0]
        codes = codes_among(events, self.streams_)[events.row_codes]
        if self._edges is None:
            edges = np.outer(lengths, np.arange(self.bins + 1)) / self.bins
            bins = ((elapsed + _NOISE) * self.bins // np.maximum(lengths, _NOISE)[rows]).astype(int)
        else:
            ticks = events.timescale.to_ticks(self._edges)
            edges = np.broadcast_to(ticks, (len(lengths), ticks.size))
            bins = ticks.searchsorted(elapsed + _NOISE, "right") - 1
            codes[(bins < 0) | (elapsed - _NOISE > ticks[-1])] = -1
        shape = len(lengths), len(self.streams_), edges.shape[1] - 1
        cells = (rows * shape[1] + codes) * shape[2] + np.minimum(bins, shape[2] - 1)
        counts = np.bincount(cells[codes >= 0], minlength=np.prod(shape)).reshape(shape)
        times = np.zeros(shape[::2])
        if self.rate:
            ends, fractions = events.clock.locate(table.pieces)
            owners = table.owners
            pieces = (ends - whole[owners, :1]) + (fractions - rest[owners, :1])
            np.add.at(times, owners, np.diff(edges[owners].clip(pieces[:, :1], pieces[:, 1:])))
        return counts, events.timescale.from_ticks(times)
