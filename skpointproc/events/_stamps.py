"""Time stamps as the caller wrote them, converted to int64 or float64 without loss.

`parse_stamps` returns the stored numbers with a `Notation`, which records their type, unit and time
zone, so that they can be written back in the same form. Objects of other libraries are recognised
by the names of their classes, without importing those libraries.
"""

import datetime as dt
import math
import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import brief, check_choice, check_positive, is_number

SECONDS = {
    "s": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us": Fraction(1, 10**6),
    "ns": Fraction(1, 10**9),
}
_ISO = (
    r"(?P<local>\d{4}-\d\d-\d\d(?:$|[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?))"
    r"(?: ?(?P<zone>Z|[+-]\d\d(?::?\d\d)?))?"
)
_FLOAT_EPSILON = float(np.finfo(float).eps)
# Stored integers stay below this, which leaves room for their sums.
_MAX_STORED = 2**61

# Maps a row number to a description of its location, for error messages.
Place = Callable[[int], str]


@dataclass(frozen=True)
class Notation:
    """What the stored numbers mean.

    A stored value ``v`` was written ``v / 10**decimals`` in ``unit``, or in samples if there is a
    ``rate`` per second. Datetimes count from 1970, in UTC if they have a ``zone``.
    """

    kind: str = "number"
    unit: str | None = None
    zone: Any = None
    decimals: int = 0
    rate: Fraction | None = None

    @property
    def scale(self) -> Fraction:
        """One stored unit in the unit of results."""
        return SECONDS[self.unit or "s"] / 10**self.decimals / (self.rate or 1)

    @property
    def is_numbers(self) -> bool:
        """Whether the stamps are numbers, with or without a unit, other than sample numbers."""
        return self.kind == "number" and not self.rate

    def is_like(self, other: "Notation") -> bool:
        """Whether stamps in both notations can be compared, after a change of unit."""
        same_kind = self.kind == other.kind and self.rate == other.rate
        return same_kind and (self.zone is None) == (other.zone is None)

    def describe(self) -> str:
        """The kind of stamps, for messages."""
        if self.rate:
            return f"sample numbers at {float(self.rate):.15g} Hz"
        if self.kind != "datetime":
            return f"{self.kind}s"
        return "naive datetimes" if self.zone is None else "datetimes with a time zone"

    def restore(self, values: np.ndarray) -> Any:
        """Stored values in the form in which they were given."""
        if self.kind == "number":
            return values / 10**self.decimals if self.decimals else values.copy()
        if self.kind == "timedelta":
            return pd.TimedeltaIndex(values.astype(f"m8[{self.unit}]"))
        index = pd.DatetimeIndex(values.astype(f"M8[{self.unit}]"))
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)


class Stamps(NamedTuple):
    """Finite stamps, in an array that is not shared with the caller.

    ``epsilon`` is the relative precision of the floats they came as, 0 for integers.
    """

    values: np.ndarray
    notation: Notation
    epsilon: float = 0.0

    @classmethod
    def computed(cls, values: np.ndarray, notation: Notation) -> "Stamps":
        """Stamps that result from arithmetic in int64 or float64."""
        return cls(values, notation, _FLOAT_EPSILON if values.dtype.kind == "f" else 0.0)


def parse_stamps(
    times: Any, unit: str | None, name: str = "times", sampling_rate: Any = None
) -> Stamps:
    """Check and convert numbers, datetimes, timedeltas, ISO 8601 strings or times with a unit."""
    if unit is not None:
        check_choice(unit, "unit", SECONDS, " For sample numbers, give sampling_rate= instead.")
    stamps = times if isinstance(times, Stamps) else _convert(times, name)
    if sampling_rate is not None:
        return _as_samples(stamps, check_rate(sampling_rate, unit), name)
    if unit is None or (unit == stamps.notation.unit and stamps.notation.is_numbers):
        return stamps
    if not stamps.notation.is_numbers:
        raise ValueError(
            f"unit={unit!r} is for numbers, but {name} holds {stamps.notation.describe()}, which "
            "carry their own unit. Leave unit out."
        )
    if stamps.notation.unit is not None:
        stamps = _rescaled(stamps, SECONDS[stamps.notation.unit] / SECONDS[unit])
    return stamps._replace(notation=replace(stamps.notation, unit=unit))


