"""`Events`, the container that every estimator reads.

Its constructor converts the stamps (`_stamps`), encodes the other columns (`_columns`), finds the
clock (`_clock`) and places each row in a window (`_windows`). The functions below the class make
the modified copies that its methods and the transformers share. Estimators read it through
`_views`.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd

from .._checks import listing
from .._storage import Versioned, as_plain, from_plain
from ._adapters import (
    duration_arguments,
    frame_arguments,
    in_time_order,
    is_container,
    stack_streams,
)
from ._clock import Clock, parse_offsets, read_clock
from ._columns import (
    Labels,
    as_labels,
    check_streams,
    code_type,
    combine_labels,
    parse_fields,
    parse_labels,
    parse_marks,
    parse_streams,
    plain,
)
from ._plausibility import refuse_stray_stamps, refuse_wrong_unit, warn_if_window_in_seconds
from ._stamps import Stamps, add_offsets, in_rows_of, parse_stamps
from ._subwindows import Parts, cut_into_parts, intersect_windows, rows_by_part
from ._windows import (
    Windows,
    assign_windows,
    covered_windows,
    find_windows,
    infer_windows,
    is_sorted,
    parse_rows,
    parse_windows,
    tied_with_next,
    time_order,
)

E = TypeVar("E", bound="Events")


class Events(Versioned):
    """An immutable table of events, one per row, with the windows in which they were observed.

    Rows stay in the order given. Integer and datetime stamps are kept exactly, and floats that lie
    on a decimal or sampling grid are read as its ticks.

    Parameters
    ----------
    times : array-like of shape (n,)
        Numbers, datetimes, timedeltas or ISO 8601 strings, in any order. Or an object of pynapple,
        neo, spikeinterface, pynwb or tick, which brings its own streams, unit and windows.
    streams : array-like of shape (n,), optional
        The stream of each event: names or whole numbers. Streams are ordered by sorted label.
    marks : array-like of shape (n,), optional
        A number for each event, NaN where it is missing.
    realizations : array-like of shape (n,), optional
        Labels of stretches whose clocks overlap, such as trials that each start at 0.
    window : (start, end), list of them, or mapping from realization to either, optional
        When events could be observed, ends included, written like the stamps. No pair of events
        crosses between windows. Only a mapping can name a trial without events. By default
        windows run from first to last event and are split at every silence that is more than 10
        times the mean gap and more than 4 times the longest gap that is kept, unless that would
        put the streams in separate windows.
    unit : {"s", "ms", "us", "ns"}, optional
        The unit of numeric stamps. With it, as with datetimes, results are in seconds. Without
        it they are in the unit of the stamps.
    max_gap : number, timedelta or str, optional
        Split inferred windows at silences longer than this instead; ``numpy.inf`` never splits.
        A number is in the unit of numeric stamps, and in seconds beside datetimes.
    sampling_rate : float, optional
        In Hz, in place of ``unit``: the stamps are sample numbers, and results are in seconds.
    fields : mapping from names to array-like of shape (n,), optional
        Further columns, such as sizes or quotes. They follow their rows through indexing and
        through every step of a pipeline.

    See Also
    --------
    read_events : From files.

    Notes
    -----
    ``events[mask]`` thins the events and keeps the windows. ``events[rows]``, with a slice or
    integers, keeps only the time that those rows cover, so that cross-validation folds have the
    right exposure; it refuses rows that are not contiguous in time, such as a shuffled fold.

    Examples
    --------
    >>> from skpointproc import Events
    >>> events = Events([10, 13, 40, 43], ["a", "b", "a", "b"], window=(0, 50), unit="ms")
    >>> events
    Events: 4 events in 2 streams (a: 2, b: 2)
      1 window, 50 ms observed; clock resolution 3 ms; 0.0% of stamps tied
    >>> events[:2].windows
    array([[0.   , 0.025]])
    """

    def __init__(
        self,
        times: Any,
        streams: Any = None,
        marks: Any = None,
        realizations: Any = None,
        *,
        window: Any = None,
        unit: str | None = None,
        max_gap: Any = None,
        sampling_rate: float | None = None,
        fields: Any = None,
    ) -> None:
        if is_container(times):
            rows = stack_streams(times, unit, sampling_rate, window is None and max_gap is None)
            times = rows.stamps
            streams = rows.streams if streams is None else streams
            marks = rows.marks if marks is None else marks
            realizations = rows.realizations if realizations is None else realizations
            window = rows.window if window is None and max_gap is None else window
            fields = rows.fields if fields is None else fields
        stamps = parse_stamps(times, unit, "times", sampling_rate)
        refuse_wrong_unit(stamps)
        values = stamps.values
        self._values = values
        self._fields = parse_fields(fields, values.size)
        self._streams = parse_streams(streams, values.size)
        self._marks = parse_marks(marks, values.size)
        labels = None
        if realizations is not None:
            labels = parse_labels(realizations, values.size, "realizations")
        self._marks_were_ticks = False
        self._is_inferred = window is None
        if window is None:
            if not values.size:
                raise ValueError("times is empty. Pass at least one event, or state a window.")
            refuse_stray_stamps(stamps, in_rows_of("times"))
            self._clock, self._ticks = read_clock(stamps)
            self._windows, self._index, labels = infer_windows(
                self._clock, values, self._ticks, self._streams.codes, labels, max_gap
            )
        elif max_gap is not None:
            raise ValueError("max_gap only splits inferred windows. Pass it or window, not both.")
        else:
            self._windows, labels = parse_windows(window, stamps, labels)
            extent = float(np.abs(self._windows.bounds).max(initial=0))
            self._clock, self._ticks = read_clock(stamps, extent)
            self._index = assign_windows(self._windows, self._clock, values, self._ticks, labels)
        self._realization_names = None if labels is None else labels.names

    @classmethod
    def from_streams(
        cls,
        streams: Any,
        window: Any = None,
        unit: str | None = None,
        *,
        max_gap: Any = None,
        sampling_rate: float | None = None,
    ) -> Self:
        """Merge one array of stamps per stream into rows in time order.

        Parameters
        ----------
        streams : dict or list of array-like
            Streams keep this order. Those of a list are named 0, 1, ... A list of such lists holds
            realizations. Objects of other libraries are read as by `Events`.
        window, unit, max_gap, sampling_rate
            As for `Events`.

        Examples
        --------
        >>> from skpointproc import Events
        >>> Events.from_streams({"nasdaq": [1, 5], "edgx": [2, 7]}).stream_names
        ('nasdaq', 'edgx')
        """
        uses_support = window is None and max_gap is None
        rows = stack_streams(streams, unit, sampling_rate, uses_support)
        stamps, labels, marks, trials, support, fields = rows
        window = support if uses_support else window
        options = {"window": window, "max_gap": max_gap, "fields": fields}
        if marks is not None or trials is not None or fields:
            return cls(stamps, labels, marks, trials, **options).sort()
        stamps, labels = in_time_order(stamps, labels)
        return cls(stamps, labels, **options)

    @classmethod
    def from_frame(
        cls,
        df: Any,
        time: Hashable = "time",
        stream: Hashable | list = None,
        mark: Hashable = None,
        realization: Hashable | list = None,
        window: Any = None,
        unit: str | None = None,
        *,
        max_gap: Any = None,
        sampling_rate: float | None = None,
        fields: Any = None,
    ) -> Self:
        """Take events from the columns of a pandas or polars frame, keeping its row order.

        `read_events` takes frames too, also with dates in a column of their own, or packed stamps.

        Parameters
        ----------
        df : DataFrame
        time, stream, mark, realization : str
            Column names, in any letter case. Each defaults to the column of its own name, if any.
            A list of columns gives streams or realizations whose labels are tuples.
        window, unit, max_gap, sampling_rate
            As for `Events`.
        fields : list of columns, or mapping from names to columns, optional
            Further columns to keep.

        Examples
        --------
        >>> import pandas as pd
        >>> from skpointproc import Events
        >>> trades = pd.DataFrame({"ms": [5, 7, 9], "venue": ["Q", "K", "Q"]})
        >>> Events.from_frame(trades, time="ms", stream="venue", unit="ms").times
        array([0.005, 0.007, 0.009])
        """
        time = "time" if time is None else time
        roles = {"time": time, "stream": stream, "mark": mark, "realization": realization}
        arguments = frame_arguments(df, roles, fields, unit, sampling_rate)
        return cls(**arguments, window=window, max_gap=max_gap)

    @classmethod
    def from_durations(
        cls,
        x: Any,
        marks: Any = None,
        unit: str | None = None,
        *,
        sampling_rate: float | None = None,
        fields: Any = None,
    ) -> Self:
        """One stream in one window, from the times between its events.

        An event at time 0 opens the first duration, so n durations give n + 1 rows.

        Parameters
        ----------
        x : array-like of shape (n,)
            Numbers or timedeltas, none negative.
        marks, fields : optional
            As for `Events`, for the events that end the durations. The first row has NaN.
        unit, sampling_rate
            As for `Events`.

        Examples
        --------
        >>> from skpointproc import Events
        >>> Events.from_durations([2, 1, 4]).times
        array([0, 2, 3, 7])
        """
        return cls(**duration_arguments(x, marks, fields, unit, sampling_rate), max_gap=np.inf)

    @property
    def times(self) -> np.ndarray:
        """The time of each row: plain numbers as given, otherwise float seconds from `origin`."""
        return _read_only(self._clock.public(self._values))

    @property
    def origin(self) -> Any:
        """The stamp that `times` and `windows` count from.

        For datetimes, and for integers with a unit that are too long for a float (epoch micro- and
        nanoseconds), it is the midnight before the first event. Otherwise it is 0.
        """
        return plain(self._clock.as_stamp(self._clock.origin))

    @property
    def streams(self) -> np.ndarray:
        """The stream label of each row."""
        return _read_only(self._streams.expand())

    @property
    def stream_names(self) -> tuple:
        """The labels of all streams in order, also of those that have no event here."""
        return self._streams.names

    @property
    def marks(self) -> np.ndarray | None:
        """The mark of each row, or None."""
        return None if self._marks is None else _read_only(self._marks)

    @property
    def fields(self) -> Mapping[str, np.ndarray]:
        """Further columns by name, with one value for each row."""
        return MappingProxyType({name: _read_only(v) for name, v in self._fields.items()})

    @property
    def realizations(self) -> np.ndarray | None:
        """The realization label of each row, or None."""
        if self._realization_names is None:
            return None
        codes = self._windows.realizations[self._index]
        return _read_only(Labels(codes, self._realization_names).expand())

    @property
    def windows(self) -> np.ndarray:
        """Start and end of each window, shape (k, 2), in the unit and origin of `times`."""
        return _read_only(self._clock.public(self._windows.bounds))

    @property
    def window_index(self) -> np.ndarray:
        """The row of `windows` that each event lies in; usable as ``groups``."""
        return _read_only(self._index)

    @property
    def resolution(self) -> float:
        """Step of the coarsest grid that holds every stamp, in the unit of `times`; 0 if none."""
        return float(self._clock.timescale.tick) if self._clock.timescale.gridded else 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of ``numpy.asarray(events)``: (n, 2), or (n, 3) with marks."""
        return len(self), 2 if self._marks is None else 3

    def select(self, streams: Any) -> Self:
        """Keep the given streams, in the given order, and all windows."""
        names = as_labels(streams)
        check_streams(names, self.stream_names)
        return relabel_streams(self, {name: name for name in names})

    def sort(self) -> Self:
        """The same events ordered by realization, then time. Tied rows keep their order."""
        order = self._time_order()
        return self if isinstance(order, slice) else self._take(order)

    def assign(self, /, mark: Any = ..., stream: Any = ..., **fields: Any) -> Self:
        """The same rows with other marks, streams or fields.

        Parameters
        ----------
        mark, stream : array-like of shape (n,), name of a field, callable or None
            A callable gets the events, with the new fields. None removes the marks, or pools the
            streams. ``stream`` may also list fields, and ``"stream"``, for labels that are tuples.
        **fields : array-like of shape (n,), callable or None
            None removes a field.

        Examples
        --------
        >>> from skpointproc import Events
        >>> quotes = Events([1, 2], fields={"bid": [9, 10], "ask": [11, 11]})
        >>> quotes.assign(mark=lambda e: (e.fields["bid"] + e.fields["ask"]) / 2).marks
        array([10. , 10.5])
        """
        for name in {"marks", "streams"} & set(fields) - set(self._fields):
            raise TypeError(f"{name}= would add a field of that name. Write {name[:-1]}=.")
        events = self
        for name, given in fields.items():
            if given is None:
                columns = {key: column for key, column in events._fields.items() if key != name}
            else:
                columns = events._fields | parse_fields({name: _evaluate(events, given)}, len(self))
            events = events._replace(_fields=columns)
        if mark is not ...:
            marks = parse_marks(_column(events, mark, "mark"), len(self))
            events = events._replace(_marks=marks, _marks_were_ticks=False)
        if stream is not ...:
            events = events._replace(_streams=_stream_labels(events, stream))
        return events

    def restrict(self, window: Any) -> Self:
        """Keep the events, and the observed time, within a window, ends included.

        Parameters
        ----------
        window : (start, end), list of them, or mapping from realization to either
            Written like the stamps. Realizations that a mapping does not name are left out.

        Examples
        --------
        >>> from skpointproc import Events
        >>> Events([1, 4, 8], window=(0, 10)).restrict((3, 20)).windows
        array([[ 3, 10]])
        """
        stamps = Stamps(self._values, self._clock.notation)
        names = self._realization_names or ()
        pieces, parents, spans = intersect_windows(self._windows, names, window, stamps)
        kept = restrict_to(self, pieces, parents)
        if len(self) and not len(kept):
            warn_if_window_in_seconds(spans, self.times, stamps.notation)
        return kept

    def shift(self, offsets: Mapping[Any, Any]) -> Self:
        """Add an offset to the stamps of some streams, as to correct a clock.

        Each window grows to cover the moved time of every stream, so no event is lost. An offset
        is rounded only below the finest unit that the stamps can take: 1 ns for datetimes.

        Parameters
        ----------
        offsets : mapping from streams to signed durations
            Numbers are in the unit of results, like a fitted ``lag_``.

        Examples
        --------
        >>> from skpointproc import Events
        >>> events = Events.from_streams({"Q": [10, 31], "K": [12, 33]}, unit="ms")
        >>> events.shift({"K": "-2ms"}).to_streams()
        {'Q': array([10, 31]), 'K': array([10, 31])}
        """
        in_seconds = self._clock.timescale.in_seconds
        return _shift_streams(self, parse_offsets(offsets, self.stream_names, in_seconds))

    def split(self, by: Any = None) -> pd.Series:
        """One `Events` for each trial, window or bar, empty ones included.

        scikit-learn can cross-validate such a Series with one label per entry, and subsample it.
        An estimator takes its entries as independent realizations.

        Parameters
        ----------
        by : {"realization", "window"} or duration, optional
            By default realizations, or windows if there are none. A duration gives bars that begin
            at its multiples, and are labelled by their start; those without observed time are left
            out, and an event where two meet goes to the later.

        Examples
        --------
        >>> from skpointproc import Events
        >>> Events([1, 2, 9], window=(0, 12)).split(4).map(len).to_dict()
        {0: 2, 4: 0, 8: 1}
        """
        parts = cut_into_parts(self._windows, self._clock, self._realization_names, by)
        entries = np.fromiter(events_by_part(self, parts), object, len(parts.extents))
        return pd.Series(entries, parts.labels, name="events")

    def to_streams(self, realization: Hashable = None) -> dict[Hashable, Any]:
        """The sorted stamps of each stream, as they were given: the inverse of `from_streams`.

        Parameters
        ----------
        realization : label, optional
            Needed if there are several, since their clocks overlap.
        """
        names = self._realization_names or (None,)
        rows = np.arange(len(self))[self._time_order()]
        if realization is not None or len(names) > 1:
            if plain(realization) not in names:
                raise ValueError(
                    f"realization must be one of {listing(names)}; got {realization!r}."
                )
            owners = self._windows.realizations[self._index[rows]]
            rows = rows[owners == names.index(plain(realization))]
        codes = self._streams.codes[rows]
        ends = np.cumsum(np.bincount(codes, minlength=len(self.stream_names)))
        parts = np.split(self._values[rows[np.argsort(codes, kind="stable")]], ends[:-1])
        return dict(zip(self.stream_names, map(self._clock.notation.restore, parts), strict=True))

    def to_frame(self) -> pd.DataFrame:
        """A new DataFrame of ``time`` (the stamps as given), ``stream`` and any other columns.

        Decimals that have more digits than a float, from a file or a `shift`, come back rounded.
        """
        names = pd.Index(self.stream_names, tupleize_cols=False)
        columns = {
            "time": self._clock.notation.restore(self._values),
            "stream": pd.Categorical.from_codes(self._streams.codes, names, ordered=True),
            "mark": self.marks,
            "realization": self.realizations,
            **self._fields,
        }
        return pd.DataFrame({k: v for k, v in columns.items() if v is not None}, copy=True)

    def __len__(self) -> int:
        return self._values.size

    def __iter__(self) -> NoReturn:
        raise TypeError("Events cannot be iterated. Use times, streams or to_frame().")

    def __getitem__(self, key: Any) -> Self:
        rows = parse_rows(key, len(self))
        if rows.dtype == bool:
            return self._take(np.flatnonzero(rows))
        windows, index = covered_windows(rows, self._ticks, self._index, self._windows, self._clock)
        return self._take(rows, _windows=windows, _index=index)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Columns `times`, position in `stream_names` and, if there are any, `marks`."""
        if copy is False:
            raise ValueError("Events cannot be viewed as one array without a copy. Allow one.")
        columns = [self.times, self._streams.codes, self._marks]
        return np.asarray(np.column_stack([c for c in columns if c is not None]), dtype)

    def __repr__(self) -> str:
        def counted(number: int, noun: str) -> str:
            return f"{number:,} {noun}{'' if number == 1 else 's'}"

        timescale = self._clock.timescale
        names = self.stream_names
        sizes = np.bincount(self._streams.codes, minlength=len(names))
        counts = [f"{name!s:.60}: {n:,}" for name, n in zip(names, sizes, strict=True)]
        head = f"{counted(len(self), 'event')} in {counted(len(names), 'stream')}"
        head += f" ({', '.join(counts[:8])}{', ...' if len(counts) > 8 else ''})"
        if self._marks is not None:
            head += f", with marks ({np.isnan(self._marks).sum():,} missing)"
        if self._fields:
            head += f", with the fields {listing(list(self._fields), 8)}"
        tied = tied_with_next(self._time_order(), self._ticks, self._index)
        share = (np.append(tied, False) | np.append(False, tied)).sum() / max(len(self), 1)
        observed = timescale.format_ticks(self._windows.lengths(self._clock).sum())
        clock = f"clock resolution {timescale.format(self.resolution)}"
        return (
            f"Events: {head}\n  {counted(len(self._windows.bounds), 'window')}, {observed} "
            f"observed; {clock if timescale.gridded else 'continuous clock'}; {share:.1%} of "
            "stamps tied"
        )

    def _time_order(self) -> np.ndarray | slice:
        """An index that sorts rows stably by window, then time; a slice if they are in order."""
        groups = self._index if len(self._windows.bounds) > 1 else None
        return slice(None) if is_sorted(self._ticks, groups) else time_order(self._ticks, groups)

    def _take(self, rows: np.ndarray, **changes: Any) -> Self:
        """A copy with only these rows, and with the attributes in ``changes`` replaced."""
        new = self._replace(
            _values=self._values[rows],
            _streams=self._streams.take(rows),
            _marks=None if self._marks is None else self._marks[rows],
            _index=self._index[rows],
            _fields={name: column[rows] for name, column in self._fields.items()},
        )
        new._ticks = new._values if self._ticks is self._values else self._ticks[rows]
        new.__dict__.update(changes)
        return new

    def _replace(self, **changes: Any) -> Self:
        """A shallow copy with some attributes replaced."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        return new

    def __getstate__(self) -> dict[str, Any]:
        return as_plain(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, kind in {"_clock": Clock, "_streams": Labels, "_windows": Windows}.items():
            setattr(self, name, from_plain(kind, getattr(self, name)))


# Modified copies


def relabel_streams(events: E, renamed: dict) -> E:
    """Keep the streams in ``renamed`` (old label to new), ordered as its new labels are."""
    names = tuple(dict.fromkeys(renamed.values()))
    positions = {name: code for code, name in enumerate(names)}
    recode = [positions[renamed[old]] if old in renamed else -1 for old in events.stream_names]
    codes: np.ndarray = np.array(recode, code_type(len(names)))[events._streams.codes]
    rows = np.flatnonzero(codes >= 0)
    return events._take(rows, _streams=Labels(codes[rows], names))


def replace_stamps(events: E, stamps: Stamps, bounds: np.ndarray, origin: int = 0) -> E:
    """Replace stamps and stored window bounds, and infer a new clock. Rows keep their window."""
    clock, ticks = read_clock(stamps, float(np.abs(bounds).max(initial=0)))
    clock = replace(clock, origin=origin)
    windows = events._windows._replace(bounds=bounds)
    return events._replace(_values=stamps.values, _ticks=ticks, _clock=clock, _windows=windows)


def in_windows(events: E, rows: np.ndarray, chosen: np.ndarray) -> E:
    """Keep ``rows`` and the windows ``chosen``, which must be ascending and contain those rows."""
    windows = Windows(*(part[chosen] for part in events._windows))
    index = chosen.searchsorted(events._index[rows]).astype(np.int32)
    return events._take(rows, _windows=windows, _index=index)


def restrict_to(events: E, bounds: np.ndarray, parents: np.ndarray) -> E:
    """Restrict to the pieces ``bounds`` of the windows ``parents``, sorted by parent, then time.

    A piece of length 0 is kept only if it holds an event.
    """
    present, owners = np.unique(parents, return_inverse=True)
    recode = np.full(len(events._windows.bounds), -1)
    recode[present] = np.arange(present.size)
    rows = np.flatnonzero(recode[events._index] >= 0)
    ticks = events._ticks[rows]
    groups = recode[events._index[rows]]
    pieces = Windows(bounds, owners)
    index, outside = find_windows(pieces, events._clock, ticks, groups, present.size)
    rows = rows[~outside]
    index = index[~outside]
    kept = (bounds[:, 1] > bounds[:, 0]) | (np.bincount(index, minlength=len(bounds)) > 0)
    windows = Windows(bounds[kept], events._windows.realizations[parents[kept]])
    return events._take(rows, _windows=windows, _index=(np.cumsum(kept, dtype=np.int32) - 1)[index])


def events_by_part(events: E, parts: Parts) -> Iterator[E]:
    """Yield the events and the observed time of each part, with rows in time order."""
    order = np.arange(len(events))[events._time_order()]
    found = rows_by_part(parts, events._clock, events._ticks[order], events._index[order])
    for positions, pieces in found:
        part = in_windows(events, order[positions], parts.parents[pieces])
        if parts.kind == "span":
            part = restrict_to(part, parts.pieces[pieces], np.arange(pieces.stop - pieces.start))
        yield part


def _shift_streams(events: E, offsets: list[float]) -> E:
    """Add one offset to each stream, in the unit of results."""
    clock = events._clock
    stamps = Stamps(events._values, clock.notation)
    stamps, bounds = add_offsets(stamps, events._windows.bounds, events._streams.codes, offsets)
    origin = clock.origin * int(clock.notation.scale / stamps.notation.scale)
    # Windows that have grown into each other are parted where the later one begins.
    owners = events._windows.realizations
    overlaps = np.flatnonzero((owners[1:] == owners[:-1]) & (bounds[1:, 0] < bounds[:-1, 1]))
    bounds[overlaps, 1] = bounds[overlaps + 1, 0]
    moved = replace_stamps(events, stamps, bounds, origin)
    if not overlaps.size:
        return moved
    present, codes = np.unique(owners, return_inverse=True)
    windows = moved._windows._replace(realizations=codes)
    index, _ = find_windows(windows, moved._clock, moved._ticks, codes[events._index], present.size)
    return moved._replace(_index=index)


# The arguments of `Events.assign`


def _stream_labels(events: Events, given: Any) -> Labels:
    """The ``stream`` of `Events.assign`: a column, or the names of those that make up tuples."""
    known = {"stream": events._streams} | events._fields
    is_list = isinstance(given, list | tuple) and len(given) > 0
    if is_list and all(isinstance(name, str) and name in known for name in given):
        return combine_labels([parse_labels(known[name], len(events), name) for name in given])
    return parse_streams(_column(events, given, "stream"), len(events))


def _column(events: Events, given: Any, role: str) -> Any:
    """The field that ``given`` names, or else its values."""
    if not isinstance(given, str):
        return _evaluate(events, given)
    if given not in events._fields:
        raise ValueError(
            f"{role}={given!r} names no field; there are "
            f"{listing(list(events._fields)) or 'none'}. Pass fields= when making the events, "
            "or give an array."
        )
    return events._fields[given]


def _evaluate(events: Events, given: Any) -> Any:
    """Call a function on the events, and repeat a scalar for each row."""
    values = given(events) if callable(given) else given
    return np.full(len(events), values) if np.isscalar(values) else values


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
