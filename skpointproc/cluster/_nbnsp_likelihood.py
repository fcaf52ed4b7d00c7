"""The quasi-likelihood of the noisy Neyman-Scott process, from one walk over the pairs.

It is a composite likelihood (`_stats.composite`) of the lags, whose intensity is the curve
g(u) = 1 + a p(u - s), with p the bilateral gamma density. `likelihood_of` joins two parts:

- `InnerPairs.sums` reduces the lags to moments on panels that widen with the distance from the
  shift. They give the sum of log g over the pairs by Gauss-Legendre quadrature, whatever g is.
- `AveragedCurve` is g at the nodes of those panels, averaged over the rounding of both stamps.

Times are ticks. The parameters are the logs of the amplitude, both shapes and both rates, and last
the shift. Within a likelihood that is its offset from the grid's centre, in the grid's unit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core import log_quadrature
from .._core.lags import check_pairs
from .._core.log_quadrature import NEAR, ORDER
from .._core.runtime import run, short_ranges, thread_count
from .._core.walk import Stream, Walk
from .._stats.blocks import cut_blocks, merge_blocks
from .._stats.composite import CompositeLikelihood, CompositeMaximum, CurveValues
from ..events._views import StreamPair
from ..models._bilateral_gamma import SHAPE_RANGE, BilateralGamma

MAX_PAIRS = 10**10
MIN_BLOCKS = 10
# The bins on each side of a plot's histogram.
EVEN_BINS = 151
# Rates lie between this share of 1 / max_lag and this many per tick.
MIN_RATE = 0.01
MAX_RATE = 100.0

POSITIONS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
# Row k, times a curve's values at the positions, is the coefficient of the k-th power.
TO_POLYNOMIAL = np.linalg.inv(np.vander(POSITIONS, increasing=True))


def likelihood_of(
    pairs: "PairSums", sums: "LagMoments", shapes: tuple | None, offset: float | None
) -> CompositeLikelihood:
    """The likelihood's gain over independence. Without an ``offset`` the shift is a parameter."""
    grid, sizes = sums.grid, sums.sizes()
    chosen = sizes.sum(axis=0) > 0
    shape_bounds = np.log(
        np.tile(shapes, (2, 1)) if shapes else np.repeat(SHAPE_RANGE, 2).reshape(2, 2)
    )
    rate_bounds = np.log([[MIN_RATE / max(grid.reach, 1)] * 2, [MAX_RATE] * 2])
    inside = (np.array([-grid.reach, grid.reach]) - grid.centre) / grid.unit
    offsets = np.clip(inside, -MAX_OFFSET, MAX_OFFSET) if offset is None else [offset] * 2
    lower, upper = np.column_stack(([-np.inf, np.inf], shape_bounds, rate_bounds, offsets))
    curve = AveragedCurve(grid, chosen, moves=offset is None)
    return CompositeLikelihood(
        curve, sums.counts()[:, chosen], sizes[:, chosen], pairs.exposures, lower, upper
    )


def gains_by_block(pairs: "InnerPairs", parameters: np.ndarray, shift: float) -> np.ndarray:
    """Each block's gain over independence for given parameters, on the clock's own ticks."""
    offset = shift - round(shift)
    composite = likelihood_of(pairs, pairs.sums(round(shift)), None, offset)
    return composite.by_block(np.append(parameters[:5], offset))


def shared_triggers(
    pair: StreamPair, reach: int, parameters: np.ndarray, n_jobs: int | None
) -> list[np.ndarray]:
    """For the sorted events of each stream, the sum over its pairs of the chance of one trigger."""
    grid = QuadratureGrid(round(parameters[5]), 1, reach)
    curve = AveragedCurve(grid, np.ones(grid.distances().size, bool))
    shares = -np.expm1(-curve(np.append(parameters[:5], parameters[5] - grid.centre)).log_values)
    near, far = np.split(shares, [2 * NEAR + 1])
    walk = Walk(pair.first, pair.second, -reach, reach, n_jobs)
    check_pairs(walk.n_pairs, MAX_PAIRS, "max_lag")
    sums = [np.zeros(stream.ticks.size) for stream in (pair.first, pair.second)]
    polynomials = far.reshape(2, -1, ORDER) @ TO_POLYNOMIAL.T
    for rows in short_ranges(walk.start, walk.stop, slice(None)):
        log_quadrature.add_values(
            walk.arguments(rows), grid.centre, near, polynomials, sums[0][rows], sums[1]
        )
    return [np.maximum(values, 0) for values in sums]


