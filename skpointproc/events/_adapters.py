"""The arguments of `Events`, from the other forms in which event data come.

These are one array per stream, in a list, a dict or a container of pynapple, neo, spikeinterface,
pynwb or tick (`stack_streams`); the columns of a frame (`frame_arguments`); and the durations
between events (`duration_arguments`).
"""

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import listing, warn
from .._core.merging import WORTH_MERGING, merge_sorted
from ..exceptions import ClockWarning
from ._columns import (
    Labels,
    code_type,
    combine_labels,
    find_column,
    fold,
    frame_column,
    is_frame,
    named_columns,
    parse_fields,
    parse_labels,
    parse_marks,
    parse_streams,
    plain,
)
from ._plausibility import (
    date_column,
    refuse_overlaid_days,
    refuse_packed,
    refuse_steps_back,
    symbol_column,
)
from ._stamps import (
    Stamps,
    concatenate,
    in_rows_of,
    is_a,
    is_time_series,
    parse_stamps,
    quantity_in_seconds,
)
from ._windows import is_sorted, seconds_pairs, spans_of, time_order

# A stream that was observed for less than this share of the windows cuts them to its own.
MIN_OBSERVED_SHARE = 0.9
# In a time vector, a step of this many samples is a pause.
PAUSE_SAMPLES = 10


class Recording(NamedTuple):
    """One realization: the stamps of each stream, and its windows if they are known.

    If some streams were observed for a part of that time, ``common`` is when all were.
    """

    streams: Mapping[Hashable, Any]
    window: list | None
    common: list | None = None


class Rows(NamedTuple):
    """The arguments of `Events`, with the realizations and then the streams end to end."""

    stamps: Stamps
    streams: Labels
    marks: np.ndarray | None
    realizations: Labels | None
    window: Any
    fields: dict[str, np.ndarray] | None


def stack_streams(
    X: Any, unit: str | None = None, sampling_rate: Any = None, uses_support: bool = True
) -> Rows:
    """Concatenate one array of stamps per stream, or per realization and stream."""
    if _is_sorting(X):
        rate = float(X.sampling_frequency)
        if unit is not None or sampling_rate not in (None, rate):
            raise ValueError(
                f"This sorting holds sample numbers at {rate:g} Hz. Leave unit and sampling_rate "
                "out."
            )
        sampling_rate = None if _has_own_times(X) else rate
    is_labelled = isinstance(X, Mapping) and _is_nested(list(X.values()))
    recordings = _recordings(list(X.values()) if is_labelled else X)
    labels = tuple(map(plain, X) if is_labelled else range(len(recordings)))
    if len(labels) != len(recordings):
        raise ValueError("Each value of X must be one realization. Pass a list of them instead.")
    if uses_support:
        recordings = [one._replace(window=one.common or one.window) for one in recordings]
    if not any(recording.streams for recording in recordings):
        raise ValueError(
            "streams must be a dict or list with one array of stamps per stream, and not empty. "
            "For a table use Events.from_frame."
        )
    entries = [(k, *entry) for k, one in enumerate(recordings) for entry in one.streams.items()]
    trials, names, items = zip(*entries, strict=True)
    places = [f"stream {name!r}" for name in names]
    if len(recordings) > 1:
        places = [f"{place} of realization {k}" for place, k in zip(places, trials, strict=True)]
    parts = [parse_stamps(t, unit, at, sampling_rate) for t, at in zip(items, places, strict=True)]
    sizes = [part.values.size for part in parts]

    code_of = {name: code for code, name in enumerate(dict.fromkeys(names))}
    codes: np.ndarray = np.array([code_of[name] for name in names], code_type(len(code_of)))
    streams = Labels(codes.repeat(sizes), tuple(code_of))
    realizations = None
    window: Any = recordings[0].window
    if len(recordings) > 1 or is_labelled:
        realizations = Labels(np.repeat(np.int32(trials), sizes), labels)
        windows = [recording.window for recording in recordings]
        window = dict(zip(labels, windows, strict=True)) if all(windows) else None
    fields = None
    if is_a(X, "pynapple", "TsdFrame"):
        fields = dict(zip(map(str, X.columns), X.values.T, strict=True))
    marks = _marks(items, sizes)
    rows = Rows(concatenate(parts, places), streams, marks, realizations, window, fields)
    if not (uses_support and any(one.common is not None for one in recordings)):
        return rows
    return _within(rows, [recordings[k].common for k in trials], parts)


