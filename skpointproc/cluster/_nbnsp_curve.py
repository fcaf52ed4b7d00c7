"""The Neyman-Scott pair correlation as a clock sees it: averaged over the rounding of both stamps.

The parameters are the logs of the amplitude, both shapes and both rates, with times in ticks, and
last the shift's distance from the grid's centre, in the grid's unit.
"""

import math

import numpy as np
from scipy import sparse

from .._core.log_quadrature import NEAR
from .._stats.composite import CurveValues
from ..models._bilateral_gamma import BilateralGamma
from ._nbnsp_pairs import GAUSS_WEIGHTS, POSITIONS, QuadratureGrid

# How far the shift may lie from the centre before the panels get too close to it.
MOST_OFFSET = NEAR / 2
# Within this many units of the shift, where the density may be infinite, its integral is used.
_CORE = 2.0**-16
_TOWARDS_CORE = _CORE * 2.0 ** np.arange(19)
# Beyond this many ticks from the shift the rounding no longer shows.
_SHARP = 3000
_NUDGE = 1e-5


def law_of(parameters: np.ndarray) -> BilateralGamma:
    return BilateralGamma(*np.exp(parameters[1:5]))


def mean_between(parameters: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The curve's mean over the whole lags between edges at half ticks; the shift is from 0."""
    points = edges[:, None] - parameters[5] + POSITIONS / 2
    masses = law_of(parameters).mass(points.ravel())[0].reshape(points.shape) @ GAUSS_WEIGHTS / 2
    return 1 + math.exp(parameters[0]) * np.diff(masses) / np.diff(edges)


class AveragedCurve:
    """At the ``chosen`` nodes of a grid. The shift's slope is left at 0 unless it ``moves``."""

    def __init__(self, grid: QuadratureGrid, chosen: np.ndarray, moves: bool = False) -> None:
        self.grid, self.distances, self.moves = grid, grid.distances()[chosen], moves
        self._rules: dict[float, tuple[np.ndarray, sparse.csr_array]] = {}

    def __call__(self, parameters: np.ndarray) -> CurveValues:
        excess, integral = self.excess(parameters)
        slopes = np.column_stack((excess, np.zeros(len(excess))))
        integral_slopes = np.append(integral, 0.0)
        if self.moves:
            moved = self.excess(parameters + _NUDGE * (np.arange(6) == 5))
            slopes[:, 5] = (moved[0] - excess)[:, 0] / _NUDGE
            integral_slopes[5] = (moved[1] - integral)[0] / _NUDGE
        values = excess[:, 0]
        return CurveValues(
            np.log1p(values), slopes / (1 + values[:, None]), integral[0], integral_slopes
        )

    def excess(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curve less 1 at each node, and summed over all lags, beside the law's four slopes."""
        grid, law, offset = self.grid, law_of(parameters), float(parameters[5])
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
        blurred = np.abs(lags) < _SHARP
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
