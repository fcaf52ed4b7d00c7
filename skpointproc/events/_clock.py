"""The clock of a set of stamps, on which every time is a whole number of ticks.

`read_clock` finds the coarsest grid ``phase + tick * step`` that holds all stamps. Its step is the
greatest common divisor of their differences: exact for integers, and to within rounding error for
floats. Floats on no grid get the last bit of the largest one as their tick. So one compiled kernel
serves all clocks, and equal lags compare equal.

A time is written in one of three units:

- the *stored* unit, that of `Stamps.values` and of the bounds of windows;
- *ticks*, in which all kernels compute;
- the unit of *results* and of parameters: seconds if the stamps have a unit, and otherwise theirs.

`Clock` converts stored values, and `TimeScale` converts durations between ticks and results.
"""

import datetime as dt
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._checks import brief, check_positive, is_number, warn
from .._core.lags import check_bins
from .._core.walk import MAX_TICK
from ..exceptions import ClockWarning
from ._columns import check_streams, plain
from ._stamps import SECONDS, Notation, Stamps, is_quantity, quantity_in_seconds

Duration: TypeAlias = float | str | dt.timedelta | np.timedelta64

# Fewer stamps can lie on a common grid by chance, so they are not assumed to be rounded to it.
MIN_EVENTS_FOR_ROUNDING = 20
# A candidate grid is tried on this many stamps before it is checked on all.
_N_TRIED_FIRST = 512

_DURATION_TEXT = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*(\w+)\s*")
_DURATION_UNITS = SECONDS | {
    "\N{MICRO SIGN}s": SECONDS["us"],
    "\N{GREEK SMALL LETTER MU}s": SECONDS["us"],
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86400),
    "D": Fraction(86400),  # as pandas spells it
}


