"""Non-parametric summaries of point patterns: Ripley's K, the pair correlation and mark functions.

Each is a sum over close pairs of a weight at the first point times a weight at the second. The
weights select the types, and divide by the intensity as in Baddeley, Møller and Waagepetersen
(2000), "Non- and semi-parametric estimation of interaction in inhomogeneous point patterns".
"""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import brief, check_choice, check_n_jobs
from .._compose import fitted_steps
from .._core.spatial import ball_volume
from ..cluster._palm_pairs import EDGE_CORRECTIONS, Neighbours
from ..events import Events
from ..events._columns import fold
from ..events._coordinates import column_of, reference_system, without_column
from ..events._covariates import as_function
from ..events._patterns import Patterns, as_patterns, parse_distances
from ..events._rounding import grid_steps, jitter_over_cells

# The edge-correction weight is constant on each of this many intervals of distance.
_N_INTERVALS = 256
_MIN_SHARE_INSIDE = 0.01
# Rounding distorts a bin by up to a tenth if it is this many steps of the grid wide.
_MIN_BIN_STEPS = 2
_N_NODES = 2**15

# Of each point as a centre, and as a neighbour.
Weights = tuple[np.ndarray, np.ndarray]


def k_function(
    X: Any,
    radii: Any,
    *,
    window: Any = None,
    edge_correction: str = "window",
    n_jobs: int | None = None,
    intensity: Any = None,
    types: Any = None,
) -> np.ndarray:
    r"""Ripley's K: the mean number of other points within r of a point, over the intensity.

    .. math:: \hat K(r) = \frac{|W|}{m (n - 1)} \sum_x \sum_{y \ne x,\, |y - x| \le r}
              \frac{1}{s(|y - x|)},

    for :math:`n` points in the window :math:`W`, of which :math:`m` are centres :math:`x`.
    :math:`s(t)` is the share of a sphere of radius :math:`t` around a centre that lies in the
    window, averaged over the centres. A Poisson pattern gives the volume of a ball of radius r,
    and more means clustering. Pairs at exactly r count, and so do coincident points. On the
    rounded clock of `Events` each distance is spread uniformly over its tick.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d), a list of them, or Events with one stream
    radii : array-like
        In the unit of the coordinates; durations for `Events`.
    window : array-like of shape (d, 2), shapely polygon, or a list of either, optional
        As for `PalmLikelihood`. By default that of a fit in ``intensity``, or inferred.
    edge_correction : {"window", "inner", "periodic", "none"}, default="window"
        With any but the first, :math:`s = 1`. The centres of ``"inner"`` are the points at least
        the largest radius from the edge; otherwise all points are centres.
    n_jobs : int, optional
        Threads.
    intensity : PalmLikelihood, function, raster or array-like of shape (n,), optional
        A varying intensity :math:`\lambda`. The curve then shows what a trend does not explain. A
        fit, or a function or raster as for ``covariates``, is scaled to the number of points of
        each type; two types may each have their own, as a pair. An array is taken as it is, for the
        intensity of each point's own type. A pair of points counts as :math:`1 / (\lambda(x)
        \lambda(y))`, a centre as :math:`1 / \lambda(x)` in :math:`m` and :math:`s`, and
        :math:`|W| / (n - 1)` is left out.
    types : pair, optional
        Count points of the second type around those of the first. Each is a value of the column
        ``mark``, or a boolean mask of the rows. Independent types give the volume of the ball.

    Returns
    -------
    ndarray of the shape of ``radii``
        In units of volume.

    See Also
    --------
    pair_correlation : By bins of distance.
    skpointproc.PalmLikelihood : A model of the clusters.

    References
    ----------
    Ripley (1976), "The second-order analysis of stationary point processes" (doi:10.2307/3212829).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> from skpointproc.metrics import k_function
    >>> points = simulate.point_pattern("poisson", [(0, 20)] * 2, intensity=20, random_state=0)
    >>> k_function(points, [1, 2]).round()  # pi r^2
    array([ 3., 13.])
    """
    patterns, weights = _weighted_patterns(X, window, edge_correction, intensity, types)
    radii = parse_distances(radii, "radii", patterns.in_seconds)
    return _estimate_k(patterns, radii, "radii", edge_correction, n_jobs, weights)


