"""The table that every format yields: Arrow columns by role, and the place of each row.

A reader describes its file with a `Header`. A `Selection` finds there the columns that the caller's
`Options` name, and collects the reader's batches of rows into a `Table`. The last two sections read
Arrow columns of text as labels and as numbers.
"""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from string import digits
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import brief, check_choice, check_count, listing
from ..events._columns import Labels, as_labels, code_type, find_column, fold, nfc
from ..events._plausibility import PACKED, date_column, symbol_column
from ..events._stamps import SECONDS, Place, check_rate

Column = str | int | None
Columns = Column | Sequence[str | int]

# The roles of columns that are read only to tell whether the rows are on one clock.
DAYS, SYMBOLS = "days", "symbols"
# What a clock that steps far back may mean.
CLOCK_STEPS = ("raise", "sort", "next_day", "previous_day", "restart")
# All of Unicode's white space, since spreadsheets leave non-breaking spaces.
SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))

_TIME_WORD = r"(?<![a-z])(date)?time(stamp)?s?(?![a-z])"
_CALENDAR_NAMES = (
    "year|yr|yyyy|y",
    "month|mon?|mm|m",
    "day|d[ady]?",
    "hour|h[ohr]?",
    "minute|min?|m[mn]?",
    "sec(ond)?|s[ces]?",
)
# By the number of their digits. The shortest names count only just after the stamps.
_FRACTION_NAMES = {3: "milli|m", 6: "micro|u", 9: "nano|n"}
# With an exponent only as numpy and MATLAB write it, since "1E5" may be a name.
_WHOLE = re.compile(r"-?(0|[1-9]\d*)(\.0*)?|-?\d\.\d+[eE]\+[01]\d")
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_MISSING = "|na|#?n/a|nan|null|none"


@dataclass(frozen=True, kw_only=True)
class Options:
    """Arguments of `read_events`; ``roles`` has its column for the time, the stream and so on."""

    roles: dict[str, Columns]
    fields: dict[str, Column]
    where: Mapping[Column, Any] | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip_lines: int
    unit: str | None
    dayfirst: bool | None
    time_format: str | None
    sampling_rate: float | None
    extra_fields: str
    clock_steps: str
    timezone: Any
    # Columns that the folders of the file stand for.
    constants: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice(self.decimal, "decimal", (".", ","))
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str) and re.fullmatch('[^\0\r\n"]', self.delimiter)
        ):
            raise ValueError(
                f"delimiter must be one character, and no quote; got {self.delimiter!r}."
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding must name a codec, like 'latin-1'; got {self.encoding!r}."
            ) from None
        check_count(self.skip_lines, "skip_lines", 0)
        if self.unit is not None:
            check_choice(self.unit, "unit", SECONDS)
        if self.sampling_rate is not None:
            check_rate(self.sampling_rate, self.unit)
        check_choice(self.extra_fields, "extra_fields", ("raise", "ignore"))
        check_choice(self.clock_steps, "clock_steps", CLOCK_STEPS)
        try:
            pd.Timestamp(0, tz=self.timezone)
        except (LookupError, TypeError, ValueError):
            raise ValueError(
                f"timezone must name a zone, like 'America/New_York'; got {self.timezone!r}."
            ) from None
        if self.dayfirst not in (None, True, False):
            raise ValueError(f"dayfirst must be True, False or None; got {self.dayfirst!r}.")
        given = self.time_format
        if given is not None and not re.search(f"%|^{PACKED}x{{0,9}}$|^number$", str(given)):
            raise ValueError(
                f"time_format must be like '%H:%M:%S' or '{PACKED}xxx', or 'number'; got {given!r}."
            )
        if not isinstance(self.where, Mapping | None) or None in (self.where or ()):
            raise ValueError(
                f"where must map columns to values, as in {{'side': 'B'}}; got {self.where!r}."
            )

    @property
    def has_dates(self) -> bool:
        return self.roles["date"] is not None

    @property
    def pattern(self) -> str | None:
        """``time_format``, if it is one of ``strptime``."""
        return self.time_format if "%" in (self.time_format or "") else None


