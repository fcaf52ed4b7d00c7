"""`fit_by`: a table of estimates, with one fit for each part of the data.

X is either one data set or a collection of *entries* (files or `Events`), each of which one worker
reads. A data set is cut into groups by time (as `Events.split` does), by the time of day, by a
condition for each realization, or by a label for each row. Each group keeps the time in which it
was observed, so that its rates are right, and gives one `Row`.
"""

import datetime as dt
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import check_flag, listing, noted_warnings, warn
from .._compose import (
    Extra,
    Job,
    Outcome,
    conventions,
    in_workers,
    is_files,
    warn_if_mixed,
    warn_of_failures,
    with_absolute_paths,
)
from .._progress import progress
from ..events import Events
from ..events._adapters import is_by_stream
from ..events._columns import ROLES, find_column, fold, frame_column, is_frame, parse_labels, plain
from ..events._events import events_by_part, in_windows
from ..events._views import SortedEvents, as_events
from ..events._windows import MIN_ROWS_PER_CUT
from ..exceptions import ClockWarning
from ..io import read_events
from ..preprocessing._times import TimeOfDay, is_in_utc, is_time_of_day, seconds_of_day


class Group(NamedTuple):
    """``label`` has one entry for each level of the table's index."""

    label: dict[Any, Any]
    data: Any


class Row(NamedTuple):
    """One group: its index ``label``, its start, end and size, its fit, and its stamps' unit."""

    label: dict[Any, Any]
    extent: dict[str, Any]
    outcome: Outcome
    unit: str | None = None


