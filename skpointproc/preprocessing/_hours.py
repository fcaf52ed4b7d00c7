"""Keeping the same hours of every day."""

import datetime as dt
import re
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from ..events import Events
from ..events._events import restrict_to
from ..events._subwindows import (
    CHECK_UNIT,
    EPOCH,
    clock_changes,
    common_dtype,
    cut_at_changes,
    enumerate_pieces,
)
from ..events._views import SortedEvents
from ..exceptions import ClockWarning
from ._base import StatelessTransformer

_DAY = 86_400
_TEXT = re.compile(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")

Sessions = list[tuple[Fraction, Fraction]]


class TimeOfDay(StatelessTransformer):
    """Keep the events, and the observed time, between two times of every day, ends included.

    Each window is cut down to the sessions that it overlaps, so no pair crosses a night or a
    break, and neither counts towards rates. The stamps are unchanged. Hours follow the wall clock
    through daylight saving: one that is repeated counts twice, and one that is skipped not at all.

    Parameters
    ----------
    start, end : str, datetime.time or timedelta, default="00:00" and "24:00"
        Such as ``"09:30"`` or ``"15:59:59.5"``. A session whose end is not after its start runs
        overnight.
    breaks : list of (start, end), optional
        Pauses within the session, such as ``[("11:30", "12:30")]``.
    timezone : str or tzinfo, optional
        Whose wall clock is meant, such as ``"America/New_York"``. It is needed for stamps in UTC
        and for numbers that count from 1970. Other datetimes with a zone default to their own.
        Naive datetimes, timedeltas and numbers that count from midnight are read as they stand.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import TimeOfDay
    >>> events = Events([30_000, 35_000, 43_000, 50_000], unit="s", window=(0, 86_400))
    >>> kept = TimeOfDay("09:00", "15:00", breaks=[("11:30", "12:30")]).fit_transform(events)
    >>> kept.times.tolist(), (kept.windows / 3600).tolist()
    ([35000.0, 50000.0], [[9.0, 11.5], [12.5, 15.0]])
    """

    def __init__(
        self, start: Any = "00:00", end: Any = "24:00", *, breaks: Any = None, timezone: Any = None
    ) -> None:
        self.start = start
        self.end = end
        self.breaks = breaks
        self.timezone = timezone

    def _checked(self) -> Sessions:
        """The sessions between the breaks, as (start, end) in seconds from the midnight before."""
        start = seconds_of_day(self.start, "start") % _DAY
        length = (seconds_of_day(self.end, "end") - start) % _DAY or _DAY
        breaks = [] if self.breaks is None else self.breaks
        breaks = [breaks] if np.shape(np.array(breaks, object)) == (2,) else breaks
        if np.size(np.array(breaks, object)) and np.shape(np.array(breaks, object))[1:] != (2,):
            raise ValueError(f"breaks must be a list of (start, end); got {self.breaks!r}.")
        pauses = sorted(
            [(seconds_of_day(t, "breaks") - start) % _DAY for t in pair] for pair in breaks
        )
        edges = [Fraction(0), *(time for pause in pauses for time in pause), Fraction(length)]
        if edges != sorted(set(edges)):
            raise ValueError(
                f"breaks must lie inside the session, apart from each other, and each start before "
                f"it ends; got {self.breaks!r}."
            )
        return [(start + a, start + b) for a, b in zip(edges[::2], edges[1::2], strict=True)]

    def _check_training(self, events: Events) -> None:
        self._fit_transform(events, self._checked())

    def _fit_transform(self, events: Events, sessions: Sessions) -> Events:
        kept = self._cut(events, sessions)
        if len(events) and not len(kept):
            view = SortedEvents(events)
            show, values = view.clock.as_stamp, view.row_stamps
            raise ValueError(
                f"No event lies between {self.start} and {self.end}; the stamps run from "
                f"{show(values.min())} to {show(values.max())}. Check their unit, and timezone."
            )
        return kept

    def _transform(self, events: Events, sessions: Sessions) -> Events:
        kept = self._cut(events, sessions)
        if len(events) and not len(kept):
            warn(
                f"No event of X lies between {self.start} and {self.end}. Check the unit and "
                "timezone; if X is a fold, put this step before the search.",
                ClockWarning,
            )
        return kept

    def _cut(self, events: Events, sessions: Sessions) -> Events:
        if not len(events.windows):
            return events
        view = SortedEvents(events)
        zone, second = self._zone(view), 1 / view.clock.notation.scale
        lengths = [Fraction(1), *(time for session in sessions for time in session)]
        bounds, (size, *times) = common_dtype(
            view.stored_windows.bounds, *(length * second for length in lengths)
        )
        changes, shifts = np.zeros(0, np.int64), np.zeros(1, np.int64)
        if zone is not None:
            changes, shifts = clock_changes(zone, bounds.min() / size, bounds.max() / size)
        pieces, parents = _sessions(bounds, changes * size, shifts * size, times, _DAY * size)
        return restrict_to(events, pieces, parents)

    def _zone(self, view: SortedEvents) -> Any:
        notation = view.clock.notation
        if notation.unit is None:
            raise ValueError(
                "The stamps are plain numbers, so their time of day is unknown. State their unit, "
                "as in Events(..., unit='ms')."
            )
        if self.timezone is None:
            if is_in_utc(view):
                raise ValueError(
                    "The stamps are in UTC, which is seldom the clock of a session. Say whose "
                    "hours are meant, as in timezone='America/New_York' or timezone='UTC'."
                )
            return notation.zone
        if not is_in_utc(view) and notation.zone is None:
            raise ValueError(
                f"timezone={self.timezone!r} needs stamps with a zone or from 1970, but these show "
                "a wall clock already, or lie near 1970. Leave it out, or pass datetimes with a "
                "zone."
            )
        try:
            return pd.Timestamp(0, tz=self.timezone).tz
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"timezone must be a name such as 'America/New_York'; got {self.timezone!r}."
            ) from None


