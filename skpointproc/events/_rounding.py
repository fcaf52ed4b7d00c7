"""Coordinates that were rounded to a grid, and points that coincide."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ._clock import ClockGrid, float_grid
from ._patterns import Patterns

# A grid on which a Poisson pattern has fewer coincident pairs than this is too fine to matter.
_NEGLIGIBLE = 1e-6
_MOST_IN_TREE, _RANK = 10**5, 10


class Rounding(NamedTuple):
    """``spread`` has the points moved within the cells of a grid with these ``steps``, if any.

    ``n_repeats`` counts the points that repeat another, unless that grid explains them
    (``ties_points``). ``for_tests`` is without those, and is Poisson if the true places are.
    """

    steps: np.ndarray | None
    ties_points: bool
    n_repeats: int
    spread: Patterns
    for_tests: Patterns

    @classmethod
    def of(cls, patterns: Patterns) -> Self:
        steps, is_repeat = grid_steps(patterns), _repeats(patterns)
        spread = patterns if steps is None else spread_over_cells(patterns, steps)
        if not is_repeat.any():
            return cls(steps, False, 0, spread, spread)
        if steps is not None and _rounding_ties_points(patterns, steps):
            return cls(steps, True, 0, spread, spread)
        distinct, n_repeats = spread.thinned(~is_repeat), int(is_repeat.sum())
        if steps is None and len(distinct) > 1:
            # A projection turns a grid of degrees, but its step is still the closest distance.
            step = _closest_distance(distinct, min(n_repeats, _RANK))
            distinct = spread_over_cells(distinct, np.full(patterns.d, step))
        return cls(steps, False, n_repeats, spread, distinct)


def _repeats(patterns: Patterns) -> np.ndarray:
    """Which points have the place of an earlier one. `Events` have their own rule for ties."""
    if patterns.rows is not None or np.diff(np.sort(patterns.points[:, 0])).all():
        return np.zeros(len(patterns), bool)
    return pd.DataFrame(patterns.points).assign(pattern=patterns.index).duplicated().to_numpy()


def _closest_distance(patterns: Patterns, rank: int) -> float:
    """The nearest-neighbour distance of this rank, so that a few stray points are skipped."""
    first = patterns.points[:, 0]
    is_used = first <= np.quantile(first, min(_MOST_IN_TREE / first.size, 1))
    apart = patterns.index * 2 * patterns.region.sides.sum(axis=1).max()
    points = np.column_stack((patterns.points, apart))[is_used]
    distances = np.sort(KDTree(points).query(points, 2)[0][:, 1])
    return float(min(distances[min(rank, distances.size // 10)], patterns.region.sides.max()))


def _grid_of(column: np.ndarray, precision: float) -> ClockGrid | None:
    """Coordinates that were once stored as float32 are on their grid only to that precision."""
    head = column[:1000]
    with np.errstate(over="ignore"):
        was_single = np.abs(head.astype(np.float32) - head).max() <= precision
    coarse = float(np.abs(column).max() * np.finfo(np.float32).eps) if was_single else 0
    return (float_grid(column, coarse) if coarse else None) or float_grid(column, precision)


def grid_steps(patterns: Patterns) -> np.ndarray | None:
    """The step of each coordinate's grid, if all have one. `Events` have their own clock."""
    if patterns.rows is not None or len(patterns) < 2:
        return None
    steps, precision = [], patterns.region.tolerance / 8
    for column, low in zip(patterns.points.T, patterns.region.low.T, strict=True):
        grid = _grid_of(column + (low[patterns.index] if low.any() else 0), precision)
        if grid is None or not np.ptp(grid.ticks):
            return None
        steps.append(float(grid.step))
    is_coarse = len(patterns) * patterns.intensity * np.prod(steps) > _NEGLIGIBLE
    return np.array(steps) if is_coarse else None


def _rounding_ties_points(patterns: Patterns, steps: np.ndarray) -> bool:
    """Whether points coincide, about as often as they lie one step apart."""
    ticks = np.rint((patterns.points - patterns.points[0]) / steps).astype(np.int64)
    # Wrapping multiplication by large odd numbers gives each cell its own key.
    factors = np.random.default_rng(0).integers(2**62, size=steps.size + 1) * 2 + 1
    keys, counts = np.unique(ticks @ factors[1:] + patterns.index * factors[0], return_counts=True)
    beside = 0.0
    for factor in factors[1:]:
        _, own, other = np.intersect1d(keys, keys + factor, True, return_indices=True)
        beside += float(counts[own] @ counts[other]) / (2 * steps.size)
    tied = counts @ (counts - 1) / 2
    return bool(tied and abs(tied - beside) <= beside / 2 + 3 * np.sqrt(beside) + 2)


def spread_over_cells(patterns: Patterns, steps: np.ndarray) -> Patterns:
    """Each point at a uniform place in its cell of the grid, and still in its window."""
    points, index = patterns.points, patterns.index
    sides = patterns.region.sides[index]
    # Coordinates that were rounded down leave a step of the window free at its far end.
    shift = ((sides - points).min(axis=0) - points.min(axis=0)) / 2
    shift *= np.abs(shift) < 0.51 * steps
    moved = np.abs(points + shift + (patterns.uniform_draws(patterns.d) - 0.5) * steps)
    moved = sides - np.abs(sides - moved)
    inside = patterns.region.covers(moved, index)
    return replace(patterns, points=np.where(inside[:, None], moved, points))
