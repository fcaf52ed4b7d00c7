"""The sandwich covariance of a Palm fit.

The scores' covariance comes from blocks of the pattern, or from simulations of the fitted model.
With the observed intensity, the level's estimating function is the relative excess of points.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._stats.composite import VAGUE_SD
from .._stats.errors import sandwich
from .._stats.newton import Evaluation
from ..events._patterns import Patterns
from ..models._spatial import Family
from ..simulate._patterns import Sampler
from ._palm_fit import PalmFit
from ._palm_pairs import Neighbours

# A block is this many cells wide, and blocks are laid out at each of these offsets.
_SHIFTS = 4
_CUT_AXES, _MOST_CELLS = 3, 2**18


class Variability(NamedTuple):
    matrix: np.ndarray
    freedom: float
    # The covariance of the trend's coefficients, if simulations gave it.
    of_trend: np.ndarray | None = None


def covariance_of(fit: PalmFit, scores: Variability) -> tuple[np.ndarray, float]:
    """The covariance of the shape and the level, and the effective number of parameters."""
    free, point = fit.composite.lower < fit.composite.upper, fit.best.point
    unit = np.where(free, 1, point.information[0, -1, -1])
    if not free[-1]:  # the level has its own estimating equation
        apart, own = np.outer(free, free), np.diag(~free * unit)
        curvature, information = point.curvature * apart + own, point.information * apart + own
        point = Evaluation(0, point.gradient, curvature, information)
    variability = scores.matrix * np.outer(unit, unit)
    covariance = sandwich(point, variability, np.ones(free.size, bool), VAGUE_SD)
    return covariance, fit.composite.effective_parameters(fit.best, covariance)


def delta_method(
    family: Family, shape: np.ndarray, intensity: float, covariance: np.ndarray
) -> np.ndarray:
    """The covariance of the family's parameters and the intensity, from that of shape and level."""

    def values(step: np.ndarray) -> np.ndarray:
        moved = intensity * math.exp(step[-1])
        return np.array([*family.params(shape + step[:-1], moved).values(), moved])

    changes = np.array([values(step) - values(-step) for step in 1e-6 * np.eye(shape.size + 1)])
    if family.directional:  # the angle is defined modulo pi
        changes[:, -2] = (changes[:, -2] + np.pi / 2) % np.pi - np.pi / 2
    return changes.T @ covariance @ changes / 2e-6**2


def by_subsampling(fit: PalmFit, neighbours: Neighbours) -> Variability:
    patterns, curve = neighbours.patterns, fit.composite.curve(fit.best.parameters)
    shape = (-1, neighbours.shells.n_angles, 1)
    slopes = curve.slopes.reshape(*shape[:2], curve.slopes.shape[1])
    slopes = slopes if fit.is_joint else slopes[:, :, :-1]
    expected = neighbours.expected(slopes * np.exp(curve.log_values).reshape(shape))
    cells = _BlockGrid(patterns, neighbours.radius)
    of_points = cells.of(patterns.points, patterns.index)
    scores = cells.sums(of_points, neighbours.over_pairs(slopes) - expected)
    # How much each cell raises the fitted intensity, and with it the pairs that the model expects.
    trend, shares = neighbours.trend, cells.shares
    if trend is None:
        excess = np.bincount(of_points, minlength=shares.size)[None] / len(patterns) - shares
        effects = curve.integral_slopes[: len(scores), None]
    else:
        of_nodes = cells.of(trend.nodes.points, trend.nodes.window)
        fitted = cells.sums(of_nodes, trend.at_nodes * trend.shares[:, None])
        excess = cells.sums(of_points, neighbours.design) / len(patterns) - fitted
        effects = expected.T @ neighbours.design @ np.linalg.inv(trend.information)
        pairs = trend.shares * trend.relative(trend.at_nodes)
        shares = np.bincount(of_nodes, pairs / pairs.sum(), shares.size)
    scores -= effects @ excess
    if fit.is_joint:  # its level takes the place of the observed one
        scores += np.outer(expected.sum(axis=0) if trend else effects[:, 0], excess[0])
    else:
        scores = np.vstack((scores, excess[0]))
    scores -= np.outer(scores.sum(axis=1), shares)
    matrix, concentration = np.zeros((len(scores), len(scores))), 0.0
    for shift in range(_SHIFTS):
        blocks = cells.blocks(shift)
        sums = np.array([np.bincount(blocks, row) for row in scores])
        matrix += sums @ sums.T / _SHIFTS
        concentration += (np.bincount(blocks, shares) ** 2).sum() / _SHIFTS
    # Centring the scores removes this fraction of their variance (Bessel's correction).
    concentration = min(concentration, 0.5)
    return Variability(matrix / (1 - concentration), 1 / concentration - 1)


