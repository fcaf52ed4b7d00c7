"""Cutting observation windows into pieces. Bounds are in the stored unit of the stamps.

A *piece* is a stretch of one window, its *parent*. `intersect_windows` gives the pieces within
stated bounds. `cut_into_parts` groups pieces into realizations, windows or spans of fixed length.
Spans of whole days follow local time, for which the last section handles changes of the UTC offset.
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import brief, listing
from ._clock import Clock
from ._columns import plain
from ._stamps import Stamps
from ._windows import Windows, bounds_array, parse_spans

MAX_WINDOWS = 10**7
# Numeric stamps above this many seconds are taken as Unix time, and smaller ones as time of day.
EPOCH = 10**8
CHECK_UNIT = "Check the unit of the stamps."
# UTC offsets change (as for daylight saving) only at multiples of this many seconds.
_QUARTER_HOUR = 900
_DAY = 86_400


def enumerate_pieces(counts: np.ndarray, remedy: str) -> tuple[np.ndarray, np.ndarray]:
    """Given ``counts[w]`` pieces of window ``w``: each piece's window, and its index within it."""
    if (total := counts.sum(dtype=float)) > MAX_WINDOWS:
        raise ValueError(
            f"That gives {total:.2g} windows, above the limit of {MAX_WINDOWS:.0g}. {remedy}"
        )
    counts = counts.astype(np.intp)
    parents = np.repeat(np.arange(counts.size), counts)
    return parents, np.arange(parents.size) - (np.cumsum(counts) - counts)[parents]


def common_dtype(bounds: np.ndarray, *lengths: Fraction) -> tuple[np.ndarray, list[Any]]:
    """The bounds and the lengths as integers if all are, which loses nothing; else as floats."""
    if bounds.dtype.kind == "i" and all(length.denominator == 1 for length in lengths):
        return bounds, [int(length) for length in lengths]
    return bounds.astype(float), [float(length) for length in lengths]


def length_noise(bounds: np.ndarray) -> Any:
    """More than the rounding error in each window's length; 0 for integers."""
    return 0 if bounds.dtype.kind == "i" else 4 * np.spacing(np.abs(bounds).max(axis=1))


