"""`read_events`: from files to `Events`.

Each file, whatever its format, is first read into a `Table` of Arrow columns (`_sources`). That is
converted to stamps (`_stamps`), labels, marks and fields, which make one `FileColumns`. Those of
all files are then checked against each other, joined and sorted.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .._checks import check_choice, listing
from ..events import Events
from ..events._columns import Labels, code_type, combine_labels, merge_spellings, named_columns
from ..events._plausibility import epoch_unit, refuse_stray_stamps
from ..events._stamps import Stamps, concatenate
from ..events._windows import is_sorted, time_order
from ._clocks import on_one_clock
from ._sources import Source, sources_of
from ._stamps import equally_exact, read_stamps
from ._table import (
    Column,
    Columns,
    Numbers,
    Options,
    Table,
    as_text,
    distinct,
    is_number_type,
    matches,
    symbols_in,
    whole_number,
)

# Databento's fixed-point prices write a missing one as the largest integer.
_NO_PRICE = float(2**63 - 1)


def read_events(
    path_or_paths: Any,
    time: Columns = None,
    stream: Columns = None,
    mark: Column = None,
    unit: str | None = None,
    *,
    realization: Columns = None,
    date: Columns = None,
    fields: Any = None,
    where: Mapping[Column, Any] | None = None,
    files: str = "realizations",
    window: Any = None,
    max_gap: Any = None,
    sampling_rate: float | None = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    extra_fields: str = "raise",
    timezone: Any = None,
    clock_steps: str = "raise",
) -> Events:
    """Read events from files or frames, keeping every digit of their stamps.

    A file may be delimited text, JSON Lines, Parquet or Feather.
    The format, compression, encoding, delimiter and a header below any title or comment are
    detected. Only the columns in use are converted and held. Blank rows are skipped; any other row
    that cannot be read is an error that names its line.

    Parameters
    ----------
    path_or_paths : path, open file or frame; or a list of them, or a mapping from labels to them
        The files of a list are labelled by their paths. A folder, or a pattern such as
        ``"trades/*.parquet"``, is one table in several parts.
    time : str, int or list of them, optional
        The column of stamps, by name in any letter case or by position from 0: numbers, dates with
        times, or times of day, which become timedeltas from midnight. By default the column
        ``time``, else the only one with the word time, datetime or timestamp in its name, else the
        only column. A list has the year, month and day, and any of hour, minute and second; or
        the stamp and its milliseconds, microseconds or nanoseconds. Columns of those names are
        found by default. A nested key of JSON is written ``"data.ts"``.
    stream, mark, realization : str or int, optional
        Likewise. Each defaults to the column of its own name, if any. A list of columns gives
        streams or realizations whose labels are tuples.
    date : str, int or list of three, optional
        A column of dates, to add to times of day or to numbers that count from midnight in
        ``unit``. Beside times of day it defaults to a column such as ``date`` or ``trade_date``.
    fields : list of columns, or mapping from names to columns, optional
        Further columns for `Events.fields`: booleans, integers, floats or text, as the rows need.
    where : mapping from column to a value or a list of them, optional
        Keep only the rows that hold one of these values, as written, in each of these columns.
    files : {"realizations", "streams"}, default="realizations"
        What each of several files is: a day or trial with a clock of its own, unless the files
        have a realization column; or one stream, all on one clock and in the order given.
    unit, window, max_gap, sampling_rate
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
        Needed for encodings other than UTF-8, UTF-16 and Windows-1252. So it is if the first 64 MB
        do not tell which.
    skip_lines : int, default=0
        Lines to pass over first. Needed for a title or header that looks like an event, such as
        the ``0,1`` that pandas writes for unnamed columns.
    extra_fields : {"raise", "ignore"}, default="raise"
        What becomes of a row with more fields than there are columns. A stray delimiter gives one
        too, and moves the later fields.
    timezone : str or tzinfo, optional
        The zone of local stamps, such as ``"America/New_York"``. Zoned stamps are converted to it.
    clock_steps : {"raise", "sort", "next_day", "previous_day", "restart"}, default="raise"
        What it means if, in an otherwise ordered table, a stream's clock steps far back: that the
        rows only need sorting; that the later ones have passed midnight; that the earlier ones are
        an evening filed under the next date; or that a new realization begins.

    Returns
    -------
    Events
        Rows by realization, then time.

    See Also
    --------
    Events : From arrays, frames and other libraries' objects.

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
    are_streams = check_choice(files, "files", ("realizations", "streams")) == "streams"
    tables = sources_of(path_or_paths, are_streams)
    roles = {"time": time, "stream": stream, "mark": mark, "realization": realization, "date": date}
    options = Options(
        roles=roles,
        fields={str(name): column for name, column in named_columns(fields).items()},
        where=where,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        skip_lines=skip_lines,
        unit=unit,
        dayfirst=dayfirst,
        time_format=time_format,
        sampling_rate=sampling_rate,
        extra_fields=extra_fields,
        timezone=timezone,
        clock_steps=clock_steps,
    )

    filled: dict[str, FileColumns] = {}
    sizes = []
    for parts in tables.values():
        may_be_empty = are_streams or len(parts) > 1
        read = {part.name: _read_file(part, options, may_be_empty, window) for part in parts}
        of_table = {name: file for name, file in read.items() if file and file.stamps.values.size}
        if clock_steps != "sort":
            _refuse_overlaid_parts(of_table)
        filled |= of_table
        sizes.append(sum(file.stamps.values.size for file in of_table.values()))
    if not filled:
        names = listing([part.name for parts in tables.values() for part in parts])
        if where:
            raise ValueError(
                f"No row of {names} matches where={where!r}. Write its values as the file does."
            )
        raise ValueError(f"No row of {names} holds an event. Check the export.")

    rows = _join(filled)
    sources = Labels.repeated(list(tables), sizes)
    if are_streams:
        if rows.streams is not None:
            raise ValueError(
                "With files='streams' each file is one stream, but these have a stream column "
                "too. Leave out files=, or the column."
            )
        rows = rows._replace(streams=sources)
    elif len(tables) > 1 or isinstance(path_or_paths, Mapping):
        if rows.realizations is None:
            rows = rows._replace(realizations=sources)
        else:
            _refuse_shared_realizations(rows.realizations, sources)
    if window is None:
        # Inferring the windows would sort the rows a second time.
        rows = _in_time_order(rows)
    return Events(
        rows.stamps,
        rows.streams,
        rows.marks,
        rows.realizations,
        window=window,
        unit=unit
        if rows.stamps.notation.kind == "number"
        else None,  # beside dates, the stamps have become datetimes
        max_gap=max_gap,
        sampling_rate=sampling_rate,
        fields=rows.fields,
    ).sort()


