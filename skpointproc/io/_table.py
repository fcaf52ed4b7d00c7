"""What every format yields: the Arrow columns that the caller wants, and where each row was."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .._checks import listing
from ..events._columns import as_labels, find_column, fold, nfc
from ..events._plausibility import date_column
from ..events._stamps import Place
from ._options import Column, Options
from ._strings import as_text, distinct, whole_number

_TIME_WORD = r"(?<![a-z])(date)?time(stamp)?s?(?![a-z])"
_PART_NAMES = (
    "year|yr|yyyy",
    "month|mon?",
    "day|d[ady]",
    "hour|h[ohr]",
    "minute|min?|mn",
    "sec(ond)?|s[es]",
)
# The role of a column that is only looked at, to see whether the rows are of several days.
DAYS = "days"


class Header(NamedTuple):
    """Without a header line, ``names`` is None. ``n_lines`` come before the data.

    ``folders`` name further columns, which follow those of the file.
    """

    path: str
    names: list[str] | None
    width: int
    delimiter: str = ""
    n_lines: int = 0
    is_text: bool = False
    folders: tuple[str, ...] = ()

    @property
    def is_taq(self) -> bool:
        """Whether it is that of a Daily TAQ file, whose stamps are packed."""
        return [*map(fold, (self.names or [])[:3])] == ["time", "exchange", "symbol"] and any(
            fold(name).replace("_", " ") == "sequence number" for name in self.names or []
        )

    @property
    def is_databento(self) -> bool:
        return {"ts_event", "rtype", "publisher_id"} <= set(self.names or [])


class Batch(NamedTuple):
    """Some rows: columns by position, and each row's line, or number in a file without lines."""

    columns: dict[int, pa.ChunkedArray]
    locations: pd.Index


class Table(NamedTuple):
    """The rows that were kept, out of ``n_unfiltered``, with columns and positions by role.

    A role with several columns has the keys "stream", "stream 1", ..., and a field "field <name>".
    """

    header: Header
    positions: dict[str, int]
    columns: dict[str, pa.ChunkedArray]
    locations: pd.Index
    n_unfiltered: int

    def name(self, role: str) -> str | int:
        names, position = self.header.names, self.positions[role]
        if position >= self.header.width:
            return self.header.folders[position - self.header.width]
        return position if names is None else names[position]

    def parts(self, role: str) -> list[str]:
        return [key for key in self.positions if key.partition(" ")[0] == role]

    def place(self, role: str) -> Place:
        word = "line" if self.header.is_text else "row"
        column = f"column {self.name(role)!r}, of {self.header.path}"
        return lambda row: f"{word} {self.locations[row]}, {column}"

    def text(self, role: str) -> pa.ChunkedArray:
        column = self.columns[role]
        try:
            # The fields of delimited text are trimmed as they are split.
            return column if self.header.delimiter else as_text(column)
        except pa.ArrowException:
            raise ValueError(
                f"The column {self.name(role)!r} of {self.header.path} holds {column.type}. Name a "
                f"column of plain numbers, dates or text with {role.split()[0]}=."
            ) from None


class Selection:
    """The positions of the columns that the caller wants, and the values that rows must hold."""

    def __init__(self, header: Header, options: Options) -> None:
        own = [*map(fold, header.names or [])]
        extra = {name: value for name, value in options.constants.items() if fold(name) not in own}
        header, self.constants = (
            header._replace(folders=tuple(extra)),
            dict(enumerate(extra.values(), header.width)),
        )
        self.header, self.positions = header, find_roles(header, options)
        self.filters = {
            _position(header, name, "where") or 0: {str(value) for value in as_labels(values)}
            for name, values in (options.where or {}).items()
        }
        self.used = sorted({*self.positions.values(), *self.filters} - set(self.constants))

    def collect(self, batches: Iterable[Batch]) -> Table:
        """Filter each batch as it comes, so that the other rows are never held."""
        positions, filters = self.positions, self.filters
        chunks: dict[int, list[pa.Array]] = {position: [] for position in positions.values()}
        locations, n_rows, types = [], 0, dict.fromkeys(chunks, pa.string())
        for batch in batches:
            n_rows += batch.locations.size
            kept = np.ones(batch.locations.size, bool)
            for k, value in self.constants.items():
                batch.columns[k] = pa.chunked_array([pa.repeat(value, kept.size)])
            for position, wanted in filters.items():
                kept &= _matching(batch.columns[position], wanted)
            for position, own in chunks.items():
                column = batch.columns[position]
                types[position] = column.type
                own += (column.filter(kept) if filters else column).chunks
            locations.append(batch.locations[kept] if filters else batch.locations)
        columns = {role: pa.chunked_array(chunks[k], types[k]) for role, k in positions.items()}
        return Table(self.header, positions, columns, pd.RangeIndex(0).append(locations), n_rows)


