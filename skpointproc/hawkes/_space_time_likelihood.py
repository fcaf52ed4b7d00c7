"""The likelihood of ETAS in space and time, and its maximum.

1. `Catalogue.triggered` sums the kernels of all earlier events by `SourceTree`, and draws a few
   parents for each event, in proportion to their parts in its intensity.
2. Near those parameters, the drawn parents stand for all by importance sampling, as in Geyer and
   Thompson (1992), "Constrained Monte Carlo maximum likelihood for dependent data". So the steps of
   Newton's method cost little (`SampledLikelihood`).
3. `Background` smooths the events, weighted by their probability of being background (Zhuang, Ogata
   and Vere-Jones 2002, "Stochastic declustering of space-time earthquake occurrences").

`fit_space_time` repeats these until the likelihood settles. The parameters are the numbers of
uniform and of smoothed background events, the log of the branching at the mean magnitude within
the span of the kernel, log(1 / c), p, alpha, log d at that magnitude, gamma and log(q - 1).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._core.source_tree import SourceTree
from .._core.walk import ranks
from .._progress import progress
from .._stats.errors import forward_jacobian, jacobian
from .._stats.newton import Bounds, Evaluation, maximise
from ..events._timeline import Timeline
from ..models.hawkes._epicentres import Territory, log_kernel
from ..models.hawkes._etas import omori_integral
from ..models.hawkes._kernels import Omori

# For one group of sources, as a share of the intensity: in results, and in the first rounds.
TOLERANCE, ROUGH_TOLERANCE = 5e-4, 2e-2
N_PARENTS, MAX_ROUNDS = 32, 30
# The smoothing kernel has this q, and reaches to so many neighbours.
SMOOTHING_Q, N_NEIGHBOURS = 2.5, 10
# An event's own background leaves out this share of the time, on either side of it.
BLOCK = 0.15
# The most that one round changes each parameter after the first two.
_MAX_MOVES = np.array([1.5, 1.5, 0.3, 0.7, 1.5, 0.7, 0.7])


class Background(NamedTuple):
    """A density on the region: kernels at ``places``, with the ``squares`` of their bandwidths.

    Aftershocks of one cluster would vouch for each other as background. So the density at an event
    of the fit leaves out the rows in its entry of ``blocks``, which are near in time, and is
    divided by the share that is ``kept`` (Burman, Chow and Nolan 1994, "A cross-validatory method
    for dependent data").
    """

    places: np.ndarray
    squares: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray
    kept: np.ndarray

    def at(
        self, territory: Territory, places: np.ndarray, own: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """``own`` is the row of each place among the events of the fit, or -1."""
        n, q = len(self.places), SMOOTHING_Q
        sources = np.column_stack(
            (territory.embedded(self.places), np.sqrt(self.squares), np.zeros(n))
        )
        tree = SourceTree.of(sources, self.weights * (q - 1) / np.pi * self.squares ** (q - 1))
        targets = np.column_stack((territory.embedded(places), np.zeros(len(places))))
        ranges = np.column_stack((0 * own, self.blocks[own] * (own >= 0)[:, None], 0 * own + n))
        sums = tree.at(targets, ranges, (0, 0, q), np.zeros(len(places)), tolerance)[0]
        return sums / np.where(own >= 0, self.kept[own], 1)


@dataclass(frozen=True)
class Catalogue:
    """The events of a timeline with their ``places``. Magnitudes count from ``centre``."""

    timeline: Timeline
    places: np.ndarray
    territory: Territory
    kernel: Omori
    centre: float

    @cached_property
    def targets(self) -> np.ndarray:
        times = self.timeline.from_steps(self.timeline.steps)
        return np.column_stack((self.territory.embedded(self.places), times))

    @cached_property
    def excess(self) -> np.ndarray:
        assert self.timeline.marks is not None
        return self.timeline.marks - self.centre

    def squares(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values[6] + values[7] * self.excess)

    def omori(self, values: np.ndarray) -> tuple[float, float, float]:
        """Omori's c and p, and the log of his law's integral over the span."""
        c, p = np.exp(-values[3]), values[4]
        return c, p, float(np.log(omori_integral(c, p, np.zeros(()), self.kernel.span)))

    def triggered(
        self, values: np.ndarray, floors: np.ndarray, tolerance: float, n_draws: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The intensity that earlier events add at each event, and draws of its parent."""
        (c, p, log_area), q, squares = (
            self.omori(values),
            1 + np.exp(values[8]),
            self.squares(values),
        )
        amounts = np.exp(values[2] - log_area + values[5] * self.excess)
        amounts *= (q - 1) / np.pi * squares ** (q - 1)
        tree = SourceTree.of(np.insert(self.targets, 3, np.sqrt(squares), axis=1), amounts)
        merged = self.timeline.merged
        ranges = np.zeros((len(squares), 4), np.int64)
        ranges[:, 0], ranges[:, 1] = (
            merged.offsets[self.timeline.points.windows],
            ranks(merged, merged, 0),
        )
        return tree.at(self.targets, ranges, (c, p, q), floors, tolerance, n_draws)

    @cached_property
    def exposures(self) -> np.ndarray:
        """At [event, rate], the integral of an exponential density over the later scored time."""
        timeline, rates = self.timeline, self.kernel.masses(np.array([[0.0, 1.0]]))[0][0]
        times, out = self.targets[:, 3], np.zeros((len(self.places), rates.size), np.float32)
        skipped = timeline.skipped_times
        for window, (first, stop) in enumerate(
            zip(timeline.offsets, timeline.offsets[1:], strict=False)
        ):
            inner = skipped.steps[skipped.windows == window]
            ends = [timeline.scored_starts.steps[window], *inner, timeline.lengths[window]]
            ends = timeline.from_steps(np.array([0, *ends]))
            cuts = first + times[first:stop].searchsorted(ends[:-1])
            later = np.zeros(rates.size)
            for k in reversed(range(cuts.size)):  # the odd stretches are scored
                rows = slice(cuts[k], stop)
                within = -np.expm1(-np.outer(ends[k + 1] - np.append(times[rows], ends[k]), rates))
                within = within * (k % 2) + (1 - within) * later
                out[rows], later, stop = within[:-1], within[-1], cuts[k]
        return out

    def share_in_time(self, values: np.ndarray) -> np.ndarray:
        """Of each event's aftershocks within the span, the share that falls in scored time."""
        return self.exposures @ self.masses(values[3:5]).astype(np.float32)

    def masses(self, shape: np.ndarray) -> np.ndarray:
        return self.kernel.masses(shape[None])[1].ravel()

    def share_in_space(self, values: np.ndarray) -> np.ndarray:
        return self.territory.share_inside(self.places, self.squares(values), 1 + np.exp(values[8]))

    def aftershocks(self, values: np.ndarray) -> float:
        """The number that are expected in the region and the scored time."""
        productivities = np.exp(values[2] + values[5] * self.excess)
        return float(productivities * self.share_in_time(values) @ self.share_in_space(values)[0])


class SampledLikelihood:
    """Exact at ``pilot``. ``densities`` are those of both backgrounds, at the scored events."""

    def __init__(
        self, catalogue: Catalogue, pilot: np.ndarray, densities: np.ndarray, tolerance: float
    ) -> None:
        self.catalogue, self.pilot = catalogue, pilot
        is_scored = catalogue.timeline.is_scored
        totals, draws = catalogue.triggered(pilot, pilot[:2] @ densities, tolerance, N_PARENTS)
        self.probabilities = 1 / (1 + totals / (pilot[:2] @ densities))
        self.densities, totals, draws = densities[:, is_scored], totals[is_scored], draws[is_scored]
        draws.sort(axis=1)
        is_first = np.diff(draws, axis=1, prepend=-2) != 0
        counts = np.diff(np.flatnonzero(is_first), append=draws.size)
        children, parents = np.nonzero(is_first)[0], draws[is_first]
        has_parent = parents >= 0
        self.children, parents = children[has_parent], parents[has_parent]
        steps = catalogue.targets[is_scored][self.children] - catalogue.targets[parents]
        self.lags, self.distances = steps[:, 3].copy(), (steps[:, :3] ** 2).sum(axis=1)
        self.excess = catalogue.excess[parents]
        weights = totals[self.children] * counts[has_parent] / N_PARENTS
        self.offsets = np.log(weights) - self._log_kernels(pilot)[0]
        inside, *slopes = catalogue.share_in_space(pilot)
        self.inside = inside.clip(1e-12)
        self.inside_slopes = (
            np.array([slopes[0], slopes[0] * catalogue.excess, slopes[1] * np.exp(pilot[8])])
            / self.inside
        )

    def _log_kernels(self, values: np.ndarray) -> tuple[np.ndarray, list]:
        """Of each drawn pair; and its derivatives in the parameters from the third on."""
        (c, p, log_area), q = self.catalogue.omori(values), 1 + np.exp(values[8])
        by_shape = jacobian(lambda v: [self.catalogue.omori(v)[2]], values, 1e-6)[0]
        squares, log_lags = np.exp(values[6] + values[7] * self.excess), np.log(self.lags + c)
        in_space = log_kernel(self.distances, squares, q)
        logs = values[2] - log_area + values[5] * self.excess - p * log_lags + in_space
        widening = q * self.distances / (squares + self.distances) - 1
        by_q = 1 - (q - 1) * np.log1p(self.distances / squares)
        in_time = p * c / (self.lags + c) - by_shape[3], -log_lags - by_shape[4]
        return logs, [1, *in_time, self.excess, widening, widening * self.excess, by_q]

    def __call__(self, rows: np.ndarray) -> Evaluation:
        """The curvature is the scores' outer product, and the share inside is log-linear."""
        values, catalogue, n = rows[0], self.catalogue, self.densities.shape[1]
        logs, slopes = self._log_kernels(values)
        parts = np.exp(logs + self.offsets)
        sums = [np.bincount(self.children, parts * slope, n) for slope in slopes]
        intensities = values[:2] @ self.densities + sums[0]
        scores = np.vstack((self.densities, sums)) / intensities

        moved = (values[6:] - self.pilot[6:]) @ self.inside_slopes
        weights = np.exp(values[2] + values[5] * catalogue.excess + moved) * self.inside
        expected = weights * catalogue.share_in_time(values)
        by_rate = weights.astype(np.float32) @ catalogue.exposures
        in_time = by_rate @ jacobian(catalogue.masses, values[3:5], 1e-6)
        areas = [
            1,
            1,
            expected.sum(),
            *in_time,
            expected @ catalogue.excess,
            *self.inside_slopes @ expected,
        ]
        value = np.log(intensities).sum() - values[:2].sum() - expected.sum()
        information = (scores @ scores.T)[None]
        return Evaluation(value, (scores.sum(axis=1) - areas)[None], information, information)


class SpaceTimeFit(NamedTuple):
    """``gain`` is the log-likelihood less that without aftershocks; ``is_free``, off the bounds."""

    values: np.ndarray
    covariance: np.ndarray
    is_free: np.ndarray
    background: Background | None
    gain: float
    converged: bool


def fit_space_time(catalogue: Catalogue, is_smoothed: bool, verbose: bool) -> SpaceTimeFit:
    timeline, territory = catalogue.timeline, catalogue.territory
    n, duration = int(timeline.scored_counts.sum()), timeline.scored_duration
    places = catalogue.places
    squares = _bandwidths(catalogue.targets[:, :3]) ** 2
    values, lower, upper = _start(catalogue, float(np.median(squares)), is_smoothed)
    densities = np.zeros((2, len(places)))
    densities[0] = 1 / (territory.area * duration)
    inside = territory.share_inside(places, squares, SMOOTHING_Q)[0].clip(1e-3)
    starts = timeline.from_steps(np.cumsum(timeline.lengths, dtype=float) - timeline.lengths)
    times = starts[timeline.points.windows] + catalogue.targets[:, 3]
    blocks = times.searchsorted(times[:, None] + np.array([-BLOCK, BLOCK]) * timeline.duration)
    # Crowded events are probably aftershocks.
    probabilities = np.minimum(squares / np.median(squares), 1)
    background, tolerance, converged = None, ROUGH_TOLERANCE, False
    for _ in progress(range(MAX_ROUNDS), verbose, "round"):
        if is_smoothed:
            weights = probabilities * timeline.is_scored
            running = np.append(0, np.cumsum(weights / weights.sum()))
            kept = np.maximum(1 - np.diff(running[blocks])[:, 0], 1e-3)
            background = Background(places, squares, weights / inside / weights.sum(), blocks, kept)
            densities[1] = (
                background.at(territory, places, np.arange(len(places)), tolerance) / duration
            )
        likelihood = SampledLikelihood(catalogue, values, densities, tolerance)
        moves = np.append([np.inf, np.inf], _MAX_MOVES)
        limits = np.maximum(values - moves, lower)[None], np.minimum(values + moves, upper)[None]

        def step_bounds(rows: np.ndarray, limits: Any = limits) -> Bounds:
            floors = np.append(rows[0, :2] / 20, [-np.inf] * 7)
            return np.maximum(limits[0], floors), limits[1]

        before = likelihood(values[None]).value
        (values,), top, _ = maximise(likelihood, values[None], step_bounds, tolerance=0.02)
        probabilities = likelihood.probabilities
        is_settled = top.value - before < (0.5 + 1e-4 * n) * (1 if tolerance == TOLERANCE else 20)
        if converged := is_settled and tolerance == TOLERANCE:
            break
        tolerance = TOLERANCE if is_settled else tolerance

    is_free = (values > lower + 1e-6) & (values < upper - 1e-6)
    is_free[:2] = values[:2] > 0.01
    steps = 1e-3 * np.append(values[:2], np.ones(7)) * is_free
    hessian = forward_jacobian(
        lambda v: likelihood(v[None]).gradient[0], values, top.gradient[0], steps
    )
    block = np.ix_(is_free, is_free)
    curvature = -(hessian + hessian.T)[block] / 2
    scale = np.sqrt(np.outer(*[top.information[0].diagonal()[is_free] + 1e-300] * 2))
    if np.linalg.eigvalsh(curvature / scale)[0] <= 0:
        curvature = top.information[0][block]
    covariance = np.zeros((9, 9))
    covariance[block] = np.linalg.inv(curvature / scale + 1e-12 * np.eye(len(scale))) / scale
    shares = values[:2] * n / values[:2].sum()
    without = np.log(shares @ likelihood.densities).sum() - n
    return SpaceTimeFit(values, covariance, is_free, background, top.value - without, converged)


def _bandwidths(points: np.ndarray) -> np.ndarray:
    """The distance to the tenth other place, so that rounded places get no bandwidth of 0."""
    distinct = np.unique(points, axis=0)
    return KDTree(distinct).query(points, [min(N_NEIGHBOURS + 1, len(distinct))])[0][:, 0]


def _start(catalogue: Catalogue, square: float, is_smoothed: bool) -> tuple[np.ndarray, ...]:
    """Starting values and bounds. ``square`` is that of the usual distance between neighbours."""
    timeline, kernel = catalogue.timeline, catalogue.kernel
    n = timeline.scored_counts.sum()
    decays = np.log([1 / kernel.span, kernel.fastest])
    gaps = timeline.from_steps(timeline.gaps())
    decay = np.clip(-np.log(np.quantile(gaps, 0.03)) if gaps.size else 0, *decays)
    # With places that coincide, the likelihood grows without bound as d falls below their grid.
    distinct = np.unique(catalogue.targets[:, :3], axis=0)
    finest = KDTree(distinct).query(distinct, [2])[0].min() ** 2 / 4
    finest = finest if len(distinct) < len(catalogue.places) else 1e-8 * square
    rows = [
        (n / 10 if is_smoothed else n / 2, 1e-3, np.inf),
        (0.4 * n * is_smoothed, 1e-3 * is_smoothed, np.inf if is_smoothed else 0),
        (-np.log(2 * np.exp(1.2 * catalogue.excess).mean()), -12, 3),
        (decay, *decays),
        (1.15, *Omori.extra_bounds[0]),
        (1.2, -1, 5),
        (np.log(max(square / 20, 2 * finest)), np.log(finest), np.log(catalogue.territory.area)),
        (0.7, -1, 5),
        (np.log(0.7), np.log(0.05), np.log(9)),
    ]
    return tuple(np.array(rows, float).T)
