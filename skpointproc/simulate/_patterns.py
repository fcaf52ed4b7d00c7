"""Simulation of point patterns in space.

Neyman-Scott processes are drawn exactly (`_ClusterSampler`), and the field of a log-Gaussian Cox
process on a grid (`_GaussianField`). A trend is imposed by independent thinning (`ThinnedSampler`).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from .._checks import check_choice, check_positive, listing
from ..events._regions import Region
from ..models._spatial import (
    FAMILIES,
    Cluster,
    Custom,
    Family,
    LogGaussian,
    Params,
    choose_family,
)
from ._run import MAX_EVENTS, check_array, make_generator

# Points drawn at a time, which bounds the working memory.
_BATCH = 2**20
# Cells of a Gaussian field per correlation scale: as many as fit in _USUAL_CELLS, within limits.
_MIN_CELLS_PER_SCALE = 4
_MAX_CELLS_PER_SCALE = 16
_USUAL_CELLS = 2**20
MAX_CELLS = 2**26
_NEGLIGIBLE_CORRELATION = 1e-3


def point_pattern(
    model: str,
    window: Any,
    *,
    field_covariance: str = "exponential",
    nu: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
    **params: float,
) -> np.ndarray | list[np.ndarray]:
    """Simulate a stationary cluster, log-Gaussian Cox or Poisson process in a window.

    Cluster processes are exact: every parent with offspring in the window is drawn, however far
    away it is. The Gaussian field is constant on cells of a sixteenth of its scale, or of up to a
    quarter of it in a large window. All lengths are in the unit of ``window``.

    Parameters
    ----------
    model : str
        A named model of `PalmLikelihood`.
    window : array-like of shape (d, 2), shapely polygon, or a list of either
        One ``(low, high)`` pair per dimension. A list gives one independent pattern for each.
    field_covariance, nu
        As for `PalmLikelihood`.
    max_events : int, default=10**8
        Raise an error, rather than cut the sample off, if a pattern has more points than this.
    random_state : int, Generator or RandomState, optional
    **params : float
        Those of `PalmLikelihood.params_`: ``parent_intensity``, ``mean_offspring`` and ``scale``
        for clusters, and also ``minor_scale`` and ``angle`` if they are anisotropic; ``mean``,
        ``variance`` and ``scale`` for ``"lgcp"``; ``intensity`` for ``"poisson"``.

    Returns
    -------
    ndarray of shape (n, d), or a list of them
        Rows are in random order.

    See Also
    --------
    skpointproc.PalmLikelihood : Fits these models.

    References
    ----------
    Brix and Kendall (2002), "Simulation of cluster point processes without edge effects".

    Examples
    --------
    >>> from skpointproc import simulate
    >>> points = simulate.point_pattern(
    ...     "thomas", [(0, 10)] * 3, parent_intensity=1, mean_offspring=20, scale=1, random_state=0
    ... )
    >>> points.shape[1], round(len(points), -4)
    (3, 20000)
    """
    region = Region.of(window)
    model = check_choice(model, "model", FAMILIES)
    family = choose_family(model, field_covariance, nu, region.low.shape[1])
    if set(params) != set(family.names):
        raise ValueError(
            f"model={model!r} takes {listing(family.names)}; got {listing(list(params)) or 'none'}."
        )
    for name, value in params.items():
        if name in family.signed:
            params[name] = float(check_array(value, name, ()))
        else:
            params[name] = check_positive(value, name)
    patterns = Sampler(family, params, region, max_events).draw(make_generator(random_state))
    return patterns if region.is_list else patterns[0]


class Sampler:
    """Draws one pattern in each window, as often as asked."""

    def __init__(
        self, family: Family, params: Params, region: Region, max_events: Any = MAX_EVENTS
    ) -> None:
        if isinstance(family, Custom):
            raise ValueError(
                "A pair correlation alone defines no process, so a function given as model cannot "
                "be simulated. Use a named model, or variance='subsampling' for standard errors."
            )
        self.family = family
        self.params = params
        self.region = region
        self.max_events = check_positive(max_events, "max_events")
        self.field: _GaussianField | None = None

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        patterns = []
        for k, (low, sides) in enumerate(zip(self.region.low, self.region.sides, strict=True)):
            points = self._in_box(sides, rng) + low
            if self.region.polygons:
                points = points[self.region.contains(points, k)]
            patterns.append(points.take(rng.permutation(len(points)), axis=0))
        return patterns

    def _in_box(self, sides: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        family = self.family
        params = self.params
        if isinstance(family, LogGaussian):
            if self.field is None or (self.field.sides != sides).any():
                self.field = _GaussianField(family, params, sides)
            return self.field.points(rng, self._check)
        if not isinstance(family, Cluster):
            n = rng.poisson(self._check(params["intensity"] * sides.prod()))
            return rng.random((n, sides.size)) * sides
        mean = params["mean_offspring"]
        expected = self._check(params["parent_intensity"] * mean * sides.prod())
        n_batches = math.ceil(expected / _BATCH) or 1
        clusters = _ClusterSampler(lambda n: family.scatter(params, n, rng), sides, rng)
        parts = [clusters.draw(expected / n_batches, mean, self._check) for _ in range(n_batches)]
        self._check(sum(map(len, parts)))
        return np.concatenate(parts)

    def _check(self, n_points: float) -> float:
        if not n_points <= self.max_events:
            raise ValueError(
                f"This simulation needs about {n_points:.3g} points, and max_events is "
                f"{self.max_events:.3g}. Shrink window, lower the intensity or raise max_events."
            )
        return n_points


class ThinnedSampler(Sampler):
    """Draws a denser stationary pattern, and thins it independently to follow a trend.

    ``relative`` gives the intensity over that of ``stationary``, from points and their window's
    number. ``bound`` is a guess of its maximum, which is raised if a point exceeds it.
    """

    def __init__(self, stationary: Sampler, relative: Callable, bound: float) -> None:
        super().__init__(
            stationary.family, stationary.params, stationary.region, stationary.max_events
        )
        self.stationary_params = stationary.params
        self.relative = relative
        self.bound = bound

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        while True:
            self.params = self.family.denser(self.stationary_params, self.bound)
            patterns = super().draw(rng)
            trends = [self.relative(points, k) for k, points in enumerate(patterns)]
            highest = max(trend.max(initial=0) for trend in trends)
            if highest <= self.bound:
                return [
                    points[rng.random(trend.size) * self.bound < trend]
                    for points, trend in zip(patterns, trends, strict=True)
                ]
            self.bound = 2 * highest
            self.field = None


class _ClusterSampler:
    """Exact sampler of the clusters that hit a box, each generated from its first point there.

    Offspring get birth times from a unit-rate Poisson process on (0, ``mean``). Candidates have a
    uniform location and birth time, and are kept if none of their earlier siblings is in the box.
    After Brix and Kendall (2002).
    """

    def __init__(
        self, scatter: Callable[[int], np.ndarray], sides: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.scatter = scatter
        self.sides = sides
        self.rng = rng

    def draw(self, expected: float, mean: float, check: Callable) -> np.ndarray:
        points = self.rng.random((self.rng.poisson(expected), self.sides.size)) * self.sides
        parents = points - self.scatter(len(points))
        births = self.rng.uniform(0, mean, len(points))
        is_first = np.ones(len(points), bool)
        searched = 0.0
        # Most candidates are rejected by an early sibling, so draw siblings in doubling rounds.
        while (rows := np.flatnonzero(is_first & (births > searched))).size:
            check((births[rows] - searched).clip(max=searched + 1).sum() / 10)
            spans = np.minimum(births[rows] - searched, searched + 1)
            is_first[rows[self._offspring(parents.take(rows, axis=0), spans)[0]]] = False
            searched += searched + 1
        check((mean - births[is_first]).sum() / 10)
        younger = self._offspring(parents[is_first], mean - births[is_first])[1]
        return np.concatenate((points[is_first], younger))

    def _offspring(self, parents: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw offspring; return the parent rows and coordinates of those inside the box."""
        ends = np.cumsum(self.rng.poisson(means))
        rows = [np.empty(0, int)]
        places = [parents[:0]]
        for start in range(0, ends[-1] if ends.size else 0, _BATCH):
            batch = np.repeat(
                np.arange(ends.size), np.diff(ends.clip(start, start + _BATCH), prepend=start)
            )
            points = parents.take(batch, axis=0) + self.scatter(batch.size)
            inside = np.ones(batch.size, bool)
            for column, side in zip(points.T, self.sides, strict=True):
                inside &= (column >= 0) & (column <= side)
            rows.append(batch[inside])
            places.append(points.compress(inside, axis=0))
        return np.concatenate(rows), np.concatenate(places)


