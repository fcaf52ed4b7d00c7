"""A log-linear trend in the intensity of a point pattern: its fit and its errors.

1. `LogLinearTrend` maximises the Poisson likelihood of the intensity exp(beta . z(x)),

       sum over points of beta . z(x)  -  integral over the window of exp(beta . z(u)) du,

   by Newton's method. The integral is taken by quasi-Monte Carlo. Its score is an unbiased
   estimating function for clustered points too.
2. `trend_covariance` is the sandwich covariance of beta under the fitted pair correlation.
   Waagepetersen (2007), "An estimating function approach to inference for inhomogeneous
   Neyman-Scott processes".
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._checks import listing, warn
from .._core.spatial import ball_volume, sphere_sequence
from .._stats.newton import Bounds, Evaluation, maximise
from ..events._covariates import refuse_fill_values
from ..events._patterns import Patterns
from ..events._regions import Quadrature
from ..models._spatial import Custom, Family, Params

_MIN_NODES = 2**15
_MAX_NODES = 2**20
_COARSE_STRIDE = 13
# Shares of the window without covariates. A raster that was cut to a polygon misses its boundary.
_WARN_MISSING = 0.01
MAX_MISSING = 0.1
# The quadrature of the score's covariance: cells for distant pairs, and a sample of close ones.
_N_CELLS = 300
_N_CLOSE_PAIRS = 2**13


class TrendDesign(Protocol):
    """`Covariates`, or a polynomial surface."""

    levels: dict[Any, list]

    @property
    def names(self) -> list: ...

    def __call__(self, points: np.ndarray) -> np.ndarray: ...


class SlopeFit(NamedTuple):
    """``value`` is the log-likelihood per point, and ``shares`` are the nodes' fitted shares."""

    slopes: np.ndarray
    value: float
    shares: np.ndarray
    is_finite: bool


def fit_slopes(
    covariates: np.ndarray, weights: np.ndarray, means: np.ndarray, start: np.ndarray
) -> SlopeFit:
    """The slopes b under which ``covariates[term, node]`` have the ``means`` that the points show.

    With the intercept profiled out, the likelihood per point is b . means - log sum of ``weights``
    exp(b . z). Its information is the covariance of z under the trend.
    """

    def evaluate(rows: np.ndarray) -> Evaluation:
        log_mean, shares = _normalise(rows[0] @ covariates, weights)
        fitted = covariates @ shares
        information = (covariates * shares @ covariates.T - np.outer(fitted, fitted))[None]
        gradient = (means - fitted)[None]
        return Evaluation(means @ rows[0] - log_mean, gradient, information, information)

    # Bounded steps keep a likelihood without a maximum from collapsing on one node at once.
    def step_bounds(rows: np.ndarray) -> Bounds:
        return rows - 2 - np.abs(rows), rows + 2 + np.abs(rows)

    (slopes,), top, is_finite = maximise(evaluate, start[None], step_bounds, tolerance=1e-10)
    is_finite = is_finite and np.linalg.eigvalsh(top.information[0])[0] > 1e-13
    if is_finite:
        step = np.linalg.solve(top.information[0], top.gradient[0])
        # Under separation the gain vanishes, but each step still lowers log intensities by 1.
        is_finite = np.abs(step @ covariates).max() < 0.1
        slopes = slopes + step
    return SlopeFit(slopes, top.value, _normalise(slopes @ covariates, weights)[1], is_finite)


