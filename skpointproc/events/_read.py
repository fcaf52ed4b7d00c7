"""Reading events from files."""

import codecs
import io
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_choice, check_count, listing
from ._columns import Labels, plain
from ._events import Events
from ._files._bytes import magic_of
from ._files._convert import Converter
from ._files._dates import PACKED
from ._files._delimited import read_delimited
from ._files._layout import Dialect, EmptyFileError
from ._files._numbers import equally_exact
from ._files._parquet import read_parquet
from ._files._request import Column, Request
from ._files._text import join_labels
from ._stamps import SECONDS, concatenate
from ._windows import is_sorted, time_order

PathLike = str | os.PathLike


def read_events(
    path_or_paths: PathLike | Iterable[PathLike] | Mapping[Any, PathLike],
    time: Column = None,
    stream: Column = None,
    mark: Column = None,
    unit: str | None = None,
    *,
    realization: Column = None,
    date: Column = None,
    where: Mapping[Column, Any] | None = None,
    files: str = "realizations",
    window: Any = None,
    max_gap: Any = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
) -> Events:
    """Read events from delimited text or Parquet files, keeping every digit of their stamps.

    The format, compression, encoding, delimiter and a header below any title or comment are
    detected. Only the columns in use are converted and held. Blank rows are skipped; any other row
    that cannot be read is an error that names its line.

    Parameters
    ----------
    path_or_paths : path, list of paths, or mapping from label to path
        The files of a list are labelled by their paths.
    time : str or int, optional
        The column of stamps, by name in any letter case or by position from 0: numbers, dates with
        times, or times of day, which become timedeltas from midnight. By default the column
        ``time``, else the only one with the word time, datetime or timestamp in its name, else the
        only column.
    stream, mark, realization : str or int, optional
        Likewise. Each defaults to the column of its own name, if any.
    date : str or int, optional
        A column of dates, to add to times of day or to numbers that count from midnight in
        ``unit``. Beside times of day it defaults to the column ``date``.
    where : mapping from column to a value or a list of them, optional
        Keep only the rows that hold one of these values, as written, in each of these columns.
    files : {"realizations", "streams"}, default="realizations"
        What each of several files is: a day or trial with a clock of its own, unless the files
        have a realization column; or one stream, all on one clock and in the order given.
    unit, window, max_gap
        As for `Events`.
    time_format : str, optional
        ``"HHMMSSxxx"`` for packed times of day, with an x for each decimal; without any, the stamps
        must all show 0, 3, 6 or 9, which is assumed in Daily TAQ files. ``"number"`` for plain
        numbers. Or a pattern of ``strptime``, which is slower, for the stamp or for the date, a
        space and the time.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is in February. Needed where no day beyond the 12th tells.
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
    paths = _labelled(path_or_paths)
    are_streams = check_choice(files, "files", ("realizations", "streams")) == "streams"
    dialect = Dialect(delimiter, decimal, encoding, skip_lines, time_format, date is not None)
    _check_dialect(dialect)
    converter = Converter(unit, decimal, dayfirst, time_format, date is not None)
    _check_spelling(converter)
    if not isinstance(where, Mapping | None) or None in (where or ()):
        raise ValueError(f"where must map columns to values, as in {{'side': 'B'}}; got {where!r}.")
    roles = {"time": time, "stream": stream, "mark": mark, "realization": realization, "date": date}
    request = Request(roles, where or {})

    read = [_read_file(path, request, dialect, converter, are_streams) for path in paths.values()]
    sizes = [file["time"].values.size if file else 0 for file in read]
    filled = {path: file for path, file, n in zip(paths.values(), read, sizes, strict=True) if n}
    if not filled:
        cause = (
            f"matches where={where!r}. Write its values as the file does"
            if where
            else "holds an event. Check the export"
        )
        raise ValueError(f"No row of {listing(list(paths.values()))} {cause}.")
    columns = _joined(filled)
    sources = Labels.repeated(list(paths), sizes)
    if are_streams:
        if columns.setdefault("stream", sources) is not sources:
            raise ValueError(
                "With files='streams' each file is one stream, but these have a stream column "
                "too. Leave out files=, or the column."
            )
    elif len(paths) > 1 or isinstance(path_or_paths, Mapping):
        if "realization" in columns:
            _check_trials_differ(columns["realization"], sources)
        columns.setdefault("realization", sources)
    if window is None:
        # Inferring the windows would sort the rows a second time.
        columns = _in_time_order(columns)
    optional = (columns.get(role) for role in ("stream", "mark", "realization"))
    # Beside dates, the unit has done its work.
    unit = None if date is not None else unit
    return Events(columns["time"], *optional, window=window, unit=unit, max_gap=max_gap).sort()


def _in_time_order(columns: dict[str, Any]) -> dict[str, Any]:
    """The first field of stamps and labels has their rows."""
    values, trials = columns["time"].values, columns.get("realization", [None])[0]
    if is_sorted(values, trials):
        return columns
    order = time_order(values, trials)
    return {
        role: column[order] if role == "mark" else column._make((column[0][order], *column[1:]))
        for role, column in columns.items()
    }


def _labelled(given: Any) -> dict[Hashable, str]:
    is_one = isinstance(given, PathLike) or not np.iterable(given)
    paths = [given] if is_one else [*(given.values() if isinstance(given, Mapping) else given)]
    if not paths or not all(isinstance(path, PathLike) for path in paths):
        raise ValueError(
            f"path_or_paths must be a path, a list of paths or a mapping to paths; got {paths!r}."
        )
    names = [os.fspath(path) for path in paths]
    if len(set(names)) < len(names):
        raise ValueError(f"A file is listed twice among {listing(names)}. List each once.")
    return dict(zip(map(plain, given) if isinstance(given, Mapping) else names, names, strict=True))


def _check_dialect(dialect: Dialect) -> None:
    delimiter, decimal, encoding, skip_lines, *_ = dialect
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    is_character = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '\r\n"'
    if delimiter is not None and not is_character:
        raise ValueError(f"delimiter must be one character, and no quote; got {delimiter!r}.")
    try:
        codecs.lookup(encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"encoding must name a codec, like 'latin-1'; got {encoding!r}.") from None
    check_count(skip_lines, "skip_lines", 0)


def _check_spelling(converter: Converter) -> None:
    if converter.unit is not None:
        check_choice(converter.unit, "unit", SECONDS)
    if converter.dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True, False or None; got {converter.dayfirst!r}.")
    given = converter.time_format
    if given is not None and not re.search(f"%|^{PACKED}x{{0,9}}$|^number$", str(given)):
        raise ValueError(
            f"time_format must be like '%H:%M:%S' or '{PACKED}xxx', or 'number'; got {given!r}."
        )


def _read_file(
    name: str, request: Request, dialect: Dialect, converter: Converter, may_be_empty: bool
) -> dict[str, Any]:
    path = Path(name).expanduser()
    with path.open("rb") as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read())
        try:
            if magic_of(file).startswith(b"PAR1"):
                as_text = converter.has_dates or converter.time_format not in (None, "number")
                table = read_parquet(file, path, request, as_text)
            else:
                table = read_delimited(file, path, request, dialect)
        except EmptyFileError as error:
            if may_be_empty:
                return {}
            raise ValueError(*error.args) from None
    if not (table.lines.size or may_be_empty or request.where):
        raise ValueError(f"{path} has a header but no events. Check the export, or leave it out.")
    return converter(table)


def _joined(files: dict[str, dict[str, Any]]) -> dict[str, Any]:
    (first_name, first), *_ = files.items()
    for name, file in files.items():
        if file.keys() != first.keys():
            raise ValueError(
                f"{name} has the columns {listing(list(file))}, but {first_name} has "
                f"{listing(list(first))}. Give all files the same columns."
            )
    parts = {role: [file[role] for file in files.values()] for role in first}
    columns: dict[str, Any] = {"time": concatenate(equally_exact(parts.pop("time")), list(files))}
    for role, own in parts.items():
        columns[role] = np.concatenate(own) if role == "mark" else join_labels(own)
    return columns


def _check_trials_differ(labels: Labels, sources: Labels) -> None:
    """Trial 1 of one file must not be laid over trial 1 of another."""
    owner = np.empty(len(labels.names), int)
    owner[labels.codes] = sources.codes
    shared = np.flatnonzero(owner[labels.codes] != sources.codes)
    if shared.size:
        raise ValueError(
            f"The realization {labels.names[labels.codes[shared[0]]]!r} occurs in more than one "
            "file. Give each its own label, or join the files first if it really is the same one."
        )
