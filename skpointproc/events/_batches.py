"""Putting the successive batches of `partial_fit` on a common clock.

The clock resolution is inferred per batch, and is too coarse for a small one. So the first batches
are buffered until together they determine it, and later ones are converted to that resolution.
"""

from dataclasses import asdict, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import noted_warnings
from ._clock import MIN_EVENTS_FOR_ROUNDING, Clock, TimeScale, read_clock
from ._columns import Labels
from ._events import Events
from ._stamps import Notation, Stamps, concatenate
from ._windows import Windows

# The clock is fixed once there are this many distinct stamps, or this many buffered events.
MIN_STAMPS = 256
MAX_BUFFERED = 100_000
_MAX_WINDOW_TICKS = 2**60
# Rounding error, in ticks, allowed for float stamps whose batch was too small to reveal the grid.
_FLOAT_TOLERANCE = 1e-4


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
