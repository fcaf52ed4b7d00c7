"""Operations on `Events` that other layers need, and that are not public methods.

The first are for transformers and simulators. The last section puts the successive batches of
`partial_fit` on a common clock. The resolution is inferred per batch, and is too coarse for a small
one. So the first batches are buffered until together they determine it, and later ones are
converted to it.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._checks import noted_warnings
from ._clock import MIN_EVENTS_FOR_ROUNDING, Clock, TimeScale, read_clock
from ._columns import Labels, code_type
from ._events import E, Events, replace_stamps, restrict_to
from ._stamps import Notation, Stamps, concatenate
from ._subwindows import clock_changes, cut_at_changes
from ._windows import Windows, find_windows

# The clock of batches is fixed by this many distinct stamps, or this many buffered events.
MIN_STAMPS = 256
MAX_BUFFERED = 100_000
_MAX_WINDOW_TICKS = 2**60
# Rounding error, in ticks, allowed for float stamps whose batch was too small to reveal the grid.
_FLOAT_TOLERANCE = 1e-4


def replace_marks(events: E, marks: np.ndarray | None) -> E:
    """The same rows with other marks, which are neither checked nor copied."""
    return events._replace(_marks=marks)


def as_rescaled_ticks(events: E) -> E:
    """Note that the largest marks sat on a few ticks, which a varying scale has since hidden."""
    return events._replace(_marks_were_ticks=True)


def at_stamps(
    events: E, values: np.ndarray, windows: np.ndarray, marks: np.ndarray, bounds: np.ndarray
) -> E:
    """New rows in the same windows: one for each stream at each stored value, with those ``marks``.

    ``bounds`` are those of the windows, in the type of the values.
    """
    n, d = marks.shape
    streams = Labels(np.tile(np.arange(d, dtype=code_type(d)), n), events._streams.names)
    index = windows.repeat(d).astype(np.int32)
    new = events._replace(_streams=streams, _marks=marks.ravel(), _fields={}, _index=index)
    stamps = Stamps.computed(values.repeat(d), events._clock.notation)
    return replace_stamps(new, stamps, bounds, events._clock.origin)


def rearranged(
    events: E, steps: np.ndarray, owners: np.ndarray, windows: Windows, names: tuple
) -> E:
    """Move each row by its ``steps`` ticks, into the realization ``owners`` of new ``windows``.

    Rows outside those are dropped, and the others come in time order.
    """
    clock, ticks = events._clock, events._ticks + steps
    values = np.where(steps == 0, events._values, clock.stored(ticks, events._values.dtype))
    present, codes = np.unique(windows.realizations, return_inverse=True)
    windows = windows._replace(realizations=codes.astype(np.int32))
    rows = np.flatnonzero(np.isin(owners, present))
    groups = present.searchsorted(owners[rows])
    index, outside = find_windows(windows, clock, ticks[rows], groups, present.size)
    moved = events._replace(_values=values, _ticks=ticks, _windows=windows)
    labels = tuple(names[code] for code in present)
    return moved._take(rows[~outside], _index=index[~outside], _realization_names=labels).sort()


def cut_at_silences(events: E, longest: float) -> E:
    """Split the windows at gaps of more than ``longest`` ticks, which become unobserved time."""
    order = events._time_order()
    index = events._index[order]
    cuts = np.flatnonzero((np.diff(events._ticks[order]) > longest) & (np.diff(index) == 0))
    if not cuts.size:
        return events
    values = events._values[order]
    bounds = events._windows.bounds
    windows = index[cuts]
    starts = np.insert(bounds[:, 0], windows + 1, values[cuts + 1])
    ends = np.insert(bounds[:, 1], windows, values[cuts])
    parents = np.insert(np.arange(len(bounds)), windows, windows)
    return restrict_to(events, np.column_stack((starts, ends)), parents)


def merged_windows(events: E) -> E:
    """With one window per realization, from the start of its first to the end of its last."""
    bounds, owners = events._windows
    is_first = np.diff(owners, prepend=-1) != 0
    if is_first.all():
        return events
    merged = np.column_stack((bounds[is_first, 0], bounds[np.roll(is_first, -1), 1]))
    index = (np.cumsum(is_first, dtype=np.int32) - 1)[events._index]
    return events._replace(_windows=Windows(merged, owners[is_first]), _index=index)


def join_realizations(parts: Sequence[E]) -> E:
    """Concatenate the rows of all parts. Each realization of each part gets a new number."""
    first = parts[0]
    kinds = {(part._clock.notation, part._marks is None, frozenset(part._fields)) for part in parts}
    if len(kinds) > 1:
        raise ValueError(
            "The Events in X differ in the type or unit of their stamps, or in having marks or "
            "fields. Make them alike, or fit each apart with fit_by."
        )
    names = tuple(dict.fromkeys(name for part in parts for name in part.stream_names))
    positions = {name: code for code, name in enumerate(names)}
    codes = []
    index = []
    owners = []
    n_windows = 0
    n_trials = 0
    for part in parts:
        recode: np.ndarray = np.array(
            [positions[n] for n in part.stream_names], code_type(len(names))
        )
        trials, numbers = np.unique(part._windows.realizations, return_inverse=True)
        codes.append(recode[part._streams.codes])
        index.append(part._index + n_windows)
        owners.append((numbers + n_trials).astype(np.int32))
        n_windows = n_windows + numbers.size
        n_trials = n_trials + trials.size
    values = np.concatenate([part._values for part in parts])
    bounds = np.concatenate([part._windows.bounds for part in parts])
    events = first._replace(
        _streams=Labels(np.concatenate(codes), names),
        _marks=None if first._marks is None else np.concatenate([part.marks for part in parts]),
        _fields={k: np.concatenate([part._fields[k] for part in parts]) for k in first._fields},
        _index=np.concatenate(index),
        _windows=Windows(bounds, np.concatenate(owners)),
        _realization_names=tuple(range(n_trials)),
        _is_inferred=any(part._is_inferred for part in parts),
    )
    if all(part._clock == first._clock for part in parts):
        return events._replace(_values=values, _ticks=np.concatenate([e._ticks for e in parts]))
    stamps = Stamps.computed(values, first._clock.notation)
    return replace_stamps(events, stamps, bounds, min(part._clock.origin for part in parts))


class Spans(NamedTuple):
    """The windows, cut where the UTC offset changes, in the unit and origin of `Events.times`.

    A time in span ``k`` plus ``offsets[k]`` counts from a local midnight, or from the stamps' 0.
    """

    bounds: np.ndarray
    offsets: np.ndarray
    windows: np.ndarray
    of_events: np.ndarray

    def on_wall_clock(self, times: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and the events' ``times``, from the start of each span's first period."""
        starts = self.bounds[:, 0]
        phases = (starts + self.offsets % period) % period
        bounds = phases[:, None] + (self.bounds - starts[:, None])
        return bounds, phases[self.of_events] + (times - starts[self.of_events])