def _convert(times: Any, name: str) -> Stamps:
    """Convert any one-dimensional container, in the unit that it states itself."""
    if is_quantity(times):
        return _from_quantity(times, name)
    if is_time_series(times):
        return _convert(times.t, name)._replace(notation=Notation(unit="s"))
    if isinstance(times, pd.Series):
        _refuse_time_index(times, name)
    array, zone = _as_array(times, name)
    if array.dtype.kind in "OUT" and array.size:
        return _from_objects(array.astype(object), name)
    if array.dtype.kind in "mM":
        return _from_numpy_times(array, zone, in_rows_of(name))
    if array.dtype.kind == "f" and array.size:
        _refuse_missing(~np.isfinite(array), array, in_rows_of(name))
        epsilon = max(float(np.finfo(array.dtype).eps), _FLOAT_EPSILON)
        return Stamps(array.astype(float), Notation(), epsilon)
    if array.dtype.kind in "iu" or not array.size:
        if array.dtype == np.uint64 and array.size and array.max() >= 2**63:
            raise ValueError(f"{name} holds {array.max()}, beyond int64. Subtract an origin.")
        return Stamps(array.astype(np.int64), Notation())
    raise ValueError(f"{name} must hold numbers or datetimes, not {array.dtype}.")


def _as_array(times: Any, name: str) -> tuple[np.ndarray, Any]:
    """A one-dimensional numpy array, and the time zone that it cannot carry. It is then in UTC."""
    dtype = getattr(times, "dtype", None)
    zone = getattr(dtype, "time_zone", None)  # polars hands numpy the time in UTC
    if is_a(dtype, "polars", "Time"):  # as objects they would lose their nanoseconds
        times = times.to_arrow()
    elif isinstance(dtype, pd.ArrowDtype):
        times = pa.array(times)
    if isinstance(times, pa.Array | pa.ChunkedArray):
        if pa.types.is_time(times.type):
            times = times.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
        times = times.to_pandas(date_as_object=False)
    if isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype):
        zone = times.dtype.tz
        times = pd.DatetimeIndex(times).tz_convert(None)
    if np.ma.is_masked(times):
        _refuse_missing(np.ma.getmaskarray(times), times, in_rows_of(name))
    try:
        array = np.asarray(times)
    except ValueError:
        raise ValueError(
            f"{name} holds arrays of different lengths. For one array per stream use "
            "Events.from_streams."
        ) from None
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, one stamp per event; got shape {array.shape}. "
            "For one array per stream use Events.from_streams."
        )
    return array, zone


def _refuse_time_index(series: pd.Series, name: str) -> None:
    """Refuse numbers in no order on a time index, which are probably prices."""
    is_ordered = series.is_monotonic_increasing or series.is_monotonic_decreasing
    if series.index.dtype.kind in "mM" and series.dtype.kind in "iuf" and not is_ordered:
        raise ValueError(
            f"The index of {name} holds times, and its values are in no order. If they are prices "
            "or other marks, pass Events(series.index, marks=series); if stamps, series.to_numpy()."
        )


def _from_quantity(times: Any, name: str) -> Stamps:
    """Keep the unit if it is one of `SECONDS`, since a window is written like the stamps."""
    size = unit_of(times, name)
    stamps = _convert(times.magnitude, name)
    unit = next((unit for unit, seconds in SECONDS.items() if seconds == size), None)
    if unit is None:
        stamps = _rescaled(stamps, size)
    return stamps._replace(notation=Notation(unit=unit or "s"))


def _from_numpy_times(array: np.ndarray, zone: Any, place: Place) -> Stamps:
    """Convert datetime64 or timedelta64; units coarser than seconds become seconds."""
    _refuse_missing(np.isnat(array), array, place)
    unit, _ = np.datetime_data(array.dtype)
    if unit in ("ps", "fs", "as"):
        raise ValueError(f"Stamps in [{unit}] are finer than nanoseconds. Pass them as integers.")
    unit = unit if unit in SECONDS else "s"
    values = array.astype(f"{array.dtype.kind}8[{unit}]").view(np.int64)
    kind = "datetime" if array.dtype.kind == "M" else "timedelta"
    return Stamps(values, Notation(kind, unit, zone))


