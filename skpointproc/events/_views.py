"""From the ``X`` of an estimator to sorted streams of ticks.

An estimator of a lag takes three steps::

    events = as_sorted(X)                  # any form of X, as ticks by window, then time
    names = choose_pair(events, streams)   # the labels of the first and second stream
    pair = StreamPair.of(events, names)    # those two, as the numba kernels take them

`SortedEvents` is the only way in which other layers read the inside of `Events`.
"""

import math
import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._checks import listing
from .._core.lags import PairLags
from .._core.merging import of_stream
from .._core.walk import MAX_TICK, Stream
from ._adapters import is_by_stream, is_container, stack_streams
from ._clock import Clock, TimeScale
from ._columns import ROLES, check_streams, fold, frame_column, is_frame, parse_labels, plain
from ._editing import join_realizations
from ._events import Events
from ._stamps import parse_stamps
from ._subwindows import Parts, cut_into_parts
from ._windows import MIN_ROWS_PER_CUT, Windows, find_windows, is_contiguous, is_sorted, time_order

NO_TIME = (
    "The events span no time. State when they were observed with Events(..., window=(start, end))."
)


def as_sorted(X: Any, fields: Sequence[str] = ()) -> "SortedEvents":
    """Read X as `as_events` does. The entries of a list of `Events` become realizations."""
    events = join_realizations(list(X)) if is_list_of_events(X) else as_events(X, fields)
    return SortedEvents(events)


def as_events(X: Any, fields: Sequence[str] = ()) -> Events:
    """Read any form of X, with rows in the caller's order. ``fields`` are kept from a frame."""
    if isinstance(X, Events):
        return X
    first = X[0] if isinstance(X, list | tuple) and X else X
    if isinstance(first, os.PathLike) or (isinstance(first, str) and os.path.isfile(first)):
        raise ValueError(
            "X holds paths. Read them with read_events, or give them to fit_by or EventFeatures "
            "with this step inside."
        )
    if is_list_of_events(X) or (first is not X and is_frame(first)):
        raise ValueError(
            "X is a list of data sets, and one is needed. Give it to fit_by or EventFeatures with "
            "this step inside, or add them up with partial_fit."
        )
    if is_container(X):
        return Events(X)
    if is_frame(X):
        events = Events.from_frame(X, fields=list(fields) or None)
        _refuse_unused_labels(X, fields)
        _refuse_thinned(X, events)
        return events
    if is_by_stream(X):
        rows = stack_streams(X)
        return Events(rows.stamps, rows.streams, rows.marks, rows.realizations, window=rows.window)
    if issparse(X):
        raise ValueError("X is sparse. Pass event times, one row per event, not binned counts.")
    if hasattr(X, "column_names"):
        raise ValueError(
            "X is an Arrow table, whose names would be lost. Pass X.to_pandas(), or read_events(X)."
        )
    shape = np.shape(X)
    if len(shape) == 1:
        events = Events(X)
        _refuse_thinned(X, events)
        return events
    if len(shape) != 2 or not 1 <= shape[1] <= 3:
        raise ValueError(
            "X must be Events, a DataFrame, one array per stream, or an array with the columns "
            f"time, stream and mark (the last two optional); got {type(X).__name__} of shape "
            f"{shape}."
        )
    return Events(*(X if np.ma.isMA(X) else np.asarray(X)).T)


def is_list_of_events(X: Any) -> bool:
    """Whether X holds one `Events` per sample."""
    is_list = isinstance(X, list | tuple | pd.Series) or (isinstance(X, np.ndarray) and X.ndim == 1)
    return is_list and len(X) > 0 and all(isinstance(item, Events) for item in X)


def as_column(X: Any) -> Any:
    """A table whose only column holds objects, as that column; anything else as it is."""
    if isinstance(X, pd.DataFrame) and X.shape[1] == 1 and X.dtypes.iloc[0] == np.dtype(object):
        return X.iloc[:, 0]
    return X[:, 0] if isinstance(X, np.ndarray) and X.dtype == object and X.shape[1:] == (1,) else X


