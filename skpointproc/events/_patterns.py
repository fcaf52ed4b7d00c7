"""Every form of ``X`` that holds points in space."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._checks import check_positive, listing, warn
from ._clock import parse_duration, parse_lags, snap
from ._columns import fold, frame_column, is_frame
from ._events import Events
from ._regions import Region, is_from, planar_geometries
from ._views import NO_TIME, SortedEvents, StreamPair

MAX_DIMENSION = 12
# Largest |log10(volume)|: the square of an intensity, as in its variance, must fit in a float.
_VOLUME_RANGE = 120
_LONGITUDES, _LATITUDES = {"longitude", "long", "lon", "lng"}, {"latitude", "lat"}
_USUAL_COLUMNS = {"x", "y", "z", "t", "mark"}


@dataclass(frozen=True)
class Patterns:
    """Points, measured from the low corner of their window's box, one pattern after another.

    For `Events`, a pattern is a window, ``rows`` are the points' rows in the event table,
    ``tick`` is the step of a rounded clock, and ``starts`` are the times at which windows begin.
    """

    points: np.ndarray
    offsets: np.ndarray
    region: Region
    rows: np.ndarray | None = None
    in_seconds: bool = False
    tick: float = 0.0
    starts: np.ndarray | None = None

    @classmethod
    def within(cls, arrays: list[np.ndarray], region: Region) -> "Patterns":
        offsets = np.cumsum([0, *map(len, arrays)])
        points = np.empty((offsets[-1], region.low.shape[1]))
        for array, low, start in zip(arrays, region.low, offsets, strict=False):
            np.subtract(array, low, out=points[start : start + len(array)])
        return cls(points, offsets, region)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def d(self) -> int:
        return self.points.shape[1]

    @property
    def intensity(self) -> float:
        return len(self) / float(self.region.volumes.sum())

    @property
    def index(self) -> np.ndarray:
        """Each point's pattern."""
        return np.repeat(np.arange(self.offsets.size - 1, dtype=np.int32), np.diff(self.offsets))

    @property
    def origins(self) -> np.ndarray:
        """From where each pattern is measured, in the caller's coordinates."""
        return self.region.low if self.starts is None else self.starts

    def uniform_draws(self, n_columns: int = 1) -> np.ndarray:
        """The same numbers for each point on every call, whatever the order of the rows."""
        out = np.empty((len(self), n_columns))
        out[np.lexsort((*self.points.T, self.index))] = np.random.default_rng(0).random(out.shape)
        return out

    def parts(self) -> list[np.ndarray]:
        return np.split(self.points, self.offsets[1:-1])

    def thinned(self, kept: np.ndarray) -> "Patterns":
        offsets = np.flatnonzero(kept).searchsorted(self.offsets)
        return replace(self, points=self.points[kept], offsets=offsets, rows=None)

    def between_ticks(self, distances: Any) -> Any:
        """Continuity correction on a rounded clock: round down to a tick, then add half a tick."""
        if not self.tick:
            return distances
        return (np.floor(snap(np.divide(distances, self.tick))) + 0.5) * self.tick

    def parse_length(self, value: Any, name: str) -> float:
        if self.rows is None:
            return check_positive(value, name)
        return parse_duration(value, name, self.in_seconds)

    def require_volume(self) -> None:
        if not len(self):
            raise ValueError("X is empty. Pass one row of coordinates per point.")
        sides = self.region.sides[self.region.sides.all(axis=1)]
        if sides.size:
            power = np.log10(sides).sum(axis=1).max()
            if abs(power) > _VOLUME_RANGE:
                raise ValueError(
                    f"The window's volume is about 1e{power:.0f}, which floats cannot work with. "
                    "Give the coordinates in a unit nearer to the size of the window."
                )
            return
        if self.rows is not None:
            raise ValueError(NO_TIME)
        raise ValueError(
            f"All points share one value in column {self.region.sides[0].argmin()}, so their "
            "bounding box has no volume. Drop that column, or set window."
        )