def find_roles(header: Header, options: Options) -> dict[str, int]:
    roles, names = dict(options.roles), header.names or []
    parts = _calendar_columns(names)
    if roles["time"] is None and len(parts) >= 3 and not _time_columns(names):
        roles["time"] = parts
    found: dict[str, int | None] = {}
    for role, given in roles.items():
        several: Any = given if isinstance(given, list | tuple) else [given]
        sizes = {"time": (1, 3, 4, 5, 6), "date": (1, 3), "mark": (1,)}.get(role, range(1, 100))
        if len(several) not in sizes:
            raise ValueError(
                f"{role}={given!r} has {len(several)} columns. Give one; or year, month and day "
                "for date=; or those and any of hour, minute and second for time=."
            )
        for k, name in enumerate(several):
            found[f"{role} {k}" if k else role] = _position(header, name, role)
    for name, column in options.fields.items():
        found[f"field {name}"] = _position(header, column, "fields")
    days = date_column([*(names or [""] * header.width), *header.folders])
    if found["date"] is None and days not in found.values():
        found[DAYS] = days
    return {role: position for role, position in found.items() if position is not None}


def _calendar_columns(names: list[str]) -> list[int]:
    """Those of the year, month, day, hour, minute and second, as far as they are there."""
    found = []
    for pattern in _PART_NAMES:
        own = [k for k, name in enumerate(names) if re.fullmatch(f"({pattern})s?", fold(name))]
        if len(own) != 1:
            break
        found += own
    return found


def _time_columns(names: list[str]) -> list[int]:
    return [k for k, name in enumerate(names) if re.search(_TIME_WORD, fold(name))]


def _matching(column: pa.ChunkedArray, wanted: set[str]) -> np.ndarray:
    """Which rows hold one of the texts. 1.0 counts as 1, and true as True."""

    if pa.types.is_timestamp(column.type):
        stamps = [pd.to_datetime(name, errors="coerce") for name in wanted]
        stamps = [own if own.tzinfo else own.tz_localize(column.type.tz) for own in stamps]
        return column.to_pandas().isin(stamps).to_numpy()

    def spelled(name: str) -> str:
        is_boolean = name.lower() in ("true", "false")
        return name.lower() if is_boolean else whole_number(name) or nfc(name)

    labels, wanted = distinct(as_text(column)), set(map(spelled, wanted))
    found = [spelled(name) in wanted for name in labels.names]
    return np.array(found, bool)[labels.codes]


def _position(header: Header, wanted: Column, role: str) -> int | None:
    path, width = header.path, header.width
    if isinstance(wanted, int | np.integer):
        if not 0 <= wanted < width:
            hint = " (or pass delimiter=)" * bool(header.delimiter)
            raise ValueError(f"{path} has {width} columns; {role}={wanted} counts from 0{hint}.")
        return int(wanted)
    folders = [*map(fold, header.folders)]
    if (name := fold(role if wanted is None else wanted)) in folders:
        return width + folders.index(name)
    if header.names is None and (wanted is not None or (role == "time" and width > 1)):
        raise ValueError(
            f"{path} has no header and {width} columns, split at {header.delimiter!r}. Give "
            f"columns by position, as in {role}=0, or correct that with skip_lines=, delimiter= or "
            "decimal=."
            + " A single row of stamps is read as such if they ascend."
            * (role == "time")
        )
    names = header.names or []
    try:
        position = find_column(names, wanted, role)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if position is not None or role != "time":
        return position
    likely = _time_columns(names)
    if width > 1 and len(likely) != 1:
        raise ValueError(f"{path} has the columns {listing(names)}. Name the stamps with time=.")
    return likely[0] if likely else 0
