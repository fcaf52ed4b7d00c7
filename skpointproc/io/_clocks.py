"""Putting the rows of a file on one clock: their zone, and what a step far back means."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from ..events._columns import Labels, combine_labels
from ..events._plausibility import refuse_overlaid_days, refuse_steps_back, steps_back
from ..events._stamps import Stamps, parse_stamps
from ._table import DAYS, SYMBOLS, Options, Table, as_text, distinct

_REMEDY = (
    "Pass timezone= for the end of summer time; clock_steps='next_day' if it passes midnight, "
    "'previous_day' for an evening filed under the next date, or 'restart' for a new realization; "
    "name a column that tells the rows apart with stream=, date= or realization=; or pass "
    "clock_steps='sort' if the stamps are right."
)


def on_one_clock(
    stamps: Stamps,
    streams: list[Labels],
    realizations: list[Labels],
    table: Table,
    options: Options,
) -> tuple[Stamps, list[Labels]]:
    """The stamps and the realizations, as ``timezone`` and ``clock_steps`` have them."""
    values = stamps.values
    series = None
    if (values[1:] < values[:-1]).any():
        labels = streams + realizations + _labels(table, SYMBOLS)
        series = combine_labels(labels).codes if labels else None
    is_local = stamps.notation.kind == "datetime" and stamps.notation.zone is None
    if options.clock_steps in ("next_day", "previous_day", "restart"):
        rows, is_back = steps_back(stamps, series)
        firsts = (
            np.zeros(rows.size, bool) if series is None else np.diff(series[rows], prepend=-1) != 0
        )
        if options.clock_steps == "restart":
            numbers = _count_within(rows, is_back, firsts)
            realizations = [
                *realizations,
                Labels(numbers, tuple(map(str, range(numbers.max(initial=0) + 1)))),
            ]
        else:
            stamps = _on_other_days(stamps, rows, is_back, firsts, options.clock_steps)
    if options.timezone is not None:
        stamps = _in_zone(stamps, series, is_local, table, options)
    if options.clock_steps == "raise":
        for key in () if realizations else ("date", DAYS):
            for days in _labels(table, key) if stamps.notation.kind != "datetime" else ():
                refuse_overlaid_days(stamps, days.codes, table.name(key), table.header.path)
        refuse_steps_back(stamps, series, table.place("time"), _REMEDY)
    return stamps, realizations


def _labels(table: Table, key: str) -> list[Labels]:
    with suppress(KeyError, pa.ArrowException):
        return [distinct(as_text(table.columns[key]))]
    return []


def _count_within(rows: np.ndarray, is_step: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """For each row of the table, the steps since the last first one, in the order of ``rows``."""
    total = np.cumsum(is_step)
    counts = np.empty(rows.size, np.int64)
    counts[rows] = total - np.maximum.accumulate(total * is_first)
    return counts


def _on_other_days(
    stamps: Stamps, rows: np.ndarray, is_back: np.ndarray, is_first: np.ndarray, rule: str
) -> Stamps:
    """Move the rows of each date that follow a step to the next day, or those before it back."""
    values, notation, _ = stamps
    if notation.unit is None:
        raise ValueError(f"clock_steps={rule!r} needs the length of a day. State unit.")
    day = int(86_400 / notation.scale)
    if notation.kind == "datetime":
        is_first = is_first | (np.diff(values[rows] // day, prepend=0) != 0)
    if rule == "next_day":
        return stamps._replace(values=values + day * _count_within(rows, is_back, is_first))
    reverse = rows[::-1], np.roll(is_back, -1)[::-1], np.roll(is_first, -1)[::-1]
    return stamps._replace(values=values - day * _count_within(*reverse))


def _in_zone(
    stamps: Stamps, series: np.ndarray | None, is_local: bool, table: Table, options: Options
) -> Stamps:
    """In the hour that occurs twice, the order of each series tells which is meant."""
    if stamps.notation.kind != "datetime":
        raise ValueError("timezone is for stamps with dates. Leave it out, or name date=.")
    times = pd.DatetimeIndex(stamps.notation.restore(stamps.values))
    if not is_local:
        return parse_stamps(times.tz_convert(options.timezone), None)
    is_summer = np.ones(times.size, bool)
    is_twice = times.tz_localize(options.timezone, "NaT", "shift_forward").isna()
    rows = np.flatnonzero(is_twice)
    keys = [times[rows].date, np.zeros(rows.size) if series is None else series[rows]]
    is_newest_first = times[0] > times[-1]
    for part in pd.Series(rows).groupby(keys).indices.values():
        own = rows[part][:: -1 if is_newest_first else 1]
        steps = np.flatnonzero(np.diff(stamps.values[own]) < 0)
        if steps.size != 1:
            raise ValueError(
                f"The time in {table.place('time')(int(own[0]))} occurs twice in that zone, "
                "and the order of the rows does not tell which is meant. Add the UTC offsets."
            )
        is_summer[own[steps[0] + 1 :]] = False
    zoned = times.tz_localize(options.timezone, is_summer, "NaT")
    if zoned.hasnans:
        raise ValueError(
            f"The time in {table.place('time')(int(zoned.isna().argmax()))} is skipped by summer "
            f"time in {options.timezone}. Correct it, or timezone."
        )
    return parse_stamps(zoned, None)