def pair_correlation(
    X: Any,
    bin_edges: Any,
    *,
    window: Any = None,
    edge_correction: str = "window",
    n_jobs: int | None = None,
    intensity: Any = None,
    types: Any = None,
) -> np.ndarray:
    r"""How much more frequent pairs are at each distance than in a Poisson pattern.

    .. math:: \hat g(a, b] = \frac{\hat K(b) - \hat K(a)}{V(b) - V(a)},

    where :math:`\hat K` is `k_function` and :math:`V` the volume of a ball. Above 1 means
    clustering. A bin that starts at 0 includes the coincident points. Bins narrower than two steps
    of rounded coordinates would follow their grid, so points are then jittered over their cells.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d), a list of them, or Events with one stream
    bin_edges : array-like of shape (n_bins + 1,)
        Increasing distances, in the unit of the coordinates; durations for `Events`.
    window, edge_correction, n_jobs, intensity, types
        As for `k_function`.

    Returns
    -------
    ndarray of shape (n_bins,)

    See Also
    --------
    k_function : Cumulative, and so without bins.

    References
    ----------
    Ripley (1976), "The second-order analysis of stationary point processes" (doi:10.2307/3212829).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> from skpointproc.metrics import pair_correlation
    >>> truth = {"parent_intensity": 2, "mean_offspring": 10, "scale": 0.1}
    >>> points = simulate.point_pattern("thomas", [(0, 40)] * 2, **truth, random_state=0)
    >>> pair_correlation(points, [0, 0.05, 0.5, 1]).round()
    array([5., 2., 1.])
    """
    patterns, weights = _weighted_patterns(X, window, edge_correction, intensity, types)
    edges = _bin_edges(bin_edges, patterns, "bin_edges")
    steps = grid_steps(patterns)
    if steps is not None and np.diff(edges).min() < _MIN_BIN_STEPS * steps.max() * (1 - 1e-9):
        patterns = jitter_over_cells(patterns, steps)
    totals = _estimate_k(patterns, edges, "bin_edges", edge_correction, n_jobs, weights) * (
        edges > 0
    )
    return np.diff(totals) / np.diff(ball_volume(patterns.d) * edges**patterns.d)