class _GaussianField:
    """The log intensity in a box from 0 to ``sides``, drawn by circulant embedding.

    Wood and Chan (1994), "Simulation of stationary Gaussian processes in [0, 1]^d".
    """

    def __init__(self, family: LogGaussian, params: Params, sides: np.ndarray) -> None:
        self.sides = sides
        self.mean = params["mean"]
        scale = params["scale"]
        distances = np.arange(1, 400) / 4
        reach = distances[np.argmax(family.profile(distances) < _NEGLIGIBLE_CORRELATION)]
        # Sides of the torus, in scales, padded so that wrap-around correlation is negligible.
        lengths = np.maximum(sides / scale + 2 / _MIN_CELLS_PER_SCALE, reach) + reach
        per_scale = (_USUAL_CELLS / lengths.prod()) ** (1 / sides.size)
        per_scale = np.clip(per_scale, _MIN_CELLS_PER_SCALE, _MAX_CELLS_PER_SCALE)
        if (lengths * per_scale).prod() > MAX_CELLS:
            raise ValueError(
                f"The Gaussian field would need {(lengths * per_scale).prod():.1e} cells, and the "
                f"limit is {MAX_CELLS:.1e}. Use a smaller window, a larger scale, fewer dimensions "
                "or a covariance that falls faster."
            )
        self.shape = [fft.next_fast_len(math.ceil(n), real=True) for n in lengths * per_scale]
        self.width = scale / per_scale
        steps = np.ix_(*(np.arange(n // 2 + 1) / per_scale for n in self.shape))
        corner = params["variance"] * family.profile(np.sqrt(sum(step**2 for step in steps)))
        mirrored = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape))
        self.amplitudes = np.sqrt(np.maximum(fft.rfftn(corner[mirrored]).real, 0))

    def points(self, rng: np.random.Generator, check: Callable[[float], float]) -> np.ndarray:
        """Draw the field, then Poisson points in each cell; ``check`` refuses too many."""
        spectrum = fft.rfftn(rng.standard_normal(self.shape))
        spectrum *= self.amplitudes
        # A grid at a random offset leaves the process stationary.
        offset = rng.random(self.sides.size)
        edges = [
            np.clip((np.arange(math.ceil(side / self.width) + 2) - shift) * self.width, 0, side)
            for side, shift in zip(self.sides, offset, strict=True)
        ]
        field = fft.irfftn(spectrum, self.shape)[tuple(slice(ends.size - 1) for ends in edges)]
        means = np.exp(np.minimum(field + self.mean, 600))
        for widths in np.ix_(*map(np.diff, edges)):
            means *= widths
        check(means.sum())
        counts = rng.poisson(means).ravel()
        filled = np.flatnonzero(counts)
        cells = np.unravel_index(np.repeat(filled, counts[filled]), means.shape)
        columns = [rng.uniform(ends[k], ends[k + 1]) for ends, k in zip(edges, cells, strict=True)]
        return np.column_stack(columns)
