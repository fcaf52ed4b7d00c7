"""A stream with its marks, in the form that the numba kernels take."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import listing, warn
from .._core.walk import Stream
from ..exceptions import ClockWarning
from ._columns import as_labels, parse_marks
from ._editing import replace_marks
from ._views import SortedEvents
from ._windows import tied_with_next


class MarkedStream(NamedTuple):
    """Events in time order, their marks (NaN where missing) and their rows in the table."""

    stream: Stream
    marks: np.ndarray
    rows: np.ndarray | slice

    def durations(self, events: SortedEvents) -> np.ndarray:
        """The time since the previous event; NaN for the first of a window."""
        ticks, offsets = self.stream
        gaps = events.timescale.from_ticks(np.diff(ticks, prepend=ticks[:1]))
        gaps[offsets[offsets < ticks.size]] = np.nan
        return gaps

    def to_rows(self, values: np.ndarray, n_rows: int) -> np.ndarray:
        """One value per event, in the caller's order; NaN for the rows of other streams."""
        out = np.full(n_rows, np.nan)
        out[self.rows] = values
        return out


def with_marks(events: SortedEvents, y: Any) -> SortedEvents:
    """The events, with ``y`` as their marks if they have none."""
    if events.row_marks is not None:
        if y is not None and not _are_same(events.row_marks, y):
            warn(
                "X has marks of its own, so y is ignored. To use y, pass X.assign(mark=y) or leave "
                "the marks out of X; otherwise leave y out.",
                UserWarning,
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


def warn_of_durations(events: SortedEvents) -> None:
    """Durations come in no order and crowd towards 0, whereas shuffled stamps spread out."""
    values = events.row_stamps
    if values.size < 20 or events.clock.notation.kind == "datetime" or events.realization_names:
        return
    is_unordered = 0.2 < np.mean(values[1:] < values[:-1]) < 0.8
    if is_unordered and 0 <= values.min() < np.median(values) / 2 < values.max() / 8:
        warn(
            "X looks like durations, but is read as stamps. For durations, pass "
            "Events.from_durations(x). If they are stamps, sort them.",
            ClockWarning,
        )


def refuse_extreme_scale(marks: np.ndarray) -> None:
    """Refuse marks whose fourth powers, needed for a variance's error, over- or underflow."""
    largest = np.fmax.reduce(np.abs(marks), initial=0)
    if largest and not 1e-60 < largest < 1e60:
        raise ValueError(
            f"The largest mark has the size {largest:.3g}, and moments need one between 1e-60 and "
            "1e60. Rescale the marks or take their logarithms; if it stands for a missing one, "
            "use NaN."
        )


def choose_streams(events: SortedEvents, streams: Any, most: int) -> tuple:
    """Check ``streams`` and return up to ``most`` labels; the empty tuple means all rows pooled."""
    if streams is None:
        return ()
    names = as_labels(streams)
    if isinstance(streams, set) or not 1 <= len(names) <= most:
        pair = ", or a pair (marked, other)" if most == 2 else ""
        raise ValueError(
            f"streams must be one of the labels {listing(events.stream_names)}{pair}; got "
            f"{streams!r}. Leave it out to pool all rows."
        )
    names = tuple(dict.fromkeys(names))
    events.require_streams(names)
    return names


def marked_stream(events: SortedEvents, names: tuple, keep_ties: bool = False) -> MarkedStream:
    """The stream ``names[0]``, or all rows. Ties are sorted by mark unless ``keep_ties``."""
    rows = events.sorted_rows_of(names[0]) if names else events.order
    ticks, index = events.row_ticks[rows], events.row_windows[rows]
    marks = np.full(ticks.size, np.nan) if events.row_marks is None else events.row_marks[rows]
    if not keep_ties and (ticks[1:] == ticks[:-1]).any():
        tied = tied_with_next(slice(None), ticks, index)
        follows = np.append(False, tied)
        places = np.flatnonzero(follows | np.append(tied, False))
        order = np.arange(ticks.size)
        order[places] = places[np.lexsort((marks[places], np.cumsum(~follows[places])))]
        rows, marks = np.arange(len(events))[rows][order], marks[order]
    stream = Stream(np.require(ticks, requirements=["C", "W"]), events.offsets_of(index))
    return MarkedStream(stream, marks, rows)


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