def mark_function(
    points: Any, marks: Any, radii: Any, *, n_jobs: int | None = None
) -> pd.DataFrame:
    r"""Do the marks of points depend on how near another point is?

    Over the ordered pairs in each bin of distance, with the marks :math:`y_0` and :math:`y_r`,

    .. math:: E(r) = E[y_0], \quad V(r) = \mathrm{Var}[y_0], \quad C(r) = \mathrm{Cov}[y_0, y_r],
        \quad \gamma(r) = E[(y_0 - y_r)^2] / 2.

    All are flat, and :math:`C` is 0, if the marks are independent of the places and of each other.
    To test that, compare with the curves of shuffled marks. Being ratios, they need no window.

    Parameters
    ----------
    points : array, DataFrame or GeoDataFrame, a list of them, or Events with one stream
    marks : array-like of shape (n,), or the name of a column of ``points``
        A point whose mark is NaN still counts as a neighbour in :math:`E` and :math:`V`.
    radii : array-like of shape (n_bins + 1,)
        The edges of the bins, which hold their far end. One that starts at 0 includes the
        coincident points.
    n_jobs : int, optional
        Threads.

    Returns
    -------
    DataFrame
        A row for each bin, with ``n_pairs``, ``mean``, ``variance``, ``covariance`` and
        ``variogram``; NaN without pairs.

    See Also
    --------
    skpointproc.MarkMoments : The same in time, with signed lags, errors and tests.

    References
    ----------
    Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
    Fields", section 5.2.

    Examples
    --------
    >>> from skpointproc.metrics import mark_function
    >>> trees, sizes = [[0, 0], [0, 1], [5, 0]], [2, 4, 12]
    >>> mark_function(trees, sizes, [0, 2, 6])["mean"].tolist()
    [3.0, 7.5]
    """
    if isinstance(marks, str):
        name, marks = marks, column_of(points, {fold(marks)})
        if marks is None:
            raise ValueError(f"points has no column {name!r}. Pass one mark for each point.")
        points = without_column(points, name)
    patterns = as_patterns(points, None, "box")
    edges = _bin_edges(radii, patterns, "radii")
    marks = _per_point(marks, patterns, "marks")
    known = np.isfinite(marks).astype(float)
    if np.isinf(marks).any() or not known.any():
        raise ValueError("marks must be finite numbers, or NaN where some are missing.")
    centre = np.nanmean(marks)
    y = np.nan_to_num(marks - centre)
    # Moments of the first point's mark: over all its neighbours, then over those with a mark.
    products = [
        (moment, other) for other in (np.ones(y.size), known) for moment in (known, y, y**2)
    ]
    neighbours = Neighbours(patterns, edges[-1], "none", n_jobs=check_n_jobs(n_jobs), name="radii")
    sums = np.diff(neighbours.weighted_counts(edges, [*products, (y, y)]) * (edges > 0))
    mean, square = sums[1:3] / np.where(sums[0], sums[0], np.nan)
    both_mean, both_square, product = sums[4:] / np.where(sums[3], sums[3], np.nan)
    columns = {
        "n_pairs": sums[0].astype(np.int64),
        "mean": centre + mean,
        "variance": np.maximum(square - mean**2, 0),
        "covariance": product - both_mean**2,
        "variogram": np.maximum(both_square - product, 0),
    }
    return pd.DataFrame(columns, pd.IntervalIndex.from_breaks(edges, name="distance"))


def _bin_edges(values: Any, patterns: Patterns, name: str) -> np.ndarray:
    edges = parse_distances(values, name, patterns.in_seconds)
    if edges.ndim != 1 or edges.size < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"{name} must be two or more increasing distances, such as np.linspace(0, 1, 21)."
        )
    return edges


def _estimate_k(
    patterns: Patterns, radii: np.ndarray, name: str, edge: str, n_jobs: Any, weights: Weights
) -> Any:
    """The estimate that `k_function` states; ``name`` is the argument that gave ``radii``."""
    check_choice(edge, "edge_correction", EDGE_CORRECTIONS)
    if not radii.any():
        raise ValueError(f"{name} holds no distance above 0. Add one.")
    # On a rounded clock, the sums are known at the half ticks on either side of a radius.
    half = patterns.tick / 2
    ends = np.concatenate(([0], (radii.ravel() - half).clip(0), radii.ravel() + half * (1 - 1e-9)))
    ends = np.unique(
        patterns.between_ticks(np.append(ends, np.linspace(0, radii.max(), _N_INTERVALS)))
    )
    neighbours = Neighbours(patterns, ends[-1], edge, n_jobs=check_n_jobs(n_jobs), name=name)
    neighbours.require_centres(weights[0] > 0)
    shares = neighbours.fraction_inside((np.append(0, ends[:-1]) + ends) / 2, weights[0])
    if shares.min() < _MIN_SHARE_INSIDE:
        raise ValueError(
            f"From the distance {ends[(shares < _MIN_SHARE_INSIDE).argmax()]:.3g} on, under "
            f"{_MIN_SHARE_INSIDE:.0%} of a point's surroundings lie in the window. Lower {name}."
        )
    counts = neighbours.weighted_counts(ends, [weights])[0]
    totals = np.cumsum(np.diff(counts, prepend=0) / shares)
    totals /= weights[0][neighbours.is_centre].sum()
    if half:
        ends = np.append(0, ends)
        totals = np.append(0, totals)
    return np.interp(radii, ends, totals)


