"""The sufficient statistics of the Palm likelihood: close pairs, observed and expected.

`Neighbours` finds the ordered pairs (x, y) within a radius. Its `sums` bin their displacements on a
polar grid, beside the number that a Poisson process would put at each node:

    sum over centres x of the integral of intensity(x + u) du, over the node's part of B_x.

B_x is the ball around x. The edge correction decides which points are centres and what B_x is:

"window"    All points; the ball is cut by the window (as in spatstat).
"inner"     Points whose ball lies inside the window (minus sampling).
"periodic"  All points; the box is a torus (toroidal correction).
"none"      All points; the whole ball.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._core.spatial import (
    CellList,
    PairBatch,
    Shells,
    box_exits,
    count_rays,
    polygon_exits,
    sphere_sequence,
)
from ..events._patterns import Patterns
from ._palm_trend import LogLinearTrend

EDGE_CORRECTIONS = ("window", "none", "inner", "periodic")

# Where a trend is averaged, in multiples of the radius. A rough covariate changes the most near 0.
_TREND_DISTANCES = np.linspace(0, 1, 13) ** 1.5
_TREND_SECTORS = 8
_MIN_TREND_RAYS = 2**13
_MAX_TREND_RAYS = 2**17


class TrendFactors(NamedTuple):
    """The mean relative intensity at each [shell, angle] around the centres, inside the window.

    ``variance`` is what the trend adds to the squared relative error of a count of Poisson pairs.
    """

    values: np.ndarray
    variance: float


class ShellSums(NamedTuple):
    """Ordered pairs at each [shell, angle]: the observed ``counts``, and ``expected`` if Poisson.

    ``expected`` includes the factors of the ``trend``, which are 1 if there is none.
    """

    counts: np.ndarray
    expected: np.ndarray
    shells: Shells
    radius: float
    trend: TrendFactors

    @property
    def distances(self) -> np.ndarray:
        return self.radius * self.shells.radii

    def within(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Observed and expected pairs up to each distance, interpolated between nodes 1% apart."""
        squares = self.distances**2
        limits = np.concatenate(([0], _midpoints(squares), squares[-1:]))
        observed, expected = (
            np.interp(distances**2, limits, np.append(0, np.cumsum(sums.sum(axis=1))))
            for sums in (self.counts, self.expected)
        )
        return observed, expected


