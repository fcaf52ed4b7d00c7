"""Cutting windows into shorter ones."""

import numpy as np

from ..events import Events
from ..events._clock import Duration
from ..events._editing import cut_at_silences
from ..events._events import restrict_to
from ..events._subwindows import common_dtype, enumerate_pieces
from ..events._views import SortedEvents
from ._base import StatelessTransformer


class SplitWindows(StatelessTransformer):
    """Cut the windows at long silences, into equal lengths, or both. Every row stays.

    No pair of events then crosses a cut, and each piece can be a fold or a row of `fit_by`.
    Durations are in seconds (or a timedelta, or a string such as ``"30min"``) for datetimes and for
    `Events` with a unit; otherwise in the unit of the stamps.

    Parameters
    ----------
    length : duration, optional
        Counted from the start of each window, whose last piece may be shorter. An event on a cut
        goes to the later piece.
    silence : duration, optional
        A longer gap between two events of any streams is taken as unobserved, like a trading
        halt. This is applied first.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import SplitWindows
    >>> SplitWindows(4).fit_transform(Events([1, 5, 9], window=(0, 10))).windows.tolist()
    [[0, 4], [4, 8], [8, 10]]
    """

    def __init__(self, length: Duration | None = None, *, silence: Duration | None = None) -> None:
        self.length = length
        self.silence = silence

    def _checked(self) -> None:
        if self.length is None and self.silence is None:
            raise ValueError("SplitWindows has nothing to cut by. Set length or silence.")

    def _transform(self, events: Events, _: None) -> Events:
        if self.silence is not None:
            timescale = SortedEvents(events).timescale
            events = cut_at_silences(
                events, timescale.to_ticks(timescale.parse(self.silence, "silence"))
            )
        return events if self.length is None else _into_lengths(events, self.length)


def _into_lengths(events: Events, length: Duration) -> Events:
    view = SortedEvents(events)
    whole = view.stored_windows.bounds
    bounds, (step,) = common_dtype(whole, view.clock.parse_length(length, "length"))
    spans = bounds[:, 1] - bounds[:, 0]
    # Float noise in a window's length must not add a piece.
    noise = 0 if bounds.dtype.kind == "i" else 4 * np.spacing(np.abs(bounds).max(axis=1))
    counts = np.maximum(-((noise - spans) // step), 1)
    parents, number = enumerate_pieces(counts, "Raise length.")
    starts = bounds[parents, 0] + number * step
    ends = np.where(number + 1 < counts[parents], np.roll(starts, -1), bounds[parents, 1])
    return restrict_to(events, np.column_stack((starts, ends)), parents)
