"""Point patterns: `as_patterns` reads every form of ``X`` that holds points in space.

`check_fold` recognises folds of a cross-validation that are no random thinnings of the pattern.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from scipy.special import chdtrc

from .._checks import check_positive, listing, warn
from .._stats.scan import LEVEL
from ._clock import parse_duration, parse_lags, snap
from ._columns import fold, frame_column, is_frame
from ._events import Events
from ._regions import Region, is_from, planar_geometries
from ._views import NO_TIME, SortedEvents, StreamPair

MAX_DIMENSION = 12
# Largest |log10(volume)|: the square of an intensity, as in its variance, must fit in a float.
_VOLUME_RANGE = 120
_LONGITUDES = {"longitude", "long", "lon", "lng"}
_LATITUDES = {"latitude", "lat"}
_USUAL_COLUMNS = {"x", "y", "z", "t", "mark"}
_POINTS_PER_QUADRAT = 3
_MAX_QUADRATS = 2**14
_ROWS_AT_A_TIME = 2**20
_SHUFFLE = (
    "Shuffle the folds, as with cv=KFold(5, shuffle=True, random_state=0): they are then "
    "thinnings, which keep the pair correlation."
)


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
        """From one array for each window, in the caller's coordinates."""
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
        """Uniform random numbers for each point: the same on every call, in any order of rows."""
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
        """A positive distance; a duration for `Events`."""
        if self.rows is None:
            return check_positive(value, name)
        return parse_duration(value, name, self.in_seconds)

    def require_volume(self) -> None:
        """Raise unless there are points, in windows whose volume gives them an intensity."""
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
    if is_replicated:
        for item, name in zip(X, names, strict=True):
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


def warn_of_separate_plots(patterns: Patterns) -> None:
    """For patterns that were given no window, and so share one bounding box."""
    if patterns.rows is not None or patterns.offsets.size <= 2:
        return
    parts = [part for part in patterns.parts() if len(part) >= 30]
    shares = [(np.ptp(part, axis=0) / patterns.region.sides[0]).min() for part in parts]
    if shares and max(shares) < 0.6:
        warn(
            "The patterns share one bounding box, but each leaves much of it empty, which looks "
            "like clustering. If they were observed in different places, give window as a list "
            "with one window per pattern."
        )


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
    """One pattern as finite floats of shape (n, d)."""
    if issparse(X) or isinstance(X, dict) or np.ma.is_masked(X):
        raise ValueError(
            f"{name} is a {type(X).__name__}. Pass a plain array of coordinates, with one row per "
            "point, or a list of such arrays."
        )
    if is_from(X, "geopandas"):
        array = _from_geometries(X, name)
    elif is_frame(X):
        array = _from_frame(X, name)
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


def _from_frame(frame: Any, name: str) -> np.ndarray:
    """Every column but ``mark`` is a coordinate."""
    labels = set(map(fold, frame.columns))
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
        _numbers(frame_column(frame, i), f"Column {label!r} of {name}")
        for i, label in enumerate(frame.columns)
        if fold(label) != "mark"
    ]
    others = [c for c in frame.columns if fold(c) not in _USUAL_COLUMNS]
    if {"x", "y"} <= labels and others:
        warn(
            f"Every column of {name} is taken as a coordinate, also {listing(others)}. Pass "
            "only x and y, or name a third coordinate z."
        )
    return np.transpose(columns)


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
    """One stream as patterns on a line, one for each of its windows."""
    if window is not None:
        raise ValueError(
            "Events carry their own windows, so window must be None. Use Events(..., window=...)."
        )
    active = events.active_streams()
    if len(active) > 1:
        raise ValueError(
            f"X has the streams {listing(active)}, but a pattern is one stream. Pick one with "
            f"X.select({active[0]!r}), or pool them with Events(X.times, ...)."
        )
    name = (active or events.stream_names or [None])[0]
    pair = StreamPair.of(events, (name, name))
    timescale = pair.timescale
    tick = float(timescale.tick)
    lengths = pair.lengths[:, None] * tick
    return Patterns(
        pair.elapsed(pair.first)[:, None] * tick,
        pair.first.offsets,
        Region(np.zeros(lengths.shape), lengths),
        events.sorted_rows_of(name),
        timescale.in_seconds,
        tick if timescale.rounded else 0.0,
    )


class RowOrder(NamedTuple):
    """What is kept of training points whose rows are in a spatial order.

    ``gaps`` are as `_empty_ranges` gives them. ``counts`` are quadrat counts on a grid between the
    low and the high corner in ``bounds``.
    """

    gaps: list[tuple]
    bounds: np.ndarray
    counts: np.ndarray