def _normalise(logs: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the weighted sum of exp(``logs``), and each node's share in it."""
    highest = logs.max()
    masses = weights * np.exp(logs - highest)
    total = masses.sum()
    return highest + math.log(total), masses / total


class LogLinearTrend:
    """The intensity over its mean in the windows: exp(design @ ``coefficients``).

    The design is a column of ones, then the covariates, standardised over the windows. Where one is
    missing the intensity is 0. Given ``slopes``, in the covariates' units, nothing is fitted.
    """

    def __init__(
        self, covariates: TrendDesign, patterns: Patterns, slopes: np.ndarray | None = None
    ) -> None:
        self.covariates = covariates
        self.places = patterns.places
        self.region = patterns.region
        self.volume = float(self.region.volumes.sum())
        nodes = self.region.quadrature(min(max(len(patterns), _MIN_NODES), _MAX_NODES))
        values = covariates(self.places(nodes.points, nodes.window))
        self.nodes, values = self._without_missing(nodes, values)
        self.centre = values.mean(axis=0)
        self.spread = values.std(axis=0)
        is_constant = self.spread <= 1e-10 * np.abs(self.centre)
        self.spread[is_constant] = 1
        self.at_nodes = self._standardised(values)
        if slopes is None:
            refuse_fill_values(covariates.names, values)
        means = self._mean_covariates(patterns)
        if slopes is None:
            self._require_full_rank(is_constant)
            self.coefficients = self._maximise_likelihood(means, np.zeros(means.size))
        else:
            self.coefficients = self._with_intercept(slopes * self.spread)

    def refitted(self, patterns: Patterns, is_simulated: bool = False) -> Self:
        """The fit to other points in the same windows.

        A simulation may leave a small category empty, and then keeps the last step of the search.
        """
        other = copy.copy(self._coarse if is_simulated else self)
        means = self._mean_covariates(patterns)
        other.coefficients = other._maximise_likelihood(means, self.coefficients[1:], is_simulated)
        return other

    @cached_property
    def _coarse(self) -> Self:
        """With fewer nodes, weighted so that this fit's means of the design stay as they are."""
        other = copy.copy(self)
        rows = slice(None, None, _COARSE_STRIDE)
        other.at_nodes = np.asfortranarray(self.at_nodes[rows])
        shares = self.shares[rows] / self.shares[rows].sum()
        # Calibration by exponential tilting (Deville and Särndal 1992).
        means = self.shares @ self.at_nodes[:, 1:]
        fit = fit_slopes(other.at_nodes[:, 1:].T, shares, means, np.zeros(means.size))
        if not fit.is_finite:
            return self
        weights = self.volume * fit.shares / np.maximum(self.relative(other.at_nodes), 1e-300)
        other.nodes = Quadrature(self.nodes.points[rows], self.nodes.window[rows], weights)
        return other

    def design(self, points: np.ndarray, window: np.ndarray) -> np.ndarray:
        """A row for each point, which is measured from the low corner of its window."""
        return self._standardised(self.covariates(self.places(points, window)))

    def relative(self, design: np.ndarray) -> np.ndarray:
        """The intensity over its mean, for each row of a design."""
        return np.fmax(np.exp(design @ self.coefficients), 0)

    @property
    def shares(self) -> np.ndarray:
        """Each node's share of the expected number of points."""
        return self.nodes.weights * self.relative(self.at_nodes) / self.volume

    @property
    def information(self) -> np.ndarray:
        """The Fisher information of the Poisson likelihood, per point."""
        return self.at_nodes.T * self.shares @ self.at_nodes

    @property
    def to_units(self) -> np.ndarray:
        """The matrix that turns ``coefficients`` into those of the covariates as given."""
        matrix = np.diag(1 / np.append(1, self.spread))
        matrix[0, 1:] = -self.centre / self.spread
        return matrix

    def _maximise_likelihood(
        self, means: np.ndarray, start: np.ndarray, may_diverge: bool = False
    ) -> np.ndarray:
        fit = fit_slopes(self.at_nodes[:, 1:].T, self.nodes.weights / self.volume, means, start)
        if not (fit.is_finite or may_diverge):
            name = self.covariates.names[np.abs(fit.slopes).argmax()]
            raise ValueError(
                f"The coefficient of {name!r} has no finite estimate: all points lie where that "
                "covariate is at one end of its range. Drop it, or cut the empty part from window."
            )
        return self._with_intercept(fit.slopes)

    def _with_intercept(self, slopes: np.ndarray) -> np.ndarray:
        logs = self.at_nodes[:, 1:] @ slopes
        return np.append(-_normalise(logs, self.nodes.weights / self.volume)[0], slopes)

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        columns = np.ones((values.shape[1] + 1, len(values)))
        np.subtract(values.T, self.centre[:, None], out=columns[1:])
        columns[1:] /= self.spread[:, None]
        return columns.T

    def _without_missing(
        self, nodes: Quadrature, values: np.ndarray
    ) -> tuple[Quadrature, np.ndarray]:
        is_missing = np.isnan(values)
        if not is_missing.any():
            return nodes, values
        known = ~is_missing.any(axis=1)
        share = 1 - known.mean()
        name = self.covariates.names[is_missing.sum(axis=0).argmax()]
        cause = f"Covariate {name!r} has no value in {share:.1%} of the window."
        remedy = "Fill it in, check its coordinates, or shrink window."
        if share > MAX_MISSING:
            raise ValueError(f"{cause} {remedy}")
        if share > _WARN_MISSING:
            warn(f"{cause} The intensity is taken to be 0 there. {remedy}")
        return Quadrature(*(field[known] for field in nodes)), values[known]

    def _mean_covariates(self, patterns: Patterns) -> np.ndarray:
        """The means of the standardised covariates over the points: the sufficient statistic."""
        values = self.design(patterns.points, patterns.index)[:, 1:]
        if np.isnan(values).any():
            row, column = np.argwhere(np.isnan(values))[0]
            place = self.places(patterns.points, patterns.index)[row]
            raise ValueError(
                f"Covariate {self.covariates.names[column]!r} has no value at the point "
                f"{place.tolist()}. Fill it in, or shrink window and drop that point."
            )
        return values.sum(axis=0) / max(len(values), 1)

    def _require_full_rank(self, is_constant: np.ndarray) -> None:
        names = np.array(self.covariates.names, dtype=object)
        if is_constant.any():
            raise ValueError(
                f"Covariate {names[is_constant][0]!r} is the same throughout the window. Drop it: "
                "the trend has its own intercept."
            )
        columns = self.at_nodes[:, 1:]
        eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns / len(columns))
        if eigenvalues[0] < 1e-11:
            involved = listing(names[np.abs(eigenvectors[:, 0]) > 1e-3].tolist())
            raise ValueError(f"The covariates {involved} are collinear. Drop one of them.")


