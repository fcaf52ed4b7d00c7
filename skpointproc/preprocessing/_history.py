"""One row of features for each event, or for given times, from the strictly earlier events.

They are exponentially decayed counts and sums, or the intensities of a fitted Hawkes process.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, atomic
from .._checks import brief, check_flag, listing
from .._compose import fitted_steps, through_steps
from .._core.decayed_sums import history_rows
from ..events import Events
from ..events._clock import parse_lags
from ..events._columns import as_labels, plain
from ..events._editing import cut_at_silences, merged_windows
from ..events._views import GivenTimes, SortedEvents, as_events, locate_times
from ..events._windows import shortest_silence
from ..hawkes._base import HawkesEstimator
from ._base import (
    FeatureMixin,
    check_cells,
    codes_among,
    duration_text,
    feature_names,
    index_of,
    warn_of_new_streams,
)

N_HALF_LIVES = 6
MAX_HALF_LIVES = 1000
# The longest default half-life, in mean gaps between the events of a typical stream.
MAX_MEAN_GAPS = 30


class CausalFeatures(FeatureMixin, EventEstimator):
    """Subclasses implement ``fit``, which ends in `_record`, and `_rows`."""

    @atomic
    def fit_transform(
        self, X: Any, y: Any = None, times: Any = None, *, realization: Any = None
    ) -> Any:
        """``fit``, then `transform`; ``y`` is ignored."""
        return self.fit(X, y).transform(X, times, realization=realization)

    def transform(self, X: Any, times: Any = None, *, realization: Any = None) -> Any:
        """One row of features for each row of X, in its order, or for each of ``times``.

        Parameters
        ----------
        X : Events, DataFrame, array, or one array per stream
            All that is known of the past: a test fold starts without any.
        times : array-like of shape (n_times,), optional
            In any order: numbers in the unit and origin of `Events.times`, or datetimes if the
            stamps are. Each looks back on the latest window that has begun.
        realization : label or array-like of them, optional
            The realization of ``times``, if X has several.

        Returns
        -------
        ndarray of shape (n, n_features)
        """
        check_is_fitted(self)
        events = as_events(X, self._fields())
        view = SortedEvents(events)
        if not isinstance(X, Events) and view.layout.is_inferred:
            # Where windows are inferred, later gaps decide which earlier ones count as silences.
            longest = self.max_gap_ / float(view.timescale.tick)
            view = SortedEvents(cut_at_silences(merged_windows(events), longest))
        if times is None and realization is not None:
            raise ValueError("realization belongs to times. Pass both, or neither.")
        if not view.n_windows:
            raise ValueError("X has neither events nor a window. Select at least one row.")
        given = None if times is None else locate_times(view, times, realization)
        n_rows = len(view) if given is None else given.ticks.size
        check_cells(n_rows, len(self.feature_names_), "Pick fewer with streams=, or give times.")
        matrix = self._rows(view, given)
        if times is None:
            index = index_of(X)
            return self._labelled(matrix, index if index is None or len(index) == n_rows else None)
        index = index_of(times)
        return self._labelled(matrix, pd.Index(np.ravel(times)) if index is None else index)

    def _fields(self) -> Sequence[str]:
        """The further columns that a frame must have."""
        return ()

    def _rows(self, events: SortedEvents, given: GivenTimes | None) -> np.ndarray:
        raise NotImplementedError

    def _record(self, events: SortedEvents, gaps: np.ndarray, names: tuple[str, ...]) -> None:
        self.max_gap_ = float(events.timescale.from_ticks(shortest_silence(gaps)))
        self.feature_names_ = names
        self._record_layout(events)


class HistoryFeatures(CausalFeatures):
    r"""One row of features for each event, from the strictly earlier events of its window.

    For a row at time :math:`t`, a stream :math:`s` and a half-life :math:`h`, the decayed count is

    .. math:: N_{s,h}(t) = \sum_{t_i < t,\ i \in s} 2^{-(t - t_i) / h}.

    Neither the row itself nor any row with the same or a later stamp enters, so a label may be
    anything that happens from :math:`t` on. The columns are, in this order:

    =========================  =================================================================
    ``count_{s}_{h}``          :math:`N_{s,h}`
    ``sum_{name}_{s}_{h}``     the same sum, with each term times the event's mark or field
    ``imbalance_{a}_{b}_{h}``  :math:`(N_{a,h} - N_{b,h}) / (N_{a,h} + N_{b,h})`; 0 before any
    ``since_{s}``              the time since the stream's last event, or since the window began
    =========================  =================================================================

    Durations are in seconds (or timedeltas, or strings such as ``"5ms"``) for datetimes and for
    `Events` with a unit; otherwise in the unit of the stamps.

    Parameters
    ----------
    half_lives : duration or list of them, optional
        By default six, evenly spaced in the logarithm, from the lower quartile of the gaps between
        events to 30 mean gaps of the median stream.
    sums : str or list of str, optional
        ``"mark"``, fields of `Events`, or columns of a frame. A missing value adds nothing.
    imbalances : list of pairs of streams, optional
        Positive where the first of the pair has been the more active.
    streams : list of labels, optional
        The streams that make up the history; by default all. Every row gets features.

    Attributes
    ----------
    half_lives_ : ndarray
    streams_, feature_names_ : tuple
    n_missing_ : int
        The missing values among those that ``sums`` names, in the data of the fit.
    max_gap_ : float
        In an array or frame, which states no windows, a longer silence starts a new one.
    windows_, time_unit_
        As for every estimator.

    See Also
    --------
    IntensityFeatures : The same rows from a fitted Hawkes process.
    EventCounts : One row for each trial or bar.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import HistoryFeatures
    >>> trades = Events([1, 2, 4], ["buy", "buy", "sell"], window=(0, 5))
    >>> HistoryFeatures(half_lives=1).set_output(transform="pandas").fit_transform(trades)
       count_buy_1  count_sell_1  since_buy  since_sell
    0        0.000           0.0        1.0         1.0
    1        0.500           0.0        1.0         2.0
    2        0.375           0.0        2.0         4.0
    """

    def __init__(
        self,
        half_lives: Any = None,
        *,
        sums: Any = None,
        imbalances: Any = None,
        streams: Any = None,
    ) -> None:
        self.half_lives = half_lives
        self.sums = sums
        self.imbalances = imbalances
        self.streams = streams

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the streams, and choose the half-lives unless they are given.

        Parameters
        ----------
        X : Events, DataFrame, array, or one array per stream
        y : ignored
        """
        sums = self._checked_sums()
        events = SortedEvents(as_events(X, [name for name in sums if name != "mark"]))
        streams = events.stream_names if self.streams is None else as_labels(self.streams)
        events.require_streams(streams)
        pairs = self._checked_pairs(streams)
        gaps = _positive_gaps(events)
        half_lives = self._chosen_half_lives(events, streams, gaps)
        n_missing = int(np.isnan(_amounts(events, sums)).sum())
        texts = [duration_text(h, events.timescale.in_seconds) for h in half_lives]
        heads: list[tuple] = [("count", s) for s in streams]
        heads += [("sum", k, s) for k in sums for s in streams]
        heads += [("imbalance", *pair) for pair in pairs]
        names = [(*head, h) for head in heads for h in texts] + [("since", s) for s in streams]
        self._record(events, gaps, feature_names(names))
        self.half_lives_ = half_lives
        self.streams_ = streams
        self.n_missing_ = n_missing
        self._sums = sums
        self._pairs = [[streams.index(s) for s in pair] for pair in pairs]
        return self

    def _fields(self) -> Sequence[str]:
        return [name for name in self._sums if name != "mark"]

    def _rows(self, events: SortedEvents, given: GivenTimes | None) -> np.ndarray:
        self._read_new(events.source, self.streams_, any_streams=True)
        if self.streams is None and not set(events.stream_names) <= set(self.streams_):
            warn_of_new_streams(events.active_streams(), self.streams_)
        amounts = np.nan_to_num(_amounts(events, self._sums), copy=False)[events.order]
        codes = codes_among(events, self.streams_)[events.codes]
        ticks = events.ticks
        windows = events.window_index
        if given is None:
            rows = np.zeros(0, np.intp) if isinstance(events.order, slice) else events.order
            queries = ticks, windows, np.zeros(0), rows
        else:
            rows = np.lexsort((given.fractions, given.ticks, given.windows))
            queries = given.ticks[rows], given.windows[rows], given.fractions[rows], rows
        out = np.empty((queries[0].size, len(self.feature_names_)))
        tick = float(events.timescale.tick)
        history_rows(
            (ticks, windows, codes, amounts),
            queries,
            (events.layout.starts, events.layout.start_fractions),
            np.log(2) * tick / self.half_lives_,
            np.array(self._pairs, np.intp).reshape(-1, 2),
            tick,
            len(self.streams_),
            out,
        )
        return out

    def _checked_sums(self) -> list[str]:
        sums = [] if self.sums is None else list(as_labels(self.sums))
        if not all(isinstance(name, str) for name in sums):
            raise ValueError(
                f"sums must name 'mark' or fields, as in ['size']; got {brief(self.sums)}."
            )
        return [str(name) for name in sums]

    def _checked_pairs(self, streams: tuple) -> list[tuple]:
        given: Any = [] if self.imbalances is None else self.imbalances
        pairs = [
            tuple(map(plain, pair)) if isinstance(pair, list | tuple | np.ndarray) else ()
            for pair in (given if np.iterable(given) else [given])
        ]
        if not all(len(pair) == len(set(pair) & set(streams)) == 2 for pair in pairs):
            raise ValueError(
                f"imbalances must list pairs of streams among {listing(streams)}, as in [('buy', "
                f"'sell')]; got {brief(self.imbalances)}."
            )
        return pairs

    def _chosen_half_lives(
        self, events: SortedEvents, streams: tuple, gaps: np.ndarray
    ) -> np.ndarray:
        if self.half_lives is not None:
            given = parse_lags(self.half_lives, "half_lives", events.timescale.in_seconds).ravel()
            if not (0 < given.size <= MAX_HALF_LIVES and given.min() > 0):
                raise ValueError(
                    f"half_lives must hold 1 to {MAX_HALF_LIVES:,} positive durations; got "
                    f"{brief(self.half_lives)}."
                )
            return given
        if not gaps.size:
            raise ValueError(
                "No window of X has two stamps to choose half-lives by. Set half_lives."
            )
        counts = events.counts()[codes_among(events, streams) >= 0]
        typical = np.median(counts[counts > 0]) if counts.any() else 1
        lengths = events.layout.lengths
        shortest = np.quantile(gaps, 0.25)
        longest = min(MAX_MEAN_GAPS * lengths.sum(dtype=float) / typical, lengths.max())
        ticks = np.geomspace(shortest, max(longest, 10 * shortest), N_HALF_LIVES)
        return events.timescale.from_ticks(ticks)


