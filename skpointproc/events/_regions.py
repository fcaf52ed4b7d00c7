"""The observation windows of point patterns: boxes in any dimension, or polygons.

`Region` checks the ``window`` argument, answers geometric questions about it, and gives a
quasi-Monte Carlo rule for integrals over it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from .._core.spatial import kronecker_sequence

_FORMS = (
    "one (low, high) pair per dimension, such as [(0, 10), (0, 5)], a shapely polygon, or a list "
    "of either with one per pattern"
)


class Quadrature(NamedTuple):
    """Nodes, measured from the low corner of their ``window``, and the volume of each."""

    points: np.ndarray
    window: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Region:
    """One window per pattern: bounding boxes, indexed [pattern, axis], and any polygons.

    ``is_list`` says that the caller gave a list of windows, and so expects a list of patterns.
    """

    low: np.ndarray
    high: np.ndarray
    polygons: tuple = ()
    is_list: bool = False

    @classmethod
    def of(cls, window: Any, n_patterns: int | None = None, d: int | None = None) -> "Region":
        """Check the ``window`` argument; a single window serves all patterns."""
        window = _without_frames(window)
        is_sequence = isinstance(window, list | tuple) and len(window) > 0
        geometries = list(window) if is_sequence else [window]
        polygons: tuple = ()
        if all(is_from(item, "shapely") for item in geometries):
            polygons = tuple(map(_checked_polygon, geometries))
        bounds = [np.reshape(polygon.bounds, (2, 2)).T for polygon in polygons]
        boxes = _checked_boxes(bounds or window)
        if d is not None and boxes.shape[1] != d:
            raise ValueError(
                f"window has {boxes.shape[1]} dimension(s), but the points have {d}. Give {_FORMS}."
            )
        if n_patterns is not None and len(boxes) != n_patterns:
            if len(boxes) > 1:
                raise ValueError(
                    f"window lists {len(boxes)} windows, but X holds {n_patterns} pattern(s). Give "
                    "one per pattern, or one for all, as a search over patterns needs."
                )
            boxes = np.repeat(boxes, n_patterns, axis=0)
            polygons *= n_patterns
        is_list = is_sequence if polygons else np.ndim(window) == 3
        return cls(boxes[:, :, 0], boxes[:, :, 1], polygons, is_list)

    @cached_property
    def sides(self) -> np.ndarray:
        return self.high - self.low

    @cached_property
    def volumes(self) -> np.ndarray:
        areas = [polygon.area for polygon in self.polygons]
        return np.array(areas) if areas else self.sides.prod(axis=1)

    @cached_property
    def tolerance(self) -> float:
        """A bound on the floating-point error in a distance between two points."""
        return 8 * float(np.spacing(np.abs([self.low, self.high]).max()))

    def weighted_median(self, values: np.ndarray) -> float:
        """The median of one value per window, weighted by volume."""
        order = np.argsort(values)
        running = np.cumsum(self.volumes[order])
        return float(values[order[running.searchsorted(running[-1] / 2)]])

    def as_argument(self) -> Any:
        """The windows as a ``window`` argument: a single one if all are the same."""
        if self.polygons:
            first = self.polygons[0]
            return first if all(p is first for p in self.polygons) else list(self.polygons)
        boxes = np.stack((self.low, self.high), axis=2)
        return boxes[0] if (boxes == boxes[0]).all() else boxes

    def scaled(self, factors: np.ndarray) -> "Region":
        """With each axis stretched by its factor."""
        if np.all(factors == 1):
            return self
        distinct = {id(p): shapely.transform(p, lambda xy: xy * factors) for p in self.polygons}
        polygons = tuple(distinct[id(polygon)] for polygon in self.polygons)
        return replace(self, low=self.low * factors, high=self.high * factors, polygons=polygons)

    @property
    def is_disjoint(self) -> bool:
        """Whether there are several boxes, of which no two share any volume."""
        order = np.argsort(self.low[:, 0])
        low, high = self.low[order], self.high[order]
        for k, stop in enumerate(low[:, 0].searchsorted(high[:, 0])):
            later = slice(k + 1, stop)
            if (
                (np.minimum(high[later], high[k]) > np.maximum(low[later], low[k]))
                .all(axis=1)
                .any()
            ):
                return False
        return len(low) > 1

    def contains(self, points: np.ndarray, k: int) -> np.ndarray:
        """Whether points are in window ``k``; its edge belongs to it."""
        if self.polygons:
            return shapely.contains_xy(self._dilated[k], *(points - self.low[k]).T)
        inside = np.ones(len(points), bool)
        for column, low, high in zip(points.T, self.low[k], self.high[k], strict=True):
            inside &= (column >= low - self.tolerance) & (column <= high + self.tolerance)
        return inside

    # The methods below measure from the low corner of the window's box.

    def covers(self, points: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Whether each point is in the window that ``index`` names."""
        inside = np.ones(len(points), bool)
        for column, ends in zip(points.T, self.sides.T, strict=True):
            inside &= (column >= 0) & (column <= (ends[index] if ends.size > 1 else ends))
        for k in range(len(self.polygons)):
            rows = np.flatnonzero(inside & (index == k))
            inside[rows] = shapely.contains_xy(self._dilated[k], *points[rows].T)
        return inside

    def quadrature(self, n_nodes: int) -> Quadrature:
        """A quasi-Monte Carlo rule with about ``n_nodes`` nodes in all windows together.

        In each box the nodes are evenly spaced on the first axis, and a Kronecker sequence on the
        others. Those outside a polygon are dropped.
        """
        # A thin polygon fills little of its box, and so needs more candidates.
        wanted = np.minimum(self.sides.prod(axis=1) / self.volumes.sum(), 16) * n_nodes
        counts = np.maximum(np.ceil(wanted - 1e-6), 16 * (self.volumes > 0)).astype(int)
        window = np.repeat(np.arange(counts.size), counts)
        ranks = np.arange(window.size) - np.repeat(counts.cumsum() - counts, counts)
        points = kronecker_sequence(window.size, self.sides.shape[1])
        points[:, 0] = (ranks + 0.5) / counts[window]
        points *= self.sides[window]
        if self.polygons:
            inside = self.covers(points, window)
            points = points[inside]
            window = window[inside]
        return Quadrature(points, window, self.volumes[window] / np.bincount(window)[window])

    def edges(self, k: int) -> np.ndarray:
        """The edges of polygon ``k``, indexed [edge, end, axis], with the inside to their left."""
        edges = []
        for part in shapely.get_parts(self._dilated[k]):
            for number, ring in enumerate(shapely.get_rings(part)):
                direction = 1 if ring.is_ccw == (number == 0) else -1
                corners = shapely.get_coordinates(ring)[::direction]
                edges.append(np.stack((corners[:-1], corners[1:]), axis=1))
        return np.concatenate(edges)

    def is_interior(self, points: np.ndarray, k: int, depth: float) -> np.ndarray:
        """Whether points are at least ``depth`` from the edge of polygon ``k``."""
        eroded = self._dilated[k].buffer(-depth, quad_segs=256)
        return shapely.contains_xy(eroded, *points.T)

    def areas(self, low: np.ndarray, high: np.ndarray, k: int) -> np.ndarray:
        """The area of polygon ``k`` within each of these boxes."""
        boxes = shapely.box(*low.T, *high.T)
        return shapely.area(shapely.intersection(boxes, self._dilated[k]))

    @cached_property
    def _dilated(self) -> list:
        """The polygons, slightly dilated so that boundary points (a hull's corners) are inside."""
        dilated = []
        for polygon, low, sides in zip(self.polygons, self.low, self.sides, strict=True):
            moved = shapely.transform(polygon, lambda corners, low=low: corners - low)
            margin = max(1e-9 * sides.max(), self.tolerance)
            dilated.append(moved.buffer(margin, join_style="mitre"))
        shapely.prepare(dilated)
        return dilated