def trend_covariance(
    trend: LogLinearTrend, patterns: Patterns, family: Family, params: Params, radius: float
) -> np.ndarray:
    """The sandwich covariance J^-1 (J + C) J^-1 of the coefficients, for the information J and

        C = double integral of z(u) z(v)' intensity(u) intensity(v) (g(u - v) - 1) du dv.

    Cells of a grid give C with g held constant within two cells of 0. The peak above that constant
    is integrated by importance sampling.
    """
    reach = _trusted_reach(family, patterns, radius)

    def excess(r: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
        angles = None
        if family.directional and steps is not None:
            angles = np.arctan2(steps[..., 1], steps[..., 0])
        return np.expm1(family.log_pair_correlation(params, r, angles)) * (r < reach)

    width = (trend.volume / _N_CELLS) ** (1 / family.d)
    cells = _cell_integrals(trend, width) if 2 * width < reach else None
    near = reach if cells is None else 2 * width
    pairs = _close_pairs_integral(trend, excess, near, family.d)
    if cells is not None:
        window, places, sums = cells
        steps = places[:, None] - places
        distances = np.maximum(np.sqrt(np.einsum("ijk,ijk->ij", steps, steps)), near)
        pairs += sums @ (excess(distances, steps) * (window[:, None] == window)) @ sums.T
    bread = np.linalg.inv(trend.information)
    return bread / len(patterns) + bread @ (pairs + pairs.T) @ bread / 2


def _trusted_reach(family: Family, patterns: Patterns, radius: float) -> float:
    """How far a fitted pair correlation is extrapolated: a caller's function need not level off."""
    if isinstance(family, Custom):
        return radius
    return float(np.linalg.norm(patterns.region.sides, axis=1).max())


def _cell_integrals(
    trend: LogLinearTrend, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each cell's window, centre of mass and integral of the design; None if cells are too many."""
    nodes = trend.nodes
    keys = nodes.window
    for column in (nodes.points / width).astype(np.int64).T:
        keys = keys * (column.max() + 1) + column
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    if first.size > 5 * _N_CELLS:
        return None
    shares = trend.shares + 1e-300
    sums = np.array([np.bincount(cells, shares * column) for column in trend.at_nodes.T])
    moments = np.array([np.bincount(cells, shares * column) for column in nodes.points.T])
    return nodes.window[first], (moments / sums[0]).T, sums


def _close_pairs_integral(
    trend: LogLinearTrend, excess: Callable, near: float, d: int
) -> np.ndarray:
    """The part of C / n^2 that is due to g(r) - g(``near``), at distances r below ``near``.

    A stratified sample draws u in proportion to the intensity, and r to that difference.
    """
    edges = near * np.append(0, np.geomspace(1e-9, 1, 600))
    middles = (edges[:-1] + edges[1:]) / 2
    density = np.abs(excess(middles) - excess(edges[-1:]))
    running = np.cumsum(density * ball_volume(d) * np.diff(edges**d))
    if not running[-1]:
        return np.zeros(trend.information.shape)
    rng = np.random.default_rng(0)
    quantiles = (np.arange(_N_CLOSE_PAIRS) + 0.5) / _N_CLOSE_PAIRS
    rows = trend.shares.cumsum().searchsorted(quantiles)
    rings = running.searchsorted(running[-1] * rng.permutation(quantiles))
    directions = rng.permutation(sphere_sequence(_N_CLOSE_PAIRS, d))
    distances = middles[rings]
    weights = excess(distances, directions) - excess(np.full(distances.size, near), directions)
    weights *= running[-1] / density[rings] / trend.volume / _N_CLOSE_PAIRS
    ends = trend.nodes.points[rows] + directions * distances[:, None]
    inside = trend.region.covers(ends, trend.nodes.window[rows])
    at_ends = trend.design(ends[inside], trend.nodes.window[rows[inside]])
    weights = weights[inside] * trend.relative(at_ends)
    return trend.at_nodes[rows[inside]].T * weights @ np.nan_to_num(at_ends)