class Header(NamedTuple):
    """The layout of a file of ``width`` columns, whose data begin after ``n_lines``.

    Without a header line, ``names`` is None. ``folders`` name further columns, which follow those
    of the file.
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
        names = [fold(name).replace("_", " ") for name in self.names or []]
        return names[:3] == ["time", "exchange", "symbol"] and "sequence number" in names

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
        """The column's name or, in a file without a header, its position."""
        names = self.header.names
        position = self.positions[role]
        if position >= self.header.width:
            return self.header.folders[position - self.header.width]
        return position if names is None else names[position]

    def keys_of(self, role: str) -> list[str]:
        """The keys of all columns that have this role."""
        return [key for key in self.positions if key.partition(" ")[0] == role]

    def place(self, role: str) -> Place:
        """Locates the rows of a column, for messages."""
        word = "line" if self.header.is_text else "row"
        column = f"column {self.name(role)!r}, of {self.header.path}"
        return lambda row: f"{word} {self.locations[row]}, {column}"

    def text(self, role: str) -> pa.ChunkedArray:
        """A column as trimmed text, whatever its type."""
        column = self.columns[role]
        try:
            # The fields of delimited text are trimmed as they are split.
            return column if self.header.delimiter else as_text(column)
        except pa.ArrowException:
            raise ValueError(
                f"The column {self.name(role)!r} of {self.header.path} holds {column.type}. Name a "
                f"column of plain numbers, dates or text with {role.split()[0]}=."
            ) from None


# Choosing columns and rows


class Selection:
    """The positions of the columns that the caller wants, and the values that rows must hold.

    ``used`` are the positions that the reader must deliver.
    """

    def __init__(self, header: Header, options: Options) -> None:
        in_file = [fold(name) for name in header.names or []]
        extra = {name: v for name, v in options.constants.items() if fold(name) not in in_file}
        self.header = header._replace(folders=tuple(extra))
        self.constants = dict(enumerate(extra.values(), header.width))
        self.positions = _find_roles(self.header, options)
        self.filters = {
            _position(self.header, name, "where") or 0: {str(value) for value in as_labels(values)}
            for name, values in (options.where or {}).items()
        }
        self.used = sorted({*self.positions.values(), *self.filters} - set(self.constants))

    def collect(self, batches: Iterable[Batch]) -> Table:
        """Filter each batch as it comes, so that the other rows are never held."""
        chunks: dict[int, list[pa.Array]] = {position: [] for position in self.positions.values()}
        types = dict.fromkeys(chunks, pa.string())
        locations = []
        n_rows = 0
        for batch in batches:
            n_rows += batch.locations.size
            kept = np.ones(batch.locations.size, bool)
            for position, value in self.constants.items():
                batch.columns[position] = pa.chunked_array([pa.repeat(value, kept.size)])
            for position, wanted in self.filters.items():
                kept &= _holds_one_of(batch.columns[position], wanted)
            for position in chunks:
                column = batch.columns[position]
                types[position] = column.type
                chunks[position] += (column.filter(kept) if self.filters else column).chunks
            locations.append(batch.locations[kept] if self.filters else batch.locations)
        columns = {
            role: pa.chunked_array(chunks[k], types[k]) for role, k in self.positions.items()
        }
        all_locations = pd.RangeIndex(0).append(locations)
        return Table(self.header, self.positions, columns, all_locations, n_rows)


def _find_roles(header: Header, options: Options) -> dict[str, int]:
    """The position of each column in use, under the keys of `Table`."""
    roles = dict(options.roles)
    names = header.names or []
    is_stated = isinstance(roles["time"], list | tuple)
    parts = (
        []
        if is_stated
        else _calendar_columns(header, not (roles["time"] is not None or _time_columns(names)))
    )
    if roles["time"] is None and parts and not _time_columns(names):
        roles["time"] = parts
    if isinstance(roles["time"], list | tuple) and len(roles["time"]) == 2:
        roles["time"], roles["fraction"] = roles["time"]
    found: dict[str, int | None] = {}
    for role, given in roles.items():
        several: Any = given if isinstance(given, list | tuple) else [given]
        sizes = {"time": (1, 3, 4, 5, 6), "date": (1, 3), "mark": (1,)}.get(role, range(1, 100))
        if len(several) not in sizes:
            raise ValueError(
                f"{role}={given!r} has {len(several)} columns. Give one; or year, month and day "
                "for date=; or for time= those and any of hour, minute and second, or the stamp "
                "and its fraction."
            )
        for k, name in enumerate(several):
            found[f"{role} {k}" if k else role] = _position(header, name, role)
    for name, column in options.fields.items():
        found[f"field {name}"] = _position(header, column, "fields")
    free = [*(names or [""] * header.width), *header.folders]
    free = ["" if k in found.values() else name for k, name in enumerate(free)]
    if found["date"] is None and "time 1" not in found:
        if parts and all(free[k] for k in parts[:3]):
            found |= zip(("date", "date 1", "date 2"), parts, strict=False)
        else:
            found[DAYS] = date_column(free)
    last = max(k or 0 for role, k in found.items() if role.startswith("time"))
    if "fraction" not in found:
        fractions = (k for k, name in enumerate(free) if fraction_digits(name, k == last + 1))
        found["fraction"] = next(fractions, None)
    found[SYMBOLS] = symbol_column(free)
    return {role: position for role, position in found.items() if position is not None}


