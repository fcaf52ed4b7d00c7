"""Observation windows: the stretches of time in which events could have been seen.

Rates are counts over the length of the windows, and no pair of events crosses between two. The
windows come from one of three sources, each with a section here:

1. the caller states them (`parse_windows`, `assign_windows`);
2. they are inferred from the events, and split at outlying gaps (`infer_windows`);
3. they are the time that a selection of rows covers, as for a fold (`covered_windows`).
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import brief, check_positive, is_number, listing
from .._core.merging import WORTH_MERGING, merge_sorted
from ._clock import Clock
from ._columns import Labels, plain
from ._stamps import Seconds, Stamps, is_a, stored_value

# A gap ends a window if it exceeds these multiples of the mean gap and of the longest gap kept.
SILENCE_OVER_MEAN = 10
SILENCE_OVER_LONGEST = 4
# First-to-last windows of n events overstate the rate by 2 / (n - 1): 10% at this size.
MIN_EVENTS_PER_WINDOW = 20
# From so many trials on, and with fewer events than this in each, they may share one window.
MIN_TRIALS, MAX_SHARING_EVENTS = 5, 100
# Rows count as contiguous in time with at most this many cuts, or this many rows for each cut.
MAX_FREE_CUTS = 4
MIN_ROWS_PER_CUT = 25


class Windows(NamedTuple):
    """Stored bounds, shape (k, 2), and realization codes, sorted by realization, then time."""

    bounds: np.ndarray
    realizations: np.ndarray

    def lengths(self, clock: Clock) -> np.ndarray:
        """The length of each window, in ticks."""
        whole, rest = clock.locate(self.bounds)
        return (whole[:, 1] - whole[:, 0]) + (rest[:, 1] - rest[:, 0])


def is_sorted(ticks: np.ndarray, groups: np.ndarray | None) -> bool:
    """Whether rows are ordered by group, then tick."""
    backwards = ticks[1:] < ticks[:-1]
    if groups is not None:
        backwards = (groups[1:] < groups[:-1]) | (backwards & (groups[1:] == groups[:-1]))
    return not backwards.any()


def time_order(ticks: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Stable order by group, then tick."""
    if is_sorted(ticks, groups):
        return np.arange(ticks.size)
    order = np.argsort(ticks, kind="stable")
    return order if groups is None else order[np.argsort(groups[order], kind="stable")]


def tied_with_next(order: np.ndarray | slice, ticks: np.ndarray, index: np.ndarray) -> np.ndarray:
    """For each row in ``order`` but the last, whether the next has the same window and tick."""
    return (np.diff(ticks[order]) == 0) & (np.diff(index[order]) == 0)


# Stated windows


def parse_windows(window: Any, stamps: Stamps, labels: Labels | None) -> tuple[Windows, Any]:
    """Parse ``window``; also return ``labels`` with the realizations that only it names."""
    if not isinstance(window, Mapping):
        bounds = bounds_array(parse_spans(window, stamps), stamps)
        copies = 1
        if labels is not None:
            labels = _with_empty_trials(labels)
            copies = len(labels.names)
        owners = np.repeat(np.arange(copies), len(bounds))
        return Windows(np.tile(bounds, (copies, 1)), owners), labels
    if labels is None:
        raise ValueError("window maps labels to windows, but no realizations are given. Add them.")
    stated = {plain(label): spans for label, spans in window.items()}
    missing = [name for name in labels.names if name not in stated]
    if missing:
        raise ValueError(f"window has no entry for the realizations {listing(missing)}. Add them.")
    names = labels.names
    if len(stated) > len(names):
        try:
            names = tuple(sorted(stated))
        except TypeError:
            names = tuple(stated)
    position = {name: code for code, name in enumerate(names)}
    recoded = np.array([position[name] for name in labels.names], np.int32)[labels.codes]
    spans = [parse_spans(stated[name], stamps) for name in names]
    owners = np.repeat(np.arange(len(names)), [len(of_trial) for of_trial in spans])
    bounds = bounds_array([span for of_trial in spans for span in of_trial], stamps)
    return Windows(bounds, owners), Labels(recoded, names)