class IntensityFeatures(CausalFeatures):
    r"""One row for each event: every stream's Hawkes intensity just before it.

    A copy of ``estimator`` is fitted in `fit`, so in a search it sees the training fold alone. The
    column ``intensity_{s}`` of a row at time :math:`t` is

    .. math:: \lambda_s(t) = \mu_s(t) + \sum_{t_i < t} \phi_{s, i}(t - t_i),

    in events per unit of time, over the earlier events of the same window. No row with the same or
    a later stamp enters. A baseline by window or with a trend is fitted to all training rows, and
    so tells them more than it can tell a test fold: prefer a constant or periodic one.

    Parameters
    ----------
    estimator : Hawkes estimator, or a search or pipeline that ends in one
        Earlier steps may drop or merge events, but must keep their stamps and windows.
    log : bool, default=False
        Give ``log_intensity_{s}``. The log odds that an event belongs to one stream rather than
        another are linear in these.

    Attributes
    ----------
    estimator_ : estimator
    feature_names_ : tuple of str
    max_gap_, windows_, time_unit_
        As for `HistoryFeatures`.

    See Also
    --------
    HistoryFeatures : The same rows without a model.

    Examples
    --------
    >>> from skpointproc import ParametricHawkes, simulate
    >>> from skpointproc.preprocessing import IntensityFeatures
    >>> events = simulate.hawkes([1, 1], [[0.5, 0], [0, 0.5]], 5, 500, random_state=0)
    >>> features = IntensityFeatures(ParametricHawkes(decay=5)).fit(events[:1000])
    >>> features.transform(events[1000:1200]).shape, features.feature_names_
    ((200, 2), ('intensity_0', 'intensity_1'))
    """

    def __init__(self, estimator: Any, *, log: bool = False) -> None:
        self.estimator = estimator
        self.log = log

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a copy of the estimator.

        Parameters
        ----------
        X : Events, DataFrame, array, or one array per stream
        y : ignored
        """
        head = "log_intensity" if check_flag(self.log, "log") else "intensity"
        events = SortedEvents(as_events(X))
        is_estimator = hasattr(self.estimator, "fit") and not isinstance(self.estimator, type)
        fitted = clone(self.estimator).fit(events.source, None) if is_estimator else None
        if not isinstance(model := fitted_steps(fitted)[-1], HawkesEstimator):
            raise TypeError(
                "estimator must be a Hawkes estimator such as ParametricHawkes(), or a pipeline or "
                f"refitted search that ends in one; got {self.estimator!r}."
            )
        names = feature_names((head, stream) for stream in model.streams_)
        self._record(events, _positive_gaps(events), names)
        self.estimator_ = fitted
        return self

    def _rows(self, events: SortedEvents, given: GivenTimes | None) -> np.ndarray:
        model, kept = through_steps(self.estimator_, events.source)
        history, timeline = model._read(kept)
        if history.clock != events.clock or not np.array_equal(history.windows, events.windows):
            raise ValueError(
                "The steps inside estimator change the stamps or the windows of X. Put them before "
                "IntensityFeatures instead."
            )
        given = GivenTimes.of_rows(events) if given is None else given
        intensities = model._intensity_at(history, timeline, given)
        return np.log(np.maximum(intensities, np.finfo(float).tiny)) if self.log else intensities


def _positive_gaps(events: SortedEvents) -> np.ndarray:
    """The ticks between successive stamps of a window, all streams together."""
    gaps = np.diff(events.ticks)
    if events.n_windows > 1:
        gaps[np.diff(events.window_index) != 0] = 0
    return gaps[gaps > 0]


def _amounts(events: SortedEvents, names: list[str]) -> np.ndarray:
    """A new array [row, name]."""
    known = {"mark": events.row_marks, **events.source.fields}
    amounts = np.empty((len(events), len(names)))
    for k, name in enumerate(names):
        values = known.get(name)
        if values is None:
            raise ValueError(
                f"X has no {name!r} to sum. Pass {'marks' if name == 'mark' else 'fields'}= when "
                "making the events."
            )
        if values.dtype.kind not in "biuf" or np.isinf(values).any():
            raise ValueError(
                f"{name!r} must hold finite numbers to be summed, or NaN. Replace it with "
                "X.assign(...)."
            )
        amounts[:, k] = values
    return amounts