def _from_objects(array: np.ndarray, name: str) -> Stamps:
    """Convert an array of Python objects, which must all be of one type."""
    place = in_rows_of(name)
    _refuse_missing(pd.isna(array), array, place)
    kind = pd.api.types.infer_dtype(array)
    if kind == "string":
        if re.fullmatch(r"[\d.eE+-]+", array[0]) and not re.fullmatch(_ISO, array[0]):
            raise ValueError(
                f"{name} holds numbers as text, such as {array[0]!r}; numpy makes them so beside "
                "string labels. Pass numbers, as in Events(times, streams)."
            )
        return _from_iso(array, place)
    if kind in ("datetime", "datetime64", "date"):
        return _from_dates(array, place)
    if kind in ("timedelta", "timedelta64"):
        return _convert(pd.to_timedelta(array), name)
    if kind == "time" and not any(time.tzinfo for time in array):
        return _convert(pd.to_timedelta([time.isoformat() for time in array]), name)
    if kind in ("integer", "floating", "mixed-integer-float"):
        numbers = np.array(array.tolist())
        if numbers.dtype != object:
            return _convert(numbers, name)
    raise ValueError(
        f"{name} must hold only numbers that fit 64 bits, only datetimes or only ISO 8601 "
        f"strings; it starts with {array[0]!r}. Convert it to one of those."
    )


def _from_dates(dates: np.ndarray, place: Place) -> Stamps:
    """Convert date and datetime objects. Those with a zone are all put in that of the first."""
    zones = [getattr(date, "tzinfo", None) for date in dates]
    refuse_mixed_zones(np.array([zone is not None for zone in zones]), place)
    index = pd.to_datetime(dates, utc=True, errors="coerce")
    if index.hasnans:
        row = int(index.isna().argmax())
        raise ValueError(
            f"The time {dates[row]!r} in {place(row)} is beyond the range of pandas. Correct it, "
            "or pass the stamps as a numpy datetime64 array."
        )
    return _from_numpy_times(index.tz_convert(None).to_numpy(), zones[0], place)


def _from_iso(texts: np.ndarray, place: Place) -> Stamps:
    """Parse ISO 8601 dates, with or without time, fraction and zone."""
    text = pa.chunked_array([texts], pa.string())
    found = pc.extract_regex(text, f"^{_ISO}$")
    if found.null_count:
        row = int(found.is_null().to_numpy().argmax())
        raise ValueError(
            f"The time {brief(texts[row])} in {place(row)} is not an ISO 8601 stamp of at most "
            "nine decimals, such as '2024-07-01T09:30:00.25Z'. Correct it, or convert the column "
            "first, for example with pandas.to_datetime(column, format=...)."
        )
    local, zones = found.flatten()
    refuse_mixed_zones(pc.not_equal(zones, "").to_numpy(), place)
    text = pc.binary_join_element_wise(local, zones, "")  # Arrow takes no space before the zone
    stamps = cast_iso(text)
    if stamps is None:
        # Arrow does not say which row it refuses.
        row = bisect_left(range(len(text)), True, key=lambda k: cast_iso(text[: k + 1]) is None)
        raise ValueError(
            f"The time {texts[row]!r} in {place(row)} is no valid date, or needs nanoseconds "
            "beside years that they cannot reach (outside 1678 to 2261). Correct it."
        )
    return stamps


def cast_iso(text: pa.ChunkedArray) -> Stamps | None:
    """ISO 8601 text in microseconds, or in nanoseconds if a row needs them; zoned stamps in UTC.

    None if a row is invalid, or if only some rows have a zone.
    """
    for unit, zone in product(("us", "ns"), (None, "UTC")):
        with suppress(pa.ArrowInvalid):
            text[:1].cast(pa.timestamp(unit, zone))  # fails sooner than the whole column
            values = np.array(text.cast(pa.timestamp(unit, zone)).cast(pa.int64()))
            # Older versions of Arrow let nanoseconds overflow.
            if unit == "us" or all(
                "1678" < end < "2262" for end in pc.min_max(text).as_py().values()
            ):
                return Stamps(values, Notation("datetime", unit, dt.UTC if zone else None))
    return None