def _position(header: Header, wanted: Column, role: str) -> int | None:
    """The position of the column ``wanted`` or, if that is None, of the default for the role."""
    path = header.path
    width = header.width
    if isinstance(wanted, int | np.integer):
        if not 0 <= wanted < width:
            hint = " (or pass delimiter=)" if header.delimiter else ""
            raise ValueError(f"{path} has {width} columns; {role}={wanted} counts from 0{hint}.")
        return int(wanted)
    folders = [*map(fold, header.folders)]
    if (name := fold(role if wanted is None else wanted)) in folders:
        return width + folders.index(name)
    if header.names is None and (wanted is not None or (role == "time" and width > 1)):
        hint = " A single row of stamps is read as such if they ascend." if role == "time" else ""
        raise ValueError(
            f"{path} has no header and {width} columns, split at {header.delimiter!r}. Give "
            f"columns by position, as in {role}=0, or correct that with skip_lines=, delimiter= or "
            f"decimal=.{hint}"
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
        raise ValueError(
            f"{path} has the columns {listing(names)}. Name the stamps with time=. If "
            "each column holds one stream's stamps, use Events.from_streams(pandas.read_csv(...))."
        )
    return likely[0] if likely else 0


def _calendar_columns(header: Header, are_the_stamp: bool) -> list[int]:
    """Those of the year, month and day, and any of hour, minute and second; or none.

    A name of one letter counts only just after the part before.
    """
    names = [re.sub(r"\(.*\)|[\W_]", "", fold(name)) for name in header.names or []]
    found: list[int] = []
    lacks = False
    for pattern in _CALENDAR_NAMES:
        after = found[-1] + 1 if found else 0
        named = [
            k
            for k, name in enumerate(names)
            if k not in found
            and re.fullmatch(f"({pattern})s?", name)
            and (len(name) > 1 or k == after)
        ]
        if named and lacks and are_the_stamp and len(names[named[0]]) > 2:
            raise ValueError(
                f"{header.path} has the column {(header.names or [])[named[0]]!r}, but not every "
                "part of the stamp before it. List them from the year on, with time=[...]."
            )
        lacks |= not named
        if lacks and len(found) < 3:
            return []
        found += [] if lacks else [after if after in named else named[0]]
    return found


def fraction_digits(name: Any, follows_stamp: bool = True) -> int | None:
    """3 for a column of milliseconds, and so on."""
    name = re.sub(r"^time|[\W_]", "", fold(name))
    for n_digits, prefix in _FRACTION_NAMES.items():
        if re.fullmatch(f"({prefix})(sec(ond)?)?s?", name) and len(name) > 2 - follows_stamp:
            return n_digits
    return None


def _time_columns(names: list[str]) -> list[int]:
    return [k for k, name in enumerate(names) if re.search(_TIME_WORD, fold(name))]


def _holds_one_of(column: pa.ChunkedArray, wanted: set[str]) -> np.ndarray:
    """Which rows hold one of the texts. 1.0 counts as 1, and true as True."""
    if pa.types.is_timestamp(column.type):
        stamps = [pd.to_datetime(name, errors="coerce") for name in wanted]
        stamps = [stamp if stamp.tzinfo else stamp.tz_localize(column.type.tz) for stamp in stamps]
        return column.to_pandas().isin(stamps).to_numpy()

    def canonical(name: str) -> str:
        is_boolean = name.lower() in ("true", "false")
        return name.lower() if is_boolean else whole_number(name) or nfc(name)

    labels = distinct(as_text(column))
    wanted = set(map(canonical, wanted))
    found = [canonical(name) in wanted for name in labels.names]
    return np.array(found, bool)[labels.codes]


# Columns of text


def is_number_type(column: pa.ChunkedArray) -> bool:
    """Whether the column holds integers or floats, rather than text that spells them."""
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Any column as it would be written in a delimited file."""
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    elif pa.types.is_floating(column.type):
        with suppress(pa.ArrowInvalid):  # Arrow would write 1e+10
            column = column.cast(pa.int64())
    return trimmed(column.cast(pa.string()).fill_null(""))


def trimmed(text: pa.ChunkedArray, trailing: str = SPACES) -> pa.ChunkedArray:
    """Without leading white space, and without the characters ``trailing`` at the end."""
    # As signed numbers, the bytes beyond ASCII are also below the space.
    if all(np.frombuffer(buffer, np.int8).min() > ord(" ") for buffer in _buffers(text)):
        return text
    return pc.utf8_ltrim(pc.utf8_rtrim(text, trailing), SPACES)


def distinct(text: pa.ChunkedArray) -> Labels:
    """The rows as codes of their strings, in order of appearance."""
    coded = text.dictionary_encode().combine_chunks()
    names = tuple(coded.dictionary.to_pylist())
    return Labels(coded.indices.to_numpy().astype(code_type(len(names))), names)


def whole_number(text: str) -> str | None:
    """The digits of the integer that a label spells, if it does; "007" is a name."""
    if len(text) > 60 or not _WHOLE.fullmatch(text) or (number := Decimal(text)) != int(number):
        return None
    return str(int(number))


def matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Which rows match the regular expression in full, in any letter case."""
    return pc.match_substring_regex(text, f"(?i)^(?:{pattern})$").to_numpy()


def lengths(text: pa.ChunkedArray) -> np.ndarray:
    return pc.binary_length(text).to_numpy()


def replaced(text: pa.ChunkedArray, old: str, new: str) -> pa.ChunkedArray:
    return pc.replace_substring(text, old, new) if symbols_in(text, old[-1]) else text


def symbols_in(text: pa.ChunkedArray, symbols: str) -> set[str]:
    """At least those of the ASCII symbols that some row has. Far faster than a search by row."""
    return {
        symbol for data in map(bytes, _buffers(text)) for symbol in symbols if ord(symbol) in data
    }


def _buffers(text: pa.ChunkedArray) -> Iterator[pa.Buffer]:
    return (buffer for chunk in text.chunks if (buffer := chunk.buffers()[2]))


# Columns of numbers, written as text


class Numbers:
    """A column as it was ``written``, and as ``text`` with points for decimal marks."""

    def __init__(self, written: pa.ChunkedArray, decimal: str | None, place: Place) -> None:
        self.written = written
        self.text = written
        self.place = place
        self.symbols = symbols_in(written, ".,+eExX")
        if (decimal or self._decimal_mark()) == ",":
            # Beside decimal commas a point groups thousands, and must not pass for a number.
            self.text = replaced(replaced(written, ".", "'"), ",", ".")

    def _decimal_mark(self) -> str:
        if "," not in self.symbols:
            return "."
        rows = np.flatnonzero(pc.match_substring(self.written, ",").to_numpy())
        is_grouped = r"[+-]?[1-9]\d{0,2},\d{3}"
        if rows.size and matches(self.written.take(rows), is_grouped).all():
            raise ValueError(
                f"The comma of {self.quote(rows[0])} may mark decimals or thousands. Pass "
                "decimal=',' for decimals, or save the file without thousands separators."
            )
        return "," if rows.size else "."

    def quote(self, row: int | np.integer) -> str:
        """A row's text and place, for messages."""
        return f"{brief(self.written[int(row)].as_py())} in {self.place(int(row))}"

    @cached_property
    def integers(self) -> np.ndarray | None:
        """None unless every row is written as an integer of 64 bits."""
        text = self.text
        if self.symbols.isdisjoint(".,xX"):  # Arrow would read 0x10 as 16
            if "+" in self.symbols:
                text = pc.replace_substring_regex(text, r"^\+(\d)", r"\1")
            with suppress(pa.ArrowInvalid):
                return np.array(text.cast(pa.int64()))
        return None

    @cached_property
    def floats(self) -> np.ndarray:
        """The nearest floats; not finite where a row is no number."""
        with suppress(pa.ArrowInvalid):
            return np.array(self.text.cast(pa.float64()))
        return np.array(pc.if_else(matches(self.text, _NUMBER), self.text, "nan").cast("float64"))

    @cached_property
    def positional(self) -> pa.ChunkedArray:
        """The text without exponents."""
        if self.symbols.isdisjoint("eE"):
            return self.text
        text = pc.if_else(np.isfinite(self.floats) & (self.floats != 0), self.text, "0")
        rows = pc.match_substring(pc.ascii_lower(text), "e").combine_chunks()
        spelled = [format(Decimal(number), "f") for number in text.filter(rows).to_pylist()]
        spelled = pc.replace_with_mask(text.combine_chunks(), rows, pa.array(spelled, pa.string()))
        return pa.chunked_array([spelled])

    @cached_property
    def fractions(self) -> pa.ChunkedArray:
        """The point and the decimals up to the last that is not zero; empty if there are none."""
        return pc.ascii_rtrim(pc.ascii_ltrim(self.positional, "+-" + digits), ".0")

    @cached_property
    def places(self) -> np.ndarray:
        """The number of decimals in each row, without trailing zeros."""
        return np.maximum(lengths(self.fractions) - 1, 0)

    @cached_property
    def is_invalid(self) -> np.ndarray:
        """Which rows are neither a finite number nor a spelling of a missing one."""
        invalid = ~np.isfinite(self.floats)
        if invalid.any():
            invalid[invalid] = ~matches(self.written.filter(invalid), _MISSING)
        return invalid

    def refuse(self, invalid: np.ndarray, role: str) -> None:
        """Raise for the first of the ``invalid`` rows, if there is one."""
        if invalid.any():
            raise ValueError(
                f"The {role} {self.quote(invalid.argmax())} is not a plain number. Correct or "
                f"remove that line ({invalid.sum()} in all), or name another column with {role}=."
            )