def _within(rows: Rows, commons: list[list | None], parts: list[Stamps]) -> Rows:
    """The rows of each of the ``parts`` that lie in its spans, which are in seconds."""
    masks = []
    for common, (values, notation, _) in zip(commons, parts, strict=True):
        if common == []:
            raise ValueError(
                "The streams were never all observed at once. Pick some that were, or state window."
            )
        ends = np.ravel(
            [(float(start), float(end)) for start, end in common or [(-np.inf, np.inf)]]
        )
        masks.append(ends.searchsorted(values * float(notation.scale), "right") % 2 == 1)
    kept = np.flatnonzero(np.concatenate(masks))
    stamps, streams, marks, realizations, window, _ = rows
    warn(
        f"Some streams were observed for only a part of the time. Only the time in which all were "
        f"is kept, with {kept.size:,} of {stamps.values.size:,} events. For more, leave those out.",
        ClockWarning,
    )
    marks = None if marks is None else marks[kept]
    stamps = stamps._replace(values=stamps.values[kept])
    return Rows(
        stamps, streams.take(kept), marks, realizations and realizations.take(kept), window, None
    )


def in_time_order(stamps: Stamps, labels: Labels) -> tuple[Stamps, Labels]:
    """Sort stacked streams by time. Two long ones are sorted apart and merged, which is faster."""
    values = stamps.values
    if len(labels.names) == 2 and values.size > WORTH_MERGING:
        parts = np.split(values, [labels.codes.searchsorted(np.int8(1))])
        values, codes = merge_sorted(
            *(part if is_sorted(part, None) else np.sort(part) for part in parts)
        )
    else:
        order = time_order(values, None)
        values = values[order]
        codes = labels.codes[order]
    return stamps._replace(values=values), labels._replace(codes=codes)


def is_by_stream(X: Any) -> bool:
    """Whether X holds one array per stream, rather than one row per event."""
    if isinstance(X, list | tuple):
        is_arrays = len(X) > 0 and np.iterable(X[0]) and not isinstance(X[0], str)
        return is_arrays or _is_nested(X) or (len(X) > 0 and _is_one_stream(X[0]))
    return isinstance(X, Mapping) or (is_container(X) and not _is_one_stream(X))


def is_container(X: Any) -> bool:
    """Whether X is another library's object for events."""
    return _is_one_stream(X) or _is_units(X) or _is_collection(X)


def _is_nested(X: Any) -> bool:
    """Whether X is a list of realizations, each with one array per stream."""
    if not (isinstance(X, list | tuple) and X):
        return False
    first = X[0]
    if isinstance(first, list | tuple):
        return len(first) > 0 and np.iterable(first[0]) and not isinstance(first[0], str)
    return isinstance(first, Mapping) or _is_units(first) or _is_collection(first)


def _is_one_stream(X: Any) -> bool:
    return is_time_series(X) or is_a(X, "neo", "SpikeTrain", "SpikeTrainProxy")


def _is_units(X: Any) -> bool:
    """Whether X is an NWB table of units, or the frame that it gives."""
    if isinstance(X, pd.DataFrame) and "spike_times" in X.columns:
        return len(X) > 0 and np.ndim(X["spike_times"].iloc[0]) == 1
    return is_a(X, "pynwb", "Units")


def _is_sorting(X: Any) -> bool:
    return is_a(X, "spikeinterface", "BaseSorting", "SortingAnalyzer")


def _is_collection(X: Any) -> bool:
    """Whether X is another library's object for several streams."""
    return (
        is_a(X, "pynapple", "TsGroup")
        or is_a(X, "neo", "SpikeTrainList", "Segment", "Block", "Group", "ObjectList")
        or _is_sorting(X)
        or is_a(X, "tick", "SimuPointProcess", "SimuHawkesMulti")
    )