class NeymanScottFit(NamedTuple):
    """A likelihood, the sums that it reads, and its maximum."""

    sums: "LagMoments"
    composite: CompositeLikelihood
    best: CompositeMaximum

    @property
    def shift(self) -> float:
        """In ticks."""
        return self.sums.grid.centre + self.best.parameters[5] * self.sums.grid.unit


# The pairs, as sums for each block of time


@dataclass(frozen=True)
class QuadratureGrid:
    """Nodes around a centre, for the lags within ``reach`` of 0."""

    centre: int
    unit: int
    reach: int

    @property
    def edges(self) -> np.ndarray:
        return log_quadrature.panel_edges((self.reach + abs(self.centre)) / self.unit)

    def distances(self) -> np.ndarray:
        """In units: the near nodes, then those of each side's panels."""
        far = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (1 + POSITIONS) / 2
        return np.concatenate((np.arange(-NEAR, NEAR + 1), -far, far), axis=None)


class LagMoments(NamedTuple):
    """Each block's counts ``near[block, node]`` and moments ``far[block, side, panel, power]``."""

    grid: QuadratureGrid
    near: np.ndarray
    far: np.ndarray

    def counts(self) -> np.ndarray:
        """Weights of the nodes that sum any smooth curve over the pairs."""
        return np.hstack((self.near, (self.far @ TO_POLYNOMIAL).reshape(len(self.near), -1)))

    def sizes(self) -> np.ndarray:
        """Each panel's pairs, spread evenly over its nodes."""
        far = self.far[..., :1] * GAUSS_WEIGHTS / 2
        return np.hstack((self.near, far.reshape(len(self.near), -1)))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending edges between whole lags, and each block's pairs between them; for unit 1."""
        grid = self.grid
        outward = np.append(np.arange(NEAR + 1), grid.edges[1:] - 1) + 0.5
        edges = grid.centre + np.concatenate((-outward[::-1], outward))
        counts = np.hstack((self.far[:, 0, ::-1, 0], self.near, self.far[:, 1, :, 0]))
        return np.clip(edges, -grid.reach - 0.5, grid.reach + 0.5), counts


def block_count(inner_time: float, reach: int, max_blocks: int) -> int:
    """Blocks are twice as long as the range of lags, where that leaves enough of them."""
    return int(np.clip(inner_time / (4 * reach + 1), MIN_BLOCKS, max_blocks))


