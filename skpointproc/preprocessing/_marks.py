"""Thinning events by their marks."""

import math

import numpy as np

from .._checks import check_choice, check_flag, check_number, is_number, warn
from ..events import Events
from ..events._views import SortedEvents
from ..events._windows import time_order
from ._base import StatelessTransformer


class MarkFilter(StatelessTransformer):
    """Keep the events whose mark lies between two bounds, ends included, and all windows.

    Parameters
    ----------
    low, high : float, optional
        In the unit of the marks. By default there is no bound on that side.
    absolute : bool, default=False
        Compare the size of the marks, as for returns.
    missing : {"warn", "keep", "drop"}, default="warn"
        What becomes of events without a mark. ``"warn"`` keeps them and says how many they are.

    Examples
    --------
    >>> from skpointproc import datasets
    >>> from skpointproc.preprocessing import MarkFilter
    >>> len(MarkFilter(low=4.5).fit_transform(datasets.load_ridgecrest()))
    22
    """

    def __init__(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        absolute: bool = False,
        missing: str = "warn",
    ) -> None:
        self.low = low
        self.high = high
        self.absolute = absolute
        self.missing = missing

    def _checked(self) -> tuple[float, float]:
        check_choice(self.missing, "missing", ("warn", "keep", "drop"))
        check_flag(self.absolute, "absolute")
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not (is_number(low) and is_number(high) and low <= high):
            raise ValueError(
                f"low and high must be numbers or None, in that order; got {self.low!r} and "
                f"{self.high!r}."
            )
        return low, high

    def _check_training(self, events: Events) -> None:
        if len(events) and not self._kept(events, *self._checked()).any():
            raise ValueError(
                f"No mark lies between low={self.low!r} and high={self.high!r}. Widen them; they "
                "are in the unit of the marks."
            )

    def _transform(self, events: Events, bounds: tuple[float, float]) -> Events:
        kept = events[self._kept(events, *bounds)]
        if self.missing == "warn" and (count := np.isnan(np.asarray(kept.marks)).sum()):
            warn(
                f"{count:,} events have no mark, and are kept. Set missing='keep' or 'drop'.",
                UserWarning,
            )
        return kept

    def _kept(self, events: Events, low: float, high: float) -> np.ndarray:
        if events.marks is None:
            raise ValueError(
                "X has no marks to filter by. Pass Events(times, marks=...), or mark= to "
                "read_events."
            )
        marks = np.abs(events.marks) if self.absolute else events.marks
        return np.where(np.isnan(marks), self.missing != "drop", (marks >= low) & (marks <= high))


class MarkChanges(StatelessTransformer):
    """Keep the events at which a stream's mark changes, such as moves of a mid-price.

    Each mark is compared with the last one of its stream and window, and tied stamps are taken in
    the order of their rows. The first mark of a window is no change, and a missing mark is passed
    over. All windows are kept.

    Parameters
    ----------
    marks : {"level", "change"}, default="level"
        What the events that remain carry: the new mark, or its difference from the last.
    tolerance : float, default=1e-14
        A difference of at most this share of the marks' size is float noise, as between the mids
        (0.1 + 0.5) / 2 and (0.2 + 0.4) / 2, and no change.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import MarkChanges
    >>> moves = MarkChanges(marks="change").fit_transform(Events([1, 2, 3, 4], marks=[5, 5, 7, 6]))
    >>> moves.times, moves.marks
    (array([3, 4]), array([ 2., -1.]))
    """

    def __init__(self, *, marks: str = "level", tolerance: float = 1e-14) -> None:
        self.marks = marks
        self.tolerance = tolerance

    def _checked(self) -> float:
        check_choice(self.marks, "marks", ("level", "change"))
        return check_number(self.tolerance, "tolerance", "non-negative")

    def _transform(self, events: Events, tolerance: float) -> Events:
        if events.marks is None:
            raise ValueError(
                "X has no marks that could change. Pass mark= to read_events, or make them of "
                "fields with X.assign(mark=...)."
            )
        view = SortedEvents(events)
        groups = view.row_windows.astype(np.int64) * len(events.stream_names) + view.row_codes
        rows = time_order(view.row_ticks, groups)
        rows = rows[~np.isnan(events.marks[rows])]
        marks, changes = events.marks[rows], np.zeros(len(events))
        steps = np.diff(marks)
        is_change = (np.abs(steps) > tolerance * np.abs(marks[1:])) & (np.diff(groups[rows]) == 0)
        changes[rows[1:]] = steps * is_change
        return (events.assign(mark=changes) if self.marks == "change" else events)[changes != 0]