def _recordings(X: Any) -> list[Recording]:
    """One `Recording` for each realization in X; none if X is not a collection of streams."""
    if _is_sorting(X):
        return [_segment_of(X, k) for k in range(X.get_num_segments())]
    if is_a(X, "tick", "SimuHawkesMulti"):
        runs = zip(X.timestamps, X.simulation_time, strict=True)
        return [Recording(dict(enumerate(streams)), [(0, end)]) for streams, end in runs]
    if is_a(X, "tick", "SimuPointProcess"):
        return [Recording(dict(enumerate(X.timestamps)), [(0, X.simulation_time)])]
    if is_a(X, "neo", "Block"):
        return _realizations_of(X.segments)
    if is_a(X, "neo", "Segment", "Group", "SpikeTrainList", "ObjectList"):
        return _recordings(list(getattr(X, "spiketrains", X)))
    if isinstance(X, pd.DataFrame) and not _is_units(X):  # a sheet with a padded column each
        X = {name: _unpadded(column) for name, column in X.items()}
    if _is_units(X):
        return [_units_of(X)]
    if _is_nested(X):
        return _realizations_of(X)
    if _is_one_stream(X):
        X = [X]
    if is_a(X, "pynapple", "TsGroup"):
        return [Recording({plain(k): t for k, t in X.items()}, spans_of(X.time_support) or None)]
    if not isinstance(X, Mapping | list | tuple):
        return []
    streams = {plain(k): t for k, t in (X.items() if isinstance(X, Mapping) else enumerate(X))}
    if {"time", "stream"} <= set(map(fold, streams)):
        raise ValueError(
            "One array of stamps per stream is needed, but X holds columns of a table. Make it a "
            "pandas.DataFrame, and use Events.from_frame."
        )
    streams = {k: t.load() if is_a(t, "neo", "SpikeTrainProxy") else t for k, t in streams.items()}
    return [_observed(streams, [_support(train) for train in streams.values()])]


def _unpadded(column: pd.Series) -> pd.Series:
    """Without the missing values at its end."""
    return column[column.notna()[::-1].cummax()[::-1].to_numpy()]


def _realizations_of(X: Any) -> list[Recording]:
    """The recordings of a list of realizations, which must all have the same streams."""
    if any(map(_is_sorting, X)):
        raise ValueError(
            "X is a list of sortings, and one is needed. Join them with spikeinterface's "
            "append_sortings, or make Events of each."
        )
    found = [_recordings(item) for item in X]
    for k, recordings in enumerate(found):
        if not recordings or recordings[0].streams.keys() != found[0][0].streams.keys():
            raise ValueError(
                f"Realization {k} of X does not have one array for each stream of the first. Give "
                "all the same streams, with an empty array for a silent one."
            )
    flat = [recording for recordings in found for recording in recordings]
    return [_matched_by_name(recording, flat[0]) for recording in flat]


def _matched_by_name(recording: Recording, first: Recording) -> Recording:
    """neo keeps no order of spike trains, so a name has the place that it had at first."""
    names, known = (
        [train.name if is_a(train, "neo", "SpikeTrain") else None for train in one.streams.values()]
        for one in (recording, first)
    )
    shared = (set(names) & set(known)) - {None}
    if names == known or not shared:
        return recording
    if len(shared) < len(names):
        raise ValueError(
            f"One segment has the spike trains {listing(known)}, and another {listing(names)}. "
            "Give each unit one name in all segments."
        )
    trains = dict(zip(names, recording.streams.values(), strict=True))
    return recording._replace(
        streams={k: trains[name] for k, name in zip(first.streams, known, strict=True)}
    )


def _has_own_times(X: Any) -> bool:
    """Whether a sorting's times in seconds are other than its sample numbers over their rate."""
    if not X.has_recording():
        return False
    recording = _recording_of(X)
    segments = range(X.get_num_segments())
    return any(recording.has_time_vector(k) or recording.get_start_time(k) for k in segments)


def _recording_of(X: Any) -> Any:
    return X.recording if is_a(X, "spikeinterface", "SortingAnalyzer") else X._recording


