"""Hawkes processes whose kernels are sums of Erlang densities: every parametric family.

The Erlang density of shape k + 1 and rate b is b exp(-b t) (b t)**k / k!. A *term* is a source
stream with one rate and a mass for each k. Its sums over the earlier events, its *state*, follow by
recursion (`_core.erlang`), so intensities and their integrals cost by events and not by pairs.

`ErlangProcess` is the process, `ErlangTerms` evaluates terms along a timeline, and `Excitation`
turns the parameters of a kernel and a productivity into terms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ..._core import erlang
from ..._core.walk import ranks
from ...events._timeline import Instants, Timeline
from ...events._windows import time_order
from ._baselines import BaselinePath, BaselinePieces, lengths_between
from ._kernels import MAX_TILT, Amounts, Expansion, HawkesKernel, Productivity
from ._process import IntensityTrace, Process, SimulatedPath

# Numbers in one chunk of states: few enough to stay in the processor's cache.
CHUNK = 2**17
# The points in a chunk, however many terms there are.
MIN_POINTS = 512
STARTING_TILTS = (0.0, 0.5, 1.2)


@dataclass(frozen=True)
class ErlangProcess(Process):
    """Kernel [i, j] has the mass ``weights[i, j, m, k]`` at shape k + 1 and ``decays[i, j, m]``.

    Weights may be negative. No baseline is below its floor. With a ``productivity``, each term has
    its entry of ``tilts``, shaped like ``decays``.
    """

    decays: np.ndarray
    weights: np.ndarray
    productivity: Productivity | None = None
    tilts: np.ndarray | None = None

    def branching(self) -> np.ndarray:
        return self.weights.sum(axis=(2, 3))

    def kernel_values(self, lags: np.ndarray) -> np.ndarray:
        values = np.zeros((*self.decays.shape[:2], lags.size))
        for i, j, m in np.argwhere(self.weights.any(axis=3)):
            decay = self.decays[i, j, m]
            weights = self.weights[i, j, m]
            shapes = poisson_weights(decay * np.maximum(lags, 0), weights.size)
            values[i, j] += decay * shapes @ weights
        return values * (lags >= 0)

    def memory(self) -> float:
        _, terms = self._all_terms
        return terms.weights.shape[1] / float(terms.rates.min(initial=np.inf))

    def shortest_scale(self) -> float:
        fastest = self._all_terms[1].rates.max(initial=0)
        return 1 / float(fastest) if fastest else 0.0

    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        d = self.baseline.size
        targets, terms = self._all_terms
        pairs, firsts = np.unique(targets * d + terms.sources, return_index=True)
        out = np.zeros((d * d, frequencies.size), complex)
        if pairs.size:
            out[pairs] = np.add.reduceat(self._term_transfers(frequencies), firsts)
        return out.reshape(d, d, -1).transpose(2, 0, 1)

    def mark_spectrum(self, frequencies: np.ndarray, rates: np.ndarray) -> np.ndarray | float:
        if self.productivity is None:
            return 0.0
        d = self.baseline.size
        targets, terms = self._all_terms
        transfers = self._term_transfers(frequencies)
        out = np.zeros((frequencies.size, d, d), complex)
        for source in np.unique(terms.sources):
            rows = np.flatnonzero(terms.sources == source)
            deviations = self._gains[rows] - 1
            covariance = deviations * self.productivity.shares[source] @ deviations.T
            by_target = transfers[rows].T[:, None] * (targets[rows] == np.arange(d)[:, None])
            out += rates[source] * (by_target @ covariance) @ by_target.conj().swapaxes(1, 2)
        return out

    def excitation(self, timeline: Timeline, points: Instants) -> np.ndarray:
        every = (self._terms(timeline, target) for target in range(self.baseline.size))
        added = [terms.weighted_sums(timeline, points, terms.heights()[None])[0] for terms in every]
        return np.column_stack(added)

    def trace(self, pieces: BaselinePieces, pooled: bool = False) -> IntensityTrace:
        timeline = pieces.timeline
        intensities, residuals = np.zeros((2, timeline.steps.size))
        rest = 0.0
        for target in range(self.baseline.size):
            rows = np.flatnonzero(pooled | (timeline.codes == target))
            part = self._trace_of(target, pieces, rows)
            intensities[rows] += part.intensities
            residuals[rows] += part.residuals
            rest += part.rest
        return IntensityTrace(intensities, residuals, rest)

    def state_after(self, timeline: Timeline) -> np.ndarray:
        end = timeline.ends.take([-1])
        every = (self._terms(timeline, target) for target in range(self.baseline.size))
        return np.concatenate(
            [next(terms.states(timeline, end, True))[1][..., 0] for terms in every]
        )

    def steady_state(self, rng: np.random.Generator) -> np.ndarray:
        _, terms = self._all_terms
        return np.ones(terms.weights.shape) * (self.rates()[terms.sources] / terms.rates)[:, None]

    def simulate(
        self, state: np.ndarray, baseline: BaselinePath, limit: int, rng: np.random.Generator
    ) -> SimulatedPath:
        targets, terms = self._all_terms
        d = self.baseline.size
        later = state.copy()
        added = np.zeros(targets.size)
        times, codes, choices, was_floored = erlang.thin(
            (later, added),
            (targets, terms.sources, terms.rates),
            (self._mark_quantiles, self._gains),
            terms.orders,
            (terms.heights(), self._upper_bounds),
            baseline[:],
            self.floor,
            limit,
            rng,
        )
        spent = (tail_sums(terms.weights) * (state - later)).sum(axis=1)
        area = baseline.area + np.bincount(targets, spent + added * terms.weights.sum(axis=1), d)
        marks = None if self.productivity is None else self.productivity.marks[codes, choices]
        return SimulatedPath(times, codes, area, was_floored, marks)

    @cached_property
    def _kept(self) -> np.ndarray:
        return np.asarray(self.weights.any(axis=3))

    @cached_property
    def _all_terms(self) -> tuple[np.ndarray, "ErlangTerms"]:
        """The target of each term that has any weight, and those terms."""
        targets, sources, _ = (np.ascontiguousarray(axis) for axis in np.nonzero(self._kept))
        return targets, ErlangTerms(sources, self.decays[self._kept], self.weights[self._kept])

    @cached_property
    def _upper_bounds(self) -> np.ndarray:
        return bounding_weights(self._all_terms[1].heights(), 1)

    @cached_property
    def _mark_quantiles(self) -> np.ndarray:
        """The distribution function of each stream's marks."""
        if self.productivity is None:
            return np.ones((self.baseline.size, 1))
        return np.cumsum(self.productivity.shares, axis=1)

    @cached_property
    def _gains(self) -> np.ndarray:
        """How many times an event counts in each term, for each mark that it can have."""
        sources = self._all_terms[1].sources
        gains = np.ones((sources.size, self._mark_quantiles.shape[1]))
        if self.productivity is not None and self.tilts is not None:
            for term, tilt in enumerate(self.tilts[self._kept]):
                gains[term] = self.productivity.gains(sources[term], tilt)
        return gains

    def _term_transfers(self, frequencies: np.ndarray) -> np.ndarray:
        """Each term's Fourier transform: the sum of mass[k] (b / (b + i w)) ** (k + 1)."""
        _, terms = self._all_terms
        rates, index = np.unique(terms.rates, return_inverse=True)
        factors = (rates[:, None] / (rates[:, None] + 1j * frequencies))[index]
        transfers = np.zeros(factors.shape, complex)
        for weights in terms.weights.T[::-1]:
            transfers += weights[:, None]
            transfers *= factors
        return transfers

    def _terms(self, timeline: Timeline, target: int) -> "ErlangTerms":
        """The terms that act on one target."""
        kept = self._kept[target]
        sources = np.ascontiguousarray(np.nonzero(kept)[0])
        terms = ErlangTerms(sources, self.decays[target][kept], self.weights[target][kept])
        if self.productivity is None or self.tilts is None:
            return terms
        tilts = self.tilts[target][kept]
        amounts = self.productivity.amounts(timeline, sources, tilts, 0 * sources)
        return terms._replace(amounts=amounts)

    def _trace_of(self, target: int, pieces: BaselinePieces, rows: np.ndarray) -> IntensityTrace:
        """One target's intensity at the events ``rows``, and its integrals between them."""
        timeline = pieces.timeline
        floor = self.floor[target]
        terms = self._terms(timeline, target)
        levels = self.all_levels[:, target]
        tails = tail_sums(terms.weights)
        heights_and_tails = np.stack((terms.heights(), tails))

        def intensity_and_area(places: Instants, inclusive: bool = False) -> np.ndarray:
            """The area is the compensator, but for a constant in each window."""
            added, to_come = terms.weighted_sums(timeline, places, heights_and_tails, inclusive)
            # It is the total kernel mass of earlier events, less the part still to come.
            area = pieces.integrals(levels, places) - to_come
            for group, totals in terms.totals_before(timeline, places, inclusive):
                area += terms.weights[group].sum() * totals
            return np.array([pieces.values(levels, places) + added, area])

        at_starts = intensity_and_area(timeline.scored_starts)[1]
        whole = intensity_and_area(timeline.ends, inclusive=True)[1] - at_starts
        intensities, area = intensity_and_area(timeline.points.take(rows))
        is_scored = timeline.is_scored[rows]
        points = timeline.points.take(rows[is_scored])
        area = area[is_scored] + (np.cumsum(whole) - whole - at_starts)[points.windows]
        areas = np.diff(area, prepend=0.0, append=whole.sum())

        # Where the sum falls below the floor, the compensator lacks the difference. Skipped time
        # is like a floor of 0.
        floored_intervals, _ = terms.floored_intervals(pieces, levels - floor)
        for intervals, level in ((floored_intervals, floor), (timeline.skipped_times, 0)):
            if not intervals.steps.size:
                continue
            spans = timeline.from_steps(np.diff(intervals.steps)[::2])
            missing = level * spans - np.diff(intensity_and_area(intervals)[1])[::2]
            # An interval spans no scored event, so it belongs to the first point after its start.
            starts = intervals.take(np.arange(0, intervals.steps.size, 2))
            owners = ranks(timeline.as_stream(starts), timeline.as_stream(points), 1)
            areas += np.bincount(owners, missing, minlength=areas.size)
        residuals = np.full(rows.size, np.nan)
        residuals[is_scored] = np.maximum(areas[:-1], 0)
        return IntensityTrace(np.maximum(intensities, floor), residuals, areas[-1])


