"""The time column of a `Table` as `Stamps`, without losing a digit.

`read_stamps` chooses among the ways in which files write a time: numbers, times of day written as
numbers, or dates and times as text (`_dates`). Times of day
are then added to the column of dates, if there is one. Typed columns and ISO 8601 are converted by
`events._stamps`, as they are for `Events` itself.
"""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import brief
from ..events._columns import fold
from ..events._plausibility import (
    PACKED,
    epoch_unit,
    is_event_date,
    packed_nanos,
    packed_width,
    refuse_packed,
)
from ..events._stamps import (
    SECONDS,
    Notation,
    Place,
    Stamps,
    parse_stamps,
    refuse_mixed_zones,
)
from ._dates import (
    DateTimes,
    days_of,
    from_calendar_columns,
    from_iso,
    from_pattern,
    parse_datetimes,
    with_colons,
)
from ._table import (
    DAYS,
    Numbers,
    Options,
    Table,
    distinct,
    fraction_digits,
    is_number_type,
    lengths,
    matches,
)

_DAY = 86_400 * 10**9
# Nanoseconds in 64 bits reach this many days to either side of 1970.
_MAX_DAYS = 106_749
# A float tells apart all decimals of this many digits.
_FLOAT_DIGITS = 15
# How binary formats with unsigned stamps, such as Databento's, write a missing one.
_NO_STAMP = 2**64 - 1

_LIKE_A_DATE = re.compile(r"\w+[-/ ]\w+,?[-/ ]\d|\d+\.\d+\.\d|\d: ?\d")
# The dates on which spreadsheets and databases put a time of day.
_DAY_ZERO = r"(1899-12-3[01]|1900-01-01|1970-01-01)[T ]"


def read_stamps(table: Table, options: Options) -> Stamps:
    """The stamps of all rows. Numbers get the unit or sampling rate that the caller states."""
    name = f"column {table.name('time')!r} of {table.header.path}"
    table, options = _with_whole_stamp(table, options)
    stamps = _with_fraction(_as_written(table, options, name), table, options)
    if stamps.notation.kind != "number":
        return stamps if options.has_dates else parse_stamps(stamps, options.unit, name)
    stamps = parse_stamps(stamps, options.unit, name, options.sampling_rate)
    if table.header.is_databento and not stamps.values.all():
        raise ValueError(
            f"The time in {table.place('time')(int((stamps.values == 0).argmax()))} is 0, which "
            "stands for a missing one. Remove such lines, or name another column with time=."
        )
    return stamps


def _with_whole_stamp(table: Table, options: Options) -> tuple[Table, Options]:
    """With calendar columns joined, and with the dates that times of day have beside them."""
    columns, positions = dict(table.columns), dict(table.positions)
    if "date 1" in columns and not options.has_dates and _is_dated(table):
        del columns["date"], positions["date"], positions["date 1"], positions["date 2"]
        table = table._replace(positions=positions)
    for role in ("time", "date"):
        if len(keys := table.keys_of(role)) > 1:
            columns[role], elapsed = from_calendar_columns(table, keys)
            if elapsed is not None:
                columns |= {"date": columns[role], "time": elapsed}
                positions["date"] = positions["time"]
    if DAYS in columns and is_event_date(table.name(DAYS)) and _holds_dates(table.text(DAYS)):
        columns["date"], positions["date"] = columns[DAYS], positions[DAYS]
    table = table._replace(columns=columns, positions=positions)
    if "date" not in columns or options.has_dates or not table.locations.size:
        return table, options
    first = table._replace(columns={"time": columns["time"][:1]})
    if pa.types.is_timestamp(columns["time"].type) or not is_number_type(columns["time"]):
        is_dated = not pa.types.is_duration(columns["time"].type) and re.match(
            _DAY_ZERO, first.text("time")[0].as_py()
        )
        if is_dated and matches(text := table.text("time"), _DAY_ZERO + ".*").all():
            columns["time"] = pc.utf8_slice_codeunits(text, len("1899-12-30 "), 2**30)
    # Numbers with a unit count from midnight, if they stay within a day or so on several dates.
    if options.unit and not options.time_format and "realization" not in columns:
        with suppress(pa.ArrowException):
            largest = pc.max(columns["time"].cast(pa.float64(), safe=False)).as_py() or np.inf
            is_daily = largest * SECONDS[options.unit] < 2 * 86_400
            if (
                is_daily
                and len(distinct(table.text("date")).names) > 1
                and _holds_dates(table.text("date"))
            ):
                options = replace(options, roles=options.roles | {"date": positions["date"]})
    return table, options