def parse_spans(window: Any, stamps: Stamps) -> list[tuple[Fraction, ...]]:
    """One (start, end) pair or several, as exact stored values in order of time."""
    window = window.to_numpy() if isinstance(window, pd.DataFrame) else spans_of(window)
    given = list(window) if np.iterable(window) and not isinstance(window, str) else []
    if given and np.ndim(given[0]) == 0:
        given = [given]
    if not given or any(np.ndim(span) != 1 or len(span) != 2 for span in given):
        raise ValueError(
            f"window must be (start, end) or a list of such pairs; got {brief(window)}."
        )
    exact = [tuple(stored_value(end, stamps.notation, "window") for end in s) for s in given]
    order = sorted(range(len(exact)), key=exact.__getitem__)
    for rank, i in enumerate(order):
        if exact[i][0] >= exact[i][1]:
            raise ValueError(f"The window {tuple(given[i])} must start before it ends.")
        if rank and exact[i][0] < exact[order[rank - 1]][1]:
            raise ValueError(
                f"The windows {tuple(given[order[rank - 1]])} and {tuple(given[i])} overlap. Merge "
                "them, or tell stretches whose clocks overlap apart with realizations."
            )
    return [exact[i] for i in order]


def spans_of(window: Any) -> Any:
    """A pynapple IntervalSet, neo Epoch or NWB table of intervals as pairs; others unchanged."""
    if is_a(window, "pynapple", "IntervalSet"):
        return seconds_pairs(window.values)
    if is_a(window, "pynwb", "TimeIntervals"):
        return seconds_pairs(zip(window["start_time"][:], window["stop_time"][:], strict=True))
    if is_a(window, "neo", "Epoch"):
        return list(zip(window.times, window.times + window.durations, strict=True))
    return window


def seconds_pairs(spans: Any) -> list[tuple[Seconds, Seconds]]:
    return [(Seconds(start), Seconds(end)) for start, end in spans]


def bounds_array(spans: list[tuple[Fraction, ...]], stamps: Stamps) -> np.ndarray:
    """The spans with shape (k, 2): integers if they and the stamps all are, otherwise floats."""
    whole = all(end.denominator == 1 and abs(end) < 2**62 for span in spans for end in span)
    if whole and stamps.values.dtype.kind == "i":
        return np.array([[int(end) for end in span] for span in spans], np.int64).reshape(-1, 2)
    return np.array(spans, float).reshape(-1, 2)


def _with_empty_trials(labels: Labels) -> Labels:
    """With the trial numbers that are skipped, if events are so sparse that those were empty."""
    numbers = [name for name in labels.names if isinstance(name, int)]
    if len(numbers) < max(len(labels.names), MIN_TRIALS) or labels.codes.size > 5 * len(numbers):
        return labels
    first, last = min(numbers), max(numbers)
    if not (0 <= first <= 1 and numbers == sorted(numbers) and last < 11 * len(numbers)):
        return labels
    return Labels(
        (np.array(numbers, np.int32) - first)[labels.codes], tuple(range(first, last + 1))
    )


def assign_windows(
    windows: Windows, clock: Clock, values: np.ndarray, ticks: np.ndarray, labels: Labels | None
) -> np.ndarray:
    """Each row's window; a row outside all is refused."""
    codes, names = labels or (np.zeros(ticks.size, np.int8), (None,))
    index, outside = find_windows(windows, clock, ticks, codes, len(names))
    if outside.any():
        row = int(outside.argmax())
        start, end = (clock.as_stamp(bound) for bound in windows.bounds[index[row]])
        raise ValueError(
            f"The event at {clock.as_stamp(values[row])} (row {row}) lies outside the window "
            f"({start}, {end}); {outside.sum()} in all. Widen window, which is written like the "
            "stamps, or drop those rows first (from to_frame(), if they come from a file)."
        )
    return index


