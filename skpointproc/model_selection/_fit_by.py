"""`fit_by`: a table of estimates, with one fit for each part of the data.

X is either one data set, which `_groups` cuts into groups, or a collection of *entries* (files or
`Events`), each of which one worker reads and may cut further. Every group gives one `Row`.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import check_flag, noted_warnings, warn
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
from ..events._columns import is_frame
from ..events._views import SortedEvents
from ..io import read_events
from ._groups import Group, groups_of, is_labels, is_sessions, splits_day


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
        Labels that are tuples give several levels of the index.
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
        ``x_std_error``, ``x_lower`` and ``x_upper``, in the estimator's units. ``param_...`` are
        what a search chose. ``error`` and ``warnings`` are empty strings where all went well.

    See Also
    --------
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
    job = Job(estimator, reader, check_flag(intervals, "intervals"), extra).checked()
    X = list(X) if isinstance(X, Iterator) else X
    pools_paths = is_labels(by) and not _splits_entries(X, by)
    entries = _entries(X, by if pools_paths else None)
    if entries is None:
        groups = progress(groups_of(X, by, step), verbose, "group")
        rows = in_workers(partial(_fit_group, job), groups, n_jobs)
    else:
        task = partial(_fit_entry, job, by=None if pools_paths else by, step=step)
        by_entry = in_workers(task, progress(entries, verbose, "entry"), n_jobs)
        rows = [row for of_entry in by_entry for row in of_entry]
    if not rows:
        raise ValueError("X has neither events nor a window. Select at least one row.")
    outcomes = [row.outcome for row in rows]
    warn_of_failures(outcomes, "groups", "See the columns 'error' and 'warnings'.")
    warn_if_mixed(conventions(outcomes))
    return _table(rows)


def _splits_entries(X: Any, by: Any) -> bool:
    """Whether ``by`` cuts each entry at times of day, rather than labelling paths."""
    paths = list(X.values()) if isinstance(X, Mapping) else X
    if not is_sessions(by) or not isinstance(paths, list | tuple | np.ndarray | pd.Series):
        return is_sessions(by)
    if splits_day(by, len(paths)) or not all(isinstance(p, str | os.PathLike) for p in paths):
        return True
    warn(
        "by has one time of day for each path, so they are read as labels of the paths. To cut "
        "each file at those times, pass TimeOfDay steps."
    )
    return False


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
    if is_labels(by):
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
        labels = [dict(enumerate(k)) if isinstance(k, tuple) else {"group": k} for k in keys]
    elif are_paths:
        labels = [{"path": os.fspath(path)} for path in items]
    else:
        labels = [{"sample": k} for k in range(len(items))]
    return [
        Group(label, with_absolute_paths(item)) for label, item in zip(labels, items, strict=True)
    ]


def _fit_entry(job: Job, entry: Group, by: Any, step: Any) -> list[Row]:
    """Read one entry and fit each of its groups. Warnings from reading go to all their rows."""
    with noted_warnings() as notes:
        try:
            data = job.read(entry.data)
            is_whole = by is None and step is None
            groups = [Group({}, data)] if is_whole else groups_of(data, by, step)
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
    given = [value for value in values if value is not None]
    are_whole = len(given) < len(values) and all(type(value) is int for value in given)
    return pd.Series(values, dtype="Int64" if given and are_whole else None)