def _refuse_missing(missing: np.ndarray, values: Any, place: Place) -> None:
    if missing.any():
        row = int(missing.argmax())
        raise ValueError(
            f"The time in {place(row)} is {values[row]}; every event needs a finite time. Drop or "
            f"repair such rows ({missing.sum()} in all)."
        )


def refuse_mixed_zones(zoned: np.ndarray, place: Place) -> None:
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"The time in {place(int(zoned.argmax()))} has a time zone and the one in "
            f"{place(int(zoned.argmin()))} has none. Give every stamp a zone, or none of them."
        )


def in_rows_of(name: str) -> Place:
    """Locate rows by their number in the argument ``name``."""
    return lambda row: f"row {row} of {name}"


# Changes of unit


def check_rate(sampling_rate: Any, unit: str | None) -> Fraction:
    """The sampling rate in Hz, as an exact fraction."""
    if unit is not None:
        raise ValueError(
            "sampling_rate already gives the stamps a unit. Pass it or unit, not both."
        )
    if is_quantity(sampling_rate):
        sampling_rate = sampling_rate.rescale("Hz").item()
    rate = check_positive(sampling_rate, "sampling_rate")
    return sampling_rate if isinstance(sampling_rate, Fraction) else Fraction(str(rate))


def _as_samples(stamps: Stamps, rate: Fraction, name: str) -> Stamps:
    """Declare whole numbers to be sample numbers at ``rate``."""
    values = stamps.values
    notation = stamps.notation
    if notation.rate == rate:
        return stamps
    if notation.unit is not None:
        raise ValueError(
            f"sampling_rate is for plain sample numbers, but {name} has a unit of its own. Leave "
            "sampling_rate out."
        )
    if (is_fractional := values % 10**notation.decimals != 0).any():
        row = int(is_fractional.argmax())
        raise ValueError(
            f"With sampling_rate the stamps are whole sample numbers, but row {row} of {name} is "
            f"{notation.restore(values)[row]}. If they are seconds, pass unit='s' instead."
        )
    return stamps._replace(notation=replace(notation, unit="s", rate=rate))


def _rescaled(stamps: Stamps, factor: Fraction) -> Stamps:
    """Multiply by ``factor``, in floats."""
    values = stamps.values * float(factor.numerator) / factor.denominator
    return Stamps(values, stamps.notation, max(stamps.epsilon, _FLOAT_EPSILON))


def concatenate(parts: Sequence[Stamps], names: Sequence[str]) -> Stamps:
    """Concatenate the stamps of several sources, in the finest of their units."""
    filled = [(part, name) for part, name in zip(parts, names, strict=True) if part.values.size]
    if len(filled) < 2:
        return filled[0][0] if filled else parts[0]
    first, first_name = filled[0]
    for part, name in filled:
        if not part.notation.is_like(first.notation):
            raise ValueError(
                f"{first_name} holds {first.notation.describe()} but {name} holds "
                f"{part.notation.describe()}. Convert them to one kind (tz_localize adds a zone)."
            )
        if (part.notation.unit is None) != (first.notation.unit is None):
            raise ValueError(
                f"Of {first_name} and {name}, one has a unit and the other holds plain numbers. "
                "State their unit, as in Events.from_streams(..., unit='s')."
            )
    finest = min((part.notation for part, _ in filled), key=lambda notation: notation.scale)
    columns = []
    for part, name in filled:
        factor = int(part.notation.scale / finest.scale)
        is_whole = part.values.dtype.kind == "i"
        if factor > 1 and is_whole and float(np.abs(part.values).max()) * factor >= 2**63:
            raise ValueError(
                f"{name} does not fit the finer unit of the other stamps. Convert all to one unit."
            )
        columns.append(part.values * factor if factor > 1 else part.values)
    epsilon = max(part.epsilon for part, _ in filled)
    return Stamps(np.concatenate(columns), replace(finest, zone=first.notation.zone), epsilon)