def row_order_of(patterns: Patterns) -> RowOrder | None:
    """None if the rows are in no spatial order, so that any fold of them is a thinning."""
    gaps = _empty_ranges(patterns)
    if gaps is None:
        return None
    bounds = _corners(patterns)
    n_quadrats = min(len(patterns) / _POINTS_PER_QUADRAT, _MAX_QUADRATS)
    shape = (max(int(n_quadrats ** (1 / patterns.d)), 2),) * patterns.d
    return RowOrder(gaps, bounds, _quadrat_counts(patterns, bounds, shape))


def check_fold(patterns: Patterns, trained: RowOrder, has_window: bool) -> None:
    """Raise or warn if the points look like an unshuffled fold of spatially ordered rows."""
    if _empty_ranges(patterns) is None:
        return
    low, high = _corners(patterns)
    tolerance = patterns.region.tolerance
    is_beside = False
    for axis, start, stop in trained.gaps:
        if start - tolerance <= low[axis] and high[axis] <= stop + tolerance:
            # Without a window, an end fold and the training points get disjoint bounding boxes.
            is_beside = not has_window and np.isinf(stop - start)
            if not is_beside:
                raise ValueError(
                    f"The rows are sorted by column {axis}, and these points fill a strip that fit "
                    f"took for empty space, so both are misread. {_SHUFFLE}"
                )
    # Shuffled folds keep the order of their rows too, so the order alone proves nothing.
    is_fold = not is_beside and len(patterns) < 0.6 * trained.counts.sum()
    if is_fold and not _is_thinning(patterns, trained):
        warn(
            "Neighbouring rows are neighbours in space, so if X is a fold of the fitted pattern, "
            f"it holds whole clusters or regions and its score is biased. {_SHUFFLE}",
            UserWarning,
        )


def _empty_ranges(patterns: Patterns) -> list[tuple] | None:
    """(axis, low, high) of the widest gap and of both outer ranges, along each sorted axis.

    None if the rows are in no spatial order: no axis is sorted, and consecutive rows are not much
    closer than distant ones.
    """
    points = patterns.points
    if patterns.rows is not None or patterns.offsets.size > 2 or len(points) < 8:
        return None
    gaps = []
    for axis, column in enumerate(points.T):
        if _is_monotonic(column[:64]) and _is_monotonic(column):
            widest = np.abs(np.diff(column)).argmax()
            origin = patterns.region.low[0, axis]
            gap = np.sort(column[widest : widest + 2]) + origin
            first, last = np.sort(column[[0, -1]]) + origin
            gaps += [(axis, *gap), (axis, -np.inf, first), (axis, last, np.inf)]
    rows = np.linspace(0, len(points) - 2, min(len(points) - 1, 2000)).astype(int)
    to_next, to_distant = (
        np.median(np.linalg.norm(points[(rows + step) % len(points)] - points[rows], axis=1))
        for step in (1, len(points) // 3)
    )
    is_ordered = len(points) >= 30 and to_next < to_distant / 2
    return gaps if gaps or is_ordered else None


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _corners(patterns: Patterns) -> np.ndarray:
    """The low and the high corner of a single pattern's points, in the caller's coordinates."""
    return patterns.region.low[0] + [patterns.points.min(axis=0), patterns.points.max(axis=0)]


def _quadrat_counts(patterns: Patterns, bounds: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Counts on a grid between two corners; points outside count in the nearest quadrat."""
    low, high = bounds
    sides = np.where(high > low, high - low, 1)
    counts = np.zeros(shape, int)
    for start in range(0, len(patterns), _ROWS_AT_A_TIME):
        points = patterns.points[start : start + _ROWS_AT_A_TIME] + patterns.region.low[0]
        quadrats = np.clip((points - low) / sides * shape, 0, shape[0] - 1).astype(int)
        np.add.at(counts, tuple(quadrats.T), 1)
    return counts


def _is_thinning(patterns: Patterns, trained: RowOrder) -> bool:
    """Pearson's chi-square test that the quadrat counts are proportional to the training ones.

    Counts are small, so the statistic is referred to a scaled chi-square distribution with its
    exact binomial variance (Satterthwaite's approximation).
    """
    counts = _quadrat_counts(patterns, trained.bounds, trained.counts.shape)
    totals = counts + trained.counts
    counts = counts[totals > 0]
    totals = totals[totals > 0]
    share = counts.sum() / totals.sum()
    variance = share * (1 - share)
    statistic = ((counts - share * totals) ** 2 / (variance * totals)).sum()
    scale = (2 + (1 / variance - 6) / totals).mean() / 2
    return chdtrc(totals.size / scale, statistic / scale) > LEVEL
