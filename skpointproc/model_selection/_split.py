"""Blocked cross-validation: folds of whole windows or of equal spans of time.

A gap around each test fold keeps dependent events out of the training fold, as in the hv-block
cross-validation of Racine (2000), "Consistent cross-validatory model-selection for dependent data".
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .._checks import check_choice, check_count, check_flag, listing
from .._storage import Versioned
from ..events._adapters import is_by_stream
from ..events._clock import Duration
from ..events._views import NO_TIME, SortedEvents, as_sorted, is_list_of_events


class EventSplit(Versioned, BaseCrossValidator):
    """Folds of whole windows or of equal spans of observed time, with a gap around each test fold.

    Windows are taken in the order of time or, if their clocks overlap, of their realizations'
    sorted labels (files keep the order given). Each test fold is one run of them, so the rows may
    be in any order. With `Events`, a fold keeps the time that its rows cover.

    Parameters
    ----------
    n_splits : int or None, default=5
        None holds out each window in turn.
    by : {"auto", "window", "time"}, default="auto"
        ``"window"`` gives each fold about equally many of the windows that hold events. ``"time"``
        gives it an equal share of the observed time. ``"auto"`` takes windows if there are enough.
    gap : duration, optional
        Training events lie further than this from the test fold, on the clock of their
        realization. Make it as long as the memory of the process. In seconds (or a timedelta, or a
        string such as ``"1min"``) for datetimes and for `Events` with a unit; otherwise in the unit
        of the stamps.
    forward : bool, default=False
        Train only on what comes before the test fold. The data are then cut into ``n_splits + 1``
        parts, and the first is never tested.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.model_selection import EventSplit
    >>> events = Events([0, 1, 3, 4, 7, 9], window=(0, 9))
    >>> for train, test in EventSplit(2, gap=1, forward=True).split(events):
    ...     print(train, test)
    [0 1] [2 3]
    [0 1 2 3] [4 5]
    """

    def __init__(
        self,
        n_splits: int | None = 5,
        *,
        by: str = "auto",
        gap: Duration | None = None,
        forward: bool = False,
    ) -> None:
        self.n_splits = n_splits
        self.by = by
        self.gap = gap
        self.forward = forward

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds. X is needed only with ``n_splits=None``."""
        forward = check_flag(self.forward, "forward")
        if self.n_splits is not None:
            return check_count(self.n_splits, "n_splits", 2 - forward, 10**6)
        if X is None or self.by == "time":
            raise ValueError("n_splits=None counts the windows of X. Pass X, or set n_splits.")
        return max(np.unique(_read(X).row_windows).size, 2) - forward

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows of each training and test fold.

        Parameters
        ----------
        X : Events, DataFrame or array
        y, groups : ignored
        """
        check_choice(self.by, "by", ("auto", "window", "time"))
        events = _read(X)
        n_parts = self.get_n_splits(events.source) + bool(self.forward)
        timescale = events.timescale
        is_zero = self.gap is None or (np.isscalar(self.gap) and self.gap == 0)
        gap = 0 if is_zero else timescale.measure(timescale.parse(self.gap, "gap"))
        order = _window_order(events, bool(self.forward))
        takes_windows = self.by == "window" or self.n_splits is None
        n_filled = np.count_nonzero(np.bincount(events.row_windows))
        if takes_windows or (self.by == "auto" and n_filled >= n_parts):
            parts, ends = _whole_windows(events, order, n_parts)
        else:
            parts, ends = _equal_times(events, order, n_parts)
        owners = events.stored_windows.realizations
        for part in range(bool(self.forward), n_parts):
            test = parts == part
            train = parts < part if self.forward else ~test
            for window, tick in ends[part] if gap else ():
                on_other_clock = owners[events.row_windows] != owners[window]
                train &= on_other_clock | (np.abs(events.row_ticks - tick) > gap)
            if not (train.any() and test.any()):
                empty, remedy = ("training", " or gap") if test.any() else ("test", "")
                raise ValueError(
                    f"The {empty} fold of split {part - bool(self.forward)} holds no event. Lower "
                    f"n_splits{remedy}."
                )
            yield np.flatnonzero(train), np.flatnonzero(test)


def _read(X: Any) -> SortedEvents:
    if is_list_of_events(X):
        raise ValueError("X is a list of Events, and these folds are made of rows. Use KFold.")
    if is_by_stream(X):
        raise ValueError(
            "X holds one array per stream, and folds are made of rows. Pass Events.from_streams(X)."
        )
    return as_sorted(X)


def _window_order(events: SortedEvents, is_forward: bool) -> np.ndarray:
    """The windows in order of time or, if their clocks overlap, of their realizations."""
    bounds, owners = events.stored_windows
    by_time = np.argsort(bounds[:, 0], kind="stable")
    if (bounds[by_time[1:], 0] >= bounds[by_time[:-1], 1]).all():
        return by_time
    seen = owners[events.row_windows]
    seen = seen[np.diff(seen, prepend=-1) != 0]
    names = events.realization_names or ()
    is_text = all(isinstance(name, str) for name in names)
    if not (is_forward and is_text and list(names) == sorted(names)):
        return np.arange(len(bounds))
    # Labels that differ only in their numbers, such as day9 and day10, go by those.
    if len({re.sub(r"\d+", "0", name) for name in names}) == 1:
        numbers = [[int(part) for part in re.findall(r"\d+", name)] for name in names]
        if all(len(parts) == 1 for parts in numbers):
            return np.argsort(np.array(numbers, float)[owners, 0], kind="stable")
    if seen.size == np.unique(seen).size and (np.diff(seen) < 0).any():
        raise ValueError(
            f"The labels put the realizations in the order {listing(names, 4)}, and the rows in "
            "another, so it is unknown which came first. Label them with numbers, dates or an "
            "ordered categorical; or call X.sort() if the labels are right."
        )
    return np.arange(len(bounds))


def _whole_windows(
    events: SortedEvents, order: np.ndarray, n_parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Share out the windows that hold events, in runs along ``order``.

    Returns the part of each row, and ``ends[part, side]``: the window and the tick at which each
    part starts and ends.
    """
    ranks = np.argsort(order)[events.row_windows]
    filled = np.flatnonzero(np.bincount(ranks))
    if filled.size < n_parts:
        raise ValueError(
            f"X has events in {filled.size} window(s), and {n_parts} are needed. Lower n_splits, "
            "or set by='time'."
        )
    windows = np.array([run[[0, -1]] for run in np.array_split(filled, n_parts)])
    bounds, _ = events.clock.locate(events.stored_windows.bounds[order])
    parts = windows[:, 0].searchsorted(ranks, "right") - 1
    return parts, np.stack((order[windows], bounds[windows, [0, 1]]), axis=-1)


def _equal_times(
    events: SortedEvents, order: np.ndarray, n_parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Share out the observed time, with the windows end to end. Returns as `_whole_windows`."""
    layout = events.layout
    starts = layout.starts[order]
    fractions = layout.start_fractions[order]
    lengths = layout.lengths[order]
    if not lengths.sum():
        raise ValueError(NO_TIME)
    before = np.cumsum(lengths) - lengths
    ranks = np.argsort(order)[events.row_windows]
    observed = before[ranks] + ((events.row_ticks - starts[ranks]) - fractions[ranks])
    cuts = lengths.sum() * np.arange(n_parts + 1) / n_parts
    parts = cuts[1:-1].searchsorted(observed, "right")

    first_windows = before.searchsorted(cuts[:-1], "right") - 1
    last_windows = before.searchsorted(cuts[1:], "left") - 1
    windows = np.column_stack((first_windows, last_windows))
    edges = np.column_stack((cuts[:-1], cuts[1:]))
    ticks = starts[windows] + np.rint(edges - before[windows] + fractions[windows]).astype(int)
    return parts, np.stack((order[windows], ticks), axis=-1)