class PairSums(ABC):
    """Pairs within ``reach`` whose first event is that far from both ends of its window.

    The columns of ``extents`` are each block's inner first events, the events of both streams, its
    time and its inner time. ``exposures`` has its pairs per tick of lag under independence.
    """

    def __init__(self, reach: int, n_pairs: int, extents: np.ndarray) -> None:
        self.reach = reach
        self.n_pairs = n_pairs
        self.extents = extents
        counts = extents.T[1:3]
        times, inner = extents.T[3:]
        total = max(times.sum(), 1)
        self.intensities = counts.sum(axis=1) / total
        # The delta method: each block also carries its influence on the product of the rates.
        errors = (counts - np.outer(self.intensities, times)) / total
        self.exposures = inner * self.intensities.prod()
        self.exposures += inner.sum() * self.intensities[::-1] @ errors

    @abstractmethod
    def sums(self, centre: int, unit: int = 1) -> LagMoments: ...

    @abstractmethod
    def even_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Edges of bins that hold equally many whole lags, one around 0, and their pairs."""


class InnerPairs(PairSums):
    """The pairs of two streams, which can be summed around any centre."""

    def __init__(self, pair: StreamPair, reach: int, max_blocks: int, n_jobs: int | None) -> None:
        self.n_jobs = n_jobs
        lengths = pair.lengths
        windows = pair.first.window_index()
        elapsed = pair.elapsed(pair.first)
        # A rounded stamp opens its tick, so a window's end has no tick of its own.
        is_inner = (elapsed >= reach) & (
            elapsed <= lengths[windows] - reach - pair.timescale.rounded
        )
        offsets = np.append(0, np.cumsum(is_inner))[pair.first.offsets]
        self.walk = Walk(
            Stream(pair.first.ticks[is_inner], offsets), pair.second, -reach, reach, n_jobs
        )
        check_pairs(self.walk.n_pairs, MAX_PAIRS, "max_lag")

        # Windows are laid end to end, and cut into blocks with equal numbers of first events.
        starts, total = np.cumsum(lengths, dtype=float) - lengths, lengths.sum(dtype=float)
        places = [
            starts[windows] + elapsed,
            starts[pair.second.window_index()] + pair.elapsed(pair.second),
        ]
        inner_places, inner = places[0][is_inner], np.maximum(lengths - 2 * reach, 0)
        self.rows = cut_blocks(self.walk.first, block_count(inner.sum(), reach, max_blocks))
        cuts = np.concatenate(([0], inner_places[self.rows[1:-1]], [total]))
        last = np.maximum(starts.searchsorted(cuts, "right") - 1, 0)
        inner_up_to = (np.cumsum(inner) - inner)[last] + np.clip(
            cuts - starts[last] - reach, 0, inner[last]
        )

        counts = np.diff([np.append(place.searchsorted(cuts[:-1]), place.size) for place in places])
        extents = np.column_stack((np.diff(self.rows), *counts, *np.diff([cuts, inner_up_to])))
        super().__init__(reach, self.walk.n_pairs, extents)

    def sums(self, centre: int, unit: int = 1) -> LagMoments:
        grid = QuadratureGrid(centre, unit, self.reach)
        near = np.zeros((self.exposures.size, 2 * NEAR + 1))
        far = np.zeros((self.exposures.size, 2, grid.edges.size - 1, ORDER))
        self._by_block(
            lambda pairs, k: log_quadrature.add_moments(pairs, centre, unit, near[k], far[k])
        )
        return LagMoments(grid, near, far)

    def _by_block(self, task: Callable[[log_quadrature.Pairs, int], None]) -> None:
        def add(k: int, rows: tuple[int, int]) -> None:
            for pairs in self.walk.calls(slice(*rows)):
                task(pairs, k)

        run(add, enumerate(pairwise(self.rows)), thread_count(self.n_jobs, self.walk.n_pairs))

    def even_cells(self) -> tuple[np.ndarray, np.ndarray]:
        width = 2 * (self.reach // EVEN_BINS) + 1
        per_side = -(-(self.reach - width // 2) // width)
        lowest = -per_side * width - width // 2
        counts = np.zeros((self.exposures.size, 2 * per_side + 1))
        self._by_block(
            lambda pairs, k: log_quadrature.add_histogram(pairs, lowest, width, counts[k])
        )
        counts = counts.sum(axis=0)
        edges = lowest - 0.5 + width * np.arange(counts.size + 1.0)
        cut = int(edges[-1] > self.reach + 0.5)
        return edges[cut : edges.size - cut], counts[cut : counts.size - cut]


class AccumulatedSums(PairSums):
    """The pairs that `partial_fit` has seen, as sums around one centre."""

    def __init__(self, totals: dict[str, Any]) -> None:
        self.totals = totals
        super().__init__(totals["reach"], totals["n_pairs"], totals["extents"])

    def sums(self, centre: int, unit: int = 1) -> LagMoments:
        return LagMoments(
            QuadratureGrid(centre, unit, self.reach), self.totals["near"], self.totals["far"]
        )

    def even_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.totals["edges"], self.totals["even"]


def add_pairs(totals: dict | None, pairs: InnerPairs, centre: int, max_blocks: int) -> dict:
    """What `AccumulatedSums` takes, with these pairs added."""
    _, near, far = pairs.sums(centre)
    blocks = {"extents": pairs.extents, "near": near, "far": far}
    edges, even = pairs.even_cells()
    n_pairs = pairs.n_pairs
    if totals is not None:
        blocks = {name: np.concatenate((totals[name], new)) for name, new in blocks.items()}
        even, n_pairs = even + totals["even"], n_pairs + totals["n_pairs"]
    sizes, *_, inner = blocks["extents"].T
    starts = merge_blocks(sizes, block_count(inner.sum(), pairs.reach, max_blocks))
    merged = {name: np.add.reduceat(array, starts) for name, array in blocks.items()}
    return merged | {"reach": pairs.reach, "n_pairs": n_pairs, "edges": edges, "even": even}


# The curve, as a clock sees it

# How far the shift may lie from the centre before the panels get too close to it.
MAX_OFFSET = NEAR / 2
# Within this many units of the shift, where the density may be infinite, its integral is used.
_CORE = 2.0**-16
_TOWARDS_CORE = _CORE * 2.0 ** np.arange(19)
# Beyond this many ticks from the shift the rounding no longer shows.
_MAX_BLURRED = 3000
# The step of the forward difference in the shift.
_SHIFT_STEP = 1e-5


def law_of(parameters: np.ndarray) -> BilateralGamma:
    return BilateralGamma(*np.exp(parameters[1:5]))


def mean_between(parameters: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The curve's mean over the whole lags between edges at half ticks; the shift is from 0."""
    points = edges[:, None] - parameters[5] + POSITIONS / 2
    masses = law_of(parameters).mass(points.ravel())[0].reshape(points.shape) @ GAUSS_WEIGHTS / 2
    return 1 + math.exp(parameters[0]) * np.diff(masses) / np.diff(edges)