def find_windows(
    windows: Windows, clock: Clock, ticks: np.ndarray, owners: np.ndarray, n_owners: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's window among those of its realization (owner), and whether it lies outside it.

    Every realization must have a window. An event where two windows meet goes to the later one.
    """
    whole, rest = clock.locate(windows.bounds)
    first = whole[:, 0] + (rest[:, 0] > 0)
    last = whole[:, 1]
    index = owners.astype(np.int32)
    if len(first) > n_owners == 1:
        index[:] = first[1:].searchsorted(ticks, "right")
    elif len(first) > n_owners:
        offsets = np.searchsorted(windows.realizations, np.arange(n_owners + 1))
        order = np.argsort(index, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(index, minlength=n_owners))[:-1])
        for code, rows in enumerate(groups):
            later = first[offsets[code] + 1 : offsets[code + 1]]
            index[rows] = offsets[code] + later.searchsorted(ticks[rows], "right")
    lookup = 0 if len(first) == 1 else index
    outside = ticks < first[lookup]
    outside |= ticks > last[lookup]
    return index, outside


# Inferred windows


def infer_windows(
    clock: Clock,
    values: np.ndarray,
    ticks: np.ndarray,
    streams: np.ndarray,
    labels: Labels | None,
    max_gap: Any,
) -> tuple[Windows, np.ndarray, Labels | None]:
    """Windows from first to last event of each realization, each row's window, and the labels.

    That is too short for few events. Then trials on one trial clock share a window, and other
    windows get a mean gap at each end, which makes their rate unbiased.

    They are split at the gaps above ``max_gap``. By default the threshold is the lowest of
    `_gap_thresholds` that does not separate the streams.
    """
    # Sorting the ticks is far cheaper than finding their order, which one window does not need.
    order = None
    if labels is None:
        ordered = _sorted_ticks(ticks)
        trial_ends = np.zeros(0, np.intp)
    else:
        order = time_order(ticks, labels.codes)
        ordered = ticks[order]
        trial_ends = np.flatnonzero(np.diff(labels.codes[order]))
        if max_gap is None and _share_a_clock(ordered, trial_ends):
            labels = _with_empty_trials(labels)
            bounds = np.tile([values.min(), values.max()], (len(labels.names), 1))
            return Windows(bounds, np.arange(len(bounds))), labels.codes.astype(np.int32), labels
    gaps = np.diff(ordered)
    gaps[trial_ends] = 0

    # The position, in time order, of the last event of each window but the last.
    ends = trial_ends
    thresholds = _gap_thresholds(gaps) if max_gap is None else [_gap_in_ticks(max_gap, clock)]
    for threshold in thresholds:
        order = time_order(ticks, None) if order is None else order
        finer = np.union1d(trial_ends, np.flatnonzero(gaps > threshold))
        if max_gap is None and _separates_streams(streams[order], ends, finer):
            break
        ends = finer
    if order is None or (labels is None and not ends.size):
        extremes = values[[0, -1]] if values is ordered else values
        bounds = np.array([[extremes.min(), extremes.max()]])
        return Windows(bounds, np.zeros(1, np.intp)), np.zeros(ticks.size, np.int32), None

    firsts = np.append(0, ends + 1)
    lasts = np.append(ends, ticks.size - 1)
    index = np.empty(ticks.size, np.int32)
    index[order] = np.repeat(np.arange(firsts.size), lasts - firsts + 1)
    owners = np.zeros(firsts.size, np.intp) if labels is None else labels.codes[order[firsts]]
    bounds = np.column_stack((values[order[firsts]], values[order[lasts]]))
    if MIN_TRIALS <= firsts.size < ticks.size < MIN_EVENTS_PER_WINDOW * firsts.size:
        between = (bounds[1:, 0] - bounds[:-1, 1])[np.diff(owners) == 0]
        margin = np.diff(bounds).sum(dtype=float) / (ticks.size - firsts.size)
        bounds += (min(margin, *(between / 3), np.inf) * np.array([-1, 1])).astype(bounds.dtype)
    return Windows(bounds, owners), index, labels


def _share_a_clock(ordered: np.ndarray, trial_ends: np.ndarray) -> bool:
    """Whether the trials' first and last events are as near the common ends as their neighbours."""
    n_trials = trial_ends.size + 1
    if n_trials < MIN_TRIALS or ordered.size > MAX_SHARING_EVENTS * n_trials:
        return False
    firsts, lasts = np.append(0, trial_ends + 1), np.append(trial_ends, ordered.size - 1)
    firsts, lasts = firsts[firsts < lasts], lasts[firsts < lasts]
    times = (ordered - ordered.min()).astype(float)
    outer = times[firsts].sum(), (times.max() - times[lasts]).sum()
    inner = (times[firsts + 1] - times[firsts]).sum(), (times[lasts] - times[lasts - 1]).sum()
    return bool(np.less_equal(outer, 4 * np.array(inner)).all())


def _sorted_ticks(ticks: np.ndarray) -> np.ndarray:
    """The ticks in order. A few sorted streams, one after the other, need only be merged."""
    is_backwards = ticks[1:] < ticks[:-1]
    n_runs = 1 + np.count_nonzero(is_backwards)
    if n_runs == 2 and ticks.size > WORTH_MERGING:
        return merge_sorted(*np.split(ticks, [is_backwards.argmax() + 1]))[0]
    return ticks if n_runs == 1 else np.sort(ticks, kind="stable" if n_runs < 5 else None)


def _gap_thresholds(gaps: np.ndarray) -> Iterator[int]:
    """Yield decreasing thresholds, above each of which the gaps are outliers.

    The gaps above `SILENCE_OVER_MEAN` times the mean positive gap are sorted. The threshold is the
    last gap before they first jump by a factor of `SILENCE_OVER_LONGEST`. The gaps above it are
    removed, and the rule is repeated.
    """
    while gaps.size:
        # Comparing with the mean avoids taking the gaps between tight clusters for unobserved time.
        mean = gaps.sum(dtype=float) / max(np.count_nonzero(gaps), 1)
        limit = min(int(SILENCE_OVER_MEAN * mean), 2**63 - 1)
        long = np.sort(gaps[gaps > limit])
        if not long.size:
            break
        # The longest other gap matters only if none comes near the long ones; a few show that.
        for sample in (gaps[:4096], gaps):
            ascending = np.append((sample * (sample <= limit)).max(), long)
            if long[0] / SILENCE_OVER_LONGEST <= ascending[0]:
                break
        jumps = np.flatnonzero(ascending[1:] / SILENCE_OVER_LONGEST > ascending[:-1])
        if not jumps.size:
            break
        yield ascending[jumps[0]]
        gaps = gaps[gaps <= ascending[jumps[0]]]


def _gap_in_ticks(max_gap: Any, clock: Clock) -> float:
    """Convert ``max_gap``, which as a number beside numeric stamps is in their unit."""
    notation = clock.notation
    if is_number(max_gap) and max_gap == np.inf:
        return np.inf
    if is_number(max_gap) and notation.kind == "number":
        gap = check_positive(max_gap, "max_gap") * float(notation.scale * 10**notation.decimals)
    else:
        gap = clock.timescale.parse(max_gap, "max_gap")
    return clock.timescale.to_ticks(gap)


def _separates_streams(streams: np.ndarray, coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether the finer cuts more than halve the events in windows that have several streams.

    Such gaps are the lag between one stream's burst and another's response, not unobserved time.
    """

    def n_in_mixed_windows(ends: np.ndarray) -> int:
        firsts = np.append(0, ends + 1)
        mixed = np.minimum.reduceat(streams, firsts) != np.maximum.reduceat(streams, firsts)
        return int(np.diff(firsts, append=streams.size)[mixed].sum())

    return 2 * n_in_mixed_windows(fine) < n_in_mixed_windows(coarse)


def shortest_silence(gaps: np.ndarray) -> float:
    """The gap above which `infer_windows` would split, given the positive gaps that it kept."""
    if not gaps.size:
        return np.inf
    return max(SILENCE_OVER_MEAN * gaps.mean(), SILENCE_OVER_LONGEST * float(gaps.max()))


# The windows of a selection of rows


def parse_rows(key: Any, n_rows: int) -> np.ndarray:
    """The key of ``events[key]`` as a boolean mask, or as distinct non-negative rows."""
    if isinstance(key, tuple) and len(key) == 2:
        rest = key[1]
        if rest is Ellipsis or (isinstance(rest, slice) and rest == slice(None)):
            key = key[0]
    if isinstance(key, slice):
        return np.arange(n_rows)[key]
    rows = None if isinstance(key, tuple) else np.atleast_1d(key)
    if rows is None or rows.ndim != 1 or (rows.size and rows.dtype.kind not in "biu"):
        raise TypeError(
            "Events are indexed by row: a boolean mask, a slice or integers. For columns use "
            "times, streams, marks or to_frame(), and for streams select()."
        )
    if rows.dtype == bool:
        if rows.size != n_rows:
            raise IndexError(f"The mask has {rows.size} entries; it needs one per row, {n_rows}.")
        return rows
    if (beyond := (rows >= n_rows) | (rows < -n_rows)).any():
        raise IndexError(f"Row {rows[beyond][0]} is out of bounds. Use rows below {n_rows}.")
    rows = np.arange(n_rows)[rows.astype(np.intp)]
    if np.bincount(rows).max(initial=0) > 1:
        raise ValueError(
            "The selection repeats rows, which would invent tied events. Select each row once; "
            "to resample, draw whole windows and label the copies as realizations."
        )
    return rows


def is_contiguous(n_rows: int, n_cuts: int) -> bool:
    """Whether a selection that alternates ``n_cuts`` times with other rows is made of long runs."""
    return n_cuts <= max(MAX_FREE_CUTS, n_rows / MIN_ROWS_PER_CUT)


def covered_windows(
    rows: np.ndarray, ticks: np.ndarray, index: np.ndarray, windows: Windows, clock: Clock
) -> tuple[Windows, np.ndarray]:
    """The windows that ``rows`` cover, and the new window of each of those rows.

    A cut falls halfway between a kept and a dropped event, and an empty window is kept if the event
    before it is, so complementary selections partition the observed time exactly.
    """
    if not rows.size:
        return Windows(windows.bounds[:0], windows.realizations[:0]), index[:0]
    kept = np.zeros(ticks.size, bool)
    kept[rows] = True
    order = _order_ties(time_order(ticks, index), ticks, index, kept)
    kept = kept[order]
    ticks = ticks[order]
    index = index[order]

    same_window = index[1:] == index[:-1]
    cuts = same_window & (kept[1:] != kept[:-1])
    if not is_contiguous(rows.size, cuts.sum()):
        raise ValueError(
            f"These {rows.size} rows are not contiguous in time: they alternate {cuts.sum()} "
            "times with rows that are left out. Use folds of consecutive times (KFold without "
            "shuffle, TimeSeriesSplit) on rows in time order (events.sort()), or GroupKFold with "
            "groups=events.window_index. Give a halving search events.split(duration), or with "
            "a label for each row use GridSearchCV. To thin events and keep the windows, index "
            "with a boolean mask."
        )

    # Each run of kept events within a window becomes a window.
    joined = same_window & ~cuts
    is_first = kept & np.append(True, ~joined)
    firsts = np.flatnonzero(is_first)
    lasts = np.flatnonzero(kept & np.append(~joined, True))
    parents = index[firsts]
    bounds = windows.bounds[parents]
    cuts = np.append(cuts, False)  # also answers for position -1
    for side, before in enumerate((firsts - 1, lasts)):
        left = before[cuts[before]]
        halfway = ticks[left] + (ticks[left + 1] - ticks[left]) // 2
        bounds[cuts[before], side] = clock.stored(halfway, bounds.dtype)

    empty = np.flatnonzero(np.bincount(index, minlength=len(windows.bounds)) == 0)
    empty = empty[kept[np.maximum(index.searchsorted(empty) - 1, 0)]]
    parents = np.concatenate((parents, empty))
    bounds = np.concatenate((bounds, windows.bounds[empty]))
    arranged = np.argsort(parents, kind="stable")
    new_index = np.empty(ticks.size, np.int32)
    new_index[order] = np.argsort(arranged)[np.cumsum(is_first) - 1]
    return Windows(bounds[arranged], windows.realizations[parents[arranged]]), new_index[rows]


def _order_ties(
    order: np.ndarray, ticks: np.ndarray, index: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Order ties to minimise cuts: first those kept or dropped like the event before the tie."""
    tied = tied_with_next(order, ticks, index)
    is_kept = kept[order]
    if not (tied & (is_kept[1:] != is_kept[:-1])).any():
        return order
    group = np.cumsum(np.append(True, ~tied)) - 1
    starts = np.flatnonzero(np.append(True, ~tied))
    leading = is_kept[np.maximum(starts - 1, 0)]
    if starts.size > 1:
        leading[0] = not is_kept[starts[1]]
    return order[np.argsort(2 * group + (is_kept != leading[group]), kind="stable")]
