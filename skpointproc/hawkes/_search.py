"""The search over time scales that finds the hill for Newton's method to climb.

With the shapes held, the likelihood is concave in the baseline and weights, so that every shape on
a ladder can be given its exact best value. Long streams are thinned for this.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.runtime import run
from .._newton import Bounds, Point, maximise
from .._progress import progress
from ..events._timeline import Timeline
from ..models._erlang import Terms
from ..models._families import masses
from ._likelihood import Kernels, areas_in_windows
from ._problem import KEPT_BASELINE, Fit, Problem

# Events per target that the search for common shapes starts with, and that of one pair uses.
COMMON_EVENTS, PAIR_EVENTS = 4000, 30_000
# The most numbers that the columns of all targets may hold when that search needs more events.
COLUMN_BUDGET = 2 * 10**7
RUNG = math.log(3)


class Columns(NamedTuple):
    """What each weight adds to the intensity at the events and to its area; its least value."""

    values: np.ndarray
    areas: np.ndarray
    lowest: np.ndarray


class Sample:
    """Every n-th event of a target, as if the others had been missed at random."""

    def __init__(self, problem: Problem, target: int, most: int) -> None:
        self.timeline, self.family, self._areas = problem.timeline, problem.family, problem.areas
        self.floor, count = problem.floors[target], self.timeline.counts[target]
        stride = max(math.ceil(count / most), 1)
        self.points = self.timeline.points_of(target).take(np.arange(0, count, stride))
        self.share = self.points.steps.size / count if count else 1.0
        self.exposure = self.timeline.from_steps(self.timeline.exposure)
        self.rate = count / self.exposure
        self._last: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def columns(self, sources: np.ndarray, shapes: np.ndarray) -> Columns:
        """For one component of each source, with these shapes."""
        shapes = np.broadcast_to(shapes, (sources.size, shapes.shape[-1]))
        parts = []
        for source, rates, value in zip(sources, *masses(self.family, shapes), strict=True):
            states, areas = self._sums(source, rates)
            heights = (value * rates[:, None]).reshape(len(value), -1)
            # The floor is left out here, so that inhibition must be kept from gaining without end.
            lowest = -self.rate / heights.sum(axis=1) * self.family.is_signed
            parts.append(Columns(heights @ states, np.tensordot(value, areas), lowest))
        return _stack(parts)

    def weigh(self, parts: list[Columns]) -> tuple[float, np.ndarray]:
        """The best likelihood, and the baseline and weights that reach it."""
        steady = Columns(
            np.ones((1, self.points.steps.size)),
            *np.array([[self.share * self.exposure], [self.floor]]),
        )
        values, areas, lowest = _stack([steady, *parts])

        def point_at(weights: np.ndarray) -> Point:
            intensities = weights[0] @ values
            if not intensities.min(initial=1) > 0:
                return Point(-np.inf, weights, weights, weights)
            scores = values / intensities
            information = (scores @ scores.T)[None]
            value = np.log(intensities).sum() - weights[0] @ areas
            return Point(value, (scores.sum(axis=1) - areas)[None], information, information)

        def reach(weights: np.ndarray) -> Bounds:
            lower = lowest[None].copy()
            lower[0, 0] = max(KEPT_BASELINE * weights[0, 0], self.floor)
            return lower, np.full_like(lower, np.inf)

        # Newton's method is slow to raise a weight that is far too small; these steps are not.
        usable = np.where(areas > 0, areas, np.inf)
        weights = (values.shape[1] + 1) / usable / np.where(np.arange(areas.size), areas.size, 1)
        for _ in range(3):
            weights = np.maximum(weights * (values @ (1 / (weights @ values))) / usable, lowest)
        best = maximise(point_at, weights[None], reach, tolerance=0.02)
        return best.point.value, best.parameters[0]

    def kernels(self, shapes: np.ndarray) -> Kernels:
        """The best weights for shapes indexed [source, component]."""
        sources = np.repeat(np.arange(len(shapes)), shapes.shape[1])
        _, best = self.weigh([self.columns(sources, shapes.reshape(sources.size, -1))])
        weights = np.where(np.abs(best[1:]) < 1e-12, 0.0, best[1:])
        return Kernels(best[0], weights.reshape(*shapes.shape[:2], -1), shapes)

    def _sums(self, source: int, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States at the events, and areas. All power laws have the same rates, so they are kept."""
        if source not in self._last or not np.array_equal(rates, self._last[source][0]):
            blank = np.zeros((rates.size, self.family.n_weights))
            terms = Terms(np.full(rates.size, source), rates, blank)
            states = np.empty((blank.size, self.points.steps.size))
            for rows, chunk in terms.states(self.timeline, self.points):
                states[:, rows] = chunk.reshape(blank.size, -1)
            key = source, rates.tobytes()
            if key not in self._areas:
                self._areas[key] = areas_in_windows(terms, self.timeline)
            self._last[source] = rates, states, self.share * self._areas[key]
        return self._last[source][1:]


