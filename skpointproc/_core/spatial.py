"""Sums over the close pairs of points in any dimension, and their edge correction.

All lengths are in multiples of the search radius, so each point is the centre of a unit ball.

1. `CellList` finds the pairs within that radius, and hands them out in batches.
2. `Shells` bins their displacements linearly on a polar grid. A sum over pairs, or an integral over
   the balls, then is a weighted sum over the nodes of that grid.
3. `box_exits` and `polygon_exits` cast rays from each point to the edge of the window. The part of
   a ball outside the window is what lies beyond the rays' exits (positive weight), less what lies
   beyond their re-entries (negative weight). Exits come in batches too, and are binned like pairs.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .runtime import jit_callee, jit_without_refcounts, run, thread_count

T = TypeVar("T")

MAX_CANDIDATES = 10**11
# Pairs per batch: few enough to stay in the processor's cache until they are summed.
BATCH = 2**15
_MAX_GRIDDED_AXES = 3
# Chunks do not depend on the number of threads, so sums are always taken in the same order.
_MAX_CHUNKS = 32
_CHUNK_WORK = 2_000_000
# The points are sorted in parts of at least this size, one for each task.
_PART_SIZE = 2**17
_MAX_PARTS = 8
_MAX_RAY_REFINEMENT = 32


def ball_volume(d: int) -> float:
    """The volume of the unit ball in ``d`` dimensions."""
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1)


def kronecker_sequence(n: int, d: int) -> np.ndarray:
    """``n`` points in the unit cube: the fractional parts of multiples of irrational numbers.

    Unlike Sobol's sequence, any run of it is spread evenly. Stored trends are scored on it.
    """
    irrationals = np.sqrt([2, 1.25, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37])[:d] + 0.5
    values = np.arange(n) * irrationals[:, None] + 0.5
    return (values - np.floor(values)).T


def sphere_sequence(n: int, d: int) -> np.ndarray:
    """``n`` unit vectors, of which any run is spread evenly over the sphere."""
    if d == 2:
        angles = 2 * np.pi * kronecker_sequence(n, 2)[:, 1]
        return np.array([np.cos(angles), np.sin(angles)]).T
    return _to_sphere(kronecker_sequence(n + 1, d)[1:])


def _to_sphere(uniform: np.ndarray) -> np.ndarray:
    normal = ndtri(uniform)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


class PairBatch(NamedTuple):
    """Ordered pairs from ``centres`` to ``partners``, in arrays that the next batch may overwrite.

    ``squares`` are squared distances. ``angles`` may be empty, as may ``weights`` if all are 1.
    A ray that leaves the window has no partner.
    """

    centres: np.ndarray
    squares: np.ndarray
    angles: np.ndarray
    weights: np.ndarray
    partners: np.ndarray = np.empty(0, np.int64)


class CellList:
    """Points sorted by an integer key: their pattern, their strip of cells, their position in it.

    Only keys are stored, not cells, so empty space costs nothing. A point's candidates are one run
    of keys in each adjacent strip. Pairs are ordered, and start from the points in ``is_centre``.
    ``name`` is the argument that sets ``reach``, for the message if there are too many pairs.
    """

    def __init__(
        self,
        points: np.ndarray,
        patterns: np.ndarray,
        is_centre: np.ndarray,
        reach: float,
        name: str,
        n_jobs: int | None = None,
    ) -> None:
        self.reach = reach
        keys, self.strips, self.span = _cell_keys(points, patterns, reach)
        threads = thread_count(n_jobs, 32 * keys.size)
        parts = self._sort(keys, points, is_centre, threads)

        work = np.zeros(keys.size, np.int64)
        cells = self.keys, self.is_centre, self.strips, self.span
        tasks = [(*cells, self._firsts(i, self.strips), i, j, work) for i, j in parts if i < j]
        run(_count_candidates, tasks, threads)
        self.capacity = BATCH + int(work.max(initial=0))
        self.n_candidates = int(work.sum())
        if self.n_candidates > MAX_CANDIDATES:
            raise ValueError(
                f"About {self.n_candidates:.1e} pairs of points would have to be compared, and "
                f"the limit is {MAX_CANDIDATES:.0e}. Lower {name}, or thin the points at random."
            )
        n_chunks = min(self.n_candidates // _CHUNK_WORK + 1, _MAX_CHUNKS)
        shares = np.arange(1, n_chunks) * (self.n_candidates / n_chunks)
        self.cuts = [0, *np.cumsum(work, out=work).searchsorted(shares), len(points)]

    def reduce(
        self,
        task: Callable[[Iterator[PairBatch]], T],
        with_angles: bool,
        n_jobs: int | None,
        once: bool = False,
    ) -> list[T]:
        """Run ``task`` on the batches of each chunk of centres. Pairs index the sorted points.

        With ``once``, a pair is listed only from its earlier point.
        """
        chunks = [
            (self._batches(*ends, with_angles, once),) for ends in itertools.pairwise(self.cuts)
        ]
        return run(task, chunks, thread_count(n_jobs, self.n_candidates))

    def _sort(
        self, keys: np.ndarray, points: np.ndarray, is_centre: np.ndarray, threads: int
    ) -> list[tuple[int, int]]:
        """Sample sort by key, one range of keys per task; return each range's span of rows."""
        n_parts = min(keys.size // _PART_SIZE + 1, _MAX_PARTS)
        sample = np.sort(keys[:: keys.size // 1024 + 1])
        splitters = sample[sample.size * np.arange(1, n_parts) // n_parts].tolist()
        self.order = np.empty(keys.size, np.intp)
        self.keys = np.empty_like(keys)
        self.points = np.empty(points.shape)
        self.is_centre = np.empty_like(is_centre)

        def sort(low: int, high: int) -> tuple[int, int]:
            is_below = keys < low
            begin = int(np.count_nonzero(is_below))
            rows = np.flatnonzero((keys < high) ^ is_below)
            rows = rows[keys[rows].argsort()]
            part = slice(begin, begin + rows.size)
            self.order[part] = rows
            self.keys[part] = keys[rows]
            self.is_centre[part] = is_centre[rows]
            self.points[part] = np.take(points, rows, axis=0)
            return part.start, part.stop

        return run(sort, itertools.pairwise([-(2**63), *splitters, 2**63 - 1]), threads)

    def _firsts(self, row: int, strips: np.ndarray) -> np.ndarray:
        """A point's first candidate in each strip."""
        return self.keys.searchsorted(self.keys[row] + strips - self.span)

    def _batches(self, start: int, stop: int, with_angles: bool, once: bool) -> Iterator[PairBatch]:
        centres, partners = np.empty((2, self.capacity), np.int64)
        squares = np.empty(self.capacity)
        angles = np.empty(0)
        out = centres, partners, squares
        strips = self.strips[self.strips >= 0] if once else self.strips
        cells = self.keys, self.is_centre, strips, self.span, once
        # As the length of a tuple the dimension is known to the compiler, which unrolls its loop.
        axes = (0,) * np.size(self.points, 1)
        while start < stop:
            cursors = np.tile(self._firsts(start, strips), (2, 1))
            flat, limit = self.points.ravel(), self.reach**2
            start, n = _fill_batch(flat, axes, cells, cursors, limit, start, stop, out)
            if with_angles:
                steps = self.points[partners[:n]] - self.points[centres[:n]]
                angles = np.arctan2(steps[:, 1], steps[:, 0])
            yield PairBatch(centres[:n], squares[:n], angles, squares[:0], partners[:n])


def _cell_keys(
    points: np.ndarray, patterns: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each point's key, the key offsets of adjacent strips, and the offset that spans ``reach``."""
    reach *= 1 + 1e-6  # rounding must not put close points two strips apart
    low = np.array([column.min(initial=0) for column in points.T])
    extents = np.array([column.max(initial=0) for column in points.T]) - low
    *across, along = np.argsort(extents, kind="stable")[-_MAX_GRIDDED_AXES:]
    free_keys = 2**61 // (int(patterns.max(initial=0)) + 1)
    max_strips = int(free_keys ** (1 / (len(across) + 1)))
    keys = patterns.astype(np.int64)
    strips = np.zeros(1, np.int64)
    for axis in across:
        width = max(reach, extents[axis] / (max_strips - 4))
        count = int(extents[axis] / width) + 3
        keys *= count
        keys += ((points[:, axis] - low[axis]) / width).astype(np.int64) + 1
        strips = np.add.outer(strips * count, [-1, 0, 1]).ravel()
        free_keys //= count
    count = min(free_keys, 2**48)
    width = (extents[along] + 2 * reach) / (count - 8)
    span = int(reach / width) + 2
    keys *= count
    keys += ((points[:, along] - low[along]) / width).astype(np.int64) + span
    return keys, strips * count, span


@jit_without_refcounts
def _count_candidates(
    keys: np.ndarray,
    is_centre: np.ndarray,
    strips: np.ndarray,
    span: int,
    firsts: np.ndarray,
    begin: int,
    end: int,
    work: np.ndarray,
) -> None:
    """Add to ``work`` the number of points that each centre will be compared with."""
    for k in range(strips.size):
        strip, first, last = strips[k], firsts[k], firsts[k]
        for i in range(begin, end):
            while first < keys.size and keys[first] < keys[i] + strip - span:
                first += 1
            while last < keys.size and keys[last] <= keys[i] + strip + span:
                last += 1
            work[i] += (last - first) * is_centre[i]


@jit_without_refcounts
def _fill_batch(
    flat: np.ndarray,
    axes: tuple,
    cells: tuple,
    cursors: np.ndarray,
    limit: float,
    start: int,
    stop: int,
    out: tuple,
) -> tuple[int, np.int64]:
    """List close pairs from centre ``start`` on; return the next centre and the number of pairs."""
    keys, is_centre, strips, span, once = cells
    centres, partners, squares = out
    # Unsigned indices are not checked for wrapping.
    d = np.uint64(len(axes))
    n = np.uint64(0)
    for i in range(start, stop):
        if n >= BATCH:
            return i, np.int64(n)
        if not is_centre[i]:
            continue
        n_before = n
        centre = np.uint64(i)
        for k in range(strips.size):
            key = keys[i] + strips[k]
            first, last = cursors[0, k], cursors[1, k]
            while first < keys.size and keys[first] < key - span:
                first += 1
            while last < keys.size and keys[last] <= key + span:
                last += 1
            cursors[0, k], cursors[1, k] = first, last
            for j in range(np.uint64(i + 1 if once and first <= i else first), np.uint64(last)):
                square = 0.0
                for axis in range(d):
                    step = flat[j * d + axis] - flat[centre * d + axis]
                    square += step * step
                # Written in any case and kept if close: a branch would be mispredicted.
                squares[n] = square
                partners[n] = j
                n += np.uint64((square <= limit) & (j != centre))
        for slot in range(n_before, n):
            centres[slot] = i
    return stop, np.int64(n)


@dataclass(frozen=True)
class Shells:
    """A polar grid in the unit ball, indexed [shell, angle]. Opposite directions share their node.

    Squared radii are evenly spaced within each of their octaves, so the leading bits of a float
    give its shell. Anything inside the first shell counts as on it.
    """

    d: int
    directional: bool = False

    @property
    def n_angles(self) -> int:
        return 128 if self.directional else 1

    @property
    def angles(self) -> np.ndarray:
        return np.arange(self.n_angles) * (np.pi / self.n_angles)

    @cached_property
    def radii(self) -> np.ndarray:
        lowest, highest, shift = self._bit_layout
        steps = np.arange(((highest - lowest) >> shift) + 1, dtype=np.int64)
        return np.sqrt((lowest + (steps << shift)).view(np.float64))

    def histogram(self, batches: Iterable[PairBatch]) -> np.ndarray:
        """Linear binning: the total interpolation weight of the displacements at each node."""
        out = np.zeros((self.radii.size + 1, self.n_angles))
        for _, squares, angles, weights, _ in batches:
            bits, known = squares.view(np.int64), angles if angles.size else None
            _bin_linearly(bits, known, weights, self._bit_layout, out, out.ravel())
        return out[:-1]

    def interpolate(
        self, batches: Iterable[PairBatch], values: np.ndarray, out: np.ndarray
    ) -> None:
        """Add ``values[shell, angle, column]``, interpolated at each pair, to ``out[centre]``."""
        padded = np.concatenate((values, values[-1:]), dtype=float)
        columns = (0,) * out.shape[1]
        for centres, squares, angles, weights, _ in batches:
            pairs = centres, squares.view(np.int64), angles if angles.size else None, weights
            _interpolate(*pairs, self._bit_layout, padded, padded.ravel(), columns, out.ravel())

    def volumes_inside(self, n_balls: float, exits: np.ndarray) -> np.ndarray:
        """The balls' volume inside the window, per node, given the `histogram` of ray exits."""
        remaining = np.maximum(n_balls / self.n_angles - np.cumsum(exits[:-1], axis=0), 0)
        inner, outer = self._quadrature_weights
        volumes = np.zeros(exits.shape)
        volumes[:-1] += inner * remaining
        volumes[1:] += outer * remaining
        return volumes

    def integral_beyond(self, values: np.ndarray) -> np.ndarray:
        """The integral outside each shell, as if all directions had that node's ``values``."""
        inner, outer = self._quadrature_weights
        between = inner[:, :, None] * values[:-1] + outer[:, :, None] * values[1:]
        return np.concatenate((np.cumsum(between[::-1], axis=0)[::-1], 0 * values[:1]))

    @cached_property
    def _bit_layout(self) -> tuple[int, int, int]:
        """The bits of the lowest and highest square, and how many trailing bits a shell spans."""
        octaves, bits = (32, 3) if self.directional else (60, 5)
        lowest, highest = np.array([2.0**-octaves, 1.0]).view(np.int64).tolist()
        return lowest, highest, 52 - bits

    @cached_property
    def _quadrature_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The volume between consecutive shells, shared between the inner and the outer one."""
        squares = self.radii[:, None] ** 2
        power = self.d / 2
        between = np.diff(squares**power, axis=0)
        moment = np.diff(squares ** (power + 1), axis=0) * power / (power + 1)
        outer = (moment - squares[:-1] * between) / np.diff(squares, axis=0)
        return ball_volume(self.d) * (between - outer), ball_volume(self.d) * outer


@jit_callee
def _shell(bits: int, layout: tuple) -> tuple[np.uint64, float]:
    """The shell just inside a squared distance, and the weight of the next one."""
    lowest, highest, shift = layout
    offset = (lowest if bits < lowest else highest if bits > highest else bits) - lowest
    return np.uint64(offset >> shift), (offset & ((1 << shift) - 1)) * (1 / (1 << shift))


@jit_callee
def _sector(angle: float, n_angles: int) -> tuple[int, int, float]:
    """The nodes on either side of an angle, and the weight of the second."""
    position = (angle + 2 * np.pi) * (n_angles / np.pi)
    whole = int(position)
    return whole % n_angles, (whole + 1) % n_angles, position - whole


@jit_without_refcounts
def _bin_linearly(
    bits: np.ndarray,
    angles: np.ndarray | None,
    weights: np.ndarray,
    layout: tuple,
    out: np.ndarray,
    flat: np.ndarray,
) -> None:
    """Without ``angles``, the code for them is not compiled."""
    one = np.uint64(1)
    for k in range(bits.size):
        shell, outer = _shell(bits[k], layout)
        weight = weights[k] if weights.size else 1.0
        if angles is not None:
            left, right, turn = _sector(angles[k], out.shape[1])
            for row, share in ((shell, weight * (1 - outer)), (shell + one, weight * outer)):
                out[row, left] += share * (1 - turn)
                out[row, right] += share * turn
        else:
            flat[shell] += weight * (1 - outer)
            flat[shell + one] += weight * outer


@jit_without_refcounts
def _interpolate(
    centres: np.ndarray,
    bits: np.ndarray,
    angles: np.ndarray | None,
    weights: np.ndarray,
    layout: tuple,
    values: np.ndarray,
    flat: np.ndarray,
    columns: tuple,
    sums: np.ndarray,
) -> None:
    width = np.uint64(len(columns))
    for k in range(bits.size):
        shell, outer = _shell(bits[k], layout)
        weight = weights[k] if weights.size else 1.0
        start = np.uint64(centres[k]) * width
        near = weight * (1 - outer)
        far = weight * outer
        if angles is not None:
            left, right, turn = _sector(angles[k], values.shape[1])
            for row, share in ((shell, near), (shell + np.uint64(1), far)):
                for c in range(width):
                    value = (1 - turn) * values[row, left, c] + turn * values[row, right, c]
                    sums[start + c] += share * value
        else:
            for c in range(width):
                at = shell * width + c
                sums[start + c] += near * flat[at] + far * flat[at + width]


def box_exits(
    points: np.ndarray, patterns: np.ndarray, sides: np.ndarray, n_rays: int, with_angles: bool
) -> Iterator[PairBatch]:
    """The rays' exits from boxes that span 0 to ``sides``, which has one row per pattern.

    The weights of a point's rays sum to 1.
    """
    vectors = _ray_directions(points.shape[1], n_rays)
    centres, rays = np.empty((2, BATCH + n_rays), np.int64)
    squares = np.empty(BATCH + n_rays)
    weights = np.full(squares.size, 1 / n_rays)
    out = centres, rays, squares, np.zeros(vectors.shape[1])
    start = 0
    while start < len(points):
        start, n = _leave_box(points, patterns, sides, vectors, start, out)
        angles = _ray_angles(rays[:n], n_rays, with_angles)
        yield PairBatch(centres[:n], squares[:n], angles, weights[:n])


def polygon_exits(
    points: np.ndarray, rows: np.ndarray, edges: np.ndarray, n_rays: int, with_angles: bool
) -> Iterator[PairBatch]:
    """The crossings of a polygon by the rays from the interior points ``rows``.

    ``edges[edge, end, axis]`` have the inside on their left.
    """
    vectors = _ray_directions(2, n_rays)
    rows = rows[np.argsort(points[rows, 0])]
    abscissae = points[rows, 0]
    firsts = abscissae.searchsorted(edges[:, :, 0].min(axis=1) - 1)
    lasts = abscissae.searchsorted(edges[:, :, 0].max(axis=1) + 1)
    centres, rays = np.empty((2, BATCH + n_rays), np.int64)
    squares, weights = np.empty((2, BATCH + n_rays))
    out = centres, rays, squares, weights
    edge = 0
    while edge < len(edges):
        edge, n = _cross_edges(points, rows, edges, firsts, lasts, vectors, edge, out)
        angles = _ray_angles(rays[:n], n_rays, with_angles)
        yield PairBatch(centres[:n], squares[:n], angles, weights[:n])


def count_rays(d: int, width: float, fineness: float) -> int:
    """Rays per point: more where the window's ``width`` is below the ball's, as few stay inside."""
    refinement = min(2 ** max(math.ceil(-math.log2(width)), 0), _MAX_RAY_REFINEMENT)
    return 2 if d == 1 else int(fineness * refinement * (512 if d == 2 else 1024))


@cache
def _ray_directions(d: int, n_rays: int) -> np.ndarray:
    """Evenly spread unit vectors, indexed [axis, ray]; in the plane, by increasing angle."""
    steps = (np.arange(n_rays) + 0.5) / n_rays
    if d == 1:
        return np.array([[-1.0, 1.0]])
    if d == 2:
        return np.array([np.cos(2 * np.pi * steps), np.sin(2 * np.pi * steps)])
    if d == 3:  # the spherical Fibonacci lattice
        height = 2 * steps - 1
        turn = np.pi * (1 + 5**0.5) * n_rays * steps
        ring = np.sqrt(1 - height**2)
        return np.array([ring * np.cos(turn), ring * np.sin(turn), height])
    half = _to_sphere(qmc.Sobol(d, scramble=False).random(n_rays // 2) + 1 / n_rays).T
    return np.ascontiguousarray(np.hstack((half, -half)))


def _ray_angles(rays: np.ndarray, n_rays: int, wanted: bool) -> np.ndarray:
    return (rays + 0.5) * (2 * np.pi / n_rays) if wanted else np.empty(0)


@jit_without_refcounts
def _leave_box(
    points: np.ndarray,
    patterns: np.ndarray,
    sides: np.ndarray,
    vectors: np.ndarray,
    start: int,
    out: tuple,
) -> tuple[int, int]:
    """List exits from point ``start`` on; return the next point and the number of exits."""
    centres, rays, squares, inverse_distance = out
    n = 0
    for i in range(start, len(points)):
        if n >= BATCH:
            return i, n
        is_cut = False
        for axis in range(points.shape[1]):
            below = points[i, axis]
            above = sides[patterns[i], axis] - points[i, axis]
            if min(below, above) < 1:
                is_cut = True
                down = -1 / max(below, 1e-30)
                up = 1 / max(above, 1e-30)
                for ray in range(inverse_distance.size):
                    step = vectors[axis, ray]
                    inverse_distance[ray] = max(inverse_distance[ray], step * down, step * up)
        if is_cut:
            for ray in range(inverse_distance.size):
                if inverse_distance[ray] > 1:
                    centres[n] = i
                    rays[n] = ray
                    squares[n] = 1 / inverse_distance[ray] ** 2
                    n += 1
                inverse_distance[ray] = 0.0
    return len(points), n


@jit_without_refcounts
def _cross_edges(
    points: np.ndarray,
    rows: np.ndarray,
    edges: np.ndarray,
    firsts: np.ndarray,
    lasts: np.ndarray,
    vectors: np.ndarray,
    start: int,
    out: tuple,
) -> tuple[int, int]:
    """Fill one batch of crossings. ``firsts`` is advanced, so the next call can resume mid-edge."""
    centres, rays, squares, weights = out
    n_rays = vectors.shape[1]
    n = 0
    for edge in range(start, len(edges)):
        x0, y0 = edges[edge, 0, 0], edges[edge, 0, 1]
        x1, y1 = edges[edge, 1, 0], edges[edge, 1, 1]
        dx, dy = x1 - x0, y1 - y0
        while firsts[edge] < lasts[edge]:
            if n >= BATCH:
                return edge, n
            i = rows[firsts[edge]]
            firsts[edge] += 1
            x, y = points[i, 0], points[i, 1]
            # The edge's length times the point's distance from its line; positive inside.
            area = (x0 - x) * dy - (y0 - y) * dx
            if not (min(y0, y1) - 1 < y < max(y0, y1) + 1 and 0 < area**2 < dx**2 + dy**2):
                continue
            # Edges that share a corner round it alike, so no ray is lost or met twice.
            begin = math.ceil(math.atan2(y0 - y, x0 - x) * n_rays / (2 * np.pi) - 0.5)
            end = math.ceil(math.atan2(y1 - y, x1 - x) * n_rays / (2 * np.pi) - 0.5)
            if area < 0:
                begin, end = end, begin
            count = (end - begin) % n_rays
            for step in range(count if count <= n_rays // 2 + 1 else 0):
                ray = (begin + step) % n_rays
                slope = vectors[0, ray] * dy - vectors[1, ray] * dx
                if area**2 < slope**2:
                    centres[n] = i
                    rays[n] = ray
                    squares[n] = (area / slope) ** 2
                    weights[n] = math.copysign(1 / n_rays, area)
                    n += 1
    return len(edges), n
