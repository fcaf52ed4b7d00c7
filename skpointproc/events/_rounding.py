"""Coordinates that were rounded to a grid, and points that coincide.

Both put more pairs at distance 0 than a Poisson process has, and so would pass for clusters.
Jittering each point uniformly over its cell of the grid turns a rounded Poisson pattern back into a
Poisson pattern. Coincident points that the grid does not explain are repeated records.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._stats.scan import critical_z
from ._clock import ClockGrid, float_grid
from ._patterns import Patterns

# A grid on which a Poisson pattern has fewer coincident pairs than this is too fine to matter.
_NEGLIGIBLE_TIES = 1e-6
_MAX_TREE_SIZE = 10**5
# So many of the smallest nearest-neighbour distances may be those of points off the grid.
_MAX_OUTLIERS = 10
# Fewer repeats than this share of the points hardly change a fit.
_NEGLIGIBLE_REPEATS = 0.02


class Rounding(NamedTuple):
    """What `detect_rounding` finds.

    ``steps`` are those of the grid, if there is one, and ``jittered`` has the points jittered over
    its cells. ``is_repeat`` marks those at the place of an earlier one, unless the grid explains
    such ties. ``for_tests`` is without these, and Poisson if the true places are.
    """

    steps: np.ndarray | None
    is_repeat: np.ndarray
    jittered: Patterns
    for_tests: Patterns

    def blurs(self, scale: float) -> bool:
        """Whether rounding inflates this scale by about 1% or more."""
        return self.steps is not None and np.mean(self.steps**2) > (scale / 2) ** 2

    @property
    def has_many_repeats(self) -> bool:
        return bool(self.is_repeat.sum() > _NEGLIGIBLE_REPEATS * self.is_repeat.size + 1)


def detect_rounding(patterns: Patterns) -> Rounding:
    """Find the grid of the coordinates, and tell its ties from repeated records."""
    steps = np.array([patterns.tick]) if patterns.tick else grid_steps(patterns)
    jittered = patterns if steps is None else jitter_over_cells(patterns, steps)
    is_repeat = repeats(patterns)
    if not is_repeat.any() or (steps is not None and _grid_explains_ties(patterns, steps)):
        return Rounding(steps, np.zeros(len(patterns), bool), jittered, jittered)
    distinct = jittered.thinned(~is_repeat)
    if steps is None and len(distinct) > 1:
        # A projection turns a grid of degrees, but its step is still the closest distance.
        step = _closest_distance(distinct, min(int(is_repeat.sum()), _MAX_OUTLIERS))
        distinct = jitter_over_cells(distinct, np.full(patterns.d, step))
    return Rounding(steps, is_repeat, jittered, distinct)


def grid_steps(patterns: Patterns) -> np.ndarray | None:
    """The step of each coordinate's grid, if all have one. `Events` have a clock instead."""
    if patterns.rows is not None or len(patterns) < 2:
        return None
    precision = patterns.region.tolerance / 8 / np.min(patterns.scale)
    steps = []
    for column in patterns.places(patterns.points, patterns.index).T:
        grid = _grid_of(column, precision)
        if grid is None or not np.ptp(grid.ticks):
            return None
        steps.append(float(grid.step))
    lengths = np.array(steps) * patterns.scale
    expected_ties = len(patterns) * patterns.intensity * lengths.prod()
    return lengths if expected_ties > _NEGLIGIBLE_TIES else None


def jitter_over_cells(patterns: Patterns, steps: np.ndarray) -> Patterns:
    """Each point at a uniform place in its cell of the grid, reflected into its window."""
    points = patterns.points
    index = patterns.index
    sides = patterns.region.sides[index]
    # Coordinates that were rounded down leave a step of the window free at its far end.
    shift = ((sides - points).min(axis=0) - points.min(axis=0)) / 2
    shift *= np.abs(shift) < 0.51 * steps
    moved = np.abs(points + shift + (patterns.uniform_draws(patterns.d) - 0.5) * steps)
    moved = sides - np.abs(sides - moved)
    inside = patterns.region.covers(moved, index)
    return replace(patterns, points=np.where(inside[:, None], moved, points), tick=0.0)


def _grid_of(column: np.ndarray, precision: float) -> ClockGrid | None:
    """Coordinates that were once stored as float32 are on their grid only to that precision."""
    head = column[:1000]
    with np.errstate(over="ignore"):
        was_single = np.abs(head.astype(np.float32) - head).max() <= precision
    coarse = float(np.abs(column).max() * np.finfo(np.float32).eps) if was_single else 0
    return (float_grid(column, coarse) if coarse else None) or float_grid(column, precision)


def repeats(patterns: Patterns) -> np.ndarray:
    """Which points have the place of an earlier one."""
    if np.diff(np.sort(patterns.points[:, 0])).all():
        return np.zeros(len(patterns), bool)
    return pd.DataFrame(patterns.points).assign(pattern=patterns.index).duplicated().to_numpy()


def _grid_explains_ties(patterns: Patterns, steps: np.ndarray) -> bool:
    """Whether pairs share a cell at most four times as often as they lie in adjacent cells.

    That is so for clusters whose scale is a third of a step or more. The counts may differ by a
    further Poisson error that is significant at `scan.LEVEL`.
    """
    ticks = np.rint((patterns.points - patterns.points[0]) / steps).astype(np.int64)
    # Multiplicative hashing by large odd numbers gives each cell a distinct key.
    factors = np.random.default_rng(0).integers(2**62, size=steps.size + 1) * 2 + 1
    keys, counts = np.unique(ticks @ factors[1:] + patterns.index * factors[0], return_counts=True)
    adjacent = 0.0
    for factor in factors[1:]:
        _, cells, next_cells = np.intersect1d(keys, keys + factor, True, return_indices=True)
        adjacent += float(counts[cells] @ counts[next_cells]) / (2 * steps.size)
    tied = counts @ (counts - 1) / 2
    return bool(tied <= 4 * adjacent + critical_z() * np.sqrt(adjacent) + 2)


def _closest_distance(patterns: Patterns, rank: int) -> float:
    """The nearest-neighbour distance of this rank, so that a few outliers are skipped."""
    first = patterns.points[:, 0]
    is_used = first <= np.quantile(first, min(_MAX_TREE_SIZE / first.size, 1))
    # A further coordinate keeps the patterns apart.
    apart = patterns.index * 2 * patterns.region.sides.sum(axis=1).max()
    points = np.column_stack((patterns.points, apart))[is_used]
    distances = np.sort(KDTree(points).query(points, 2)[0][:, 1])
    return float(min(distances[min(rank, distances.size // 10)], patterns.region.sides.max()))
