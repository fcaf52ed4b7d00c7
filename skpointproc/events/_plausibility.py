"""Checks for stamps that are valid, but probably not what the caller means.

They look for a wrong unit, missing values written as 0, packed times of day such as 093000250, and
times of day from several dates on one clock. Frames and files share them.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from ..exceptions import ClockWarning
from ._columns import fold
from ._stamps import SECONDS, Notation, Place, Stamps

PACKED = "HHMMSS"
# Unix times, in seconds, of about 2000 to 2040, and of about 2300.
_RECENT = (9.4e8, 2.2e9)
_MAX_DATE = 1e10
# Rows are taken as ordered if this share of their steps go one way.
_MIN_ORDERED_SHARE = 0.9
# A step of this many hours against that order is taken as a new day.
_NEW_DAY_HOURS = 2


def epoch_unit(value: float) -> str | None:
    """The unit in which the number is a recent Unix time, if there is one."""
    return next((u for u, size in SECONDS.items() if _RECENT[0] < value * size < _RECENT[1]), None)


def refuse_stray_stamps(stamps: Stamps, place: Place) -> None:
    """Refuse a stamp near 0 among Unix times: it is a missing value, or has lost digits."""
    values = stamps.values
    size = 10**stamps.notation.decimals
    if not stamps.notation.is_numbers or values.size < 4:
        return
    last = float(values.max())
    if not epoch_unit(last / size) or values.min() > last / 9:
        return
    is_stray = values <= last / 9
    n_valid = np.count_nonzero(~is_stray)
    strays = values[is_stray]
    is_rare = 2 * n_valid > values.size and (strays.size == 1 or strays.max() <= 0)
    if is_rare and values[~is_stray].min() > 0.95 * last:
        row = int(is_stray.argmax())
        raise ValueError(
            f"The time in {place(row)} is {stamps.notation.restore(values[[row]])[0]}, among "
            "stamps that count from 1970: it stands for a missing one, or was cut short. Repair "
            f"or remove such rows ({strays.size} in all). If it is right, state a window that "
            "holds it."
        )


def warn_of_unit(stamps: Stamps) -> None:
    """Warn if the stated unit turns Unix times into implausible dates."""
    values = stamps.values
    notation = stamps.notation
    if not notation.is_numbers or notation.unit is None or not values.size:
        return
    last = float(values.max())
    seconds = last * float(notation.scale)
    likely = epoch_unit(last / 10**notation.decimals)
    # A clock that starts at 0 would not have all its stamps in the last 3% of a day or more.
    is_early = likely and 86_400 < seconds < _RECENT[0] and values.min() > 0.97 * last
    if seconds > _MAX_DATE or is_early:
        remedy = (
            f"They look like a date in {likely}: pass unit={likely!r}" if likely else "Check unit"
        )
        warn(
            f"With unit={notation.unit!r}, a stamp of {last / 10**notation.decimals:.4g} lies in "
            f"the year {1970 + seconds / 31_556_952:.0f}, if it counts from 1970. {remedy}. If "
            "they count from elsewhere, subtract an origin.",
            ClockWarning,
        )


def warn_if_window_in_seconds(spans: np.ndarray, times: np.ndarray, notation: Notation) -> None:
    """Warn if stored ``spans`` that hold no event would hold some of ``times`` as seconds."""
    if not notation.is_numbers or notation.unit in ("s", None):
        return
    first = spans.min() / 10**notation.decimals
    last = spans.max() / 10**notation.decimals
    if ((times >= first) & (times <= last)).any():
        warn(
            f"window holds no event. Its numbers are read like the stamps, in {notation.unit}, "
            "not in seconds. Convert them.",
            ClockWarning,
        )


# Packed times of day


def warn_if_packed(stamps: Stamps, place: Place) -> None:
    """Warn of numbers like HHMMSS. In plain counts, four in ten "seconds" would be 60 to 99."""
    values = stamps.values
    notation = stamps.notation
    if not notation.is_numbers or notation.decimals or not values.size:
        return
    sample = values[:: values.size // 1024 + 1]
    width = packed_width(len(str(int(sample.max()))))
    seconds = np.unique(packed_nanos(sample, width) // 10**9)
    if seconds[0] >= 0 and np.unique(seconds % 60).size > 40 and np.unique(seconds // 60).size > 9:
        warn(
            f"Stamps such as {values[0]} in {place(0)} look like hours, minutes and seconds, but "
            "are read as plain numbers. Give read_events "
            f"time_format={PACKED + 'x' * (width - 6)!r}, or time_format='number' if they are "
            "that.",
            ClockWarning,
        )


def packed_nanos(values: np.ndarray, width: int) -> np.ndarray:
    """Nanoseconds from midnight of packed times with ``width`` digits; -1 where one is invalid."""
    if width > 15:
        return np.full(values.size, -1)
    is_valid = (values >= 0) & (values < 24 * 10 ** (width - 2))
    digits = np.rint(np.where(is_valid, values, 0) * 10 ** (15 - width)).astype(np.int64)
    hours = digits // 10**13
    hours_and_minutes = digits // 10**11
    is_valid &= (digits % 10**13 < 60 * 10**11) & (digits % 10**11 < 60 * 10**9)
    minutes = hours_and_minutes - 40 * hours
    return np.where(is_valid, 60 * 10**9 * minutes + digits % 10**11, -1)


def packed_width(n_digits: int) -> int:
    """The width (6, 9, ...) of a packed time of so many digits, with its leading zeros."""
    return max(-(-n_digits // 3) * 3, 6)


# Several days on one clock


def could_be_times_of_day(stamps: Stamps) -> bool:
    """Whether the stamps carry no date, and step back somewhere."""
    values = stamps.values
    if stamps.notation.kind == "datetime" or values.size < 2:
        return False
    is_dated = stamps.notation.unit and values.max() * float(stamps.notation.scale) > 2 * 86_400
    return not is_dated and bool((values[1:] < values[:-1]).any())


def date_column(names: list[Any]) -> int | None:
    """The first column whose name suggests dates, such as trade_date or <DATE>."""
    found = (re.search(r"(?<!up)date(?![a-z])|(?<![a-z])(day|datum)$", fold(n)) for n in names)
    return next((k for k, match in enumerate(found) if match), None)


def warn_of_overlaid_days(stamps: Stamps, days: Any, column: Any, source: str) -> bool:
    """Warn if the times of rows with different ``days`` overlap, and say whether they do."""
    spans = pd.Series(stamps.values).groupby(np.asarray(days)).agg(["min", "max"])
    spans = spans.sort_values("min").to_numpy()
    if overlaps := bool((spans[1:, 0] < spans[:-1, 1]).any()):
        warn(
            f"The times in {source} start anew with each date, so the days are laid over each "
            f"other. Give read_events realization={column!r} to keep them apart, or "
            f"date={column!r} to put them on one clock.",
            ClockWarning,
        )
    return overlaps


def warn_of_steps_back(stamps: Stamps, streams: np.ndarray | None, place: Place) -> None:
    """Warn if a stream's times of day run on, fall back by hours, and run on again."""
    if stamps.notation.unit is None or stamps.notation.rate:
        return
    rows = np.arange(stamps.values.size) if streams is None else np.argsort(streams, kind="stable")
    steps = np.diff(stamps.values[rows]) * float(stamps.notation.scale / 3600)
    if streams is not None:
        steps[np.diff(streams[rows]) != 0] = 0
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    is_back = (steps if rises >= falls else -steps) < -_NEW_DAY_HOURS
    is_back &= max(rises, falls) >= _MIN_ORDERED_SHARE * (rises + falls)
    if stamps.notation.kind == "timedelta" and min(rises, falls) <= 1:
        is_back |= np.abs(steps) > 22
    if is_back.any():
        warn(
            "The times of day pass midnight or start anew at "
            f"{place(int(rows[is_back.argmax() + 1]))}, so the days are laid over each other. "
            "Give read_events a column of dates with date=, or one of labels with realization=. "
            "If it is all one day, sort the rows.",
            ClockWarning,
        )
