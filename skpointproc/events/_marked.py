"""A stream with its marks, as the kernels see it, and its blocks of time."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import check_count, listing
from .._core.walk import Stream
from ._columns import as_labels, parse_marks
from ._events import Events
from ._windows import is_sorted, tied_with_next, time_order

# Fewer windows than this are too few blocks for a standard error.
FEWEST_WINDOWS, USUAL_BLOCKS = 5, 30


class Marked(NamedTuple):
    """Events in time order, their marks (NaN where missing) and their rows in the table."""

    stream: Stream
    marks: np.ndarray
    rows: np.ndarray | slice

    def durations(self, events: Events) -> np.ndarray:
        """The time since the previous event; NaN for the first of a window."""
        ticks, offsets = self.stream
        gaps = events._clock.ruler.from_ticks(np.diff(ticks, prepend=ticks[:1]))
        gaps[offsets[offsets < ticks.size]] = np.nan
        return gaps

    def to_rows(self, values: np.ndarray, n_rows: int) -> np.ndarray:
        """One value per event, in the caller's order; NaN for the rows of other streams."""
        out = np.full(n_rows, np.nan)
        out[self.rows] = values
        return out


def with_marks(events: Events, y: Any) -> Events:
    """The events, with ``y`` as their marks if they have none."""
    if events._marks is not None:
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
    return events._with_marks(parse_marks(column, len(events)))


def refuse_extreme_scale(marks: np.ndarray) -> None:
    """The error of a variance needs fourth powers, which must fit in a float."""
    largest = np.fmax.reduce(np.abs(marks), initial=0)
    if largest and not 1e-60 < largest < 1e60:
        raise ValueError(
            f"The largest mark has the size {largest:.3g}, and moments need one between 1e-60 and "
            "1e60. Rescale the marks or take their logarithms; if it stands for a missing one, "
            "use NaN."
        )


def choose_streams(events: Events, streams: Any, most: int) -> tuple:
    """No label stands for all rows together."""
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
    events._codes_of(names)
    return names


def marked_stream(events: Events, names: tuple, keep_ties: bool = False) -> Marked:
    """The first of ``names``, or all rows. Unless kept in their order, ties are sorted by mark."""
    rows: Any = events._rows_of(names[0]) if names else slice(None)
    ticks, index = events._ticks[rows], events._index[rows]
    groups = None if events._groups() is None else index
    if not is_sorted(ticks, groups):
        order = time_order(ticks, groups)
        rows, ticks, index = np.arange(len(events))[rows][order], ticks[order], index[order]
    marks = np.full(ticks.size, np.nan) if events._marks is None else events._marks[rows]
    if not keep_ties and (ticks[1:] == ticks[:-1]).any():
        tied = tied_with_next(slice(None), ticks, index)
        follows = np.append(False, tied)
        places = np.flatnonzero(follows | np.append(tied, False))
        order = np.arange(ticks.size)
        order[places] = places[np.lexsort((marks[places], np.cumsum(~follows[places])))]
        rows, marks = np.arange(len(events))[rows][order], marks[order]
    offsets = index.searchsorted(np.arange(len(events._windows.bounds) + 1, dtype=index.dtype))
    return Marked(Stream(np.require(ticks, requirements=["C", "W"]), offsets), marks, rows)


def count_blocks(events: Events, n_blocks: Any) -> int | None:
    """The number of equal spans of time; None for the windows."""
    if n_blocks is None:
        return None if len(events.windows) >= FEWEST_WINDOWS else USUAL_BLOCKS
    if isinstance(n_blocks, str):
        if n_blocks != "windows":
            raise ValueError(f"n_blocks must be a number or 'windows'; got {n_blocks!r}.")
        return None
    return check_count(n_blocks, "n_blocks", 1)


def block_cuts(events: Events, stream: Stream, n_blocks: int | None) -> np.ndarray:
    """Where each block of equal observed time begins in ``stream``, and where the last ends."""
    if n_blocks is None:
        return stream.offsets
    lengths = events._windows.lengths(events._clock)
    starts, fractions = events._clock.locate(events._windows.bounds[:, 0])
    before = np.append(0, np.cumsum(lengths))
    positions = before[-1] * np.arange(1, n_blocks) / n_blocks
    windows = np.minimum(before.searchsorted(positions, "right") - 1, lengths.size - 1)
    ticks = starts[windows] + np.ceil(positions - before[windows] + fractions[windows]).astype(int)
    cuts = [
        stream.offsets[w] + stream.ticks[slice(*stream.offsets[w : w + 2])].searchsorted(tick)
        for w, tick in zip(windows, ticks, strict=True)
    ]
    return np.array([0, *cuts, stream.ticks.size])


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