def _stack(parts: list[Columns]) -> Columns:
    return Columns(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def decay_range(timeline: Timeline, n_signed: int) -> tuple[float, float]:
    """The logs of the slowest and fastest decay that the data can show."""
    # Slow terms of either sign would trace the noise in the rates with huge, cancelling weights.
    longest = min(timeline.lengths.max(), timeline.exposure / max(20 * n_signed, 1))
    gaps = np.diff(timeline.steps)
    gaps = gaps[(gaps > 0) & (np.diff(timeline.points.windows) == 0)]
    # A kernel that fits between the few closest events would only describe those.
    rank = min(4, gaps.size - 1)
    shortest = np.partition(gaps, rank)[rank] if gaps.size else timeline.lengths.max()
    scales = timeline.from_steps([longest, min(shortest, longest) / 10])
    return -math.log(scales[0]), -math.log(scales[1])


def fit_shared(problem: Problem) -> Fit:
    """All pairs have the same shapes."""
    d = problem.timeline.n_streams
    most = COMMON_EVENTS
    while True:
        samples = [Sample(problem, target, most) for target in range(d)]
        shapes, is_clear = _common_shapes(problem, samples)
        most *= 8
        size = most * d * d * problem.family.n_weights * problem.family.n_components
        if is_clear or all(sample.share == 1 for sample in samples) or size > COLUMN_BUDGET:
            break
    shapes = np.tile(shapes, (d, 1, 1))
    return problem.climb({i: sample.kernels(shapes) for i, sample in enumerate(samples)}, True)


def fit_per_pair(problem: Problem, verbose: bool) -> Fit:
    """Start from the shared fit, so that a pair of which the data say little stays near it."""
    common = fit_shared(problem)

    def fit_target(target: int, start: Kernels) -> Fit:
        fit = problem.climb({target: start}, False)
        sample = Sample(problem, target, PAIR_EVENTS)
        moved = _move_components(problem, sample, fit.kernels[0])
        if moved is None:
            return fit
        return max(fit, problem.climb({target: moved}, False), key=lambda fit: fit.value)

    targets = progress([*enumerate(common.kernels)], verbose, "stream")
    return Fit.join(run(fit_target, targets, problem.threads))


def fit_fixed(problem: Problem, verbose: bool) -> Fit:
    """The decays are given by their bounds."""

    def fit_target(target: int) -> Fit:
        shapes = problem.shape_bounds[0, target].copy()
        shapes[..., 1:] = problem.family.extra_starts.mean(axis=0)
        start = Sample(problem, target, PAIR_EVENTS).kernels(shapes)
        return problem.climb({target: start}, False)

    targets = [(target,) for target in range(problem.timeline.n_streams)]
    return Fit.join(run(fit_target, progress(targets, verbose, "stream"), problem.threads))


def _ladder(problem: Problem) -> tuple[np.ndarray, int]:
    """Shapes to try, and which of them decays within about a mean gap."""
    timeline, extras = problem.timeline, problem.family.extra_starts
    slowest, fastest = problem.shape_bounds[:, 0, 0, 0, 0]
    mean_gap = timeline.from_steps(timeline.exposure / timeline.steps.size)
    typical = np.clip(-math.log(mean_gap), slowest, fastest)
    # A power law spans many scales, so that fewer rungs find it; a series has many close hills.
    rung = RUNG * len(extras) / min(problem.family.n_weights, 2)
    rungs = np.arange(math.ceil((slowest - typical) / rung), (fastest - typical) // rung + 1)
    shapes = np.array([[typical + rung * k, *extra] for k in rungs for extra in extras])
    return shapes, int(-rungs[0]) * len(extras)


def _margin(n_weights: int) -> float:
    """The gain in likelihood that noise seldom gives to the best rung."""
    return 2 + math.sqrt(n_weights)


def _common_shapes(problem: Problem, samples: list[Sample]) -> tuple[np.ndarray, bool]:
    """One shape per component, and whether the data hold clearly more than steady rates."""
    ladder, typical = _ladder(problem)
    sources, n_components = np.arange(len(samples)), problem.family.n_components
    margin = _margin(sources.size**2 * problem.family.n_weights)

    def values_of(sample: Sample, others: list[int]) -> list[float]:
        held = [sample.columns(sources, ladder[rung]) for rung in others]
        return [sample.weigh([*held, sample.columns(sources, shape)])[0] for shape in ladder]

    chosen: list[int] = []
    # Components are added one by one; then each is chosen again, given the others.
    for turn in range(2 * n_components - 1):
        others = chosen[1:] if turn >= n_components else chosen
        values = np.sum(run(values_of, [(s, others) for s in samples], problem.threads), axis=0)
        values[others] = -np.inf
        plain = min(range(len(ladder)), key=lambda rung: (rung in others, abs(rung - typical)))
        chosen = [*others, int(values.argmax()) if values.max() > values[plain] + margin else plain]
    gain = values.max() - sum(sample.weigh([])[0] for sample in samples)
    return ladder[chosen], gain > 10 * margin + sources.size**2 * problem.family.n_weights


def _move_components(problem: Problem, sample: Sample, start: Kernels) -> Kernels | None:
    """Give each component in turn the rung that is clearly better, if there is one."""
    d, per_source, n_weights = start.weights.shape
    if d == 1:
        return None
    ladder, _ = _ladder(problem)
    sources = np.repeat(np.arange(d), per_source)
    shapes, moved = start.shapes.reshape(sources.size, -1).copy(), False
    for _ in range(3):
        before = shapes.copy()
        for component in range(sources.size):
            if component == 0 or not np.array_equal(shapes[component - 1], before[component - 1]):
                current = sample.columns(sources, shapes)
                weights = sample.weigh([current])[1][1:]
            # The other components act as one, which keeps each trial small.
            own = np.arange(weights.size) // n_weights == component
            others = np.where(own, 0.0, weights)
            rest = np.maximum(others, 0)
            held = Columns(
                (rest @ current.values)[None], np.array([rest @ current.areas]), np.zeros(1)
            )
            trials = [shapes[component], *ladder]
            values = [
                sample.weigh([held, sample.columns(sources[[component]], s)])[0] for s in trials
            ]
            if max(values) > values[0] + _margin(n_weights) + 1:
                shapes[component], moved = trials[int(np.argmax(values))], True
        if np.array_equal(shapes, before):
            break
    return sample.kernels(shapes.reshape(start.shapes.shape)) if moved else None