def _weighted_patterns(
    X: Any, window: Any, edge: str, intensity: Any, types: Any
) -> tuple[Patterns, Weights]:
    """Read X, and weight each point by the indicator of its type over its intensity."""
    is_pair = isinstance(intensity, tuple | list) and len(intensity) == 2
    is_pair = is_pair and all(_is_surface(fitted_steps(item)[-1]) for item in intensity)
    if is_pair and types is None:
        raise ValueError("intensity is a pair, one for each type, but types is not given. Set it.")
    intensities = [fitted_steps(item)[-1] for item in (intensity if is_pair else [intensity] * 2)]
    if window is None and not isinstance(X, Events):
        # A fit that was given no window has the bounding box of its own points, not of these.
        window = getattr(intensities[0], "window", None)
    patterns = as_patterns(X, window, "box" if edge == "periodic" else "auto")
    patterns.require_volume()
    for item in intensities:
        known = getattr(item, "_system", None) or reference_system({"intensity": item})
        reference_system({"X": X, "window": window}, known, "intensity")
    if types is None:
        first = second = np.ones(len(patterns))
    else:
        first, second = type_indicators(X, patterns, types)
    n_others = second.sum() - first @ second / first.sum()
    if not n_others:
        raise ValueError("X holds one point, and so no pair. Pass one row per point.")
    if intensity is None:
        return patterns, (first, second * patterns.region.volumes.sum() / n_others)
    centres = _inverse_intensity(intensities[0], patterns, first)
    others = centres if types is None else _inverse_intensity(intensities[1], patterns, second)
    return patterns, (centres, others)


def _per_point(values: Any, patterns: Patterns, name: str) -> np.ndarray:
    """One number for each row of X, in the order of ``patterns``."""
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold a number for each point. Categories go in "
            "types=, of k_function or pair_correlation."
        ) from error
    if values.shape != (len(patterns),):
        raise ValueError(
            f"{name} has the shape {values.shape}. Give one value for each of the "
            f"{len(patterns)} points."
        )
    return values if patterns.rows is None else values[patterns.rows]


def _is_surface(intensity: Any) -> bool:
    """Whether it has a value everywhere, and not only at the points."""
    is_raster = isinstance(intensity, tuple) or hasattr(intensity, "dims")
    return is_raster or callable(getattr(intensity, "intensity_at", intensity))


def _inverse_intensity(intensity: Any, patterns: Patterns, chosen: np.ndarray) -> np.ndarray:
    """At the ``chosen`` points, and 0 at the others. A surface is scaled to their number."""
    if _is_surface(intensity):
        given = getattr(intensity, "intensity_at", intensity)
        surface = as_function(given, patterns.d, "intensity")
        nodes = patterns.region.quadrature(_N_NODES)
        total = np.nansum(nodes.weights * surface(patterns.places(nodes.points, nodes.window)))
        values = surface(patterns.places(patterns.points, patterns.index))
        values = values * (chosen.sum() / total if total > 0 else np.nan)
    else:
        values = _per_point(intensity, patterns, "intensity")
    values = np.where(chosen > 0, values, 1)
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("intensity must be positive and finite at every point.")
    return chosen / values


def type_indicators(X: Any, patterns: Patterns, types: Any) -> list[np.ndarray]:
    """For each of a pair of types, 1 at its points and 0 at the others."""
    if isinstance(types, str) or len(types) != 2:
        raise ValueError(f"types must be a pair (first, second); got {brief(types)}.")
    return [_type_indicator(X, patterns, kind) for kind in types]


def _type_indicator(X: Any, patterns: Patterns, kind: Any) -> np.ndarray:
    if np.ndim(kind) and np.asarray(kind).dtype == bool:
        chosen = _per_point(kind, patterns, "A mask in types")
    elif np.ndim(kind) or (labels := column_of(X)) is None:
        raise ValueError(
            "types must hold two boolean masks of the rows, or two values of a column 'mark' of X."
        )
    else:
        chosen = pd.Series(labels).isin([kind]).to_numpy(float)
    if not chosen.any():
        raise ValueError(f"No point is of the type {brief(kind)}. Check types.")
    return chosen
