"""`placebo`: streams of different days or trials, laid side by side."""

from typing import Any

import numpy as np

from ..events import Events
from ..events._columns import as_labels, plain
from ..events._editing import rearranged
from ..events._subwindows import Parts, clock_changes
from ..events._views import SortedEvents, as_sorted
from ..events._windows import Windows

_DAY = 86_400


def placebo(X: Any, *, streams: Any = None) -> Events:
    """The same events, with the second stream taken from the next day or trial.

    The streams keep their daily pattern, timers and response to a stimulus, but cannot affect each
    other. So whatever an estimator finds here is no effect of one stream on another.

    Days are aligned on the time of day, in the stamps' zone, and trials on their start. The last
    gets the stream of the first. If the windows were stated, only the time that was observed on
    both days is kept.

    Parameters
    ----------
    X : event data, or a list of Events
        Its realizations are the days or trials; without any, its calendar days, or else its
        windows.
    streams : label or list of labels, optional
        Those to take from the next day. By default a third stream comes from the day after the
        next, and so on, so that no two share a day.

    Returns
    -------
    Events
        With a realization for each day or trial, and rows in time order. Marks and fields follow.

    See Also
    --------
    fit_by : One fit for each day.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.model_selection import placebo
    >>> days = ["Mon", "Mon", "Tue", "Tue"]
    >>> placebo(Events([1, 2, 5, 6], [*"abab"], realizations=days, window=(0, 9))).to_streams("Mon")
    {'a': array([1]), 'b': array([6])}
    """
    events = as_sorted(X)
    names = events.stream_names
    moves = np.arange(len(names))
    if streams is not None:
        events.require_streams(as_labels(streams))
        moves = np.array([name in as_labels(streams) for name in names], int)
    if not np.ptp(moves):
        raise ValueError("A placebo needs a stream that moves and one that stays. Pass two.")
    parts = _days_or_trials(events)
    n = len(parts.extents)
    if n <= moves.max():
        raise ValueError(
            f"A placebo of these streams needs {moves.max() + 1} days or trials, and X has {n}. "
            "Read more of them together, name the streams= to move, or use Events.shift."
        )
    anchors = _anchors(events, parts)
    sources = events.row_parts(parts)
    targets = (sources - moves[events.row_codes]) % n

    # Each piece of observed time moves as each stream does.
    owners = (parts.owners - np.unique(moves)[:, None]) % n
    step = events.clock.step
    shifts = anchors[owners] - anchors[parts.owners]
    shifts = shifts * (int(step) if events.row_stamps.dtype.kind == "i" else float(step))
    pieces = (parts.pieces + shifts[:, :, None]).reshape(-1, 2)
    windows = _covered(pieces, owners.ravel(), 1 if events.layout.is_inferred else len(owners))
    if not len(windows.bounds):
        raise ValueError("No time of day was observed on successive days. Check the windows.")
    labels = tuple(map(plain, parts.labels.get_level_values(-1)))
    return rearranged(events.source, anchors[targets] - anchors[sources], targets, windows, labels)


def _days_or_trials(events: SortedEvents) -> Parts:
    if np.unique(events.stored_windows.realizations).size > 1:
        return events.parts("realization")
    if events.timescale.in_seconds and len((days := events.parts("1D")).extents) > 1:
        return days
    return events.parts("window")


def _anchors(events: SortedEvents, parts: Parts) -> np.ndarray:
    """In ticks, the time of each part that is aligned: 0, its local midnight, or its start."""
    clock, (starts, ends) = events.clock, parts.extents.astype(float).T
    order = starts.argsort()
    if parts.kind == "realization" and (starts[order][1:] < ends[order][:-1]).any():
        return np.zeros(starts.size, np.int64)  # their clocks start again each time
    if events.timescale.in_seconds:
        middles = (starts + ends) / 2 * float(clock.notation.scale)
        offsets = np.zeros(middles.size, np.int64)
        if clock.notation.zone is not None:
            changes, shifts = clock_changes(clock.notation.zone, middles.min(), middles.max())
            offsets = shifts[changes.searchsorted(middles, "right")]
        dates = ((middles + offsets) // _DAY).astype(np.int64)
        if np.unique(dates).size == dates.size:
            seconds = (dates - dates[0]) * _DAY - offsets
            return np.array([round(second / clock.timescale.tick) for second in seconds.tolist()])
    return clock.locate(parts.extents[:, 0])[0]


def _covered(pieces: np.ndarray, owners: np.ndarray, n_needed: int) -> Windows:
    """The time of each owner that so many of its pieces cover."""
    times, signs, owners = pieces.ravel(), np.tile([1, -1], len(pieces)), owners.repeat(2)
    order = np.lexsort((-signs, times, owners))
    is_inside = np.cumsum(signs[order]) >= n_needed
    changes = order[np.diff(is_inside, prepend=False)]
    return Windows(times[changes].reshape(-1, 2), owners[changes[::2]])