def fit_by(
    estimator: Any,
    X: Any,
    by: Any = None,
    *,
    step: Any = None,
    reader: Callable = read_events,
    intervals: bool = True,
    extra: Extra = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Fit a copy of an estimator to each file, window, span of time or group, and tabulate them.

    A group that cannot be read or fitted keeps its row, with the reason. One warning stands for the
    errors and warnings of all groups.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        The estimates are the ``summary`` of its last step.
    X : event data; a path; or a list, or a mapping from labels, of paths or of Events
        Each worker reads its own paths. An entry may also be several paths, to be read together.
        Labels that are tuples give several levels of the index, and a Series lends their names.
    by : None, "window", "realization", duration, times of day, column(s), labels or mapping
        By default each entry of a list or mapping, else each realization, else each window. A
        duration gives spans that start on its multiples, counted from midnight or 0; whole days
        follow the wall clock. Labels are one per row, or one per path, and names are those of a
        frame's columns. A mapping gives each realization, even an empty one, a label. Any other
        choice is applied to each entry.

        Times of day, such as ``"12:00"`` or ``["09:30", "12:00", "16:00"]``, cut each realization
        into sessions, including those before the first and after the last time. A list of
        `preprocessing.TimeOfDay` steps gives just their sessions, and can name a time zone. Days
        within one realization are pooled, and an event where two sessions meet goes to the later.

        Groups of `Events` by labels keep the windows in which they have events, or, if the labels
        take turns within a window rather than mix, the time that their rows cover.
    step : duration, optional
        Between the starts of rolling spans. By default ``by``, so that they do not overlap.
    reader : callable, default=read_events
        Turns an entry's path, or paths, into `Events`: ``functools.partial(read_events, ...)``.
    intervals : bool, default=True
        Add the standard error and the 95% interval of each estimate.
    extra : callable, optional
        From the fitted last step to a dict of further columns.
    n_jobs : int, optional
        Groups, or entries, fitted at once. Within ``joblib.parallel_config(backend="dask")`` they
        go to the cluster. The table does not depend on it.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    DataFrame
        One row per group. ``start`` and ``end``, written like the stamps, and ``n_events`` describe
        it before any step of a pipeline. Each estimate ``x`` has the columns ``x``,
        ``x_std_error``, ``x_lower`` and ``x_upper``, in the estimator's units. A lag also has
        the ``pvalue`` and ``leader`` of its verdict, and in every row the order of streams of the
        first. A `LeadLagNetwork` has a row for each group and pair, under the further levels
        ``first`` and ``second``, with the figures of its ``summary`` and a ``qvalue``.
        ``param_...`` are what a search chose. ``error`` and ``warnings`` are empty strings
        where all went well.

    See Also
    --------
    skpointproc.metrics.pool_lags : One lag from such rows.
    skpointproc.preprocessing.EventFeatures : The estimates as features of a pipeline.

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, simulate
    >>> from skpointproc.model_selection import fit_by
    >>> events = simulate.scenario("ns_gamma_1", 8000, shift=0.05, random_state=0)
    >>> fit_by(KernelLeadLag(max_lag=1), events, by=4000)[["end", "lag"]].round(3)
               end   lag
    time
    0.0     4000.0  0.05
    4000.0  8000.0  0.05
    """
    job = Job(estimator, reader, check_flag(intervals, "intervals"), extra, True).checked()
    X = list(X) if isinstance(X, Iterator) else X
    pools_paths = _is_labels(by) and not _splits_entries(X, by)
    entries = _entries(X, by if pools_paths else None)
    if entries is None:
        groups = progress(_groups_of(X, by, step), verbose, "group")
        rows = in_workers(partial(_fit_group, job), groups, n_jobs)
    else:
        task = partial(_fit_entry, job, by=None if pools_paths else by, step=step)
        by_entry = in_workers(task, progress(entries, verbose, "entry"), n_jobs)
        rows = [row for of_entry in by_entry for row in of_entry]
    if not rows:
        raise ValueError("X has neither events nor a window. Select at least one row.")
    pair = next((row.outcome.pair for row in rows if row.outcome.pair), None)
    rows = [row._replace(outcome=row.outcome.in_order(pair)) for row in rows]
    outcomes = [row.outcome for row in rows]
    warn_of_failures(outcomes, "groups", "See the columns 'error' and 'warnings'.")
    warn_if_mixed(conventions(outcomes))
    table = _table(_by_pair(rows))
    table.attrs["streams"] = pair
    return table


def _by_pair(rows: list[Row]) -> list[Row]:
    """A network's row as one for each pair, whose streams keep their first order."""
    orders: dict[frozenset, tuple] = {}
    found = []
    for row in rows:
        parts = {frozenset(part.pair): part for part in row.outcome.parts}
        orders |= {key: part.pair for key, part in parts.items() if key not in orders}
        found += [
            row._replace(
                label=row.label | {"first": pair[0], "second": pair[1]},
                outcome=parts[key].in_order(pair),
            )
            for key, pair in orders.items()
            if key in parts
        ] or [row]
    return found


def _splits_entries(X: Any, by: Any) -> bool:
    """Whether ``by`` cuts each entry at times of day, rather than labelling paths."""
    paths = list(X.values()) if isinstance(X, Mapping) else X
    if not _is_sessions(by) or not isinstance(paths, list | tuple | np.ndarray | pd.Series):
        return _is_sessions(by)
    if _splits_day(by, len(paths)) or not all(isinstance(p, str | os.PathLike) for p in paths):
        return True
    raise ValueError(
        "by has one time of day for each path, which may label the paths or cut each file. To cut, "
        "pass TimeOfDay steps; to label, give X as a mapping."
    )


def _entries(X: Any, by: Any) -> list[Group] | None:
    """The data sets in X, with paths pooled by the labels ``by``; None if X is one data set."""
    X = [X] if isinstance(X, str | os.PathLike) else X
    items: Any
    if isinstance(X, Mapping | pd.Series):
        keys = list(X.keys())
        items = [item for _, item in X.items()]
    elif isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.ndim == 1):
        keys = None
        items = X
    else:
        return None
    if not len(items):
        raise ValueError("X is empty. If it lists files, check the folder and the pattern.")
    if not all(isinstance(item, Events) or is_frame(item) or is_files(item) for item in items):
        return None
    are_paths = all(isinstance(item, str | os.PathLike) for item in items)
    if _is_labels(by):
        if not are_paths or len(by) != len(items):
            raise ValueError(
                f"Labels in by pool the paths of a list, and need one label for each of "
                f"{len(items)} paths. To name other entries, pass a mapping. To group the rows of "
                "each file, read that column with realization= and use by='realization'."
            )
        grouped: dict[Any, list] = {}
        for label, path in zip(by, items, strict=True):
            grouped.setdefault(label, []).append(path)
        keys = list(grouped)
        items = list(grouped.values())
    if keys is not None:
        names = X.index.names if isinstance(X, pd.Series) and not _is_labels(by) else [None]
        labels = [_levels(key, names) for key in keys]
    elif are_paths:
        labels = [{"path": os.fspath(path)} for path in items]
    else:
        labels = [{"sample": k} for k in range(len(items))]
    return [
        Group(label, with_absolute_paths(item)) for label, item in zip(labels, items, strict=True)
    ]


def _levels(key: Any, names: Any) -> dict[Any, Any]:
    if all(names):
        return dict(zip(names, key if len(names) > 1 else [key], strict=True))
    return dict(enumerate(key)) if isinstance(key, tuple) else {"group": key}