@dataclass(frozen=True)
class TimeScale:
    """Converts durations between ticks and the unit of results.

    ``gridded``: the stamps lie on a grid whose step is the tick; else the tick is a float's ulp.
    ``rounded``: the stamps are taken as rounded, so that a true time lies anywhere in its tick.
    """

    tick: Fraction
    in_seconds: bool
    gridded: bool
    rounded: bool

    def parse(self, value: Any, name: str) -> float:
        """A positive duration parameter, in the unit of results."""
        duration = parse_duration(value, name, self.in_seconds)
        if duration > self.tick * (MAX_TICK // 4):
            raise ValueError(
                f"{name}={value!r} is far longer than these stamps can span. Lower it; numbers are "
                f"in {self.unit_words}."
            )
        return duration

    @property
    def unit_words(self) -> str:
        """The unit of results, for messages."""
        return "seconds" if self.in_seconds else "the unit of the stamps"

    def format(self, duration: float) -> str:
        return format_duration(duration, self.in_seconds)

    def format_ticks(self, ticks: float) -> str:
        return self.format(self.from_ticks(ticks))

    def measure(self, durations: Any) -> Any:
        """Convert to ticks without rounding, as for a bin width, whose error would accumulate."""
        ticks = np.multiply(durations, float(1 / self.tick))
        return snap(ticks) if self.gridded else ticks

    def to_ticks(self, durations: Any) -> Any:
        """Convert to ticks, rounded to whole ones if a tick is just the floats' precision."""
        ticks = self.measure(durations)
        return ticks if self.gridded else np.rint(ticks)

    def from_ticks(self, ticks: Any) -> Any:
        """Convert to the unit of results."""
        return _multiply(ticks, self.tick)


@dataclass(frozen=True)
class Clock:
    """Converts stored values to ticks and to the unit of results.

    A stored stamp is ``phase + tick * step``, to within ``tolerance``. `Events.times` count from
    the stored value ``origin``.
    """

    notation: Notation
    step: Fraction
    phase: float
    tolerance: float
    origin: int
    timescale: TimeScale

    def locate(self, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tick at or before each stored value, and the fraction of a tick left over."""
        if bounds.dtype.kind == "i":
            whole, rest = np.divmod(bounds - self.phase, int(self.step))
            return whole, rest / int(self.step)
        position = _multiply(bounds - self.phase, 1 / self.step)
        if np.abs(position).max(initial=0) >= MAX_TICK:
            raise ValueError("window reaches too far beyond the stamps. Check its unit.")
        return self.split(position)

    def split(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split into whole ticks and fractions, snapping values within rounding error of a tick."""
        nearest = np.rint(position)
        slack = self.tolerance / float(self.step) + 2 * np.spacing(np.abs(position))
        position = np.where(np.abs(position - nearest) <= slack, nearest, position)
        whole = np.floor(position)
        return whole.astype(np.int64), position - whole

    def stored(self, ticks: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The stored value of each tick."""
        if dtype.kind == "i":
            return self.phase + ticks * int(self.step)
        return self.phase + _multiply(ticks, self.step)

    def public(self, values: np.ndarray) -> np.ndarray:
        """Stored values in the unit of results, counted from the origin."""
        if self.notation.unit is None and not self.notation.decimals:
            return values
        return _multiply(values - self.origin, self.notation.scale)

    def as_stamp(self, value: Any) -> Any:
        """One stored value, written like the stamps. It may lie between two stored units."""
        notation = self.notation
        if notation.kind == "number":
            return notation.restore(np.array([value])).item()
        whole = math.floor(value) if isinstance(value, float) else value
        stamp = notation.restore(np.array([whole]))[0]
        if value == whole:
            return stamp
        return stamp + pd.Timedelta(float(value - whole), notation.unit)

    def parse_length(self, duration: Any, name: str) -> Fraction:
        """A duration parameter as an exact fraction of the stored unit, free of float noise."""
        value = self.timescale.parse(duration, name)
        length = Fraction(f"{value:.12g}")
        if not math.isclose(length, value, rel_tol=4e-16):
            length = _simplest_fraction(value * (1 - 4e-16), value * (1 + 4e-16))
        return length / self.notation.scale


def _multiply(values: Any, factor: Fraction) -> Any:
    """Multiply by an exact fraction. Dividing last makes 3 ticks of 1/10 come out as 0.3."""
    if max(factor.numerator, factor.denominator) < 2**53:
        return np.multiply(values, float(factor.numerator)) / float(factor.denominator)
    return np.multiply(values, float(factor))


def snap(ticks: Any) -> Any:
    """Remove float noise from whole and half ticks: 0.3 / 0.1 is 3."""
    nearest = np.rint(2 * ticks) / 2
    slack = np.minimum(1e-9 * np.abs(ticks), 1e-3)
    return np.where(np.abs(ticks - nearest) <= slack, nearest, ticks)[()]


def bins_per_side(max_lag: float, bin_width: float) -> int:
    """How many multiples of the width lie in (0, max_lag]; too many are refused."""
    reach = snap(max_lag / bin_width)
    check_bins(2 * reach + 1)
    return math.floor(reach)


# Finding the grid


class ClockGrid(NamedTuple):
    """Stamps as ``phase + ticks * step``, each to within ``tolerance``."""

    ticks: np.ndarray
    step: Fraction
    phase: float
    tolerance: float


def read_clock(stamps: Stamps, extent: float = 0.0) -> tuple[Clock, np.ndarray]:
    """Find the clock and the tick of each stamp. Windows reach to ``extent`` in magnitude."""
    values = stamps.values
    notation = stamps.notation
    low, high = (values.min().item(), values.max().item()) if values.size else (0, 0)
    largest = max(abs(low), abs(high))
    if values.dtype.kind == "i":
        found: ClockGrid | None = integer_grid(values)
    else:
        precision = _float_spacing(largest, stamps.epsilon)
        found = float_grid(values, precision)
        if precision > 1 or (found is None and precision * values.size > 1e-4 * (high - low) > 0):
            warn(
                f"The stamps have lost their precision: near {largest:.3g} these floats are "
                f"{precision:.3g} apart. Load them as int64 or datetime64, or subtract an origin "
                "before they become floats.",
                ClockWarning,
            )
    # Without a grid, the last bit of the largest float serves as the tick.
    grid = found or _binary_grid(values, _float_spacing(max(largest, extent), np.finfo(float).eps))
    if (largest + abs(grid.phase)) / grid.step >= MAX_TICK:
        raise ValueError(
            f"A stamp of {largest:.3g} is too large for its clock. Subtract an origin."
        )
    gridded = found is not None
    rounded = gridded and values.size >= MIN_EVENTS_FOR_ROUNDING
    timescale = TimeScale(grid.step * notation.scale, notation.unit is not None, gridded, rounded)
    origin = _choose_origin(low, largest, notation) if values.dtype.kind == "i" else 0
    return Clock(notation, grid.step, grid.phase, grid.tolerance, origin, timescale), grid.ticks


def integer_grid(values: np.ndarray) -> ClockGrid:
    """The coarsest grid that holds every integer: its step is the GCD of their differences."""
    step = int(np.gcd.reduce(np.diff(values[:_N_TRIED_FIRST])))
    if step != 1 and values.size:
        step = int(np.gcd.reduce(values - values[0])) or 1
    if step <= 1:
        return ClockGrid(values, Fraction(1), 0, 0.0)
    return ClockGrid(values // step, Fraction(step), int(values[0]) % step, 0.0)


def float_grid(values: np.ndarray, precision: float) -> ClockGrid | None:
    """The decimal or sampling grid of floats that are ``precision`` apart, if there is one."""
    grid = _decimal_grid(values, precision)
    if grid is not None:
        return grid
    distinct = np.unique(values[: 8 * _N_TRIED_FIRST])
    # The wide tolerance admits the noise that a cumulative sum or a subtracted origin leaves.
    for tolerance in (4096 * precision, 2 * precision):
        grid = _sampling_grid(values, distinct, tolerance)
        if grid is not None:
            return grid
    return None


def _decimal_grid(values: np.ndarray, precision: float) -> ClockGrid | None:
    """The `integer_grid` of ``values * 10**decimals``, for the fewest decimals that are exact."""
    for decimals in range(23):  # 1e22 is the last power of ten that a float holds exactly
        scale = 10.0**decimals
        if decimals and 4 * precision * scale > 1:
            return None
        tolerance = min(4 * precision, 1 / (8 * scale))
        for part in (values[:_N_TRIED_FIRST], values):
            whole = np.rint(part * scale)
            if np.abs(whole / scale - part).max() > tolerance or np.abs(whole).max() >= 2**62:
                break
        else:
            grid = integer_grid(whole.astype(np.int64))
            return ClockGrid(grid.ticks, grid.step / 10**decimals, grid.phase / scale, tolerance)
    return None


def _sampling_grid(values: np.ndarray, distinct: np.ndarray, tolerance: float) -> ClockGrid | None:
    """A grid such as ``k / 30000``, by Euclid's algorithm with error bounds.

    The step starts as the shortest gap. Each longer distance ``d`` is written as ``step * p / q``
    with the smallest ``q`` that the errors allow, and the step becomes ``d / p``. None if it falls
    so low that any numbers would fit.
    """
    error = 2 * tolerance
    gaps = np.diff(distinct)
    gaps = np.sort(gaps[gaps > error])
    if not gaps.size:
        return None
    phase = float(values.min())
    span = float(values.max()) - phase
    # Increasing distances refine the step until it is precise enough for the whole span.
    ranks = np.unique(np.geomspace(1, distinct.size - 1, 32).astype(int))
    distances = distinct[ranks] - distinct[0]
    probes = np.concatenate((gaps[:16], gaps[:: gaps.size // 16 + 1], distances[distances > error]))
    step = float(gaps[0])
    step_error = error
    # Arbitrary gaps have a common divisor this small within the tolerance, so it is no evidence.
    finest = math.sqrt(1000 * tolerance * step)
    for distance in (*np.sort(probes).tolist(), span):
        slack = (error + step_error * distance / step) / step
        if not math.isfinite(slack + distance / step):
            return None
        ratio = _simplest_fraction(distance / step - slack, distance / step + slack)
        if slack <= 1 / 4 and ratio:
            step = distance / ratio.numerator
            step_error = error / ratio.numerator
        if step < finest:
            return None
    exact = _simplest_fraction(step - step_error, step + step_error)
    for candidate in (exact, Fraction(step)):
        ticks = np.rint((values - phase) / float(candidate))
        if np.abs(ticks * float(candidate) + phase - values).max() <= 2 * error:
            return ClockGrid(ticks.astype(np.int64), candidate, phase, 2 * error)
    return None


def _simplest_fraction(low: float | Fraction, high: float | Fraction) -> Fraction:
    """The fraction of least denominator in a closed interval above 0, by continued fractions."""
    low = Fraction(low)
    high = Fraction(high)
    if math.ceil(low) <= high:
        return Fraction(round((low + high) / 2))
    whole = math.floor(low)
    return whole + 1 / _simplest_fraction(1 / (high - whole), 1 / (low - whole))


def _binary_grid(values: np.ndarray, step: float) -> ClockGrid:
    """Round floats that lie on no grid to multiples of ``step``, a power of 2."""
    ticks = np.empty(values.size, np.int64)
    chunk = 2**16
    for start in range(0, values.size, chunk):  # in chunks, to spare a copy of all the stamps
        ticks[start : start + chunk] = np.rint(values[start : start + chunk] / step)
    return ClockGrid(ticks, Fraction(step), 0.0, step / 2)


def _float_spacing(magnitude: float, epsilon: Any) -> float:
    """The distance between floats of relative precision ``epsilon`` near ``magnitude``."""
    return math.ldexp(float(epsilon), math.frexp(magnitude)[1] - 1)


def _choose_origin(first: int, largest: int, notation: Notation) -> int:
    """Midnight before the first stamp, or 0 where float seconds from 0 keep every digit."""
    if notation.unit is None or (notation.kind != "datetime" and largest < 2**50):
        return 0
    offset = 0
    if notation.zone is not None:
        seconds = notation.restore(np.array([first]))[0].utcoffset().total_seconds()
        offset = int(int(seconds) / notation.scale)
    return first - (first + offset) % int(86400 / notation.scale)


# Parameters that are durations: numbers, timedeltas, or strings such as "250us"


def parse_period(period: Any, name: str, in_seconds: bool) -> float:
    """A duration, or for None a day."""
    if period is not None:
        return parse_duration(period, name, in_seconds)
    if not in_seconds:
        raise ValueError(
            f"The stamps are plain numbers, so the length of a day is unknown. Give {name} in "
            "their unit, or state that unit, as in Events(..., unit='ms')."
        )
    return 86_400.0


def parse_duration(value: Any, name: str, in_seconds: bool) -> float:
    """A positive duration, in the unit of results."""
    return check_positive(_signed_duration(value, name, in_seconds), name)


def parse_lags(values: Any, name: str, in_seconds: bool) -> np.ndarray:
    """Signed durations of any shape, in the unit of results."""
    if is_quantity(values):
        return parse_lags(values.magnitude, name, True) * _signed_duration(
            values.units, name, in_seconds
        )
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"The entries of {name} differ in length. Write all in one form."
        ) from None
    if array.dtype.kind in "US":  # numpy turns numbers beside strings into strings
        array = np.asarray(values, dtype=object)
    if array.dtype.kind not in "iuf":
        flat = [_signed_duration(value, name, in_seconds) for value in array.ravel()]
        array = np.reshape(flat, array.shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; remove the NaN or infinite values.")
    return array.astype(float)


def parse_offsets(offsets: Any, stream_names: tuple, in_seconds: bool) -> list[float]:
    """A signed duration for each stream, in the unit of results; 0 for those not in the mapping."""
    if not isinstance(offsets, Mapping):
        raise ValueError(
            f"offsets must map streams to durations, as in {{'K': '-250us'}}; got {offsets!r}."
        )
    given = {plain(name): offset for name, offset in offsets.items()}
    check_streams(tuple(given) or stream_names, stream_names)
    lags = [given.get(name, 0) for name in stream_names]
    if any(np.ndim(lag) for lag in lags):
        raise ValueError(f"offsets must give each stream one duration; got {brief(offsets)}.")
    return [parse_lags(lag, "offsets", in_seconds).item() for lag in lags]


def _signed_duration(value: Any, name: str, in_seconds: bool) -> float:
    """One duration in the unit of results. It may state a unit only if the stamps have one."""
    if is_number(value):
        return float(value)
    match = _DURATION_TEXT.fullmatch(value) if isinstance(value, str) else None
    if match and match[2] in _DURATION_UNITS:
        seconds = Fraction(match[1]) * _DURATION_UNITS[match[2]]
    elif is_quantity(value) and value.size == 1:
        seconds = Fraction(quantity_in_seconds(value, name))
    elif isinstance(value, dt.timedelta | np.timedelta64) and not pd.isna(value):
        seconds = pd.Timedelta(value).as_unit("ns").value * SECONDS["ns"]
    else:
        raise ValueError(
            f"{name} must be a number, a timedelta or a string such as '250us' (units: ns, us, "
            f"ms, s, min, h, d); got {value!r}."
        )
    if not in_seconds:
        raise ValueError(
            f"{name}={value!r} has a unit, but the stamps are plain numbers. Give {name} as a "
            "number in their unit, or state that unit, as in Events(..., unit='ms')."
        )
    return float(seconds)


def is_duration(value: Any) -> bool:
    """Whether it is a timedelta, or a string such as ``"250us"``."""
    if isinstance(value, str):
        return bool((match := _DURATION_TEXT.fullmatch(value)) and match[2] in _DURATION_UNITS)
    return isinstance(value, dt.timedelta | np.timedelta64)


def format_duration(value: float, in_seconds: bool, digits: int = 6) -> str:
    """A duration in the unit of results as text, such as ``"250 ms"``."""
    if not in_seconds:
        return f"{value:.{digits}g}"
    name, size = readable_unit(value)
    return f"{value / size:.{digits}g} {name}"


def readable_unit(seconds: float) -> tuple[str, float]:
    """The largest unit, up to seconds, in which this duration is at least 1."""
    for name, size in (("s", 1.0), ("ms", 1e-3), ("\N{MICRO SIGN}s", 1e-6)):
        if abs(seconds) >= size:
            return name, size
    return ("ns", 1e-9) if seconds else ("s", 1.0)