def as_patterns(X: Any, window: Any) -> Patterns:
    """Read coordinates, a list of replicated patterns, or one stream of `Events`."""
    if isinstance(X, Events):
        starts = np.array(X.windows, dtype=float)[:, :1]
        return replace(_from_events(SortedEvents(X), window), starts=starts)
    if is_from(X, "geopandas") and is_from(window, "geopandas") and X.crs != window.crs:
        raise ValueError("X and window have different projections. Pass window.to_crs(X.crs).")
    is_replicated = _is_replicated(X)
    names = [f"X[{k}]" for k in range(len(X))] if is_replicated else ["X"]
    arrays = list(map(as_coordinates, X if is_replicated else [X], names))
    widths = sorted({array.shape[1] for array in [a for a in arrays if len(a)] or arrays})
    if len(widths) > 1:
        raise ValueError(f"The patterns in X have {listing(widths)} columns. Give all the same.")
    arrays = [array.reshape(-1, widths[0]) for array in arrays]  # an empty list has no width
    for item, name in zip(X, names, strict=True) if is_replicated else ():
        check_column_order(columns_of(item), columns_of(X), name, "X[0]")
    if window is None:
        return Patterns.within(arrays, _bounding_box(arrays))
    region = Region.of(window, len(arrays), widths[0])
    for k, (array, name) in enumerate(zip(arrays, names, strict=True)):
        outside = np.flatnonzero(~region.contains(array, k))
        if outside.size:
            raise ValueError(
                f"{outside.size} point(s) of {name} lie outside window; the first is row "
                f"{outside[0]}, at {array[outside[0]].tolist()}. Widen window, or drop them."
            )
    return Patterns.within(arrays, region)


def columns_of(X: Any) -> tuple:
    """The labels of a frame, or of the first in a list; none for other forms."""
    frames = filter(is_frame, X[:1] if isinstance(X, list | tuple) else [X])
    plain = (frame for frame in frames if not is_from(frame, "geopandas"))
    return next((tuple(c for c in frame.columns if fold(c) != "mark") for frame in plain), ())


def marks_of(X: Any) -> np.ndarray | None:
    """The column ``mark`` of a frame, or of all frames in a list."""
    frames = X if isinstance(X, list | tuple) else [X]
    if not all(is_frame(frame) and "mark" in map(fold, frame.columns) for frame in frames):
        return None
    columns = (frame_column(f, list(map(fold, f.columns)).index("mark")) for f in frames)
    return np.concatenate(list(map(np.asarray, columns)))


def check_column_order(columns: tuple, expected: tuple, name: str, source: str) -> None:
    """Columns are read by position, so the same labels in another order would swap axes."""
    if columns != expected and set(columns) == set(expected):
        raise ValueError(
            f"{name} has the columns {listing(columns)}, but {source} had {listing(expected)}. "
            "Put them in the same order."
        )


def parse_distances(values: Any, name: str, in_seconds: bool) -> np.ndarray:
    distances = parse_lags(values, name, in_seconds)
    if (distances < 0).any():
        raise ValueError(
            f"{name} holds distances, which cannot be negative; got {distances.min()}."
        )
    return distances


def _is_replicated(X: Any) -> bool:
    """Whether X is a list of patterns. 1-D items are rows if of equal length, else 1-D patterns."""
    if not isinstance(X, list | tuple):
        return isinstance(X, np.ndarray) and X.ndim == 3 and len(X) > 0
    if any(isinstance(item, Events) for item in X[:1]):
        raise ValueError("X is a list of Events. Join them in one Events, as realizations.")
    if not X or not all(hasattr(item, "__len__") and not isinstance(item, str) for item in X):
        return False
    if is_from(X[0], "geopandas") or np.ndim(X[0]) == 2:
        return True
    lengths = np.array([len(item) for item in X])
    usual = np.bincount(lengths).argmax()
    odd = np.flatnonzero(lengths != usual)
    if 0 < odd.size < len(X) / 4 and 0 < usual <= MAX_DIMENSION:
        raise ValueError(
            f"Row {odd[0]} of X has {lengths[odd[0]]} coordinate(s), but most have {usual}. Mend "
            "it, or pass patterns on a line as arrays of shape (n, 1)."
        )
    return odd.size > 0