def by_simulation(
    fit: PalmFit,
    neighbours: Neighbours,
    sampler: Sampler,
    rounds: Iterable,
    rng: np.random.Generator,
) -> Variability:
    patterns, curve = neighbours.patterns, fit.composite.curve(fit.best.parameters)
    scores, coefficients, trend = [], [], neighbours.trend
    options = neighbours.radius, neighbours.edge, neighbours.shells.directional, neighbours.n_jobs
    for _ in rounds:
        drawn = Patterns.within(sampler.draw(rng), patterns.region)
        own, ratio = trend and trend.refitted(drawn), len(drawn) / len(patterns)
        sums = Neighbours(drawn, *options, trend=own).sums()
        if own is not None:
            coefficients.append(own.coefficients + np.eye(own.coefficients.size)[0] * np.log(ratio))
        # ``chance`` uses each simulation's own intensity, which a joint fit must undo.
        chance = sums.chance.ravel() / (ratio if fit.is_joint and ratio else 1)
        score = (sums.counts.ravel() - chance * np.exp(curve.log_values)) @ curve.slopes
        scores.append(score if fit.is_joint else np.append(score[:-1], ratio - 1))
    of_trend = np.cov(np.transpose(coefficients)) if trend else None
    return Variability(np.cov(np.transpose(scores)), len(scores) - 1, of_trend)


class _BlockGrid:
    """A grid on each window, from which overlapping blocks are made."""

    def __init__(self, patterns: Patterns, radius: float) -> None:
        region, volumes = patterns.region, patterns.region.volumes
        axes = np.argsort(region.sides.sum(axis=0), kind="stable")[-_CUT_AXES:]
        sides, d = region.sides[:, axes], axes.size
        # Short blocks miss dependence and long ones are few; this rate balances bias and variance.
        filled = volumes.sum() / region.sides.prod(axis=1).sum()
        extent = sides.prod(axis=1).sum() / radius**d
        width = radius * (filled * extent) ** (1 / (d + 2)) / _SHIFTS
        width = min(width, max(sides.max() / (2 * _SHIFTS), radius / _SHIFTS * (len(sides) > 1)))
        width = max(width, radius * (extent / _MOST_CELLS) ** (1 / d))
        counts = np.maximum(np.rint(sides / width + 1e-6), 1).astype(int)
        sizes = counts.prod(axis=1)
        self.starts, self.axes, self.counts = np.cumsum(sizes) - sizes, axes, counts
        self.pattern = np.repeat(np.arange(sizes.size), sizes)
        rest, self.places = np.arange(sizes.sum()) - self.starts[self.pattern], []
        self.per_length = per_length = counts / np.where(sides > 0, sides, 1)
        for k in range(d):
            rest, place = np.divmod(rest, counts[self.pattern, k])
            self.places.append(place)
        cells = (volumes / sizes)[self.pattern]
        for k in range(len(region.polygons)):
            own, back = self.pattern == k, np.argsort(axes)
            low = np.transpose(self.places)[own] / per_length[k]
            cells[own] = region.areas(low[:, back], (low + 1 / per_length[k])[:, back], k)
        self.shares = cells / cells.sum()

    def of(self, points: np.ndarray, window: np.ndarray) -> np.ndarray:
        """Each point's cell."""
        index = window if len(self.counts) > 1 else 0
        cells, stride = np.zeros(len(points), int) + self.starts[index], 1
        for k, axis in enumerate(self.axes):
            # The 1e-6 puts points that lie on a grid line on the same side of it, in any unit.
            place = (points[:, axis] * self.per_length[index, k] + 1e-6).astype(int)
            cells += np.minimum(place, self.counts[index, k] - 1) * stride
            stride = stride * self.counts[index, k]
        return cells

    def sums(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Indexed [column, cell]."""
        return np.array([np.bincount(cells, column, self.shares.size) for column in values.T])

    def blocks(self, shift: int) -> np.ndarray:
        """Each cell's block. No block spans two patterns."""
        labels = self.pattern
        for place in self.places:
            labels = labels * (math.ceil(place.max() / _SHIFTS) + 1) + (place + shift) // _SHIFTS
        return np.unique(labels, return_inverse=True)[1]
