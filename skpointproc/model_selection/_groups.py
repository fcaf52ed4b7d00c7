"""One data set cut into the groups of `fit_by`.

`groups_of` reads ``by``, and cuts by time (as `Events.split` does), by the time of day, by a
condition for each realization, or by a label for each row. Each group keeps the time in which it
was observed, so that its rates are right.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import listing, warn
from ..events._adapters import is_by_stream
from ..events._columns import ROLES, find_column, fold, frame_column, is_frame, parse_labels, plain
from ..events._events import Events, events_by_part, in_windows
from ..events._views import SortedEvents, as_events
from ..events._windows import MIN_ROWS_PER_CUT
from ..exceptions import ClockWarning
from ..preprocessing._hours import TimeOfDay, is_in_utc, is_time_of_day, seconds_of_day


class Group(NamedTuple):
    """``label`` has one entry for each level of the table's index."""

    label: dict[Any, Any]
    data: Any


def groups_of(X: Any, by: Any, step: Any) -> Iterator[Group]:
    """Cut X as ``by`` says. Bad arguments are refused at once, and groups are made lazily."""
    columns = _named_columns(X, by)
    are_sessions = not columns and splits_day(by, 0 if is_by_stream(X) else len(X))
    are_labels = bool(columns) or is_labels(by) or isinstance(by, Mapping)
    is_span = not (are_sessions or are_labels or by in (None, "window", "realization"))
    if step is not None and not is_span:
        raise ValueError("step is for rolling spans. Leave it out, or give by as a duration.")
    if columns:
        levels = {X.columns[k]: frame_column(X, k) for k in columns}
        unused = [name for name in levels if fold(name) not in ROLES]
        rest = X.drop(columns=unused) if isinstance(X, pd.DataFrame) else X.drop(unused)
        return _by_labels(rest, levels)
    if are_sessions:
        return _by_session(as_events(X), by)
    if is_labels(by):
        return _by_labels(as_events(X) if is_by_stream(X) else X, {"group": by})
    if isinstance(by, Mapping):
        return _by_condition(as_events(X), by)
    if is_span and isinstance(by, str) and by.isidentifier():
        raise ValueError(
            "by must be 'window', 'realization', a duration, times of day, labels or a column of "
            f"a frame; got {by!r}."
        )
    return _by_time(as_events(X), by, step)


def is_labels(by: Any) -> bool:
    return np.iterable(by) and not isinstance(by, str | Mapping)


def is_sessions(by: Any) -> bool:
    """Whether ``by`` holds only times of day, or only `TimeOfDay` steps."""
    items = by if isinstance(by, list | tuple) else [by]
    are_steps = all(isinstance(item, TimeOfDay) for item in items)
    return len(items) > 0 and (are_steps or all(map(is_time_of_day, items)))


def splits_day(by: Any, n_items: int) -> bool:
    """Whether ``by`` cuts at times of day. With one for each row or path, they are labels."""
    are_labels = is_labels(by) and is_sessions(by) and len(by) == n_items
    return is_sessions(by) and not (are_labels and is_time_of_day(by[0]))


def _named_columns(X: Any, by: Any) -> list[int]:
    """The positions of the columns of a frame that ``by`` names, if it does."""
    names = [by] if isinstance(by, str) else by
    if not is_frame(X) or not isinstance(names, list | tuple) or len(names) > len(X.columns):
        return []
    known = [fold(name) for name in X.columns]
    if not any(isinstance(name, str) and fold(name) in known for name in names):
        return []
    return [find_column(list(X.columns), name, "by") or 0 for name in names]


def _by_time(events: Events, by: Any, step: Any = None) -> Iterator[Group]:
    """Realizations, windows or spans."""
    parts = SortedEvents(events).parts(by, step)
    levels = parts.levels
    labels = (dict(zip(levels, key, strict=True)) for key in zip(*levels.values(), strict=True))
    return map(Group, labels, events_by_part(events, parts))


def _by_condition(events: Events, conditions: Mapping) -> Iterator[Group]:
    """Pool the realizations that have the same label in ``conditions``, empty ones included."""
    view = SortedEvents(events)
    names = view.realization_names
    if names is None:
        raise ValueError("X has no realizations. Give it some, or use by='window'.")
    labels = {plain(name): label for name, label in conditions.items()}
    if missing := [name for name in names if name not in labels]:
        raise ValueError(f"by has no label for the realizations {listing(missing)}. Add them.")
    codes, distinct = parse_labels([labels[name] for name in names], len(names), "by")
    of_windows = codes[view.stored_windows.realizations]
    of_rows = of_windows[view.row_windows]

    def group(code: int) -> Group:
        rows = np.flatnonzero(of_rows == code)
        windows = np.flatnonzero(of_windows == code)
        return Group({"group": distinct[code]}, in_windows(events, rows, windows))

    return map(group, np.unique(of_windows))


# Labels of rows


