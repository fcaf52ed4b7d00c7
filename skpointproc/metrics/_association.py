"""A Monte Carlo test of association between two types of points.

Points are counted on a fine grid, so that one Fourier transform sums the pairs at all
displacements. The curves are cumulative in the distance, as Ripley's cross-type K is.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from .._checks import MAX_REPLICATES, brief, check_choice, check_count, listing
from .._stats.envelopes import global_envelope
from ..cluster._palm_surface import PolynomialSurface, select_degree, surface_boxes
from ..cluster._palm_trend import LogLinearTrend
from ..events._columns import fold
from ..events._coordinates import column_of, without_column
from ..events._patterns import Patterns, as_patterns
from ..simulate._run import make_generator
from ._distances import type_indicators

_CELLS_PER_POINT = 16
_MIN_CELLS, _MAX_CELLS = 2**12, 2**20
_N_RADII = 12


def association_test(
    points: Any,
    types: Any,
    null: str = "labels",
    *,
    window: Any = None,
    radius: Any = None,
    n_simulations: int = 199,
    random_state: Any = None,
) -> pd.DataFrame:
    """Do two types of points keep together, or apart?

    A two-sided global envelope test, by extreme rank length, of the pairs of unlike points within
    each of 12 distances. The two nulls ask different questions.

    Parameters
    ----------
    points : array, DataFrame or GeoDataFrame of shape (n, d), or a list of them
        As for `PalmLikelihood`, in up to three dimensions.
    types : array-like of shape (n,), the name of a column of ``points``, or a pair
        Each point's type, of which there must be two. A pair picks two among more, as for
        `k_function`.
    null : {"labels", "shifts"}, default="labels"
        Random labelling: the places came first, and each then got its type by chance, as when
        trees fall ill. Or independence: each type has its own pattern, as two species have, and one
        is shifted at random around the window. A smooth trend in either type is removed first.
    window : optional
        As for `PalmLikelihood`.
    radius : float, optional
        The largest distance. By default an eighth of the window's width.
    n_simulations : int, default=199
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    DataFrame
        One row, with ``pvalue`` and ``radius``. If the p-value is at most 0.05, ``excess_at`` is
        the least distance with too many unlike pairs (attraction), and ``deficit_at`` that with too
        few (segregation); otherwise they are NaN.

    See Also
    --------
    k_function : The curve between two types.

    References
    ----------
    Lotwick and Silverman (1982), "Methods for analysing spatial processes of several types of
    points". Mrkvička and others (2021), "Revisiting the random shift approach for testing in
    spatial statistics".

    Examples
    --------
    Two types that share their clusters are labelled at random, and are not independent:

    >>> import numpy as np
    >>> from skpointproc import metrics, simulate
    >>> truth = {"parent_intensity": 50, "mean_offspring": 10, "scale": 0.02}
    >>> trees = simulate.point_pattern("thomas", [(0, 1)] * 2, **truth, random_state=0)
    >>> kinds = np.random.default_rng(0).choice(["oak", "ash"], len(trees))
    >>> tests = [
    ...     metrics.association_test(trees, kinds, null, random_state=0)
    ...     for null in ("labels", "shifts")
    ... ]
    >>> [bool(test["pvalue"].item() <= 0.05) for test in tests]
    [False, True]
    """
    check_choice(null, "null", ("labels", "shifts"))
    check_count(n_simulations, "n_simulations", 19, MAX_REPLICATES)
    rng = make_generator(random_state)
    if isinstance(types, str):
        name, types = types, column_of(points, {fold(types)})
        if types is None:
            raise ValueError(f"points has no column {name!r}. Pass one type for each point.")
        points = without_column(points, name)
    patterns = as_patterns(points, window)
    patterns.require_volume()
    if patterns.d > 3:
        raise ValueError(f"points has {patterns.d} dimensions, and the test takes up to three.")
    is_first, is_second = _two_types(points, patterns, types)
    region = patterns.region
    if radius is None:
        radius = region.weighted_median(region.volumes) ** (1 / patterns.d) / 8
    else:
        radius = patterns.parse_length(radius, "radius")

    n_cells = np.clip(_CELLS_PER_POINT * len(patterns), _MIN_CELLS, _MAX_CELLS)
    width = (region.sides.prod(axis=1).sum() / n_cells) ** (1 / patterns.d)
    radii = np.geomspace(min(width, radius / 2), radius, _N_RADII)
    grids = [_Grid(patterns, k, width, radii) for k in np.flatnonzero(region.volumes).tolist()]
    curves = np.zeros((n_simulations + 1, radii.size))
    if null == "labels":
        for grid in grids:
            curves += list(grid.relabelled(is_first, is_second, n_simulations, rng))
    else:
        trends = [_trend_of(patterns.thinned(chosen)) for chosen in (is_first, is_second)]
        for grid in grids:
            first, second = map(grid.residuals, (is_first, is_second), trends)
            curves += list(grid.shifted(first, second, n_simulations, rng))
    return global_envelope(curves, by_rank=True).table(curves[0], radii, null)


def _two_types(X: Any, patterns: Patterns, types: Any) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the points for each."""
    if not hasattr(types, "__len__") or len(types) not in (2, len(patterns)):
        raise ValueError(
            f"types must give a type for each of the {len(patterns)} points, or a pair of types; "
            f"got {brief(types)}."
        )
    if len(types) > 2:
        codes, kinds = pd.factorize(np.asarray(types, object), use_na_sentinel=False)
        if len(kinds) != 2 or pd.isna(kinds).any():
            raise ValueError(
                f"types holds {listing(kinds.tolist())}, and the test compares two. Pass a pair of "
                "boolean masks, one for each."
            )
        types = codes == 0, codes == 1
    first, second = (indicator > 0 for indicator in type_indicators(X, patterns, types))
    if (first & second).any():
        raise ValueError("Some points are of both types. Give each point one type at most.")
    return first, second