class Neighbours:
    """The pairs within ``radius``, that distance included, from the centres that ``edge`` chooses.

    ``name`` is the argument that gave the radius, for messages. ``is_coarse`` takes a sixteenth of
    the rays, which is enough for one simulation among many.
    """

    def __init__(
        self,
        patterns: Patterns,
        radius: float,
        edge: str = "window",
        directional: bool = False,
        n_jobs: int | None = None,
        name: str = "radius",
        trend: LogLinearTrend | None = None,
        is_coarse: bool = False,
    ) -> None:
        self._fineness = 1 / 16 if is_coarse else 1
        self.patterns = patterns
        self.radius = radius = float(patterns.between_ticks(radius))
        self.edge = edge
        self.shells = Shells(patterns.d, directional)
        self.n_jobs = n_jobs
        self.name = name
        self.trend = trend
        # All lengths below are in multiples of the radius.
        self._tolerance = min(1e-12 + patterns.region.tolerance / radius, 1e-6)
        self._sides = patterns.region.sides / radius
        has_volume = patterns.region.volumes.any()
        self._intensity = patterns.intensity * radius**patterns.d if has_volume else 0
        points = patterns.points / radius
        index = patterns.index
        self.is_centre = self._is_inner(points) if edge == "inner" else np.ones(len(points), bool)
        self._copied = np.empty(0, int)
        if edge == "periodic":
            points, index, self._copied = self._with_periodic_copies(points, index)
        is_centre = np.append(self.is_centre, np.zeros(self._copied.size, bool))
        self._cells = CellList(points, index, is_centre, 1 + self._tolerance, name, n_jobs)

    def sums(self) -> ShellSums:
        """One pass over the pairs, and one over the rays that leave the window."""
        shells = self.shells
        once = bool(self._cells.is_centre.all())
        parts = self._cells.reduce(shells.histogram, shells.directional, self.n_jobs, once)
        counts = np.sum(parts, axis=0) * (1 + once)
        volumes = shells.volumes_inside(int(self.is_centre.sum()), shells.histogram(self._exits()))
        expected = self._intensity * volumes * self._trend_factors.values
        return ShellSums(counts, expected, shells, self.radius, self._trend_factors)

    def require_centres(self, among: np.ndarray | bool = True) -> None:
        if not (self.is_centre & among).any():
            raise ValueError(
                f"No point is {self.radius:.3g} or more from the edge. Lower {self.name}, or use "
                "edge_correction='window'."
            )

    @cached_property
    def design(self) -> np.ndarray:
        """The trend's design at each point. One that was jittered off a raster gets the mean."""
        assert self.trend is not None
        return np.nan_to_num(self.trend.design(self.patterns.points, self.patterns.index))

    def log_trend(self) -> float:
        """The sum over ordered pairs of the log of the relative intensity at the second point."""
        if self.trend is None:
            return 0.0
        logs = self._in_cell_order(self.design @ self.trend.coefficients)

        def total(batches: Iterator[PairBatch]) -> float:
            return sum(logs.take(batch.partners).sum() for batch in batches)

        return float(sum(self._cells.reduce(total, False, self.n_jobs)))

    def sum_by_point(self, values: np.ndarray) -> np.ndarray:
        """Per point, the sum over its neighbours of ``values``, indexed [shell, angle, column]."""
        sums = np.zeros((self._cells.order.size, values.shape[2]))
        task = partial(self.shells.interpolate, values=values, out=sums)
        self._cells.reduce(task, self.shells.directional, self.n_jobs)
        return np.take(sums, self._cell_rows, axis=0)

    def expected_by_point(self, values: np.ndarray) -> np.ndarray:
        """The expectation of `sum_by_point` if the neighbours are a Poisson process.

        Under a trend, the mean over all centres is shared out by the intensity at each.
        """
        sums = np.zeros((self._cells.order.size, values.shape[2]))
        beyond = self.shells.integral_beyond(values * self._trend_factors.values[:, :, None])
        self.shells.interpolate(self._exits(), -self._intensity * beyond, sums)
        whole_ball = self._intensity * beyond[0].mean(axis=0)
        np.add(sums, whole_ball, out=sums, where=self._cells.is_centre[:, None])
        sums = np.take(sums, self._cell_rows, axis=0)
        if self.trend is not None:
            relative = self.trend.relative(self.design)
            sums *= (relative / relative[self.is_centre].mean())[:, None]
        return sums

    def weighted_counts(
        self, distances: np.ndarray, weights: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """Exact sums over the ordered pairs up to each of these increasing distances.

        There is a row for each item of ``weights``, in which a pair counts as the first array's
        value at its centre times the second's at its partner.
        """
        limits = (distances / self.radius + self._tolerance * (distances > 0)) ** 2
        factors = [tuple(map(self._in_cell_order, item)) for item in weights]

        def count(batches: Iterator[PairBatch]) -> np.ndarray:
            counts = np.zeros((len(factors), limits.size + 1))
            for batch in batches:
                bins = limits.searchsorted(batch.squares)
                for row, (first, second) in zip(counts, factors, strict=True):
                    products = first[batch.centres] * second[batch.partners]
                    row += np.bincount(bins, products, row.size)
            return counts

        return np.sum(self._cells.reduce(count, False, self.n_jobs), axis=0).cumsum(axis=1)[:, :-1]

    def fraction_inside(self, distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted mean fraction inside the window of a sphere of each radius at a centre."""
        ordered = self._in_cell_order(weights)
        exits = (e._replace(weights=e.weights * ordered[e.centres]) for e in self._exits())
        lost = self.shells.histogram(exits).sum(axis=1).cumsum() / weights[self.is_centre].sum()
        squares = self.shells.radii**2
        return 1 - np.interp((distances / self.radius) ** 2, _midpoints(squares), lost[:-1])

    @cached_property
    def _cell_rows(self) -> np.ndarray:
        """Each point's row in the cell list."""
        rows = np.empty_like(self._cells.order)
        rows[self._cells.order] = np.arange(rows.size)
        return rows[: len(self.patterns)]

    def _in_cell_order(self, values: np.ndarray) -> np.ndarray:
        """One value per point, in the order of the cell list and with its periodic copies."""
        return np.append(values, values[self._copied])[self._cells.order]

    def _exits(self) -> Iterator[PairBatch]:
        """Where rays from the points leave the window, if that cuts the balls."""
        patterns = self.patterns
        if self.edge != "window" or not len(patterns):
            return
        region = patterns.region
        points = self._cells.points  # sorted within each pattern, so ``index`` still applies
        if not region.polygons:
            width = region.weighted_median(self._sides.min(axis=1))
            n_rays = count_rays(patterns.d, width, self._fineness)
            yield from box_exits(
                points, patterns.index, self._sides, n_rays, self.shells.directional
            )
        for k, polygon in enumerate(region.polygons):
            width = 2 * polygon.area / polygon.length / self.radius
            rows = np.arange(*patterns.offsets[k : k + 2])
            edges = region.edges(k) / self.radius
            yield from polygon_exits(
                points, rows, edges, count_rays(2, width, self._fineness), self.shells.directional
            )

    def _is_inner(self, points: np.ndarray) -> np.ndarray:
        """Whether each point's ball lies inside its window."""
        region = self.patterns.region
        if region.polygons:
            parts = enumerate(self.patterns.parts())
            return np.concatenate([region.is_interior(part, k, self.radius) for k, part in parts])
        depths = np.minimum(points, self._sides[self.patterns.index] - points)
        return (depths >= 1 - self._tolerance).all(axis=1)

    def _with_periodic_copies(
        self, points: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Append copies of the points near a face beyond the opposite one, and list their rows."""
        if self.patterns.region.polygons:
            raise ValueError(
                "A polygon cannot be wrapped. Use edge_correction='window' or 'inner'."
            )
        reach = 1 + self._tolerance
        shortest = self._sides[np.diff(self.patterns.offsets) > 0].min(initial=np.inf)
        if not shortest:
            raise ValueError(
                "A window of no length, like that of a lone event, cannot be wrapped. State the "
                "windows, or use edge_correction='window'."
            )
        if shortest <= 2 * reach:
            raise ValueError(
                f"With edge_correction='periodic', {self.name} must be below half of the window's "
                f"shortest side, {shortest * self.radius:.6g}. Lower {self.name}."
            )
        sources = np.arange(len(points))
        for axis, unit in enumerate(np.eye(points.shape[1])):
            periods = self._sides[index, axis]
            signs = 1 * (points[:, axis] <= reach) - (points[:, axis] >= periods - reach)
            rows = np.flatnonzero(signs)
            copies = points[rows] + np.outer(signs[rows] * periods[rows], unit)
            points = np.concatenate((points, copies))
            index = np.append(index, index[rows])
            sources = np.append(sources, sources[rows])
        return points, index, sources[len(self.patterns) :]

    @cached_property
    def _trend_factors(self) -> TrendFactors:
        """Quasi-Monte Carlo means of the trend, along rays from a systematic sample of centres."""
        trend = self.trend
        if trend is None or not self.is_centre.any():
            return TrendFactors(np.ones((1, 1)), 0.0)
        shells = self.shells
        centres = self._cells.order[self._cells.is_centre]  # in a spatial order
        rows = _ray_origins(centres, self._fineness * (4 if shells.directional else 1))
        points = np.asfortranarray(self.patterns.points[rows])
        design = np.asfortranarray(self.design[rows])
        window = self.patterns.index[rows]
        at_origins = trend.relative(design)
        n_sectors = _TREND_SECTORS if shells.directional else 1
        sequence = sphere_sequence(rows.size + _TREND_DISTANCES.size, shells.d)
        means = []
        for k, distance in enumerate(_TREND_DISTANCES):
            directions = sequence[k : k + rows.size]
            ends = points + self.radius * distance * directions
            if self.edge == "periodic":
                ends %= trend.region.sides[window]
            inside = np.flatnonzero(trend.region.covers(ends, window))
            at_ends = trend.relative(trend.design(ends.T[:, inside].T, window[inside]))
            sectors = np.zeros(inside.size, int)
            if shells.directional:
                angles = np.arctan2(directions[inside, 1], directions[inside, 0])
                sectors = np.rint(angles / np.pi * n_sectors).astype(int) % n_sectors
            counts = np.bincount(sectors, minlength=n_sectors)
            sums = np.bincount(sectors, at_ends, n_sectors)
            means.append(np.where(counts, sums / np.maximum(counts, 1), at_origins.mean()))
            if inside.size > design.shape[1] or not k:
                farthest = inside, at_ends
        # A ratio estimator: the mean at distance 0 is known for all centres.
        ratio = trend.relative(self.design[centres]).mean() / at_origins.mean()
        values = ratio * _interpolate_on_shells(np.array(means), shells)

        # Fitting the trend removes the part of a point's expected neighbours that is linear in the
        # design. The rest varies between patterns, and the rays add their sampling error.
        inside, at_ends = farthest
        residual = max(
            _residual_variance(design, at_origins), _residual_variance(design[inside], at_ends)
        )
        variance = residual / centres.size + np.var(at_ends - at_origins[inside]) / rows.size
        return TrendFactors(values, float(variance / at_origins.mean() ** 2))


def _ray_origins(centres: np.ndarray, fineness: float) -> np.ndarray:
    """Every so many of the centres, or each of them equally often."""
    n = centres.size
    n_rays = min(max(n // 8, int(_MIN_TREND_RAYS * fineness)), _MAX_TREND_RAYS)
    if n_rays > n:
        n_rays = -(-n_rays // n) * n
    return centres[(2 * np.arange(n_rays) + 1) * n // (2 * n_rays)]


def _interpolate_on_shells(means: np.ndarray, shells: Shells) -> np.ndarray:
    """Bilinear interpolation from [distance, sector] to [shell, angle]."""
    n_sectors = means.shape[1]
    by_shell = [np.interp(shells.radii, _TREND_DISTANCES, column) for column in means.T]
    middles = np.arange(n_sectors) * np.pi / n_sectors
    weights = [np.interp(shells.angles, middles, row, period=np.pi) for row in np.eye(n_sectors)]
    return np.transpose(by_shell) @ weights


def _residual_variance(design: np.ndarray, values: np.ndarray) -> float:
    """After a least-squares regression."""
    fitted = design @ np.linalg.lstsq(design.T @ design, values @ design, rcond=None)[0]
    return float(np.var(values - fitted))


def _midpoints(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2