def local_spans(events: Events, zone: Any = None) -> Spans:
    """Cut the windows of zoned stamps where the UTC offset changes: theirs, or ``zone``'s."""
    clock = events._clock
    bounds = np.array(events.windows, float)
    zone = clock.notation.zone and (zone or clock.notation.zone)
    origin = float(clock.origin * clock.notation.scale)
    windows = np.arange(len(bounds))
    of_events = events._index.astype(np.int64)
    if zone is None or not len(bounds):
        return Spans(bounds, np.full(len(bounds), origin), windows, of_events)

    changes, shifts = clock_changes(zone, bounds.min() + origin, bounds.max() + origin)
    changes = changes - origin

    cut, windows, period = cut_at_changes(bounds, changes)
    firsts = windows.searchsorted(np.arange(len(bounds)))
    of_events = (firsts - period[firsts])[of_events] + changes.searchsorted(events.times, "right")
    return Spans(cut, origin + shifts[period], windows, of_events)


# The batches of `partial_fit`


def _n_stamps(events: Events) -> int:
    """The number of distinct stamps among the first `MAX_BUFFERED` events."""
    return np.unique(events._ticks[:MAX_BUFFERED]).size


def determines_clock(events: Events) -> bool:
    """Whether there are enough events to fix the clock of all later batches."""
    return len(events) >= MAX_BUFFERED or _n_stamps(events) >= MIN_STAMPS


