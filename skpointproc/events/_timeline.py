"""Any number of streams merged in time order, in the form that the Hawkes fitters take.

Times are integers, so that a lag on the edge of a bin is decided exactly. Each tick of the clock is
cut into *steps*, among which `_tie_breaking` can place the events that rounding has tied.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.walk import MAX_TICK, Stream, ranks
from ._clock import TimeScale, is_duration, parse_lags
from ._views import GivenTimes, SortedEvents, in_ticks, locate_times
from ._windows import tied_with_next, time_order

# A tick is cut into at most 2**30 steps, and a window into at most 2**56: lags and times well
# beyond its end then still fit in int64.
_MAX_SPLITS, _WINDOW_BITS = 30, 56


class Instants(NamedTuple):
    """Times on a `Timeline`, sorted by window, then by steps from the window's start."""

    steps: np.ndarray
    windows: np.ndarray

    def take(self, rows: Any) -> "Instants":
        return Instants(self.steps[rows], self.windows[rows])

    def shifted(self, steps: Any) -> "Instants":
        return Instants(self.steps + steps, self.windows)


@dataclass(frozen=True)
class Timeline:
    """Events sorted by window, then time, which counts in whole steps from the window's start.

    A tick has ``2**splits`` steps. Event ``k`` is row ``rows[k]`` of the caller's table. Events
    with the same window, stamp and stream have equal ``tie_groups``, which is None without ties.
    Before each window the streams are taken to have had ``past_rates``, or no events. A likelihood
    counts each window from its entry of ``starts``, or from 0; it leaves out each event that is
    ``skipped``, with the time since the one before. Spreading ties may have added
    ``overhang`` steps to the windows in all.
    """

    steps: np.ndarray
    codes: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray
    rows: np.ndarray
    tie_groups: np.ndarray | None
    n_streams: int
    timescale: TimeScale
    splits: int
    past_rates: np.ndarray | None = None
    marks: np.ndarray | None = None
    starts: np.ndarray | None = None
    overhang: float = 0.0
    skipped: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        events: SortedEvents,
        names: tuple,
        splits_ticks: bool = True,
        marks: np.ndarray | None = None,
    ) -> "Timeline":
        """Merge the streams ``names``, unknown ones being empty.

        ``marks`` has one for each of the caller's rows; those with NaN are left out.
        """
        recode = [names.index(name) if name in names else -1 for name in events.stream_names]
        codes = np.array(recode, np.int32)[events.row_codes]
        rows = events.rows
        if -1 in recode:
            rows = rows[codes[rows] >= 0]
        if marks is not None:
            rows = rows[~np.isnan(marks[rows])]
        kept = events.order if rows.size == len(events) else rows
        ticks, codes, index = events.row_ticks[kept], codes[kept], events.row_windows[kept]

        whole, rest = events.clock.locate(events.stored_windows.bounds)
        longest = int((whole[:, 1] - whole[:, 0]).max(initial=0))
        splits = (
            min(max(_WINDOW_BITS - longest.bit_length(), 0), _MAX_SPLITS) if splits_ticks else 0
        )
        rest = np.rint(np.ldexp(rest, splits)).astype(np.int64)
        lengths = ((whole[:, 1] - whole[:, 0]) << splits) + rest[:, 1] - rest[:, 0]
        offsets = events.offsets_of(index)
        lookup = index if lengths.size > 1 else slice(1)
        ticks = ticks - whole[lookup, 0]
        ticks <<= splits
        ticks -= rest[lookup, 0]
        timescale = events.timescale
        timeline = cls(ticks, codes, offsets, lengths, rows, None, len(names), timescale, splits)
        if marks is not None:
            timeline = replace(timeline, marks=marks[rows])
        tied = tied_with_next(slice(None), ticks, index)
        return timeline._with_tie_groups(tied) if tied.any() else timeline

    @property
    def step(self) -> float:
        """One step in the unit of results."""
        return float(self.timescale.tick / 2**self.splits)

    @property
    def resolution(self) -> int:
        """The shortest lag that the clock resolves, in steps."""
        return 2**self.splits if self.timescale.rounded else 1

    @property
    def exposure(self) -> float:
        """The observed time, in steps."""
        return float(self.lengths.sum(dtype=float))

    @property
    def duration(self) -> float:
        """The observed time, in the unit of results."""
        return self.from_steps(self.exposure)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=self.n_streams)

    @cached_property
    def repeats(self) -> np.ndarray:
        """Per stream, the mean number of its events at the step of one of them; 1 without ties."""
        if self.tie_groups is None:
            return np.ones(self.n_streams)
        is_new = (np.diff(self.steps) != 0) | (np.diff(self.tie_groups) != 0)
        firsts = np.flatnonzero(np.append(True, is_new))
        sizes = np.diff(firsts, append=self.steps.size)
        squares = np.bincount(self.codes[firsts], sizes**2.0, self.n_streams)
        return np.maximum(squares, 1) / np.maximum(self.counts, 1)

    @cached_property
    def is_scored(self) -> np.ndarray:
        """Whether each event lies at or after the start of its window's likelihood."""
        if self.starts is None:
            return np.ones(self.steps.size, bool)
        is_later = self.steps >= self.starts[self.points.windows]
        return is_later if self.skipped is None else is_later & ~self.skipped

    @cached_property
    def scored_counts(self) -> np.ndarray:
        if self.starts is None:
            return self.counts
        return np.bincount(self.codes[self.is_scored], minlength=self.n_streams)

    @property
    def scored_duration(self) -> float:
        skipped = np.diff(self.skipped_times.steps)[::2].sum(dtype=float)
        return self.from_steps((self.lengths - self.scored_starts.steps).sum(dtype=float) - skipped)

    @cached_property
    def skipped_times(self) -> Instants:
        """The start and the end of each run of ``skipped`` events, in turn."""
        if self.skipped is None:
            return self.ends.take(slice(0))
        return self.points.take(np.flatnonzero(np.diff(self.skipped, append=False)))

    def skipping(self, is_skipped: np.ndarray) -> "Timeline":
        """Without scoring these events. At a window's beginning, they move its start."""
        if not is_skipped.any():
            return self
        windows, is_skipped = self.points.windows, is_skipped | ~self.is_scored
        n_kept = np.append(0, np.cumsum(~is_skipped))
        is_leading = n_kept[1:] == n_kept[self.offsets[windows]]
        starts = self.scored_starts.steps.copy()
        np.maximum.at(starts, windows[is_leading], self.steps[is_leading] + 1)
        later = is_skipped & (self.steps >= starts[windows])
        return replace(self, starts=starts, skipped=later if later.any() else None)

    @property
    def scored_starts(self) -> Instants:
        steps = 0 * self.lengths if self.starts is None else np.minimum(self.starts, self.lengths)
        return self.ends._replace(steps=steps)

    @cached_property
    def points(self) -> Instants:
        windows = np.arange(self.lengths.size, dtype=np.int32)
        return Instants(self.steps, np.repeat(windows, np.diff(self.offsets)))

    @property
    def ends(self) -> Instants:
        return Instants(self.lengths, np.arange(self.lengths.size, dtype=np.int32))

    @property
    def merged(self) -> Stream:
        return Stream(self.steps, self.offsets)

    @cached_property
    def by_stream(self) -> Stream:
        """All streams end to end: row ``j`` of the offsets bounds the windows of stream ``j``."""
        cells = self.codes.astype(np.intp) * self.lengths.size + self.points.windows
        sizes = np.bincount(cells, minlength=self.n_streams * self.lengths.size)
        bounds = np.append(0, np.cumsum(sizes))
        firsts = np.arange(self.n_streams)[:, None] * self.lengths.size
        offsets = bounds[firsts + np.arange(self.lengths.size + 1)]
        return Stream(self.steps[self.stream_order], offsets)

    def points_of(self, code: int) -> Instants:
        steps = self.by_stream.ticks
        offsets = self.by_stream.offsets[code]
        windows = np.repeat(self.ends.windows, np.diff(offsets))
        return Instants(steps[offsets[0] : offsets[-1]], windows)

    def scored_rows_of(self, code: int) -> np.ndarray:
        """The positions of a stream's events, from the start of the likelihood on."""
        rows = self.stream_order[slice(*self.by_stream.offsets[code, [0, -1]])]
        return rows if self.starts is None else rows[self.is_scored[rows]]

    def events_before(self, points: Instants, code: int, inclusive: bool = False) -> np.ndarray:
        """How many events of a stream precede each point, in its own and all earlier windows."""
        steps, offsets = self.by_stream
        stream = Stream(steps, offsets[code])
        return ranks(self.as_stream(points), stream, int(inclusive)) - offsets[code, 0]

    def as_stream(self, points: Instants) -> Stream:
        windows = np.arange(self.lengths.size + 1, dtype=np.int32)
        return Stream(points.steps, points.windows.searchsorted(windows))

    def to_steps(self, durations: Any) -> np.ndarray:
        steps = np.rint(np.ldexp(self.timescale.measure(durations), self.splits))
        return np.minimum(steps, MAX_TICK // 2).astype(np.int64)

    def from_steps(self, steps: Any) -> Any:
        return self.timescale.from_ticks(np.ldexp(np.asarray(steps, float), -self.splits))

    def gaps(self) -> np.ndarray:
        """The gaps, in steps, between successive events of a window that the clock resolves."""
        gaps = np.diff(self.steps)
        return gaps[(gaps >= self.resolution) & (np.diff(self.points.windows) == 0)]

    def with_past(self, rates: np.ndarray) -> "Timeline":
        return replace(self, past_rates=rates)

    def with_start(self, events: SortedEvents, start: Any) -> "Timeline":
        """Scored from a time like the stamps, or from a duration after each window's own start."""
        if start is None:
            return self
        if is_duration(start):
            steps = self.to_steps(parse_lags(start, "start", self.timescale.in_seconds))
            return replace(self, starts=np.full_like(self.lengths, max(steps, 0)))
        if np.ndim(start):
            raise ValueError(f"start must be one time or duration; got {start!r}.")
        ticks, rest = in_ticks(start, events.clock, "start")
        firsts, first_rest = events.clock.locate(events.stored_windows.bounds[:, 0])
        steps = np.clip(ticks - firsts, -1, (MAX_TICK // 2) >> self.splits) << self.splits
        steps += np.rint(np.ldexp(rest - first_rest, self.splits)).astype(np.int64)
        return replace(self, starts=np.maximum(steps, 0))

    def scored_part(self) -> tuple["Timeline", np.ndarray]:
        """With each window cut to what the likelihood counts; and which windows are left."""
        starts = self.scored_starts.steps
        kept = np.flatnonzero(starts < self.lengths)
        if self.starts is None and kept.size == starts.size:
            return self, kept
        windows = self.points.windows
        rows = self.is_scored & (starts < self.lengths)[windows]
        part = replace(self, steps=self.steps - starts[windows], starts=None)._take(rows)
        offsets = windows[rows].searchsorted(np.append(kept, starts.size))
        return replace(part, offsets=offsets, lengths=(self.lengths - starts)[kept]), kept

    def head(self, n_events: int) -> "Timeline":
        """The timeline truncated just before event ``n_events``."""
        if n_events >= self.steps.size:
            return self
        end, window = self.points.take(n_events)
        first = self.offsets[window]
        kept = slice(first + self.steps[first:n_events].searchsorted(end))
        offsets = np.append(self.offsets[: window + 1], kept.stop)
        lengths = np.append(self.lengths[:window], end)
        return replace(self._take(kept), offsets=offsets, lengths=lengths)

    def to_rows(self, values: np.ndarray, n_rows: int, average_ties: bool = True) -> np.ndarray:
        """One value per event in the caller's row order, with NaN for the events left out."""
        if average_ties and self.tie_groups is not None:
            means = np.bincount(self.tie_groups, values) / np.bincount(self.tie_groups)
            values = means[self.tie_groups]
        out = np.full(n_rows, np.nan)
        out[self.rows] = values
        return out

    def locate(
        self, events: SortedEvents, times: Any, realization: Hashable
    ) -> tuple[Instants, np.ndarray]:
        """Sorted times, each in the last window that has begun by then, and their sorting order."""
        return self.instants(events, locate_times(events, times, realization))

    def instants(self, events: SortedEvents, given: GivenTimes) -> tuple[Instants, np.ndarray]:
        """The given times, sorted and in steps, and their sorting order."""
        ticks, rest, windows = given
        starts = events.layout.starts[windows]
        start_rest = events.layout.start_fractions[windows]
        limit = (MAX_TICK // 2) >> self.splits
        steps = np.clip(ticks - starts, -limit, limit) << self.splits
        steps += np.rint(np.ldexp(rest, self.splits)).astype(np.int64)
        steps -= np.rint(np.ldexp(start_rest, self.splits)).astype(np.int64)
        order = time_order(steps, windows)
        return Instants(steps, windows).take(order), order

    def _take(self, order: Any) -> "Timeline":
        tie_groups = None if self.tie_groups is None else self.tie_groups[order]
        marks = None if self.marks is None else self.marks[order]
        changes = {name: getattr(self, name)[order] for name in ("steps", "codes", "rows")}
        return replace(self, tie_groups=tie_groups, marks=marks, **changes)

    @cached_property
    def stream_order(self) -> np.ndarray:
        """The events in the order of `by_stream`."""
        # numpy sorts short integers by radix.
        return np.argsort(self.codes.astype(np.min_scalar_type(self.n_streams)), kind="stable")

    def _with_tie_groups(self, tied: np.ndarray) -> "Timeline":
        """Order tied events by stream and mark, so that the order of the rows never matters."""
        keys = np.cumsum(np.append(0, ~tied)) * self.n_streams + self.codes
        order = np.lexsort((keys,) if self.marks is None else (self.marks, keys))
        tie_groups = np.cumsum(np.append(0, np.diff(keys[order]) > 0))
        return replace(self._take(order), tie_groups=tie_groups)

    def moved_to(self, steps: np.ndarray) -> "Timeline":
        """With the events at these steps of their windows, and sorted again."""
        return replace(self, steps=steps)._take(time_order(steps, self.points.windows))