def intersect_windows(
    windows: Windows, realization_names: tuple, window: Any, stamps: Stamps
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces of ``windows`` within the caller's ``window``, their parents, and its spans."""
    bounds, owners = windows
    low = Fraction(bounds.min(initial=0).item()) - 1
    high = Fraction(bounds.max(initial=0).item()) + 1

    def parse(given: Any) -> np.ndarray:
        # Far ends would not fit the type of the stamps.
        spans = parse_spans(given, stamps)
        return bounds_array([tuple(min(max(end, low), high) for end in s) for s in spans], stamps)

    # Each group pairs some windows with the spans that apply to them.
    if isinstance(window, Mapping):
        if unknown := [name for name in map(plain, window) if name not in realization_names]:
            raise ValueError(
                f"window names the realizations {listing(unknown)}, and there are "
                f"{listing(realization_names) or 'none'}. Correct the labels."
            )
        codes = {name: code for code, name in enumerate(realization_names)}
        groups = []
        for name, given in window.items():
            code = codes[plain(name)]
            groups.append((np.arange(*owners.searchsorted([code, code + 1])), parse(given)))
    else:
        groups = [(np.arange(len(bounds)), parse(window))]

    pieces = [bounds[:0]]
    parents = [owners[:0]]
    for chosen, spans in groups:
        firsts = spans[:, 1].searchsorted(bounds[chosen, 0])
        counts = spans[:, 0].searchsorted(bounds[chosen, 1], "right") - firsts
        positions, number = enumerate_pieces(counts, "Give fewer windows.")
        limits = bounds[chosen[positions]]
        pieces.append(np.clip(spans[firsts[positions] + number], limits[:, :1], limits[:, 1:]))
        parents.append(chosen[positions])
    order = np.argsort(np.concatenate(parents), kind="stable")
    if not order.size:
        raise ValueError(
            "window holds none of the observed time. Write it like the stamps, as to_frame() shows "
            "them."
        )
    all_spans = np.concatenate([spans for _, spans in groups])
    return np.concatenate(pieces)[order], np.concatenate(parents)[order], all_spans


# Realizations, windows and spans


class Parts(NamedTuple):
    """The observed time, cut into parts of one ``kind``: "realization", "window" or "span".

    Part ``p`` runs over ``extents[p]``, and has the label ``levels[name][p]`` at each level.
    Piece ``k`` is the stretch ``pieces[k]`` of window ``parents[k]``, and belongs to part
    ``owners[k]``. It ``is_closed`` if it reaches the end of its window. Pieces are sorted by part.
    """

    kind: str
    levels: dict[str, pd.Index]
    extents: np.ndarray
    pieces: np.ndarray
    parents: np.ndarray
    owners: np.ndarray
    is_closed: np.ndarray

    @property
    def labels(self) -> pd.Index:
        """The labels of the parts, as an index with one or two levels."""
        index = pd.MultiIndex.from_arrays(list(self.levels.values()), names=list(self.levels))
        return index if len(self.levels) > 1 else index.get_level_values(0)


def cut_into_parts(
    windows: Windows, clock: Clock, realization_names: tuple | None, by: Any, step: Any = None
) -> Parts:
    """Cut as `Events.split` does. Spans of length ``by`` overlap if ``step`` is shorter."""
    kind = _kind_of_parts(by, realization_names is not None)
    trials = windows.realizations
    if kind == "span":
        parents, numbers, extents, pieces, is_closed = _span_pieces(windows, clock, by, step)
    else:
        parents = np.arange(trials.size)
        numbers = parents - trials.searchsorted(trials)
        extents = pieces = windows.bounds
        is_closed = np.ones(trials.size, bool)

    # The pieces of rolling spans interleave.
    order = np.lexsort((numbers, trials[parents]))
    parents = parents[order]
    numbers = numbers[order]
    trials = trials[parents]
    is_first = np.diff(trials, prepend=-1) != 0
    if kind != "realization":
        is_first[1:] |= np.diff(numbers) != 0
    is_last = np.roll(is_first, -1)
    extents = np.column_stack((extents[order[is_first], 0], extents[order[is_last], 1]))

    levels: dict[str, pd.Index] = {}
    if realization_names is not None:
        names = [realization_names[code] for code in trials[is_first].tolist()]
        levels["realization"] = pd.Index(names, tupleize_cols=False)
    if kind == "window":
        levels["window"] = pd.Index(numbers)
    elif kind == "span":
        levels["time"] = pd.Index([clock.as_stamp(start) for start in extents[:, 0]])
    owners = np.cumsum(is_first) - 1
    return Parts(kind, levels, extents, pieces[order], parents, owners, is_closed[order])


def rows_by_part(
    parts: Parts, clock: Clock, ticks: np.ndarray, index: np.ndarray
) -> Iterator[tuple[np.ndarray, slice]]:
    """Yield the events and the pieces of each part. Events are sorted by window, then tick."""
    offsets = index.searchsorted(np.arange(parts.parents.max(initial=0) + 2))
    # A piece holds the ticks in [start, end), so an event where two meet goes to the later one.
    whole, rest = clock.locate(parts.pieces)
    limits = whole + (rest > 0)
    limits[parts.is_closed, 1] = np.iinfo(np.int64).max
    for first, stop in pairwise(parts.owners.searchsorted(np.arange(len(parts.extents) + 1))):
        pieces = slice(first, stop)
        parents = parts.parents[pieces]
        if parts.kind != "span":
            yield np.arange(offsets[parents[0]], offsets[parents[-1] + 1]), pieces
            continue
        rows = []
        for parent, limit in zip(parents, limits[pieces], strict=True):
            start, end = ticks[offsets[parent] : offsets[parent + 1]].searchsorted(limit)
            rows.append(offsets[parent] + np.arange(start, end))
        yield np.concatenate(rows), pieces


def _kind_of_parts(by: Any, has_realizations: bool) -> str:
    if by is None:
        return "realization" if has_realizations else "window"
    if not (isinstance(by, str) and by.isidentifier()):
        return "span"
    if by not in ("window", "realization"):
        raise ValueError(f"by must be 'window', 'realization' or a duration; got {brief(by)}.")
    if by == "realization" and not has_realizations:
        raise ValueError("X has no realizations. Give it some, or use by='window'.")
    return by


def _span_pieces(windows: Windows, clock: Clock, length: Any, step: Any) -> tuple[np.ndarray, ...]:
    """Intersect the windows with the spans ``midnight + number * step + [0, length]``.

    Returns, for each intersection: its window, the span's number, the span's ends, the ends of the
    intersection, and whether it reaches the end of the window.
    """
    step = length if step is None else step
    exact = clock.parse_length(length, "by"), clock.parse_length(step, "step")
    bounds, (size, stride) = common_dtype(windows.bounds, *exact)
    if stride > size:
        raise ValueError(f"step={step!r} would skip time between spans. Lower it to {length!r}.")
    are_days = not any(duration % (_DAY / clock.notation.scale) for duration in exact)
    wall = _wall_clock(clock, windows.bounds, are_days)
    local = wall.to_local(bounds)
    origin = wall.midnight
    # Float noise in a window's ends must not add a span.
    noise = 0 if local.dtype.kind == "i" else 4 * np.spacing(np.abs(local).max(initial=0))
    earliest = (local[:, 0] - origin + noise - size) // stride + 1
    latest = np.maximum(-((origin + noise - local[:, 1]) // stride) - 1, earliest)
    trial_starts = np.flatnonzero(np.diff(windows.realizations, prepend=-1)).tolist()
    for first, stop in pairwise([*trial_starts, len(bounds)]):
        # A realization's spans run from the last that starts before it to the first that covers
        # its end.
        opening = (local[first, 0] - origin + noise) // stride
        closing = max(-((origin + noise + size - local[stop - 1, 1]) // stride), opening)
        for numbers in (earliest, latest):
            numbers[first:stop] = numbers[first:stop].clip(opening, closing)
    parents, number = enumerate_pieces(latest - earliest + 1, "Raise by or step.")
    numbers = (earliest[parents] + number).astype(np.int64)
    starts = origin + numbers * stride
    ends = starts + size if size % stride else origin + (numbers + size // stride) * stride
    extents = wall.from_local(np.column_stack((starts, ends))).astype(local.dtype)
    pieces = bounds[parents].clip(extents[:, :1], extents[:, 1:])
    return parents, numbers, extents, pieces, pieces[:, 1] >= bounds[parents, 1] - noise


# Local time


class WallClock(NamedTuple):
    """Converts stored values to local time; ``midnight`` is a local one before the events.

    The UTC offset is ``shifts[k]`` between ``changes[k - 1]`` and ``changes[k]``.
    """

    changes: np.ndarray
    shifts: np.ndarray
    midnight: int

    def to_local(self, values: Any) -> Any:
        return values + self.shifts[self.changes.searchsorted(values, "right")]

    def from_local(self, local: Any) -> Any:
        """The first moment at which local time reaches or skips ``local``."""
        period = (self.changes + self.shifts[:-1]).searchsorted(local, "right")
        moments = local - self.shifts[period]
        return np.where(
            period > 0, np.maximum(moments, np.append(0, self.changes)[period]), moments
        )


def _wall_clock(clock: Clock, bounds: np.ndarray, follows_zone: bool) -> WallClock:
    """Local time if the stamps have a zone and ``follows_zone`` is set; otherwise the identity."""
    zone = clock.notation.zone
    if not (follows_zone and zone is not None and bounds.size):
        return WallClock(np.zeros(0, np.int64), np.zeros(1, np.int64), clock.origin)
    second = int(1 / clock.notation.scale)
    changes, shifts = clock_changes(zone, bounds.min() / second - _DAY, bounds.max() / second)
    wall = WallClock(changes * second, shifts * second, 0)
    first = int(wall.to_local(bounds.min()))
    return wall._replace(midnight=first - first % (_DAY * second))


def clock_changes(zone: Any, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """When the zone's UTC offset changes between two Unix times, and the offset in each period."""
    grid = np.arange(int(first // _QUARTER_HOUR), int(last // _QUARTER_HOUR) + 1) * _QUARTER_HOUR
    utc = pd.DatetimeIndex(grid.astype("M8[s]"))
    local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    shifts = np.asarray((local - utc).total_seconds(), np.int64)
    changed = np.flatnonzero(np.diff(shifts)) + 1
    return grid[changed], shifts[np.append(0, changed)]


def cut_at_changes(bounds: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut windows where the UTC offset changes: the pieces, and each one's window and period."""
    periods = changes.searchsorted(bounds, "right")
    windows, number = enumerate_pieces(periods[:, 1] - periods[:, 0] + 1, CHECK_UNIT)
    period = periods[windows, 0] + number
    limits = np.concatenate(([bounds.min()], changes, [bounds.max()]))
    return np.clip(bounds[windows], limits[period, None], limits[period + 1, None]), windows, period