def _refuse_thinned(X: Any, events: Events) -> None:
    """Refuse a random subsample: its times and its pandas index are shuffled, with many gaps."""
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
    if index is None or index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return
    if len(index) < MIN_ROWS_PER_CUT or not index.is_unique:
        return
    labels = index.to_numpy()
    # In a random order, half of all steps go down.
    is_shuffled = all(
        0.35 < np.mean(values[1:] < values[:-1]) < 0.65 for values in (labels, events._ticks)
    )
    n_gaps = int(np.count_nonzero(np.diff(np.sort(labels)) > 1))
    if is_shuffled and not is_contiguous(labels.size, n_gaps):
        raise ValueError(
            "The index of X suggests rows drawn at random from a longer table, as by a halving "
            "search. Thinned events follow another process. Search on "
            "Events.from_frame(X).split(duration), whose parts stay whole. If X is complete, "
            "call X.reset_index(drop=True)."
        )


def _refuse_unused_labels(frame: Any, used: Sequence[str]) -> None:
    """Refuse a frame without a column "stream", but with another that may hold the streams."""
    names = [fold(name) for name in frame.columns]
    if "stream" in names:
        return
    unused = [
        frame.columns[i]
        for i, name in enumerate(names)
        if name not in (*ROLES, *map(fold, used))
        and _looks_like_labels(np.asarray(frame_column(frame, i)))
    ]
    if unused:
        raise ValueError(
            f"X has no column 'stream', but {listing(unused)} may label streams. Say which with "
            f"Events.from_frame(X, stream={unused[0]!r}), or pool them with Events.from_frame(X)."
        )