# One file


class FileColumns(NamedTuple):
    """The converted columns of one file. Streams and realizations may each have several."""

    stamps: Stamps
    streams: list[Labels]
    marks: np.ndarray | None
    realizations: list[Labels]
    fields: dict[str, np.ndarray]

    @property
    def roles(self) -> list[str]:
        """The role of each column."""
        marks = [] if self.marks is None else ["mark"]
        streams = ["stream" for _ in self.streams]
        realizations = ["realization" for _ in self.realizations]
        return ["time", *streams, *realizations, *marks, *self.fields]


class OrderedLabels(Labels):
    """The labels of an ordered categorical, which are not to be sorted."""


def _read_file(
    source: Source, options: Options, may_be_empty: bool, window: Any
) -> FileColumns | None:
    """Read, convert and check one file. None if it has no line, and may be empty."""
    table = source.read(options)
    if table is None:
        if may_be_empty:
            return None
        raise ValueError(f"{source.name} is empty. Check the path and the export.")
    if not (table.locations.size or may_be_empty or options.where):
        raise ValueError(
            f"{source.name} has a header but no events. Check the export, or leave it out."
        )
    stamps = read_stamps(table, options)
    streams = [_labels(table, key) for key in table.keys_of("stream")]
    realizations = [_labels(table, key) for key in table.keys_of("realization")]
    marks = _marks(table, options) if "mark" in table.columns else None
    fields = {name: _field(table, f"field {name}", options) for name in options.fields}
    if window is None:
        refuse_stray_stamps(stamps, table.place("time"))
    if stamps.values.size:
        stamps, realizations = on_one_clock(stamps, streams, realizations, table, options)
    return FileColumns(stamps, streams, marks, realizations, fields)


