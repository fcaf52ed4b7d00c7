"""Reading events from delimited files."""

import csv
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, listing, warn
from ._columns import Labels, find_column, fold, parse_labels
from ._events import Events
from ._fields import check_labels, text_to_labels, text_to_marks, text_to_stamps
from ._layout import Dialect, Layout, check_nothing_is_skipped, find_layout, read_table, read_text
from ._stamps import Place, concatenate

Column = str | int | None
_TIME_WORD = r"(?<![a-z])(date)?time(stamp)?s?(?![a-z])"


def read_events(
    path_or_paths: str | os.PathLike | Iterable[str | os.PathLike],
    time: Column = None,
    stream: Column = None,
    mark: Column = None,
    unit: str | None = None,
    *,
    realization: Column = None,
    window: Any = None,
    max_gap: Any = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
) -> Events:
    """Read events from delimited text files, keeping every digit of their stamps.

    The delimiter, the encoding, compression (gzip, zip, bzip2, xz) and a header below any title
    or comment are detected. Blank rows are skipped; any other row that cannot be read is an error
    that names its line.

    Parameters
    ----------
    path_or_paths : path or list of paths
        Each of several files is one realization, such as a day, labelled by its path, unless the
        files have a realization column.
    time : str or int, optional
        The column of numbers or ISO 8601 stamps, by name in any letter case or by position from 0.
        By default the column ``time``, else the only one with the word time, datetime or timestamp
        in its name, else the only column.
    stream, mark, realization : str or int, optional
        Likewise. Each defaults to the column of its own name, if any.
    unit, window, max_gap
        As for `Events`.
    delimiter : str, optional
        One character; a space stands for any run of white space.
    decimal : {".", ","}, optional
        The decimal mark. Needed only where a comma might also group thousands.
    encoding : str, optional
        Needed for encodings other than UTF-8, UTF-16 and Windows-1252.
    skip_lines : int, default=0
        Lines to pass over first. Needed for a title or header that looks like an event, such as
        the ``0,1`` that pandas writes for unnamed columns.

    Returns
    -------
    Events
        Rows by realization, then time.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skpointproc import read_events
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trades.csv")
    ...     _ = path.write_text("Time;Venue\\n34200003;K\\n34200001;Q\\n")
    ...     events = read_events(path, stream="venue", unit="ms")
    >>> events.times, events.streams.tolist()
    (array([34200.001, 34200.003]), ['Q', 'K'])
    """
    given: Any = path_or_paths
    paths = [given] if isinstance(given, str | os.PathLike) or not np.iterable(given) else [*given]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ValueError(f"path_or_paths must be a path or a list of paths; got {paths!r}.")
    names = [os.fspath(path) for path in paths]
    if len(set(names)) < len(names):
        raise ValueError(f"A file is listed twice among {listing(names)}. List each once.")
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise ValueError(f"delimiter must be one character; got {delimiter!r}.")

    wanted = {"time": time, "stream": stream, "mark": mark, "realization": realization}
    dialect = Dialect(delimiter, decimal, encoding, check_count(skip_lines, "skip_lines", 0))
    files = [_read_file(Path(name).expanduser(), wanted, dialect) for name in names]
    for name, file in zip(names, files, strict=True):
        if file.keys() != files[0].keys():
            raise ValueError(
                f"{name} has the columns {listing(list(file))}, but {names[0]} has "
                f"{listing(list(files[0]))}. Give all files the same columns."
            )
    stamps = concatenate([file["time"] for file in files], names)
    others = [role for role in files[0] if role != "time"]
    columns: dict[str, Any] = {role: np.concatenate([f[role] for f in files]) for role in others}
    for role in columns.keys() - {"mark"}:
        columns[role] = text_to_labels(columns[role])
    if len(files) > 1:
        sources = Labels.repeated(names, [file["time"].values.size for file in files])
        if "realization" in columns:
            _check_trials_differ(columns["realization"], sources)
        columns.setdefault("realization", sources)
    optional = (columns.get(role) for role in ("stream", "mark", "realization"))
    return Events(stamps, *optional, window=window, unit=unit, max_gap=max_gap).sort()


def _check_trials_differ(realizations: np.ndarray, sources: Labels) -> None:
    """Trial 1 of one file must not be laid over trial 1 of another."""
    labels = parse_labels(realizations, realizations.size, "realizations")
    owner = np.empty(len(labels.names), int)
    owner[labels.codes] = sources.codes
    shared = np.flatnonzero(owner[labels.codes] != sources.codes)
    if shared.size:
        raise ValueError(
            f"The realization {labels.names[labels.codes[shared[0]]]!r} occurs in more than one "
            "file. Give each its own label, or join the files first if it really is the same one."
        )


def _read_file(path: Path, wanted: dict[str, Column], dialect: Dialect) -> dict[str, Any]:
    text, decimal = read_text(path, dialect.encoding), dialect.decimal
    try:
        layout = find_layout(text, path, dialect, wanted["time"])
        found = {role: _position(layout, name, role, path) for role, name in wanted.items()}
        positions = {role: position for role, position in found.items() if position is not None}
        check_nothing_is_skipped(layout, positions["time"], path)
        date = find_column(layout.names or [], None, "date")
        used = {i for i in (*positions.values(), date) if i is not None}
        table = read_table(text, path, layout, sorted(used))
    except csv.Error as error:
        raise ValueError(f"{path} cannot be split ({error}). Look for an unclosed quote.") from None
    if table.empty:
        raise ValueError(f"{path} has a header but no events. Check the export, or leave it out.")

    def place_in(position: int) -> Place:
        column = position if layout.names is None else repr(layout.names[position])
        return lambda row: f"line {table.index[row]}, column {column}, of {path}"

    columns: dict[str, Any] = {}
    for role, position in positions.items():
        texts, place = table[position], place_in(position)
        if role == "time":
            columns[role] = text_to_stamps(texts, decimal, place)
        elif role == "mark":
            columns[role] = text_to_marks(texts, decimal, place)
        else:
            columns[role] = check_labels(texts, place, role)
    if date is not None and "realization" not in columns:
        _warn_of_overlaid_days(columns["time"].values, table[date], path)
    return columns


def _warn_of_overlaid_days(times: np.ndarray, dates: pd.Series, path: Path) -> None:
    days = pd.Series(times, dates.index).groupby(dates)
    spans = days.agg(["min", "max"]).sort_values("min").to_numpy()
    if (spans[1:, 0] < spans[:-1, 1]).any():
        warn(
            f"The times in {path} start anew with each date, so the days are laid over each "
            "other. Pass realization='date' to keep them apart."
        )


def _position(layout: Layout, wanted: Column, role: str, path: Path) -> int | None:
    if isinstance(wanted, int | np.integer):
        if not 0 <= wanted < layout.width:
            raise ValueError(f"{path} has {layout.width} columns; {role}={wanted} counts from 0.")
        return int(wanted)
    if layout.names is None and (wanted is not None or (role == "time" and layout.width > 1)):
        raise ValueError(
            f"{path} has no header and {layout.width} columns, split at {layout.delimiter!r}. Give "
            f"columns by position, as in {role}=0, or correct that with skip_lines=, delimiter= or "
            "decimal=."
        )
    names = layout.names or []
    try:
        position = find_column(names, wanted, role)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if position is not None or role != "time":
        return position
    likely = [i for i, name in enumerate(names) if re.search(_TIME_WORD, fold(name))]
    if layout.width > 1 and len(likely) != 1:
        raise ValueError(f"{path} has the columns {listing(names)}. Name the stamps with time=.")
    return likely[0] if likely else 0
