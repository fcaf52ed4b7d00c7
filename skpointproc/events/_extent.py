"""The window of points that were given none: their bounding box, unless that is clearly wrong.

An area is clearly empty if it would hold many *independent* points. Their intensity is the lower of
two estimates: the intensity over the dispersion of quadrat counts, and the rate at
which long edges of the minimum spanning tree become rare (Penrose 1997, "The longest edge of the
random minimal spanning tree"). For clusters it is about that of the parents, and under a trend that
of the sparse end, so neither has its gaps cut out.

1. Replicates get a box each if their common one has such an area.
2. A box becomes the convex hull if its corners are such an area.
3. Bays and holes are cut out as in an alpha shape (Edelsbrunner, Kirkpatrick and Seidel 1983).

A hull of n points with v of them on its edge misses v / n of the window, and is dilated by that
(Ripley and Rasson 1977, "Finding the edge of a Poisson forest").
"""

import itertools
import math
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import ConvexHull, Delaunay, QhullError

from .._core.spatial import ball_volume
from ._regions import Region

_N_LONGEST = 20
# The tests use a thinning to this size, by dimension. Further axes are left out of them.
_MAX_POINTS = {1: 4096, 2: 2048, 3: 512}


def bounding_box(arrays: list[np.ndarray]) -> Region:
    """The bounding box of all patterns together, repeated for each."""
    filled = [array for array in arrays if len(array)] or [np.zeros((1, arrays[0].shape[1]))]
    low = np.min([[column.min() for column in array.T] for array in filled], axis=0)
    high = np.max([[column.max() for column in array.T] for array in filled], axis=0)
    return Region(np.tile(low, (len(arrays), 1)), np.tile(high, (len(arrays), 1)))


def infer_region(arrays: list[np.ndarray], shape: str) -> Region:
    """One window for each pattern. ``shape`` is "auto", "box", or "polygon" for at least a hull."""
    common = bounding_box(arrays)
    if not (common.sides.all() and np.abs(np.log10(common.sides[0])).max() < 60):
        return common
    own = _own_boxes(arrays, common)
    region = own or common
    if shape == "box" or region.low.shape[1] == 1:
        return region
    plots = arrays if own else [np.concatenate(arrays) if len(arrays) > 1 else arrays[0]]
    polygons = [_outline(points, shape == "polygon") for points in plots]
    if not any(polygons):
        return region
    for k, polygon in enumerate(polygons):
        polygons[k] = polygon or shapely.box(*region.low[k], *region.high[k])
    return Region.of(polygons if own else polygons[0], len(arrays))


def _own_boxes(arrays: list[np.ndarray], common: Region) -> Region | None:
    """A box for each pattern, if they lie apart or one clearly lacks a part of the whole."""
    if len(arrays) == 1 or min(map(len, arrays)) < 2:
        return None
    corners = np.array([(array.min(axis=0), array.max(axis=0)) for array in arrays])
    own = Region(corners[:, 0], corners[:, 1])
    if not own.sides.all():
        return None
    filled = (own.sides / common.sides)[:, :3].prod(axis=1)
    k = np.argmax([len(array) for array in arrays] * (1 / filled - 1))
    sample = _sample(arrays[k])
    missing = np.ptp(sample, axis=0).prod() * (1 / filled[k] - 1)
    return own if own.is_disjoint or missing > _Gaps(sample).clear_volume else None


def _outline(points: np.ndarray, is_needed: bool) -> shapely.Geometry | None:
    """The dilated hull less its holes; None if the bounding box will do."""
    sample = _sample(points)
    gaps = _Gaps(sample)
    if gaps.mesh is None:
        return None
    hull = ConvexHull(sample)
    box = np.ptp(sample, axis=0).prod()
    is_needed |= box - hull.volume > gaps.clear_volume
    if points.shape[1] > 2:
        if is_needed:
            raise ValueError(
                f"The points fill {hull.volume / box:.0%} of their bounding box, and beyond the "
                "plane a window must be a box. Cut them to one, and give it as window."
            )
        return None
    holes = gaps.holes()
    if not (is_needed or holes.size):
        return None
    origin = points.min(axis=0)
    if holes.size and len(sample) < len(points):
        gaps = _Gaps(points - origin)
        holes = gaps.holes()
    corners = ConvexHull(points - origin)
    on_edge = np.vstack((corners.points[corners.vertices], gaps.points[np.unique(holes)]))
    outline = shapely.Polygon(corners.points[corners.vertices])
    if holes.size:
        outline -= shapely.union_all(shapely.polygons(gaps.points[holes]))
    margin = outline.area * len(on_edge) / len(points) / outline.length
    dilated = shapely.union_all([outline, shapely.MultiPoint(on_edge)]).buffer(margin, quad_segs=2)
    return shapely.transform(dilated, lambda xy: xy + origin)