def as_coordinates(X: Any, name: str) -> np.ndarray:
    if issparse(X) or isinstance(X, dict) or np.ma.is_masked(X):
        raise ValueError(
            f"{name} is a {type(X).__name__}. Pass a plain array of coordinates, with one row per "
            "point, or a list of such arrays."
        )
    if is_from(X, "geopandas"):
        array = _from_geometries(X, name)
    elif is_frame(X):
        labels = set(map(fold, X.columns))
        if labels & _LONGITUDES and labels & _LATITUDES:
            warn(
                f"{name} has a longitude and a latitude, which are taken as plane coordinates, so "
                "round clusters look stretched. Project them, or multiply the longitude by the "
                "cosine of the mean latitude and both by 111.2 km, and name them x and y."
            )
        if "stream" in labels:
            raise ValueError(
                f"{name} has a column 'stream', which is no coordinate. For event times pass "
                "Events.from_frame(X).select(stream)."
            )
        columns = [
            _numbers(frame_column(X, i), f"Column {label!r} of {name}")
            for i, label in enumerate(X.columns)
            if fold(label) != "mark"
        ]
        array = np.transpose(columns)
        others = [c for c in X.columns if fold(c) not in _USUAL_COLUMNS]
        if {"x", "y"} <= labels and others:
            warn(
                f"Every column of {name} is taken as a coordinate, also {listing(others)}. Pass "
                "only x and y, or name a third coordinate z."
            )
    else:
        array = _numbers(X, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= MAX_DIMENSION:
        raise ValueError(
            f"{name} must have one row per point and 1 to {MAX_DIMENSION} columns; got the shape "
            f"{array.shape}. Transpose it, or pass patterns on a line as arrays of shape (n, 1)."
        )
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{name} has {array[row, column]} in row {row}, column {column}. Drop or mend that row."
        )
    return array


def _from_geometries(frame: Any, name: str) -> np.ndarray:
    planar_geometries(frame, name)
    others = np.flatnonzero((frame.geom_type != "Point") | frame.is_empty)
    if others.size:
        raise ValueError(
            f"Row {others[0]} of {name} is no single point. Drop such rows, or take their centroid."
        )
    return frame.get_coordinates().to_numpy()


def _numbers(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind == "O":
        flat = pd.Series(array.ravel()).fillna(np.nan).infer_objects()
        array = flat.to_numpy().reshape(array.shape)
    if array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} does not hold plain numbers, as coordinates must. Leave out other columns, "
            "and wrap datetimes in Events."
        )
    if array.dtype.kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > 2**53:
        raise ValueError(
            f"{name} holds integers too large for floats to keep exact. Subtract an origin, or "
            "wrap stamps in Events."
        )
    return np.asarray(array, dtype=float)


def _bounding_box(arrays: list[np.ndarray]) -> Region:
    """The bounding box of all patterns together, repeated for each."""
    filled = [array for array in arrays if len(array)] or [np.zeros((1, arrays[0].shape[1]))]
    low = np.min([[column.min() for column in array.T] for array in filled], axis=0)
    high = np.max([[column.max() for column in array.T] for array in filled], axis=0)
    return Region(np.tile(low, (len(arrays), 1)), np.tile(high, (len(arrays), 1)))


def _from_events(events: SortedEvents, window: Any) -> Patterns:
    if window is not None:
        raise ValueError(
            "Events carry their own windows, so window must be None. Use Events(..., window=...)."
        )
    names, active = events.stream_names, events.active_streams()
    if len(active) > 1:
        raise ValueError(
            f"X has the streams {listing(active)}, but a pattern is one stream. Pick one with "
            f"X.select({active[0]!r}), or pool them with Events(X.times, ...)."
        )
    name = (active or names or [None])[0]
    pair = StreamPair.of(events, (name, name))
    timescale, tick = pair.timescale, float(pair.timescale.tick)
    lengths = pair.lengths[:, None] * tick
    return Patterns(
        pair.elapsed(pair.first)[:, None] * tick,
        pair.first.offsets,
        Region(np.zeros(lengths.shape), lengths),
        events.sorted_rows_of(name),
        timescale.in_seconds,
        tick if timescale.rounded else 0.0,
    )
