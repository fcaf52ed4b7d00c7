"""Refusals of stamps that are valid, but cannot be what the caller means.

They look for a wrong unit, missing values written as 0, packed times of day such as 093000250, and
clocks that start anew. Frames and files share them.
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
# A step against that order is far from this many seconds on, or from half of the time spanned.
_FAR_SECONDS = 1800
# The clock must stay back for this many rows; fewer are late reports.
_PERSISTENCE = 5
# Columns that tell apart series on one clock, by which files are often sorted first.
_SYMBOL = r"symbol|sym|sym.?root|ticker|instrument(.?id)?|isin|permno|(unit|cluster|neuron)(.?id)?"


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


def refuse_wrong_unit(stamps: Stamps) -> None:
    """Refuse a stated unit that turns Unix times into implausible dates."""
    values = stamps.values
    notation = stamps.notation
    if not notation.is_numbers or notation.unit is None or not values.size:
        return
    last = float(values.max())
    seconds = last * float(notation.scale)
    likely = epoch_unit(last / 10**notation.decimals)
    # A clock that starts at 0 would not have all its stamps in the last 3% of a day or more.
    is_early = likely and 86_400 < seconds < _RECENT[0]
    if (seconds > _MAX_DATE or is_early) and values.min() > 0.97 * last:
        remedy = (
            f"They look like a date in {likely}: pass unit={likely!r}" if likely else "Check unit"
        )
        raise ValueError(
            f"With unit={notation.unit!r}, a stamp of {last / 10**notation.decimals:.4g} lies in "
            f"the year {1970 + seconds / 31_556_952:.0f}, if it counts from 1970. {remedy}. If "
            "they count from elsewhere, subtract an origin."
        )


def warn_if_window_in_seconds(spans: np.ndarray, times: np.ndarray, notation: Notation) -> None:
    """Warn if stored ``spans`` that hold no event would hold some of ``times`` as seconds."""
    if notation.kind != "number" or (notation.unit in ("s", None) and not notation.rate):
        return
    first = spans.min() / 10**notation.decimals
    last = spans.max() / 10**notation.decimals
    if ((times >= first) & (times <= last)).any():
        warn(
            f"window holds no event. Its numbers are read like the stamps, in "
            f"{'samples' if notation.rate else notation.unit}, not in seconds. Convert them.",
            ClockWarning,
        )


# Packed times of day


def refuse_packed(stamps: Stamps, place: Place) -> None:
    """Refuse numbers like HHMMSS. In plain counts, four in ten "seconds" would be 60 to 99."""
    values = stamps.values
    notation = stamps.notation
    if not notation.is_numbers or notation.decimals or not values.size:
        return
    sample = values[:: values.size // 1024 + 1]
    width = packed_width(len(str(int(sample.max()))))
    seconds = np.unique(packed_nanos(sample, width) // 10**9)
    if seconds[0] >= 0 and np.unique(seconds % 60).size > 40 and np.unique(seconds // 60).size > 9:
        raise ValueError(
            f"Stamps such as {values[0]} in {place(0)} look like hours, minutes and seconds. "
            "Give read_events "
            f"time_format={PACKED + 'x' * (width - 6)!r}, or time_format='number' if they are "
            "plain numbers."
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


# Clocks that start anew


def is_absolute(stamps: Stamps) -> bool:
    """Whether each stamp names one instant, so that sorting the rows is always right."""
    values, notation, _ = stamps
    if notation.kind == "datetime":
        return notation.zone is not None
    return not values.size or bool(epoch_unit(float(values.min()) / 10**notation.decimals))


def date_column(names: list[Any]) -> int | None:
    """The first column whose name suggests dates; one of the event's own date, if there is one."""
    own = [k for k, name in enumerate(names) if is_event_date(name)]
    pattern = r"(?<!up)date(?![a-z])|(?<![a-z])(day|datum)$"
    return next(iter(own + [k for k, n in enumerate(names) if re.search(pattern, fold(n))]), None)


def is_event_date(name: Any) -> bool:
    """As trade_date and <DATE> are, but not expiry_date."""
    own = "trade|trading|transaction|event|origin|session|business|local|utc|log"
    return bool(re.fullmatch(rf"\W*(({own})[\W_]?)?(date|datum|day)\W*", fold(name)))


def symbol_column(names: list[Any]) -> int | None:
    return next((k for k, name in enumerate(names) if re.fullmatch(_SYMBOL, fold(name))), None)


def refuse_overlaid_days(stamps: Stamps, days: Any, column: Any, source: str) -> None:
    """Refuse times without a date that overlap between rows of different ``days``."""
    if stamps.notation.kind == "datetime" or is_absolute(stamps):
        return
    spans = pd.Series(stamps.values).groupby(np.asarray(days)).agg(["min", "max"])
    spans = spans.sort_values("min").to_numpy()
    if (spans[1:, 0] < spans[:-1, 1]).any():
        raise ValueError(
            f"The times in {source} start anew with each value of the column {column!r}. Give "
            f"read_events realization={column!r} to keep those days apart, date={column!r} to put "
            "them on one clock, or clock_steps='sort' if it is all one day."
        )


def steps_back(stamps: Stamps, series: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows by series, oldest first, and whether the clock has just stepped far back in each.

    No step is found in a table that has no order.
    """
    values = stamps.values
    rows = np.arange(values.size)
    if is_absolute(stamps) or not (values[1:] < values[:-1]).any():
        return rows, np.zeros(rows.size, bool)
    codes = np.zeros(rows.size, np.int8) if series is None else series
    rows = np.argsort(codes, kind="stable")
    steps = np.diff(values[rows]) * (np.diff(codes[rows]) == 0)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if max(rises, falls) < _MIN_ORDERED_SHARE * (rises + falls) or rises + falls == 1:
        # A few times of day have no order to go by, but for one step across midnight.
        is_night = stamps.notation.kind == "timedelta" and falls == 1
        return rows, is_night & np.append(False, steps * float(stamps.notation.scale) < -22 * 3600)
    if falls > rises:
        rows, steps = rows[::-1], -steps[::-1]
    values, codes = values[rows], codes[rows]
    far = (float(values.max()) - float(values.min())) / 2
    if stamps.notation.unit is not None:
        far = min(far, _FAR_SECONDS / float(stamps.notation.scale))
    is_back = np.append(False, steps < -far)
    for place in np.flatnonzero(is_back).tolist():
        near = np.arange(max(place - _PERSISTENCE, 0), min(place + _PERSISTENCE, rows.size))
        near = near[codes[near] == codes[place]]
        before, after = values[near[near < place]], values[near[near >= place]]
        is_back[place] = min(before.size, after.size) > 1 and before.min() > after.max()
    return rows, is_back


def refuse_steps_back(stamps: Stamps, series: np.ndarray | None, place: Place, remedy: str) -> None:
    rows, is_back = steps_back(stamps, series)
    if is_back.any():
        pair = rows[is_back.argmax() + np.array([-1, 0])]
        before, after = stamps.notation.restore(stamps.values[pair])
        raise ValueError(
            f"The time steps back from {before} to {after} in {place(int(pair[1]))}, though the "
            f"other rows are in order. {remedy}"
        )