def _segment_of(X: Any, k: int) -> Recording:
    """Segment ``k`` of a spikeinterface sorting or analyzer: in samples, or its own seconds."""
    is_analyzer = is_a(X, "spikeinterface", "SortingAnalyzer")
    sorting = X.sorting if is_analyzer else X
    streams = {plain(u): sorting.get_unit_spike_train(u, segment_index=k) for u in sorting.unit_ids}
    if _has_own_times(X):
        recording = _recording_of(X)
        ends = np.array([0, X.get_num_samples(k) - 1])
        if recording.has_time_vector(k):
            steps = np.diff(recording.get_times(k)) * X.sampling_frequency
            pauses = np.flatnonzero(np.abs(steps - 1) > PAUSE_SAMPLES)
            ends = np.sort(np.concatenate((ends, pauses, pauses + 1)))
        seconds = partial(recording.sample_index_to_time, segment_index=k)
        streams = {u: parse_stamps(seconds(train), "s") for u, train in streams.items()}
        return Recording(streams, seconds_pairs(seconds(ends).reshape(-1, 2)))
    is_known = is_analyzer or sorting.has_recording()
    return Recording(streams, [(0, X.get_num_samples(k))] if is_known else None)


def _units_of(table: Any) -> Recording:
    """The spike trains of an NWB table of units, in seconds."""
    is_pandas = isinstance(table, pd.DataFrame)
    ids, columns = (table.index, table.columns) if is_pandas else (table.id[:], table.colnames)
    names = [plain(name) for name in ids]
    if "spike_times" not in columns or len(set(names)) < len(names):
        raise ValueError("A table of units needs the column 'spike_times', and distinct ids.")
    trains = zip(names, table["spike_times"][:], strict=True)
    streams = {name: parse_stamps(times, "s", f"unit {name!r}") for name, times in trains}
    for name, stamps in streams.items():
        remedy = "Add the time of its restart to the later ones, or sort them if they are right."
        refuse_steps_back(stamps, None, in_rows_of(f"the spike times of unit {name!r}"), remedy)
    if "obs_intervals" not in columns:
        return Recording(streams, None)
    return _observed(streams, [(seconds_pairs(spans), True) for spans in table["obs_intervals"][:]])


def _support(item: Any) -> tuple[list, bool] | None:
    """When a stream was observed, and whether that says more than its first and last event."""
    if is_a(item, "neo", "SpikeTrain"):
        return [
            (
                quantity_in_seconds(item.t_start, "t_start"),
                quantity_in_seconds(item.t_stop, "t_stop"),
            )
        ], True
    if not is_time_series(item):
        return None
    spans = spans_of(item.time_support)
    if len(item) and not spans:  # pynapple gives one instant no support
        spans = seconds_pairs([item.t[[0, -1]]])
    return spans, bool(spans) and (not len(item) or spans != [tuple(item.t[[0, -1]])])


def _observed(streams: Mapping, supports: list[tuple[list, bool] | None]) -> Recording:
    """With the time in which any stream was observed, if that is known for all."""
    known = [support for support in supports if support is not None]
    if len(known) < len(supports):
        return Recording(streams, None)
    union: list = []
    for start, end in sorted(span for spans, _ in known for span in spans):
        if union and start < union[-1][1]:
            union[-1][1] = max(union[-1][1], end)
        elif not (union and start == end == union[-1][1]):
            union.append([start, end])
    if not union or any(start == end for start, end in union):
        return Recording(streams, None)
    min_time = MIN_OBSERVED_SHARE * np.diff(union).sum()
    common = None
    for spans, is_stated in known:
        if is_stated and np.diff(spans).sum() < min_time:
            pairs = product(union if common is None else common, spans)
            meets = ([max(one[0], other[0]), min(one[1], other[1])] for one, other in pairs)
            common = sorted([start, end] for start, end in meets if start < end)
    return Recording(streams, union, common)


