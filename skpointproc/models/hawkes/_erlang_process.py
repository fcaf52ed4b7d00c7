"""Hawkes processes whose kernels are sums of Erlang densities: every parametric family."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import erlang
from ..._core.walk import ranks
from ...events._timeline import Instants, Timeline
from ._baseline_pieces import BaselinePath, BaselinePieces
from ._erlang_terms import ErlangTerms, bounding_weights, poisson_weights, tail_sums
from ._process import IntensityTrace, Process, SimulatedPath
from ._productivities import Productivity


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
            decay, weights = self.decays[i, j, m], self.weights[i, j, m]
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
        d, (targets, terms) = self.baseline.size, self._all_terms
        pairs, firsts = np.unique(targets * d + terms.sources, return_index=True)
        out = np.zeros((d * d, frequencies.size), complex)
        if pairs.size:
            out[pairs] = np.add.reduceat(self._term_transfers(frequencies), firsts)
        return out.reshape(d, d, -1).transpose(2, 0, 1)

    def mark_spectrum(self, frequencies: np.ndarray, rates: np.ndarray) -> np.ndarray | float:
        if self.productivity is None:
            return 0.0
        d, (targets, terms) = self.baseline.size, self._all_terms
        transfers, out = self._term_transfers(frequencies), np.zeros((frequencies.size, d, d), "D")
        for source in np.unique(terms.sources):
            own = np.flatnonzero(terms.sources == source)
            deviations = self._gains[own] - 1
            covariance = deviations * self.productivity.shares[source] @ deviations.T
            by_target = transfers[own].T[:, None] * (targets[own] == np.arange(d)[:, None])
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
            own = self._trace_of(target, pieces, rows)
            intensities[rows] += own.intensities
            residuals[rows] += own.residuals
            rest += own.rest
        return IntensityTrace(intensities, residuals, rest)

    def state_after(self, timeline: Timeline) -> np.ndarray:
        end = timeline.ends.take([-1])
        every = (self._terms(timeline, target) for target in range(self.baseline.size))
        return np.concatenate([next(own.states(timeline, end, True))[1][..., 0] for own in every])

    def steady_state(self, rng: np.random.Generator) -> np.ndarray:
        _, terms = self._all_terms
        return np.ones(terms.weights.shape) * (self.rates()[terms.sources] / terms.rates)[:, None]

    def simulate(
        self, state: np.ndarray, baseline: BaselinePath, limit: int, rng: np.random.Generator
    ) -> SimulatedPath:
        targets, terms = self._all_terms
        d, later, added = self.baseline.size, state.copy(), np.zeros(targets.size)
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
    def _all_terms(self) -> tuple[np.ndarray, ErlangTerms]:
        """The target of each term that has any weight, and those terms."""
        targets, sources, _ = (np.ascontiguousarray(axis) for axis in np.nonzero(self._kept))
        return targets, ErlangTerms(sources, self.decays[self._kept], self.weights[self._kept])

    @cached_property
    def _upper_bounds(self) -> np.ndarray:
        return bounding_weights(self._all_terms[1].heights(), 1)

    @cached_property
    def _mark_quantiles(self) -> np.ndarray:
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
        _, terms = self._all_terms
        rates, index = np.unique(terms.rates, return_inverse=True)
        factors = (rates[:, None] / (rates[:, None] + 1j * frequencies))[index]
        transfers = np.zeros(factors.shape, complex)
        for weights in terms.weights.T[::-1]:
            transfers += weights[:, None]
            transfers *= factors
        return transfers

    def _terms(self, timeline: Timeline, target: int) -> ErlangTerms:
        kept = self._kept[target]
        sources = np.ascontiguousarray(np.nonzero(kept)[0])
        terms = ErlangTerms(sources, self.decays[target][kept], self.weights[target][kept])
        if self.productivity is None or self.tilts is None:
            return terms
        tilts = self.tilts[target][kept]
        amounts = self.productivity.amounts(timeline, sources, tilts, 0 * sources)
        return terms._replace(amounts=amounts)

    def _trace_of(self, target: int, pieces: BaselinePieces, rows: np.ndarray) -> IntensityTrace:
        timeline, floor = pieces.timeline, self.floor[target]
        terms, levels = self._terms(timeline, target), self.all_levels[:, target]
        tails = tail_sums(terms.weights)
        heights_and_tails = np.stack((terms.heights(), tails))

        def intensity_and_area(places: Instants, inclusive: bool = False) -> np.ndarray:
            """The area is the compensator, but for a constant in each window."""
            added, to_come = terms.weighted_sums(timeline, places, heights_and_tails, inclusive)
            # It is the total kernel mass of earlier events, less the part still to come.
            area = pieces.integrals(levels, places) - to_come
            for own, totals in terms.totals_before(timeline, places, inclusive):
                area += terms.weights[own].sum() * totals
            return np.array([pieces.values(levels, places) + added, area])

        at_starts = intensity_and_area(timeline.scored_starts)[1]
        whole = intensity_and_area(timeline.ends, inclusive=True)[1] - at_starts
        intensities, area = intensity_and_area(timeline.points.take(rows))
        is_scored = timeline.is_scored[rows]
        points = timeline.points.take(rows[is_scored])
        area = area[is_scored] + (np.cumsum(whole) - whole - at_starts)[points.windows]
        areas = np.diff(area, prepend=0.0, append=whole.sum())
        floored_intervals, _ = terms.floored_intervals(pieces, levels - floor)
        if floored_intervals.steps.size:
            spans = timeline.from_steps(np.diff(floored_intervals.steps)[::2])
            missing = floor * spans - np.diff(intensity_and_area(floored_intervals)[1])[::2]
            # A floored interval spans no event, so it belongs to the first point after its start.
            starts = floored_intervals.take(np.arange(0, floored_intervals.steps.size, 2))
            owners = ranks(timeline.as_stream(starts), timeline.as_stream(points), 1)
            areas += np.bincount(owners, missing, minlength=areas.size)
        residuals = np.full(rows.size, np.nan)
        residuals[is_scored] = np.maximum(areas[:-1], 0)
        return IntensityTrace(np.maximum(intensities, floor), residuals, areas[-1])