class ErlangTerms(NamedTuple):
    """Source streams and rates, with the mass ``weights[term, k]`` of each Erlang shape k + 1.

    Without ``amounts`` every event counts once.
    """

    sources: np.ndarray
    rates: np.ndarray
    weights: np.ndarray
    amounts: Amounts | None = None

    @property
    def orders(self) -> erlang.Orders:
        return tuple(range(self.weights.shape[1]))

    def initial(self, timeline: Timeline) -> np.ndarray:
        """Each term's state, the same for every k, at the start of a window."""
        past = np.zeros(timeline.n_streams) if timeline.past_rates is None else timeline.past_rates
        means = 1.0 if self.amounts is None else self.amounts.means
        return means * past[self.sources] / self.rates

    def states(
        self, timeline: Timeline, points: Instants, inclusive: bool = False
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The states just before (or after) the points, in chunks [term, k, point]."""
        state = np.zeros(self.weights.shape)
        position = np.zeros(self.rates.size, np.int64)
        terms = self._in_steps(timeline), self._amounts()
        setting = (timeline.by_stream, *terms, points, inclusive, self.orders)
        # An odd number of cache lines: rows a power of two apart would evict each other.
        size = max(CHUNK // max(state.size, 1), MIN_POINTS) // 16 * 16 + 8
        for begin in range(0, points.steps.size, size):
            out = np.empty((*state.shape, min(size, points.steps.size - begin)))
            erlang.add_states(*setting, begin, position, state, out)
            yield slice(begin, begin + size), out

    def weighted_sums(
        self, timeline: Timeline, points: Instants, weights: np.ndarray, inclusive: bool = False
    ) -> np.ndarray:
        """Sums of the states at each point, one for each of several sets of ``weights``."""
        out = np.empty((len(weights), points.steps.size))
        for rows, states in self.states(timeline, points, inclusive):
            out[:, rows] = np.tensordot(weights, states, 2)
        return out

    def heights(self) -> np.ndarray:
        """Weights that turn a state into an intensity."""
        return self.weights * self.rates[:, None]

    def totals_before(
        self, timeline: Timeline, points: Instants, inclusive: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Masks of terms, each with what their events have added by each point, in all windows."""
        shifts = 0 * self.sources if self.amounts is None else self.amounts.shifts
        for source, shift in set(zip(self.sources.tolist(), shifts.tolist(), strict=True)):
            totals = timeline.events_before(points, source, inclusive)
            if self.amounts is not None:
                first, stop = shift + timeline.by_stream.offsets[source, [0, -1]]
                totals = np.append(0, np.cumsum(self.amounts.values[first:stop]))[totals]
            yield (self.sources == source) & (shifts == shift), totals

    def areas_up_to(
        self, timeline: Timeline, points: Instants, signs: np.ndarray, inclusive: bool = False
    ) -> np.ndarray:
        """The integral of every Erlang sum up to each point, added with these signs.

        Events of earlier windows count in full, so signs must cancel within each window.
        """
        areas = np.zeros(self.weights.shape)
        for rows, states in self.states(timeline, points, inclusive):
            areas -= np.cumsum(states @ signs[rows], axis=1)
        for group, totals in self.totals_before(timeline, points, inclusive):
            areas[group] += totals @ signs
        return areas

    def areas(self, timeline: Timeline) -> np.ndarray:
        """The integral of every Erlang sum over the time that the likelihood counts."""
        ones = np.ones(timeline.lengths.size)
        areas = self.areas_up_to(timeline, timeline.ends, ones, inclusive=True)
        areas -= self.areas_up_to(timeline, timeline.scored_starts, ones)
        if (ends := timeline.skipped_times).steps.size:
            areas += self.areas_up_to(timeline, ends, np.resize([1.0, -1.0], ends.steps.size))
        return np.maximum(areas, 0) if self.amounts is None else areas

    def floored_intervals(
        self, pieces: BaselinePieces, margins: np.ndarray
    ) -> tuple[Instants, np.ndarray]:
        """Where the terms and a baseline with the levels ``margins`` sum to less than 0.

        Returns alternating starts and ends, in the time that the likelihood counts, and the
        absolute slope at each; that is infinite where the sum does not cross 0.
        """
        timeline = pieces.timeline
        if (self.weights >= 0).all():
            return timeline.ends.take(slice(0)), np.empty(0)
        parts = pieces.starts, timeline.scored_starts, timeline.points
        stops = Instants(*map(np.concatenate, zip(*parts, strict=True)))
        order = time_order(*stops)
        n_cuts = stops.steps.size - timeline.steps.size
        stops = stops.take(order)
        places = np.argsort(timeline.stream_order)
        codes, places = (np.append(np.full(n_cuts, -1), a)[order] for a in (timeline.codes, places))
        gaps = lengths_between(timeline, stops)
        middles = stops._replace(steps=stops.steps + gaps // 2)
        first = np.ascontiguousarray(pieces.values(margins, stops))
        trends = (pieces.values(margins, middles) - first) / np.maximum(gaps // 2, 1)
        heights = self.heights()
        steps, windows, slopes = erlang.find_floored_intervals(
            (*stops, gaps, codes, places),
            self._in_steps(timeline),
            self._amounts(),
            self.orders,
            (heights, bounding_weights(heights, -1)),
            (first, trends),
        )
        is_scored = np.repeat((steps >= timeline.scored_starts.steps[windows])[::2], 2)
        return Instants(steps, windows).take(is_scored), slopes[is_scored] / timeline.step

    def _in_steps(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms as the kernels take them."""
        return self.sources, self.rates * timeline.step, self.initial(timeline)

    def _amounts(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.empty(0), np.empty(0, np.int64)) if self.amounts is None else self.amounts[:2]


class Excitation(NamedTuple):
    """A form of kernel with a productivity, whose tilt is the last entry of each shape."""

    kernel: HawkesKernel
    productivity: Productivity | None = None

    @property
    def extra_bounds(self) -> np.ndarray:
        """The range of each entry of a shape beside the decay."""
        if self.productivity is None:
            return self.kernel.extra_bounds
        return np.vstack((self.kernel.extra_bounds, [-MAX_TILT, MAX_TILT]))

    @property
    def extra_starts(self) -> np.ndarray:
        starts = self.kernel.extra_starts
        if self.productivity is None:
            return starts
        return np.array([[*extra, tilt] for tilt in STARTING_TILTS for extra in starts])

    def kernel_shapes(self, shapes: np.ndarray) -> np.ndarray:
        return shapes if self.productivity is None else shapes[..., :-1]

    def masses(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.kernel.masses(self.kernel_shapes(shapes))

    def expand(self, shapes: np.ndarray) -> Expansion:
        """With a productivity each rate comes three times: for that, and for two derivatives."""
        unmarked = self.kernel.expand(self.kernel_shapes(shapes))
        if self.productivity is None:
            return unmarked
        size, n_weights, n_rates, depth = unmarked.value.shape
        inner = (n_weights, n_rates, 3, depth)
        n = shapes.shape[1]
        value, first, second = (np.zeros((size, *[n] * order, *inner)) for order in range(3))
        value[..., 0, :] = first[:, -1, ..., 1, :] = second[:, -1, -1, ..., 2, :] = unmarked.value
        first[:, :-1, ..., 0, :] = unmarked.first
        second[:, :-1, -1, ..., 1, :] = second[:, -1, :-1, ..., 1, :] = unmarked.first
        second[:, :-1, :-1, ..., 0, :] = unmarked.second
        parts = (part.reshape(*part.shape[:-3], -1, depth) for part in (value, first, second))
        return Expansion(np.repeat(unmarked.rates, 3, axis=1), *parts)

    def terms(
        self,
        timeline: Timeline,
        sources: np.ndarray,
        shapes: np.ndarray,
        rates: np.ndarray,
        masses: np.ndarray,
    ) -> ErlangTerms:
        """Of one component per source, with the ``rates`` of either `masses` or `expand`."""
        n_rates = rates.shape[1]
        terms = ErlangTerms(np.repeat(sources, n_rates), rates.ravel(), masses)
        if self.productivity is None:
            return terms
        orders = np.arange(rates.size) % (n_rates // self.kernel.n_rates)
        tilts = np.repeat(shapes[:, -1], n_rates)
        amounts = self.productivity.amounts(timeline, terms.sources, tilts, orders)
        return terms._replace(amounts=amounts)


def poisson_weights(x: np.ndarray, depth: int) -> np.ndarray:
    """exp(-x) x**k / k! for k below ``depth``, on a new last axis."""
    k = np.arange(depth)
    return np.exp(xlogy(k, x[..., None]) - x[..., None] - gammaln(k + 1))


def tail_sums(weights: np.ndarray) -> np.ndarray:
    """Weights that turn a state into the integral of all future excitation from past events."""
    return np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]


def bounding_weights(weights: np.ndarray, sign: int) -> np.ndarray:
    """Weights that turn a state into a bound on all its later values: above (1) or below (-1)."""
    weights, depth = sign * weights, weights.shape[-1]
    grid = poisson_weights(np.arange(0, 3 * depth + 10, 0.05), depth)
    peaks = [(weights[:, m:] @ grid[:, : depth - m].T).max(axis=1) for m in range(depth)]
    # The second derivative is at most four times the largest weight.
    between = 0.05**2 / 2 * np.abs(weights).max(axis=1, keepdims=True)
    crude = np.maximum.accumulate(weights[:, ::-1], axis=1)[:, ::-1]
    bound = np.maximum(np.minimum(np.maximum(np.column_stack(peaks), 0) + between, crude), 0)
    return sign * bound
