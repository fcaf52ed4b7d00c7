"""A polynomial trend surface, and the choice of its degree by a quasi-Poisson analysis of deviance.

Points are counted on a grid. Each degree is tested against the last one accepted, by

    F = (fall in deviance / number of added terms) / dispersion.

The dispersion is the mean squared score of the next polynomials, orthonormal under the larger fit:
a series estimate of the long-run variance, as in Sun (2013), "A heteroskedasticity and
autocorrelation robust F test using an orthonormal series variance estimator". Clusters raise all
these scores alike, and a trend only the first. Wide clusters raise the earlier scores more, so if
the polynomials after these score lower, that fall is extrapolated back. Where the larger fit leaves
no sign of clusters, the dispersion is 1.

A surface of degree k has features of about 1 / (2 k) of the window's width. Beyond the quadratic,
it is accepted only if the clusters that remain are smaller: it could else be made of a few of them.
"""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc, fdtrc

from ..events._patterns import Patterns
from ..events._regions import Region
from ._palm_likelihood import default_radius
from ._palm_trend import LogLinearTrend, fit_slopes

# Higher degrees can take the shape of ten large clusters.
MAX_DEGREE = 4
# For all degrees together, with Bonferroni's correction.
_LEVEL = 0.01
_MAX_TERMS = 35
_N_REFERENCE_TERMS = {1: 15}
_N_CELLS = 600
_MIN_POINTS_PER_TERM = 10
# More separate windows than this share one surface, as windows that overlap do.
_MAX_BOXES = 32


class PolynomialSurface:
    """The monomials up to ``degree`` in the coordinates from a box's centre, as `Covariates`.

    With several ``boxes``, indexed [box, corner, axis], each but the first has an indicator, and
    all share the monomials, stretched to their mean size. Outside the boxes, the nearest place in
    one counts.
    """

    def __init__(self, degree: int, boxes: np.ndarray) -> None:
        self.boxes = boxes
        d = boxes.shape[2]
        self.degree = degree
        self.levels: dict[Any, list] = {}
        axes = "xyz"[:d] if d <= 3 else [f"x{k}" for k in range(d)]
        self.names = [f"window={k}" for k in range(1, len(boxes))]
        for powers in _powers(d, degree):
            factors = (a if p == 1 else f"{a}^{p}" for a, p in zip(axes, powers, strict=True) if p)
            self.names.append("*".join(factors))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        low, high = self.boxes[:, 0], self.boxes[:, 1]
        box = _nearest_box(points, self.boxes)
        halves = (high - low) / 2
        places = [
            np.clip((column - start[box]) / half[box] - 1, -1, 1) * half.mean()
            for column, start, half in zip(points.T, low.T, halves.T, strict=True)
        ]
        columns = np.empty((len(self.names), len(points)))
        columns[: len(low) - 1] = np.arange(1, len(low))[:, None] == box
        rows: list[Any] = [1.0, *columns[len(low) - 1 :]]
        for row, (earlier, axis) in zip(
            rows[1:], _factors(points.shape[1], self.degree), strict=True
        ):
            np.multiply(rows[earlier], places[axis], out=row)
        return columns.T


def surface_boxes(patterns: Patterns) -> np.ndarray:
    """In the caller's coordinates: each window's box if they lie apart, else one around all."""
    region = patterns.region
    windows = np.flatnonzero(region.volumes)
    low = patterns.places(0 * region.sides[windows], windows)
    high = patterns.places(region.sides[windows], windows)
    # A window without points would get a level of minus infinity.
    has_levels = len(low) <= _MAX_BOXES and np.diff(patterns.offsets)[windows].all()
    if has_levels and Region(low, high).is_disjoint:
        return np.stack((low, high), axis=1)
    return np.array([[low.min(axis=0), high.max(axis=0)]])


