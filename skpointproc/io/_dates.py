"""Dates and times that are written as text, in calendar columns or by a pattern of ``strptime``."""

import re
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import brief
from ..events._stamps import (
    Place,
    Stamps,
    cast_iso,
    parse_stamps,
)
from ._table import (
    Numbers,
    Table,
    distinct,
    lengths,
    matches,
    replaced,
)

_COMPACT = r"(\d{8})[T ](\d\d)(\d\d)(\d\d)[.,]?(\d*)(Z?)"
# It only takes a stamp apart. pandas reads the date, which may have its year after the time.
_STAMP = (
    r"(?i)^(?P<date>[^:]*?(?:\dT| |$))?(?:(?P<hour>\d{1,6}): ?(?P<minute>[0-5]?\d)"
    r"(?:: ?(?P<second>[0-5]?\d|60)(?:[.,](?P<fraction>\d{0,9})0*)?)? ?(?:(?P<half>[ap])m ?)?"
    r"(?P<zone>[a-z]{1,5}|[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?)?(?P<year> \d{4})?)?$"
)


class DateTimes(NamedTuple):
    """Days since 1970, and nanoseconds from midnight whose digits ``unit`` holds; UTC if zoned."""

    nanos: np.ndarray
    has_zone: np.ndarray | np.bool_ = np.False_
    unit: str = "ns"
    days: np.ndarray | np.int64 = np.int64(0)
    has_date: np.ndarray | np.bool_ = np.False_


# The text of each row's date, its time of day, and whether the two are well-formed.
_Split = tuple[pa.ChunkedArray, DateTimes, np.ndarray]


def parse_datetimes(
    text: pa.ChunkedArray, dayfirst: bool | None, place: Place, role: str
) -> DateTimes:
    """Parse dates, times of day or both. Each distinct date is converted once.

    Without ``dayfirst``, both orders of day and month are tried. If both are valid in every row and
    they differ, the column is refused as ambiguous.
    """
    date_text, times, is_valid = _split_aligned(text) or _split_any(text)
    codes, names = distinct(date_text)
    is_settled = dayfirst is not None or all(name[:4].isdigit() for name in names)  # year first
    orders = [bool(dayfirst)] if is_settled else [False, True]
    readings = [days_of(list(names), order) for order in orders]
    valid = [is_valid & np.isfinite(days)[codes] for days in readings]
    if all(rows.all() for rows in valid) and (differs := readings[0] != readings[-1]).any():
        row = int(differs[codes].argmax())
        raise ValueError(
            f"The {role} {text[row].as_py()!r} in {place(row)} may have the day or the month "
            "first. Pass dayfirst=True or dayfirst=False."
        )
    first_invalid = [int(np.append(rows, False).argmin()) for rows in valid]
    if (row := max(first_invalid)) < len(text):
        raise ValueError(
            f"The {role} {brief(text[row].as_py())} in {place(row)} is no valid date with a "
            "four-digit year, or time of day with at most nine decimals, such as "
            "'2024-07-01T09:30:00.25Z'. Correct it or dayfirst; name the zone of its letters with "
            "timezone=; or describe it, as in time_format='%d %b %y %H:%M:%S.%f'."
        )
    days = readings[first_invalid.index(row)].astype(np.int64)
    return times._replace(days=days[codes], has_date=np.array([*map(bool, names)])[codes])


def _split_aligned(text: pa.ChunkedArray) -> _Split | None:
    """The quick way, for dates alone, or ISO 8601 times that all start in the same place."""
    colon = _first_colon(text)
    if colon == -1:
        return text, DateTimes(np.zeros(len(text), np.int64), unit="us"), _ends_in_digit(text)
    if colon is None or colon < 2:
        return None
    on_day_0 = pc.utf8_replace_slice(text, 0, colon - 2, "1970-01-01T")
    if (stamps := from_iso(replaced(replaced(on_day_0, ",", "."), " UTC", "Z"))) is None:
        return None
    date_text = pc.utf8_slice_codeunits(text, 0, colon - 2)
    unit = stamps.notation.unit or "ns"
    nanos = stamps.values * (1 if unit == "ns" else 1000)
    times = DateTimes(nanos, np.bool_(stamps.notation.zone is not None), unit)
    return date_text, times, ~_ends_in_digit(date_text)