def _fit_entry(job: Job, entry: Group, by: Any, step: Any) -> list[Row]:
    """Read one entry and fit each of its groups. Warnings from reading go to all their rows."""
    with noted_warnings() as notes:
        try:
            data = job.read(entry.data)
            is_whole = by is None and step is None
            groups = [Group({}, data)] if is_whole else _groups_of(data, by, step)
            rows = [_fit_group(job, Group(entry.label | label, part)) for label, part in groups]
        except Exception as error:
            return [Row(entry.label, {}, Outcome.failed(error, notes))]
    for row in rows:
        row.outcome.notes[:0] = notes
    return rows


def _fit_group(job: Job, group: Group) -> Row:
    data = group.data
    extent = {"n_events": len(data)}
    unit = None
    if isinstance(data, Events):
        view = SortedEvents(data)
        clock = view.clock
        bounds = view.stored_windows.bounds
        unit = None if clock.notation.rate else clock.notation.unit
        if bounds.size:
            ends = {"start": clock.as_stamp(bounds.min()), "end": clock.as_stamp(bounds.max())}
            extent = ends | extent
    return Row(group.label, extent, job.run(data), unit)


def _table(rows: list[Row]) -> pd.DataFrame:
    """The result of `fit_by`. Columns and index levels are those that any row has."""
    outcomes = [row.outcome for row in rows]
    parts = (
        [row.extent for row in rows],
        [outcome.values for outcome in outcomes],
        [outcome.verdict for outcome in outcomes],
        [outcome.chosen for outcome in outcomes],
        [
            {"error": o.error, "warnings": "\n".join(dict.fromkeys(map(str, o.notes)))}
            for o in outcomes
        ],
    )
    columns = {
        name: _column(part, name)
        for part in parts
        for name in dict.fromkeys(name for row in part for name in row)
    }
    levels = list(dict.fromkeys(level for row in rows for level in row.label))
    arrays = [_column([row.label for row in rows], level) for level in levels]
    index = pd.MultiIndex.from_arrays(
        arrays, names=[n if isinstance(n, str) else None for n in levels]
    )
    table = pd.DataFrame(columns).set_axis(index if len(levels) > 1 else index.get_level_values(0))
    table.attrs["time_unit"] = "s" if any(o.time_unit for o in outcomes) else None
    table.attrs["stamp_unit"] = next((row.unit for row in rows if row.unit), None)
    return table


def _column(rows: list[dict], name: Any) -> pd.Series:
    """One value from each row. Integers stay exact beside the missing values of failed groups."""
    values = [row.get(name) for row in rows]
    if name == "leader":
        return pd.Series(values, dtype=object)
    given = [value for value in values if value is not None]
    are_whole = len(given) < len(values) and all(type(value) is int for value in given)
    return pd.Series(values, dtype="Int64" if given and are_whole else None)


# Cutting one data set into groups


def _groups_of(X: Any, by: Any, step: Any) -> Iterator[Group]:
    """Cut X as ``by`` says. Bad arguments are refused at once, and groups are made lazily."""
    columns = _named_columns(X, by)
    are_sessions = not columns and _splits_day(by, 0 if is_by_stream(X) else len(X))
    are_labels = bool(columns) or _is_labels(by) or isinstance(by, Mapping)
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
    if _is_labels(by):
        return _by_labels(as_events(X) if is_by_stream(X) else X, {"group": by})
    if isinstance(by, Mapping):
        return _by_condition(as_events(X), by)
    if is_span and isinstance(by, str) and by.isidentifier():
        raise ValueError(
            "by must be 'window', 'realization', a duration, times of day, labels or a column of "
            f"a frame; got {by!r}."
        )
    return _by_time(as_events(X), by, step)


def _is_labels(by: Any) -> bool:
    return np.iterable(by) and not isinstance(by, str | Mapping)


def _is_sessions(by: Any) -> bool:
    """Whether ``by`` holds only times of day, or only `TimeOfDay` steps."""
    items = by if isinstance(by, list | tuple) else [by]
    are_steps = all(isinstance(item, TimeOfDay) for item in items)
    return len(items) > 0 and (are_steps or all(map(is_time_of_day, items)))


def _splits_day(by: Any, n_items: int) -> bool:
    """Whether ``by`` cuts at times of day. With one for each row or path, they are labels."""
    are_labels = _is_labels(by) and _is_sessions(by) and len(by) == n_items
    return _is_sessions(by) and not (are_labels and is_time_of_day(by[0]))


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
