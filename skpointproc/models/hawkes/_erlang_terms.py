"""Sums of Erlang densities over the earlier events of a timeline, and their integrals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ..._core import erlang
from ...events._timeline import Instants, Timeline
from ...events._windows import time_order
from ._baseline_pieces import BaselinePieces, lengths_between
from ._productivities import Amounts

# Numbers in one chunk of states: few enough to stay in the processor's cache.
CHUNK, FEWEST_POINTS = 2**17, 512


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
        state, position = np.zeros(self.weights.shape), np.zeros(self.rates.size, np.int64)
        terms = self._in_steps(timeline), self._amounts()
        setting = (timeline.by_stream, *terms, points, inclusive, self.orders)
        size = max(CHUNK // max(state.size, 1), FEWEST_POINTS)
        # Between few points lie many events.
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
        for own, totals in self.totals_before(timeline, points, inclusive):
            areas[own] += totals @ signs
        return areas

    def areas(self, timeline: Timeline) -> np.ndarray:
        """The integral of every Erlang sum over the time that the likelihood counts."""
        ones = np.ones(timeline.lengths.size)
        areas = self.areas_up_to(timeline, timeline.ends, ones, inclusive=True)
        areas -= self.areas_up_to(timeline, timeline.scored_starts, ones)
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
        order, n_cuts = time_order(*stops), stops.steps.size - timeline.steps.size
        stops, places = stops.take(order), np.argsort(timeline.stream_order)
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
        return self.sources, self.rates * timeline.step, self.initial(timeline)

    def _amounts(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.empty(0), np.empty(0, np.int64)) if self.amounts is None else self.amounts[:2]