def _sample(points: np.ndarray) -> np.ndarray:
    """A thinning that does not depend on the order of rows, measured from the low corner."""
    points = points[:, :3]
    low = np.array([column.min() for column in points.T])
    if (share := _MAX_POINTS[points.shape[1]] / len(points)) < 1:
        # Late digits of the relative coordinates serve as uniform random numbers.
        sides = np.array([column.max() for column in points.T]) - low
        draws = (points - low) @ (np.sqrt([2e10, 3e10, 5e10])[: low.size] / sides)
        points = points[draws - np.floor(draws) < share]
    return np.unique(points - low, axis=0)


class _Gaps:
    """The Delaunay triangulation of points, and the size of the gaps that chance leaves in them.

    A triangle ``is_wide`` if a side is over twice the longest edge of the spanning tree.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        n, d = points.shape
        self.mesh: Any = None
        self.clear_volume = np.inf
        if n <= 2 * _N_LONGEST:
            return
        if d == 1:
            lengths, dispersion = np.diff(points[:, 0]) / 2, 1.0
        else:
            try:
                self.mesh = Delaunay(points)
            except QhullError:  # the points lie in a line or a plane
                return
            lengths = self._tree_edges()
            corners = points[self.mesh.simplices]
            sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
            self.is_wide = sides.max(axis=1) > 2 * lengths.max()
            self.volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(
                d
            )
            dispersion = self._dispersion()
        volume = np.ptp(points) if d == 1 else self.volumes[~self.is_wide].sum()
        # The mean excess of these balls is about twice the volume per point, as some meet the edge.
        balls = ball_volume(d) * np.sort(lengths)[-_N_LONGEST - 1 :] ** d
        self.per_point = max(np.mean(balls[1:] - balls[0]) / 2, dispersion * volume / n)
        # A hull of m uniform points misses 8/3 log m of them in a square. This is twice as much.
        log_count = math.log(max(volume / self.per_point, 20))
        self.clear_volume = self.per_point * 5 * max(log_count, log_count ** (d - 1))

    def holes(self) -> np.ndarray:
        """The corners of connected wide triangles that are clearly empty, as rows of ``points``."""
        adjacent = self.mesh.neighbors
        rows, slots = np.nonzero(self.is_wide[:, None] & self.is_wide[adjacent] & (adjacent >= 0))
        links = coo_array((np.ones(rows.size), (rows, adjacent[rows, slots])), (len(adjacent),) * 2)
        groups = connected_components(links, directed=False)[1]
        # Each triangle adds a point to the area's edge, and by Efron's identity that point's
        # volume.
        excess = np.bincount(groups, (self.volumes - self.per_point) * self.is_wide)
        return self.mesh.simplices[excess[groups] > self.clear_volume / 2]

    def _tree_edges(self) -> np.ndarray:
        starts, ends = self.mesh.vertex_neighbor_vertices
        rows = np.repeat(np.arange(len(self.points), dtype=ends.dtype), np.diff(starts))
        rows, ends = rows[rows < ends], ends[rows < ends]
        edges = np.linalg.norm(self.points[rows] - self.points[ends], axis=1)
        graph = coo_array((edges, (rows, ends)), (len(self.points),) * 2)
        return minimum_spanning_tree(graph).data

    def _dispersion(self) -> float:
        """The long-run variance of quadrat counts about a plane, over their mean; at least 1.

        Only quadrats that no wide triangle reaches count. Their correlation is taken for an AR(1).
        """
        n, d = self.points.shape
        size = int(np.clip((n / 6) ** (1 / d), 3, 10))
        counts, edges = np.histogramdd(self.points, size)
        centres = np.meshgrid(*[(e[:-1] + e[1:]) / 2 for e in edges], indexing="ij")
        for signs in itertools.product((-0.4, 0.4), repeat=d):
            steps = np.multiply(signs, [e[1] - e[0] for e in edges])
            found = self.mesh.find_simplex(np.stack(centres, axis=-1) + steps)
            counts[(found < 0) | self.is_wide[found]] = np.nan
        is_used = ~np.isnan(counts)
        if is_used.sum() < 2 * (d + 1):
            return 1.0
        design = np.column_stack((np.ones(is_used.sum()), np.argwhere(is_used)))
        mean = max(counts[is_used].mean(), 1)
        counts[is_used] -= design @ np.linalg.lstsq(design, counts[is_used], rcond=None)[0]
        variance = np.nansum(counts**2) / (len(design) - d - 1)
        steps = np.concatenate([np.diff(counts, axis=axis).ravel() for axis in range(d)])
        local = np.nansum(steps**2) / max(2 * np.isfinite(steps).sum(), 1)
        # (1 + rho) / (1 - rho) on each axis, for the correlation rho = 1 - local / variance.
        factor = np.clip(2 * variance / max(local, mean) - 1, 1, size) ** d
        return float(1 + max(variance / mean - 1, 0) * factor)