def _trend_of(patterns: Patterns) -> LogLinearTrend | None:
    degree = select_degree(patterns)
    if degree is None:
        return None
    return LogLinearTrend(PolynomialSurface(degree, surface_boxes(patterns)), patterns)


class _Grid:
    """Cells of about this ``width`` on the box of window ``k``, which wraps around."""

    def __init__(self, patterns: Patterns, k: int, width: float, radii: np.ndarray) -> None:
        self.window = k
        self.rows = slice(*patterns.offsets[k : k + 2])
        sides = patterns.region.sides[k]
        self.shape = tuple(fft.next_fast_len(math.ceil(side / width), real=True) for side in sides)
        widths = sides / self.shape
        steps = np.minimum(
            (patterns.points[self.rows] / widths).astype(int), np.add(self.shape, -1)
        )
        self.cells = np.ravel_multi_index(tuple(steps.T), self.shape)
        steps = np.indices(self.shape).reshape(sides.size, -1).T
        self.centres = (steps + 0.5) * widths
        self.inside = patterns.region.covers(self.centres, np.full(len(steps), k))
        self.inside[self.cells] = True
        distances = np.linalg.norm(np.minimum(steps, self.shape - steps) * widths, axis=1)
        self.steps = steps[distances <= radii[-1]]
        self.rings = radii.searchsorted(distances[distances <= radii[-1]])

    def relabelled(
        self, is_first: np.ndarray, is_second: np.ndarray, n: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Minus the products of the pairs' centred labels: as observed, then for n shuffles."""
        is_used = (is_first | is_second)[self.rows]
        cells, labels = self.cells[is_used], is_first[self.rows][is_used].astype(float)
        labels -= labels.sum() / max(labels.size, 1)
        for _ in range(n + 1):
            field = np.bincount(cells, labels, len(self.centres))
            # Rounding keeps the transform's noise from breaking ties.
            yield -self._within(self._products(field, field), 0).round(6)
            labels = rng.permutation(labels)

    def residuals(self, chosen: np.ndarray, trend: LogLinearTrend | None) -> np.ndarray:
        """Pearson residuals of the counts, which have the same variance throughout the window."""
        counts = np.bincount(self.cells[chosen[self.rows]], minlength=len(self.centres))
        expected = self.inside.astype(float)
        if trend is not None:
            design = trend.design(self.centres, np.full(counts.size, self.window))
            expected *= trend.relative(design)
        expected *= counts.sum() / expected.sum()
        return (counts - expected) / np.sqrt(np.where(expected > 0, expected, np.inf))

    def shifted(
        self, first: np.ndarray, second: np.ndarray, n: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The products of residuals: as observed, then under n shifts.

        Their variance is in proportion to the overlap of a polygon with its shifted self.
        """
        products = self._products(first, second)
        overlaps = self._products(self.inside * 1.0, self.inside * 1.0).ravel()
        shifts = rng.choice(np.flatnonzero(overlaps > overlaps[0] / 4), n)
        for shift in (0, *shifts):
            sums = self._within(products, np.unravel_index(shift, self.shape))
            yield sums * math.sqrt(overlaps[0] / overlaps[shift])

    def _products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The circular cross-correlation of two fields."""
        spectrum = fft.rfftn(first.reshape(self.shape))
        other = spectrum if second is first else fft.rfftn(second.reshape(self.shape))
        return fft.irfftn(spectrum.conj() * other, self.shape)

    def _within(self, products: np.ndarray, shift: Any) -> np.ndarray:
        """Their sums within each radius of ``shift``."""
        values = products[tuple(((self.steps + shift) % self.shape).T)]
        return np.bincount(self.rings, values, _N_RADII).cumsum()