def select_degree(
    patterns: Patterns, offset: LogLinearTrend | None = None, n_jobs: int | None = None
) -> int | None:
    """The degree of the trend beyond ``offset``, or None. Degree 0 has only the boxes' levels."""
    n, d = len(patterns), patterns.d
    boxes = surface_boxes(patterns)
    n_levels = len(boxes) - 1
    limit = min(_MAX_TERMS, n / _MIN_POINTS_PER_TERM)
    degrees = [k for k in range(not n_levels, MAX_DEGREE + 1) if _n_terms(d, k) <= limit]
    if not degrees:
        return None
    n_reference = _N_REFERENCE_TERMS.get(d, 30)
    basis, exposures, counts = _binned(
        patterns, boxes, offset, _n_terms(d, degrees[-1]) + 3 * n_reference
    )
    means = basis @ counts / n
    width = patterns.region.weighted_median(patterns.region.volumes) ** (1 / d)
    chosen, chosen_size, chosen_value = None, 0, 0.0
    slopes, level = np.zeros(0), _LEVEL / len(degrees)
    for degree in degrees:
        size = n_levels + _n_terms(d, degree)
        fit = fit_slopes(
            basis[:size], exposures, means[:size], np.pad(slopes, (0, size - slopes.size))
        )
        if not fit.is_finite:
            break
        slopes = fit.slopes
        deviance, added = 2 * n * (fit.value - chosen_value), size - chosen_size
        if chdtrc(added, deviance) > level:
            continue
        (near, df), (both, all_df) = (
            _score_test(basis[:stop], fit.shares, means[:stop], n, size)
            for stop in (size + n_reference, size + 3 * n_reference)
        )
        if df < 1:
            break
        dispersion, beyond = max(near / df, 1), max((both - near) / max(all_df - df, 1), 1)
        dispersion *= max(dispersion / beyond, 1)
        is_accepted = fdtrc(added, df, deviance / added / dispersion) < level
        may_be_poisson = not is_accepted and chdtrc(df, near) > 0.05
        if offset:
            is_accepted &= degree <= 2
        elif may_be_poisson or (is_accepted and degree > 2):
            trend = LogLinearTrend(PolynomialSurface(degree, boxes), patterns)
            reach, is_clustered = default_radius(patterns, "window", n_jobs, trend)
            is_accepted = not is_clustered or (is_accepted and 2 * degree * reach < width)
        if is_accepted:
            chosen, chosen_size, chosen_value = degree, size, fit.value
    return chosen


def _score_test(
    basis: np.ndarray, shares: np.ndarray, means: np.ndarray, n: int, n_fitted: int
) -> tuple[float, int]:
    """Rao's statistic n U' V^- U, and its degrees of freedom."""
    fitted = basis @ shares
    centred = basis - fitted[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(centred * shares @ centred.T)
    is_free = eigenvalues > 1e-9 * eigenvalues[-1]
    scores = (means - fitted) @ eigenvectors[:, is_free]
    return n * float(scores**2 @ (1 / eigenvalues[is_free])), int(is_free.sum()) - n_fitted


def _binned(
    patterns: Patterns, boxes: np.ndarray, offset: LogLinearTrend | None, n_terms: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms at each cell (levels, then Legendre polynomials), and its exposure and count."""
    d = patterns.d
    per_axis = max(round(_N_CELLS ** (1 / d)), 3 if d < 8 else 2)
    shape = (len(boxes), *[per_axis] * d)

    def histogram(points: np.ndarray, window: np.ndarray, weights: Any = None) -> np.ndarray:
        places = patterns.places(points, window)
        cells = box = _nearest_box(places, boxes)
        for column, (low, high) in zip(places.T, boxes.T, strict=True):
            steps = ((column - low[box]) * (per_axis / (high - low))[box] + 1e-6).astype(np.intp)
            cells = cells * per_axis + steps.clip(0, per_axis - 1)
        return np.bincount(cells, weights, math.prod(shape))

    nodes = (
        offset.nodes
        if offset
        else patterns.region.quadrature(
            np.clip(2 * len(patterns), min(2 ** (9 + 2 * d), 2**17), 2**20)
        )
    )
    exposures = histogram(nodes.points, nodes.window, offset.shares if offset else nodes.weights)
    counts = histogram(patterns.points, patterns.index)
    used = np.flatnonzero(exposures + counts)
    box, *steps = np.unravel_index(used, shape)
    degree = next(k for k in range(1, 99) if _n_terms(d, k) >= n_terms)
    legendre = legvander((2 * np.arange(per_axis) + 1) / per_axis - 1, degree).T
    legendre *= np.sqrt(2 * np.arange(degree + 1) + 1)[:, None]
    powers = _powers(d, degree)[:n_terms]
    terms = math.prod(legendre[p][:, cells] for p, cells in zip(powers.T, steps, strict=True))
    levels = np.arange(1, len(boxes))[:, None] == box
    return np.vstack((levels, terms)), exposures[used] / exposures.sum(), counts[used]


def _nearest_box(points: np.ndarray, boxes: np.ndarray) -> Any:
    if len(boxes) == 1:
        return 0
    nearest, least = np.zeros(len(points), np.intp), np.full(len(points), np.inf)
    for k, (low, high) in enumerate(boxes):
        beyond = np.maximum(low - points, points - high).max(axis=1)
        nearest[beyond < least] = k
        least = np.minimum(least, beyond)
    return nearest


def _n_terms(d: int, degree: int) -> int:
    return math.comb(d + degree, d) - 1


@cache
def _factors(d: int, degree: int) -> list[tuple[int, int]]:
    """Each monomial as an earlier one, counted from the constant, times a coordinate."""
    axes = [c for k in range(degree + 1) for c in combinations_with_replacement(range(d), k)]
    return [(axes.index(c[:-1]), c[-1]) for c in axes[1:]]


@cache
def _powers(d: int, degree: int) -> np.ndarray:
    """The exponents of each monomial but the constant, by rising degree."""
    axes = (c for k in range(1, degree + 1) for c in combinations_with_replacement(range(d), k))
    return np.array([np.bincount(c, minlength=d) for c in axes], int).reshape(-1, d)