def _looks_like_labels(column: np.ndarray) -> bool:
    """Whether it holds several texts that repeat, or integers that repeat ten times on average."""
    if column.dtype.kind not in "OUTiub":
        return False
    distinct = len(pd.unique(column))
    return (
        1
        < distinct
        <= (max(column.size // 2, 10) if column.dtype.kind in "OUT" else column.size // 10)
    )


# All streams


class WindowLayout(NamedTuple):
    """The windows in ticks, which all streams share.

    Window ``w`` starts at ``starts[w] + start_fractions[w]`` on the clock of ``realizations[w]``.
    ``is_inferred`` says that the caller did not state the windows.
    """

    starts: np.ndarray
    start_fractions: np.ndarray
    lengths: np.ndarray
    realizations: np.ndarray
    is_inferred: bool
    timescale: TimeScale


class SortedEvents:
    """Read-only view of events in ticks, stably sorted by window, then time.

    Arrays named ``row_...`` are in the caller's order instead. Sorting happens on first use.
    """

    def __init__(self, source: Events, stamped: "SortedEvents | None" = None) -> None:
        self.source = source
        # The same rows and windows at their own times, if `on_clock` has moved them.
        self.stamped = stamped
        self.marks_were_ticks = source._marks_were_ticks
        self.clock = source._clock
        self.timescale = source._clock.timescale
        self.stream_names = source.stream_names
        self.realization_names = source._realization_names
        self.stored_windows = source._windows
        self.n_windows = len(source._windows.bounds)
        self.row_stamps = source._values
        self.row_ticks = source._ticks
        self.row_codes = source._streams.codes
        self.row_windows = source._index
        self.row_marks = source._marks

    def __len__(self) -> int:
        return self.row_ticks.size

    @property
    def windows(self) -> np.ndarray:
        """As `Events.windows`, in the unit of results."""
        return self.source.windows

    @cached_property
    def layout(self) -> WindowLayout:
        windows = self.stored_windows
        clock = self.clock
        starts, fractions = clock.locate(windows.bounds[:, 0])
        lengths = windows.lengths(clock)
        is_inferred = self.source._is_inferred
        return WindowLayout(
            starts, fractions, lengths, windows.realizations, is_inferred, self.timescale
        )

    @cached_property
    def order(self) -> np.ndarray | slice:
        """An index that sorts a ``row_...`` array; it copies nothing if the rows are in order."""
        return self.source._time_order()

    @property
    def rows(self) -> np.ndarray:
        """The row of each sorted event."""
        return np.arange(len(self)) if isinstance(self.order, slice) else self.order

    @cached_property
    def ticks(self) -> np.ndarray:
        return self.row_ticks[self.order]

    @cached_property
    def codes(self) -> np.ndarray:
        """Positions in ``stream_names``."""
        return self.row_codes[self.order]

    @cached_property
    def window_index(self) -> np.ndarray:
        return self.row_windows[self.order]

    @property
    def pooled(self) -> Stream:
        """All streams as one."""
        return Stream(self.ticks, self.offsets_of(self.window_index))

    def offsets_of(self, window_index: np.ndarray) -> np.ndarray:
        """Where each window begins among some sorted events, and where the last ends."""
        return window_index.searchsorted(np.arange(self.n_windows + 1, dtype=window_index.dtype))

    def counts(self) -> np.ndarray:
        """The number of events in each stream."""
        return np.bincount(self.row_codes, minlength=len(self.stream_names))

    def active_streams(self) -> tuple:
        """The labels of the streams that have an event."""
        return tuple(name for name, n in zip(self.stream_names, self.counts(), strict=True) if n)

    def require_streams(self, names: tuple) -> None:
        """Refuse labels that are unknown or repeated."""
        check_streams(names, self.stream_names)

    def rows_of(self, name: Hashable) -> np.ndarray:
        """The rows of a stream, ascending. Here and below, an unknown label is an empty stream."""
        return np.flatnonzero(self.row_codes == self._code_of(name))

    def sorted_rows_of(self, name: Hashable) -> np.ndarray:
        """The rows of a stream, sorted by window, then time, as in `stream`."""
        rows = self.rows_of(name)
        return rows[time_order(self.row_ticks[rows], self.row_windows[rows])]

    def stream(self, name: Hashable) -> Stream:
        """One stream, sorted without the cost of sorting the others."""
        code = self._code_of(name)
        count = int(np.count_nonzero(self.row_codes == code))
        ticks = of_stream(self.row_ticks, self.row_codes, code, count)
        if self.n_windows <= 1:
            if not is_sorted(ticks, None):
                ticks.sort()
            return Stream(ticks, np.array([0, ticks.size]))
        groups = of_stream(self.row_windows, self.row_codes, code, count)
        counts = np.bincount(groups, minlength=self.n_windows)
        return Stream(ticks[time_order(ticks, groups)], np.append(0, np.cumsum(counts)))

    def parts(self, by: Any, step: Any = None) -> Parts:
        """The parts of `Events.split`, without making `Events` of each."""
        return cut_into_parts(self.stored_windows, self.clock, self.realization_names, by, step)

    def row_parts(self, parts: Parts) -> np.ndarray:
        """The part in which each row lies. The parts must not overlap."""
        pieces = self.row_windows
        if parts.kind == "span":
            by_window = Windows(parts.pieces, parts.parents)
            pieces, _ = find_windows(by_window, self.clock, self.row_ticks, pieces, self.n_windows)
        return parts.owners[pieces]

    def _code_of(self, name: Hashable) -> int:
        return self.stream_names.index(name) if name in self.stream_names else -1


def checked_marks(events: SortedEvents, names: tuple, what: str, positive: bool) -> np.ndarray:
    """The mark of each row, which the modelled streams must all have."""
    marks = events.row_marks
    if marks is None:
        raise ValueError(
            f"X has no marks, and this model needs {what}. Pass Events(times, marks=...), a frame "
            "with a column 'mark', or an array of time, stream and mark."
        )
    is_modelled = np.array([name in names for name in events.stream_names])
    is_bad = is_modelled[events.row_codes] & ~(marks > (0 if positive else -np.inf))
    if is_bad.any():
        row = int(is_bad.argmax())
        needed = f"positive {what}" if positive else what
        kept = "X.marks > 0" if positive else "~np.isnan(X.marks)"
        raise ValueError(
            f"{is_bad.sum():,} events lack {needed}, first row {row}, which has {marks[row]:g}. "
            f"Fill them in, or drop them with X[{kept}]."
        )
    return marks


# Two streams


class NoPairsError(ValueError):
    """The data have no pairs of events. Network fits and `partial_fit` catch this and go on."""


def choose_pair(events: SortedEvents, streams: Any, may_be_absent: bool = False) -> tuple:
    """The labels of the first and second stream: ``streams``, or else the only two of the events.

    With ``may_be_absent``, as for one batch of many, ``streams`` need not occur in the events.
    """
    if streams is not None:
        is_ordered = np.iterable(streams) and not isinstance(streams, str | set)
        names = tuple(plain(name) for name in streams) if is_ordered else ()
        if len(names) != 2 or (may_be_absent and names[0] == names[1]):
            raise ValueError(f"streams must be two labels, such as ('Q', 'K'); got {streams!r}.")
        if not may_be_absent:
            events.require_streams(names)
        return names
    names = events.stream_names
    if len(names) > 2:
        active = events.active_streams()
        if len(active) != 2:
            raise ValueError(
                f"X has {len(names)} streams ({listing(names)}), and a lag is between two. Pick "
                f"them with streams={names[:2]!r}. (A list of lists counts as one list per "
                "stream; pass rows as an array.)"
            )
        return active
    if len(names) < 2:
        raise ValueError(
            f"X has only the stream {listing(names) or 'None'}, and a lag is between two. Give "
            "each event a stream label, or use Events.from_streams([first, second]). A search "
            "needs that too: it would split a list of streams by stream."
        )
    return names


@dataclass(frozen=True)
class StreamPair:
    """Two sorted streams of ticks, with the fields of their `WindowLayout`.

    The lag of a pair of events is the tick in ``second`` minus that in ``first``, within one
    window. Pairs whose lag is nearer 0 than ``min_lag`` ticks are left out.
    """

    names: tuple
    first: Stream
    second: Stream
    starts: np.ndarray
    start_fractions: np.ndarray
    lengths: np.ndarray
    realizations: np.ndarray
    is_inferred: bool
    timescale: TimeScale
    min_lag: float = field(default=0.0, kw_only=True)

    @classmethod
    def of(cls, events: SortedEvents, names: tuple) -> "StreamPair":
        """The streams ``names`` of ``events``; an unknown label gives an empty stream."""
        first, second = (events.stream(name) for name in names)
        return cls.within(events.layout, names, first, second)

    @classmethod
    def within(
        cls, layout: WindowLayout, names: tuple, first: Stream, second: Stream
    ) -> "StreamPair":
        """Two streams that are already sorted within the windows of ``layout``."""
        if is_periodic(first) and is_periodic(second):
            # The common grid of two periodic streams comes from their periods, not from rounding.
            layout = layout._replace(timescale=replace(layout.timescale, rounded=False))
        return cls(names, first, second, *layout)

    def swapped(self) -> "StreamPair":
        return replace(self, names=self.names[::-1], first=self.second, second=self.first)

    def is_reversed(self) -> bool:
        """Whether the streams are out of a canonical order that depends on their events alone.

        Computing in that order makes results exactly symmetric when the caller swaps the streams.
        """
        first = self.first
        second = self.second
        if first.ticks.size != second.ticks.size:
            return first.ticks.size > second.ticks.size
        for one, other in zip(first, second, strict=True):
            k = int((one != other).argmax())
            if one[k] != other[k]:
                return bool(one[k] > other[k])
        return False

    @property
    def counts(self) -> tuple[int, int]:
        return self.first.ticks.size, self.second.ticks.size

    @property
    def n_events(self) -> int:
        return sum(self.counts)

    def share_a_window(self) -> bool:
        """Whether any window holds events of both streams."""
        return bool((np.diff(self.first.offsets) * np.diff(self.second.offsets)).any())

    def lags(
        self,
        reach: float | None = None,
        n_jobs: int | None = None,
        parameter: str = "max_lag",
        sweeps: int = 1,
    ) -> PairLags:
        """`PairLags.within` for lags up to ``reach``; if it is None, lags are found on demand."""
        if reach is None:
            return PairLags(None, (self.first, self.second), n_jobs, self.min_lag)
        return PairLags.within(
            self.first, self.second, reach, n_jobs, parameter, sweeps, self.min_lag
        )

    def elapsed(self, stream: Stream) -> np.ndarray:
        """Ticks from the start of each event's window."""
        window = stream.window_index()
        return (stream.ticks - self.starts[window]) - self.start_fractions[window]

    def observed(self, stream: Stream) -> np.ndarray:
        """The time observed before each event, over all windows."""
        before = np.cumsum(self.lengths) - self.lengths
        return before[stream.window_index()] + self.elapsed(stream)

    def typical_window(self) -> float:
        """The length-weighted mean of the window lengths."""
        return float(self.lengths @ self.lengths / self.lengths.sum())

    def rate_product(self) -> float:
        """The product of both streams' events per tick, over all windows together."""
        return math.prod(self.counts) / float(self.lengths.sum()) ** 2

    def require_events(self) -> None:
        """Refuse data in which a rate is 0 or undefined."""
        require_counts(self.names, self.counts)
        if not self.lengths.sum():
            raise ValueError(NO_TIME)


def is_periodic(stream: Stream) -> bool:
    """Whether the stream's first events come at one fixed interval."""
    ticks = stream.ticks[:256]
    same_window = np.diff(stream.offsets.searchsorted(np.arange(ticks.size), "right")) == 0
    gaps = np.diff(ticks)[same_window]
    return bool(gaps.size > 1 and gaps.min() == gaps.max() > 0)


def require_counts(names: tuple, counts: Any) -> None:
    """Refuse a stream without events."""
    for name, count in zip(names, counts, strict=True):
        if not count:
            raise NoPairsError(f"Stream {name!r} has no events. Pick others with streams=.")


def overlap(lengths: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The exposure at each lag: the sum over windows of max(length - |lag|, 0)."""
    ordered = np.sort(lengths)
    longer_total = np.append(np.cumsum(ordered[::-1])[::-1], 0.0)
    shorter = ordered.searchsorted(np.abs(lags), "right")
    return longer_total[shorter] - (ordered.size - shorter) * np.abs(lags)


# Times that the caller gives, as for an intensity


class GivenTimes(NamedTuple):
    """Time ``k`` lies ``fractions[k]`` of a tick after ``ticks[k]``, in or after ``windows[k]``."""

    ticks: np.ndarray
    fractions: np.ndarray
    windows: np.ndarray

    @classmethod
    def of_rows(cls, events: SortedEvents) -> "GivenTimes":
        """The times of the events themselves, in the caller's order."""
        return cls(events.row_ticks, np.zeros(len(events)), events.row_windows)


def locate_times(events: SortedEvents, times: Any, realization: Any) -> GivenTimes:
    """Place each time in the last window begun; ``realization`` is one label, or one each."""
    ticks, rest = in_ticks(times, events.clock)
    groups: list[tuple[Any, Any]] = [(realization, slice(None))]
    if not isinstance(realization, Hashable):
        codes, names = parse_labels(realization, ticks.size, "realization")
        rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        groups = [(name, part) for name, part in zip(names, rows, strict=False) if part.size]
    layout = events.layout
    windows = np.zeros(ticks.size, np.int32)
    far = None
    for name, rows in groups:
        chosen = _windows_of(events, name)
        starts = layout.starts[chosen]
        start_rest = layout.start_fractions[chosen]
        k = np.maximum(starts.searchsorted(ticks[rows], "right") - 1, 0)
        k -= (k > 0) & (ticks[rows] == starts[k]) & (rest[rows] < start_rest[k])
        windows[rows] = chosen[k]
        span = float(starts[-1] - starts[0]) + layout.lengths[chosen[-1]]
        if span and (np.abs(ticks[rows] - starts[k].astype(float)) > 10 * span).any():
            far = events.windows[chosen[0], 0], events.windows[chosen[-1], 1]
    if far:
        raise ValueError(
            f"Some times lie far outside the windows of X, which run from {far[0]:.15g} to "
            f"{far[1]:.15g}. Write times like X.times, in {events.timescale.unit_words}."
        )
    return GivenTimes(ticks, rest, windows)


def _windows_of(events: SortedEvents, realization: Hashable) -> np.ndarray:
    """The positions of a realization's windows. Its label may be None if it is the only one."""
    names = events.realization_names or (None,)
    owners = events.stored_windows.realizations
    observed = [names[code] for code in np.unique(owners)]
    if realization is None and len(observed) == 1:
        return np.arange(owners.size)
    if plain(realization) not in observed:
        known = "no realizations" if observed == [None] else f"the realizations {listing(observed)}"
        raise ValueError(
            f"X has {known}, and realization is {realization!r}. Name the one whose clock the "
            "times refer to, or leave it out if there is no choice."
        )
    return np.flatnonzero(owners == names.index(plain(realization)))


def in_ticks(times: Any, clock: Clock, name: str = "times") -> tuple[np.ndarray, np.ndarray]:
    """The tick at or before each time, and the fraction of a tick left over."""
    stamps = parse_stamps(times if np.ndim(times) else [times], None, name)
    values = stamps.values
    given = stamps.notation
    notation = clock.notation
    if given.kind != "number" and not given.is_like(notation):
        raise ValueError(
            f"{name} holds {given.describe()}, but the stamps are {notation.describe()}. Write "
            f"{name} like the stamps, or as numbers like X.times."
        )
    origin = clock.origin if given.kind == "number" else 0
    ratio = given.scale / clock.timescale.tick
    shift = (origin - Fraction(clock.phase)) / clock.step
    if values.dtype.kind == "i":  # in Python's integers, which lose nothing
        scale = ratio.denominator * shift.denominator
        scaled = values.astype(object) * int(ratio * scale) + int(shift * scale)
        whole = scaled // scale
        rest = (scaled % scale / scale).astype(float)
        return np.clip(whole, -MAX_TICK, MAX_TICK).astype(np.int64), rest
    position = np.clip(values * float(ratio), -MAX_TICK, MAX_TICK)
    whole, rest = clock.split(position + float(shift % 1))
    return whole + shift // 1, rest
