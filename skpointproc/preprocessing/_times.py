"""Steps that cut the windows, or move the events within them."""

import datetime as dt
import re
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from ..events import Events
from ..events._clock import Duration
from ..events._columns import as_labels
from ..events._editing import cut_at_silences
from ..events._events import replace_stamps, restrict_to
from ..events._stamps import Stamps, refine_notation
from ..events._subwindows import (
    CHECK_UNIT,
    EPOCH,
    clock_changes,
    common_dtype,
    cut_at_changes,
    enumerate_pieces,
    length_noise,
)
from ..events._views import SortedEvents
from ..exceptions import ClockWarning
from ..simulate._run import make_generator
from ._base import StatelessTransformer

_DAY = 86_400
_TEXT = re.compile(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")

Sessions = list[tuple[Fraction, Fraction]]


class SplitWindows(StatelessTransformer):
    """Cut the windows at long silences, into equal lengths, or both. Every row stays.

    No pair of events then crosses a cut, and each piece can be a fold or a row of `fit_by`.
    Durations are in seconds (or a timedelta, or a string such as ``"30min"``) for datetimes and for
    `Events` with a unit; otherwise in the unit of the stamps.

    Parameters
    ----------
    length : duration, optional
        Counted from the start of each window, whose last piece may be shorter. An event on a cut
        goes to the later piece.
    silence : duration, optional
        A longer gap between two events of any streams is taken as unobserved, like a trading
        halt. This is applied first.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import SplitWindows
    >>> SplitWindows(4).fit_transform(Events([1, 5, 9], window=(0, 10))).windows.tolist()
    [[0, 4], [4, 8], [8, 10]]
    """

    def __init__(self, length: Duration | None = None, *, silence: Duration | None = None) -> None:
        self.length = length
        self.silence = silence

    def _checked(self) -> None:
        if self.length is None and self.silence is None:
            raise ValueError("SplitWindows has nothing to cut by. Set length or silence.")

    def _transform(self, events: Events, _: None) -> Events:
        if self.silence is not None:
            timescale = SortedEvents(events).timescale
            events = cut_at_silences(
                events, timescale.to_ticks(timescale.parse(self.silence, "silence"))
            )
        return events if self.length is None else _into_lengths(events, self.length)


def _into_lengths(events: Events, length: Duration) -> Events:
    view = SortedEvents(events)
    whole = view.stored_windows.bounds
    bounds, (step,) = common_dtype(whole, view.clock.parse_length(length, "length"))
    spans = bounds[:, 1] - bounds[:, 0]
    # Float noise in a window's length must not add a piece.
    counts = np.maximum(-((length_noise(bounds) - spans) // step), 1)
    parents, number = enumerate_pieces(counts, "Raise length.")
    starts = bounds[parents, 0] + number * step
    ends = np.where(number + 1 < counts[parents], np.roll(starts, -1), bounds[parents, 1])
    return restrict_to(events, np.column_stack((starts, ends)), parents)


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
        shape = np.array(breaks, object).shape
        if shape == (2,):
            breaks = [breaks]
        elif 0 not in shape and shape[1:] != (2,):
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
            first = view.clock.as_stamp(view.row_stamps.min())
            last = view.clock.as_stamp(view.row_stamps.max())
            raise ValueError(
                f"No event lies between {self.start} and {self.end}; the stamps run from "
                f"{first} to {last}. Check their unit, and timezone."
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
        zone = self._zone(view)
        second = 1 / view.clock.notation.scale
        lengths = [Fraction(1), *(time for session in sessions for time in session)]
        bounds, (size, *times) = common_dtype(
            view.stored_windows.bounds, *(length * second for length in lengths)
        )
        changes = np.zeros(0, np.int64)
        shifts = np.zeros(1, np.int64)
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
    notation = view.clock.notation
    bounds = view.stored_windows.bounds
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
    first = (local[:, 0] - times[-1]) // day + 1
    last = (local[:, 1] - times[0]) // day
    # A window that opens as a session closes shares that one moment with it.
    first -= (local[:, 0] - times[-1]) % day == 0
    spans, number = enumerate_pieces((last - first + 1) * (len(times) // 2), CHECK_UNIT)
    days, session = np.divmod(number, len(times) // 2)
    pieces = ((first[spans] + days) * day)[:, None] + np.reshape(times, (-1, 2))[session]
    is_observed = (pieces[:, 0] <= local[spans, 1]) & (pieces[:, 1] >= local[spans, 0])
    pieces = np.clip(pieces, local[spans, :1], local[spans, 1:]) - shifts[period[spans], None]
    pieces = pieces[is_observed]
    spans = spans[is_observed]

    # Rejoin a session that was cut at a change of UTC offset.
    continues = (pieces[1:, 0] == pieces[:-1, 1]) & (np.diff(spans) == 1)
    continues &= np.diff(parents[spans]) == 0
    opens, closes = np.ones((2, len(pieces)), bool)
    opens[1:] = ~continues
    closes[:-1] = ~continues
    return np.column_stack((pieces[opens, 0], pieces[closes, 1])), parents[spans[opens]]


class Jitter(StatelessTransformer):
    r"""Move each event by an independent, uniform amount, within its window.

    With a ``width`` :math:`w` the move lies between :math:`-w / 2` and :math:`w / 2`, and is
    reflected at the window's ends. That blurs all timing finer than :math:`w` and keeps slow
    changes of the rates, as a surrogate for data without a sharp lag. Without one, each event goes
    to a time in the tick that starts at its stamp, which breaks ties; that needs 20 events.

    Rows keep their order, so they may no longer be sorted. Datetimes come back in nanoseconds, and
    integers with up to nine decimals, as far as 64 bits hold them.

    Parameters
    ----------
    width : duration, optional
        In seconds (or a timedelta, or a string such as ``"5ms"``) for datetimes and for `Events`
        with a unit; otherwise in the unit of the stamps.
    streams : label or list of labels, optional
        The streams to move. By default all.
    random_state : int, Generator or RandomState, optional
        With an integer, the result does not depend on the order of the rows.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import Jitter
    >>> events = Events([3, 4] * 10, window=(0, 10))
    >>> parted = Jitter(random_state=0).fit_transform(events).times
    >>> len(set(parted)), parted[:4].astype(int).tolist()
    (20, [3, 4, 3, 4])
    """

    def __init__(
        self, width: Duration | None = None, *, streams: Any = None, random_state: Any = None
    ) -> None:
        self.width = width
        self.streams = streams
        self.random_state = random_state

    def _checked(self) -> np.random.Generator:
        # A separate generator, so that a seed shared with a simulator repeats none of its draws.
        is_seed = isinstance(self.random_state, int | np.integer)
        return make_generator([self.random_state, 0x717] if is_seed else self.random_state)

    def _check_training(self, events: Events) -> None:
        if self.streams is not None:
            SortedEvents(events).require_streams(as_labels(self.streams))

    def _transform(self, events: Events, rng: np.random.Generator) -> Events:
        view = SortedEvents(events)
        clock = view.clock
        codes = view.row_codes
        if not len(events) or (self.width is None and not clock.timescale.gridded):
            return events
        if self.width is None and not clock.timescale.rounded:
            warn(
                f"{len(events)} stamps are too few to show their tick, and stay put. Set width.",
                ClockWarning,
            )
            return events
        notation, factor = refine_notation(
            Stamps(view.row_stamps, clock.notation), view.stored_windows.bounds
        )
        values = view.row_stamps * factor
        bounds = view.stored_windows.bounds * factor
        length = clock.step if self.width is None else clock.parse_length(self.width, "width")
        width = float(length * factor)
        is_whole = values.dtype.kind == "i"
        if is_whole and width < 2:
            raise ValueError(
                "These stamps cannot hold a move so small. Raise width, or subtract an origin from "
                "the stamps and pass them as numbers."
            )
        low, high = bounds[view.row_windows].T
        if is_whole and bounds.dtype.kind == "f":
            low = np.ceil(low).astype(np.int64)
            high = np.floor(high).astype(np.int64)
        before = (values - low).astype(float)
        after = (high - values).astype(float)

        keys = [codes, view.row_ticks, view.row_windows]
        draws = np.empty(len(events))
        order = np.lexsort(keys if events.marks is None else [events.marks, *keys])
        draws[order] = rng.random(len(events))
        if self.width is None:
            # A tick that would outlast its window is moved back into it.
            first = np.maximum(np.minimum(after - width, 0), -before)
            moves = first + draws * np.minimum(width, after - first)
        else:
            moves = _reflected((draws - 0.5) * width, before, after)
            moves += 0.5 * is_whole
        if self.streams is not None:
            is_moved = np.array([name in as_labels(self.streams) for name in events.stream_names])
            moves *= is_moved[codes]
        moved = np.clip(values + (np.floor(moves).astype(int) if is_whole else moves), low, high)
        stamps = Stamps(moved, notation, 0.0 if is_whole else float(np.finfo(float).eps))
        return replace_stamps(events, stamps, bounds, clock.origin * factor)


def _reflected(moves: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Reflect the moves into ``[-before, after]``, which preserves a uniform distribution."""
    length = before + after
    place = np.mod(moves + before, 2 * length, out=np.zeros(moves.size), where=length > 0)
    folded = np.minimum(place, 2 * length - place) - before
    return np.where((moves < -before) | (moves > after), folded, moves)
