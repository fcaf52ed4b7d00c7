"""Operations on `Events` that transformers and simulators need, and that are not public methods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._columns import Labels, code_type
from ._events import E, Events, replace_stamps, restrict_to
from ._events import relabel_streams as relabel_streams  # TRANSITIONAL
from ._stamps import Notation, Stamps, refine_notation
from ._subwindows import clock_changes, cut_at_changes
from ._windows import Windows


def replace_marks(events: E, marks: np.ndarray | None) -> E:
    """The same rows with other marks, which are neither checked nor copied."""
    return events._replace(_marks=marks)


def as_diurnally_adjusted(events: E) -> E:
    """Record that the daily pattern has been removed, so that no later warning advises it again."""
    return events._replace(_is_diurnally_adjusted=True)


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


def local_spans(events: Events) -> Spans:
    """Cut the windows where the UTC offset of the stamps' zone changes."""
    clock = events._clock
    bounds = np.array(events.windows, float)
    zone = clock.notation.zone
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


def finest_notation(view: Any) -> tuple[Notation, int]:
    """TRANSITIONAL: call `_stamps.refine_notation`."""
    return refine_notation(Stamps(view.row_stamps, view.clock.notation), view.stored_windows.bounds)