def has_reliable_clock(events: Events) -> bool:
    """Whether there are too many stamps to share a grid by chance."""
    return len(events) >= MAX_BUFFERED or _n_stamps(events) >= MIN_EVENTS_FOR_ROUNDING


def to_arrays(events: Events, names: tuple) -> dict[str, Any]:
    """The batch as a dict of plain values. Streams not in ``names`` share one extra code."""
    recode = [names.index(name) if name in names else len(names) for name in events.stream_names]
    return {
        "values": events._values,
        "notation": asdict(events._clock.notation),
        "codes": np.array(recode, np.int32)[events._streams.codes],
        "index": events._index,
        "bounds": events._windows.bounds,
    }


def concatenate_batches(buffered: dict[str, Any], events: Events, names: tuple) -> Events:
    """Join buffered and new events, with one realization per window, and infer their clock."""
    parts = buffered, to_arrays(events, names)
    notations = [Notation(**part["notation"]) for part in parts]
    epsilon = np.finfo(float).eps

    def stacked(key: str) -> Stamps:
        # Prepend a window bound, so that even an empty part takes part in choosing the unit.
        columns = [np.append(p["bounds"].flat[0].astype(p[key].dtype), p[key]) for p in parts]
        stamps = [Stamps(*pair, epsilon) for pair in zip(columns, notations, strict=True)]
        both = concatenate(stamps, ["an earlier batch", "X"])
        return both._replace(values=np.delete(both.values, [0, columns[0].size]))

    stamps = stacked("values")
    bounds = stacked("bounds").values.reshape(-1, 2)
    # Discard precision warnings, which each batch has already given.
    with noted_warnings():
        clock, ticks = read_clock(stamps, float(np.abs(bounds).max()))
    return events._replace(
        _values=stamps.values,
        _ticks=ticks,
        _clock=clock,
        _streams=Labels(np.concatenate([part["codes"] for part in parts]), (*names, None)),
        _marks=None,
        _fields={},
        _index=np.append(buffered["index"], events._index + len(buffered["bounds"])),
        _windows=Windows(bounds, np.arange(len(bounds))),
        _realization_names=tuple(range(len(bounds))),
    )


def on_clock(events: Events, timescale: TimeScale) -> Events:
    """Convert to ticks of ``timescale``; if rescaled, they count from an event of each window."""
    clock = events._clock
    factor = clock.timescale.tick / timescale.tick
    if factor == 1:
        return events._replace(_clock=replace(clock, timescale=timescale))
    whole, rest = clock.locate(events._windows.bounds)
    origins = whole[:, 0].copy()
    origins[events._index] = events._ticks
    bounds = (whole - origins[:, None] + rest) * float(factor.numerator) / float(factor.denominator)
    if np.abs(bounds).max() >= _MAX_WINDOW_TICKS:
        raise ValueError(
            "A window of X is too long for the clock of the first batches. Begin with the longest "
            "window, or round the stamps to a grid."
        )
    ticks = _rescaled(events._ticks - origins[events._index], factor, events, timescale)
    return events._replace(
        _values=ticks,
        _ticks=ticks,
        _clock=Clock(Notation(), Fraction(1), 0, 1e-9, 0, timescale),
        _windows=Windows(bounds, np.arange(len(bounds))),
    )


def _rescaled(
    ticks: np.ndarray, factor: Fraction, events: Events, timescale: TimeScale
) -> np.ndarray:
    """``ticks * factor`` as integers. Stamps off the grid of ``timescale`` are refused."""
    divisor = int(np.gcd.reduce(ticks))
    if (multiple := divisor * factor).denominator == 1:
        return ticks // max(divisor, 1) * int(multiple)
    scaled = ticks * float(factor)
    nearest = np.rint(scaled)
    is_float = events._values.dtype.kind == "f"
    if timescale.gridded and not (is_float and np.abs(scaled - nearest).max() <= _FLOAT_TOLERANCE):
        raise ValueError(
            "The stamps of X are finer than the grid of "
            f"{timescale.format_ticks(1)} that the first batches had, on which the "
            "sums are kept. Round them to it, or begin with a batch of the finest clock."
        )
    return nearest.astype(np.int64)
