"""The marks and durations of one stream, or of all rows pooled.

Such a series is an index into the ``row_...`` arrays of `SortedEvents`::

    rows = series_rows(events, choose_streams(events, streams, 1))
    x = durations_at(events, rows)
    result = to_rows(f(x, marks_at(events, rows)), rows, len(events))
"""

from typing import Any

import numpy as np

from .._checks import listing
from .._core.walk import Stream
from ._columns import as_labels, parse_marks
from ._editing import replace_marks
from ._views import SortedEvents
from ._windows import tied_with_next

Rows = np.ndarray | slice


def choose_streams(events: SortedEvents, streams: Any, max_streams: int) -> tuple:
    """The checked labels in ``streams``. The empty tuple means all rows pooled."""
    if streams is None:
        return ()
    names = as_labels(streams)
    if isinstance(streams, set) or not 1 <= len(names) <= max_streams:
        pair = ", or a pair (marked, other)" if max_streams == 2 else ""
        raise ValueError(
            f"streams must be one of the labels {listing(events.stream_names)}{pair}; got "
            f"{streams!r}. Leave it out to pool all rows."
        )
    names = tuple(dict.fromkeys(names))
    events.require_streams(names)
    return names


def series_rows(events: SortedEvents, names: tuple) -> Rows:
    """The rows of the stream ``names[0]``, or all rows, by window and time.

    Ties are sorted by mark, so that no result depends on the order of the rows.
    """
    rows = events.sorted_rows_of(names[0]) if names else events.order
    ticks = events.row_ticks[rows]
    if events.row_marks is None or not (ticks[1:] == ticks[:-1]).any():
        return rows
    is_tied = tied_with_next(rows, events.row_ticks, events.row_windows)
    follows_tie = np.append(False, is_tied)
    places = np.flatnonzero(follows_tie | np.append(is_tied, False))
    runs = np.cumsum(~follows_tie[places])
    rows = np.arange(len(events))[rows]
    tied_rows = rows[places]
    rows[places] = tied_rows[np.lexsort((events.row_marks[tied_rows], runs))]
    return rows


def stream_at(events: SortedEvents, rows: Rows) -> Stream:
    """These sorted rows, as the numba kernels take them."""
    ticks = np.require(events.row_ticks[rows], requirements=["C", "W"])
    return Stream(ticks, events.offsets_of(events.row_windows[rows]))


def marks_at(events: SortedEvents, rows: Rows) -> np.ndarray:
    """The marks of these rows; NaN where there is none."""
    marks = np.broadcast_to(np.nan, len(events)) if events.row_marks is None else events.row_marks
    return marks[rows]


def durations_at(events: SortedEvents, rows: Rows) -> np.ndarray:
    """The time since the previous of these sorted rows; NaN for the first of a window."""
    ticks, offsets = stream_at(events, rows)
    durations = events.timescale.from_ticks(np.diff(ticks, prepend=ticks[:1]))
    durations[offsets[offsets < ticks.size]] = np.nan
    return durations


def to_rows(values: np.ndarray, rows: Rows, n_rows: int) -> np.ndarray:
    """The values of a series in the caller's order, with NaN for the other rows."""
    out = np.full((n_rows, *values.shape[1:]), np.nan)
    out[rows] = values
    return out


def with_marks(events: SortedEvents, y: Any) -> SortedEvents:
    """The events, with ``y`` as their marks if they have none."""
    if events.row_marks is not None:
        if y is not None and not _are_same(events.row_marks, y):
            raise ValueError(
                "X has marks of its own, and y has others. To use y, pass X.assign(mark=y) or "
                "leave the marks out of X; otherwise leave y out."
            )
        return events
    if y is None:
        raise ValueError(
            "X has no marks. Pass them as y, as Events(times, marks=...), or in a column 'mark'."
        )
    if np.ndim(y) and len(y) != len(events):
        raise ValueError(
            f"y has {len(y)} marks for {len(events)} events. If an earlier step drops rows, as "
            "MergeTies does, put the marks in X."
        )
    column = np.ravel(y) if np.shape(y)[1:] == (1,) else y
    return SortedEvents(replace_marks(events.source, parse_marks(column, len(events))))


def _are_same(marks: np.ndarray, y: Any) -> bool:
    given = np.ravel(y)
    return given.dtype.kind in "biuf" and np.array_equal(marks, given, equal_nan=True)


def refuse_extreme_scale(marks: np.ndarray) -> None:
    """Refuse marks whose fourth powers, needed for a variance's error, over- or underflow."""
    largest = np.fmax.reduce(np.abs(marks), initial=0)
    if largest and not 1e-60 < largest < 1e60:
        raise ValueError(
            f"The largest mark has the size {largest:.3g}, and moments need one between 1e-60 and "
            "1e60. Rescale the marks or take their logarithms; if it stands for a missing one, "
            "use NaN."
        )


def refuse_ties(
    durations: np.ndarray, reason: str = "a return per unit of time needs a positive duration"
) -> np.ndarray:
    if count := np.count_nonzero(durations == 0):
        raise ValueError(
            f"{count:,} of the {durations.size:,} events have the stamp of the one before, and "
            f"{reason}. Put preprocessing.MergeTies first. It merges within each stream, so for "
            "ties between streams pick one stream, or leave the labels out."
        )
    return durations