def _marks(items: tuple, sizes: list[int]) -> np.ndarray | None:
    """The data of pynapple's Tsd as marks, which are missing for the other streams."""
    data = [item.values if is_a(item, "pynapple", "Tsd") else None for item in items]
    if all(values is None for values in data):
        return None
    pairs = zip(data, sizes, strict=True)
    return np.concatenate(
        [np.full(size, np.nan) if values is None else values for values, size in pairs]
    )


# Frames and durations


def frame_arguments(
    frame: Any, roles: dict[str, Any], fields: Any, unit: str | None, sampling_rate: Any
) -> dict[str, Any]:
    """For `Events.from_frame`; ``roles`` names the time, stream, mark and realization columns."""
    if not is_frame(frame):
        raise ValueError(f"df must be a pandas or polars DataFrame; got {type(frame).__name__}.")
    times, streams, marks, realizations = (
        _select_column(frame, wanted, role) for role, wanted in roles.items()
    )
    name = f"column {roles['time']!r}"
    if isinstance(times, pd.Series):
        times = times.reset_index(drop=True)
    stamps = parse_stamps(times, unit, name, sampling_rate)
    streams = parse_streams(streams, len(frame))
    refuse_packed(stamps, in_rows_of(name))
    if realizations is None:
        _refuse_several_clocks(frame, stamps, streams, roles["time"])
    return {
        "times": stamps,
        "streams": streams,
        "marks": marks,
        "realizations": realizations,
        "fields": {
            field: _select_column(frame, wanted, "fields")
            for field, wanted in named_columns(fields).items()
        },
    }


def _refuse_several_clocks(frame: Any, stamps: Stamps, streams: Labels, time: Any) -> None:
    columns = list(frame.columns)
    dates = date_column(columns)
    if dates is not None and dates != find_column(columns, time, "time"):
        refuse_overlaid_days(stamps, frame_column(frame, dates), columns[dates], "the frame")
    # Plain numbers in a frame are as likely to be sorted arrays that were joined.
    if stamps.notation.unit is not None:
        series = streams.codes
        if (symbols := symbol_column(columns)) is not None:
            series = (
                series
                + len(streams.names) * pd.factorize(np.asarray(frame_column(frame, symbols)))[0]
            )
        remedy = "Sort the frame, or give it to read_events with clock_steps= or timezone=."
        refuse_steps_back(stamps, series, in_rows_of(f"column {time!r}"), remedy)


def _select_column(frame: Any, wanted: Any, role: str) -> Any:
    """The column that `find_column` finds, or None. Several columns of labels give tuples."""
    columns = list(frame.columns)
    # A tuple can also be the name of one column.
    is_several = isinstance(wanted, list | tuple) and wanted and wanted not in columns
    if is_several and role in ("stream", "realization"):
        parts = [
            parse_labels(_select_column(frame, name, role), len(frame), f"column {name!r}")
            for name in wanted
        ]
        return combine_labels(parts)
    position = find_column(columns, wanted, role)
    return None if position is None else frame_column(frame, position)


def duration_arguments(
    x: Any, marks: Any, fields: Any, unit: str | None, sampling_rate: Any
) -> dict[str, Any]:
    """For `Events.from_durations`: the stamps are 0 and the cumulative sums of ``x``."""
    gaps = parse_stamps(x.to_numpy() if isinstance(x, pd.Series) else x, unit, "x", sampling_rate)
    values = gaps.values
    if gaps.notation.kind == "datetime" or not values.size or values.min() < 0:
        raise ValueError(
            "x must hold durations: at least one, and none negative. Stamps go to Events(times)."
        )
    if values.dtype.kind == "i" and values.sum(dtype=float) >= 2**62:
        raise ValueError("The sum of x is beyond what 64 bits hold. Use a coarser unit.")
    # In extended precision, rounding errors do not add up and hide the clock's grid.
    sums = np.cumsum(values, dtype=np.longdouble if gaps.epsilon else None).astype(values.dtype)
    marks = parse_marks(marks, values.size)
    return {
        "times": Stamps.computed(np.append(0, sums), gaps.notation),
        "marks": None if marks is None else np.append(np.nan, marks),
        "fields": {
            name: pd.Series(column).reindex(range(-1, values.size))
            for name, column in parse_fields(fields, values.size).items()
        },
    }