def is_from(value: Any, library: str) -> bool:
    """Whether the value's type belongs to that library, which need not be installed."""
    return type(value).__module__.partition(".")[0] == library


def planar_geometries(frame: Any, name: str) -> np.ndarray:
    """The shapely objects of a GeoDataFrame or GeoSeries, which must not be in degrees."""
    if frame.crs is not None and frame.crs.is_geographic:
        raise ValueError(
            f"{name} is in degrees ({frame.crs.name}), in which distances depend on their "
            f"direction. Project it first: {name}.to_crs({name}.estimate_utm_crs())."
        )
    return frame.geometry.to_numpy()


def _without_frames(window: Any) -> Any:
    """The polygons of a GeoDataFrame or GeoSeries form one window."""
    if is_from(window, "geopandas"):
        return shapely.union_all(planar_geometries(window, "window"))
    return list(map(_without_frames, window)) if isinstance(window, list) else window


def _checked_polygon(geometry: Any) -> Any:
    # make_valid leaves the spikes of a polygon as lines, which hold no area.
    if geometry.geom_type == "GeometryCollection" and geometry.area and geometry.is_valid:
        geometry = shapely.union_all([part for part in geometry.geoms if part.area])
    if geometry.geom_type not in ("Polygon", "MultiPolygon") or geometry.is_empty:
        kind = "an empty geometry" if geometry.is_empty else f"a {geometry.geom_type}"
        raise ValueError(f"window is {kind}, which has no area. Give a Polygon or a MultiPolygon.")
    if not geometry.is_valid:
        raise ValueError(
            f"window is not a valid polygon: {shapely.is_valid_reason(geometry)}. Mend it, "
            "for instance with shapely.make_valid."
        )
    return geometry


def _checked_boxes(window: Any) -> np.ndarray:
    """Check box windows and return them as an array indexed [pattern, axis, end]."""
    try:
        is_numeric = np.asarray(window).dtype.kind in "iuf"
        boxes = np.array(window if is_numeric else np.nan, dtype=float, ndmin=3)
    except (TypeError, ValueError):
        boxes = np.empty(0)
    if boxes.ndim != 3 or boxes.shape[2] != 2 or not boxes.size:
        raise ValueError(f"window must be {_FORMS}; got {window!r}.")
    if not (np.isfinite(boxes).all() and (boxes[:, :, 0] < boxes[:, :, 1]).all()):
        raise ValueError(
            "Each (low, high) pair of window must be finite, with low below high. Give one pair "
            f"per dimension, not two corners; got {window!r}."
        )
    return boxes