def _split_any(text: pa.ChunkedArray) -> _Split:
    """The general way, by a regular expression."""
    found = pc.extract_regex(text, _STAMP)
    parts = {
        f.name: part.fill_null("") for f, part in zip(found.type, found.flatten(), strict=True)
    }
    hours, minutes, seconds, fraction = (
        pc.ascii_rpad(parts[name], width, "0").cast(pa.int64()).to_numpy()
        for name, width in {"hour": 1, "minute": 1, "second": 1, "fraction": 9}.items()
    )
    has_half = lengths(parts["half"]) > 0
    has_time = lengths(parts["hour"]) > 0
    dates = pc.binary_join_element_wise(parts["date"], parts["year"], "")
    # Without a date, hours may run on, as in an elapsed time.
    is_valid = np.where(
        has_half, (hours >= 1) & (hours <= 12), (hours <= 23) | (lengths(dates) == 0)
    )
    is_valid &= has_time | matches(dates, r".*\d")
    is_pm = pc.equal(pc.ascii_lower(parts["half"]), "p").to_numpy()
    hours = np.where(has_half, hours % 12 + 12 * is_pm, hours)
    zones = distinct(parts["zone"])
    ahead = np.array([*map(_minutes_ahead, zones.names)])[zones.codes]
    is_valid &= np.isfinite(ahead)
    minutes = minutes - np.nan_to_num(ahead).astype(np.int64)
    nanos = ((60 * hours + minutes) * 60 + seconds) * 10**9 + fraction
    unit = "ns" if lengths(parts["fraction"]).max() > 6 else "us"
    return dates, DateTimes(nanos, lengths(parts["zone"]) > 0, unit), is_valid


def _minutes_ahead(zone: str) -> float:
    """The UTC offset of +05:30, -05 or Z, and of the letters of RFC 5322, such as EDT; else NaN."""
    zone = zone.replace(":", "").ljust(5, "0") if zone[:1] in ("+", "-") else zone or "Z"
    stamp = parsedate_to_datetime(f"1 Jan 2000 00:00 {zone.replace('-0000', 'Z')}")
    return np.nan if (offset := stamp.utcoffset()) is None else offset.total_seconds() / 60


def days_of(dates: list[str], dayfirst: bool) -> np.ndarray:
    """Days since 1970; 0 for no date at all, and NaN for one that is invalid or lacks a part."""
    text = pd.Series(dates, dtype=object).str.replace(r"(?<=\d)[Tt]$", "", regex=True).str.strip()
    found = np.where(text == "", 0, np.nan)
    numbers = text.str.replace(r"[/.]", "-", regex=True).where(text.str.contains(r"\d{4}"))
    for form in ("%Y-%m-%d", "%d-%m-%Y" if dayfirst else "%m-%d-%Y", "%Y%m%d", "mixed"):
        is_open = np.isnan(found)
        if form == "%Y%m%d":
            is_open &= text.str.fullmatch(r"\d{8}")
        elif form == "mixed":  # a spelled month, with a day and a year
            is_open &= text.str.fullmatch(r"(?=.*[^\W\d]{3})\D*(\d\d?\D+\d{4}|\d{4}\D+\d\d?)\D*")
        days = pd.to_datetime(numbers[is_open], format=form, errors="coerce").to_numpy("M8[D]")
        found[is_open] = np.where(np.isnat(days), np.nan, days.view(np.int64))
    return found


def from_iso(text: pa.ChunkedArray) -> Stamps | None:
    """None unless all rows are ISO 8601 to the minute or finer, and all or none have a zone."""
    # Arrow also takes bare hours, which are what is left of a truncated stamp.
    is_long = lengths(text).min() > len("2024-07-01T09+02:00")
    return cast_iso(text) if is_long or _first_colon(text) == len("2024-07-01T09") else None


def _first_colon(text: pa.ChunkedArray) -> int | None:
    """The position of the first colon, if that is the same in all rows; -1 if they have none."""
    places = pc.find_substring(text, ":").to_numpy()
    return int(places[0]) if places.min() == places.max() else None


def _ends_in_digit(text: pa.ChunkedArray) -> np.ndarray:
    return pc.utf8_is_digit(pc.utf8_slice_codeunits(text, -1, 2**30)).to_numpy()