def _is_dated(table: Table) -> bool:
    """Whether the stamps have their year, so that calendar columns beside them only repeat it."""
    first = table._replace(columns={"time": table.columns["time"][:1]}).text("time").to_pylist()
    return any(re.search(r"\d{4}[-/ T].*:|\d:.* \d{4}|^\d{9}", text) for text in first)


def _holds_dates(text: pa.ChunkedArray) -> bool:
    first = [re.sub(r"[T ]00:00[0:.]*$", "", name) for name in text[:1].to_pylist() if name]
    return bool(first) and any(np.isfinite(days_of(first, order)[0]) for order in (False, True))


def _with_fraction(stamps: Stamps, table: Table, options: Options) -> Stamps:
    """Add a column of milliseconds or the like, if the stamps are whole seconds."""
    if "fraction" not in table.columns or not stamps.values.size:
        return stamps
    values, notation, _ = stamps
    is_number = notation.kind == "number"
    per_second = 1 if is_number else int(1 / notation.scale)
    is_whole = not (notation.decimals or (values % per_second).any())
    is_whole &= not is_number or options.unit in (None, "s")
    is_whole &= not fraction_digits(table.name("time"))
    if not is_whole and not isinstance(options.roles["time"], list | tuple):
        return stamps
    numbers = Numbers(table.text("fraction"), options.decimal, table.place("fraction"))
    digits = fraction_digits(table.name("fraction"))
    parts = numbers.integers
    if not (digits and is_whole) or parts is None or parts.min() < 0 or parts.max() >= 10**digits:
        raise ValueError(
            f"The column {table.name('fraction')!r} of {table.header.path} must hold milliseconds, "
            "microseconds or nanoseconds, be named so, and go with whole seconds. If it is no part "
            "of the stamps, name it in fields=."
        )
    seconds = (values // per_second).astype(np.int64)
    if is_number:
        return Stamps(seconds * 10**digits + parts, replace(notation, decimals=digits))
    unit = "ns" if digits == 9 else "us"
    size = 10 ** _decimals_of("s") // 10 ** _decimals_of(unit)
    return Stamps(seconds * size + parts * (size // 10**digits), replace(notation, unit=unit))


def _as_written(table: Table, options: Options, name: str) -> Stamps:
    """Convert by the column's type, by ``time_format``, or else by the look of the first row."""
    column = table.columns["time"]
    if not len(column):
        return Stamps(np.zeros(0, np.int64), Notation())
    # As text, numbers are unpacked, or added to dates, or refused with their row.
    is_plain = not (options.has_dates or table.header.is_taq) and options.time_format in (
        None,
        "number",
    )
    if is_number_type(column) and is_plain and not column.null_count:
        stamps = parse_stamps(column.to_numpy(), None, name)
        if options.time_format is None:
            refuse_packed(stamps, table.place("time"))
        return stamps
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        stamps = parse_stamps(column.to_pandas(), options.unit, name)
    elif options.pattern:
        stamps = from_pattern(table, options.pattern)
    else:
        text = with_colons(table.text("time"))
        if re.match(r"-?\d+ days?\b", text[0].as_py()):
            stamps = _from_durations(text, table, name)
        elif options.time_format is None and _LIKE_A_DATE.search(text[0].as_py()):
            return _from_datetimes(text, table, options)
        else:
            return _from_numbers(table, options)
    if stamps.notation.kind == "timedelta" and "date" in table.columns:
        nanos = stamps.values * int(stamps.notation.scale * 10**9)
        unit = "ns" if stamps.notation.unit == "ns" else "us"
        return _on_dates(DateTimes(nanos, unit=unit), table, options)
    return stamps


def _from_durations(text: pa.ChunkedArray, table: Table, name: str) -> Stamps:
    durations = pd.to_timedelta(text.to_pandas(), errors="coerce")
    if durations.hasnans:
        row = int(durations.isna().argmax())
        raise ValueError(
            f"The time {brief(text[row].as_py())} in {table.place('time')(row)} is no duration "
            "like '0 days 09:30:00'. Correct it."
        )
    return parse_stamps(durations, None, name)


def _from_numbers(table: Table, options: Options) -> Stamps:
    """Packed times of day, counts from midnight beside dates, or plain numbers."""
    numbers = Numbers(table.text("time"), options.decimal, table.place("time"))
    time_format = options.time_format
    is_taq = table.header.is_taq and re.fullmatch("time|.*timestamp", fold(table.name("time")))
    if time_format != "number" and (time_format or (is_taq and _could_be_taq(numbers))):
        nanos = _unpack(numbers, time_format or PACKED)
        if options.unit is not None and "date" not in table.columns:
            return Stamps(nanos, Notation(decimals=_decimals_of(options.unit)))
        return _on_dates(DateTimes(nanos), table, options)
    stamps = _exact_stamps(numbers)
    if time_format is None:
        refuse_packed(stamps, numbers.place)
    if options.has_dates:
        nanos = _since_midnight(numbers, options.unit)
        return _on_dates(DateTimes(nanos), table, options)
    return stamps


def _from_datetimes(text: pa.ChunkedArray, table: Table, options: Options) -> Stamps:
    """Dates with times, or times of day."""
    place = table.place("time")
    if not options.has_dates and (stamps := from_iso(text)):
        return stamps
    if options.timezone is not None:  # its own letters say nothing more
        seasons = (pd.Timestamp(2024, month, 1, tz=options.timezone).tzname() for month in (1, 7))
        letters = "|".join(name for name in seasons if name and name.isalpha()) or "$^"
        text = pc.replace_substring_regex(text, rf" (?:{letters})\b", "")
    parsed = parse_datetimes(text, options.dayfirst, place, "time")
    if not parsed.has_date.any():
        return _on_dates(parsed, table, options)
    if options.has_dates:
        raise ValueError(f"The time in {place(0)} has a date already. Leave date= out.")
    return _to_stamps(parsed, place)


def _on_dates(times: DateTimes, table: Table, options: Options) -> Stamps:
    """Times of day, added to the column of dates if there is one."""
    # Days that are realizations keep their own clocks, and their labels may be anything.
    is_label = table.positions.get("date") == table.positions.get("realization")
    if "date" not in table.columns or (is_label and not options.has_dates):
        return _to_stamps(times, table.place("time"))
    text = table.text("date")
    place = table.place("date")
    dates = parse_datetimes(text, options.dayfirst, place, "date")
    if (timed := ~dates.has_date | (dates.nanos != 0)).any():
        row = int(timed.argmax())
        raise ValueError(
            f"The date {text[row].as_py()!r} in {place(row)} holds a time of day. Name a column of "
            "plain dates with date=, or whole stamps with time=."
        )
    unit = "ns" if "ns" in (times.unit, dates.unit) else "us"
    whole = dates._replace(nanos=times.nanos, has_zone=times.has_zone | dates.has_zone, unit=unit)
    return _to_stamps(whole, table.place("time"))


def _to_stamps(parsed: DateTimes, place: Place) -> Stamps:
    """Datetimes, or timedeltas from midnight if there are no dates."""
    nanos, has_zone, unit, days, dated = parsed
    refuse_mixed_zones(np.atleast_1d(has_zone), place)
    if not dated.all() and (dated.any() or has_zone.any()):
        raise ValueError(
            f"The time in {place(int(dated.argmin()))} has no date, which it needs beside a "
            "time zone or stamps with dates. Add it, or name a column of dates with date=."
        )
    if unit == "ns" and max(days.max(), -days.min()) > _MAX_DAYS:
        raise ValueError(
            f"The time in {place(int(np.abs(days).argmax()))} lies outside the years 1678 to 2261, "
            "which nanoseconds can reach. Correct it, or round the stamps to microseconds."
        )
    size = 1 if unit == "ns" else 1000
    kind = "datetime" if dated.all() else "timedelta"
    notation = Notation(kind, unit, dt.UTC if has_zone.any() else None)
    return Stamps(days * (_DAY // size) + nanos // size, notation)


# Numbers


def _exact_stamps(numbers: Numbers) -> Stamps:
    """Integers with a count of decimals, wherever floats would lose a digit."""
    if numbers.integers is not None:
        return Stamps(numbers.integers, Notation())
    values = numbers.floats
    numbers.refuse(~np.isfinite(values), "time")
    if (unset := values == float(_NO_STAMP)).any():
        raise ValueError(
            f"The time in {numbers.place(int(unset.argmax()))} is {_NO_STAMP}, which stands for a "
            f"missing one. Remove such lines ({unset.sum()} in all), or name another column with "
            "time=."
        )
    _refuse_cut_digits(numbers)
    floats = parse_stamps(values, None)
    largest = float(max(values.max(), -values.min()))
    if largest * 10**9 < 10**_FLOAT_DIGITS:
        return floats
    decimals = int(numbers.places.max())
    if decimals <= 9 and largest * 10**decimals < 10**_FLOAT_DIGITS:
        return floats
    if decimals <= 9 and largest * 10**decimals < 2**62:
        return Stamps(_scaled(numbers.positional, decimals), Notation(decimals=decimals))
    if (lossy := _loses_digits(numbers)).any():
        raise ValueError(
            f"The time {numbers.quote(lossy.argmax())} has more digits than 64 bits hold. "
            "Subtract an origin from the stamps, or round them to nanoseconds."
        )
    return floats


def _refuse_cut_digits(numbers: Numbers) -> None:
    """A spreadsheet saves Unix times as 1.70954E+12, and so puts many events on one stamp."""
    if numbers.symbols.isdisjoint("eE") or not epoch_unit(numbers.floats[0]):
        return
    is_cut = matches(numbers.text, r"\d(\.\d{1,5})?e\+?\d+")
    if is_cut.all() and np.unique(numbers.floats).size < is_cut.size:
        raise ValueError(
            f"The time {numbers.quote(0)} has lost its last digits, as in a spreadsheet. Export "
            "the file again, with the column as whole numbers or text."
        )


def _scaled(text: pa.ChunkedArray, decimals: int) -> np.ndarray:
    """The numbers times ``10**decimals``, exactly."""
    if lengths(text).max() > 38:  # trailing zeros count against the digits of a decimal128
        text = pc.replace_substring_regex(text, r"(\.\d{9})0+$", r"\1")
    exact = text.cast(pa.decimal128(38, decimals))
    return np.concatenate([c.view(pa.decimal128(38, 0)).cast(pa.int64()) for c in exact.chunks])


def _loses_digits(numbers: Numbers) -> np.ndarray:
    """Which floats are further off than the last digit written.

    Digits that only spell out a float, in full or in short, are no loss.
    """
    sizes = np.abs(numbers.floats)
    places = numbers.places
    written = pc.ascii_rpad(numbers.fractions, 1, "0").cast(pa.float64()).to_numpy()
    errors = sizes - np.floor(sizes) - written
    errors -= np.rint(errors)
    lossy = np.abs(errors) > (0.1 ** np.arange(places.max() + 1))[places]
    # For these, a float cannot hold the fraction or the whole part.
    is_long = (places >= _FLOAT_DIGITS) | (sizes >= 2**53)
    texts = numbers.text.filter(is_long).to_pylist()
    for row, text in zip(np.flatnonzero(is_long), texts, strict=True):
        number = Decimal(text)
        last = -int(places[row]) or int(number.as_tuple().exponent)
        lossy[row] = abs(Decimal(numbers.floats[row]) - number) > Decimal(1).scaleb(last)
    return lossy


def equally_exact(parts: list[Stamps]) -> list[Stamps]:
    """Short decimals as integers too, where those of another file are too long for floats."""

    def as_integers(stamps: Stamps) -> Stamps:
        for decimals in range(10 if stamps.values.dtype.kind == "f" else 0):
            whole = np.rint(stamps.values * 10**decimals)
            if np.abs(whole).max() < 2**53 and (whole / 10**decimals == stamps.values).all():
                return Stamps(whole.astype(np.int64), replace(stamps.notation, decimals=decimals))
        return stamps

    is_long = any(p.values.dtype.kind == "i" and p.notation.decimals for p in parts)
    return [*map(as_integers, parts)] if is_long else parts


# Times of day written as numbers: counted from midnight, or packed as in 093000250


def _since_midnight(numbers: Numbers, unit: str | None) -> np.ndarray:
    """Nanoseconds, from numbers in ``unit`` beside a column of dates."""
    if unit is None:
        raise ValueError(
            f"The time in {numbers.place(0)} is a number, whose unit is needed to add it to a "
            "date. Pass unit='s', 'ms', 'us' or 'ns' for a count from midnight, or "
            f"time_format={PACKED!r}."
        )
    size = 10 ** _decimals_of(unit)
    wrong = (numbers.places > _decimals_of(unit)) | (abs(numbers.floats) > 2 * _DAY / size)
    if wrong.any():
        raise ValueError(
            f"The time {numbers.quote(wrong.argmax())} is no whole number of nanoseconds within "
            f"two days of midnight, if it is in {unit}. Correct unit, or leave date= out."
        )
    # Two days of nanoseconds have 15 digits, which a float holds.
    return np.rint(numbers.floats * size).astype(np.int64)


def _decimals_of(unit: str) -> int:
    """How many decimals of the unit reach to the nanosecond."""
    return len(str(SECONDS[unit] * 10**9)) - 1


def _unpack(numbers: Numbers, time_format: str) -> np.ndarray:
    """Nanoseconds, from two digits each of hours, minutes and seconds, and a decimal for each x.

    Without any x, the stamps must show that they have 0, 3, 6 or 9.
    """
    sizes = lengths(numbers.text)
    width = packed_width(int(sizes.max())) if time_format == PACKED else len(time_format)
    is_ambiguous = width > 6 and (sizes.min() < width - 1 or sizes.max() < width)
    if time_format == PACKED and is_ambiguous and numbers.integers is not None:
        raise ValueError(
            f"The time {numbers.quote(sizes.argmin())} does not show how many decimals the stamps "
            f"have. Write an x for each, as in time_format='{PACKED}xxx'."
        )
    if _has_decimals(numbers):
        nanos = packed_nanos(np.where(numbers.places > 9, np.nan, numbers.floats), 6)
    else:
        nanos = packed_nanos(numbers.floats, width)
    if (wrong := nanos < 0).any():
        raise ValueError(
            f"The time {numbers.quote(wrong.argmax())} is no time of day written as {PACKED} and "
            f"its decimals. Correct or remove that line ({wrong.sum()} in all), or pass "
            "time_format='number'."
        )
    return nanos


def _has_decimals(numbers: Numbers) -> bool:
    if numbers.symbols.isdisjoint(".,eE"):
        return False
    return bool((matches(numbers.text, ".*[.e].*") & np.isfinite(numbers.floats)).any())


def _could_be_taq(numbers: Numbers) -> bool:
    """Whether the stamps have the decimals of Daily TAQ, and were not converted."""
    longest = int(lengths(numbers.text).max())
    width = packed_width(longest)
    if width not in (9, 12, 15) or _has_decimals(numbers):
        return False
    # Converted to milliseconds from midnight, they would have at most eight digits.
    if longest < 9 and numbers.floats.max() < _DAY / 10**6:
        return False
    return bool(longest == 15 or packed_nanos(numbers.floats, width).min() >= 0)