def _by_labels(X: Any, levels: dict[Any, Any]) -> Iterator[Group]:
    """One group for each combination of labels; ``levels`` has a label per row for each level."""
    n_rows = len(X)
    if any(np.ndim(labels) != 1 or len(labels) != n_rows for labels in levels.values()):
        shown = listing([*next(iter(levels.values()))], 3)
        raise ValueError(f"by must have one label for each of the {n_rows} rows; got {shown}.")
    coded = [parse_labels(labels, n_rows, "by") for labels in levels.values()]
    grouped = pd.Series(np.arange(n_rows)).groupby([labels.codes for labels in coded])
    are_stretches = isinstance(X, Events) and _are_stretches(X, grouped.ngroup().to_numpy())

    def take(rows: np.ndarray) -> Any:
        if hasattr(X, "iloc"):
            return X.iloc[rows]
        if are_stretches or is_frame(X):
            return X[rows]
        if isinstance(X, Events):
            return in_windows(X, rows, np.unique(X.window_index[rows]))
        return np.asarray(X)[rows]

    def label(key: tuple) -> dict[Any, Any]:
        names = (labels.names[code] for labels, code in zip(coded, key, strict=True))
        return dict(zip(levels, map(plain, names), strict=True))

    return (Group(label(key), take(rows.to_numpy())) for key, rows in grouped)


def _are_stretches(events: Events, codes: np.ndarray) -> bool:
    """Whether the labels cover separate times, like hours, rather than mix, like symbols.

    They do if each has one run in a window, or if nine in ten runs are long. Otherwise a warning
    says if there are far fewer changes of label than in a random order, which has
    ``n - sum_k n_k**2 / n`` in a window of ``n`` rows, ``n_k`` of them with label ``k``.
    """
    view = SortedEvents(events)
    codes = codes[view.order]
    windows = view.window_index
    run_starts = np.flatnonzero(
        (np.diff(codes, prepend=-1) != 0) | (np.diff(windows, prepend=-1) != 0)
    )
    if run_starts.size == (n_filled := np.unique(windows).size):
        if n_empty := len(events.windows) - n_filled:
            warn(
                f"{n_empty:,} windows have no event, so no label, and add no time to any group. "
                "Give by as a mapping from each realization to its label.",
                ClockWarning,
            )
        return False
    is_once = len(set(zip(codes[run_starts], windows[run_starts], strict=True))) == run_starts.size
    if is_once or np.quantile(np.diff(run_starts, append=codes.size), 0.1) >= MIN_ROWS_PER_CUT:
        return True
    counts = pd.Series(codes).groupby([windows, codes]).size()
    totals = np.bincount(windows)[counts.index.get_level_values(0)]
    expected_changes = codes.size - (counts**2 / totals).sum()
    if run_starts.size - n_filled < expected_changes / 4:
        warn(
            "The labels come in runs, but each group is taken as observed throughout its windows. "
            "If they stand for times, rates come out too low: use TimeOfDay or a duration instead.",
            ClockWarning,
        )
    return False


# Sessions: groups by the time of day


def _by_session(events: Events, by: Any) -> Iterator[Group]:
    days = [Group({}, events)] if events.realizations is None else _by_time(events, "realization")
    return (
        Group(label | {"session": name}, part)
        for label, day in days
        for name, part in _sessions(day, by)
    )


def _sessions(events: Events, by: Any) -> Iterator[tuple[str, Events]]:
    """Each session's name and events. Those without observed time are left out."""
    items = by if isinstance(by, list | tuple) else [by]
    steps = items if isinstance(items[0], TimeOfDay) else _between_cuts(items)
    if steps is not items and is_in_utc(SortedEvents(events)):
        raise ValueError(
            "The stamps are in UTC, which is seldom the clock of a session. Say whose hours are "
            "meant with TimeOfDay steps, as in by=[TimeOfDay('09:30', '12:00', timezone=...)]."
        )
    parts = [step._cut(events, step._checked()) for step in steps]
    for step, part in zip(steps, parts, strict=True):
        others = [other for other in parts if other is not part and _has_time(other)]
        if _has_time(part):
            yield (
                f"{_format_time(step.start)}-{_format_time(step.end)}",
                _without_shared_ends(part, others),
            )


def _between_cuts(cuts: list[Any] | tuple) -> list[TimeOfDay]:
    """The sessions between ascending times of day, from midnight to midnight."""
    seconds = [seconds_of_day(cut, "by") for cut in cuts]
    if seconds != sorted(set(seconds)):
        raise ValueError(
            f"The times of day in by must ascend; got {cuts!r}. For a session that runs overnight, "
            "pass TimeOfDay steps."
        )
    inner = [cut for cut, second in zip(cuts, seconds, strict=True) if second % 86_400]
    return [TimeOfDay(start, end) for start, end in pairwise(["00:00", *inner, "24:00"])]


def _has_time(events: Events) -> bool:
    return bool(np.diff(SortedEvents(events).stored_windows.bounds).any())


def _without_shared_ends(part: Events, others: list[Events]) -> Events:
    """Drop the events at which another session starts, since they go to that one."""
    view = SortedEvents(part)
    starts = [SortedEvents(other).stored_windows.bounds[:, 0] for other in others]
    ends = view.stored_windows.bounds[:, 1]
    is_shared = np.isin(ends, np.concatenate([ends[:0], *starts]))[view.row_windows]
    is_shared &= view.row_stamps == ends[view.row_windows]
    return in_windows(part, np.flatnonzero(~is_shared), np.arange(ends.size))


def _format_time(time: Any) -> str:
    is_whole_minute = isinstance(time, dt.time) and not (time.second or time.microsecond)
    return time.isoformat("minutes") if is_whole_minute else str(time)