def stored_value(stamp: Any, notation: Notation, name: str) -> Fraction:
    """Convert one stamp, such as a window bound, exactly to the stored unit of ``notation``."""
    stamp = quantity_in_seconds(stamp, name) if is_quantity(stamp) else stamp
    if isinstance(stamp, Seconds) and notation.kind != "datetime" and math.isfinite(stamp):
        return Fraction(str(stamp)) / notation.scale
    if notation.kind == "number":
        if is_number(stamp) and math.isfinite(stamp):
            if isinstance(stamp, Integral):
                return Fraction(int(stamp) * 10**notation.decimals)
            exact = Fraction(str(float(stamp))) if notation.decimals else Fraction(float(stamp))
            return exact * 10**notation.decimals
    elif not is_number(stamp):
        if notation.kind == "timedelta" and isinstance(stamp, str):
            with_seconds = f"{stamp}:00" if stamp.count(":") == 1 else stamp
            try:
                stamp = pd.Timedelta(with_seconds)
            except ValueError:
                raise ValueError(f"{name} holds {stamp!r}. Write a time like '09:30:00'.") from None
        other = _convert([stamp], name)
        if other.notation.is_like(notation):
            return int(other.values[0]) * other.notation.scale / notation.scale
    raise ValueError(
        f"{name} holds {stamp!r}, but the stamps are {notation.describe()}. Write {name} like "
        "the stamps: finite, and with a time zone if and only if they have one."
    )


def refine_notation(stamps: Stamps, bounds: np.ndarray) -> tuple[Notation, int]:
    """The finest notation in which integer stamps within ``bounds`` still fit int64.

    Also returns the factor that converts stored values to it. Floats keep their notation.
    """
    notation = stamps.notation
    if stamps.values.dtype.kind == "f":
        return notation, 1
    max_factor = _MAX_STORED / max(float(np.abs(bounds).max()), 1)
    if notation.kind == "number":
        candidates = [replace(notation, decimals=decimals) for decimals in range(9, 0, -1)]
    else:
        candidates = [replace(notation, unit=unit) for unit in ("ns", "us", "ms")]
    for finer in candidates:
        if 1 < notation.scale / finer.scale <= max_factor:
            return finer, int(notation.scale / finer.scale)
    return notation, 1


def add_offsets(
    stamps: Stamps, bounds: np.ndarray, codes: np.ndarray, offsets: list[float]
) -> tuple[Stamps, np.ndarray]:
    """Add ``offsets[codes]``, in the unit of results, and widen ``bounds`` to cover every offset.

    Integer stamps stay integers, in a finer notation if an offset needs one.
    """
    notation = stamps.notation
    factor = 1
    exact = [Fraction(str(offset)) / notation.scale for offset in offsets]
    if stamps.values.dtype.kind == "f":
        moves = np.array(exact, float)
    else:
        if any(abs(move - round(move)) > 1e-15 * abs(move) for move in exact):
            notation, factor = refine_notation(stamps, bounds)
        whole = [round(move * factor) for move in exact]
        if max(map(abs, whole)) + float(np.abs(bounds).max()) * factor >= 2**62:
            raise ValueError("offsets move the stamps beyond what 64 bits hold. Lower them.")
        moves = np.array(whole, np.int64)
    moved = Stamps.computed(stamps.values * factor + moves[codes], notation)
    return moved, bounds * factor + np.array([moves.min(), moves.max()])


# Objects of other libraries


def is_a(item: Any, library: str, *names: str) -> bool:
    """Whether ``item`` is an instance of one of the named classes of ``library``."""
    return any(
        kind.__name__ in names and kind.__module__.partition(".")[0] == library
        for kind in type(item).__mro__
    )


def is_quantity(item: Any) -> bool:
    """Whether it is an array with a physical unit, as neo's spike trains are."""
    return is_a(item, "quantities", "Quantity")


def is_time_series(item: Any) -> bool:
    """Whether it is one of pynapple's time series."""
    return is_a(item, "pynapple", "Ts", "Tsd", "TsdFrame", "TsdTensor")


def unit_of(quantity: Any, name: str) -> Fraction:
    """The length of a quantity's unit, in seconds."""
    try:
        return Fraction(f"{quantity.units.rescale('s').item():.12g}")
    except ValueError:
        raise ValueError(
            f"{name} is in {quantity.dimensionality}, which is no unit of time. Pass times."
        ) from None


class Seconds(float):
    """A time in seconds, whatever the unit of the stamps beside it."""


def quantity_in_seconds(quantity: Any, name: str) -> Seconds:
    return Seconds(Fraction(str(quantity.item())) * unit_of(quantity, name))