def _labels(table: Table, key: str) -> Labels:
    """A column of labels, none of which may be blank."""
    column = table.columns[key]
    labels = distinct(table.text(key))
    if "" in labels.names:
        row = int((labels.codes == labels.names.index("")).argmax())
        raise ValueError(f"There is no {key.split()[0]} in {table.place(key)(row)}. Fill it in.")
    if not (pa.types.is_dictionary(column.type) and column.type.ordered and column.num_chunks):
        return labels
    categories = pa.chunked_array([chunk.dictionary for chunk in column.chunks])
    names = distinct(as_text(categories)).names
    places = {name: code for code, name in enumerate(names)}
    return OrderedLabels(
        np.array([places[name] for name in labels.names], int)[labels.codes], names
    )


def _marks(table: Table, options: Options) -> np.ndarray:
    """Floats, NaN where a mark is missing."""
    column = _with_booleans(table.columns["mark"])
    if is_number_type(column) or pa.types.is_boolean(column.type):
        marks = column.to_numpy().astype(float, copy=False)
    else:
        numbers = Numbers(table.text("mark"), options.decimal, table.place("mark"))
        numbers.refuse(numbers.is_invalid, "mark")
        marks = numbers.floats
    return _without_unset_prices(marks, table)


def _field(table: Table, key: str, options: Options) -> np.ndarray:
    """Booleans, integers, floats or text, whichever holds every row."""
    values = _with_booleans(table.columns[key])
    if pa.types.is_timestamp(values.type) and values.type.tz:
        return np.array(values.to_pandas())
    if pa.types.is_temporal(values.type):
        return values.to_numpy()
    is_typed = is_number_type(values) or pa.types.is_boolean(values.type)
    if is_typed and not (values.null_count and pa.types.is_integer(values.type)):
        values = (values.cast(pa.float64()) if values.null_count else values).to_numpy()
    else:
        numbers = Numbers(table.text(key), options.decimal, table.place(key))
        # An identifier has leading zeros, or more digits than its number could hold.
        pattern = (
            r"0\d+"
            if numbers.integers is not None or table.header.is_databento
            else r"0\d+|-?\d{16,}"
        )
        if numbers.is_invalid.any() or matches(numbers.written, pattern).any():
            labels = distinct(numbers.written)
            return np.array(labels.names, object)[labels.codes]
        values = numbers.floats if numbers.integers is None else numbers.integers
    return _without_unset_prices(values, table)


