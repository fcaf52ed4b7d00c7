"""Point patterns: `as_patterns` reads every form of ``X`` that holds points in space.

`check_fold` recognises folds of a cross-validation that are no random thinnings of the pattern.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._checks import check_positive, listing, warn
from .._stats.scan import LEVEL
from ._clock import parse_duration, parse_lags, snap
from ._coordinates import (
    DEGREES,
    MAX_DIMENSION,
    as_coordinates,
    check_column_order,
    columns_of,
    km_per_degree,
    reference_system,
)
from ._events import Events
from ._extent import bounding_box, infer_region
from ._regions import Region, is_from
from ._views import NO_TIME, SortedEvents, StreamPair

# Largest |log10(volume)|: the square of an intensity, as in its variance, must fit in a float.
_VOLUME_RANGE = 120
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
    ``system`` is the reference system, and ``scale`` turns the caller's coordinates into lengths.
    """

    points: np.ndarray
    offsets: np.ndarray
    region: Region
    rows: np.ndarray | None = None
    in_seconds: bool = False
    tick: float = 0.0
    starts: np.ndarray | None = None
    scale: Any = 1.0
    system: str | None = None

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

    def places(self, points: np.ndarray, window: Any) -> np.ndarray:
        """The caller's coordinates of points that are measured from the corners of ``window``."""
        origins = self.region.low if self.starts is None else self.starts
        return (points + (origins[window] if len(origins) > 1 else origins)) / self.scale

    def with_points(self, arrays: list[np.ndarray]) -> "Patterns":
        """Other points in the same windows, in the coordinates of ``region`` and off any clock."""
        other = Patterns.within(arrays, self.region)
        return replace(self, points=other.points, offsets=other.offsets, rows=None, tick=0.0)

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


def as_patterns(X: Any, window: Any, shape: str = "auto") -> Patterns:
    """Read coordinates, a list of replicated patterns, or one stream of `Events`.

    Without a ``window``, `infer_region` finds one of that ``shape``.
    """
    if isinstance(X, Events):
        starts = np.array(X.windows, dtype=float)[:, :1]
        return replace(_from_events(SortedEvents(X), window), starts=starts)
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
    region = bounding_box(arrays) if window is None else Region.of(window, len(arrays), widths[0])
    system = reference_system({"X": X, "window": window})
    for k, (array, name) in enumerate(zip(arrays, names, strict=True)):
        outside: Any = () if window is None else np.flatnonzero(~region.contains(array, k))
        if len(outside):
            raise ValueError(
                f"{len(outside)} point(s) of {name} lie outside window; the first is row "
                f"{outside[0]}, at {array[outside[0]].tolist()}. Widen window, or drop them."
            )
    scale = np.ones(widths[0])
    if system == DEGREES:
        scale = km_per_degree(region.low.min(axis=0), region.high.max(axis=0))
        arrays = [array * scale for array in arrays]
    region = infer_region(arrays, shape) if window is None else region.scaled(scale)
    return replace(Patterns.within(arrays, region), scale=scale, system=system)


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
