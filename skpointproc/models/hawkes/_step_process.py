"""Hawkes processes with tabulated kernels, which are constant on bins of the lag.

The excitation then jumps only where an event's age crosses an edge, so a sweep through those times
(`_core.step_kernels`) integrates the intensity exactly, with its floor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import step_kernels
from ...events._timeline import Instants, Timeline
from ._baselines import BaselinePath, BaselinePieces
from ._process import IntensityTrace, Process, SimulatedPath

# The times, before 0, and the streams of the events that still act.
Past = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class StepProcess(Process):
    """``kernels[i, j, b]`` holds at lags in ``(edges[b], edges[b + 1]]``, and ``edges[0]`` is 0."""

    edges: np.ndarray
    kernels: np.ndarray

    def branching(self) -> np.ndarray:
        return self.kernels @ np.diff(self.edges)

    def kernel_values(self, lags: np.ndarray) -> np.ndarray:
        bins = np.where(lags == 0, 1, self.edges.searchsorted(lags))
        return np.pad(self.kernels, ((0, 0), (0, 0), (1, 1)))[:, :, bins]

    def memory(self) -> float:
        return float(self.edges[-1])

    def shortest_scale(self) -> float:
        return float(np.diff(self.edges).min())

    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        d = self.baseline.size
        widths = np.diff(self.edges)
        phases = np.outer(frequencies, self.edges[1:] - widths / 2)
        sizes = widths * np.sinc(np.outer(frequencies, widths / (2 * np.pi)))
        kernels = self.kernels.reshape(d * d, -1).T
        transfers = sizes * np.cos(phases) @ kernels - 1j * (sizes * np.sin(phases) @ kernels)
        return transfers.reshape(-1, d, d)

    def excitation(self, timeline: Timeline, points: Instants) -> np.ndarray:
        d = self.baseline.size
        n = points.steps.size
        each = points.take(np.repeat(np.arange(n), d))
        targets = np.tile(np.arange(d, dtype=np.int32), n)
        bare = StepProcess(np.zeros(d), np.full(d, -np.inf), self.edges, self.kernels)
        pieces = BaselinePieces.constant(timeline)
        return bare._sweep(pieces, each, targets).intensities.reshape(n, d)

    def trace(self, pieces: BaselinePieces, pooled: bool = False) -> IntensityTrace:
        codes = pieces.timeline.codes
        targets = np.full_like(codes, self.baseline.size) if pooled else codes
        return self._sweep(pieces, pieces.timeline.points, targets)

    def state_after(self, timeline: Timeline) -> Past:
        last = slice(timeline.offsets[-2], None)
        times = timeline.from_steps(timeline.steps[last] - timeline.lengths[-1])
        recent = times >= -self.memory()
        return times[recent], timeline.codes[last][recent].astype(np.int64)

    def steady_state(self, rng: np.random.Generator) -> Past:
        counts = rng.poisson(self.rates() * self.memory())
        codes = rng.permutation(np.repeat(np.arange(counts.size, dtype=np.int64), counts))
        return np.sort(rng.uniform(-self.memory(), 0, codes.size)), codes

    def simulate(
        self, state: Past, baseline: BaselinePath, limit: int, rng: np.random.Generator
    ) -> SimulatedPath:
        levels = (self._by_bin, self._upper_bounds, baseline[:], self.floor)
        times, codes, was_floored = step_kernels.thin(state, self.edges, *levels, limit, rng)
        sources = np.append(state[1], codes)
        total_mass = self._mass(baseline.ends[-1] - np.append(state[0], times), sources)
        area = baseline.area + total_mass - self._mass(-state[0], state[1])
        return SimulatedPath(times, codes, area, was_floored)

    @cached_property
    def _by_bin(self) -> np.ndarray:
        """The kernels, indexed [bin, source, target]."""
        return np.ascontiguousarray(self.kernels.T)

    @cached_property
    def _upper_bounds(self) -> np.ndarray:
        """The most that an event adds to all targets together, from each [bin, source] on."""
        added = np.maximum(self._by_bin, 0).sum(axis=2)
        return np.ascontiguousarray(np.maximum.accumulate(added[::-1])[::-1])

    @cached_property
    def _mass_to_bin_end(self) -> np.ndarray:
        return np.cumsum(self._by_bin * np.diff(self.edges)[:, None, None], axis=0)

    def _mass(self, ages: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """What events of these ages have added to each target's compensator so far."""
        is_young = ages < self.edges[-1]
        spent = np.bincount(sources[~is_young], minlength=self.baseline.size)
        ages = ages[is_young]
        sources = sources[is_young]
        bins = self.edges.searchsorted(ages, "right") - 1
        to_come = (self.edges[bins + 1] - ages) @ self._by_bin[bins, sources]
        masses = self._mass_to_bin_end
        return spent @ masses[-1] + masses[bins, sources].sum(axis=0) - to_come

    def _sweep(
        self, pieces: BaselinePieces, points: Instants, targets: np.ndarray
    ) -> IntensityTrace:
        """The trace of each point's target; the number of streams stands for their sum."""
        timeline = pieces.timeline
        first, last = pieces.end_values(self.all_levels)
        trends = (last - first) / np.maximum(pieces.lengths, 1)[:, None]
        baseline = (pieces.starts.steps, pieces.offsets, first, trends)
        events = (timeline.steps, timeline.codes, timeline.offsets, timeline.lengths)
        values = np.pad(self._by_bin, ((1, 1), (0, 0), (0, 0)))
        edges = timeline.to_steps(self.edges)
        intensities, areas, rest = step_kernels.sweep_intensity(
            events, (*points, targets), edges, values, baseline, self.floor
        )
        return IntensityTrace(intensities, areas * timeline.step, rest * timeline.step)