def _with_booleans(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As booleans, if it is text that spells them: "False" would count as true."""
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    text = as_text(column)
    if not (symbols_in(text, "uUlL") and matches(text, "true|false").any()):
        return column
    is_true = matches(text, "true")
    is_missing = matches(text, "|n/?a|nan|null|none")
    if not (is_true | is_missing | matches(text, "false")).all():
        return column
    return pa.chunked_array([pa.array(is_true, mask=is_missing)])


def _without_unset_prices(values: np.ndarray, table: Table) -> np.ndarray:
    is_unset = table.header.is_databento and values == _NO_PRICE
    return np.where(is_unset, np.nan, values) if np.any(is_unset) else values


# Several files


class JoinedColumns(NamedTuple):
    """The rows of all files, as the arguments of `Events`."""

    stamps: Stamps
    streams: Labels | None
    marks: np.ndarray | None
    realizations: Labels | None
    fields: dict[str, np.ndarray]


def _join(files: dict[str, FileColumns]) -> JoinedColumns:
    """Concatenate the files, which must have the same columns and compatible stamps."""
    names = list(files)
    first = files[names[0]]
    for name, file in files.items():
        if file.roles != first.roles:
            raise ValueError(
                f"{name} has the columns {listing(file.roles)}, but {names[0]} has "
                f"{listing(first.roles)}. Give all files the same columns."
            )
    stamps, streams, marks, realizations, fields = map(list, zip(*files.values(), strict=True))
    _refuse_mixed_units(stamps, names)
    return JoinedColumns(
        concatenate(equally_exact(stamps), names),
        _join_labels(streams),
        None if first.marks is None else np.concatenate(marks),
        _join_labels(realizations),
        {name: _join_field([of_file[name] for of_file in fields]) for name in first.fields},
    )


def _join_labels(by_file: list[list[Labels]]) -> Labels | None:
    """Concatenate each column of labels. Several columns give tuples."""
    columns = [_concatenate_labels(parts) for parts in zip(*by_file, strict=True)]
    if len(columns) > 1:
        return combine_labels(columns)
    return columns[0] if columns else None


def _concatenate_labels(parts: tuple[Labels, ...]) -> Labels:
    """The names are sorted unless all parts are ordered, and are integers if all spell one."""
    names: list = [name for part in parts for name in part.names]
    numbers = [*map(whole_number, names)]
    if all(number and len(number.lstrip("-")) <= 18 for number in numbers):
        names = [int(number or 0) for number in numbers]
    is_ordered = all(isinstance(part, OrderedLabels) for part in parts)
    recode, found = pd.factorize(np.array(names, object), sort=not is_ordered)
    ends = np.cumsum([len(part.names) for part in parts])
    tables = np.split(recode.astype(code_type(len(found))), ends)
    codes = [table[part.codes] for table, part in zip(tables, parts, strict=False)]
    return merge_spellings(Labels(np.concatenate(codes), tuple(found)))


def _join_field(parts: list[np.ndarray]) -> np.ndarray:
    """Text in one file makes the column text in all."""

    def as_strings(values: np.ndarray) -> np.ndarray:
        codes, found = pd.factorize(values)
        return np.array([*(whole_number(str(v)) or str(v) for v in found), ""], object)[codes]

    if any(isinstance(part[0], str) for part in parts):
        parts = [part if part.dtype == object else as_strings(part) for part in parts]
    return np.concatenate(parts)


def _in_time_order(rows: JoinedColumns) -> JoinedColumns:
    """Sort stably by realization, then time."""
    stamps, streams, marks, realizations, fields = rows
    groups = None if realizations is None else realizations.codes
    if is_sorted(stamps.values, groups):
        return rows
    order = time_order(stamps.values, groups)
    return JoinedColumns(
        stamps._replace(values=stamps.values[order]),
        None if streams is None else streams.take(order),
        None if marks is None else marks[order],
        None if realizations is None else realizations.take(order),
        {name: column[order] for name, column in fields.items()},
    )


def _refuse_mixed_units(parts: list[Stamps], names: list[str]) -> None:
    """Refuse files whose stamps are Unix times in different units."""
    units: dict[str, str] = {}
    for (values, notation, _), name in zip(parts, names, strict=True):
        # Samples, and clocks that start at 0, pass through such values too.
        is_far = (
            notation.describe() == "numbers" and values[0] > 0.9 * values[-1] > 0.81 * values[0]
        )
        if is_far and (unit := epoch_unit(float(values[0]) / 10**notation.decimals)):
            units.setdefault(unit, name)
    if len(units) > 1:
        (unit, name), (other, other_name), *_ = units.items()
        raise ValueError(
            f"The stamps of {name} count from 1970 in {unit}, and those of {other_name} in "
            f"{other}. Read each file with its own unit=, or convert them to one."
        )


def _refuse_shared_realizations(labels: Labels, sources: Labels) -> None:
    """Trial 1 of one file must not be laid over trial 1 of another."""
    owner = np.empty(len(labels.names), int)
    owner[labels.codes] = sources.codes
    shared = np.flatnonzero(owner[labels.codes] != sources.codes)
    if shared.size:
        raise ValueError(
            f"The realization {labels.names[labels.codes[shared[0]]]!r} occurs in more than one "
            "file. Give each its own label, or join the files first if it really is the same one."
        )


def _refuse_overlaid_parts(files: dict[str, FileColumns]) -> None:
    """The parts of a folder or pattern share one clock, which times of day may not."""
    parts = list(files.values())
    if len(parts) < 2:
        return
    values, notation, _ = parts[0].stamps
    if notation.kind == "datetime" or epoch_unit(float(values[0]) / 10**notation.decimals):
        return
    # Parts that hold different streams or realizations are meant to overlap.
    rows = []
    for file in parts:
        values, notation, _ = file.stamps
        labels = file.streams + file.realizations
        codes, names = combine_labels(labels) if labels else (np.zeros(values.size, int), ((),))
        ends = pd.Series(values).groupby(codes).agg(["min", "max"]) / 10**notation.decimals
        rows += [(repr(names[code]), first, last) for code, first, last in ends.itertuples()]
    spans = pd.DataFrame(rows, columns=["label", "first", "last"]).sort_values("first")
    if (spans["first"] < spans.groupby("label")["last"].shift()).any():
        raise ValueError(
            f"The times of {listing(list(files), 3)} overlap. Name the "
            "columns or folders that tell them apart with stream=, date= or realization=; pass "
            "a list of the files if each is a day or trial; or clock_steps='sort' for one clock."
        )