def is_in_utc(view: SortedEvents) -> bool:
    """Whether the stamps are datetimes in UTC, or numbers that count from 1970."""
    notation, bounds = view.clock.notation, view.stored_windows.bounds
    if notation.kind == "number" and notation.unit is not None:
        return np.abs(bounds).max(initial=0) > EPOCH / notation.scale
    return str(notation.zone) in ("UTC", "Etc/UTC")


def is_time_of_day(value: Any) -> bool:
    return isinstance(value, dt.time) or (isinstance(value, str) and bool(_TEXT.fullmatch(value)))


def seconds_of_day(time: Any, name: str) -> Fraction:
    seconds = Fraction(-1)
    if isinstance(time, dt.timedelta | np.timedelta64) and not pd.isna(time):
        seconds = Fraction(pd.Timedelta(time).as_unit("ns").value, 10**9)
    elif isinstance(time, str | dt.time) and (match := _TEXT.fullmatch(str(time))):
        seconds = 3600 * int(match[1]) + 60 * int(match[2]) + Fraction(match[3] or 0)
    if not 0 <= seconds <= _DAY:
        raise ValueError(f"{name} must hold a time of day such as '09:30'; got {time!r}.")
    return seconds


def _sessions(
    bounds: np.ndarray, changes: np.ndarray, shifts: np.ndarray, times: list, day: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the windows that lie in a session, and the window of each."""
    local, parents, period = cut_at_changes(bounds, changes)
    local = local + shifts[period, None]
    first, last = (local[:, 0] - times[-1]) // day + 1, (local[:, 1] - times[0]) // day
    # A window that opens as a session closes shares that one moment with it.
    first -= (local[:, 0] - times[-1]) % day == 0
    spans, number = enumerate_pieces((last - first + 1) * (len(times) // 2), CHECK_UNIT)
    days, session = np.divmod(number, len(times) // 2)
    pieces = ((first[spans] + days) * day)[:, None] + np.reshape(times, (-1, 2))[session]
    is_observed = (pieces[:, 0] <= local[spans, 1]) & (pieces[:, 1] >= local[spans, 0])
    pieces = np.clip(pieces, local[spans, :1], local[spans, 1:]) - shifts[period[spans], None]
    pieces, spans = pieces[is_observed], spans[is_observed]

    # Rejoin a session that was cut at a change of UTC offset.
    goes_on = (pieces[1:, 0] == pieces[:-1, 1]) & (np.diff(spans) == 1)
    goes_on &= np.diff(parents[spans]) == 0
    opens, closes = np.ones((2, len(pieces)), bool)
    opens[1:], closes[:-1] = ~goes_on, ~goes_on
    return np.column_stack((pieces[opens, 0], pieces[closes, 1])), parents[spans[opens]]