class AveragedCurve:
    """g convolved with the triangular density of the difference of two rounding errors.

    It is evaluated at the ``chosen`` nodes. The shift's slope is left at 0 unless it ``moves``.
    """

    def __init__(self, grid: QuadratureGrid, chosen: np.ndarray, moves: bool = False) -> None:
        self.grid = grid
        self.distances = grid.distances()[chosen]
        self.moves = moves
        self._rules: dict[float, tuple[np.ndarray, sparse.csr_array]] = {}

    def __call__(self, parameters: np.ndarray) -> CurveValues:
        excess, integral = self.excess(parameters)
        slopes = np.column_stack((excess, np.zeros(len(excess))))
        integral_slopes = np.append(integral, 0.0)
        if self.moves:
            moved = self.excess(parameters + _SHIFT_STEP * (np.arange(6) == 5))
            slopes[:, 5] = (moved[0] - excess)[:, 0] / _SHIFT_STEP
            integral_slopes[5] = (moved[1] - integral)[0] / _SHIFT_STEP
        values = excess[:, 0]
        return CurveValues(
            np.log1p(values), slopes / (1 + values[:, None]), integral[0], integral_slopes
        )

    def excess(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curve less 1 at each node, and summed over all lags, beside the law's four slopes."""
        grid = self.grid
        law = law_of(parameters)
        offset = float(parameters[5])
        if offset not in self._rules:
            self._rules = dict(list(self._rules.items())[-1:]) | {offset: self._rule(offset)}
        lags, weights = self._rules[offset]
        log_density, slopes = law.log_density(lags)
        # Rounding lets the last tick's worth of lags in only in part: Gauss's rule with two points.
        ends = grid.reach + 0.5 + np.array([-1, 1]) / math.sqrt(12)
        shift, core = grid.centre + offset * grid.unit, _CORE * grid.unit
        masses = np.column_stack(
            law.mass(np.array([core, -core, *(ends - shift), *(-ends - shift)]))
        )
        densities = np.exp(log_density)[:, None] * np.column_stack((np.ones(lags.size), slopes))
        table = np.vstack((densities, (masses[0] - masses[1]) / grid.unit))
        amplitude = math.exp(parameters[0])
        return amplitude * (weights @ table), amplitude * ([0.5, 0.5, -0.5, -0.5] @ masses[2:])

    def _rule(self, offset: float) -> tuple[np.ndarray, sparse.csr_array]:
        """Lags from the shift, and the nodes' weights on the density there and on the core."""
        is_near = np.abs(self.distances) <= NEAR
        far = np.flatnonzero(~is_near)
        lags = (self.distances[far] - offset) * self.grid.unit
        # Far away, two points have the variance of the triangle.
        blurred = np.abs(lags) < _MAX_BLURRED
        half = blurred / math.sqrt(6)
        lags = np.append(lags - half, (lags + half)[blurred])
        rows = np.append(far, far[blurred])
        weights = np.append(1 - blurred / 2, np.full(blurred.sum(), 0.5))
        shape = (self.distances.size, lags.size)
        of_far = sparse.csr_array((weights, (rows, np.arange(lags.size))), shape)

        points, widths = _near_rule(offset) if is_near.any() else (np.zeros(1), np.ones(1))
        triangles = np.maximum(1 - np.abs(points - (self.distances[is_near, None] - offset)), 0)
        of_near = np.zeros((self.distances.size, points.size))
        of_near[is_near] = triangles * widths
        used = np.append(of_near[:, :-1].any(axis=0), True)
        lags = np.append(lags, points[used][:-1] * self.grid.unit)
        return lags, sparse.hstack((of_far, sparse.csr_array(of_near[:, used])), format="csr")


def _near_rule(offset: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule between the triangles' corners, ever finer towards the shift; then the core."""
    corners = np.arange(-NEAR - 1, NEAR + 2) - offset
    cuts = np.union1d(corners[np.abs(corners) > _CORE], (-_TOWARDS_CORE, _TOWARDS_CORE))
    outside = cuts[:-1] != -_CORE
    lows, halves = cuts[:-1][outside, None], np.diff(cuts)[outside, None] / 2
    return np.append(lows + halves * (1 + POSITIONS), 0.0), np.append(halves * GAUSS_WEIGHTS, 1.0)