def with_colons(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Stamps such as 20210603 000003660 or 20210603T000003.66Z with the colons of ISO 8601."""
    if not re.fullmatch(_COMPACT, text[0].as_py()):
        return text
    text = pc.replace_substring_regex(text, f"^{_COMPACT}$", r"\1T\2:\3:\4.\5\6")
    return pc.replace_substring_regex(text, r"\.(Z?)$", r"\1")


def from_calendar_columns(table: Table, keys: list[str]) -> tuple[pa.ChunkedArray, Any]:
    """The dates as text; and the time since midnight, if there is any of hour, minute and second.

    Catalogues leave unknown seconds blank, and write 60 or more where a correction carried over.
    """
    parts = []
    for k, (key, limit) in enumerate(zip(keys, (10_000, 13, 32, 24, 61, 70), strict=False)):
        text = pc.replace_substring_regex(table.text(key), "^$", "0" if k > 3 else "")
        numbers = Numbers(text, None, table.place(key))
        is_wrong = ~((numbers.floats >= 0) & (numbers.floats < limit))
        if (is_wrong := is_wrong | (numbers.places > 9 * (k == 5))).any():
            raise ValueError(
                f"The value {numbers.quote(is_wrong.argmax())} cannot be that part of a stamp. "
                "Correct it, or list the right columns with time=[...]."
            )
        parts.append(numbers.floats)
    dates = pc.binary_join_element_wise(
        *(pa.chunked_array([part]).cast(pa.string()) for part in parts[:3]), "-"
    )
    if len(parts) == 3:
        return dates, None
    unit, size = ("ns", 10**9) if numbers.places.max(initial=0) > 6 else ("us", 10**6)
    ticks = sum(np.rint(part * size * 60 ** (2 - k)) for k, part in enumerate(parts[3:]))
    return dates, pa.chunked_array([np.asarray(ticks).astype(f"m8[{unit}]")])


# Patterns of strptime


def from_pattern(table: Table, pattern: str) -> Stamps:
    """A pattern with a date that the times alone do not match is for the date and the time."""
    texts = table.text("time").to_pylist()
    has_date = _has_date(pattern)
    if "date" in table.columns and has_date and strptime(texts[:1], pattern).hasnans:
        days = table.text("date").to_pylist()
        texts = [f"{day} {time}" for day, time in zip(days, texts, strict=True)]
    if ":%f" in pattern:  # after a colon it is a count, which may lack its leading zeros
        widths = [len(text.rpartition(":")[2]) for text in texts]
        width = -(-max(widths) // 3) * 3
        texts = [re.sub(r"(?<=:)\d+$", lambda m: m[0].zfill(width), text) for text in texts]
    lacks_year = has_date and not re.search("%[cGxYy]", pattern)
    if "%Z" in pattern:  # pandas knows the names of zones, but not their letters
        offsets = partial(re.sub, r"\b[A-Z]{1,3}T\b|\bUTC\b", _as_offset)
        texts, pattern = (
            [*map(offsets, texts)],
            pattern.replace("%Z", "%z" if offsets(texts[0]) != texts[0] else "%Z"),
        )
    index = _without_years(texts, pattern) if lacks_year else strptime(texts, pattern)
    if index.hasnans:
        row = int(index.isna().argmax())
        raise ValueError(
            f"The time {texts[row]!r} in {table.place('time')(row)} does not match "
            f"time_format={pattern!r} with at most nine decimals. Correct one of them."
        )
    return parse_stamps(index if has_date else index - index.normalize(), None)


def _as_offset(letters: re.Match) -> str:
    minutes = _minutes_ahead(letters[0])
    return letters[0] if np.isnan(minutes) else f"{minutes // 60 * 100:+05.0f}"


def _without_years(texts: list[str], pattern: str) -> pd.DatetimeIndex:
    """From 1900 on, or so that a 29 February exists. Ten months back or more is the next year."""

    def in_years(years: np.ndarray) -> pd.DatetimeIndex:
        return strptime(
            [f"{y} {text}" for y, text in zip(years, texts, strict=True)], "%Y " + pattern
        )

    leap = in_years(np.full(len(texts), 1904))
    if leap.hasnans:
        return leap
    years = np.cumsum(np.rint(np.diff(leap.month, prepend=leap.month[0]) / -19)).astype(int)
    is_leap_day = (leap.month == 2) & (leap.day == 29)
    return in_years(years + (1904 - years[is_leap_day][0] if is_leap_day.any() else 1900))


def strptime(texts: list[str], pattern: str) -> pd.DatetimeIndex:
    """NaT where a text does not match, or would lose digits."""
    is_zoned = "%z" in pattern.lower()
    try:
        if is_zoned and not _has_date(pattern):
            raise ValueError("a time zone needs a date")
        index = pd.to_datetime(texts, format=pattern, errors="coerce", utc=is_zoned)
    except (ValueError, re.error) as error:
        raise ValueError(
            f"time_format={pattern!r} cannot be used ({error}). Write it with the codes of "
            "strptime, as in '%Y-%m-%d %H:%M:%S.%f'."
        ) from None
    # pandas reads "now" and "today" under any pattern.
    return index.where(~pd.Index(texts).str.contains(r"^\D*$|[.,]\d{9}0*[1-9]"))


def _has_date(pattern: str) -> bool:
    return bool(re.search("%[bBcdGjmxYy]", pattern))
